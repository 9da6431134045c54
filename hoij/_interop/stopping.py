"""Where scikit-learn's solvers may stop, which tells a loose fit from a fit to other data or of another objective."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hoij._errors import import_extra
from hoij._inputs.matrices import BLOCK_VALUES, Matrix, by_rows, dense, is_sparse
from hoij._interop.estimators import (
    Settings,
    at_its_penalty,
    chooses_penalty,
    coefficient_rows,
    has_l1,
    plain_name,
    solver_of,
    theta_of,
)
from hoij._interop.penalised import penalty_factors

_GRADIENT_SLACK = 10  # Times `tol`. Some solvers limit the last step, and the gradient only through that.
_SLOPE_SPREAD = 30  # Two runs of a stochastic solver end with slopes within this many times each other's.
# The `tol` and `max_iter` of tighter fits. The first nearly always closes a gap; the second is for slow solvers.
_TIGHTER = ((1e-8, 200), (1e-13, 5000))


@dataclass(frozen=True)
class MeanObjective:
    """An estimator's objective for each unit of weight, as a function of its `coefficient_rows`."""

    settings: Settings
    x: Matrix
    y: np.ndarray  # For a classifier, the codes of the classes.
    sample_weight: np.ndarray

    def slopes(self, rows: np.ndarray) -> np.ndarray:
        """The size of each entry of the least subgradient. All are zero at the minimum."""
        weight = self._weight()
        residuals = self._residuals(rows) * (weight / weight.sum())[:, None]
        gradient = (self.x.T @ residuals).T
        if self.settings.intercept:
            gradient = np.column_stack([residuals.sum(axis=0), gradient])
        l1, l2 = self._penalties()
        gradient += l2 * rows + l1 * np.sign(rows)
        return np.maximum(np.abs(gradient) - l1 * (rows == 0), 0)

    def least_squares(self, rows: np.ndarray) -> float:
        """Its value, for the gaussian family."""
        l1, l2 = self._penalties()
        loss = np.average(self._residuals(rows)[:, 0] ** 2, weights=self.sample_weight) / 2
        return float(loss + np.sum(l1 * np.abs(rows) + l2 * rows**2 / 2))

    def mean_square(self) -> float:
        """Of the response, about its mean if there is an intercept."""
        centre = np.average(self.y, weights=self.sample_weight) if self.settings.intercept else 0
        return float(np.average((self.y - centre) ** 2, weights=self.sample_weight))

    def _residuals(self, rows: np.ndarray) -> np.ndarray:
        """The derivatives of each row's loss in its indices."""
        family, intercept, y = self.settings.family, int(self.settings.intercept), self.y[:, None]
        eta = self.x @ rows[:, intercept:].T + rows[:, 0] * intercept
        if len(rows) > 1:
            return special.softmax(eta, axis=1) - (y == np.arange(len(rows)))
        if family == "gaussian":
            return eta - y
        if family == "binomial":
            return special.expit(eta) - y
        return np.exp(eta) - y if family == "poisson" else 1 - y * np.exp(-eta)

    def _weight(self) -> np.ndarray:
        by_class = self.settings.class_weight
        if isinstance(by_class, str):
            totals = np.bincount(self.y, self.sample_weight)
            by_class = totals.mean() / totals
        return self.sample_weight if by_class is None else self.sample_weight * by_class[self.y]

    def _penalties(self) -> tuple[np.ndarray, np.ndarray]:
        settings = self.settings
        factors = penalty_factors(self.x.shape[1], settings.intercept_scaling)[int(not settings.intercept) :]
        total = 1 if settings.mean_loss else self._weight().sum()
        return settings.l1 * factors / total, settings.l2 * factors**2 / total


def ran_out_of_iterations(estimator: Any) -> bool:
    if chooses_penalty(estimator) and hasattr(estimator, "classes_"):  # Its `n_iter_` counts only those of the folds.
        return False
    iterations = getattr(estimator, "n_iter_", None)
    return iterations is not None and bool(np.max(iterations) >= (estimator.max_iter or np.inf))


def meets_tolerance(estimator: Any, objective: MeanObjective, exact: np.ndarray) -> bool:
    """Whether the solver's stopping rule allows the estimator's coefficients, given the `exact` theta."""
    rows, tol = coefficient_rows(estimator), getattr(estimator, "tol", None)
    if tol is None or getattr(estimator, "n_iter_", None) is None:
        return False
    with np.errstate(all="ignore"):  # On other data the coefficients may overflow.
        if plain_name(estimator) in ("Lasso", "ElasticNet"):
            # Coordinate descent limits the duality gap, which bounds the excess objective. That allows much, so a run
            # that `fitted_again` repeats exactly is left to it.
            repeats = estimator.selection == "cyclic" and not getattr(estimator, "warm_start", False)
            excess = objective.least_squares(rows) - objective.least_squares(exact[None])
            return not repeats and excess <= tol * objective.mean_square()
        slopes = objective.slopes(rows)
        if solver_of(estimator) == "liblinear" and slopes.sum() <= tol * objective.slopes(0 * rows).sum():
            return True
        return bool(slopes.max() <= _GRADIENT_SLACK * tol)


