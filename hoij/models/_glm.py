"""Generalized linear models.

`glm` checks its arguments and then chooses how the problem is solved: with absorbed effects (`_absorb.py`), in the span
of its rows or as a `Sparse` structure (`_wide.py`), or else as a dense linear index. There are n rows, and eta is a
row's linear predictor. `l1` and `l2`, once checked, hold a penalty for each entry of theta.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy.special import gammaln

from hoij._errors import InputError, check_choice, listed, warn
from hoij._inputs.arrays import check_finite, floats, vector
from hoij._inputs.columns import Column, Kind
from hoij._inputs.matrices import is_sparse
from hoij._inputs.penalties import is_penalised
from hoij._inputs.source import Source
from hoij._inputs.tables import Table
from hoij._problem.problem import Problem, index_structure, reading, revised
from hoij._problem.recipe import Feature, Likelihood, Scoring
from hoij._problem.sparse import RowSum, Sparse
from hoij._problem.structure import Structure
from hoij._types import ColumnLike, Numbers, PyTree, TableLike
from hoij.models._absorb import absorbed_glm
from hoij.models._cells import review_cells
from hoij.models._design import Absorb, Design, check_range, linear_prediction, ridge, summed
from hoij.models._families import FAMILIES, Family, FamilyName, LinkName, negative_log_likelihood
from hoij.models._formulas.regression import Regression
from hoij.models._wide import in_span, needs_sparse, suits_span

# The families and links whose derivatives `error_bound` can bound.
_BOUNDED = {("gaussian", "identity"), ("binomial", "logit"), ("poisson", "log")}


@Regression
def glm(
    X: TableLike,
    y: ColumnLike,
    family: FamilyName,
    *,
    link: LinkName | None = None,
    l1: Numbers = 0.0,
    l2: Numbers = 0.0,
    intercept: bool = True,
    offset: ColumnLike = None,
    sample_weight: ColumnLike = None,
    absorb: Absorb = None,
    frequency: ColumnLike | bool = None,
) -> Problem:
    """A generalized linear model. theta is flat, with the intercept first.

    Parameters
    ----------
    X : array, data frame or SciPy sparse matrix of shape (n, p)
        A categorical column becomes an indicator for each level but the first.
    y : array of shape (n,)
        For "binomial": zeros and ones, proportions, two columns of successes and failures, or two labels, of which the
        later in declared or sorted order is the success.
    family : {"gaussian", "binomial", "poisson", "gamma"}
    link : str, optional
        For "binomial": "logit" (the default), "probit" or "cloglog". The other families have one each: "identity",
        "log" and "log".
    l1 : float or array of shape (p,)
        Adds `sum(l1 * abs(beta))` to the summed negative log-likelihood: the lasso, or with `l2` the elastic net. It is
        n times the `alpha` of scikit-learn's `Lasso`. The intercept is not penalised.
    l2 : float or array of shape (p,)
        Adds `sum(l2 * beta^2) / 2`, so it is scikit-learn's `1 / C`, or `alpha` for ridge. With either penalty, `X` may
        have any number of columns.
    intercept : bool
    offset : array of shape (n,), optional
        Added to the linear predictor.
    sample_weight : array of shape (n,), optional
        Multiplies a row's loss. The row stays one unit of resampling. A row of zero weight counts as absent.
    absorb : array of shape (n,), or a tuple of them, optional
        For "gaussian" and "poisson": the labels of factors with a fixed effect for each level. The effects are
        estimated in every refit, but are not in theta, which then has no intercept.
    frequency : array of shape (n,), or True, optional
        How many equal, independent cases each row stands for. Every method then treats the data as it would the
        repeated rows. With successes and failures, True makes each trial a case. The fit then has two rows for each of
        yours: its successes, and then its failures.

    Examples
    --------
    >>> fit = hoij.fit(hoij.models.glm([0, 0, 0, 1, 1, 1], [1, 2, 3, 3, 4, 5], "poisson"))
    >>> np.exp(fit.theta).round(3)
    array([2., 2.])
    """
    check_choice("family", family, FAMILIES)
    link = next(iter(FAMILIES[family])) if link is None else link
    check_choice("link", link, FAMILIES[family])
    source = Source.shared_by(X=X, y=y, sample_weight=sample_weight, offset=offset, frequency=frequency)
    outcomes = None
    if family == "binomial" and has_two_columns(y):
        outcomes = Outcomes.of(y, sample_weight)
        y, sample_weight = outcomes.proportions, outcomes.trials * outcomes.weight
    absorbs, selects, shrinks = absorb is not None, is_penalised(l1=l1), is_penalised(l2=l2)
    if absorbs and family not in ("gaussian", "poisson"):
        raise InputError(
            f"`absorb` is for the gaussian and poisson families, not {family!r}. Put the factor in `X` as a "
            "categorical column, or in the formula as `C(factor)`."
        )
    if absorbs and (selects or is_sparse(X)):
        raise InputError(
            "`absorb` does not combine with `l1` or a sparse `X`. Put the factor in `X` as indicator columns, and give "
            "those an `l1` of zero."
        )
    any_width = (selects or shrinks) and not absorbs
    by_trials = frequency is True and outcomes is not None
    kinds: dict[str, Any] = {"absorbs": absorbs, "takes_sparse": not absorbs, "any_width": any_width}
    design = Design.of(X, intercept, sample_weight, frequency=None if by_trials else frequency, **kinds)
    design = replace(design, source=source)
    if by_trials and outcomes is not None:
        return _by_trials(design, outcomes, offset, link=link, l1=design.stored(l1, "l1"), l2=design.stored(l2))
    model = Glm(family, FAMILIES[family][link])
    data = {"y": response(y, family, design), "offset": design.offset(offset), "weight": design.weight}
    if family == "binomial" and outcomes is None and design.frequency is not None:
        _check_single_trials(data["y"] * (design.weight > 0))
    # The arguments that make the problem again, when a stored one is opened.
    options = {"family": family, "link": link, "l2": design.stored(l2), "intercept": design.intercept}
    options |= {"l1": design.stored(l1, "l1")} if selects else {}
    options |= {"y": data["y"]} if outcomes is None else {"y": outcomes.counts, "sample_weight": outcomes.weight}
    call = partial(design.call, "glm", offset=data["offset"], **options)
    l1, l2 = design.strengths(l1, "l1"), design.strengths(l2)
    poisson = family == "poisson"
    numeric = family != "binomial" or not np.isin(data["y"], (0, 1)).all()  # Zeros and ones are class labels.
    panel = None if absorb is None else design.panel(absorb, data["y"] if poisson else None)
    recipe = design.predicting(link, data["offset"], panel, numeric=numeric) | _dispersion(family)
    if family in ("binomial", "poisson"):
        cases = data["y"] if poisson else design.case_weight if outcomes is None else outcomes.trials
        parameters = int(np.sum(l1 + l2 == 0)) + (0 if panel is None else panel.parameters([]))
        recipe["review"] = partial(review_cells, design, family, cases, parameters)
    if panel is not None:
        columns = (*design.columns(), Feature("response", "['y']", 0, continuous=not poisson))
        recipe |= {"call": call(absorb=panel.given), "columns": columns}
        return absorbed_glm(design, panel, data, ridge(l2) if l2.any() else None, poisson=poisson, **recipe)
    dense_problem = partial(_dense_problem, model, data, outcomes)
    if suits_span(design, l1, l2):
        return in_span(design, l2, dense_problem, names=design.names, call=call(), **recipe)
    if not needs_sparse(design, l1, may_pad=True):
        return revised(dense_problem(design, l2), call=call(), **recipe)
    return _sparse_problem(model, data, design, l1, l2, call=call(), **recipe)


def _check_single_trials(y: np.ndarray) -> None:
    if len(rows := np.flatnonzero(y % 1)):
        raise InputError(
            f"`y` is a proportion in rows {listed(rows)}, but each case of a `frequency` is a success or a failure. "
            "Pass the successes and the failures as two columns of `y`, with `frequency=True`."
        )


def _by_trials(design: Design, outcomes: "Outcomes", offset: ColumnLike, **options: Any) -> Problem:
    """The binomial problem in which each row's successes, and its failures, are rows with those frequencies."""
    rows = np.arange(design.n).repeat(2)
    options |= {"offset": design.offset(offset)[rows], "sample_weight": outcomes.weight[rows]}
    X, y = Table(design.table.values[rows], design.table.names), np.tile([1.0, 0.0], design.n)
    problem = glm(X, y, "binomial", intercept=design.intercept, frequency=outcomes.counts.ravel(), **options)
    return reading(revised(problem, source=Source(unsplit=design.source)), encoding=design.encoding)


