"""Special functions whose derivatives of every order are accurate, and small enough to compile quickly."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy import special

# The terms of `mean_log_falling` that are summed one by one. That leaves Stirling's series an argument x of at least 8,
# where it is good to 1e-13.
_LAST_FACTORS = 8
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)  # The coefficients of 1 / x, 1 / x^3, ...
# For u below `_SMALL`, a power series in u with `_SMALL_TERMS` terms is good to float64, and replaces the closed form.
_SMALL, _SMALL_TERMS = 0.01, 7


@jax.custom_jvp
def softplus(x: Array) -> Array:
    return jnp.logaddexp(0, x)


softplus.defjvps(lambda tangent, _, x: tangent * jax.nn.sigmoid(x))  # One exponential for all derivatives.


@jax.custom_jvp
def _mills(x: Array) -> Array:
    """The inverse Mills ratio: the normal density over the normal distribution function.

    In the far left tail, where both would underflow, it is evaluated as a continued fraction.
    """
    edge = -30 if x.dtype == jnp.float64 else -10
    near, u = jnp.maximum(x, edge), -jnp.minimum(x, edge)
    tail = u + 1 / (u + 2 / (u + 3 / (u + 4 / (u + 5 / (u + 6 / u)))))
    return jnp.where(x > edge, jnp.exp(-(near**2) / 2) / math.sqrt(2 * math.pi) / special.ndtr(near), tail)


_mills.defjvps(lambda tangent, mills, x: -tangent * mills * (x + mills))


@jax.custom_jvp
def log_ndtr(x: Array) -> Array:
    return special.log_ndtr(x)


log_ndtr.defjvps(lambda tangent, _, x: tangent * _mills(x))


def mean_log_falling(step: Array, count: Array) -> Array:
    """The mean of log(1 - k step) over k < count, for vectors with whole counts and 0 <= step <= 1 / count.

    With s = 1 / step, the sum is gammaln(s + 1) - gammaln(s + 1 - count) - count log(s), which cancels for a large s.
    So the last factors are taken one by one, and the m before them by Stirling's series S, with u = m step:

        m (-(1 - u) log(1 - u) / u - 1) - log(1 - u) / 2 + S(s) - S(s - m)
    """
    k = jnp.maximum(count - jnp.arange(1, _LAST_FACTORS + 1, dtype=count.dtype)[:, None], 0)
    last = jnp.sum(jnp.log1p(-k * step), axis=0)
    m = k[-1]
    u = m * step
    large = jnp.where(u < _SMALL, _SMALL, u)
    series = -u * _polynomial([1 / (j * (j + 1)) for j in range(1, _SMALL_TERMS + 1)], u)
    leading = jnp.where(u < _SMALL, series, (large - 1) * jnp.log1p(-large) / large - 1)
    inverses = jnp.stack([step, step / (1 - u)])
    upper, lower = inverses * _polynomial(_STIRLING, inverses**2)
    return (last + m * leading - jnp.log1p(-u) / 2 + (upper - lower)) / count


def _polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """Evaluate a polynomial at x by Horner's rule. The constant coefficient comes first."""
    total = jnp.full_like(x, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total
