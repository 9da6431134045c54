"""Running a plan from the host: one batch of refits goes through the start and then through each stage in turn.

`plan.py` defines plans, stages and openings. Each stage gets only the refits that are still pending, and those that
fail are then examined for lost directions (`singular/`). Positions z are in whitened coordinates, where the fit is at
zero. In this file a `Start`, `Refit` or `Guarantees` holds a whole batch, on its arrays' first axis, and `chosen` is a
boolean mask over refits.
"""

from functools import partial
from typing import Any, Self

import jax
import numpy as np

from hoij._inputs.arrays import put_rows, take_rows
from hoij._refit.job import Job
from hoij._refit.phases import host
from hoij._refit.phases.phase import Guarantees
from hoij._refit.phases.stages import Plan, Stage
from hoij._refit.singular.identified import are_walled_in, find_rank_deficient, with_rank_deficient
from hoij._refit.singular.lost_levels import drops_a_level, level_supports
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._refit.singular.refactorize import refactorize
from hoij._refit.state import Method, Outcome, Reason, Refit, Status
from hoij._runtime.devices import to_host
from hoij._series.starts import Start, StartKind, first_terms


class Batch:
    """The refits `ids` of a job, on their way through its plan.

    Making a batch draws its weights, if that is done on the host. Then call `launch`, and then `outcome`.
    """

    def __init__(self, job: Job, plan: Plan, ids: np.ndarray) -> None:
        self.job, self.plan, self.ids = job, plan, ids
        self.weights = job.supply.batch(ids)
        self.deficient: list[RankDeficientRefits] = []

    def launch(self) -> Self:
        """Set off the plan's first program, which is the start and any opening, without waiting for it.

        If that is only the first term, NumPy computes it at once.
        """
        plan, everyone = self.plan, np.arange(len(self.ids))
        first_term_only = plan.opening is None and plan.start_method.kind is StartKind.INFLUENCE
        if first_term_only and plan.runner.devices.is_host and self.weights.on_host is not None:
            start = first_terms(to_host(plan.start_data)[: plan.runner.n], self.weights.on_host, plan.start_method)
            self._launched: tuple[Start, Any] = start, None
        else:
            weights = self.weights.placed(plan.runner, everyone, plan.shape.size, plan.opening is None)
            self._launched = plan.launch(weights, self.ids)
        return self

    def precompile(self) -> None:
        """Within a `ParallelCompile`, for one refit: compile the first program, and a step of each likely stage."""
        start, refit = _fetch(self.launch()._launched, 1)
        for stage in self.plan.likely:
            weights = self.weights.placed(stage.runner, np.arange(1), stage.shape.size, stage.outright)
            host.precompile(stage, weights, start, refit, self.plan.guarantees(self.ids).given(start))

    def finish(self) -> tuple[Start, Refit]:
        """Wait for the first program, run the other stages, and return the batch's start and final state."""
        start, refit = _fetch(self._launched, len(self.ids))
        if self.job.weights.weighs_rows and not self.job.weights.whole_numbers and not start.distance.all():
            self._restart_rounded_weights(np.flatnonzero(start.distance == 0), start, refit)
        guarantees = self.plan.guarantees(self.ids).given(start)
        # A refit with one root, whose weights drop a level, is searched for lost directions before any further stage.
        if (one_root := refit.pending & (guarantees.unique | self.job.structure.affine)).any():
            reason = self._find_rank_deficient(self._dropping_a_level(one_root), start, refit.z)
            lost = reason != Reason.NONE
            refit.status[lost], refit.reason[lost] = Status.FAILED, reason[lost]
        for stage in self.plan.stages:
            chosen = refit.pending & (guarantees.unique | (not stage.needs_one_minimum))
            for part in _parts(chosen, stage.shape.size):
                advanced = self._run_stage(stage, part, chosen[part], *take_rows((start, refit, guarantees), part))
                put_rows(refit, part[chosen[part]], advanced)
        if self.plan.one_minimum:
            refactorize(self.job, self.ids, start, refit)
            self._confirm_runaways(start, refit)
        if start.polynomial is None or self.job.structure.hidden_are_effects:
            self._find_last_rank_deficient(start, refit)
        return start, refit

    def outcome(self) -> Outcome:
        """Finish the batch and report it. A refit that no stage accepted has NaN for its position."""
        start, refit = self.finish()
        exists = refit.status == Status.ACCEPTED
        by_series = self.job.centre.metric.gauge(start.distance).measure(refit.z - start.z) <= self.job.options.aim
        z, reason = np.where(exists[:, None], refit.z, np.nan), np.where(exists, Reason.NONE, refit.reason)
        checked = Outcome(self.ids, z, refit.error, Method.of(refit, by_series), reason)
        checked = with_rank_deficient(self.job, checked, self.deficient)
        return checked if start.polynomial is None else self.job.measured(checked, start.polynomial, start.distance)

    def _restart_rounded_weights(self, chosen: np.ndarray, start: Start, refit: Refit) -> None:
        """Start again in float64 those `chosen` refits that were taken for the fit because float32 rounded w to one."""
        change = self.job.weights.batch(self.ids[chosen]) - 1
        if len(moved := chosen[change.any(axis=1)]):
            start.distance[chosen] = np.linalg.norm(change, axis=1)
            refit.z[chosen] = start.z[chosen] = start.tangent[chosen] = self.job.centre.first_terms(change)
            refit.status[moved], refit.error[moved] = Status.PENDING, np.inf

    def _confirm_runaways(self, start: Start, refit: Refit) -> None:
        """Report a refit that seemed to run to infinity as a lost direction, if its loss rises again further on.

        Such a refit is on a flat stretch between two walls. A ready-made model has none, but a user's loss may.
        """
        chosen = np.flatnonzero((refit.reason == Reason.NO_FINITE_ROOT) & (refit.status != Status.ACCEPTED))
        if len(chosen) and not self.job.centre.recipe.ready_made:
            walled = are_walled_in(self.job, self.ids[chosen], refit.z[chosen], start.distance[chosen])
            refit.reason[chosen[walled]] = Reason.LOST_DIRECTION

    def _dropping_a_level(self, chosen: np.ndarray) -> np.ndarray:
        """A mask of the `chosen` refits that give no weight to any row of some level of a factor."""
        dropping = np.zeros_like(chosen)
        if (supports := level_supports(self.job)) is not None:
            dropping[chosen] = drops_a_level(supports, self.job.weights.batch(self.ids[chosen]))
        return dropping

    def _find_last_rank_deficient(self, start: Start, refit: Refit) -> None:
        """Look for rank-deficient refits among those that no stage has accepted."""
        recipe, failed = self.job.centre.recipe, refit.status != Status.ACCEPTED
        if recipe.jumps_when_lost:  # The solve may have run away from the root, so this search begins at the start.
            self._find_rank_deficient(failed & start.nonnegative, start, start.z)
            refit.reason[self._is_rank_deficient()] = Reason.LOST_DIRECTION
        singular = [Reason.LOST_DIRECTION, Reason.NO_FINITE_ROOT] if recipe.keeps_limits else [Reason.LOST_DIRECTION]
        self._find_rank_deficient(failed & np.isin(refit.reason, singular), start, refit.z)

    def _find_rank_deficient(self, chosen: np.ndarray, start: Start, z: np.ndarray) -> np.ndarray:
        """Search near `z` for roots of the `chosen` refits that leave out some directions, and record those found.

        The result has a `Reason` for every refit of the batch. It is `NONE` unless this search found such a root.
        """
        chosen, reason = chosen & ~self._is_rank_deficient(), np.full(len(self.ids), Reason.NONE)
        found, reason[chosen] = find_rank_deficient(self.job, self.ids[chosen], z[chosen], start.distance[chosen])
        self.deficient += found
        return reason

    def _is_rank_deficient(self) -> np.ndarray:
        """A mask of the refits that have so far been found to be rank-deficient."""
        return np.isin(self.ids, [i for each in self.deficient for i in each.ids])

    def _run_stage(
        self, stage: Stage, part: np.ndarray, chosen: np.ndarray, start: Start, refit: Refit, guarantees: Guarantees
    ) -> Refit:
        """The last state of the `chosen` refits among those at the positions `part` of the batch, after one stage.

        The other arguments have an entry for each of `part`.
        """
        weights = partial(self.weights.placed, stage.runner, part, stage.shape.size, stage.outright)
        return host.run(stage, weights, chosen, start, refit, guarantees, self.job.stopped)


def _fetch(launched: tuple[Start, Any], count: int) -> tuple[Start, Refit]:
    """The start and state of the first `count` refits, from what `Plan.launch` gave, as float64 host copies."""
    start, state = launched
    found = take_rows(to_host((start, None if state is None else state.refit)), np.arange(count))
    start, refit = jax.tree.map(lambda leaf: leaf.astype(float) if leaf.dtype.kind == "f" else leaf, found)
    return start, Refit.at(start) if refit is None else refit


def _parts(chosen: np.ndarray, size: int) -> list[np.ndarray]:
    """The positions of the `chosen` refits, in groups of at most `size`.

    A batch that is small enough stays whole, chosen or not, so that its weights need not be placed again.
    """
    if not chosen.any():
        return []
    if len(chosen) <= size:
        return [np.arange(len(chosen))]
    positions = np.flatnonzero(chosen)
    return np.array_split(positions, -(-len(positions) // size))
