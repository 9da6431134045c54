"""The bootstrap and its result, which summarises the replicates. The weights come from `_weights/drawing.py`.

A *unit* is a row or a group that is resampled whole, and `size` is the number of entries of the statistic. A result
stores its seed and options in place of the weights, and draws those again when an interval needs them.
"""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from jax.sharding import Mesh
from scipy.special import ndtr, ndtri, stdtr, stdtrit

from hoij._errors import AccuracyWarning, InputError, check_choice, check_count, warn
from hoij._inference import intervals
from hoij._inference.intervals import Alternative, Interval, quantiles
from hoij._inference.statistics.replicates import ReplicateSummary, held_columns, replicate, warn_of_few_clusters
from hoij._inference.statistics.reweighted import resample_standard_errors
from hoij._inference.statistics.spread import Spread
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.layout import Layout, flatten
from hoij._inputs.limits import check_memory
from hoij._refit.options import Options
from hoij._refit.refits import Refits
from hoij._solve.fit import Fit, centre_of, in_own_coordinates
from hoij._summary import Summary, warn_of_zeros
from hoij._types import ColumnLike, Numbers, PyTree, Seed
from hoij._weights import schemes
from hoij._weights.drawing import DrawOn, SchemeName, drawing_of, make_scheme
from hoij._weights.seeds import entropy

