"""Exact refits with L1 and ridge penalties, and the standard errors that measure them. No code is shared with hoij.

A solution is certified by the optimality conditions on every column, however it was found.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, sparse, special

from benchmarks import exact

UNIQUE, NOT_UNIQUE, NO_ROOT, UNCERTIFIED = "unique", "not unique", "no finite root", "uncertified"

# These three are shares of the most that a column's gradient could be: its norm times that of the rows' slopes.
_CONVERGED = 1e-12
_CERTIFIED = 1e-10
_TIED = 1e-9
_SINGULAR = 1e-11  # An eigenvalue of the Hessian, with columns of unit length.
_MOST_STEPS = 5000
_MOST_ENTERING = 10


class Solution(NamedTuple):
    theta: np.ndarray  # Flat. One of the minima if there are many, and the last iterate if none was found.
    status: str
    slack: np.ndarray  # The share of its L1 penalty by which a zero coefficient is short of entering; otherwise 0.


class GlmLoss(NamedTuple):
    """The summed loss as a function of the linear predictors `eta`, under weights `w`."""

    y: np.ndarray
    family: str
    sample_weight: np.ndarray | float = 1.0

    def _weighted(self, eta, w, derivative):
        return w * self.sample_weight * exact.LOSSES[self.family](np.where(w != 0, eta, 0), self.y)[derivative]

    def value(self, eta, w):
        return self._weighted(eta, w, 0).sum()

    def slope(self, eta, w):
        return self._weighted(eta, w, 1)

    def hessian_times(self, eta, w, columns):
        return self._weighted(eta, w, 2)[:, None] * columns

    def scores(self, eta, columns):
        """The derivative of each column's gradient in each weight, at unit weights."""
        return self.slope(eta, 1.0)[:, None] * columns

    def separates(self, columns, w):
        kept = w * self.sample_weight != 0
        columns = columns[kept][:, columns[kept].any(axis=0)]
        can = self.family == "binomial" or (self.family == "poisson" and not self.y[kept].all())
        return can and columns.size > 0 and exact.separates(columns, self.y[kept], self.family)


class CoxLoss:
    """Breslow's partial likelihood for distinct times, with the methods of `GlmLoss`."""

    def __init__(self, time, event):
        self.at_risk, self.event = 1.0 * (time >= time[event != 0, None]), event != 0  # Events by rows.

    def _shares(self, eta, w):
        """Each row's share of the hazard at each event, and the total, which is one where nobody is at risk."""
        hazards = self.at_risk * (w * np.exp(eta))
        total = np.where(self.at_risk @ w > 0, hazards.sum(axis=1), 1)
        return hazards / total[:, None], total

    def value(self, eta, w):
        return w[self.event] @ (np.log(self._shares(eta, w)[1]) - eta[self.event])

    def slope(self, eta, w):
        return w[self.event] @ self._shares(eta, w)[0] - w * self.event

    def hessian_times(self, eta, w, columns):
        shares, failed = self._shares(eta, w)[0], w[self.event]
        return (failed @ shares)[:, None] * columns - (shares.T * failed) @ (shares @ columns)

    def scores(self, eta, columns):
        ones = np.ones(len(eta))
        scores = self.hessian_times(eta, ones, columns)
        scores[self.event] += self._shares(eta, ones)[0] @ columns - columns[self.event]
        return scores

    def separates(self, columns, w):
        return False  # Every column is taken to have a penalty.


def with_intercept(X):
    return sparse.hstack([np.ones((X.shape[0], 1)), X], "csc") if sparse.issparse(X) else exact.with_intercept(X)


def dense(x):
    return x.toarray() if sparse.issparse(x) else x


def column_norms(x):
    norms = np.sqrt((x * x).sum(axis=0))
    return np.where(norms > 0, norms, 1)


def centred_norms(influence):
    return np.linalg.norm(influence - influence.mean(axis=0), axis=0)


