import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp
from numpy.testing import assert_allclose

from hoij._runtime.narrowing import in_float32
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
        narrowed = jax.jit(lambda x: in_float32(gradient, x))
        found, expected, text = narrowed(x), gradient(x), narrowed.lower(x).as_text()
    assert found.dtype == np.float64 and text.count("f64") < 8 < text.count("f32")
    assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_a_function_of_a_floats_bits_stays_in_float64():
    def function(x):
        return x + jax.random.uniform(jax.random.key(0), x.shape)

    with precision():
        assert_allclose(jax.jit(lambda x: in_float32(function, x))(np.zeros(3)), function(np.zeros(3)), rtol=1e-15)
