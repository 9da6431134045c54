"""Huber regression with a jointly estimated scale."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import ndtr

from hoij._errors import check_between
from hoij._problem.problem import Problem
from hoij._problem.recipe import Feature
from hoij.models._design import Design, linear_prediction, linear_scoring, ridge, summed
from hoij.models._formulas.regression import Regression


@Regression
def robust(
    X: Any,
    y: Any,
    *,
    threshold: float = 1.345,
    l2: Any = 0.0,
    intercept: bool = True,
    sample_weight: Any = None,
) -> Problem:
    """Huber's Proposal 2: regression that limits the pull of residuals beyond `threshold` times the scale.

    The last entry of theta is the log of the scale, which estimates the standard deviation of normal errors.
    `l2` is added to the sum of `scale * huber(residual / scale)`. The other arguments are those of `glm`.
    """
    c = check_between("threshold", threshold, 0, np.inf)
    design = Design.of(X, intercept, sample_weight, y=y)
    rows = {"x": design.x, "y": design.column(y, "y"), "weight": design.weight}
    # Half the mean of the squared clipped residual under normal errors.
    half = np.array(ndtr(c) - 0.5 - c * np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi) + c**2 * ndtr(-c))
    root = np.sqrt(design.weight)
    sizes = np.abs(design.x).max(axis=0) + np.finfo(float).tiny
    beta = np.linalg.lstsq(design.x / sizes * root[:, None], rows["y"] * root)[0] / sizes
    spread = np.sqrt(np.average((rows["y"] - design.x @ beta) ** 2, weights=design.weight))
    count = np.count_nonzero(root)
    spent = half * design.weight.sum() / count * min(len(beta), count / 2)
    prior = Partial(_prior, ridge(design.strengths(l2)), np.asarray(spent))
    return design.problem(
        summed(Partial(_loss, np.array(c), half), rows, len(beta) + 1, prior=prior, minimises=True),
        linear_scoring(rows),
        call=design.call("robust", y=rows["y"], threshold=c, l2=design.stored(l2), intercept=design.intercept),
        start=np.append(beta, np.log(spread or 1.0)),
        names=(*design.names, "log_scale"),
        advice="If most rows are fitted exactly, the scale is zero: raise `threshold`, or use `models.glm`.",
        analytic=False,
        unimodal=True,  # It is convex in the coefficients and the scale.
        columns=(*design.columns(), Feature("response", "['y']", 0)),
        **design.predicting("identity"),
    )


def _loss(threshold: Array, half: Array, theta: Array, row: Any) -> Array:
    scale = jnp.exp(theta[-1])
    u = (row["y"] - linear_prediction(theta, row)) / scale
    huber = jnp.where(jnp.abs(u) <= threshold, u**2 / 2, threshold * (jnp.abs(u) - threshold / 2))
    return row["weight"] * scale * (half + huber)


def _prior(penalty: Any, spent: Array, theta: Array) -> Array:
    """The penalty, and the degrees of freedom that the coefficients take from the scale."""
    return penalty(theta) - spent * jnp.exp(theta[-1])
