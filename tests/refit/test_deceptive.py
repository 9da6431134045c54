"""Refits about which the fit's surroundings mislead, weights on other scales, and rows that have no weight."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hoij
from benchmarks import deceptive, exact, problems, search
from benchmarks.calibration import TIERS
from benchmarks.calibration_groups import left_to_passes
from benchmarks.exact_batch import Oracle
from benchmarks.generated import Regression
from hoij._refit.shortcuts import tensors as dropped
from hoij._refit.thresholds import with_thresholds
from tests.helpers import N, assert_contract, glm_case, resamples, standard_errors, true_errors, with_intercept


@pytest.mark.parametrize("make", [partial(problems.glm, family="binomial"), problems.written_logistic])
def test_a_row_that_is_flat_at_the_fit(make):
    case = make(*deceptive.flat_row(3000))
    fit = hoij.fit(case.problem, case.init)
    result = hoij.bootstrap(fit, n_resamples=3000, rng=0, tol=1e-2)
    nearest = np.argsort(np.abs(result.refits.theta[:, 2]))[:40]
    assert result.refits.ok.all() and np.sum(np.abs(result.refits.theta[:, 2]) < 1e-3) > 5
    assert true_errors(fit, result.refits.theta[nearest], result.weights()[nearest], case.solve).max() <= 1e-2


@pytest.mark.parametrize("tol", [1e-3, 1e-2])
@pytest.mark.parametrize(
    ("regression", "spelling"),
    [
        (Regression("pseudo-Huber", 200, 3, width=1e-3, tails=3), "from_loss"),
        (Regression("soft check", 200, 3, width=1e-6, share=3), "from_loss"),  # Its gradient is a staircase.
        (Regression("expectile", 200, 3), "from_loss"),
        (Regression("Huber", 60, 40, width=0.01, tails=2, l1=0.05), "from_index"),
    ],
)
def test_sharp_and_kinked_losses(regression, spelling, tol):
    for weights, count in (("multinomial", 700), ("rows", 420)):
        found = search.tried(regression, spelling, search.Job(weights, tol), count)
        assert found.counts["compared"] >= 0.9 * found.counts["refits"] and found.worst <= 1


@pytest.mark.parametrize("factor", [1e-160, 1e-4, 3, 1e9, 1e160])
def test_a_common_factor_changes_nothing(factor):
    _, _, fit, solve = glm_case()
    weights = np.vstack([resamples(N, 10), 1 - np.eye(4, N)])
    refits = hoij.refit(fit, factor * weights)
    assert refits.ok.all() and true_errors(fit, refits.theta, weights, solve).max() <= 1e-3
    assert_allclose(hoij.refit(fit, np.full(N, factor)).theta, fit.theta, rtol=1e-12)


@pytest.mark.parametrize("factor", [1e-6, 1e3, 1e9])
def test_a_common_factor_does_weaken_a_penalty(factor):
    _, _, fit, solve = glm_case("poisson", l2=10.0)
    assert_contract(fit, factor * resamples(N, 10), solve)


def test_weights_that_overflow_are_never_wrongly_ok():
    X, y, fit, _ = glm_case("gaussian", l2=10.0)
    with pytest.warns(hoij.AccuracyWarning):
        refits = hoij.refit(fit, np.outer([1e20, 1e100, 1e160, 1e308], np.ones(N)))
    assert refits.ok[0]
    assert np.abs(refits.theta - np.linalg.lstsq(with_intercept(X), y)[0])[refits.ok].max() < 1e-4


def test_a_typical_shift_is_at_most_two_standard_errors():
    _, _, fit, solve = glm_case(l2=10.0)
    w = np.where(np.arange(N) < 3, 300.0, 1)
    with pytest.warns(hoij.AccuracyWarning, match="at order 1"):
        refits = hoij.refit(fit, w, order=1)
    assert refits.error == pytest.approx(
        np.max(abs(refits.theta - solve(w, fit.theta)) / standard_errors(fit)) / 2, 1e-3
    )


@pytest.mark.long
def test_a_dropped_row_may_overflow():
    rng = np.random.default_rng(0)
    x = with_intercept(np.append(rng.normal(size=N - 1), 3000))
    y, w = np.append(rng.poisson(np.exp(x[:-1, 1] / 2)), 1.0), 1.0 * (np.arange(N) < N - 1)
    problem = partial(hoij.Problem.from_loss, lambda t, row: jnp.exp(row[0] @ t) - row[1] * (row[0] @ t), (x, y))
    fit, expected = hoij.fit(problem(), np.zeros(2)), exact.glm(x, y, "poisson", 0, w, np.zeros(2))
    assert_allclose(hoij.refit(fit, w).theta, expected, 1e-5)
    assert_allclose(hoij.refit(hoij.fit(problem(l1=1e-9), np.zeros(2)), w).theta, expected, 1e-5)
    with jax.enable_x64(True):
        assert_allclose(jax.jit(lambda w: hoij.refit(fit, w).theta)(w), expected, 1e-5)


def test_a_dropped_row_may_leave_the_domain_of_its_loss():
    """The last row keeps the rate above 2, and without it the rate is one over the others' mean."""
    x, least = np.append(np.linspace(0.1, 3, N - 1), 1), np.append(np.zeros(N - 1), 2)
    loss = lambda rate, row: rate * row[0] - jnp.log(jnp.sqrt(rate - row[1]) ** 2)  # noqa: E731
    fit = hoij.fit(hoij.Problem.from_loss(loss, (x, least)), 2.01)
    assert hoij.refit(fit, np.arange(N) < N - 1).theta == pytest.approx(1 / x[:-1].mean())


