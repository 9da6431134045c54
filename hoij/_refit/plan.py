"""Which phases a job's refits go through.

Every job has the Jacobian kernel, which the fit compiled. Each further kernel must be repaid by the work that it
saves, as judged from sizes and operation counts.
"""

from functools import partial
from typing import Any

import numpy as np

from hoij._problem.runner import Shape
from hoij._problem.structure import SMALL_D, Rows
from hoij._refit import evidence, float32, rules
from hoij._refit.job import Job
from hoij._refit.phases import check, descend
from hoij._refit.phases.correct import correction
from hoij._refit.phases.follow import FOLLOW
from hoij._refit.phases.program import PRODUCT_LANES
from hoij._refit.phases.quasi_newton import QUASI_NEWTON
from hoij._refit.phases.stages import Plan, Stage
from hoij._series import indices
from hoij._series.leave_one_out import tensors_save_passes
from hoij._series.starts import StartKind, StartMethod, best_start, plain_start

# A tier is used if the job would otherwise spend this long on one Jacobian for each refit, in the profile's seconds.
# These are below the cost of compiling, since a refit needs several Jacobians and a job is often run again.
CORRECTION_SECONDS = 0.3
PRODUCTS_SECONDS = 1.5
_PRODUCTS_PER_CHECK = 18  # A dozen, each half as costly again as one of those that form a Jacobian side by side.
# A linear index has short kernels that serve every dataset of its size, so they are worth compiling sooner.
INDEX_SECONDS = 0.05
INDEX_TENSOR_ROWS = 1000
# Leave-one-out tensors nest three derivatives, so compiling them costs about this for each operation of the program.
TENSOR_SECONDS_PER_OPERATION = 0.05
# Evaluating the rows near a kink for each refit is one more compilation, which must spare so much in Jacobians.
EXACT_ROWS_SECONDS = 0.3
# Summing every group's own rows, and the search for the remainder, cost less than so many refits.
LEAST_GROUPS = 100
GROUPS_PER_PARAMETER = 5  # Leverages add up to about D. With fewer groups, too many have more than the sums allow.
ROWS_PER_PARAMETER = 40  # With fewer, cheap kernels finish few refits,
COSTLY_JACOBIAN_SECONDS = 5e-4  # and save time only if they spare Jacobians that cost this much.
_PASSES_PER_JACOBIAN = 3  # Costly passes are of no use unless a Jacobian costs at least so many.
_FEW_ROWS = 0.25  # Of n / D. Weights that change more rows than this lose too much curvature for a floor.
# Independent weights get one sampled bound on J in place of a Jacobian each. With fewer rows it would be useless.
SAMPLED_ROWS_PER_PARAMETER = 100
SAMPLED_REFITS = 100  # These repay the sample, for each `SMALL_D` parameters.
_CERTIFIED_PER_LEFT = 10  # With a bound on J, passes leave at most about one refit in so many.
_USEFUL_DEVIATION = 0.85  # A looser bound asks for more passes than a Jacobian costs.
# Float32 passes, with polynomials to start them, are one more compilation of the user's function.
FLOAT32_SECONDS_PER_OPERATION = 0.015  # Of one pass for each refit; twice that if each needs a check as well.
_FLOAT32_AIM = 1e-4  # They are seldom good enough for a smaller tolerance,
_FLOAT32_SHARE = 0.05  # or for weights that change a smaller share of the rows.
_FLOAT32_ROUNDING = (1 - rules.MARGIN) / 2  # Of the tolerance. Weights that move less than most still have room.
_POLYNOMIAL_VALUES = 2**22  # Rows times parameters. A larger problem needs few passes, and more memory to look.

_NO_BOUND = np.array(np.inf)


def uses_tensors(job: Job, order: int) -> bool:
    """Whether to leave out each row by the derivative tensors, in time linear in n."""
    structure, runner = job.structure, job.fast
    if not (job.weights.drops_single_rows and tensors_save_passes(structure, runner.n, order)):
        return False
    if structure.has_linear_index:
        return runner.n >= INDEX_TENSOR_ROWS
    each = runner.profile.residual_seconds if _can_certify(job) else runner.jacobian_seconds
    return runner.n * each >= TENSOR_SECONDS_PER_OPERATION * runner.profile.operations


def sums_groups(job: Job) -> bool:
    """Whether to leave out each of the job's groups by sums over its own rows, in time linear in n."""
    structure, runner, count, order = job.structure, job.fast, job.weights.count, job.options.order or 0
    if not structure.linear or count < max(LEAST_GROUPS, GROUPS_PER_PARAMETER * structure.size):
        return False
    # Rows need tensors only for a given order. An opaque equation's groups cost as much to find as a tensor does.
    degree = order if isinstance(structure, Rows) else max(order, 2)
    if degree > 1 and not tensors_save_passes(structure, count, degree):
        return False
    if structure.has_linear_index:
        return count * runner.n >= INDEX_TENSOR_ROWS**2
    return count * runner.jacobian_seconds >= TENSOR_SECONDS_PER_OPERATION * runner.profile.operations


