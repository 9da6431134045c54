"""Scoring the refits of a validation as they arrive, on the rows that trained them and on those that test them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import jax
import numpy as np

from hoij._inference.validating.metrics import Metric, Response
from hoij._inference.validating.predictions import Predicted, Predictor
from hoij._inputs.arrays import slices, take_rows
from hoij._linalg.embedded import Embedding
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._runtime.blas import serial_blas
from hoij._runtime.threads import ahead, workers

# From some refits' numbers to the rows' weights in each sample on which they are scored: (samples, refits, n).
Samples: TypeAlias = Callable[[np.ndarray], list[np.ndarray]]

_BINS = 10  # The calibration curve has a point for each of at most so many quantiles of the fit's predictions.
_CURVE_REFITS = 200  # It uses so many refits, which leave it a noise of under a tenth of its standard error.
_HELD_WEIGHTS = 2**22  # The most weights that are drawn at once.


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

    def totals(self, predictions: np.ndarray, values: np.ndarray, samples: list[np.ndarray]) -> np.ndarray:
        """What `sums` would gain, with `values` in place of the residuals."""
        bins, size = np.searchsorted(self.edges, predictions.ravel()), len(self.edges) + 1
        return np.array([[np.bincount(bins, each.ravel(), size) for each in (w, w * values)] for w in samples])

    def points(self, predictions: np.ndarray, y: np.ndarray, weights: np.ndarray) -> dict[str, np.ndarray]:
        """In each bin: the fit's mean prediction, the mean response, and that less the optimism of their gap.

        With one sample, the last is instead the mean prediction plus the gap in the held-out rows.
        """
        sizes, predicted = self.totals(predictions, predictions, [weights])[0]
        with np.errstate(all="ignore"):
            predicted, apparent = predicted / sizes, self.totals(predictions, y, [weights])[0, 1] / sizes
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
        for held in slices(len(ids), max(_HELD_WEIGHTS // self._predictor.centre.recipe.n, 1)):
            self._use(ids[held], thetas[held], embedding)

    def _use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        samples = self._samples(ids)

        def scored(part: slice) -> np.ndarray | int:
            return self._score(ids[part], self._predictor.at(thetas[part], embedding), [w[part] for w in samples])

        parts = slices(len(ids), self._predictor.batch)
        in_turn = any(metric.is_users for metric in self._metrics)  # A user's function may not be safe in threads.
        with serial_blas(0):
            self._add_to_curve(sum(map(scored, parts) if in_turn else ahead(scored, parts, workers(None))))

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
        residuals = np.nan_to_num(self._response.y - predictions, posinf=0, neginf=0)
        return self.curve.totals(predictions, residuals, [w[chosen] for w in samples])

    def _add_to_curve(self, totals: np.ndarray | int) -> None:
        if self.curve is not None:
            self.curve.sums += totals


def scores_of(metrics: list[Metric], response: Response, predicted: Predicted, weights: np.ndarray) -> np.ndarray:
    """The `(refits, metrics)` values with the `(refits, n)` weights. Any that is not finite is NaN."""
    with np.errstate(all="ignore"):
        values = np.column_stack([metric.score(response, predicted, weights) for metric in metrics])
    return np.where(np.isfinite(values), values, np.nan)
