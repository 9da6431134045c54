"""The metrics that `validate` knows by name, and the wrapper that makes a user's function look like them.

A metric scores a batch of refits in NumPy, each with its own weights for the n rows, and gives NaN where it is
undefined. A built-in metric also scores one refit within a JAX program.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from hoij._errors import InputError, listed
from hoij._inference.statistics.user_functions import OnHost
from hoij._inference.validating import slopes
from hoij._inference.validating.predictions import Predicted
from hoij._inputs.arrays import take_rows
from hoij._inputs.layout import flatten
from hoij._linalg.batches import dot
from hoij._linalg.interface import namespace
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.structure import static
from hoij._problem.tracing import check_callable

MetricsLike: TypeAlias = str | Iterable[str] | Mapping[str, Callable[..., float] | str] | None

# The metrics for each kind of response. The first few of each are its defaults.
_SUITABLE = {
    "binary": (("auc", "slope", "brier"), ("r2", "concordance", "loss")),
    "classes": (("auc", "brier", "loss"), ()),
    "number": (("r2", "slope", "loss"), ("concordance",)),
    "survival": (("concordance", "slope"), ()),
    "unknown": (("loss",), ()),
}


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Response:
    """What the predictions are judged against."""

    y: Any  # Of shape (n,). For survival it is a dictionary with "time" and "event", and if unknown, the user's data.
    # For a number or a time: whole numbers that rise with it, or as the time falls. Equal values share one.
    ranks: Any = None
    digits: int = static(0)  # The binary digits of the largest rank.
    kind: str = static("unknown")  # A key of `_SUITABLE`.
    link: str = static("")

    @classmethod
    def of(cls, recipe: Recipe, scoring: Scoring) -> "Response":
        y = scoring.observed
        if (prediction := recipe.prediction) is None or not scoring.observes_response:
            return cls(y)
        kind = "number" if prediction.link in ("identity", "log") else "binary"
        kind = "survival" if scoring.by_difference else kind if prediction.contrasts is None else "classes"
        if kind in ("binary", "classes"):
            return cls(y, kind=kind, link=prediction.link)
        ranks = np.unique(-y["time"] if kind == "survival" else y, return_inverse=True)[1]
        return cls(y, ranks, max(int(ranks.max()).bit_length(), 1), kind, prediction.link)


class Metric(NamedTuple):
    """`score(response, predicted, weights)` gives a value for each refit. `weights` has shape (..., n)."""

    score: Callable[[Response, Predicted, Any], Any]
    chance: float | None = None  # Its value if predictions have nothing to do with the response, where that is fixed.
    is_users: bool = False
    needs_loss: bool = False


def _auc(response: Response, predicted: Predicted, weights: Any) -> Any:
    """With several classes, the mean over the classes of the area for each against the rest."""
    rankings = predicted.rankings
    if response.kind == "binary":
        return rankings[0].auc(response.y, weights)
    return sum(each.auc(1.0 * (response.y == k), weights) for k, each in enumerate(rankings)) / len(rankings)


def _concordance(response: Response, predicted: Predicted, weights: Any) -> Any:
    """Harrell's C. An event can be compared with any later time, and with a time that is censored just then."""
    if response.kind == "binary":
        return _auc(response, predicted, weights)
    if response.kind == "number":
        return predicted.rankings[0].concordance(response.ranks, response.digits, weights, weights)
    event = response.y["event"]
    return predicted.rankings[0].concordance(
        2 * response.ranks + (event > 0), response.digits + 1, weights, weights * event
    )


def _brier(response: Response, predicted: Predicted, weights: Any) -> Any:
    """The mean squared error of a probability, over single trials. With several classes it is summed over them."""
    y, prediction = response.y, predicted.scores.prediction
    if response.kind == "binary":
        return _mean((prediction - y) ** 2 + y * (1 - y), weights)
    return _mean(((prediction - (y[:, None] == np.arange(prediction.shape[-1]))) ** 2).sum(axis=-1), weights)


def _r2(response: Response, predicted: Predicted, weights: Any) -> Any:
    xp = namespace(weights)
    y, counts = xp.broadcast_to(response.y, weights.shape), weights > 0
    varies = y.max(-1, where=counts, initial=-np.inf) > y.min(-1, where=counts, initial=np.inf)
    variance = xp.where(varies, _mean((y - _mean(y, weights)[..., None]) ** 2, weights), np.nan)
    return 1 - _mean((predicted.scores.prediction - y) ** 2, weights) / variance


