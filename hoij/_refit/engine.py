"""The engine's entry: it cuts a set of weights into batches and streams back checked refits.

A job first tries a shortcut, which uses the problem's form to find refits more cheaply. The refits that are left go
through the phases of a plan (`plan.py`). Problems with an L1 penalty, bounds or a sparse design have an active-set
engine (`l1/`). z is a position in whitened coordinates, where the fit is at zero, and D is the number of those
coordinates.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hoij._inputs.arrays import slices
from hoij._inputs.matrices import blocks
from hoij._linalg.embedded import IDENTITY
from hoij._refit.job import Job, polynomial_error
from hoij._refit.l1 import face
from hoij._refit.l1.engine import SparseRefits
from hoij._refit.options import Options
from hoij._refit.plan import make_plan
from hoij._refit.schedule import Batch
from hoij._refit.shortcuts.absorbed import DroppedCells
from hoij._refit.shortcuts.clusters import ClusterSums
from hoij._refit.shortcuts.groups import DroppedGroupSeries
from hoij._refit.shortcuts.large.lbfgs import LbfgsPasses
from hoij._refit.shortcuts.large.own_block import DroppedInBlock
from hoij._refit.shortcuts.rows import DroppedRowSeries, uses_tensors
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.shortcuts.span import DroppedSpan
from hoij._refit.state import Method, Outcome
from hoij._runtime.kernels import ParallelCompile
from hoij._runtime.progress import progress_bar
from hoij._runtime.threads import ahead, one_ahead, workers
from hoij._series.algorithm import increments
from hoij._series.evaluators import series
from hoij._series.leave_one_out import derivative_tensors, over_dropped_rows, row_series
from hoij._solve.centre import Centre
from hoij._solve.l1.support import SparseCentre
from hoij._weights.schemes import LONGEST_RUN
from hoij._weights.sets import Weights

Step = Callable[[Any], Any]  # One part of the work on a batch. See `_map_batches`.

# A job takes the first of these that applies to it. `LbfgsPasses` can take any of a job's refits, and so comes after.
SHORTCUTS = (DroppedSpan, DroppedInBlock, DroppedRowSeries, DroppedGroupSeries, DroppedCells, ClusterSums)


def stream(centre: Centre, weights: Weights, options: Options, *, patched: bool = False) -> Iterator[Outcome]:
    """Yield every refit once, with its error or the reason that it failed. The order does not depend on timing.

    With `patched`, the caller can take an outcome that `is_patched`.
    """
    # Trial points may overflow, so NumPy's warnings are off, but only until each outcome is handed to the caller.
    quietly = np.errstate(all="ignore")
    with progress_bar(weights.count, options.progress) as bar:
        outcomes = quietly(_outcomes if centre.embedding is IDENTITY else _embedded_outcomes)(centre, weights, options)
        while (outcome := quietly(next)(outcomes, None)) is not None:
            bar.update(len(outcome.ids))
            yield from [outcome] if patched else outcome.in_full()


def stream_derivatives(centre: Centre, weights: Weights, order: int, options: Options) -> Iterator[np.ndarray]:
    """The unchecked `(refits, order, D)` derivatives of flat theta, in batches and in order."""
    with progress_bar(weights.count, options.progress) as bar:
        for batch in _derivatives(Job(centre, weights, options), order):
            bar.update(len(batch))
            yield centre.frame.shift(batch.reshape(-1, batch.shape[-1])).reshape(batch.shape)


def _outcomes(centre: Centre, weights: Weights, options: Options) -> Iterator[Outcome]:
    """The refits from whichever engine suits the problem. With bounds, each may serve some."""
    if not isinstance(centre, SparseCentre):
        yield from _smooth_outcomes(centre, weights, options)
        return
    left = np.ones(weights.count, bool)
    if face.repays_face(centre, weights, options):
        for outcome in _smooth_outcomes(centre, weights, face.on_face(options)):
            if len((outcome := face.optimal_part(centre, weights, options, outcome)).ids):
                left[outcome.ids] = False
                yield outcome
    yield from SparseRefits(centre, weights, options).outcomes(np.flatnonzero(left))


def _smooth_outcomes(centre: Centre, weights: Weights, options: Options) -> Iterator[Outcome]:
    """The refits that the shortcuts accept, if any apply, and then the others."""
    job, left = Job(centre, weights, options), np.ones(weights.count, bool)

    def accepted_by(shortcut: Shortcut) -> Iterator[Outcome]:
        for outcome in shortcut.outcomes():
            left[outcome.ids] = False
            yield shortcut.reported(outcome)

    if (first := next((kind(job) for kind in SHORTCUTS if kind.applies(job)), None)) is not None:
        yield from accepted_by(first)
    if left.any() and LbfgsPasses.applies(job):
        yield from accepted_by(LbfgsPasses(job, np.flatnonzero(left)))
    if first is None:
        yield from _by_phases(job, np.flatnonzero(left))
    else:
        yield from map(first.reported, _by_phases(job.without_order(), np.flatnonzero(left)))


def _embedded_outcomes(centre: Centre, weights: Weights, options: Options) -> Iterator[Outcome]:
    """The outcomes of a problem that is solved in fewer coordinates, with their errors in the user's theta.

    With a given `order`, each polynomial is compared with its checked refit in the user's theta too.
    """
    polynomials = np.zeros((weights.count, centre.raw.size if options.order is not None else 0))
    if options.order:
        batches = _derivatives(Job(centre, weights, options), options.order)
        polynomials = np.concatenate([sum(increments(batch)) for batch in batches])
    checked = _outcomes(centre, weights, replace(options, order=None))
    for outcome in itertools.chain.from_iterable(map(Outcome.in_full, checked)):
        deficient = outcome.deficient and outcome.deficient._replace(error=centre.strictness * outcome.deficient.error)
        outcome = outcome._replace(error=centre.strictness * outcome.error, deficient=deficient)
        if options.order is None:
            yield outcome
            continue
        thetas, embedding = outcome.thetas(centre)
        ids, miss = outcome.ids, np.empty(len(outcome.ids))
        for part in blocks(len(ids), max(centre.layout.size, centre.recipe.n)):
            shifts = centre.embedding.full(centre.frame.theta(polynomials[ids[part]])) - embedding.full(thetas[part])
            miss[part] = centre.sizes(shifts, np.linalg.norm(weights.batch(ids[part]) - 1.0, axis=1)).max(axis=1)
        error, reason = polynomial_error(miss, outcome.error, outcome.reason, options.tol)
        yield Outcome(ids, polynomials[ids], error, np.full(len(ids), Method.SERIES), reason)


def _derivatives(job: Job, order: int) -> Iterator[np.ndarray]:
    """The series' derivatives in whitened coordinates, in batches of shape (refits, order, D)."""
    count = job.weights.count
    if uses_tensors(job, order):
        tensors = derivative_tensors(job.fast, range(2, order + 1))
        pairs = over_dropped_rows(row_series, job.structure, job.fast, np.arange(count), tensors, order=order)
        return (derivatives for _, derivatives in pairs)
    shape = job.fast.pass_shape(count, job.options.batch)
    shape = shape._replace(size=shape.lanes * job.fast.devices.refit_shards)  # No refit finishes early.
    evaluate = partial(job.fast.map, series, shape=shape, order=order)
    return _map_batches(job, np.arange(count), shape.size, job.weights.batch, evaluate)


