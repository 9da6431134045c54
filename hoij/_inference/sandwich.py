"""Influence values and the sandwich covariances that are built from them."""

from functools import partial
from typing import Literal, TypeAlias, get_args

import numpy as np
from jax.sharding import Mesh
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, check_choice, check_count, warn
from hoij._inference.model_covariance import model_covariance
from hoij._inference.statistics.replicates import replicate, warn_of_few_clusters
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.arrays import sum_by
from hoij._inputs.cases import rows_of_cases
from hoij._inputs.columns import Labels, frame_columns
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._problem.recipe import Recipe
from hoij._refit.options import DEFAULT_TOL, Options
from hoij._solve.fit import Fit
from hoij._types import ColumnLike, TableLike
from hoij._weights.cases import leave_one_out
from hoij._weights.sets import DroppedGroups, Weights
from hoij._weights.surveys import DroppedInStratum, StratifiedDesign

CovarianceKind: TypeAlias = Literal["HC0", "HC1", "HC3", "model"]

_EIGENVALUE_ROUNDING = 1e-10  # Rounding can take an eigenvalue of a correlation matrix this far below zero.


def influence(fit: Fit, *, statistic: StatisticFunction | None = None) -> np.ndarray:
    """The `(n, D)` derivatives of theta, or of `statistic`, in each row's weight.

    Dropping row i changes the estimate by about `-influence(fit)[i]`. With a `frequency`, that drops all its cases.
    """
    return Statistic(fit, statistic).influence.copy()


