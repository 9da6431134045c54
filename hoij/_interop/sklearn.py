"""scikit-learn's smooth linear models, as problems whose refits are what `estimator.fit` would give."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import InputError, import_extra, listed
from hoij._inputs.arrays import label_codes, shared_index, vector
from hoij._inputs.layout import Layout
from hoij._interop.agreement import check_agreement
from hoij._problem.index import Index
from hoij._problem.problem import Problem, index_loss, revised
from hoij._problem.structure import Rows, Structure
from hoij._solve.fit import Fit, fit
from hoij.models._design import summed
from hoij.models._glm import glm
from hoij.models._multinomial import multinomial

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
    shared_index(X=X, y=y, sample_weight=sample_weight)
    coefficients = np.atleast_2d(estimator.coef_.toarray() if hasattr(estimator.coef_, "toarray") else estimator.coef_)
    if estimator.fit_intercept:
        coefficients = np.column_stack([np.ravel(estimator.intercept_), coefficients])
    if family == "binomial":
        problem = _classifier(estimator, X, y, sample_weight)
        coefficients = coefficients[0] if len(coefficients) == 1 else coefficients[1:] - coefficients[0]
    elif len(coefficients) > 1:
        raise InputError("The estimator has several targets. Fit, and adapt, one estimator for each.")
    else:
        coefficients, alpha = coefficients[0], float(np.ravel(getattr(estimator, "alpha", 0.0))[0])
        problem = glm(X, y, family, l2=alpha, intercept=estimator.fit_intercept, sample_weight=sample_weight)
        if family != "gaussian" and alpha:
            problem = _penalised_per_row(problem)
    if np.shape(problem._recipe.start) != coefficients.shape:
        raise InputError("`X` does not have the estimator's features. Pass the numeric columns that it was fitted on.")
    result = fit(problem, coefficients)
    iterations = getattr(estimator, "n_iter_", None)
    early = iterations is not None and (
        np.max(iterations) >= (estimator.max_iter or np.inf)
        or _mean_gradient(result, coefficients) <= 10 * estimator.tol
    )
    causes = "Pass the same `X`, `y` and `sample_weight` that went to `fit`, with the same preprocessing."
    check_agreement(result, coefficients, iterative=iterations is not None, stopped_early=early, causes=causes)
    return result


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


def _classifier(estimator: Any, X: Any, y: Any, sample_weight: Any) -> Problem:
    codes, classes = label_codes(y, "y", len(X))
    if not np.array_equal(classes, estimator.classes_):
        raise InputError(
            f"`y` has the classes {listed(classes)}, unlike the estimator. Pass the `y` that it was fitted on."
        )
    base = np.ones(len(codes)) if sample_weight is None else vector(sample_weight, "sample_weight", len(codes))
    weight = base
    if isinstance(estimator.class_weight, dict):
        weight = base * np.array([estimator.class_weight.get(label, 1.0) for label in classes.tolist()])[codes]
    options = {"l2": _logistic_strength(estimator), "intercept": estimator.fit_intercept, "sample_weight": weight}
    problem = glm(X, codes, "binomial", **options) if len(classes) == 2 else multinomial(X, y, **options)
    scoring = problem._recipe.scoring(Layout.of(problem._recipe.start), _structure(problem))._replace(weight=base)
    problem = revised(problem, scoring=lambda *_: scoring)  # Class weights shape the fit, and not its score.
    return _balanced(problem, codes, base) if estimator.class_weight == "balanced" else problem


def _structure(problem: Problem) -> Structure:
    return problem._recipe.build(Layout.of(problem._recipe.start), np.float64)


def _row_loss(problem: Problem) -> tuple[Any, Any, Any]:
    """A ready-made problem's `loss(theta, row)`, its rows and its penalty."""
    structure = _structure(problem)
    function = Partial(index_loss, structure.function) if isinstance(structure, Index) else structure.function
    return function, structure.rows, structure.prior


def _penalised_per_row(problem: Problem) -> Problem:
    """These estimators penalise the mean loss, so a refit on fewer rows has a weaker penalty on the sum."""
    loss, rows, penalty = _row_loss(problem)
    function, size = Partial(_loss_with_penalty, loss, penalty), rows["x"].shape[1]
    structure = summed(function, rows, size, minimises=True, convex=True)
    return _restructured(problem, structure)


def _loss_with_penalty(loss: Any, penalty: Any, theta: Array, row: Any) -> Array:
    return loss(theta, row) + row["data"]["weight"] * penalty(theta)


def _balanced(problem: Problem, codes: np.ndarray, weight: np.ndarray) -> Problem:
    """Balanced class weights depend on the rows, so they are auxiliary parameters that each refit solves for."""
    loss, rows, penalty = _row_loss(problem)
    totals, coefficients = np.bincount(codes, weight), np.zeros(np.size(problem._recipe.start))
    rows = {"row": rows, "class": np.eye(len(totals))[codes], "weight": weight}
    prior = Partial(_penalty_gradient, penalty, coefficients)
    structure = summed(Partial(_balanced_score, loss), rows, len(coefficients) + len(totals), prior=prior)
    start = totals.mean() / totals
    return revised(_restructured(problem, structure), prepare=lambda theta, _: np.append(theta, start), columns=())


def _balanced_score(loss: Any, flat: Array, row: Any) -> Array:
    classes = len(row["class"])
    theta, own = flat[:-classes], flat[-classes:] * row["class"]
    return jnp.concatenate([own.sum() * jax.grad(loss)(theta, row["row"]), row["weight"] * (classes * own - 1)])


def _penalty_gradient(penalty: Any, like: Array, flat: Array) -> Array:
    return jax.grad(lambda flat: penalty(flat[: len(like)]))(flat)


def _restructured(problem: Problem, structure: Rows) -> Problem:
    """The same model for prediction and scoring, estimated by another equation."""
    scoring = problem._recipe.scoring(Layout.of(problem._recipe.start), _structure(problem))
    like = np.zeros(np.size(problem._recipe.start))
    scoring = scoring._replace(
        predict=Partial(_on_coefficients, scoring.predict, like), loss=Partial(_on_coefficients, scoring.loss, like)
    )
    return revised(problem, build=lambda *_: structure, scoring=lambda *_: scoring, family=None, likelihood=None)


def _on_coefficients(function: Any, like: Array, flat: Array, row: Any) -> Array:
    return function(flat[: len(like)], row)


def _mean_gradient(result: Fit, coefficients: np.ndarray) -> float:
    """The largest entry of the mean loss's gradient at the estimator's coefficients, which its `tol` limits."""
    centre = result._centre
    theta = np.append(coefficients, centre.frame.origin[coefficients.size :])
    return float(np.abs(np.linalg.solve(centre.frame.left, centre.position(theta))).max() / result.n)
