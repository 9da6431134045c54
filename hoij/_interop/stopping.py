"""Judges where scikit-learn's solvers may stop, which tells a loose fit from a fit to other data.

`coefficients` is laid out by `estimators.coefficient_rows`: one row, or one for each of three or more classes, with any
intercept first. A *slope* is the absolute value of an entry of the objective's least subgradient.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hoij._inputs.matrices import Matrix, is_sparse
from hoij._interop import estimators
from hoij._interop.penalised import penalty_factors

# A solver may stop with slopes of this many times its `tol`. Some solvers limit the last step, and the gradient only
# through that.
_GRADIENT_SLACK = 10
_SLOPE_SPREAD = 30  # Two runs of a stochastic solver end with slopes within this many times each other's.


@dataclass(frozen=True)
class MeanObjective:
    """An estimator's objective divided by the total weight, as a function of its coefficients."""

    settings: estimators.Settings
    x: Matrix
    y: np.ndarray  # For a classifier, the codes of the classes.
    sample_weight: np.ndarray

    def slopes(self, coefficients: np.ndarray) -> np.ndarray:
        """The slope along each coefficient, in the shape of `coefficients`. All are zero at the minimum."""
        weight = self._weight()
        residuals = self._residuals(coefficients) * (weight / weight.sum())[:, None]
        gradient = (self.x.T @ residuals).T
        if self.settings.intercept:
            gradient = np.column_stack([residuals.sum(axis=0), gradient])
        l1, l2 = self._penalties()
        gradient += l2 * coefficients + l1 * np.sign(coefficients)
        return np.maximum(np.abs(gradient) - l1 * (coefficients == 0), 0)

    def least_squares(self, coefficients: np.ndarray) -> float:
        """The value of the objective, for the gaussian family."""
        l1, l2 = self._penalties()
        loss = np.average(self._residuals(coefficients)[:, 0] ** 2, weights=self.sample_weight) / 2
        return float(loss + np.sum(l1 * np.abs(coefficients) + l2 * coefficients**2 / 2))

    def mean_square(self) -> float:
        """The weighted mean square of the response, about its mean if there is an intercept."""
        centre = np.average(self.y, weights=self.sample_weight) if self.settings.intercept else 0
        return float(np.average((self.y - centre) ** 2, weights=self.sample_weight))

    def _residuals(self, coefficients: np.ndarray) -> np.ndarray:
        """The derivatives of each row's loss in its linear predictors, of shape (n, len(coefficients))."""
        family, intercept, y = self.settings.family, int(self.settings.intercept), self.y[:, None]
        eta = self.x @ coefficients[:, intercept:].T + coefficients[:, 0] * intercept
        if len(coefficients) > 1:
            return special.softmax(eta, axis=1) - (y == np.arange(len(coefficients)))
        if family == "gaussian":
            return eta - y
        if family == "binomial":
            return special.expit(eta) - y
        return np.exp(eta) - y if family == "poisson" else 1 - y * np.exp(-eta)

    def _weight(self) -> np.ndarray:
        """Each row's sample weight times the weight of its class."""
        by_class = self.settings.class_weight
        if isinstance(by_class, str):
            totals = np.bincount(self.y, self.sample_weight)
            by_class = totals.mean() / totals
        return self.sample_weight if by_class is None else self.sample_weight * by_class[self.y]

    def _penalties(self) -> tuple[np.ndarray, np.ndarray]:
        """The L1 and L2 strengths of each column of the coefficients, on the scale of the mean loss."""
        settings = self.settings
        factors = penalty_factors(self.x.shape[1], settings.intercept_scaling)[int(not settings.intercept) :]
        total = 1 if settings.mean_loss else self._weight().sum()
        return settings.l1 * factors / total, settings.l2 * factors**2 / total


def ran_out_of_iterations(estimator: Any) -> bool:
    # The `n_iter_` of LogisticRegressionCV counts only the iterations of its folds.
    if estimators.chooses_penalty(estimator) and hasattr(estimator, "classes_"):
        return False
    iterations = getattr(estimator, "n_iter_", None)
    return iterations is not None and bool(np.max(iterations) >= (estimator.max_iter or np.inf))


def meets_tolerance(estimator: Any, objective: MeanObjective, exact: np.ndarray) -> bool:
    """Whether the solver's stopping rule allows the estimator's coefficients, given the `exact` theta."""
    coefficients, tol = estimators.coefficient_rows(estimator), getattr(estimator, "tol", None)
    if tol is None or getattr(estimator, "n_iter_", None) is None:
        return False
    with np.errstate(all="ignore"):  # On other data the coefficients may overflow.
        if estimators.plain_name(estimator) in ("Lasso", "ElasticNet"):
            # Coordinate descent limits the duality gap, which bounds the excess objective. That test is loose, so it is
            # not used for a run that `fitted_again` can repeat exactly.
            repeats = estimator.selection == "cyclic" and not getattr(estimator, "warm_start", False)
            excess = objective.least_squares(coefficients) - objective.least_squares(exact[None])
            return not repeats and excess <= tol * objective.mean_square()
        slopes = objective.slopes(coefficients)
        is_liblinear = estimators.solver_of(estimator) == "liblinear"  # Its `tol` is relative to the slopes at zero.
        if is_liblinear and slopes.sum() <= tol * objective.slopes(0 * coefficients).sum():
            return True
        return bool(slopes.max() <= _GRADIENT_SLACK * tol)


def fitted_again(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """A copy of the estimator, fitted to this data. It shows how near to the solution that solver can get."""
    X = X.copy() if is_sparse(X) else X  # Converting it may add up its repeated entries in place.
    if estimator.coef_.dtype == np.float32:
        X = X.astype(np.float32) if is_sparse(X) else np.asarray(X, np.float32)
    return estimators.fit_quietly(estimators.at_its_penalty(estimator), X, y, sample_weight)


def features_lag_behind(estimator: Any, again: Any, objective: MeanObjective) -> bool:
    """Whether the features' coefficients have far larger slopes than those of the estimator that is fitted `again`.

    The stopping rule of sag and saga ignores the intercept. So on any data the intercept may end far from the solution,
    and hide a gap in the other coefficients.
    """
    if estimators.solver_of(estimator) not in ("sag", "saga") or not estimator.fit_intercept:
        return False
    own, others = (objective.slopes(estimators.coefficient_rows(each))[:, 1:].max() for each in (estimator, again))
    return bool(own > _SLOPE_SPREAD * max(others, estimator.tol))
