"""The steps of L-BFGS for a batch of refits of a large model, on the host. `lbfgs.py` decides when each has finished.

The first guess J0 of a refit's Hessian J is the fit's, less any row that the refit drops. All vectors are in theta, and
arrays have a first axis over the batch. A *size* is a length in the unit of error.
"""

from typing import NamedTuple

import jax
import numpy as np

from hoij._linalg.batches import dot
from hoij._linalg.low_rank import BlockDowndate
from hoij._linalg.secants import MEMORY, Secant, quasi_newton_step
from hoij._refit import rules
from hoij._refit.shortcuts.large.passes import Passes

_ROUGH_STEP = 2e-4  # A pass is in float32 if it should find a step of more than this size.
_FIRST_RATE = 0.02  # The share of a refit's first step that its second is expected to have.
_STALLED = 0.7  # A short step of more than this share of the last may be float32's rounding, and ends the rough passes.
_CLEAR_OF_ROUNDING = 100.0  # A step shows J only if its size is so many times that of the rounding.
# A step shows that the rows are not convex if they and a ridge curve by less than this share of the ridge alone.
_LEAST_CURVATURE = 0.9


class Setting(NamedTuple):
    """What stays the same throughout each refit's descent."""

    weights: np.ndarray
    unit: np.ndarray  # The unit of error of each parameter.
    rounding: np.ndarray  # The size of the rounding error in any step.
    downdate: BlockDowndate | None  # The dropped row.


class Point(NamedTuple):
    """The objective near one theta of each refit."""

    theta: np.ndarray
    value: np.ndarray  # NaN if the pass was in float32.
    gradient: np.ndarray
    chord: np.ndarray  # J0^-1 times the gradient, which is a step to subtract from theta.
    size: np.ndarray  # That step's size.

    @classmethod
    def of(
        cls, setting: Setting, theta: np.ndarray, value: np.ndarray, gradient: np.ndarray, solved: np.ndarray
    ) -> "Point":
        """`solved` is the gradient times the inverse of the fit's own Hessian."""
        chord = solved if setting.downdate is None else setting.downdate.solve(solved, gradient)
        sizes = chord / setting.unit
        return cls(theta, value, gradient, chord, np.maximum(sizes.max(axis=1), -sizes.min(axis=1)))

    @property
    def length(self) -> np.ndarray:
        """The length of the chord step in the norm of J0."""
        return np.sqrt(np.abs(dot(self.gradient, self.chord)))


class Descent(NamedTuple):
    """The state of a batch."""

    setting: Setting
    point: Point  # The lowest so far.
    share: np.ndarray  # The share of L-BFGS's step to try next. It halves after each trial that is not lower.
    rough: np.ndarray  # The next pass is in float32.
    secants: list[Secant]
    inverse_norm: np.ndarray  # The largest `Secant.inverse_norm` so far.
    travelled: np.ndarray  # The lengths of all the moves added up, in the norm of J.

    @classmethod
    def at_fit(cls, passes: Passes, setting: Setting, origin: np.ndarray, dropped: np.ndarray | None) -> "Descent":
        """The state before any step. If each refit drops a row, that row gives its gradient, which spares a pass."""
        count = len(setting.weights)
        theta, rough = np.tile(origin, (count, 1)), np.full(count, passes.may_be_rough)
        if dropped is None:
            value, gradient = passes.at(theta, setting.weights, rough)
            solved = passes.solve(gradient)
        else:
            downdate, value, gradient, solved = passes.without_rows(dropped)
            setting = setting._replace(downdate=downdate)
        point = Point.of(setting, theta, value, gradient, solved)
        rough &= _FIRST_RATE * point.size > _ROUGH_STEP
        return cls(setting, point, np.ones(count), rough, [], np.zeros(count), np.zeros(count))

    def stepped(self, passes: Passes, ridge: np.ndarray | None) -> tuple["Descent", np.ndarray]:
        """The state after one trial step, and whether each refit may go on: not if it has met too little curvature.

        `ridge` holds the strengths of a ridge penalty, if the objective should curve at least as much as that does.
        """
        here, setting = self.point, self.setting
        move = quasi_newton_step(self.secants, here.gradient, here.chord) * -self.share[:, None]
        value, gradient = passes.at(theta := here.theta + move, setting.weights, self.rough)
        point = Point.of(setting, theta, value, gradient, passes.solve(gradient))
        before, after = dot(move, here.gradient), dot(move, gradient)  # The slopes at the move's two ends.
        # A rough pass has no value, and is judged by its slopes alone.
        values = np.where(self.rough, np.nan, here.value), np.where(self.rough, 0, value)
        lower, is_short = rules.sufficient_decrease(*values, before, after), here.size < rules.SHORT
        # If the first exact pass finds no shorter step, the last rough ones may have been mostly rounding. No share of
        # their step need be lower, so the descent begins afresh from the exact point.
        is_first_exact = np.isnan(here.value) & ~self.rough & np.isfinite(value + after)
        restarts = is_first_exact & is_short & (~lower | (point.size > _STALLED * here.size))
        lower |= restarts
        secants = [each._replace(weight=each.weight * ~restarts) for each in self.secants]
        if not lower.all():
            point = jax.tree.map(lambda new, old: np.where(lower, new.T, old.T).T, point, here)

        curves_up = (before < 0) & (after - before > (0 if ridge is None else _LEAST_CURVATURE * (move**2 @ ridge)))
        is_clear = (here.size > _CLEAR_OF_ROUNDING * setting.rounding) & ~restarts
        weight = np.where(lower & curves_up & is_clear, 1 / (after - before), 0)
        secant = Secant(move, point.gradient - here.gradient, point.chord - here.chord, weight)
        rate = point.size / here.size
        stays_rough = (point.size * np.minimum(rate, 1) > _ROUGH_STEP) & ~(is_short & (rate > _STALLED))
        advanced = self._replace(
            point=point,
            share=np.where(lower, np.minimum(2 * self.share, 1), self.share / 2),
            rough=self.rough & lower & curves_up & stays_rough,
            secants=[*secants, secant][-MEMORY:],
            inverse_norm=np.maximum(self.inverse_norm, secant.inverse_norm),
            travelled=self.travelled + np.where(weight > 0, weight**-0.5, 0),
        )
        # Rounding, float32 and a trial outside the loss's domain say nothing of the curvature.
        in_doubt = ~is_clear | (self.rough & (is_short | ~lower)) | ~np.isfinite(after)
        return advanced, np.isfinite(before) & (curves_up | in_doubt)
