"""Which phases a job's refits go through.

Every job has the Jacobian kernel, which the fit compiled. Each further kernel must be repaid by the work that it
saves, as judged from sizes and operation counts.
"""

from functools import partial
from typing import Any

import numpy as np

from hoij._problem.runner import Shape
from hoij._problem.structure import SMALL_D
from hoij._refit import evidence, float32
from hoij._refit.job import Job
from hoij._refit.phases import check, descend
from hoij._refit.phases.correct import correction
from hoij._refit.phases.follow import FOLLOW
from hoij._refit.phases.program import PRODUCT_LANES
from hoij._refit.phases.quasi_newton import QUASI_NEWTON
from hoij._refit.phases.stages import NO_BOUND, Plan, Stage
from hoij._refit.rules import allowed_rounding
from hoij._series import indices
from hoij._series.starts import StartKind, StartMethod, best_start, plain_start

_PRODUCTS_PER_CHECK = 18  # A dozen, each half as costly again as one of those that form a Jacobian side by side.
_CERTIFIED_PER_LEFT = 10  # With a bound on J, passes leave at most about one refit in so many.
_FLOAT32_ROUNDING = 0.5  # The share of the allowed rounding that float32 may use. Weights that move less need the rest.


def make_plan(job: Job, count: int) -> Plan:
    """The plan for `count` of the job's refits, which are those that no shortcut has accepted."""
    centre, fast, structure = job.centre, job.fast, job.structure
    one_minimum = evidence.has_one_minimum(centre, centre.runner(job.options.mesh))
    outright = _outright_stages(job, one_minimum)
    if not _is_large(job, count):
        start = _supplied(job, plain_start(job.options.order, by_rows=_acts_by_rows(job)))
        return Plan(*start, fast, fast.jacobian_shape(job.options.batch), None, outright, outright[:1], one_minimum)

    shape, distance = fast.pass_shape(count, job.options.batch), job.weights.typical_distance()
    deviation, drift_form = _bound_on_jacobian(job, count)
    certified = bool(np.any(deviation < 1))
    if certified and fast.devices.is_cpu:
        shape = shape._replace(lanes=min(shape.lanes, PRODUCT_LANES))
    few_rows_change = distance**2 <= max(1, job.thresholds.changed_rows * fast.n / structure.size)
    with_min_eigenvalue = structure.bounds_min_eigenvalue and few_rows_change
    passes = _passes(job, shape, drift_form, with_min_eigenvalue=with_min_eigenvalue, certified=certified)
    unsettled = count // _CERTIFIED_PER_LEFT if certified and not structure.has_linear_index else count
    opening, *stages = [*passes, *_checks(job, shape, unsettled, one_minimum), *outright]

    sampled = certified and job.weights.independent  # One bound covers every refit, so none needs a Newton step.
    repaid = _repays_float32_passes(job, count if sampled else count // 2, distance)
    in_float32 = bool(passes) and not with_min_eigenvalue and repaid
    start = _start(job, find_polynomials=in_float32, unchecked=sampled)
    # Otherwise the first stage leaves some refits to the second, which is then worth compiling beside it.
    one_stage_may_do = sampled or structure.has_linear_index
    likely = [] if one_stage_may_do else stages[:1]
    plan = Plan(*start, fast, shape, opening, stages, likely, one_minimum, deviation)
    if in_float32:
        return _with_float32_passes(job, plan, opening, distance)
    if fast.devices.is_cpu and fast is job.exact and not one_stage_may_do:
        # The parts of an opening compile side by side in half its time, and a CPU loses little by looping over them.
        return plan._replace(opening=None, stages=[opening, *stages], likely=[opening, *likely])
    return plan


def _is_large(job: Job, count: int) -> bool:
    """Whether the job repays kernels that are cheaper than the Jacobian."""
    structure, runner = job.structure, job.fast
    if runner is not job.exact:  # Float32 was chosen for a device that is slow in float64.
        return True
    if (
        runner.n < job.thresholds.rows_per_parameter * structure.size
        and runner.jacobian_seconds < job.thresholds.costly_jacobian_seconds
    ):
        return False
    if (
        structure.has_costly_passes
        and runner.jacobian_seconds < job.thresholds.passes_per_jacobian * runner.profile.residual_seconds
    ):
        return False
    if (
        structure.has_linear_index
    ):  # The few rows that tensors leave are as well served by its passes as a whole job is.
        return max(count, job.weights.count) * runner.jacobian_seconds >= job.thresholds.index_seconds
    return count * runner.jacobian_seconds >= job.thresholds.correction_seconds * runner.profile.length


def can_certify(job: Job) -> bool:
    """A linear index has a floor instead. With many parameters, a row's Jacobian costs more than it saves."""
    structure = job.structure
    by_rows = job.weights.drops_single_rows and structure.sums_rows
    return by_rows and not structure.bounds_min_eigenvalue and structure.size <= SMALL_D


def _acts_by_rows(job: Job) -> bool:
    return job.weights.weighs_rows and job.fast.devices.row_shards == 1


def _start(job: Job, *, find_polynomials: bool, unchecked: bool) -> tuple[StartMethod, Any]:
    """The way in which a large job starts, and what that needs."""
    structure, by_rows, found = job.structure, _acts_by_rows(job), None
    may_have = by_rows and structure.linear and not structure.has_linear_index
    if (
        find_polynomials
        and may_have
        and job.fast.n * max(structure.size, indices.SHIFTS) <= job.thresholds.polynomial_values
    ):
        found = evidence.polynomials(job.centre, job.centre.runner(job.options.mesh), job.fast)
    facts = {"drops_rows": job.weights.drops_single_rows, "polynomials": found is not None, "unchecked": unchecked}
    start_method = best_start(structure, job.options.order, by_rows=by_rows, **facts)
    return _supplied(job, start_method) if found is None else (start_method, found)


def _supplied(job: Job, start_method: StartMethod) -> tuple[StartMethod, Any]:
    """The way, and what it needs."""
    centre, fast = job.centre, job.fast
    if start_method.kind is not StartKind.INFLUENCE:
        return start_method, None
    return start_method, centre.remembered((_supplied, fast), lambda: fast.keep_rows(centre.local_influence))


def _bound_on_jacobian(job: Job, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """`Guarantees.deviation`, for each refit or for all, and `Contract.drift_form`."""
    centre, structure, weights = job.centre, job.structure, job.weights
    runner = centre.runner(job.options.mesh)
    if can_certify(job):
        return evidence.certificate(centre, runner)
    # Jobs with and without a drift share one program, unless that product would be costly.
    no_drift = np.zeros((structure.size, structure.size)) if structure.size <= SMALL_D else None
    many_rows = runner.n >= job.thresholds.sampled_rows_per_parameter * structure.size
    repaid = count >= job.thresholds.sampled_refits * max(1, structure.size / SMALL_D)
    if weights.independent and structure.linear and many_rows and repaid:
        deviation = evidence.sample_jacobians(centre, runner, weights.groups).deviation
        if deviation < job.thresholds.useful_deviation:
            return np.array(deviation), no_drift
    return NO_BOUND, no_drift


def _passes(
    job: Job, shape: Shape, drift_form: np.ndarray | None, *, with_min_eigenvalue: bool, certified: bool
) -> list[Stage]:
    """The stage of residual passes, if the job has one."""
    structure, fast = job.structure, job.fast
    if structure.dense and structure.has_linear_index and not (with_min_eigenvalue or certified):
        return []  # A narrow index's Jacobians cost little more than passes, and gain more.
    return [
        Stage(
            correction(with_min_eigenvalue=with_min_eigenvalue),
            fast,
            job.contract(fast)._replace(drift_form=drift_form),
            shape,
        )
    ]


def _checks(job: Job, shape: Shape, count: int, one_minimum: bool) -> list[Stage]:
    """The stage of Newton steps with a cheap Jacobian, if the job has one."""
    structure, fast, by_choice = job.structure, job.fast, job.fast is not job.exact
    if structure.dense:
        phase, repaid = check.by_matrix, structure.has_linear_index
    else:
        spent = 0 if structure.has_linear_index else _PRODUCTS_PER_CHECK * fast.profile.product_seconds
        phase, repaid = (
            check.by_products,
            count * max(fast.jacobian_seconds - spent, 0) >= job.thresholds.products_seconds,
        )
    return [Stage(phase(with_tangent=not one_minimum), fast, job.contract(fast), shape)] if repaid or by_choice else []


def _outright_stages(job: Job, one_minimum: bool) -> list[Stage]:
    exact, most = job.exact, job.options.batch
    stage = partial(Stage, runner=exact, contract=job.contract(exact), shape=exact.jacobian_shape(most), outright=True)
    stages = [stage(descend.DESCEND_TO_ONLY_MINIMUM, needs_one_minimum=True)] if one_minimum else []
    if not job.centre.descends:
        phases = (
            [FOLLOW, descend.DESCEND_ACROSS_FLATS] if job.structure.minimises and not job.centre.smooth else [FOLLOW]
        )
    else:
        phases = (
            [descend.DESCEND_FROM_FIT] if job.structure.size <= SMALL_D else [QUASI_NEWTON, descend.DESCEND_FURTHER]
        )
    return stages + [stage(phase) for phase in phases]


def _repays_float32_passes(job: Job, count: int, distance: float) -> bool:
    runner = job.fast
    if (
        not job.weights.weighs_rows
        or job.options.order is not None
        or distance**2 < job.thresholds.float32_share * runner.n
    ):
        return False
    cost = job.thresholds.float32_seconds_per_operation * runner.profile.operations
    return job.structure.has_linear_index or count * runner.profile.residual_seconds >= cost


def _with_float32_passes(job: Job, plan: Plan, opening: Stage, distance: float) -> Plan:
    """The plan with float32 passes in its opening, if they agree well enough with float64."""
    if job.fast.dtype == np.float32 or job.options.aim < job.thresholds.float32_aim:
        return plan
    opening = opening._replace(float32_passes=True)
    noise = float32.noise_of_passes(job.centre, plan._replace(opening=opening), floating=not job.weights.whole_numbers)
    if not np.max(noise / job.centre.metric.unit.at(distance)) <= _FLOAT32_ROUNDING * allowed_rounding(job.options.aim):
        return plan
    contract = job.contract(job.fast, noise)._replace(drift_form=opening.contract.drift_form)
    return plan._replace(opening=opening._replace(contract=contract))
