"""Multinomial logistic regression."""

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
from hoij._inputs.limits import check_parameters
from hoij._inputs.matrices import is_sparse
from hoij._inputs.penalties import is_penalised
from hoij._problem.problem import Problem, own_likelihood, revised
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import Sparse
from hoij.models._cells import review_cells
from hoij.models._design import Design, summed
from hoij.models._formulas.regression import Regression
from hoij.models._wide import in_span, suits_span


@Regression
def multinomial(X: Any, y: Any, *, l2: Any = 0.0, intercept: bool = True, sample_weight: Any = None) -> Problem:
    """Multinomial logistic regression for labels `y` of any type.

    theta has shape `(classes - 1, 1 + p)`: log odds against the first class, in declared or sorted order. The penalty
    treats all classes alike, so that predictions equal scikit-learn's with `C = 1 / l2`. Predictions are the
    probabilities of all classes. The other arguments are those of `glm`.
    """
    design = Design.of(X, intercept, sample_weight, takes_sparse=True, any_width=is_penalised(l2=l2), y=y)
    column = Column.of(y, "y", design.n)
    codes, classes = column.labels(design.present)
    if len(classes) < 2:
        raise InputError(f"`y` has the one class {classes[0]!r}. Pass rows from two or more.")
    if column.kind is Kind.NUMBER and np.any(classes.astype(float) % 1):
        raise InputError("`y` has fractional values, which are not class labels. Bin it, or use `models.glm`.")
    count, codes, strengths = len(classes) - 1, np.maximum(codes, 0), design.strengths(l2)
    recipe = design.predicting("logit", contrasts=count, numeric=False)
    recipe["call"] = design.call("multinomial", y=codes, l2=design.stored(l2), intercept=design.intercept)
    dense_problem, size = partial(_dense_problem, codes, classes), count * len(design.names)
    recipe["review"] = partial(review_cells, design, "multinomial", design.weight, count * int(np.sum(strengths == 0)))
    if len(design.names) > design.n and suits_span(design, 0 * strengths, strengths, count):
        return in_span(design, strengths, dense_problem, count, names=_names(classes, design), **recipe)
    check_parameters(
        size,
        f"`y` has {len(classes):,} classes, which need {size:,} coefficients",
        "Merge classes, or use fewer features",
    )
    if not is_sparse(design.x):
        return revised(dense_problem(design, strengths), **recipe)
    rows = {"y": codes, "weight": design.weight}
    structure = Sparse(
        columns=sparse.block_diag([design.x.T] * count, format="csr"),
        total=Partial(_total, rows),
        n=design.n,
        l1=np.zeros(size),
        l2=np.zeros(size),
        prior=Partial(_penalty, strengths),
        convex=True,
    )
    start = np.zeros((count, len(design.names)))
    return design.problem(structure, _scoring(rows), start=start, names=_names(classes, design), **recipe)


def _dense_problem(codes: np.ndarray, classes: np.ndarray, design: Design, l2: np.ndarray) -> Problem:
    rows, start = {"x": design.x, "y": codes, "weight": design.weight}, np.zeros((len(classes) - 1, len(l2)))
    return design.problem(
        summed(Partial(_weighted_loss), rows, start.size, prior=Partial(_penalty, l2), minimises=True, convex=True),
        _scoring(rows),
        start=start,
        names=_names(classes, design),
        likelihood=own_likelihood,
        columns=design.columns(),
    )


def _scoring(rows: Any) -> Scoring:
    return Scoring(rows, rows["y"], Partial(_probabilities), Partial(_log_loss), name="log loss")


def _names(classes: np.ndarray, design: Design) -> tuple[str, ...]:
    return tuple(f"{label}:{name}" for label in classes[1:] for name in design.names)


def _total(rows: Any, logits: Array, w: Array) -> Array:
    """From the logits of every row, class by class."""
    return w @ jax.vmap(_weighted_loss)(logits.reshape(-1, len(w)).T, rows | {"x": jnp.ones((len(w), 1))})


def _logits(theta: Array, row: Any) -> Array:
    return theta.reshape(-1, len(row["x"])) @ row["x"]


def _probabilities(theta: Array, row: Any) -> Array:
    return jax.nn.softmax(jnp.append(0.0, _logits(theta, row)))


def _log_loss(theta: Array, row: Any) -> Array:
    logits = _logits(theta, row)
    top = jax.lax.stop_gradient(jnp.maximum(logits.max(), 0))
    own = jnp.sum(jnp.where(jnp.arange(1, len(logits) + 1) == row["y"], logits, 0))
    return top + jnp.log(jnp.exp(-top) + jnp.sum(jnp.exp(logits - top))) - own


def _weighted_loss(theta: Array, row: Any) -> Array:
    return row["weight"] * _log_loss(theta, row)


def _penalty(strengths: Array, theta: Array) -> Array:
    """The ridge penalty on one vector per class, at the common shift that makes it least.

    Two classes have one vector in all, as in binary logistic regression.
    """
    beta = theta.reshape(-1, len(strengths))
    shift = 0 if len(beta) == 1 else beta.sum(axis=0) ** 2 / (len(beta) + 1)
    return strengths @ (jnp.sum(beta**2, axis=0) - shift) / 2
