"""Choosing a job's plan: where its refits start, and which phases they go through.

Terms. n is the number of rows, D the number of parameters, and J a refit's Jacobian in whitened coordinates, where the
fit's Jacobian is the identity I.

    job      one call's set of refits (`job.py`)
    series   the Taylor series of the root in the weights
    branch   the path of the fit's root as the weights move from one to a refit's w. Its derivative is the *tangent*
    runner   what evaluates the equation on the devices: `job.exact` in float64, and `job.fast` in the fit's precision.
             Unless the fit is in float32, they are one object
    lanes    the refits that are evaluated side by side in one pass over the rows
    phase    an iterative method, such as Newton's, written for one refit (`phases/`)
    stage    a phase together with how it is run: its precision, its batch shape and the `Contract` that it must meet
    plan     a start method and a list of stages, which all the refits of a job share (`phases/stages.py`)
    opening  a first stage that is compiled into one program with the start, so that its loop never returns to the
             host. The host loops over every other stage, which is compiled only if it is needed
    tier     the set of kernels that a plan compiles: more of them for a longer job

The order. A refit meets the steps below in turn, and leaves at the first whose rule accepts it (`rules.py`). A refit
that a shortcut has accepted (`engine.py`) never reaches the plan.

    1. Start    A few terms of the series give a first position.
    2. Correct  Residual passes, which are chord steps with the fit's Jacobian. They accept a refit only if there is a
                bound on its J, and otherwise bring it near enough for a check.
    3. Check    Newton steps with a cheap J: a float32 matrix, or a Krylov solver that needs only products with J.
    4. Solve    The refit is solved *outright*, with its own float64 J at every step, by descent or by continuation.

Every plan has steps 1 and 4. The opening, if there is one, is step 2, or step 3 in a plan without step 2. After the
last stage, `schedule.py` looks for rank-deficient refits among those that failed.

The tiers. The fit has already compiled the Jacobian kernel. Each further kernel must save more time than it takes to
compile, as judged from sizes and operation counts by the numbers in `thresholds.py`. So a tier decides how fast a job
runs, and never how accurate an accepted refit must be. The first tier is a small job's. A large job has the second,
and may add any of the others.

    Tier            Adds                                              Chosen by
    Jacobians only  nothing: every refit is solved outright
    Passes          step 2; step 3 too for a linear index of small D  `_is_large`
    One bound       a sampled bound on J that serves every resample   `_bound_on_jacobian`
    Float32 passes  step 2 in float32                                 `_repays_float32_passes`, `_with_float32_passes`
    Products        step 3 by Krylov steps                            `_check_stages`

A structure has a *linear index* if each row sees theta only through x @ theta, as in a generalised linear model. With
a small D and no bound on J, it skips step 2.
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
from hoij._refit.phases.host import compiles_nothing
from hoij._refit.phases.program import PRODUCT_LANES
from hoij._refit.phases.quasi_newton import QUASI_NEWTON
from hoij._refit.phases.stages import NO_BOUND, Plan, Stage
from hoij._refit.rules import allowed_rounding
from hoij._series import indices
from hoij._series.starts import StartKind, StartMethod, best_start, plain_start

# The cost of a check by Krylov steps, in products with J. It takes a dozen, and each costs half as much again as one of
# the products that form a Jacobian, since those run side by side.
_PRODUCTS_PER_CHECK = 18
_REFITS_PER_UNSETTLED = 10  # With a bound on J, passes leave at most about one refit in this many for the checks.
# The share of `allowed_rounding` that float32 passes may use at the job's typical weights. Weights that are nearer to
# one have a smaller unit of error, and need the rest.
_FLOAT32_ROUNDING = 0.5
_FLOAT_WEIGHTS = 2**21  # The most weights in a batch, where they are not whole numbers.
_LEAST_BATCH = 64  # The limit on weights never cuts a batch below this many refits.


def make_plan(job: Job, count: int) -> Plan:
    """The plan for `count` of the job's refits, which are those that no shortcut has accepted."""
    fast, structure = job.fast, job.structure
    one_minimum = evidence.has_one_minimum(job.centre, job.centre.runner(job.options.mesh))
    outright = _outright_stages(job, one_minimum)
    if not _is_large(job, count):
        start = _with_start_data(job, plain_start(job.options.order, by_rows=_acts_by_rows(job)))
        shape = fast.jacobian_shape(job.options.batch)
        return Plan(*start, fast, shape, None, outright, _precompiled(outright[0]), one_minimum)

    # A pass can accept a refit by either of two bounds on J: a `deviation` |J - I| below one that is known beforehand,
    # or a least eigenvalue that the pass itself computes.
    shape = fast.pass_shape(count, job.options.batch or _most_in_batch(job))
    distance = job.weights.typical_distance()
    deviation, drift_form = _bound_on_jacobian(job, count)
    bounded = bool(np.any(deviation < 1))
    if bounded and fast.devices.is_cpu:
        # With more lanes, the few refits that need another pass would drag the rest through it.
        shape = shape._replace(lanes=min(shape.lanes, PRODUCT_LANES))
    # The squared norm of w - 1 is about the number of rows that change.
    few_rows_change = distance**2 <= max(1, job.thresholds.changed_rows * fast.n / structure.size)
    with_min_eigenvalue = structure.bounds_min_eigenvalue and few_rows_change

    # The stages, in the order in which refits meet them.
    passes = _pass_stages(job, shape, drift_form, with_min_eigenvalue=with_min_eigenvalue, bounded=bounded)
    unsettled = count // _REFITS_PER_UNSETTLED if bounded and not structure.has_linear_index else count
    opening, *stages = [*passes, *_check_stages(job, shape, unsettled, one_minimum), *outright]

    # The start, which depends on whether the passes are to be in float32.
    one_bound = bounded and job.weights.independent  # One bound covers every refit, so none needs a Newton step.
    # If the refits go on to Newton steps, faster passes matter less, so twice as many refits must repay them.
    repaid = _repays_float32_passes(job, count if one_bound else count // 2, distance)
    in_float32 = bool(passes) and not with_min_eigenvalue and repaid
    start = _large_job_start(job, find_polynomials=in_float32, unchecked=one_bound)

    # If the first stage is bound to leave some refits to the second, the second is worth compiling beside it.
    one_stage_may_do = one_bound or structure.has_linear_index
    likely = [] if one_stage_may_do else _precompiled(stages[0])
    plan = Plan(*start, fast, shape, opening, stages, likely, one_minimum, deviation)
    if in_float32:
        return _with_float32_passes(job, plan, opening, distance)
    if fast.devices.is_cpu and fast is job.exact and not one_stage_may_do:
        # The plan does without an opening. Its parts compile in parallel in half the time that the one program takes,
        # and a CPU loses little by looping over them from the host.
        return plan._replace(opening=None, stages=[opening, *stages], likely=[opening, *likely])
    return plan


def _precompiled(stage: Stage) -> list[Stage]:
    """A stage that the job is all but sure to need, as `Plan.likely` lists it: not at all if it compiles nothing."""
    return [] if compiles_nothing(stage) else [stage]


def _most_in_batch(job: Job) -> int | None:
    """A limit on a CPU's batch of weights that are not counts, since those take eight times the memory to copy."""
    if job.weights.whole_numbers or not job.fast.devices.is_cpu:
        return None
    return max(_FLOAT_WEIGHTS // job.fast.n, _LEAST_BATCH) * job.fast.devices.refit_shards


def _is_large(job: Job, count: int) -> bool:
    """Whether `count` refits repay compiling kernels that are cheaper to run than the Jacobian's."""
    structure, runner, thresholds = job.structure, job.fast, job.thresholds
    if runner is not job.exact:  # Float32 was chosen for a device that is slow in float64.
        return True
    seconds = runner.jacobian_seconds
    if runner.n < thresholds.rows_per_parameter * structure.size and seconds < thresholds.costly_jacobian_seconds:
        return False
    if structure.has_costly_passes and seconds < thresholds.passes_per_jacobian * runner.profile.residual_seconds:
        return False
    if structure.has_blocks and seconds < thresholds.passes_per_block_jacobian * runner.profile.residual_seconds:
        return False
    if structure.has_linear_index:
        return count * seconds >= thresholds.index_seconds
    return count * seconds >= thresholds.correction_seconds * runner.profile.length


def bounds_dropped_rows(job: Job) -> bool:
    """Whether the job drops single rows, and should bound each refit's J by `evidence.certificate`.

    A linear index bounds J's least eigenvalue instead. With many parameters, the rows' own Jacobians, which the
    certificate needs, cost more than it saves.
    """
    structure = job.structure
    by_rows = job.weights.drops_single_rows and structure.sums_rows
    return by_rows and not structure.bounds_min_eigenvalue and structure.size <= SMALL_D


def _acts_by_rows(job: Job) -> bool:
    """Whether the weights only reweight rows, and every device holds all the rows."""
    return job.weights.weighs_rows and job.fast.devices.row_shards == 1


def _large_job_start(job: Job, *, find_polynomials: bool, unchecked: bool) -> tuple[StartMethod, Any]:
    """A large job's start method, and the data that it needs on the devices.

    With `find_polynomials`, the rows of a user's function are searched for the polynomial form of `_series/indices.py`.
    `unchecked` refits will get no Newton step, so their start should be near enough for one pass to accept it.
    """
    structure, by_rows = job.structure, _acts_by_rows(job)
    may_have_polynomials = by_rows and structure.linear_in_w and not structure.has_linear_index
    affordable = job.fast.n * max(structure.size, indices.SHIFTS) <= job.thresholds.polynomial_values
    found = None
    if find_polynomials and may_have_polynomials and affordable:
        found = evidence.polynomials(job.centre, job.centre.runner(job.options.mesh), job.fast)
    facts = {"drops_rows": job.weights.drops_single_rows, "polynomials": found is not None, "unchecked": unchecked}
    start_method = best_start(structure, job.options.order, by_rows=by_rows, **facts)
    return _with_start_data(job, start_method) if found is None else (start_method, found)


def _with_start_data(job: Job, start_method: StartMethod) -> tuple[StartMethod, Any]:
    """The start method, and the rows' `(n, D)` influence values on the devices if it needs them, or else None."""
    centre, fast = job.centre, job.fast
    if start_method.kind is not StartKind.INFLUENCE:
        return start_method, None
    if job.structure.reads_indices:  # One pass gives the same first term.
        return start_method._replace(kind=StartKind.SERIES), None
    return start_method, centre.remembered((_with_start_data, fast), lambda: fast.keep_rows(centre.local_influence))


def _bound_on_jacobian(job: Job, count: int) -> tuple[np.ndarray, np.ndarray | None]:
    """`deviation` and `drift_form`, such that a refit at the position z has |J - I| <= deviation + |drift_form @ z|.

    `deviation` has shape (n,) if `bounds_dropped_rows`. Otherwise it is one number for all, which is infinite if no
    useful bound is known. `drift_form` has shape (D, D), and None stands for zero.
    """
    centre, structure, weights = job.centre, job.structure, job.weights
    runner = centre.runner(job.options.mesh)
    if bounds_dropped_rows(job):
        return evidence.certificate(centre, runner)
    # A matrix of zeros lets jobs with and without a drift share one program. For a large D its product is too costly.
    no_drift = np.zeros((structure.size, structure.size)) if structure.size <= SMALL_D else None
    many_rows = runner.n >= job.thresholds.sampled_rows_per_parameter * structure.size
    repaid = count >= job.thresholds.sampled_refits * max(1, structure.size / SMALL_D)
    if weights.independent and structure.linear_in_w and many_rows and repaid:
        deviation = evidence.sample_jacobians(centre, runner, weights.groups).deviation
        if deviation < job.thresholds.useful_deviation:
            return np.array(deviation), no_drift
    return NO_BOUND, no_drift


def _pass_stages(
    job: Job, shape: Shape, drift_form: np.ndarray | None, *, with_min_eigenvalue: bool, bounded: bool
) -> list[Stage]:
    """Step 2: the stage of residual passes, or no stage. The two flags say which bounds on J the passes would have."""
    if job.structure.forms_jacobian and job.structure.has_linear_index and not (with_min_eigenvalue or bounded):
        return []  # With few parameters, a linear index's Newton steps cost little more than passes, and gain more.
    contract = job.contract(job.fast)._replace(drift_form=drift_form)
    return [Stage(correction(with_min_eigenvalue=with_min_eigenvalue), job.fast, contract, shape)]


def _check_stages(job: Job, shape: Shape, count: int, one_minimum: bool) -> list[Stage]:
    """Step 3: the stage of Newton steps with a cheap J, or no stage if `count` refits do not repay it.

    A job in float32 always has it, since the stages after it are in float64. A refit that may have several roots also
    needs its tangent, to show that it has stayed on the fit's branch.
    """
    structure, fast = job.structure, job.fast
    if structure.forms_jacobian:
        phase = check.by_matrix
        repaid = structure.has_linear_index
    else:
        phase = check.by_products
        check_seconds = 0 if structure.has_linear_index else _PRODUCTS_PER_CHECK * fast.profile.product_seconds
        repaid = count * max(fast.jacobian_seconds - check_seconds, 0) >= job.thresholds.products_seconds
    if repaid or fast is not job.exact:
        return [Stage(phase(with_tangent=not one_minimum), fast, job.contract(fast), shape)]
    return []


def _outright_stages(job: Job, one_minimum: bool) -> list[Stage]:
    """Step 4: the stages that solve a refit with its own float64 Jacobians, by the kernel that the fit compiled.

    If the problem has `one_minimum`, descent to it comes first. The later stages then take only the refits for which
    there may be several after all: those with a negative weight, and those that met negative curvature.
    """
    shape = job.exact.jacobian_shape(job.options.batch)
    stage = partial(Stage, runner=job.exact, contract=job.contract(job.exact), shape=shape, outright=True)
    stages = [stage(descend.DESCEND_TO_ONLY_MINIMUM, needs_one_minimum=True)] if one_minimum else []
    if job.centre.descends:  # The fit has follow="descent". With a large dense J, BFGS goes most of the way.
        by_newton = job.structure.size <= SMALL_D or job.structure.has_blocks
        phases = [descend.DESCEND_FROM_FIT] if by_newton else [QUASI_NEWTON, descend.DESCEND_FURTHER]
    else:  # Continuation follows the fit's branch. A nonsmooth loss can have flat stretches that only descent crosses.
        nonsmooth_loss = job.structure.minimises and not job.centre.smooth
        phases = [FOLLOW, descend.DESCEND_ACROSS_FLATS] if nonsmooth_loss else [FOLLOW]
    return stages + [stage(phase) for phase in phases]


def _repays_float32_passes(job: Job, count: int, distance: float) -> bool:
    """Whether float32 passes are worth a trial, for `count` refits whose weights are about `distance` from one."""
    runner = job.fast
    small_share_changes = distance**2 < job.thresholds.float32_share * runner.n
    if not job.weights.weighs_rows or job.options.order is not None or small_share_changes:
        return False
    least_seconds = job.thresholds.float32_seconds_per_operation * runner.profile.operations
    return job.structure.has_linear_index or count * runner.profile.residual_seconds >= least_seconds


def _with_float32_passes(job: Job, plan: Plan, opening: Stage, distance: float) -> Plan:
    """The plan with float32 passes in its `opening` if a trial agrees well enough with float64, and otherwise `plan`.

    The rounding that the trial shows goes into the opening's contract, and so into the error of each refit it accepts.
    """
    if job.fast.dtype == np.float32 or job.options.aim < job.thresholds.float32_aim:
        return plan
    opening = opening._replace(float32_passes=True)
    noise = float32.noise_of_passes(job.centre, plan._replace(opening=opening), floating=not job.weights.whole_numbers)
    if not np.max(noise / job.centre.metric.unit.at(distance)) <= _FLOAT32_ROUNDING * allowed_rounding(job.options.aim):
        return plan
    contract = job.contract(job.fast, noise)._replace(drift_form=opening.contract.drift_form)
    return plan._replace(opening=opening._replace(contract=contract))
