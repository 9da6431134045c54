"""Two-stage least squares.

There are p regressors x and q instruments z. With q = p, the estimating equation is the sum of `z * residual`. With
more instruments, the q coefficients of the residual's regression on z follow theta as auxiliary parameters, which users
never see. That keeps the equation a sum over rows, and so linear in the weights.
"""

from functools import cache, partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import FitError, InputError, listed, warn
from hoij._inputs.panel import Panel
from hoij._linalg.equilibrated import dependent_columns
from hoij._problem.absorbed import Absorbed
from hoij._problem.problem import Problem
from hoij._types import ColumnLike, PyTree, TableLike
from hoij.models._absorb import Effects, absorbed_problem
from hoij.models._design import Absorb, Design, linear_prediction, linear_scoring, summed
from hoij.models._formulas.regression import Regression

_WEAK = 10  # Instruments with a smaller first-stage F statistic are weak, by the usual rule of thumb.
# A regressor is exogenous, and so one of the instruments, if they leave less than this share of its centred norm.
_EXOGENOUS = 1e-8
# The fields of the recipe that advise the user when a fit fails. This model takes no penalty.
_REMEDIES: dict[str, Any] = {"penalty": "", "advice": "The instruments must also predict each regressor."}


@Regression
def iv(
    X: TableLike,
    y: ColumnLike,
    Z: TableLike,
    *,
    intercept: bool = True,
    sample_weight: ColumnLike = None,
    absorb: Absorb = None,
    frequency: ColumnLike = None,
) -> Problem:
    """Two-stage least squares. `Z` holds every instrument, the exogenous columns of `X` included.

    Every refit repeats both stages. With more instruments than regressors the sandwich therefore has a term for the
    first stage, which the textbook formula omits and which vanishes in large samples if the instruments are valid.
    The intercept, or the effects of `absorb`, are added to both `X` and `Z`. A warning names any regressor whose
    instruments are weak. The other arguments are those of `glm`.
    """
    design = Design.of(X, intercept, sample_weight, frequency=frequency, absorbs=absorb is not None, y=y, Z=Z)
    weight = None if design.present is None else design.weight
    instruments = Design.of(Z, intercept, weight, name="Z", absorbs=absorb is not None)
    if instruments.n != design.n:
        raise InputError(f"`X` has {design.n:,} rows and `Z` has {instruments.n:,}. Give them the same rows.")
    p, q = len(design.names), len(instruments.names)
    if q < p:
        raise InputError(f"There are {q} instruments for {p} regressors. Put the exogenous columns of `X` in `Z` too.")
    response = design.column(y, "y")
    call = partial(design.call, "iv", y=response, Z=instruments.table, intercept=design.intercept)
    if absorb is not None:
        panel = design.panel(absorb)
        recipe = {"call": call(absorb=panel.given), **design.predicting("identity", panel=panel), **_REMEDIES}
        return _absorbed(design, instruments, response, panel, **recipe)
    root = np.sqrt(design.weight)[:, None]
    if len(dependent := dependent_columns(root * instruments.x)):
        names = listed(instruments.names[j] for j in dependent)
        raise FitError(f"The instruments {names} are linearly dependent. Drop one of them.")
    # The estimate depends only on the span of the instruments, and an orthonormal basis is the best conditioned.
    rows = {"x": design.x, "y": response, "z": np.linalg.qr(instruments.x)[0], "weight": design.weight}
    auxiliary = q if q > p else 0
    return design.problem(
        summed(Partial(_score), rows, p + auxiliary),
        linear_scoring(rows),
        call=call(),
        review=lambda _: _review_strength(design.names, root * design.x, root * rows["z"], design.cases),
        start=np.zeros(p),
        prepare=lambda start, _: np.pad(start, (0, auxiliary)),
        **design.predicting("identity"),
        **_REMEDIES,
    )


