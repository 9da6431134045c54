"""The engine's entry: it cuts a set of weights into batches and streams back checked refits."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from hoij._refit.dropped_rows import DroppedRowSeries
from hoij._refit.job import Job
from hoij._refit.options import Options, progress_bar
from hoij._refit.plan import make_plan, uses_tensors
from hoij._refit.schedule import Batch
from hoij._refit.state import Method, Outcome, Reason
from hoij._runtime.threads import ahead, product, workers
from hoij._series.algorithm import increments
from hoij._series.evaluators import series
from hoij._series.leave_one_out import derivative_tensors, over_dropped_rows, row_series
from hoij._series.starts import weight_distance
from hoij._solve.centre import Centre
from hoij._weights.sets import Weights

_DRAWN_TOGETHER = 64  # A scheme draws at most so many resamples from one stream, so batches end on its multiples.


def stream(centre: Centre, weights: Weights, options: Options) -> Iterator[Outcome]:
    """Every refit under the contract, in groups whose order does not depend on timing."""
    job = Job(centre, weights, options)
    with progress_bar(weights.count, options.progress) as bar, np.errstate(all="ignore"):
        if uses_tensors(job, max(options.order or 0, 2)):
            outcomes = _dropped_rows(job)
        else:
            outcomes = _direct(job, np.arange(weights.count), options.order)
        for outcome in outcomes:
            bar.update(len(outcome.ids))
            yield outcome


def stream_derivatives(centre: Centre, weights: Weights, order: int, options: Options) -> Iterator[np.ndarray]:
    """The unchecked `(refits, order, D)` derivatives of flat theta, in batches and in order."""
    job = Job(centre, weights, options)
    ids, basis, shape = np.arange(weights.count), centre.frame.basis, job.fast.pass_shape(weights.count, options.batch)
    if uses_tensors(job, order):
        tensors = derivative_tensors(job.fast, range(2, order + 1))
        pairs = over_dropped_rows(row_series, job.structure, job.fast, ids, tensors, order=order)
        batches: Iterator[np.ndarray] = (derivatives for _, derivatives in pairs)
    else:
        shape = shape._replace(size=shape.lanes * job.fast.devices.refit_shards)  # No refit finishes early.
        batches = _map_batches(job, ids, shape.size, lambda _, w: job.fast.map(series, w, shape=shape, order=order))
    with progress_bar(weights.count, options.progress) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield product(batch.reshape(-1, len(basis)), basis.T).reshape(batch.shape)


def _direct(job: Job, ids: np.ndarray, order: int | None) -> Iterator[Outcome]:
    """The refits `ids`, each by passes over the data."""
    if not len(ids):
        return iter(())
    plan = make_plan(job, len(ids))
    if plan.likely and job.fast.devices.mesh is None:
        Batch(job, plan, ids[:1], job.weights.batch(ids[:1])).rehearse()

    def refit_batch(part: np.ndarray, weights: Any) -> Outcome:
        outcome = Batch(job, plan, part, weights).run()
        if order is None:
            return outcome
        polynomial = np.zeros_like(outcome.z)
        if order:
            shape = job.fast.pass_shape(plan.shape.size, job.options.batch)
            polynomial += sum(increments(job.fast.map(series, weights, shape=shape, order=order).astype(float)))
        return _measured(job, outcome, polynomial, job.fast.map(weight_distance, weights, shape=plan.shape))

    return _map_batches(job, ids, plan.shape.size, refit_batch)


def _dropped_rows(job: Job) -> Iterator[Outcome]:
    series = DroppedRowSeries(job)

    def outcomes() -> Iterator[Outcome]:
        yield from series.outcomes()
        yield from _direct(job, np.flatnonzero(~series.accepted), None)

    if (polynomial := series.polynomial) is None:
        return outcomes()
    return (_measured(job, outcome, polynomial[outcome.ids], np.ones(1)) for outcome in outcomes())


def _measured(job: Job, checked: Outcome, polynomial: np.ndarray, distance: np.ndarray) -> Outcome:
    """The polynomial in place of a checked refit, with its distance from that refit as its error."""
    error = job.centre.scale.size(polynomial - checked.z, distance) + checked.error
    truncated = (checked.error <= job.options.tol) & ~(error <= job.options.tol)
    reason = np.where(truncated, Reason.SERIES_ORDER, checked.reason)
    method = np.full(len(error), Method.SERIES)
    return Outcome(checked.ids, polynomial, np.where(np.isnan(error), np.inf, error), method, reason)


def _map_batches(job: Job, ids: np.ndarray, size: int, work: Callable[[np.ndarray, Any], Any]) -> Iterator[Any]:
    """`work(ids, their weights)` for each batch in order, with later batches already under way."""

    def draw(part: np.ndarray) -> tuple[np.ndarray, Any]:
        return part, job.weights.batch(part)

    def finish(drawn: tuple[np.ndarray, Any]) -> Any:
        with np.errstate(all="ignore"):  # A refit that overflows fails its check.
            return work(*drawn)

    count = workers(job.fast.devices.mesh)
    step = _even_batches(len(ids), size, count)
    parts = (ids[start : start + step] for start in range(0, len(ids), step))
    if count == 1:  # Batches must reach a mesh in one order, so only the drawing runs ahead.
        return map(finish, ahead(draw, parts, 1))
    return ahead(lambda part: finish(draw(part)), parts, count, job.stopped.set)


def _even_batches(count: int, size: int, workers: int) -> int:
    """How many refits to put in a batch of at most `size`, so that every worker has about the same."""
    rounds = -(-count // (size * workers))
    even = -(-count // (rounds * workers))
    return min(size, even + -even % _DRAWN_TOGETHER) if even > 2 * _DRAWN_TOGETHER else even
