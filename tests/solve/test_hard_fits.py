"""Ill-conditioned designs, far starts, and what a failure is blamed on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import Ridge

import hoij
from hoij import FitError, Problem, models
from tests.helpers import D, N, glm_case, logistic_loss, squared_loss, standard_errors, with_intercept

YEAR = 2015.0 + np.arange(N) % 6
STAMP = 1.7e9 + np.random.default_rng(0).uniform(0, 3600, N)
MAKERS = {
    "gaussian": lambda X, y: hoij.fit(models.glm(X, y, "gaussian")),
    "poisson": lambda X, y: hoij.fit(models.glm(X, y, "poisson")),
    "robust": lambda X, y: hoij.fit(models.robust(X, y)),
    "iv": lambda X, y: hoij.fit(models.iv(X, y, np.column_stack([X, X[:, 0] ** 3]))),
    "loss": lambda X, y: hoij.fit(Problem.from_loss(squared_loss, (with_intercept(X), y)), np.zeros(D)),
    "score": lambda X, y: hoij.fit(Problem.from_score(jax.grad(squared_loss), (with_intercept(X), y)), np.zeros(D)),
}


@pytest.mark.parametrize("name", MAKERS)
def test_years_and_timestamps_fit_as_when_centred(name):
    X, y, _, _ = glm_case("poisson")
    pairs = [([YEAR, YEAR**2], [YEAR - 2017, (YEAR - 2017) ** 2]), ([X[:, 1], STAMP], [X[:, 1], STAMP - 1.7e9])]
    for pair in pairs:
        raw, centred = (MAKERS[name](np.column_stack([X[:, 0], *columns]), y) for columns in pair)
        assert_allclose(raw.theta[[1, 3]], centred.theta[[1, 3]], rtol=1e-6)
        assert_allclose(standard_errors(raw)[[1, 3]], standard_errors(centred)[[1, 3]], rtol=1e-5)
        unit = standard_errors(centred)[[1, 3]] / np.sqrt(N)
        found, expected = (hoij.jackknife(fit).refits.theta[:, [1, 3]] / unit for fit in (raw, centred))
        assert_allclose(found, expected, atol=2e-3)


def test_only_true_dependence_is_named():
    X, y, _, _ = glm_case("gaussian")
    with pytest.raises(FitError, match="because x2, x3 are dependent"):
        hoij.fit(models.glm(np.column_stack([YEAR, YEAR**2, X[:, 0], X[:, 0] / 3]), y, "gaussian"))
    with pytest.raises(FitError, match="because intercept, x0, x1 are dependent"):
        hoij.fit(models.glm(np.column_stack([STAMP, STAMP - 1.7e9, X[:, 0]]), y, "gaussian"))


@pytest.mark.parametrize("seed", range(3))
def test_rounding_does_not_pass_for_curvature(seed):
    X, y, _, _ = glm_case("gaussian", seed=seed)
    gram = (x := np.column_stack([X, X[:, 0] / 3 + X[:, 1] / 7])).T @ x
    problems = [
        Problem.from_loss(lambda t, row: (row[1] - t[0] * t[1] * row[0][0] - t[2:] @ row[0][1:]) ** 2, (X, y)),
        Problem.from_objective(lambda t, w: t @ gram @ t / 2 - (w * y) @ x @ t, N),
    ]
    for problem in problems:
        with pytest.raises(FitError):
            hoij.fit(problem, np.full(4, 0.7))


@pytest.mark.parametrize("size", [300, 1e5, 1e7])
def test_every_ridge_refit_exists(size):
    rng = np.random.default_rng(0)
    X, y = size * rng.normal(size=(30, 60)), 5 * rng.normal(size=30)
    expected = [Ridge(solver="svd").fit(np.delete(X, i, 0), np.delete(y, i)).predict(X[[i]])[0] for i in range(30)]
    result = hoij.cross_validate(hoij.from_sklearn(Ridge(solver="svd").fit(X, y), X, y))
    assert result.refits.ok.all()
    assert_allclose(result.predictions, expected, atol=1e-5)


def smooth_quantile(theta, row):
    residual = row[1] - row[0] @ theta
    return 0.9 * residual + 5 * jax.nn.softplus(-residual / 5)


@pytest.mark.parametrize("start", [[0.0, 0.0], [1e4, -50.0], [-1e6, 1e6]])
@pytest.mark.parametrize("as_score", [False, True])
def test_a_smooth_quantile_fits_from_anywhere(start, as_score):
    engel = sm.datasets.engel.load_pandas().data
    data = with_intercept(engel[["income"]].to_numpy()), engel.foodexp.to_numpy()
    score = Problem.from_score(lambda theta, row: -jax.grad(smooth_quantile)(theta, row), data)
    fit = hoij.fit(score if as_score else Problem.from_loss(smooth_quantile, data), start)
    assert_allclose(fit.theta, [61.61, 0.691], rtol=1e-3)


def poisson_loss(theta, row):
    return jnp.exp(row[0] @ theta) - row[1] * (row[0] @ theta)


@pytest.mark.parametrize(("family", "loss"), [("binomial", logistic_loss), ("poisson", poisson_loss)])
def test_a_convex_problem_fits_from_any_finite_start(family, loss):
    X, y, expected, _ = glm_case(family)
    for start in np.random.default_rng(0).normal(size=(5, D)) * np.array([[10], [50], [1e3], [1e6], [1e100]]):
        for problem in (models.glm(X, y, family), Problem.from_loss(loss, (with_intercept(X), y))):
            assert_allclose(hoij.fit(problem, start).theta, expected.theta, rtol=1e-9)


def test_a_minimum_beyond_a_long_wall():
    y = 500 + glm_case("gaussian")[1]
    fit = hoij.fit(Problem.from_loss(lambda m, y: jnp.exp(y - m) - (y - m), y), 0.0)
    assert fit.theta == pytest.approx(500 + np.log(np.exp(y - 500).mean()))


@pytest.mark.parametrize("hill", [0.5, 1.0, 2.5])
def test_rows_that_have_no_derivative_are_named(hill):
    dose = np.tile([0.0, 0.1, 0.3, 1, 3, 10], 3)
    response = 1 / (1 + (dose / 1.3) ** 0.8) + 0.01 * np.sin(np.arange(18))

    def loss(theta, row):
        return (row[1] - 1 / (1 + (row[0] / theta[0]) ** theta[1])) ** 2

    with pytest.raises(FitError, match="rows 0, 6, 12,") as raised:
        hoij.fit(Problem.from_loss(loss, (dose, response)), [1.0, hill])
    assert "`init`" not in str(raised.value)


def test_a_smooth_function_is_not_blamed_for_kinks():
    x = glm_case("gaussian")[1]
    for loss in (lambda t, x: (t[0] - x) ** 2, lambda t, x: (t[0] - x) ** 2 + t[1]):
        with pytest.raises(FitError, match=r"theta\[1\]") as raised:
            hoij.fit(Problem.from_loss(loss, x), np.zeros(2))
        assert "smooth" not in str(raised.value)
