"""A kernel for each of many rows, in batches that stay in cache."""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._inputs.arrays import join, take_rows
from hoij._runtime.devices import Devices, aligned_empty, pad_rows, power_below, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments, Kernel
from hoij._runtime.threads import ahead, workers

_ROW_ELEMENTS = 2**21
_FEW_VALUES = 2**18  # So little work takes a few milliseconds, however it is compiled, and without threads.
_BLOCK_ROWS, _BLOCKS = 256, 48  # The products of two columns of a block stay in cache, and a batch outweighs its call.


def row_batches(
    kernel: Kernel,
    shared: tuple[Any, ...],
    rows: Any,
    *,
    width: int,
    mesh: Mesh | None = None,
    dtype: DTypeLike = np.float64,
    **static: Any,
) -> Iterator[Any]:
    """`kernel(*shared, row)` for each row, a batch at a time. A row holds about `width` values."""
    count, devices = len(jax.tree.leaves(rows)[0]), Devices(mesh, dtype)
    size, shared = _batch_size(count, width) * devices.refit_shards, devices.keep(shared)
    is_little = count * width <= _FEW_VALUES
    effort, starts = Effort.LEAST if is_little else Effort.FULL, range(0, count, size)

    def evaluate(start: int) -> Any:
        batch = pad_rows(take_rows(rows, slice(start, start + size)), size)
        outputs = devices.run(kernel, Arguments(shared=shared, each=(batch,)), effort=effort, **static)
        return take_rows(to_host(outputs), slice(count - start))

    return map(evaluate, starts) if is_little else _in_order(evaluate, starts, devices)


def block_batches(
    kernel: Kernel, shared: tuple[Any, ...], rows: Any, *, mesh: Mesh | None, dtype: DTypeLike
) -> Iterator[Any]:
    """Like `row_batches`, for a kernel that takes a block of rows, and returns arrays with an entry for each.

    The rows lie along the last axis of every array, both ways, so that each operation is on a long vector.
    """
    count, devices = len(jax.tree.leaves(rows)[0]), Devices(mesh, dtype)
    needed = -(-count // (_BLOCK_ROWS * devices.refit_shards))
    even = -(-needed // -(-needed // _BLOCKS))
    blocks, shared = (even + -even % 8) * devices.refit_shards, devices.keep(shared)  # Each size is compiled.
    size = blocks * _BLOCK_ROWS

    def in_blocks(leaf: np.ndarray) -> np.ndarray:
        turned = aligned_empty((blocks, *leaf.shape[1:], _BLOCK_ROWS), leaf.dtype)
        np.moveaxis(turned, -1, 1)[:] = leaf.reshape(blocks, _BLOCK_ROWS, *leaf.shape[1:])
        return turned

    def evaluate(start: int) -> Any:
        batch = jax.tree.map(in_blocks, pad_rows(take_rows(rows, slice(start, start + size)), size))
        selection = devices.select(_BLOCK_ROWS * np.arange(blocks) < count - start) if devices.is_cpu else None
        outputs = to_host(devices.run(kernel, Arguments(shared=shared, each=(batch,), selection=selection), lanes=1))
        in_rows = jax.tree.map(lambda leaf: np.moveaxis(leaf, -1, 1).reshape(size, *leaf.shape[1:-1]), outputs)
        return take_rows(in_rows, slice(count - start))

    return _in_order(evaluate, range(0, count, size), devices)


def _in_order(evaluate: Callable[[int], Any], starts: range, devices: Devices) -> Iterator[Any]:
    return ahead(evaluate, starts, workers(None)) if len(starts) > 1 and devices.mesh is None else map(evaluate, starts)


def map_rows(kernel: Kernel, shared: tuple[Any, ...], rows: Any, **options: Any) -> Any:
    """All of `row_batches`, joined."""
    return join(list(row_batches(kernel, shared, rows, **options)))


def _batch_size(count: int, width: int) -> int:
    """Few enough rows to stay in cache, but enough to outweigh a call; from few sizes, since each is compiled."""
    most = power_below(max(_ROW_ELEMENTS // width // 4, min(2048, _ROW_ELEMENTS // width)))
    if count <= 1024:
        return min(256, most)
    even = -(-count // -(-count // most))
    return even + -even % max(power_below(even) // 4, 1) if count <= 4 * most else most
