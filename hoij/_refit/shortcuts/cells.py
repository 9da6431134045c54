"""What dropping some rows does to absorbed fixed effects.

A *cell* is the rows that one refit drops from one level of the absorbed factor. The level's other rows then have a new
mean of each column. That mean has a closed form in the cell's own sums, so nothing here looks at those other rows.
"""

from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._problem.absorbed import Absorbed
from hoij._refit.shortcuts.levels import Levels, summing
from hoij._solve.centre import Centre
from hoij._weights.sets import DroppedGroups, DroppedRows, Weights

# The least share of a level's curvature that its other rows must have. It is found by subtraction, and needs its
# digits.
_LEAST_KEPT = 1e-6


def has_cells(centre: Centre, weights: Weights) -> bool:
    """Whether each refit drops rows of its own, and the effects of all factors but the largest are parameters."""
    drops_rows = isinstance(weights, DroppedRows | DroppedGroups)
    return drops_rows and isinstance(centre.raw, Absorbed) and not centre.raw.iterates


class Cells(NamedTuple):
    """The cells of some refits. Every array but `of_row` has a first axis of cells."""

    of_row: np.ndarray  # The cell of each dropped row.
    owner: np.ndarray  # The refit that drops the cell.
    level: np.ndarray
    # The total curvature of the level's other rows: zero if there are none, and NaN if rounding hides it.
    kept: np.ndarray
    moved: np.ndarray  # Minus the mean of each column over the level's other rows, weighted by their curvature.
    slopes: np.ndarray  # The sum of the slopes of the cell's rows, for each linear index.
    # For counts, the factor that makes the fitted means of the level's other rows match their total count. Otherwise
    # one.
    ratio: np.ndarray

    @classmethod
    def of(cls, levels: Levels, rows: np.ndarray, owner: np.ndarray) -> "Cells":
        """The cells of the dropped `rows`, which must all be `Levels.used`. `owner` is the refit that drops each."""
        count, terms = len(levels.sizes), take_rows(levels.terms, rows)
        keys, of_row = np.unique(owner * count + levels.level[rows], return_inverse=True)
        (owner, level), total = np.divmod(keys, count), summing(of_row, len(keys))
        whole, kept = np.bincount(of_row) == levels.sizes[level], levels.curvature[level] - total @ terms.curvature
        kept = np.where(whole, 0, np.where(kept > _LEAST_KEPT * levels.curvature[level], kept, np.nan))
        inverse, slopes = np.where(whole, 0, 1 / np.where(whole, 1, kept)), total @ terms.slopes
        moved = summing(of_row, len(keys), terms.curvature) @ terms.columns * inverse[:, None]
        ratio = np.maximum(1 + slopes[:, 0] * inverse, 0) if levels.structure.poisson else np.ones(len(keys))
        return cls(of_row, owner, level, kept, moved, slopes, ratio)

    def of_kept_levels(self) -> "Cells":
        """The cells whose level has other rows. The result's `of_row` is empty."""
        return Cells(np.empty(0, int), *take_rows(self[1:], self.kept != 0))
