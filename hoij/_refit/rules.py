"""The rules by which a refit is accepted. docs/rules.md lists them by name, with what each rests on.

Most rules estimate the error that a step leaves, and `accepts` or `settles` then compares that with the tolerance. The
rest say whether an estimate can be trusted, or whether a root is on the fit's branch.

    z         a position, of shape (D,), in whitened coordinates: the fit is at 0, and its Jacobian is the identity I
    J         the refit's Jacobian in those coordinates
    residual  the equation's value at z. A *pass* subtracts it from z, and a *Newton step* subtracts J^-1 times it
    length    the Euclidean norm |.| of a vector in those coordinates
    size      a vector's magnitude in the unit of error, in which a whole refit moves by about one. Errors and
              tolerances are sizes

A `Gauge` has two sizes. `measure` is the largest shift in any parameter, and `size` raises it for a long step that
moves no parameter much. Its `*_per_length` factors turn a length into a size: for the median parameter (`typical`), the
worst (`most`), or the worst with a cap.

Several arguments recur. `contract` holds what is asked and known of all the job's refits (`state.py`), including the
user's `tol` and the `aim`, which is `tol` or less and is what estimates are held to. `gauge` turns one refit's vectors
into sizes, and `start` is what the series gave for that refit. `step` and `last_step` are the sizes of the present step
and of the one before it, and `last_step` is infinite if there was none. `inverse_norm` estimates the norm of J^-1.

Every rule can judge a batch of refits in NumPy. Those that the phases use also judge one refit within a JAX program.
"""

from typing import Any

import numpy as np

from hoij._linalg.batches import norm
from hoij._linalg.interface import namespace
from hoij._refit.state import Contract
from hoij._series.starts import Start
from hoij._solve.l1.active_set import TIED
from hoij._solve.unit import Gauge

# The tolerance.
_MARGIN = 0.75  # The share of the aim that an error estimate may use. Rounding may have the rest.
# If the user gave an `order`, the result is the Taylor polynomial of that order, and its error must be reported.
_POLYNOMIAL_ACCURACY = 0.2  # The share by which the reported error of a polynomial that is not `ok` may be off.
_TOO_CLOSE_TO_TELL = 0.05  # A polynomial within this share of the aim from `tol` may be reported as outside `tol`.

# What a step leaves.
# An *error factor* is the error after a last step, as a multiple of that step. Even in a smooth loss the curvature can
# rise so steeply within the step that the whole step was too much. If a kink or a sharp bend takes away 80% of the
# curvature, four more such steps are needed.
SMOOTH_ERROR_FACTOR, KINKED_ERROR_FACTOR = 1.0, 4.0
# This stands for a norm of J^-1 that is unknown. It is so large that only a step that is all rounding is then accepted
# without another to confirm it.
UNKNOWN_INVERSE_NORM = 1e8
_SAMPLE_SAFETY = 2.0  # A factor on the sampled norm of J^-1, for a refit that loses more curvature than any sampled.
# A minimum can be flat only if one row holds all the curvature in some direction. If no resample has lost half of its
# curvature in any direction, some twenty rows share each. A refit that keeps just one of them then has a norm of J^-1
# above the second number.
_FEW_ROWS_IN_SAMPLE, _FEW_ROWS_IN_REFIT = 2.0, 4.0
# A lower bound on J's eigenvalues is used only above this. A smaller one asks for more passes than a Newton step costs.
_LEAST_MIN_EIGENVALUE = 0.05
# A refit whose own steps show a larger norm of J^-1 is so far from quadratic that they may have missed a larger still.
_MOST_SEEN_INVERSE_NORM = 5.0
# For `is_cubic`. A logistic row whose index moves by one misses a cubic by about half of this share. A leap that ends
# with a gradient within the tolerance goes some ten units past the bend, and its first^2 is about as large.
_CUBIC_MISS, _LEAST_LEAP = 0.02, 10.0
# Over moves of so many standard errors, the gradients of logistic and softmax models miss a line by about 1e-4. With a
# bend of width 0.01 they miss it by 0.1, and a freed row takes most of a direction's curvature only below that width.
BEND_MOVE, _MOST_BEND_MISS = 0.02, 0.01
_SUM_ROUNDING = 1e-13  # The relative rounding of the difference between two float64 objectives.
_UNSEEN_RESIDUAL = 0.01  # A residual that exceeds its bound by less than this share of the aim may be the fit's own.
# The cap on the ratio of successive steps. Newton's method leaves an exponential wall in equal steps, and this allows
# for twenty of them.
_MAX_RATE = 0.95
# J is steady if its relative change over a step is below this. Down an exponential wall that change is 0.63.
_STEADY_DRIFT = 0.1
_STEADY_RATE = 0.02  # A step over which J is steady is followed by one of about this share of its size.

