"""What the shortcuts for absorbed effects share: the fit's rows on the host, and the rule that accepts a refit."""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hoij._inputs.arrays import take_rows
from hoij._problem.absorbed import Absorbed, RowTerms, row_terms
from hoij._refit.job import Job
from hoij._refit.rules import MARGIN
from hoij._refit.shortcuts.tensors import identity_rounding
from hoij._refit.state import Method, Outcome, Reason
from hoij._runtime.threads import ahead, product
from hoij._solve.centre import Centre


class Levels(NamedTuple):
    """The fit's rows, and their totals in the largest factor."""

    structure: Absorbed
    terms: RowTerms
    level: np.ndarray
    used: np.ndarray
    sizes: np.ndarray  # Of the rows that are used.
    curvature: np.ndarray
    shares: np.ndarray  # The trace of each one's part of the Jacobian.
    in_order: np.ndarray  # The rows, level by level.

    @classmethod
    def of(cls, centre: Centre) -> "Levels":
        def find() -> Levels:
            structure, runner = centre.local, centre.runner(None)
            assert isinstance(structure, Absorbed)
            terms = take_rows(runner.whole(row_terms, np.zeros(structure.size)), slice(runner.n))
            level, used = structure.rows["level"], structure.rows["weight"] > 0
            local = product(terms.columns, structure.reads[0])
            traces = terms.curvature * np.einsum("ij,ij->i", local, local)
            sizes, curvature, shares = (
                np.bincount(level, each, structure.levels) for each in (used, terms.curvature, traces)
            )
            return cls(structure, terms, level, used, sizes, curvature, shares, np.argsort(level, kind="stable"))

        return centre.remembered(cls, find)


class Shortcut:
    """Solves a job's refits on the host, a part at a time. Those that it has not `accepted` take the ordinary road."""

    def __init__(self, job: Job) -> None:
        self.job, self.levels = job, Levels.of(job.centre)
        self.accepted = np.zeros(job.weights.count, bool)

    def _in_threads(
        self, solve: Callable[[np.ndarray], Outcome], parts: Iterable[np.ndarray], threads: int
    ) -> Iterator[Outcome]:
        """The refits that `solve` accepts, of each part's ids."""

        def quietly(ids: np.ndarray) -> Outcome:
            with np.errstate(all="ignore"):  # A refit that diverges is not accepted.
                return solve(ids)

        for outcome in ahead(quietly, parts, threads, self.job.stopped.set):
            self.accepted[outcome.ids] = True
            if len(outcome.ids):
                yield outcome


def size_per_length(centre: Centre, distance: np.ndarray) -> np.ndarray:
    """These errors are known only by their length, so for theta itself the size of a length is not capped."""
    scale, shown = centre.scale, centre.layout.size
    distinct, which = np.unique(distance, return_inverse=True)
    sizes = np.linalg.norm(scale.basis[:shown], axis=1) / scale.unit(distinct)[:, :shown]
    return np.maximum(sizes.max(axis=1), scale.size_per_length(distinct))[which]


def rounding(centre: Centre, z: np.ndarray, distance: np.ndarray) -> np.ndarray:
    """The size of the rounding in a refit's equation: the fit's own, and that of taking its J for the identity."""
    relative = identity_rounding(centre)
    return centre.scale.rounding(distance) + relative * size_per_length(centre, distance) * np.linalg.norm(z, axis=1)


def accepted(
    job: Job, ids: np.ndarray, z: np.ndarray, first: np.ndarray, error: np.ndarray, distance: np.ndarray
) -> Outcome:
    """Those of some refits whose error is small enough. `first` is the first term of their series."""
    aim = job.options.aim
    method = np.where(job.centre.scale.size(z - first, distance) <= aim, Method.SERIES, Method.CORRECTED)
    return Outcome(*take_rows((ids, z, error, method, np.full(len(ids), Reason.NONE)), error <= MARGIN * aim))


def summing(codes: np.ndarray, count: int, factors: np.ndarray | None = None) -> sparse.csc_array:
    """The matrix that adds up rows, times any factors, within each code."""
    entries = np.ones(len(codes)) if factors is None else factors
    return sparse.csc_array((entries, codes, np.arange(len(codes) + 1)), (count, len(codes)))
