"""Prediction intervals by jackknife+ and CV+ (Barber, Candès, Ramdas and Tibshirani, 2021)."""

import math

import numpy as np
from jax.sharding import Mesh

from hoij._errors import InputError, check_between, listed, warn
from hoij._inference.cross_validation import make_split
from hoij._inference.held_out.kept_refits import KeptRefits
from hoij._inference.held_out.order_statistics import TABLE_VALUES, Ranked, limits_with_effects, regression_limits
from hoij._inference.held_out.scorer import Scorer
from hoij._inference.held_out.tally import Split
from hoij._inference.intervals import Interval
from hoij._problem.recipe import Recipe
from hoij._refit.collect import collect
from hoij._refit.options import Options
from hoij._solve.fit import Fit, centre_of
from hoij._types import ColumnLike, FoldsLike, Numbers, Seed, TableLike
from hoij._weights import folds

_RANK_ROUNDING = 1e-9  # A rank that exceeds a whole number by less is that number, since level * (n + 1) is rounded.
_MAX_ROW_EVALUATIONS = 2**32  # With absorbed effects, the limit on passes times rows. So many take minutes.


def prediction_interval(
    fit: Fit,
    X: TableLike,
    *,
    confidence_level: float = 0.9,
    cv: FoldsLike = None,
    groups: ColumnLike = None,
    rng: Seed = None,
    offset: Numbers = None,
    absorb: ColumnLike | TableLike = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Interval:
    """Limits for the response of each new row, by jackknife+, or by CV+ with folds.

    Row i has a held-out residual of size R_i, from a refit that predicts m_i for the new row. With
    a = 1 - `confidence_level` and k = ceil((1 - a)(n + 1)), `high` is the k-th smallest of the m_i + R_i, and `low` the
    k-th largest of the m_i - R_i.

    If the fit's rows and the new one are exchangeable, jackknife+ covers its response with a probability of at least
    1 - 2a, whether or not the model is true; usually it is near 1 - a. CV+ with equal folds loses at most sqrt(2 / n)
    more. The probability is over all those rows, and is not one for a given `X`.

    Parameters
    ----------
    fit : Fit
        Of a regression with a numeric response.
    X, offset, absorb
        The new rows, as for `Fit.predict`.
    confidence_level : float
    cv, groups, rng
        As for `cross_validate`. The folds must hold out each row once, and train on all the others.
    tol, progress, batch, mesh
        As for `refit`.

    Returns
    -------
    Interval
        `low` and `high`, with an entry for each new row. They are infinite if n is too small for the level. A refit
        that does not exist, or does not identify a prediction, counts as infinitely far off, and so widens them.

    Examples
    --------
    >>> x = np.arange(20.0)
    >>> fit = hoij.fit(hoij.models.glm(x, x + np.sin(x), "gaussian"))
    >>> np.round(hoij.prediction_interval(fit, [10.0]), 1)
    array([[ 8.9],
           [11.1]])
    """
    centre, level = centre_of(fit), check_between("confidence_level", confidence_level, 0, 1)
    recipe, options = centre.recipe, Options.checked(centre, None, tol, progress, batch, mesh)
    reader, prediction = recipe.predicting()
    if recipe.members is not None:
        raise InputError(
            "Jackknife+ holds out single rows, and a mixed model's refits drop whole groups. Use it with `models.glm`, "
            "or for the uncertainty of the mean, use `hoij.bootstrap(fit, statistic=fit.predictor(X))`."
        )
    recipe.check_single_cases("Jackknife+", "Repeat the rows, as `np.repeat` does.")
    if not prediction.numeric:
        raise InputError(
            "Jackknife+ needs a model that predicts a numeric response, and not a class, a hazard or an index. For "
            "the uncertainty of the prediction itself, use `hoij.bootstrap(fit, statistic=fit.predictor(X))`."
        )
    rows, split = reader.read(X, offset, absorb), make_split(centre, cv, groups, rng=rng)
    owners = _owners(split, recipe)
    rank = max(math.ceil(level * (recipe.count + 1) - _RANK_ROUNDING), 1)
    if rank > recipe.count:
        needed = math.ceil(level / (1 - level) - _RANK_ROUNDING)
        warn(
            f"With {recipe.count:,} rows the limits are infinite: a level of {level:g} needs {needed:,}. Lower "
            "`confidence_level`."
        )
        return Interval(*np.where(rows.missing, np.nan, [[-np.inf], [np.inf]]))
    passes = split.weights.count * math.ceil(split.weights.count * len(rows.offset) / TABLE_VALUES)
    if recipe.panel is not None and passes * recipe.n > _MAX_ROW_EVALUATIONS:
        raise InputError(
            f"With `absorb`, each of these {split.weights.count:,} refits fits its effects to all the rows, "
            "which would take too long. Use CV+ with shuffled folds, such as `cv=20, rng=0`."
        )
    kept = KeptRefits(Scorer(centre, None), split)
    collect(fit, split.weights, options, kept)
    ranked = Ranked(kept.residuals()[recipe.counted], owners, rank)
    low, high = (regression_limits if recipe.panel is None else limits_with_effects)(kept, ranked, rows)
    if len(unbounded := np.flatnonzero(np.isinf(high - low) & ~rows.missing)):
        warn(
            f"The limits are infinite in rows {listed(unbounded)} of `X`: over {recipe.count - rank:,} of the fit's "
            "rows have no held-out residual, or a refit that does not predict those. Hold out fewer rows at a time, "
            "merge rare levels, or lower `confidence_level`."
        )
    return Interval(*np.where(rows.missing, np.nan, [low, high]))


def _owners(split: Split, recipe: Recipe) -> np.ndarray:
    """For each row of nonzero weight, the number of the one refit that holds it out."""
    rows, owners = split.held_out(np.arange(split.weights.count))
    omits_rows = isinstance(split.weights, folds.Folds) and any(train is not None for train in split.weights.trains)
    if omits_rows or np.any(np.bincount(rows, minlength=recipe.n)[recipe.counted] != 1):
        raise InputError(
            "CV+ needs folds that hold out each row once, and that train on all the other rows. Pass a number as "
            "`cv`, or a splitter such as `KFold` or `GroupKFold`."
        )
    found = np.zeros(recipe.n, int)
    found[rows] = owners
    return found[recipe.counted]
