"""Places arrays and runs kernels (see `kernels.py`) on one device or on a mesh, in one precision."""

import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec
from numpy.typing import DTypeLike

from hoij._errors import InputError
from hoij._runtime.effort import Effort
from hoij._runtime.hardware import HOST, default_hardware
from hoij._runtime.kernels import Arguments, Kernel, Selection, compiled, signature_of
from hoij._runtime.precision import has_float64, precision, to_float32

_ALIGNMENT = 64  # Bytes. XLA on a CPU copies an array whose address is not a multiple of this.
_MIN_ENTRIES_TO_PLACE = 2**14  # On a CPU, passing a smaller array with each call costs less than placing it.


def check_mesh(mesh: Any) -> None:
    if mesh is not None and not isinstance(mesh, Mesh):
        raise InputError(
            f"`mesh` is a {type(mesh).__name__}. Pass a mesh, such as jax.sharding.Mesh(jax.devices(), ('refits',))."
        )


def has_accelerator() -> bool:
    return not default_hardware().is_cpu


class Devices:
    """The user's devices as a grid with the axes "refits" and "rows", and the floating type that they compute in.

    A batch is split along "refits". The data's rows are split only if `split_rows` is true and the user's mesh has a
    "rows" axis. All its other axes are merged into "refits". Where the devices have no float64, work in that type goes
    to the host's CPU, with no mesh.
    """

    def __init__(self, mesh: Mesh | None = None, dtype: DTypeLike = np.float64, *, split_rows: bool = False) -> None:
        self.dtype: np.dtype = np.dtype(dtype)
        on_host = self.dtype == np.float64 and not has_float64()
        self.mesh = None if mesh is None or on_host else _arrange(mesh, split_rows)
        self.hardware = HOST if on_host else default_hardware()
        self.is_cpu = self.hardware.is_cpu
        self.is_host = self.is_cpu and self.mesh is None and self.dtype == np.float64  # NumPy can share the work.
        self.refit_shards, self.row_shards = (1, 1) if self.mesh is None else self.mesh.devices.shape

    def keep(self, tree: Any, specs: Any = None) -> Any:
        """Put arguments that are used more than once on the devices, split by `specs`, or else replicated.

        On a CPU without a mesh, small arrays stay in NumPy.
        """
        with precision(self.dtype):
            tree = self._place(tree, Spec() if specs is None else specs)
            if self.mesh is not None:
                return tree
            leaves, treedef = jax.tree.flatten(tree)
            least = _MIN_ENTRIES_TO_PLACE if self.is_cpu else 0
            kept = iter(jax.device_put([leaf for leaf in leaves if leaf.size >= least]))
            return jax.tree.unflatten(treedef, [next(kept) if leaf.size >= least else leaf for leaf in leaves])

    def run(
        self, kernel: Kernel, arguments: Arguments, *, lanes: int = 0, effort: Effort = Effort.FULL, **static: Any
    ) -> Any:
        """Start a kernel, and return its outputs on the devices without waiting for them.

        The arguments' `table` (the data) and `by_row` (a value for each refit and row) must already be placed, by
        `keep` or as another kernel's output. With a selection, `lanes` of its items are evaluated at a time. `effort`
        is how hard the compiler optimises for a CPU; accelerators ignore it. `static` holds the keyword arguments that
        the kernel is compiled for.
        """
        with precision(self.dtype):
            each, selection = self._place((arguments.each, arguments.selection), Spec("refits"))
            placed = arguments._replace(shared=self._place(arguments.shared, Spec()), each=each, selection=selection)
            level = effort if self.is_cpu else None
            signature = signature_of(placed), self.hardware  # Kernels size their blocks for it as they are traced.
            return compiled(kernel, tuple(static.items()), signature, self.mesh, lanes, level)(placed)

    def select(self, chosen: np.ndarray) -> Selection:
        """The `Selection` of the items of a batch at which the mask `chosen` is true, with a part for each device."""
        by_device = chosen.reshape(self.refit_shards, -1)
        order = np.argsort(~by_device, axis=1, kind="stable")
        return Selection(order.ravel().astype(np.int32), by_device.sum(axis=1, dtype=np.int32))

    def _place(self, tree: Any, specs: Any) -> Any:
        """Round a pytree to these devices' precision, and on a mesh shard the leaves that are not yet placed."""
        tree = tree if self.dtype == np.float64 else to_float32(tree)
        if (mesh := self.mesh) is None:
            return tree

        def place(spec: Spec, leaf: Any) -> Any:
            if isinstance(leaf, jax.Array) and leaf.committed:
                return leaf
            array = np.asarray(leaf)
            return jax.make_array_from_callback(array.shape, NamedSharding(mesh, spec), array.__getitem__)

        return jax.tree.map(lambda spec, part: jax.tree.map(partial(place, spec), part), specs, tree)


def to_host(tree: Any) -> Any:
    """Wait for a kernel's outputs, and return them as NumPy arrays."""
    with jax.transfer_guard_device_to_host("allow"):
        return jax.tree.map(np.asarray, tree)


def aligned_empty(shape: tuple[int, ...], dtype: DTypeLike) -> np.ndarray:
    """An array that XLA on a CPU can use without copying it."""
    length = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(length + _ALIGNMENT, np.uint8)
    return buffer[-buffer.ctypes.data % _ALIGNMENT :][:length].view(dtype).reshape(shape)


def pad_rows(tree: Any, size: int) -> Any:
    """Pad each array's first axis to `size` by repeating its last entry, since zeros may not be valid input."""

    def padded(leaf: np.ndarray) -> np.ndarray:
        if len(leaf) == size:
            return leaf
        full = aligned_empty((size, *leaf.shape[1:]), leaf.dtype)
        full[: len(leaf)], full[len(leaf) :] = leaf, leaf[-1]
        return full

    return jax.tree.map(padded, tree)


def floor_power_of_two(count: float) -> int:
    """The largest power of two that is at most `count`, and at least one. It limits how many shapes compile."""
    return 1 << (max(int(count), 1).bit_length() - 1)


def _arrange(mesh: Mesh, split_rows: bool) -> Mesh:
    """The devices of a user's mesh, rearranged into the two axes "refits" and "rows"."""
    if split_rows and "rows" in mesh.axis_names:
        devices = np.moveaxis(mesh.devices, mesh.axis_names.index("rows"), -1)
        return Mesh(devices.reshape(-1, mesh.shape["rows"]), ("refits", "rows"))
    return Mesh(mesh.devices.reshape(-1, 1), ("refits", "rows"))
