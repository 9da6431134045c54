"""BFGS from the fit, to bring a refit with many parameters near the minimum that descent reaches.

It needs only gradients, and starts from the fit's Hessian. It accepts nothing: Newton's method finishes. Its dense
matrix costs no more for each step than the change to the fit's coordinates does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hoij._problem.structure import Structure
from hoij._refit import rules
from hoij._refit.phases.descend import first_radius, shortening
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Refit
from hoij._series.starts import Start
from hoij._solve.unit import Gauge

_GRADIENTS_PER_PARAMETER = 15  # The work limit. A network needs about two.
_GRADIENTS_PER_CALL = 50  # Between these the host can be interrupted. They cost about as much as one Jacobian.
_SETTLED = 0.01  # Tolerances. Once steps are this short, one Newton step finishes.
_GROWTH = 2.0  # Of the radius over the last move, so that no step jumps far past the nearest minimum.
_FIRST_STEP = 0.25  # Of the first term, which trusts the fit's curvature further than it may hold.


class Search(NamedTuple):
    refit: Refit
    active: Any
    gradients: Any
    anchor: Any  # The lowest point so far,
    value: Any  # with its objective (NaN at the fit)
    gradient: Any  # and gradient.
    inverse_hessian: Any


def begin(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Search:
    refit = refit._replace(z=jnp.where(refit.pending, _FIRST_STEP * start.tangent, refit.z))
    unknown, identity = jnp.full_like(refit.rate, jnp.nan), jnp.eye(len(refit.z))
    return Search(refit, refit.pending, jnp.int32(0), jnp.zeros_like(refit.z), unknown, -start.tangent, identity)


def evaluate(calls: Calls, state: Search) -> Search:
    return calls.on_data(bfgs_steps, calls.start, state, shared=(calls.contract,))


def advance(contract: Contract, start: Start, state: Search, found: Search) -> Search:
    return found


def bfgs_steps(structure: Structure, contract: Contract, w: Any, start: Start, first: Search) -> Search:
    gauge = contract.gauge(start.distance)
    radius = first_radius(gauge, start)
    return jax.lax.while_loop(
        lambda state: state.active & (state.gradients < first.gradients + _GRADIENTS_PER_CALL),
        lambda state: _step(contract, gauge, radius, state, *structure.evaluate(state.refit.z, w)),
        first,
    )


def _step(contract: Contract, gauge: Gauge, radius: Array, state: Search, value: Array, gradient: Array) -> Search:
    move, change = state.refit.z - state.anchor, gradient - state.gradient
    line = state.value, value, state.gradient @ move, gradient @ move
    lower = rules.sufficient_decrease(*line)
    curved = lower & (move @ change > 0)
    inverse_hessian = jax.lax.cond(curved, _updated, lambda matrix, *_: matrix, state.inverse_hessian, move, change)

    step = -inverse_hessian @ gradient
    allowed = jnp.fmin(_GROWTH * jnp.linalg.norm(move), radius) / jnp.linalg.norm(step)
    step *= jnp.where(curved, jnp.fmin(allowed, 1), allowed)  # Where the objective curves down, go further.
    anchor = jnp.where(lower, state.refit.z, state.anchor)
    z = anchor + jnp.where(lower, step, shortening(*line) * move)

    active = gauge.size(z - anchor) > _SETTLED * contract.aim
    active &= state.gradients + 1 < _GRADIENTS_PER_PARAMETER * len(z)
    return Search(
        refit=state.refit._replace(z=jnp.where(active, z, anchor)),
        active=active,
        gradients=state.gradients + 1,
        anchor=anchor,
        value=jnp.where(lower, value, state.value),
        gradient=jnp.where(lower, gradient, state.gradient),
        inverse_hessian=inverse_hessian,
    )


def _updated(inverse_hessian: Array, move: Array, change: Array) -> Array:
    """The BFGS update, after which the matrix takes `change` to `move`."""
    image, curvature = inverse_hessian @ change, move @ change
    partner = ((1 + change @ image / curvature) * move / 2 - image) / curvature
    return inverse_hessian + jnp.outer(move, partner) + jnp.outer(partner, move)


QUASI_NEWTON = Phase(begin, evaluate, advance)
