"""What the shortcuts for absorbed effects share: the fit's rows on the host, and the rule that accepts a refit.

A *level* is one value of the largest absorbed factor. z is a position in whitened coordinates, where the fit is at 0
and its Jacobian is the identity.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from hoij._inputs.arrays import take_rows
from hoij._problem.absorbed import Absorbed, RowTerms, row_terms
from hoij._refit.job import Job
from hoij._refit.rules import accepts
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.shortcuts.tensors import identity_rounding
from hoij._refit.state import Outcome
from hoij._runtime.threads import ahead, product
from hoij._solve.centre import Centre
from hoij._solve.unit import Gauge


class Levels(NamedTuple):
    """The rows' terms at the fit, and their totals in each level."""

    structure: Absorbed  # In whitened coordinates.
    terms: RowTerms
    level: np.ndarray  # The level of each row.
    used: np.ndarray  # Whether each row has a positive weight in the fit.
    sizes: np.ndarray  # The number of used rows in each level.
    curvature: np.ndarray  # The total curvature of each level's rows.
    shares: np.ndarray  # The trace of each level's part of the Jacobian.
    in_order: np.ndarray  # The row numbers, sorted by level.

    @classmethod
    def of(cls, centre: Centre) -> "Levels":
        """The levels of a fit. They are computed once, and kept with it."""

        def find() -> Levels:
            structure, runner = cast(Absorbed, centre.local), centre.runner(None)
            terms = take_rows(runner.whole(row_terms, np.zeros(structure.size)), slice(runner.n))
            level, used = structure.rows["level"], structure.rows["weight"] > 0
            local = product(terms.columns, structure.reads[0])
            traces = terms.curvature * np.einsum("ij,ij->i", local, local)
            by_row = (used, terms.curvature, traces)
            sizes, curvature, shares = (np.bincount(level, each, structure.levels) for each in by_row)
            return cls(structure, terms, level, used, sizes, curvature, shares, np.argsort(level, kind="stable"))

        return centre.remembered(cls, find)


class LevelsShortcut(Shortcut):
    """A shortcut for absorbed effects. It solves a job's refits on the host, a part at a time."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.levels, centre = Levels.of(job.centre), job.centre
        # Errors here are known only by their length, which must bound every entry of theta, but not the effects.
        self._metric = centre.metric._replace(touched=np.arange(centre.raw.size) < centre.layout.size)

    def _in_threads(
        self, solve: Callable[[np.ndarray], Outcome], parts: Iterable[np.ndarray], threads: int
    ) -> Iterator[Outcome]:
        """Call `solve` on each part's ids, in threads. Yield the outcomes that hold some accepted refit."""

        def quietly(ids: np.ndarray) -> Outcome:
            with np.errstate(all="ignore"):  # A refit that diverges is not accepted.
                return solve(ids)

        return (outcome for outcome in ahead(quietly, parts, threads, self.job.stopped.set) if len(outcome.ids))

    def _gauge(self, distance: np.ndarray) -> Gauge:
        """The gauge for refits at these distances. Its `size_per_length` is not capped for the user's theta."""
        gauge = self._metric.gauge(distance)
        return gauge._replace(size_per_length=np.maximum(gauge.most_per_length, gauge.size_per_length))

    def _rounding(self, gauge: Gauge, z: np.ndarray) -> np.ndarray:
        """The size of each refit's rounding: the fit's own, plus that of taking its Jacobian for the identity."""
        return gauge.rounding + identity_rounding(self.job.centre) * gauge.size_per_length * np.linalg.norm(z, axis=1)

    def _accepted(self, gauge: Gauge, ids: np.ndarray, z: np.ndarray, first: np.ndarray, error: np.ndarray) -> Outcome:
        """The refits among `ids` whose error is small enough. `first` is the first term of their series."""
        aim = self.job.options.aim
        return Outcome.accepted(*take_rows((ids, z, error, gauge.measure(z - first) <= aim), accepts(aim, error)))


def summing(codes: np.ndarray, count: int, factors: np.ndarray | None = None) -> sparse.csc_array:
    """The `(count, len(codes))` matrix that adds up the rows with each code, each times its factor if given."""
    entries = np.ones(len(codes)) if factors is None else factors
    return sparse.csc_array((entries, codes, np.arange(len(codes) + 1)), (count, len(codes)))
