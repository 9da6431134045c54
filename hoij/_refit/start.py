"""Where a checked refit starts, and what its series says of how hard it is."""

from typing import NamedTuple

import numpy as np

from hoij._series.algorithm import increments
from hoij._solve.centre import Centre


def start_order(centre: Centre) -> int:
    """Higher orders cost more than the corrections that they save. Terms shrink by about sqrt(D / n)."""
    n, size = centre.influence.shape
    long_table = not centre.raw.linear
    return 2 if long_table or (centre.recipe.analytic and n >= 400 * size) else 3


class Start(NamedTuple):
    z: np.ndarray
    shift: np.ndarray  # The length of the first term.
    rate: np.ndarray  # At which terms shrink.
    next_term: np.ndarray  # A guess at what the series leaves out.

    @classmethod
    def from_derivatives(cls, derivatives: np.ndarray) -> "Start":
        """The sum of the series, or only its first term if it diverges or is NaN."""
        steps = np.stack(increments(derivatives.astype(float)))
        lengths = np.linalg.norm(steps, axis=2) + 1e-300
        rate = decay_rate(lengths)
        z = np.where((rate < 0.9)[:, None], steps.sum(axis=0), steps[0])
        return cls(np.where(np.isfinite(z), z, 0), lengths[0], np.nan_to_num(rate, nan=1), steps[-1] * rate[:, None])

    @classmethod
    def from_own_terms(cls, first: np.ndarray, leverage: np.ndarray) -> "Start":
        """For one dropped row, whose own terms form a geometric series."""
        leverage = np.clip(np.nan_to_num(leverage), 0, 0.99)
        z = first / (1 - leverage[:, None])
        return cls(z, np.linalg.norm(first, axis=1), leverage, z * leverage[:, None] ** 2)


def decay_rate(lengths: np.ndarray) -> np.ndarray:
    """From the `(order, refits)` lengths of terms. Comparing with the first is not misled by a term that vanishes."""
    return np.max((lengths[1:] / lengths[0]) ** (1 / np.arange(1, len(lengths)))[:, None], axis=0)
