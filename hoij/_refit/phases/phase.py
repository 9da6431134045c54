"""A phase of the engine: a loop that evaluates refits and advances them, until none is active."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from hoij._problem.structure import Linearisation
from hoij._refit.state import Contract
from hoij._runtime.kernels import Kernel
from hoij._series.starts import Start


class Calls(Protocol):
    """Evaluates kernels for the active refits of a batch. Each argument has an entry for every refit."""

    contract: Contract
    minimises: bool
    start: Start

    def on_data(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        """`kernel(structure, *shared, w, *each)`"""

    def linearise(self, z: Any, t: Any = None) -> Linearisation:
        """At the weights 1 + t (w - 1), and by default at w."""

    def in_turn(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        """`kernel(*shared, *each)`, for work that gains nothing from running side by side."""


class Phase(NamedTuple):
    """`begin` and `advance` are kernels for one refit. Their state is a record with the fields `refit` and `active`."""

    begin: Kernel  # (contract, start, refit, prospect) -> state
    evaluate: Callable[[Calls, Any], Any]  # (calls, the batch's state) -> what was found
    advance: Kernel  # (contract, start, state, what was found) -> state


class Guarantees(NamedTuple):
    """What the plan knows of one refit."""

    unique: Any  # It has at most one strict minimum, so any that is found is the right one.
    deviation: Any  # A bound on |J - I|, but for any drift that the contract adds. It is infinite if there is none.

    def given(self, start: Start) -> "Guarantees":
        """A negative weight can add a minimum."""
        return self._replace(unique=self.unique & start.nonnegative)


def masked(contract: Contract, start: Start, state: Any, found: Any, *, advance: Kernel) -> Any:
    """`advance` if the refit is active; otherwise `found` is blank, and its state stays as it is."""
    advanced = advance(contract, start, state, found)
    return jax.tree.map(lambda new, old: jnp.where(state.active, new, old).astype(old.dtype), advanced, state)
