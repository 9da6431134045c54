"""Leaving out each row or group in linear time, where effects are absorbed.

At the fit, a refit's equation and Jacobian are the whole ones less the terms of its dropped rows, and of one more row
for each cell, which stands for the level's new mean. For squared error that is the whole equation. For counts, `Counts`
adds the next derivative and bounds the rest. A refit is accepted by the inequality of `rules.error_after_pass`, with
the sum of those terms' norms as the bound on |J - I|.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import slices, take_rows
from hoij._refit.job import Job
from hoij._refit.shortcuts.cells import Cells, has_cells
from hoij._refit.shortcuts.levels import Levels, LevelsShortcut, summing
from hoij._refit.state import Outcome
from hoij._runtime.threads import inner_product, product, workers
from hoij._weights.sets import DroppedGroups

_CHUNK_VALUES = 2**18  # The rows of a chunk stay in cache.
_MAX_LEVERAGE = 0.8  # Leverages add up to about D, so only a few times D refits can have more.
_MAX_PASSES = 40  # Enough at that leverage.
_PASSES_LEAVE = 0.1  # Of the tolerance. The rest is for what the polynomial misses.
_MAX_COUNT_SIZE, _MAX_LEVEL_VALUES = 64, 2**26  # For counts: D^3 derivatives, and a D x D matrix for each level.
_EXTREME_ROWS = 64  # These rows' indices are followed exactly, so that a few long rows do not loosen every bound.
_MAX_MOVE = 0.2  # Of any row's index. Up to here, its mean changes by at most half.
# The fourth cumulant is at most 4 sqrt(E Z^6), which Taylor's formula divides by 3!. The last factor is for the change
# of the means along the way, and for the new centre of the levels that lose a cell.
_QUARTIC = 4 / 6 * 3
_CUBIC = 1 / 2 * 1.5  # Likewise, for what is left out of the third.


class DroppedCells(LevelsShortcut):
    def __init__(self, job: Job) -> None:
        super().__init__(job)
        weights = job.weights
        self.codes = weights.codes if isinstance(weights, DroppedGroups) else np.arange(weights.count)
        self.distance = np.sqrt(np.bincount(self.codes + 1)[1:])
        self.counts = (
            job.centre.remembered(Counts, lambda: Counts(self.levels)) if self.levels.structure.poisson else None
        )

    @classmethod
    def applies(cls, job: Job) -> bool:
        if not has_cells(job.centre, job.weights) or job.options.order is not None:
            return False
        structure = Levels.of(job.centre).structure
        small = structure.size <= _MAX_COUNT_SIZE and structure.levels * structure.size**2 <= _MAX_LEVEL_VALUES
        return small or not structure.poisson

    def outcomes(self) -> Iterator[Outcome]:
        """The refits that are accepted."""
        count = self.job.weights.count
        rows = np.flatnonzero(self.levels.used & (self.codes >= 0))
        rows = rows[np.argsort(self.codes[rows], kind="stable")]
        starts = np.searchsorted(self.codes[rows], np.arange(count + 1))
        work = (starts[:-1] + np.arange(count)) * self.job.structure.size // _CHUNK_VALUES
        chunks = np.split(np.arange(count), np.flatnonzero(np.diff(work)) + 1)

        def solve(ids: np.ndarray) -> Outcome:
            return self._solve(ids, rows[starts[ids[0]] : starts[ids[-1] + 1]])

        return self._in_threads(solve, chunks, workers(None))

    def _solve(self, ids: np.ndarray, rows: np.ndarray) -> Outcome:
        """For consecutive refits, and the rows that they drop."""
        aim, gauge = self.job.options.aim, self._gauge(self.distance[ids])
        owner = self.codes[rows] - ids[0]
        cells = Cells.of(self.levels, rows, owner)
        terms = _Terms.of(self.levels, cells, rows, owner, len(ids))
        beyond = None if self.counts is None else _Beyond(self.counts, cells, terms)
        leverage = terms.leverage() + (0 if beyond is None else beyond.leverage)
        amplification = np.where(leverage < _MAX_LEVERAGE, 1 / (1 - leverage), np.nan)
        gain = amplification * gauge.size_per_length

        z = first = terms.first_term()
        for _ in range(_MAX_PASSES):
            last, z = z, first + terms.times(z) - (0 if beyond is None else beyond.equation(z))
            error = gain * np.linalg.norm(z - last, axis=1) * (leverage if beyond is None else 1)
            if not np.any(error > _PASSES_LEAVE * aim):
                break
        error += gain * (0 if beyond is None else beyond.remainder(z)) + amplification * self._rounding(gauge, z)
        return self._accepted(gauge, ids, z, first, error)


class _Terms(NamedTuple):
    """Dropped rows, and then the cells' own. Each adds `left * (slope + curvature * right @ z)`, for each index."""

    owner: np.ndarray
    refits: int
    rows: int  # How many are real.
    left: list[np.ndarray]
    right: list[np.ndarray]
    slopes: np.ndarray
    curvature: np.ndarray

    @classmethod
    def of(cls, levels: Levels, cells: Cells, rows: np.ndarray, owner: np.ndarray, refits: int) -> "_Terms":
        structure, terms, partial = levels.structure, take_rows(levels.terms, rows), cells.kept != 0
        columns = np.concatenate([terms.columns, cells.moved[partial]])
        right = [product(columns, reads) for reads in structure.reads]
        left = right if structure.minimises else [product(columns, writes.T) for writes in structure.writes]
        slopes = np.concatenate([terms.slopes, cells.slopes[partial]])
        curvature = np.append(cells.ratio[cells.of_row] * terms.curvature, (cells.ratio * cells.kept)[partial])
        return cls(np.append(owner, cells.owner[partial]), refits, len(rows), left, right, slopes, curvature)

    def first_term(self) -> np.ndarray:
        return self.total(list(self.slopes.T))

    def times(self, z: np.ndarray) -> np.ndarray:
        return self.total([self.curvature * index for index in self.indices(z)])

    def indices(self, z: np.ndarray) -> list[np.ndarray]:
        own = z[self.owner]
        return [np.einsum("ij,ij->i", right, own) for right in self.right]

    def total(self, factors: list[np.ndarray]) -> np.ndarray:
        pairs = zip(factors, self.left, strict=True)
        return reduce(np.add, (summing(self.owner, self.refits, each) @ left for each, left in pairs))

    def leverage(self) -> np.ndarray:
        norms = sum(_lengths(left) * _lengths(right) for left, right in zip(self.left, self.right, strict=True))
        return np.bincount(self.owner, self.curvature * norms, self.refits)