def _slope(response: Response, predicted: Predicted, weights: Any) -> Any:
    (prediction, index, _), offset = predicted.scores, predicted.offset
    if response.kind == "survival":
        return slopes.cox_slope(response.ranks, response.y["event"], index, weights)
    if response.link == "identity":
        return slopes.linear_slope(response.y - offset, index, weights)
    if response.link in ("logit", "log"):
        return slopes.canonical_slope(response.y, index, offset, weights, response.link)
    clipped = prediction.clip(np.finfo(float).tiny, 1 - np.finfo(float).eps)
    return slopes.canonical_slope(response.y, namespace(clipped).log(clipped / (1 - clipped)), 0.0, weights, "logit")


def _loss(response: Response, predicted: Predicted, weights: Any) -> Any:
    return _mean(predicted.scores.loss, weights)


def _mean(values: Any, weights: Any) -> Any:
    """The weighted mean of each refit's values. A row with no weight may have overflowed, and does not count."""
    totals = dot(weights, values)
    if namespace(totals) is not np or not np.isfinite(totals).all():
        totals = (weights * values).sum(axis=-1, where=weights > 0)
    return totals / weights.sum(axis=-1)


BUILT_IN = {
    "auc": Metric(_auc, 0.5),
    "brier": Metric(_brier),
    "slope": Metric(_slope, 0.0),
    "r2": Metric(_r2),
    "concordance": Metric(_concordance, 0.5),
    "loss": Metric(_loss, needs_loss=True),
}


def chosen_metrics(metrics: MetricsLike, response: Response, scoring: Scoring) -> dict[str, Metric]:
    """The metrics for the user's argument, by the names under which they are reported."""
    defaults, others = _SUITABLE[response.kind]
    if scoring.loss is None and response.kind == "unknown":
        raise InputError(
            "This problem has neither predictions nor a loss for each row. Use `cross_validate(loss=...)`."
        )
    given: Any = defaults if metrics is None else [metrics] if isinstance(metrics, str) else metrics
    if not isinstance(given, Iterable) or not (given := given if isinstance(given, Mapping) else list(given)):
        raise InputError(f"`metrics` is {metrics!r}. Pass a list of names, or a dictionary of functions.")
    chosen = {}
    for name, metric in given.items() if isinstance(given, Mapping) else zip(given, given, strict=True):
        if not isinstance(name, str):
            raise InputError(
                f"`metrics` has {name!r} as a name. Pass a function in a dictionary: {{'name': function}}."
            )
        if isinstance(metric, str) and response.kind == "survival" and response.y.keys() & {"entry", "stratum"}:
            raise InputError(
                "The built-in metrics compare every event with all later times, and so do not allow for `entry` or "
                "`strata`. Use `cross_validate`, or pass a dictionary of functions, whose `y` holds those too."
            )
        if isinstance(metric, str) and metric not in defaults + others:
            verdict = "does not suit this model" if metric in BUILT_IN else "is not known"
            choices = listed(map(repr, defaults + others))
            raise InputError(
                f"The metric {metric!r} {verdict}. Choose from {choices}, or pass a dictionary of functions."
            )
        chosen[name] = BUILT_IN[metric] if isinstance(metric, str) else _users_metric(metric, name, scoring)
    return chosen


def _users_metric(function: Any, name: str, scoring: Scoring) -> Metric:
    title = f"metrics[{name!r}]"
    check_callable(function, title, "y, prediction, sample_weight")
    if scoring.predict is None:
        raise InputError(f"`{title}` needs predictions, and this problem makes none. Use 'loss', or `cross_validate`.")

    def called(y: Any, prediction: np.ndarray, weights: np.ndarray) -> float:
        if len(flat := flatten(function(y, prediction, sample_weight=weights), title)[0]) != 1:
            raise InputError(f"`{title}` returns {len(flat)} values, not one number. Select one entry.")
        return flat[0]

    return Metric(partial(_each_refit, OnHost(called, title)), is_users=True)


def _each_refit(function: OnHost, response: Response, predicted: Predicted, weights: np.ndarray) -> np.ndarray:
    """Call a user's metric on the rows that have weight."""
    values = np.full(len(weights), np.nan)
    for k, (prediction, w) in enumerate(zip(predicted.scores.prediction, weights, strict=True)):
        if len(rows := np.flatnonzero(w)):
            found = function(*take_rows((response.y, prediction, w), rows), may_fail=not predicted.is_fit)
            values[k] = np.nan if found is None else found
    return values
