import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hoij
from benchmarks import calibration, exact, problems
from benchmarks.problems import HARD, simulate, skewed, written_logistic
from hoij import AccuracyWarning, InputError
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij.models import glm
from tests.helpers import (
    D,
    N,
    assert_contract,
    glm_case,
    mean_fit,
    resamples,
    squared_loss,
    standard_errors,
    true_errors,
    with_intercept,
)


@pytest.mark.parametrize(
    "name",
    [
        "Spector, from_loss",
        "Longley",
        "stack loss, Huber",
        "Huber with rare levels",
        "gaussian, rare levels",
        "rare levels, tiny ridge",
        "logistic 80 x 100, L2 = 1",
        "Cauchy location, two modes",
        "two stages, from_equation",
    ],
)
def test_small_calibration_study(name):
    assert_calibrated(HARD[name](), "as planned")


@pytest.mark.parametrize("tier", ["passes", "tensors"])
@pytest.mark.parametrize("name", ["Spector, from_loss", "gaussian, rare levels"])
def test_a_tier_holds_the_contract_on_problems_too_small_for_it(name, tier):
    assert_calibrated(HARD[name](), tier)


def test_a_cheap_check_does_not_jump_to_the_other_mode():
    """That mode can lie just where the first term points, with much the same curvature."""
    assert_calibrated(HARD["Cauchy location, two modes"](), "float32", resamples=250)


def assert_calibrated(case, tier, resamples=40):
    found = calibration.study(case._replace(resamples=resamples), [tier], rows=30)[tier]
    assert found.counts["exist"] > 25
    assert (found.counts["false ok"], found.counts["given up"]) == (0, 0)
    assert found.worst <= 1


def test_an_easy_problem_needs_no_outright_solve():
    _, _, fit, solve = glm_case(n=2000)
    assert "solved" not in assert_contract(fit, resamples(2000, 50), solve).method
    refits = hoij.jackknife(fit).refits
    assert "solved" not in refits.method and np.mean(refits.method == "series") > 0.95
    assert np.all(true_errors(fit, refits.theta[:50], 1 - np.eye(50, 2000), solve) <= refits.error[:50])


def test_a_tight_tolerance_is_met_or_declared():
    _, _, fit, solve = glm_case()
    assert_contract(fit, resamples(N, 20), solve, tol=1e-9)
    with pytest.warns(AccuracyWarning, match="rounding allows no better"):
        refits = hoij.refit(fit, resamples(N, 20), tol=1e-18)
    assert not refits.ok.any() and np.isfinite(refits.theta).all()


def test_a_fixed_order_is_the_polynomial_with_its_error():
    _, _, fit, solve = glm_case()
    weights = np.vstack([resamples(N, 20), 1 - np.eye(20, N)])
    with pytest.warns(AccuracyWarning, match="at order 2") as caught:
        refits = hoij.refit(fit, weights, order=2)
    errors = true_errors(fit, refits.theta, weights, solve)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert_allclose(refits.theta, hoij.taylor(fit, weights, 2), rtol=1e-12)
    assert_allclose(refits.error, errors, atol=1e-3)
    assert refits.ok.any() and np.all(errors[refits.ok] <= 1e-3)


@pytest.mark.parametrize("size", [0, 1e-16])
def test_a_ridge_whose_columns_are_mostly_empty(size):
    X, y = simulate(60, 3, "binomial")
    X = np.column_stack([X, size * np.random.default_rng(0).normal(size=(60, 6))])
    fit, weights = hoij.fit(glm(X, y, "binomial", l2=1.0)), np.vstack([resamples(60, 4), 1 - np.eye(60)[:4]])
    expected = [exact.glm(with_intercept(X[:, :2]), y, "binomial", 1.0, w, fit.theta[:3]) for w in weights]
    assert_allclose(hoij.refit(fit, weights).theta, np.pad(expected, ((0, 0), (0, 6))), atol=3e-4)


def test_special_weights():
    X, y, fit, _ = glm_case("gaussian")
    same = hoij.refit(fit, np.ones(N))
    assert same.ok and same.method == "series"
    assert_allclose(same.theta, fit.theta, rtol=1e-13)
    with pytest.warns(AccuracyWarning, match="no unique finite solution"):
        none = hoij.refit(fit, np.zeros(N))
    assert not none.ok and np.isnan(none.theta).all()
    x, weights = (
        with_intercept(X),
        np.random.default_rng(0).normal(1, 4, (20, N)) * np.geomspace(1e-3, 1e3, 20)[:, None],
    )
    assert_contract(fit, weights, lambda w, _: np.linalg.solve((x.T * w) @ x, (x.T * w) @ y))
    for bad, message in ((np.ones(N - 1), "shape"), (np.full(N, np.nan), "NaN")):
        with pytest.raises(InputError, match=message):
            hoij.refit(fit, bad)


@pytest.mark.parametrize(
    ("n", "size", "written"), [(30, D, False), (2000, D, False), (2000, D, True), (150, 50, False), (150, 50, True)]
)
def test_a_row_with_leverage_one(n, size, written):
    X, y = simulate(n, size, "gaussian")
    X[:, 0] = np.arange(n) == 7
    X[:, 1] += X[:, 0]  # The lost direction is no single parameter.
    X[:, 0] += X[:, 1]
    x = with_intercept(X)
    fit = hoij.fit(hoij.Problem.from_loss(squared_loss, (x, y)) if written else glm(X, y, "gaussian"), np.zeros(size))
    with pytest.warns(AccuracyWarning, match=r"1 of .* \(rows 7\).*left out") as caught:
        result = hoij.jackknife(fit)
    assert len(caught) == 1 and "1 failed. 1 of those lost directions" in repr(result)
    assert_array_equal(result.refits.ok, np.arange(n) != 7)
    assert np.isnan(result.refits.theta[7]).all() and np.isfinite(result.standard_error).all()
    rows = np.delete(np.arange(30), 7)
    solve = lambda w, start: exact.glm(x, y, "gaussian", 0, w, start)  # noqa: E731
    assert true_errors(fit, result.refits.theta[rows], 1 - np.eye(30, n)[rows], solve).max() < 1e-3


