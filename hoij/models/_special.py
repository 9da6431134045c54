"""Special functions whose derivatives of every order are accurate, and small enough to compile quickly."""

import math

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special


@jax.custom_jvp
def softplus(x: Array) -> Array:
    return jnp.logaddexp(0, x)


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))  # One exponential for all derivatives.


@jax.custom_jvp
def _mills(x: Array) -> Array:
    """The normal density over its distribution function."""
    edge = -30 if x.dtype == jnp.float64 else -10
    near, u = jnp.maximum(x, edge), -jnp.minimum(x, edge)
    tail = u + 1 / (u + 2 / (u + 3 / (u + 4 / (u + 5 / (u + 6 / u)))))
    return jnp.where(x > edge, jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) / special.ndtr(near), tail)


_mills.defjvps(lambda tangent, mills, x: -tangent * mills * (x + mills))


@jax.custom_jvp
def log_ndtr(x: Array) -> Array:
    return special.log_ndtr(x)


log_ndtr.defjvps(lambda tangent, _, x: tangent * _mills(x))
