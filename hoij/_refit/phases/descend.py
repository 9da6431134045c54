"""Newton's method with a line search, for a refit that is defined as whichever minimum descent reaches.

That is the definition if the refit has only one minimum, or if the fit asked to follow descent. Where the refit's
Jacobian J is not positive definite the step is damped, and no step is longer than a trust radius. A step that fails the
Armijo test is shortened.

Positions z are in whitened coordinates, with the fit at zero. The *first term* of the series is `Start.tangent`. A
*size* is a length in the unit of error, and a *tolerance* is a size of `Contract.aim`.
"""

from typing import Any, NamedTuple

import numpy as np

from hoij._linalg.batches import choose, dot, norm, scaled
from hoij._linalg.interface import namespace
from hoij._refit import rules
from hoij._refit.phases.newton import History, Newton, assess, damped_step, probes
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Reason, Refit
from hoij._series.starts import Start
from hoij._solve.search.root import RUNAWAY_STEPS
from hoij._solve.unit import Gauge

# The first trust radius, in first terms, if there is no other minimum to jump to. Otherwise it is one first term.
_FIRST_RADIUS = 4.0
_LONGEST_FIRST_TERM = 100.0  # The cap in `first_radius`, in typical shifts. Dropping an extreme row can take dozens.
_RADIUS_GROWTH = 2.0  # The trust radius grows to this multiple of an accepted move.
_LEAST_CUT, _MOST_CUT = 0.1, 0.5  # The range of the share of a rejected step that is tried next.
_FLAT = 1e-6  # Where J is singular, a gradient of this size moves nothing any more.
# Newton's method lands exactly on the kink at which a flat stretch of minima begins, and would take it for a strict
# minimum. So for a nonsmooth loss its steps go `_OVERSHOOT` tolerances too far, which leaves a gradient of at most
# `_FLAT_PAST_KINK` tolerances.
_OVERSHOOT, _FLAT_PAST_KINK = 0.01, 0.1
# A refit can also stay on such a kink at every step. So each point is moved aside by this many tolerances, to one side
# and the other in turn, and J cannot then be steady. It is far below the overshoot, which it must not undo.
_JITTER = 1e-5
# Short damped steps that do not grow by this factor crawl along a saddle. After so many, the descent steps aside by
# this share of a typical shift, or by less where the curvature is large.
_GROWING, _CRAWLS, _OFF_SADDLE = 1.2, 3, 0.1
_UNDIMINISHED = 0.7  # Steps that keep this share of the last one's size are heading for infinity.


class Descent(NamedTuple):
    """The state of one refit in this phase. `refit.z` is the trial point."""

    refit: Refit
    active: Any
    may_curve_down: Any  # Whether to go on through negative curvature, which otherwise suggests the wrong minimum.
    anchor: Any  # The lowest point so far, of shape (D,).
    value: Any  # The objective at `anchor`, or NaN at the first anchor, where it has not been evaluated.
    slope: Any  # The objective's slope at `anchor`, along the move to `refit.z`.
    radius: Any  # The trust radius, as a Euclidean length in z.
    repeats: Any  # The number of undamped steps in a row that went on in one direction and did not shrink.
    crawled: Any  # The number of steps in a row along a saddle. The step off it need not go downhill.
    history: History