# Rounding.
_JACOBIAN_ROUNDING = 1e-4  # The most relative error that float32, or the worst conditioning of a fit, leaves in J.
_ROUNDING_SAFETY = 3.0  # A factor on the rounding that two steps show, since two do not show the largest.
_STALLED = 5e-4  # A step below this size that no longer shrinks is rounding error.
_VALUE_ROUNDING = {"float64": 1e-10, "float32": 1e-5}  # The relative error that a sum over many rows can have.

# Staying on the fit's branch.
SHORT = 0.02  # A move below this size is taken to stay on its branch. Across a kink nothing else can be tested.
_NEAR_SERIES = 0.3  # How far a root may be from the series, as a share of the length of the series' first term.
_MAX_BEND = 1.0  # How far the predictions of the tangents at a move's two ends may differ, as a share of the move.
_MAX_DEFECT = 0.2  # How far the mean of those predictions may miss the move, as a share of the move.
_AFFINE_DRIFT = 1e-7  # A relative change in J up to this is rounding, for a fit with a condition number up to 1e9.

_ARMIJO = 1e-4  # The share of the predicted decrease that a step must achieve. This is the customary value.


def allowed_error(aim: Any) -> Any:
    """The most that an accepted refit's estimated error may be: 3/4 of the aim."""
    return _MARGIN * aim


def allowed_rounding(aim: Any) -> Any:
    """The most that rounding may add to that error: the other 1/4 of the aim."""
    return (1 - _MARGIN) * aim


def accepts(aim: Any, error: Any) -> Any:
    """Whether error <= 3/4 aim, which is false for NaN. Every phase, shortcut and engine accepts refits by this."""
    return error <= allowed_error(aim)


def settles(contract: Contract, gauge: Gauge, start: Start, z: Any, error: Any) -> Any:
    """Whether a refit at `z`, with this estimated `error`, needs no more work. Usually that is just `accepts`.

    If the user gave an `order`, the result is the polynomial of that order, and the refit serves only to measure it.
    The polynomial is `miss` away from z, so its own error is miss +- error. Any one of these is then enough:

        error <= 3/4 min(tol - miss, aim)           the polynomial is inside the tolerance
        error <= min(miss - tol, miss / 5, SHORT)   it is outside, and its error is known to within a fifth
        error <= aim / 20                           it is too near to the tolerance to tell
    """
    if start.polynomial is None:
        return accepts(contract.aim, error)
    xp = namespace(z)
    miss = gauge.measure(z - start.polynomial)
    inside = allowed_error(xp.minimum(contract.tol - miss, contract.aim))
    outside = xp.minimum(miss - contract.tol, xp.minimum(_POLYNOMIAL_ACCURACY * miss, SHORT))
    return error <= xp.maximum(xp.maximum(inside, outside), _TOO_CLOSE_TO_TELL * contract.aim)


def resolvable(contract: Contract, rounding: Any) -> Any:
    """Whether a rounding error of this size leaves the aim within reach: rounding <= aim / 4."""
    return rounding <= allowed_rounding(contract.aim)


def error_after_pass(residual_size: Any, min_eigenvalue: Any, deviation: Any, least: Any) -> Any:
    """The error of z - r, where r is the residual at z. It takes NumPy or JAX arrays.

    That error is (J^-1 - I) r, with J averaged between z and the root. The better of two bounds is used:

        |J^-1 - I| <= max(1 / m - 1, 1)   if J's eigenvalues are at least m = `min_eigenvalue` > 0.05
        |J^-1 - I| <= d / (1 - d)         if |J - I| <= d = `deviation` < 0.95, so that they are at least 1 - d > 0.05

    With neither, the result is infinite. A small residual alone proves nothing, since a direction in which J is
    singular leaves no residual. The bounds were found at other points than those between z and the root, so the factor
    is never taken to be below `least`, such as `least_error_factor` gives.
    """
    xp = namespace(residual_size)
    by_eigenvalue = xp.where(min_eigenvalue > _LEAST_MIN_EIGENVALUE, xp.maximum(1 / min_eigenvalue - 1, 1), xp.inf)
    by_deviation = xp.where(deviation < 1 - _LEAST_MIN_EIGENVALUE, deviation / (1 - deviation), xp.inf)
    factor = xp.maximum(xp.minimum(by_eigenvalue, by_deviation), least)
    return xp.where(xp.isfinite(factor), factor * residual_size, xp.inf)


