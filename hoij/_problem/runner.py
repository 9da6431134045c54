"""A structure placed on devices, and the sizes of the batches in which its kernels run.

A kernel is a function written for one refit (see `hoij._runtime.kernels`). A batch holds many refits, and the *lanes*
are those that a device evaluates side by side. There are n rows and D parameters, and `structure.py` defines z, w and
t. All seconds are estimates from counts of operations.
"""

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
from hoij._runtime.devices import Devices, aligned_empty, floor_power_of_two, pad_rows, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments, Kernel, Selection, gives_rows
from hoij._runtime.precision import precision

# These four limits are a CPU's. An accelerator's come from its memory.
_HELD_VALUES = 2**25  # The most intermediate values that the lanes of one pass may hold together.
_WEIGHT_VALUES = 2**19  # The most float64 weights in a batch that gets Jacobians.
_JACOBIAN_VALUES = 2**19  # The most entries in all the Jacobians of a batch. Their array is cleared for every step.
_MOST_REFITS = 512  # The most refits in a batch. Every compiled step costs a little for each, finished or not.
_MOST_ON_ACCELERATOR = 1024  # The most refits in an accelerator's batch.
# An accelerator's compiler fuses more than a footprint allows for, so lanes may take so many times its usual room.
_FUSED = 4
# The time that one group of lanes should take. The loop over groups costs little beside it, and the last few refits of
# a batch waste no more than it.
_GROUP_SECONDS = 2e-3
_LEAST_GROUP_SECONDS = 1.2e-4  # In a shorter group, starting each operation costs as much as running it.
_ACCELERATOR_GROUP_SECONDS = 0.02  # A group's time on an accelerator, where its launches may take a millisecond.
_SCAN_GROUP_SECONDS = 0.02  # The time for a group that scans over scalars, which is slow unless there are many lanes.
_VECTOR_WIDTH = 8  # An operation on fewer values costs as much as one on this many.
_MOST_LANES = 32  # The most lanes, except in a pass over a linear index, which takes a multiple of this.
_CALL_SECONDS = 2.0  # The longest that one call of a kernel should take, since Ctrl-C waits for it.
# If a Jacobian takes less time than this for each unit of `Profile.length`, the compiler's full effort costs more than
# it saves.
_SMALL_SECONDS = 5e-4
_SMALL_INDEXED_SECONDS = 5e-3  # The same for a Jacobian that is assembled from indices, which is a longer program.
# If a Jacobian takes less time than this, the refits' `linearise` kernel serves wherever it can. That spares
# compilations, and wastes a little work.
_SHARED_SECONDS = 0.02
_FEW_POINTS = 8  # The most points that each device takes in one call of `Runner.residuals`, unless there are `many`.
_LARGEST_PADDED = 2**16  # The most rows that are padded. With more, compiling is a small part of any job.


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
    """The kernel for the equation alone. The `arguments` are `(w, z)`, or only `(z,)` at unit weights."""
    return structure.equation(*reversed(arguments))


@gives_rows
def make_weights(maker: Callable[[Array], Array], number: Array, *, rows: int, floating: bool) -> Array:
    """The kernel that makes the weight vector `maker(number)`, padded as `Runner.place_weights` would pad it."""
    weights = maker(number)
    return jnp.pad(weights.astype(float) if floating else weights, (0, rows - len(weights)), constant_values=1)


