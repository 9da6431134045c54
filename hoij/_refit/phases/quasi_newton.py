"""BFGS from the fit, to bring a refit with many parameters near the minimum that descent reaches.

BFGS needs only gradients. It starts from the fit's Hessian, which is the identity in whitened coordinates z. This phase
accepts nothing: Newton's method in `descend.py` finishes. For D parameters its dense `(D, D)` matrix costs no more for
each step than the change from z to theta does.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.batches import choose
from hoij._linalg.interface import namespace
from hoij._problem.structure import Structure
from hoij._refit import rules
from hoij._refit.phases.descend import first_radius, shortening
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Refit
from hoij._series.starts import Start
from hoij._solve.unit import Gauge

_GRADIENTS_PER_PARAMETER = 15  # The work limit. A neural network needs about two.
# The host can be interrupted after so many gradients, which cost about as much as one Jacobian.
_GRADIENTS_PER_CALL = 50
_SETTLED = 0.01  # Once a step is below this share of the tolerance, one Newton step finishes.
_GROWTH = 2.0  # A step is at most this multiple of the last move, so that none jumps far past the nearest minimum.
# The first step, as a share of the series' first term, which trusts the fit's curvature further than it may hold.
_FIRST_STEP = 0.25


class Search(NamedTuple):
    """The state of one refit in this phase. `refit.z` is the trial point."""

    refit: Refit
    active: Any
    gradients: Any  # The number of gradients evaluated so far.
    anchor: Any  # The lowest point so far, of shape (D,).
    value: Any  # The objective at `anchor`, or NaN at the fit, where it is not evaluated.
    gradient: Any  # The gradient at `anchor`.
    inverse_hessian: Any  # The BFGS approximation, of shape (D, D).


def begin(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Search:
    xp, size = namespace(refit.z), refit.z.shape[-1]
    refit = refit._replace(z=choose(refit.pending, _FIRST_STEP * start.tangent, refit.z))
    none, unknown = xp.zeros_like(refit.jacobians), xp.full_like(refit.rate, np.nan)
    identity = xp.broadcast_to(xp.eye(size), (*refit.z.shape, size))
    return Search(refit, refit.pending, none, xp.zeros_like(refit.z), unknown, -start.tangent, identity)


def evaluate(calls: Calls, state: Search) -> Search:
    return calls.on_data(bfgs_steps, calls.start, state, shared=(calls.contract,))


def advance(contract: Contract, start: Start, state: Search, found: Search) -> Search:
    """`bfgs_steps` has already advanced the state."""
    return found


def bfgs_steps(structure: Structure, contract: Contract, w: Any, start: Start, first: Search) -> Search:
    """The state after up to `_GRADIENTS_PER_CALL` steps from `first`."""
    gauge = contract.gauge(start.distance)
    radius = first_radius(gauge, start)
    return jax.lax.while_loop(
        lambda state: state.active & (state.gradients < first.gradients + _GRADIENTS_PER_CALL),
        lambda state: _step(contract, gauge, radius, state, *structure.evaluate(state.refit.z, w)),
        first,
    )


def _step(contract: Contract, gauge: Gauge, radius: Array, state: Search, value: Array, gradient: Array) -> Search:
    """From the `value` and `gradient` at the trial point: step on if it passes the Armijo test, or else backtrack."""
    move, change = state.refit.z - state.anchor, gradient - state.gradient
    line = state.value, value, state.gradient @ move, gradient @ move
    lower = rules.sufficient_decrease(*line)
    curved = lower & (move @ change > 0)
    inverse_hessian = jax.lax.cond(curved, _bfgs_update, lambda matrix, *_: matrix, state.inverse_hessian, move, change)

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


def _bfgs_update(inverse_hessian: Array, move: Array, change: Array) -> Array:
    """The BFGS update, after which the matrix takes `change` to `move`."""
    image, curvature = inverse_hessian @ change, move @ change
    partner = ((1 + change @ image / curvature) * move / 2 - image) / curvature
    return inverse_hessian + jnp.outer(move, partner) + jnp.outer(partner, move)


QUASI_NEWTON = Phase(begin, evaluate, advance)
