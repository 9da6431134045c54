"""Exact refits of a generated `Regression`, for many weight vectors at once. No code is shared with hoij."""

import numpy as np

from benchmarks import exact_sparse

_MAX_STEPS, _BISECTIONS, _DOUBLINGS = 150, 45, 100
_NO_CURVATURE = 1e-15  # Of that at the fit.


class Oracle:
    """Newton's method with a line search that looks far ahead, so that no spike of curvature can pass for a minimum."""

    def __init__(self, regression, theta):
        """`theta` is near the fit."""
        self.regression, (self.x, self.rows) = regression, regression.data()
        self.l2, self.n = regression.penalties()[1], regression.n
        # Hessians are formed with orthonormal columns, whose scales and origins then cost no digits. Gradients use the
        # columns as they are, since mixing would spread an outlier's rounding over the other rows.
        self.basis = np.linalg.inv(np.linalg.qr(self.x, mode="r"))
        self.columns, self.ridge = self.x @ self.basis, self.basis.T * self.l2 @ self.basis
        slopes, self.hessian = self._derivatives(theta[None], np.ones((1, self.n)))
        influence = (slopes.T * self.columns) @ np.linalg.solve(self.hessian[0], self.basis.T)
        self.se = exact_sparse.centred_norms(influence)

    def solve(self, weights, starts, enough):
        """The minima nearest to `starts`, and which of them are strict and were found to within `enough` of theta."""
        theta, small_moves = np.array(starts, float), np.zeros(len(weights), int)
        active = np.arange(len(weights))
        with np.errstate(all="ignore"):
            for _ in range(_MAX_STEPS):
                w, here = weights[active], theta[active]
                slopes, hessians = self._derivatives(here, w)
                values, vectors = np.linalg.eigh(np.nan_to_num(hessians))
                along = np.einsum("bij,bi->bj", vectors, (self._gradient(slopes, here) @ self.basis).astype(float))
                floor = 1e-15 * np.abs(values).max(axis=1, keepdims=True) + 1e-200
                step = -np.einsum("bij,bj->bi", vectors, along / np.maximum(np.abs(values), floor)) @ self.basis.T
                step *= self._line_minimum(here, step, w)[:, None]
                theta[active] += step
                small = np.all(np.abs(step) <= enough[active], axis=1)
                small_moves[active] = small * (small_moves[active] + 1)
                if not len(active := active[(small_moves[active] < 2) & np.isfinite(step).all(axis=1)]):
                    break
            # A flat stretch of minima begins at a kink, so the curvature is looked at on both sides.
            nudge = 1e-3 * enough * np.random.default_rng(0).normal(size=theta.shape)
            least = np.minimum(*(self._least_curvature(theta + side, weights) for side in (nudge, -nudge)))
        return np.where(least[:, None] > _NO_CURVATURE, theta, np.nan), small_moves == 2

    def _gradient(self, slopes, theta):
        """In long double: with weights of 1e9, rounding would outweigh a ridge that alone holds a direction."""
        return slopes.astype(np.longdouble) @ self.x.astype(np.longdouble) + theta * self.l2

    def _least_curvature(self, theta, w):
        """As a share of that at the fit, for weights with a mean of one."""
        values = np.linalg.eigvalsh(np.nan_to_num(self._derivatives(theta, w)[1]))
        return values[:, 0] / np.abs(w).mean(axis=1) / np.linalg.eigvalsh(self.hessian)[0, 0]

    def _weighted(self, theta, w):
        parts = self.regression.parts(theta @ self.x.T, self.rows)
        return (np.where(w == 0, 0, w * part) for part in parts[1:])

    def _derivatives(self, theta, w):
        slopes, curvatures = self._weighted(theta, w)
        products = (self.columns[:, :, None] * self.columns[:, None]).reshape(self.n, -1)
        return slopes, (curvatures @ products).reshape(-1, *self.ridge.shape) + self.ridge

    def _line_minimum(self, theta, step, w):
        """One, if the slope turns between 0.9 and 1.1 steps or the step is all rounding; otherwise by bisection."""

        def falls(ids, length):
            there = theta[ids] + length[:, None] * step[ids]
            gradient = self._gradient(next(self._weighted(there, w[ids])), there)
            return np.sum(gradient * step[ids], axis=1) < 0

        lengths, ids = (
            np.ones(len(theta)),
            np.flatnonzero(np.any(np.abs(step) > 1e-13 * (np.abs(theta) + self.se), axis=1)),
        )
        ids = ids[~falls(ids, 0.9 * lengths[ids]) | falls(ids, 1.1 * lengths[ids])]
        low, high, going = np.zeros(len(ids)), np.ones(len(ids)), np.arange(len(ids))
        for _ in range(_DOUBLINGS):
            if not len(going := going[falls(ids[going], high[going])]):
                break
            low[going], high[going] = high[going], 2 * high[going]
        for _ in range(_BISECTIONS if len(ids) else 0):
            below = falls(ids, middle := (low + high) / 2)
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        lengths[ids] = (low + high) / 2
        return lengths


class _RowLoss(exact_sparse.GlmLoss):
    """A regression's loss, as `exact_sparse` takes it. Its `y` is the rows, and its `family` the regression."""

    def _weighted(self, eta, w, derivative):
        return np.where(w == 0, 0, w * self.family.parts(eta, self.y)[derivative])

    def separates(self, columns, w):
        return False


class SparseOracle(exact_sparse.ElasticNet):
    """For a regression with an L1 penalty. `theta` is near its fit."""

    def __init__(self, regression, theta=None):
        x, rows = regression.data()
        super().__init__(x, _RowLoss(rows, regression), *regression.penalties())
        if theta is not None:
            self.fit = self.solve(np.ones(self.n), theta)
