"""The weights of a survey: the jackknife of a stratified design, and the replicate weights that a survey ships.

A *unit* is a row, or a group of rows, that was sampled whole from its stratum. Stratum h has n_h units. A row
with a `frequency` is that many units, unless it is in a group.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from hoij._errors import InputError, listed, warn
from hoij._inputs.arrays import as_slice, centred_in_strata, check_finite, floats, slices, sum_by
from hoij._inputs.columns import Labels
from hoij._problem.recipe import Recipe
from hoij._runtime.blas import serial_blas
from hoij._weights.sets import Weights

# Replicates are dependent if one has less than this share of the variance that the others do not explain. Shipped
# weights are rounded to about five digits.
_DEPENDENT = 1e-8
# The rows' mean replicate weights may differ from their sample weights by this share, plus so many standard errors.
_OFF_CENTRE, _OFF_CENTRE_ERRORS = 0.1, 3.0
_TRANSPOSED_ROWS = 256  # A block of so many rows stays in cache while it is transposed.


@dataclass(frozen=True)
class StratifiedDesign:
    units: Labels  # Each row's unit, or -1 if it has none, and the units' labels.
    strata: np.ndarray  # Each unit's stratum.
    frequency: np.ndarray | None = None  # If given, how many units each of those stands for.

    @classmethod
    def of(cls, recipe: Recipe, groups: Any, strata: Any, *, as_declared: bool = True) -> "StratifiedDesign":
        """Read the user's arguments. Groups with one label in two strata are two units. No `strata` means one stratum.

        A row with no sample weight is outside the subpopulation that is studied, but still counts in the design.
        """
        options = {"as_declared": as_declared, "with_absent": True}
        outer = recipe.labels(np.zeros(recipe.n) if strata is None else strata, "strata", **options)
        inner = Labels(*[np.arange(recipe.n)] * 2) if groups is None else recipe.labels(groups, "groups", **options)
        counted, codes = (outer.codes >= 0) & (inner.codes >= 0), np.full(recipe.n, -1)
        pairs, codes[counted] = np.unique((inner.codes * len(outer.levels) + outer.codes)[counted], return_inverse=True)
        own, of_units = np.divmod(pairs, len(outer.levels))
        labels = inner.levels[own]
        if len(np.unique(own)) < len(own):
            labels = np.array(
                [f"{unit} of stratum {h}" for unit, h in zip(labels, outer.levels[of_units], strict=True)]
            )
        frequency = None if groups is not None or recipe.frequency is None else recipe.frequency[own]
        used, of_units = np.unique(of_units, return_inverse=True)
        if (sizes := np.bincount(of_units, frequency)).min() < 2:
            raise InputError(
                f"Strata {listed(outer.levels[used[sizes < 2]])} have only one {'row' if groups is None else 'group'}, "
                "which shows no variance. Merge each with a similar stratum. If it was sampled with certainty, make "
                "its own subunits the groups. For a subpopulation, keep every row, and give the others no sample "
                "weight."
            )
        return cls(Labels(codes, labels), of_units, frequency)

    @property
    def row_strata(self) -> np.ndarray:
        """Each row's stratum, or -1 if it has none."""
        return np.where(self.units.codes < 0, -1, self.strata[self.units.codes])

    @property
    def cases(self) -> np.ndarray:
        return np.ones(len(self.strata)) if self.frequency is None else self.frequency

    @property
    def sizes(self) -> np.ndarray:
        """For each unit, the n_h of its stratum."""
        return np.bincount(self.strata, self.frequency)[self.strata]

    @property
    def degrees_of_freedom(self) -> int:
        return int(self.cases.sum() - self.strata.max()) - 1

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """The rows' `(n, k)` values, summed within units and centred within strata: `(units, k)`.

        With a `frequency`, each is the value of one of the row's cases.
        """
        return centred_in_strata(sum_by(self.units.codes, values), self.strata, self.cases)


