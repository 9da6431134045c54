"""How scikit-learn's problems differ from the ready-made ones. Each function revises one of those."""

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
    """A wide problem can also make itself in the user's own coordinates, and that one is adapted too."""
    reduction = problem._recipe.reduction
    if reduction is None or (plain := reduction.plain) is None:
        return adapt(problem)
    return revised(adapt(problem), reduction=reduction._replace(plain=lambda: adapt(plain())))


def with_ones_as_intercept(problem: Problem) -> Problem:
    """The column of ones is not one that new rows have, or that the smoothed bootstrap may move."""
    recipe = problem._recipe
    if recipe.prediction is not None:
        prediction, width = replace(recipe.prediction, intercept=True), np.size(recipe.start) - 1
        problem = reading(revised(problem, prediction=prediction), encoding=ByColumns(width))
    return revised(problem, columns=recipe.columns[1:])


def scored_with(weight: np.ndarray, problem: Problem) -> Problem:
    """Class weights shape the fit, and not its score."""
    scoring = _scoring(problem)._replace(weight=weight)
    return revised(problem, scoring=lambda *_: scoring)


def _structure(problem: Problem) -> Any:
    return problem._recipe.build(Layout.of(problem._recipe.start), np.float64)


def _scoring(problem: Problem) -> Scoring:
    return problem._recipe.scoring(Layout.of(problem._recipe.start), _structure(problem))


def penalised_per_row(weight: np.ndarray, problem: Problem) -> Problem:
    """Each row carries its share of the penalty, so a refit on fewer rows has a weaker penalty on the sum."""
    structure = _structure(problem)
    if isinstance(structure, Sparse):
        strengths = replace(structure.strengths, shares=weight / weight.sum())
        return _with_structure(problem, replace(structure, strengths=strengths))
    function = Partial(_loss_with_penalty, structure.row_function, structure.prior, np.asarray(weight.sum()))
    return _restructured(problem, summed(function, structure.rows, structure.size, minimises=True, convex=True))


def _loss_with_penalty(loss: Any, penalty: Any, total: Array, theta: Array, row: Any) -> Array:
    return loss(theta, row) + row["data"]["weight"] / total * penalty(theta)


def balanced(codes: np.ndarray, weight: np.ndarray, problem: Problem) -> Problem:
    """Balanced class weights depend on the rows, so each refit has its own.

    A `Sparse` objective computes them from w. Any other stays a sum of rows, with them as auxiliary parameters.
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
    """Gives the rows' weights from w."""
    return Partial(_balanced_weights, np.eye(codes.max() + 1)[codes], weight)


def _with_reweighing(structure: Sparse, reweigh: Partial) -> Sparse:
    total = structure.total
    total = replace(total, reweigh=reweigh) if isinstance(total, RowSum) else Partial(_reweighed, total, reweigh)
    return replace(structure, total=total, linear=False)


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


class Scaler(NamedTuple):
    """The StandardScalers that each refit fits again."""

    weight: np.ndarray  # Of the rows.
    scales: np.ndarray  # What the fit divided each column by, the intercept's too. They are zero if it did not.
    has_free_intercept: bool

    def variances(self, x: Any) -> Variances:
        """A column that is constant in a refit keeps its raw scale. Beside a free intercept its coefficient is zero at
        any penalty, and the fit's is then the better conditioned.
        """
        raw = 1.0 if self.has_free_intercept else 1 / np.where(self.scales > 0, self.scales, 1) ** 2
        return Variances.of(x, self.weight, self.scales > 0, raw)


def standardised(problem: Problem, scaler: Scaler, reweigh: Partial | None) -> Problem:
    """Each refit penalises the coefficients that its own standardised columns have. `reweigh` is `balancing`."""
    recipe = problem._recipe
    if recipe.reduction is not None:  # Each refit has another span.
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
        linear=False,
        multilinear=False,
    )
    return revised(_restructured(problem, whole), columns=())


def _standardised_objective(loss: Any, penalty: Any, reweigh: Any, theta: Array, w: Array, data: Any) -> Array:
    spreads, weights = jnp.sqrt(data["variances"].at(w)), w if reweigh is None else reweigh(w)
    own = theta.reshape(-1, len(spreads)) * spreads
    return weights @ jax.vmap(loss, (None, 0))(theta, data["rows"]) + penalty(own.ravel())


def held_in_place(problem: Problem, directions: np.ndarray, values: np.ndarray) -> Problem:
    """For a problem with no penalty, and directions that change no row's loss."""
    structure, distance = _structure(problem), Partial(_squared_distance, directions, values)
    return revised(_with_structure(problem, replace(structure, prior=distance)), family=None)


def _squared_distance(directions: Array, values: Array, theta: Array) -> Array:
    """Also for a theta that has more entries after the coefficients."""
    coefficients = theta[: len(values) * directions.shape[1]].reshape(len(values), -1)
    return jnp.sum((coefficients @ directions.T - values) ** 2) / 2


def _with_structure(problem: Problem, structure: Structure | Sparse) -> Problem:
    return revised(problem, build=lambda *_: structure)


def _restructured(problem: Problem, structure: Structure) -> Problem:
    """The same model for prediction and scoring, estimated by another equation."""
    scoring, like = _scoring(problem), np.zeros(_structure(problem).size)
    scoring = scoring._replace(
        predict=Partial(_on_coefficients, scoring.predict, like), loss=Partial(_on_coefficients, scoring.loss, like)
    )
    return revised(problem, build=lambda *_: structure, scoring=lambda *_: scoring, family=None, likelihood=None)


def _on_coefficients(function: Any, like: Array, flat: Array, row: Any) -> Array:
    return function(flat[: len(like)], row)
