"""How hard XLA's CPU compiler works on a kernel. Results are the same up to rounding."""

from enum import Enum, auto
from functools import cache
from typing import Any

import jax


class Effort(Enum):
    """A level of optimisation. The times below are relative to those of `FULL`."""

    LEAST = auto()  # A third of the time to compile, and two to four times as long to run.
    SOME = auto()  # Two thirds of the time to compile, and as fast on small arrays.
    FULL = auto()


# This option sends only matrix products to XLA's library of kernels, and leaves sums to generated code. With the
# library's sums, a likelihood's Jacobian takes up to half as long again. `Effort.LEAST` keeps the library's sums, since
# unoptimised generated ones are several times slower.
_OWN_SUMS = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
# Each of these options saves about a third of the work of compiling a small kernel.
_QUICK_CODEGEN: dict[str, Any] = {
    "xla_cpu_use_fusion_emitters": False,  # The older emitters write LLVM's code directly, and not through MLIR.
    "xla_cpu_parallel_codegen_split_count": 1,  # Splitting a module costs more than it gains beside other compilations.
}
# XLA would share even a small loop among its threads, which costs up to twice the work. Batches fill the cores anyway.
_ONE_THREAD = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
_LEVEL = "xla_backend_optimization_level"
_OPTIONS: dict[Effort, dict[str, Any]] = {
    Effort.LEAST: {_LEVEL: 0, **_QUICK_CODEGEN},
    Effort.SOME: {_LEVEL: 1, **_OWN_SUMS, **_ONE_THREAD, **_QUICK_CODEGEN},
    Effort.FULL: _OWN_SUMS,
}


def compiler_options(effort: Effort) -> dict[str, Any]:
    """The `compiler_options` of `jax.jit` for this effort. JAX takes them only for a whole program."""
    return {name: value for name, value in _OPTIONS[effort].items() if name in _known()}


@cache
def _known() -> set[str]:
    """The options that this version of XLA has. Each question takes a compilation, so all are first tried together."""
    lowered = jax.jit(lambda: None).lower()
    every = {name: value for each in _OPTIONS.values() for name, value in each.items()}

    def accepts(options: dict[str, Any]) -> bool:
        try:
            lowered.compile(options)
        except jax.errors.JaxRuntimeError:
            return False
        return True

    return set(every) if accepts(every) else {name for name, value in every.items() if accepts({name: value})}
