"""`models.mixed`: reading its arguments, and making the problem whose rows are the groups."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from scipy.special import gammaln

from hoij._errors import InputError, check_choice
from hoij._inputs.arrays import take_rows
from hoij._inputs.encoding import plain_labels
from hoij._inputs.new_rows import GroupReader
from hoij._inputs.source import Members, Source
from hoij._problem.problem import Problem
from hoij._problem.recipe import Call, Likelihood, Recipe
from hoij._types import ColumnLike, TableLike
from hoij.models._design import Design
from hoij.models._families import FAMILIES
from hoij.models._formulas.random_effects import MixedModel
from hoij.models._glm import Glm, Outcomes, has_two_columns, null_intercept, response
from hoij.models._mixed import laplace, linear
from hoij.models._mixed.parameters import mirrors_of, names_of, spreads_table

MixedFamily: TypeAlias = Literal["gaussian", "binomial", "poisson"]

_START_SPREAD = 0.5  # The effects start with this spread in the linear predictor, as a share of any residual spread.
_DEPENDENT = 1e-7  # The least singular value of Z's scaled columns, as a share of the largest.
_ADVICE = "Each random effect needs groups with several rows, in which its column varies."


@MixedModel
def mixed(
    X: TableLike,
    y: ColumnLike,
    family: MixedFamily,
    groups: ColumnLike,
    *,
    Z: TableLike = None,
    reml: bool = False,
    intercept: bool = True,
    offset: ColumnLike = None,
) -> Problem:
    """A regression in which each group has random effects, from one normal distribution with any covariance.

    The problem's rows are the groups, in their declared or sorted order, so every refit weighs or drops whole groups.
    theta is a dictionary. It has the "coefficients", the "cholesky" factor of the effects' covariance (its lower
    triangle, by rows), and for a gaussian model the residuals' "log_scale". A variance of zero is a value like any
    other. `Fit.local` holds the groups' predicted effects, and a held-out group is scored by its marginal likelihood.

    Parameters
    ----------
    X, y, intercept, offset
        As for `glm`.
    family : {"gaussian", "binomial", "poisson"}
        The last two have the logit and log links, and use Laplace's approximation, as lme4's `glmer` does.
    groups : array with a label for each row of `X`
        The groups may have any sizes.
    Z : array or data frame, optional
        A column for each random effect. By default there is only a random intercept. None is added to a `Z` of your
        own.
    reml : bool
        For "gaussian": whether to maximise the restricted likelihood.

    Examples
    --------
    >>> y, groups = [1.0, 3.0, 5.0, 7.0, 9.0, 11.0], [0, 0, 1, 1, 2, 2]
    >>> fit = hoij.fit(hoij.models.mixed(np.empty((6, 0)), y, "gaussian", groups, reml=True))
    >>> fit.theta["coefficients"].round(3), (fit.theta["cholesky"] ** 2).round(3)
    (array([6.]), array([15.]))
    """
    check_choice("family", family, get_args(MixedFamily))
    if reml and family != "gaussian":
        raise InputError(f"`reml` is for the gaussian family, not {family!r}. Omit it.")
    source = Source.shared_by(X=X, y=y, groups=groups, Z=Z, offset=offset)
    outcomes = Outcomes.of(y, None) if family == "binomial" and has_two_columns(y) else None
    design = Design.of(X, intercept, None if outcomes is None else outcomes.trials)
    effects = _effects_design(Z, design)
    codes, levels = source.column(groups, "groups", design.n).labels(design.present)
    if len(levels) < 2:
        raise InputError("`groups` has only one label, so the effects have no spread to estimate. Use `models.glm`.")
    data = {"y": response(y if outcomes is None else outcomes.proportions, family, design), "weight": design.weight}
    data |= {"offset": design.offset(offset), "x": design.x, "z": effects.x}
    link = next(iter(FAMILIES[family]))
    model = Glm(family, FAMILIES[family][link])
    if family == "gaussian":
        fields = _linear(data, codes, reml=bool(reml))
    else:
        constants = gammaln(data["y"] + 1) * (family == "poisson") if outcomes is None else -outcomes.log_coefficients
        fields = _by_laplace(model, design, *take_rows((data, codes, constants), codes >= 0))
    names = names_of(design.names, effects.names, has_scale=family == "gaussian")
    predicting = design.predicting(link, data["offset"], part="coefficients")
    group_reader = GroupReader(plain_labels(levels), None if Z is None else effects.encoding)
    stored = {"y": data["y"] if outcomes is None else outcomes.counts, "groups": levels[codes]}
    stored |= {"X": design.table, "Z": None if Z is None else effects.table, "offset": data["offset"]}
    recipe = Recipe(
        n=len(levels),
        call=Call("models.mixed", stored | {"family": family, "reml": reml, "intercept": design.intercept}),
        names=names,
        mirrors=mirrors_of(fields["start"]["cholesky"], len(effects.names), len(levels), len(names)),
        members=Members(codes, source),
        notes=partial(spreads_table, effects.names),
        reader=replace(predicting["reader"], groups=group_reader),
        prediction=predicting["prediction"],
        analytic=True,
        dispersion="fixed",
        advice=_ADVICE,
        **fields,
    )
    return Problem(_recipe=recipe)


def _effects_design(Z: TableLike, design: Design) -> Design:
    """The checked columns of the random effects, for the rows of `design`."""
    effects = Design.of(np.empty((design.n, 0)) if Z is None else Z, Z is None, None, name="Z")
    if effects.n != design.n:
        raise InputError(f"`Z` has {effects.n:,} rows, and `X` {design.n:,}. Give each one for every observation.")
    values = np.linalg.svd(effects.x / np.maximum(np.linalg.norm(effects.x, axis=0), 1e-300), compute_uv=False)
    if len(values) < len(effects.names) or not values[-1] > _DEPENDENT * values[0]:
        raise InputError("The columns of `Z` are linearly dependent, or nearly so. Drop one, or centre them.")
    return effects


def _linear(data: dict[str, np.ndarray], codes: np.ndarray, *, reml: bool) -> dict[str, Any]:
    """The recipe's fields for a gaussian model, which starts from least squares."""
    x, y = data["x"], data["y"] - data["offset"]
    lengths = np.maximum(np.linalg.norm(x, axis=0), 1e-300)
    coefficients = np.linalg.lstsq(x / lengths, y)[0] / lengths
    scale = float(np.std(y - x @ coefficients)) or 1.0
    structure, scoring = linear.linear_model(data["z"], x, y, codes, scale, reml=reml)
    start = {"cholesky": scale * _first_root(data["z"]), "coefficients": coefficients, "log_scale": np.log(scale)}
    fields = {"start": start, "local": partial(linear.with_effects, scoring.inputs)}
    return fields | _with_likelihood(structure, scoring) | ({"likelihood": None} if reml else {})


def _by_laplace(model: Glm, design: Design, data: Any, codes: np.ndarray, constants: np.ndarray) -> dict[str, Any]:
    """The recipe's fields for a binomial or Poisson model."""
    start = {"cholesky": _first_root(data["z"]), "coefficients": design.start(null_intercept(model, data))}
    fields = {"start": start, "local": laplace.with_effects}
    return fields | _with_likelihood(*laplace.laplace_model(model, data, codes, constants))


def _with_likelihood(structure: Any, scoring: Any) -> dict[str, Any]:
    return {
        "build": lambda *_: structure,
        "scoring": lambda *_: scoring._replace(name="marginal negative log-likelihood"),
        "likelihood": lambda *_: Likelihood(scoring.loss, scoring.inputs),
    }


def _first_root(z: np.ndarray) -> np.ndarray:
    """A start for the Cholesky factor that does not depend on how the columns of `z` are centred or scaled."""
    q = z.shape[1]
    inverse = np.linalg.inv(linear.triangular_factor(z)) * np.sqrt(len(z) / q)
    return _START_SPREAD * linear.triangular_factor(inverse.T).T[np.tril_indices(q)]