def sparse_glm(X: Any, y: Any, family: str, *, l1: Any, l2: Any, intercept: bool, sample_weight: Any) -> Problem:
    """A penalised `glm` with a `Sparse` structure whatever its design, for penalties that depend on the weights."""
    design = Design.of(X, intercept, sample_weight, takes_sparse=True, any_width=True)
    link, functions = next(iter(FAMILIES[family].items()))
    data = {"y": response(y, family, design), "offset": design.offset(None), "weight": design.weight}
    recipe = design.predicting(link, data["offset"], numeric=family != "binomial") | _dispersion(family)
    l1, l2 = design.strengths(l1, "l1"), design.strengths(l2)
    return _sparse_problem(Glm(family, functions), data, design, l1, l2, call=design.call("glm", y=data["y"]), **recipe)


def _dispersion(family: str) -> dict[str, Any]:
    """The recipe's field `dispersion`."""
    return {"dispersion": family if family in ("gaussian", "gamma") else "fixed"}


def _sparse_problem(model: "Glm", data: Any, design: Design, l1: np.ndarray, l2: np.ndarray, **recipe: Any) -> Problem:
    """The problem with a `Sparse` structure. `data` holds "y", "offset" and "weight", each of shape (n,)."""
    total = RowSum(Partial(Glm.index_loss, model), data)
    affine = model.name == "gaussian"
    structure = Sparse.of_design(design.x, n=design.n, total=total, l1=l1, l2=l2, convex=True, affine=affine)
    recipe |= {"start": design.start(null_intercept(model, data)), "self_concordance": model.family.self_concordance}
    return design.problem(structure, _scoring(model, data), **recipe)