class Counts:
    """What a Poisson fit's equation has beyond its Jacobian.

    A level adds its total count times the cumulant generating function of its rows' columns x, each row weighted by its
    fitted mean. So the derivatives are cumulants, and moments of the change in the index, Z = x z, bound them.
    """

    def __init__(self, levels: Levels) -> None:
        self._levels, used = levels, levels.used
        self._x = x = product(levels.terms.columns, levels.structure.reads[0])
        weighted, lengths = levels.terms.curvature[:, None] * x, np.where(used, _lengths(x), 0)
        self.third = np.stack([inner_product(weighted * column[:, None], x) for column in x.T])
        self.trace = levels.shares
        self.longest = np.zeros(len(levels.sizes))
        np.maximum.at(self.longest, levels.level, lengths)
        extreme = np.argsort(-lengths)[: min(_EXTREME_ROWS, used.sum())]
        self._extreme, self._extreme_curvature, lengths[extreme] = x[extreme], levels.terms.curvature[extreme], 0
        self._ordinary, self._sixth = lengths.max(), (weighted * lengths[:, None] ** 4).T @ x

    @cached_property
    def second(self) -> np.ndarray:
        """Each level's share of the Jacobian."""
        level, curvature, count = self._levels.level, self._levels.terms.curvature, len(self.trace)
        return np.stack([summing(level, count, curvature * column) @ self._x for column in self._x.T], axis=1)

    def quartic(self, z: np.ndarray) -> np.ndarray:
        """A bound on what follows the third derivative. It is infinite if some index moves far."""
        lengths, moves = _lengths(z), np.abs(product(z, self._extreme.T))
        sixth = (
            lengths**4 * np.einsum("ij,ij->i", product(z, self._sixth), z) + (moves**2) ** 3 @ self._extreme_curvature
        )
        near = np.maximum(moves.max(axis=1), self._ordinary * lengths) <= _MAX_MOVE
        return np.where(near, _QUARTIC * np.sqrt(sixth), np.inf)


class _Beyond:
    """`Counts`, for the refits of one chunk."""

    def __init__(self, counts: Counts, cells: Cells, terms: _Terms) -> None:
        self.counts, self.terms, self.cells = counts, terms, cells.of_kept_levels()
        self.by_refit = summing(self.cells.owner, terms.refits)
        self.leverage = self.by_refit @ (np.abs(self.cells.ratio - 1) * counts.trace[self.cells.level])

    def equation(self, z: np.ndarray) -> np.ndarray:
        terms, cells, (count, size) = self.terms, self.cells, z.shape
        own = terms.curvature * terms.indices(z)[0] ** 2 * (np.arange(len(terms.owner)) < terms.rows)
        whole, rescaled = np.empty_like(z), np.empty((len(cells.owner), size))
        step = max(_CHUNK_VALUES // size**2, 1)
        for part in slices(count, step):
            squares = product(z[part], self.counts.third.reshape(size, -1)).reshape(-1, size, size)
            whole[part] = np.einsum("gij,gj->gi", squares, z[part])
        for part in slices(len(rescaled), step):
            rescaled[part] = np.einsum("cij,cj->ci", self.counts.second[cells.level[part]], z[cells.owner[part]])
        return (whole - terms.total([own])) / 2 + self.by_refit @ ((cells.ratio - 1)[:, None] * rescaled)

    def remainder(self, z: np.ndarray) -> np.ndarray:
        """A level that loses a cell has its third cumulant rescaled, and taken about a new centre. That is left out."""
        cells, trace = self.cells, self.counts.trace[self.cells.level]
        centre = _lengths(self.terms.right[0][self.terms.rows :])
        rescaling = np.abs(cells.ratio - 1) * self.counts.longest[cells.level] * trace
        cubic = self.by_refit @ (rescaling + cells.ratio * (3 * centre * trace + 2 * cells.kept * centre**3))
        largest_ratio = np.ones(len(z))
        np.fmax.at(largest_ratio, cells.owner, cells.ratio)
        return _CUBIC * cubic * _lengths(z) ** 2 + largest_ratio * self.counts.quartic(z)


def _lengths(rows: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