def _by_phases(job: Job, ids: np.ndarray) -> Iterator[Outcome]:
    """The refits `ids`, each taken through the phases of one plan."""
    if not len(ids):
        return iter(())
    plan = make_plan(job, len(ids))
    if plan.likely and job.fast.devices.mesh is None:
        with ParallelCompile():
            Batch(job, plan, ids[:1]).precompile()
    return _map_batches(job, ids, plan.shape.size, partial(Batch, job, plan), Batch.launch, Batch.outcome)


def _map_batches(
    job: Job, ids: np.ndarray, size: int, draw: Step, launch: Step, finish: Step = lambda result: result
) -> Iterator[Any]:
    """Yield `finish(launch(draw(batch)))` for each batch of at most `size` of the `ids`, in order.

    `draw` prepares a batch on the host, `launch` starts its work on the devices, and `finish` waits for the result.
    Later batches are under way while an earlier one is yielded.
    """

    def finished(launched: Any) -> Any:
        with np.errstate(all="ignore"):  # A refit that overflows fails its check.
            return finish(launched)

    threads = workers(job.fast.devices.mesh)
    step = _even_batch_size(len(ids), size, threads)
    parts = (ids[part] for part in slices(len(ids), step))
    if threads == 1:  # Programs must reach a mesh in one order, so one thread starts them all.
        return map(finished, one_ahead(map(launch, ahead(draw, parts, 1))))
    return ahead(lambda part: finished(launch(draw(part))), parts, threads, job.stopped.set)


def _even_batch_size(count: int, size: int, workers: int) -> int:
    """How many of `count` refits to put in a batch of at most `size`, so that every worker has about the same.

    A scheme draws its resamples in runs that share a random stream. A large batch ends where a run does, so that no run
    is drawn twice.
    """
    rounds = -(-count // (size * workers))
    even = -(-count // (rounds * workers))
    return min(size, even + -even % LONGEST_RUN) if even > 2 * LONGEST_RUN else even
