"""The check: Newton steps with a cheap Jacobian J, for refits that are already near their root.

J is either formed in float32 or known only by its products with vectors. Each step measures the error that it removes,
and tests J. A refit in any doubt is left to a later phase. The *tangent* is dz/dt, the derivative of the root z along
the weights 1 + t (w - 1). It shows whether a root lies on the same branch as the fit.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.batches import choose
from hoij._linalg.interface import namespace
from hoij._problem.structure import Linearisation, Structure
from hoij._refit import rules
from hoij._refit.phases.matrix_free import krylov_step
from hoij._refit.phases.newton import FLOAT32_SINGULAR, History, Newton, assess, newton_step
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Refit
from hoij._series.starts import Start

_MAX_CHECKS = 12  # The most Newton steps for one refit.
_MAX_START_RATE = 0.9  # If the terms or passes shrank more slowly than this, the start says nothing of the branch.
# The most that a step may be, as a multiple of the last. Newton's steps must shrink to stay near one root. If there is
# only one root to find, they need just not overshoot.
_SHRINK, _SHRINK_IF_UNIQUE = 0.7, 1.5


class Check(NamedTuple):
    """The state of one refit in this phase."""

    refit: Refit
    active: Any
    unique: Any  # `Guarantees.unique`
    checks: Any  # The number of Newton steps so far.
    history: History


@cache
def by_matrix(*, with_tangent: bool) -> Phase:
    """The check that forms J in float32. Without a tangent, it accepts only the refits that have one minimum."""

    def evaluate(calls: Calls, state: Check) -> Newton:
        found = calls.on_data(float32_linearisation, state.refit.z, with_tangent=with_tangent)
        preimages, singular = state.history.preimages, np.array(FLOAT32_SINGULAR, state.refit.z.dtype)
        return calls.in_turn(newton_step, found, preimages, shared=(singular,), minimises=calls.minimises)

    return Phase(begin, evaluate, advance)


@cache
def by_products(*, with_tangent: bool) -> Phase:
    """The check that solves with J by a Krylov method. `with_tangent` is as in `by_matrix`."""

    def evaluate(calls: Calls, state: Check) -> Newton:
        each = state.refit.z, calls.start.distance, state.history.preimages
        return calls.on_data(krylov_step, *each, shared=(calls.contract,), with_tangent=with_tangent)

    return Phase(begin, evaluate, advance)


def float32_linearisation(structure: Structure, w: Any, z: Array, *, with_tangent: bool) -> Linearisation:
    """The equation at `z`, with a J that need only be good to float32. The objective is not evaluated."""
    residual, jacobian = structure.float32_jacobian(z, w)
    residual_dt = structure.equation_dt(z, w) if with_tangent else jnp.full_like(z, jnp.nan)
    return Linearisation(jnp.zeros(()), residual, residual_dt, jacobian)


def begin(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Check:
    """Take up the refit, unless its branch is in doubt, its minimum may be flat, or rounding is too large."""
    xp = namespace(refit.z)
    promising = (guarantees.unique | (refit.rate < _MAX_START_RATE)) & ~rules.may_be_flat(contract)
    active = refit.pending & promising & rules.resolvable(contract, contract.gauge(start.distance).rounding)
    return Check(refit, active, guarantees.unique, xp.zeros_like(refit.jacobians), History.at_fit(refit.z))


def advance(contract: Contract, start: Start, state: Check, newton: Newton) -> Check:
    """Take the step if J is regular and positive and the steps shrink. Otherwise leave the refit to a later phase."""
    xp = namespace(newton.step)
    gauge, refit = contract.gauge(start.distance), state.refit
    progress = assess(contract, start, refit.z, newton, state.history)
    shrinks = progress.step < xp.where(state.unique, _SHRINK_IF_UNIQUE, _SHRINK) * state.history.step
    usable = newton.regular & newton.positive & ~rules.may_be_flat(contract, newton.inverse_norm)
    z = choose(usable & shrinks, refit.z - newton.step, refit.z)
    settled = usable & shrinks & progress.settled
    on_branch = state.unique | rules.same_branch(gauge, z, start.tangent, newton.tangent)
    accepted = settled & on_branch & rules.resolvable(contract, progress.most_rounding)
    active = usable & shrinks & ~settled & (state.checks + 1 < _MAX_CHECKS)
    refit = refit._replace(z=z, jacobians=refit.jacobians + (newton.unsolved == 0))
    return Check(refit.accepted(accepted, progress.error), active, state.unique, state.checks + 1, progress.history)
