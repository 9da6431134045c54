"""Refits of a large convex model with a ridge penalty, by passes over the rows and no Jacobian of their own.

The penalty alone gives a refit so much curvature that its gradient bounds its error (`rules.error_by_ridge`). So the
refit need only be taken to a small gradient, which L-BFGS does from the fit's Hessian H. A dropped row's own curvature
is first taken out of H. There are D parameters, and a row has k linear indices. All vectors are in theta, and arrays
have a first axis over a batch of refits.
"""

import itertools
import threading
from collections.abc import Callable, Iterator
from contextlib import closing
from typing import Any, NamedTuple, cast

import jax
import numpy as np
from jax import Array

from hoij._inputs.arrays import join, slices, take_rows
from hoij._jaxpr.cut import Cut
from hoij._linalg.block_frame import BlockFrame
from hoij._linalg.low_rank import BlockDowndate
from hoij._problem.indexed import Indexed
from hoij._problem.sparse import as_ridge
from hoij._problem.structure import Structure
from hoij._refit import evidence, rules
from hoij._refit.job import Job
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.state import Outcome
from hoij._runtime.blas import serial_blas
from hoij._runtime.rows import map_rows
from hoij._runtime.threads import ahead, workers
from hoij._solve.centre import Centre, IndexedCentre

_MAX_PASSES = 150  # The most for one refit. A resample of a classifier takes about fifty.
_MEMORY = 6  # The number of past steps that L-BFGS uses.
_BATCH = 128  # The refits in a batch. With fewer, products with H^-1 wait on memory.
_BATCH_VALUES = 2**23  # The most values in the k directions of all a batch's dropped rows.
# With at most so many values in all the rows, a pass on a CPU is quickest for so few refits side by side, as they then
# stay in cache. With more, it gains from sharing each reading of the data.
_FEW_VALUES, _FEW_LANES = 2**23, 8
_MOST_INDICES = 32  # Taking a row out of H costs a product with H^-1 for each index. With more, passes are cheaper.
_FLOAT32_CONDITION = 1e5  # Up to this condition number, H^-1 in float32 is as good a guide as in float64.
# A step shows that the rows are not convex if they and the penalty curve by less than this share of the penalty alone.
_LEAST_CURVATURE = 0.9


class _State(NamedTuple):
    """The refits of a batch that are not yet finished."""

    places: np.ndarray  # Each refit's position in the batch.
    weights: np.ndarray
    unit: np.ndarray  # The unit of error, of shape (refits, D).
    theta: np.ndarray  # The lowest point so far.
    value: np.ndarray
    gradient: np.ndarray
    length: np.ndarray  # The share of L-BFGS's step to try next. It halves after each trial that is not lower.
    downdate: BlockDowndate | None  # The dropped rows.
    history: list[tuple[np.ndarray, np.ndarray]]  # Past moves and changes of the gradient, scaled to a product of one.


