"""The derivatives of the incomplete gamma and beta functions in their shapes, to every order.

JAX has only the first for the gamma function, and none for the beta function. Each function is a tail of a density that
is log-concave in s, where s is log(x) for the gamma distribution and logit(x) for the beta. That tail is written as a
fixed quadrature sum, which JAX can differentiate. The values themselves stay JAX's own.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._jaxpr.gamma import gammaln
from hoij._jaxpr.tangents import Moves, along, with_rule

# The trapezoid rule in tau, at distances exp(tau - exp(-tau)) from the end of the tail (Takahasi and Mori's rule for an
# integrand that decays). The first node is within 1e-17 of that end.
_NODES, _FIRST_NODE = 72, -3.6
_WIDTHS = 12.0  # So many of its own widths into the tail, the log density's slope shows how far the tail reaches.
_DECAY = 40.0  # The tail is cut off where the log density has fallen by this much.


class _Family(NamedTuple):
    """A distribution of x. Each function takes the shapes first."""

    end: float  # The upper end of x's range, whose lower end is zero.
    to_s: Callable[[Array], Array]
    log_density: Callable[..., Array]  # Of s.
    middle: Callable[..., Array]  # Below this x the lower tail is summed, and above it the upper tail.
    # At the end of x's range that is nearest to x, the density goes as a power of the distance from it. This gives the
    # density there if that power is zero, and the power.
    at_edge: Callable[..., tuple[Any, Any]]


_GAMMA = _Family(
    np.inf,
    jnp.log,
    lambda a, s: a * s - jnp.exp(s) - gammaln(a),
    lambda a: a + 1,
    lambda a, x: (1.0, jnp.where(x > 0, np.inf, a - 1)),
)
_BETA = _Family(
    1.0,
    lambda x: jnp.log(x) - jnp.log1p(-x),
    lambda a, b, s: gammaln(a + b) - gammaln(a) - gammaln(b) - a * jnp.logaddexp(0, -s) - b * jnp.logaddexp(0, s),
    lambda a, b: (a + 1) / (a + b + 2),
    lambda a, b, x: (jnp.where(x > 0, a, b), jnp.where(x > 0, b, a) - 1),
)


def shape_derivatives(equation: Any) -> Callable[..., Array] | None:
    """The `rewriting.Replacement` that gives these functions, in a user's function, all their derivatives."""
    return _FUNCTIONS.get(equation.primitive.name)


def _differentiable(function: Callable[..., Array], family: _Family, sign: int) -> Callable[..., Array]:
    """`function(*shapes, x)`, which is `sign` times the family's distribution function, plus a constant."""

    def rule(arguments: tuple[Array, ...], moves: Moves) -> tuple[Array, Array]:
        *shapes, x = arguments
        inside = (x > 0) & (x < family.end)
        x, value = jnp.where(inside, x, 0.5), ruled(*arguments)
        tangent = at_edge = jnp.zeros_like(value)
        if (move := moves.get(len(shapes))) is not None:
            s, move_in_s = jax.jvp(family.to_s, (x,), (jnp.broadcast_to(move, x.shape),))
            tangent += jnp.exp(family.log_density(*shapes, s)) * move_in_s
            at_edge = _density_at_edge(family, *arguments) * move
        if of_shapes := {i: each for i, each in moves.items() if i < len(shapes)}:
            tangent += along(partial(_signed_tail, family), (*shapes, x), of_shapes)[1]
        return value, sign * jnp.where(inside, tangent, at_edge)

    ruled = with_rule(function, rule)
    return ruled


def _density_at_edge(family: _Family, *arguments: Array) -> Array:
    """The density at an end of x's range. A huge number stands for infinity, since an x that stays there adds zero."""
    (density, power), dtype = family.at_edge(*arguments), jnp.result_type(*arguments)
    return jnp.where(power == 0, density, (power < 0) * jnp.finfo(dtype).max ** 0.25).astype(dtype)


def _signed_tail(family: _Family, *arguments: Array) -> Array:
    """The distribution function at `(*shapes, x)`, less one if the upper tail is the one that is summed."""
    *shapes, x = (each[..., None] for each in jnp.broadcast_arrays(*arguments))
    side, end = jnp.where(x < family.middle(*shapes), -1, 1), family.to_s(x)
    *fixed_shapes, fixed_end = jax.lax.stop_gradient([*shapes, end])
    distances, weights = _nodes(partial(family.log_density, *fixed_shapes), fixed_end, side)
    return -jnp.sum(side * weights * jnp.exp(family.log_density(*shapes, end + side * distances)), axis=-1)


def _nodes(log_density: Callable[[Array], Array], end: Array, side: Array) -> tuple[Array, Array]:
    """The quadrature's distances from the `end` of the tail on this `side`, and its weights, along a last axis."""

    def slope(s: Array) -> Array:
        return jax.jvp(log_density, (s,), (jnp.ones_like(s),))[1]

    first, second = jax.jvp(slope, (end,), (jnp.ones_like(end),))
    width = 1 / jnp.maximum(jnp.abs(first) + jnp.sqrt(jnp.abs(second)), 1)
    last = jnp.log(_WIDTHS + _DECAY / jnp.abs(width * slope(end + side * _WIDTHS * width)))
    step = (last - _FIRST_NODE) / (_NODES - 1)
    tau = _FIRST_NODE + step * jnp.arange(_NODES)
    distances = width * jnp.exp(tau - jnp.exp(-tau))
    return distances, step * distances * (1 + jnp.exp(-tau))


_FUNCTIONS = {
    "igamma": _differentiable(jax.lax.igamma, _GAMMA, 1),
    "igammac": _differentiable(jax.lax.igammac, _GAMMA, -1),
    "regularized_incomplete_beta": _differentiable(jax.lax.betainc, _BETA, 1),
}
