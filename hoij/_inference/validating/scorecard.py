"""Scoring the refits of a validation as they arrive, on the rows that trained them and on those that test them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inference.validating.metrics import Metric, Response
from hoij._inference.validating.predictions import Predicted, Predictor, score_rows
from hoij._inputs.arrays import slices, take_rows
from hoij._linalg.embedded import Embedding
from hoij._linalg.interface import namespace
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._runtime.blas import serial_blas
from hoij._runtime.devices import Devices
from hoij._runtime.threads import ahead, workers
from hoij._weights.sets import Maker

_BINS = 10  # The calibration curve has a point for each of at most so many quantiles of the fit's predictions.
_CURVE_REFITS = 200  # It uses so many refits, which leave it a noise of under a tenth of its standard error.
_HELD_WEIGHTS = 2**22  # The most weights that are drawn at once.


class Samples(NamedTuple):
    """The rows' weights in each of the samples on which a refit is scored."""

    draw: Callable[[np.ndarray], np.ndarray]  # From some refits' numbers to a value for each row, such as its count.
    weigh: Any  # A callable pytree, from those values to a list with the `(..., n)` weights of each sample.
    maker: Maker | None = None  # If given, it stands for `draw` on the devices.

    def __call__(self, ids: np.ndarray) -> list[np.ndarray]:
        return self.weigh(self.draw(ids))


