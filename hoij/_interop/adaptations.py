"""Revises hoij's ready-made regressions into the problems that scikit-learn solves.

They differ in what a refit computes again from its own rows: balanced class weights, a scaler's variances, and the
total weight that multiplies a penalty on the mean loss. Here w is a refit's weights and `weight` the user's fixed
sample weights, both of shape (n,), and `codes` holds each row's class. Functions such as `_balanced_score` are traced.
Their leading arguments are bound by `Partial`, and an argument named `like` is there only for its length.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.encoding import ByColumns
from hoij._inputs.layout import Layout
from hoij._problem.problem import Problem, reading, revised
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import RowSum, Sparse
from hoij._problem.strengths import Strengths, Variances
from hoij._problem.structure import Opaque, Structure
from hoij.models._design import summed


def adapted(problem: Problem, adapt: Callable[[Problem], Problem]) -> Problem:
    """`adapt(problem)`. A wide problem can also rebuild itself in the user's own coordinates, which is adapted too."""
    reduction = problem._recipe.reduction
    if reduction is None or (plain := reduction.plain) is None:
        return adapt(problem)
    return revised(adapt(problem), reduction=reduction._replace(plain=lambda: adapt(plain())))


def with_ones_as_intercept(problem: Problem) -> Problem:
    """Treat the first column as an intercept: new rows do not have it, and the smoothed bootstrap may not move it."""
    recipe = problem._recipe
    if recipe.prediction is not None:
        prediction, width = replace(recipe.prediction, intercept=True), np.size(recipe.start) - 1
        problem = reading(revised(problem, prediction=prediction), encoding=ByColumns(width))
    return revised(problem, columns=recipe.columns[1:])


def scored_with(weight: np.ndarray, problem: Problem) -> Problem:
    """Score held-out rows with `weight` alone, since class weights shape the fit and not its score."""
    scoring = _scoring(problem)._replace(weight=weight)
    return revised(problem, scoring=lambda *_: scoring)


def _structure(problem: Problem) -> Any:
    return problem._recipe.build(Layout.of(problem._recipe.start), np.float64)


def _scoring(problem: Problem) -> Scoring:
    return problem._recipe.scoring(Layout.of(problem._recipe.start), _structure(problem))


def penalised_per_row(weight: np.ndarray, problem: Problem) -> Problem:
    """Give each row its share of the penalty, so that a refit on fewer rows has a weaker penalty on its summed loss."""
    structure = _structure(problem)
    if isinstance(structure, Sparse):
        strengths = replace(structure.strengths, shares=weight / weight.sum())
        return _with_structure(problem, replace(structure, strengths=strengths))
    function = Partial(_loss_with_penalty, structure.row_function, structure.prior, np.asarray(weight.sum()))
    return _restructured(problem, summed(function, structure.rows, structure.size, minimises=True, convex=True))


def _loss_with_penalty(loss: Any, penalty: Any, total: Array, theta: Array, row: Any) -> Array:
    return loss(theta, row) + row["data"]["weight"] / total * penalty(theta)


def balanced(codes: np.ndarray, weight: np.ndarray, problem: Problem) -> Problem:
    """Apply `class_weight="balanced"`. Those class weights depend on the rows, so each refit has its own.

    A `Sparse` objective computes them from w. Any other stays a sum over rows, with the class weights as auxiliary
    parameters after theta.
    """
    structure, totals = _structure(problem), np.bincount(codes, weight)
    if isinstance(structure, Sparse):
        return _with_structure(problem, _with_reweighing(structure, balancing(codes, weight)))
    rows = {"row": structure.rows, "class": np.eye(len(totals))[codes], "weight": weight}
    prior = Partial(_penalty_gradient, structure.prior, np.zeros(structure.size))
    joint = summed(Partial(_balanced_score, structure.row_function), rows, structure.size + len(totals), prior=prior)
    start = totals.mean() / totals
    return revised(_restructured(problem, joint), prepare=lambda theta, _: np.append(theta, start), columns=())


def balancing(codes: np.ndarray, weight: np.ndarray) -> Partial:
    """The function that maps w to w times each row's balanced class weight, as a callable pytree."""
    return Partial(_balanced_weights, np.eye(codes.max() + 1)[codes], weight)


def _with_reweighing(structure: Sparse, reweigh: Partial) -> Sparse:
    """The structure whose loss is weighted by `reweigh(w)` in place of w, and so is no longer linear in w."""
    total = structure.total
    total = replace(total, reweigh=reweigh) if isinstance(total, RowSum) else Partial(_reweighed, total, reweigh)
    return replace(structure, total=total, linear_in_w=False)


def _balanced_weights(indicators: Array, weight: Array, w: Array) -> Array:
    """Rescale w so that each class with any weight has an equal share. `indicators` has shape (n, classes)."""
    totals = (w * weight) @ indicators
    present = totals != 0
    return w * (indicators @ (totals.sum() / present.sum() / jnp.where(present, totals, 1)))