def least_error_factor(contract: Contract) -> Any:
    """The least error that a step is taken to leave, as a multiple of itself, until the refit's own steps confirm it.

    It is 1 for self-concordant losses, which cannot lose their curvature within a short step. Any other loss may, and J
    may then be as small as it has been seen to get in other resamples, so it is max(4, 2 * sampled_inverse_norm). That
    is huge if the fit itself sits on a spike of curvature, and also if no sample was taken, so that a small job
    confirms every step.
    """
    xp = namespace(contract.self_concordance)
    unproved = xp.maximum(KINKED_ERROR_FACTOR, _SAMPLE_SAFETY * contract.sampled_inverse_norm)
    return xp.where(xp.isfinite(contract.self_concordance), SMOOTH_ERROR_FACTOR, unproved)


def may_be_flat(contract: Contract, inverse_norm: Any = 1.0) -> Any:
    """Whether a refit may end on the kink at which a flat stretch of minima begins.

    J is regular on one side of such a kink, so the minimum looks unique, and only descent looks on both sides. It is
    ruled out if the equation is smooth. It is also ruled out if many rows share the curvature in every direction, as
    the norms of J^-1 show, both in the sampled resamples and in the refit itself, for which it is `inverse_norm`.
    """
    in_doubt = (contract.sampled_inverse_norm > _FEW_ROWS_IN_SAMPLE) | (inverse_norm > _FEW_ROWS_IN_REFIT)
    return ~contract.smooth & in_doubt


def contradicts(contract: Contract, gauge: Gauge, deviation: Any, before: Any, after: Any) -> Any:
    """Whether the residual vectors `before` and `after` a pass disprove the bound |J - I| <= `deviation`.

    A pass multiplies the residual by I - J, so the bound implies |after| <= deviation * |before|. It is disproved if
    that fails by more than rounding and the fit's own residual can explain. Rounding in each of D coordinates adds up
    to sqrt(D) times as much in length.
    """
    excess = norm(after) - deviation * norm(before)
    explained = _UNSEEN_RESIDUAL * contract.aim + after.shape[-1] ** 0.5 * gauge.rounding
    return gauge.typical_size_per_length * excess > explained


def is_steady(drift: Any, lengthening: Any, step: Any, last_step: Any) -> Any:
    """Whether J barely changes over a Newton step: drift * max(lengthening, 1) < 0.1.

    `drift` is J's relative change over the refit's last move, and `lengthening` is the present step's length over that
    move's. A move that was cut short shows too little of the change that the whole step will bring.

    If J is not formed, `drift` is infinite, and the last step must instead have left next to nothing:
    step <= last_step / 50. J is never steady at a refit's first step.
    """
    xp = namespace(drift, step)
    by_drift = drift * xp.fmax(lengthening, 1) < _STEADY_DRIFT
    return xp.isfinite(last_step) & xp.where(xp.isinf(drift), step <= _STEADY_RATE * last_step, by_drift)


def error_by_steps(contract: Contract, step: Any, residual: Any, inverse_norm: Any, steady: Any) -> Any:
    """The error that a Newton step leaves, if nothing is known of J beyond the points that the refit has visited.

        error = max(factor * step, residual)
        factor = 1, or 4 if the equation may have a kink   if J is `steady`, as `is_steady` says
        factor = max(least_error_factor, inverse_norm - 1) otherwise, or huge if the minimum `may_be_flat`

    The factor is at least one, so an accepted refit lies within the tolerance of a point at which its equation was
    evaluated. Until J is steady, an inverse that has grown by `inverse_norm` since the fit may grow as much again, as
    it does on the way to infinity. `residual` is here the residual's size, which is that of a step with the fit's
    Jacobian. It must be short too, because on a spike of curvature every Newton step is short.
    """
    xp = namespace(step)
    confirmed = xp.where(contract.smooth, SMOOTH_ERROR_FACTOR, KINKED_ERROR_FACTOR)
    unseen = xp.where(may_be_flat(contract, inverse_norm), UNKNOWN_INVERSE_NORM, inverse_norm - 1)
    factor = xp.where(steady, confirmed, xp.maximum(least_error_factor(contract), unseen))
    return xp.maximum(step * factor, residual)