def make_plan(job: Job, count: int) -> Plan:
    """For `count` of the job's refits."""
    centre, fast, most = job.centre, job.fast, job.options.batch
    one_minimum = evidence.has_one_minimum(centre, centre.runner(job.options.mesh))
    outright = _outright_stages(job, one_minimum)
    if not _is_large(job, count):
        start_method, shape = plain_start(job.options.order, by_rows=_acts_by_rows(job)), fast.jacobian_shape(most)
        return Plan(*_supplied(job, start_method), fast, shape, None, outright, outright[:1], one_minimum, _NO_BOUND)

    shape, distance = fast.pass_shape(count, most), job.weights.typical_distance()
    deviation, drift_form = _bound_on_jacobian(job, count)
    certified = bool(np.any(deviation < 1))
    if certified and fast.devices.is_cpu:
        shape = shape._replace(lanes=min(shape.lanes, PRODUCT_LANES))
    with_min_eigenvalue = job.structure.bounds_min_eigenvalue and distance**2 <= max(
        1, _FEW_ROWS * fast.n / job.structure.size
    )
    passes = _passes(job, shape, drift_form, with_min_eigenvalue=with_min_eigenvalue, certified=certified)
    unsettled = count // _CERTIFIED_PER_LEFT if certified and not job.structure.has_linear_index else count
    opening, *stages = [*passes, *_checks(job, shape, unsettled, one_minimum), *outright]
    sampled = certified and job.weights.independent
    in_float32 = (
        bool(passes)
        and not with_min_eigenvalue
        and _repays_float32_passes(job, count if sampled else count // 2, distance)
    )
    start_method, start_data = _start(job, find_polynomials=in_float32, unchecked=sampled)
    # Passes leave some refits to the next stage, unless one bound covers them all. An index may need no second stage.
    likely = [] if sampled or job.structure.has_linear_index else stages[:1]
    plan = Plan(start_method, start_data, fast, shape, opening, stages, likely, one_minimum, deviation)
    if in_float32:
        return _with_float32_passes(job, plan, opening, distance)
    if fast.devices.is_cpu and fast is job.exact and not (sampled or job.structure.has_linear_index):
        # The parts of an opening compile side by side in half its time, and a CPU loses little by looping over them.
        return plan._replace(opening=None, stages=[opening, *stages], likely=[opening, *likely])
    return plan


def _is_large(job: Job, count: int) -> bool:
    """Whether the job repays kernels that are cheaper than the Jacobian."""
    structure, runner = job.structure, job.fast
    if runner is not job.exact:  # Float32 was chosen for a device that is slow in float64.
        return True
    if runner.n < ROWS_PER_PARAMETER * structure.size and runner.jacobian_seconds < COSTLY_JACOBIAN_SECONDS:
        return False
    if structure.has_costly_passes and runner.jacobian_seconds < _PASSES_PER_JACOBIAN * runner.profile.residual_seconds:
        return False
    if (
        structure.has_linear_index
    ):  # The few rows that tensors leave are as well served by its passes as a whole job is.
        return max(count, job.weights.count) * runner.jacobian_seconds >= INDEX_SECONDS
    return count * runner.jacobian_seconds >= CORRECTION_SECONDS * runner.profile.length


def _can_certify(job: Job) -> bool:
    """A linear index has a floor instead. With many parameters, a row's Jacobian costs more than it saves."""
    structure = job.structure
    by_rows = job.weights.drops_single_rows and isinstance(structure, Rows)
    return by_rows and not structure.bounds_min_eigenvalue and structure.size <= SMALL_D


def _acts_by_rows(job: Job) -> bool:
    return job.weights.weighs_rows and job.fast.devices.row_shards == 1


def _start(job: Job, *, find_polynomials: bool, unchecked: bool) -> tuple[StartMethod, Any]:
    """The way in which a large job starts, and what that needs."""
    structure, by_rows, found = job.structure, _acts_by_rows(job), None
    may_have = by_rows and structure.linear and not structure.has_linear_index
    if find_polynomials and may_have and job.fast.n * max(structure.size, indices.SHIFTS) <= _POLYNOMIAL_VALUES:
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
    if _can_certify(job):
        return evidence.certificate(centre, runner)
    # Jobs with and without a drift share one program, unless that product would be costly.
    no_drift = np.zeros((structure.size, structure.size)) if structure.size <= SMALL_D else None
    many_rows = runner.n >= SAMPLED_ROWS_PER_PARAMETER * structure.size
    repaid = count >= SAMPLED_REFITS * max(1, structure.size / SMALL_D)
    if weights.independent and structure.linear and many_rows and repaid:
        deviation = evidence.sample_jacobians(centre, runner, weights.groups).deviation
        if deviation < _USEFUL_DEVIATION:
            return np.array(deviation), no_drift
    return _NO_BOUND, no_drift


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
        phase, repaid = check.by_products, count * max(fast.jacobian_seconds - spent, 0) >= PRODUCTS_SECONDS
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
    if not job.weights.weighs_rows or job.options.order is not None or distance**2 < _FLOAT32_SHARE * runner.n:
        return False
    cost = FLOAT32_SECONDS_PER_OPERATION * runner.profile.operations
    return job.structure.has_linear_index or count * runner.profile.residual_seconds >= cost


def _with_float32_passes(job: Job, plan: Plan, opening: Stage, distance: float) -> Plan:
    """The plan with float32 passes in its opening, if they agree well enough with float64."""
    if job.fast.dtype == np.float32 or job.options.aim < _FLOAT32_AIM:
        return plan
    opening = opening._replace(float32_passes=True)
    noise = float32.noise_of_passes(job.centre, plan._replace(opening=opening), floating=not job.weights.whole_numbers)
    if not np.max(noise / job.centre.scale.unit(np.array([distance]))) <= _FLOAT32_ROUNDING * job.options.aim:
        return plan
    contract = job.contract(job.fast, noise)._replace(drift_form=opening.contract.drift_form)
    return plan._replace(opening=opening._replace(contract=contract))