class Oracle:
    """A subclass has `n` rows, an exact `fit`, its standard errors `se`, and `solve(w)`, which gives a `Solution`."""

    def unit(self, weights):
        """The contract's unit of error, for each refit and coefficient, with a floor for rounding."""
        shift = np.outer(exact.reach(np.linalg.norm(weights - 1, axis=1), self.n), self.se)
        return np.maximum(shift, 1e-11 * np.abs(self.fit.theta).max())

    def error(self, thetas, truth, weights):
        """The measure of the accuracy contract, for each refit."""
        return np.max(np.abs(np.reshape(thetas, truth.shape) - truth) / self.unit(weights), axis=1)


class ElasticNet(Oracle):
    """The minimum of `loss(x @ theta) + l1 @ |theta| + l2 @ theta^2 / 2`. `x` includes any intercept's column."""

    def __init__(self, x, loss, l1=0.0, l2=0.0):
        self.x, self.loss = sparse.csc_array(x) if sparse.issparse(x) else np.asfortranarray(x), loss
        self.n, self.norms = x.shape[0], column_norms(self.x)
        self.l1, self.l2 = (np.broadcast_to(penalty, x.shape[1]) for penalty in (l1, l2))

    @cached_property
    def fit(self):
        return self.solve(np.ones(self.n), np.zeros(self.x.shape[1]))

    @cached_property
    def support(self):
        return np.flatnonzero((self.fit.theta != 0) | (self.l1 == 0))

    def solve(self, w, start=None):
        """An active-set method: minimise with the signs held, let in the columns that violate most, and repeat."""
        theta = np.array(self.fit.theta if start is None else start, float)
        signs = np.sign(theta)
        with np.errstate(all="ignore"):
            for _ in range(_MOST_STEPS):
                active = np.flatnonzero((signs != 0) | (self.l1 == 0))
                theta[active], converged = self._minimise(active, theta[active], signs[active], w)
                gradient, scale = self._gradient(theta, w)
                violation = np.where(theta == 0, np.abs(gradient) - self.l1, 0) / scale
                entering = np.flatnonzero(violation > _CERTIFIED / 10)
                if not converged or not len(entering):
                    break
                entering = entering[np.argsort(-violation[entering])[:_MOST_ENTERING]]
                signs = np.sign(theta)
                signs[entering] = -np.sign(gradient[entering])
            return self.certify(theta, w)

    def certify(self, theta, w):
        gradient, scale = self._gradient(theta, w)
        room = np.where(theta == 0, self.l1 - np.abs(gradient), -np.abs(gradient + self.l1 * np.sign(theta)))
        slack = np.maximum(room, 0) / np.where(self.l1 > 0, self.l1, 1)
        tied = np.flatnonzero((room <= _TIED * scale) | (theta != 0))
        hessian = self._hessian(tied, self.x @ theta, w) / np.outer(self.norms[tied], self.norms[tied])
        values, vectors = np.linalg.eigh(np.nan_to_num(hessian))
        optimal = np.all(room >= -_CERTIFIED * scale)
        # On its way to infinity, Newton's method leaves some direction with next to no curvature.
        if (not optimal or np.any(values < 1e-6)) and self.loss.separates(dense(self.x[:, self.l1 + self.l2 == 0]), w):
            return Solution(theta, NO_ROOT, slack)
        if not optimal:
            return Solution(theta, UNCERTIFIED, slack)
        may_enter = (theta[tied] == 0) & (self.l1[tied] > 0)
        moves = -np.sign(gradient[tied][may_enter, None]) * vectors[may_enter][:, values < _SINGULAR]
        return Solution(theta, NOT_UNIQUE if _has_feasible_direction(moves) else UNIQUE, slack)

    def _gradient(self, theta, w):
        """Of the smooth part, with the scale against which it counts as small."""
        slope = self.loss.slope(self.x @ theta, w)
        return slope @ self.x + self.l2 * theta, self.norms * np.linalg.norm(slope)

    def _hessian(self, active, eta, w):
        columns = dense(self.x[:, active])
        return columns.T @ self.loss.hessian_times(eta, w, columns) + np.diag(self.l2[active])

    def _minimise(self, active, theta, signs, w):
        """Newton's method within an orthant. A coefficient that reaches zero stays there. Also says if it converged.

        Where the Hessian is singular, a slight damping makes the step run along the flat direction to the next zero.
        """
        columns, l1, l2, norms = dense(self.x[:, active]), self.l1[active], self.l2[active], self.norms[active]
        signs, free, hessian = signs * (l1 > 0), np.ones(len(active), bool), None

        def objective(theta):
            return self.loss.value(columns @ theta, w) + l1 @ np.abs(theta) + l2 @ theta**2 / 2

        for _ in range(200 + len(active)):
            slope = self.loss.slope(eta := columns @ theta, w)
            gradient = (slope @ columns + l2 * theta + l1 * signs) / norms
            if np.all(np.abs(gradient[free]) <= _CONVERGED * np.linalg.norm(slope)):
                return theta, True
            if hessian is None:
                hessian = self._hessian(active, eta, w) / np.outer(norms, norms)
                hessian += 1e-13 * hessian.diagonal().max() * np.eye(len(active))
            step = np.zeros(len(active))
            step[free] = -np.linalg.solve(hessian[np.ix_(free, free)], gradient[free]) / norms[free]
            to_zero = np.where(signs * step < 0, np.abs(theta / step), np.inf)
            length = min(1, to_zero.min())
            if length > 0:
                highest = (value := objective(theta)) + 1e-12 * (1 + abs(value))
                while length > 1e-30 and not objective(theta + length * step) <= highest:
                    length /= 2
                hessian = None
            free &= to_zero > length
            theta = np.where(free, theta + length * step, 0)
        return theta, False

    def fixed_support_step(self, w):
        """The usual approximation: one Newton step from the fit, with its support and signs held."""
        theta = self.fit.theta.copy()
        gradient = self._gradient(theta, w)[0] + self.l1 * np.sign(theta)
        theta[self.support] -= np.linalg.lstsq(self._hessian(self.support, self.x @ theta, w), gradient[self.support])[
            0
        ]
        return theta

    @cached_property
    def influence(self):
        """The derivative of the support's coefficients in each weight."""
        eta, columns = self.x @ self.fit.theta, dense(self.x[:, self.support])
        return -np.linalg.solve(self._hessian(self.support, eta, np.ones(self.n)), self.loss.scores(eta, columns).T).T

    @cached_property
    def se(self):
        """With the support held. A zero coefficient has the one that it would have if it alone were added.

        If it depends on the support, and so cannot be added, it has that of a model of its own.
        """
        eta, ones, kept = self.x @ self.fit.theta, np.ones(self.n), dense(self.x[:, self.support])
        factor, se = linalg.cho_factor(self._hessian(self.support, eta, ones)), np.zeros(self.x.shape[1])
        se[self.support] = centred_norms(self.influence)
        zeros = np.setdiff1d(np.arange(len(se)), self.support)
        for block in np.array_split(zeros, 1 + len(zeros) // 2000):
            added = dense(self.x[:, block])
            curved = self.loss.hessian_times(eta, ones, added)
            residual = added - kept @ linalg.cho_solve(factor, kept.T @ curved)
            schur = np.sum(residual * curved, axis=0) + self.l2[block]
            whole = np.sum(added * curved, axis=0) + self.l2[block]
            dependent = schur <= 1e-9 * whole
            residual[:, dependent], schur[dependent] = added[:, dependent], whole[dependent]
            se[block] = centred_norms(self.loss.scores(eta, residual)) / np.where(schur > 0, schur, np.inf)
        return se


def _has_feasible_direction(moves):
    """Whether some mix of the flat directions (columns) takes no tied zero coefficient (row) to the wrong sign."""
    if not moves.size:
        return moves.shape[1] > 0
    if np.linalg.matrix_rank(moves, tol=1e-7) < moves.shape[1]:
        return True
    return optimize.linprog(-moves.sum(axis=0), -moves, np.zeros(len(moves)), bounds=(-1, 1)).fun < -1e-5


class RowSpan:
    """Coordinates for the span of the rows, which holds every ridge solution. In them the penalty is `|u|^2 / 2`."""

    def __init__(self, x, l2):
        self.x, self.free = x, np.flatnonzero(l2 == 0)
        self.inverse = 1 / np.where(l2 > 0, l2, np.inf)
        values, vectors = np.linalg.eigh(dense((x * self.inverse) @ x.T))
        values, vectors = values[values > 1e-13 * values[-1]], vectors[:, values > 1e-13 * values[-1]]
        self.dual = vectors / np.sqrt(values)
        self.columns = np.column_stack([dense(x[:, self.free]), vectors * np.sqrt(values)])
        self.l2 = 1.0 * (np.arange(self.columns.shape[1]) >= len(self.free))

    def lift(self, u):
        """From these coordinates to the columns of `x`, along the last axis."""
        theta = (u[..., len(self.free) :] @ self.dual.T) @ self.x * self.inverse
        theta[..., self.free] = u[..., : len(self.free)]
        return theta

    def certified(self, theta, slopes, penalty_gradient, status=UNIQUE):
        """By the gradient on every column of `x`."""
        gradient, scale = slopes @ self.x + penalty_gradient, column_norms(self.x) * np.linalg.norm(slopes)
        failed = status == UNIQUE and not np.all(np.abs(gradient) <= _CERTIFIED * scale)
        return Solution(theta.ravel(), UNCERTIFIED if failed else status, np.zeros(theta.size))


class WideRidge(Oracle):
    """As `ElasticNet` with no L1 penalty, for any number of columns."""

    def __init__(self, x, loss, l2):
        self.x, self.loss, self.n, self.l2 = x, loss, x.shape[0], np.broadcast_to(l2, x.shape[1])
        self.span = RowSpan(x, self.l2)
        self.reduced = ElasticNet(self.span.columns, loss, l2=self.span.l2)
        self.fit = self.solve(np.ones(self.n))

    def solve(self, w):
        u, status, _ = self.reduced.solve(w)
        theta = self.span.lift(u)
        return self.span.certified(theta, self.loss.slope(self.x @ theta, w), self.l2 * theta, status)

    @cached_property
    def se(self):
        return centred_norms(self.span.lift(self.reduced.influence))


class WideMultinomial(Oracle):
    """With scikit-learn's penalty, and the first class as baseline. Every class must keep some weight."""

    def __init__(self, X, labels, l2):
        self.x, self.labels, self.n, self.others = with_intercept(X), labels, len(labels), labels.max()
        self.l2 = np.r_[0, np.full(X.shape[1], l2)]
        self.span = RowSpan(self.x, self.l2)
        self.start = self._reduced(np.ones(self.n), np.zeros((self.others, len(self.span.l2))))
        self.fit = self.solve(np.ones(self.n))

    def _reduced(self, w, start):
        return exact.multinomial(self.span.columns, self.labels, 1.0, w, start).reshape(self.others, -1)

    def solve(self, w):
        theta = self.span.lift(self._reduced(w, self.start))
        probabilities = special.softmax(np.pad(self.x @ theta.T, ((0, 0), (1, 0))), axis=1)
        slopes = (probabilities - np.eye(self.others + 1)[self.labels])[:, 1:].T * w
        return self.span.certified(theta, slopes, self.l2 * (theta - theta.sum(axis=0) / (self.others + 1)))

    @cached_property
    def se(self):
        """From central differences in each weight."""
        nudges = 1e-4 * np.eye(self.n)
        return centred_norms(np.array([self.solve(1 + h).theta - self.solve(1 - h).theta for h in nudges]) / 2e-4)


def glm(X, y, family, *, l1=0.0, l2=0.0, intercept=True, sample_weight=1.0):
    """The oracle for `hoij.models.glm` with the same arguments."""
    X = sparse.csc_array(X) if sparse.issparse(X) else X
    l1, l2 = (np.r_[np.zeros(int(intercept)), np.broadcast_to(penalty, X.shape[1])] for penalty in (l1, l2))
    x, loss = with_intercept(X) if intercept else X, GlmLoss(y, family, sample_weight)
    return WideRidge(x, loss, l2) if x.shape[1] > x.shape[0] and not l1.any() else ElasticNet(x, loss, l1, l2)


def cox(X, time, event, *, l1=0.0, l2=0.0):
    """The oracle for `hoij.models.cox` with the same arguments."""
    return ElasticNet(X, CoxLoss(time, event), l1, l2)