def error_by_rows(contract: Contract, gauge: Gauge, start: Start, step: Any, length: Any, inverse_norm: Any) -> Any:
    """The error that a Newton step of size `step` and this `length` leaves, if every row's loss is self-concordant.

    With c = `contract.self_concordance`, no row's curvature changes within the step by more than a factor of
    exp(c * length). Nor then does J, unless some weight is negative. So steps shrink at least at the rate

        rate = (exp(c * length) - 1) * sqrt(inverse_norm) + (J's relative rounding) * inverse_norm

    In the norm sqrt(d' J d), the next step is at most this one times half of J's relative change. Passing to Euclidean
    lengths costs a factor of sqrt(|J| |J^-1|). That is at most 2 sqrt(inverse_norm) while |J| <= 4, which cancels the
    half. For an affine equation only the rounding term is left, and `contract.singular` stands for J's relative
    rounding. All the steps that are still to come add up to

        error = step * rate / (1 - rate)

    where the step counts as the largest size that its length allows. The error is infinite unless rate < 1.
    """
    xp = namespace(step)
    inverse_norm = xp.maximum(inverse_norm, 1)
    bounded = start.nonnegative | (contract.self_concordance == 0)
    change = xp.where(bounded, xp.expm1(contract.self_concordance * length), np.inf)
    rate_if_affine = contract.singular * inverse_norm
    rate = change * xp.sqrt(inverse_norm) + _JACOBIAN_ROUNDING * inverse_norm
    rate = xp.where(contract.affine, rate_if_affine, rate)
    return xp.where(rate < 1, xp.maximum(step, gauge.most_per_length * length) * rate / (1 - rate), np.inf)


def error_in_block(step: np.ndarray, left: np.ndarray, least: np.ndarray, deviation: np.ndarray) -> np.ndarray:
    """The error of a dropped row's refit, after a Newton step in the globals and its own block with J steady.

        error = step + left / (least - deviation),   if deviation <= least / 2

    `least` is the least eigenvalue of the J that the step took, which is at most the one of the other blocks. The true
    J is within `deviation` of it, so the step leaves at most itself. `left` is the size of the residual that the
    polynomial for the other blocks leaves, and J^-1 enlarges that. With a larger deviation the error is infinite.
    """
    least = np.minimum(least, 1)
    return np.where(2 * deviation <= least, step + left / (least - deviation), np.inf)


def error_by_ridge(gradient: np.ndarray, strengths: np.ndarray, unit: np.ndarray, touched: np.ndarray) -> np.ndarray:
    """The error at a point with this `gradient` in theta, if the rows are convex and the penalty is a ridge.

        |error[j]| <= sqrt(sum(gradient^2 / strengths) / strengths[j])

    With no negative weight, the objective curves by at least the ridge's `(D,)` `strengths` everywhere. So the error d
    has sum(strengths * d^2) <= gradient @ d, and the Cauchy-Schwarz inequality gives the bound. A parameter that the
    rows have not `touched` is off by its own gradient over its strength. `gradient` and `unit` have shape (refits, D).
    """
    energy = np.sqrt(gradient**2 @ (1 / strengths))[:, None]
    return np.max(np.where(touched, energy / np.sqrt(strengths), np.abs(gradient) / strengths) / unit, axis=1)


def error_by_secants(step: np.ndarray, kept: np.ndarray, inverse_norm: np.ndarray, cubic: np.ndarray) -> np.ndarray:
    """The error that a dropped row's refit has left after a `step` with J0, which is its Jacobian at the fit.

        error = step * max(4, 2 * inverse_norm),   if kept > 0.05, inverse_norm < 5, and the objective is `cubic`

    J0 is known exactly, and `kept` is the share of the fit's curvature that it has in its weakest direction. A smooth
    loss can lose more only as the refit moves. The refit's earlier steps show J's average along each, and the largest
    norm of J^-1 J0 among those is `inverse_norm`. An average says little of J at the end of a step that has leapt into
    a flat tail, and `is_cubic` tests for that. If any of the three tests fails, the error is infinite. The rule is
    only for an objective that `is_gently_curved`.
    """
    mild = (kept > _LEAST_MIN_EIGENVALUE) & (inverse_norm < _MOST_SEEN_INVERSE_NORM) & cubic
    return np.where(mild, step * np.maximum(KINKED_ERROR_FACTOR, _SAMPLE_SAFETY * inverse_norm), np.inf)


