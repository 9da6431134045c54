"""Multinomial logistic regression.

The first class is the reference, and its logit is zero. Each other class has a *contrast*: a vector of coefficients
that gives its log odds against the first. Flat theta holds the contrasts in turn.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import sparse

from hoij._errors import InputError
from hoij._inputs.columns import Column, Kind
from hoij._inputs.limits import MAX_PARAMETERS, check_parameters
from hoij._inputs.matrices import is_sparse
from hoij._inputs.penalties import is_penalised
from hoij._problem.problem import Problem, own_likelihood, revised
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import Sparse
from hoij._types import ColumnLike, Numbers, PyTree, TableLike
from hoij.models._cells import review_cells
from hoij.models._design import Design, summed
from hoij.models._formulas.regression import Regression
from hoij.models._wide import in_span, suits_span


@Regression
def multinomial(
    X: TableLike,
    y: ColumnLike,
    *,
    l2: Numbers = 0.0,
    intercept: bool = True,
    sample_weight: ColumnLike = None,
    frequency: ColumnLike = None,
) -> Problem:
    """Multinomial logistic regression for labels `y` of any type.

    theta has shape `(classes - 1, 1 + p)`: log odds against the first class, in declared or sorted order. The penalty
    treats all classes alike, so that predictions equal scikit-learn's with `C = 1 / l2`. Predictions are the
    probabilities of all classes. The other arguments are those of `glm`.
    """
    design = Design.of(
        X, intercept, sample_weight, frequency=frequency, takes_sparse=True, any_width=is_penalised(l2=l2), y=y
    )
    column = Column.of(y, "y", design.n)
    codes, classes = column.labels(design.present)
    if len(classes) < 2:
        raise InputError(f"`y` has the one class {classes[0]!r}. Pass rows from two or more.")
    if column.kind is Kind.NUMBER and np.any(classes.astype(float) % 1):
        raise InputError("`y` has fractional values, which are not class labels. Bin it, or use `models.glm`.")
    contrasts, strengths = len(classes) - 1, design.strengths(l2)
    codes = np.maximum(codes, 0)  # An absent row may have no class.
    recipe = design.predicting("logit", contrasts=contrasts, numeric=False) | {"dispersion": "fixed"}
    recipe["call"] = design.call("multinomial", y=codes, l2=design.stored(l2), intercept=design.intercept)
    dense_problem, size = partial(_dense_problem, codes, classes), contrasts * len(design.names)
    unpenalised = contrasts * int(np.sum(strengths == 0))
    recipe["review"] = partial(review_cells, design, "multinomial", design.case_weight, unpenalised)
    if len(design.names) > design.n and suits_span(design, 0 * strengths, strengths, contrasts):
        return in_span(design, strengths, dense_problem, contrasts, names=_names(classes, design), **recipe)
    subject = f"`y` has {len(classes):,} classes, which need {size:,} coefficients"
    if not is_sparse(design.x):
        if size > MAX_PARAMETERS and 2 * len(classes) > design.n:  # It is likely that `y` holds no labels.
            check_parameters(size, subject, "Merge classes, or use `models.glm` for a numeric response")
        return revised(dense_problem(design, strengths), **recipe)
    check_parameters(size, subject, "Merge classes, use fewer features, or pass `X` as a dense array")
    rows = {"y": codes, "weight": design.weight}
    structure = Sparse(
        columns=sparse.block_diag([design.x.T] * contrasts, format="csr"),
        total=Partial(_total, rows),
        n=design.n,
        l1=np.zeros(size),
        l2=np.zeros(size),
        prior=Partial(_penalty, strengths),
        convex=True,
    )
    start = np.zeros((contrasts, len(design.names)))
    return design.problem(structure, _scoring(rows), start=start, names=_names(classes, design), **recipe)


def _dense_problem(codes: np.ndarray, classes: np.ndarray, design: Design, l2: np.ndarray) -> Problem:
    """The problem on a dense design. `codes`, of shape (n,), holds each row's position in `classes`."""
    rows = {"x": design.x, "y": codes, "weight": design.weight}
    start, names = np.zeros((len(classes) - 1, len(l2))), _names(classes, design)
    prior = Partial(_penalty, l2)
    structure = summed(Partial(_weighted_loss), rows, start.size, prior=prior, minimises=True, convex=True)
    return design.problem(
        structure, _scoring(rows), start=start, names=names, likelihood=own_likelihood, columns=design.columns()
    )


def _scoring(rows: Any) -> Scoring:
    return Scoring(rows, rows["y"], Partial(_probabilities), Partial(_log_loss), name="log loss")


def _names(classes: np.ndarray, design: Design) -> tuple[str, ...]:
    return tuple(f"{label}:{name}" for label in classes[1:] for name in design.names)


def _total(rows: Any, logits: Array, w: Array) -> Array:
    """The weighted sum of the rows' losses, from flat `logits` of shape (contrasts * n,), one class after another."""
    return w @ jax.vmap(_weighted_loss)(logits.reshape(-1, len(w)).T, rows | {"x": jnp.ones((len(w), 1))})


def _logits(theta: Array, row: PyTree) -> Array:
    """One row's log odds against the first class, of shape (contrasts,)."""
    return theta.reshape(-1, len(row["x"])) @ row["x"]


def _probabilities(theta: Array, row: PyTree) -> Array:
    return jax.nn.softmax(jnp.append(0.0, _logits(theta, row)))


def _log_loss(theta: Array, row: PyTree) -> Array:
    logits = _logits(theta, row)
    largest = jax.lax.stop_gradient(jnp.maximum(logits.max(), 0))
    observed = jnp.sum(jnp.where(jnp.arange(1, len(logits) + 1) == row["y"], logits, 0))
    return largest + jnp.log(jnp.exp(-largest) + jnp.sum(jnp.exp(logits - largest))) - observed


def _weighted_loss(theta: Array, row: PyTree) -> Array:
    return row["weight"] * _log_loss(theta, row)


def _penalty(strengths: Array, theta: Array) -> Array:
    """The ridge penalty on one vector per class, at the common shift that makes it least.

    Two classes have one vector in all, as in binary logistic regression.
    """
    beta = theta.reshape(-1, len(strengths))
    shift = 0 if len(beta) == 1 else beta.sum(axis=0) ** 2 / (len(beta) + 1)
    return strengths @ (jnp.sum(beta**2, axis=0) - shift) / 2
