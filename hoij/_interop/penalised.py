"""The problems that scikit-learn's linear models solve, stated with arrays and numbers alone."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.arrays import vector
from hoij._inputs.columns import Column
from hoij._inputs.layout import Layout
from hoij._problem.index import Index
from hoij._problem.problem import Problem, index_loss, revised
from hoij._problem.recipe import Call
from hoij._problem.structure import Rows
from hoij._stored import PRIVATE_MAKERS
from hoij.models._design import summed
from hoij.models._glm import glm
from hoij.models._multinomial import multinomial


def linear_problem(
    X: Any, y: Any, *, family: str, l2: float, intercept: bool, sample_weight: Any, class_weight: Any = None
) -> Problem:
    """A classifier's family is "binomial", and its `class_weight` is "balanced", or an array by class."""
    y = Column.of(y, "y")
    base = np.ones(len(y)) if sample_weight is None else vector(sample_weight, "sample_weight", len(y))
    options: dict[str, Any] = {"l2": l2, "intercept": intercept}
    if family == "binomial":
        codes = y.labels().codes
        options["sample_weight"] = base * class_weight[codes] if isinstance(class_weight, np.ndarray) else base
        problem = glm(X, codes, family, **options) if codes.max() < 2 else multinomial(X, y, **options)
        scoring = problem._recipe.scoring(Layout.of(problem._recipe.start), _structure(problem))._replace(weight=base)
        problem = revised(problem, scoring=lambda *_: scoring)  # Class weights shape the fit, and not its score.
        problem = _balanced(problem, codes, base) if isinstance(class_weight, str) else problem
    else:
        problem = glm(X, y, family, sample_weight=base, **options)
        problem = _penalised_per_row(problem) if family != "gaussian" and l2 else problem
    assert problem._recipe.call is not None
    copies = problem._recipe.call.arguments
    arguments = options | {"X": copies["X"], "y": codes if family == "binomial" else copies["y"], "family": family}
    return revised(
        problem, call=Call("from_sklearn", arguments | {"sample_weight": base, "class_weight": class_weight})
    )


PRIVATE_MAKERS["from_sklearn"] = linear_problem


def _structure(problem: Problem) -> Any:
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
