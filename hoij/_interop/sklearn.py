"""scikit-learn's smooth linear models, as problems whose refits are what `estimator.fit` would give."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, import_extra, listed
from hoij._inputs.columns import Column, frame_columns
from hoij._inputs.source import Source
from hoij._inputs.tables import numeric_table
from hoij._interop.agreement import check_agreement, gaps
from hoij._interop.penalised import linear_problem
from hoij._problem.problem import revised
from hoij._solve.fit import Fit, fit

_SOLVER_SPREAD = 5.0  # Two runs of a stochastic solver end within this many times each other's gap.
_FAMILIES = {
    "LinearRegression": "gaussian",
    "Ridge": "gaussian",
    "LogisticRegression": "binomial",
    "PoissonRegressor": "poisson",
    "GammaRegressor": "gamma",
}


def from_sklearn(estimator: Any, X: Any, y: Any, *, sample_weight: Any = None) -> Fit:
    """The fit of a fitted scikit-learn model, checked against its coefficients.

    Parameters
    ----------
    estimator : LinearRegression, Ridge, LogisticRegression, PoissonRegressor or GammaRegressor
    X, y, sample_weight
        What it was fitted on.

    Returns
    -------
    Fit
        theta is laid out as in `models.glm`, or `models.multinomial` for three or more classes. Held-out predictions
        of a classifier are probabilities: of the second class, or of all classes if there are more.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [1.0, 3.5, 4.5, 7.0]
    >>> hoij.from_sklearn(Ridge(alpha=5.0).fit(X, y), X, y).theta.round(3)
    array([2.575, 0.95 ])
    """
    family = _family(estimator)
    source, X = Source.shared_by(X=X, y=y, sample_weight=sample_weight), _in_fitted_order(estimator, X)
    coefficients, classifies = _coefficients(estimator), family == "binomial"
    problem = linear_problem(
        numeric_table(X, "X") if is_into_dataframe(X) else X,
        _classes(estimator, y) if classifies else y,
        family=family,
        l2=_logistic_strength(estimator) if classifies else float(np.ravel(getattr(estimator, "alpha", 0.0))[0]),
        intercept=bool(estimator.fit_intercept),
        sample_weight=sample_weight,
        class_weight=_class_weight(estimator) if classifies else None,
    )
    if np.shape(problem._recipe.start) != coefficients.shape:
        raise InputError("`X` does not have the estimator's features. Pass the numeric columns that it was fitted on.")
    result, iterations = fit(revised(problem, source=source), coefficients), getattr(estimator, "n_iter_", None)

    def explains(gap: float) -> bool:
        if iterations is not None and (
            np.max(iterations) >= (estimator.max_iter or np.inf)
            or _mean_gradient(result, coefficients) <= 10 * estimator.tol
        ):
            return True
        return gap <= _SOLVER_SPREAD * gaps(result, _fitted_again(estimator, X, y, sample_weight)).max()

    causes = (
        "Pass the same `X`, `y` and `sample_weight` that went to `fit`, with the same preprocessing, and change none "
        "of the estimator's parameters in between."
    )
    check_agreement(result, coefficients, iterative=iterations is not None, explains=explains, causes=causes)
    return result


def _in_fitted_order(estimator: Any, X: Any) -> Any:
    names = list(getattr(estimator, "feature_names_in_", ()))
    if not names or not is_into_dataframe(X):
        return X
    keys = [key for key, _ in frame_columns(X, "X")]
    return X[names] if set(names) <= set(keys) and keys != names else X


def _coefficients(estimator: Any) -> np.ndarray:
    """Laid out as theta is."""
    dense = estimator.coef_.toarray() if hasattr(estimator.coef_, "toarray") else estimator.coef_
    coefficients = np.atleast_2d(dense).astype(float)
    if len(coefficients) > 1 and not hasattr(estimator, "classes_"):
        raise InputError("The estimator has several targets. Fit, and adapt, one estimator for each.")
    if estimator.fit_intercept:
        coefficients = np.column_stack([np.ravel(estimator.intercept_), coefficients])
    return coefficients[0] if len(coefficients) == 1 else coefficients[1:] - coefficients[0]


def _fitted_again(estimator: Any, X: Any, y: Any, sample_weight: Any) -> np.ndarray:
    """What the estimator's own solver makes of this data shows how near to the solution it can be expected to get."""
    again = import_extra("sklearn.base", "sklearn").clone(estimator)
    if getattr(again, "random_state", 0) is None:  # It must not draw from the user's global stream.
        again.set_params(random_state=0)
    if estimator.coef_.dtype == np.float32:
        X = np.asarray(X, np.float32)
    with warnings.catch_warnings(action="ignore"):
        return _coefficients(again.fit(X, y, sample_weight=sample_weight))


