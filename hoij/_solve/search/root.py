"""One search for a root at unit weights: Newton's method with a backtracking line search.

H is the Jacobian at the current point, which is the Hessian if the problem minimises an objective. The search has a
remedy for each way in which Newton's method can fail:

    H looks singular                  change to coordinates in which it may not be (`whitening.py`)
    H is not positive definite        descend once by L-BFGS (`approach.py`), or take a modified Newton step
    the steps creep along a valley    take each trial back to the valley's floor (`valley.py`)
    the steps are often shortened     look for a kink (`kinks.py`)
    the steps repeat, and H fades     record a *runaway*: the root is at infinity

If H is of the blocks kind, whitening, the modified step and the valley's floor are not available.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from hoij._linalg.equilibrated import EPS, diagonal_scale, equilibrate, factorize
from hoij._problem.structure import Structure
from hoij._solve.search.approach import approach, polished
from hoij._solve.search.kinks import jump_at_line_minimum
from hoij._solve.search.point import HostFactor, Point
from hoij._solve.search.valley import to_floor
from hoij._solve.search.whitening import confirmed, design_condition, whitened

_MAX_STEPS = 300
_MAX_HALVINGS = 50
_MAX_WHITENINGS = 4  # The most attempts to whiten a singular H. Each costs a Jacobian and its eigenvectors.
_NEGATIVE = 1e-10  # An eigenvalue of H that is below minus this share of the largest is not rounding.
RUNAWAY_STEPS = 8  # So many similar Newton steps in a row, over which the curvature fades, mean a root at infinity.
_FADING = 0.75  # Curvature fades over a step that leaves less than this share of it. An exponential tail leaves 1 / e.
_QUADRATIC = 0.01  # If the curvature changes over a step by less than this share, values need not be compared.
_VALLEY_STEPS = 40  # A descent that has taken so many steps is creeping along a valley.
_CUTS_PER_KINK_TEST = 5  # The search tests for a kink each time that so many steps have been shortened.
_CHEAP_JACOBIAN = 1e-3  # In estimated seconds. With a cheaper Jacobian, the search tries to get past a kink.
_STEPS_PAST_KINK = 20  # The most steps that are spent on trying to get past a kink.
_AT_ROUNDING = 20  # The search ends at a step within so many times the root's rounding error.
# Steps that have stopped halving are tested against the standard errors if they are below this share of the position,
# and otherwise once in so many, since that test costs the rows' scores.
_TINY_STEP, _TEST_EVERY = 1e-6, 5
# A step is negligible if it is within so many standard errors plus so many times the root's rounding error.
_SETTLED_ERRORS, _SETTLED_ROUNDINGS = 1e-6, 1e3
# The relative rounding error of a sum of scores. Whitening multiplies it by the design's condition number.
_SCORE_ROUNDING = 10 * EPS
_ARMIJO = 1e-4  # The usual constant of the Armijo test: the share of the predicted decrease that a step must achieve.
_FAST_CONTRACTION = 0.25  # If the next step is below this share of the last, a convex problem need not compare values.
VALUE_ROUNDING = 1e-9  # The relative change of the objective that is taken for rounding.
# A step for a singular equation leaves out directions whose singular value is below this share of the largest.
_LEAST_SINGULAR_VALUE = 1e-10
_LEAST_CURVATURE = 1e-8  # A modified Newton step raises each eigenvalue of H to at least this share of the largest.
# As shares of the objective: the decrease that a step off a saddle aims for, and the least that a modified Newton step
# must achieve.
_SADDLE_DECREASE, _LEAST_DECREASE = 1e-4, 1e-14


@dataclass
class Search:
    """The state of one search. `run` ends at a root if it can; `hoij._solve.search.diagnose` says why not."""

    point: Point  # The last point reached.
    found: bool = False  # Whether `point` is a root.
    factor: HostFactor | None = None  # The latest factorization of H, or None if H was singular.
    runaway: np.ndarray | None = None  # A shift of theta that Newton kept repeating.
    curves_down: bool = False  # The objective has been seen not to be convex.
    lowest: bool = False  # The search failed at the bottom of the objective, so no other start would do better.
    blocked: Point | None = None  # A trial point of the last line search at which the equation or H was not finite.
    kink: np.ndarray | None = None  # The jump in the gradient at a kink that stopped the descent.
    steps: int = 0
    cuts: int = 0  # The steps that the line search had to shorten.
    repeats: int = 0  # The latest steps in a row that look like a runaway.

    @property
    def structure(self) -> Structure:
        return self.point.evaluator.raw

    @property
    def stopped_by_kink(self) -> bool:
        """Whether a kink has stopped the descent, and Jacobians cost too much to try to get past it."""
        return self.kink is not None and self.point.evaluator.runner.jacobian_seconds > _CHEAP_JACOBIAN

    def run(self) -> Self:
        """Search from `point`. A root that was found in a whitening frame counts only if it is `confirmed`."""
        self.found = self._iterate()
        if self.found and self.factor is not None and self.point.evaluator.frame is not None:
            again = confirmed(self.point, -self.factor.solve(self.point.residual))
            self.point = again or self.point
            self.factor = None if again is None else factorize(again.jacobian)
            self.found = self.factor is not None and self._settled(self.factor)
        return self

    def _iterate(self) -> bool:
        """Take steps until the search ends, and return whether it ended at a root."""
        dense = self.point.evaluator.dense
        may_approach = self.structure.minimises and not (self.structure.convex and dense)  # L-BFGS is yet to be tried.
        whitenings = _MAX_WHITENINGS if dense else 0
        previous, step_limit = None, _MAX_STEPS
        while self.steps < step_limit and not self.stopped_by_kink:
            self.steps += 1
            if self.kink is not None:
                step_limit = min(step_limit, self.steps + _STEPS_PAST_KINK)
            point = self.point
            self.factor = factor = None  # The last factor may take gigabytes.
            self.factor = factor = point.factorize()
            # Whitening costs several Jacobians, and a descent may first show that a kink makes it pointless.
            may_whiten = factor is None and self.repeats < RUNAWAY_STEPS and whitenings
            if may_whiten and not (may_approach and not point.evaluator.smooth and is_indefinite(point)):
                whitenings -= 1
                if (moved := whitened(point)) is not None:
                    previous = None if previous is None else moved.evaluator.move(point.evaluator.shift(previous))
                    self.point = moved
                    continue
            if factor is not None and self.structure.minimises and not factor.is_positive():
                factor = None
            if factor is None:
                if self.repeats >= RUNAWAY_STEPS:
                    return False
                moved = self._approach() if may_approach else None
                may_approach = False
                if self.stopped_by_kink:
                    return False
                moved = moved or (self._modified_step() if dense else None)
            else:
                step = -factor.solve(point.residual)
                if np.all(np.abs(step) <= _AT_ROUNDING * point.rounding(factor)):
                    return True
                size = np.linalg.norm(step / factor.scales)
                stalled = previous is not None and size > np.linalg.norm(previous / factor.scales) / 2
                tiny = size < _TINY_STEP * np.linalg.norm(point.z / factor.scales)
                if stalled and (tiny or self.steps % _TEST_EVERY == 0) and self._settled(factor):
                    return True
                if self.steps == 1 and point.evaluator.avoids_jacobians and not tiny:
                    self.point = self._approach() or point
                    continue
                moved = self._newton_step(step, factor)
                whole = moved is not None and np.array_equal(moved.z, point.z + step)
                self.repeats = self.repeats + 1 if whole and _runs_away(step, previous, factor, moved) else 0
                if self.repeats >= RUNAWAY_STEPS:
                    self.runaway = point.evaluator.shift(step)
                previous = step
                self.cuts += not whole
                if not whole and self.cuts % _CUTS_PER_KINK_TEST == 0 and self._meets_kink(step, factor):
                    moved = self._approach() or moved
            if moved is None:
                return factor is not None and self._settled(factor)
            self.point = moved
        return False

    def _settled(self, factor: HostFactor) -> bool:
        """Whether the next Newton step is negligible beside the standard errors and rounding.

        This ends a search whose steps have stopped shrinking. It costs the rows' scores.
        """
        errors = self.point.standard_errors(factor)
        condition = 1.0 if self.point.evaluator.frame is None else design_condition(self.point)
        share = max(_SETTLED_ERRORS, _SCORE_ROUNDING * condition)
        # A parameter that a symmetry holds at zero has neither an error nor rounding of its own, so it takes the
        # others'.
        rounding = self.point.rounding(factor) + EPS * factor.scales * np.max(errors / factor.scales)
        slack = share * errors + _SETTLED_ROUNDINGS * rounding
        return bool(np.all(np.abs(factor.solve(self.point.residual)) <= slack) and np.isfinite(slack).all())

    def _backtrack(self, step: np.ndarray, acceptable: Callable[[Point, float], bool]) -> Point | None:
        """Halve `step` until `acceptable(trial, share of the step)` holds. Return that trial, or None if none does."""
        here, self.blocked = self.point, None
        by_values = self.structure.minimises and not self.structure.convex
        creeps = self.steps > _VALLEY_STEPS and not self.repeats and self.kink is None
        in_valley = by_values and creeps and here.evaluator.dense
        # With a kernel of its own, a value costs far less than a Jacobian, and so screens the shortened trials.
        values_first = by_values and not in_valley and not here.evaluator.shares_kernel
        for halvings in range(_MAX_HALVINGS):
            length = 0.5**halvings
            if np.array_equal(z := here.z + length * step, here.z):
                break
            if values_first and halvings:
                rise = here.evaluator.value_and_gradient(z)[0] - here.value
                if rise > VALUE_ROUNDING * (abs(here.value) + abs(here.residual @ step)):
                    continue
            trial = Point(here.evaluator, z)
            if not trial.finite:
                self.blocked = trial
                continue
            if in_valley:
                trial = to_floor(trial, step, diagonal_scale(here.jacobian), length * abs(here.residual @ step))
            if acceptable(trial, length):
                return trial
        return None

    def _newton_step(self, step: np.ndarray, factor: HostFactor) -> Point | None:
        """The point that a line search along Newton's `step` accepts, or None.

        A trial is judged by the length of the step that would follow it, and if need be by the Armijo test.
        """
        here, size = self.point, np.linalg.norm(step / factor.scales)
        slope = abs(here.residual @ step)

        def acceptable(trial: Point, length: float) -> bool:
            # The length of the next step, by the present Jacobian, does not depend on the equations' units.
            ratio = np.linalg.norm(factor.solve(trial.residual) / factor.scales) / size
            shrinks = ratio < 1 - length / 4
            if not self.structure.minimises:
                return bool(shrinks) and (length == 1 or factorize(trial.jacobian) is not None)
            if self.structure.convex and (ratio < _FAST_CONTRACTION or trial.residual @ step <= 0):
                return True
            # Where large terms cancel, rounding in the values can hide a decrease that the derivatives show plainly.
            change = np.linalg.norm(_curvature_left(step, factor, trial) - step / factor.scales) / size
            if ratio < _FAST_CONTRACTION and change < _QUADRATIC and np.isfinite(trial.value):
                return True
            decrease = here.value - trial.value
            rounding = VALUE_ROUNDING * (abs(here.value) + slope)
            return bool(decrease > _ARMIJO * length * slope or (shrinks and decrease > -rounding))

        return self._backtrack(step, acceptable)

    def _meets_kink(self, step: np.ndarray, factor: HostFactor) -> bool:
        """Whether the lowest point along `step` is on a kink. A convex or smooth problem is not tested."""
        evaluator = self.point.evaluator
        if self.kink is not None or not self.structure.minimises or self.structure.convex or evaluator.smooth:
            return False
        return jump_at_line_minimum(evaluator.value_and_gradient, self.point.z, step, factor.scales) is not None

    def _approach(self) -> Point | None:
        """Descend by L-BFGS, and record any kink that stops it. Return the point reached if it is lower, or None."""
        here, evaluator = self.point, self.point.evaluator
        scale = diagonal_scale(here.jacobian)
        z, jump = approach(evaluator.value_and_gradient, here.z, scale, smooth=evaluator.smooth)
        # A start may lie just where JAX's formula for a derivative is wrong, as that of `i0` is at zero.
        self.kink = None if self.steps <= 1 and np.array_equal(z, here.z) else jump
        if self.stopped_by_kink:
            return None
        moved = Point(evaluator, polished(evaluator, z, scale) if evaluator.avoids_jacobians else z)
        return moved if moved.finite and moved.value < here.value else None

    def _modified_step(self) -> Point | None:
        """The next point from where H is singular, or is a Hessian that is not positive definite. None if none helps.

        An equation takes a least-squares step. An objective takes Newton's step with H's eigenvalues made positive.
        """
        here = self.point
        rows, columns, _ = equilibrate(here.jacobian)
        if not self.structure.minimises:
            scaled = rows[:, None] * here.jacobian * columns
            step = -columns * np.linalg.lstsq(scaled, rows * here.residual, rcond=_LEAST_SINGULAR_VALUE)[0]
            goal = (1 - _ARMIJO) * np.linalg.norm(rows * here.residual)
            return self._backtrack(step, lambda trial, _: bool(np.linalg.norm(rows * trial.residual) < goal))
        scale = np.sqrt(rows * columns)
        values, vectors = np.linalg.eigh(scale[:, None] * here.jacobian * scale)
        along = vectors.T @ (scale * here.residual)
        step = -along / np.maximum(np.abs(values), _LEAST_CURVATURE * max(np.abs(values).max(), 1))
        if values[0] < -_NEGATIVE * np.abs(values).max():
            self.curves_down = not self.structure.convex
            # At a saddle the gradient is no guide: go far enough downhill for the value to show it.
            length = np.sqrt(_SADDLE_DECREASE * (abs(here.value) or 1.0) / -values[0])
            step[0] = np.copysign(max(abs(step[0]), length), step[0])
        least = _LEAST_DECREASE * abs(here.value)
        return self._backtrack(scale * (vectors @ step), lambda trial, _: bool(trial.value < here.value - least))


def is_indefinite(point: Point) -> bool:
    """Whether the Hessian has a negative curvature that is not rounding."""
    scale = diagonal_scale(point.jacobian)
    return bool(lapack.dpotrf(scale[:, None] * point.jacobian * scale + _LEAST_CURVATURE * np.eye(len(scale)))[1])


def _curvature_left(step: np.ndarray, factor: HostFactor, end: Point) -> np.ndarray:
    """H^-1 J `step` in the factor's units, for the Jacobians H at the step's start and J at its `end`.

    It equals the step if the Jacobian has not changed, and is shorter if the curvature has faded.
    """
    return factor.solve(end.jacobian @ step) / factor.scales


def _runs_away(step: np.ndarray, previous: np.ndarray | None, factor: HostFactor, end: Point | None) -> bool:
    """Whether `step` is like the previous one, and the curvature along it fades. In a valley it does not fade."""
    if previous is None or end is None or not np.linalg.norm(step - previous) < 0.5 * np.linalg.norm(previous):
        return False
    scaled = step / factor.scales
    return bool(_curvature_left(step, factor, end) @ scaled < _FADING * scaled @ scaled)
