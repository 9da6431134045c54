"""A working set of a `Sparse` objective's columns, and two ways to evaluate dropped rows' gradients on and off it."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hoij._inputs.matrices import dense, is_sparse, scaled, squared_lengths
from hoij._refit.l1.pivoting import Sweep
from hoij._solve.l1.support import Support

_FLOAT32_EPS = float(np.finfo(np.float32).eps)
_FLOAT32_ROWS = 2**13  # With more, the bound on a float32 sum's rounding would take in columns that are not near.

Range = tuple[np.ndarray, np.ndarray]  # The least and the greatest value in each column.


class Seen(NamedTuple):
    """At each refit's position."""

    gradient: np.ndarray  # Of the loss, in the working set.
    lowest: np.ndarray  # The least and the greatest ratio of a kept row's curvature to that at the fit.
    highest: np.ndarray
    trace: np.ndarray  # What gives the gradient in any other column.


class WorkingSet:
    """A working set, with the support first, and all that is computed from it."""

    def __init__(self, support: Support, zeros: np.ndarray) -> None:
        structure, size = support.structure, len(support.columns)
        self.zeros, self.columns = zeros, np.concatenate([support.columns, zeros])
        hessian = support.runner.hessian(support.place, self.columns)
        self.scale = scale = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
        inverse = support.factor.solve(np.diag(scale[:size])) * scale[:size]
        self.hessian = hessian / scale / scale[:, None]
        self.sweep = Sweep.of(inverse, self.hessian, structure.free[self.columns])
        self.rows = scaled(structure.columns[self.columns].T, 1 / scale)
        self.l1, self.l2 = structure.l1[self.columns] / scale, structure.l2[self.columns] / scale**2
        self.strengths = structure.strengths.of_columns(self.columns)
        self.theta = support.place.theta[self.columns] * scale
        self.gradient = support.place.gradient[self.columns] / scale - self.l2 * self.theta  # Of the loss.
        self.outside = np.setdiff1d(np.arange(structure.size), self.columns, assume_unique=True)


class ByRows:
    """Evaluates every row for each refit. Its trace is the change in their slopes."""

    def __init__(self, support: Support) -> None:
        self.support, self.fitted = support, support.place.loss

    def seen(self, working: WorkingSet, rows: np.ndarray, theta: np.ndarray) -> Seen:
        loss, own = self.support.runner.loss, (np.arange(len(rows)), rows)
        w = np.ones((len(rows), self.support.structure.n))
        w[own] = 0
        _, slopes, curvatures = loss.at(theta @ working.rows.T, w, lanes=loss.lanes)
        ratios = curvatures / self.fitted.curvatures  # NaN where a row has none, here or at the fit.
        ratios[own] = 1
        bounds = np.fmin.reduce(ratios, axis=1), np.fmax.reduce(ratios, axis=1)
        return Seen(slopes @ working.rows, *bounds, slopes - self.fitted.slopes)

    def candidates(self, working: WorkingSet, trace: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Which of the columns outside could have used up this much slack, by Cauchy and Schwarz."""
        return np.sqrt(self.support.runner.squared_lengths[working.outside] * squared_lengths(trace).max()) >= slack

    def changes(self, working: WorkingSet, rows: np.ndarray, trace: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """In the gradient of these columns, with one row for each."""
        return self.support.structure.columns[columns] @ trace.T

    def largest_changes(self, working: WorkingSet, rows: np.ndarray, trace: np.ndarray, columns: np.ndarray) -> Range:
        """Bounds on `changes` over all the refits. This is the one product with every column, so it is in float32.

        A sum of n terms is then off by at most n eps times the product of the two vectors' lengths.
        """
        design, n = self.support.structure.columns, trace.shape[1]
        if is_sparse(design) or n > _FLOAT32_ROWS:
            return _range(self.changes(working, rows, trace, columns))
        longest = np.sqrt(squared_lengths(trace).max()) or 1
        low, high = _range(self._unit_columns[columns] @ (trace / longest).astype(np.float32).T)
        lengths, rounding = longest * np.sqrt(self.support.runner.squared_lengths[columns]), (n + 2) * _FLOAT32_EPS
        return lengths * (low - rounding), lengths * (high + rounding)

    @cached_property
    def _unit_columns(self) -> np.ndarray:
        design, lengths = self.support.structure.columns, np.sqrt(self.support.runner.squared_lengths)
        return np.divide(design, np.where(lengths > 0, lengths, 1)[:, None], out=np.empty(design.shape, np.float32))


class ByHessian:
    """For quadratic losses, in a time that does not grow with the rows. Its trace is the shift and the row's slope."""

    def __init__(self, support: Support) -> None:
        self.support, self.fitted = support, support.place.loss
        self._crossed: tuple[WorkingSet | None, np.ndarray] = (None, np.empty(0))

    def seen(self, working: WorkingSet, rows: np.ndarray, theta: np.ndarray) -> Seen:
        shift, own, ones = theta - working.theta, dense(working.rows[rows]), np.ones(len(rows))
        slopes = self.fitted.slopes[rows] + self.fitted.curvatures[rows] * np.einsum("ij,ij->i", own, shift)
        gradient = working.gradient + shift @ working.hessian - working.l2 * shift - slopes[:, None] * own
        return Seen(gradient, ones, ones, np.column_stack([shift, slopes]))

    def candidates(self, working: WorkingSet, trace: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return np.ones(len(slack), bool)

    def changes(self, working: WorkingSet, rows: np.ndarray, trace: np.ndarray, columns: np.ndarray) -> np.ndarray:
        design = self.support.structure.columns
        if self._crossed[0] is not working:
            self._crossed = working, dense(scaled(design[working.outside], self.fitted.curvatures) @ working.rows)
        crossed = self._crossed[1][np.searchsorted(working.outside, columns)]
        return crossed @ trace[:, :-1].T - dense(design[columns][:, rows]) * trace[:, -1]

    def largest_changes(self, working: WorkingSet, rows: np.ndarray, trace: np.ndarray, columns: np.ndarray) -> Range:
        return _range(self.changes(working, rows, trace, columns))


def _range(changes: np.ndarray) -> Range:
    return changes.min(axis=1), changes.max(axis=1)
