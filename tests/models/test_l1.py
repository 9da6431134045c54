"""Fits and refits with an L1 penalty, against closed forms, scikit-learn and an independent solver."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special
from sklearn.linear_model import ElasticNet

import hoij
from benchmarks import calibration_sparse, exact_sparse, sparse_problems
from benchmarks.sparse_problems import features, largest_penalty, response
from hoij.models import cox, glm
from tests.helpers import resamples, squared_loss

N, P = 40, 12
X = features(N, P)
Y = response(X, "gaussian", 4)
DROPPED = 1 - np.eye(N)
WEIGHTS = np.vstack([DROPPED, resamples(N, 6)])


@cache
def lasso():
    return hoij.fit(glm(X, Y, "gaussian", l1=5.0)), exact_sparse.glm(X, Y, "gaussian", l1=5.0)


def exact_refits(oracle, weights=WEIGHTS):
    solutions = [oracle.solve(w) for w in weights]
    assert all(each.status == exact_sparse.UNIQUE for each in solutions)
    return np.array([each.theta for each in solutions])


def assert_contract(fit, oracle, weights=WEIGHTS, tol=1e-3, **options):
    refits = hoij.refit(fit, weights, tol=tol, **options)
    assert refits.ok.all()
    assert oracle.error(refits.theta, exact_refits(oracle, weights), weights).max() <= tol


def assert_optimal(fit, smooth_gradient, l1):
    """The subgradient conditions, for the fit and its refits. `smooth_gradient` maps rows of theta and of weights."""
    refits = hoij.refit(fit, WEIGHTS, tol=1e-6)
    assert refits.ok.all()
    thetas = np.vstack([fit.theta, refits.theta])
    gradients = smooth_gradient(thetas, np.vstack([np.ones(N), WEIGHTS]))
    assert np.where(thetas == 0, np.abs(gradients) - l1, np.abs(gradients + l1 * np.sign(thetas))).max() < 1e-4
    assert 0 < np.count_nonzero(fit.theta) < P


def squared(eta, y):
    return (eta - y) ** 2 / 2


def huber(eta, y):
    return jnp.where(abs(eta - y) < 1, (eta - y) ** 2 / 2, abs(eta - y) - 0.5)


def cauchy(eta, y):
    return jnp.log1p((eta - y) ** 2)


def test_disjoint_indicators_give_soft_thresholded_means():
    levels = 1.0 * (np.arange(N)[:, None] % 4 == np.arange(4))
    sums = WEIGHTS @ (levels * Y[:, None])
    expected = np.sign(sums) * np.maximum(np.abs(sums) - 9, 0) / (WEIGHTS @ levels)
    refits = hoij.refit(hoij.fit(glm(levels, Y, "gaussian", l1=9.0, intercept=False)), WEIGHTS)
    assert 0 < np.count_nonzero(expected) < expected.size
    np.testing.assert_allclose(refits.theta, expected, rtol=1e-6)


@pytest.mark.parametrize("l2", [0.0, 3.0])
def test_refits_equal_scikit_learns(l2):
    refits = hoij.refit(hoij.fit(glm(X, Y, "gaussian", l1=5.0, l2=l2)), WEIGHTS, tol=1e-6)
    for theta, w in zip(refits.theta, WEIGHTS, strict=True):
        model = ElasticNet((5 + l2) / w.sum(), l1_ratio=5 / (5 + l2), tol=1e-12).fit(X, Y, sample_weight=w)
        np.testing.assert_allclose(theta, np.r_[model.intercept_, model.coef_], atol=1e-6)
        np.testing.assert_array_equal(theta[1:] == 0, model.coef_ == 0)


@pytest.mark.parametrize("seed", range(9))
def test_random_problems_meet_the_contract(seed):
    rng, family = np.random.default_rng(seed), ["gaussian", "binomial", "poisson"][seed % 3]
    size = rng.choice([12, 90])
    x, sizes = features(N, size, rng.uniform(0, 0.95), seed), 10 ** rng.uniform(-2, 2, size)
    y = response(x, family, 4, seed)
    l1 = rng.uniform(0.1, 0.5, size) * largest_penalty(x, y) * sizes
    options = {"l1": l1, "l2": rng.integers(2, size=size) * sizes**2, "sample_weight": rng.uniform(0.5, 2, N)}
    case = sparse_problems.glm((x + rng.normal(size=size)) * sizes, y, family, **options)
    assert_contract(hoij.fit(case.problem()), case.oracle)


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_calibration_study_finds_no_fault(family):
    findings = calibration_sparse.study(sparse_problems.simulated(N, 90, family, 0.3), rows=20, resamples=6)
    assert findings.counts["changed"] > 10
    assert not calibration_sparse.failed(findings)


@pytest.mark.parametrize(("tol", "batch"), [(1e-8, None), (1e-3, 7), (0.1, None)])
def test_tolerances_and_batches(tol, batch):
    case = sparse_problems.simulated(N, 90, "binomial", 0.3)
    assert_contract(hoij.fit(case.problem()), case.oracle, tol=tol, batch=batch)


def test_one_vector_of_unit_or_negative_weights():
    fit, oracle = lasso()
    np.testing.assert_allclose(hoij.refit(fit, np.ones(N)).theta, oracle.fit.theta, rtol=1e-10)
    negative = np.r_[-0.3, np.ones(N - 1)]
    np.testing.assert_allclose(hoij.refit(fit, negative).theta, oracle.solve(negative).theta, rtol=1e-6)


def test_zero_weights_leave_only_the_penalty():
    with pytest.warns(hoij.AccuracyWarning, match="no unique"):
        refit = hoij.refit(lasso()[0], np.zeros(N))
    np.testing.assert_array_equal(refit.identified, np.r_[np.nan, np.zeros(P)])


def test_a_large_penalty_leaves_the_mean_or_nothing():
    refits = hoij.refit(hoij.fit(glm(X, Y, "gaussian", l1=1e6)), WEIGHTS)
    np.testing.assert_allclose(refits.theta, np.outer(WEIGHTS @ Y / WEIGHTS.sum(axis=1), np.eye(1, P + 1)))
    empty = hoij.fit(glm(X, Y, "gaussian", l1=1e6, intercept=False))
    np.testing.assert_allclose(hoij.cross_validate(empty).losses, Y**2)


def test_coefficients_enter_an_empty_fit():
    case = sparse_problems.glm(X, Y, "gaussian", l1=1.01 * np.abs(Y @ X).max(), intercept=False)
    fit = hoij.fit(case.problem())
    assert not fit.theta.any()
    assert exact_refits(case.oracle).any()
    assert_contract(fit, case.oracle)


@pytest.mark.parametrize(("x_shift", "y_shift"), [(1e6, 0), (0, 1e8)])
def test_shifts_change_only_the_intercept(x_shift, y_shift):
    refits = hoij.refit(hoij.fit(glm(X + x_shift, Y + y_shift, "gaussian", l1=5.0)), WEIGHTS)
    np.testing.assert_allclose(refits.theta[:, 1:], exact_refits(lasso()[1])[:, 1:], atol=1e-5)


@pytest.mark.parametrize(
    ("x", "y", "family", "l1"),
    [
        pytest.param(np.c_[X, np.ones(N), np.zeros(N)], Y, "gaussian", 5.0, id="constant columns"),
        pytest.param(X, 1 + X[:, 0], "gaussian", 1e-3, id="perfect fit"),
        pytest.param(X, 1e8 * Y, "gaussian", 5e8, id="large y"),
        pytest.param(X, 1.0 * (X[:, 0] > 0), "binomial", 0.01, id="separation"),
    ],
)
def test_awkward_data(x, y, family, l1):
    assert_contract(hoij.fit(glm(x, y, family, l1=l1)), exact_sparse.glm(x, y, family, l1=l1))


def test_a_refit_with_one_class_has_no_finite_root():
    fit = hoij.fit(glm(X, 1.0 * (np.arange(N) == 0), "binomial", l1=0.3))
    with pytest.warns(hoij.AccuracyWarning, match="without bound"):
        refits = hoij.refit(fit, DROPPED)
    assert refits.reason.tolist() == ["no finite root"] + [""] * (N - 1)


def test_duplicated_columns_keep_the_predictions_and_the_other_coefficients():
    with pytest.warns(hoij.AccuracyWarning, match="not unique.*x0, x12"):
        fit = hoij.fit(glm(np.c_[X, X[:, 0]], Y, "gaussian", l1=5.0))
    with pytest.warns(hoij.AccuracyWarning, match="no unique"):
        result = hoij.cross_validate(fit)
    exact = exact_refits(lasso()[1], DROPPED)
    assert set(result.refits.reason) == {"lost direction"}
    np.testing.assert_allclose(result.predictions, exact[:, 0] + np.sum(exact[:, 1:] * X, axis=1), atol=1e-4)
    exact[:, 1] = np.nan
    np.testing.assert_allclose(result.refits.identified, np.c_[exact, exact[:, 1]], atol=1e-4)


def probit_slope(eta, y):
    sign = 2 * y - 1
    return -sign * np.exp(-(eta**2) / 2 - special.log_ndtr(sign * eta)) / np.sqrt(2 * np.pi)


@pytest.mark.parametrize(
    ("family", "link", "slope"),
    [
        ("binomial", "probit", probit_slope),
        ("binomial", "cloglog", lambda eta, y: np.exp(eta) * (1 + y / np.expm1(-np.exp(eta)))),
        ("gamma", "log", lambda eta, y: 1 - y * np.exp(-eta)),
    ],
)
def test_other_links_with_offsets_and_sample_weights(family, link, slope):
    y, offset, weight = np.exp(Y / 2) if family == "gamma" else 1.0 * (Y > 1), X[:, 1] / 4, np.arange(N) % 4 / 2
    fit = hoij.fit(glm(X, y, family, link=link, l1=4.0, intercept=False, offset=offset, sample_weight=weight))
    assert_optimal(fit, lambda thetas, w: (w * weight * slope(thetas @ X.T + offset, y)) @ X, 4.0)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox(ties):
    """With distinct times, and no weight above one, the two likelihoods are the same."""
    data = X, np.exp(-Y), 1.0 * (np.arange(N) % 4 > 0)
    weights = WEIGHTS[N - 8 :] if ties == "breslow" else DROPPED[:8]
    assert_contract(hoij.fit(cox(*data, l1=4.0, l2=0.5, ties=ties)), exact_sparse.cox(*data, l1=4.0, l2=0.5), weights)


@pytest.mark.parametrize("size", [1, 30])
def test_huber_loss(size):
    fit = hoij.fit(hoij.Problem.from_index(huber, X, size * Y, l1=4.0))
    assert_optimal(fit, lambda thetas, w: (w * np.clip(thetas @ X.T - size * Y, -1, 1)) @ X, 4.0)


def test_squared_hinge_loss():
    signs = np.sign(Y - 1)
    fit = hoij.fit(hoij.Problem.from_index(lambda eta, sign: jnp.maximum(1 - sign * eta, 0) ** 2, X, signs, l1=3.0))
    assert_optimal(fit, lambda thetas, w: (-2 * w * signs * np.maximum(1 - signs * (thetas @ X.T), 0)) @ X, 3.0)


def test_a_smooth_penalty_beside_l1():
    problem = hoij.Problem.from_index(squared, X, Y, l1=8.0, penalty=lambda theta: jnp.sum(jnp.diff(theta) ** 2))
    steps = np.diff(np.eye(P), axis=0)
    assert_optimal(hoij.fit(problem), lambda thetas, w: (w * (thetas @ X.T - Y)) @ X + 2 * thetas @ steps.T @ steps, 8)


def test_a_loss_that_is_not_convex_needs_descent():
    problem = hoij.Problem.from_index(cauchy, X, Y, l1=3.0)
    with pytest.raises(hoij.InputError, match="not convex"):
        hoij.fit(problem)
    fit = hoij.fit(problem, follow="descent")
    assert_optimal(fit, lambda thetas, w: (2 * w * (thetas @ X.T - Y) / (1 + (thetas @ X.T - Y) ** 2)) @ X, 3.0)


def test_descent_starts_at_init_however_many_of_its_entries_are_not_zero(monkeypatch):
    monkeypatch.setattr("hoij._solve.l1.minimum.MAX_PARAMETERS", 4)
    wells = hoij.Problem.from_loss(lambda theta, depth: jnp.sum((theta**2 - depth) ** 2), np.array([0.5, 1.5]), l1=1.0)
    fit = hoij.fit(wells, -np.ones(3), follow="descent")
    np.testing.assert_allclose(fit.theta, np.roots([8, 0, -8, -1]).min())


def test_few_clusters_are_judged_by_the_support():
    fit = hoij.fit(glm(X, Y, "gaussian", l1=20.0))
    support = np.count_nonzero(fit.theta)
    assert 2 <= support < P
    with pytest.warns(hoij.AccuracyWarning, match=f"{support} clusters for {support} parameters"):
        hoij.covariance(fit, groups=np.arange(N) % support)
    hoij.covariance(fit, groups=np.arange(N) % (support + 1))


def named_loss(theta, row):
    return (row[1] - theta["level"] - row[0] @ theta["slopes"]) ** 2 / 2


def test_a_pytree_theta():
    problem = hoij.Problem.from_loss(named_loss, (X, Y), l1={"slopes": np.full(P, 5.0), "level": 0.0})
    theta = hoij.refit(hoij.fit(problem, {"slopes": np.zeros(P), "level": 0.0}), WEIGHTS).theta
    np.testing.assert_allclose(np.c_[theta["level"], theta["slopes"]], exact_refits(lasso()[1]), atol=1e-4)


def test_a_loss_with_more_parameters_than_the_dense_limit():
    x = features(N, 5100)
    fit = hoij.fit(hoij.Problem.from_loss(squared_loss, (x, Y), l1=30.0), np.zeros(5100))
    assert_contract(fit, exact_sparse.glm(x, Y, "gaussian", l1=30.0, intercept=False), WEIGHTS[N - 2 : N + 2])


def test_formulas_and_labelled_penalties():
    frame, l1 = pd.DataFrame(X[:, :3], columns=["c", "b", "a"]).assign(y=Y), pd.Series({"a": 1e3, "b": 1.0, "c": 0.0})
    fit = hoij.fit(glm.from_formula("y ~ c + b + a", frame, "gaussian", l1=l1))
    np.testing.assert_allclose(fit.theta, exact_sparse.glm(X[:, :3], Y, "gaussian", l1=[0, 1, 1e3]).fit.theta)


def test_the_users_arrays_are_neither_changed_nor_kept():
    given = X.copy(order="F"), Y.copy(), np.full(P, 5.0)
    fit = hoij.fit(glm(*given[:2], "gaussian", l1=given[2]))
    for array, original in zip(given, (X, Y, 5.0), strict=True):
        np.testing.assert_array_equal(array, original)
        array[:] = 1
    assert_contract(fit, lasso()[1])


@pytest.mark.parametrize("l1", [-1, np.nan, -np.inf, "a", None, [1, 2], np.ones(P + 1), -np.ones(P)])
def test_bad_penalties_are_refused(l1):
    with pytest.raises(hoij.InputError, match="`l1`"):
        glm(X, Y, "gaussian", l1=l1)


def test_absorb_is_refused():
    with pytest.raises(hoij.InputError, match="`absorb` does not combine"):
        glm(X, Y, "gaussian", l1=1.0, absorb=np.arange(N) % 3)


@pytest.mark.parametrize(
    ("loss", "ridge"),
    [
        pytest.param(lambda eta, y: abs(eta - y), 1.0, id="absolute, elastic net"),
        pytest.param(lambda eta, y: jnp.maximum(1 - jnp.sign(y) * eta, 0), 1.0, id="hinge, elastic net"),
        pytest.param(lambda eta, y: abs(eta - y), 0.0, id="absolute, lasso"),
    ],
)
def test_a_loss_whose_slope_jumps_is_refused(loss, ridge):
    problem = hoij.Problem.from_index(loss, X, Y, l1=2.0, penalty=lambda theta: ridge * theta @ theta / 2)
    with pytest.raises(hoij.FitError, match=r"[Ss]mooth"):
        hoij.fit(problem)


def test_a_smooth_loss_that_is_flat_at_the_start():
    fit = hoij.fit(hoij.Problem.from_index(lambda eta, y: jnp.logaddexp(eta - y, y - eta), X, 1e3 * Y, l1=2.0))
    gradient, kept = np.tanh(X @ fit.theta - 1e3 * Y) @ X, fit.theta != 0
    np.testing.assert_allclose(gradient[kept], -2 * np.sign(fit.theta[kept]), atol=1e-6)
    assert np.all(np.abs(gradient[~kept]) <= 2)


def test_from_index_with_a_column_far_from_zero():
    x = np.c_[np.ones(N), X[:, 0] + 1e6, X[:, 1:]]
    fit = hoij.fit(hoij.Problem.from_index(squared, x, Y, l1=np.r_[0, np.full(P, 5.0)]))
    np.testing.assert_allclose(fit.theta[1:], lasso()[1].fit.theta[1:], atol=1e-4)


@pytest.mark.filterwarnings("ignore:.*rounding allows no better")
def test_the_refit_without_a_wild_value_exists():
    x = X.copy()
    x[0, 0] = 1e7
    refit = hoij.refit(hoij.fit(glm(x, Y, "gaussian", l1=5.0)), DROPPED[0])
    np.testing.assert_allclose(refit.theta, lasso()[1].solve(DROPPED[0]).theta, atol=1e-4)


def test_a_dict_of_penalties_is_matched_by_name():
    frame = pd.DataFrame(X[:, :3], columns=["c", "b", "a"])
    fit = hoij.fit(glm(frame, Y, "gaussian", l1={"c": 0.0, "b": 1.0, "a": 1e3}))
    np.testing.assert_allclose(fit.theta, exact_sparse.glm(X[:, :3], Y, "gaussian", l1=[0, 1, 1e3]).fit.theta)


def test_a_misspelt_label_of_a_penalty_is_refused():
    frame = pd.DataFrame(X[:, :3], columns=["c", "b", "a"])
    with pytest.raises(hoij.InputError, match="`l1`"):
        glm(frame, Y, "gaussian", l1=pd.Series({"A": 1e3, "b": 1.0, "c": 0.0}))


def test_a_penalty_with_other_keys_than_theta_is_refused():
    l1, init = {"beta": np.full(P, 5.0), "level": 0.0}, {"slopes": np.zeros(P), "level": 0.0}
    with pytest.raises(hoij.InputError, match="`l1`"):
        hoij.fit(hoij.Problem.from_loss(named_loss, (X, Y), l1=l1), init)


def test_an_intercept_that_moves_with_tied_dummies_is_not_unique():
    level = np.repeat(np.arange(4), [4, 8, 12, 16])
    with pytest.warns(hoij.AccuracyWarning, match="not unique: the columns of intercept, x0"):
        fit = hoij.fit(glm(np.eye(4)[level], 3.0 * level + 0.1 * Y, "gaussian", l1=0.5))
    assert np.isnan(hoij.covariance(fit, statistic=lambda theta: theta[0])).all()
    variance = hoij.covariance(fit, statistic=lambda theta: theta[0] + theta[4])[0, 0]
    residuals = np.where(level == 3, 9 + 0.1 * Y - fit.theta[0] - fit.theta[4], 0) / 16
    assert variance == pytest.approx(N * residuals.var())


@pytest.mark.parametrize("constructor", ["glm", "from_index", "from_loss"])
def test_an_infinite_penalty_holds_its_coefficient_at_zero(constructor):
    kept = np.arange(P) % 3 > 0
    l1, oracle = np.where(kept, 5.0, np.inf), exact_sparse.glm(X[:, kept], Y, "gaussian", l1=5.0, intercept=False)
    problem = {
        "glm": lambda: glm(X, Y, "gaussian", l1=l1, intercept=False),
        "from_index": lambda: hoij.Problem.from_index(squared, X, Y, l1=l1),
        "from_loss": lambda: hoij.Problem.from_loss(squared_loss, (X, Y), l1=l1),
    }[constructor]()
    fit = hoij.fit(problem, np.ones(P), follow="descent")
    refits = hoij.refit(fit, WEIGHTS)
    assert refits.ok.all()
    assert not refits.theta[:, ~kept].any()
    assert oracle.error(refits.theta[:, kept], exact_refits(oracle), WEIGHTS).max() <= 1e-3


def test_one_infinite_penalty_leaves_the_intercept():
    held_out = hoij.cross_validate(hoij.fit(glm(X, Y, "gaussian", l1=np.inf)))
    np.testing.assert_allclose(held_out.predictions, DROPPED @ Y / (N - 1), atol=1e-6)
    with pytest.raises(hoij.InputError, match=r"`l2` has an infinite value.*infinite `l1`"):
        glm(X, Y, "gaussian", l2=np.inf)
