import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from numpy.testing import assert_allclose

from hoij._jaxpr.retyping import in_float32
from hoij._problem.effects import Factors, fitted_effects
from hoij._runtime.precision import precision

FUNCTIONS = {
    "special": lambda x: jnp.logaddexp(0, x) + gammaln(x**2 + 1) + logsumexp(x) + jnp.arange(4.0),
    "scan": lambda x: jax.lax.scan(lambda total, value: (0.5 * total + value, total), 0.1, x)[1],
    "branch": lambda x: jax.lax.cond(x[0] > 0, jnp.sin, lambda x: x.at[1].add(2.0), x),
    "solve": lambda x: jnp.linalg.solve(np.eye(4) + jnp.outer(x, x), x) + jnp.cumsum(jnp.sort(x)),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_gradient_runs_in_float32_and_keeps_its_types(name):
    gradient, x = jax.grad(lambda x: jnp.sum(FUNCTIONS[name](x) ** 2)), np.array([-0.3, 0.7, 1.1, 0.2])
    with precision():
        float32_passes = jax.jit(lambda x: in_float32(gradient, x))
        found, expected, text = float32_passes(x), gradient(x), float32_passes.lower(x).as_text()
    assert found.dtype == np.float64 and text.count("f64") < 8 < text.count("f32")
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_absorbed_effects_are_fitted_in_float32_and_converge_there():
    rng = np.random.default_rng(0)
    firm, year, y = rng.integers(12, size=90), rng.integers(5, size=(90, 1)), rng.normal(size=(90, 1))
    dummies = np.column_stack([np.eye(12)[firm], np.eye(5)[year[:, 0]]])

    def fitted(y):
        return fitted_effects(Factors(jnp.array(firm), jnp.array(year), 12, 5), jnp.ones(90), y)

    with precision():
        float32_passes = jax.jit(lambda y: in_float32(fitted, y))
        found, text = float32_passes(y), float32_passes.lower(y).as_text()
    assert text.count("f64") < 8 < text.count("f32")
    assert_allclose(found, dummies @ np.linalg.lstsq(dummies, y)[0], atol=2e-4)


def test_a_function_of_a_floats_bits_stays_in_float64():
    def function(x):
        return x + jax.random.uniform(jax.random.key(0), x.shape)

    with precision():
        assert_allclose(jax.jit(lambda x: in_float32(function, x))(np.zeros(3)), function(np.zeros(3)), rtol=1e-15)
