"""The host's part: it takes one batch through a plan, and gathers the refits that each stage has left."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._problem.runner import Runner
from hoij._problem.structure import Linearisation
from hoij._refit.job import Job
from hoij._refit.phase import Prospect, masked
from hoij._refit.plan import Plan, Stage
from hoij._refit.state import Contract, Method, Outcome, Reason, Refit, Status
from hoij._runtime.devices import pad_rows, to_host
from hoij._runtime.kernels import Arguments, Effort, Kernel, Rehearsal, Selection
from hoij._series.starts import Start

_SMALL_MATRIX, _SMALL_STATE = 12, 40  # With no more parameters, a solve or a step is quick however it is compiled.
_CORRECTING_JACOBIANS = 2  # A refit that needed more is reported as solved.


class Cancelled(Exception):
    """Ends a worker whose caller has stopped."""


class Batch:
    def __init__(self, job: Job, plan: Plan, ids: np.ndarray, weights: Any) -> None:
        self.job, self.plan, self.ids, self.weights = job, plan, ids, weights
        self._placed: tuple[Any, Any] = (None, None)

    def run(self) -> Outcome:
        start = self._start()
        refit, prospect = _unsettled(start), self.plan.prospect(self.ids, start)
        for stage in self.plan.stages:
            chosen = refit.pending & stage.wanted(start, prospect)
            for part in _parts(chosen, stage.shape.size):
                advanced = self._run_stage(stage, part, chosen[part], *take_rows((start, refit, prospect), part))
                for values, new in zip(refit, advanced, strict=True):
                    values[part[chosen[part]]] = new[chosen[part]]
        return self._outcome(start, refit)

    def _start(self) -> Start:
        (size, lanes), runner, everyone = self.plan.shape, self.plan.runner, np.arange(len(self.ids))
        weights = self._place(runner, everyone, size, self.plan.exact)
        selection = runner.devices.select(np.arange(size) < len(everyone))
        start = take_rows(to_host(self.plan.start(weights, pad_rows(self.ids, size), selection, lanes)), everyone)
        return jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, start)

    def rehearse(self) -> None:
        """Compile side by side the plan's start, and one step of each stage that it is likely to need."""
        with Rehearsal():
            start = self._start()
            known = start, _unsettled(start), self.plan.prospect(self.ids, start)
            for stage in self.plan.likely:
                start, refit, prospect = pad_rows(known, stage.shape.size)
                state = _begin(stage, start, refit, prospect)
                self._advance(stage, np.arange(len(self.ids)), start, state, state.active)

    def _run_stage(
        self, stage: Stage, part: np.ndarray, chosen: np.ndarray, start: Start, refit: Refit, prospect: Prospect
    ) -> Refit:
        """The loop of one phase. The state stays on the devices, and the host sees only which refits are active."""
        start, refit, prospect = pad_rows((start, refit, prospect), stage.shape.size)
        left_out = ~np.pad(chosen, (0, stage.shape.size - len(part)))
        refit = refit._replace(status=np.where(left_out, np.int32(Status.FAILED), refit.status))
        state = _begin(stage, start, refit, prospect)
        while (active := np.asarray(state.active)).any():
            if self.job.stopped.is_set():
                raise Cancelled
            state = self._advance(stage, part, start, state, active)
        return take_rows(to_host(state.refit), slice(len(part)))

    def _advance(self, stage: Stage, part: np.ndarray, start: Start, state: Any, active: np.ndarray) -> Any:
        devices, weights = stage.runner.devices, self._place(stage.runner, part, stage.shape.size, stage.exact)
        calls = _Calls(stage, stage.contract, self.job.structure.minimises, start, weights, devices.select(active))
        arguments = Arguments(shared=(stage.contract,), each=(start, state, stage.phase.evaluate(calls, state)))
        return devices.run(masked, arguments, effort=_effort(stage, _SMALL_STATE), advance=stage.phase.advance)

    def _place(self, runner: Runner, part: np.ndarray, size: int, floating: bool) -> Any:
        key = (runner, size, floating, part.tobytes())
        if self._placed[0] != key:
            weights = self.weights if len(part) == len(self.ids) else take_rows(self.weights, part)
            self._placed = (key, runner.place_weights(weights, size, floating=floating))
        return self._placed[1]

    def _outcome(self, start: Start, refit: Refit) -> Outcome:
        exists = refit.status == Status.ACCEPTED
        by_series = self.job.centre.scale.size(refit.z - start.z, start.distance) <= self.job.options.aim
        kinds = [~exists, by_series, refit.jacobians <= _CORRECTING_JACOBIANS]
        method = np.select(kinds, [Method.FAILED, Method.SERIES, Method.CORRECTED], Method.SOLVED)
        z = np.where(exists[:, None], refit.z, np.nan)
        return Outcome(self.ids, z, refit.error, method, np.where(exists, Reason.NONE, refit.reason))


@dataclass
class _Calls:
    """The `Calls` of one step of a phase."""

    stage: Stage
    contract: Contract
    minimises: bool
    start: Start
    weights: Any
    selection: Selection

    def on_data(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        lanes = self.stage.shape.lanes
        return self.stage.runner.refits(
            kernel, self.weights, *each, shared=shared, selection=self.selection, lanes=lanes, **static
        )

    def linearise(self, z: Any, t: Any = None) -> Linearisation:
        size, lanes = self.stage.shape
        return self.stage.runner.linearise(self.weights, z, np.ones(size) if t is None else t, self.selection, lanes)

    def in_turn(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        devices = self.stage.runner.devices
        effort = _effort(self.stage, _SMALL_MATRIX)
        selection = self.selection if devices.is_cpu else None
        return devices.run(
            kernel, Arguments(shared=shared, each=each, selection=selection), lanes=1, effort=effort, **static
        )


def _effort(stage: Stage, small: int) -> Effort:
    return Effort.LEAST if stage.runner.size <= small else Effort.SOME


def _begin(stage: Stage, start: Start, refit: Refit, prospect: Prospect) -> Any:
    arguments = Arguments(shared=(stage.contract,), each=(start, refit, prospect))
    return stage.runner.devices.run(stage.phase.begin, arguments, effort=_effort(stage, _SMALL_STATE))


def _unsettled(start: Start) -> Refit:
    """Every refit at its start. One with unit weights is the fit itself."""
    count, same = len(start.z), start.distance == 0
    return Refit(
        z=np.where(np.isfinite(start.z) & ~same[:, None], start.z, 0),
        error=np.where(same, 0, np.inf),
        rate=start.rate.copy(),
        jacobians=np.zeros(count, np.int32),
        status=np.where(same, Status.ACCEPTED, Status.PENDING).astype(np.int32),
        reason=np.zeros(count, np.int32),
    )


def _parts(chosen: np.ndarray, size: int) -> list[np.ndarray]:
    """Positions in groups of at most `size`. A batch that is small enough stays whole, and its weights in place."""
    if not chosen.any():
        return []
    if len(chosen) <= size:
        return [np.arange(len(chosen))]
    positions = np.flatnonzero(chosen)
    return np.array_split(positions, -(-len(positions) // size))
