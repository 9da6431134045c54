"""Newton steps for a batch of refits of a `Sparse` objective that has few columns and many rows.

With D columns and n rows, the working set is then every column, and a refit's Hessian is nonsingular on all of it. So a
whole batch takes each step together: its Hessians are one matrix product, and its active sets are found by block
pivoting.
"""

from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hoij._inputs.matrices import blocks, is_sparse, squared_lengths
from hoij._linalg.dense import solve_each
from hoij._refit import rules
from hoij._refit.l1.passes import Corrected
from hoij._solve.l1.active_set import ENTERS
from hoij._solve.l1.support import Support

_MOST_COLUMNS, _ROWS_PER_COLUMN = 128, 3  # With more columns, or fewer rows for each, working sets do as well.
# The refits share the rows' outer products, up to so many columns and so many entries in those products.
_SHARED_COLUMNS, _SHARED_VALUES = 48, 2**24
# The entries in a batch's weights or Hessians, and the fewest refits in a batch.
_BATCH_VALUES, _LEAST_BATCH = 2**19, 16
_MAX_STEPS, _MAX_ROUNDS = 12, 20  # The most Newton steps for a refit, and rounds of pivoting for a step.
_CONTRACTION = 0.8  # The largest ratio of successive steps. A refit that converges more slowly needs a line search.
_STEADY = 0.1  # If no row's curvature has changed by a larger share, nor has the Hessian in any direction.
# The least eigenvalue of an accepted refit's scaled Hessian. A refit with less is left to `Descent` to classify.
_MIN_EIGENVALUE = 1e-8
# Added to the diagonal, so that a singular system seldom makes `solve_each` take its batch one at a time.
_RIDGE = 1e-13


def has_few_columns(support: Support) -> bool:
    """Whether `BatchedNewton` applies: the design is dense and tall, and the Hessian is a sum over rows."""
    structure = support.structure
    few = structure.size <= min(_MOST_COLUMNS, structure.n / _ROWS_PER_COLUMN)
    return few and structure.bounds is None and structure.by_row and not is_sparse(structure.columns)


