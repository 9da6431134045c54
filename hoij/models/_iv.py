"""Two-stage least squares."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import FitError, InputError, listed, warn
from hoij._problem.problem import Problem
from hoij._solve.factor import dependent_columns
from hoij.models._design import Design, linear_prediction, linear_scoring, summed
from hoij.models._formula import Regression

_WEAK = 10  # The usual least first-stage F statistic.
_EXOGENOUS = 1e-8  # The instruments leave less than this share of a regressor that is one of them.


@Regression
def iv(X: Any, y: Any, Z: Any, *, intercept: bool = True, sample_weight: Any = None) -> Problem:
    """Two-stage least squares. `Z` holds every instrument, the exogenous columns of `X` included.

    Every refit repeats both stages. With more instruments than regressors the sandwich therefore has a term for the
    first stage, which the textbook formula omits and which vanishes in large samples if the instruments are valid.
    The intercept is added to both `X` and `Z`. A warning names any regressor whose instruments are weak. The other
    arguments are those of `glm`.
    """
    design = Design.of(X, intercept, sample_weight, y=y, Z=Z)
    instruments = Design.of(Z, intercept, None if design.present is None else design.weight, name="Z")
    if instruments.n != design.n:
        raise InputError(f"`X` has {design.n:,} rows and `Z` has {instruments.n:,}. Give them the same rows.")
    p, q = len(design.names), len(instruments.names)
    if q < p:
        raise InputError(f"There are {q} instruments for {p} regressors. Put the exogenous columns of `X` in `Z` too.")
    root = np.sqrt(design.weight)[:, None]
    if len(dependent := dependent_columns(root * instruments.x)):
        names = listed(instruments.names[j] for j in dependent)
        raise FitError(f"The instruments {names} are linearly dependent. Drop one of them.")
    # The estimate depends only on the span of the instruments, and an orthonormal basis is the best conditioned.
    rows = {"x": design.x, "y": design.column(y, "y"), "z": np.linalg.qr(instruments.x)[0], "weight": design.weight}
    extra = q if q > p else 0
    return design.problem(
        summed(Partial(_score), rows, p + extra),
        linear_scoring(rows),
        call=design.call("iv", y=rows["y"], Z=instruments.table, intercept=design.intercept),
        review=lambda _: _review_strength(design, root * rows["z"]),
        start=np.zeros(p),
        prepare=lambda start, _: np.pad(start, (0, extra)),
        penalty="",
        advice="The instruments must also predict each regressor.",
    )


def _review_strength(design: Design, z: np.ndarray) -> None:
    """Sanderson and Windmeijer's conditional F: how well `z` predicts what the other regressors leave of each one."""
    x, basis = np.sqrt(design.weight)[:, None] * design.x, np.linalg.qr(z)[0]
    (p, q), n = (x.shape[1], z.shape[1]), np.count_nonzero(design.weight)
    x /= np.linalg.norm(x, axis=0)
    explained = basis.T @ x
    unexplained = x - basis @ explained
    endogenous = np.linalg.norm(unexplained, axis=0) > _EXOGENOUS * np.linalg.norm(x - x.mean(axis=0), axis=0) + 1e-14
    # Column j of the inverse of the second stage's Gram matrix is that remainder of regressor j, as a combination.
    half = np.linalg.inv(np.linalg.qr(explained, mode="r"))
    combinations = half @ half.T[:, endogenous]
    signal, noise = np.sum(half[endogenous] ** 2, axis=1), np.sum((unexplained @ combinations) ** 2, axis=0)
    strengths = signal / (q - p + 1) / (noise / max(n - q, 1))
    weak = [
        f"{name} (F = {f:.2g})"
        for name, f in zip(np.array(design.names)[endogenous], strengths, strict=True)
        if f < _WEAK
    ]
    if weak:
        warn(
            f"The instruments are weak for {listed(weak)}, so the estimate can be wild and its standard errors "
            "misleading. If such a regressor is exogenous, put it among the instruments too (in a formula, after the "
            "`|`). Otherwise find stronger instruments."
        )


def _score(theta: Array, row: Any) -> Array:
    """With the residual's regression on the instruments as auxiliary parameters, this is linear in the weights."""
    residual, auxiliary = row["y"] - linear_prediction(theta, row), theta[len(row["x"]) :]
    if not len(auxiliary):
        return row["weight"] * residual * row["z"]
    explained = row["z"] @ auxiliary
    return row["weight"] * jnp.concatenate([explained * row["x"], (explained - residual) * row["z"]])
