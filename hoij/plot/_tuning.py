"""The picture of a tuning."""

import numpy as np

from hoij._inference.tuning.tune import Tuning
from hoij.plot._drawing import BLUE, ORANGE, Axes, axes, checked, legend

_LOG_RANGE = 20  # Values that span a larger ratio get a log scale.


def tuning(result: Tuning, *, ax: Axes = None) -> Axes:
    """Held-out loss against the tuned value, with one standard error either side.

    With several values there is no band. Each has a colour, and shows the least loss found at each of its settings: as
    a line for a grid, and as points for a search.
    """
    values, ax = checked(result, Tuning, "tune").values, axes(ax)
    (_draw_curve if values.ndim == 1 else _draw_profiles)(ax, result)
    scale = "log" if 0 < _LOG_RANGE * values.min() < values.max() else "linear"
    ax.set(xlabel="value", ylabel="held-out loss", xscale=scale)
    legend(ax)
    return ax


def _draw_curve(ax: Axes, result: Tuning) -> None:
    order = np.argsort(result.values)
    values, scores, errors = result.values[order], result.scores[order], result.standard_errors[order]
    low, high = scores - errors, scores + errors
    ax.fill_between(values, low, high, color=BLUE, alpha=0.15, linewidth=0, label="± 1 standard error")
    ax.plot(values, scores, "o-", color=BLUE, markersize=4)
    ax.axvline(result.best, color=ORANGE, label=f"best: {result.best:.3g}")


def _draw_profiles(ax: Axes, result: Tuning) -> None:
    """For each of several tuned values, draw the least loss that was found at each of its settings."""
    style = "o-" if result._doubts is None else "o"  # A search moves all values at once, so no curve joins its trials.
    for k, (column, best) in enumerate(zip(result.values.T, result.best, strict=True)):
        settings, which = np.unique(column, return_inverse=True)
        least = np.full(len(settings), np.nan)
        np.fmin.at(least, which, result.scores)
        (line,) = ax.plot(settings, least, style, markersize=4, label=f"value[{k}], best: {best:.3g}")
        ax.axvline(best, color=line.get_color(), linewidth=0.8)
