"""Compiles kernels, and keeps the compiled code.

A *kernel* is a module-level function written for one *item*, such as a refit or a row, and is mapped over a batch of
items here. Everything that it reads is an argument, so it is compiled again only for a new shape or a new user
function. The kernels that were used longest ago are released, and compiled again if they are needed.
"""

import gc
import threading
from collections.abc import Callable, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple, Protocol, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from hoij._jaxpr.factorizations import without_batched_lapack
from hoij._jaxpr.rewriting import constant_values, equations
from hoij._runtime.effort import Effort, compiler_options
from hoij._runtime.recent import RecentlyUsed

Kernel = Callable[..., Any]

# A compiled kernel's size is counted in traced operations. Three of those take about one memory map, and Linux ends a
# process at 65,530 maps. A large job's kernels have about 10,000 operations, and a small one's under 1,000.
_KEPT_SIZE = 50_000  # The total size of the kernels that are kept.
_LEAST_SIZE = 100  # The size that any kernel has beside its operations.
# This many values of a kernel's constants count as one operation. An operation holds about 10 kB, and a constant is
# held two or three times.
_VALUES_PER_OPERATION = 500
# The most that one kernel counts for. However long a user's function is, the kernels that its job takes in turn must
# all be kept.
_MOST_SIZE = _KEPT_SIZE // 12

_TAKE_BATCH: set[Kernel] = set()
_GIVE_ROWS: set[Kernel] = set()


def takes_batch(kernel: Kernel) -> Kernel:
    """Marks a kernel that is written for all of a device's items at once."""
    _TAKE_BATCH.add(kernel)
    return kernel


def gives_rows(kernel: Kernel) -> Kernel:
    """Marks a kernel whose output is other kernels' `Arguments.by_row`. It stays split over a mesh, as they need it."""
    _GIVE_ROWS.add(kernel)
    return kernel


class Table(Protocol):
    """A pytree that holds rows of data."""

    def partition(self) -> Any:
        """The partition specs of the table's leaves, on a mesh with an axis named "rows"."""


class Selection(NamedTuple):
    """Which items of a batch to evaluate. On a mesh, each device has its own part of both arrays."""

    order: Any  # Positions in the batch, with the chosen ones first.
    count: Any  # Of shape (1,): how many are chosen.

    @classmethod
    def of(cls, chosen: Array) -> "Selection":
        """Within a JAX program: select the items at which the mask `chosen` is true."""
        return cls(jnp.argsort(~chosen).astype(jnp.int32), chosen.sum(dtype=jnp.int32)[None])


class Arguments(NamedTuple):
    """A kernel's arguments, passed as `kernel(table, *shared, by_row, *each)`. A None is left out."""

    table: Table | None = None  # The data, which all items share. A mesh may split its rows.
    shared: tuple[Any, ...] = ()  # Further arguments that all items share, and that every device has whole.
    by_row: Any = None  # A value for each item and each row of the table, of shape (batch, rows, ...).
    each: tuple[Any, ...] = ()  # Arguments whose first axis is the batch.
    selection: Selection | None = None  # The items to evaluate. None means all.


class ParallelCompile:
    """A context in which this thread's kernels are compiled in the background and not run. Each returns zeros.

    One kernel compiles while the next is traced. Tracing holds the interpreter's lock and compiling does not, so this
    takes about a third off a first run. Nothing that is computed within the context may be kept.
    """

    current: ContextVar["ParallelCompile | None"] = ContextVar("parallel_compile", default=None)

    def __enter__(self) -> Self:
        self.compiling = False  # Whether any kernel was new, and so had to be compiled.
        self._pool = ThreadPoolExecutor(thread_name_prefix="hoij")
        self._token = self.current.set(self)
        # Tracing makes many objects and little garbage. A full collection of a user's heap takes a tenth of a second.
        self._collects = gc.isenabled()
        gc.disable()
        return self

    def __exit__(self, *_: object) -> None:
        if self._collects:
            gc.enable()
        self.current.reset(self._token)
        self._pool.shutdown()

    def compile(self, lowered: jax.stages.Lowered) -> None:
        """Compile in another thread. JAX keeps the result for the first real call, which raises any error again."""
        self.compiling = True
        self._pool.submit(lowered.compile)


class Compiled:
    """A kernel, jitted for one signature. Threads take turns for its first call, so that only one compiles it.

    JAX releases the compiled code together with the jitted function, which nothing else refers to.
    """

    def __init__(self, jitted: Any) -> None:
        self.jitted, self._lock = jitted, threading.Lock()
        self.size = _LEAST_SIZE
        self._output_shapes: Any = None

    def __call__(self, arguments: Arguments) -> Any:
        if (parallel := ParallelCompile.current.get()) is not None:
            if self._output_shapes is None:
                parallel.compile((traced := self.jitted.trace(arguments)).lower())
                self._record(traced)
            return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), self._output_shapes)
        if self._output_shapes is not None:
            return self.jitted(arguments)
        with self._lock:
            outputs = self.jitted(arguments)
            self._record(self.jitted.trace(arguments))  # JAX remembers the trace that it has just made.
        return outputs

    def _record(self, traced: jax.stages.Traced) -> None:
        self.size = _size_of(traced.jaxpr.jaxpr)
        self._output_shapes = traced.out_info


