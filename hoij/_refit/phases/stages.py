"""The records of a job's plan: how its refits start, and the stages that they then go through.

`_refit/plan.py` makes a plan, and `_refit/schedule.py` and `_refit/traced.py` run it. J is a refit's Jacobian in
whitened coordinates, where the fit's is the identity I.
"""

from typing import Any, NamedTuple

import numpy as np

from hoij._problem.runner import Runner, Shape
from hoij._refit.phases.phase import Guarantees, Phase
from hoij._refit.phases.program import Opening, open_batch
from hoij._refit.state import Contract
from hoij._runtime.devices import pad_rows
from hoij._runtime.effort import Effort
from hoij._series.starts import Start, StartKind, StartMethod, start_refit

NO_BOUND = np.array(np.inf)  # `Plan.deviation` when nothing bounds |J - I|.


class Stage(NamedTuple):
    """A phase, and how it is run."""

    phase: Phase
    runner: Runner
    contract: Contract
    shape: Shape
    outright: bool = False  # The stage solves refits with the fit's own Jacobian kernel, whose weights are floats.
    needs_one_minimum: bool = False  # The stage takes only the refits that are `Guarantees.unique`.
    float32_passes: bool = False  # Its passes over the rows are in float32, although its state is not.

    def sees(self, start: Start) -> Start:
        """The start as this stage is given it.

        If the user asked for a series of some order, a cheap stage may stop once it can judge that polynomial's error.
        An `outright` stage is not shown the polynomial, so it solves the refit in full.
        """
        return start._replace(polynomial=None) if self.outright else start


class Plan(NamedTuple):
    """Everything that is decided once for a job, before its first batch."""

    start_method: StartMethod
    start_data: Any  # What the start method needs, already on the devices.
    runner: Runner  # It runs the start.
    shape: Shape  # The start's batch size, which is also the job's, and its lanes.
    opening: Stage | None  # The stage that is compiled into one program with the start, if any.
    stages: list[Stage]  # The host loops over these, so each is compiled only if some refit needs it.
    likely: list[Stage]  # The stages that the job is all but sure to need, which are precompiled.
    one_minimum: bool  # Weights that are not negative leave at most one strict minimum.
    deviation: np.ndarray = NO_BOUND  # `Guarantees.deviation`: one for each refit of the job, or one number for all.

    def guarantees(self, ids: np.ndarray) -> Guarantees:
        deviation = self.deviation[ids] if self.deviation.ndim else np.full(len(ids), self.deviation)
        return Guarantees(np.full(len(ids), self.one_minimum), deviation)

    def launch(self, weights: Any, ids: np.ndarray) -> tuple[Start, Any]:
        """Launch the first program for the refits `ids`, whose `weights` are already on the devices.

        The result is the batch's start and the opening's last state, or None for that state if there is no opening.
        """
        method, runner, stage = self.start_method, self.runner, self.opening
        size, lanes = self.shape
        real = np.arange(size) < len(ids)
        ids, guarantees = pad_rows((ids, self.guarantees(ids)), size)
        if stage is not None:
            opening = Opening(method, stage.phase, stage.float32_passes, runner.devices.is_cpu)
            # With less effort, the compiler leaves float32 passes several times slower.
            effort, shared = Effort.FULL if stage.float32_passes else runner.effort, (stage.contract, self.start_data)
            each = ids, real, guarantees
            return runner.refits(open_batch, weights, *each, shared=shared, lanes=lanes, effort=effort, opening=opening)
        how: dict[str, Any] = {"selection": runner.devices.select(real), "lanes": lanes}
        if method.kind is StartKind.INFLUENCE:
            how = {"effort": Effort.LEAST}
        return runner.refits(start_refit, weights, ids, shared=(self.start_data,), start_method=method, **how), None
