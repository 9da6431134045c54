"""Confidence limits from the replicates of a statistic.

`replicates` has shape (resamples, size), with a column for each entry of the statistic. A replicate may be NaN in some
columns, and each column uses the values that it has. `levels` are the probabilities below each of one or two limits,
and the limits have shape (levels, size).
"""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from scipy.special import ndtr, ndtri

from hoij._errors import check_between, check_choice, listed, warn
from hoij._types import Numbers

Alternative: TypeAlias = Literal["two-sided", "less", "greater"]

_METHOD_NAMES = {"bca": "BCa", "bc": "bias-corrected"}
_ROUNDING = 16 * np.finfo(float).eps  # The relative rounding error of a statistic that takes a few operations.
_MAX_TYPICAL_SHIFT = 2  # The unit of a refit's error is at most so many standard errors.
# A refit's error, in typical shifts, is clipped to this range before it decides ties. An estimated error can be zero,
# although sums are rounded. Under a loose `tol`, it can be so large that it would tie distinct values.
_LEAST_ERROR, _MOST_ERROR = 1e-9, 1e-2


class Interval(NamedTuple):
    """The pair `(low, high)`. Each is shaped like the estimate that it limits."""

    low: Any
    high: Any


def tail_levels(confidence_level: float, alternative: Alternative = "two-sided") -> np.ndarray:
    """The levels of the low and high limits; 0 or 1 stands for no limit."""
    alpha = 1 - check_between("confidence_level", confidence_level, 0, 1)
    levels = {"two-sided": (alpha / 2, 1 - alpha / 2), "less": (0, 1 - alpha), "greater": (alpha, 1)}
    check_choice("alternative", alternative, levels)
    return np.array(levels[alternative], float)


def interval_name(confidence_level: float, method: str) -> str:
    return f"{100 * confidence_level:g}% {_METHOD_NAMES.get(method.lower(), method.lower())} interval"


def normal_interval(estimate: Numbers, standard_error: Numbers, confidence_level: float) -> Interval:
    return Interval(*(estimate + z * standard_error for z in ndtri(tail_levels(confidence_level))))


def quantiles(replicates: np.ndarray, levels: np.ndarray, nominal: np.ndarray) -> np.ndarray:
    """Each column's quantiles, with a warning if few replicates lie beyond them.

    `levels` may have a column for each entry. `nominal` are the levels that the user asked for, before any correction.
    """
    levels = np.broadcast_to(levels.reshape(len(levels), -1), (len(levels), replicates.shape[1]))
    columns = [column[~np.isnan(column)] for column in replicates.T]
    counts = np.array([len(column) or np.inf for column in columns])
    # A tail is thin if it expects under 2.45 replicates beyond a nominal level, or under one beyond a corrected level.
    beyond = np.minimum(np.minimum(nominal, 1 - nominal).min() / 2.45, np.minimum(levels, 1 - levels).min(axis=0))
    if len(thin := np.flatnonzero(counts * np.maximum(beyond, np.finfo(float).tiny) < 1)):
        enough = 4 / max(beyond[thin].min(), 4e-6) * len(replicates) / counts[thin].min()
        warn(
            f"The tails are thin: with {counts[thin].min():,.0f} resamples, a limit rests on the one or two most "
            f"extreme. Raise `n_resamples` to {10 ** np.ceil(np.log10(enough)):,.0f} or more."
        )
    each = zip(columns, levels.T, strict=True)
    return np.column_stack([np.quantile(column, at) if len(column) else np.nan * at for column, at in each])


def resolution(value: Numbers, standard_error: Numbers, error: Numbers) -> Numbers:
    """The most that a statistic near `value` is moved by rounding, and by a refit's `error` in typical shifts."""
    return _ROUNDING * np.abs(value) + _MAX_TYPICAL_SHIFT * np.clip(error, _LEAST_ERROR, _MOST_ERROR) * standard_error


def deviations(replicates: np.ndarray, value: np.ndarray, resolution: np.ndarray) -> np.ndarray:
    """`replicates - value`, with zero for a tie: a difference within the column's `resolution`."""
    differences = replicates - value
    return np.where(np.abs(differences) <= resolution, 0, differences)


