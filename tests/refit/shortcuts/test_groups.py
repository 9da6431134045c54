"""Leave-one-group-out in time linear in the rows."""

from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hoij
from benchmarks import exact, problems
from benchmarks.calibration_groups import FORCED, left_to_passes, telling_groups, unequal_groups
from benchmarks.problems import Case, simulate, skewed, written_logistic
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._series import leave_one_out
from hoij._series.groups import Members
from tests.helpers import glm_case, true_errors, with_intercept

N = 6000
EVEN = np.random.default_rng(0).permutation(N) // 5
UNEQUAL = unequal_groups(N, np.random.default_rng(0))
ANY_ORDER = Thresholds(next_order_seconds=0)  # These jobs are too small to repay compiling a higher order.


def checked(case, groups, *, tol=1e-3, by_sums=False, **options):
    """The refits, and which of them took passes over all the data. Those that are `ok` must have honest errors."""
    fit = with_thresholds(hoij.fit(case.problem, case.init, **options), FORCED if by_sums else ANY_ORDER)
    with left_to_passes() as left:
        refits = hoij.jackknife(fit, groups=groups, tol=tol).refits
    chosen = telling_groups(refits, fit, left, 60)
    chosen = chosen[refits.ok[chosen]]
    errors = true_errors(fit, refits.theta[chosen], 1.0 * (groups != chosen[:, None]), case.solve)
    assert errors.max() <= tol
    assert np.all((errors <= refits.error[chosen] + 1e-7) | np.isin(chosen, left))
    return refits, left


def logistic_equation(theta, w, data):
    return (w * (1 / (1 + jnp.exp(-data[0] @ theta)) - data[1])) @ data[0]


def opaque(X, y):
    problem = hoij.Problem.from_equation(logistic_equation, len(y), data=(with_intercept(X), y))
    return written_logistic(X, y)._replace(problem=problem)


def logistic(X, y):
    return problems.glm(X, y, "binomial")


def instrumented():
    rng = np.random.default_rng(0)
    Z, shock = rng.normal(size=(N, 3)), rng.normal(size=N)
    X = (Z.sum(axis=1) + shock)[:, None]
    y = X[:, 0] + shock + rng.normal(size=N)
    return Case(hoij.models.iv(X, y, Z), lambda w, _: exact.two_stage(with_intercept(X), y, with_intercept(Z), w))


def three_classes():
    X = simulate(N, 4, "binomial")[0]
    y = np.argmax(X / 2 + np.random.default_rng(1).gumbel(size=X.shape), axis=1)
    return Case(hoij.models.multinomial(X, y), partial(exact.multinomial, with_intercept(X), y, 0.0))


ORDINARY = {
    "logistic": lambda: logistic(*simulate(N, 4, "binomial")),
    "ridge": lambda: problems.simulated(N, 4, "poisson", 300.0),
    "from_loss": lambda: written_logistic(*simulate(N, 4, "binomial"), 1.0),
    "from_equation": lambda: opaque(*simulate(N, 4, "binomial")),
    "iv": instrumented,
    "multinomial": three_classes,
}


@pytest.mark.parametrize("name", ORDINARY)
def test_only_a_very_large_group_needs_passes_over_all_the_data(name):
    refits, left = checked(ORDINARY[name](), UNEQUAL, by_sums=True)
    assert refits.ok.all() and 0 in left and len(left) <= 8


@pytest.mark.parametrize("make", [logistic, written_logistic, opaque])
def test_skewed_features(make):
    """Dropping an ordinary group moves the index of an extreme row."""
    refits, left = checked(make(*skewed(2, N)), EVEN, by_sums=True)
    assert refits.ok.all() and len(left) < 200


def test_strong_cluster_effects_and_regressors_of_clusters():
    rng = np.random.default_rng(0)
    groups = rng.permutation(N) // 15
    X = np.column_stack([rng.normal(size=N), rng.normal(size=(400, 2))[groups]])
    y = 1.0 * (rng.random(N) < expit(X.sum(axis=1) + 3 * rng.normal(size=400)[groups]))
    refits, left = checked(logistic(X, y), groups)
    assert refits.ok.all() and len(left) < 20


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_level_within_one_group_is_a_lost_direction(family):
    X, y = simulate(N, 3, family)
    y[EVEN == 7] = [0, 1, 0, 1, 1]
    with pytest.warns(hoij.AccuracyWarning, match=r"1 of 1,200 refits \(groups 7\)"):
        refits, left = checked(problems.glm(np.column_stack([X, EVEN == 7]), y, family), EVEN)
    assert refits.reason[7] == "lost direction" and len(left) < 60


def test_a_group_that_holds_the_only_success_of_a_level_has_no_refit():
    """Its leverage is small."""
    X, y = simulate(N, 3, "binomial")
    y[:30] = np.arange(30) == 0
    with pytest.warns(hoij.AccuracyWarning, match="1 of 1,200 refits"):
        refits, _ = checked(logistic(np.column_stack([X, np.arange(N) < 30]), y), EVEN)
    assert np.isnan(refits.theta[EVEN[0]]).all()


def test_a_kinked_loss():
    groups = np.random.default_rng(0).permutation(40_000) // 10
    refits, left = checked(problems.huber(*simulate(40_000, 2, "gaussian")), groups, by_sums=True)
    assert refits.ok.all() and len(left) < 40


