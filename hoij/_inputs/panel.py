"""Reads the factors whose fixed effects a model absorbs, and finds the rows that those effects fit exactly.

Such rows say nothing about theta. They are the *singletons*, which are alone in a level of some factor, and in a
Poisson regression the rows of any level whose counts are all zero.
"""

from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import FitError, InputError
from hoij._inputs.columns import Column, frame_columns, is_series
from hoij._inputs.source import Source

MOST_FACTORS = 10  # A longer list of text is taken for labels, and not for the names of columns.


class Panel(NamedTuple):
    """The absorbed factors of a problem with n rows, and the rows that are left to estimate theta."""

    given: tuple[np.ndarray, ...]  # Each factor's codes in all n rows, in the user's order. These are what is stored.
    used: np.ndarray  # A mask of shape (n,): the rows that say something about theta.
    # Each factor's codes in the used rows, renumbered to the levels that those have. The factor with most levels is
    # first.
    codes: tuple[np.ndarray, ...]
    singletons: int  # The number of rows that are alone in a level, perhaps only once other such rows are gone.
    zero_rows: int  # The number of rows in levels that have only zero counts.
    zero_levels: int  # The number of levels that have only zero counts.
    labels: tuple[np.ndarray, ...]  # Each factor's levels, which the `given` codes index.

    @classmethod
    def of(cls, absorb: Any, source: Source, present: np.ndarray, counts: np.ndarray | None = None) -> "Panel":
        """Read a user's `absorb`. `present` masks the rows with weight, and `counts` is a Poisson response."""
        _refuse_names(absorb, len(present))
        columns = [source.column(value, name, len(present)) for name, value in named_factors(absorb)]
        given, labels = zip(*(column.labels(present) for column in columns), strict=True)
        used, singletons, zero_levels = present.copy(), 0, 0
        while True:  # Taking out a singleton can leave a level with only zeros.
            if counts is not None:
                zero_levels += _drop_zero_levels(given, counts, used)
            alone = np.flatnonzero(used)[~_without_singletons([codes[used] for codes in given])]
            used[alone], singletons = False, singletons + len(alone)
            if counts is None or not counts[alone].any():
                break
        if not used.any():
            raise FitError(
                "The effects fit every row exactly: each is alone in some level of `absorb`, or in one with only zero "
                "counts. Absorb coarser factors."
            )
        kept = sorted((np.cumsum(np.bincount(codes[used]) > 0)[codes[used]] - 1 for codes in given), key=np.max)
        zero_rows = int(np.sum(present & ~used)) - singletons
        return cls(given, used, tuple(kept[::-1]), singletons, zero_rows, zero_levels, labels)

    @property
    def sizes(self) -> list[int]:
        """The number of levels of each factor in `codes`."""
        return [int(codes.max()) + 1 for codes in self.codes]

    def is_nested(self, factor: int, clusters: np.ndarray) -> bool:
        """Whether each level of `codes[factor]` lies within one cluster. `clusters` has a code for all n rows."""
        codes, clusters = self.codes[factor], clusters[self.used]
        one_of_each = np.empty(codes.max() + 1, clusters.dtype)
        one_of_each[codes] = clusters
        return np.array_equal(one_of_each[codes], clusters)

    def informative(self, groups: np.ndarray) -> np.ndarray:
        """The distinct codes among the `(n,)` groups that have at least one used row."""
        return np.unique(groups[self.used])

    def parameters(self, clusterings: list[np.ndarray]) -> int:
        """The degrees of freedom that the effects cost. A factor nested in any of the clusterings costs none."""
        counted = (size for k, size in enumerate(self.sizes) if not any(self.is_nested(k, way) for way in clusterings))
        return 1 + sum(size - 1 for size in counted)

    def notes(self) -> list[str]:
        """The lines about absorbed effects that are printed below a result."""
        sizes = " and ".join(f"{codes.max() + 1:,}" for codes in self.given)
        notes = [f"Absorbed effects: {sizes} levels."]
        if self.singletons:
            notes.append(f"Singleton rows, which their effects fit exactly: {self.singletons:,}.")
        if self.zero_rows:
            notes.append(f"Levels with only zeros: {self.zero_levels:,}, with {self.zero_rows:,} rows.")
        return notes


def named_factors(absorb: Any) -> list[tuple[str, Any]]:
    """Split `absorb` into its factors, each after the name that error messages call it.

    `absorb` is one column of labels, or several in a tuple, a list, a frame, or an array with a column for each.
    """
    if is_into_dataframe(absorb):
        found = [series for _, series in frame_columns(absorb, "absorb")]
    elif isinstance(absorb, tuple | list) and all(map(_is_column, absorb)):
        found = list(absorb)
    else:
        found = list(np.asarray(absorb).T) if getattr(absorb, "ndim", 1) == 2 else [absorb]
    if not found:
        raise InputError("`absorb` is empty. Pass the labels of at least one factor, or omit it.")
    return [("absorb" if len(found) == 1 else f"absorb[{k}]", value) for k, value in enumerate(found)]


def _refuse_names(absorb: Any, n: int) -> None:
    few = isinstance(absorb, tuple | list) and 0 < len(absorb) < min(n, MOST_FACTORS)
    if isinstance(absorb, str) or (few and all(isinstance(each, str) for each in absorb)):
        raise InputError(f"`absorb` is {absorb!r}. Pass the labels themselves; only `from_formula` takes column names.")


def _is_column(value: Any) -> bool:
    """Whether an item of a list is a whole column, and not one label. A tuple counts as one label."""
    return isinstance(value, Column | list | range) or is_series(value) or getattr(value, "ndim", 0) > 0


def _drop_zero_levels(factors: tuple[np.ndarray, ...], counts: np.ndarray, used: np.ndarray) -> int:
    """Clear the mask `used`, in place, in the levels whose counts are all zero. Return the number of such levels."""
    rows, found = np.flatnonzero(used), 0
    for codes in factors:
        zero = np.bincount(codes[rows], counts[rows])[codes[rows]] == 0
        used[rows[zero]], found = False, found + len(np.unique(codes[rows[zero]]))
    return found


def _without_singletons(factors: list[np.ndarray]) -> np.ndarray:
    """A mask of the rows that are left once no level of any factor has a single row.

    Removing a singleton can make another, so they are removed in rounds. Each looks only at the levels that changed.
    """
    count = len(factors[0])
    offsets = np.cumsum([0, *(codes.max(initial=0) + 1 for codes in factors)])  # They number all factors' levels.
    levels, kept = np.column_stack(factors) + offsets[:-1], np.ones(count, bool)
    sizes, row_sums = np.bincount(levels.ravel(), minlength=offsets[-1]), np.zeros(offsets[-1], int)
    # The sum of a level's row numbers is its row, once it has only one.
    np.add.at(row_sums, levels.ravel(), np.repeat(np.arange(count), len(factors)))
    alone = np.flatnonzero(sizes == 1)
    while len(rows := np.unique(row_sums[alone])):
        kept[rows], changed = False, levels[rows].ravel()
        np.subtract.at(sizes, changed, 1)
        np.subtract.at(row_sums, changed, np.repeat(rows, len(factors)))
        alone = changed[sizes[changed] == 1]
    return kept
