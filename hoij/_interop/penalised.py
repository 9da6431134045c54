"""The problems that scikit-learn's linear models solve, stated with arrays and numbers alone."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from hoij._inputs.arrays import vector
from hoij._inputs.columns import Column
from hoij._inputs.matrices import dense, with_ones
from hoij._inputs.tables import Table, matrix, sparse_table
from hoij._interop import adaptations
from hoij._problem.problem import Problem, revised
from hoij._problem.recipe import Call
from hoij._problem.strengths import Penalties
from hoij._stored import PRIVATE_MAKERS
from hoij.models._families import FamilyName
from hoij.models._glm import glm, sparse_glm
from hoij.models._multinomial import multinomial


def linear_problem(
    X: Any,
    y: Any,
    *,
    family: FamilyName,
    l2: float,
    intercept: bool,
    sample_weight: Any,
    class_weight: Any = None,
    l1: float = 0.0,
    mean_loss: bool | None = None,
    intercept_scaling: float | None = None,
    scales: np.ndarray | None = None,
    weighted_scaler: bool = False,
    pinned: tuple[np.ndarray, np.ndarray] | None = None,
) -> Problem:
    """The problem that a scikit-learn linear model with these settings solves.

    Stored problems are rebuilt by this function, so an argument must keep its meaning, and a new one needs a default.

    A classifier's family is "binomial", and its `class_weight` is "balanced", or an array by class. With `mean_loss`
    the penalties are on the mean loss, as they are by default for "poisson" and "gamma". An `intercept_scaling`
    penalises the intercept, as the coefficient of a column with that value.

    Each refit standardises the columns that have `scales` above zero, which are what the fit divided them by. With
    `weighted_scaler` it uses the sample weights to do so. With `pinned` directions and values, `theta @ directions.T`
    has those values in every refit.
    """
    y, classifies = Column.of(y, "y"), family == "binomial"
    base = np.ones(len(y)) if sample_weight is None else vector(sample_weight, "sample_weight", len(y))
    mean_loss = family in ("poisson", "gamma") if mean_loss is None else mean_loss
    codes = y.labels().codes if classifies else None
    weight = base * class_weight[codes] if isinstance(class_weight, np.ndarray) else base
    total = abs(float(base.sum())) if mean_loss else 1.0  # It is for `glm` to refuse negative weights.
    options: dict[str, Any] = {"intercept": intercept, "sample_weight": weight}
    if codes is not None and codes.max() > 1:
        problem = multinomial(X if scales is None else X._replace(values=dense(X.values)), y, l2=l2, **options)
    else:
        regression = glm if scales is None else sparse_glm
        model = partial(regression, y=y if codes is None else codes, family=family, **options)
        problem = _one_index(model, X, Penalties(l1 * total, l2 * total), intercept_scaling)
    assert problem._recipe.call is not None
    copies = problem._recipe.call.arguments
    if pinned is not None:
        problem = adaptations.held_in_place(problem, *pinned)
    to_balance = codes if isinstance(class_weight, str) else None
    if scales is not None:
        free_intercept = intercept and intercept_scaling is None
        scaler_weight = base if weighted_scaler else np.ones(len(y))
        scaler = adaptations.Scaler(scaler_weight, np.pad(scales, (int(intercept), 0)), free_intercept)
        reweigh = None if to_balance is None else adaptations.balancing(to_balance, base)
        problem = adaptations.standardised(problem, scaler, reweigh)
    elif to_balance is not None:
        problem = adaptations.adapted(problem, partial(adaptations.balanced, to_balance, base))
    if codes is not None:
        problem = adaptations.adapted(problem, partial(adaptations.scored_with, base))
    if mean_loss and (l1 or l2):
        problem = adaptations.adapted(problem, partial(adaptations.penalised_per_row, base))
    table = copies["X"]
    arguments = {
        "X": table if intercept_scaling is None else Table(table.values[:, 1:], table.names[1:]),
        "y": copies["y"] if codes is None else codes,
        "family": family,
        "l1": l1,
        "l2": l2,
        "mean_loss": mean_loss,
        "intercept": intercept,
        "intercept_scaling": intercept_scaling,
        "sample_weight": base,
        "class_weight": class_weight,
        "scales": scales,
        "weighted_scaler": weighted_scaler,
        "pinned": pinned,
    }
    return revised(problem, call=Call("from_sklearn", arguments))


PRIVATE_MAKERS["from_sklearn"] = linear_problem


def penalty_factors(features: int, intercept_scaling: float | None) -> np.ndarray:
    """What multiplies each coefficient before it is penalised, of shape (1 + features,), with the intercept first."""
    return np.append(0.0 if intercept_scaling is None else 1 / intercept_scaling, np.ones(features))


def _one_index(model: Callable[..., Problem], X: Any, penalties: Penalties, intercept_scaling: float | None) -> Problem:
    """Call `model` with these penalties. With an `intercept_scaling`, the intercept is a penalised column of ones."""
    if intercept_scaling is None:
        return model(X, l1=penalties.l1, l2=penalties.l2)
    values, names = sparse_table(X, "X") or matrix(X, "X")
    table = Table(with_ones(values), ("intercept", *names))
    factors = penalty_factors(len(names), intercept_scaling)
    problem = model(table, l1=penalties.l1 * factors, l2=penalties.l2 * factors**2, intercept=False)
    return adaptations.adapted(problem, adaptations.with_ones_as_intercept)