def test_a_kink_that_few_directions_reach():
    """Dropping some pairs takes a row of another group across it."""
    rng = np.random.default_rng(82)
    X = rng.lognormal(0, 1, (2000, 7))
    case = problems.huber(X, X.sum(axis=1) + 0.4 * rng.normal(size=2000))
    fit, groups = with_thresholds(hoij.fit(case.problem), FORCED), np.random.default_rng(82).permutation(2000) // 2
    with left_to_passes() as left:
        refits = hoij.jackknife(fit, groups=groups).refits
    summed = np.setdiff1d(np.arange(1000), left)
    assert true_errors(fit, refits.theta[summed], 1.0 * (groups != summed[:, None]), case.solve).max() <= 1e-3


@pytest.mark.parametrize("options", [{"dtype": "float32"}, {"tol": 1e-6}])
def test_other_precisions(options):
    refits, left = checked(ORDINARY["logistic"](), EVEN, **options)
    assert refits.ok.all() and len(left) < 60


def test_rows_of_zero_weight_are_in_no_group():
    X, y = simulate(N, 4, "binomial")
    weight = np.random.default_rng(0).integers(3, size=N) * (EVEN != 3)
    fit = hoij.fit(hoij.models.glm(X, y, "binomial", sample_weight=weight))
    with left_to_passes() as left:
        refits = hoij.jackknife(fit, groups=np.where(weight > 0, EVEN, np.nan)).refits
    levels = np.unique(EVEN[weight > 0])
    assert len(refits.ok) == len(levels) and refits.ok.all() and not left
    weights = 1.0 * ((levels[:30, None] != EVEN) | (weight == 0))
    solve = partial(exact.glm, with_intercept(X), y, "binomial", 0.0)
    assert true_errors(fit, refits.theta[:30], weights, lambda w, start: solve(w * weight, start)).max() <= 1e-3


@pytest.mark.parametrize(("family", "size"), [("gaussian", 100), ("binomial", 60)])
def test_a_wide_index(family, size, monkeypatch):
    if family == "gaussian":  # It needs no tensor.
        monkeypatch.delattr(leave_one_out, "derivative_tensor")
    refits, left = checked(problems.simulated(2 * N, size, family), np.arange(2 * N) % 3000)
    assert refits.ok.all() and not left


@pytest.mark.filterwarnings("ignore::hoij.AccuracyWarning")
@pytest.mark.parametrize(
    ("name", "order"), [("logistic", 0), ("logistic", 1), ("logistic", 4), ("from_loss", 2), ("from_equation", 3)]
)
def test_a_fixed_order_is_the_polynomial(name, order):
    case = ORDINARY[name]()
    fit, weights = with_thresholds(hoij.fit(case.problem, case.init), FORCED), 1.0 * (np.arange(12)[:, None] != UNEQUAL)
    with left_to_passes() as left:
        refits = hoij.jackknife(fit, groups=UNEQUAL, order=order).refits
    assert len(left) <= 8
    assert_allclose(refits.theta[:12], hoij.taylor(fit, weights, order), rtol=1e-12)
    assert_allclose(refits.error[:12], true_errors(fit, refits.theta[:12], weights, case.solve), atol=1e-3)


def test_an_opaque_equations_groups_may_come_in_parts(monkeypatch):
    monkeypatch.setattr(leave_one_out, "_OWN_ELEMENTS", 20 * 500)
    refits, left = checked(ORDINARY["from_equation"](), EVEN, by_sums=True)
    assert refits.ok.all() and len(left) <= 8


def test_summaries_equal_those_of_passes():
    fit = glm_case(n=N)[2]

    def summaries(fit):
        result, losses = hoij.jackknife(fit, groups=EVEN), hoij.cross_validate(fit, groups=EVEN).losses
        return result.standard_error, losses, np.diag(hoij.covariance(fit, groups=EVEN, kind="HC3")), result.bias

    with left_to_passes() as left:
        *found, bias = summaries(fit)
    assert not left
    *expected, expected_bias = summaries(with_thresholds(fit, Thresholds(least_groups=np.inf)))
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, rtol=1e-4)
    assert_allclose(bias, expected_bias, atol=0.02 * np.abs(expected_bias).max())


def test_passes_over_the_rows_do_not_grow_with_the_groups(monkeypatch):
    total, rows = Members.total, []

    def counted(self, kernel, which, *each, **options):
        rows.append(self.sizes[which].sum())
        return total(self, kernel, which, *each, **options)

    monkeypatch.setattr(Members, "total", counted)
    for n in (N, 10 * N):
        rows.clear()
        with left_to_passes() as left:
            hoij.jackknife(glm_case(n=n)[2], groups=np.arange(n) // 5)
        assert not left and sum(rows) <= 5 * n


def test_few_groups_and_equations_that_are_not_linear_take_passes():
    with left_to_passes() as left:
        hoij.jackknife(glm_case(n=N)[2], groups=EVEN % 50)
    assert len(left) == 50
    with left_to_passes() as left:
        hoij.jackknife(with_thresholds(hoij.fit(problems.cox().problem), FORCED), groups=np.arange(150) // 2)
    assert len(left) == 75
