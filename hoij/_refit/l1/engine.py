"""The engine for refits of a `Sparse` objective, which has an L1 penalty, bounds or a sparse design.

The *support* is the coefficients that are nonzero at the fit or have no L1 penalty. Each refit goes to the first of
three methods that applies, and on to the next if it is not accepted:

    `DroppedPasses`   passes through the fit's factorization, for refits that drop one row
    `BatchedNewton`   Newton steps for a whole batch, if there are few columns
    `Descent`         proximal Newton steps with a line search, one refit at a time
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import slices
from hoij._linalg.embedded import Columns
from hoij._problem.sparse_runner import Place
from hoij._refit import rules
from hoij._refit.l1.newton import BatchedNewton, has_few_columns
from hoij._refit.l1.passes import Corrected, DroppedPasses, can_pass
from hoij._refit.options import Options
from hoij._refit.singular.probes import FAR, LEAK, REMOTE, RankDeficientRefits
from hoij._refit.state import Method, Outcome, Reason
from hoij._runtime.blas import serial_blas
from hoij._solve.l1.active_set import CurvesDown
from hoij._solve.l1.proximal import Descent, Step, TooManyColumns
from hoij._solve.l1.support import SparseCentre
from hoij._weights.sets import Weights

_SOLVED_TOGETHER = 32  # Refits in one outcome of `Descent`. They are scored together, and the progress bar moves.
_MAX_STEPS = 100  # A direction that runs away loses a factor of e of its curvature in each, and so needs about 30.
_FADED = 1e-6  # A column has faded if it keeps some curvature, but less than this share of its usual one.
_DRAWN_VALUES = 2**22  # The number of weights that are held at once: refits times rows.
_LEAST_TOGETHER = 4  # Fewer refits do not repay what a batch shares.
_LEAST_ERROR_LENGTH = 1e-6  # This share of the largest coefficient stands in for the standard errors of a perfect fit.


class _Solved(NamedTuple):
    """One refit's result from `Descent`. The defaults describe a failure."""

    columns: np.ndarray = np.empty(0, int)
    # The coefficients of `columns`. For a rank-deficient refit, its `RankDeficientRefits.points`.
    theta: np.ndarray = np.empty(0)
    error: float = np.inf
    method: Method = Method.FAILED
    reason: Reason = Reason.NONE


