"""The few rows that a Taylor polynomial describes badly, because they lie near a kink or a sharp bend.

Dropping a row moves theta by about 1 / n, so the number of rows that it can push across a kink does not grow with n.
Evaluating just those for each refit keeps leave-one-out linear in n. A poor choice of rows costs only time, since
`Remainder` then measures all that is still missed.
"""

from dataclasses import replace

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._problem.runner import Runner
from hoij._runtime.devices import floor_power_of_two
from hoij._solve.centre import Centre
from hoij._solve.scores import scores

_ROWS_PER_PARAMETER = 128  # About ten times as many as the longest shifts push across the kinks of Huber's loss.
_MOST_SHARE = 0.25  # The largest share of all rows to evaluate. With more, each refit may as well have whole passes.
_LINES = 8  # The number of random lines through the fit along which each row's second difference is taken.
# The standard deviation of each coordinate of a line's ends, in radii. All the lines then miss a row that bends at the
# radius with a chance of 4e-4.
_REACH = 2.0
_DIFFERENCE = 1e-4  # The finite-difference step for the rows' Jacobian at the fit, as a share of the radius.


def exact_row_count(size: int, n: int) -> int:
    """How many of `n` rows to evaluate for each refit, with `size` parameters; or zero if that would save little."""
    count = floor_power_of_two(min(_ROWS_PER_PARAMETER * size, _MOST_SHARE * n))
    return count if 4 * count >= _ROWS_PER_PARAMETER * size else 0


class ExactRows:
    """The `count` rows that bend most within `radius` of the fit, in whitened coordinates, where the fit is at 0."""

    def __init__(self, centre: Centre, runner: Runner, count: int, radius: float) -> None:
        structure = centre.local
        at_fit, bends = scores(structure, runner, np.zeros(structure.size)), np.zeros(runner.n)
        for z in _REACH * radius * np.random.default_rng(0).normal(size=(_LINES, structure.size)):
            second_difference = scores(structure, runner, z) + scores(structure, runner, -z) - 2 * at_fit
            bends = np.maximum(bends, np.nan_to_num(np.abs(second_difference).max(axis=1), nan=np.inf))
        rows = take_rows(structure.rows, np.argpartition(-bends, count)[:count])
        self._runner = Runner(replace(structure, rows=rows, present=np.ones(count), prior=None))
        step = _DIFFERENCE * radius
        values = self._runner.residuals(step * np.eye(structure.size + 1, structure.size, -1), many=True)
        self._at_fit, self._slopes = values[0], (values[1:] - values[0]) / step

    def beyond_tangent(self, points: np.ndarray) -> np.ndarray:
        """What these rows add to the equation at each of the `(m, D)` points, less its linear part at the fit."""
        return self._runner.residuals(points, many=True) - self._at_fit - points @ self._slopes
