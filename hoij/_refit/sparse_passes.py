"""Correcting dropped rows of a `Sparse` objective, by passes through the fit's factorization.

The first pass starts from the sum of the row's own series on the fit's support. Each pass evaluates the gradient on a
working set, and takes the step that `pivoting.py` finds. A refit that passes is then checked on all the other columns.
If one of those may enter, it joins the working set.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import blocks, by_rows, dense, scaled, squared_lengths
from hoij._refit import rules
from hoij._refit.pivoting import MAX_GAIN, Downdates, Sweep, pivot
from hoij._solve.support import Support

_MAX_PASSES, _MAX_GROWTHS = 30, 4
_CONTRACTION = 0.8  # Steps that shrink more slowly are left to the refit's own Hessian.
_TYPICAL_CHANGES = 8.0  # A zero starts in the working set if its slack is within so many of its gradient's changes.
_SPARE_PER_SUPPORT, _LEAST_SPARE = 3, 256  # And if it is among so many of the nearest.
_BATCH_VALUES, _LEAST_BATCH = 2**18, 256
_FEW_LEFT = 3  # So few refits are solved for less than it costs to sweep a larger working set.
_LEAST_DEVIATION = 0.01  # Even if the Hessian is exact, the last step must show that rounding is small.
_KINKED_DEVIATION = 0.5  # Any row's curvature may jump within the step.


class Corrected(NamedTuple):
    columns: np.ndarray  # Sorted.
    theta: np.ndarray  # In the structure's coordinates.
    error: np.ndarray  # Infinite for a refit that is not accepted.
    by_series: np.ndarray


class _Seen(NamedTuple):
    """At each refit's position."""

    gradient: np.ndarray  # Of the loss, in the working set.
    lowest: np.ndarray  # The least and the greatest ratio of a kept row's curvature to that at the fit.
    highest: np.ndarray
    trace: np.ndarray  # What gives the gradient in any other column.


class _Working:
    """A working set, with the support first, and all that is computed from it."""

    def __init__(self, support: Support, zeros: np.ndarray) -> None:
        structure, size = support.structure, len(support.columns)
        self.zeros, self.columns = zeros, np.concatenate([support.columns, zeros])
        hessian = support.runner.hessian(support.place, self.columns)
        self.scale = scale = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
        inverse = support.inverse * scale[:size] * scale[:size, None]
        self.hessian = hessian / scale / scale[:, None]
        self.sweep = Sweep.of(inverse, self.hessian, structure.l1[self.columns] / scale)
        self.rows = scaled(structure.columns[self.columns].T, 1 / scale)
        self.l2 = structure.l2[self.columns] / scale**2
        self.theta = support.place.theta[self.columns] * scale
        self.gradient = support.place.gradient[self.columns] / scale - self.l2 * self.theta  # Of the loss.
        self.outside = np.setdiff1d(np.arange(structure.size), self.columns, assume_unique=True)


