"""Continuation: following a root from the fit, as the weights move along 1 + t (w - 1) from t = 0 to t = 1.

The whole path is tried first. If that cannot be shown to stay on the fit's branch, it is cut into *stages*, whose
lengths in t are *strides*. A stage predicts its end from the tangent dz/dt at its start, corrects that by Newton steps,
and must pass `rules.same_branch`. Positions z are in whitened coordinates, where the fit is at zero and its Jacobian is
the identity. J is the Jacobian on the path, and a *size* is a length in the unit of error.

A narrow, curved valley needs more patience. Whitening stretches its width to its length, so a slight turn *shears* the
coordinates, and J and its inverse both grow although nothing is lost. A prediction then lands on the valley's wall,
where J and the tangent say little of the branch.
"""

from typing import Any, NamedTuple

import numpy as np

from hoij._linalg.batches import choose, dot, scaled
from hoij._linalg.equilibrated import EPS
from hoij._linalg.interface import Frame, namespace
from hoij._problem.structure import Linearisation
from hoij._refit import rules
from hoij._refit.phases.newton import History, Newton, assess, newton_step
from hoij._refit.phases.phase import Calls, Guarantees, Phase
from hoij._refit.state import Contract, Reason, Refit
from hoij._series.starts import Start
from hoij._solve.unit import Gauge

_MAX_CORRECTIONS = 12  # The most Newton steps in one stage.
_CONTRACTION = 0.6  # Within the basin of one root, each Newton step is at most this share of the last.
# A stage is corrected once a step is below this share of its move. What such a step leaves is too little to mislead the
# next stage.
_CORRECTED = 0.1
# Strides aim for this share of the bend that `rules.same_branch` allows, so that few stages are rejected.
_AIMED_BEND = 0.65
_MAX_GROWTH = 3.0  # The largest factor on the stride after a stage is accepted.
_CUT = 0.35  # The factor on the stride after a stage is rejected.
_STRETCH = 1.1  # A stride is lengthened by up to this factor, rather than leave a sliver for another stage.
_CUT_IF_SINGULAR = 0.9  # The factor on the stride if only the very end is singular: go most of the way there.
_AT_THE_END = 0.02  # If J is singular at t = 1 and regular within this of it, the refit has lost a direction.
# The shortest stride, as a share of the distance in t to the nearer end. A branch that needs shorter ones has ended.
_LEAST_STRIDE = 1e-4
_LEAST_T = 1e-12  # A lower limit on the distance in t to the nearer end, which is zero at the fit.
_FOLD_INVERSE_NORM = 10.0  # A larger norm of J^-1 suggests a fold. The norm is one at the fit and infinite at a fold.

_SHEARED = 10.0  # J's diagonal is one at the fit. An entry above this shows a valley that has turned.
_MAX_SHEAR = 1e12  # The largest norm of a sheared J^-1. With more, a step has under four correct digits.
# A J whose relative change between two points exceeds this is unsteady. If it is also sheared, it is on the wall.
_WILD_DRIFT = 10.0
# So many steps on a wall need not contract: one returns to the valley's bottom, and the next moves along it.
_WALL_STEPS = 2
_STEADY = 0.1  # The most relative change in J over a stage's last step. The tangent is then about as accurate.

_LAP_SPEED = 3.0  # A lap ends once the root's speed in t has grown by this factor.
# A lap is clearly shorter below the first of these shares of the last lap's length, and undiminished above the second.
# Towards a fold a lap keeps a third at most, and towards infinity all of it.
_DIMINISHED, _UNDIMINISHED = 0.4, 0.75
_RUNAWAY_LAPS = 2  # So many undiminished laps show a root on its way to infinity.
# A runaway with fewer than `_CERTAIN_LAPS` is followed down to this shorter stride, in case a fold comes first.
_CERTAIN_LAPS, _LEAST_STRIDE_IN_DOUBT = 5, 1e-6
_CLOSING_IN = 0.1  # Strides are shorter than this share of t as they near a point where the branch stops.


