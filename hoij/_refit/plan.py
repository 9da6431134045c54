"""Which phases a job's refits go through.

Every job has the Jacobian kernel, which the fit compiled. Each further kernel must be repaid by the work that it
saves, as judged from sizes and operation counts.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from hoij._problem.runner import Runner, Shape
from hoij._problem.structure import NARROW, Rows
from hoij._refit import check, descend, evidence
from hoij._refit.correct import correction
from hoij._refit.follow import FOLLOW
from hoij._refit.job import Job
from hoij._refit.phase import Phase, Prospect
from hoij._refit.quasi_newton import QUASI_NEWTON
from hoij._refit.state import Contract
from hoij._series.leave_one_out import tensors_save_passes
from hoij._series.starts import Start, Starter, starter

# A tier is used if the job would otherwise spend this long on one Jacobian for each refit, in the profile's seconds.
# These are below the cost of compiling, since a refit needs several Jacobians and a job is often run again.
CORRECTION_SECONDS = 0.3
PRODUCTS_SECONDS = 1.5
# A linear index has short kernels that serve every dataset of its size, so they are worth compiling sooner.
INDEX_SECONDS = 0.05
INDEX_TENSOR_ROWS = 1000
# Leave-one-out tensors nest three derivatives, so compiling them costs about this for each operation of the program.
TENSOR_SECONDS_PER_OPERATION = 0.05
ROWS_PER_PARAMETER = 40  # With fewer, cheap kernels finish few refits,
COSTLY_JACOBIAN_SECONDS = 5e-4  # and pay only if they spare Jacobians that cost this much.
_FEW_ROWS = 0.25  # Of n / D. Weights that change more rows than this lose too much curvature for a floor.


class Stage(NamedTuple):
    """A phase, and how it is run."""

    phase: Phase
    runner: Runner
    contract: Contract
    shape: Shape
    exact: bool  # It uses the fit's Jacobian kernel.
    wanted: Callable[[Start, Prospect], np.ndarray]  # Of a batch: the refits that it may help.


class Plan(NamedTuple):
    start: Starter
    runner: Runner  # For the start,
    shape: Shape  # whose batch is the job's.
    exact: bool  # The batch is that of the Jacobian kernel.
    stages: list[Stage]
    likely: list[Stage]  # Those that the job is all but sure to need.
    prospect: Callable[[np.ndarray, Start], Prospect]  # Of refits' numbers and starts.


def uses_tensors(job: Job, order: int) -> bool:
    """Whether to leave out each row by the derivative tensors, in time linear in n."""
    structure, runner = job.structure, job.fast
    if not (job.weights.drops_single_rows and tensors_save_passes(structure, runner.n, order)):
        return False
    if structure.in_blocks:
        return runner.n >= INDEX_TENSOR_ROWS
    each = runner.profile.residual_seconds if _can_certify(job) else runner.jacobian_seconds
    return runner.n * each >= TENSOR_SECONDS_PER_OPERATION * runner.profile.operations


def make_plan(job: Job, count: int) -> Plan:
    """For `count` of the job's refits."""
    centre, fast, most = job.centre, job.fast, job.options.batch
    seconds, large = count * fast.jacobian_seconds, _is_large(job, count)
    certified = large and _can_certify(job)
    certificate = evidence.certificate(centre, centre.runner(job.options.mesh)) if certified else None
    one_minimum = evidence.has_one_minimum(centre, centre.runner(job.options.mesh))

    def prospect(ids: np.ndarray, start: Start) -> Prospect:
        leverage = np.full(len(ids), np.inf) if certificate is None else certificate.leverage[ids]
        return Prospect(start.nonnegative & one_minimum, leverage)

    def influence() -> np.ndarray | None:
        return centre.local_influence if job.weights.weighs_rows else None

    shape = fast.pass_shape(count, most) if large else fast.jacobian_shape(most)
    cheap = _cheap_stages(job, shape, seconds, certificate, one_minimum) if large else []
    outright = _outright_stages(job)
    start = starter(job.structure, fast, influence, drops_single_rows=job.weights.drops_single_rows, by_series=large)
    # Without a certificate, a refit is accepted by the first stage after the passes. An index may need no passes.
    likely = [*cheap[1:], outright[0 if one_minimum else 1]][: 1 if certified or not large else 2]
    likely = [] if large and job.structure.in_blocks else likely
    return Plan(start, fast, shape, not large, cheap + outright, likely, prospect)