def _absorbed(design: Design, instruments: Design, y: np.ndarray, panel: Panel, **recipe: Any) -> Problem:
    """The problem with absorbed effects.

    Its equations are those of `_score`, with the smaller factors' dummies among both the regressors and the
    instruments.
    """
    overidentified, used = len(instruments.names) > len(design.names), panel.used
    effects = Effects(panel, 1 + overidentified)

    @cache
    def residuals() -> tuple[np.ndarray, np.ndarray]:
        return effects.checked_residuals(design), effects.checked_residuals(instruments, "instrument")

    @cache
    def build() -> Absorbed:
        residuals()  # It raises if the effects absorb a regressor or an instrument.
        (x, coefficients), (z, _) = (np.linalg.qr(effects.within(each.x[used])) for each in (design, instruments))
        # `regressors` and `basis` pick the regressors and the instruments out of the columns x, z and dummies.
        columns = np.eye(x.shape[1] + z.shape[1] + effects.dummies)
        of_x, of_z, dummies = np.split(columns, np.cumsum([x.shape[1], z.shape[1]]), axis=1)
        regressors, basis = np.hstack([of_x @ coefficients, dummies]), np.hstack([of_z, dummies])
        reads, writes = regressors[None], basis.T[None]
        if overidentified:  # A row has two linear indices: its residual, and the instruments' fit of that.
            residual, explained = np.hstack([regressors, 0 * basis]), np.hstack([0 * regressors, basis])
            reads, writes = np.stack([residual, explained]), np.stack([explained.T, (residual + explained).T])
        y_within = effects.within(y[used])
        return effects.structure(np.hstack([x, z]), y_within, 0 * y_within, design, reads=reads, writes=writes)

    def review(_: Any) -> None:
        (x, z), root = residuals(), np.sqrt(design.weight[used])[:, None]
        _review_strength(design.names, root * x, root * z, len(x) - panel.parameters([]))

    return absorbed_problem(design, panel, build, y, review=review, **recipe)


def _review_strength(names: tuple[str, ...], x: np.ndarray, z: np.ndarray, n: int | np.integer) -> None:
    """Warn of weak instruments, by Sanderson and Windmeijer's conditional F statistic.

    For each regressor, that measures how well `z` predicts the part of it that the other regressors leave. `x` and `z`
    have shapes (rows, p) and (rows, q), and are scaled by the roots of the sample weights. `n` is the number of rows,
    less the number of any absorbed effects.
    """
    basis, p, q = np.linalg.qr(z)[0], x.shape[1], z.shape[1]
    x = x / np.linalg.norm(x, axis=0)
    explained = basis.T @ x
    unexplained = x - basis @ explained
    endogenous = np.linalg.norm(unexplained, axis=0) > _EXOGENOUS * np.linalg.norm(x - x.mean(axis=0), axis=0) + 1e-14
    # Column j of the inverse of the second stage's Gram matrix combines the regressors into the part of regressor j
    # that the others leave.
    inverse_root = np.linalg.inv(np.linalg.qr(explained, mode="r"))
    combinations = inverse_root @ inverse_root.T[:, endogenous]
    signal = np.sum(inverse_root[endogenous] ** 2, axis=1)
    noise = np.sum((unexplained @ combinations) ** 2, axis=0)
    statistics = signal / (q - p + 1) / (noise / max(n - q, 1))
    named = zip(np.array(names)[endogenous], statistics, strict=True)
    if weak := [f"{name} (F = {f:.2g})" for name, f in named if f < _WEAK]:
        warn(
            f"The instruments are weak for {listed(weak)}, so the estimate can be wild and its standard errors "
            "misleading. If such a regressor is exogenous, put it among the instruments too (in a formula, after the "
            "`|`). Otherwise find stronger instruments."
        )


def _score(theta: Array, row: PyTree) -> Array:
    """One row's estimating function. theta holds the p coefficients, and then any q auxiliary parameters."""
    residual, auxiliary = row["y"] - linear_prediction(theta, row), theta[len(row["x"]) :]
    if not len(auxiliary):
        return row["weight"] * residual * row["z"]
    explained = row["z"] @ auxiliary
    return row["weight"] * jnp.concatenate([explained * row["x"], (explained - residual) * row["z"]])