class Runner:
    """Runs kernels on a structure, whose rows it pads and keeps on the devices.

    A mesh axis named "rows" splits the rows, and all other axes split the refits.
    """

    def __init__(self, structure: Structure, mesh: Mesh | None = None, dtype: DTypeLike = np.float64) -> None:
        self.devices = Devices(mesh, dtype, split_rows=structure.sums_rows)
        self.dtype, self.n, self.size = self.devices.dtype, len(structure.present), structure.size
        if structure.can_pad:
            rows = size_class(self.n, shared=not isinstance(structure.function, Traced))
            structure = structure.padded(rows + -rows % self.devices.row_shards)
        self.padded_rows = len(structure.present)
        self._has_linear_index = structure.has_linear_index
        with precision(self.dtype):
            self.profile = structure.profile()
            self.jacobian_seconds = structure.jacobian_seconds()
        # The footprint is about how many values one refit's pass holds on one device.
        self.footprint = self.profile.footprint // self.devices.row_shards + 16 * self.size
        self.effort = Effort.SOME if self.jacobian_seconds <= _SMALL_SECONDS * self.profile.length else Effort.FULL
        structure = replace(structure, axis="rows") if self.devices.row_shards > 1 else structure
        self.placed = self.devices.keep(structure, structure.partition())

    def whole(self, kernel: Kernel, *args: Any, **static: Any) -> Any:
        """Run `kernel(structure, *args, **static)` once, with no batch, and return its outputs on the host."""
        return to_host(self.devices.run(kernel, Arguments(self.placed, args), **{"effort": self.effort, **static}))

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
        """Run `kernel(structure, *shared, w, *each)` for a batch of placed weights.

        Every array in `each` has a first axis of refits. The outputs stay on the devices.
        """
        arguments = Arguments(replace(self.placed, lanes=lanes), shared, weights, each, selection)
        return self.devices.run(kernel, arguments, lanes=lanes, **{"effort": self.effort, **static})

    def linearise(self, weights: Any, z: Any, t: Any, selection: Selection, lanes: int) -> Linearisation:
        is_small = self.placed.reads_indices and self.jacobian_seconds <= _SMALL_INDEXED_SECONDS * self.profile.length
        effort = Effort.SOME if is_small else self.effort
        return self.refits(linearise, weights, z, t, selection=selection, lanes=lanes, effort=effort)

    def place_weights(self, weights: Any, size: int, *, floating: bool = False) -> Any:
        """Put `(refits, n)` weights on the devices, padded to shape (size, padded_rows).

        With `floating`, integer counts are converted to floats, so that they share the kernels of other weights.
        """

        def padded(leaf: np.ndarray) -> np.ndarray:
            dtype = self.dtype if floating and leaf.dtype == np.uint8 else leaf.dtype
            if leaf.shape[:2] == (size, self.padded_rows):
                return leaf.astype(dtype, copy=False)
            full = aligned_empty((size, self.padded_rows, *leaf.shape[2:]), dtype)
            full[: len(leaf), : self.n], full[len(leaf) :, : self.n], full[:, self.n :] = leaf, leaf[-1], 1
            return full

        return self.devices.keep(jax.tree.map(padded, weights), Spec("refits", "rows"))

    def keep_rows(self, tree: Any) -> Any:
        """Put arrays with a first axis of n rows on the devices, padded with zeros and whole on every device."""

        def padded(leaf: np.ndarray) -> np.ndarray:
            return np.pad(leaf, [(0, self.padded_rows - self.n)] + [(0, 0)] * (leaf.ndim - 1))

        return self.devices.keep(tree if self.padded_rows == self.n else jax.tree.map(padded, tree))

    def make_weights(self, maker: Any, ids: np.ndarray, size: int, *, floating: bool = False) -> Any:
        """Make the weight vectors `maker(id)` on the devices, in the shape that `place_weights` gives.

        They never leave the devices. The vectors that pad the batch may be zero.
        """
        selection = self.devices.select(np.arange(size) < len(ids)) if self.devices.is_cpu else None
        arguments = Arguments(shared=(maker,), each=(pad_rows(ids.astype(np.int32), size),), selection=selection)
        return self.devices.run(make_weights, arguments, lanes=1, rows=self.padded_rows, floating=floating)

    def map(self, kernel: Kernel, weights: Any, *each: Any, shape: Shape, **options: Any) -> Any:
        """Call `refits` on weights that are still on the host, a batch at a time. The outputs are on the host too."""

        def evaluate(weights: Any, each: Any, selection: Selection) -> Any:
            placed, chosen = self.place_weights(weights, shape.size), selection if shape.lanes < shape.size else None
            return self.refits(kernel, placed, *each, selection=chosen, lanes=shape.lanes, **options)

        return self._in_batches(evaluate, weights, each, shape.size)

    def linearisations(self, points: np.ndarray, weights: Any = None) -> Linearisation:
        """Linearise at each of the `(points, D)` positions, by the fit's kernel, and return the results on the host.

        `weights` has a row for each point, and is all ones by default.
        """
        size, lanes = self.jacobian_shape()

        def evaluate(weights: Any, points: np.ndarray, selection: Selection) -> Linearisation:
            placed = self.unit_weights if weights is None else self.place_weights(weights, size, floating=True)
            return self.linearise(placed, points, np.ones(size), selection, lanes)

        return self._in_batches(evaluate, weights, points, size)

    def residuals(self, points: np.ndarray, weights: Any = None, *, many: bool = False) -> np.ndarray:
        """The equation at each of the `(points, D)` positions, on the host. A call takes a few points, or `many`."""
        count = _MOST_REFITS if many else _FEW_POINTS
        shape = self.pass_shape(count, count * self.devices.refit_shards)
        return self.map(equation, weights, points, shape=shape)

    @cached_property
    def unit_weights(self) -> Any:
        """A placed batch of weights that are all one, in the `jacobian_shape`."""
        return self.place_weights(_ones((size := self.jacobian_shape().size, self.padded_rows), self.dtype), size)

    def _in_batches(self, evaluate: Callable[[Any, Any, Selection], Any], weights: Any, each: Any, size: int) -> Any:
        """Call `evaluate(weights, each, selection)` on batches of `size` refits, and join the outputs on the host."""
        parts, total = [], len(jax.tree.leaves((weights, each))[0])
        for start in range(0, total, size):
            batch, others = take_rows((weights, each), slice(start, start + size))
            outputs = evaluate(batch, pad_rows(others, size), self.devices.select(np.arange(size) < total - start))
            parts.append(take_rows(to_host(outputs), slice(total - start)))
        return parts[0] if len(parts) == 1 else join(parts)

    def pass_shape(self, count: int, most: int | None = None, *, extra: int = 0) -> Shape:
        """The shape of a batch for residual passes, in a job of `count` refits with at `most` so many in a batch.

        Each refit holds `extra` values beside those of the structure.
        """
        hardware = self.devices.hardware
        seconds = self.profile.residual_seconds / hardware.speed
        lanes = min(hardware.room(_HELD_VALUES, _FUSED) / (self.footprint + extra), self._pass_lanes())
        size = min(self._most_refits, hardware.room(4 * _HELD_VALUES) / self.padded_rows, _CALL_SECONDS / seconds)
        # A few costly refits get a small batch. Cheap ones are padded, which costs less than another compilation.
        while size > 1 and 8 * count <= size and size * seconds > _GROUP_SECONDS * 4:
            size /= 8
        return self._shape(size, min(lanes, size), most)

    @property
    def _most_refits(self) -> int:
        return _MOST_REFITS if self.devices.is_cpu else _MOST_ON_ACCELERATOR

    def _pass_lanes(self) -> int:
        """The lanes for a pass. More of them turn products with the data into matrix products, but crowd a cache."""
        if not self.devices.is_cpu:
            return _MOST_ON_ACCELERATOR
        if self._has_linear_index:
            return (8 if self.size <= SMALL_D else 2) * _MOST_LANES
        return _MOST_LANES if self.size > SMALL_D or self.profile.width < _VECTOR_WIDTH else _MOST_LANES // 4

    def jacobian_shape(self, most: int | None = None) -> Shape:
        """The shape of a batch for `linearise`. It does not depend on the job, so all jobs share the fit's kernel."""
        hardware, entries = self.devices.hardware, self.placed.jacobian_entries
        seconds = self.jacobian_seconds / hardware.speed
        # Such a batch's weights are floats, which the host may have to make too.
        weights, jacobians = hardware.room(_WEIGHT_VALUES, 1 / 8), hardware.room(_JACOBIAN_VALUES, 1 / 8)
        size = min(self._most_refits, weights / self.padded_rows, jacobians / entries, _CALL_SECONDS / seconds)
        lanes = min(_GROUP_SECONDS / seconds, _MOST_LANES)
        if not hardware.is_cpu:  # The fit's own point costs a whole group, so that is no longer than it must be.
            lanes = min(_ACCELERATOR_GROUP_SECONDS / seconds, hardware.block_values / self.footprint)
        elif self.profile.width < _VECTOR_WIDTH:
            lanes = min(_SCAN_GROUP_SECONDS / seconds, _MOST_LANES)
        elif not (self._has_linear_index and lanes >= LEAST_SHARING):
            # One refit already fills the vector units and stays in cache, so only very quick Jacobians are grouped.
            lanes = min(_LEAST_GROUP_SECONDS / seconds, _MOST_LANES)
        return self._shape(size, lanes, most)

    def _shape(self, size: float, lanes: float, most: int | None) -> Shape:
        """Round a device's batch size and lanes down to powers of two. `most` caps the batch over all devices."""
        shards = self.devices.refit_shards
        size = floor_power_of_two(size if most is None else min(size, most / shards))
        return Shape(shards * size, min(floor_power_of_two(lanes), size))


@lru_cache(maxsize=2)
def _ones(shape: tuple[int, int], dtype: np.dtype) -> np.ndarray:
    """An aligned array of ones. A path of fits shares it, since filling it costs each fit as much as a Jacobian."""
    ones = aligned_empty(shape, dtype)
    ones[:] = 1
    return ones


def has_cheap_jacobian(structure: Structure) -> bool:
    """Whether a Jacobian costs so little that the `linearise` kernel should serve wherever it can."""
    with precision():
        # The kernel does not give a chain's Jacobian in the form that a fit needs.
        return not structure.has_chain and structure.jacobian_seconds() <= _SHARED_SECONDS


def size_class(n: int, *, shared: bool = True) -> int:
    """The number of rows to which `n` is padded, so that nearby values of `n` share their compiled kernels.

    Padding adds at most a sixteenth. It may add a quarter to a small problem whose function is `shared` by many
    datasets, as a ready-made model's is, since compiling that costs more than its passes.
    """
    if n > _LARGEST_PADDED:
        return n
    return n + -n % max(floor_power_of_two(n) // (4 if shared and n <= 2**12 else 16), 8)