def fitted_again(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """What the estimator's own solver makes of this data shows how near to the solution it can be expected to get."""
    X = X.copy() if is_sparse(X) else X  # Converting it may add up its repeated entries in place.
    if estimator.coef_.dtype == np.float32:
        X = X.astype(np.float32) if is_sparse(X) else np.asarray(X, np.float32)
    return _fitted(at_its_penalty(estimator), X, y, sample_weight)


def tighter_fits(estimator: Any, x: Matrix, y: Any, sample_weight: Any, exact: np.ndarray) -> Iterator[np.ndarray]:
    """scikit-learn's own theta for the estimator's objective, in float64, with ever tighter tolerances.

    Solvers that can start anywhere start at the `exact` theta, since they then stay only if it is their solution too.
    Those with no such start get a small sparse `x` as an array, for which they have direct methods.
    """
    for tol, max_iter in _TIGHTER:
        again = _with_surest_solver(at_its_penalty(estimator), x)
        options = {"tol": tol, "max_iter": max_iter, "warm_start": True, "precompute": False}
        again.set_params(**{name: value for name, value in options.items() if name in again.get_params()})
        if hasattr(again, "warm_start"):
            _start_at(again, exact)
        yield theta_of(_fitted(again, dense(x) if _is_small(x) else _with_short_indices(x), y, sample_weight))


def _with_surest_solver(estimator: Any, x: Matrix) -> Any:
    """An estimator of the same objective. liblinear has an objective of its own, and only saga takes any L1 penalty."""
    if plain_name(estimator) == "LassoLars":
        lasso = import_extra("sklearn.linear_model", "sklearn").Lasso
        return lasso(estimator.alpha, fit_intercept=estimator.fit_intercept)
    if plain_name(estimator) == "Ridge":
        return estimator.set_params(solver="lsqr" if is_sparse(x) and not _is_small(x) else "svd")
    if solver_of(estimator) in ("sag", "saga") and not has_l1(estimator):
        return estimator.set_params(solver="lbfgs")
    return estimator


def _start_at(estimator: Any, theta: np.ndarray) -> None:
    """Sets the attributes from which `warm_start` begins. Under a ridge, the classes' coefficients add up to zero."""
    rows = np.array(theta)
    if theta.ndim > 1:
        rows = np.vstack([np.zeros(theta.shape[1]), theta])
        rows -= rows.mean(axis=0)
    elif plain_name(estimator) == "LogisticRegression":
        rows = rows[None]
    estimator.coef_ = rows[..., int(estimator.fit_intercept) :].copy()
    estimator.intercept_ = rows[..., 0] * estimator.fit_intercept


def _is_small(x: Matrix) -> bool:
    return x.shape[0] * x.shape[1] <= BLOCK_VALUES


def _with_short_indices(x: Matrix) -> Matrix:
    """Several of scikit-learn's solvers take only 32-bit indices."""
    if not is_sparse(x):
        return x
    x = by_rows(x)
    return type(x)((x.data, x.indices.astype(np.int32), x.indptr.astype(np.int32)), x.shape)


def _fitted(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    if getattr(estimator, "random_state", 0) is None:  # It must not draw from the user's global stream,
        estimator.set_params(random_state=0)
    if not getattr(estimator, "copy_X", True):  # nor overwrite the user's data,
        estimator.set_params(copy_X=True)
    if getattr(estimator, "verbose", 0):  # nor print.
        estimator.set_params(verbose=0)
    options = {} if sample_weight is None else {"sample_weight": sample_weight}
    with warnings.catch_warnings(action="ignore"):
        return estimator.fit(X, y, **options)


def features_lag_behind(estimator: Any, again: Any, objective: MeanObjective) -> bool:
    """Whether the features' coefficients are far less settled than those of the estimator that is fitted `again`.

    The stopping rule of sag and saga ignores the intercept. On any data that may end far from the solution, and so
    hide a gap in the other coefficients.
    """
    if solver_of(estimator) not in ("sag", "saga") or not estimator.fit_intercept:
        return False
    own, others = (objective.slopes(coefficient_rows(each))[:, 1:].max() for each in (estimator, again))
    return bool(own > _SLOPE_SPREAD * max(others, estimator.tol))
