"""Two-stage least squares."""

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
from hoij.models._absorb import Effects, absorbed_problem
from hoij.models._design import Design, linear_prediction, linear_scoring, summed
from hoij.models._formulas.regression import Regression

_WEAK = 10  # The usual least first-stage F statistic.
_EXOGENOUS = 1e-8  # The instruments leave less than this share of a regressor that is one of them.
_REMEDIES: dict[str, Any] = {"penalty": "", "advice": "The instruments must also predict each regressor."}


@Regression
def iv(X: Any, y: Any, Z: Any, *, intercept: bool = True, sample_weight: Any = None, absorb: Any = None) -> Problem:
    """Two-stage least squares. `Z` holds every instrument, the exogenous columns of `X` included.

    Every refit repeats both stages. With more instruments than regressors the sandwich therefore has a term for the
    first stage, which the textbook formula omits and which vanishes in large samples if the instruments are valid.
    The intercept, or the effects of `absorb`, are added to both `X` and `Z`. A warning names any regressor whose
    instruments are weak. The other arguments are those of `glm`.
    """
    design = Design.of(X, intercept, sample_weight, absorbs=absorb is not None, y=y, Z=Z)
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
    extra = q if q > p else 0
    return design.problem(
        summed(Partial(_score), rows, p + extra),
        linear_scoring(rows),
        call=call(),
        review=lambda _: _review_strength(design.names, root * design.x, root * rows["z"], np.count_nonzero(root)),
        start=np.zeros(p),
        prepare=lambda start, _: np.pad(start, (0, extra)),
        **design.predicting("identity"),
        **_REMEDIES,
    )


def _absorbed(design: Design, instruments: Design, y: np.ndarray, panel: Panel, **recipe: Any) -> Problem:
    """The equations of `_score`, with the smaller factors' dummies among both the regressors and the instruments."""
    overidentified, used = len(instruments.names) > len(design.names), panel.used
    effects = Effects(panel, 1 + overidentified)

    @cache
    def remainders() -> tuple[np.ndarray, np.ndarray]:
        return effects.check_left(design), effects.check_left(instruments, "instrument")

    @cache
    def build() -> Absorbed:
        remainders()
        (x, coefficients), (z, _) = (np.linalg.qr(effects.within(each.x[used])) for each in (design, instruments))
        # These pick the regressors and the instruments out of the columns x, z and dummies.
        columns = np.eye(x.shape[1] + z.shape[1] + effects.dummies)
        of_x, of_z, dummies = np.split(columns, np.cumsum([x.shape[1], z.shape[1]]), axis=1)
        regressors, tools = np.hstack([of_x @ coefficients, dummies]), np.hstack([of_z, dummies])
        reads, writes = regressors[None], tools.T[None]
        if overidentified:
            residual, explained = np.hstack([regressors, 0 * tools]), np.hstack([0 * regressors, tools])
            reads, writes = np.stack([residual, explained]), np.stack([explained.T, (residual + explained).T])
        y_within = effects.within(y[used])
        return effects.structure(np.hstack([x, z]), y_within, 0 * y_within, design, reads=reads, writes=writes)

    def review(_: Any) -> None:
        (x, z), root = remainders(), np.sqrt(design.weight[used])[:, None]
        _review_strength(design.names, root * x, root * z, len(x) - panel.parameters([]))

    return absorbed_problem(design, panel, build, y, review=review, **recipe)


def _review_strength(names: tuple[str, ...], x: np.ndarray, z: np.ndarray, n: int | np.integer) -> None:
    """Sanderson and Windmeijer's conditional F: how well `z` predicts what the other regressors leave of each one.

    `n` is the number of rows, less that of any absorbed effects.
    """
    basis, p, q = np.linalg.qr(z)[0], x.shape[1], z.shape[1]
    x = x / np.linalg.norm(x, axis=0)
    explained = basis.T @ x
    unexplained = x - basis @ explained
    endogenous = np.linalg.norm(unexplained, axis=0) > _EXOGENOUS * np.linalg.norm(x - x.mean(axis=0), axis=0) + 1e-14
    # Column j of the inverse of the second stage's Gram matrix is that remainder of regressor j, as a combination.
    half = np.linalg.inv(np.linalg.qr(explained, mode="r"))
    combinations = half @ half.T[:, endogenous]
    signal, noise = np.sum(half[endogenous] ** 2, axis=1), np.sum((unexplained @ combinations) ** 2, axis=0)
    strengths = signal / (q - p + 1) / (noise / max(n - q, 1))
    weak = [
        f"{name} (F = {f:.2g})" for name, f in zip(np.array(names)[endogenous], strengths, strict=True) if f < _WEAK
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