class _ByRows:
    """Evaluates every row for each refit. Its trace is the change in their slopes."""

    def __init__(self, support: Support) -> None:
        self.support, self.fitted = support, support.place.parts[0][1]

    def seen(self, working: _Working, rows: np.ndarray, theta: np.ndarray) -> _Seen:
        loss, own = self.support.runner.loss, (np.arange(len(rows)), rows)
        w = np.ones((len(rows), self.support.structure.n))
        w[own] = 0
        _, slopes, curvatures = loss.at(theta @ working.rows.T, w, lanes=loss.lanes)
        ratios = curvatures / self.fitted.curvatures  # NaN where a row has none, here or at the fit.
        ratios[own] = 1
        bounds = np.fmin.reduce(ratios, axis=1), np.fmax.reduce(ratios, axis=1)
        return _Seen(slopes @ working.rows, *bounds, slopes - self.fitted.slopes)

    def candidates(self, working: _Working, trace: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Which of the columns outside could have used up this much slack, by Cauchy and Schwarz."""
        return np.sqrt(self.support.runner.squared_lengths[working.outside] * squared_lengths(trace).max()) >= slack

    def changes(self, working: _Working, rows: np.ndarray, trace: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In the gradient of these columns, with one row for each."""
        return self.support.structure.columns[columns] @ trace.T


class _ByHessian:
    """For quadratic losses, in a time that does not grow with the rows. Its trace is the shift and the row's slope."""

    def __init__(self, support: Support) -> None:
        self.support, self.fitted = support, support.place.parts[0][1]
        self._crossed: tuple[_Working | None, np.ndarray] = (None, np.empty(0))

    def seen(self, working: _Working, rows: np.ndarray, theta: np.ndarray) -> _Seen:
        shift, own, ones = theta - working.theta, dense(working.rows[rows]), np.ones(len(rows))
        slopes = self.fitted.slopes[rows] + self.fitted.curvatures[rows] * np.einsum("ij,ij->i", own, shift)
        gradient = working.gradient + shift @ working.hessian - working.l2 * shift - slopes[:, None] * own
        return _Seen(gradient, ones, ones, np.column_stack([shift, slopes]))

    def candidates(self, working: _Working, trace: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return np.ones(len(slack), bool)

    def changes(self, working: _Working, rows: np.ndarray, trace: np.ndarray, columns: np.ndarray) -> np.ndarray:
        if self._crossed[0] is not working:
            weighted = scaled(working.rows, self.fitted.curvatures[:, None])
            self._crossed = working, dense(self.support.structure.columns @ weighted)
        return self._crossed[1][columns] @ trace[:, :-1].T - dense(self._rows[rows]).T[columns] * trace[:, -1]

    @cached_property
    def _rows(self) -> np.ndarray:
        return by_rows(self.support.structure.columns.T)


def can_pass(support: Support) -> bool:
    """The Hessian must be a sum over rows, none of which curves down, and well enough conditioned to sweep."""
    if not support.structure.by_row or support.place.parts[0][1].curvatures.min() < 0:
        return False
    return bool(np.all(np.diag(support.inverse) * support.curvatures < MAX_GAIN))


class DroppedPasses:
    def __init__(self, support: Support, aim: float, *, smooth: bool) -> None:
        self.support, self.aim = support, aim
        structure, self.fitted = support.structure, support.place.parts[0][1]
        is_parabola = structure.affine and structure.linear
        by_hessian = is_parabola and structure.size <= min(structure.n, MAX_PARAMETERS)
        self.evaluator = _ByHessian(support) if by_hessian else _ByRows(support)
        self.least_deviation = _LEAST_DEVIATION if structure.affine or smooth else _KINKED_DEVIATION
        self.rounding = support.rounding(np.ones(1))[0]
        squares = structure.columns**2
        self.reach = np.sqrt(squares @ self.fitted.curvatures)  # What a step of unit energy can do to each gradient.
        self.working = _Working(support, self._nearest_zeros(np.sqrt(squares @ self.fitted.slopes**2 / structure.n)))
        self.batch = max(
            _BATCH_VALUES // max(len(self.working.columns), 0 if by_hessian else structure.n, 1), _LEAST_BATCH
        )

    def correct(self, rows: np.ndarray) -> Corrected:
        """The refits that drop each of `rows`."""
        theta, todo = np.tile(self.working.theta, (len(rows), 1)), np.arange(len(rows))
        error, start = np.full(len(rows), np.inf), self._series(rows)
        for growth in range(_MAX_GROWTHS + 1):
            theta[todo], error[todo], unsure, wanted = self._passes(rows[todo], theta[todo], at_fit=not growth)
            todo, last = (
                todo[unsure],
                growth == _MAX_GROWTHS or len(self.working.columns) + len(wanted) > MAX_PARAMETERS,
            )
            error[todo] = np.inf
            if len(todo) <= _FEW_LEFT or last:
                break
            self.working = _Working(self.support, np.append(self.working.zeros, wanted))
            theta = np.pad(theta, ((0, 0), (0, len(wanted))))
        theta[~np.isfinite(error)] = 0
        used = np.flatnonzero(theta.any(axis=0) | (np.arange(theta.shape[1]) < start.shape[1]))
        used = used[np.argsort(self.working.columns[used])]
        columns, theta = self.working.columns[used], theta[:, used] / self.working.scale[used]
        moved = theta.copy()
        moved[:, used < start.shape[1]] -= start
        return Corrected(columns, theta, error, self.support.size(columns, moved, np.ones(1)) <= self.aim)

    def _nearest_zeros(self, typical: np.ndarray) -> np.ndarray:
        """`typical` is about what dropping a row does to each column's gradient."""
        support, size = self.support, len(self.support.columns)
        distance = (support.structure.l1 - np.abs(support.place.gradient)) / typical
        distance[support.columns] = np.inf
        near = np.flatnonzero(distance < _TYPICAL_CHANGES)
        return near[
            np.argsort(distance[near])[: min(max(_SPARE_PER_SUPPORT * size, _LEAST_SPARE), MAX_PARAMETERS - size)]
        ]

    def _series(self, rows: np.ndarray) -> np.ndarray:
        """The coefficients of the support, if it does not change and no other row's curvature does."""
        support, working = self.support, self.working
        size, own = len(support.columns), dense(working.rows[rows])[:, : len(support.columns)]
        shifts = own @ working.sweep.matrix[:size, :size]
        left = 1 - self.fitted.curvatures[rows] * np.einsum("ij,ij->i", own, shifts)
        return (working.theta[:size] + shifts * (self.fitted.slopes[rows] / left)[:, None]) / working.scale[:size]

    def _passes(self, rows: np.ndarray, theta: np.ndarray, *, at_fit: bool) -> tuple[np.ndarray, ...]:
        """Theta and its error; the accepted refits that some column outside may enter; and those columns."""
        working, shares = self.working, self.support.structure.shares
        own = dense(working.rows[rows])
        downdates = Downdates.of(working.sweep, own * np.sqrt(self.fitted.curvatures[rows, None]))
        strength = np.ones((len(rows), 1)) if shares is None else 1 - shares[rows, None]
        error, last, active = np.full(len(rows), np.inf), np.full(len(rows), np.inf), np.arange(len(rows))
        accepted: list[tuple[np.ndarray, ...]] = []
        for number in range(_MAX_PASSES):
            here, factor, unseen = theta[active], strength[active], at_fit and not number
            seen = None if unseen else self.evaluator.seen(working, rows[active], here)
            gradient = working.gradient - self.fitted.slopes[rows, None] * own if seen is None else seen.gradient
            gradient += factor * working.l2 * here
            # The step's conditions are homogeneous, so dividing by the penalty's strength takes that out of them.
            found = pivot(working.sweep, take_rows(downdates, active), here / factor, gradient / factor)
            theta[active] = there = found.theta * factor
            going = found.found & np.isfinite(there).all(axis=1)
            if seen is not None:
                step = np.where(going[:, None], there - here, 0)
                energy = np.sqrt(np.abs(np.einsum("ij,ij->i", step, found.gradient * factor - gradient)))
                gain = self._gain(seen, factor[:, 0])
                left = gain * self._cautious_size(step, energy)
                done = going & (left <= rules.MARGIN * self.aim)
                error[active[done]] = left[done] + self.rounding
                accepted.append((active[done], seen.trace[done], ((1 + gain) * energy * seen.highest)[done]))
                going &= ~done & np.isfinite(gain) & (energy < _CONTRACTION * last[active])
                last[active] = energy
            if not len(active := active[going]):
                break
        if not sum(len(part[0]) for part in accepted):
            return theta, error, np.empty(0, int), np.empty(0, int)
        ids, traces, energies = map(np.concatenate, zip(*accepted, strict=True))
        unsure, wanted = self._outside(rows[ids], traces, energies, strength[ids, 0])
        return theta, error, ids[unsure], wanted

    def _gain(self, seen: _Seen, strength: np.ndarray) -> np.ndarray:
        """The error that a pass leaves, as a share of its step. The rows' curvatures bound the refit's Hessian."""
        floor, ceiling = np.minimum(seen.lowest, strength), np.maximum(seen.highest, strength)
        deviation = np.maximum(np.maximum(1 - floor, ceiling - 1), self.least_deviation)
        return rules.error_after_pass(np.ones(len(floor)), floor, deviation)

    def _cautious_size(self, steps: np.ndarray, energy: np.ndarray) -> np.ndarray:
        """The gain bounds the energy of what a pass leaves, which may lie in other coefficients than its step."""
        support, columns = self.support, self.working.columns
        order = np.argsort(columns)
        sizes = support.size(columns[order], (steps / self.working.scale)[:, order], np.ones(1))
        return np.maximum(sizes, energy * support.size_per_energy(columns, steps != 0))

    def _outside(
        self, rows: np.ndarray, traces: np.ndarray, energies: np.ndarray, strength: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Which refits fail the optimality conditions in a column outside the working set, and which columns."""
        working, l1, gradient = self.working, self.support.structure.l1, self.support.place.gradient
        outside, unsure, wanted = working.outside, np.zeros(len(rows), bool), [np.empty(0, int)]
        room = rules.room_at_zero(l1[outside] * strength.min(), self.reach[outside], energies.max())
        outside = outside[self.evaluator.candidates(working, traces, room - np.abs(gradient[outside]))]
        for columns in (outside[part] for part in blocks(len(outside), max(traces.shape))):
            sizes = self.evaluator.changes(working, rows, traces, columns)
            sizes += gradient[columns, None]
            np.abs(sizes, out=sizes)
            least = rules.room_at_zero(l1[columns] * strength.min(), self.reach[columns], energies.max())
            near = np.flatnonzero(~(sizes.max(axis=1) < least))
            columns = columns[near]
            fails = ~(
                sizes[near] < rules.room_at_zero(l1[columns, None] * strength, self.reach[columns, None], energies)
            )
            unsure |= fails.any(axis=0)
            wanted.append(columns)
        return unsure, np.concatenate(wanted)
