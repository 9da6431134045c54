"""How far the whole equation can stray from its Taylor polynomial near the fit.

Leave-one-out in linear time puts that polynomial in place of the equation. No row's own terms show what this
misses: dropping an ordinary row can move the index of an extreme one a hundred times as far as its own. So the
remainder is measured with real residuals, in the directions where it is largest.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

PROBES = 8  # Points in one round of the search.
_CLIMBS = 2  # Rounds of power iteration. An extreme row's direction dominates after the first.
_SAFETY = 2.0  # For a search that ends short of the worst direction.


class Remainder(NamedTuple):
    at: Callable[[np.ndarray], np.ndarray]  # The equation less its polynomial, at `PROBES` points.
    size: Callable[[np.ndarray], np.ndarray]  # Of such residuals, in the contract's units.
    dimension: int

    def bounds(self, lengths: np.ndarray, room: np.ndarray) -> np.ndarray:
        """A bound for each of the shifts with these `lengths`, made tight enough for its `room` where that is cheap.

        Along a ray, a remainder starts at zero and is convex in size, whether it comes from a power, an exponential
        or a kink. So inside a ball of radius r, |R(z)| <= |z| / r * (the largest |R| on its sphere).
        """
        bounds, pending = np.full(len(lengths), np.inf), np.flatnonzero(room > 0)
        while len(pending):
            radius = lengths[pending].max()
            slope = _SAFETY * self._largest(radius) / radius if radius else 0.0
            bounds[pending] = slope * lengths[pending]
            pending = pending[~(bounds[pending] <= room[pending]) & (lengths[pending] <= radius / 2)]
            if len(pending) < PROBES:  # Checking these few directly costs less than another search.
                break
        return bounds

    def _largest(self, radius: float) -> float:
        """The largest remainder on a sphere, by the power method: one row's remainder points along that row."""
        signs = np.resize([1.0, -1.0], PROBES)[:, None]
        directions = signs * np.random.default_rng(0).normal(size=(PROBES // 2, self.dimension)).repeat(2, axis=0)
        # Each coordinate of these first points is about as long as the radius, so they meet any row that it can reach.
        residuals, largest = self.at(radius * directions), 0.0
        for _ in range(_CLIMBS):
            lengths = np.linalg.norm(residuals, axis=1, keepdims=True)
            # A residual pushes back along a row, which says where that row lies but not on which side it bends.
            turned = residuals * np.where(np.sum(residuals * directions, axis=1, keepdims=True) < 0, -1, 1)
            directions = np.where(np.isfinite(lengths) & (lengths > 0), turned, directions)
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            residuals = self.at(radius * directions)
            largest = max(largest, np.nan_to_num(self.size(residuals), nan=np.inf).max())
        return largest
