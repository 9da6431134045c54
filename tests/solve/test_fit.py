import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks.problems import table
from hoij import FitError, Problem
from hoij.models import glm
from tests.helpers import D, N, glm_case, logistic_loss, resamples, with_intercept


def test_the_five_constructors_agree_with_an_independent_solver():
    X, y, ready, solve = glm_case(l2=2.0)
    x, truth = with_intercept(X), solve(np.ones(N), np.zeros(D))

    def penalty(theta):
        return theta[1:] @ theta[1:]

    def objective(theta, w, data):
        return w @ jax.vmap(logistic_loss, (None, 0))(theta, data) + penalty(theta)

    problems = [
        Problem.from_equation(jax.grad(objective), N, data=(x, y)),
        Problem.from_objective(objective, N, data=(x, y)),
        Problem.from_score(jax.grad(logistic_loss), (x, y), prior=jax.grad(penalty)),
        Problem.from_loss(logistic_loss, (x, y), penalty=penalty),
        Problem.from_index(lambda eta, y: jnp.logaddexp(0, eta) - y * eta, x, y, penalty=penalty),
    ]
    for problem in problems:
        fit = hoij.fit(problem, np.zeros(D))
        assert_allclose(fit.theta, truth, rtol=1e-11)
        assert_allclose(hoij.influence(fit), hoij.influence(ready), atol=1e-12)


def test_pytree_parameters_keep_their_structure():
    x = np.random.default_rng(0).normal(size=(30, 2))

    def score(theta, x):
        return {
            "mean": x - theta["mean"],
            "spread": {"first": (x[0] - theta["mean"][0]) ** 2 - theta["spread"]["first"]},
        }

    fit = hoij.fit(Problem.from_score(score, x), {"mean": np.zeros(2), "spread": {"first": 1.0}})
    assert fit.names == ("mean[0]", "mean[1]", "spread.first")
    w = resamples(30, 5)
    theta = hoij.refit(fit, w).theta
    assert_allclose(theta["mean"], w @ x / 30, atol=2e-4)
    assert_allclose(theta["spread"]["first"], w @ x[:, 0] ** 2 / 30 - (w @ x[:, 0] / 30) ** 2, atol=2e-4)


def test_a_rough_start_is_polished():
    X, y, fit, _ = glm_case()
    x, theta = with_intercept(X), np.zeros(D)
    for _ in range(3):
        theta -= 0.02 * x.T @ (1 / (1 + np.exp(-x @ theta)) - y)
    for start in (theta, np.full(D, 8.0)):
        assert_allclose(hoij.influence(hoij.fit(glm(X, y, "binomial"), start)), hoij.influence(fit), atol=1e-12)


def test_longley_passes():
    fit = hoij.fit(glm(*table("longley"), "gaussian"))
    assert_allclose(fit.theta[:2], [-3482258.63459582, 15.0618722713733], rtol=1e-8)  # Certified by NIST.


def test_a_perfect_fit_has_refits():
    X = glm_case()[0]
    result = hoij.jackknife(hoij.fit(glm(X, 2 + X @ [1.0, 0.0, -3.0], "gaussian")))
    assert result.refits.ok.all()
    assert_allclose(result.refits.theta, np.tile([2, 1, 0, -3], (N, 1)), atol=1e-12)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_dependent_parameters_are_named(family):
    X, y, _, _ = glm_case()
    frame = pd.DataFrame({"a": X[:, 0] > 0, "b": X[:, 0] <= 0, "c": X[:, 1]})
    with pytest.raises(FitError, match="because intercept, a, b are dependent"):
        hoij.fit(glm(frame, y, family))
    with pytest.raises(FitError, match="because x0, x2 are dependent"):
        hoij.fit(glm(np.column_stack([X[:, :2], 1e6 * X[:, 0]]), y, family))


@pytest.mark.parametrize("how", ["logit", "probit", "cloglog", "poisson", "written"])
def test_separation_has_no_finite_estimate(how):
    X, y, _, _ = glm_case()
    X = np.column_stack([X[:, :2], (y == (how != "poisson")) & (np.arange(N) < 20)])
    if how == "written":
        problem = Problem.from_loss(logistic_loss, (with_intercept(X), y))
    else:
        problem = glm(X, y, "poisson") if how == "poisson" else glm(X, y, "binomial", link=how)
    with pytest.raises(FitError, match=r"no finite estimate: (x2|theta\[3\]) kept.*(l2|penalty)="):
        hoij.fit(problem, np.zeros(D))


SAMPLE = np.random.default_rng(0).normal(size=31)


@pytest.mark.parametrize(
    "problem",
    [
        Problem.from_score(lambda m, x: jnp.sign(x - m), SAMPLE),
        Problem.from_loss(lambda m, x: jnp.abs(x - m), SAMPLE),
        Problem.from_loss(lambda m, x: (x - m) ** 2, SAMPLE, penalty=lambda m: 50 * jnp.abs(m)),
        Problem.from_loss(lambda m, x: jnp.abs(x - m), SAMPLE, penalty=lambda m: m**2 / 10),
    ],
)
def test_kinks_at_the_solution_are_refused(problem):
    with pytest.raises(FitError, match=r"not smooth.*Huber"):
        hoij.fit(problem, 0.5)


def test_a_parameter_clipped_at_a_bound():
    with pytest.raises(FitError, match=r"G is not zero.*clipped at a bound"):
        hoij.fit(Problem.from_score(lambda m, x: x - 3 - jnp.maximum(m, 0), SAMPLE), 1.0)


def test_a_saddle_is_left_for_a_minimum():
    problem = Problem.from_loss(lambda t, x: (t[0] ** 2 - x - 4) ** 2 + (t[1] - x) ** 2, SAMPLE)
    theta = hoij.fit(problem, np.array([0, SAMPLE.mean()])).theta
    assert_allclose([theta[0] ** 2, theta[1]], [4 + SAMPLE.mean(), SAMPLE.mean()])


def test_a_start_outside_the_domain():
    with pytest.raises(FitError, match="not finite at the start"):
        hoij.fit(Problem.from_score(lambda m, x: x - jnp.log(m), SAMPLE), -1.0)


def test_too_many_parameters_are_refused_before_compiling(compilations):
    with pytest.raises(hoij.InputError, match="at most 5,000"):
        hoij.fit(Problem.from_loss(lambda t, x: jnp.cosh(t - x).sum(), SAMPLE), np.zeros(5001))
    assert not compilations
