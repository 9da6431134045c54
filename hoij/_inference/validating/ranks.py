"""Metrics that count the pairs of rows which predictions put in the right order.

Arrays have shape (..., n) unless they say otherwise, for one refit in JAX or a batch in NumPy. Of a pair that can be
compared, the *lower* row is the one that should have the lower prediction. Each row has a weight in either role, and a
pair's weight is the product.
"""

from typing import Any

import jax
import numpy as np

from hoij._linalg.batches import dot
from hoij._linalg.interface import namespace

# Predictions that differ by less than this share of the largest are tied. Equal rows may be rounded differently.
_TIE = 1e-12


class Ranking:
    """The rows of each refit, sorted by their predictions. One ranking serves every weighting of the rows."""

    def __init__(self, predictions: Any) -> None:
        xp = namespace(predictions)
        self._order = xp.argsort(predictions, axis=-1)
        self._flat = _flattened(self._order)
        ordered = predictions.take(self._flat)
        largest = xp.fmax(abs(ordered[..., :1]), abs(ordered[..., -1:]))
        self._rises = ~(xp.diff(ordered) <= _TIE * largest)

    def auc(self, y: Any, weights: Any) -> Any:
        """The area under the ROC curve. `y`, of shape (n,), holds each row's share of successes."""
        weights = weights.take(self._flat)
        successes = weights * y.take(self._order)
        failures = weights - successes
        balance = dot(successes, _twice_below(failures, self._rises))
        return balance / (2 * successes.sum(axis=-1) * failures.sum(axis=-1))

    def concordance(self, ranks: Any, digits: int, lower: Any, upper: Any) -> Any:
        """The share of the pairs with different `(n,)` `ranks` that the predictions put in order. Ties count half.

        Two ranks first differ in one of their binary `digits`. For each digit, the rows are sorted by the digits before
        it, and then by prediction. The pairs that it decides are then counted by running sums, in time linear in n.
        """
        xp = namespace(self._order)
        lower, upper, ordered = lower.take(self._flat), upper.take(self._flat), ranks.take(self._order)
        ties, sorted_ranks = _running_sums(self._rises), xp.sort(ranks)  # Tied rows share a number.
        balance = pairs = 0
        for digit in range(digits):
            prefixes = (ordered >> digit + 1).astype(np.min_scalar_type(2**digits - 1))  # Short keys get a radix sort.
            order, prefixes = _flattened(xp.argsort(prefixes, axis=-1, stable=True)), sorted_ranks >> digit + 1
            has_digit = (ordered.take(order) >> digit) & 1
            lows, highs = lower.take(order) * (1 - has_digit), upper.take(order) * has_digit
            below = _twice_below(lows, (xp.diff(prefixes) > 0) | (xp.diff(ties.take(order)) != 0))
            # The sums over all the rows with an earlier prefix, and then over those with the same one too.
            sums = _running_sums(lows)
            earlier, through = (sums.take(xp.searchsorted(prefixes, prefixes, side), -1) for side in ("left", "right"))
            balance += dot(highs, below - 2 * earlier)
            pairs += dot(highs, through - earlier)
        return balance / xp.where(pairs > 0, 2 * pairs, np.nan)


def _flattened(positions: Any) -> Any:
    """Positions among each refit's rows, as positions in the flattened batch, which NumPy gathers far more quickly."""
    return positions if positions.ndim == 1 else positions + positions.shape[1] * np.arange(len(positions))[:, None]


def _running_sums(values: Any) -> Any:
    """The sums of the first k values, for k from zero up to all of them."""
    xp = namespace(values)
    return xp.cumsum(xp.concatenate([xp.zeros((*values.shape[:-1], 1), values.dtype), values], axis=-1), axis=-1)


def _twice_below(weights: Any, rises: Any) -> Any:
    """For each of some sorted rows: twice the weight of those below it, plus the weight of those that tie with it.

    `rises`, of shape (..., n - 1), says whether each row but the first is above the one before it.
    """
    xp, through = namespace(weights), weights.cumsum(axis=-1)
    before = through - weights
    if xp is np and rises.all():
        return before + through
    # Running sums never fall, so their extremes spread each run's first and last over the run.
    edge = xp.ones((*rises.shape[:-1], 1), bool)
    before = xp.where(xp.concatenate([edge, rises], axis=-1), before, 0)
    through = xp.where(xp.concatenate([rises, edge], axis=-1), through, np.inf)
    if xp is np:
        return np.maximum.accumulate(before, axis=1) + np.minimum.accumulate(through[:, ::-1], axis=1)[:, ::-1]
    return jax.lax.cummax(before) + jax.lax.cummin(through, reverse=True)
