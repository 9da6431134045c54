import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln
from numpy.testing import assert_allclose

import hoij
from benchmarks import exact
from hoij import Problem
from hoij._series.evaluators import plain_series
from hoij._series.leave_one_out import derivative_tensors, over_dropped_rows, row_series
from tests.helpers import D, N, glm_case, logistic_loss, mean_fit, resamples, squared_loss, with_intercept


def along(function, w, order):
    """Derivatives 1 to `order` of `function(1 + t (w - 1))` at zero, by autodiff."""

    def every(t):
        f, values = (lambda t: function(1 + t * (w - 1))), []
        for _ in range(order):
            f = partial(lambda f, t: jax.jvp(f, (t,), (1.0,))[1], f)
            values.append(f(t))
        return values

    with jax.enable_x64(True):
        return np.array(jax.jit(every)(0.0))


def test_term_tables():
    assert [len(hoij.terms(k)) for k in range(1, 9)] == [1, 2, 4, 7, 11, 17, 25, 36]
    assert set(hoij.terms(3)) == {(3, (1, 2), 0), (1, (1, 1, 1), 0), (3, (2,), 1), (3, (1, 1), 1)}
    bell = [1, 1, 2, 5, 15, 52, 203, 877]  # Faa di Bruno's coefficients count the partitions of a set.
    for k in range(1, 8):
        table = hoij.terms(k, linear=False)
        assert sum(term.coefficient for term in table) + 1 == sum(math.comb(k, j) * bell[j] for j in range(k + 1))
        assert all(sum(term.orders) + term.omega == k and k not in term.orders for term in table)


def test_derivatives_to_order_6_equal_those_of_closed_form_least_squares():
    X, y, ready, _ = glm_case("gaussian", size=2)
    x, w = with_intercept(X), resamples(N, 1)[0]

    def closed_form(w):
        (a, b), (_, c) = (x.T * w) @ x
        p, q = (x.T * w) @ y
        return jnp.array([c * p - b * q, a * q - b * p]) / (a * c - b * b)

    expected = along(closed_form, w, 6)
    for fit in (ready, hoij.fit(Problem.from_loss(squared_loss, (x, y)), np.zeros(2))):
        assert_allclose(hoij.derivatives(fit, w, 6), expected, rtol=1e-8)


def test_order_8_for_an_equation_that_is_not_linear_in_the_weights():
    # theta = exp(w . x), so its k-th derivative is theta (dw . x)^k.
    x, w = np.array([0.3, -0.2, 0.5]), np.array([2.0, 0.0, 1.5])
    fit = hoij.fit(Problem.from_equation(lambda theta, w: jnp.log(theta) - w @ x, 3), 1.0)
    assert_allclose(hoij.derivatives(fit, w, 8), np.exp(x.sum()) * ((w - 1) @ x) ** np.arange(1, 9), rtol=1e-8)


def test_a_linear_solve_a_scan_and_gammaln_in_a_non_symmetric_equation():
    rng = np.random.default_rng(0)
    a, b, w = rng.uniform(1, 2, (10, 2, 2)) + 2 * np.eye(2), rng.uniform(4, 6, (10, 2)), rng.uniform(0.5, 1.5, 10)

    def explicit(w):
        total = jax.lax.scan(lambda total, each: (total + each[0] * each[1], None), jnp.zeros(2), (w, b))[0]
        return gammaln(3 + jnp.linalg.solve(jnp.tensordot(w, a, 1), total))

    mixing = np.array([[1.0, 3.0], [-2.0, 0.5]])
    fit = hoij.fit(Problem.from_equation(lambda theta, w: mixing @ jnp.sinh(theta - explicit(w)), 10), np.ones(2))
    assert_allclose(hoij.derivatives(fit, w, 3), along(explicit, w, 3), rtol=1e-8)


@pytest.mark.parametrize("form", ["index", "rows", "opaque"])
def test_every_evaluator_agrees_with_the_plain_algorithm(form):
    X, y, fit, _ = glm_case(l2=2.0)
    data = with_intercept(X), y
    if form == "rows":
        fit = hoij.fit(Problem.from_loss(logistic_loss, data, penalty=lambda t: jnp.sum(jnp.cosh(t))), np.zeros(D))
    elif form == "opaque":
        G = jax.grad(lambda theta, w: w @ jax.vmap(logistic_loss, (None, 0))(theta, data))
        fit = hoij.fit(Problem.from_equation(G, N), np.zeros(D))
    centre, runner = fit._centre, fit._centre.runner(None)
    weights = np.vstack([1 - np.eye(N)[:5], resamples(N, 3)])
    plain = runner.map(plain_series, weights, shape=runner.pass_shape(8), order=3)
    tensors = derivative_tensors(runner, [2, 3])
    ((_, by_tensors),) = over_dropped_rows(row_series, centre.local, runner, np.arange(5), tensors, order=3)
    assert_allclose(by_tensors, plain[:5], rtol=1e-9, atol=1e-15)
    assert_allclose(np.stack(hoij.derivatives(fit, weights, 3), 1), centre.frame.shift(plain), rtol=1e-9, atol=1e-15)