def _reweighed(total: Any, reweigh: Any, eta: Array, w: Array) -> Array:
    return total(eta, reweigh(w))


def _balanced_score(loss: Any, flat: Array, row: Any) -> Array:
    """One row's term of the joint equation for `flat`, which holds theta and then the class weights.

    The first part is the row's gradient times its class weight. The second sums to zero over the rows when each class
    has an equal share of the total weight.
    """
    classes = len(row["class"])
    theta, own = flat[:-classes], flat[-classes:] * row["class"]
    return jnp.concatenate([own.sum() * jax.grad(loss)(theta, row["row"]), row["weight"] * (classes * own - 1)])


def _penalty_gradient(penalty: Any, like: Array, flat: Array) -> Array:
    """The gradient of a penalty on theta, with zeros for the class weights that follow theta in `flat`."""
    return jax.grad(lambda flat: penalty(flat[: len(like)]))(flat)


class Scaler(NamedTuple):
    """The StandardScalers that each refit fits again."""

    weight: np.ndarray  # The weights with which the scalers see the rows, of shape (n,).
    scales: np.ndarray  # What the fit divided each column by, or zero if it did not. Any intercept has an entry too.
    has_free_intercept: bool  # Whether the model has an intercept with no penalty.

    def variances(self, x: Any) -> Variances:
        """The variances of the columns of `x` as a function of w, relative to those at the fit.

        A column that is constant in a refit keeps its raw scale. But beside a free intercept its coefficient is zero at
        any penalty, so it keeps the fit's scale, which is better conditioned.
        """
        raw = 1.0 if self.has_free_intercept else 1 / np.where(self.scales > 0, self.scales, 1) ** 2
        return Variances.of(x, self.weight, self.scales > 0, raw)


def standardised(problem: Problem, scaler: Scaler, reweigh: Partial | None) -> Problem:
    """Make each refit penalise the coefficients that its own standardised columns would have.

    `reweigh` comes from `balancing` if the classes are balanced too, and is otherwise None.
    """
    recipe = problem._recipe
    if recipe.reduction is not None:  # Each refit's scaled rows have another span, so the fit's cannot be used.
        assert recipe.reduction.plain is not None
        plain = recipe.reduction.plain()
        problem = revised(plain, call=recipe.call, reader=recipe.reader, prediction=recipe.prediction)
    if isinstance(structure := _structure(problem), Sparse):
        structure = replace(structure, strengths=Strengths(variances=scaler.variances(structure.columns.T)))
        return _with_structure(problem, structure if reweigh is None else _with_reweighing(structure, reweigh))
    whole = Opaque(
        function=Partial(_standardised_objective, structure.function, structure.prior, reweigh),
        rows={"rows": structure.rows, "variances": scaler.variances(structure.rows["x"])},
        present=structure.present,
        size=structure.size,
        minimises=True,
        convex=True,
        linear_in_w=False,
        multilinear=False,
    )
    return revised(_restructured(problem, whole), columns=())


def _standardised_objective(loss: Any, penalty: Any, reweigh: Any, theta: Array, w: Array, data: Any) -> Array:
    spreads, weights = jnp.sqrt(data["variances"].at(w)), w if reweigh is None else reweigh(w)
    own = theta.reshape(-1, len(spreads)) * spreads
    return weights @ jax.vmap(loss, (None, 0))(theta, data["rows"]) + penalty(own.ravel())


def held_in_place(problem: Problem, directions: np.ndarray, values: np.ndarray) -> Problem:
    """Pin `theta @ directions.T` at `values` in the fit and in every refit, by a quadratic penalty.

    The problem must have no other penalty. The directions must only choose among equally good solutions, as those of
    `dependent.py` do, so that this penalty is zero at the minimum.
    """
    structure, distance = _structure(problem), Partial(_squared_distance, directions, values)
    return revised(_with_structure(problem, replace(structure, prior=distance)), family=None)


def _squared_distance(directions: Array, values: Array, theta: Array) -> Array:
    """Half the squared distance of the pinned combinations from `values`. Theta may go on after the coefficients."""
    coefficients = theta[: len(values) * directions.shape[1]].reshape(len(values), -1)
    return jnp.sum((coefficients @ directions.T - values) ** 2) / 2


def _with_structure(problem: Problem, structure: Structure | Sparse) -> Problem:
    return revised(problem, build=lambda *_: structure)


def _restructured(problem: Problem, structure: Structure) -> Problem:
    """The problem with another estimating equation, but the same predictions and scoring."""
    scoring, like = _scoring(problem), np.zeros(_structure(problem).size)
    predict, loss = (Partial(_on_coefficients, function, like) for function in (scoring.predict, scoring.loss))
    scoring = scoring._replace(predict=predict, loss=loss)
    return revised(problem, build=lambda *_: structure, scoring=lambda *_: scoring, family=None, likelihood=None)


def _on_coefficients(function: Any, like: Array, flat: Array, row: Any) -> Array:
    """Call a function of theta and a row, without the auxiliary parameters that follow theta in `flat`."""
    return function(flat[: len(like)], row)
