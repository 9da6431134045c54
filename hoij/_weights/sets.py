"""Sets of weight vectors, made a batch at a time so that the whole set is never held.

A vector w has a weight for each of the n rows, and defines one refit. `ids` are the numbers of some vectors in a set.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._errors import InputError
from hoij._inputs.arrays import as_slice, check_finite, floats
from hoij._inputs.matrices import blocks
from hoij._problem.recipe import Recipe
from hoij._problem.runner import Runner
from hoij._problem.structure import Structure
from hoij._runtime.devices import has_accelerator
from hoij._solve.centre import Centre

Maker = Callable[[Array], Array]  # A callable pytree that gives a weight vector from its number, within a program.


class Weights:
    """A set of `count` weight vectors. `batch` gives the same values however the set is cut up."""

    count: int
    noun = "refits"  # What messages call the vectors.
    weighs_rows = True  # The vectors are weights, and do not move the data.
    keeps_equation = True  # The vectors change no given number, so what resamples show of the equation holds for them.
    drops_single_rows = False  # Vector i drops row i and no other.
    whole_numbers = True  # The weights are counts, which `batch` gives as uint8 where they fit.
    independent = False  # The weights of rows, or of `groups`, are all but independent, with a variance of one.
    groups: np.ndarray | None = None  # If groups of rows share a random weight, the group of each row.

    def batch(self, ids: np.ndarray) -> Any:
        """The vectors `ids`, of shape (len(ids), n). Counts are uint8, to keep transfers small."""
        raise NotImplementedError

    def maker(self) -> Maker | None:
        """The function that makes these vectors on the devices, or None if they are to be sent from the host."""
        return None

    def dropping(self) -> np.ndarray | None:
        """If each vector only drops rows, and no two drop the same: the vector that drops each row, or -1."""
        return None

    def typical_distance(self) -> float:
        """About the norm of w - 1 for a vector of this set."""
        sample = self.batch(np.unique([0, self.count // 2, self.count - 1]))
        return float(np.median(np.linalg.norm(sample - 1.0, axis=1)))

    def structure(self, centre: Centre, dtype: DTypeLike) -> Structure:
        """The equation that these vectors enter, in whitened coordinates."""
        return centre.structure(dtype)

    def runner(self, centre: Centre, mesh: Mesh | None, dtype: DTypeLike) -> Runner:
        """The runner that evaluates `structure` on `mesh`."""
        return centre.runner(mesh, dtype)

    def label(self, ids: np.ndarray) -> Sequence[Any]:
        """How messages name these refits."""
        return ids.tolist()


@dataclass
class Given(Weights):
    """Vectors that the user supplied."""

    array: np.ndarray  # The vectors, of shape (count, n).
    single: bool  # The user passed one vector of shape (n,), so results have no leading axis.
    divisors: np.ndarray | None = None  # If given, a number for each vector, by which `batch` divides it.
    whole_numbers = False

    @classmethod
    def checked(cls, weights: Any, recipe: Recipe) -> "Given":
        """The set for a user's `weights` argument, which must be finite and have a weight for each row."""
        if getattr(weights, "ndim", 0) == 1:
            recipe.source.check_index(weights, "weights")
        is_numeric = isinstance(weights, np.ndarray) and weights.dtype.kind in "biuf"
        array = weights if is_numeric else floats(weights, "weights")
        check_shape(array.shape, recipe.n)
        if array.dtype.kind == "f" and not np.isfinite([array.min(), array.max()]).all():
            check_finite(array, "weights")
        return cls(np.atleast_2d(array), array.ndim == 1)

    def __post_init__(self) -> None:
        self.count = len(self.array)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.asarray(self.array[as_slice(ids)], float)
        return weights if self.divisors is None else weights / self.divisors[ids, None]

    def parts(self) -> Iterator[np.ndarray]:
        """All the vectors, in batches of a bounded size."""
        return (self.batch(np.arange(self.count)[part]) for part in blocks(*self.array.shape))


@dataclass
class Unknown(Weights):
    """Vectors that JAX is tracing, so that their values are not known. They are planned for as resamples are."""

    count: int
    n: int
    whole_numbers = False

    def typical_distance(self) -> float:
        return self.n**0.5


def check_shape(shape: tuple[int, ...], n: int) -> None:
    if len(shape) not in (1, 2) or shape[-1] != n or not shape[0]:
        raise InputError(f"`weights` has shape {shape}, and the fit has {n:,} rows. Pass shape ({n},) or (B, {n}).")


@dataclass
class DroppedRows(Weights):
    """The vectors that leave out each row in turn."""

    count: int
    noun = "rows"
    drops_single_rows = True

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.ones((len(ids), self.count), np.uint8)
        weights[np.arange(len(ids)), ids] = 0
        return weights

    def maker(self) -> Maker | None:
        return dropper(self.dropping())

    def dropping(self) -> np.ndarray:
        return np.arange(self.count)


@dataclass
class DroppedGroups(Weights):
    """The vectors that leave out each group of rows in turn."""

    codes: np.ndarray  # The group of each row, or -1 for a row that is never left out.
    levels: np.ndarray  # The label of each group.
    noun = "groups"

    def __post_init__(self) -> None:
        self.count = len(self.levels)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        return (self.codes != ids[:, None]).view(np.uint8)

    def maker(self) -> Maker | None:
        return dropper(self.codes)

    def dropping(self) -> np.ndarray:
        return self.codes

    def label(self, ids: np.ndarray) -> Sequence[Any]:
        return self.levels[ids].tolist()


def dropper(codes: np.ndarray) -> Maker | None:
    """The `Maker` whose vector i drops the rows with a code of i.

    It is None on a CPU, where the host makes the vectors as quickly and compiles nothing.
    """
    return Partial(_all_but, codes.astype(np.int32)) if has_accelerator() else None


def _all_but(codes: Array, dropped: Array) -> Array:
    return (codes != dropped).astype(jnp.uint8)


def compact(counts: np.ndarray) -> np.ndarray:
    """Whole-number weights as uint8 where they fit."""
    return counts.astype(np.uint8 if counts.max() < 256 else float, copy=False)
