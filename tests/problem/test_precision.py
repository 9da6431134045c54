"""Sharing arrays with a user's 32-bit JAX code, and compiling only once."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks.problems import simulate
from tests.helpers import D, N, assert_contract, glm_case, logistic_loss, resamples, with_intercept


@pytest.mark.parametrize("user_first", [True, False])
@pytest.mark.parametrize("jitted", [True, False])
def test_an_array_shared_with_32_bit_code_stays_right_on_both_sides(user_first, jitted):
    x = 1 + 1e-9 * np.arange(4.0)

    def G(mean, w):
        return w @ (x - mean)

    theirs = jax.jit(G)
    if user_first:
        theirs(0.0, jnp.ones(4))
    fit = hoij.fit(hoij.Problem.from_equation(theirs if jitted else G, 4), 0.0)
    assert fit.theta == pytest.approx(1 + 1.5e-9, abs=1e-15)
    for function in (theirs, jax.jit(lambda mean, w: w @ (x - mean))):
        value = function(0.0, jnp.ones(4))
        assert value.dtype == jnp.float32 and value == pytest.approx(4)


def test_indices_shared_with_32_bit_code():
    x, positions = np.random.default_rng(0).normal(size=(30, 2)), np.array([2, 0])

    def loss(theta, row):
        return jnp.sum((jnp.zeros(3).at[positions].set(theta)[::2] - row) ** 2)

    jitted = jax.jit(loss)
    jitted(np.zeros(2), x[0])
    assert_allclose(hoij.fit(hoij.Problem.from_loss(loss, x), np.zeros(2)).theta, x.mean(axis=0)[::-1])
    assert_allclose(jitted(np.zeros(2), x[0]), x[0] @ x[0], rtol=1e-6)


def test_float32_closures_are_right_for_the_data_as_rounded():
    x = jnp.array([0.1, 0.2, 0.7, 1.3])
    fit = hoij.fit(hoij.Problem.from_equation(lambda mean, w: w @ (x - mean), 4), 0.0)
    assert fit.theta == pytest.approx(np.asarray(x, float).mean(), abs=1e-15)


def test_strict_promotion_settings_do_no_harm():
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        fit = hoij.fit(hoij.models.glm([0.0, 1.0, 2.0, 3.0], [1.0, 3.5, 4.5, 7.0], "gaussian"))
    np.testing.assert_allclose(fit.theta, [1.15, 1.9])


def test_checks_for_infinities_and_transfers_do_no_harm():
    _, _, fit, solve = glm_case()
    with jax.debug_infs(True), jax.transfer_guard("disallow"):
        assert_contract(hoij.fit(fit._problem), resamples(N, 3), solve)
        assert jax.config.jax_debug_infs


def ready_made(X, y, l2):
    return hoij.models.glm(X, y, "binomial", l2=l2)


def closure(X, y, l2):
    x = with_intercept(X)
    return hoij.Problem.from_objective(lambda t, w: w @ jax.vmap(logistic_loss, (None, 0))(t, (x, y)) + l2 * t @ t, N)


@pytest.mark.parametrize("make", [ready_made, closure])
def test_a_second_dataset_and_penalty_compile_nothing(make, compilations):
    def job(seed, l2):
        fit = hoij.fit(make(*simulate(N, D, "binomial", seed), l2), np.zeros(D))
        return hoij.jackknife(fit).standard_error, hoij.bootstrap(fit, n_resamples=300, rng=seed).standard_error

    jax.clear_caches()
    first = job(0, 1.0)
    assert compilations
    compilations.clear()
    assert not np.allclose(job(1, 2.0), first)
    assert not compilations


def test_a_changed_derivative_rule_is_used():
    def slope(scale):
        rule = jax.custom_jvp(lambda x: x)
        rule.defjvps(lambda tangent, _, x: scale * tangent)
        fit = hoij.fit(hoij.Problem.from_equation(lambda m, w: m - rule(w @ np.arange(3.0)), 3), 0.0)
        return hoij.influence(fit)[1, 0]

    assert (slope(1.0), slope(2.0)) == pytest.approx((1, 2))


def test_float32_refuses_a_function_that_has_changed():
    limit = 1.0
    fit = hoij.fit(hoij.Problem.from_score(lambda m, x: jnp.clip(x, max=limit) - m, np.arange(3.0)), 0.0)
    limit = 5.0
    with pytest.raises(hoij.InputError, match="changed since"):
        jax.jit(lambda w: hoij.taylor(fit, w, 1))(jnp.ones(3))
