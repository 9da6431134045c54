"""When a refit is accepted. docs/rules.md lists these rules by name.

Sizes are in the contract's unit, in which a whole refit moves by about one. J is the refit's Jacobian.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._refit.state import Contract
from hoij._series.starts import Start
from hoij._solve.l1.active_set import TIED
from hoij._solve.unit import Gauge

_MARGIN = 0.75  # The share of the tolerance that an estimate may use. Rounding may have the rest.
SHORT = 0.02  # A move this small is taken to stay on its branch. Across a kink nothing else can be tested.

UNKNOWN_INVERSE_NORM = (
    1e8  # It stands for an unknown norm of J^-1. Only a step that is all rounding is then accepted unconfirmed.
)
_ROUGHLY = 0.2  # The share by which the error of a polynomial that is not `ok` may be off.
_TOO_CLOSE_TO_TELL = 0.05  # A polynomial within this share of the tolerance may be reported as outside it.
_UNSEEN_RESIDUAL = 0.01  # Tolerances. A residual that exceeds its bound by less may be the fit's own.
_LEAST_MIN_EIGENVALUE = 0.05  # A lower floor asks for more passes than a Newton step costs.
# What a last step may leave, as a multiple of itself. If the curvature rises within it, as at the foot of a wall, the
# whole step may have been too much. If a kink or a sharp bend takes 80% of the curvature, four more steps are needed.
LEFT_IF_RISING, LEFT_IF_FALLING = 1.0, 4.0
_MAX_RATE = 0.95  # Newton's method leaves an exponential wall in equal steps; this allows for twenty of them.
_JACOBIAN_ROUNDING = 1e-4  # Relative: the most that float32, or the worst conditioning of a fit, leaves in J.
_ROUNDING_SAFETY = 3.0  # Two steps do not show the largest rounding error.
_STALLED = 5e-4  # A step this small that no longer shrinks is rounding error.
_STEADY_DRIFT = 0.1  # J is steady if it changed by less over a step. Down an exponential wall it changes by 0.63.
_STEADY_RATE = 0.02  # A step that changed J by less than that is followed by one about this much shorter.
_SAMPLE_SAFETY = 2.0  # For a refit that loses more curvature than any in the sample.
_NEAR_SERIES = 0.3  # Of the first term.
_MAX_BEND = 1.0  # Of a stage: how far its two tangents may differ.
_MAX_DEFECT = 0.2  # Of a stage: how far their mean may miss it.
_AFFINE_DRIFT = 1e-7  # Rounding, for a fit with a condition number up to 1e9.
_ARMIJO = 1e-4  # The usual share of the promised decrease.
_VALUE_ROUNDING = {"float64": 1e-10, "float32": 1e-5}  # Relative; a sum of many rows can be off by this much.


def allowed_error(aim: Any) -> Any:
    """The most that an accepted refit's estimated error may be."""
    return _MARGIN * aim


def allowed_rounding(aim: Any) -> Any:
    """The share of the tolerance that `allowed_error` leaves for rounding."""
    return (1 - _MARGIN) * aim


def accepts(aim: Any, error: Any) -> Any:
    """Whether each estimated error is small enough. Every phase, shortcut and engine asks this. NaN is never enough."""
    return error <= allowed_error(aim)


def settles(contract: Contract, gauge: Gauge, start: Start, z: Array, error: Array) -> Array:
    """Whether a refit at `z` with this error needs no more work.

    If it only measures a polynomial, that is off by `miss`, give or take `error`. Then the error must say on which
    side of the tolerance the polynomial is, and roughly how far outside it.
    """
    if start.polynomial is None:
        return accepts(contract.aim, error)
    miss = gauge.measure(z - start.polynomial)
    inside = allowed_error(jnp.minimum(contract.tol - miss, contract.aim))
    outside = jnp.minimum(miss - contract.tol, jnp.minimum(_ROUGHLY * miss, SHORT))
    return error <= jnp.maximum(jnp.maximum(inside, outside), _TOO_CLOSE_TO_TELL * contract.aim)


def resolvable(contract: Contract, rounding: Array) -> Array:
    """Whether a rounding error of this size fits in the share of the tolerance that the margin leaves."""
    return rounding <= allowed_rounding(contract.aim)


