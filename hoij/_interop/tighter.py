"""Tighter fits by scikit-learn itself, which show whether hoij has read an estimator's objective rightly."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from hoij._errors import import_extra
from hoij._inputs.matrices import BLOCK_VALUES, Matrix, by_rows, dense, is_sparse, scaled, with_ones
from hoij._interop.estimators import at_its_penalty, fit_quietly, has_l1, plain_name, settings_of, solver_of, theta_of

# The stopping rules that are tried in turn. The first nearly always reaches hoij's solution.
_STOPPING_RULES = ({"tol": 1e-8, "max_iter": 200}, {"tol": 1e-13, "max_iter": 5000})
_NEWTON_COEFFICIENTS = 500  # Up to this many coefficients, a Hessian costs less than the iterations that it saves.


def tighter_fits(estimator: Any, x: Matrix, y: Any, weight: np.ndarray, exact: np.ndarray) -> Iterator[np.ndarray]:
    """scikit-learn's theta for the estimator's objective, in float64, with ever tighter tolerances.

    A solver that can start anywhere starts at the `exact` theta, and stays only if that is its solution too.
    """
    plain, units = at_its_penalty(estimator), np.ones(exact.shape[-1])
    if solver_of(plain) == "liblinear":
        yield _solved(plain, x, y, weight, exact, _STOPPING_RULES[0])
        # liblinear has no warm start, and stalls on columns of unlike sizes, so saga is tried next. liblinear's
        # intercept is the coefficient of a constant column, which saga is given explicitly.
        if (scaling := settings_of(estimator).intercept_scaling) is not None:
            units[0] = scaling
            x = scaled(with_ones(x), units)
        plain.set_params(solver="saga", fit_intercept=False, dual=False)
    plain = _with_surest_solver(plain, x, weight, exact.size)
    start = exact / units if exact.ndim == 1 else _for_every_class(exact, estimator)
    for stop in _STOPPING_RULES:
        yield units * _solved(plain, x, y, weight, start, stop)


def _for_every_class(theta: np.ndarray, estimator: Any) -> np.ndarray:
    """A row of coefficients for each class, from `theta`, which holds their differences from the first class's.

    Under a ridge, the classes' coefficients add up to zero. In a column with no penalty the last class's is made zero,
    since the Newton solver of scikit-learn 1.7.0 overwrites it with zero and leaves the others as they are.
    """
    rows, settings = np.vstack([np.zeros(theta.shape[1]), theta]), settings_of(estimator)
    penalised = (np.arange(theta.shape[1]) >= settings.intercept) & (settings.l2 > 0)
    return rows - np.where(penalised, rows.mean(axis=0), rows[-1])


def _with_surest_solver(estimator: Any, x: Matrix, weight: np.ndarray, size: int) -> Any:
    """An estimator of the same objective, whose solver depends least on the conditioning of `x`."""
    linear_model, name = import_extra("sklearn.linear_model", "sklearn"), plain_name(estimator)
    if name == "LassoLars":
        return linear_model.Lasso(estimator.alpha, fit_intercept=estimator.fit_intercept)
    if name in ("LinearRegression", "Ridge"):
        if not _stays_sparse(x):
            return estimator.set_params(solver="svd") if name == "Ridge" else estimator
        # The sparse solvers of these two have no warm start. TweedieRegressor has, but penalises the mean loss.
        alpha = float(np.ravel(getattr(estimator, "alpha", 0))[0]) / weight.sum()
        estimator = linear_model.TweedieRegressor(power=0, alpha=alpha, fit_intercept=estimator.fit_intercept)
    if solver_of(estimator) is None or has_l1(estimator):
        return estimator
    return estimator.set_params(solver="newton-cholesky" if size <= _NEWTON_COEFFICIENTS else "lbfgs")


def _solved(estimator: Any, x: Matrix, y: Any, weight: np.ndarray, start: np.ndarray, stop: dict) -> np.ndarray:
    """The theta that the estimator reaches from `start`, under the `tol` and `max_iter` in `stop` if it takes them."""
    options = {**stop, "warm_start": True, "precompute": False}
    estimator.set_params(**{name: value for name, value in options.items() if name in estimator.get_params()})
    _start_at(estimator, start)
    if _stays_sparse(x):  # Several solvers take only 32-bit indices.
        x = by_rows(x)
        x = type(x)((x.data, x.indices.astype(np.int32), x.indptr.astype(np.int32)), x.shape)
    return theta_of(fit_quietly(estimator, x if _stays_sparse(x) else dense(x), y, weight))


def _start_at(estimator: Any, theta: np.ndarray) -> None:
    """Set the attributes from which `warm_start` begins. With three or more classes, `theta` has a row for each."""
    rows = np.atleast_2d(theta) if plain_name(estimator) == "LogisticRegression" else theta
    estimator.coef_ = rows[..., int(estimator.fit_intercept) :].copy()
    estimator.intercept_ = rows[..., 0] * estimator.fit_intercept


def _stays_sparse(x: Matrix) -> bool:
    """Whether `x` is sparse and large. A small matrix is made dense, since least squares then has direct solvers."""
    return is_sparse(x) and x.shape[0] * x.shape[1] > BLOCK_VALUES
