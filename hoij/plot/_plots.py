"""Pictures of resamples, of influence, and of the error of the series."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np

from hoij._errors import InputError, check_count, listed
from hoij._inference.bootstrap import Bootstrap, CIMethod
from hoij._inference.intervals import interval_name
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._refit.collect import collect
from hoij._refit.engine import stream_derivatives
from hoij._refit.options import Options, check_order
from hoij._series.algorithm import increments
from hoij._solve.fit import Fit, centre_of
from hoij._types import Numbers
from hoij._weights.sets import Given
from hoij.plot._drawing import BLUE, GREY, ORANGE, Axes, Key, axes, checked, escaped, legend

_REFERENCE_TOL = 1e-6  # The tolerance of the refits that the series is measured against.


def distribution(
    result: Bootstrap, entry: Key = 0, *, confidence_level: float = 0.95, method: CIMethod = "bca", ax: Axes = None
) -> Axes:
    """A histogram of the bootstrap replicates of one entry, chosen by position or name, with its interval."""
    stat = checked(result, Bootstrap, "bootstrap")._measure
    j, ax = _position(entry, stat), axes(ax)
    low, high = result._limits(confidence_level, method)[:, j]
    values = result._replicates[~np.isnan(result._replicates[:, j]), j]
    ax.hist(values, bins=min(40, len(values) // 5 + 1), color=BLUE, alpha=0.75)
    label = interval_name(confidence_level, method)
    ax.axvspan(low, high, color=ORANGE, alpha=0.15, linewidth=0, zorder=0, label=label)
    ax.axvline(stat.estimate[j], color="black", label="estimate")
    ax.set(xlabel=escaped(stat.names[j]), ylabel="resamples")
    legend(ax)
    return ax


def intervals(
    result: Bootstrap,
    entries: Sequence[Key] | None = None,
    *,
    confidence_level: float = 0.95,
    method: CIMethod = "bca",
    ax: Axes = None,
) -> Axes:
    """The estimate and bootstrap interval of every entry, or of those chosen by position or name."""
    stat = checked(result, Bootstrap, "bootstrap")._measure
    shown = [_position(entry, stat) for entry in (range(len(stat.names)) if entries is None else entries)]
    ax = _labelled_rows(ax, [stat.names[j] for j in shown])
    ax.hlines(range(len(shown)), *result._limits(confidence_level, method)[:, shown], color=BLUE, linewidth=2)
    ax.plot(stat.estimate[shown], range(len(shown)), "o", color=BLUE)
    ax.set_xlabel(f"estimate and {interval_name(confidence_level, method)}")
    return ax


def influence(
    fit: Fit, entry: Key = 0, *, statistic: StatisticFunction | None = None, count: int = 10, ax: Axes = None
) -> Axes:
    """The `count` rows with the most influence on one entry of theta, or of `statistic`."""
    stat = Statistic(fit, statistic)
    j = _position(entry, stat)
    change = -stat.influence[:, j]
    rows = np.argsort(-np.abs(change), kind="stable")[: check_count("count", count, 1)]
    labels = stat.centre.recipe.source.pandas_index()
    ax = _labelled_rows(ax, [str(row if labels is None else labels[row]) for row in rows])
    ax.barh(range(len(rows)), change[rows], color=np.where(change[rows] > 0, BLUE, ORANGE))
    ax.set(xlabel=f"change in {escaped(stat.names[j])} without the row, to first order", ylabel="row")
    ax.locator_params(axis="x", nbins=5)  # These are small numbers with long labels.
    return ax


def error_by_order(fit: Fit, weights: Numbers, *, order: int = 5, tol: float = 1e-3, ax: Axes = None) -> Axes:
    """The error of the bare series at orders 1 to `order`, for the median and the worst of the weight vectors."""
    centre = centre_of(fit)
    given = Given.checked(weights, centre.recipe)
    options = Options.checked(centre, None, tol, None, None, None)
    orders = np.arange(1, check_order(check_count("order", order, 1)) + 1)
    exact = collect(fit, given, Options.checked(centre, None, _REFERENCE_TOL, None, None, None))._flat
    derivatives = np.concatenate(list(stream_derivatives(centre, given, order, options)))
    polynomials = centre.embedding.full(centre.frame.origin + np.cumsum(increments(derivatives), axis=0))
    distance = np.linalg.norm(given.array - 1.0, axis=1)
    errors = np.array([centre.sizes(each - exact, distance).max(axis=1) for each in polynomials])
    errors = np.maximum(errors, np.finfo(float).eps)  # A log scale cannot show zero.
    ax = axes(ax)
    ax.semilogy(orders, np.nanmax(errors, axis=1), "o-", color=ORANGE, label="worst")
    ax.semilogy(orders, np.nanmedian(errors, axis=1), "o-", color=BLUE, label="median")
    ax.axhline(tol, color=GREY, linestyle="--", label="tolerance")
    ax.set(xlabel="order of the series", ylabel="error, in typical shifts", xticks=orders)
    legend(ax)
    return ax


def _labelled_rows(ax: Axes, labels: Sequence[str]) -> Axes:
    """Axes with a horizontal row for each label, from the top down, and a vertical line at zero."""
    ax = axes(ax, height=max(2.0, 0.8 + 0.25 * len(labels)))
    ax.set_yticks(range(len(labels)), map(escaped, labels))
    ax.set_ylim(len(labels) - 0.4, -0.6)
    ax.axvline(0, color=GREY, linewidth=0.8)
    return ax


def _position(entry: Any, stat: Statistic) -> int:
    """The position of an entry that the user chose by position, by name, or by a name like "statistic[0]"."""
    names = stat.names
    if isinstance(entry, Integral) and -len(names) <= int(entry) < len(names):
        return int(entry)
    if entry not in names and entry not in stat.layout.names("statistic"):
        raise InputError(f"There is no entry {entry!r}. Pass a position, or one of {listed(names)}.")
    return (names if entry in names else stat.layout.names("statistic")).index(entry)
