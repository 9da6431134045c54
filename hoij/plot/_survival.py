"""A picture of survival curves."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np

from hoij._errors import InputError
from hoij._inference.bootstrap import bootstrap
from hoij._inputs.arrays import floats
from hoij._solve.fit import Fit, centre_of
from hoij._types import ColumnLike, Numbers, TableLike
from hoij.plot._drawing import BLUE, GREY, ORANGE, Axes, axes, escaped, legend

_MOST_STEPS = 300  # With more event times, a curve is drawn at so many of their quantiles.
_COLOURS = (BLUE, ORANGE, GREY, "#2e8b57", "#8e4fa8", "#b8a000")


def survival(
    fit: Fit,
    X: TableLike,
    times: Numbers = None,
    *,
    strata: ColumnLike = None,
    labels: Sequence[str] | None = None,
    confidence_level: float = 0.95,
    ax: Axes = None,
    **options: Any,
) -> Axes:
    """A Cox model's survival curve for each row of `X`, with a band of bootstrap percentile intervals.

    `X`, `times` and `strata` are those of `Fit.survival`; the times are by default those of the events. `labels` name
    the curves. `options`, such as `groups`, `n_resamples` and `rng`, are those of `hoij.bootstrap`. Each interval
    covers its own time, and the band does not cover the whole curve at once.
    """
    if times is None and (baseline := centre_of(fit).recipe.baseline) is not None:
        events = baseline.event_times
        chosen = np.linspace(0, len(events) - 1, min(len(events), _MOST_STEPS)).round().astype(int)
        times = np.append(events[chosen], [min(events[0], 0), baseline.time.max()])
    curves = fit.survival(X, times, strata=strata)
    count = len(curves(fit.theta, np.ones(fit.n)))
    labels = [f"row {k}" for k in range(count)] if labels is None else list(labels)
    if len(labels) != count:
        raise InputError(f"There are {len(labels)} `labels` for {count} rows of `X`. Pass one for each.")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"With \d+ clusters for")  # A band needs no covariance between its times.
        result = bootstrap(fit, statistic=curves, **options)
    low, high = result.confidence_interval(confidence_level, "percentile")
    times, ax = np.ravel(floats(times, "times")), axes(ax)
    order = np.argsort(times)
    for k, label in enumerate(labels):
        colour = _COLOURS[k % len(_COLOURS)]
        ax.step(times[order], result.estimate[k, order], where="post", color=colour, label=escaped(str(label)))
        ax.fill_between(times[order], low[k, order], high[k, order], step="post", color=colour, alpha=0.15, linewidth=0)
    ax.set(xlabel="time", ylabel=f"survival, with {100 * confidence_level:g}% intervals", ylim=(0, 1.02))
    if count > 1:
        legend(ax)
    return ax
