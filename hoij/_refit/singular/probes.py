"""Null-space probes: the points that show which functions of theta a rank-deficient refit still identifies.

Such a refit has many roots, which differ in its *lost directions*, the null space of its Jacobian. It is stored as
eight points: one root, five *null-space probes* that differ from it only in the lost directions, and two *control
probes* that differ from it very slightly in all directions. A function is identified if the null-space probes change it
no more than the control probes do. D is the number of parameters.
"""

from typing import NamedTuple

import numpy as np

_ROUNDING = 16 * np.finfo(float).eps  # The relative rounding that is allowed in a function's own arithmetic.
# How far off a null-space probe lies, in standard errors. It then also changes a function that is flat near the root.
FAR = 100.0
LEAK = 1e-7  # The share of a lost direction that rounding may give to a function that does not depend on it.
# Remote null-space probes lie this many times further off. They cross a threshold, as in `theta > 0`, that is very many
# standard errors away.
REMOTE = 1e3


class RankDeficientRefits(NamedTuple):
    """Refits that have lost some directions, and have a root in the others."""

    ids: np.ndarray
    points: np.ndarray  # Each refit's root and probes, of shape (refits, 8, D), in the order of `stacked`.
    error: np.ndarray  # The estimated error of each root, in the directions that it keeps.

    @staticmethod
    def directions(size: int, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Fixed random vectors of `size` entries of about `length`: three for null-space probes, two for controls."""
        first, second, *controls = length * np.random.default_rng(0).standard_normal((4, size))
        return np.array([first, -first, second]), np.array(controls)

    @staticmethod
    def stacked(roots: np.ndarray, null: np.ndarray, remote: np.ndarray, controls: np.ndarray) -> np.ndarray:
        """Assemble `points` from `(refits, D)` roots, and probes of shape (refits, count, D).

        Each refit has three `null` probes, two `remote` ones that are `REMOTE` times as far off, and two `controls`.
        """
        assert (null.shape[1], remote.shape[1], controls.shape[1]) == (3, 2, 2)
        return np.concatenate([roots[:, None], null, remote, controls], axis=1)

    @staticmethod
    def where_identified(values: np.ndarray) -> np.ndarray:
        """A function's value at each root, or NaN where a null-space probe changes it more than a control probe does.

        `values` holds the function at `points`, with shape (refits, 8, ...). A remote probe at which it is not finite
        is ignored, since a function that is identified may overflow there on the way to its value.
        """
        value = values[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):
            by_null, by_remote, by_controls = np.split(np.abs(values[:, 1:] - value[:, None]), [3, 5], axis=1)
            allowed = np.fmax.reduce(by_controls, axis=1, initial=0) + _ROUNDING * np.abs(value)
            by_remote = np.max(by_remote, axis=1, where=np.isfinite(by_remote), initial=0)
            same = (by_null.max(axis=1) <= allowed) & (by_remote <= REMOTE * allowed)
        return np.where(same & np.isfinite(by_null).all(axis=1), value, np.nan)