class Root(NamedTuple):
    """A point on the branch. Its vectors have shape (D,)."""

    z: Any
    t: Any
    tangent: Any  # dz/dt
    curvature: Any  # The second derivative in t, from the last two tangents.


class Lap(NamedTuple):
    """A stretch of the path over which the root's speed, the size of dz/dt, grows by the factor `_LAP_SPEED`.

    Laps tell a root that runs to infinity from one that meets a fold. Both speed up without bound, but only the first
    keeps covering as much ground in each lap.
    """

    z: Any  # Where the present lap began.
    speed: Any  # The speed at `z`.
    length: Any  # The size of the last lap's move, for each unit by which the speed's logarithm grew.
    streak: Any  # The number of undiminished laps since the last that was clearly shorter.


class Path(NamedTuple):
    """The state of one refit in this phase."""

    refit: Refit
    active: Any
    t: Any  # Where the present stage ends.
    corrections: Any  # The number of Newton steps so far in the present stage.
    anchor: Root  # Where the present stage starts.
    lap: Lap
    undefined: Any  # The equation is not finite at the refit's weights, even at the fit's theta.
    turned: Any  # Some Jacobian on the path was not `Newton.positive`.
    history: History


class Step(NamedTuple):
    """What is found at one point of the path."""

    newton: Newton
    sheared: Any  # Some entry of J's diagonal exceeds `_SHEARED`.


