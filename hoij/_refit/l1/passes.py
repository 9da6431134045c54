"""Correcting dropped rows of a `Sparse` objective, by passes through the fit's factorization.

The first pass starts from the sum of the row's own series on the fit's support. Each pass evaluates the gradient on a
working set, and takes the step that `pivoting.py` finds. A refit that passes is then checked on all the other columns.
If one of those may enter, it joins the working set.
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
from hoij._refit.l1.working_set import ByHessian, ByRows, Seen, WorkingSet
from hoij._refit.state import Outcome
from hoij._solve.l1.support import Support

_MAX_PASSES, _MAX_GROWTHS = 30, 4
_CONTRACTION = 0.8  # Steps that shrink more slowly are left to the refit's own Hessian.
_TYPICAL_CHANGES = 10.0  # A zero starts in the working set if its slack is within so many of its gradient's changes.
_SPARE_PER_SUPPORT, _LEAST_SPARE = 3, 256  # And if it is among so many of the nearest.
_BATCH_VALUES, _LEAST_BATCH = 2**18, 256
_LEFT_IF_AFFINE = 0.01  # Of the last step. Even if the Hessian is exact, that step must show that rounding is small.


class Corrected(NamedTuple):
    columns: np.ndarray  # Sorted.
    theta: np.ndarray  # As the user sees it.
    error: np.ndarray  # Infinite for a refit that is not accepted.
    by_series: np.ndarray

    def outcomes(self, ids: np.ndarray, embedding: Embedding) -> Iterator[Outcome]:
        """One for those that are accepted, if there are any."""
        if (done := np.isfinite(self.error)).any():
            yield Outcome.accepted(ids[done], self.theta[done], self.error[done], self.by_series[done], embedding)


class _Accepted(NamedTuple):
    """Refits that pass on the working set."""

    ids: np.ndarray
    error: np.ndarray
    trace: np.ndarray  # That of `Seen`,
    energy: np.ndarray  # and a bound on that of the step from where it was seen to the refit.


def can_pass(support: Support) -> bool:
    """The Hessian must be a sum over rows, none of which curves down, and well enough conditioned to sweep."""
    if not support.structure.by_row or support.place.loss.curvatures.min() < 0:
        return False
    return bool(np.all(support.factor.inverse_diagonal() * support.curvatures < MAX_INVERSE_NORM))


class DroppedPasses:
    def __init__(self, support: Support, aim: float, *, self_concordance: float) -> None:
        """`self_concordance` is `Recipe.sharpness`."""
        self.support, self.aim = support, aim
        structure, self.fitted = support.structure, support.place.loss
        self.steps_are_exact = structure.is_parabola and (structure.strengths.fixed or not structure.l2.any())
        self.least_l1 = structure.strengths.least_without_a_row().l1 * structure.l1
        by_hessian = structure.is_parabola and structure.size <= min(structure.n, MAX_PARAMETERS)
        self.evaluator = ByHessian(support) if by_hessian else ByRows(support)
        self.least_left = _LEFT_IF_AFFINE if structure.affine else rules.LEFT_IF_RISING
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
        """`typical` is about what dropping a row does to each column's gradient."""
        support, size = self.support, len(self.support.columns)
        distance = (support.structure.l1 - np.abs(support.place.gradient)) / typical
        distance[support.columns] = np.inf
        near = np.flatnonzero(distance < _TYPICAL_CHANGES)
        most = min(max(_SPARE_PER_SUPPORT * size, _LEAST_SPARE), MAX_PARAMETERS - size)
        return near[np.argsort(distance[near])[:most]]

    def _series(self, rows: np.ndarray) -> np.ndarray:
        """The coefficients of the support, if it does not change and no other row's curvature does."""
        support, working = self.support, self.working
        size, own = len(support.columns), dense(working.rows[rows])[:, : len(support.columns)]
        without_row = Downdate(own, own @ working.sweep.matrix[:size, :size], self.fitted.curvatures[rows])
        return (working.theta[:size] + without_row.solve_row(self.fitted.slopes[rows])) / working.scale[:size]

    def _passes(self, rows: np.ndarray, theta: np.ndarray, *, at_fit: bool) -> tuple[np.ndarray, ...]:
        """Theta and its error; the accepted refits that some column outside may enter; and those columns."""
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
            seen = None if at_fit and not number else self.evaluator.seen(working, rows[active], here)
            gradient = working.gradient - self.fitted.slopes[rows, None] * own if seen is None else seen.gradient
            gradient += factor * working.l2 * here
            if seen is not None and expected is not None:
                energy = (1 + self._gain(seen, factor)) * rules.energy_of_mismatch(
                    gradient - expected, MAX_INVERSE_NORM
                )
                left = energy * self.support.size_per_energy(working.columns, here != 0)
                if rules.accepts(self.aim, left).all():
                    accepted.append(_Accepted(active, left, seen.trace, energy * seen.highest))
                    break
            found = pivot(working.sweep, take_rows(downdates, active), here, gradient, factors.l1[active] * working.l1)
            theta[active] = there = found.theta
            going, reached = found.found & np.isfinite(there).all(axis=1), found.gradient
            if seen is not None:
                step = np.where(going[:, None], there - here, 0)
                energy = np.sqrt(np.abs(np.einsum("ij,ij->i", step, reached - gradient)))
                gain = self._gain(seen, factor)
                left = gain * self._cautious_size(step, energy)
                done = going & rules.accepts(self.aim, left) & trusted[active]
                trusted[active] = rules.accepts(self.aim, left) | (not self.needs_confirming)
                to_refit = (1 + gain) * energy * seen.highest
                accepted.append(take_rows(_Accepted(active, left, seen.trace, to_refit), done))
                going &= ~done & np.isfinite(gain) & (energy < _CONTRACTION * last[active])
                last[active] = energy
            expected = reached[going] if self.steps_are_exact else None
            if not len(active := active[going]):
                break
        if not sum(len(part.ids) for part in accepted):
            return theta, error, np.empty(0, int), np.empty(0, int)
        ids, left, traces, energies = join(accepted)
        error[ids] = left + self.rounding
        unsure, wanted = self._outside(rows[ids], traces, energies)
        return theta, error, ids[unsure], wanted

    def _gain(self, seen: Seen, ridge: np.ndarray) -> np.ndarray:
        """The error that a pass leaves, as a share of its step.

        The ratios of the rows' curvatures to the fit's, and those of the ridge penalties, bound the refit's Hessian.
        """
        floor, ceiling = np.minimum(seen.lowest, ridge.min(axis=1)), np.maximum(seen.highest, ridge.max(axis=1))
        return rules.error_after_pass(np.ones(len(floor)), floor, np.maximum(1 - floor, ceiling - 1), self.least_left)

    def _cautious_size(self, steps: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The gain bounds the energy of what a pass leaves, which may lie in other coefficients than its step."""
        support, columns = self.support, self.working.columns
        order = np.argsort(columns)
        sizes = support.size(columns[order], (steps / self.working.scale)[:, order], np.ones(1))
        return np.maximum(sizes, energy * support.size_per_energy(columns, steps != 0))

    def _outside(self, rows: np.ndarray, traces: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which refits fail the optimality conditions in a column outside the working set, and which columns."""
        working, structure, gradient = self.working, self.support.structure, self.support.place.gradient
        room = rules.room_at_zero(self.least_l1, self.norms, energies.max())  # That which every refit has.
        outside, unsure, wanted = working.outside, np.zeros(len(rows), bool), [np.empty(0, int)]
        outside = outside[self.evaluator.candidates(working, traces, (room - np.abs(gradient))[outside])]
        for columns in (outside[part] for part in blocks(len(outside), max(traces.shape))):
            low, high = self.evaluator.largest_changes(working, rows, traces, columns)
            columns = columns[~(np.maximum(gradient[columns] + high, -gradient[columns] - low) < room[columns])]
            sizes = np.abs(gradient[columns, None] + self.evaluator.changes(working, rows, traces, columns))
            l1 = (structure.strengths.of_columns(columns).without(rows).l1 * structure.l1[columns]).T
            unsure |= ~np.all(sizes < rules.room_at_zero(l1, self.norms[columns, None], energies), axis=0)
            shared = rules.room_at_zero(l1.min(axis=1), self.norms[columns], energies.max())
            wanted.append(columns[~(sizes.max(axis=1) < shared)])
        return unsure, np.concatenate(wanted)