def _family(estimator: Any) -> str:
    linear_model, name = import_extra("sklearn.linear_model", "sklearn"), type(estimator).__name__
    if name in ("Lasso", "LassoCV", "ElasticNet", "ElasticNetCV") or _l1_ratio(estimator):
        raise InputError(f"This {name} has an L1 penalty, which is not smooth at zero. Use an L2 penalty.")
    if name == "Pipeline":
        raise InputError(
            "A Pipeline fits its preprocessing again in each refit, which hoij cannot follow. To hold that fixed, "
            "pass `pipeline[-1]` and `pipeline[:-1].transform(X)`."
        )
    if name not in _FAMILIES or type(estimator) is not getattr(linear_model, name):
        raise InputError(f"{name} is not supported. Pass one of {listed(_FAMILIES)}, or state it with `hoij.Problem`.")
    if not hasattr(estimator, "coef_"):
        raise InputError(f"This {name} has not been fitted. Call `estimator.fit(X, y)` first.")
    if getattr(estimator, "positive", False):
        raise InputError("With `positive=True` coefficients stop at a bound, which is not smooth. Fit without it.")
    if getattr(estimator, "solver", "") == "liblinear" and estimator.fit_intercept:
        raise InputError("The liblinear solver penalises the intercept, which hoij does not model. Use solver='lbfgs'.")
    return _FAMILIES[name]


def _l1_ratio(estimator: Any) -> float:
    """scikit-learn 1.8 replaced `penalty` by `l1_ratio`; both spellings are read."""
    penalty = getattr(estimator, "penalty", "deprecated")
    if type(estimator).__name__ == "LogisticRegression" and not _logistic_strength(estimator):
        return 0.0
    return float(penalty == "l1") if penalty in ("l1", "l2", None) else getattr(estimator, "l1_ratio", 0) or 0


def _logistic_strength(estimator: Any) -> float:
    """scikit-learn 1.10 replaced `C` by `alpha = 1 / C`, but still obeys a `C` that is set."""
    if getattr(estimator, "penalty", "deprecated") is None:
        return 0.0
    C = getattr(estimator, "C", "deprecated")
    return float(estimator.alpha if isinstance(C, str) else 1 / C)


def _classes(estimator: Any, y: Any) -> Column:
    """`y`, in the estimator's order of classes whatever its own."""
    column = replace(Column.of(y, "y"), declared=None)
    if not np.array_equal(classes := column.labels().levels, estimator.classes_):
        raise InputError(
            f"`y` has the classes {listed(classes)}, unlike the estimator. Pass the `y` that it was fitted on."
        )
    return column


def _class_weight(estimator: Any) -> Any:
    if not isinstance(estimator.class_weight, dict):
        return estimator.class_weight
    return np.array([estimator.class_weight.get(label, 1.0) for label in estimator.classes_.tolist()], float)


def _mean_gradient(result: Fit, coefficients: np.ndarray) -> float:
    """The largest entry of the mean loss's gradient at the estimator's coefficients, which its `tol` limits."""
    centre = result._centre
    theta = np.append(coefficients, centre.frame.origin[coefficients.size :])
    return float(np.abs(np.linalg.solve(centre.frame.left, centre.position(theta))).max() / result.n)
