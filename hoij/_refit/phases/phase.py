"""A phase of the engine: a loop that evaluates refits and advances them, until none is active.

A phase is written once. `program.py` loops over it within compiled code, and `host.py` loops from the host. Each gives
the phase its own `Calls`. A *kernel* is a module-level JAX function written for one refit. Those that need no rows also
take a batch of NumPy arrays (see `hoij._linalg.batches`), so that a small job need not compile them.

Throughout this package w is a refit's weights, D is the number of parameters, and z is a position in whitened
coordinates, where the fit is at zero and its Jacobian is the identity. J is a refit's own Jacobian.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from hoij._linalg.interface import namespace
from hoij._problem.runner import linearise_guarded
from hoij._problem.structure import Linearisation
from hoij._refit.state import Contract
from hoij._runtime.kernels import Kernel, Selection
from hoij._series.starts import Start


@dataclass
class Calls:
    """Evaluates kernels for the active refits of a batch.

    Each argument in `each` has a leading axis over the batch. Those in `shared` are the same for every refit, and those
    in `static` are keywords that the kernel is compiled for.
    """

    contract: Contract
    minimises: bool  # The equation is the gradient of an objective.
    start: Start
    selection: Selection  # The active refits.

    def on_data(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        """Evaluate `kernel(structure, *shared, w, *each)`, which may pass over the rows."""
        raise NotImplementedError

    def linearise(self, z: Any, t: Any = None) -> Linearisation:
        """The equation and J at each `z`, for the weights 1 + t (w - 1). By default t is one."""
        return self.on_data(linearise_guarded, z, namespace(z).ones(len(z), z.dtype) if t is None else t)

    def in_turn(self, kernel: Kernel, found: Linearisation, *each: Any, shared: tuple[Any, ...], **static: Any) -> Any:
        """Evaluate `kernel(*shared, found, *each)`, which factorizes J. A CPU's program does one refit at a time."""
        raise NotImplementedError


class Phase(NamedTuple):
    """One iterative method, as three functions.

    `begin` and `advance` take one refit in JAX, or a batch in NumPy. The state is a record of the phase's own, which
    must have the fields `refit` and `active`.
    """

    begin: Kernel  # (contract, start, refit, guarantees) -> state
    evaluate: Callable[[Calls, Any], Any]  # (calls, the batch's state) -> what was found
    advance: Kernel  # (contract, start, state, what was found) -> state


class Guarantees(NamedTuple):
    """What the job's plan has established about one refit before any phase runs."""

    unique: Any  # The refit has at most one strict minimum, so any that is found is the right one.
    # A bound on |J - I|, to which a pass adds any drift from `Contract.drift_form`. It is infinite if there is none.
    deviation: Any

    def given(self, start: Start) -> "Guarantees":
        """The guarantees that hold for this refit's weights: a negative weight can add a minimum."""
        return self._replace(unique=self.unique & start.nonnegative)


def masked(contract: Contract, start: Start, state: Any, found: Any, *, advance: Kernel) -> Any:
    """Apply `advance` if the refit is active. Otherwise `found` is blank, and the state stays as it is."""
    advanced = advance(contract, start, state, found)
    return jax.tree.map(lambda new, old: jnp.where(state.active, new, old).astype(old.dtype), advanced, state)
