"""Maps a kernel (see `kernels.py`) over many rows, in batches that stay in the processor's cache.

`rows` is a pytree of arrays whose first axis is the rows. Each batch size is compiled, so batches are padded to a few
sizes.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._inputs.arrays import join, take_rows
from hoij._runtime.devices import Devices, aligned_empty, floor_power_of_two, pad_rows, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.hardware import Hardware
from hoij._runtime.kernels import Arguments, Kernel
from hoij._runtime.threads import ahead, workers

_BATCH_VALUES = 2**21  # The most values in a CPU's batch. Half of this is the limit if it allows 2,048 rows.
_FEW_VALUES = 2**18  # Work on so few values takes a few milliseconds, however it is compiled, and without threads.
_BLOCK_ROWS = 256  # The rows of a block: few enough that the products of its pairs of columns stay in cache.
_BLOCKS = 48  # The most blocks in a CPU's batch: enough that the work outweighs the cost of a call.


def row_batches(
    kernel: Kernel,
    shared: tuple[Any, ...],
    rows: Any,
    *,
    width: int,
    mesh: Mesh | None = None,
    dtype: DTypeLike = np.float64,
    size: int | None = None,
    **static: Any,
) -> Iterator[Any]:
    """Yield `kernel(*shared, row)` for each row, a batch at a time, on the host. A row needs about `width` values.

    A caller with many different numbers of rows gives the `size` of a batch, so that only one kernel is compiled.
    """
    count, devices = len(jax.tree.leaves(rows)[0]), Devices(mesh, dtype)
    is_little = (size or count) * width <= _FEW_VALUES
    size, shared = (size or _batch_size(count, width, devices.hardware)) * devices.refit_shards, devices.keep(shared)
    effort, starts = Effort.LEAST if is_little else Effort.FULL, range(0, count, size)

    def evaluate(start: int) -> Any:
        batch = pad_rows(take_rows(rows, slice(start, start + size)), size)
        outputs = devices.run(kernel, Arguments(shared=shared, each=(batch,)), effort=effort, **static)
        return take_rows(to_host(outputs), slice(count - start))

    return map(evaluate, starts) if is_little else _in_order(evaluate, starts, devices)


def block_batches(
    kernel: Kernel, shared: tuple[Any, ...], rows: Any, *, mesh: Mesh | None, dtype: DTypeLike
) -> Iterator[Any]:
    """Yield batches as `row_batches` does, for a kernel that takes a block of rows and returns a result for each.

    In the kernel's inputs and outputs the rows lie along the last axis, so that each operation is on a long vector. In
    `rows`, and in what is yielded, they lie along the first.
    """
    count, devices = len(jax.tree.leaves(rows)[0]), Devices(mesh, dtype)
    needed = -(-count // (_BLOCK_ROWS * devices.refit_shards))  # The blocks that each device must evaluate in all.
    width = _BLOCK_ROWS * sum(leaf[0].size for leaf in jax.tree.leaves(rows)) ** 2  # A block's pairs of columns.
    most = max(int(devices.hardware.room(0) // width), _BLOCKS)
    even = -(-needed // -(-needed // most))  # The blocks in each batch, if the fewest batches share them evenly.
    blocks = (even + -even % 8) * devices.refit_shards  # Rounded up, since each size is compiled.
    size, shared = blocks * _BLOCK_ROWS, devices.keep(shared)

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
    """`map(evaluate, starts)`, with threads working ahead if there are several batches and no mesh."""
    return ahead(evaluate, starts, workers(None)) if len(starts) > 1 and devices.mesh is None else map(evaluate, starts)


def map_rows(kernel: Kernel, shared: tuple[Any, ...], rows: Any, **options: Any) -> Any:
    """`kernel(*shared, row)` for every row: the batches of `row_batches`, concatenated."""
    return join(list(row_batches(kernel, shared, rows, **options)))


def _batch_size(count: int, width: int, hardware: Hardware) -> int:
    """The rows in a device's batch: few enough to stay in cache or in memory, but enough to outweigh a call."""
    rows = hardware.room(_BATCH_VALUES, 1 / 4) // width
    most = floor_power_of_two(max(rows // 2, min(2048, rows)))
    if count <= 1024:
        return min(256, most)
    even = -(-count // -(-count // most))
    return even + -even % max(floor_power_of_two(even) // 4, 1) if count <= 4 * most else most