class BatchedNewton:
    """Proximal Newton steps without a line search. Columns are scaled to a curvature of one at the fit."""

    def __init__(self, support: Support, aim: float) -> None:
        self.support, self.aim, structure = support, aim, support.structure
        self.columns = np.arange(structure.size)
        hessian = support.runner.hessian(support.place, self.columns)
        self.scale = np.sqrt(np.where(np.diag(hessian) > 0, np.diag(hessian), 1))
        self.hessian = hessian / self.scale / self.scale[:, None]
        self.rows = np.ascontiguousarray(structure.columns.T / self.scale)
        self.l1, self.l2 = structure.l1 / self.scale, structure.l2 / self.scale**2
        # For each row, a change in its curvature that is too small to matter to the Hessian.
        self._negligible = _MIN_EIGENVALUE / np.maximum(squared_lengths(self.rows), 1)
        self.batch = max(_BATCH_VALUES // max(structure.n, structure.size**2), _LEAST_BATCH)

    def correct(self, w: np.ndarray) -> Corrected:
        """The refits for the weights `w`, of shape (refits, n)."""
        support, runner, count = self.support, self.support.runner, len(w)
        start = theta = np.tile(support.place.theta * self.scale, (count, 1))
        distance, factors = np.linalg.norm(w - 1, axis=1), support.structure.strengths.at(w)
        l1, l2 = factors.l1 * self.l1, factors.l2 * self.l2
        (error, last), used = np.full((2, count), np.inf), np.empty_like(w)  # `used` holds the Hessians' curvatures.
        hessians, active = np.tile(self.hessian, (count, 1, 1)), np.flatnonzero((w.min(axis=1) >= 0) & (distance > 0))
        for number in range(_MAX_STEPS):
            if not len(active):
                break
            here = theta[active]
            _, slopes, curvatures = runner.loss.at(here @ self.rows.T, w[active], lanes=runner.loss.lanes)
            gradient = slopes @ self.rows + l2[active] * here
            # The first step is the series' first term, but for the coefficients that enter or leave. After that a refit
            # has its own Hessian, which it keeps while no row's curvature changes much.
            stale = self._have_changed(curvatures, used[active]) if number > 1 else np.full(len(active), number == 1)
            hessians[active[stale]] = self._hessians(curvatures[stale], l2[active[stale]])
            used[active[stale]] = curvatures[stale]
            theta[active], found = _pivoted(hessians[active], here, gradient, l1[active])
            size = support.size(self.columns, np.nan_to_num(theta[active] - here) / self.scale, distance[active])
            left, going = rules.error_after_proximal_step(size, last[active]), found & (curvatures.min(axis=1) >= 0)
            # On a spike of curvature every step is short, so the Hessian must have outlasted one.
            done = going & rules.accepts(self.aim, left) & (number > 0) & (~stale | support.structure.affine)
            error[active[done]] = left[done]
            going &= ~done & ((size <= _CONTRACTION * last[active]) | (number == 1))
            last[active], active = size, active[going]
            start = start if number else theta.copy()  # The position after the first step stands for the series.
        accepted = np.flatnonzero(np.isfinite(error))
        shifted = hessians[accepted] - _MIN_EIGENVALUE * np.eye(len(self.columns))
        error[accepted[[bool(lapack.dpotrf(each.T, overwrite_a=True)[1]) for each in shifted]]] = np.inf
        theta[~np.isfinite(error)] = 0
        moved = support.size(self.columns, np.nan_to_num(theta - start) / self.scale, distance)
        shown = support.structure.uncentred(self.columns, theta / self.scale)
        return Corrected(self.columns, shown, error + support.metric.gauge(distance).rounding, moved <= self.aim)

    def _have_changed(self, curvatures: np.ndarray, before: np.ndarray) -> np.ndarray:
        """For each refit: whether some row that matters has another curvature than its Hessian was formed with."""
        return np.any(np.abs(curvatures - before) > _STEADY * before + self._negligible, axis=1)

    def _hessians(self, curvatures: np.ndarray, l2: np.ndarray) -> np.ndarray:
        """The `(refits, D, D)` Hessians, from the rows' `(refits, n)` curvatures and the ridge penalties."""
        size = len(self.columns)
        hessians, (i, j) = np.empty((len(curvatures), size, size)), np.triu_indices(size)
        if size <= _SHARED_COLUMNS and len(self.rows) * len(i) <= _SHARED_VALUES:
            hessians[:, i, j] = hessians[:, j, i] = curvatures @ self._outer_products
        else:
            for hessian, own in zip(hessians, curvatures, strict=True):
                hessian[:], kept = 0, np.flatnonzero(own > 0)
                for part in blocks(len(kept), 32 * size):  # These stay in cache.
                    weighted = self.rows[kept[part]]
                    weighted *= np.sqrt(own[kept[part], None])
                    hessian += weighted.T @ weighted
        hessians[:, self.columns, self.columns] += l2
        return hessians

    @cached_property
    def _outer_products(self) -> np.ndarray:
        """The upper triangle of each row's outer product, of shape (n, D (D + 1) / 2)."""
        i, j = np.triu_indices(len(self.columns))
        return self.rows[:, i] * self.rows[:, j]


def _pivoted(hessians: np.ndarray, theta: np.ndarray, gradient: np.ndarray, l1: np.ndarray) -> tuple[np.ndarray, ...]:
    """The minimum of each refit's quadratic model plus its penalty, and whether it was found."""
    free, ids = l1 == 0, np.flatnonzero(np.isfinite(gradient).all(axis=1))
    signs, minimum, found = np.sign(theta) * ~free, theta.copy(), np.zeros(len(theta), bool)
    for _ in range(_MAX_ROUNDS):
        if not len(ids):
            break
        own, hessian, active = signs[ids], hessians[ids], (signs[ids] != 0) | free[ids]
        step = -theta[ids] * ~active
        slope = gradient[ids] + l1[ids] * own + _times(hessian, step)
        step -= _solved_within(hessian, slope, active)
        minimum[ids], slope = theta[ids] + step, gradient[ids] + _times(hessian, step)
        leaves, enters = own * minimum[ids] < 0, ~active & (np.abs(slope) > ENTERS * l1[ids])
        signs[ids] = np.where(enters, -np.sign(slope), own * ~leaves)
        changes = np.any(leaves | enters, axis=1)
        found[ids] = ~changes & np.isfinite(step).all(axis=1)
        ids = ids[changes]
    return minimum, found


def _solved_within(hessians: np.ndarray, sides: np.ndarray, active: np.ndarray) -> np.ndarray:
    """Each system's solution among its active columns, and zero in the others."""
    order = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
    refits, places = np.arange(len(order))[:, None], np.arange(order.shape[1])
    real, systems = active[refits, order], hessians[refits[:, :, None], order[:, :, None], order[:, None, :]]
    systems[~real] = 0
    systems[:, places, places] += np.where(real, _RIDGE, 1)
    solutions = np.zeros_like(sides)
    solutions[refits, order] = solve_each(systems, (sides[refits, order] * real)[:, :, None])[:, :, 0] * real
    return solutions


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[:, :, None])[:, :, 0]
