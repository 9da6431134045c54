"""The shortcuts of large jobs hold the contract, and switch themselves off where they would not."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks import exact, problems
from benchmarks.problems import simulate
from hoij._refit import evidence, plan
from hoij._refit.job import Job
from hoij._refit.options import Options
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._runtime import devices
from hoij._series import indices
from hoij._series.starts import StartKind
from hoij._weights.drawing import make_scheme
from tests.helpers import glm_case, resamples, true_errors, with_intercept

ROWS = 3000
EVERY_JOB_IS_LARGE = Thresholds(
    correction_seconds=0, index_seconds=0, float32_seconds_per_operation=0, sampled_refits=0
)


def large_fit(problem, init=None):
    return with_thresholds(hoij.fit(problem, init), EVERY_JOB_IS_LARGE)


def large_case():
    X, y, fit, solve = glm_case(n=ROWS)
    return X, y, with_thresholds(fit, EVERY_JOB_IS_LARGE), solve


def plan_of(fit, **options):
    scheme = make_scheme(fit._centre, "multinomial", 60, (1, 2, 3, 4), **options)
    return plan.make_plan(Job(fit._centre, scheme, Options.checked(fit._centre, None, 1e-3, False, None, None)), 60)


def assert_resamples_hold(fit, solve, **options):
    result = hoij.bootstrap(fit, n_resamples=60, rng=0, **options)
    errors = true_errors(fit, result.refits.theta, result.weights(), solve)
    assert result.refits.ok.all() and np.all(errors <= result.refits.error + 1e-7)


def test_a_batch_of_easy_resamples_is_one_program(monkeypatch):
    _, _, fit, solve = large_case()
    assert_resamples_hold(fit, solve)
    assert plan_of(fit).opening.float32_passes
    names, compiled = [], devices.compiled
    monkeypatch.setattr(
        devices, "compiled", lambda kernel, *key: names.append(kernel.__name__) or compiled(kernel, *key)
    )
    hoij.bootstrap(fit, n_resamples=60, rng=1)
    assert set(names) == {"open_batch"}


@pytest.mark.parametrize("scheme", ["multinomial", "poisson", "bayesian", "gaussian", "rademacher"])
def test_the_sampled_bound_covers_real_jacobians(scheme):
    X, y, fit, _ = large_case()
    result, x, basis = (
        hoij.bootstrap(fit, n_resamples=60, rng=0, scheme=scheme),
        with_intercept(X),
        fit._centre.frame.shift(np.eye(X.shape[1] + 1)).T,
    )
    for w, theta in zip(result.weights(), result.distribution, strict=True):
        hessian = (x.T * (w * exact.LOSSES["binomial"](x @ theta, y)[2])) @ x
        assert np.linalg.norm(basis.T @ hessian @ basis - np.eye(len(basis)), 2) < plan_of(fit).deviation < 1


def test_a_rare_level_or_few_groups_leave_no_bound():
    case = problems.rare_among_many("poisson")
    fit = large_fit(case.problem)
    assert np.isinf(plan_of(fit).deviation)
    assert np.isinf(plan_of(large_case()[2], groups=np.arange(ROWS) % 12).deviation)
    with pytest.warns(hoij.AccuracyWarning, match="no unique finite"):
        result = hoij.bootstrap(fit, n_resamples=60, rng=0)
    exists = [not np.isnan(case.solve(w, fit.theta)).any() for w in result.weights()]
    assert result.refits.ok.tolist() == exists


def test_a_bound_that_the_passes_contradict_is_dropped(monkeypatch):
    monkeypatch.setattr(evidence, "sample_jacobians", lambda *_: evidence.Sample(1e-3, 1.0))
    monkeypatch.setattr(evidence, "polynomials", lambda *_: None)
    case = problems.written_logistic(*simulate(ROWS, 4, "binomial"))
    assert_resamples_hold(large_fit(case.problem, case.init), case.solve)


def test_float32_passes_are_not_used_where_rounding_would_show():
    X, y = simulate(ROWS, 4, "gaussian")
    case = problems.glm(X, y + 1e5, "gaussian")
    fit = large_fit(case.problem)
    assert not plan_of(fit).opening.float32_passes
    assert_resamples_hold(fit, case.solve)


@pytest.mark.parametrize(("name", "count"), [("a level of 200, from_loss", 1), ("three classes", 2)])
def test_an_own_function_starts_from_its_indices(name, count):
    case = problems.BORDERLINE[name]()
    fit = large_fit(case.problem, case.init)
    made = plan_of(fit)
    assert made.start_method.kind is StartKind.POLYNOMIALS and len(made.start_data.directions) == count
    assert_resamples_hold(fit, case.solve)


def test_polynomials_are_found_only_where_there_are_few_indices():
    rng = np.random.default_rng(0)
    x, shifts = rng.normal(size=(50, 6)), 0.05 * rng.normal(size=(indices.SHIFTS, 6))
    found = indices.find_polynomials(lambda z: np.exp(x @ z)[:, None] * x, shifts, np.inf)
    length = np.sum(found.directions[0] * x, axis=1)
    assert_allclose(found.coefficients[0][:3], [length, length**2, length**3 / 2], rtol=0.05)
    assert indices.find_polynomials(lambda z: np.exp(x * z), shifts, np.inf) is None
    assert indices.find_polynomials(lambda z: (x[::-1] @ z + 1)[:, None] * x, shifts, np.inf) is None


@pytest.mark.parametrize("order", [1, 3])
@pytest.mark.parametrize("drawn", [True, False])
def test_a_polynomial_is_judged_by_no_more_than_it_takes(order, drawn):
    _, _, fit, solve = large_case()
    with pytest.warns(hoij.AccuracyWarning, match="at order"):
        if drawn:
            result = hoij.bootstrap(fit, n_resamples=60, rng=0, order=order, tol=1e-4)
            refits, weights = result.refits, result.weights()
        else:
            refits = hoij.refit(fit, weights := resamples(ROWS, 60), order=order, tol=1e-4)
    errors = true_errors(fit, refits.theta, weights, solve)
    assert_allclose(refits.theta, hoij.taylor(fit, weights, order), atol=1e-12)
    assert np.all(errors <= refits.error + 1e-8) and np.all(refits.error <= 1.5 * errors + 1e-4)
    assert not refits.ok[errors > 1e-4].any() and refits.ok[errors < 0.9e-4].all()
    assert set(refits.reason[~refits.ok]) == {"series order"}


def test_a_function_with_random_draws_keeps_them_in_float32_passes():
    X, y = simulate(ROWS, 4, "gaussian")

    def equation(theta, w, data):
        noisy = data[1] + jax.random.normal(jax.random.key(0), (ROWS,), jnp.result_type(float))
        return (w * (noisy - data[0] @ theta)) @ data[0]

    x = with_intercept(X)
    fit = large_fit(hoij.Problem.from_equation(equation, ROWS, data=(x, y)), np.zeros(4))
    noisy = y + np.asarray(jax.random.normal(jax.random.key(0), (ROWS,)))
    assert_resamples_hold(fit, lambda w, _: np.linalg.solve((x.T * w) @ x, (x.T * w) @ noisy))
