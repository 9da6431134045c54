"""Residual passes through the fit's one factorization, with Anderson's acceleration.

In the fit's coordinates a residual is already a step, and each one gains an order of the series. A refit with a
certificate for its Jacobian is accepted here. Any other is brought near enough for one Newton step to finish it.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from hoij._problem.structure import Structure
from hoij._refit import rules
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Refit
from hoij._series.starts import Start
from hoij._solve.unit import Gauge

_MAX_PASSES = 10
_MEMORY = 3  # Past passes that are mixed. Each removes one slow direction, such as that of a rare level.
_MAX_RATE = 0.7  # If residuals shrink more slowly, Newton's method is quicker.
_MOST_LEFT = 100.0  # If a first check counts as leaving more than so many steps, a second is cheaper than passes.
_TYPICAL_INVERSE_NORM = 2.0  # About what a check finds for the norm of J^-1, in a refit that passes can serve.
_INDEPENDENT = 1e-4  # The share of a change in the residual that must be new for it to be remembered.


class Pass(NamedTuple):
    residual: Any
    min_eigenvalue: Any  # Below the Jacobian's eigenvalues, if the structure knows one.
    drift: Any  # A bound on the Jacobian's change between the fit and here, at unit weights.


class Correction(NamedTuple):
    refit: Refit
    active: Any
    guarantees: Guarantees
    passes: Any
    last_z: Any
    last_residual: Any
    changes: Any  # Orthonormal changes in the residual,
    moves: Any  # and the moves that cause them.


@cache
def correction(*, with_min_eigenvalue: bool) -> Phase:
    """`with_min_eigenvalue` asks the structure to bound J's eigenvalues below."""

    def evaluate(calls: Calls, state: Correction) -> Pass:
        return calls.on_data(
            residual_pass, state.refit.z, shared=(calls.contract.drift_form,), with_min_eigenvalue=with_min_eigenvalue
        )

    return Phase(_begin_with_min_eigenvalue if with_min_eigenvalue else begin, evaluate, advance)


def residual_pass(
    structure: Structure, drift_form: Array | None, w: Any, z: Array, *, with_min_eigenvalue: bool = False
) -> Pass:
    residual, min_eigenvalue = (
        structure.equation_and_min_eigenvalue(z, w)
        if with_min_eigenvalue
        else (structure.equation(z, w), jnp.zeros(()))
    )
    return Pass(residual, min_eigenvalue, jnp.zeros(()) if drift_form is None else jnp.linalg.norm(drift_form @ z))


def begin(
    contract: Contract, start: Start, refit: Refit, guarantees: Guarantees, with_min_eigenvalue: bool = False
) -> Correction:
    gauge = contract.gauge(start.distance)
    certifiable = (with_min_eigenvalue | (guarantees.deviation < 1)) & ~_needs_two_checks(contract)
    useful = certifiable | ~_one_check_would_do(contract, gauge, start, start.z, start.tail)
    active = refit.pending & (start.rate < _MAX_RATE) & useful & rules.resolvable(contract, gauge.rounding)
    blank = jnp.zeros((_MEMORY, len(refit.z)), refit.z.dtype)
    # At the fit the residual is minus the first term. That makes the start itself the first pass.
    return Correction(refit, active, guarantees, jnp.int32(0), jnp.zeros_like(refit.z), -start.tangent, blank, blank)


def _begin_with_min_eigenvalue(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Correction:
    return begin(contract, start, refit, guarantees, with_min_eigenvalue=True)


def advance(contract: Contract, start: Start, state: Correction, found: Pass) -> Correction:
    gauge, refit, residual = contract.gauge(start.distance), state.refit, found.residual
    size = gauge.cautious_size(residual) + gauge.rounding
    deviation = state.guarantees.deviation + found.drift
    doubted = rules.contradicts(contract, gauge, deviation, state.last_residual, residual)
    guarantees = state.guarantees._replace(deviation=jnp.where(doubted, jnp.inf, state.guarantees.deviation))
    error = rules.error_after_pass(
        size, found.min_eigenvalue, guarantees.deviation + found.drift, rules.least_left(contract)
    )
    on_branch = guarantees.unique | rules.near_series(gauge, start, refit.z - residual)
    settled = rules.settles(contract, gauge, start, refit.z - residual, error)
    accepted = settled & on_branch

    rate = jnp.linalg.norm(residual) / jnp.linalg.norm(state.last_residual)
    helps = rate < _MAX_RATE
    changes, moves = _remembered(state, residual)
    shares = changes @ residual
    rest = residual - shares @ changes  # What the remembered moves do not explain.
    z = jnp.where(accepted, refit.z - residual, jnp.where(helps, refit.z - shares @ moves - rest, refit.z))

    slowest = jnp.where(state.passes == 0, rate, jnp.maximum(rate, refit.rate))
    needs_check = jnp.isinf(error) | _needs_two_checks(contract)
    ready = needs_check & _one_check_would_do(contract, gauge, start, z, rate * rest)
    active = ~settled & helps & ~ready & (state.passes + 1 < _MAX_PASSES)
    advanced = refit._replace(z=z, rate=jnp.where(helps, slowest, 1)).accepted(accepted, error + gauge.rounding)
    return Correction(advanced, active, guarantees, state.passes + 1, refit.z, residual, changes, moves)


def _remembered(state: Correction, residual: Array) -> tuple[Array, Array]:
    """The memory with the latest move in place of the oldest, orthogonalised by Gram and Schmidt."""
    change, move = residual - state.last_residual, state.refit.z - state.last_z
    changes, moves = state.changes[:-1], state.moves[:-1]
    known = changes @ change
    new = change - known @ changes
    length = jnp.linalg.norm(new)
    # The first move is the whole way from the fit, over which the equation is not yet linear.
    scale = jnp.where((state.passes > 0) & (length > _INDEPENDENT * jnp.linalg.norm(change)), 1 / length, 0)
    return jnp.vstack([scale * new, changes]), jnp.vstack([scale * (move - known @ moves), moves])


def _needs_two_checks(contract: Contract) -> Array:
    return rules.least_left(contract) > _MOST_LEFT


def _one_check_would_do(contract: Contract, gauge: Gauge, start: Start, z: Array, error: Array) -> Array:
    """Whether a Newton step would be accepted, by the rule that judges it, from a point `z` with about this error."""
    step, inverse_norm = gauge.likely_size(error), jnp.array(_TYPICAL_INVERSE_NORM)
    left = jnp.fmin(
        rules.error_by_rows(contract, gauge, start, step, jnp.linalg.norm(error), inverse_norm),
        rules.error_by_steps(contract, step, step, inverse_norm, steady=_needs_two_checks(contract)),
    )
    return rules.settles(contract, gauge, start, z + error, left)
