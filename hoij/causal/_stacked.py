"""Estimators whose nuisance models are stacked with the effect, so that every refit estimates them again.

The nuisance models are a logistic regression for the propensity, and a linear regression of the outcome in each *arm*.
The arms are control and treated or, for a mean with missing outcomes, only the observed rows.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from hoij._errors import FitError, InputError
from hoij._inputs.layout import Layout, ravel
from hoij._problem.problem import Problem, revised
from hoij._problem.recipe import Call, Recipe, Scoring
from hoij._solve.fit import Fit, fit
from hoij._types import ColumnLike, PyTree, TableLike
from hoij.causal._study import check_clip, check_treatment, no_overlap, observed_outcome, review_overlap
from hoij.models._design import Design, summed
from hoij.models._families import FamilyName
from hoij.models._glm import glm

# Columns of length one are clearly independent if their least singular value is above this share of the largest.
_CLEARLY_INDEPENDENT = 1e-5


def ipw(
    X: TableLike,
    y: ColumnLike,
    treatment: ColumnLike,
    *,
    missing: bool = False,
    normalize: bool = False,
    clip: float | None = None,
) -> Problem:
    """Inverse probability weighting, with a logistic propensity.

    With `normalize` the weights of each arm are scaled to add up to one, which keeps the arm's mean within the range
    of `y`. The other arguments, and theta, are those of `aipw`.
    """
    return _problem(X, None, y, treatment, missing, clip, bool(normalize))


def outcome_regression(X: TableLike, y: ColumnLike, treatment: ColumnLike, *, missing: bool = False) -> Problem:
    """The mean prediction of one linear model for each arm. The arguments, and theta, are those of `aipw`."""
    return _problem(None, X, y, treatment, missing, None, False)


def aipw(
    X: TableLike,
    y: ColumnLike,
    treatment: ColumnLike,
    *,
    missing: bool = False,
    outcome_X: TableLike = None,
    clip: float | None = None,
) -> Problem:
    """Augmented inverse probability weighting, which is consistent if either nuisance model is right.

    theta is a dictionary. "effect" is the average treatment effect; "mean" holds the mean outcome under control and
    under treatment; "outcome" has a row of coefficients for each; and "propensity" has the logistic coefficients.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
        Covariates. Each nuisance model adds an intercept.
    y : array of shape (n,)
    treatment : array of shape (n,)
        Zeros and ones.
    missing : bool
        Estimate the mean of an outcome that is seen only where `treatment` is 1, and may be NaN elsewhere. There is
        then one arm, and "effect" is that mean.
    outcome_X : array or data frame, optional
        Covariates for the outcome models, if they differ from `X`.
    clip : float, optional
        Keep the propensities at least this far from 0 and 1. A warning counts those that are moved.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=2000)
    >>> treated = rng.random(2000) < 1 / (1 + np.exp(-x))
    >>> fit = hoij.fit(hoij.causal.aipw(x, 2 * treated + x + rng.normal(size=2000), treated))
    >>> round(fit.theta["effect"])
    2
    """
    return _problem(X, X if outcome_X is None else outcome_X, y, treatment, missing, clip, False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Score:
    """The stacked estimating function of one row: the nuisance models' scores, the arms' means, and the effect.

    A row holds "y", "treated", and each nuisance model's regressors, under "outcome" and "propensity".
    """

    limits: Any  # The lower and upper limits to which the probability of an arm is clipped.
    layout: Layout = jax.tree.static()  # The layout of theta, which has an entry for each nuisance model in use.
    normalize: bool = jax.tree.static()

    def __call__(self, flat: Array, row: PyTree) -> Array:
        theta, score = self.layout.unravel(flat), {}
        arms = len(theta["mean"])
        in_arm = jnp.stack([1 - row["treated"], row["treated"]])[-arms:]
        predicted = weight = jnp.zeros(arms)
        if "outcome" in theta:
            predicted = theta["outcome"] @ row["outcome"]
            score["outcome"] = jnp.outer(in_arm * (row["y"] - predicted), row["outcome"])
        if "propensity" in theta:
            eta = row["propensity"] @ theta["propensity"]
            score["propensity"] = (row["treated"] - jax.nn.sigmoid(eta)) * row["propensity"]
            weight = in_arm / jnp.clip(jax.nn.sigmoid(jnp.stack([-eta, eta])[-arms:]), *self.limits)
        score["mean"] = predicted + weight * (row["y"] - predicted) - (weight if self.normalize else 1) * theta["mean"]
        score["effect"] = _contrast(theta["mean"]) - theta["effect"]
        return ravel(score)


def _contrast(means: Any) -> Any:
    """The treated mean less the control mean or, with one arm, that arm's mean."""
    return means[-1] - means[:-1].sum()


