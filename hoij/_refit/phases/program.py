"""A batch's start and phases as one pure JAX function, whose loops never return to the host.

Such a function is the *opening* of a large job's batch, which is its start and first phase. It is also all of `refit`
under `jit`. *Lanes* are the refits that are evaluated side by side in one pass over the rows.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
from jax import Array

from hoij._jaxpr.retyping import in_float32
from hoij._problem.structure import Linearisation, Structure
from hoij._refit.phases.phase import Calls, Guarantees, Phase, masked
from hoij._refit.state import Contract, Refit
from hoij._runtime.kernels import Arguments, Kernel, Selection, evaluate, takes_batch
from hoij._series.starts import Start, StartKind, StartMethod, start_refit

# The lanes for passes that are matrix products on a CPU. With more, the few refits that need a last pass would drag the
# others through it.
PRODUCT_LANES = 128


class Opening(NamedTuple):
    """What the first program of a batch does. It is a static argument, so each value is compiled separately."""

    start_method: StartMethod
    phase: Phase
    float32_passes: bool  # The passes over the rows are in float32.
    on_cpu: bool


@dataclass(frozen=True)
class Program:
    """A batch of refits within a trace. `structure.lanes` of them are evaluated together."""

    structure: Structure
    weights: Any  # A weight vector for each refit of the batch.
    on_cpu: bool
    float32_passes: bool = False

    def start(self, method: StartMethod, start_data: Any, ids: Array, real: Array) -> Start:
        """Start the refits `ids`. `real` is false for those that only pad the batch."""
        structure = self.structure
        # Matrix products gain from more lanes than the user's function may have.
        if method.kind is StartKind.POLYNOMIALS:
            structure = replace(structure, lanes=max(structure.lanes, min(len(ids), PRODUCT_LANES)))
        arguments = Arguments(structure, (start_data,), self.weights, (ids,), Selection.of(real))
        return self.on_data(partial(start_refit, start_method=method), arguments, exactly=method.wanted is not None)

    def run(self, phase: Phase, contract: Contract, start: Start, refit: Refit, guarantees: Guarantees) -> Any:
        """Loop over `phase` until no refit is active, and return the batch's last state."""

        def step(state: Any) -> Any:
            calls = _TracedCalls(contract, self.structure.minimises, start, Selection.of(state.active), self)
            found = phase.evaluate(calls, state)
            return jax.vmap(partial(masked, contract, advance=phase.advance))(start, state, found)

        first = jax.vmap(partial(phase.begin, contract))(start, refit, guarantees)
        return jax.lax.while_loop(lambda state: state.active.any(), step, first)

    def on_data(self, kernel: Kernel, arguments: Arguments, *, exactly: bool = False) -> Any:
        """Evaluate a kernel that passes over the rows. With `exactly`, it is never retyped to float32."""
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
    """The batch's start, and the last state of its first phase. Most refits of a large job need nothing more."""
    program = Program(structure, weights, opening.on_cpu, opening.float32_passes)
    start = program.start(opening.start_method, start_data, ids, real)
    return start, program.run(opening.phase, contract, start, Refit.at(start).only(real), guarantees.given(start))


@dataclass
class _TracedCalls(Calls):
    """The `Calls` of one step of a phase, within a trace."""

    program: Program

    def on_data(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        arguments = Arguments(self.program.structure, shared, self.program.weights, each, self.selection)
        return self.program.on_data(partial(kernel, **static), arguments)

    def in_turn(self, kernel: Kernel, found: Linearisation, *each: Any, shared: tuple[Any, ...], **static: Any) -> Any:
        selection = self.selection if self.program.on_cpu else None
        return evaluate(
            partial(kernel, **static), 1, Arguments(shared=shared, each=(found, *each), selection=selection)
        )
