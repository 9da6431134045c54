"""Two-stage least squares."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import FitError, InputError, listed
from hoij._inputs.arrays import vector
from hoij._problem.problem import Problem
from hoij._solve.factor import dependent, factorize
from hoij.models._design import Design, linear_prediction, linear_scoring, summed
from hoij.models._formula import Regression


@Regression
def iv(X: Any, y: Any, Z: Any, *, intercept: bool = True, sample_weight: Any = None) -> Problem:
    """Two-stage least squares. `Z` holds every instrument, the exogenous columns of `X` included.

    Every refit repeats both stages. With more instruments than regressors the sandwich therefore has a term for the
    first stage, which the textbook formula omits and which vanishes in large samples if the instruments are valid.
    The intercept is added to both `X` and `Z`. The other arguments are those of `glm`.
    """
    design = Design.of(X, intercept, sample_weight, y=y, Z=Z)
    instruments = Design.of(Z, intercept, None, name="Z")
    if instruments.n != design.n:
        raise InputError(f"`X` has {design.n:,} rows and `Z` has {instruments.n:,}. Give them the same rows.")
    p, q = len(design.names), len(instruments.names)
    if q < p:
        raise InputError(f"There are {q} instruments for {p} regressors. Put the exogenous columns of `X` in `Z` too.")
    z = instruments.x
    if factorize(gram := (z.T * design.weight) @ z) is None:
        names = listed(instruments.names[j] for j in dependent(gram))
        raise FitError(f"The instruments {names} are linearly dependent. Drop one of them.")
    # The estimate depends only on the span of the instruments, and an orthonormal basis is the best conditioned.
    rows = {"x": design.x, "y": vector(y, "y", design.n), "z": np.linalg.qr(z)[0], "weight": design.weight}
    extra = q if q > p else 0
    return design.problem(
        summed(Partial(_score), rows, p + extra),
        linear_scoring(rows),
        start=np.zeros(p),
        prepare=lambda start, _: np.pad(start, (0, extra)),
        penalty="",
        advice="The instruments must also predict each regressor.",
    )


def _score(theta: Array, row: Any) -> Array:
    """With the residual's regression on the instruments as auxiliary parameters, this is linear in the weights."""
    residual, auxiliary = row["y"] - linear_prediction(theta, row), theta[len(row["x"]) :]
    if not len(auxiliary):
        return row["weight"] * residual * row["z"]
    explained = row["z"] @ auxiliary
    return row["weight"] * jnp.concatenate([explained * row["x"], (explained - residual) * row["z"]])
