"""Special functions whose derivatives of every order are accurate, and small enough to compile quickly."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

_SHIFT = 12
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)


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


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _polygamma(k: int, x: Array) -> Array:
    """The recurrence up to x + 12, and Stirling's series there."""
    near = jnp.sum((1 / (x[..., None] + jnp.arange(_SHIFT, dtype=x.dtype))) ** (k + 1), axis=-1)
    u = 1 / (x + _SHIFT)
    series: Any = 0.0
    for j in range(len(_BERNOULLI), 0, -1):
        series = (series + _BERNOULLI[j - 1] * math.factorial(2 * j + k - 1) / math.factorial(2 * j)) * u**2
    leading = math.factorial(k - 1) if k else jnp.log(u)
    return (-1) ** (k + 1) * (math.factorial(k) * near + u**k * (leading + math.factorial(k) * u / 2 + series))


@_polygamma.defjvp
def _polygamma_jvp(k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _polygamma(k, *primals), tangents[0] * _polygamma(k + 1, *primals)


@jax.custom_jvp
def gammaln(x: Array) -> Array:
    """For positive x. JAX's own higher derivatives go through the zeta function, and take minutes to compile."""
    return special.gammaln(x)


gammaln.defjvps(lambda tangent, _, x: tangent * _polygamma(0, x))
