"""Null-space probes: the points that show which functions of theta a rank-deficient refit still identifies."""

from typing import NamedTuple

import numpy as np

_ROUNDING = 16 * np.finfo(float).eps  # Relative, in a function's own arithmetic.
FAR = 100.0  # Standard errors. A twin that is this far off also changes a function that is flat near the root.
LEAK = 1e-7  # The share of a lost direction that rounding may give to a function that does not depend on it.
REMOTE = 1e3  # Such twins cross a threshold, as in `theta > 0`, that is very many standard errors away.


class RankDeficientRefits(NamedTuple):
    """Refits that have lost some directions, and have a root in the others."""

    ids: np.ndarray
    points: np.ndarray  # For each refit, as `stacked` gives them.
    error: np.ndarray

    @staticmethod
    def directions(size: int, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Fixed random vectors with entries of about this length: three for the twins, and two for the nudges."""
        first, second, *nudges = length * np.random.default_rng(0).standard_normal((4, size))
        return np.array([first, -first, second]), np.array(nudges)

    @staticmethod
    def stacked(roots: np.ndarray, twins: np.ndarray, remote: np.ndarray, nudged: np.ndarray) -> np.ndarray:
        """Three twins, which differ from a root only in the lost directions; two more that are `REMOTE` times as far
        off; and two nudges of the root in any direction.
        """
        assert (twins.shape[1], remote.shape[1], nudged.shape[1]) == (3, 2, 2)
        return np.concatenate([roots[:, None], twins, remote, nudged], axis=1)

    @staticmethod
    def where_identified(values: np.ndarray) -> np.ndarray:
        """From a function at each refit's `points`: its value, or NaN if a twin changes it more than a nudge does.

        At a remote twin, a function that is identified may overflow on the way to its value.
        """
        value = values[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):
            by_twins, by_remote, by_nudges = np.split(np.abs(values[:, 1:] - value[:, None]), [3, 5], axis=1)
            allowed = np.fmax.reduce(by_nudges, axis=1, initial=0) + _ROUNDING * np.abs(value)
            by_remote = np.max(by_remote, axis=1, where=np.isfinite(by_remote), initial=0)
            same = (by_twins.max(axis=1) <= allowed) & (by_remote <= REMOTE * allowed)
        return np.where(same & np.isfinite(by_twins).all(axis=1), value, np.nan)
