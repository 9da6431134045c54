"""Looping over a phase from the host, so that it is compiled only if some refit needs it.

Whatever passes over the rows is a compiled kernel. The phase's own steps are compiled too, and their state stays on
the devices. But compiling them takes about a second, so on a CPU a batch with a small state takes them in NumPy.

In this file a `Start`, `Refit` or `Guarantees` holds a whole batch, on its arrays' first axis. D is the number of
parameters, and J is a refit's Jacobian.
"""

import threading
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hoij._inputs.arrays import put_rows, take_rows
from hoij._problem.structure import SMALL_D, Linearisation
from hoij._refit.phases.phase import Calls, Guarantees, masked
from hoij._refit.phases.stages import Stage
from hoij._refit.state import Refit
from hoij._runtime.blas import serial_blas
from hoij._runtime.devices import pad_rows, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments, Kernel
from hoij._series.starts import Start

_NUMPY_VALUES = 2**15  # The most refits times parameters in a batch whose steps are as quick in NumPy as compiled.


class Cancelled(Exception):
    """Raised in a worker thread to end it, once the caller has stopped reading refits."""


def run(
    stage: Stage,
    weights: Callable[[], Any],
    chosen: np.ndarray,
    start: Start,
    refit: Refit,
    guarantees: Guarantees,
    stopped: threading.Event,
) -> Refit:
    """Loop over the stage's phase for the refits that the mask `chosen` marks, and return their last state.

    `weights()` gives the batch's weights on the devices.
    """
    with serial_blas(stage.runner.size) if _steps_in_numpy(stage) else nullcontext():
        loop = _loop(stage, chosen, start, refit, guarantees)
        while loop.has_active():
            if stopped.is_set():
                raise Cancelled
            loop.step(weights())
    return take_rows(loop.refits(), np.flatnonzero(chosen))


def precompile(stage: Stage, weights: Any, start: Start, refit: Refit, guarantees: Guarantees) -> None:
    """Within a `ParallelCompile`: compile the kernels of one step, given a batch of one refit."""
    _loop(stage, np.ones(1, bool), start, refit, guarantees).step(weights)


def compiles_nothing(stage: Stage) -> bool:
    """Whether the stage needs only the Jacobian's kernel, which the fit has compiled."""
    return stage.outright and _steps_in_numpy(stage) and stage.runner.size <= SMALL_D


def _steps_in_numpy(stage: Stage) -> bool:
    runner = stage.runner
    if runner.placed.has_chain:  # Measuring each step would loop over the chain's blocks in Python.
        return False
    return runner.devices.is_host and stage.shape.size * runner.size <= _NUMPY_VALUES


def _effort(stage: Stage) -> Effort:
    """How hard the compiler should optimise the phase's own steps."""
    return Effort.LEAST if stage.runner.size <= SMALL_D else Effort.SOME


def _loop(stage: Stage, chosen: np.ndarray, start: Start, *others: Any) -> "_CompiledLoop | _NumpyLoop":
    return (_NumpyLoop if _steps_in_numpy(stage) else _CompiledLoop)(stage, chosen, stage.sees(start), *others)


class _CompiledLoop:
    """A loop whose state stays on the devices, padded to the stage's size. The host sees which refits are active."""

    def __init__(self, stage: Stage, chosen: np.ndarray, start: Start, refit: Refit, guarantees: Guarantees) -> None:
        size = stage.shape.size
        start, refit, guarantees = pad_rows((start, refit, guarantees), size)
        self.stage, self.start = stage, start
        self.state = self._run(stage.phase.begin, refit.only(np.pad(chosen, (0, size - len(chosen)))), guarantees)

    def has_active(self) -> bool:
        return bool(np.asarray(self.state.active).any())

    def step(self, weights: Any) -> None:
        stage = self.stage
        selection = stage.runner.devices.select(np.asarray(self.state.active))
        calls = _CompiledCalls(stage.contract, stage.runner.placed.minimises, self.start, selection, stage, weights)
        self.state = self._run(masked, self.state, stage.phase.evaluate(calls, self.state), advance=stage.phase.advance)

    def refits(self) -> Refit:
        return to_host(self.state.refit)

    def _run(self, kernel: Kernel, *each: Any, **static: Any) -> Any:
        arguments = Arguments(shared=(self.stage.contract,), each=(self.start, *each))
        return self.stage.runner.devices.run(kernel, arguments, effort=_effort(self.stage), **static)


