"""Running kernels: compiled once for each shape, in batches, on one device or a mesh.

A kernel is a module-level function written for one refit or one row. Everything that it reads is an
argument, so it is compiled again only for a new shape or a new user function.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from hoij._errors import InputError
from hoij._inputs.arrays import join, take_rows
from hoij._problem.structure import Structure
from hoij._runtime.factorizations import without_batched_lapack
from hoij._runtime.precision import has_float64, narrow, precision
from hoij._runtime.threads import ahead, workers

_BATCH_ELEMENTS = 2**25  # Values that a batch of refits may hold at once.
_CACHED_ELEMENTS = 2**22  # On a CPU, smaller batches run faster down to about here.
_CHEAP_ELEMENTS = 2**21  # Below this, padding a batch costs less than compiling a smaller one.
_ROW_ELEMENTS = 2**21

Kernel = Callable[..., Any]


def check_mesh(mesh: Any) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(
            f"`mesh` is a {type(mesh).__name__}. Pass a mesh, such as jax.sharding.Mesh(jax.devices(), ('refits',))."
        )


class Runner:
    """A structure placed on devices. A mesh axis named "rows" splits rows; all others split refits."""

    def __init__(self, structure: Structure, mesh: Mesh | None = None, dtype: Any = np.float64) -> None:
        self.dtype, self.has_floor, self._in_blocks = np.dtype(dtype), structure.has_floor, structure.in_blocks
        self.mesh = _arrange(mesh, structure.splits_rows) if has_float64() or self.dtype != np.float64 else None
        self.lanes = 1 if self.mesh is None else self.mesh.shape["refits"]
        shards = 1 if self.mesh is None else self.mesh.shape["rows"]
        n = len(structure.present)
        self._padded_rows = n + -n % shards
        with precision(self.dtype):
            self.footprint, self.dense = structure.footprint() // shards + 16 * structure.size, structure.dense
            if shards > 1:
                rows = jax.tree.map(partial(_pad, size=self._padded_rows), structure.rows)
                present = np.pad(structure.present, (0, self._padded_rows - n))
                structure = replace(structure, rows=rows, present=present, axis="rows")
            self._structure = _keep(structure, self.mesh, _specs(structure))

    def whole(self, kernel: Kernel, *args: Any, **static: Any) -> Any:
        """`kernel(structure, *args, **static)`."""
        with precision(self.dtype):
            call = compiled(kernel, tuple(static.items()), self.mesh, False)
            return jax.tree.map(np.asarray, call(self._structure, _place(self._cast(args), self.mesh, Spec()), ()))

    def batch_size(self, extra: int = 0) -> int:
        """The refits in a full batch, if each holds `extra` values beside the structure's own."""
        most = _BATCH_ELEMENTS // (self.footprint + extra)
        if jax.default_backend() != "cpu":
            return self.lanes * 8 * _power_below(min(most, 256))
        cached = 256 if self._in_blocks else np.clip(_CACHED_ELEMENTS // self.footprint, 32, 256)
        return self.lanes * _power_below(int(min(most, cached)))

    def shrink(self, size: int, count: int) -> int:
        """The batch size for `count` refits. There are few sizes, since each is compiled."""
        lane = -(-size // self.lanes)
        while lane > 1 and lane * self.footprint > _CHEAP_ELEMENTS and 8 * count <= 3 * lane * self.lanes:
            lane = -(-lane // 8)
        return lane * self.lanes

    def place_weights(self, weights: Any, size: int) -> Any:
        """A batch of weight vectors on the devices, padded to `size`."""

        def padded(leaf: np.ndarray) -> np.ndarray:
            leaf = _pad(leaf, size)
            missing = self._padded_rows - leaf.shape[1]
            return np.pad(leaf, ((0, 0), (0, missing))) if missing else leaf

        with precision(self.dtype):
            return _keep(self._cast(jax.tree.map(padded, weights)), self.mesh, Spec("refits", "rows"))

    def refits(self, kernel: Kernel, weights: Any, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        """`kernel(structure, *shared, w, *each)` for a batch of placed weights. Padding is left on."""
        size = len(jax.tree.leaves(weights)[0])
        with precision(self.dtype):
            batched = _place(self._cast(jax.tree.map(partial(_pad, size=size), each)), self.mesh, Spec("refits"))
            call = compiled(kernel, tuple(static.items()), self.mesh, True)
            outputs = call(self._structure, _place(self._cast(shared), self.mesh, Spec()), (weights, *batched))
            return jax.tree.map(np.asarray, outputs)

    def _cast(self, tree: Any) -> Any:
        return tree if self.dtype == np.float64 else narrow(tree)


def row_batches(
    kernel: Kernel,
    shared: tuple[Any, ...],
    rows: Any,
    *,
    width: int,
    mesh: Mesh | None = None,
    dtype: Any = np.float64,
    **static: Any,
) -> Iterator[Any]:
    """`kernel(*shared, row)` for each row, a batch at a time. A row holds about `width` values."""
    count = len(jax.tree.leaves(rows)[0])
    double = np.dtype(dtype) == np.float64
    mesh = _arrange(mesh, False) if has_float64() or not double else None
    size = _row_batch_size(count, width)
    size *= 1 if mesh is None else mesh.size
    call = compiled(kernel, tuple(static.items()), mesh, True)
    with precision(dtype):
        shared = _keep(shared if double else narrow(shared), mesh, Spec())

    def evaluate(start: int) -> Any:
        batch = jax.tree.map(partial(_pad, size=size), take_rows(rows, slice(start, start + size)))
        with precision(dtype):
            outputs = call(None, shared, (_place(batch if double else narrow(batch), mesh, Spec("refits")),))
        return take_rows(jax.tree.map(np.asarray, outputs), slice(count - start))

    starts = range(0, count, size)
    return ahead(evaluate, starts, workers(mesh)) if len(starts) > 1 and mesh is None else map(evaluate, starts)


def _row_batch_size(count: int, width: int) -> int:
    """Few enough rows to stay in cache, but enough to outweigh a call; from few sizes, since each is compiled."""
    most = _power_below(max(_ROW_ELEMENTS // width // 4, min(2048, _ROW_ELEMENTS // width)))
    if count <= 1024:
        return min(256, most)
    even = -(-count // -(-count // most))
    return even + -even % max(_power_below(even) // 4, 1) if count <= 4 * most else most


def map_rows(kernel: Kernel, shared: tuple[Any, ...], rows: Any, **options: Any) -> Any:
    """All of `row_batches`, joined."""
    return join(list(row_batches(kernel, shared, rows, **options)))


@lru_cache(maxsize=512)
def compiled(kernel: Kernel, static: tuple[Any, ...], mesh: Mesh | None, batched: bool) -> Any:
    """The jitted function of (structure or None, shared arguments, batched arguments)."""

    def plain(structure: Structure | None, shared: Any, each: Any) -> Any:
        first = () if structure is None else (structure,)
        one = partial(kernel, *first, *shared, **dict(static))
        return jax.vmap(one)(*each) if batched else one()

    def local(structure: Structure | None, shared: Any, each: Any) -> Any:
        return without_batched_lapack(plain, structure, shared, each)

    def spread(structure: Structure | None, shared: Any, each: Any) -> Any:
        each_specs = [Spec("refits")] * len(each)
        if each and structure is not None:
            each_specs[0] = Spec("refits", "rows")
        # Unchecked, a gradient stays local to its device, and `Structure.across_devices` alone sums.
        return jax.shard_map(
            local,
            mesh=mesh,
            in_specs=(_specs(structure), Spec(), tuple(each_specs)),
            out_specs=Spec("refits") if batched else Spec(),
            check_vma=False,
        )(structure, shared, each)

    local.__name__ = spread.__name__ = kernel.__name__
    return jax.jit(local) if mesh is None else jax.jit(spread, out_shardings=NamedSharding(mesh, Spec()))


def _arrange(mesh: Mesh | None, split_rows: bool) -> Mesh | None:
    """The user's devices as a grid of refits by rows."""
    if mesh is None:
        return None
    if split_rows and "rows" in mesh.axis_names:
        devices = np.moveaxis(mesh.devices, mesh.axis_names.index("rows"), -1)
        return Mesh(devices.reshape(-1, mesh.shape["rows"]), ("refits", "rows"))
    return Mesh(mesh.devices.reshape(-1, 1), ("refits", "rows"))


def _specs(structure: Structure | None) -> Any:
    if structure is None or structure.axis is None:
        return Spec()
    return replace(jax.tree.map(lambda _: Spec(), structure), rows=Spec("rows"), present=Spec("rows"))


def _keep(tree: Any, mesh: Mesh | None, specs: Any) -> Any:
    """Arguments that are used more than once, on their devices."""
    if mesh is not None:
        return _place(tree, mesh, specs)
    # On a CPU a small array is passed with the call for less than it costs to place it.
    least = 2**12 if jax.default_backend() == "cpu" else 0
    return jax.tree.map(lambda leaf: jax.device_put(leaf) if leaf.size >= least else leaf, tree)


def _place(tree: Any, mesh: Mesh | None, specs: Any) -> Any:
    if mesh is None:
        return tree

    def place(spec: Spec, leaf: np.ndarray) -> Any:
        return jax.make_array_from_callback(leaf.shape, NamedSharding(mesh, spec), leaf.__getitem__)

    return jax.tree.map(lambda spec, part: jax.tree.map(partial(place, spec), part), specs, tree)


def _pad(leaf: np.ndarray, size: int) -> np.ndarray:
    """Repeat the last entry, which is valid input where zeros may not be."""
    return leaf if len(leaf) == size else leaf[np.minimum(np.arange(size), len(leaf) - 1)]


def _power_below(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)