_Method: TypeAlias = Literal["bca", "bc", "percentile", "basic", "normal", "studentized", "max-t"]
CIMethod: TypeAlias = Literal[_Method, "BCa"]  # Case is ignored, so SciPy's spelling works too.
_SAME_ESTIMATE = 1e-3  # After unpickling, the statistic may differ from the stored estimate by so many standard errors.
# Resampling within strata must keep this share of the variance, or the user is warned. Strata of ten units do, and a
# standard error is then within 6%.
_LEAST_VARIANCE = 0.89
# With 8 strata of two units, 95% percentile intervals cover about 92%. With 15 they cover over 94%.
_LEAST_DEGREES = 12
_MOST_CALLS = 2000  # From so many random sets of units, BCa's acceleration has a standard error of 0.0002.


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(ReplicateSummary):
    """The result of `hoij.bootstrap`.

    Attributes
    ----------
    estimate, standard_error, bias : pytree
        Shaped like theta, or like the statistic.
    distribution : pytree
        The replicates, on a leading axis. NaN where a resample has no refit, or does not identify that entry.
    refits : Refits
    """

    estimate: PyTree
    standard_error: PyTree
    bias: PyTree
    distribution: PyTree
    refits: Refits
    _table: dict[str, Any]
    _fit: Fit
    _statistic: StatisticFunction | None
    _drawing: dict[str, Any]  # The arguments of `make_scheme`.

    def weights(self) -> np.ndarray:
        """The `(n_resamples, n)` weights, drawn again from the same seed. They multiply any `frequency`."""
        check_memory(self._scheme.count, self._fit.n, "Draw fewer resamples to inspect their weights")
        return self._scheme.matrix()

    def confidence_interval(
        self, confidence_level: float = 0.95, method: CIMethod = "bca", *, alternative: Alternative = "two-sided"
    ) -> Interval:
        """`(low, high)`, each shaped like the estimate.

        Parameters
        ----------
        confidence_level : float
        method : {"bca", "bc", "percentile", "basic", "normal", "studentized", "max-t"}
            "bca" takes its acceleration from the exact influence values. "studentized" computes a sandwich for
            each resample. "max-t" gives a band that covers all entries at once.
        alternative : {"two-sided", "less", "greater"}
            "less" gives only an upper limit and "greater" only a lower one; the other is infinite.
        """
        return Interval(*map(Layout.of(self.estimate).unravel, self._limits(confidence_level, method, alternative)))

    def summary(
        self, confidence_level: float = 0.95, *, method: CIMethod = "bca", exponentiate: bool = False
    ) -> Summary:
        """A table of the estimates, with the intervals of `confidence_interval` and their p-values.

        A p-value is one less the highest confidence level at which this `method`'s interval excludes zero. Unless the
        method is "normal", it cannot be much below one over the number of resamples. `exponentiate` gives odds, rate or
        hazard ratios.
        """
        low, high = self._limits(confidence_level, method)
        names, estimate, se = (self._table[key] for key in ("name", "estimate", "standard_error"))
        p_values = low.copy()
        if not np.isnan(self._replicates).all():
            with warnings.catch_warnings(action="ignore", category=AccuracyWarning):  # The limits have warned.
                p_values = self._p_values(self._widened(intervals.tail_levels(confidence_level)), method.lower())
            if np.isfinite(df := self._degrees_of_freedom):
                p_values = 2 * stdtr(df, ndtri(p_values / 2))
        heading = f"{intervals.interval_name(confidence_level, method)}s from {self._drawing['count']:,} resamples"
        table = Summary(tuple(names), estimate.copy(), se.copy(), low, high, p_values, heading, tuple(self._notes()))
        return table._exponentiated(exponentiate)

    def _limits(self, confidence_level: float, method: str, alternative: Alternative = "two-sided") -> np.ndarray:
        """The low and high limits of the flat statistic, of shape (2, size)."""
        method = method.lower() if isinstance(method, str) else method
        check_choice("method", method, get_args(_Method))
        levels = self._widened(intervals.tail_levels(confidence_level, alternative))
        if (df := self._degrees_of_freedom) < _LEAST_DEGREES and method != "normal":
            warn(
                f"With {df} degrees of freedom, a design has too few distinct resamples to reach into the tails, and "
                "their quantiles give too short an interval. Use method='normal', which takes Student's t."
            )
        warn_of_zeros(self._fit._zeros)
        self.refits._warn_of_bounds()
        finite = (levels > 0) & (levels < 1)
        limits = np.outer([-np.inf, np.inf], np.ones(len(self._table["name"])))
        limits[finite] = np.nan if np.isnan(self._replicates).all() else self._finite_limits(levels[finite], method)
        return limits

    @property
    def _degrees_of_freedom(self) -> float:
        """The degrees of freedom of Student's t: the survey design's for the scheme "rao-wu", or else infinity."""
        # Ask the name first, since a stored result would have to be fitted again to make its scheme.
        return self._scheme.degrees_of_freedom if self._drawing["name"] == "rao-wu" else np.inf

    def _widened(self, levels: np.ndarray) -> np.ndarray:
        """The levels at which a normal distribution has the quantiles that Student's t has at these."""
        if np.isinf(df := self._degrees_of_freedom):
            return levels
        return np.where((levels > 0) & (levels < 1), ndtr(stdtrit(df, levels)), levels)

    def _finite_limits(self, levels: np.ndarray, method: str) -> np.ndarray:
        """The `(levels, size)` limits at one or two `levels` that lie strictly between zero and one."""
        replicates, estimate, se = self._replicates, self._table["estimate"], self._table["standard_error"]
        if method == "normal":
            return estimate + ndtri(levels)[:, None] * se
        if method == "percentile":
            return quantiles(replicates, levels, levels)
        if method == "basic":
            return 2 * estimate - quantiles(replicates, 1 - levels, levels)
        if method == "max-t":
            return intervals.simultaneous_limits(replicates, estimate, self._resolution, se, levels)
        if method == "studentized":
            return estimate - quantiles(self._pivots, 1 - levels, levels) * self._linearised_errors
        return quantiles(replicates, self._correction(levels, method).applied(levels), levels)

    def _p_values(self, levels: np.ndarray, method: str) -> np.ndarray:
        """Invert `_finite_limits`: twice the smaller tail at the level that puts a limit at zero."""
        replicates, estimate, se = self._replicates, self._table["estimate"], self._table["standard_error"]
        with np.errstate(all="ignore"):
            ratio = estimate / (self._linearised_errors if method == "studentized" else se)
        if method == "normal":
            return 2 * ndtr(-np.abs(ratio))
        if method == "max-t":
            largest = intervals.largest_pivots(replicates, estimate, self._resolution, se, (-1, 1))
            return 1 - intervals.levels_of(np.broadcast_to(largest, replicates.shape), np.abs(ratio))[0]
        if method == "studentized":
            at_zero = intervals.levels_of(self._pivots, ratio)
        else:
            at_zero = intervals.levels_of(replicates, 2 * estimate if method == "basic" else 0 * estimate)
        least, greatest = self._correction(levels, method).undone(at_zero) if method in ("bc", "bca") else at_zero
        return np.minimum(2 * np.minimum(greatest, 1 - least), 1)

    def _correction(self, levels: np.ndarray, method: str) -> intervals.Correction:
        """The correction of `levels` for the method "bc" or "bca"."""
        estimate, table = self._table["estimate"], self._table
        acceleration = np.zeros_like(estimate)
        if method == "bca":
            second, third = self._moments
            acceleration = third / (6 * np.where(second > 0, second, np.nan) ** 1.5)
        # Replicates that tie at a zero or at a bound have had their warning, and get the percentile interval.
        quiet = (table.get("selected", np.ones(len(estimate))) < 1) | (table.get("at_bound", 0) > 0)
        constants = self._resolution, levels, acceleration, self._scheme.skewness
        return intervals.correction(self._replicates, estimate, *constants, table["name"], quiet)

    @cached_property
    def _measure(self) -> Statistic:
        """The statistic. An unpickled result builds it again, and checks that the user's function has not changed."""
        stat = Statistic(_fit_for_scheme(self._fit, self._drawing["name"]), self._statistic)
        estimate, se = self._table["estimate"], np.nan_to_num(self._table["standard_error"])
        if stat.estimate.shape != estimate.shape or not np.allclose(stat.estimate, estimate, 1e-6, _SAME_ESTIMATE * se):
            raise InputError("`statistic` no longer gives the stored estimate, so it has changed. Bootstrap again.")
        return stat

    @cached_property
    def _scheme(self) -> schemes.Scheme:
        return make_scheme(_fit_for_scheme(self._fit, self._drawing["name"])._centre, **self._drawing)

    @cached_property
    def _values(self) -> np.ndarray:
        """`distribution` as one array of shape (resamples, size)."""
        count = self._drawing["count"]
        values, layout = flatten(self.distribution, "distribution")
        parts = np.split(values, np.cumsum([np.prod(shape) for shape in layout.shapes])[:-1])
        return np.hstack([part.reshape(count, -1) for part in parts])

    @cached_property
    def _replicates(self) -> np.ndarray:
        """`_values`, with NaN for any that is not finite, and throughout an entry with fewer than two finite values."""
        known = np.isfinite(self._values)
        return self._values if known.all() else np.where(known & (known.sum(axis=0) > 1), self._values, np.nan)

    @cached_property
    def _moments(self) -> tuple[np.ndarray, np.ndarray]:
        """The second and third moments of the linearised statistic under the scheme, each of shape (size,).

        If each unit's influence takes a call of the statistic, they are estimated from at most a few thousand.
        """
        stat = self._measure
        scheme = self._scheme.merged(_MOST_CALLS) if stat.has_costly_slopes else self._scheme
        second, third = zip(*map(scheme.moments, stat.influence_in_parts(scheme.groups)), strict=True)
        return np.concatenate(second), np.concatenate(third)

    @cached_property
    def _linearised_errors(self) -> np.ndarray:
        """The standard errors of the linearised statistic under the scheme, from every unit's own influence."""
        stat, scheme = self._measure, self._scheme
        moments = scheme.moments(stat.influence_within(scheme.groups)) if stat.has_costly_slopes else self._moments
        return np.sqrt(moments[0])

    @cached_property
    def _resolution(self) -> np.ndarray:
        """For each entry, the largest difference between replicates that rounding and the refits' error can cause."""
        spread = self._table["standard_error"]
        with suppress(InputError):  # A few wild replicates, as of a ratio, do not inflate the linearised spread.
            linearised = np.sqrt(self._moments[0])
            spread = np.where(linearised > 0, np.minimum(spread, linearised), spread)
        error = np.max(self.refits.error, where=self.refits.ok, initial=0)
        return intervals.resolution(self._table["estimate"], spread, error)

    @cached_property
    def _pivots(self) -> np.ndarray:
        """The `(resamples, size)` bootstrap t-statistics: each deviation over its own resample's standard error."""
        known, errors = ~np.isnan(self._replicates), np.ones_like(self._replicates)
        ids = np.flatnonzero(known.any(axis=1))
        errors[ids] = resample_standard_errors(self._measure, self._scheme, self.refits, ids)
        varies = errors > self._resolution
        if flat := np.count_nonzero(np.any(known & ~varies, axis=1)):
            warn(f"{flat:,} resamples have a standard error of zero, and count as extreme. Use method='bca' instead.")
        deviations = intervals.deviations(self._replicates, self._measure.estimate, self._resolution)
        return deviations / np.where(varies, errors, 1e-150)

    def _title(self) -> str:
        return f"Bootstrap with {self._drawing['count']:,} resamples"


