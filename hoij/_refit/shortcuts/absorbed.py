"""Leaving out each row or group in time linear in the number of rows, where fixed effects are absorbed.

z is a position in whitened coordinates, of D parameters: the fit is at 0, and its Jacobian is the identity I. J is a
refit's Jacobian. A *cell* is the rows of one level that one refit drops (see `cells.py`).

At z = 0, a refit's equation and J are those of all the data, less a term for each dropped row and one for each cell,
which accounts for the level's new mean. For squared error that linear model is the whole equation. For Poisson counts,
`Counts` adds the next derivative and bounds the rest. A refit is accepted by the inequality of
`rules.error_after_pass`, with the sum of the removed terms' norms, its *leverage*, as the bound on |J - I|.
"""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import slices, take_rows
from hoij._linalg.batches import norm
from hoij._refit.job import Job
from hoij._refit.shortcuts.cells import Cells, has_cells
from hoij._refit.shortcuts.levels import Levels, LevelsShortcut, summing
from hoij._refit.state import Outcome
from hoij._runtime.threads import inner_product, product, workers
from hoij._weights.sets import DroppedGroups

_CHUNK_VALUES = 2**18  # The array entries in one chunk of refits, so that its rows stay in cache.
_MAX_LEVERAGE = 0.8  # The most for an accepted refit. Leverages add up to about D, so only a few times D have more.
_MAX_PASSES = 40  # So many passes are enough at `_MAX_LEVERAGE`.
_PASS_ERROR = 0.1  # The share of the tolerance that passes may leave. The rest is for what the polynomial misses.
# For counts, the limits on D and on levels * D^2. They need D^3 derivatives, and a D x D matrix for each level.
_MAX_COUNT_SIZE, _MAX_LEVEL_VALUES = 64, 2**26
# So many of the longest rows have their indices followed exactly, so that they do not loosen every bound.
_EXTREME_ROWS = 64
_MAX_MOVE = 0.2  # The most that any row's index may move. Up to here, its mean changes by at most half.
# The fourth cumulant is at most 4 sqrt(E Z^6), which Taylor's formula divides by 3!. The last factor is for the change
# of the means along the way, and for the new centre of the levels that lose a cell.
_QUARTIC = 4 / 6 * 3
# The factor for what is left out of the third cumulant: Taylor's 1 / 2!, times an allowance as in `_QUARTIC`.
_CUBIC = 1 / 2 * 1.5


class DroppedCells(LevelsShortcut):
    """The shortcut for dropped rows or groups with absorbed effects. Its passes evaluate only the dropped rows."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        weights = job.weights
        # For each row, the refit that drops it, or -1.
        self.codes = weights.codes if isinstance(weights, DroppedGroups) else np.arange(weights.count)
        self.distance = np.sqrt(np.bincount(self.codes + 1)[1:])
        poisson = self.levels.structure.poisson
        self.counts = job.centre.remembered(Counts, lambda: Counts(self.levels)) if poisson else None

    @classmethod
    def applies(cls, job: Job) -> bool:
        if not has_cells(job.centre, job.weights) or job.options.order is not None:
            return False
        structure = Levels.of(job.centre).structure
        small = structure.size <= _MAX_COUNT_SIZE and structure.levels * structure.size**2 <= _MAX_LEVEL_VALUES
        return small or not structure.poisson

    def outcomes(self) -> Iterator[Outcome]:
        """Yield the accepted refits, which are solved in chunks of about equally many dropped rows."""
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
        """Solve the consecutive refits `ids`, which drop `rows`, by fixed-point iteration. Return those accepted."""
        aim, gauge = self.job.options.aim, self._gauge(self.distance[ids])
        owner = self.codes[rows] - ids[0]
        cells = Cells.of(self.levels, rows, owner)
        terms = _Terms.of(self.levels, cells, rows, owner, len(ids))
        extra = None if self.counts is None else _CountTerms(self.counts, cells, terms)
        leverage = terms.leverage() + (0 if extra is None else extra.leverage)
        inverse_norm = np.where(leverage < _MAX_LEVERAGE, 1 / (1 - leverage), np.nan)
        error_factor = inverse_norm * gauge.size_per_length

        z = first = terms.first_term()
        for _ in range(_MAX_PASSES):
            last, z = z, first + terms.times(z) - (0 if extra is None else extra.equation(z))
            error = error_factor * np.linalg.norm(z - last, axis=1) * (leverage if extra is None else 1)
            if not np.any(error > _PASS_ERROR * aim):
                break
        error += error_factor * (0 if extra is None else extra.remainder(z)) + inverse_norm * self._rounding(gauge, z)
        return self._accepted(gauge, ids, z, first, error)


class _Terms(NamedTuple):
    """The terms that a chunk of refits remove from the equation: m in all, first the dropped rows' and then the cells'.

    A term is `left * (slope + curvature * right @ z)`, summed over the model's K linear indices.
    """

    owner: np.ndarray  # The refit that removes each term, of shape (m,), counted from the start of the chunk.
    refits: int  # The number of refits in the chunk.
    rows: int  # The number of terms that are dropped rows.
    left: list[np.ndarray]  # For each index, the terms' directions in the equation, of shape (m, D).
    right: list[np.ndarray]  # For each index, its gradient in z, of shape (m, D).
    slopes: np.ndarray  # Of shape (m, K).
    curvature: np.ndarray  # Of shape (m,).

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
        """The first term of each refit's series, of shape (refits, D)."""
        return self.total(list(self.slopes.T))

    def times(self, z: np.ndarray) -> np.ndarray:
        """The Jacobian of each refit's removed terms times its z, of shape (refits, D)."""
        return self.total([self.curvature * index for index in self.indices(z)])

    def indices(self, z: np.ndarray) -> list[np.ndarray]:
        """For each linear index, its `(m,)` changes when every term is at its own refit's z."""
        own = z[self.owner]
        return [np.einsum("ij,ij->i", right, own) for right in self.right]

    def total(self, factors: list[np.ndarray]) -> np.ndarray:
        """Each refit's sum of `factor * left` over its terms and the indices, of shape (refits, D)."""
        pairs = zip(factors, self.left, strict=True)
        return reduce(np.add, (summing(self.owner, self.refits, each) @ left for each, left in pairs))

    def leverage(self) -> np.ndarray:
        """Each refit's sum of the norms of its terms' Jacobians, of shape (refits,)."""
        norms = sum(norm(left) * norm(right) for left, right in zip(self.left, self.right, strict=True))
        return np.bincount(self.owner, self.curvature * norms, self.refits)