@dataclass
class Curve:
    """The calibration curve: in bins of the predictions, how far the mean response is above the mean prediction."""

    edges: np.ndarray
    sums: np.ndarray  # For each sample: the weights, and the weighted residuals, summed over refits. (samples, 2, bins)

    @classmethod
    def of(cls, predictions: np.ndarray, samples: int) -> "Curve":
        """Empty sums, for bins that hold equal shares of `predictions`."""
        edges = np.unique(np.quantile(predictions, np.arange(1, _BINS) / _BINS))
        distinct = np.unique(predictions)
        edges = (distinct[1:] + distinct[:-1]) / 2 if len(distinct) <= _BINS else edges
        return cls(edges, np.zeros((samples, 2, len(edges) + 1)))

    def points(self, predictions: np.ndarray, y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """In each bin: the fit's mean prediction, the mean response, and that less the optimism of their gap.

        With one sample, the last is instead the mean prediction plus the gap in the held-out rows.
        """
        sizes, predicted = _binned(self.edges, predictions, predictions, [weights])[0]
        with np.errstate(all="ignore"):
            predicted, apparent = predicted / sizes, _binned(self.edges, predictions, y, [weights])[0, 1] / sizes
            gaps = self.sums[:, 1] / self.sums[:, 0]
        corrected = predicted + gaps[0] if len(gaps) == 1 else apparent - (gaps[0] - gaps[1])
        return take_rows({"predicted": predicted, "apparent": apparent, "corrected": corrected}, sizes > 0)


class Scorecard:
    """A `Consumer` for `collect`. `values`, of shape (samples, refits, metrics), is NaN until it is scored."""

    fate = " and left out"

    def __init__(
        self,
        predictor: Predictor,
        response: Response,
        metrics: list[Metric],
        samples: Samples,
        shape: tuple[int, int],
        curve: Curve | None,
    ) -> None:
        """`shape` holds the numbers of samples and of refits."""
        self._predictor, self._response, self._metrics, self._samples = predictor, response, metrics, samples
        self.values, self.curve = np.full((*shape, len(metrics)), np.nan), curve

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        # A CPU sorts far more quickly in NumPy, and compiles nothing for it.
        on_host = Devices().is_cpu or any(metric.is_users for metric in self._metrics)
        most = max(_HELD_WEIGHTS // self._predictor.centre.recipe.n, self._predictor.batch)
        for held in slices(len(ids), most):
            (self._use_on_host if on_host else self._use_on_device)(ids[held], thetas[held], embedding)

    def _use_on_host(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        drawn = self._samples.draw(ids)

        def scored(part: slice) -> np.ndarray | int:
            return self._score(ids[part], self._predictor.at(thetas[part], embedding), self._samples.weigh(drawn[part]))

        parts = slices(len(ids), self._predictor.batch)
        in_turn = any(metric.is_users for metric in self._metrics)  # A user's function may not be safe in threads.
        with serial_blas(0):
            self._add_to_curve(sum(map(scored, parts) if in_turn else ahead(scored, parts, workers(None))))

    def _use_on_device(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Only the refits' metrics, and their sums for the curve, return to the host."""
        samples, curve = self._samples, self.curve
        response = None if self._response.kind == "unknown" else self._response
        shared = response, self._predictor.offset, samples.weigh, samples.maker, None if curve is None else curve.edges
        drawn = samples.draw(ids) if samples.maker is None else ids.astype(np.int32)
        values, totals = self._predictor.map(
            score_refit, thetas, embedding, drawn, shared=shared, metrics=tuple(self._metrics)
        )
        self.values[:, ids] = values.swapaxes(0, 1)
        if curve is not None:
            curve.sums += totals[ids < _CURVE_REFITS].sum(axis=0)

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Score each refit that identifies the prediction of every row that counts in any of its samples."""
        for k, points in enumerate(thetas):
            at_points = self._predictor.at(points, embedding)
            scores = jax.tree.map(lambda each: RankDeficientRefits.where_identified(each[None]), at_points.scores)
            samples = self._samples(ids[[k]])
            counts = np.any(samples, axis=(0, 1))
            if not any(np.isnan(each[0, counts]).any() for each in jax.tree.leaves(scores)):
                known = Predicted(jax.tree.map(np.nan_to_num, scores), at_points.offset)
                self._add_to_curve(self._score(ids[[k]], known, samples))

    def _score(self, ids: np.ndarray, predicted: Predicted, samples: list[np.ndarray]) -> np.ndarray | int:
        """Fill in the `values` of these refits, and return what they add to the curve's sums."""
        for values, weights in zip(self.values, samples, strict=True):
            values[ids] = scores_of(self._metrics, self._response, predicted, weights)
        if self.curve is None or not (chosen := ids < _CURVE_REFITS).any():
            return 0
        predictions = predicted.scores.prediction[chosen]
        return _gaps(self.curve.edges, self._response, predictions, [w[chosen] for w in samples])

    def _add_to_curve(self, totals: np.ndarray | int) -> None:
        if self.curve is not None:
            self.curve.sums += totals


def scores_of(metrics: Sequence[Metric], response: Response, predicted: Predicted, weights: Any) -> Any:
    """The `(..., metrics)` values with the `(..., n)` weights. Any that is not finite is NaN."""
    xp = namespace(weights)
    with np.errstate(all="ignore"):
        values = xp.stack([metric.score(response, predicted, weights) for metric in metrics], axis=-1)
    return xp.where(xp.isfinite(values), values, np.nan)


def score_refit(
    rows: Any,
    response: Response,
    offset: Array,
    weigh: Any,
    maker: Maker | None,
    edges: Array | None,
    refit: tuple[Array, Array],
    *,
    metrics: tuple[Metric, ...],
    has_index: bool,
) -> tuple[Array, Array | None]:
    """A kernel: one refit's `(samples, metrics)` values, and what it adds to the sums of a curve with these `edges`.

    `refit` holds its theta, and then what `Samples.draw` gave for it, or its number if there is a `maker`.
    """
    predicted = Predicted(score_rows(rows, refit, has_index=has_index), offset)
    samples = weigh(refit[1] if maker is None else maker(refit[1]))
    values = jnp.stack([scores_of(metrics, response, predicted, weights) for weights in samples])
    return values, None if edges is None else _gaps(edges, response, predicted.scores.prediction, samples)


def _gaps(edges: Any, response: Response, predictions: Any, samples: list[Any]) -> Any:
    """What some refits add to `Curve.sums`."""
    residuals = namespace(predictions).nan_to_num(response.y - predictions, posinf=0, neginf=0)
    return _binned(edges, predictions, residuals, samples)


def _binned(edges: Any, predictions: Any, values: Any, samples: list[Any]) -> Any:
    """For each sample, the sums of its weights and of the weighted `values` in each bin: `(samples, 2, bins)`."""
    size = len(edges) + 1
    if namespace(predictions) is np:
        bins = np.searchsorted(edges, predictions.ravel())
        return np.array([[np.bincount(bins, each.ravel(), size) for each in (w, w * values)] for w in samples])
    members = jnp.searchsorted(edges, predictions, method="compare_all") == jnp.arange(size)[:, None]
    return jnp.array([[jnp.sum(members * each, axis=1) for each in (w, w * values)] for w in samples])
