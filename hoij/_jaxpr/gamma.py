"""The derivatives of the log-gamma and log-beta functions, in a form that is quick to compile and to run.

JAX's own go through the zeta function. A likelihood's Hessian then takes three times as long, and its higher
derivatives take minutes to compile. Here psi is the digamma function, and the polygamma function of order k is its k-th
derivative.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.scipy import special
from numpy.polynomial import Polynomial

from hoij._jaxpr.smoothness import JAX_SOURCE

_SHIFT = 12  # For arguments from this one up, Stirling's series with the coefficients below is good to float64.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6)  # The Bernoulli numbers B_2 to B_14.
# If b is below this share of a, psi(a + b) - psi(a) loses over three digits, and two terms of its series lose none.
_SHORT_RISE = 1e-3


def quick_derivatives(equation: Any) -> Callable[..., Array] | None:
    """The `rewriting.Replacement` that gives `lgamma`, `digamma` and `betaln` these derivatives.

    `betaln` is a call of its own only from JAX 0.12, where it has nearly a thousand operations to differentiate.
    """
    if equation.primitive.name == "jit" and equation.params["name"] == "_betaln":
        source = equation.params["jaxpr"].jaxpr.debug_info.func_filename or ""
        return _betaln if source.startswith(JAX_SOURCE) else None
    return {"lgamma": _lgamma, "digamma": _digamma}.get(equation.primitive.name)


@jax.custom_jvp
def gammaln(x: Array) -> Array:
    """The log-gamma function, with quick derivatives that hold only for positive x."""
    return jax.lax.lgamma(x)


_lgamma = jax.custom_jvp(jax.lax.lgamma)
_digamma = jax.custom_jvp(jax.lax.digamma)
_betaln = jax.custom_jvp(special.betaln)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _polygamma(formula: Callable[[int, Array], Array], k: int, x: Array) -> Array:
    """The polygamma function of order k, by `formula`. Its derivative is the same formula at order k + 1."""
    return formula(k, x)


@_polygamma.defjvp
def _polygamma_jvp(formula: Any, k: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _polygamma(formula, k, *primals), tangents[0] * _polygamma(formula, k + 1, *primals)


@partial(jax.jit, static_argnums=0)
def _for_positive(k: int, x: Array) -> Array:
    """The polygamma function of order k for x > 0, by the recurrence up to x + 12 and Stirling's series there."""
    near = sum((1 / (x + step)) ** (k + 1) for step in range(_SHIFT))
    u = 1 / (x + _SHIFT)
    series: Any = 0.0
    for j in range(len(_BERNOULLI), 0, -1):
        series = (series + _BERNOULLI[j - 1] * math.factorial(2 * j + k - 1) / math.factorial(2 * j)) * u**2
    leading = math.factorial(k - 1) if k else jnp.log(u)
    return (-1) ** (k + 1) * (math.factorial(k) * near + u**k * (leading + math.factorial(k) * u / 2 + series))


@partial(jax.jit, static_argnums=0)
def _for_any(k: int, x: Array) -> Array:
    """The polygamma function of order k for x of either sign.

    Below zero it uses the k-th derivative of the reflection formula psi(x) = psi(1 - x) - pi cot(pi x).
    """
    negative = x < 0
    derivative = Polynomial([0, math.pi])  # Each derivative of pi cot(pi x) is a polynomial in that cotangent.
    for _ in range(k):
        derivative = derivative.deriv() * Polynomial([-math.pi, 0, -math.pi])
    cotangent = 1 / jnp.tan(math.pi * jnp.where(negative, x - jnp.round(x), 0))
    pole = sum(float(a) * cotangent**power for power, a in enumerate(derivative.coef) if a)
    mirrored = _for_positive(k, jnp.where(negative, 1 - x, x))
    return jnp.where(negative, (-1) ** k * mirrored - pole, mirrored)


def _digamma_rise(a: Array, b: Array) -> Array:
    """psi(a + b) - psi(a). If b is small beside a, it comes from the Taylor series about the midpoint."""
    is_short = abs(b) < _SHORT_RISE * a
    middle = jnp.where(is_short, a + b / 2, 1)
    series = b * _polygamma(_for_positive, 1, middle) + b**3 / 24 * _polygamma(_for_positive, 3, middle)
    return jnp.where(is_short, series, _polygamma(_for_any, 0, a + b) - _polygamma(_for_any, 0, a))


@partial(_betaln.defjvp, symbolic_zeros=True)
def _betaln_jvp(primals: tuple[Array, Array], tangents: tuple[Any, Any]) -> tuple[Array, Array]:
    """One argument is often data, and its term is then left out."""
    pairs = zip(tangents, (primals, primals[::-1]), strict=True)
    terms = [tangent * _digamma_rise(*pair) for tangent, pair in pairs if not isinstance(tangent, SymbolicZero)]
    return _betaln(*primals), -sum(terms[1:], terms[0])


gammaln.defjvps(lambda tangent, _, x: tangent * _polygamma(_for_positive, 0, x))
_lgamma.defjvps(lambda tangent, _, x: tangent * _polygamma(_for_any, 0, x))
_digamma.defjvps(lambda tangent, _, x: tangent * _polygamma(_for_any, 1, x))
