"""The engine's entry: it cuts a set of weights into batches and streams back checked refits."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from hoij._refit.cluster_sums import ClusterSums, sums_clusters
from hoij._refit.dropped import DroppedSeries
from hoij._refit.dropped_cells import DroppedCells, uses_cells
from hoij._refit.dropped_groups import DroppedGroupSeries
from hoij._refit.dropped_rows import DroppedRowSeries
from hoij._refit.foresight import rehearse_small_job
from hoij._refit.job import Job
from hoij._refit.options import Options, progress_bar
from hoij._refit.plan import make_plan, sums_groups, uses_tensors
from hoij._refit.schedule import Batch, rehearse
from hoij._refit.state import Outcome
from hoij._runtime.kernels import Rehearsal
from hoij._runtime.threads import ahead, one_ahead, product, workers
from hoij._series.evaluators import series
from hoij._series.leave_one_out import derivative_tensors, over_dropped_rows, row_series
from hoij._solve.centre import Centre
from hoij._solve.point import ALSO_REHEARSED
from hoij._weights.sets import DroppedGroups, Weights

Step = Callable[[Any], Any]

_DRAWN_TOGETHER = 64  # A scheme draws at most so many resamples from one stream, so batches end on its multiples.

ALSO_REHEARSED.append(rehearse_small_job)


def stream(centre: Centre, weights: Weights, options: Options) -> Iterator[Outcome]:
    """Every refit under the contract, in groups whose order does not depend on timing."""
    job = Job(centre, weights, options)
    with progress_bar(weights.count, options.progress) as bar, np.errstate(all="ignore"):
        if uses_tensors(job, max(options.order or 0, 2)):
            outcomes = _in_linear_time(job, DroppedRowSeries(job))
        elif isinstance(weights, DroppedGroups) and sums_groups(job):
            outcomes = _in_linear_time(job, DroppedGroupSeries(job, weights))
        elif uses_cells(job):
            outcomes = _then_direct(job, DroppedCells(job))
        elif sums_clusters(job):
            outcomes = _then_direct(job, ClusterSums(job))
        else:
            outcomes = _direct(job, np.arange(weights.count))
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
        batches = _map_batches(
            job, ids, shape.size, weights.batch, lambda w: job.fast.map(series, w, shape=shape, order=order)
        )
    with progress_bar(weights.count, options.progress) as bar:
        for batch in batches:
            bar.update(len(batch))
            yield product(batch.reshape(-1, len(basis)), basis.T).reshape(batch.shape)


def _direct(job: Job, ids: np.ndarray) -> Iterator[Outcome]:
    """The refits `ids`, each by passes over the data."""
    if not len(ids):
        return iter(())
    plan = make_plan(job, len(ids))
    if plan.likely and job.fast.devices.mesh is None:
        with Rehearsal():
            rehearse(plan, job.supply.batch(ids[:1]).placed)
    return _map_batches(job, ids, plan.shape.size, partial(Batch, job, plan), Batch.launch, Batch.outcome)


def _then_direct(job: Job, shortcut: DroppedSeries | DroppedCells | ClusterSums) -> Iterator[Outcome]:
    """The refits that a shortcut accepts, and then the others."""
    yield from shortcut.outcomes()
    yield from _direct(job.without_order(), np.flatnonzero(~shortcut.accepted))


def _in_linear_time(job: Job, series: DroppedSeries) -> Iterator[Outcome]:
    outcomes = _then_direct(job, series)
    if (polynomial := series.polynomial) is None:
        return outcomes
    return (job.measured(outcome, polynomial[outcome.ids], series.distance(outcome.ids)) for outcome in outcomes)


def _map_batches(
    job: Job, ids: np.ndarray, size: int, draw: Step, launch: Step, finish: Step = lambda result: result
) -> Iterator[Any]:
    """`finish(launch(draw(some ids)))` for each batch in order, with later batches already under way."""

    def finished(launched: Any) -> Any:
        with np.errstate(all="ignore"):  # A refit that overflows fails its check.
            return finish(launched)

    count = workers(job.fast.devices.mesh)
    step = _even_batches(len(ids), size, count)
    parts = (ids[start : start + step] for start in range(0, len(ids), step))
    if count == 1:  # Programs must reach a mesh in one order, so one thread starts them all.
        return map(finished, one_ahead(map(launch, ahead(draw, parts, 1))))
    return ahead(lambda part: finished(launch(draw(part))), parts, count, job.stopped.set)


def _even_batches(count: int, size: int, workers: int) -> int:
    """How many refits to put in a batch of at most `size`, so that every worker has about the same."""
    rounds = -(-count // (size * workers))
    even = -(-count // (rounds * workers))
    return min(size, even + -even % _DRAWN_TOGETHER) if even > 2 * _DRAWN_TOGETHER else even