class _NumpyLoop:
    """A loop whose state is in NumPy, and holds only the refits at the `positions` of the batch that are unfinished."""

    def __init__(self, stage: Stage, chosen: np.ndarray, start: Start, refit: Refit, guarantees: Guarantees) -> None:
        self.stage, self.positions, self._refits = stage, np.flatnonzero(chosen), jax.tree.map(np.copy, refit)
        self.start, refit, guarantees = take_rows((start, refit, guarantees), self.positions)
        self.state = stage.phase.begin(stage.contract, self.start, refit, guarantees)

    def has_active(self) -> bool:
        """Set aside the refits that have finished, and say whether any are left."""
        if not (active := self.state.active).all():
            put_rows(self._refits, self.positions, self.state.refit)
            self.positions, self.start, self.state = take_rows((self.positions, self.start, self.state), active)
        return len(self.positions) > 0

    def step(self, weights: Any) -> None:
        stage, active = self.stage, np.zeros(self.stage.shape.size, bool)
        active[self.positions] = True
        known = stage.contract, stage.runner.placed.minimises, self.start, stage.runner.devices.select(active)
        calls = _NumpyCalls(*known, _CompiledCalls(*known, stage, weights), self.positions)
        self.state = stage.phase.advance(
            stage.contract, self.start, self.state, stage.phase.evaluate(calls, self.state)
        )

    def refits(self) -> Refit:
        return self._refits


@dataclass
class _CompiledCalls(Calls):
    """The `Calls` of one step, which runs each kernel as a compiled call of its own."""

    stage: Stage
    weights: Any

    def on_data(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        lanes = self.stage.shape.lanes
        return self.stage.runner.refits(
            kernel, self.weights, *each, shared=shared, selection=self.selection, lanes=lanes, **static
        )

    def linearise(self, z: Any, t: Any = None) -> Linearisation:
        """The fit's own kernel serves, unless a row with no weight may have made some result NaN."""
        runner, t = self.stage.runner, np.ones(self.stage.shape.size) if t is None else t
        found = runner.linearise(self.weights, z, t, self.selection, self.stage.shape.lanes)
        if runner.placed.needs_guard and not all(np.isfinite(part).all() for part in jax.tree.leaves(to_host(found))):
            return super().linearise(z, t)
        return found

    def in_turn(self, kernel: Kernel, found: Linearisation, *each: Any, shared: tuple[Any, ...], **static: Any) -> Any:
        devices = self.stage.runner.devices
        arguments = Arguments(shared=shared, each=(found, *each), selection=self.selection if devices.is_cpu else None)
        return devices.run(kernel, arguments, lanes=1, effort=_effort(self.stage), **static)


@dataclass
class _NumpyCalls(Calls):
    """The `Calls` of one step, for arrays that hold only the active refits. Those are at `positions` in the batch."""

    compiled: _CompiledCalls
    positions: np.ndarray

    def on_data(self, kernel: Kernel, *each: Any, **options: Any) -> Any:
        return self._active(self.compiled.on_data(kernel, *self._whole(each), **options))

    def linearise(self, z: Any, t: Any = None) -> Linearisation:
        return self._active(self.compiled.linearise(*self._whole((z, t))))

    def in_turn(self, kernel: Kernel, found: Linearisation, *each: Any, shared: tuple[Any, ...], **static: Any) -> Any:
        if found.jacobian.takes_batch and found.residual.shape[-1] <= SMALL_D:
            return kernel(*shared, found, *each, **static)
        return self._active(self.compiled.in_turn(kernel, *self._whole((found, *each)), shared=shared, **static))

    def _whole(self, tree: Any) -> Any:
        """The arrays for the whole batch, in which each refit that is not active copies one that is."""
        source = np.zeros(self.compiled.stage.shape.size, int)
        source[self.positions] = np.arange(len(self.positions))
        return take_rows(tree, source)

    def _active(self, tree: Any) -> Any:
        return take_rows(to_host(tree), self.positions)