def _problem(
    propensity_X: Any, outcome_X: Any, y: Any, treatment: Any, missing: bool, clip: float | None, normalize: bool
) -> Problem:
    """The stacked problem of all three estimators. A nuisance model whose covariates are None is left out."""
    given = {"outcome": outcome_X, "propensity": propensity_X}
    designs = {key: Design.of(X, True, None, y=y, treatment=treatment) for key, X in given.items() if X is not None}
    if len({design.n for design in designs.values()}) != 1:
        raise InputError("`X` is missing, or its length differs from that of `outcome_X`. Give both the same rows.")
    first, margin = next(iter(designs.values())), check_clip(clip)
    treated = check_treatment(treatment, first.n)
    arms = {"observed": 1} if missing else {"control": 0, "treated": 1}
    y = observed_outcome(y, np.isin(treated, list(arms.values())))
    start: dict[str, np.ndarray] = {"effect": np.zeros(()), "mean": np.zeros(len(arms))}
    names = ["effect", *(f"mean[{arm}]" for arm in arms)]
    for key, design in designs.items():
        stems = [f"outcome[{arm}]" for arm in arms] if key == "outcome" else [key]
        start[key] = np.zeros((len(arms), len(design.names)) if key == "outcome" else len(design.names))
        names += [f"{stem}:{name}" for stem in stems for name in design.names]
    layout = Layout.of(start)

    def nuisance(key: str, response: np.ndarray, family: FamilyName, rows: Any = slice(None)) -> np.ndarray:
        """The coefficients of the nuisance model `key`, fitted alone on some rows."""
        problem = glm(designs[key].x[rows, 1:], response[rows], family)
        try:
            return fit(revised(problem, names=designs[key].names)).theta
        except FitError as error:
            raise no_overlap(error) from None

    def outcome(rows: np.ndarray) -> np.ndarray:
        """One arm's outcome model. Least squares compiles nothing; if its rank is in doubt, a fit says why."""
        x = designs["outcome"].x[rows]
        lengths = np.linalg.norm(x, axis=0) + np.finfo(float).tiny
        found, _, rank, _ = np.linalg.lstsq(x / lengths, y[rows], rcond=_CLEARLY_INDEPENDENT)
        return found / lengths if rank == x.shape[1] else nuisance("outcome", y, "gaussian", rows)

    def prepare(flat: np.ndarray, _: Any) -> np.ndarray:
        """Fit the nuisance models alone, which gives a start, and errors that say which of them failed."""
        theta = layout.unravel(flat)
        if "propensity" in designs:
            theta["propensity"] = nuisance("propensity", treated, "binomial")
        if "outcome" in designs:
            theta["outcome"] = np.stack([outcome(treated == arm) for arm in arms.values()])
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(theta)])

    def review(fitted: Fit) -> None:
        if "propensity" in designs:
            review_overlap(expit(designs["propensity"].x @ fitted.theta["propensity"]), margin, both_sides=not missing)

    rows = {"y": y, "treated": treated, **{key: design.x for key, design in designs.items()}}
    # An upper limit of 2 clips nothing.
    score = _Score(np.array([margin, 1 - margin if margin and not missing else 2]), layout, normalize)
    structure = summed(score, rows, layout.size)
    study = {"X": designs.get("propensity", first).table, "y": y, "treatment": treated, "missing": missing}
    if len(designs) == 2:
        call = Call("causal.aipw", study | {"outcome_X": first.table, "clip": clip})
    elif "propensity" in designs:
        call = Call("causal.ipw", study | {"normalize": normalize, "clip": clip})
    else:
        call = Call("causal.outcome_regression", study)
    recipe = Recipe(
        call=call,
        n=first.n,
        build=lambda *_: structure,
        scoring=lambda *_: Scoring(rows, rows),
        start=start,
        names=tuple(names),
        prepare=prepare,
        review=review,
        analytic=not margin,
        keeps_limits=False,  # A propensity of zero or one takes a stratum out of one arm's mean.
        source=first.source,
    )
    return Problem(_recipe=recipe)
