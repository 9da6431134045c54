"""Pictures of predictions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, listed
from hoij._inference.conformal import prediction_interval
from hoij._inference.cross_validation import CrossValidation
from hoij._inference.validation import Validation
from hoij._inputs.arrays import floats
from hoij._inputs.columns import Column, Kind, is_series
from hoij._inputs.encoding import columns_by_name
from hoij._inputs.matrices import dense
from hoij._solve.fit import Fit
from hoij._types import TableLike
from hoij.plot._drawing import BLUE, GREY, ORANGE, Axes, Key, axes, checked, escaped, legend

_BINS, _LEAST_IN_BIN = 10, 10  # A calibration plot's most bins, and the fewest rows that it aims to put in each.
_MANY_POINTS = 2000  # A scatter plot of more points has smaller markers, and is an image within a vector file.


def prediction_band(
    fit: Fit, X: TableLike, along: Key | None = None, *, confidence_level: float = 0.9, ax: Axes = None, **options: Any
) -> Axes:
    """The predictions for the new rows `X` against one of their columns, with the band of `hoij.prediction_interval`.

    `along` is that column's name or position, and may be omitted if no other varies. `options`, such as `cv` and
    `offset`, are those of `prediction_interval`.
    """
    low, high = prediction_interval(fit, X, confidence_level=confidence_level, **options)
    predictions = fit.predict(X, offset=options.get("offset"), absorb=options.get("absorb"))
    (name, x), ax = _axis_column(X, along), axes(ax)
    order = np.argsort(x, kind="stable")
    ax.plot(x[order], predictions[order], color=BLUE, label="prediction")
    if not np.isfinite(limits := np.array([low, high])[:, order]).all():  # An infinite limit runs off the picture.
        shown = np.append(limits[np.isfinite(limits)], ax.get_ylim())
        limits = np.clip(limits, *ax.set_ylim(shown.min(), shown.max()))
    method = "jackknife+" if options.get("cv") is None and options.get("groups") is None else "CV+"
    label = f"{100 * confidence_level:g}% {method} interval"
    ax.fill_between(x[order], *limits, color=BLUE, alpha=0.15, linewidth=0, label=label)
    ax.set(xlabel=escaped(name), ylabel="response")
    legend(ax)
    return ax


def held_out(result: CrossValidation, *, ax: Axes = None) -> Axes:
    """The response against its held-out prediction. A good model follows the diagonal.

    For a classifier the rows are put in up to ten bins by their predicted probability, and each bin shows its share of
    that class, with one standard error either side.
    """
    rows, predictions = checked(result, CrossValidation, "cross_validate")._rows, result.predictions
    response = None if rows is None else rows["response"]
    if predictions is None or response is None or response.shape[1] != 1:
        raise InputError(
            "This result has no predictions of a response to draw. Use a ready-made regression other than `cox`, or "
            "plot its `losses`."
        )
    scored, ax = ~np.isnan(result.losses), axes(ax)
    predictions, y = predictions[scored], response[scored, 0]
    if predictions.ndim == 2:
        for k, probabilities in enumerate(predictions.T):
            _draw_bins(ax, probabilities, y == k, label=f"class {k}")
    elif np.isin(y, (0, 1)).all():
        _draw_bins(ax, predictions, y, color=BLUE, label="± 1 standard error")
    else:
        many = len(y) > _MANY_POINTS
        ax.scatter(predictions, y, s=3 if many else 12, color=BLUE, alpha=0.5, linewidths=0, rasterized=many)
    ax.axline((middle := float(np.mean(predictions)), middle), slope=1, color=GREY, linestyle="--", label="equal")
    ax.set(xlabel="held-out prediction", ylabel="observed share" if ax.containers else "response")
    legend(ax)
    return ax


def calibration(result: Validation, *, ax: Axes = None) -> Axes:
    """The mean response against the mean prediction, in ten bins of the predictions, from `hoij.validate`.

    The apparent curve is that of the fit on its own rows. The corrected one is what new rows should show. If the model
    overfits, it is flatter than the diagonal. For the method ".632+" it is the out-of-bag curve.
    """
    if (curve := checked(result, Validation, "validate")._curve) is None:
        raise InputError(
            "This result has no calibration curve, which needs one predicted mean for each row. Use a ready-made "
            "regression other than `cox`, `multinomial` or `ordinal`, or see `plot.held_out`."
        )
    ax = axes(ax)
    for name, colour in (("apparent", ORANGE), ("corrected", BLUE)):
        ax.plot(curve["predicted"], curve[name], "o-", markersize=4, color=colour, label=name)
    middle = float(np.mean(curve["predicted"]))
    ax.axline((middle, middle), slope=1, color=GREY, linestyle="--", label="equal")
    ax.set(xlabel="mean prediction", ylabel="mean response")
    legend(ax)
    return ax


def _draw_bins(ax: Axes, probabilities: np.ndarray, outcomes: np.ndarray, **style: Any) -> None:
    """Draw a calibration curve: each bin's share of true `outcomes` against its mean predicted probability."""
    bins = np.array_split(np.argsort(probabilities), np.clip(len(outcomes) // _LEAST_IN_BIN, 1, _BINS))
    means, shares = (np.array([values[rows].mean() for rows in bins]) for values in (probabilities, outcomes))
    errors = np.sqrt(shares * (1 - shares) / [len(rows) for rows in bins])
    ax.errorbar(means, shares, errors, fmt="o-", markersize=4, elinewidth=1, **style)


def _axis_column(X: TableLike, along: Key | None) -> tuple[str, np.ndarray]:
    """The name and values of the column of `X` that `along` chooses, or of the only one that varies."""
    if is_into_dataframe(X) or isinstance(X, Mapping):
        columns = {key: Column.of(values, key) for key, values in columns_by_name(X, None).items()}
    elif is_series(X):
        columns = {str(getattr(X, "name", None) or "x0"): Column.of(X, "X")}
    else:
        array = floats(dense(X), "X")
        columns = {f"x{j}": Column.of(values, "X") for j, values in enumerate(array.reshape(len(array), -1).T)}
    names = list(columns)
    if along is None:
        varying = [key for key, column in columns.items() if len(set(column.values[~column.missing])) > 1]
        if len(varying) > 1:
            raise InputError(f"The columns {listed(varying)} of `X` all vary. Name the one to draw as `along`.")
        along = (varying or names)[0]
    elif isinstance(along, int | np.integer) and -len(names) <= along < len(names):
        along = names[along]
    if not isinstance(along, str) or along not in names or columns[along].kind is not Kind.NUMBER:
        raise InputError(f"`X` has no numeric column {along!r}. Pass as `along` a position, or one of {listed(names)}.")
    return along, columns[along].numbers()
