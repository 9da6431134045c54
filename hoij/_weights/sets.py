"""Sets of weight vectors, made a batch at a time so that the whole set is never held."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hoij._errors import InputError
from hoij._inputs.arrays import as_slice, check_finite, floats, shared_index
from hoij._problem.devices import Runner
from hoij._problem.recipe import Recipe
from hoij._solve.centre import Centre

_CACHED_VALUES = 2**16


class Weights:
    """`count` weight vectors. `batch` gives the same values however the set is cut up."""

    count: int
    noun = "refits"
    drops_single_rows = False  # Vector i drops row i and no other.

    def batch(self, ids: np.ndarray) -> Any:
        """The vectors `ids`, on a leading axis. Counts are uint8, to keep transfers small."""
        raise NotImplementedError

    def sizes(self, batch: Any) -> tuple[np.ndarray, np.ndarray]:
        """For each vector, the norm of `w - 1`, and whether no weight is negative."""
        counts, step = batch.dtype == np.uint8, max(1, _CACHED_VALUES // batch.shape[1])
        squares = []
        for start in range(0, len(batch), step):
            change = batch[start : start + step].astype(np.float32 if counts else float)
            change -= 1
            squares.append(np.einsum("ij,ij->i", change, change))
        return np.sqrt(np.concatenate(squares, dtype=float)), batch.min(axis=1) >= 0

    def runner(self, centre: Centre, mesh: Any, dtype: Any) -> Runner:
        """What evaluates the equation for these vectors."""
        return centre.runner(mesh, dtype)

    def label(self, ids: np.ndarray) -> Sequence[Any]:
        """How messages name these refits."""
        return ids.tolist()


@dataclass
class Given(Weights):
    """Vectors that the user supplied."""

    array: np.ndarray
    single: bool

    @classmethod
    def checked(cls, weights: Any, recipe: Recipe) -> "Given":
        if getattr(weights, "ndim", 0) == 1:
            shared_index(X=recipe.source.like, weights=weights)
        array = (
            weights if isinstance(weights, np.ndarray) and weights.dtype.kind in "biuf" else floats(weights, "weights")
        )
        check_shape(array.shape, recipe.n)
        if array.dtype.kind == "f" and not np.isfinite(array.sum()):
            check_finite(array, "weights")
        return cls(np.atleast_2d(array), array.ndim == 1)

    def __post_init__(self) -> None:
        self.count = len(self.array)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        return np.asarray(self.array[as_slice(ids)], float)


def check_shape(shape: tuple[int, ...], n: int) -> None:
    if len(shape) not in (1, 2) or shape[-1] != n or not shape[0]:
        raise InputError(f"`weights` has shape {shape}, and the fit has {n:,} rows. Pass shape ({n},) or (B, {n}).")


@dataclass
class DroppedRows(Weights):
    """Leave one row out."""

    count: int
    noun = "rows"
    drops_single_rows = True

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.ones((len(ids), self.count), np.uint8)
        weights[np.arange(len(ids)), ids] = 0
        return weights

    def sizes(self, batch: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return np.ones(len(batch)), np.ones(len(batch), bool)


@dataclass
class DroppedGroups(Weights):
    """Leave one group out."""

    codes: np.ndarray
    levels: np.ndarray
    noun = "groups"

    def __post_init__(self) -> None:
        self.count = len(self.levels)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        return (self.codes != ids[:, None]).view(np.uint8)

    def label(self, ids: np.ndarray) -> Sequence[Any]:
        return self.levels[ids].tolist()


def leave_one_out(centre: Centre, groups: Any) -> Weights:
    return DroppedRows(centre.recipe.n) if groups is None else DroppedGroups(*centre.recipe.groups(groups))


def compact(counts: np.ndarray) -> np.ndarray:
    """Whole-number weights as uint8 where they fit."""
    return counts.astype(np.uint8 if counts.max() < 256 else float, copy=False)
