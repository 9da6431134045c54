"""Influence values and the sandwich covariances that are built from them."""

from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, check_choice, check_count, warn
from hoij._inference.statistic import Statistic, StatisticFunction
from hoij._inputs.arrays import sum_by
from hoij._inputs.columns import Labels, frame_columns
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._problem.recipe import Recipe
from hoij._refit.options import DEFAULT_TOL, Options
from hoij._solve.fit import Fit
from hoij._weights.sets import DroppedGroups, DroppedRows

_NEGATIVE = 1e-10  # An eigenvalue of a correlation matrix that is further below zero is not rounding.


def influence(fit: Fit, *, statistic: StatisticFunction | None = None) -> np.ndarray:
    """The `(n, D)` derivatives of theta, or of `statistic(theta)`, in each row's weight.

    Dropping row i changes the estimate by about `-influence(fit)[i]`.
    """
    return Statistic(fit, statistic).influence.copy()


def covariance(
    fit: Fit,
    *,
    groups: Any = None,
    statistic: StatisticFunction | None = None,
    kind: str = "HC0",
    lags: int = 0,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> np.ndarray:
    """The sandwich covariance of theta, from centred scores, in the order of `fit.names`.

    Parameters
    ----------
    fit : Fit
    groups : array of shape (n,), optional
        Cluster labels. A tuple of two such arrays, or shape (n, 2), clusters both ways.
    statistic : callable, optional
        A function of theta, whose covariance is found by the delta method.
    kind : {"HC0", "HC1", "HC3"}
        HC1 multiplies by `n / (n - D)`, or by `G / (G - 1) * (n - 1) / (n - D)` for G clusters. D counts
        absorbed effects, unless they are nested in the clusters. HC3 is the jackknife form: it sums the squared
        shifts of the leave-one-out refits. Each entry uses those that identify it, and is NaN if it runs to infinity
        in one, or a refit fails in any other way.
    lags : int
        Newey-West: the number of lags, with Bartlett weights, for rows, or ordered groups, in time order.
    progress, batch, mesh
        As for `refit`; only HC3 needs refits.

    Examples
    --------
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.array([1.0, 2.0, 6.0])), 0.0)
    >>> hoij.covariance(fit, kind="HC1").round(3)  # 7 / 3
    array([[2.333]])
    """
    measure = Statistic(fit, statistic)
    check_choice("kind", kind, ("HC0", "HC1", "HC3"))
    check_memory(measure.layout.size, measure.layout.size, FEWER_VALUES)
    ways = _clusterings(measure.centre.recipe, groups)
    fewest = min((len(levels) for _, levels in ways), default=measure.centre.recipe.count)
    lags = check_count("lags", lags, 0, fewest - 1)
    if ways:
        measure.review_clusters(fewest)
    options = Options.checked(measure.centre, None, DEFAULT_TOL, progress, batch, mesh) if kind == "HC3" else None
    one_way = partial(_one_way, measure, options, _parameters(fit, ways) if kind == "HC1" else None)
    if len(ways) < 2:
        return one_way(ways[0] if ways else None, lags)
    if lags:
        raise InputError("`lags` needs one order in time, and `groups` gives two. Pass one of them, or omit `lags`.")
    (first, _), (second, levels) = ways
    counted, codes = first >= 0, np.full(fit.n, -1)
    cells, codes[counted] = np.unique((first * len(levels) + second)[counted], return_inverse=True)
    total = sum(one_way(way, 0) for way in ways) - one_way(Labels(codes, cells), 0)
    known = np.ix_(*[np.isfinite(np.diag(total))] * 2)
    if total[known].size:
        total[known] = _semidefinite(total[known])
    return total


def _clusterings(recipe: Recipe, groups: Any) -> list[Labels]:
    if groups is None:
        return []
    if is_into_dataframe(groups) and groups.shape[1] == 2:
        return [recipe.groups(series) for _, series in frame_columns(groups, "groups")]
    if isinstance(groups, tuple | list) and len(groups) == 2 and all(np.ndim(way) for way in groups):
        return [recipe.groups(way) for way in groups]
    if isinstance(groups, list) and groups and isinstance(groups[0], list | np.ndarray):
        groups = np.array(groups, object)
    return [
        recipe.groups(way) for way in (np.asarray(groups).T if getattr(groups, "shape", ())[1:] == (2,) else [groups])
    ]


def _parameters(fit: Fit, ways: list[Labels]) -> int:
    centre, panel = fit._centre, fit._centre.recipe.panel
    return centre.parameter_count + (0 if panel is None else panel.parameters([way.codes for way in ways]))


def _one_way(
    measure: Statistic, options: Options | None, size: int | None, way: Labels | None, lags: int
) -> np.ndarray:
    """`options` are given for HC3, and `size`, the number of parameters, for HC1."""
    recipe = measure.centre.recipe
    if options is not None:
        shifts = _jackknife_shifts(measure, options, way)
    else:
        shifts = recipe.centred(measure.influence)
        shifts = shifts[recipe.counted] if way is None else sum_by(way.codes, shifts)
    total = shifts.T @ shifts
    for lag in range(1, lags + 1):
        product = shifts[lag:].T @ shifts[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    if size is None:
        return total
    n, units = recipe.count, len(shifts)
    if recipe.panel is not None:  # Rows that their own effects fit count for nothing.
        n = int(recipe.panel.used.sum())
        units = n if way is None else max(len(recipe.panel.informative(way.codes)), 2)
    if n <= size:
        raise InputError(f"HC1 divides by n - D, and there are {n} rows for {size} parameters. Use 'HC0' or 'HC3'.")
    return total * units / (units - 1) * (n - 1) / (n - size)


def _jackknife_shifts(measure: Statistic, options: Options, way: Labels | None) -> np.ndarray:
    """For HC3. An entry that some refits lose is scaled up, so that those do not count as shifts of zero.

    An entry that runs to infinity has an infinite shift, and of a refit that failed otherwise nothing is known. Both
    are left as NaN.
    """
    recipe = measure.centre.recipe
    weights = DroppedRows(recipe.n) if way is None else DroppedGroups(*way)
    fate = ", and HC3 is then NaN too, or too small if it rests on the other refits"
    refits, values = measure.replicate(weights, options, fate)
    undetermined = refits._lost_directions & (refits.reason != "no finite root")
    shifts, lost = values - measure.estimate, np.isnan(values) & undetermined[:, None]
    if way is None:
        shifts, lost = shifts[recipe.counted], lost[recipe.counted]
    counts = len(shifts) - lost.sum(axis=0)
    return np.where(lost, 0, shifts) * np.sqrt(len(shifts) / np.where(counts > 1, counts, np.nan))


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """Negative eigenvalues set to zero, on a scale that is free of the parameters' units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    if values[0] >= -_NEGATIVE:
        return matrix
    warn(
        "Two-way clustering gave a negative variance in some direction, which was set to zero. It happens with few "
        "clusters or little dependence; compare the result with each one-way covariance."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale
