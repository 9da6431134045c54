"""The correction: chord steps through the fit's one factorization, with Anderson acceleration.

In whitened coordinates z the fit's Jacobian is the identity, so the chord step is z - residual. Each costs one pass
over the rows, and gains an order of the series. A refit is accepted here only if there is a bound on its own Jacobian
J. Any other is brought near enough for one *check*, a Newton step of `check.py`, to finish it.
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

_MAX_PASSES = 10  # The most passes for one refit.
# The past passes that Anderson acceleration mixes. Each removes one slow direction, such as that of a rare level.
_MEMORY = 3
# The ratio of a residual's norm to the last. If residuals shrink more slowly, Newton's method is quicker.
_MAX_RATE = 0.7
# If a first check is taken to leave an error of more than so many times its step, a second check is cheaper than
# passes.
_MAX_ERROR_FACTOR = 100.0
_TYPICAL_INVERSE_NORM = 2.0  # About what a check finds for the norm of J^-1, in a refit that passes can serve.
# A change in the residual is remembered only if this share of its norm is outside the span of the earlier changes.
_INDEPENDENT = 1e-4


class Pass(NamedTuple):
    """What one pass over the rows finds for one refit."""

    residual: Any  # The equation's value, of shape (D,).
    min_eigenvalue: Any  # A lower bound on J's eigenvalues, or zero if the structure knows none.
    drift: Any  # A bound on the Jacobian's change between the fit and this point, at unit weights.


class Correction(NamedTuple):
    """The state of one refit in this phase."""

    refit: Refit
    active: Any
    guarantees: Guarantees
    passes: Any  # The number of passes so far.
    last_z: Any  # Where the last pass was evaluated.
    last_residual: Any
    changes: Any  # Orthonormal changes in the residual, newest first, of shape (_MEMORY, D). Unused rows are zero.
    moves: Any  # The move of z that causes each of `changes`, of shape (_MEMORY, D).


@cache
def correction(*, with_min_eigenvalue: bool) -> Phase:
    """The phase of residual passes. `with_min_eigenvalue` asks the structure to bound J's eigenvalues below."""

    def evaluate(calls: Calls, state: Correction) -> Pass:
        shared = (calls.contract.drift_form,)
        return calls.on_data(residual_pass, state.refit.z, shared=shared, with_min_eigenvalue=with_min_eigenvalue)

    return Phase(_begin_with_min_eigenvalue if with_min_eigenvalue else begin, evaluate, advance)


def residual_pass(
    structure: Structure, drift_form: Array | None, w: Any, z: Array, *, with_min_eigenvalue: bool = False
) -> Pass:
    if with_min_eigenvalue:
        residual, min_eigenvalue = structure.equation_and_min_eigenvalue(z, w)
    else:
        residual, min_eigenvalue = structure.equation(z, w), jnp.zeros(())
    return Pass(residual, min_eigenvalue, jnp.zeros(()) if drift_form is None else jnp.linalg.norm(drift_form @ z))


def begin(
    contract: Contract, start: Start, refit: Refit, guarantees: Guarantees, with_min_eigenvalue: bool = False
) -> Correction:
    """Take up the refit if its series converges, and passes can either accept it or bring it nearer to a check."""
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
    """Accept the chord step if its error is bounded within the tolerance. Otherwise take Anderson's step.

    The refit leaves this phase once passes stop helping, or once it is near enough for the check that it needs.
    """
    gauge, refit, residual = contract.gauge(start.distance), state.refit, found.residual
    size = gauge.cautious_size(residual) + gauge.rounding
    deviation = state.guarantees.deviation + found.drift
    bound_fails = rules.contradicts(contract, gauge, deviation, state.last_residual, residual)
    guarantees = state.guarantees._replace(deviation=jnp.where(bound_fails, jnp.inf, state.guarantees.deviation))
    deviation = guarantees.deviation + found.drift
    error = rules.error_after_pass(size, found.min_eigenvalue, deviation, rules.least_error_factor(contract))
    on_branch = guarantees.unique | rules.near_series(gauge, start, refit.z - residual)
    settled = rules.settles(contract, gauge, start, refit.z - residual, error)
    accepted = settled & on_branch

    rate = jnp.linalg.norm(residual) / jnp.linalg.norm(state.last_residual)
    helps = rate < _MAX_RATE
    changes, moves = _anderson_memory(state, residual)
    coefficients = changes @ residual
    rest = residual - coefficients @ changes  # What the remembered moves do not explain.
    z = jnp.where(accepted, refit.z - residual, jnp.where(helps, refit.z - coefficients @ moves - rest, refit.z))

    slowest = jnp.where(state.passes == 0, rate, jnp.maximum(rate, refit.rate))
    needs_check = jnp.isinf(error) | _needs_two_checks(contract)
    ready = needs_check & _one_check_would_do(contract, gauge, start, z, rate * rest)
    active = ~settled & helps & ~ready & (state.passes + 1 < _MAX_PASSES)
    advanced = refit._replace(z=z, rate=jnp.where(helps, slowest, 1)).accepted(accepted, error + gauge.rounding)
    return Correction(advanced, active, guarantees, state.passes + 1, refit.z, residual, changes, moves)


def _anderson_memory(state: Correction, residual: Array) -> tuple[Array, Array]:
    """`changes` and `moves` with the latest pair in place of the oldest, orthogonalised by Gram-Schmidt."""
    change, move = residual - state.last_residual, state.refit.z - state.last_z
    changes, moves = state.changes[:-1], state.moves[:-1]
    overlap = changes @ change
    new = change - overlap @ changes
    length = jnp.linalg.norm(new)
    # The first move is not remembered. It spans the whole shift from the fit, over which the equation is not linear.
    scale = jnp.where((state.passes > 0) & (length > _INDEPENDENT * jnp.linalg.norm(change)), 1 / length, 0)
    return jnp.vstack([scale * new, changes]), jnp.vstack([scale * (move - overlap @ moves), moves])


def _needs_two_checks(contract: Contract) -> Array:
    """Whether a first Newton step proves so little that a second must confirm it."""
    return rules.least_error_factor(contract) > _MAX_ERROR_FACTOR


def _one_check_would_do(contract: Contract, gauge: Gauge, start: Start, z: Array, error: Array) -> Array:
    """Whether the rules would accept a Newton step from a point `z` that is off by about the vector `error`."""
    step, inverse_norm = gauge.likely_size(error), jnp.array(_TYPICAL_INVERSE_NORM)
    left = jnp.fmin(
        rules.error_by_rows(contract, gauge, start, step, jnp.linalg.norm(error), inverse_norm),
        rules.error_by_steps(contract, step, step, inverse_norm, steady=_needs_two_checks(contract)),
    )
    return rules.settles(contract, gauge, start, z + error, left)
