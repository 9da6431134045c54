"""The correction: chord steps through the fit's one factorization, with Anderson acceleration.

In whitened coordinates z the fit's Jacobian is the identity, so the chord step is z - residual. Each costs one pass
over the rows, and gains an order of the series. A refit is accepted here only if there is a bound on its own Jacobian
J. Any other is brought near enough for one *check*, a Newton step of `check.py`, to finish it.
"""

from functools import cache
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from hoij._linalg.batches import choose, dot, norm, scaled
from hoij._linalg.interface import namespace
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


def residual_pass(structure: Structure, drift_form: Any, w: Any, z: Any, *, with_min_eigenvalue: bool = False) -> Pass:
    if with_min_eigenvalue:
        residual, min_eigenvalue = structure.equation_and_min_eigenvalue(z, w)
    else:
        residual, min_eigenvalue = structure.equation(z, w), jnp.zeros(())
    return Pass(residual, min_eigenvalue, jnp.zeros(()) if drift_form is None else jnp.linalg.norm(drift_form @ z))


def begin(
    contract: Contract, start: Start, refit: Refit, guarantees: Guarantees, with_min_eigenvalue: bool = False
) -> Correction:
    """Take up the refit if its series converges, and passes can either accept it or bring it nearer to a check."""
    xp = namespace(refit.z)
    gauge = contract.gauge(start.distance)
    certifiable = (with_min_eigenvalue | (guarantees.deviation < 1)) & ~_needs_two_checks(contract)
    useful = certifiable | ~_one_check_would_do(contract, gauge, start, start.z, start.tail)
    active = refit.pending & (start.rate < _MAX_RATE) & useful & rules.resolvable(contract, gauge.rounding)
    origin, passes = xp.zeros_like(refit.z), xp.zeros_like(refit.jacobians)
    blank = xp.stack([origin] * _MEMORY, axis=-2)
    # At the fit the residual is minus the first term. That makes the start itself the first pass.
    return Correction(refit, active, guarantees, passes, origin, -start.tangent, blank, blank)


def _begin_with_min_eigenvalue(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Correction:
    return begin(contract, start, refit, guarantees, with_min_eigenvalue=True)


def advance(contract: Contract, start: Start, state: Correction, found: Pass) -> Correction:
    """Accept the chord step if its error is bounded within the tolerance. Otherwise take Anderson's step.

    The refit leaves this phase once passes stop helping, or once it is near enough for the check that it needs.
    """
    xp = namespace(found.residual)
    gauge, refit, residual = contract.gauge(start.distance), state.refit, found.residual
    size = gauge.cautious_size(residual) + gauge.rounding
    deviation = state.guarantees.deviation + found.drift
    bound_fails = rules.contradicts(contract, gauge, deviation, state.last_residual, residual)
    guarantees = state.guarantees._replace(deviation=xp.where(bound_fails, np.inf, state.guarantees.deviation))
    deviation = guarantees.deviation + found.drift
    error = rules.error_after_pass(size, found.min_eigenvalue, deviation, rules.least_error_factor(contract))
    on_branch = guarantees.unique | rules.near_series(gauge, start, refit.z - residual)
    settled = rules.settles(contract, gauge, start, refit.z - residual, error)
    accepted = settled & on_branch

    rate = norm(residual) / norm(state.last_residual)
    helps = rate < _MAX_RATE
    changes, moves = _anderson_memory(state, residual)
    rest, move = _less_remembered(changes, moves, residual, xp.zeros_like(residual))
    z = choose(accepted, refit.z - residual, choose(helps, refit.z + move - rest, refit.z))

    slowest = xp.where(state.passes == 0, rate, xp.maximum(rate, refit.rate))
    needs_check = xp.isinf(error) | _needs_two_checks(contract)
    ready = needs_check & _one_check_would_do(contract, gauge, start, z, scaled(rate, rest))
    active = ~settled & helps & ~ready & (state.passes + 1 < _MAX_PASSES)
    advanced = refit._replace(z=z, rate=xp.where(helps, slowest, 1)).accepted(accepted, error + gauge.rounding)
    return Correction(advanced, active, guarantees, state.passes + 1, refit.z, residual, changes, moves)


def _anderson_memory(state: Correction, residual: Any) -> tuple[Any, Any]:
    """`changes` and `moves` with the latest pair in place of the oldest, orthogonalised by Gram-Schmidt."""
    xp = namespace(residual)
    change, move = residual - state.last_residual, state.refit.z - state.last_z
    changes, moves = state.changes[..., :-1, :], state.moves[..., :-1, :]
    new, move = _less_remembered(changes, moves, change, move)
    length = norm(new)
    # The first move is not remembered. It spans the whole shift from the fit, over which the equation is not linear.
    scale = xp.where((state.passes > 0) & (length > _INDEPENDENT * norm(change)), 1 / length, 0)
    new, move = scaled(scale, new)[..., None, :], scaled(scale, move)[..., None, :]
    return xp.concatenate([new, changes], axis=-2), xp.concatenate([move, moves], axis=-2)


def _less_remembered(changes: Any, moves: Any, change: Any, move: Any) -> tuple[Any, Any]:
    """`change` less its projection on the orthonormal `changes`, and `move` less the `moves` that cause that part."""
    overlap = dot(changes, change[..., None, :])[..., None, :]
    return change - (overlap @ changes)[..., 0, :], move - (overlap @ moves)[..., 0, :]


def _needs_two_checks(contract: Contract) -> Any:
    """Whether a first Newton step proves so little that a second must confirm it."""
    return rules.least_error_factor(contract) > _MAX_ERROR_FACTOR


def _one_check_would_do(contract: Contract, gauge: Gauge, start: Start, z: Any, error: Any) -> Any:
    """Whether the rules would accept a Newton step from a point `z` that is off by about the vector `error`."""
    xp = namespace(z)
    step, inverse_norm = gauge.likely_size(error), xp.array(_TYPICAL_INVERSE_NORM)
    left = xp.fmin(
        rules.error_by_rows(contract, gauge, start, step, norm(error), inverse_norm),
        rules.error_by_steps(contract, step, step, inverse_norm, steady=_needs_two_checks(contract)),
    )
    return rules.settles(contract, gauge, start, z + error, left)
