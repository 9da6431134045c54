"""Following a root from the fit, as the weights move along 1 + t (w - 1).

The whole way is tried first. If that cannot be shown to stay on the fit's branch, it is cut into stages. A stage
predicts its end from the tangent at its start, corrects that by Newton steps, and must pass `rules.same_branch`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hoij._refit import rules
from hoij._refit.newton import History, Newton, assess, newton_step
from hoij._refit.phase import Calls, Phase, Prospect
from hoij._refit.state import Contract, Gauge, Reason, Refit
from hoij._series.starts import Start

_MAX_CORRECTIONS = 12  # In one stage.
_CONTRACTION = 0.6  # Newton's steps shrink at least so fast within the basin of one root.
_CORRECTED = 0.1  # Of a stage's move. What a step this short leaves is too little to mislead the next stage.
_AIMED_BEND = 0.65  # Of what `rules.same_branch` allows, so that few stages are rejected.
_MAX_GROWTH = 3.0  # Of the stride, after a stage is accepted,
_CUT = 0.35  # and after one is rejected.
_STRETCH = 1.1  # A stride is lengthened by so much, rather than leave a sliver for another stage.
_CUT_IF_SINGULAR = 0.9  # If only the very end is singular, go most of the way there.
_AT_THE_END = 0.02  # Singular at t = 1 and regular this near to it: the refit has lost a direction.
_LEAST_STRIDE = 1e-4  # Of the way from the nearer end. A branch that needs shorter stages has ended.
_LEAST_T = 1e-12
_NEARLY_SINGULAR = 0.01
_STILL_MOVING = 0.15  # Of the longest move. Stages shrink towards a fold, but not on the way to infinity.


class Root(NamedTuple):
    """A point on the branch."""

    z: Any
    t: Any
    tangent: Any
    curvature: Any  # The second derivative in t, from the last two tangents.


class Path(NamedTuple):
    refit: Refit
    active: Any
    t: Any  # Where the present stage ends.
    corrections: Any  # In the present stage.
    anchor: Root  # Where it starts.
    last_move: Any
    longest_move: Any
    turned: Any  # Some Jacobian on the way was not positive.
    history: History


def begin(contract: Contract, start: Start, refit: Refit, prospect: Prospect) -> Path:
    zero, nothing = jnp.zeros_like(refit.z), jnp.zeros_like(refit.rate)
    refit = refit._replace(z=jnp.where(refit.pending & ~(refit.rate < 1), start.tangent, refit.z))
    fit = Root(zero, nothing, start.tangent, zero)
    return Path(
        refit, refit.pending, nothing + 1, jnp.int32(0), fit, nothing, nothing, jnp.array(False), History.at_fit(zero)
    )


def evaluate(calls: Calls, state: Path) -> Newton:
    found, singular = calls.linearise(state.refit.z, state.t), calls.contract.singular
    return calls.in_turn(newton_step, found, state.history.preimages, shared=(singular,), minimises=calls.minimises)


def advance(contract: Contract, start: Start, state: Path, newton: Newton) -> Path:
    gauge, anchor = contract.gauge(start.distance), state.anchor
    progress = assess(contract, start, state.refit.z, newton, state.history)
    z, stride, final = state.refit.z - newton.step, state.t - anchor.t, state.t == 1
    move, before, after = z - anchor.z, stride * anchor.tangent, stride * newton.tangent
    moved = gauge.size(move)

    whole_way, first = final & (anchor.t == 0), state.corrections == 0
    affine = whole_way & ~first & rules.is_affine(contract, newton.drift, gauge.size(state.refit.z - state.history.z))
    corrected = progress.step <= jnp.maximum(_CORRECTED * moved, contract.aim)
    contracts = progress.step <= _CONTRACTION * jnp.where(first, moved, state.history.step)
    on_branch = newton.positive & (contracts | (progress.step < rules.SHORT))
    on_branch &= ~corrected | rules.same_branch(gauge, move, before, after)
    # The first Jacobian of all cannot yet show that the equation is affine.
    sound = newton.regular & (on_branch | affine | (whole_way & first)) & (state.corrections < _MAX_CORRECTIONS)
    accepted = sound & final & progress.converged & ((on_branch & corrected) | affine)
    staged = sound & ~final & corrected

    singular_end = final & ~newton.regular & jnp.isfinite(newton.value)
    reached = Root(z, state.t, newton.tangent, (newton.tangent - anchor.tangent) / stride)
    anchor = jax.tree.map(lambda new, old: jnp.where(staged, new, old), reached, anchor)
    cut = jnp.where(singular_end, _CUT_IF_SINGULAR, _CUT)
    stride *= jnp.where(staged, _growth(gauge, move, before, after), cut)
    t = jnp.where(staged & (anchor.t + _STRETCH * stride > 1), 1, anchor.t + stride)
    new_stage = staged | ~sound

    # On the way to infinity, stages shrink at last only because J is about to count as singular.
    last_move = jnp.where(staged & (contract.singular * newton.gain < _NEARLY_SINGULAR), moved, state.last_move)
    state = state._replace(
        refit=state.refit._replace(
            z=jnp.where(new_stage, _predicted(anchor, t), z), rate=progress.rate, jacobians=state.refit.jacobians + 1
        ).accepted(accepted, progress.error),
        t=jnp.where(new_stage, t, state.t),
        corrections=jnp.where(new_stage, 0, state.corrections + 1),
        anchor=anchor,
        last_move=last_move,
        longest_move=jnp.maximum(state.longest_move, last_move),
        turned=state.turned | ~newton.positive,
        history=progress.history,
    )
    return _unless_ended(contract, state, singular_end)


def _growth(gauge: Gauge, move: Array, before: Array, after: Array) -> Array:
    """The next stride over the last. The bend grows with the stride, and with the speed as a fold or a pole nears."""
    by_bend = _AIMED_BEND / rules.bend(gauge, move, before, after)
    growth = jnp.fmin(by_bend / jnp.fmax(gauge.size(after) / gauge.size(before), 1), _MAX_GROWTH)
    # A short stage that bends sharply has crossed a kink, and the path is straight again.
    return jnp.where(gauge.size(move) < rules.SHORT, jnp.maximum(growth, 1), jnp.maximum(growth, _CUT))


def _predicted(anchor: Root, t: Array) -> Array:
    """Second order, unless that term is as large as the first, as it is just past a kink."""
    first, second = (t - anchor.t) * anchor.tangent, (t - anchor.t) ** 2 / 2 * anchor.curvature
    return anchor.z + first + jnp.where(second @ second < first @ first, second, 0)


def _unless_ended(contract: Contract, state: Path, singular_end: Array) -> Path:
    """Stop a refit whose branch goes no further, or whose work is spent, and say why."""
    refit, reached = state.refit, state.anchor.t
    lost = singular_end & (1 - reached < _AT_THE_END)
    stuck = state.t - reached < _LEAST_STRIDE * jnp.clip(jnp.minimum(reached, 1 - reached), _LEAST_T)
    runs_away = (state.last_move > _STILL_MOVING * state.longest_move) & (state.last_move > rules.SHORT)
    why = jnp.where(runs_away, Reason.NO_FINITE_ROOT.value, Reason.BRANCH_ENDS.value)
    ended = refit.pending & (lost | stuck)
    flat_on_the_way = ~contract.smooth & ~state.turned
    refit = refit.stopped(ended, jnp.where(lost, Reason.LOST_DIRECTION.value, why), for_good=~flat_on_the_way)
    refit = refit.stopped(refit.pending & (refit.jacobians >= contract.max_jacobians), Reason.WORK_LIMIT.value)
    refit = refit._replace(z=jnp.where(ended, state.anchor.z, refit.z))
    return state._replace(refit=refit, active=refit.pending & ~ended)


FOLLOW = Phase(begin, evaluate, advance)
