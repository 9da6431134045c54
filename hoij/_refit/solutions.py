"""The forms in which a `Refits` holds its values of theta: whole, compact until they are read, or not at all.

Each form gives the keys that docs/saving.md lists for a pickle, and `opened` chooses the form again from those keys. D
is the number of coordinates in which the fit was solved, which for a wide problem is less than theta has.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hoij._display import make_read_only
from hoij._inputs.layout import Layout
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import unpacked
from hoij._linalg.embedded import Embedding, Span
from hoij._types import PyTree


@dataclass(frozen=True, eq=False, kw_only=True)
class Solutions:
    """The values of theta for all the refits of one call. Each subclass is one form of holding them."""

    # The "ids" of the rank-deficient refits and, unless they have an L1 penalty, one flat "root" of each.
    deficient: dict[str, np.ndarray] | None = None

    @property
    def whole(self) -> "Whole":
        """The values in the user's own theta. They are made when they are first asked for."""
        raise NotImplementedError

    def coordinates(self) -> np.ndarray | None:
        """The `(refits, D)` values in the coordinates in which the fit was solved, if they were kept so."""
        return None

    def stored(self) -> dict[str, Any]:
        """The keys and values that these solutions add to a pickle of `Refits`."""
        raise NotImplementedError

    def roots(self, ids: np.ndarray, embedding: Embedding) -> tuple[np.ndarray, np.ndarray]:
        """For the refits `ids`: a root of each in the `embedding`'s D coordinates, and whether it is one of many."""
        coordinates = self.coordinates()
        assert coordinates is not None
        roots, lost = coordinates[ids], np.zeros(len(ids), bool)
        if self.deficient is not None:
            _, ours, theirs = np.intersect1d(ids, self.deficient["ids"], return_indices=True)
            roots[ours], lost[ours] = self.deficient["root"][theirs], True
        return roots, lost

    def _keys(self, **values: Any) -> dict[str, Any]:
        """Every key of `stored`, with None where `values` has no entry. The file format fixes their names."""
        return dict.fromkeys(("theta", "identified", "flat", "compact")) | {"remnants": self.deficient} | values


@dataclass(frozen=True, eq=False, kw_only=True)
class Whole(Solutions):
    """Every value is held as the user reads it. All are None if they did not fit in memory."""

    theta: PyTree = None
    identified: PyTree = None
    flat: np.ndarray | None = None  # A row for each refit: the user's flat theta, then any auxiliary parameters.

    def __post_init__(self) -> None:
        make_read_only((self.theta, self.identified))

    @property
    def whole(self) -> "Whole":
        return self

    def coordinates(self) -> np.ndarray | None:
        return self.flat

    def roots(self, ids: np.ndarray, embedding: Embedding) -> tuple[np.ndarray, np.ndarray]:
        roots, lost = super().roots(ids, embedding)
        return embedding.nearest(roots), lost  # An older pickle holds even a wide problem's refits whole.

    def stored(self) -> dict[str, Any]:
        return self._keys(theta=self.theta, identified=self.identified, flat=self.flat)


@dataclass(frozen=True, eq=False, kw_only=True)
class Compact(Solutions):
    """The refits of a wide problem, as coordinates in the span of its rows or as a sparse matrix.

    `parts` is stored as it is, and has these keys:

        coordinates  each refit's coordinates, which are NaN where they are not identified
        span         the stored `Span` that they are in, or None for a sparse matrix
        missing      whether each refit has no values at all
        like         a theta whose structure the values are given
    """

    parts: dict[str, Any]
    failed: np.ndarray  # Whether each refit has failed. Only `identified` then has values.

    @cached_property
    def whole(self) -> Whole:
        identified, unravel = self._identified(), Layout.of(self.parts["like"]).unravel
        flat = identified if self.deficient is None else np.where(self.failed[:, None], np.nan, identified)
        return Whole(theta=unravel(flat), identified=unravel(identified), flat=flat, deficient=self.deficient)

    def coordinates(self) -> np.ndarray | None:
        return self.parts["coordinates"] if self.parts["span"] else None

    def stored(self) -> dict[str, Any]:
        return self._keys(compact=self.parts)

    def _identified(self) -> np.ndarray:
        """The user's flat theta for every refit, as a dense matrix with NaN where an entry is not identified."""
        coordinates, missing = unpacked(self.parts["coordinates"]), self.parts["missing"]
        span = self.parts["span"] and Span.opened(self.parts["span"])
        check_memory(len(missing), coordinates.shape[1] if span is None else span.size, FEWER_VALUES)
        if span is None:
            flat = coordinates.toarray()
        else:
            flat, lost = span.full(np.nan_to_num(coordinates)), np.isnan(coordinates) & ~missing[:, None]
            if len(partly := np.flatnonzero(lost.any(axis=1))):
                flat[partly] = np.where(span.full(1.0 * lost[partly]) != 0, np.nan, flat[partly])
        flat[missing] = np.nan
        return flat


@dataclass(frozen=True, eq=False, kw_only=True)
class Deferred(Solutions):
    """Refits that were too many to keep unasked. If they are read, the same job is run again to give them."""

    run_again: Callable[[], Solutions]
    always_stored: bool = False  # Pickling counts as reading them, and so may run the job again.

    @cached_property
    def whole(self) -> Whole:
        return self.run_again().whole

    def stored(self) -> dict[str, Any]:
        return self.whole.stored() if self.always_stored or "whole" in vars(self) else self._keys()


def opened(keys: dict[str, Any]) -> Solutions:
    """The solutions that a pickle of `Refits` holds. A key that an older file lacks takes its default."""
    deficient, theta, identified = keys.get("remnants"), keys["theta"], keys.get("identified")
    if keys.get("compact") is not None:
        return Compact(parts=keys["compact"], failed=keys["method"] == "failed", deficient=deficient)
    identified = theta if identified is None else identified
    return Whole(theta=theta, identified=identified, flat=keys["flat"], deficient=deficient)