def test_rounding_does_not_make_a_convex_loss_look_otherwise():
    """The rare level's rows are pinned at the bend, so that their slope along a line is all cancellation."""
    regression = Regression("soft check", 1500, 3, width=0.02, tails=3, rare=10)
    for seed in range(4):
        found = search.tried(regression._replace(seed=seed), "from_index", search.Job(), 60)
        assert found.counts["not ok"] <= 0.2 * 60 and found.worst <= 1


def test_leaving_out_rows_across_kinks_takes_no_pass_for_each(monkeypatch):
    regression, degrees = Regression("Huber", 4000, 3), []
    tensors = dropped.derivative_tensors
    monkeypatch.setattr(dropped, "derivative_tensors", lambda *x, **y: degrees.extend(x[1]) or tensors(*x, **y))
    with left_to_passes() as left:
        found = search.tried(regression, "from_index", search.Job("rows", 1e-4, "tensors"), 200)
    assert found.counts["compared"] == 200 and found.worst <= 1
    assert len(left) < 40 and degrees == [2]


@pytest.mark.long
def test_a_fit_that_sits_on_a_spike_of_curvature():
    """One row gives a direction nearly all of its curvature, and loses it within a hundredth of a standard error."""
    regression = Regression("soft check", 1500, 3, 60428, 1e-6, 3.8366510459277903, 3, 0.1403399381792549, rare=19)
    found = search.tried(
        regression._replace(origin=100.0, l2=1.0), "from_index", search.Job(tol=0.01, tier="passes"), 280
    )
    assert found.counts["compared"] == 280 and found.worst <= 1


@pytest.mark.long
def test_a_flat_stretch_of_minima_is_a_lost_direction():
    """Some refits leave a rare level four rows, two on each side. Newton's method stops at the first one's kink."""
    regression = Regression("Huber", 300, 42, 363, 0.00884318473157918, tails=1.5, signal=0.37905870100432004, rare=5)
    fit = hoij.fit(regression.problem("from_loss"), np.eye(42)[0] / 8)
    with pytest.warns(hoij.AccuracyWarning) as caught:
        weights, theta, ok = search.Job("subsets").run(with_thresholds(fit, TIERS["passes"]), 150, 363)
    oracle = Oracle(regression, fit.theta)
    exact_theta, _ = oracle.solve(weights[ok], theta[ok], np.tile(1e-6 * oracle.se, (ok.sum(), 1)))
    assert 100 < ok.sum() < 150 and np.isfinite(exact_theta).all()
    assert "without bound" not in str(caught[0].message)


def test_a_stretch_that_is_flat_to_rounding_is_no_runaway():
    """Where a rare level's weights split exactly at the quantile, the loss is flat from one row to the next."""
    regression = Regression("soft check", 1500, 3, width=0.003, rare=4)
    fit = hoij.fit(regression.problem("from_index"), np.zeros(3))
    with pytest.warns(hoij.AccuracyWarning):
        result = hoij.bootstrap(fit, n_resamples=300, rng=0)
    reasons = result.refits.reason[result.weights()[:, -4:].sum(axis=1) == 5]
    assert "lost direction" in reasons and "no finite root" not in result.refits.reason


def test_a_statistic_runs_under_the_users_own_error_settings():
    fit, seen = glm_case()[2], []

    def statistic(theta):
        theta = np.asarray(theta)
        seen.append(np.geterr()["divide"])
        return theta[0]

    with np.errstate(all="raise"):
        result = hoij.bootstrap(fit, statistic=statistic, n_resamples=20, rng=0)
    assert seen[-20:] == ["raise"] * 20
    assert_array_equal(result.distribution, result.refits.theta[:, 0])
    with np.errstate(all="raise"), pytest.raises(FloatingPointError):
        hoij.bootstrap(fit, statistic=lambda theta: np.sqrt(np.asarray(theta)[0] - fit.theta[0]), rng=0)


def test_huge_weights_leave_a_dropped_level_to_its_ridge():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(60) < 3, rng.normal(size=60)])
    y, weights = X.sum(axis=1) + rng.normal(size=60), 1e12 * rng.poisson(size=(5, 60)) * (1 - X[:, 0])
    refits = hoij.refit(hoij.fit(hoij.models.glm(X, y, "gaussian", l2=0.01)), weights)
    lines = np.array([np.polyfit(X[:, 1], y, 1, w=np.sqrt(w)) for w in weights])
    assert refits.ok.all()
    np.testing.assert_allclose(refits.theta, np.column_stack([lines[:, 1], np.zeros(5), lines[:, 0]]), atol=1e-4)