def is_gently_curved(tangents: np.ndarray, secants: np.ndarray) -> bool:
    """Whether every entry of the gradient is nearly linear over some random moves of `BEND_MOVE` standard errors.

        rms(secants - tangents) <= 0.01 rms(tangents),   over the moves, which are on the first axis

    A row that sits in a sharp bend at the fit makes H stiff in one direction. A refit that frees that row takes only
    tiny steps in that direction, so it seems to have converged, and its secants show nothing. These moves have the same
    length in every whitened direction, and so take such a row far out of its bend. Their central differences are the
    `secants`, in which a gentle loss is off only in the third order.
    """
    miss, size = (np.linalg.norm(each, axis=0) for each in (secants - tangents, tangents))
    return bool(np.all(miss <= _MOST_BEND_MISS * size))


def is_cubic(
    before: np.ndarray, after: np.ndarray, slope: np.ndarray, first: np.ndarray, dispersion: float
) -> np.ndarray:
    """Whether the objective falls from `before` at the fit to `after` at a minimum as a cubic along that move would.

        |after - before - (2/3 slope + slope^2 / (6 first^2))| <= 0.02 min(first^2, 10 dispersion)

    `slope` is the objective's slope at the fit along the whole move, and `first` is the length of Newton's first step
    in the norm of J0. The cubic has that slope and curvature at the fit, and is flat at the end. A step that leaps past
    a bend of the loss misses it by a large share of first^2. `dispersion` is the objective's scale, which is about one
    for a log-likelihood. It keeps a large quadratic part of the fall from hiding such a leap.
    """
    miss = np.abs(after - before - slope * (2 / 3 + slope / (6 * first**2 + np.finfo(float).tiny)))
    return miss <= _CUBIC_MISS * np.minimum(first**2, _LEAST_LEAP * dispersion) + _SUM_ROUNDING * np.abs(before)


def error_by_probe(residual: np.ndarray, min_eigenvalue: np.ndarray) -> np.ndarray:
    """The error at a point, from the largest size that the length of its `residual` allows.

        error = 4 * residual / min_eigenvalue

    `min_eigenvalue` is `Krylov.min_eigenvalue`, which may be twice too high. The other factor of two allows for J's
    change between this point and the root, which are then within the tolerance. Zero or NaN gives infinity.
    """
    return np.where(min_eigenvalue > 0, 2 * _SAMPLE_SAFETY * residual / min_eigenvalue, np.inf)


def error_after_proximal_step(step: Any, last_step: Any) -> Any:
    """The error that a proximal Newton step leaves, with an L1 penalty.

        error = step * max(rate / (1 - rate), 4),   rate = min(step / last_step, 0.95)

    The first term sums a geometric series of later steps. The second allows for a kink, which any step may have
    crossed, since a coefficient may enter or leave the active set in any step.
    """
    rate = np.fmin(step / last_step, _MAX_RATE)
    return step * np.maximum(rate / (1 - rate), KINKED_ERROR_FACTOR)


def energy_of_mismatch(mismatch: np.ndarray, inverse_norm: float) -> np.ndarray:
    """For a quadratic loss with an L1 penalty: a bound on each refit's error d, as an energy sqrt(d' J d).

        energy <= inverse_norm * |mismatch|

    `mismatch`, of shape (refits, columns), is the gradient after a step less the gradient that the step was to lead to.
    For such a loss a step is exact, so the mismatch is only rounding, and the position is the exact refit of a loss
    that is tilted by it. Here `inverse_norm` is no estimate, but the most that an inverse is allowed to enlarge a
    vector, so no second step need be solved for.
    """
    return inverse_norm * np.linalg.norm(mismatch, axis=1)


def room_at_zero(penalty: np.ndarray, norm: np.ndarray, energy: Any) -> np.ndarray:
    """A coefficient stays at zero, and is not tied with another, if the absolute value of its gradient is below this.

        |gradient| + norm * energy < TIED * penalty

    `penalty` is the coefficient's L1 penalty, and `TIED` is just under one. The gradient was evaluated a step d away
    from the refit. By the Cauchy-Schwarz inequality, d changes it by at most the square root of the column's curvature,
    `norm`, times the `energy` sqrt(d' J d).
    """
    return TIED * penalty - norm * energy


