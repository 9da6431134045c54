"""A job's plan, as `plan.py` makes it and `schedule.py` and `traced.py` run it."""

from typing import Any, NamedTuple

import numpy as np

from hoij._problem.runner import Runner, Shape
from hoij._refit.phases.phase import Guarantees, Phase
from hoij._refit.phases.program import Opening, open_batch
from hoij._refit.state import Contract
from hoij._runtime.devices import pad_rows
from hoij._runtime.effort import Effort
from hoij._series.starts import Start, StartKind, StartMethod, start_refit

NO_BOUND = np.array(np.inf)


class Stage(NamedTuple):
    """A phase, and how it is run."""

    phase: Phase
    runner: Runner
    contract: Contract
    shape: Shape
    outright: bool = False  # It uses the fit's Jacobian kernel, whose weights are floats.
    needs_one_minimum: bool = False
    float32_passes: bool = False  # Its passes over the data are in float32, although its state is not.

    def sees(self, start: Start) -> Start:
        """A cheap stage may stop once it can judge a polynomial. A refit that is solved outright is solved in full."""
        return start._replace(polynomial=None) if self.outright else start


class Plan(NamedTuple):
    start_method: StartMethod
    start_data: Any  # What the way needs, on the devices.
    runner: Runner  # For the start,
    shape: Shape  # whose batch is the job's.
    opening: Stage | None  # It is in one program with the start.
    stages: list[Stage]  # The host loops over these, so each is compiled only if some refit needs it.
    likely: list[Stage]  # Those that the job is all but sure to need.
    one_minimum: bool
    deviation: np.ndarray = NO_BOUND  # That of `Guarantees`: for each refit of the job, or one number for all.

    def guarantees(self, ids: np.ndarray) -> Guarantees:
        deviation = self.deviation[ids] if self.deviation.ndim else np.full(len(ids), self.deviation)
        return Guarantees(np.full(len(ids), self.one_minimum), deviation)

    def launch(self, weights: Any, ids: np.ndarray) -> tuple[Start, Any]:
        """Start a batch's first program, on placed weights. It gives the start, and the opening's last state if any."""
        (size, lanes), runner, stage = self.shape, self.runner, self.opening
        real, (ids, guarantees) = np.arange(size) < len(ids), pad_rows((ids, self.guarantees(ids)), size)
        if stage is not None:
            opening = Opening(self.start_method, stage.phase, stage.float32_passes, runner.devices.is_cpu)
            # With less effort, the compiler leaves float32 passes several times slower.
            effort, shared = Effort.FULL if stage.float32_passes else runner.effort, (stage.contract, self.start_data)
            each = ids, real, guarantees
            return runner.refits(open_batch, weights, *each, shared=shared, lanes=lanes, effort=effort, opening=opening)
        how: dict[str, Any] = {"selection": runner.devices.select(real), "lanes": lanes}
        if self.start_method.kind is StartKind.INFLUENCE:
            how = {"effort": Effort.LEAST}
        return runner.refits(
            start_refit, weights, ids, shared=(self.start_data,), start_method=self.start_method, **how
        ), None