def begin(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Descent:
    """Begin a refit that has one minimum. The first trial is its best point so far, if that is downhill of the fit."""
    xp = namespace(refit.z)
    radius = _FIRST_RADIUS * first_radius(contract.gauge(start.distance), start)
    active = refit.pending & guarantees.unique
    z = choose(dot(start.tangent, refit.z) > 0, refit.z, start.tangent)
    z = scaled(xp.fmin(radius / norm(z), 1), z) + _jitter(contract, start, refit)
    refit = refit._replace(z=choose(active, z, refit.z))
    return _descent(refit, active, xp.zeros_like(z), -dot(start.tangent, z), radius, may_curve_down=False)


def begin_anywhere(
    contract: Contract, start: Start, refit: Refit, guarantees: Guarantees, may_curve_down: bool = True
) -> Descent:
    """Begin a refit that may go to any minimum from where it is."""
    xp = namespace(refit.z)
    radius = first_radius(contract.gauge(start.distance), start)
    refit = refit._replace(z=refit.z + choose(refit.pending, _jitter(contract, start, refit), 0))
    return _descent(refit, refit.pending, refit.z, xp.zeros_like(radius), radius, may_curve_down=may_curve_down)


def begin_at_fit(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Descent:
    """Begin a refit that may go to any minimum from the fit."""
    return begin_anywhere(contract, start, refit._replace(z=choose(refit.pending, 0, refit.z)), guarantees)


def begin_across_flats(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Descent:
    """Begin where continuation stopped, and give up at any negative curvature.

    A nonsmooth loss can be flat along part of the refit's path, which then has no tangent to follow.
    """
    return begin_anywhere(contract, start, refit, guarantees, may_curve_down=False)


def first_radius(gauge: Gauge, start: Start) -> Any:
    """The first term's length, within reason: very large weights make that term long without moving the root."""
    xp = namespace(start.z)
    longest = _LONGEST_FIRST_TERM * start.tangent.shape[-1] ** 0.5 / gauge.typical_size_per_length
    return xp.maximum(xp.fmin(norm(start.tangent), longest), 1 / gauge.size_per_length)


def _jitter(contract: Contract, start: Start, refit: Refit) -> Any:
    """A tiny move in a fixed direction, whose sign changes with each Jacobian. It is zero if there is no kink."""
    xp = namespace(refit.z)
    length = _JITTER * contract.aim / contract.gauge(start.distance).most_per_length * (1 - 2 * (refit.jacobians % 2))
    return scaled(xp.where(contract.smooth, 0, length), probes(refit.z.shape[-1], 1)[0].astype(refit.z.dtype))


def _descent(refit: Refit, active: Any, anchor: Any, slope: Any, radius: Any, *, may_curve_down: bool) -> Descent:
    """The first state, in which the objective at `anchor` is unknown."""
    xp = namespace(radius)
    unknown = xp.full_like(radius, np.nan)
    may, none = xp.full_like(radius, may_curve_down, bool), xp.zeros_like(radius, np.int32)
    return Descent(refit, active, may, anchor, unknown, slope, radius, none, none, History.at_fit(anchor))


def evaluate(calls: Calls, state: Descent) -> Newton:
    found, singular = calls.linearise(state.refit.z), calls.contract.singular
    return calls.in_turn(damped_step, found, state.history.preimages, state.radius, shared=(singular,))


def advance(contract: Contract, start: Start, state: Descent, newton: Newton) -> Descent:
    """Step on from the trial point if it passes the Armijo test, and otherwise backtrack towards the anchor.

    Then accept the refit if it has converged, or stop it and record the reason.
    """
    xp = namespace(state.radius)
    gauge, refit = contract.gauge(start.distance), state.refit
    progress = assess(contract, start, refit.z, newton, state.history)
    move = refit.z - state.anchor
    slope = dot(newton.residual, move)
    lower = rules.sufficient_decrease(state.value, newton.value, state.slope, slope) | progress.converged
    lower |= (state.crawled == _CRAWLS) & xp.isfinite(newton.value)
    # At the fit the slope is only an estimate, so a point next to it, with a real value, takes its place.
    lower |= xp.isnan(state.value) & xp.isfinite(newton.value) & (gauge.size(move) < rules.SHORT)

    length = norm(move)
    cut = shortening(state.value, newton.value, state.slope, slope)
    radius = xp.where(lower, xp.maximum(state.radius, _RADIUS_GROWTH * length), _RADIUS_GROWTH * cut * length)
    most = 1 + xp.where(contract.smooth, 0, _OVERSHOOT * contract.aim / progress.step)  # In Newton steps.
    forward = scaled(xp.where(progress.converged, 1, xp.fmin(radius / norm(newton.step), most)), -newton.step)
    forward -= choose(progress.converged, 0, _jitter(contract, start, refit))
    # A symmetry can leave no gradient in the direction that curves down. Damped steps enlarge any move that has some.
    crawls = lower & ~newton.positive & (progress.step < xp.fmin(rules.SHORT, _GROWING * state.history.step))
    crawled = xp.where(crawls, state.crawled % _CRAWLS + 1, 0)
    aside = newton.preimages[..., 0, :]
    how_far = xp.fmin(radius, 1 / gauge.typical_size_per_length) * xp.sqrt(xp.fmin(newton.inverse_norm, 1))
    forward += choose(crawled == _CRAWLS, scaled(_OFF_SADDLE * how_far / norm(aside), aside), 0)
    anchor = choose(lower, refit.z, state.anchor)
    undiminished = progress.step > _UNDIMINISHED * state.history.step
    repeated = lower & newton.regular & undiminished & (dot(newton.step, move) < 0)
    repeats = xp.where(repeated | (state.repeats >= RUNAWAY_STEPS), state.repeats + 1, 0)

    refit = refit._replace(z=anchor + choose(lower, forward, scaled(cut, move)), jacobians=refit.jacobians + 1)
    accepted = progress.converged & newton.positive
    negligible = _FLAT + gauge.rounding + xp.where(contract.smooth, 0, _FLAT_PAST_KINK * contract.aim)
    flat = lower & newton.positive & ~newton.regular & (gauge.size(newton.residual) <= negligible)
    curves_down = lower & ~newton.positive & ~state.may_curve_down
    exhausted = ~accepted & (refit.jacobians >= contract.max_jacobians)
    why_flat = xp.where(repeats >= RUNAWAY_STEPS, Reason.NO_FINITE_ROOT.value, Reason.LOST_DIRECTION.value)
    refit = refit._replace(z=choose(flat, anchor, refit.z))  # A further step could cross back over a kink.
    refit = refit.stopped(exhausted, Reason.WORK_LIMIT.value).stopped(flat, why_flat)
    never_finite = xp.isnan(state.value) & xp.isnan(newton.value) & (gauge.size(move) < rules.SHORT)
    refit = refit.stopped(never_finite, Reason.NOT_FINITE.value)
    refit = refit.stopped(curves_down, Reason.BRANCH_ENDS.value, for_good=False).accepted(accepted, progress.error)
    return state._replace(
        refit=refit,
        active=refit.pending & ~curves_down,
        anchor=anchor,
        value=xp.where(lower, newton.value, state.value),
        slope=xp.where(lower, dot(newton.residual, forward), cut * state.slope),
        radius=radius,
        repeats=repeats,
        crawled=crawled,
        history=progress.history,
    )


def shortening(before: Any, after: Any, slope_before: Any, slope_after: Any) -> Any:
    """The share of a rejected step at which a parabola through its ends is lowest.

    `before` and `after` are the objective at the ends. If `before` is NaN, for unknown, the slopes give the parabola.
    """
    xp = namespace(after)
    rise = xp.where(xp.isnan(before), (slope_after - slope_before) / 2, after - before - slope_before)
    return xp.clip(xp.nan_to_num(-slope_before / (2 * rise), nan=_LEAST_CUT), _LEAST_CUT, _MOST_CUT)


DESCEND_TO_ONLY_MINIMUM = Phase(begin, evaluate, advance)
DESCEND_FROM_FIT = Phase(begin_at_fit, evaluate, advance)
DESCEND_FURTHER = Phase(begin_anywhere, evaluate, advance)
DESCEND_ACROSS_FLATS = Phase(begin_across_flats, evaluate, advance)
