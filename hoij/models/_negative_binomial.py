"""Negative binomial regression, with the dispersion estimated."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import FitError
from hoij._jaxpr.gamma import gammaln
from hoij._problem.problem import Problem, own_likelihood
from hoij._problem.recipe import Scoring
from hoij._solve.fit import fit
from hoij._types import ColumnLike, Numbers, PyTree, TableLike
from hoij.models._design import Design, linear_prediction, ridge, summed
from hoij.models._formulas.regression import Regression
from hoij.models._glm import glm, response
from hoij.models._special import softplus

_NO_OVERDISPERSION = "If the counts vary no more than Poisson counts, r is infinite: use `models.glm(X, y, 'poisson')`."


@Regression
def negative_binomial(
    X: TableLike,
    y: ColumnLike,
    *,
    l2: Numbers = 0.0,
    intercept: bool = True,
    offset: ColumnLike = None,
    sample_weight: ColumnLike = None,
    frequency: ColumnLike = None,
) -> Problem:
    """Regression for counts with mean `mu = exp(eta)` and variance `mu + mu**2 / r`.

    The last entry of theta is log r, which every refit estimates again. Cross-validation reports the negative
    log-likelihood, since a deviance falls as r does, however badly the mean fits. The arguments are those of `glm`.
    """
    design = Design.of(X, intercept, sample_weight, frequency=frequency, y=y, offset=offset)
    counts, offset = response(y, "negative binomial", design), design.offset(offset)
    rows = {"x": design.x, "y": counts, "offset": offset, "weight": design.weight}
    start, penalty = np.zeros(len(design.names) + 1), ridge(design.strengths(l2))
    l2 = design.stored(l2)  # It is now by position, since the Poisson fit below has no column names.

    def prepare(given: np.ndarray, _: Any) -> np.ndarray:
        """Unless the user gave a start, start from the Poisson fit and a moment estimate of r."""
        if given.any():
            return given
        features, weight = design.x[:, design.intercept :], design.weight
        poisson = glm(features, counts, "poisson", l2=l2, intercept=intercept, offset=offset, sample_weight=weight)
        try:
            beta = fit(poisson).theta
        except FitError:  # The full search fails too, and its message has the right names.
            return given
        mean = np.exp(design.x @ beta + offset)
        excess = weight @ ((counts - mean) ** 2 - counts)  # The variance beyond Poisson's, which is mu**2 / r.
        return np.append(beta, np.log(weight @ mean**2 / excess) if excess > 0 else 3.0)

    return design.problem(
        summed(Partial(_loss), rows, len(start), prior=penalty, minimises=True),
        Scoring(rows, counts, Partial(_mean), Partial(_negative_log_likelihood), name="negative log-likelihood"),
        call=design.call("negative_binomial", y=counts, l2=l2, intercept=design.intercept, offset=offset),
        start=start,
        names=(*design.names, "log_r"),
        prepare=prepare,
        advice=_NO_OVERDISPERSION,
        analytic=False,  # As r grows, rounding in gammaln can fake a root.
        dispersion="fixed",
        likelihood=own_likelihood,
        columns=design.columns(),
        **design.predicting("log", offset),
    )


def _mean(theta: Array, row: PyTree) -> Array:
    return jnp.exp(linear_prediction(theta, row) + row["offset"])


def _negative_log_likelihood(theta: Array, row: PyTree) -> Array:
    r, y = jnp.exp(theta[-1]), row["y"]
    log_ratio = linear_prediction(theta, row) + row["offset"] - theta[-1]  # log(mu / r)
    return (r + y) * softplus(log_ratio) - y * log_ratio + gammaln(r) - gammaln(y + r) + gammaln(y + 1)


def _loss(theta: Array, row: PyTree) -> Array:
    return row["weight"] * _negative_log_likelihood(theta, row)
