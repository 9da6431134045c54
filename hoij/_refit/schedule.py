"""The host's part: it takes one batch through a plan, and gathers the refits that each stage has left."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._problem.runner import Runner, linearise_guarded
from hoij._problem.structure import SMALL_D, Linearisation
from hoij._refit.job import Job
from hoij._refit.phases.phase import Guarantees, masked
from hoij._refit.phases.stages import Plan, Stage
from hoij._refit.singular.identified import are_walled_in, find_rank_deficient, with_rank_deficient
from hoij._refit.singular.lost_levels import drops_a_level, level_supports
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._refit.singular.refactorize import refactorize
from hoij._refit.state import Contract, Method, Outcome, Reason, Refit, Status
from hoij._runtime.devices import pad_rows, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments, Kernel, Selection
from hoij._series.starts import Start

_SMALL_MATRIX = 12  # With no more parameters, a solve is quick however it is compiled.


class Cancelled(Exception):
    """Ends a worker whose caller has stopped."""


class Batch:
    """Making one draws its weights if that is done on the host. `launch` does not wait, and `finish` does."""

    def __init__(self, job: Job, plan: Plan, ids: np.ndarray) -> None:
        self.job, self.plan, self.ids = job, plan, ids
        self.weights = job.supply.batch(ids)
        self.deficient: list[RankDeficientRefits] = []

    def launch(self) -> Self:
        plan, everyone = self.plan, np.arange(len(self.ids))
        weights = self.weights.placed(plan.runner, everyone, plan.shape.size, plan.opening is None)
        self._launched = plan.launch(weights, self.ids)
        return self

    def finish(self) -> tuple[Start, Refit]:
        start, refit = _opened(self._launched, len(self.ids))
        guarantees = self.plan.guarantees(self.ids).given(start)
        if (one_root := refit.pending & (guarantees.unique | self.job.structure.affine)).any():
            reason = self._find_rank_deficient(self._dropping_a_level(one_root), start, refit.z)
            lost = reason != Reason.NONE
            refit.status[lost], refit.reason[lost] = Status.FAILED, reason[lost]
        for stage in self.plan.stages:
            chosen = refit.pending & (guarantees.unique | (not stage.needs_one_minimum))
            for part in _parts(chosen, stage.shape.size):
                advanced = self._run_stage(stage, part, chosen[part], *take_rows((start, refit, guarantees), part))
                for values, new in zip(refit, advanced, strict=True):
                    values[part[chosen[part]]] = new[chosen[part]]
        if self.plan.one_minimum:
            refactorize(self.job, self.ids, start, refit)
            self._confirm_runaways(start, refit)
        if start.polynomial is None or self.job.structure.hidden_are_effects:
            self._find_last_rank_deficient(start, refit)
        return start, refit

    def outcome(self) -> Outcome:
        start, refit = self.finish()
        exists = refit.status == Status.ACCEPTED
        by_series = self.job.centre.metric.gauge(start.distance).measure(refit.z - start.z) <= self.job.options.aim
        z, reason = np.where(exists[:, None], refit.z, np.nan), np.where(exists, Reason.NONE, refit.reason)
        checked = Outcome(self.ids, z, refit.error, Method.of(refit, by_series), reason)
        checked = with_rank_deficient(self.job, checked, self.deficient)
        return checked if start.polynomial is None else self.job.measured(checked, start.polynomial, start.distance)

    def _confirm_runaways(self, start: Start, refit: Refit) -> None:
        """A ready-made model has no flat stretch between two walls, but a user's loss may."""
        chosen = np.flatnonzero((refit.reason == Reason.NO_FINITE_ROOT) & (refit.status != Status.ACCEPTED))
        if len(chosen) and not self.job.centre.recipe.ready_made:
            walled = are_walled_in(self.job, self.ids[chosen], refit.z[chosen], start.distance[chosen])
            refit.reason[chosen[walled]] = Reason.LOST_DIRECTION

    def _dropping_a_level(self, chosen: np.ndarray) -> np.ndarray:
        """Those of the `chosen` refits that do."""
        dropping = np.zeros_like(chosen)
        if (supports := level_supports(self.job)) is not None:
            dropping[chosen] = drops_a_level(supports, self.job.weights.batch(self.ids[chosen]))
        return dropping

    def _find_last_rank_deficient(self, start: Start, refit: Refit) -> None:
        """For the refits that every stage has failed."""
        recipe, failed = self.job.centre.recipe, refit.status != Status.ACCEPTED
        if recipe.jumps_when_lost:
            self._find_rank_deficient(failed & start.nonnegative, start, start.z)
            refit.reason[self._is_rank_deficient()] = Reason.LOST_DIRECTION
        singular = np.isin(refit.reason, [Reason.LOST_DIRECTION] + [Reason.NO_FINITE_ROOT] * recipe.keeps_limits)
        self._find_rank_deficient(failed & singular, start, refit.z)

    def _find_rank_deficient(self, chosen: np.ndarray, start: Start, z: np.ndarray) -> np.ndarray:
        """Looks near `z` for those of the `chosen` refits. Each that gains some has a `Reason`, and the rest `NONE`."""
        chosen, reason = chosen & ~self._is_rank_deficient(), np.full(len(self.ids), Reason.NONE)
        found, reason[chosen] = find_rank_deficient(self.job, self.ids[chosen], z[chosen], start.distance[chosen])
        self.deficient += found
        return reason

    def _is_rank_deficient(self) -> np.ndarray:
        return np.isin(self.ids, [i for each in self.deficient for i in each.ids])

    def _run_stage(
        self, stage: Stage, part: np.ndarray, chosen: np.ndarray, start: Start, refit: Refit, guarantees: Guarantees
    ) -> Refit:
        """The loop of one phase. The state stays on the devices, and the host sees only which refits are active."""
        start, refit, guarantees = pad_rows((stage.sees(start), refit, guarantees), stage.shape.size)
        state = _begin(stage, start, refit.only(np.pad(chosen, (0, stage.shape.size - len(part)))), guarantees)
        while (active := np.asarray(state.active)).any():
            if self.job.stopped.is_set():
                raise Cancelled
            weights = self.weights.placed(stage.runner, part, stage.shape.size, stage.outright)
            state = _advance(stage, weights, start, state, active)
        return take_rows(to_host(state.refit), slice(len(part)))


