"""A structure placed on devices, and the sizes in which its kernels run."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jax.sharding import PartitionSpec as Spec
from numpy.typing import DTypeLike

from hoij._inputs.arrays import join, take_rows
from hoij._problem.index import LEAST_SHARING
from hoij._problem.structure import SMALL_D, Linearisation, Structure
from hoij._problem.tracing import Traced
from hoij._runtime.devices import Devices, aligned_empty, pad_rows, power_below, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments, Kernel, Selection, gives_rows
from hoij._runtime.precision import precision

_HELD_VALUES = 2**25  # What the refits that are evaluated together may hold.
_WEIGHT_VALUES = 2**19  # The float64 weights of a batch that gets Jacobians.
_JACOBIAN_VALUES = 2**19  # The Jacobians of such a batch. Their array is cleared for every step.
_MOST_REFITS = 512  # In a batch. Every step of the engine costs a little for each, finished or not.
_GROUP_SECONDS = 2e-3  # A loop's own cost is small beside this, and the last few refits of a batch waste no more.
_SCAN_GROUP_SECONDS = 0.02  # A scan over numbers is slow unless refits run side by side.
_VECTOR_WIDTH = 8  # Operations on fewer values cost as much as on this many.
_MOST_LANES = 32
_CALL_SECONDS = 2.0  # Ctrl-C waits for a kernel.
# With a cheaper Jacobian, for each unit of `Profile.length`, the compiler's full effort costs more than it saves.
_SMALL_SECONDS = 5e-4
# For a cheaper Jacobian the refits' kernel serves wherever it can. That spares compilations, and wastes a little work.
_SHARED_SECONDS = 0.02
_FEW_POINTS = 8
_LARGEST_PADDED = 2**16  # With more rows, compiling is a small part of any job.


class Shape(NamedTuple):
    """A batch has `size` refits. Each device evaluates `lanes` of them together."""

    size: int
    lanes: int


def linearise(structure: Structure, w: Any, z: Array, t: Array) -> Linearisation:
    """The kernel that the fit and its refits share."""
    return structure.linearise(z, w, t)


def linearise_guarded(structure: Structure, w: Any, z: Array, t: Array) -> Linearisation:
    """A slower `linearise`, to which a row of zero weight adds nothing even if it overflows."""
    return structure.guarded(z, w, t).linearise(z, w, t)


def equation(structure: Structure, *arguments: Any) -> Array:
    """Of the weights, unless they are all one, and a position."""
    return structure.equation(*reversed(arguments))


@gives_rows
def make_weights(maker: Callable[[Array], Array], number: Array, *, rows: int, floating: bool) -> Array:
    """One weight vector, as `Runner.place_weights` would give it."""
    weights = maker(number)
    return jnp.pad(weights.astype(float) if floating else weights, (0, rows - len(weights)), constant_values=1)


class Runner:
    """A mesh axis named "rows" splits rows; all others split refits."""

    def __init__(self, structure: Structure, mesh: Mesh | None = None, dtype: DTypeLike = np.float64) -> None:
        self.devices = Devices(mesh, dtype, split_rows=structure.sums_rows)
        self.dtype, self.n, self.size = self.devices.dtype, len(structure.present), structure.size
        if structure.can_pad:
            rows = size_class(self.n, shared=not isinstance(structure.function, Traced))
            structure = structure.padded(rows + -rows % self.devices.row_shards)
        self.padded_rows, self._has_linear_index = len(structure.present), structure.has_linear_index
        with precision(self.dtype):
            self.profile = structure.profile()
            self.jacobian_seconds = structure.jacobian_seconds()
        self.footprint = self.profile.footprint // self.devices.row_shards + 16 * self.size
        self.effort = Effort.SOME if self.jacobian_seconds <= _SMALL_SECONDS * self.profile.length else Effort.FULL
        structure = replace(structure, axis="rows") if self.devices.row_shards > 1 else structure
        self.placed = self.devices.keep(structure, structure.partition())

    def whole(self, kernel: Kernel, *args: Any, **static: Any) -> Any:
        """`kernel(structure, *args, **static)`, on the host."""
        return to_host(self.devices.run(kernel, Arguments(self.placed, args), effort=self.effort, **static))

    def refits(
        self,
        kernel: Kernel,
        weights: Any,
        *each: Any,
        shared: tuple[Any, ...] = (),
        selection: Selection | None = None,
        lanes: int = 0,
        **static: Any,
    ) -> Any:
        """`kernel(structure, *shared, w, *each)` for a batch of placed weights. The outputs stay on the devices."""
        arguments = Arguments(replace(self.placed, lanes=lanes), shared, weights, each, selection)
        return self.devices.run(kernel, arguments, lanes=lanes, **{"effort": self.effort, **static})

    def linearise(self, weights: Any, z: Any, t: Any, selection: Selection, lanes: int) -> Linearisation:
        return self.refits(linearise, weights, z, t, selection=selection, lanes=lanes)

    def place_weights(self, weights: Any, size: int, *, floating: bool = False) -> Any:
        """A batch of weight vectors on the devices, padded to `size`. With `floating`, counts share their kernels."""

        def padded(leaf: np.ndarray) -> np.ndarray:
            dtype = self.dtype if floating and leaf.dtype == np.uint8 else leaf.dtype
            if leaf.shape[:2] == (size, self.padded_rows):
                return leaf.astype(dtype, copy=False)
            full = aligned_empty((size, self.padded_rows, *leaf.shape[2:]), dtype)
            full[: len(leaf), : self.n], full[len(leaf) :, : self.n], full[:, self.n :] = leaf, leaf[-1], 1
            return full

        return self.devices.keep(jax.tree.map(padded, weights), Spec("refits", "rows"))

    def keep_rows(self, tree: Any) -> Any:
        """Arrays with an entry for each row, padded with zeros, and whole on every device."""

        def padded(leaf: np.ndarray) -> np.ndarray:
            return np.pad(leaf, [(0, self.padded_rows - self.n)] + [(0, 0)] * (leaf.ndim - 1))

        return self.devices.keep(tree if self.padded_rows == self.n else jax.tree.map(padded, tree))

    def make_weights(self, maker: Any, ids: np.ndarray, size: int, *, floating: bool = False) -> Any:
        """`place_weights` for the vectors `maker(id)`, which never leave the devices. Its padding may be zero."""
        selection = self.devices.select(np.arange(size) < len(ids)) if self.devices.is_cpu else None
        arguments = Arguments(shared=(maker,), each=(pad_rows(ids.astype(np.int32), size),), selection=selection)
        return self.devices.run(make_weights, arguments, lanes=1, rows=self.padded_rows, floating=floating)

    def map(self, kernel: Kernel, weights: Any, *each: Any, shape: Shape, **options: Any) -> Any:
        """`refits` for weights that are still on the host, a batch at a time, with the outputs there too."""

        def evaluate(weights: Any, each: Any, selection: Selection) -> Any:
            placed, chosen = self.place_weights(weights, shape.size), selection if shape.lanes < shape.size else None
            return self.refits(kernel, placed, *each, selection=chosen, lanes=shape.lanes, **options)

        return self._in_batches(evaluate, weights, each, shape.size)

    def linearisations(self, points: np.ndarray, weights: Any = None) -> Linearisation:
        """On the host, by the kernel of the fit. The weights are ones by default."""
        size, lanes = self.jacobian_shape()

        def evaluate(weights: Any, points: np.ndarray, selection: Selection) -> Linearisation:
            placed = self.unit_weights if weights is None else self.place_weights(weights, size, floating=True)
            return self.linearise(placed, points, np.ones(size), selection, lanes)

        return self._in_batches(evaluate, weights, points, size)

    def residuals(self, points: np.ndarray, weights: Any = None, *, many: bool = False) -> np.ndarray:
        """The equation alone at each point, on the host. Its kernel takes a few points at a time, or `many`."""
        count = _MOST_REFITS if many else _FEW_POINTS
        shape = self.pass_shape(count, count * self.devices.refit_shards)
        return self.map(equation, weights, points, shape=shape)

    @cached_property
    def unit_weights(self) -> Any:
        return self.place_weights(_ones((size := self.jacobian_shape().size, self.padded_rows), self.dtype), size)

    def _in_batches(self, evaluate: Callable[[Any, Any, Selection], Any], weights: Any, each: Any, size: int) -> Any:
        parts, total = [], len(jax.tree.leaves((weights, each))[0])
        for start in range(0, total, size):
            batch, others = take_rows((weights, each), slice(start, start + size))
            outputs = evaluate(batch, pad_rows(others, size), self.devices.select(np.arange(size) < total - start))
            parts.append(take_rows(to_host(outputs), slice(total - start)))
        return parts[0] if len(parts) == 1 else join(parts)

    def pass_shape(self, count: int, most: int | None = None, *, extra: int = 0) -> Shape:
        """For passes over the data for `count` refits, each of which holds `extra` values beside the structure's."""
        lanes = min(_HELD_VALUES / (self.footprint + extra), self._pass_lanes())
        size = min(_MOST_REFITS, 4 * _HELD_VALUES / self.padded_rows, _CALL_SECONDS / self.profile.residual_seconds)
        # A few costly refits get a small batch. Cheap ones are padded, which costs less than another compilation.
        while size > 1 and 8 * count <= size and size * self.profile.residual_seconds > _GROUP_SECONDS * 4:
            size /= 8
        return self._shape(size, min(lanes, size), most)

    def _pass_lanes(self) -> int:
        """Refits side by side turn products with the data into matrix products, but crowd the cache."""
        if self._has_linear_index:
            return (8 if self.size <= SMALL_D else 2) * _MOST_LANES
        return _MOST_LANES if self.size > SMALL_D or self.profile.width < _VECTOR_WIDTH else _MOST_LANES // 4

    def jacobian_shape(self, most: int | None = None) -> Shape:
        """For `linearise`. It does not depend on the job, so that every job shares the fit's kernel."""
        seconds = self.jacobian_seconds
        size = min(_MOST_REFITS, _WEIGHT_VALUES / self.padded_rows, _JACOBIAN_VALUES / self.size**2)
        lanes = min(_GROUP_SECONDS / seconds, _MOST_LANES)
        if self.profile.width < _VECTOR_WIDTH:
            lanes = min(_SCAN_GROUP_SECONDS / seconds, _MOST_LANES)
        elif not (self._has_linear_index and lanes >= LEAST_SHARING):
            lanes = 1  # Its rows and parameters already fill the vector units, and one refit stays in cache.
        return self._shape(min(size, _CALL_SECONDS / seconds), lanes, most)

    def _shape(self, size: float, lanes: float, most: int | None) -> Shape:
        shards = self.devices.refit_shards
        size = power_below(size if most is None else min(size, most / shards))
        if not self.devices.is_cpu:  # An accelerator wants all that fits in its memory at once.
            lanes = 8 * _HELD_VALUES / (self.footprint * self.size)
        return Shape(shards * size, min(power_below(lanes), size))


@lru_cache(maxsize=2)
def _ones(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """A path of fits shares these, which would otherwise cost each as much as a Jacobian."""
    ones = aligned_empty(shape, dtype)
    ones[:] = 1
    return ones


def has_cheap_jacobian(structure: Structure) -> bool:
    with precision():
        return structure.jacobian_seconds() <= _SHARED_SECONDS


def size_class(n: int, *, shared: bool = True) -> int:
    """The number of rows to which `n` is padded, so that nearby values of `n` share their compiled kernels.

    Padding adds at most a sixteenth. It may add a quarter to a small problem whose function is `shared` by many
    datasets, as a ready-made model's is, since compiling that costs more than its passes.
    """
    if n > _LARGEST_PADDED:
        return n
    return n + -n % max(power_below(n) // (4 if shared and n <= 2**12 else 16), 8)
