"""A working set of a `Sparse` objective's columns, and two evaluators of dropped rows' gradients on and off it.

The *working set* is the fit's support and the zero coefficients that are likely to enter it: k columns in all. There
are n rows. `ByRows` and `ByHessian` have the same methods, in which `rows` holds the row that each refit drops.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from hoij._inputs.matrices import dense, is_sparse, scaled, squared_lengths
from hoij._refit.l1.pivoting import Sweep
from hoij._solve.l1.support import Support

_FLOAT32_EPS = float(np.finfo(np.float32).eps)
# With more rows, the bound on a float32 sum's rounding would take in columns that are not near their penalty.
_FLOAT32_ROWS = 2**13

Range = tuple[np.ndarray, np.ndarray]  # The least and the greatest value in each column.


class Evaluation(NamedTuple):
    """The loss at each refit's position. Every field has a first axis of refits."""

    gradient: np.ndarray  # The loss's gradient in the working set, of shape (refits, k).
    lowest: np.ndarray  # The least ratio of a kept row's curvature to its curvature at the fit.
    highest: np.ndarray  # The greatest ratio of a kept row's curvature to its curvature at the fit.
    # The change from the fit, in the form from which the evaluator finds any other column's gradient.
    delta: np.ndarray


class WorkingSet:
    """The fit on the support's columns followed by `zeros`, with each column scaled to a curvature of one."""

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
        self.gradient = support.place.gradient[self.columns] / scale - self.l2 * self.theta  # The loss's alone.
        self.outside = np.setdiff1d(np.arange(structure.size), self.columns, assume_unique=True)


class ByRows:
    """Evaluates every row for each refit. Its `delta` is the change in the rows' slopes, of shape (refits, n)."""

    def __init__(self, support: Support) -> None:
        self.support, self.fitted = support, support.place.loss

    def evaluate(self, working: WorkingSet, rows: np.ndarray, theta: np.ndarray) -> Evaluation:
        """Evaluate each refit at its scaled coefficients `theta`, of shape (refits, k)."""
        loss, own = self.support.runner.loss, (np.arange(len(rows)), rows)
        w = np.ones((len(rows), self.support.structure.n))
        w[own] = 0
        _, slopes, curvatures = loss.at(theta @ working.rows.T, w, lanes=loss.lanes)
        ratios = curvatures / self.fitted.curvatures  # NaN where a row has none, here or at the fit.
        ratios[own] = 1
        bounds = np.fmin.reduce(ratios, axis=1), np.fmax.reduce(ratios, axis=1)
        return Evaluation(slopes @ working.rows, *bounds, slopes - self.fitted.slopes)

    def candidates(self, working: WorkingSet, delta: np.ndarray, slack: np.ndarray) -> np.ndarray:
        """Whether each outside column's gradient could have changed by its `slack`, by Cauchy and Schwarz."""
        return np.sqrt(self.support.runner.squared_lengths[working.outside] * squared_lengths(delta).max()) >= slack

    def changes(self, working: WorkingSet, rows: np.ndarray, delta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The change from the fit in the gradient of these columns, of shape (columns, refits)."""
        return self.support.structure.columns[columns] @ delta.T

    def largest_changes(self, working: WorkingSet, rows: np.ndarray, delta: np.ndarray, columns: np.ndarray) -> Range:
        """Bounds on `changes` over all the refits. This is the one product with every column, so it is in float32.

        A sum of n terms is then off by at most n eps times the product of the two vectors' lengths.
        """
        design, n = self.support.structure.columns, delta.shape[1]
        if is_sparse(design) or n > _FLOAT32_ROWS:
            return _range(self.changes(working, rows, delta, columns))
        longest = np.sqrt(squared_lengths(delta).max()) or 1
        low, high = _range(self._unit_columns[columns] @ (delta / longest).astype(np.float32).T)
        lengths, rounding = longest * np.sqrt(self.support.runner.squared_lengths[columns]), (n + 2) * _FLOAT32_EPS
        return lengths * (low - rounding), lengths * (high + rounding)

    @cached_property
    def _unit_columns(self) -> np.ndarray:
        """The design's columns, scaled to a length of one, in float32."""
        design, lengths = self.support.structure.columns, np.sqrt(self.support.runner.squared_lengths)
        return np.divide(design, np.where(lengths > 0, lengths, 1)[:, None], out=np.empty(design.shape, np.float32))


class ByHessian:
    """Evaluates a quadratic loss through its Hessian, in a time that does not grow with n. See `ByRows`.

    Its `delta` is the shift in theta followed by the dropped row's slope, of shape (refits, k + 1).
    """

    def __init__(self, support: Support) -> None:
        self.support, self.fitted = support, support.place.loss
        # The last working set, and the Hessian's block between the columns outside it and those inside.
        self._crossed: tuple[WorkingSet | None, np.ndarray] = (None, np.empty(0))

    def evaluate(self, working: WorkingSet, rows: np.ndarray, theta: np.ndarray) -> Evaluation:
        shift, own, ones = theta - working.theta, dense(working.rows[rows]), np.ones(len(rows))
        slopes = self.fitted.slopes[rows] + self.fitted.curvatures[rows] * np.einsum("ij,ij->i", own, shift)
        gradient = working.gradient + shift @ working.hessian - working.l2 * shift - slopes[:, None] * own
        return Evaluation(gradient, ones, ones, np.column_stack([shift, slopes]))

    def candidates(self, working: WorkingSet, delta: np.ndarray, slack: np.ndarray) -> np.ndarray:
        return np.ones(len(slack), bool)

    def changes(self, working: WorkingSet, rows: np.ndarray, delta: np.ndarray, columns: np.ndarray) -> np.ndarray:
        design = self.support.structure.columns
        if self._crossed[0] is not working:
            self._crossed = working, dense(scaled(design[working.outside], self.fitted.curvatures) @ working.rows)
        crossed = self._crossed[1][np.searchsorted(working.outside, columns)]
        return crossed @ delta[:, :-1].T - dense(design[columns][:, rows]) * delta[:, -1]

    def largest_changes(self, working: WorkingSet, rows: np.ndarray, delta: np.ndarray, columns: np.ndarray) -> Range:
        return _range(self.changes(working, rows, delta, columns))


def _range(changes: np.ndarray) -> Range:
    return changes.min(axis=1), changes.max(axis=1)
