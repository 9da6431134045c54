"""Huber regression with a jointly estimated scale.

A row's loss is `scale * (consistency + huber(residual / scale))`, which is convex in the coefficients and the scale.
The constant `consistency` makes the scale estimate the standard deviation of normal errors.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import ndtr

from hoij._errors import check_between
from hoij._problem.problem import Problem
from hoij._problem.recipe import Feature
from hoij._types import ColumnLike, Numbers, PyTree, TableLike
from hoij.models._design import Design, linear_prediction, linear_scoring, ridge, summed
from hoij.models._formulas.regression import Regression


@Regression
def robust(
    X: TableLike,
    y: ColumnLike,
    *,
    threshold: float = 1.345,
    l2: Numbers = 0.0,
    intercept: bool = True,
    sample_weight: ColumnLike = None,
    frequency: ColumnLike = None,
) -> Problem:
    """Huber's Proposal 2: regression that limits the pull of residuals beyond `threshold` times the scale.

    The last entry of theta is the log of the scale, which estimates the standard deviation of normal errors.
    `l2` is added to the sum of `scale * huber(residual / scale)`. The other arguments are those of `glm`.
    """
    c = check_between("threshold", threshold, 0, np.inf)
    design = Design.of(X, intercept, sample_weight, frequency=frequency, y=y)
    rows = {"x": design.x, "y": design.column(y, "y"), "weight": design.weight}
    # Half the mean of the squared clipped residual under normal errors.
    consistency = np.array(ndtr(c) - 0.5 - c * np.exp(-(c**2) / 2) / np.sqrt(2 * np.pi) + c**2 * ndtr(-c))
    # The start is the weighted least-squares fit, found on columns of a common scale.
    root_weight = np.sqrt(design.weight)
    scales = np.abs(design.x).max(axis=0) + np.finfo(float).tiny
    beta = np.linalg.lstsq(design.x / scales * root_weight[:, None], rows["y"] * root_weight)[0] / scales
    spread = np.sqrt(np.average((rows["y"] - design.x @ beta) ** 2, weights=design.weight))
    df_correction = consistency * design.weight.sum() / design.cases * min(len(beta), design.cases / 2)
    prior = Partial(_prior, ridge(design.strengths(l2)), np.asarray(df_correction))
    return design.problem(
        summed(Partial(_loss, np.array(c), consistency), rows, len(beta) + 1, prior=prior, minimises=True),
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


def _loss(threshold: Array, consistency: Array, theta: Array, row: PyTree) -> Array:
    scale = jnp.exp(theta[-1])
    u = (row["y"] - linear_prediction(theta, row)) / scale
    huber = jnp.where(jnp.abs(u) <= threshold, u**2 / 2, threshold * (jnp.abs(u) - threshold / 2))
    return row["weight"] * scale * (consistency + huber)


def _prior(penalty: Any, df_correction: Array, theta: Array) -> Array:
    """The ridge penalty, and a correction for the degrees of freedom that the coefficients take from the scale."""
    return penalty(theta) - df_correction * jnp.exp(theta[-1])
