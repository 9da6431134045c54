"""Keeping the refits of a call as they arrive. Those of a wide problem stay compact until the user reads them."""

from typing import Any

import numpy as np
from scipy import sparse

from hoij._inputs.arrays import as_slice, join
from hoij._inputs.limits import FEWER_VALUES, check_memory, fits_in_memory
from hoij._inputs.matrices import Matrix, packed, unpacked
from hoij._linalg.embedded import Columns, Embedding, Span
from hoij._refit.reasons import Losses
from hoij._refit.state import RankDeficientRefits
from hoij._solve.fit import Fit
from hoij._solve.l1.support import SparseCentre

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

    def fields(self) -> dict[str, Any]:
        """Those of `Refits` that hold theta."""
        flat, identified, remnants = self.flat, None, None
        if self.lost:
            found = join(self.lost)
            remnants = {key: found[key] for key in ("ids", "root")}
            if flat is not None:
                identified = flat.copy()
                identified[found["ids"]] = found["identified"]
        if isinstance(span := self.centre.embedding, Span) and flat is not None:
            kept = flat if identified is None else identified
            return _compact(self.fit, kept, np.all(np.isnan(kept), axis=1), span, remnants)
        theta, identified = (None if each is None else self.centre.layout.unravel(each) for each in (flat, identified))
        return {"theta": theta, "_flat": flat, "identified": identified, "_remnants": remnants}


class SparseStore:
    """For refits that each have their own few columns. It has the methods of `Store`."""

    def __init__(self, fit: Fit, count: int, wanted: bool) -> None:
        self.fit, self.count, self.room = fit, count, np.inf if wanted else _UNASKED_VALUES
        self.whole: list[tuple[np.ndarray, Matrix]] = []
        self.lost: list[tuple[np.ndarray, Matrix]] = []

    def add(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        assert isinstance(embedding, Columns)
        self.room -= int(np.count_nonzero(thetas))
        if self.room < 0:
            self.whole.clear()
        else:
            exists = ~np.isnan(thetas).any(axis=1)
            self.whole.append((ids[exists], embedding.compressed(thetas[exists])))

    def add_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        assert isinstance(embedding, Columns)
        self.lost.append((ids, embedding.compressed(RankDeficientRefits.where_identified(thetas))))

    def losses(self, ok: np.ndarray) -> Losses | None:
        if not self.lost:
            return None
        ids, rows = _stacked(self.lost)
        return Losses(
            ids, sparse.csr_array((np.isnan(rows.data), rows.indices, rows.indptr), rows.shape), self.fit.names
        )

    def fields(self) -> dict[str, Any]:
        remnants = {"ids": _stacked(self.lost)[0]} if self.lost else None
        if self.room < 0:
            return {"theta": None, "_flat": None, "_remnants": remnants, "_compact": {}}
        ids, rows = _stacked(self.whole + self.lost)
        placing = sparse.csr_array((np.ones(len(ids)), (ids, np.arange(len(ids)))), (self.count, len(ids)))
        return _compact(self.fit, placing @ rows, np.diff(placing.indptr) == 0, None, remnants)


def store_for(fit: Fit, count: int, *, wanted: bool) -> Store | SparseStore:
    """Unless theta is `wanted`, too many sparse refits are not kept at all. Their `_compact` is then empty."""
    return SparseStore(fit, count, wanted) if isinstance(fit._centre, SparseCentre) else Store(fit, count)


def expanded(compact: dict[str, Any]) -> np.ndarray:
    """What each refit identifies of flat theta, from the compact form."""
    coordinates, span = unpacked(compact["coordinates"]), compact["span"] and Span.opened(compact["span"])
    size = coordinates.shape[1] if span is None else span.size
    check_memory(coordinates.shape[0], size, FEWER_VALUES)
    if span is None:
        flat = coordinates.toarray()
    else:
        flat, lost = span.full(np.nan_to_num(coordinates)), np.isnan(coordinates) & ~compact["missing"][:, None]
        partly = np.flatnonzero(lost.any(axis=1))
        if len(partly):
            flat[partly] = np.where(span.full(1.0 * lost[partly]) != 0, np.nan, flat[partly])
    flat[compact["missing"]] = np.nan
    return flat


def _compact(
    fit: Fit, coordinates: Matrix, missing: np.ndarray, span: Span | None, remnants: dict[str, np.ndarray] | None
) -> dict[str, Any]:
    """`coordinates` are NaN where they are not identified, and `missing` are the refits of which nothing is left."""
    compact = {
        "like": fit.theta,
        "coordinates": packed(coordinates),
        "missing": missing,
        "span": span and span.stored(),
    }
    return {"theta": None, "_flat": None, "_remnants": remnants, "_compact": compact}


def _stacked(parts: list[tuple[np.ndarray, Matrix]]) -> tuple[np.ndarray, Matrix]:
    return np.concatenate([ids for ids, _ in parts]), sparse.vstack([rows for _, rows in parts], format="csr")