@dataclass
class DroppedInStratum(Weights):
    """The vectors that leave out each unit, and multiply the rest of its stratum by n_h / (n_h - 1)."""

    design: StratifiedDesign
    noun = "units"
    whole_numbers = False

    def __post_init__(self) -> None:
        self.count, self._row_strata = len(self.design.strata), self.design.row_strata
        self.scales = 1 - 1 / self.design.sizes  # What multiplies each refit's squared deviation in the variance.

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.where(self._row_strata == self.design.strata[ids, None], 1 / self.scales[ids, None], 1.0)
        return np.where(
            self.design.units.codes == ids[:, None], weights * (1 - 1 / self.design.cases[ids, None]), weights
        )

    def label(self, ids: np.ndarray) -> Sequence[Any]:
        return self.design.units.levels[ids].tolist()


@dataclass
class Replicates(Weights):
    """Replicate weights, as multiples of the fit's sample weights."""

    table: np.ndarray  # The user's, of shape (n, replicates).
    base: np.ndarray  # The sample weights. A row that has none keeps a weight of one.
    noun = "replicates"
    whole_numbers = False

    @classmethod
    def of(cls, table: Any, recipe: Recipe) -> "Replicates":
        """The set for the user's table of a column for each replicate. It may cover rows that a formula dropped."""
        source, copies = (recipe.source, 1) if recipe.source.unsplit is None else (recipe.source.unsplit, 2)
        values, kept, n = floats(table, "weights"), source.kept, recipe.n // copies
        if kept is not None and values.shape[:1] == kept.shape:
            values, table = values[kept], table.iloc[kept] if hasattr(table, "iloc") else None
        if values.ndim != 2 or len(values) != n or values.shape[1] < 2:
            raise InputError(
                f"`weights` has shape {values.shape}. Pass a row for each of the fit's {n:,}, and a column for "
                "each of two or more replicates."
            )
        source.check_index(table, "weights")
        values = values if copies == 1 else values.repeat(copies, axis=0)
        base = np.ones(recipe.n) if recipe.sample_weight is None else recipe.sample_weight
        if np.isnan(base).any():
            raise InputError(
                "These fits have different sample weights, which one table cannot replace. Give them the same."
            )
        if recipe.present is not None:
            values, base = np.where(recipe.present[:, None], values, 1), np.where(recipe.present, base, 1)
        means, squares = np.einsum("ij->i", values) / base, np.einsum("ij,ij->i", values, values) / base**2
        if not np.isfinite(squares).all():
            check_finite(values, "weights")
        means, squares = np.array([means, squares])[:, recipe.counted] / values.shape[1]
        _review_centre(means, squares, values.shape[1], has_weights=recipe.sample_weight is not None)
        return cls(values, base)

    def __post_init__(self) -> None:
        self.count = self.table.shape[1]

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.empty((len(ids), len(self.base)))
        for rows in slices(len(self.base), _TRANSPOSED_ROWS):
            np.divide(self.table[rows, as_slice(ids)].T, self.base[rows], out=weights[:, rows])
        return weights

    @property
    def degrees_of_freedom(self) -> int:
        """The rank of the replicates about their mean. Random sums of rows keep it, and are quicker to reduce."""
        n, rng = len(self.base), np.random.default_rng(0)
        places = rng.permutation(n) % (2 * self.count), np.arange(n)
        sums = sparse.csr_array((rng.uniform(1, 2, n) / self.base, places)) @ self.table
        sums -= sums.mean(axis=1, keepdims=True)
        with serial_blas(self.count):
            products = sums.T @ sums
            return max(int(lapack.dpstrf(products, tol=_DEPENDENT * products.diagonal().max())[2]), 1)


def _review_centre(means: np.ndarray, squares: np.ndarray, count: int, *, has_weights: bool) -> None:
    """Warn unless the rows' multiples of their sample weights, with these two moments, are about one on average."""
    variance = max(np.mean(squares - means**2), 0)
    if np.sqrt(np.mean((means - 1) ** 2)) > _OFF_CENTRE + _OFF_CENTRE_ERRORS * np.sqrt(variance / count):
        remedy = "If they are factors, multiply them by the sample weights."
        if not has_weights:
            remedy = (
                "Fit with the survey's `sample_weight`, or if your own loss has those weights in it, divide by them."
            )
        warn(
            "On average the replicate weights are not the fit's own sample weights, so they describe another estimate. "
            + remedy
        )