def _dense_problem(model: "Glm", data: Any, outcomes: "Outcomes | None", design: Design, l2: np.ndarray) -> Problem:
    """The problem as a dense linear index with a ridge penalty. `in_span` calls it with a reduced design."""
    rows = {"x": design.x, **data}
    return design.problem(
        index_structure(Partial(Glm.index_loss, model), design.x, data, ridge(l2), convex=True),
        _scoring(model, rows),
        start=design.start(null_intercept(model, data)),
        self_concordance=model.family.self_concordance,
        family=model.name if (model.name, model.family.link_name) in _BOUNDED else None,
        likelihood=partial(_likelihood, model, design, rows, outcomes),
        columns=(*design.columns(), Feature("response", "['data']['y']", 0, continuous=model.name == "gaussian")),
    )


def _scoring(model: "Glm", rows: Any) -> Scoring:
    predict, score = Partial(Glm.predict, model), Partial(Glm.score, model)
    return Scoring(rows, rows["y"], predict, score, name=model.family.score_name)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Glm:
    """The loss, prediction and score of one row of a GLM. A row holds "x", "y", "offset" and "weight"."""

    name: str  # The family's key in `FAMILIES`.
    family: Family

    def index_loss(self, eta: Array, data: PyTree) -> Array:
        """The row's weighted loss, given `x @ theta`. The offset is added here."""
        return data["weight"] * self.family.loss(eta + data["offset"], data["y"])

    def loss(self, theta: Array, row: PyTree) -> Array:
        return self.index_loss(linear_prediction(theta, row), row)

    def predict(self, theta: Array, row: PyTree) -> Array:
        return self.family.mean(linear_prediction(theta, row) + row["offset"])

    def score(self, theta: Array, row: PyTree) -> Array:
        """The loss that cross-validation reports for a held-out row."""
        return self.family.score(linear_prediction(theta, row) + row["offset"], row["y"])

    def full_loss(self, theta: Array, row: PyTree) -> Array:
        """The row's weighted negative log-likelihood, with every constant.

        The last entry of theta is the log dispersion, in families that have one.
        """
        eta = linear_prediction(theta, row) + row["offset"]
        loss = row["weight"] * negative_log_likelihood(self.name, self.family, eta, row["y"], theta[-1])
        return loss - row.get("log_coefficient", 0)

    def score_with_dispersion(self, theta: Array, row: PyTree) -> Array:
        """The row's estimating function for the coefficients, followed by that for the log dispersion."""
        return jax.grad(self.loss)(theta, row).at[-1].set(jax.grad(self.full_loss)(theta, row)[-1])


