"""How far the whole equation can stray from its Taylor polynomial near the fit.

Leave-one-out in linear time puts that polynomial in place of the equation. No row's own terms show what this misses:
dropping an ordinary row can change `x @ theta` for an extreme row a hundred times as much as for itself. So the
remainder is measured by evaluating the equation, in the directions where it is largest. Points are in whitened
coordinates, of D parameters, where the fit is at 0.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

PROBES = 8  # The number of points in one round of the search.
_ROUNDS = 2  # Rounds of power iteration. An extreme row's direction dominates after the first.
_SAFETY = 2.0  # A factor on the largest remainder found, for a search that ends short of the worst direction.
# A kink or a steep rise leaves no remainder until it is reached. So there are four searches, and each starts at normal
# points whose standard deviation is its reach times the sphere's radius. All of them miss a kink at one radius with a
# chance of 5e-6. The searches of reach one are there because more distant kinks do not distract them.
_REACHES = (1.0, 1.0, 2.0, 3.0)
_SAME_DIRECTION = 0.95  # A cosine. Searches that end this near one another have found the same row.


class Remainder(NamedTuple):
    """The equation less its Taylor polynomial, with a search for its largest size on a sphere around the fit."""

    at: Callable[[np.ndarray], np.ndarray]  # The remainder at each of `(PROBES, D)` points, in the same shape.
    size: Callable[[np.ndarray], np.ndarray]  # The size of each such remainder, in the unit of error.
    dimension: int  # D

    def bounds(self, lengths: np.ndarray, room: np.ndarray) -> np.ndarray:
        """Estimate an upper bound on the remainder's size, for refits at these `lengths` from the fit.

        `room` is the largest bound that would still let each refit be accepted. One with no room gets infinity.

        The remainder is assumed to grow along each ray, as it does for a power, an exponential, a kink or a sharp step.
        Within a ball it is then no larger than on the sphere. If at least `PROBES` refits exceed their room, and are
        within half of the radius, they get a smaller sphere.
        """
        bounds, pending = np.full(len(lengths), np.inf), np.flatnonzero(room > 0)
        worst = None
        while len(pending):
            radius = lengths[pending].max()
            if not radius:
                bounds[pending] = 0
                break
            largest, worst = self._largest(radius, worst)
            bounds[pending] = _SAFETY * largest
            pending = pending[~(bounds[pending] <= room[pending]) & (lengths[pending] <= radius / 2)]
            if len(pending) < PROBES:  # Checking these few directly costs less than another search.
                break
        return bounds

    def _largest(self, radius: float, known: np.ndarray | None) -> tuple[float, np.ndarray]:
        """The largest remainder on a sphere, and the `PROBES` directions in which it was found to be largest.

        Random points can all fall short of a kink or a wall, so those `known` from a larger sphere are tried too.
        """
        rng = np.random.default_rng(0)
        found = [each for reach in _REACHES for each in self._climb(radius, reach, rng)]
        if known is not None:
            found.append((known, self.at(radius * known)))
        directions, remainders = map(np.concatenate, zip(*found, strict=True))
        sizes = np.nan_to_num(self.size(remainders), nan=np.inf)
        return sizes.max(), _distinct(directions[np.argsort(-sizes)])

    def _climb(self, radius: float, reach: float, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield each round's directions and remainders, by the power method.

        A row with regressors x adds a multiple of x to the remainder, so the remainder gives the next direction.
        """
        signs = np.resize([1.0, -1.0], PROBES)[:, None]
        directions = signs * rng.normal(size=(PROBES // 2, self.dimension)).repeat(2, axis=0)
        remainders = self.at(reach * radius * directions)
        for _ in range(_ROUNDS):
            lengths = np.linalg.norm(remainders, axis=1, keepdims=True)
            # The remainder's sign does not show on which side the row bends, so the present side is kept.
            turned = remainders * np.where(np.sum(remainders * directions, axis=1, keepdims=True) < 0, -1, 1)
            directions = np.where(np.isfinite(lengths) & (lengths > 0), turned, directions)
            directions /= np.linalg.norm(directions, axis=1, keepdims=True)
            remainders = self.at(radius * directions)
            yield directions, remainders


def _distinct(directions: np.ndarray) -> np.ndarray:
    """The first `PROBES` of these unit vectors, once those that repeat an earlier one have been put last."""
    repeats = np.tril(directions @ directions.T > _SAME_DIRECTION, -1).any(axis=1)
    return directions[np.argsort(repeats, kind="stable")[:PROBES]]