@pytest.mark.parametrize("order", [0, 1, 4])
def test_leave_one_out_at_a_fixed_order_is_the_polynomial(order):
    fit = glm_case(n=2000)[2]
    with pytest.warns(hoij.AccuracyWarning) if order < 2 else np.errstate():
        theta = hoij.jackknife(fit, order=order).refits.theta
    assert_allclose(theta[:20], hoij.taylor(fit, 1 - np.eye(20, 2000), order), rtol=1e-12)


def test_leave_one_out_error_falls_as_proposition_3_says():
    rng = np.random.default_rng(0)
    X, y = rng.uniform(-1, 1, (30, 3)), 1.0 * rng.integers(2, size=30)
    errors = []
    for copies in (4, 16):  # Repeating bounded data holds everything but N fixed.
        features, labels, n = np.tile(X, (copies, 1)), np.tile(y, copies), 30 * copies
        fit, weights = hoij.fit(hoij.models.glm(features, labels, "binomial")), 1 - np.eye(30, n)
        truth = [exact.glm(with_intercept(features), labels, "binomial", 0, w, fit.theta) for w in weights]
        steps = [
            0 * weights[:, :D],
            *(d / math.factorial(k + 1) for k, d in enumerate(hoij.derivatives(fit, weights, 3))),
        ]
        errors.append(np.linalg.norm(fit.theta + np.cumsum(steps, axis=0) - truth, axis=2).max(axis=1))
    assert_allclose(np.log(errors[0] / errors[1]) / np.log(4), [1, 2, 3, 4], atol=0.1)


def test_order_1_bootstrap_covariance_is_the_sandwich_of_proposition_4():
    X, y, fit, _ = glm_case(l2=2.0)
    # These N vectors have exactly the mean and covariance of multinomial weights, up to sign.
    shifts = hoij.taylor(fit, 1 + np.sqrt(N) * (np.eye(N) - 1 / N), 1) - fit.theta
    x = with_intercept(X)
    p = 1 / (1 + np.exp(-x @ fit.theta))
    bread = np.linalg.inv((x.T * (p * (1 - p))) @ x + np.diag([0, 2, 2, 2]))
    sandwich = bread @ (N * np.cov((p - y) * x.T, ddof=0)) @ bread
    assert_allclose(shifts.T @ shifts / N, sandwich, rtol=1e-9)
    assert_allclose(hoij.covariance(fit), sandwich, rtol=1e-9)


@pytest.mark.parametrize("double", [False, True])
def test_taylor_composes_with_jit_vmap_and_grad(double):
    fit, weights = glm_case()[2], resamples(N, 3)
    expected, tolerance = hoij.taylor(fit, weights, 2), 1e-12 if double else 1e-5
    with jax.enable_x64(double):
        series = partial(hoij.taylor, fit, order=2)
        assert_allclose(jax.vmap(jax.jit(series))(jnp.asarray(weights)), expected, atol=tolerance)
        gradient = jax.jit(jax.grad(lambda w: series(w)[1]))(jnp.ones(N))
    assert_allclose(gradient, hoij.influence(fit)[:, 1], atol=tolerance)


def test_a_nan_derivative_is_explained_and_refits_survive_it():
    x = np.array([-1.0, 0.0, 1.0, 0.0])
    fit = hoij.fit(Problem.from_score(lambda m, x: x - m + (0 * m) ** 2.0, x), 0.0)
    with pytest.raises(hoij.FitError, match=r"x \*\* 2.0"):
        hoij.taylor(fit, [0, 1, 1, 1], 3)
    assert hoij.refit(fit, [0, 1, 1, 1]).theta == pytest.approx(1 / 3)


def test_the_order_is_limited():
    with pytest.raises(hoij.InputError, match="from 0 to 10"):
        hoij.taylor(mean_fit(np.arange(3.0)), np.ones(3), 11)