def response(y: ColumnLike, family: str, design: Design) -> np.ndarray:
    """`y` as numbers of shape (n,), checked against the family's range. Two binomial labels become 0 and 1."""
    column = Column.of(y, "y", design.n)
    if family == "gaussian":
        return design.column(column, "y")
    if family == "gamma":
        return design.column(column, "y", lambda y: y > 0, "the gamma family needs positive values")
    if family != "binomial":
        return design.column(column, "y", lambda y: y >= 0, f"the {family} family needs counts of 0 or more")
    # Zeros and ones mean what they say, even as categories.
    if column.kind is not Kind.CATEGORY or set(column.values[~column.missing]) <= {0, 1}:
        return design.column(column, "y", lambda y: (y >= 0) & (y <= 1), "the binomial family needs values from 0 to 1")
    codes, levels = column.labels(design.present)
    if len(levels) != 2:
        raise InputError(
            f"`y` has the labels {listed(levels)}, but the binomial family needs two. See `models.multinomial`."
        )
    return 1.0 * (codes == 1)


def has_two_columns(y: Any) -> bool:
    if isinstance(y, list):
        return len(y) > 0 and np.shape(y[0]) == (2,)
    return getattr(y, "shape", ())[1:] == (2,)


class Outcomes(NamedTuple):
    """A binomial response that is given as successes and failures."""

    counts: np.ndarray  # Each row's successes and failures, of shape (n, 2).
    weight: np.ndarray  # The user's own `sample_weight`.

    @classmethod
    def of(cls, y: TableLike, sample_weight: ColumnLike) -> "Outcomes":
        counts = np.array(floats(y, "y"))
        check_finite(counts, "y")
        check_range("y", counts.min(axis=1), counts.min(axis=1) >= 0, "successes and failures cannot be negative")
        n = len(counts)
        return cls(counts, np.ones(n) if sample_weight is None else vector(sample_weight, "sample_weight", n))

    @property
    def trials(self) -> np.ndarray:
        return self.counts.sum(axis=1)

    @property
    def proportions(self) -> np.ndarray:
        return self.counts[:, 0] / np.where(self.trials > 0, self.trials, 1)

    @property
    def log_coefficients(self) -> np.ndarray:
        """The log of each row's binomial coefficient."""
        return gammaln(self.trials + 1) - gammaln(self.counts + 1).sum(axis=1)


def null_intercept(model: Glm, data: Any) -> float:
    """A start for the intercept: the link of the mean response, kept finite, less the mean offset."""
    mean = np.average(data["y"], weights=data["weight"])
    if model.name != "gaussian":
        mean = np.clip(mean, 1e-3, 1 - 1e-3) if model.name == "binomial" else mean or 1e-3
    return float(model.family.link(mean) - np.average(data["offset"], weights=data["weight"]))


def _likelihood(
    model: Glm, design: Design, rows: Any, outcomes: Outcomes | None, structure: Structure, theta: np.ndarray
) -> Likelihood:
    """The full likelihood of a fitted `theta`, for information criteria.

    For a family with a dispersion, it includes the problem that estimates the log dispersion together with theta.
    """
    function = Partial(Glm.full_loss, model)
    if not np.isin(design.case_weight if outcomes is None else outcomes.weight, (0, 1)).all():
        warn(
            "`sample_weight` multiplies each row's log-likelihood, so the criteria and the effective number of "
            "parameters scale with the weights. Compare them only between models with the same weights."
        )
    if outcomes is not None:
        weight = outcomes.weight * (1 if design.frequency is None else design.frequency)
        return Likelihood(function, rows | {"log_coefficient": weight * outcomes.log_coefficients})
    if model.name in ("binomial", "poisson"):
        return Likelihood(function, rows)
    eta = design.x @ theta + rows["offset"]
    residuals = rows["y"] - eta if model.name == "gaussian" else rows["y"] / np.exp(eta) - 1
    start = np.append(theta, np.log(np.average(residuals**2, weights=design.weight) + 1e-300))
    prior = Partial(gradient, structure.prior)
    joint = summed(Partial(Glm.score_with_dispersion, model), rows, len(start), prior=prior)
    names = (*design.names, "log_dispersion")
    return Likelihood(function, rows, design.problem(joint, Scoring(), start=start, names=names))


def gradient(function: Any, theta: Array) -> Array:
    return jax.grad(function)(theta)
