"""The settings of JAX under which hoij computes. They never outlast a call."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._errors import InputError
from hoij._runtime.forks import check_not_forked
from hoij._runtime.hardware import default_hardware

_32_BIT_TYPES = {np.dtype(np.float64): np.float32, np.dtype(np.int64): np.int32}


@contextmanager
def precision(dtype: DTypeLike = np.float64) -> Iterator[None]:
    """Compute in `dtype` with full-precision products, in this thread alone."""
    check_not_forked()  # All of hoij's work in JAX begins here.
    double = np.dtype(dtype) == np.float64
    on_host = jax.default_device(_host()) if double and not has_float64() else nullcontext()
    with (
        jax.enable_x64(double),
        jax.default_matmul_precision("highest"),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.debug_nans(False),  # NaN marks a step that failed, and is handled.
        jax.debug_infs(False),  # Infinity marks an error that is not yet bounded.
        jax.transfer_guard("allow"),  # Kernels take NumPy arrays.
        on_host,
        _without_mesh(),
    ):
        yield


def without_numpy_warnings() -> AbstractContextManager[Any]:
    """Silence NumPy's floating-point warnings around the user's code, whose NaNs hoij counts and reports itself.

    An error that the user has asked NumPy to raise is still raised.
    """
    quiet: dict[str, Any] = {kind: "ignore" for kind, action in np.geterr().items() if action == "warn"}
    return np.errstate(**quiet)


def _without_mesh() -> AbstractContextManager[Any]:
    """Unset any mesh that the user has set. Kernels name their own devices, which that mesh would contradict."""
    if not jax.sharding.get_abstract_mesh().empty:
        with suppress(ValueError):  # Within the user's own program, its mesh stays.
            return jax.set_mesh(None)
    return nullcontext()


def _host() -> Any:
    """The CPU device, which does the work in float64 for a device that has none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        kind = default_hardware().kind
        raise InputError(
            f"hoij fits in float64, which a {kind} device lacks, and this process has no CPU backend to do that work. "
            f"Allow one, as with JAX_PLATFORMS={kind},cpu."
        ) from None


def with_these_settings(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap `function` to run with this thread's default device and precision, which JAX keeps for each thread."""
    device, x64 = jax.config.jax_default_device, ambient_dtype() == np.float64  # type: ignore[attr-defined]

    def call(*args: Any, **keywords: Any) -> Any:
        with jax.default_device(device), jax.enable_x64(x64):
            return function(*args, **keywords)

    return call


def has_float64() -> bool:
    """Whether the default devices have float64 hardware. If not, that work goes to the host."""
    return default_hardware().has_float64


def ambient_dtype() -> np.dtype:
    """The floating type of the caller's own JAX code."""
    return np.dtype(jax.dtypes.canonicalize_dtype(np.float64))


def to_float32(tree: Any) -> Any:
    """`tree` with its 64-bit arrays rounded to 32 bits."""
    return jax.tree.map(_to_32_bits, tree)


def _to_32_bits(leaf: Any) -> Any:
    if leaf.dtype not in _32_BIT_TYPES:
        return leaf
    if leaf.dtype == np.int64 and np.abs(leaf).max(initial=0) >= 2**31:
        raise InputError("The data has integers that do not fit in 32 bits. Convert them to floats, or use float64.")
    return leaf.astype(_32_BIT_TYPES[leaf.dtype])


def in_precision(tree: Any, dtype: DTypeLike) -> Any:
    """A copy of a pytree with its floating arrays in `dtype`, to be the constants of a user's own program."""
    return jax.tree.map(lambda leaf: leaf.astype(dtype if leaf.dtype.kind == "f" else leaf.dtype), tree)
