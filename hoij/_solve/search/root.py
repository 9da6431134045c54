"""The search for a root at unit weights: damped Newton steps, made safe where H is not."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from hoij._linalg.equilibrated import EPS, Inverse, equilibrate, factorize
from hoij._problem.structure import Structure
from hoij._solve.search.approach import approach
from hoij._solve.search.kinks import jump_at_line_minimum
from hoij._solve.search.point import Point
from hoij._solve.search.valley import to_floor
from hoij._solve.search.whitening import confirmed, design_condition, whitened
from hoij._solve.unit import standard_errors

_MAX_STEPS = 300
_MAX_HALVINGS = 50
_MAX_WHITENINGS = 4  # Attempts, each of which costs a Jacobian and its eigenvectors.
_NEGATIVE = 1e-10  # Of the largest curvature. Any that is further below zero is not rounding.
RUNAWAY_STEPS = 8  # So many like Newton steps in a row mean that the root is at infinity,
_FADING = 0.75  # if each leaves less than this share of the curvature along it. An exponential tail leaves 1 / e.
_QUADRATIC = 0.01  # A step over which the curvature changes by less than this share can do without the values.
_VALLEY_STEPS = 40  # A descent that has taken so many steps is creeping along a valley.
_CUTS_PER_LOOK = 5  # After each so many steps that had to be cut, a search looks for a kink.
_CHEAP_JACOBIAN = 1e-3  # Seconds. With such a Jacobian, a search that a kink has stopped goes on in case it gets past,
_STEPS_PAST_KINK = 20  # for so many steps.
_AT_ROUNDING = 20  # Times what rounding moves a root. A step within this ends the search.
# Steps that have stopped halving are tested against the standard errors if they are below this share of the position,
# and otherwise once in so many, since that test costs the rows' scores.
_TINY_STEP, _TEST_EVERY = 1e-6, 5
_SETTLED_ERRORS, _SETTLED_ROUNDINGS = 1e-6, 1e3  # Such a step may be so many standard errors, plus so many roundings.
_SCORE_ROUNDING = 10 * EPS  # Relative, in a sum of scores. Whitening multiplies it by the design's condition number.
_ARMIJO = 1e-4  # The usual share of the promised decrease.
_FAST_CONTRACTION = 0.25  # A convex problem whose next step is below this share need not compare values.
VALUE_ROUNDING = 1e-9  # Relative, in the objective.
_LEAST_SINGULAR_VALUE = 1e-10  # Of the largest. A step for a singular equation leaves out the directions below it.
_LEAST_CURVATURE = 1e-8  # Of the largest. A step downhill takes every direction to have this much.
_SADDLE_GAIN, _LEAST_GAIN = 1e-4, 1e-14  # Of the objective: what a step off a saddle aims for, and the least to accept.


@dataclass
class Search:
    """The state of one search. `run` ends at a root if it can; `hoij._solve.search.diagnose` says why not."""

    point: Point
    found: bool = False
    factor: Inverse | None = None
    runaway: np.ndarray | None = None  # A shift of theta that Newton kept repeating.
    curves_down: bool = False  # The objective has been seen not to be convex.
    lowest: bool = False  # It failed at the bottom of the objective, so no other start would do better.
    blocked: Point | None = None  # A trial of the last step that was not finite.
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
        self.found = self._iterate()
        if self.found and self.factor is not None and self.point.evaluator.frame is not None:
            again = confirmed(self.point, -self.factor.solve(self.point.residual))
            self.point, self.factor = again or self.point, None if again is None else factorize(again.jacobian)
            self.found = self.factor is not None and self._settled(self.factor)
        return self

    def _iterate(self) -> bool:
        may_approach, whitenings = self.structure.minimises and not self.structure.convex, _MAX_WHITENINGS
        previous, last_step = None, _MAX_STEPS
        while self.steps < last_step and not self.stopped_by_kink:
            self.steps += 1
            if self.kink is not None:
                last_step = min(last_step, self.steps + _STEPS_PAST_KINK)
            point = self.point
            factor = self.factor = factorize(point.jacobian)
            # Whitening costs several Jacobians, and a descent may first show that a kink makes it pointless.
            kinks_first = factor is None and may_approach and not point.evaluator.smooth and _is_indefinite(point)
            if factor is None and self.repeats < RUNAWAY_STEPS and whitenings and not kinks_first:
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
                moved = moved or self._unsafe_step()
            else:
                step = -factor.solve(point.residual)
                if np.all(np.abs(step) <= _AT_ROUNDING * point.rounding(factor)):
                    return True
                size = np.linalg.norm(step / factor.scales)
                stalled = previous is not None and size > np.linalg.norm(previous / factor.scales) / 2
                tiny = size < _TINY_STEP * np.linalg.norm(point.z / factor.scales)
                if stalled and (tiny or self.steps % _TEST_EVERY == 0) and self._settled(factor):
                    return True
                moved = self._newton_step(step, factor)
                whole = moved is not None and np.array_equal(moved.z, point.z + step)
                self.repeats = self.repeats + 1 if whole and _runs_on(step, previous, factor, moved) else 0
                if self.repeats >= RUNAWAY_STEPS:
                    self.runaway = point.evaluator.shift(step)
                previous, self.cuts = step, self.cuts + (not whole)
                if not whole and self.cuts % _CUTS_PER_LOOK == 0 and self._meets_kink(step, factor):
                    moved = self._approach() or moved
            if moved is None:
                return factor is not None and self._settled(factor)
            self.point = moved
        return False

    def _settled(self, factor: Inverse) -> bool:
        """Whether a step that has stopped shrinking is too small to matter."""
        errors = standard_errors(factor.solve(self.point.scores()))
        condition = 1.0 if self.point.evaluator.frame is None else design_condition(self.point)
        share = max(_SETTLED_ERRORS, _SCORE_ROUNDING * condition)
        slack = share * errors + _SETTLED_ROUNDINGS * self.point.rounding(factor)
        return bool(np.all(np.abs(factor.solve(self.point.residual)) <= slack) and np.isfinite(slack).all())

    def _backtrack(self, step: np.ndarray, better: Callable[[Point, float], bool]) -> Point | None:
        """The first trial along `step` that is `better`, which is also given its share of the step."""
        here, self.blocked = self.point, None
        by_values = self.structure.minimises and not self.structure.convex
        in_valley = by_values and self.steps > _VALLEY_STEPS and not self.repeats and self.kink is None
        screens = by_values and not in_valley and not here.evaluator.shares_kernel  # A value then costs far less.
        for halvings in range(_MAX_HALVINGS):
            length = 0.5**halvings
            if np.array_equal(z := here.z + length * step, here.z):
                break
            if screens and halvings:
                rise = here.evaluator.value_and_gradient(z)[0] - here.value
                if rise > VALUE_ROUNDING * (abs(here.value) + abs(here.residual @ step)):
                    continue
            trial = Point(here.evaluator, z)
            if not trial.finite:
                self.blocked = trial
                continue
            if in_valley:
                trial = to_floor(trial, step, _diagonal_scale(here), length * abs(here.residual @ step))
            if better(trial, length):
                return trial
        return None

    def _newton_step(self, step: np.ndarray, factor: Inverse) -> Point | None:
        here, size = self.point, np.linalg.norm(step / factor.scales)
        slope = abs(here.residual @ step)

        def better(trial: Point, length: float) -> bool:
            # The length of the next step, by the present Jacobian, does not depend on the equations' units.
            ratio = np.linalg.norm(factor.solve(trial.residual) / factor.scales) / size
            shrinks = ratio < 1 - length / 4
            if not self.structure.minimises:
                return bool(shrinks) and (length == 1 or factorize(trial.jacobian) is not None)
            if self.structure.convex and (ratio < _FAST_CONTRACTION or trial.residual @ step <= 0):
                return True
            # Where large terms cancel, rounding in the values can hide a gain that the derivatives show plainly.
            change = np.linalg.norm(_curvature_left(step, factor, trial) - step / factor.scales) / size
            if ratio < _FAST_CONTRACTION and change < _QUADRATIC and np.isfinite(trial.value):
                return True
            gain = here.value - trial.value
            rounding = VALUE_ROUNDING * (abs(here.value) + slope)
            return bool(gain > _ARMIJO * length * slope or (shrinks and gain > -rounding))

        return self._backtrack(step, better)

    def _meets_kink(self, step: np.ndarray, factor: Inverse) -> bool:
        evaluator = self.point.evaluator
        if self.kink is not None or not self.structure.minimises or self.structure.convex or evaluator.smooth:
            return False
        return jump_at_line_minimum(evaluator.value_and_gradient, self.point.z, step, factor.scales) is not None

    def _approach(self) -> Point | None:
        here, evaluator = self.point, self.point.evaluator
        z, jump = approach(evaluator.value_and_gradient, here.z, _diagonal_scale(here), smooth=evaluator.smooth)
        # A start may lie just where JAX's formula for a derivative is wrong, as that of `i0` is at zero.
        self.kink = None if self.steps == 1 and np.array_equal(z, here.z) else jump
        if self.stopped_by_kink:
            return None
        moved = Point(evaluator, z)
        return moved if moved.finite and moved.value < here.value else None

    def _unsafe_step(self) -> Point | None:
        """A step from where H is singular, or is not positive definite although it should be."""
        here = self.point
        rows, columns, _ = equilibrate(here.jacobian)
        if not self.structure.minimises:
            scaled = rows[:, None] * here.jacobian * columns
            step = -columns * np.linalg.lstsq(scaled, rows * here.residual, rcond=_LEAST_SINGULAR_VALUE)[0]
            size = np.linalg.norm(rows * here.residual)
            return self._backtrack(
                step, lambda trial, _: bool(np.linalg.norm(rows * trial.residual) < (1 - _ARMIJO) * size)
            )
        scale = np.sqrt(rows * columns)
        values, vectors = np.linalg.eigh(scale[:, None] * here.jacobian * scale)
        along = vectors.T @ (scale * here.residual)
        step = -along / np.maximum(np.abs(values), _LEAST_CURVATURE * max(np.abs(values).max(), 1))
        if values[0] < -_NEGATIVE * np.abs(values).max():
            self.curves_down = not self.structure.convex
            # At a saddle the gradient is no guide: go far enough downhill for the value to show it.
            length = np.sqrt(_SADDLE_GAIN * (abs(here.value) or 1.0) / -values[0])
            step[0] = np.copysign(max(abs(step[0]), length), step[0])
        least = _LEAST_GAIN * abs(here.value)
        return self._backtrack(scale * (vectors @ step), lambda trial, _: bool(trial.value < here.value - least))


def _diagonal_scale(point: Point) -> np.ndarray:
    """The units in which the Hessian has a diagonal of ones."""
    diagonal = np.abs(np.diag(point.jacobian))
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _is_indefinite(point: Point) -> bool:
    """Whether the Hessian has a negative curvature that is not rounding."""
    scale = _diagonal_scale(point)
    return bool(lapack.dpotrf(scale[:, None] * point.jacobian * scale + _LEAST_CURVATURE * np.eye(len(scale)))[1])


def _curvature_left(step: np.ndarray, factor: Inverse, end: Point) -> np.ndarray:
    """H^-1 H' `step` in the factor's units, for the Jacobians H at a step's start and H' at its `end`."""
    return factor.solve(end.jacobian @ step) / factor.scales


def _runs_on(step: np.ndarray, previous: np.ndarray | None, factor: Inverse, end: Point | None) -> bool:
    """Whether a step is like the previous one, and the curvature along it fades. In a valley it does not."""
    if previous is None or end is None or not np.linalg.norm(step - previous) < 0.5 * np.linalg.norm(previous):
        return False
    scaled = step / factor.scales
    return bool(_curvature_left(step, factor, end) @ scaled < _FADING * scaled @ scaled)