class Counts:
    """The higher derivatives of a Poisson fit's equation. They are computed once for each fit.

    A level adds to the objective its total count times the cumulant generating function of its rows' columns x, each
    row weighted by its fitted mean. So the derivatives are cumulants, and moments of the change in the index, Z = x z,
    bound them.
    """

    def __init__(self, levels: Levels) -> None:
        self._levels, used = levels, levels.used
        self._x = x = product(levels.terms.columns, levels.structure.reads[0])
        weighted, lengths = levels.terms.curvature[:, None] * x, np.where(used, norm(x), 0)
        # The third cumulants, summed over the levels, of shape (D, D, D).
        self.third = np.stack([inner_product(weighted * column[:, None], x) for column in x.T])
        self.trace = levels.shares  # The trace of each level's share of the Jacobian.
        self.longest = np.zeros(len(levels.sizes))  # The largest norm of x in each level.
        np.maximum.at(self.longest, levels.level, lengths)
        extreme = np.argsort(-lengths)[: min(_EXTREME_ROWS, used.sum())]
        self._extreme, self._extreme_curvature, lengths[extreme] = x[extreme], levels.terms.curvature[extreme], 0
        self._longest_ordinary, self._sixth = lengths.max(), (weighted * lengths[:, None] ** 4).T @ x

    @cached_property
    def second(self) -> np.ndarray:
        """Each level's share of the Jacobian, of shape (levels, D, D)."""
        level, curvature, count = self._levels.level, self._levels.terms.curvature, len(self.trace)
        return np.stack([summing(level, count, curvature * column) @ self._x for column in self._x.T], axis=1)

    def quartic(self, z: np.ndarray) -> np.ndarray:
        """For each z, a bound on the equation's terms beyond the third cumulant; infinite if an index moves far."""
        lengths, moves = norm(z), np.abs(product(z, self._extreme.T))
        ordinary = lengths**4 * np.einsum("ij,ij->i", product(z, self._sixth), z)
        sixth = ordinary + (moves**2) ** 3 @ self._extreme_curvature  # It bounds the sum of mean * Z^6 over the rows.
        near = np.maximum(moves.max(axis=1), self._longest_ordinary * lengths) <= _MAX_MOVE
        return np.where(near, _QUARTIC * np.sqrt(sixth), np.inf)


class _CountTerms:
    """What Poisson counts add to the linear model of `_Terms`, for the refits of one chunk."""

    def __init__(self, counts: Counts, cells: Cells, terms: _Terms) -> None:
        self.counts, self.terms, self.cells = counts, terms, cells.of_kept_levels()
        self.by_refit = summing(self.cells.owner, terms.refits)
        self.leverage = self.by_refit @ (np.abs(self.cells.ratio - 1) * counts.trace[self.cells.level])

    def equation(self, z: np.ndarray) -> np.ndarray:
        """The added terms at each refit's z, of shape (refits, D).

        They are the quadratic part of the kept rows' equation, and the rescaled Jacobians of the levels that lose a
        cell.
        """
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
        """A bound on the length of what `equation` leaves out, of shape (refits,).

        A level that loses a cell has its third cumulant rescaled, and taken about a new centre. That change is left
        out, as are all higher cumulants.
        """
        cells, trace = self.cells, self.counts.trace[self.cells.level]
        centre = norm(self.terms.right[0][self.terms.rows :])
        rescaling = np.abs(cells.ratio - 1) * self.counts.longest[cells.level] * trace
        cubic = self.by_refit @ (rescaling + cells.ratio * (3 * centre * trace + 2 * cells.kept * centre**3))
        largest_ratio = np.ones(len(z))
        np.fmax.at(largest_ratio, cells.owner, cells.ratio)
        return _CUBIC * cubic * norm(z) ** 2 + largest_ratio * self.counts.quartic(z)