def _is_large(job: Job, count: int) -> bool:
    """Whether the job repays kernels that are cheaper than the Jacobian."""
    structure, runner = job.structure, job.fast
    if runner is not job.exact:  # Float32 was chosen for a device that is slow in float64.
        return True
    if runner.n < ROWS_PER_PARAMETER * structure.size and runner.jacobian_seconds < COSTLY_JACOBIAN_SECONDS:
        return False
    if structure.in_blocks:  # The few rows that tensors leave are as well served by its passes as a whole job is.
        return job.weights.count * runner.jacobian_seconds >= INDEX_SECONDS
    return count * runner.jacobian_seconds >= CORRECTION_SECONDS


def _can_certify(job: Job) -> bool:
    """A linear index has a floor instead. With many parameters, a row's Jacobian costs more than it saves."""
    structure = job.structure
    by_rows = job.weights.drops_single_rows and isinstance(structure, Rows)
    return by_rows and not structure.has_floor and structure.size <= NARROW


def _cheap_stages(
    job: Job, shape: Shape, seconds: float, certificate: evidence.Certificate | None, one_minimum: bool
) -> list[Stage]:
    structure, fast = job.structure, job.fast
    stage = partial(Stage, runner=fast, contract=job.contract(fast), shape=shape, exact=False)

    def few_rows_change(start: Start, prospect: Prospect) -> np.ndarray:
        return structure.has_floor & (start.distance**2 <= max(1, _FEW_ROWS * fast.n / structure.size))

    # Jobs with and without a certificate share one kernel, unless that product would be costly.
    no_drift = np.zeros((structure.size, structure.size)) if structure.size <= NARROW else None
    drift_form = no_drift if certificate is None else certificate.drift_form
    stages = [stage(correction(None, with_floor=True), wanted=few_rows_change)]
    # A narrow index's Jacobians cost little more than passes, and gain more.
    if certificate is not None or not (structure.dense and structure.in_blocks):
        stages.append(stage(correction(drift_form, with_floor=False), wanted=lambda *known: ~few_rows_change(*known)))
    if not structure.dense and (seconds >= PRODUCTS_SECONDS or fast is not job.exact):
        stages.append(stage(check.by_products(with_tangent=not one_minimum), wanted=_everyone))
    elif structure.dense and (structure.in_blocks or fast is not job.exact):
        stages.append(stage(check.by_matrix(with_tangent=not one_minimum), wanted=_everyone))
    return stages


def _outright_stages(job: Job) -> list[Stage]:
    exact, most = job.exact, job.options.batch
    stage = partial(Stage, runner=exact, contract=job.contract(exact), shape=exact.jacobian_shape(most), exact=True)
    stages = [stage(descend.DESCEND_TO_ONLY_MINIMUM, wanted=lambda _, prospect: prospect.unique)]
    if not job.centre.descends:
        stages.append(stage(FOLLOW, wanted=_everyone))
        if job.structure.minimises:
            stages.append(stage(descend.DESCEND_ACROSS_FLATS, wanted=_everyone))
    elif job.structure.size <= NARROW:
        stages.append(stage(descend.DESCEND_FROM_FIT, wanted=_everyone))
    else:
        stages.append(stage(QUASI_NEWTON, wanted=_everyone))
        stages.append(stage(descend.DESCEND_FURTHER, wanted=_everyone))
    return stages


def _everyone(start: Start, prospect: Prospect) -> np.ndarray:
    return np.ones(len(start.rate), bool)
