"""A batch's start and phases as one pure JAX function, with no host in their loops.

It is the first program of a large job's batch, and all of `refit` under `jit`.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from hoij._jaxpr.retyping import in_float32
from hoij._problem.runner import linearise_guarded
from hoij._problem.structure import Linearisation, Structure
from hoij._refit.phases.phase import Guarantees, Phase, masked
from hoij._refit.state import Contract, Refit
from hoij._runtime.kernels import Arguments, Kernel, Selection, evaluate, takes_batch
from hoij._series.starts import Start, StartKind, StartMethod, start_refit

PRODUCT_LANES = 128  # On a CPU. With more, the few refits that need a last pass would drag the others through it.


class Opening(NamedTuple):
    """What the first program of a batch does."""

    start_method: StartMethod
    phase: Phase
    float32_passes: bool  # Its passes over the data are in float32.
    on_cpu: bool


@dataclass(frozen=True)
class Program:
    """A traced batch. `structure.lanes` refits are evaluated together."""

    structure: Structure
    weights: Any
    on_cpu: bool
    float32_passes: bool = False

    def start(self, start_method: StartMethod, start_data: Any, ids: Array, real: Array) -> Start:
        """`real` is false for the refits that only fill up the batch."""
        structure = self.structure
        if (
            start_method.kind is StartKind.POLYNOMIALS
        ):  # Matrix products gain from more lanes than the user's function may have.
            structure = replace(structure, lanes=max(structure.lanes, min(len(ids), PRODUCT_LANES)))
        arguments = Arguments(structure, (start_data,), self.weights, (ids,), Selection.of(real))
        return self.on_data(
            partial(start_refit, start_method=start_method), arguments, exactly=start_method.wanted is not None
        )

    def run(self, phase: Phase, contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Any:
        """The phase's last state."""

        def step(state: Any) -> Any:
            calls = _Calls(self, contract, self.structure.minimises, start, Selection.of(state.active))
            found = phase.evaluate(calls, state)
            return jax.vmap(partial(masked, contract, advance=phase.advance))(start, state, found)

        first = jax.vmap(partial(phase.begin, contract))(start, refit, guarantees)
        return jax.lax.while_loop(lambda state: state.active.any(), step, first)

    def on_data(self, kernel: Kernel, arguments: Arguments, *, exactly: bool = False) -> Any:
        function = partial(evaluate, kernel, cast(Structure, arguments.table).lanes)
        return in_float32(function, arguments) if self.float32_passes and not exactly else function(arguments)


@takes_batch
def open_batch(
    structure: Structure,
    contract: Contract,
    start_data: Any,
    weights: Any,
    ids: Array,
    real: Array,
    guarantees: Guarantees,
    *,
    opening: Opening,
) -> tuple[Start, Any]:
    """The start, and the last state of the first phase. Most refits of a large job need nothing more."""
    program = Program(structure, weights, opening.on_cpu, opening.float32_passes)
    start = program.start(opening.start_method, start_data, ids, real)
    return start, program.run(opening.phase, contract, start, Refit.at(start).only(real), guarantees.given(start))


@dataclass
class _Calls:
    """The `Calls` of one step of a phase."""

    program: Program
    contract: Contract
    minimises: bool
    start: Start
    selection: Selection

    def on_data(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        arguments = Arguments(self.program.structure, shared, self.program.weights, each, self.selection)
        return self.program.on_data(partial(kernel, **static), arguments)

    def linearise(self, z: Any, t: Any = None) -> Linearisation:
        return self.on_data(linearise_guarded, z, jnp.ones(len(z), z.dtype) if t is None else t)

    def in_turn(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        selection = self.selection if self.program.on_cpu else None
        return evaluate(partial(kernel, **static), 1, Arguments(shared=shared, each=each, selection=selection))
