"""Keeping the refits of a call as they arrive, until they become the `Solutions` of its result.

A wide problem's refits stay compact until the user reads them. D is the number of coordinates that a refit has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from hoij._inputs.arrays import as_slice, join
from hoij._inputs.limits import fits_in_memory
from hoij._inputs.matrices import Matrix, packed
from hoij._linalg.embedded import IDENTITY, Embedding
from hoij._refit.reasons import Losses
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._refit.solutions import Compact, Deferred, Solutions, Whole
from hoij._solve.fit import Fit

# The most nonzero values of sparse refits that are kept if the caller did not ask for theta. With a large support, the
# refits would otherwise take as much room as a dense design.
_UNASKED_VALUES = 2**24
_UNASKED_DENSE_VALUES = 2**26  # The same for the whole thetas of a model with many parameters.


class Store:
    """Keeps `count` refits that share the fit's D coordinates, in one dense array if that fits in memory."""

    def __init__(self, fit: Fit, count: int, wanted: bool) -> None:
        self.fit, self.centre, size = fit, fit._centre, fit._centre.raw.size
        fits = fits_in_memory(count * size)
        self.defers = fits and not wanted and self.centre.raw.reads_indices and count * size > _UNASKED_DENSE_VALUES
        self.keeps = fits and not self.defers
        self.flat = np.empty((count, size)) if self.keeps else None
        self.lost: list[dict[str, np.ndarray]] = []

    def add(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Keep the refits `ids`. `thetas` has shape (len(ids), D), and is NaN where a refit has failed."""
        if self.flat is not None:
            self.flat[as_slice(ids)] = thetas

    def add_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Keep what rank-deficient refits identify, from `(len(ids), points, D)` thetas at their roots and probes."""
        identified = RankDeficientRefits.where_identified(thetas)
        self.lost.append({"ids": ids, "root": thetas[:, 0].copy(), "identified": identified})

    def losses(self, ok: np.ndarray) -> Losses | None:
        """The entries of theta that each rank-deficient refit has lost, unless that refit is `ok`."""
        if not self.lost:
            return None
        found, names = join(self.lost), self.centre.recipe.names or self.fit.names
        failed = ~ok[found["ids"]]
        return Losses(found["ids"][failed], np.isnan(found["identified"][failed, : len(names)]), names)

    def solutions(self, failed: np.ndarray, run_again: Callable[[], Solutions]) -> Solutions:
        """What has been kept, once every refit has arrived. `run_again` gives any that were too many to keep."""
        flat = identified = self.flat
        found = join(self.lost) if self.lost else None
        deficient = None if found is None else {key: found[key] for key in ("ids", "root")}
        if self.defers:
            return Deferred(run_again=run_again, deficient=deficient, always_stored=True)
        if flat is None or identified is None:
            return Whole(deficient=deficient)
        if found is not None:
            identified = flat.copy()
            identified[found["ids"]] = found["identified"]
        if self.centre.embedding is not IDENTITY:
            parts = _compact_parts(self.fit, identified, np.all(np.isnan(identified), axis=1))
            return Compact(parts=parts, failed=failed, deficient=deficient)
        theta = self.centre.layout.unravel(flat)
        identified = theta if found is None else self.centre.layout.unravel(identified)
        return Whole(theta=theta, identified=identified, flat=flat, deficient=deficient)


class SparseStore:
    """Keeps refits that each have their own few columns, as sparse rows. It has the methods of `Store`."""

    keeps = True

    def __init__(self, fit: Fit, count: int, wanted: bool) -> None:
        self.fit, self.count = fit, count
        self.room = np.inf if wanted else _UNASKED_VALUES  # How many more nonzero values may be kept.
        self.whole: list[tuple[np.ndarray, Matrix]] = []
        self.lost: list[tuple[np.ndarray, Matrix]] = []

    def add(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        self.room -= int(np.count_nonzero(thetas))
        if self.room < 0:
            self.whole.clear()
        else:
            exists = ~np.isnan(thetas).any(axis=1)
            self.whole.append((ids[exists], embedding.compressed(thetas[exists])))

    def add_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        self.lost.append((ids, embedding.compressed(RankDeficientRefits.where_identified(thetas))))

    def losses(self, ok: np.ndarray) -> Losses | None:
        if not self.lost:
            return None
        ids, rows = _stacked(self.lost)
        missing = sparse.csr_array((np.isnan(rows.data), rows.indices, rows.indptr), rows.shape)
        return Losses(ids, missing, self.fit.names)

    def solutions(self, failed: np.ndarray, run_again: Callable[[], Solutions]) -> Solutions:
        deficient = {"ids": _stacked(self.lost)[0]} if self.lost else None
        if self.room < 0:
            return Deferred(run_again=run_again, deficient=deficient)
        ids, rows = _stacked(self.whole + self.lost)
        # This matrix moves each kept row to its refit's position, and leaves an empty row for a refit with no values.
        placing = sparse.csr_array((np.ones(len(ids)), (ids, np.arange(len(ids)))), (self.count, len(ids)))
        parts = _compact_parts(self.fit, placing @ rows, np.diff(placing.indptr) == 0)
        return Compact(parts=parts, failed=failed, deficient=deficient)


def store_for(fit: Fit, count: int, *, wanted: bool) -> Store | SparseStore:
    """The store that suits the fit. Unless theta is `wanted`, refits are dropped if they are too many."""
    return (SparseStore if fit._centre.sparse_cause else Store)(fit, count, wanted)


def _compact_parts(fit: Fit, coordinates: Matrix, missing: np.ndarray) -> dict[str, Any]:
    """The dictionary that `Compact.parts` describes."""
    span = fit._centre.embedding.stored()
    return {"like": fit.theta, "coordinates": packed(coordinates), "missing": missing, "span": span}


def _stacked(parts: list[tuple[np.ndarray, Matrix]]) -> tuple[np.ndarray, Matrix]:
    """Batches of ids and their sparse rows, joined into one."""
    return np.concatenate([ids for ids, _ in parts]), sparse.vstack([rows for _, rows in parts], format="csr")