def begin(contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Path:
    """Try the whole path as one stage, from the refit's best point, or from the first term if the series diverges."""
    xp = namespace(refit.z)
    origin, zero = xp.zeros_like(refit.z), xp.zeros_like(refit.rate)
    false, none = xp.zeros_like(zero, bool), xp.zeros_like(zero, np.int32)
    refit = refit._replace(z=choose(refit.pending & ~(refit.rate < 1), start.tangent, refit.z))
    fit = Root(origin, zero, start.tangent, origin)
    lap = Lap(origin, zero + np.inf, zero + np.inf, none)
    return Path(refit, refit.pending, zero + 1, none, fit, lap, false, false, History.at_fit(origin))


def evaluate(calls: Calls, state: Path) -> Step:
    found, shared = calls.linearise(state.refit.z, state.t), (calls.contract.singular, calls.contract.metric.frame)
    return calls.in_turn(path_step, found, state.history.preimages, shared=shared, minimises=calls.minimises)


def path_step(singular: Any, frame: Frame, found: Linearisation, preimages: Any, *, minimises: bool) -> Step:
    """`newton_step`, except that a sheared J's condition is judged in theta, where its rounding arises."""
    xp = namespace(preimages)
    newton = newton_step(singular, found, preimages, minimises=minimises)
    diagonal = xp.abs(found.jacobian.diagonal())
    sheared = diagonal.max(axis=-1) > _SHEARED
    if diagonal.dtype != np.float64:  # Rounding in J itself then matters as much.
        return Step(newton, sheared)
    stiffness = 1 / frame.axis_lengths**2  # The fit's curvature in theta along each coordinate.
    # The factor by which the largest curvature in theta has grown since the fit.
    growth = xp.maximum((diagonal * stiffness).max(axis=-1) / stiffness.max(), 1)
    rounding = growth * xp.maximum(singular, EPS * stiffness.max())
    inverse_in_theta = xp.abs(frame.shift(newton.preimages)).max(axis=(-2, -1))
    in_theta = (rounding * inverse_in_theta < 1) & (newton.inverse_norm < _MAX_SHEAR)
    return Step(newton._replace(regular=newton.regular | (sheared & in_theta & xp.isfinite(newton.value))), sheared)


def advance(contract: Contract, start: Start, state: Path, found: Step) -> Path:
    """After a Newton step: accept the refit, finish the stage, go on correcting, or retry with a shorter stride."""
    xp = namespace(state.t)
    gauge, anchor, newton = _path_gauge(contract, start), state.anchor, found.newton
    progress = assess(contract, start, state.refit.z, newton, state.history)
    z, stride, final = state.refit.z - newton.step, state.t - anchor.t, state.t == 1
    move, before, after = z - anchor.z, scaled(stride, anchor.tangent), scaled(stride, newton.tangent)
    moved, step, last_step = gauge.size(move), gauge.size(newton.step), gauge.size(state.refit.z - state.history.z)

    whole_path, first = final & (anchor.t == 0), state.corrections == 0
    affine = whole_path & ~first & rules.is_affine(contract, newton.drift, last_step)
    unsteady = newton.drift > _WILD_DRIFT
    steady = ~unsteady | (~first & (newton.drift * step <= _STEADY * last_step)) | progress.converged
    corrected = steady & (step <= xp.maximum(_CORRECTED * moved, contract.aim))
    contracts = step <= _CONTRACTION * xp.where(first, moved, last_step)
    on_branch = newton.positive & (contracts | (step < rules.SHORT))
    on_branch &= ~corrected | rules.same_branch(gauge, move, before, after)
    # The first Jacobian of all cannot yet show that the equation is affine.
    on_trial = (whole_path & first) | (unsteady & found.sheared & ~corrected & (state.corrections < _WALL_STEPS))
    sound = newton.regular & (on_branch | affine | on_trial) & (state.corrections < _MAX_CORRECTIONS)
    accepted = sound & final & progress.converged & ((on_branch & corrected) | affine)
    stage_done = sound & ~final & corrected & on_branch

    # If the equation is not finite at the first point, start again at the fit, to see whether w is the cause.
    finite, at_fit = xp.isfinite(newton.value), whole_path & ~state.refit.z.any(axis=-1)
    restarts, undefined = whole_path & first & ~finite & ~at_fit, state.undefined | (at_fit & ~finite)
    singular_end = final & ~newton.regular & (finite | undefined)

    reached = Root(z, state.t, newton.tangent, scaled(1 / stride, newton.tangent - anchor.tangent))
    onward = reached, _next_lap(gauge, state.lap, reached, stride)
    anchor, lap = choose(stage_done, onward, (anchor, state.lap))
    cut = xp.where(singular_end, _CUT_IF_SINGULAR, _CUT)
    stride *= xp.where(stage_done, _stride_growth(gauge, move, before, after), cut)
    t = xp.where(stage_done & (anchor.t + _STRETCH * stride > 1), 1, anchor.t + stride)
    new_stage = stage_done | ~sound

    z = choose(restarts, 0, choose(new_stage, _predicted(anchor, t), z))
    refit = state.refit._replace(z=z, jacobians=state.refit.jacobians + 1)
    state = state._replace(
        refit=refit.accepted(accepted, progress.error),
        t=xp.where(new_stage & ~restarts, t, state.t),
        corrections=xp.where(new_stage, 0, state.corrections + 1),
        anchor=anchor,
        lap=lap,
        undefined=undefined,
        turned=state.turned | ~newton.positive,
        history=progress.history,
    )
    return _stop_if_ended(contract, state, found, singular_end)


def _path_gauge(contract: Contract, start: Start) -> Gauge:
    """The refit's gauge, but with a typical unit for any parameter that the weights do not move.

    Such a parameter's own unit is its rounding, beside which every prediction would miss by millions.
    """
    xp = namespace(start.z)
    gauge = contract.gauge(start.distance)
    typical = xp.maximum(gauge.unit, 1 / gauge.typical_size_per_length[..., None])
    return gauge._replace(unit=xp.where(gauge.unit < 2 * contract.metric.unit.least, typical, gauge.unit))


def _next_lap(gauge: Gauge, lap: Lap, reached: Root, stride: Any) -> Lap:
    """The lap after a stage of this `stride` has `reached` a root. A root that has slowed down starts afresh."""
    xp = namespace(stride)
    speed = gauge.size(reached.tangent)
    faster, slower = speed > _LAP_SPEED * lap.speed, _LAP_SPEED * speed < lap.speed
    length = xp.where(faster, gauge.size(reached.z - lap.z) / xp.log(speed / lap.speed), np.inf)
    undiminished = faster & (length > _UNDIMINISHED * lap.length) & (stride < _CLOSING_IN * reached.t)
    streak = xp.where(slower | (length < _DIMINISHED * lap.length), 0, lap.streak + undiminished)
    following = Lap(reached.z, speed, length, streak)
    return choose(faster | slower, following, lap)


def _stride_growth(gauge: Gauge, move: Any, before: Any, after: Any) -> Any:
    """The next stride over the last. `before` and `after` are the moves that the stage's two tangents predict.

    The bend grows with the stride, and with the speed as a fold or a pole nears.
    """
    xp = namespace(move)
    by_bend = _AIMED_BEND / rules.bend(gauge, move, before, after)
    growth = xp.fmin(by_bend / xp.fmax(gauge.size(after) / gauge.size(before), 1), _MAX_GROWTH)
    # A short stage that bends sharply has crossed a kink, and the path is straight again.
    return xp.where(gauge.size(move) < rules.SHORT, xp.maximum(growth, 1), xp.maximum(growth, _CUT))


def _predicted(anchor: Root, t: Any) -> Any:
    """The root at `t` to second order, or to first if the second term is as large, as it is just past a kink."""
    first, second = scaled(t - anchor.t, anchor.tangent), scaled((t - anchor.t) ** 2 / 2, anchor.curvature)
    return anchor.z + first + choose(dot(second, second) < dot(first, first), second, 0)


def _stop_if_ended(contract: Contract, state: Path, found: Step, singular_end: Any) -> Path:
    """Stop a refit whose branch goes no further, or whose work is spent, and say why."""
    xp = namespace(state.t)
    refit, reached, newton = state.refit, state.anchor.t, found.newton
    # A point on a valley's wall can be singular although the branch is not, so there the end must be nearer.
    lost = singular_end & (1 - reached < xp.where(found.sheared, _LEAST_STRIDE, _AT_THE_END))
    in_doubt = (state.lap.streak >= _RUNAWAY_LAPS) & (state.lap.streak < _CERTAIN_LAPS)
    least = xp.where(in_doubt, _LEAST_STRIDE_IN_DOUBT, _LEAST_STRIDE)
    stuck = state.t - reached < least * xp.maximum(xp.minimum(reached, 1 - reached), _LEAST_T)
    # A branch ends at a fold, at a kink, or at the edge of the equation's domain. If none was seen, it may go on.
    has_end = state.turned | (newton.inverse_norm > _FOLD_INVERSE_NORM) | ~newton.regular | ~contract.smooth
    reason = xp.where(has_end, Reason.BRANCH_ENDS.value, Reason.WORK_LIMIT.value)
    runs_away = state.lap.streak >= _RUNAWAY_LAPS
    reason = xp.where(runs_away, Reason.NO_FINITE_ROOT.value, reason)
    reason = xp.where(lost, Reason.LOST_DIRECTION.value, reason)
    undefined = state.undefined & ~xp.isfinite(newton.value)
    ended = refit.pending & (lost | stuck)
    may_be_flat = ~contract.smooth & ~state.turned & ~undefined & ~runs_away
    refit = refit.stopped(ended, xp.where(undefined, Reason.NOT_FINITE.value, reason), for_good=~may_be_flat)
    refit = refit.stopped(refit.pending & (refit.jacobians >= contract.max_jacobians), Reason.WORK_LIMIT.value)
    refit = refit._replace(z=choose(ended, state.anchor.z, refit.z))
    return state._replace(refit=refit, active=refit.pending & ~ended)


FOLLOW = Phase(begin, evaluate, advance)
