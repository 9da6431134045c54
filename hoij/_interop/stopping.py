"""Where scikit-learn's solvers may stop, which tells a loose fit from a fit to other data."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hoij._inputs.matrices import Matrix, is_sparse
from hoij._interop.estimators import (
    Settings,
    at_its_penalty,
    chooses_penalty,
    coefficient_rows,
    fit_quietly,
    plain_name,
    solver_of,
)
from hoij._interop.penalised import penalty_factors

_GRADIENT_SLACK = 10  # Times `tol`. Some solvers limit the last step, and the gradient only through that.
_SLOPE_SPREAD = 30  # Two runs of a stochastic solver end with slopes within this many times each other's.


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
    return fit_quietly(at_its_penalty(estimator), X, y, sample_weight)


def features_lag_behind(estimator: Any, again: Any, objective: MeanObjective) -> bool:
    """Whether the features' coefficients are far less settled than those of the estimator that is fitted `again`.

    The stopping rule of sag and saga ignores the intercept. On any data that may end far from the solution, and so
    hide a gap in the other coefficients.
    """
    if solver_of(estimator) not in ("sag", "saga") or not estimator.fit_intercept:
        return False
    own, others = (objective.slopes(coefficient_rows(each))[:, 1:].max() for each in (estimator, again))
    return bool(own > _SLOPE_SPREAD * max(others, estimator.tol))
