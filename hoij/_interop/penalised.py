"""The problems that scikit-learn's linear models solve, stated with arrays and numbers alone."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import sparse

from hoij._inputs.arrays import vector
from hoij._inputs.columns import Column
from hoij._inputs.layout import Layout
from hoij._inputs.matrices import is_sparse
from hoij._inputs.tables import Table, matrix, sparse_table
from hoij._problem.index import Index
from hoij._problem.problem import Problem, index_loss, revised
from hoij._problem.recipe import Call, Scoring
from hoij._problem.sparse import RowSum, Sparse
from hoij._problem.structure import Rows
from hoij._stored import PRIVATE_MAKERS
from hoij.models._design import summed
from hoij.models._glm import glm
from hoij.models._multinomial import multinomial


def linear_problem(
    X: Any,
    y: Any,
    *,
    family: str,
    l2: float,
    intercept: bool,
    sample_weight: Any,
    class_weight: Any = None,
    l1: float = 0.0,
    mean_loss: bool | None = None,
    intercept_scaling: float | None = None,
) -> Problem:
    """Stored problems call this, so an argument must keep its meaning, and a new one needs a default.

    A classifier's family is "binomial", and its `class_weight` is "balanced", or an array by class. With `mean_loss`
    the penalties are on the mean loss, as they are by default for "poisson" and "gamma". An `intercept_scaling`
    penalises the intercept, as the coefficient of a column with that value.
    """
    y, classifies = Column.of(y, "y"), family == "binomial"
    base = np.ones(len(y)) if sample_weight is None else vector(sample_weight, "sample_weight", len(y))
    mean_loss = family in ("poisson", "gamma") if mean_loss is None else mean_loss
    codes = y.labels().codes if classifies else None
    weight = base * class_weight[codes] if isinstance(class_weight, np.ndarray) else base
    total = abs(float(base.sum())) if mean_loss else 1.0  # It is for `glm` to refuse negative weights.
    if codes is not None and codes.max() > 1:
        problem = multinomial(X, y, l2=l2, intercept=intercept, sample_weight=weight)
    else:
        model = partial(glm, y=y if codes is None else codes, family=family, sample_weight=weight)
        if intercept_scaling is None:
            problem = model(X, l1=l1 * total, l2=l2 * total, intercept=intercept)
        else:
            table = _with_ones(X)
            factors = penalty_factors(len(table.names) - 1, intercept_scaling)
            problem = model(table, l1=l1 * total * factors, l2=l2 * total * factors**2, intercept=False)
            problem = _adapted(problem, _without_noise_in_intercept)
    assert problem._recipe.call is not None
    copies = problem._recipe.call.arguments
    if codes is not None:
        problem = _adapted(problem, partial(_scored_with, base))
    if codes is not None and isinstance(class_weight, str):
        problem = _adapted(problem, partial(_balanced, codes, base))
    if mean_loss and (l1 or l2):
        problem = _adapted(problem, partial(_penalised_per_row, base))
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
    }
    return revised(problem, call=Call("from_sklearn", arguments))


PRIVATE_MAKERS["from_sklearn"] = linear_problem


def penalty_factors(features: int, intercept_scaling: float | None) -> np.ndarray:
    """What multiplies the intercept and each other coefficient before it is penalised."""
    return np.append(0.0 if intercept_scaling is None else 1 / intercept_scaling, np.ones(features))


def _with_ones(X: Any) -> Table:
    values, names = sparse_table(X, "X") or matrix(X, "X")
    ones = np.ones((values.shape[0], 1))
    joined = sparse.hstack([sparse.csc_array(ones), values]) if is_sparse(values) else np.hstack([ones, values])
    return Table(joined, ("intercept", *names))


def _adapted(problem: Problem, adapt: Callable[[Problem], Problem]) -> Problem:
    """A wide problem can also make itself in the user's own coordinates, and that one is adapted too."""
    reduction = problem._recipe.reduction
    if reduction is None or (plain := reduction.plain) is None:
        return adapt(problem)
    return revised(adapt(problem), reduction=reduction._replace(plain=lambda: adapt(plain())))


def _without_noise_in_intercept(problem: Problem) -> Problem:
    """The column of ones is not one that the smoothed bootstrap may move."""
    return revised(problem, columns=problem._recipe.columns[1:])