def precompile(plan: Plan, place: Callable[[Runner, np.ndarray, int, bool], Any]) -> None:
    """Within a `ParallelCompile`: the plan's first program, and one step of each stage that it is likely to need.

    `place` is `BatchWeights.placed` for one refit.
    """
    one = np.arange(1)
    start, refit = _opened(plan.launch(place(plan.runner, one, plan.shape.size, plan.opening is None), one), 1)
    for stage in plan.likely:
        known = pad_rows((stage.sees(start), refit, plan.guarantees(one).given(start)), stage.shape.size)
        state = _begin(stage, *known)
        _advance(stage, place(stage.runner, one, stage.shape.size, stage.outright), known[0], state, state.active)


def _opened(launched: tuple[Start, Any], count: int) -> tuple[Start, Refit]:
    """What a first program found for `count` refits, as copies on the host in float64."""
    start, state = launched
    found = take_rows(to_host((start, None if state is None else state.refit)), np.arange(count))
    start, refit = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, found)
    return start, Refit.at(start) if refit is None else refit


def _advance(stage: Stage, weights: Any, start: Start, state: Any, active: np.ndarray) -> Any:
    devices = stage.runner.devices
    calls = _Calls(stage, stage.contract, stage.runner.placed.minimises, start, weights, devices.select(active))
    arguments = Arguments(shared=(stage.contract,), each=(start, state, stage.phase.evaluate(calls, state)))
    small = SMALL_D if stage.contract.smooth else _SMALL_MATRIX  # Across kinks a refit takes several times the steps.
    return devices.run(masked, arguments, effort=_effort(stage, small), advance=stage.phase.advance)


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
        """The fit's own kernel serves, unless a row with no weight may have made some result NaN."""
        runner, t = self.stage.runner, np.ones(self.stage.shape.size) if t is None else t
        found = runner.linearise(self.weights, z, t, self.selection, self.stage.shape.lanes)
        if runner.placed.needs_guard and not all(np.isfinite(part).all() for part in jax.tree.leaves(to_host(found))):
            return self.on_data(linearise_guarded, z, t)
        return found

    def in_turn(self, kernel: Kernel, *each: Any, shared: tuple[Any, ...] = (), **static: Any) -> Any:
        devices = self.stage.runner.devices
        effort = _effort(self.stage, _SMALL_MATRIX)
        selection = self.selection if devices.is_cpu else None
        return devices.run(
            kernel, Arguments(shared=shared, each=each, selection=selection), lanes=1, effort=effort, **static
        )


def _effort(stage: Stage, small: int) -> Effort:
    return Effort.LEAST if stage.runner.size <= small else Effort.SOME


def _begin(stage: Stage, start: Start, refit: Refit, guarantees: Guarantees) -> Any:
    arguments = Arguments(shared=(stage.contract,), each=(start, refit, guarantees))
    return stage.runner.devices.run(stage.phase.begin, arguments, effort=_effort(stage, SMALL_D))


def _parts(chosen: np.ndarray, size: int) -> list[np.ndarray]:
    """Positions in groups of at most `size`. A batch that is small enough stays whole, and its weights in place."""
    if not chosen.any():
        return []
    if len(chosen) <= size:
        return [np.arange(len(chosen))]
    positions = np.flatnonzero(chosen)
    return np.array_split(positions, -(-len(positions) // size))
