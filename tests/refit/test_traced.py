"""`refit` under `jit`, `vmap` and `grad`."""

import pickle
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hoij
from benchmarks import problems
from tests.helpers import N, glm_case, mean_fit, resamples, true_errors


@cache
def jitted(fit, **options):
    return jax.jit(lambda w: hoij.refit(fit, w, **options))


@pytest.mark.parametrize("x64", [True, False])
def test_jit_holds_the_contract_with_no_callback(x64):
    _, _, fit, solve = glm_case()
    weights = resamples(N, 13)
    with jax.enable_x64(x64):
        refits = jitted(fit)(weights)
        assert "callback" not in jitted(fit).lower(weights).as_text()
    assert refits.theta.dtype == (np.float64 if x64 else np.float32)
    assert np.all(refits.ok) and true_errors(fit, np.asarray(refits.theta), weights, solve).max() <= 1e-3
    assert "13 refits, 13 ok" in repr(refits) and len(refits.to_frame()) == 13
    assert_array_equal(pickle.loads(pickle.dumps(refits)).theta, refits.theta)


@pytest.mark.parametrize(("name", "x64"), [("gaussian, rare levels", False), ("Cauchy location, two modes", True)])
@pytest.mark.long
def test_hard_refits_end_as_they_do_outside(name, x64):
    case = problems.HARD[name]()
    fit = hoij.fit(case.problem, case.init)
    weights = np.vstack([resamples(fit.n, 60), np.ones(fit.n)])
    with warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
        eager = hoij.refit(fit, weights)
    with jax.enable_x64(x64):
        traced = jax.vmap(jitted(fit))(weights)
    assert 0 < eager.ok.sum() < 61
    assert_array_equal(traced.ok, eager.ok)
    assert_array_equal(traced.reason, eager.reason)
    theta, ok = np.asarray(traced.theta), eager.ok & (np.arange(61) < 60)
    assert np.isnan(theta[~eager.ok]).all() and true_errors(fit, theta[ok], weights[ok], case.solve).max() <= 1e-3


@pytest.mark.long
def test_derivatives_of_a_weighted_mean():
    x, w = np.array([1.0, 2.0, 6.0, 4.0]), np.array([2.0, 0.0, 1.0, 0.5])
    fit = mean_fit(x)

    def refitted(w):
        return hoij.refit(fit, w).theta

    with jax.enable_x64(True):
        assert_allclose(jax.grad(refitted)(w), jax.grad(lambda w: w @ x / w.sum())(w), atol=1e-9)
        assert_allclose(jax.jit(jax.hessian(refitted))(w), jax.hessian(lambda w: w @ x / w.sum())(w), atol=1e-9)


def test_gradients_of_a_batch_are_those_of_exact_refits():
    _, _, fit, solve = glm_case()
    weights, direction = resamples(N, 3) + 0.1, np.random.default_rng(0).normal(size=N)
    with jax.enable_x64(True):
        gradients = jax.jit(jax.vmap(jax.grad(lambda w: hoij.refit(fit, w, tol=1e-8).theta[1])))(weights)
    step = 1e-5 * direction
    expected = [(solve(w + step, fit.theta)[1] - solve(w - step, fit.theta)[1]) / 2e-5 for w in weights]
    assert_allclose(np.asarray(gradients) @ direction, expected, rtol=1e-5)


@pytest.mark.long
def test_a_polynomial_is_measured_and_bad_weights_are_not_ok():
    _, _, fit, solve = glm_case()
    weights = resamples(N, 4)
    with jax.enable_x64(True):
        refits = jitted(fit, order=2)(np.vstack([weights, np.full(N, np.nan)]))
    theta = np.asarray(refits.theta[:4])
    assert_allclose(theta, hoij.taylor(fit, weights, 2), atol=1e-10)
    assert_allclose(refits.error[:4], true_errors(fit, theta, weights, solve), atol=2e-3)
    assert not np.any(refits.ok) and set(refits.reason[:4]) == {"series order"}


def test_what_cannot_be_traced_is_refused():
    fit = mean_fit(np.array([1.0, 2.0, 6.0, 4.0]))
    with pytest.raises(hoij.InputError, match="shape"):
        jitted(fit)(jnp.ones(3))
    with pytest.raises(hoij.InputError, match="cannot trace"):
        jax.eval_shape(lambda w: hoij.refit(fit, w).reason, jnp.ones(4))