def _scored_with(weight: np.ndarray, problem: Problem) -> Problem:
    """Class weights shape the fit, and not its score."""
    scoring = _scoring(problem)._replace(weight=weight)
    return revised(problem, scoring=lambda *_: scoring)


def _structure(problem: Problem) -> Any:
    return problem._recipe.build(Layout.of(problem._recipe.start), np.float64)


def _scoring(problem: Problem) -> Scoring:
    return problem._recipe.scoring(Layout.of(problem._recipe.start), _structure(problem))


def _row_loss(structure: Index | Rows) -> Any:
    """A ready-made structure's `loss(theta, row)`."""
    return Partial(index_loss, structure.function) if isinstance(structure, Index) else structure.function


def _penalised_per_row(weight: np.ndarray, problem: Problem) -> Problem:
    """Each row carries its share of the penalty, so a refit on fewer rows has a weaker penalty on the sum."""
    structure = _structure(problem)
    if isinstance(structure, Sparse):
        shared = replace(structure, shares=weight / weight.sum())
        return revised(problem, build=lambda *_: shared)
    function = Partial(_loss_with_penalty, _row_loss(structure), structure.prior, np.asarray(weight.sum()))
    return _restructured(problem, summed(function, structure.rows, structure.size, minimises=True, convex=True))


def _loss_with_penalty(loss: Any, penalty: Any, total: Array, theta: Array, row: Any) -> Array:
    return loss(theta, row) + row["data"]["weight"] / total * penalty(theta)


def _balanced(codes: np.ndarray, weight: np.ndarray, problem: Problem) -> Problem:
    """Balanced class weights depend on the rows, so each refit has its own.

    A `Sparse` objective computes them from w. Any other stays a sum of rows, with them as auxiliary parameters.
    """
    structure, totals = _structure(problem), np.bincount(codes, weight)
    indicators = np.eye(len(totals))[codes]
    if isinstance(structure, Sparse):
        total, reweigh = structure.total, Partial(_balanced_weights, indicators, weight)
        total = replace(total, reweigh=reweigh) if isinstance(total, RowSum) else Partial(_reweighed, total, reweigh)
        reweighed = replace(structure, total=total, linear=False)
        return revised(problem, build=lambda *_: reweighed)
    rows = {"row": structure.rows, "class": indicators, "weight": weight}
    prior = Partial(_penalty_gradient, structure.prior, np.zeros(structure.size))
    joint = summed(Partial(_balanced_score, _row_loss(structure)), rows, structure.size + len(totals), prior=prior)
    start = totals.mean() / totals
    return revised(_restructured(problem, joint), prepare=lambda theta, _: np.append(theta, start), columns=())


def _balanced_weights(indicators: Array, weight: Array, w: Array) -> Array:
    """Each class that has any weight gets an equal share of the total."""
    totals = (w * weight) @ indicators
    present = totals != 0
    return w * (indicators @ (totals.sum() / present.sum() / jnp.where(present, totals, 1)))


def _reweighed(total: Any, reweigh: Any, eta: Array, w: Array) -> Array:
    return total(eta, reweigh(w))


def _balanced_score(loss: Any, flat: Array, row: Any) -> Array:
    classes = len(row["class"])
    theta, own = flat[:-classes], flat[-classes:] * row["class"]
    return jnp.concatenate([own.sum() * jax.grad(loss)(theta, row["row"]), row["weight"] * (classes * own - 1)])


def _penalty_gradient(penalty: Any, like: Array, flat: Array) -> Array:
    return jax.grad(lambda flat: penalty(flat[: len(like)]))(flat)


def _restructured(problem: Problem, structure: Rows) -> Problem:
    """The same model for prediction and scoring, estimated by another equation."""
    scoring, like = _scoring(problem), np.zeros(_structure(problem).size)
    scoring = scoring._replace(
        predict=Partial(_on_coefficients, scoring.predict, like), loss=Partial(_on_coefficients, scoring.loss, like)
    )
    return revised(problem, build=lambda *_: structure, scoring=lambda *_: scoring, family=None, likelihood=None)


def _on_coefficients(function: Any, like: Array, flat: Array, row: Any) -> Array:
    return function(flat[: len(like)], row)
