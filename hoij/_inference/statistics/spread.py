"""The mean and the spread of a statistic's replicates, which have shape (refits, size).

Each entry uses the refits in which it is finite. Its summaries are NaN if there are fewer than two of those.
"""

from typing import NamedTuple

import numpy as np


class Spread(NamedTuple):
    """Summaries of shape (size,)."""

    counts: np.ndarray  # The number of finite replicates.
    mean: np.ndarray
    squares: np.ndarray  # The sum of the squared deviations from the mean.

    @classmethod
    def of(cls, values: np.ndarray, frequency: np.ndarray | None = None) -> "Spread":
        """The summaries of `values`, each of which is repeated as often as any `frequency` says."""
        known = np.isfinite(values)
        if frequency is not None:
            counts = (frequency @ known).astype(int)
            first = np.nan_to_num(np.fmin.reduce(values), posinf=0, neginf=0)  # It keeps the sum's rounding small.
            mean = first + frequency @ np.where(known, values - first, 0) / np.where(counts > 1, counts, np.nan)
            return cls(counts, mean, frequency @ np.where(known | (counts < 2), values - mean, 0) ** 2)
        counts = known.sum(axis=0)
        if counts.min() == len(values) > 1:
            mean = values.mean(axis=0)
        else:
            mean = np.sum(values, axis=0, where=known) / np.where(counts > 1, counts, np.nan)
        spread = cls(counts, mean, mean)
        deviations = spread.deviations(values)
        return spread._replace(squares=np.einsum("ij,ij->j", deviations, deviations))

    def deviations(self, values: np.ndarray) -> np.ndarray:
        """The replicates less their mean. One that is not finite has a deviation of zero."""
        if np.isfinite(values).all():
            return values - self.mean
        return np.where(np.isfinite(values) | (self.counts < 2), values - self.mean, 0)

    def column(self, total: int) -> dict[str, np.ndarray]:
        """The table column "refits": how many refits each entry rests on. It is omitted if each has all `total`."""
        return {} if self.counts.min() == total else {"refits": self.counts}


class RunningMoments:
    """Stands in for the array of replicates, and keeps only their `Spread`.

    A refit that is not `counted` adds nothing. Batches are merged by Chan's formula, so that no digits are lost where
    the mean dwarfs the spread.
    """

    def __init__(self, counted: np.ndarray, origin: np.ndarray) -> None:
        self._counted, self._origin = counted, origin
        self._counts, self._shift, self._squares = np.zeros(len(origin), int), *np.zeros((2, len(origin)))

    def __setitem__(self, ids: np.ndarray, values: np.ndarray) -> None:
        shifts = values - self._origin
        known = np.isfinite(shifts) & self._counted[ids, None]
        shifts[~known] = 0
        counts = known.sum(axis=0)
        shifts -= (mean := shifts.sum(axis=0) / np.maximum(counts, 1))
        shifts *= known
        share = counts / np.maximum(self._counts + counts, 1)
        self._squares += np.einsum("ij,ij->j", shifts, shifts) + self._counts * share * (mean - self._shift) ** 2
        self._shift += share * (mean - self._shift)
        self._counts += counts

    def spread(self) -> Spread:
        undefined = np.where(self._counts > 1, 0, np.nan)
        return Spread(self._counts, self._origin + self._shift + undefined, self._squares + undefined)