def has_room(room: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Whether a refit on the fit's face keeps to it: room > 2 * error, for each entry of theta.

    For an entry between its bounds, `room` is the distance to the nearer one, and `error` is the entry's own. For an
    entry at a bound, `room` is the slope that pushes it outwards, and `error` is the most that the other entries'
    errors change that slope at the fit's Hessian. The factor of two allows for the refit's own Hessian.
    """
    return room > _SAMPLE_SAFETY * error


def rounding_seen(contract: Contract, bound: Any, step: Any, last_step: Any) -> Any:
    """The rounding error that a refit's estimate must include, given a worst-case `bound` on its size.

    It is zero if the bound is `resolvable`, and otherwise min(bound, 3 * max(step, last_step)). For a nearly singular J
    the bound is often hundreds of times too high, so the steps must show the rounding. One step can be short by chance,
    but two in a row seldom are.
    """
    xp = namespace(step)
    seen = xp.minimum(bound, _ROUNDING_SAFETY * xp.maximum(step, last_step))
    return xp.where(resolvable(contract, bound), 0, seen)


def at_rounding_level(step: Any, last_step: Any, steady: Any) -> Any:
    """Whether more steps would not help: both steps are tiny, step >= last_step / 2, and J is `steady`.

    With J steady, Newton's steps shrink fast. If they do not, rounding in the residual is driving them.
    """
    return (step < _STALLED) & (last_step < _STALLED) & (step >= last_step / 2) & steady


def near_series(gauge: Gauge, start: Start, z: Any) -> Any:
    """Whether a root `z` is close to the series: |z - start.z| <= 0.3 |first term|, or the gap is `SHORT`.

    The series follows the fit's branch. Only passes that have a bound on J ask this, and that bound keeps J regular
    nearby, so such a root is on that branch.
    """
    xp = namespace(z)
    allowed = xp.maximum(_NEAR_SERIES * norm(start.tangent), SHORT / gauge.size_per_length)
    return norm(z - start.z) <= allowed


def near_first_step(travelled: np.ndarray, first: np.ndarray, size_per_length: np.ndarray) -> np.ndarray:
    """Whether a descent has stayed by the end of its first step: travelled - first <= 0.3 first, or that is `SHORT`.

    `first` is the length of Newton's step from the fit, and `travelled` that of all the moves. Newton's step follows
    the fit's branch to first order, so this is `near_series` for a refit whose every move has met positive curvature.
    """
    return travelled - first <= np.maximum(_NEAR_SERIES * first, SHORT / size_per_length)


def bend(gauge: Gauge, move: Any, before: Any, after: Any) -> Any:
    """How much the path curves over a move, as a share of what `same_branch` allows. The arguments are that rule's."""
    return gauge.size(after - before) / (_MAX_BEND * gauge.size(move))


def same_branch(gauge: Gauge, move: Any, before: Any, after: Any) -> Any:
    """Whether two roots on the path of weights 1 + t (w - 1) lie on one branch.

    `move` is the vector from the first root to the second. `before` and `after` are the moves that the tangents dz/dt
    at the first and the second predict. Unless the move is `SHORT`, both of these must hold:

        size(move - (before + after) / 2) <= 0.2 size(move)
        size(after - before) <= size(move)

    The first is the trapezoid rule, which holds along a branch up to third order, and the second limits how much the
    path curves. A jump between branches adds a move that neither tangent predicts.
    """
    size = gauge.size(move)
    trapezoid = gauge.size(move - (before + after) / 2) <= _MAX_DEFECT * size
    return (trapezoid & (bend(gauge, move, before, after) <= 1)) | (size < SHORT)


def is_affine(contract: Contract, drift: Any, travelled: Any) -> Any:
    """Whether a smooth equation has shown itself affine in theta: drift <= 1e-7 and travelled > SHORT.

    `drift` is the relative change in J over a move of size `travelled`. An equation whose J does not change has only
    one root, even if the path to it passes through infinity.
    """
    return contract.smooth & (drift <= _AFFINE_DRIFT) & (travelled > SHORT)


def sufficient_decrease(before: Any, after: Any, slope_before: Any, slope_after: Any) -> Any:
    """The Armijo test of a step: after - before <= 1e-4 * slope_before.

    `before` and `after` are the objective at the step's two ends, and the slopes are its derivatives there along the
    whole step. The values cannot give their difference if they are equal to rounding, or if `before` is NaN, which
    means unknown. The trapezoid rule then gives it from the slopes.
    """
    xp = namespace(after)
    unresolved = ~(xp.abs(after - before) > _VALUE_ROUNDING[after.dtype.name] * xp.abs(before))
    change = xp.where(unresolved, (slope_before + slope_after) / 2, after - before)
    return xp.isfinite(after) & xp.isfinite(slope_after) & (change <= _ARMIJO * slope_before)