def covariance(
    fit: Fit,
    *,
    groups: ColumnLike | TableLike = None,
    strata: ColumnLike = None,
    statistic: StatisticFunction | None = None,
    kind: CovarianceKind = "HC0",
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
    strata : array of shape (n,), optional
        The strata of a survey, within which `groups` may be numbered. Scores are centred within each. For a stratum
        of n_h rows or groups, HC1 then multiplies by `n_h / (n_h - 1)` alone, and HC3 is the stratified jackknife.
    statistic : callable, optional
        `statistic(theta)` or `statistic(theta, w)`, whose covariance is found by the delta method.
    kind : {"HC0", "HC1", "HC3", "model"}
        HC1 multiplies by `n / (n - D)`, or by `G / (G - 1) * (n - 1) / (n - D)` for G clusters. D counts
        absorbed effects, unless they are nested in the clusters. HC3 is the jackknife form: it sums the squared
        shifts of the leave-one-out refits. Each entry uses those that identify it, and is NaN if it runs to infinity
        in one, or a refit fails in any other way. "model" is no sandwich, and holds only if the model is true: it
        is the inverse of the objective's Hessian, times the dispersion of a gaussian or gamma regression. Your own
        objective must be a negative log-likelihood, or a negative log posterior.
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
    stat = Statistic(fit, statistic)
    check_choice("kind", kind, get_args(CovarianceKind))
    check_memory(stat.layout.size, stat.layout.size, FEWER_VALUES)
    if kind == "model":
        if groups is not None or strata is not None or lags:
            raise InputError(
                "kind='model' takes the rows to be independent. Omit `groups`, `strata` and `lags`, or use 'HC0'."
            )
        return model_covariance(stat)
    options = Options.checked(stat.centre, None, DEFAULT_TOL, progress, batch, mesh) if kind == "HC3" else None
    if strata is not None:
        if lags:
            raise InputError("`lags` needs one order in time, which `strata` break up. Omit one of them.")
        return _stratified(stat, StratifiedDesign.of(stat.centre.recipe, groups, strata), kind, options)
    clusterings = _clusterings(stat.centre.recipe, groups)
    fewest = min((len(levels) for _, levels in clusterings), default=stat.centre.recipe.cases.total)
    lags = check_count("lags", lags, 0, fewest - 1)
    if clusterings:
        warn_of_few_clusters(stat, fewest)
    one_way = partial(_one_way, stat, options, _parameter_count(fit, clusterings) if kind == "HC1" else None)
    if len(clusterings) < 2:
        return one_way(clusterings[0] if clusterings else None, lags)
    if lags:
        raise InputError("`lags` needs one order in time, and `groups` gives two. Pass one of them, or omit `lags`.")
    # Two-way clustering adds the two one-way covariances, and subtracts the one for their intersections.
    (first, _), (second, levels) = clusterings
    counted, codes = first >= 0, np.full(fit.n, -1)
    cells, codes[counted] = np.unique((first * len(levels) + second)[counted], return_inverse=True)
    total = sum(one_way(clusters, 0) for clusters in clusterings) - one_way(Labels(codes, cells), 0)
    known = np.ix_(*[np.isfinite(np.diag(total))] * 2)
    if total[known].size:
        total[known] = _semidefinite(total[known])
    return total


def _stratified(stat: Statistic, design: StratifiedDesign, kind: str, options: Options | None) -> np.ndarray:
    """The covariance for a stratified design. `options` is given only for HC3, which needs refits."""
    warn_of_few_clusters(stat, design.degrees_of_freedom + 1)
    if options is not None:
        weights = DroppedInStratum(design)
        factors, shifts = weights.scales, _jackknife_shifts(stat, options, weights, design.cases)
    else:
        factors = design.sizes / (design.sizes - 1) if kind == "HC1" else np.ones(1)
        shifts = design.deviations(stat.influence_within(design.units.codes))
    shifts = np.sqrt(factors * design.cases)[:, None] * shifts
    return shifts.T @ shifts


def _clusterings(recipe: Recipe, groups: ColumnLike | TableLike) -> list[Labels]:
    """The cluster labels in the user's `groups`, as a list of zero, one or two clusterings."""
    if groups is None:
        return []
    if is_into_dataframe(groups) and groups.shape[1] == 2:
        return [recipe.groups(series) for _, series in frame_columns(groups, "groups")]
    if isinstance(groups, tuple | list) and len(groups) == 2 and all(np.ndim(clusters) for clusters in groups):
        return [recipe.groups(clusters) for clusters in groups]
    if isinstance(groups, list) and groups and isinstance(groups[0], list | np.ndarray):
        groups = np.array(groups, object)
    columns = np.asarray(groups).T if getattr(groups, "shape", ())[1:] == (2,) else [groups]
    return [recipe.groups(clusters) for clusters in columns]


def _parameter_count(fit: Fit, clusterings: list[Labels]) -> int:
    """The number of parameters in HC1's correction. It includes absorbed effects that no clustering nests."""
    centre, panel = fit._centre, fit._centre.recipe.panel
    return centre.parameter_count + (0 if panel is None else panel.parameters([each.codes for each in clusterings]))


def _one_way(
    stat: Statistic, options: Options | None, size: int | None, clusters: Labels | None, lags: int
) -> np.ndarray:
    """The covariance for one clustering, or for independent rows if `clusters` is None.

    `options` is given only for HC3, which needs refits. `size`, the number of parameters, is given only for HC1.
    """
    recipe, cases = stat.centre.recipe, stat.centre.recipe.cases
    if clusters is None:
        shifts = _shifts_of_cases(stat, options, in_order=lags > 0)
    elif options is not None:
        shifts = _jackknife_shifts(stat, options, DroppedGroups(*clusters), np.ones(len(clusters.levels)))
    else:
        shifts = sum_by(clusters.codes, cases.centred(stat.influence_within(clusters.codes)))
    total = shifts.T @ shifts
    for lag in range(1, lags + 1):
        product = shifts[lag:].T @ shifts[:-lag]
        total += (1 - lag / (lags + 1)) * (product + product.T)
    if size is None:
        return total
    n, units = cases.total, cases.total if clusters is None else len(shifts)
    if recipe.panel is not None:  # A row that its own absorbed effects fit exactly does not count.
        n = int(recipe.panel.used.sum())
        units = n if clusters is None else max(len(recipe.panel.informative(clusters.codes)), 2)
    if n <= size:
        raise InputError(f"HC1 divides by n - D, and there are {n} rows for {size} parameters. Use 'HC0' or 'HC3'.")
    return total * units / (units - 1) * (n - 1) / (n - size)


def _shifts_of_cases(stat: Statistic, options: Options | None, *, in_order: bool) -> np.ndarray:
    """Vectors whose outer products add up to the covariance for independent cases. HC3 needs the `options`.

    There is one for each row that counts, or for each case if they are wanted `in_order`.
    """
    recipe, cases = stat.centre.recipe, stat.centre.recipe.cases
    counts = np.zeros(recipe.n)
    counts[cases.counted] = cases.divisors[cases.counted]
    if options is None:
        shifts = cases.of_each_case(stat.influence)
    else:
        shifts = _jackknife_shifts(stat, options, leave_one_out(recipe, None), counts)
    if cases.frequency is None:
        return shifts[cases.counted]
    return shifts[rows_of_cases(counts, "`lags`")] if in_order else np.sqrt(counts)[:, None] * shifts


def _jackknife_shifts(stat: Statistic, options: Options, weights: Weights, counts: np.ndarray) -> np.ndarray:
    """The statistic's shifts as `weights` leave out each case or cluster, of shape (refits, entries), for HC3.

    `counts` says how often each refit counts. An entry that some refits do not identify is scaled up, so that those
    refits do not count as shifts of zero. An entry that runs to infinity has an infinite shift, and nothing is known of
    a refit that failed in another way. Both are left as NaN.
    """
    fate = ", and HC3 is then NaN too, or too small if it rests on the other refits"
    refits, values = replicate(stat, weights, options, fate)
    undetermined = refits._lost_directions & (refits.reason != "no finite root")
    lost = np.isnan(values) & undetermined[:, None]
    known = counts @ ~lost
    return np.where(lost, 0, values - stat.estimate) * np.sqrt(counts.sum() / np.where(known > 1, known, np.nan))


def _semidefinite(matrix: np.ndarray) -> np.ndarray:
    """`matrix` with its negative eigenvalues set to zero, on a scale that is free of the parameters' units."""
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale = np.outer(*[np.where(scale > 0, scale, 1)] * 2)
    values, vectors = np.linalg.eigh(matrix / scale)
    if values[0] >= -_EIGENVALUE_ROUNDING:
        return matrix
    warn(
        "Two-way clustering gave a negative variance in some direction, which was set to zero. It happens with few "
        "clusters or little dependence; compare the result with each one-way covariance."
    )
    return (vectors * np.maximum(values, 0)) @ vectors.T * scale
