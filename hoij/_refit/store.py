"""Keeping the refits of a call as they arrive. Those of a wide problem stay compact until the user reads them."""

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

_UNASKED_VALUES = 2**24  # With a large support, the refits would take as much room as a dense design.


class Store:
    """For refits that all have the fit's own coordinates."""

    def __init__(self, fit: Fit, count: int) -> None:
        self.fit, self.centre, size = fit, fit._centre, fit._centre.raw.size
        self.flat = np.empty((count, size)) if fits_in_memory(count * size) else None
        self.lost: list[dict[str, np.ndarray]] = []

    def add(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """They are NaN where there is no refit."""
        if self.flat is not None:
            self.flat[as_slice(ids)] = thetas

    def add_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """With theta at each of their `RankDeficientRefits.points`."""
        self.lost.append(
            {"ids": ids, "root": thetas[:, 0].copy(), "identified": RankDeficientRefits.where_identified(thetas)}
        )

    def losses(self, ok: np.ndarray) -> Losses | None:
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
    """For refits that each have their own few columns. It has the methods of `Store`."""

    def __init__(self, fit: Fit, count: int, wanted: bool) -> None:
        self.fit, self.count, self.room = fit, count, np.inf if wanted else _UNASKED_VALUES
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
        return Losses(
            ids, sparse.csr_array((np.isnan(rows.data), rows.indices, rows.indptr), rows.shape), self.fit.names
        )

    def solutions(self, failed: np.ndarray, run_again: Callable[[], Solutions]) -> Solutions:
        deficient = {"ids": _stacked(self.lost)[0]} if self.lost else None
        if self.room < 0:
            return Deferred(run_again=run_again, deficient=deficient)
        ids, rows = _stacked(self.whole + self.lost)
        placing = sparse.csr_array((np.ones(len(ids)), (ids, np.arange(len(ids)))), (self.count, len(ids)))
        parts = _compact_parts(self.fit, placing @ rows, np.diff(placing.indptr) == 0)
        return Compact(parts=parts, failed=failed, deficient=deficient)


def store_for(fit: Fit, count: int, *, wanted: bool) -> Store | SparseStore:
    """Unless theta is `wanted`, too many sparse refits are not kept at all."""
    return SparseStore(fit, count, wanted) if fit._centre.sparse_cause else Store(fit, count)


def _compact_parts(fit: Fit, coordinates: Matrix, missing: np.ndarray) -> dict[str, Any]:
    """`Compact.parts`, which are stored as they are."""
    span = fit._centre.embedding.stored()
    return {"like": fit.theta, "coordinates": packed(coordinates), "missing": missing, "span": span}


def _stacked(parts: list[tuple[np.ndarray, Matrix]]) -> tuple[np.ndarray, Matrix]:
    return np.concatenate([ids for ids, _ in parts]), sparse.vstack([rows for _, rows in parts], format="csr")
