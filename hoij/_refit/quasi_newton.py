"""L-BFGS from the fit, to bring a refit with many parameters near the minimum that descent reaches.

It needs only gradients, and the fit's coordinates precondition it. It accepts nothing: Newton's method finishes.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hoij._problem.structure import Structure
from hoij._refit import rules
from hoij._refit.descend import first_radius, shortening
from hoij._refit.phase import Calls, Phase, Prospect
from hoij._refit.state import Contract, Refit
from hoij._series.starts import Start

_MEMORY = 16
_MAX_GRADIENTS = 3000
_SETTLED = 0.3  # Tolerances. Once steps are this short, one or two Newton steps finish.
_MAX_GROWTH = 4.0  # Of a step over the last, so that none jumps far past the nearest minimum.
_FIRST_STEP = 0.25  # Of the first term, which trusts the fit's curvature further than it may hold.


class Search(NamedTuple):
    refit: Refit
    active: Any
    gradients: Any
    anchor: Any  # The lowest point so far,
    value: Any  # with its objective (NaN at the fit)
    gradient: Any  # and gradient.
    moves: Any  # The latest first, each scaled with its change so that their product is one.
    changes: Any


def value_and_gradient(structure: Structure, w: Any, z: Array) -> tuple[Array, Array]:
    return structure.evaluate(z, w)


def begin(contract: Contract, start: Start, refit: Refit, prospect: Prospect) -> Search:
    refit = refit._replace(z=jnp.where(refit.pending, _FIRST_STEP * start.tangent, refit.z))
    blank, unknown = jnp.zeros((_MEMORY, len(refit.z)), refit.z.dtype), jnp.full_like(refit.rate, jnp.nan)
    return Search(refit, refit.pending, jnp.int32(0), jnp.zeros_like(refit.z), unknown, -start.tangent, blank, blank)


def evaluate(calls: Calls, state: Search) -> tuple[Array, Array]:
    return calls.on_data(value_and_gradient, state.refit.z)


def advance(contract: Contract, start: Start, state: Search, found: tuple[Array, Array]) -> Search:
    (value, gradient), gauge = found, contract.gauge(start.distance)
    move, change = state.refit.z - state.anchor, gradient - state.gradient
    line = state.value, value, state.gradient @ move, gradient @ move
    lower = rules.sufficient_decrease(*line)

    curved = lower & (move @ change > 0)
    moves, changes = (
        jnp.where(curved, jnp.vstack([new / jnp.sqrt(move @ change), memory[:-1]]), memory)
        for new, memory in ((move, state.moves), (change, state.changes))
    )
    step = -_inverse_hessian_times(moves, changes, gradient)
    # Without positive curvature along the last move, the model is too timid.
    longest = jnp.fmin(_MAX_GROWTH * jnp.linalg.norm(move), first_radius(gauge, start)) / jnp.linalg.norm(step)
    step *= jnp.where(curved, jnp.fmin(first_radius(gauge, start) / jnp.linalg.norm(step), 1), longest)

    anchor = jnp.where(lower, state.refit.z, state.anchor)
    z = anchor + jnp.where(lower, step, shortening(*line) * move)
    moving = jnp.maximum(gauge.size(z - anchor), gauge.size(move)) > _SETTLED * contract.aim
    active = moving & (state.gradients + 1 < _MAX_GRADIENTS)
    return Search(
        refit=state.refit._replace(z=jnp.where(active, z, anchor)),
        active=active,
        gradients=state.gradients + 1,
        anchor=anchor,
        value=jnp.where(lower, value, state.value),
        gradient=jnp.where(lower, gradient, state.gradient),
        moves=moves,
        changes=changes,
    )


def _inverse_hessian_times(moves: Array, changes: Array, gradient: Array) -> Array:
    """Nocedal's two loops. Blank pairs change nothing."""

    def down(rest: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        share = pair[0] @ rest
        return rest - share * pair[1], share

    def up(step: Array, each: tuple[Array, Array, Array]) -> tuple[Array, None]:
        move, change, share = each
        return step + (share - change @ step) * move, None

    rest, shares = jax.lax.scan(down, gradient, (moves, changes))
    curvature = changes[0] @ changes[0]
    return jax.lax.scan(up, rest / jnp.where(curvature > 0, curvature, 1), (moves, changes, shares), reverse=True)[0]


QUASI_NEWTON = Phase(begin, evaluate, advance)