class SparseRefits:
    """One job's refits of a `Sparse` objective."""

    def __init__(self, centre: SparseCentre, weights: Weights, options: Options) -> None:
        self.centre, self.support, self.weights, self.options = centre, centre.support, weights, options
        self._can_pass = can_pass(self.support) and centre.tie is None and centre.support.structure.bounds is None
        self._has_few_columns = has_few_columns(self.support) and centre.tie is None

    def outcomes(self, wanted: np.ndarray) -> Iterator[Outcome]:
        """Yield the `wanted` refits, in batches. An outcome's `z` is theta itself, in the columns of its embedding."""
        weights = self.weights
        by_passes = weights.drops_single_rows and self._can_pass
        size = self.options.batch or (self._passes.batch if by_passes else _DRAWN_VALUES // self.centre.recipe.n + 1)
        for ids in np.array_split(wanted, -(-len(wanted) // size)) if len(wanted) else ():
            yield from self._batch(ids, None if by_passes else weights.batch(ids))

    def _batch(self, ids: np.ndarray, drawn: np.ndarray | None) -> Iterator[Outcome]:
        """Yield the refits `ids`, whose weights are `drawn`. If that is None, each drops the row of its id.

        The weight vectors of such dropped rows are made only if they are needed.
        """
        rows, pending = ids if drawn is None else _dropped_rows(drawn), np.ones(len(ids), bool)

        def weights_of(part: np.ndarray) -> np.ndarray:
            return (self.weights.batch(ids[part]) if drawn is None else drawn[part]).astype(float)

        if len(single := np.flatnonzero(rows >= 0)) >= _LEAST_TOGETHER and self._can_pass:
            yield from self._accepted(self._passes.correct(rows[single]), ids, single, pending)
        if pending.sum() >= _LEAST_TOGETHER and self._has_few_columns:
            for part in _parts(pending, self._batched_newton.batch):
                with serial_blas(len(self.support.columns)):
                    found = self._batched_newton.correct(weights_of(part))
                yield from self._accepted(found, ids, part, pending)
        for part in _parts(pending, _SOLVED_TOGETHER):
            with serial_blas(len(self.support.columns)):
                solved = [self._solve(w) for w in weights_of(part)]
            yield self._outcome(ids[part], solved)

    @cached_property
    def _passes(self) -> DroppedPasses:
        return DroppedPasses(self.support, self.options.aim, self_concordance=self.centre.recipe.self_concordance)

    @cached_property
    def _batched_newton(self) -> BatchedNewton:
        return BatchedNewton(self.support, self.options.aim)

    def _accepted(self, found: Corrected, ids: np.ndarray, part: np.ndarray, pending: np.ndarray) -> Iterator[Outcome]:
        """Yield the accepted refits among `ids[part]`, if any, and clear them from the mask `pending` in place."""
        pending[part] = ~np.isfinite(found.error)
        return found.outcomes(ids[part], Columns(found.columns, self.support.structure.size))

    def _solve(self, w: np.ndarray) -> _Solved:
        """Solve one refit by proximal Newton steps with its own Hessian, or say why that fails."""
        support, distance = self.support, np.array([np.linalg.norm(w - 1)])
        if not distance[0] and self.centre.tie is None:
            return _Solved(support.columns, support.place.theta[support.columns], 0.0, Method.SERIES)
        at_fit = support.runner.at(support.place.theta, w)
        if not at_fit.finite or min(each.min() for each in at_fit.penalties) < 0:
            return _Solved(reason=Reason.NO_FINITE_ROOT)
        start = self._start(at_fit)
        usual = Columns(support.columns, support.structure.size).full(support.curvatures)
        descent = Descent(support.runner, usual, self.centre.descends)
        try:
            step, error = self._converged(descent, start, distance)
            if step is not None and _has_faded(step) and not descent.runs_away(at_fit, step):
                # Rows that gave a column nearly all its curvature may be gone. The rest need a scale of their own.
                afresh = self._converged(replace(descent, usual=0 * usual), step.place, distance)
                step, error = (step, error) if afresh[0] is None or len(afresh[0].lost) else afresh
        except CurvesDown:
            return _Solved(reason=Reason.BRANCH_ENDS)
        except TooManyColumns:
            step = None
        if step is None:
            return _Solved(reason=Reason.WORK_LIMIT)
        if len(step.lost):
            reason = Reason.NO_FINITE_ROOT if descent.runs_away(at_fit, step) else Reason.LOST_DIRECTION
            return _Solved(step.columns, self._probe_points(step), error, reason=reason)
        theta, moved = step.place.theta, np.flatnonzero((step.place.theta != start.theta) | support.structure.free)
        by_series = support.size(moved, (theta - start.theta)[None, moved], distance)[0] <= self.options.aim
        columns = np.flatnonzero((theta != 0) | support.structure.free)
        return _Solved(columns, theta[columns], error, Method.SERIES if by_series else Method.SOLVED)

    def _start(self, at_fit: Place) -> Place:
        """The fit plus the series' first term, with no sign changed, if that lowers the objective; else the fit."""
        support, theta = self.support, at_fit.theta.copy()
        theta[support.columns] += support.first_term(at_fit)
        theta[(theta * at_fit.theta < 0) & ~support.structure.free] = 0
        moved = support.runner.at(support.structure.box.clipped(theta), at_fit.w, at_fit.penalties)
        return moved if moved.finite and moved.value < at_fit.value else at_fit

    def _converged(self, descent: Descent, start: Place, distance: np.ndarray) -> tuple[Step | None, float]:
        """Descend until a step is accepted. Return it, or None, and its error in the directions that are not lost."""
        last, rounding = np.inf, self.support.metric.gauge(distance[0]).rounding
        for step in descent.steps(start, _MAX_STEPS):
            size = self.support.size(step.columns, step.change[None], distance)[0]
            error = rules.error_after_proximal_step(size, last)
            if (step.confirmed and rules.accepts(self.options.aim, error)) or (step.at_rounding and last < np.inf):
                return step, error + rounding
            last = size
        return None, np.inf

    def _probe_points(self, step: Step) -> np.ndarray:
        """The `RankDeficientRefits.points` of a refit that has lost directions.

        The null-space probes lie around the fit's own position in those directions.
        """
        support, root, lost = self.support, step.model.theta, step.lost
        errors = support.metric.unit.per_distance * np.sqrt(support.curvatures * support.cases.unit_rows)
        typical_error = np.median(errors) if len(errors) else 0
        length = max(typical_error, _LEAST_ERROR_LENGTH * np.abs(root).max(), step.model.l1.min())
        directions, controls = RankDeficientRefits.directions(len(root), FAR * length)
        moves = directions @ lost.T @ lost
        nearest = root - (root - support.place.theta[step.columns] * step.scale) @ lost.T @ lost
        control_probes = root + LEAK * controls * ((root != 0) | lost.any(axis=0))
        parts = (root, nearest + moves, nearest + REMOTE * moves[:2], control_probes)
        return RankDeficientRefits.stacked(*(part[None] for part in parts))[0] / step.scale

    def _outcome(self, ids: np.ndarray, refits: list[_Solved]) -> Outcome:
        """Gather single refits into one outcome, on the union of their columns and the support."""
        structure = self.support.structure
        union = Columns(reduce(np.union1d, (each.columns for each in refits), self.support.columns), structure.size)
        thetas = [
            structure.uncentred(union.positions, Columns(each.columns, structure.size).within(union, each.theta))
            for each in refits
        ]
        error, method, reason = (np.array(values) for values in list(zip(*refits, strict=True))[2:])
        failed, probed = method == Method.FAILED, np.flatnonzero([theta.ndim > 1 for theta in thetas])
        missing = np.full(len(union.positions), np.nan)
        z = np.array([missing if gone else each for each, gone in zip(thetas, failed, strict=True)])
        points = np.array([thetas[i] for i in probed])
        deficient = RankDeficientRefits(ids[probed], points, error[probed]) if len(probed) else None
        return Outcome(ids, z, np.where(failed, np.inf, error), method, reason, deficient, union)


def _parts(chosen: np.ndarray, size: int) -> list[np.ndarray]:
    """The positions at which the mask `chosen` is true, in parts of at most `size`."""
    positions = np.flatnonzero(chosen)
    return [positions[part] for part in slices(len(positions), size)]


def _has_faded(step: Step) -> bool:
    """Whether some lost direction is one coefficient that has a little curvature left."""
    curvatures = np.diag(step.model.hessian)[np.abs(step.lost).argmax(axis=1)] if len(step.lost) else np.empty(0)
    return bool(np.any((curvatures > 0) & (curvatures < _FADED)))


def _dropped_rows(weights: np.ndarray) -> np.ndarray:
    """For each of the `(refits, n)` weight vectors: the row that it drops, if it does nothing else; otherwise -1."""
    single = (np.count_nonzero(weights != 1, axis=1) == 1) & (weights.min(axis=1) == 0)
    return np.where(single, weights.argmin(axis=1), -1)