def test_a_wide_resample_that_loses_two_levels():
    X, y = simulate(150, 50, "gaussian")
    X[:, :2] = np.arange(150)[:, None] // 3 == [0, 1]
    weights = np.ones((3, 150))
    weights[0, :3] = weights[1, :6] = weights[2, :2] = 0
    with pytest.warns(AccuracyWarning):
        assert hoij.refit(hoij.fit(glm(X, y, "gaussian")), weights).ok.tolist() == [False, False, True]


def test_the_one_failure_in_a_group_cannot_be_dropped():
    X, y, _, _ = glm_case()
    lone = np.flatnonzero(y == 0)[0]
    X = np.column_stack([X[:, :2], ((y == 1) & (np.arange(N) < 20)) | (np.arange(N) == lone)])
    with pytest.warns(AccuracyWarning):
        assert_array_equal(hoij.jackknife(hoij.fit(glm(X, y, "binomial"))).refits.ok, np.arange(N) != lone)


def test_a_fold_that_holds_a_whole_level():
    X, y = simulate(50, D, "gaussian")
    X[:, 0] = np.isin(np.arange(50), [12, 15])
    with pytest.warns(AccuracyWarning, match="folds 1"):
        result = hoij.cross_validate(hoij.fit(glm(X, y, "gaussian")), cv=5)
    assert result.refits.ok.tolist() == [True, False, True, True, True]
    assert_array_equal(np.isnan(result.losses), X[:, 0] == 1)
    assert result.mean == pytest.approx(np.nanmean(result.losses))


@pytest.mark.parametrize("seed", range(3))
def test_row_order_and_units_change_nothing(seed):
    X, y, fit, _ = glm_case(seed=seed)
    rng, weights = np.random.default_rng(seed), resamples(N, 30, seed)
    order, units = rng.permutation(N), 10 ** rng.uniform(-8, 8, D - 1)
    first = hoij.refit(fit, weights)
    second = hoij.refit(hoij.fit(glm(X[order] * units, y[order], "binomial")), weights[:, order])
    assert_allclose(
        second.theta * [1, *units], first.theta, atol=1e-5
    )  # A refit on a threshold may take one more step.
    assert_array_equal(second.method, first.method)


def test_a_weight_of_two_is_a_duplicated_row():
    X, y, fit, _ = glm_case()
    w = resamples(N, 1)[0]
    rows = np.repeat(np.arange(N), w.astype(int))
    assert_allclose(hoij.refit(fit, w, tol=1e-8).theta, hoij.fit(glm(X[rows], y[rows], "binomial")).theta, atol=1e-8)


def test_batch_size_and_progress_change_nothing(capsys):
    fit = glm_case()[2]
    first = hoij.bootstrap(fit, n_resamples=100, rng=3)
    assert not capsys.readouterr().err
    second = hoij.bootstrap(fit, n_resamples=100, rng=3, batch=7, progress=True)
    assert "100/100" in capsys.readouterr().err
    assert_allclose(second.distribution, first.distribution, atol=1e-8)
    assert_array_equal(second.refits.method, first.refits.method)


@pytest.mark.long
def test_memory_is_bounded_for_many_rows_and_resamples():
    x = np.random.default_rng(0).exponential(size=200_000)
    fit = hoij.fit(hoij.Problem.from_index(lambda eta, x: (eta - x) ** 2, np.ones(len(x)), x))
    tracemalloc.start()
    try:
        low, high = hoij.bootstrap(fit, rng=0, batch=16).confidence_interval()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2000 * len(x) / 2  # Half of what the weights would take at one byte each.
    assert (high - low)[0] == pytest.approx(2 * 1.96 * x.std() / len(x) ** 0.5, rel=0.1)


def test_a_result_too_large_for_memory_is_refused(compilations, monkeypatch):
    fit, small = glm_case()[2], mean_fit(np.arange(30.0))
    compilations.clear()
    with pytest.raises(InputError, match="statistic="):
        hoij.bootstrap(small, n_resamples=10**12)
    assert not compilations
    monkeypatch.setattr("os.sysconf", lambda name: 100)  # 10 kB: room for one column of refits, and not for four.
    result = hoij.jackknife(fit, statistic=lambda theta: theta[1])
    monkeypatch.undo()
    assert result.refits.theta is None
    assert result.standard_error == pytest.approx(hoij.jackknife(fit).standard_error[1])


@pytest.mark.parametrize(("seed", "written"), [(2, False), (5, False), (2, True)])
def test_leave_one_out_on_skewed_data(seed, written):
    """Dropping an ordinary row moves the index of an extreme one, which its own terms do not show."""
    X, y = skewed(seed)
    case = written_logistic(X, y) if written else problems.glm(X, y, "binomial")
    fit = with_thresholds(hoij.fit(case.problem, case.init), Thresholds(next_order_seconds=0))
    refits = hoij.jackknife(fit).refits
    rows = np.argsort(-np.sum((hoij.influence(fit) / standard_errors(fit)) ** 2, axis=1))[:200]
    assert refits.ok.all()
    assert true_errors(fit, refits.theta[rows], 1.0 * (np.arange(2000) != rows[:, None]), case.solve).max() <= 1e-3