def bootstrap(
    fit: Fit,
    *,
    n_resamples: int = 2000,
    rng: Seed = None,
    scheme: SchemeName = "multinomial",
    groups: ColumnLike = None,
    strata: ColumnLike = None,
    statistic: StatisticFunction | None = None,
    subsample_size: int | None = None,
    block_length: int | None = None,
    omit: int | None = None,
    columns: Sequence[str] | None = None,
    noise_covariance: Numbers = None,
    draw_on: DrawOn | None = None,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Bootstrap:
    """The bootstrap distribution of theta, or of a statistic, from checked refits.

    Parameters
    ----------
    fit : Fit
    n_resamples : int
    rng : int, numpy.random.Generator or JAX key, optional
    scheme : str
        "multinomial" (Efron's), "poisson", "bayesian"; the multipliers "gaussian" and "rademacher"; "subsample";
        "moving", "circular" or "stationary" blocks; Hesterberg's "jackboot" or "smoothed"; "rao-wu" for surveys.
    groups : array of shape (n,), optional
        Labels of clusters, which are resampled whole.
    strata : array of shape (n,), optional
        Labels of strata, which are resampled separately. For strata of under ten rows or groups, use "rao-wu".
    statistic : callable, optional
        `statistic(theta)`, which returns any array or pytree. If it also uses the data, write `statistic(theta, w)`
        and weigh each row by the refit's `w`. It is quickest if JAX can trace it.
    subsample_size : int, optional
        For "subsample": how many rows or groups to keep; half by default. Deviations are rescaled to the full size.
    block_length : int, optional
        For blocks: their length, or mean length; the cube root of n by default.
    omit : int, optional
        For "jackboot": how many rows or groups to omit before each resample; one by default.
    columns : sequence of str, optional
        For "smoothed": the columns that get noise. By default, floating columns with more than two values.
    noise_covariance : array, optional
        For "smoothed": the covariance of that noise; by default the columns' own covariance over n.
    draw_on : {"host", "device"}, optional
        Where the weights are drawn; a seed gives other weights in each. By default on the host if JAX runs on a CPU,
        and otherwise on the device. Only "multinomial", "poisson", "bayesian" and the multipliers can be drawn there.
    order, tol, progress, batch, mesh
        As for `refit`.

    Examples
    --------
    >>> x = np.random.default_rng(0).exponential(size=200)
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, x), 0.0)
    >>> low, high = hoij.bootstrap(fit, rng=0).confidence_interval()
    >>> bool(low < x.mean() < high)
    True
    """
    centre = centre_of(drawn := _fit_for_scheme(fit, scheme))
    options = Options.checked(centre, order, tol, progress, batch, mesh)
    stat = Statistic(drawn, statistic)
    drawing = drawing_of(
        centre.recipe,
        scheme,
        check_count("n_resamples", n_resamples, 2),
        entropy(rng, options.mesh),
        draw_on,
        groups=groups,
        strata=strata,
        subsample_size=subsample_size,
        block_length=block_length,
        omit=omit,
        columns=columns,
        noise_covariance=noise_covariance,
    )
    weights = make_scheme(centre, **drawing)
    if strata is not None:
        _warn_of_small_strata(weights, scheme, Statistic(drawn, None))
    refits, values = replicate(stat, weights, options)
    held = held_columns(stat, refits, values)
    if weights.spread != 1:
        values = stat.estimate + weights.spread * (values - stat.estimate)
    spread = Spread.of(values)
    if groups is not None:
        warn_of_few_clusters(stat, weights.units, spread)
    summaries = {
        "estimate": stat.estimate,
        "standard_error": np.sqrt(spread.squares / np.maximum(spread.counts - 1, 1)),
        # A curvature bias grows with the variance of the weights, and so needs the rescaling twice.
        "bias": (spread.mean - stat.estimate) * weights.spread,
    }
    estimate, se, bias, distribution = map(stat.layout.unravel, (*summaries.values(), values))
    table = {"name": stat.names, **summaries, **held, **spread.column(weights.count)}
    result = Bootstrap(estimate, se, bias, distribution, refits, table, fit, statistic, drawing)
    return result._having(_measure=stat, _scheme=weights, _values=values)


def _warn_of_small_strata(scheme: schemes.Scheme, name: str, theta: Statistic) -> None:
    """Warn if strata are so small that resampling within them misses much of some parameter's variance.

    Drawing a stratum's m units with replacement gives (m - 1) / m of their variance, and Dirichlet weights give
    (m - 1) / (m + 1). The jackboot, subsampling and Rao and Wu give all. No scheme sees that of a stratum of one.
    """
    sizes = scheme.stratum_sizes[scheme.strata]
    divisors = sizes + {"bayesian": 1, "jackboot": -1, "subsample": -1, "rao-wu": -1}.get(name, 0)
    shares = np.where(sizes > 1, (sizes - 1) / np.maximum(divisors, 1), 0)
    if len(scheme.stratum_sizes) < 2 or shares.min() >= _LEAST_VARIANCE:
        return
    factors = np.array([shares, np.ones_like(shares)]) * scheme.cases * sizes / np.maximum(sizes - 1, 1)
    parts = theta.influence_in_parts() if theta.is_long_theta else [scheme.centre.influence[:, : theta.layout.size]]
    drawn, whole = np.hstack([factors @ scheme.unit_influence(part) ** 2 for part in parts])
    rows = np.ones(scheme.units) if scheme.groups is None else np.bincount(scheme.groups[scheme.groups >= 0])
    share = np.min(drawn[whole > 0] / whole[whole > 0], initial=1) * np.average(sizes > 1, weights=rows * scheme.cases)
    if share < _LEAST_VARIANCE:
        remedy = "Use scheme='rao-wu' or 'jackboot', which correct for that, or merge strata."
        if sizes.min() == 1:
            remedy = "Merge each stratum of one with another, and use scheme='rao-wu' or 'jackboot'."
        warn(
            f"The strata are small, with as few as {sizes.min()} {'rows' if scheme.groups is None else 'groups'}, so "
            f"resampling within them makes standard errors up to {1 - np.sqrt(share):.0%} too small. {remedy}"
        )


def _fit_for_scheme(fit: Fit, scheme: str) -> Fit:
    """The fit that `scheme` resamples. Smoothing moves rows out of their span, so it needs a fit in all of theta."""
    return in_own_coordinates(fit, "scheme='smoothed'") if scheme == "smoothed" else fit