def error_after_pass(residual: Any, min_eigenvalue: Any, deviation: Any, least: Any) -> Any:
    """The error of z - r, for a residual r of size `residual`. It is (J^-1 - I) r, with J averaged from z to the root.

    If J's eigenvalues are at least m = `min_eigenvalue`, |J^-1 - I| <= max(1 / m - 1, 1).
    If |J - I| <= `deviation` < 1, it is
    at most deviation / (1 - deviation). With neither, a small residual proves nothing: a lost direction has none.
    Those bounds come from other points than the rest of the way, so the factor is never below `least`.
    """
    xp = np if isinstance(residual, np.ndarray) else jnp
    by_eigenvalue = xp.where(min_eigenvalue > _LEAST_MIN_EIGENVALUE, xp.maximum(1 / min_eigenvalue - 1, 1), xp.inf)
    by_deviation = xp.where(deviation < 1 - _LEAST_MIN_EIGENVALUE, deviation / (1 - deviation), xp.inf)
    factor = xp.maximum(xp.minimum(by_eigenvalue, by_deviation), least)
    return xp.where(xp.isfinite(factor), factor * residual, xp.inf)


def least_left(contract: Contract) -> Array:
    """The least that a step is taken to leave, as a multiple of itself, until the refit's own steps confirm it.

    Rows whose sharpness is known cannot lose their curvature within a short step. Any others may, and J may then be as
    small as it has been seen to get in other resamples. That is tiny if the fit itself sits on a spike of curvature.
    """
    unproved = jnp.maximum(LEFT_IF_FALLING, _SAMPLE_SAFETY * contract.sampled_inverse_norm)
    return jnp.where(jnp.isfinite(contract.self_concordance), LEFT_IF_RISING, unproved)


def may_be_flat(contract: Contract) -> Array:
    """Whether a refit may end on the kink at which a flat stretch of minima begins, where J is regular on one side.

    Only descent looks on both sides. It is ruled out if the equation has no kink, or no sampled J was singular.
    """
    return ~contract.smooth & (contract.sampled_inverse_norm >= UNKNOWN_INVERSE_NORM)


def contradicts(contract: Contract, gauge: Gauge, deviation: Array, before: Array, after: Array) -> Array:
    """A pass multiplies the residual by I - J. If that leaves over `deviation` of it, that was no bound on |J - I|."""
    excess = jnp.linalg.norm(after) - deviation * jnp.linalg.norm(before)
    return gauge.typical_size_per_length * excess > _UNSEEN_RESIDUAL * contract.aim + len(after) ** 0.5 * gauge.rounding


def is_steady(drift: Array, step: Array, last_step: Array) -> Array:
    """Whether the refit's own last Newton step barely changed J; or, if J is not formed, left next to nothing."""
    return jnp.isfinite(last_step) & jnp.where(
        jnp.isinf(drift), step <= _STEADY_RATE * last_step, drift < _STEADY_DRIFT
    )


def error_by_steps(contract: Contract, step: Array, residual: Array, inverse_norm: Array, steady: Array) -> Array:
    """What a Newton step of size `step` leaves, if nothing is known of J beyond the points that the refit has visited.

    The error is never below the step, so the equation has been evaluated within the tolerance of an accepted refit. On
    a spike of curvature every step is short, so the step through the fit's J, the `residual`, must be short too. A J
    whose inverse has grown by `inverse_norm` may lose as much again, as on the way to infinity, until it is `steady`.
    """
    confirmed = jnp.where(contract.smooth, LEFT_IF_RISING, LEFT_IF_FALLING)
    return jnp.maximum(
        step * jnp.where(steady, confirmed, jnp.maximum(least_left(contract), inverse_norm - 1)), residual
    )


def error_by_rows(
    contract: Contract, gauge: Gauge, start: Start, step: Array, length: Array, inverse_norm: Array
) -> Array:
    """What a Newton step of this size and `length` leaves, where the rows' losses have a known sharpness.

    Within the step no row's curvature changes by more than a factor of exp(sharpness * length), and so nor does J,
    unless some weight is negative. The next step is at most half of that change, in J's own norm. The other half, and
    the root of `inverse_norm`, about the norm of J^-1, convert that to a length. An affine equation leaves only J's
    rounding. If steps shrink by `rate`, all those that are still to come add up to step * rate / (1 - rate).
    """
    inverse_norm, bounded = jnp.maximum(inverse_norm, 1), start.nonnegative | (contract.self_concordance == 0)
    change = jnp.where(bounded, jnp.expm1(contract.self_concordance * length), jnp.inf)
    rate = jnp.where(
        contract.affine,
        contract.singular * inverse_norm,
        change * jnp.sqrt(inverse_norm) + _JACOBIAN_ROUNDING * inverse_norm,
    )
    return jnp.where(rate < 1, jnp.maximum(step, gauge.most_per_length * length) * rate / (1 - rate), jnp.inf)


