"""scikit-learn's linear models, as problems whose refits are what `estimator.fit` would give."""

from dataclasses import replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from hoij._errors import InputError, check_choice, listed, warn
from hoij._inputs.arrays import vector
from hoij._inputs.columns import Column
from hoij._inputs.matrices import is_sparse
from hoij._inputs.source import Source
from hoij._interop import stopping
from hoij._interop.agreement import SOLVER_SPREAD, Comparison
from hoij._interop.dependent import Dependence
from hoij._interop.estimators import Settings, plain_name, settings_of, theta_of
from hoij._interop.penalised import linear_problem
from hoij._interop.pipelines import features_of, plain_features, unwrapped
from hoij._interop.scalers import refitted_scalers
from hoij._interop.tighter import tighter_fits
from hoij._problem.problem import reading, revised
from hoij._solve.fit import Fit, fit
from hoij._types import ColumnLike, TableLike

StepMode: TypeAlias = Literal["refit", "fixed"]  # What each refit does with the fitted steps of a pipeline.


def from_sklearn(
    estimator: Any, X: TableLike, y: ColumnLike, *, sample_weight: ColumnLike = None, preprocessing: StepMode = "refit"
) -> Fit:
    """The fit of a fitted scikit-learn model, checked against its coefficients.

    Parameters
    ----------
    estimator : a fitted linear model, a Pipeline that ends in one, or a search over either
        LinearRegression, Ridge, Lasso, LassoLars, ElasticNet, LogisticRegression, PoissonRegressor, GammaRegressor or
        TweedieRegressor. A CV form or a search is taken at what it chose, which refits do not choose again.
    X, y, sample_weight
        What it was fitted on. `X` may be sparse, and with a penalty may have more columns than rows.
    preprocessing : {"refit", "fixed"}
        With "refit", each refit fits a pipeline's StandardScalers again, and its other steps must be fixed encodings.
        With "fixed", any step is held as it was fitted; one that saw `y` gets a warning.

    Returns
    -------
    Fit
        theta is laid out as in `models.glm`, or `models.multinomial` for three or more classes. Held-out predictions
        of a classifier are probabilities: of the second class, or of all classes if there are more. A pipeline's
        theta multiplies the features that its fitted steps give, in every refit too.

    Examples
    --------
    >>> from sklearn.linear_model import Ridge
    >>> X, y = [[0.0], [1.0], [2.0], [3.0]], [1.0, 3.5, 4.5, 7.0]
    >>> hoij.from_sklearn(Ridge(alpha=5.0).fit(X, y), X, y).theta.round(3)
    array([2.575, 0.95 ])
    """
    check_choice("preprocessing", preprocessing, get_args(StepMode))
    steps, estimator = unwrapped(estimator)
    settings, coefficients = settings_of(estimator), theta_of(estimator)
    source = Source.shared_by(X=X, y=y, sample_weight=sample_weight)
    refitted = preprocessing == "refit"
    features = plain_features(estimator, X) if steps is None else features_of(steps, X, y, refitted=refitted)
    if plain_name(estimator) == "LassoLars" and (sample_weight is not None or is_sparse(features.given)):
        raise InputError("LassoLars takes no `sample_weight` and no sparse `X`. Pass the data that it was fitted on.")
    if len(features.table.names) + settings.intercept != coefficients.shape[-1]:
        raise InputError("`X` does not have the estimator's features. Pass the numeric columns that it was fitted on.")
    x = features.table.values
    weight = np.ones(x.shape[0]) if sample_weight is None else vector(sample_weight, "sample_weight", x.shape[0])
    response = _classes(estimator, y, settings, weight) if settings.family == "binomial" else y
    options = refitted_scalers(features.scaling, settings, x, weight, coefficients)
    dependence = None if settings.l1 or settings.l2 else Dependence.of(x, weight, intercept=settings.intercept)
    if dependence is not None:
        options["pinned"] = dependence.pinned_at(coefficients)
    problem = linear_problem(features.table, response, sample_weight=sample_weight, **settings._asdict(), **options)
    result = fit(reading(revised(problem, source=source), encoding=features.encoding), coefficients)
    assert problem._recipe.call is not None
    data = problem._recipe.call.arguments
    objective = stopping.MeanObjective(settings, data["X"].values, data["y"], data["sample_weight"])
    comparison = Comparison(result, dependence)
    if features.redrawn:
        warn(
            "The pipeline's TargetEncoder shuffled its folds with no seed, so they have been drawn again. The fit is "
            f"to those features, and is up to {comparison.gaps(coefficients).max():.2g} standard errors from the "
            "model's coefficients. Seed the encoder's folds to make them agree."
        )
        estimator = stopping.fitted_again(estimator, features.given, y, sample_weight)

    def explains(gap: float) -> bool:
        """Whether the estimator's solver could have stopped `gap` standard errors from the solution on this data."""
        if stopping.ran_out_of_iterations(estimator) or stopping.meets_tolerance(estimator, objective, result.theta):
            return True
        again = stopping.fitted_again(estimator, features.given, y, sample_weight)
        as_near = gap <= SOLVER_SPREAD * comparison.gaps(theta_of(again)).max()
        return as_near and not stopping.features_lag_behind(estimator, again, objective)

    comparison.check(
        theta_of(estimator),
        iterative=getattr(estimator, "n_iter_", None) is not None,
        explains=explains,
        tighter=tighter_fits(estimator, x, y, weight, result.theta),
        causes="Pass the same `X`, `y` and `sample_weight` that went to `fit`, with the same preprocessing, and change "
        f"none of the estimator's parameters in between.{features.doubt}",
    )
    return result


def _classes(estimator: Any, y: Any, settings: Settings, weight: np.ndarray) -> Column:
    """`y` as a column whose classes are sorted, as the estimator's are, whatever order it declares.

    It raises if they are not the estimator's classes, or if a class with no weight leaves no finite estimate.
    """
    column = replace(Column.of(y, "y", len(weight)), declared=None)
    codes, classes = column.labels()
    if not np.array_equal(classes, estimator.classes_):
        raise InputError(
            f"`y` has the classes {listed(classes)}, unlike the estimator. Pass the `y` that it was fitted on."
        )
    totals = np.bincount(codes, weight)
    if isinstance(settings.class_weight, np.ndarray):
        totals *= settings.class_weight
    # With two classes, a penalty on every coefficient keeps the estimate finite even so.
    if not totals.all() and (len(classes) > 2 or (settings.intercept and settings.intercept_scaling is None)):
        raise InputError(
            f"`class_weight` or `sample_weight` leaves the class {listed(classes[totals == 0])} no weight, so the data "
            "give it a probability of zero, and log odds that are not finite. Give it some weight, or drop its rows "
            "and fit again."
        )
    return column
