"""Refits of a `Sparse` objective that drop one row each, by passes through the fit's factorization.

The first pass starts from the sum of the row's own series on the fit's support. Each pass evaluates the gradient on a
working set of columns, and takes the step that `pivoting.py` finds. A refit that converges there is then checked on all
the other columns. If one of those may enter, it joins the working set.

The *energy* of a step d is its norm in the Hessian H, sqrt(d' H d). A *zero* is a coefficient that is zero at the fit,
and its *slack* is its L1 penalty less the absolute value of its gradient.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import join, take_rows
from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import blocks, dense
from hoij._linalg.embedded import Embedding
from hoij._linalg.low_rank import Downdate
from hoij._refit import rules
from hoij._refit.l1.pivoting import MAX_INVERSE_NORM, Downdates, pivot
from hoij._refit.l1.working_set import ByHessian, ByRows, Evaluation, WorkingSet
from hoij._refit.state import Outcome
from hoij._solve.l1.support import Support

_MAX_PASSES, _MAX_GROWTHS = 30, 4  # The most passes on one working set, and the most times that a batch enlarges it.
_CONTRACTION = 0.8  # The largest ratio of successive steps. A slower refit is left to be solved with its own Hessian.
# A zero starts in the working set only if its slack is within so many typical changes of its gradient.
_TYPICAL_CHANGES = 10.0
# The first working set has room for so many zeros for each column of the support, and for at least so many in all.
_SPARE_PER_SUPPORT, _LEAST_SPARE = 3, 256
_BATCH_VALUES, _LEAST_BATCH = 2**18, 256  # The entries in one array of a batch, and the fewest refits in a batch.
# The least share of the last step that counts as error for a quadratic loss. Even if the Hessian is exact, that step
# must show that rounding is small.
_AFFINE_ERROR_FACTOR = 0.01


class Corrected(NamedTuple):
    """A batch of refits from `DroppedPasses` or `BatchedNewton`."""

    columns: np.ndarray  # The sorted columns outside which every coefficient is zero.
    theta: np.ndarray  # The coefficients as the user sees them, of shape (refits, columns).
    error: np.ndarray  # Infinite for a refit that is not accepted.
    by_series: np.ndarray  # Whether the series alone was already within the tolerance.

    def outcomes(self, ids: np.ndarray, embedding: Embedding) -> Iterator[Outcome]:
        """Yield one outcome with the accepted refits, if there are any."""
        if (done := np.isfinite(self.error)).any():
            yield Outcome.accepted(ids[done], self.theta[done], self.error[done], self.by_series[done], embedding)


class _Accepted(NamedTuple):
    """Refits that have converged on the working set, and are still to be checked outside it."""

    ids: np.ndarray  # Positions in the batch.
    error: np.ndarray
    delta: np.ndarray  # `Evaluation.delta` at the last point that was evaluated.
    energy: np.ndarray  # A bound on the energy of the step from that point to the exact refit.


def can_pass(support: Support) -> bool:
    """Whether `DroppedPasses` applies.

    The Hessian must be a sum over rows, none of which has negative curvature, and well enough conditioned to sweep.
    """
    if not support.structure.by_row or support.place.loss.curvatures.min() < 0:
        return False
    return bool(np.all(support.factor.inverse_diagonal() * support.curvatures < MAX_INVERSE_NORM))


class DroppedPasses:
    """Solves batches of dropped rows to the tolerance `aim`. Its working set grows, and is kept between batches.

    `self_concordance` is `Recipe.self_concordance`, which is infinite if no bound is known.
    """

    def __init__(self, support: Support, aim: float, *, self_concordance: float) -> None:
        self.support, self.aim = support, aim
        structure, self.fitted = support.structure, support.place.loss
        self.steps_are_exact = structure.is_parabola and (structure.strengths.fixed or not structure.l2.any())
        self.least_l1 = structure.strengths.least_without_a_row().l1 * structure.l1
        by_hessian = structure.is_parabola and structure.size <= min(structure.n, MAX_PARAMETERS)
        self.evaluator = ByHessian(support) if by_hessian else ByRows(support)
        self.least_error_factor = _AFFINE_ERROR_FACTOR if structure.affine else rules.SMOOTH_ERROR_FACTOR
        # A row with a leverage near one may meet a kink within any step, so a short step needs another to confirm it.
        self.needs_confirming = not structure.affine and np.isinf(self_concordance)
        self.rounding = support.metric.gauge(1.0).rounding
        squares = structure.columns**2
        self.norms = np.sqrt(squares @ self.fitted.curvatures)  # What a step of unit energy can do to each gradient.
        self.working = WorkingSet(support, self._nearest_zeros(np.sqrt(squares @ self.fitted.slopes**2 / structure.n)))
        width = max(len(self.working.columns), 1 if by_hessian else structure.n)
        self.batch = max(_BATCH_VALUES // width, _LEAST_BATCH)

    def correct(self, rows: np.ndarray) -> Corrected:
        """The refits that drop each of `rows`."""
        theta, todo = np.tile(self.working.theta, (len(rows), 1)), np.arange(len(rows))
        error, start = np.full(len(rows), np.inf), self._series(rows)
        for growth in range(_MAX_GROWTHS + 1):
            theta[todo], error[todo], unsure, wanted = self._passes(rows[todo], theta[todo], at_fit=not growth)
            todo, is_full = todo[unsure], len(self.working.columns) + len(wanted) > MAX_PARAMETERS
            error[todo] = np.inf
            if not len(todo) or is_full or growth == _MAX_GROWTHS:
                break
            self.working = WorkingSet(self.support, np.append(self.working.zeros, wanted))
            theta = np.pad(theta, ((0, 0), (0, len(wanted))))
        theta[~np.isfinite(error)] = 0
        used = np.flatnonzero(theta.any(axis=0) | (np.arange(theta.shape[1]) < start.shape[1]))
        used = used[np.argsort(self.working.columns[used])]
        columns, theta = self.working.columns[used], theta[:, used] / self.working.scale[used]
        moved = theta.copy()
        moved[:, used < start.shape[1]] -= start
        by_series = self.support.size(columns, moved, np.ones(1)) <= self.aim
        return Corrected(columns, self.support.structure.uncentred(columns, theta), error, by_series)

    def _nearest_zeros(self, typical: np.ndarray) -> np.ndarray:
        """The zeros of the first working set. `typical` is about what dropping a row does to each gradient."""
        support, size = self.support, len(self.support.columns)
        distance = (support.structure.l1 - np.abs(support.place.gradient)) / typical
        distance[support.columns] = np.inf
        near = np.flatnonzero(distance < _TYPICAL_CHANGES)
        most = min(max(_SPARE_PER_SUPPORT * size, _LEAST_SPARE), MAX_PARAMETERS - size)
        return near[np.argsort(distance[near])[:most]]

    def _series(self, rows: np.ndarray) -> np.ndarray:
        """The support's coefficients without each row, if the support and the other rows' curvatures stay fixed."""
        support, working = self.support, self.working
        size, own = len(support.columns), dense(working.rows[rows])[:, : len(support.columns)]
        without_row = Downdate(own, own @ working.sweep.matrix[:size, :size], self.fitted.curvatures[rows])
        return (working.theta[:size] + without_row.solve_row(self.fitted.slopes[rows])) / working.scale[:size]

    def _passes(self, rows: np.ndarray, theta: np.ndarray, *, at_fit: bool) -> tuple[np.ndarray, ...]:
        """Take passes on the current working set from `theta`, which is the fit itself if `at_fit`.

        Return theta, its error, the positions of the converged refits that some outside column may enter, and those
        columns.
        """
        working, factors = self.working, self.working.strengths.without(rows)
        own = dense(working.rows[rows])
        downdates = Downdates.of(working.sweep, own * np.sqrt(self.fitted.curvatures[rows, None]))
        ridge = np.where(working.l2 > 0, factors.l2, 1) if working.l2.any() else np.ones((len(rows), 1))
        error, last, active = np.full(len(rows), np.inf), np.full(len(rows), np.inf), np.arange(len(rows))
        accepted: list[_Accepted] = []
        trusted = np.full(len(rows), not self.needs_confirming)
        expected = None  # The gradients that the last steps were to lead to.
        for number in range(_MAX_PASSES):
            here, factor = theta[active], ridge[active]
            seen = None if at_fit and not number else self.evaluator.evaluate(working, rows[active], here)
            gradient = working.gradient - self.fitted.slopes[rows, None] * own if seen is None else seen.gradient
            gradient += factor * working.l2 * here
            if seen is not None and expected is not None:
                mismatch = rules.energy_of_mismatch(gradient - expected, MAX_INVERSE_NORM)
                energy = (1 + self._share_left(seen, factor)) * mismatch
                left = energy * self.support.size_per_energy(working.columns, here != 0)
                if rules.accepts(self.aim, left).all():
                    accepted.append(_Accepted(active, left, seen.delta, energy * seen.highest))
                    break
            found = pivot(working.sweep, take_rows(downdates, active), here, gradient, factors.l1[active] * working.l1)
            theta[active] = there = found.theta
            going, reached = found.found & np.isfinite(there).all(axis=1), found.gradient
            if seen is not None:
                step = np.where(going[:, None], there - here, 0)
                energy = np.sqrt(np.abs(np.einsum("ij,ij->i", step, reached - gradient)))
                share_left = self._share_left(seen, factor)
                left = share_left * self._cautious_size(step, energy)
                done = going & rules.accepts(self.aim, left) & trusted[active]
                trusted[active] = rules.accepts(self.aim, left) | (not self.needs_confirming)
                to_refit = (1 + share_left) * energy * seen.highest
                accepted.append(take_rows(_Accepted(active, left, seen.delta, to_refit), done))
                going &= ~done & np.isfinite(share_left) & (energy < _CONTRACTION * last[active])
                last[active] = energy
            expected = reached[going] if self.steps_are_exact else None
            if not len(active := active[going]):
                break
        if not sum(len(part.ids) for part in accepted):
            return theta, error, np.empty(0, int), np.empty(0, int)
        ids, left, deltas, energies = join(accepted)
        error[ids] = left + self.rounding
        unsure, wanted = self._outside(rows[ids], deltas, energies)
        return theta, error, ids[unsure], wanted

    def _share_left(self, seen: Evaluation, ridge: np.ndarray) -> np.ndarray:
        """The error that a pass leaves, as a share of its step.

        The ratios of the rows' curvatures to the fit's, and those of the ridge penalties, bound the refit's Hessian.
        """
        low, high = np.minimum(seen.lowest, ridge.min(axis=1)), np.maximum(seen.highest, ridge.max(axis=1))
        return rules.error_after_pass(np.ones(len(low)), low, np.maximum(1 - low, high - 1), self.least_error_factor)

    def _cautious_size(self, steps: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The size of each step, or the size that its energy allows if that is larger.

        `_share_left` bounds the energy of what a pass leaves, which may lie in other coefficients than its step.
        """
        support, columns = self.support, self.working.columns
        order = np.argsort(columns)
        sizes = support.size(columns[order], (steps / self.working.scale)[:, order], np.ones(1))
        return np.maximum(sizes, energy * support.size_per_energy(columns, steps != 0))

    def _outside(self, rows: np.ndarray, deltas: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The refits that may fail the optimality conditions outside the working set, and the columns at fault."""
        working, structure, gradient = self.working, self.support.structure, self.support.place.gradient
        room = rules.room_at_zero(self.least_l1, self.norms, energies.max())  # It holds for every refit.
        outside, unsure, wanted = working.outside, np.zeros(len(rows), bool), [np.empty(0, int)]
        outside = outside[self.evaluator.candidates(working, deltas, (room - np.abs(gradient))[outside])]
        for columns in (outside[part] for part in blocks(len(outside), max(deltas.shape))):
            low, high = self.evaluator.largest_changes(working, rows, deltas, columns)
            columns = columns[~(np.maximum(gradient[columns] + high, -gradient[columns] - low) < room[columns])]
            sizes = np.abs(gradient[columns, None] + self.evaluator.changes(working, rows, deltas, columns))
            l1 = (structure.strengths.of_columns(columns).without(rows).l1 * structure.l1[columns]).T
            unsure |= ~np.all(sizes < rules.room_at_zero(l1, self.norms[columns, None], energies), axis=0)
            shared = rules.room_at_zero(l1.min(axis=1), self.norms[columns], energies.max())
            wanted.append(columns[~(sizes.max(axis=1) < shared)])
        return unsure, np.concatenate(wanted)
