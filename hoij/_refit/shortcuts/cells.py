"""What dropping some rows does to absorbed effects. A cell is the rows of one level that one refit drops.

The level's other rows then have a new mean of each column. That has a closed form in the cell's own sums, so nothing
here looks at those other rows.
"""

from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._problem.absorbed import Absorbed
from hoij._refit.shortcuts.levels import Levels, summing
from hoij._solve.centre import Centre
from hoij._weights.sets import DroppedGroups, DroppedRows, Weights

_LEAST_KEPT = 1e-6  # Of a level's curvature. What is left is found by subtraction, and needs its digits.


def has_cells(centre: Centre, weights: Weights) -> bool:
    """Whether each of these refits drops rows of its own, and only the largest factor is not among the parameters."""
    structure = centre.raw
    return (
        isinstance(structure, Absorbed) and not structure.iterates and isinstance(weights, DroppedRows | DroppedGroups)
    )


class Cells(NamedTuple):
    of_row: np.ndarray
    owner: np.ndarray  # The refit that drops it.
    level: np.ndarray
    kept: np.ndarray  # The curvature of the level's other rows. It is zero if there are none, and NaN if it is unsure.
    moved: np.ndarray  # Minus their mean of the columns.
    slopes: np.ndarray  # The cell's sums.
    ratio: np.ndarray  # For counts: by which those rows' means are multiplied to match their total. Otherwise one.

    @classmethod
    def of(cls, levels: Levels, rows: np.ndarray, owner: np.ndarray) -> "Cells":
        """For rows that are used, each with the refit that drops it."""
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
        """Those whose level has other rows. They are no longer matched with rows."""
        return Cells(np.empty(0, int), *take_rows(self[1:], self.kept != 0))
