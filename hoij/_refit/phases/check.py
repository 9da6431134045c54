"""Newton steps with a cheap Jacobian, for refits that are already near their root.

Each step measures the error that it removes and tests the Jacobian. A refit in any doubt is left to a later phase.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.structure import Linearisation, Structure
from hoij._refit import rules
from hoij._refit.phases.matrix_free import krylov_step
from hoij._refit.phases.newton import FLOAT32_SINGULAR, History, Newton, assess, newton_step
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Refit
from hoij._series.starts import Start

_MAX_CHECKS = 12
_MAX_START_RATE = 0.9  # Beyond this the start says nothing of the branch.
# Newton's steps must shrink by this much to stay near one root. With only one to find, they need just not overshoot.
_SHRINK, _SHRINK_IF_UNIQUE = 0.7, 1.5


class Check(NamedTuple):
    refit: Refit
    active: Any
    unique: Any
    checks: Any
    history: History


@cache
def by_matrix(*, with_tangent: bool) -> Phase:
    """Without a tangent, it accepts only the refits that have one minimum."""

    def evaluate(calls: Calls, state: Check) -> Newton:
        found = calls.on_data(float32_linearisation, state.refit.z, with_tangent=with_tangent)
        preimages, singular = state.history.preimages, np.array(FLOAT32_SINGULAR, state.refit.z.dtype)
        return calls.in_turn(newton_step, found, preimages, shared=(singular,), minimises=calls.minimises)

    return Phase(begin, evaluate, advance)


@cache
def by_products(*, with_tangent: bool) -> Phase:
    def evaluate(calls: Calls, state: Check) -> Newton:
        each = state.refit.z, calls.start.distance, state.history.preimages
        return calls.on_data(krylov_step, *each, shared=(calls.contract,), with_tangent=with_tangent)

    return Phase(begin, evaluate, advance)


def float32_linearisation(structure: Structure, w: Any, z: Array, *, with_tangent: bool) -> Linearisation:
    residual, jacobian = structure.float32_jacobian(z, w)
    residual_dt = structure.equation_dt(z, w) if with_tangent else jnp.full_like(z, jnp.nan)
    return Linearisation(jnp.zeros(()), residual, residual_dt, jacobian)


def begin(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Check:
    promising = (guarantees.unique | (refit.rate < _MAX_START_RATE)) & ~rules.may_be_flat(contract)
    active = refit.pending & promising & rules.resolvable(contract, contract.gauge(start.distance).rounding)
    return Check(refit, active, guarantees.unique, jnp.int32(0), History.at_fit(refit.z))


def advance(contract: Contract, start: Start, state: Check, newton: Newton) -> Check:
    gauge, refit = contract.gauge(start.distance), state.refit
    progress = assess(contract, start, refit.z, newton, state.history)
    shrinks = progress.step < jnp.where(state.unique, _SHRINK_IF_UNIQUE, _SHRINK) * state.history.step
    sound = newton.regular & newton.positive
    z = jnp.where(sound & shrinks, refit.z - newton.step, refit.z)
    settled = sound & shrinks & progress.settled
    on_branch = state.unique | rules.same_branch(gauge, z, start.tangent, newton.tangent)
    accepted = settled & on_branch & rules.resolvable(contract, progress.most_rounding)
    active = sound & shrinks & ~settled & (state.checks + 1 < _MAX_CHECKS)
    refit = refit._replace(z=z, jacobians=refit.jacobians + (newton.unsolved == 0))
    return Check(refit.accepted(accepted, progress.error), active, state.unique, state.checks + 1, progress.history)
