"""A statistic's *replicates*, which are its values at refits, and what the results that summarise them share.

`size` is the number of values that the statistic returns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoij._display import Result, rows_of
from hoij._errors import InputError, warn
from hoij._inference.statistics.spread import RunningMoments, Spread
from hoij._inference.statistics.statistic import Statistic
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import blocks
from hoij._linalg.embedded import Embedding
from hoij._problem.tracing import Traced
from hoij._refit.collect import collect
from hoij._refit.options import Options
from hoij._refit.patched import Patched, reads_little
from hoij._refit.refits import Refits
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._weights.sets import Weights


def replicate(
    stat: Statistic,
    weights: Weights,
    options: Options,
    fate: str = " and left out",
    *,
    into: RunningMoments | None = None,
) -> tuple[Refits, Any]:
    """The refits for `weights`, and the `(refits, size)` values of the statistic at them.

    A value is NaN if its refit does not exist, or does not identify it. `fate` ends the warning that says so. The
    values may go `into` running sums, which are then returned in their place.
    """
    if stat.sees_weights and not weights.weighs_rows:
        raise InputError(
            "A `statistic` that takes `w` has its own copy of the data, and would not see the noise that smoothing "
            "adds to the problem's. Use scheme='jackboot', which has a similar effect."
        )
    if into is None:
        check_memory(weights.count, stat.layout.size, f"{FEWER_VALUES}, or use fewer refits")
    replicates = _Replicates(stat, weights, into or np.full((weights.count, stat.layout.size), np.nan), fate)
    refits = collect(stat.fit, weights, options, replicates)
    if replicates.not_finite:
        warn(
            f"`statistic` is not finite at {replicates.not_finite:,} of {weights.count:,} refits, and summaries "
            "leave them out. Look for a `log`, `sqrt` or division that goes out of range."
        )
    return refits, replicates.values


@dataclass
class _Replicates:
    """A `Consumer` for `collect`, which evaluates the statistic at the refits as they arrive."""

    stat: Statistic
    weights: Weights
    values: Any  # The `(refits, size)` replicates, or `RunningMoments`.
    fate: str
    not_finite: int = 0  # The number of refits at which some entry is not finite.

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        for part in self.stat.parts(len(ids)):
            self._add(ids[part], self.stat.values(thetas[part], embedding, self.stat.seen(self.weights, ids[part])))

    def takes_patched(self) -> bool:
        function, origin = self.stat.function, self.stat.centre.frame.origin
        return isinstance(function, Traced) and not self.stat.sees_weights and reads_little(function, origin)

    def use_patched(self, ids: np.ndarray, thetas: Patched) -> None:
        self._add(ids, thetas.evaluate(self.stat.function))

    def _add(self, ids: np.ndarray, values: np.ndarray) -> None:
        self.values[ids] = values
        self.not_finite += int(np.sum(~np.isfinite(values).all(axis=1)))

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        points = thetas.shape[1]
        for part in blocks(len(ids), points * self.stat.width):
            weights = self.stat.seen(self.weights, ids[part])
            at_points = None if weights is None else weights.repeat(points, axis=0)
            values = self.stat.values(thetas[part].reshape(-1, thetas.shape[-1]), embedding, at_points)
            values = values.reshape(-1, points, values.shape[1])
            self.values[ids[part]] = RankDeficientRefits.where_identified(values)
            # An entry that is finite at some probe is merely not identified, which the refit's own warning says.
            self.not_finite += int(np.sum((~np.isfinite(values)).all(axis=1).any(axis=1)))


class ReplicateSummary(Result):
    """Base of the jackknife's and the bootstrap's results, whose table has a row for each entry of the statistic."""

    refits: Refits
    _table: dict[str, Any]

    def _columns(self) -> dict[str, Any]:
        return self._table

    def _shown_columns(self) -> dict[str, Any]:
        """With an L1 penalty, the coefficients that are selected most often come first."""
        table = self._table
        return rows_of(table, np.argsort(-table["selected"], kind="stable")) if "selected" in table else table

    def _notes(self) -> Sequence[str]:
        notes = [self.refits._summary()]
        if "refits" in self._table:
            notes.append("The standard error of an entry that some refits lose can be far too small.")
        return notes


def held_columns(stat: Statistic, refits: Refits, values: np.ndarray) -> dict[str, np.ndarray]:
    """The table's columns on how often each entry is held, if the statistic is theta itself.

    With an L1 penalty, "selected" is the share of the replicates `values` in which it is not zero. With bounds,
    "at_bound" is the number of refits in which it is at one.
    """
    columns = {}
    if stat.function is None and stat.centre.recipe.selects:
        known = np.count_nonzero(~np.isnan(values), axis=0)
        columns["selected"] = np.count_nonzero(np.abs(values) > 0, axis=0) / np.where(known, known, np.nan)
    if stat.function is None and refits._at_bounds is not None:
        columns["at_bound"] = refits._at_bounds[:-1]
    return columns


def warn_of_few_clusters(stat: Statistic, count: int, spread: Spread | None = None) -> None:
    """Warn if `count` clusters are too few for the statistic's covariance to have full rank.

    Given the replicates' `spread`, it ignores the entries that some refits do not identify, such as the clusters' own
    dummies. The user has been warned of those already.
    """
    size = stat.layout.size if spread is None else np.count_nonzero(spread.counts == spread.counts.max())
    if stat.function is None:
        size -= stat.fit._zeros  # Coefficients that an L1 penalty holds at zero have no standard error.
    if count <= size:
        warn(
            f"With {count} clusters for {size} parameters the covariance is singular, and standard errors are "
            "unreliable, above all those of the clusters' own dummies. Use finer clusters, or `absorb` the dummies."
        )
