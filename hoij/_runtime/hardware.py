"""One record of the device that JAX computes on, from which batches, lanes and blocks of rows take their sizes.

A CPU is quickest on blocks that stay in its cache. An accelerator is quickest on as much as its memory holds, since
each of its kernels costs microseconds to launch, however little it does. Sizes are counted in float64 values.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import jax

_CPU_CACHE = 2**21  # Bytes. It is the same for every CPU, so that a job takes the same way on each.
_LEAST_MEMORY = 2**33  # Bytes, assumed of an accelerator that does not say.
_WITH_FLOAT64 = ("cpu", "gpu", "cuda", "rocm")
# About how many times faster than one CPU core an accelerator makes a large pass. Like every estimate of time, it
# decides only the sizes of batches.
_ACCELERATOR_SPEED = 300.0
# The arrays that a size is chosen for take this share of an accelerator's memory. The rest is for the data, a second
# batch, and the copies that the compiler makes.
_MEMORY_SHARE = 1 / 12


class Hardware(NamedTuple):
    kind: str  # JAX's name for the platform, such as "cpu", "gpu" or "tpu".
    memory: int = 0  # The bytes that an accelerator can allocate.
    cache: int = _CPU_CACHE  # The bytes within which a CPU's loops are quickest.

    @property
    def is_cpu(self) -> bool:
        return self.kind == "cpu"

    @property
    def has_float64(self) -> bool:
        """Whether it computes in float64. If not, that work goes to the host."""
        return self.kind in _WITH_FLOAT64

    @property
    def speed(self) -> float:
        """What divides an estimate of a kernel's time on one CPU core."""
        return 1.0 if self.is_cpu else _ACCELERATOR_SPEED

    @property
    def block_values(self) -> int:
        """The most values that a block of rows may hold at once."""
        return self.cache // 8 if self.is_cpu else int(_MEMORY_SHARE * self.memory) // 8

    def room(self, on_cpu: float, share: float = 1.0) -> float:
        """A limit on some arrays' values: that which suits a CPU, or else this `share` of an accelerator's room."""
        return on_cpu if self.is_cpu else share * self.block_values


HOST = Hardware("cpu")
_described: list[Hardware] = []


def default_hardware() -> Hardware:
    """The record of this thread's default device."""
    if _described:
        return _described[-1]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]
    kind = jax.default_backend() if device is None else getattr(device, "platform", device)
    return HOST if kind == "cpu" else Hardware(kind, _memory_of(device if hasattr(device, "platform") else None))


def hardware() -> Hardware:
    """The record of the device that runs what is being traced, which is the host for float64 if it must be."""
    found = default_hardware()
    return found if found.has_float64 or not jax.config.jax_enable_x64 else HOST  # type: ignore[attr-defined]


@contextmanager
def described(record: Hardware) -> Iterator[None]:
    """For tests and studies: every thread plans for this device, although the work still runs where it would."""
    _described.append(record)
    try:
        yield
    finally:
        _described.pop()


@cache
def _memory_of(device: Any) -> int:
    statistics = (device or jax.local_devices()[0]).memory_stats() or {}
    return int(statistics.get("bytes_limit", _LEAST_MEMORY))
