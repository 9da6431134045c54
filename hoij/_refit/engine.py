"""The refit engine: it cuts a set of weights into batches and streams back checked refits."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from hoij._errors import warn
from hoij._inputs.arrays import as_slice, take_rows
from hoij._problem.devices import map_rows
from hoij._problem.structure import Rows
from hoij._refit.batch import SERIES, Batch, Job, Outcome, SizedBatch
from hoij._refit.dropped_rows import refit_dropped_rows
from hoij._refit.options import Options, progress_bar
from hoij._refit.repair import MARGIN, Repair
from hoij._refit.start import Start, start_order
from hoij._runtime.threads import ahead, product, workers
from hoij._series.algorithm import increments
from hoij._series.evaluators import series
from hoij._series.leave_one_out import derivative_tensors, over_dropped_rows, own_terms, pays, row_series
from hoij._solve.centre import Centre
from hoij._weights.sets import Weights

_YIELDED_ROWS = 2**15


def stream(centre: Centre, weights: Weights, options: Options) -> Iterator[Outcome]:
    """Every refit under the contract, in groups whose order does not depend on timing."""
    job = make_job(centre, weights, options)
    ids, order = np.arange(weights.count), options.order
    with progress_bar(weights.count, options.progress) as bar, np.errstate(all="ignore"):
        if weights.drops_single_rows and pays(centre.local, weights.count, max(order or 0, 2)):
            outcomes = _dropped_rows(job, weights, order)
        else:
            outcomes = _direct(job, weights, order, ids)
        for outcome in outcomes:
            bar.update(len(outcome.ids))
            yield outcome


def stream_derivatives(centre: Centre, weights: Weights, order: int, options: Options) -> Iterator[np.ndarray]:
    """The unchecked `(refits, order, D)` derivatives of flat theta, in batches and in order."""
    job = make_job(centre, weights, options)
    ids, basis = np.arange(weights.count), centre.frame.basis

    def work(part: np.ndarray, values: Any) -> np.ndarray:
        return Batch(job, values, len(part)).run(series, np.arange(len(part)), order=order)

    if weights.drops_single_rows and pays(centre.local, weights.count, order):
        tensors = derivative_tensors(job.fast, range(2, order + 1))
        pairs = over_dropped_rows(row_series, centre.structure(job.fast.dtype), job.fast, ids, tensors, order=order)
        batches: Iterator[np.ndarray] = (derivatives for _, derivatives in pairs)
    else:
        batches = map_batches(job, weights, ids, work)
    with progress_bar(weights.count, options.progress) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield product(batch.reshape(-1, len(basis)), basis.T).reshape(batch.shape)


def make_job(centre: Centre, weights: Weights, options: Options) -> Job:
    fast = weights.runner(centre, options.mesh, centre.dtype)
    exact = weights.runner(centre, options.mesh, np.float64)
    size = fast.batch_size() if options.batch is None else options.batch + -options.batch % fast.lanes
    if options.batch is not None:
        size = min(size, weights.count + -weights.count % fast.lanes)
    noise = centre.scale.noise if fast is exact else centre.scale.noise + _float32_noise(centre, options)
    return Job(centre, fast, exact, size, options.aim, noise)


def map_batches(job: Job, weights: Weights, ids: np.ndarray, work: Callable[[np.ndarray, Any], Any]) -> Iterator[Any]:
    """`work(ids, their weights)` for each batch in order, with later batches already under way."""

    def draw(part: np.ndarray) -> tuple[np.ndarray, Any]:
        return part, weights.batch(part)

    def finish(drawn: tuple[np.ndarray, Any]) -> Any:
        with np.errstate(all="ignore"):  # A refit that overflows fails its check.
            return work(*drawn)

    parts, count = (ids[start : start + job.size] for start in range(0, len(ids), job.size)), workers(job.fast.mesh)
    if count == 1:  # Batches must reach a mesh in one order, so only the drawing runs ahead.
        return map(finish, ahead(draw, parts, 1))
    return ahead(lambda part: finish(draw(part)), parts, count, job.stopped.set)


def _direct(job: Job, weights: Weights, order: int | None, ids: np.ndarray) -> Iterator[Outcome]:
    if weights.drops_single_rows and not job.fast.dense and len(ids) > job.size:
        # A batch iterates until its hardest refit is done, so put rows of like influence together.
        ranked = ids[np.argsort(-job.centre.influence_lengths[ids])]
        ids = np.concatenate([np.sort(ranked[start : start + job.size]) for start in range(0, len(ids), job.size)])
    return map_batches(job, weights, ids, partial(_refit_batch, job, weights, order))


def _refit_batch(job: Job, weights: Weights, order: int | None, ids: np.ndarray, values: Any) -> Outcome:
    distance, positive = weights.sizes(values)
    batch = SizedBatch(job, values, len(ids), distance, positive & job.centre.local.convex)
    local = job.centre.structure(job.fast.dtype)
    if order is None and weights.drops_single_rows and isinstance(local, Rows) and local.convex and not job.fast.dense:
        # For a wide problem this start is as good as the series, and takes no pass over the data.
        rows = take_rows(local.rows, ids)
        terms = map_rows(own_terms, (local.without_rows(),), rows, width=4 * local.size, dtype=job.fast.dtype)
        return Outcome(ids, *Repair(batch, Start.from_own_terms(*(part.astype(float) for part in terms))).run())
    derivatives = batch.run(
        series, np.arange(len(ids)), order=max(order or 0, start_order(job.centre)), rough=order is None
    )
    outcome = Outcome(ids, *Repair(batch, Start.from_derivatives(derivatives)).run())
    if order is None:
        return outcome
    polynomial = sum(increments(derivatives.astype(float))[:order], np.zeros_like(outcome.z))
    return _measured(job, outcome, polynomial, distance)


def _dropped_rows(job: Job, weights: Weights, order: int | None) -> Iterator[Outcome]:
    every, polynomial = refit_dropped_rows(job, order)
    settled = every.error <= MARGIN * job.aim
    parts = np.array_split(np.flatnonzero(settled), -(-weights.count // _YIELDED_ROWS))
    by_series = (take_rows(every, as_slice(part)) for part in parts if len(part))
    for outcome in itertools.chain(by_series, _direct(job, weights, None, np.flatnonzero(~settled))):
        yield outcome if polynomial is None else _measured(job, outcome, polynomial[outcome.ids], np.ones(1))


def _measured(job: Job, checked: Outcome, polynomial: np.ndarray, distance: np.ndarray) -> Outcome:
    """The polynomial in place of a checked refit, with its distance from that refit as its error."""
    error = job.centre.scale.size(polynomial - checked.z, distance) + checked.error
    return Outcome(checked.ids, polynomial, np.where(np.isnan(error), np.inf, error), np.full(len(error), SERIES))


def equation_at(structure: Any, z: jax.Array) -> jax.Array:
    return structure.equation(z)


def _float32_noise(centre: Centre, options: Options) -> np.ndarray:
    """How far float32 arithmetic moves a step, measured against float64 at a few points near the fit."""
    scale, n = centre.scale, centre.recipe.n
    bootstrap = np.array([np.sqrt(n)])
    points = np.random.default_rng(0).normal(size=(4, centre.local.size)) / scale.typical_reach(bootstrap)
    single, double = (centre.runner(options.mesh, dtype) for dtype in (np.float32, np.float64))
    gaps = np.array([single.whole(equation_at, z) - double.whole(equation_at, z) for z in points])
    noise = np.nan_to_num(3 * np.abs(gaps @ scale.basis.T).max(axis=0), nan=np.inf)
    if (reached := 4 * np.max(noise / scale.unit(bootstrap))) > options.aim:
        warn(
            f"In float32, rounding and this problem's conditioning put tol={options.tol:g} out of reach: about "
            f"{reached:.0e} is attainable. Refits that need more are solved in float64, which is slow. Raise `tol`, "
            "centre and scale the data, or fit with dtype='float64'."
        )
    return noise
