"""Metrics that count the pairs of rows which predictions put in the right order, for a batch of refits at once.

Arrays have shape (refits, n) unless they say otherwise. Of a pair that can be compared, the *lower* row is the one that
should have the lower prediction. Each row has a weight in either role, and a pair's weight is the product.
"""

import numpy as np

# Predictions that differ by less than this share of the largest are tied. Equal rows may be rounded differently.
_TIE = 1e-12


class Ranking:
    """The rows of each refit, sorted by their predictions. One ranking serves every weighting of the rows."""

    def __init__(self, predictions: np.ndarray) -> None:
        self._order = np.argsort(predictions, axis=1)
        self._flat = self._order + predictions.shape[1] * np.arange(len(predictions))[:, None]
        ordered = predictions.take(self._flat)
        largest = np.fmax.reduce(np.abs(ordered), axis=1, keepdims=True)
        self._rises = ~(np.diff(ordered, axis=1) <= _TIE * largest)

    def auc(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The area under the ROC curve. `y`, of shape (n,), holds each row's share of successes."""
        weights = weights.take(self._flat)
        successes = weights * y.take(self._order)
        failures = weights - successes
        balance = np.einsum("ij,ij->i", successes, _twice_below(failures, self._rises))
        return balance / (2 * successes.sum(axis=1) * failures.sum(axis=1))

    def concordance(self, ranks: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The share of the pairs with different `(n,)` `ranks` that the predictions put in order. Ties count half.

        Two ranks first differ in some binary digit. For each digit, the rows are sorted by the digits before it, and
        then by prediction. The pairs that it decides are then counted by running sums, in time proportional to n.
        """
        lower, upper, ordered = lower.take(self._flat), upper.take(self._flat), ranks.take(self._order)
        ties = np.pad(np.cumsum(self._rises, axis=1), ((0, 0), (1, 0)))  # Tied rows share a number.
        balance, pairs = np.zeros((2, len(lower)))
        for digit in range(int(ranks.max()).bit_length()):
            prefixes = (ordered >> digit + 1).astype(np.min_scalar_type(ranks.max()))  # Short keys get a radix sort.
            order = np.argsort(prefixes, axis=1, kind="stable") + ranks.size * np.arange(len(lower))[:, None]
            has_digit, is_new = (ordered.take(order) >> digit) & 1, np.diff(prefixes.take(order[0])) > 0
            lows, highs = lower.take(order) * (1 - has_digit), upper.take(order) * has_digit
            below = _twice_below(lows, is_new | (np.diff(ties.take(order), axis=1) != 0))
            starts = np.flatnonzero(np.append(True, is_new))
            low_totals, high_totals = (np.add.reduceat(each, starts, axis=1) for each in (lows, highs))
            earlier = np.cumsum(low_totals, axis=1) - low_totals  # These rows have another prefix.
            balance += np.einsum("ij,ij->i", highs, below) - 2 * np.einsum("ij,ij->i", high_totals, earlier)
            pairs += np.einsum("ij,ij->i", high_totals, low_totals)
        return balance / np.where(pairs > 0, 2 * pairs, np.nan)


def _twice_below(weights: np.ndarray, rises: np.ndarray) -> np.ndarray:
    """For each of some sorted rows: twice the weight of those below it, plus the weight of those that tie with it.

    `rises`, of shape (refits, n - 1), says whether each row but the first is above the one before it.
    """
    through = np.cumsum(weights, axis=1)
    before = through - weights
    if not rises.all():  # Running sums never fall, so their extremes spread each run's first and last over the run.
        before[:, 1:] *= rises
        through[:, :-1][~rises] = np.inf
        before = np.maximum.accumulate(before, axis=1)
        through = np.minimum.accumulate(through[:, ::-1], axis=1)[:, ::-1]
    return before + through