class Correction(NamedTuple):
    """Efron's BCa correction of the levels, with two constants for each column. Zeros leave the levels as they are."""

    bias: np.ndarray
    acceleration: np.ndarray

    def applied(self, levels: np.ndarray) -> np.ndarray:
        """The corrected levels, of shape (levels, size). They are NaN where the acceleration is too large."""
        shifted = self.bias + ndtri(levels)[:, None]
        divisor = 1 - self.acceleration * shifted
        return ndtr(self.bias + shifted / np.where(divisor > 0, divisor, np.nan))

    def undone(self, corrected: np.ndarray) -> np.ndarray:
        """The levels that `applied` maps to these `(levels, size)` ones. They are 0 or 1 if there are none."""
        shifted = ndtri(corrected) - self.bias
        with np.errstate(divide="ignore"):
            return ndtr(shifted / np.maximum(1 + self.acceleration * shifted, 0) - self.bias)


def correction(
    replicates: np.ndarray,
    estimate: np.ndarray,
    resolution: np.ndarray,
    levels: np.ndarray,
    acceleration: np.ndarray,
    skewness: float,
    names: Sequence[str],
    quiet: np.ndarray,
) -> Correction:
    """The BCa correction for these `levels`. With no acceleration it corrects only for bias.

    Efron's formula assumes weights of skewness one, as multinomial counts have. Other weights put `skewness` times the
    acceleration into the replicates, and the bias and acceleration constants are adjusted to make up the difference to
    the same order.

    A replicate that ties with the estimate counts as half below it. Where the correction is undefined, a column gets
    none, with a warning unless it is marked in `quiet`.
    """
    with np.errstate(all="ignore"):
        counts = np.sum(~np.isnan(replicates), axis=0)
        below = (1 - np.nansum(np.sign(deviations(replicates, estimate, resolution)), axis=0) / counts) / 2
        found = Correction(ndtri(below) + (1 - skewness) * acceleration / 2, (2 - skewness) * acceleration)
        undefined = ~np.isfinite(found.bias) | np.isnan(found.applied(levels)).any(axis=0)
    middle = np.sort(replicates, axis=0)[counts // 2, np.arange(len(counts))]  # NaN sorts last.
    undefined |= np.sum(deviations(replicates, middle, resolution) == 0, axis=0) > counts / 2
    if named := [names[j] for j in np.flatnonzero(undefined & (counts > 0) & ~quiet).tolist()]:
        warn(
            f"The correction is undefined for {listed(named)}: most replicates "
            "tie or lie on one side of the estimate, or the statistic is flat or very skewed there. The percentile "
            "interval is given instead; pass method='percentile' to choose it outright."
        )
    return Correction(*np.where(undefined, 0, found))


def levels_of(replicates: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The inverse of `quantiles`: the least and the greatest level at which each column's quantile is its value.

    The result has shape (2, size). Its rows differ only if replicates tie with the value. Each level is at least half a
    replicate away from 0 and 1, since the replicates say nothing of what lies beyond them.
    """
    found = np.full((2, len(values)), np.nan)
    for j, (column, value) in enumerate(zip(np.sort(replicates, axis=0).T, values, strict=True)):
        if count := np.count_nonzero(~np.isnan(column)):
            column, grid = column[:count], np.linspace(0, 1, count)  # Among ties, `interp` takes the last.
            least, greatest = 1 - np.interp(-value, -column[::-1], grid), np.interp(value, column, grid)
            found[:, j] = np.clip([least, greatest], 0.5 / count, 1 - 0.5 / count)
    return found


def largest_pivots(
    replicates: np.ndarray, estimate: np.ndarray, resolution: np.ndarray, standard_error: np.ndarray, signs: Any
) -> np.ndarray:
    """Each replicate's largest deviation in standard errors, of shape (resamples, 1), among the values that it has.

    A sign of -1 counts the deviations upwards, which decide a low limit, and +1 those downwards.
    """
    pivots = deviations(replicates, estimate, resolution) / np.where(standard_error > 0, standard_error, 1)
    return np.fmax.reduce([np.fmax.reduce(-sign * pivots, axis=1) for sign in signs])[:, None]


def simultaneous_limits(
    replicates: np.ndarray, estimate: np.ndarray, resolution: np.ndarray, standard_error: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Max-t limits, which hold for all columns at once."""
    signs = np.sign(levels - 0.5) if len(levels) == 1 else np.array([-1.0, 1.0])
    largest = largest_pivots(replicates, estimate, resolution, standard_error, signs)
    coverage = np.array([1 - np.minimum(levels, 1 - levels).sum()])
    return estimate + signs[:, None] * quantiles(largest, coverage, coverage) * standard_error