def error_after_proximal_step(step: Any, last_step: Any) -> Any:
    """With an L1 penalty a coefficient may enter or leave in any step, so every step may have crossed a kink."""
    rate = np.fmin(step / last_step, _MAX_RATE)
    return step * np.maximum(rate / (1 - rate), LEFT_IF_FALLING)


def energy_of_mismatch(mismatch: np.ndarray, inverse_norm: float) -> np.ndarray:
    """For a quadratic loss a step is exact, and the gradient after it differs from the model's only by rounding.

    The position is then the refit of a loss that is tilted by that `mismatch`. It is off by no more than the mismatch
    times the most that an inverse is allowed to enlarge a vector, so no second step need be solved for.
    """
    return inverse_norm * np.linalg.norm(mismatch, axis=1)


def room_at_zero(penalty: np.ndarray, norm: np.ndarray, energy: Any) -> np.ndarray:
    """A coefficient stays at zero, and is not tied with another, while the size of its gradient is below this.

    That gradient was seen a step d from the refit. By Cauchy and Schwarz, d changes it by at most the square root of
    the column's curvature, its `norm`, times the `energy` sqrt(d' J d).
    """
    return TIED * penalty - norm * energy


def rounding_seen(contract: Contract, bound: Array, step: Array, last_step: Array) -> Array:
    """The rounding error of a refit, if its `bound` does not fit in what the margin leaves; otherwise zero.

    For a nearly singular J that bound is often hundreds of times too high, so the steps must show the rounding. One
    can be short by chance, and two in a row seldom are.
    """
    seen = jnp.minimum(bound, _ROUNDING_SAFETY * jnp.maximum(step, last_step))
    return jnp.where(resolvable(contract, bound), 0, seen)


def at_rounding_level(step: Any, last_step: Any, steady: Any) -> Any:
    """With J steady, Newton's steps shrink fast. If they do not, rounding in the residual is driving them."""
    return (step < _STALLED) & (last_step < _STALLED) & (step >= last_step / 2) & steady


def near_series(gauge: Gauge, start: Start, z: Array) -> Array:
    """The series follows the fit's branch, so a root close to it is on that branch, if few rows change."""
    allowed = jnp.maximum(_NEAR_SERIES * jnp.linalg.norm(start.tangent), SHORT / gauge.size_per_length)
    return jnp.linalg.norm(z - start.z) <= allowed


def bend(gauge: Gauge, move: Array, before: Array, after: Array) -> Array:
    """How much of its allowance for curving a stage has used. See `same_branch`."""
    return gauge.size(after - before) / (_MAX_BEND * gauge.size(move))


def same_branch(gauge: Gauge, move: Array, before: Array, after: Array) -> Array:
    """Whether two roots that are `move` apart lie on one branch, given the moves that their tangents predict.

    Along a branch the trapezoid rule holds, move = (before + after) / 2, up to third order. A jump between branches
    adds a move that neither tangent predicts.
    """
    size = gauge.size(move)
    trapezoid = gauge.size(move - (before + after) / 2) <= _MAX_DEFECT * size
    return (trapezoid & (bend(gauge, move, before, after) <= 1)) | (size < SHORT)


def is_affine(contract: Contract, drift: Array, travelled: Array) -> Array:
    """An equation whose J does not change has one root, even if the way to it passes through infinity."""
    return contract.smooth & (drift <= _AFFINE_DRIFT) & (travelled > SHORT)


def sufficient_decrease(before: Array, after: Array, slope_before: Array, slope_after: Array) -> Array:
    """Armijo's test of a step, from the objective and its slope along the step at both ends.

    Where the values cannot tell, because they are equal to rounding or the first is NaN for unknown, the trapezoid
    rule gives their difference from the slopes.
    """
    untold = ~(jnp.abs(after - before) > _VALUE_ROUNDING[after.dtype.name] * jnp.abs(before))
    inverse_norm = jnp.where(untold, (slope_before + slope_after) / 2, after - before)
    return jnp.isfinite(after) & jnp.isfinite(slope_after) & (inverse_norm <= _ARMIJO * slope_before)
