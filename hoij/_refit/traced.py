"""`refit` within the user's own JAX program, as under `jit`, `vmap` or `grad`.

The host cannot see which refits are finished, so every stage of the plan (`plan.py`) is traced, and masks skip the
finished refits. Derivatives come from the implicit function theorem, and never from those loops. G is the equation, z a
position in whitened coordinates, and J = dG/dz. There are B weight vectors, n rows and D parameters.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._jaxpr.factorizations import without_batched_lapack
from hoij._problem.runner import Runner
from hoij._refit.common_factor import common_factors
from hoij._refit.job import TracedJob, polynomial_error
from hoij._refit.options import Options
from hoij._refit.phases.phase import Guarantees
from hoij._refit.phases.program import Program
from hoij._refit.phases.stages import Plan, Stage
from hoij._refit.plan import make_plan
from hoij._refit.polynomial import traced_shifts
from hoij._refit.state import Method, Reason, Refit, Status
from hoij._runtime.devices import floor_power_of_two
from hoij._runtime.precision import ambient_dtype, in_precision, precision
from hoij._runtime.threads import on_the_side
from hoij._series.algorithm import increments
from hoij._series.starts import Start
from hoij._solve.centre import Centre
from hoij._weights.sets import Unknown

_JACOBIAN_VALUES = 2**22  # The most Jacobian entries, over all the refits that go through the plan together.


class Found(NamedTuple):
    """The results of traced refits. Each field has a leading axis for the B refits."""

    theta: Any  # Flat theta with any auxiliary parameters, of shape (B, D).
    error: Any
    method: Any  # `Method` codes.
    reason: Any  # `Reason` codes.


def traced_refits(centre: Centre, weights: Array, options: Options) -> Found:
    """The refits for `(B, n)` traced weights, in the precision of the surrounding program."""
    if centre.sparse_cause:
        raise InputError(
            f"With {centre.sparse_cause}, refits are solved outside JAX, so their weights cannot be traced. Call "
            "`refit` outside `jit`, `vmap` and `grad`, or trace `taylor`, which holds any zero coefficients at zero."
        )
    dtype, options = ambient_dtype(), replace(options, mesh=None, progress=False)
    key = (traced_refits, dtype, options)
    return centre.remembered(key, lambda: jax.jit(partial(_refits, centre, options, dtype)))(weights.astype(dtype))


def _refits(centre: Centre, options: Options, dtype: np.dtype, weights: Array) -> Found:
    """The function of the weights that `traced_refits` compiles.

    Planning evaluates the equation for real, so it runs `on_the_side`, outside the trace.
    """
    job = on_the_side(TracedJob, centre, Unknown(1, centre.recipe.n), replace(options, order=None), dtype=dtype)
    homogeneous = on_the_side(lambda: centre.homogeneous)
    plan_for = cache(partial(on_the_side, make_plan, job))  # It takes the number of refits.

    @jax.custom_jvp
    def roots(weights: Array) -> Found:
        return _folding(lambda weights: _roots(plan_for(len(weights)), weights, homogeneous))(weights)

    @roots.defjvp
    def implicit(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Found, Found]:
        found = roots(*primals)
        none = np.zeros(found.error.shape, jax.dtypes.float0)
        change = _implicit_change(job.fast, found.theta, *primals, *tangents)
        return found, Found(change, jnp.zeros_like(found.error), none, none)

    with precision(dtype):
        frame, unit = in_precision((centre.frame, centre.metric.unit), dtype)
        typical_shifts = unit.at(jnp.linalg.norm(jax.lax.stop_gradient(weights) - 1, axis=1))
        z, error, method, reason = roots(weights)
        shift, error = frame.shift(z), centre.strictness * error
        if options.order is not None:
            terms = increments(traced_shifts(centre, weights, options.order))
            polynomial, method = sum(terms, jnp.zeros_like(shift)), jnp.full_like(method, Method.SERIES.value)
            miss = centre.strictness * jnp.max(jnp.abs(polynomial - shift) / typical_shifts, axis=1)
            error, reason = polynomial_error(jax.lax.stop_gradient(miss), error, reason, options.tol)
            shift = polynomial
        if dtype == np.float32:  # Theta itself must be rounded.
            rounding = np.finfo(dtype).eps * np.abs(frame.origin) / typical_shifts
            error += jnp.where(error > 0, centre.strictness * rounding.max(axis=1), 0)
        rounded = ~(error <= options.tol) & (reason == Reason.NONE.value)
        return Found(
            centre.canonical(frame.origin + shift), error, method, jnp.where(rounded, Reason.ROUNDING.value, reason)
        )


def _folding(function: Callable[..., Any]) -> Callable[..., Any]:
    """Wrap a function of batches so that `vmap` folds its axis into the batch axis, giving one longer batch.

    The function's loops then still skip finished refits.
    """
    folded = jax.custom_batching.custom_vmap(function)

    @folded.def_vmap
    def rule(size: int, mapped: Any, *args: Any) -> tuple[Any, Any]:
        def merged(leaf: Array, is_mapped: bool) -> Array:
            leaf = leaf if is_mapped else jnp.broadcast_to(leaf, (size, *leaf.shape))
            return leaf.reshape(-1, *leaf.shape[2:])

        outputs = folded(*jax.tree.map(merged, list(args), list(mapped)))
        outputs = jax.tree.map(lambda leaf: leaf.reshape(size, -1, *leaf.shape[1:]), outputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return folded


def _roots(plan: Plan, weights: Array, homogeneous: bool) -> Found:
    """Run the plan on `(B, n)` weights. The result has z in place of theta.

    A `homogeneous` equation is solved without the weights' common factor (`common_factor.py`).
    """
    runner, count = plan.runner, len(weights)
    size = floor_power_of_two(min(plan.shape.size, _JACOBIAN_VALUES / runner.placed.jacobian_entries, 2 * count - 1))
    stages = [stage for stage in (plan.opening, *plan.stages) if stage is not None]

    def in_batches(weights: Array) -> Found:
        # Without the barrier the data are constants, and the compiler spends long on folding all that depends on them.
        structure, start_data = jax.lax.optimization_barrier((runner.placed, plan.start_data))

        def batch(weights: Array) -> Found:
            given = weights[:, : runner.n]
            if homogeneous:
                weights = weights.at[:, : runner.n].divide(common_factors(given)[:, None])

            def program(lanes: int, float32_passes: bool = False) -> Program:
                with_lanes = replace(structure, lanes=min(lanes, size))
                return Program(with_lanes, weights, runner.devices.is_cpu, float32_passes)

            finite = jnp.isfinite(weights).all(axis=1)
            start = program(plan.shape.lanes).start(plan.start_method, start_data, jnp.zeros(size, jnp.int32), finite)
            start = start._replace(distance=jnp.fmin(start.distance, jnp.linalg.norm(given - 1, axis=1)))
            refit = Refit.at(start).only(finite).stopped(~finite, Reason.NOT_FINITE.value)
            guarantees = Guarantees(*map(jnp.asarray, plan.guarantees(np.zeros(size, int)))).given(start)
            for stage in stages:
                contract = jax.tree.map(jnp.asarray, stage.contract)
                stage_program = program(stage.shape.lanes, stage.float32_passes)
                refit = stage_program.run(stage.phase, contract, start, refit, guarantees).refit
            return _found(stages[-1], start, refit)

        filled = jnp.pad(weights, ((0, -count % size), (0, runner.padded_rows - runner.n)), constant_values=1)
        found = jax.lax.map(batch, filled.reshape(-1, size, runner.padded_rows))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], found)

    with precision(runner.dtype):
        return without_batched_lapack(in_batches, weights)


def _found(stage: Stage, start: Start, refit: Refit) -> Found:
    """The results of a batch that has been through its last `stage`, with z in place of theta."""
    contract = jax.tree.map(jnp.asarray, stage.contract)
    exists = refit.status == Status.ACCEPTED.value
    moved = jax.vmap(lambda distance, move: contract.gauge(distance).measure(move))(start.distance, refit.z - start.z)
    method, reason = Method.of(refit, moved <= contract.aim), jnp.where(exists, Reason.NONE.value, refit.reason)
    return Found(jnp.where(exists[:, None], refit.z, jnp.nan), jnp.where(exists, refit.error, jnp.inf), method, reason)


def _implicit_change(runner: Runner, z: Array, weights: Array, change: Array) -> Array:
    """The `(B, D)` change dz = -J^-1 (dG/dw) dw in the roots `z`, for the `(B, n)` `change` dw in the weights.

    It is NaN where there is no refit, and can be differentiated again.
    """

    def for_each(function: Callable[..., Any], z: Array, weights: Array) -> Any:
        def mapped(z: Array, weights: Array) -> Any:
            structure = jax.lax.optimization_barrier(runner.placed)
            filled = jnp.pad(weights, ((0, 0), (0, runner.padded_rows - runner.n)), constant_values=1)
            lanes = min(runner.jacobian_shape().lanes, len(z))
            return jax.lax.map(lambda each: function(structure, *each), (z, filled), batch_size=lanes)

        return without_batched_lapack(mapped, z, weights, under_vmap=True)

    with precision(runner.dtype):
        jacobians = for_each(lambda structure, z, w: structure.linearise(z, w).jacobian, z, weights)
        equations = partial(for_each, lambda structure, z, w: structure.equation(z, w), z)
        push = jax.jvp(equations, (weights,), (change,))[1]
        solve = _folding(partial(without_batched_lapack, jax.vmap(lambda matrix, side: matrix.factorize().solve(side))))
        return -jax.lax.custom_linear_solve(
            partial(jax.vmap(lambda matrix, vector: matrix.times(vector)), jacobians),
            push,
            solve=lambda _, sides: solve(jacobians, sides),
            transpose_solve=lambda _, sides: solve(jax.vmap(lambda matrix: matrix.transposed())(jacobians), sides),
        )