class RidgePasses(Shortcut):
    """The shortcut for a structure that `reads_indices`, if a Jacobian costs many passes. It runs on the host."""

    @classmethod
    def applies(cls, job: Job) -> bool:
        centre, options, thresholds = job.centre, job.options, job.thresholds
        if not (centre.raw.reads_indices and job.weights.weighs_rows and options.order is None):
            return False
        runner = centre.runner(options.mesh)
        if runner.jacobian_seconds < thresholds.ridge_passes_per_jacobian * runner.profile.residual_seconds:
            return False
        return _strengths(centre) is not None and evidence.has_one_minimum(centre, runner)

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        centre = job.centre
        self._raw, self._strengths = cast(Indexed, centre.raw), cast(np.ndarray, _strengths(centre))
        self._runner = cast(IndexedCentre, centre).raw_runner(job.options.mesh)
        dtype = np.float32 if centre.condition <= _FLOAT32_CONDITION else np.float64
        self._solve = centre.remembered(BlockFrame.solver, lambda: cast(BlockFrame, centre.frame).solver(dtype))
        self._downdates = job.weights.drops_single_rows and self._raw.index_count <= _MOST_INDICES
        held = self._raw.size * (self._raw.index_count if self._downdates else 2 * _MEMORY)
        most = job.options.batch or min(_BATCH, max(_BATCH_VALUES // held, 1))
        self._shape, self._abandoned = self._runner.pass_shape(job.weights.count, most), threading.Event()
        if self._runner.devices.is_cpu and self._runner.n * self._raw.row_values <= _FEW_VALUES:
            self._shape = self._shape._replace(lanes=min(self._shape.lanes, _FEW_LANES))

    def outcomes(self) -> Iterator[Outcome]:
        ids = np.arange(self.job.weights.count)
        batches = (ids[part] for part in slices(len(ids), self._shape.size))
        threads = workers(self._runner.devices.mesh)
        outcomes = ahead(np.errstate(all="ignore")(self._accepted), batches, threads, self._abandoned.set)
        # If a whole batch fails, the penalty is too faint to vouch for any refit, or the weights are negative.
        with closing(outcomes):
            yield from itertools.takewhile(lambda outcome: len(outcome.ids), outcomes)

    def _accepted(self, ids: np.ndarray) -> Outcome:
        """Run L-BFGS on the refits `ids`, and return the ones whose gradient proves them within the tolerance."""
        centre, aim, weights = self.job.centre, self.job.options.aim, self.job.weights.batch(ids)
        gauge = centre.metric.gauge(np.ones(len(ids)) if self._downdates else np.linalg.norm(weights - 1.0, axis=1))
        theta, found = np.tile(centre.frame.origin, (len(ids), 1)), []
        with serial_blas(0):
            downdate = self._dropped(ids) if self._downdates else None
            places, whole_step = np.arange(len(ids)), np.ones(len(ids))
            state = _State(places, weights, gauge.unit, theta, *self._pass(weights, theta), whole_step, downdate, [])
            going = (weights.min(axis=1) >= 0) & (gauge.rounding <= rules.allowed_rounding(aim))
            for _ in range(_MAX_PASSES):
                error = rules.error_by_ridge(state.gradient, self._strengths, state.unit, centre.metric.touched)
                done = going & rules.accepts(aim, error)
                found.append(take_rows((state.places, state.theta, error), done))
                if not (going := going & ~done).any() or self._abandoned.is_set():
                    break
                state, going = self._stepped(state if going.all() else take_rows(state, going))
        places, theta, error = take_rows(joined := join(found), np.argsort(joined[0]))
        return Outcome.accepted(ids[places], theta, error + gauge.rounding[places], False, centre.embedding)

    def _stepped(self, state: _State) -> tuple[_State, np.ndarray]:
        """The state after one trial step, and whether each refit still looks convex."""

        def first_guess(vectors: np.ndarray) -> np.ndarray:
            solved = self._solve(vectors)
            return solved if state.downdate is None else state.downdate.solve(solved, vectors)

        move = -state.length[:, None] * _two_loops(state.gradient, state.history, first_guess)
        value, gradient = self._pass(state.weights, state.theta + move)
        before, after = (np.einsum("ij,ij->i", move, each) for each in (state.gradient, gradient))  # The slopes.
        lower = rules.sufficient_decrease(state.value, value, before, after)
        convex = ~(after - before < _LEAST_CURVATURE * (move**2 @ self._strengths)) & (before < 0)
        scale = np.where(lower & convex, after - before, np.inf)[:, None] ** -0.5
        change = np.where(lower[:, None], gradient - state.gradient, 0)
        advanced = state._replace(
            theta=state.theta + lower[:, None] * move,
            value=np.where(lower, value, state.value),
            gradient=np.where(lower[:, None], gradient, state.gradient),
            length=np.where(lower, np.minimum(2 * state.length, 1), state.length / 2),
            history=[*state.history, (scale * move, scale * change)][-_MEMORY:],
        )
        return advanced, convex

    def _pass(self, weights: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return self._runner.map(objective_and_gradient, weights, theta, shape=self._shape)

    def _dropped(self, rows: np.ndarray) -> BlockDowndate:
        """H without each of these rows."""
        raw, size = self._raw, self._shape.size
        shared, width = (raw.function, self.job.centre.frame.origin), raw.index_count * raw.size
        directions, hessians = map_rows(row_curvature, shared, take_rows(raw.rows, rows), width=width, size=size)
        return BlockDowndate.of(directions, self._solve(directions), hessians)


def _strengths(centre: Centre) -> np.ndarray | None:
    """The ridge penalty's `(D,)` strengths, or None unless the penalty is a ridge on every parameter."""
    prior = centre.raw.prior
    strengths = None if prior is None else centre.remembered(as_ridge, lambda: as_ridge(prior, centre.raw.size))
    return strengths if strengths is not None and strengths.min() > 0 else None


def _two_loops(
    gradient: np.ndarray, history: list[tuple[np.ndarray, np.ndarray]], first_guess: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """L-BFGS's estimate of the inverse Hessian times the gradient, which improves on that of `first_guess`."""
    vector, shares = gradient.copy(), []
    for move, change in reversed(history):
        shares.append(np.einsum("ij,ij->i", move, vector)[:, None])
        vector -= shares[-1] * change
    vector = first_guess(vector)
    for (move, change), share in zip(history, reversed(shares), strict=True):
        vector += (share - np.einsum("ij,ij->i", change, vector)[:, None]) * move
    return vector


def objective_and_gradient(structure: Structure, w: Any, theta: Array) -> tuple[Array, Array]:
    return structure.evaluate(theta, w)


def row_curvature(loss: Any, theta: Array, row: Any) -> tuple[Array, Array]:
    """A kernel: the `(k, D)` gradients of a row's indices, and the `(k, k)` Hessian of its loss in them."""
    cut = Cut(loss, theta, row)
    return jax.jacrev(cut.indices)(theta, row), jax.hessian(cut.head)(cut.indices(theta, row), row)