def _size_of(jaxpr: Any) -> int:
    """The memory that a compiled program holds, counted in operations. Arrays that are compiled into it count too."""
    operations = sum(1 for _ in equations(jaxpr))
    return min(_LEAST_SIZE + operations + constant_values(jaxpr) // _VALUES_PER_OPERATION, _MOST_SIZE)


_KEPT: RecentlyUsed[Compiled] = RecentlyUsed(_KEPT_SIZE)


def signature_of(arguments: Arguments) -> Hashable:
    """What a kernel is compiled for: the arrays' shapes and types, and the static fields, such as a user's program.

    Compare signatures, and never only their hashes, since the hash of a tree's structure leaves out its static fields.
    """
    leaves, treedef = jax.tree.flatten(arguments)
    return (treedef, *((leaf.shape, leaf.dtype) for leaf in leaves))


def compiled(
    kernel: Kernel,
    static: tuple[Any, ...] = (),
    signature: Hashable = None,
    mesh: Mesh | None = None,
    lanes: int = 0,
    effort: Effort | None = None,
) -> Compiled:
    """The jitted kernel for one signature, from the cache if it is there.

    `static` holds the kernel's keyword arguments as (name, value) pairs. `signature` is `signature_of` the arguments,
    so that each compilation is kept and released on its own. With a selection, the chosen items are evaluated `lanes`
    at a time, and the others cost nothing. Without an `effort` the compiler has its defaults, as it must on an
    accelerator or within the user's program.
    """
    variant = (kernel, static, mesh, lanes, effort)
    return _KEPT.get((signature, variant), lambda: _jitted(*variant))


def _jitted(kernel: Kernel, static: tuple[Any, ...], mesh: Mesh | None, lanes: int, effort: Effort | None) -> Compiled:
    def on_one_device(arguments: Arguments) -> Any:
        function = partial(kernel, **dict(static))
        return without_batched_lapack(partial(evaluate, function, lanes, whole=kernel in _TAKE_BATCH), arguments)

    def on_mesh(arguments: Arguments) -> Any:
        table = None if arguments.table is None else arguments.table.partition()
        specs = Arguments(table, Spec(), Spec("refits", "rows"), Spec("refits"), Spec("refits"))  # type: ignore[arg-type]
        out_specs = Spec("refits") if arguments.by_row is not None or arguments.each else Spec()
        # Without `check_vma`, a gradient stays local to its device, and only the kernel's own `psum` sums over devices.
        sharded = jax.shard_map(on_one_device, mesh=mesh, in_specs=(specs,), out_specs=out_specs, check_vma=False)
        return sharded(arguments)

    on_one_device.__name__ = on_mesh.__name__ = kernel.__name__
    jit = partial(jax.jit, compiler_options=None if effort is None else compiler_options(effort))
    spec = Spec("refits", "rows") if kernel in _GIVE_ROWS else Spec()
    return Compiled(jit(on_one_device) if mesh is None else jit(on_mesh, out_shardings=NamedSharding(mesh, spec)))


def evaluate(kernel: Kernel, lanes: int, arguments: Arguments, *, whole: bool = False) -> Any:
    """Trace a kernel for each item of a batch, or once if it takes the batch `whole`."""
    shared = arguments.shared if arguments.table is None else (arguments.table, *arguments.shared)
    each = arguments.each if arguments.by_row is None else (arguments.by_row, *arguments.each)
    if whole or not each:
        return kernel(*shared, *each)
    if arguments.selection is None:
        return jax.vmap(partial(kernel, *shared))(*each)
    return _over_selection(kernel, shared, each, arguments.selection, lanes)


def _over_selection(kernel: Kernel, shared: Any, each: Any, selection: Selection, lanes: int) -> Any:
    """Evaluate the selected items, `lanes` at a time, into outputs for the whole batch that start as zeros.

    The loop's length is known only when it runs, so that one compilation serves any number of items. Its last group may
    be filled up with items that were not selected.
    """

    @jax.jit  # Traced once, for its shapes and for the loop.
    def group(shared: Any, each: Any, which: Array) -> Any:
        one = partial(kernel, *shared)
        chosen = jax.tree.map(lambda leaf: leaf.at[which].get(mode="promise_in_bounds"), each)
        return one(*chosen) if lanes == 1 else jax.vmap(one)(*chosen)

    def members(i: Any) -> Array:
        return selection.order[i] if lanes == 1 else jax.lax.dynamic_slice_in_dim(selection.order, i * lanes, lanes)

    def fill(i: Array, outputs: Any) -> Any:
        def write(output: Array, values: Array) -> Array:
            return output.at[which].set(values, mode="promise_in_bounds", unique_indices=True)

        which = members(i)
        return jax.tree.map(write, outputs, group(shared, each, which))

    def blank(shape: jax.ShapeDtypeStruct) -> Array:
        return jnp.zeros((len(selection.order), *shape.shape[lanes > 1 :]), shape.dtype)

    outputs = jax.tree.map(blank, group.eval_shape(shared, each, members(0)))
    return jax.lax.fori_loop(0, jax.lax.div(selection.count[0] + (lanes - 1), jnp.int32(lanes)), fill, outputs)
