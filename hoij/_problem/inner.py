"""Minimising out local parameters: the minimum of a small objective, as a differentiable function of its arguments.

An `Objective` is a function of some `arguments` and of the k local parameters u. Any leading axes of u hold independent
objectives. The derivatives of the minimiser in the arguments come from the implicit function theorem, and are exact at
every order.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hoij._jaxpr.tangents import Moves, along, with_rule
from hoij._linalg.elimination import eliminate, epsilon

_MAX_STEPS = 200  # Where the objective is nearly flat, a first step can be so long that it is cut dozens of times.
_CUT = 0.25  # The factor on a step that is rejected.
_ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve.
# A step that leaves less than this share of the decrement is Newton's method converging. It is accepted even if the
# objective's rounding hides its decrease.
_CONVERGING = 0.01
# The iteration ends once the decrement is below so many roundings of the objective. The step that is then still taken
# squares the error, and so leaves only rounding in u.
_ROUNDINGS = 5.0
# The curvature along the last step must also have changed by less than this share. It does not settle in a tail that
# falls for ever, where the decrement vanishes too.
_STEADY = 0.1


class Objective(NamedTuple):
    """Two functions of `(arguments, u)`."""

    gradient: Callable[[Any, Array], Array]
    expansion: Callable[[Any, Array], tuple[Array, Array, Array]]  # The value, the gradient and the Hessian.


class _State(NamedTuple):
    """Newton's method at the lowest point so far. The *decrement* is the step's product with the gradient."""

    u: Array
    value: Array
    step: Array
    decrement: Array
    length: Array  # The share of `step` to try next.
    fallen: Array  # The first decrement, which gives the objective a scale where its value is zero.
    converged: Array


def minimiser(objective: Objective) -> Callable[[Any, Array], Array]:
    """The function from `(arguments, start)` to the strict local minimum that descent from `start` reaches.

    Where there is none, or it is not found to working precision, the result and its derivatives are NaN.
    """

    def rule(primals: tuple[Any, ...], moves: Moves) -> tuple[Array, Array]:
        u = solved(*primals)
        hessian = objective.expansion(primals[0], u)[2]
        inverse = eliminate(hessian, jnp.broadcast_to(jnp.eye(u.shape[-1], dtype=u.dtype), hessian.shape)).solution
        change = along(lambda arguments, _: objective.gradient(arguments, u), primals, moves)[1]
        return u, -jnp.sum(inverse * change[..., None, :], axis=-1)

    solved = with_rule(jax.jit(partial(inner_newton, objective)), rule)
    return solved


def inner_newton(objective: Objective, arguments: Any, start: Array) -> Array:
    """Newton's method with a backtracking line search. `_jaxpr/profile.py` knows this function by its name."""

    def turn(counted: tuple[Array, _State]) -> tuple[Array, _State]:
        count, last = counted
        u = last.u - last.length[..., None] * last.step
        value, gradient, hessian = objective.expansion(arguments, u)
        solution, _, definite = eliminate(hessian, gradient[..., None], modify=True)
        step, eps = solution[..., 0], epsilon(value)
        decrement = jnp.sum(step * gradient, axis=-1)
        fallen = jnp.where(count == 0, decrement, last.fallen)
        # The rounding of u itself leaves a decrement of eps^2 u'Hu.
        scale = jnp.abs(value) + eps ** (2 / 3) * (fallen + jnp.sum(jnp.diagonal(hessian, 0, -2, -1) * u**2, axis=-1))
        falls = value <= last.value - _ARMIJO * last.length * last.decrement
        small = decrement <= _ROUNDINGS * eps * scale
        converging = (small | (decrement <= _CONVERGING * last.decrement)) & (value <= last.value + eps**0.5 * scale)
        accepted = (falls | converging) & jnp.isfinite(value + decrement) & ~last.converged
        curvature = jnp.sum(last.step[..., :, None] * hessian * last.step[..., None, :], axis=(-2, -1))
        steady = jnp.abs(curvature - last.decrement) <= _STEADY * last.decrement
        new = _State(u, value, step, decrement, jnp.ones_like(value), fallen, definite & small & steady)
        last = last._replace(length=_CUT * last.length)
        return count + 1, jax.tree.map(lambda ours, other: jnp.where(accepted.T, ours.T, other.T).T, new, last)

    def goes_on(counted: tuple[Array, _State]) -> Array:
        count, state = counted
        return (count == 0) | ((count < _MAX_STEPS) & jnp.any(~state.converged & jnp.isfinite(state.value)))

    zero = jnp.zeros(start.shape[:-1], start.dtype)
    first = _State(start, zero + jnp.inf, jnp.zeros_like(start), zero, zero, zero, zero > 0)
    last = jax.lax.while_loop(goes_on, turn, (jnp.int32(0), first))[1]
    return jnp.where(last.converged[..., None], last.u - last.step, jnp.nan)
