"""Refit loops in scikit-learn, celer and skglm, each tuned to hoij's accuracy.

A turn is a function from row indices and a tolerance to flat theta. It starts from the fit wherever the solver can,
and copies the rows once, in the layout that the solver works in. Penalties are on the summed loss, as in hoij.
"""

import time
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np
from sklearn import linear_model
from threadpoolctl import threadpool_limits

ACCURACY = 1e-3
TOLERANCES = 10 ** -np.arange(1, 14, 0.5)
_HOPELESS = 3  # A solver is not tuned further once it takes this many times as long as the best so far.


class Tuned(NamedTuple):
    name: str
    seconds: float  # For one turn.
    tol: float
    error: float  # Its worst in the sample, in the contract's units.


def _by_columns(X, rows):
    return X.T.take(rows, axis=1).T


def lasso_turns(X, y, l1, start):
    import celer
    import skglm

    X = np.asfortranarray(X)

    def turn(estimator, rows, tol):
        model = estimator(alpha=l1 / len(rows), tol=tol, warm_start=True)
        model.intercept_, model.coef_ = start[0], start[1:].copy()
        model.fit(_by_columns(X, rows), y[rows])
        return np.r_[model.intercept_, model.coef_]

    plain = partial(linear_model.Lasso, copy_X=False, max_iter=100_000)
    estimators = {"scikit-learn": plain, "celer": celer.Lasso, "skglm": skglm.Lasso}
    if len(X) > X.shape[1]:
        estimators["scikit-learn Gram"] = partial(plain, precompute=True)
    return {name: partial(turn, estimator) for name, estimator in estimators.items()}


def downdated_gram_turns(X, y, l1, start):
    """For a tall lasso, a loop that no estimator offers: the dropped rows are taken out of one Gram matrix."""
    n, means, mean = len(y), X.mean(axis=0), y.mean()
    X, y = np.asfortranarray(X - means), y - mean
    gram, products = X.T @ X, y @ X

    def turn(rows, tol):
        dropped = np.bincount(rows, minlength=n) == 0
        x, lost = X[dropped], y[dropped]
        shift, y_shift = -x.sum(axis=0) / len(rows), -lost.sum() / len(rows)
        coefficients = linear_model.lasso_path(
            X,  # Only its shape is read.
            np.where(dropped, 0, y - y_shift),
            alphas=[l1 / n],
            precompute=gram - x.T @ x - len(rows) * np.outer(shift, shift),
            Xy=products - lost @ x - len(rows) * y_shift * shift,
            coef_init=start[1:].copy(),
            check_input=False,
            tol=tol,
        )[1][:, 0]
        return np.r_[mean + y_shift - (means + shift) @ coefficients, coefficients]

    return {"downdated Gram": turn}


def l1_logistic_turns(X, y, l1, start):
    """With no intercept, since celer fits none and liblinear penalises it. liblinear has no warm start."""
    import celer
    import skglm

    columns = np.asfortranarray(X)

    def with_celer(rows, tol):
        x, signs = _by_columns(columns, rows), 2 * y[rows] - 1
        return celer.celer_path(x, signs, "logreg", alphas=[l1], coef_init=start.copy(), tol=tol, use_PN=True)[1][:, 0]

    def with_skglm(rows, tol):
        model = skglm.SparseLogisticRegression(l1 / len(rows), tol=tol, fit_intercept=False, warm_start=True)
        model.coef_ = start[None].copy()
        return model.fit(_by_columns(columns, rows), y[rows]).coef_[0]

    def with_sklearn(solver, rows, tol):
        options = {"solver": solver, "tol": tol, "max_iter": 1000, "fit_intercept": False, "warm_start": True}
        model = linear_model.LogisticRegression(C=1 / l1, l1_ratio=1, random_state=0, **options)
        model.coef_ = start[None].copy()
        return model.fit(X[rows], y[rows]).coef_[0]

    by_solver = {f"scikit-learn {solver}": partial(with_sklearn, solver) for solver in ("liblinear", "saga")}
    return {"skglm": with_skglm, "celer": with_celer, **by_solver}


def ridge_logistic_turns(X, y, l2, start):
    def turn(solver, rows, tol):
        model = linear_model.LogisticRegression(C=1 / l2, solver=solver, tol=tol, max_iter=1000, warm_start=True)
        model.intercept_, model.coef_ = start[:1].copy(), start[None, 1:].copy()
        model.fit(X[rows], y[rows])
        return np.r_[model.intercept_, model.coef_[0]]

    return {f"scikit-learn {solver}": partial(turn, solver) for solver in ("newton-cg", "lbfgs")}


def tuned_loops(turns, oracle, weights):
    """Each solver at the loosest tolerance that is accurate for these whole-number weights, with the best first."""
    truth, found = np.array([oracle.solve(w).theta for w in weights]), []
    samples = [np.repeat(np.arange(oracle.n), w.astype(int)) for w in weights]

    def run(name, tol, count=None):
        start = time.perf_counter()
        thetas = np.array([turns[name](rows, tol) for rows in samples[:count]])
        seconds = (time.perf_counter() - start) / len(thetas)
        return Tuned(name, seconds, tol, oracle.error(thetas, truth[:count], weights[:count]).max())

    def tune(name, limit):
        run(name, TOLERANCES[0], 1)  # Compiles.
        for tol in TOLERANCES:
            trial = run(name, tol, 1)
            if trial.error <= ACCURACY and run(name, tol).error <= ACCURACY:
                with threadpool_limits(1):
                    serial = run(name, tol)
                return min(serial, run(name, tol), key=_rank)
            if trial.seconds > limit and (trial := run(name, tol, 2)).seconds > limit:
                break
        return trial

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name in turns:
            best = min((each.seconds for each in found if each.error <= ACCURACY), default=np.inf)
            found.append(tune(name, _HOPELESS * best))
    return sorted(found, key=_rank)


def _rank(tuned):
    return max(tuned.error, ACCURACY), tuned.seconds
