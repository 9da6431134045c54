"""Minimising a held-out loss over the logarithms of some positive values.

In the logarithm of a penalty the loss is flat at both ends, so a small gradient does not show a minimum. Two steps
alternate until the first gains nothing: each value in turn is probed in long strides, and L-BFGS-B descends from there.
The probes cross a plateau, follow a tail along which the descent would creep, and need no derivative.
"""

from collections.abc import Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import NamedTuple, Protocol

import numpy as np

DECADE = float(np.log(10))

_LEAST_GAIN = 1e-4  # Of a standard error. A smaller change counts as none, though the refits' errors cause less still.
_MOST_CURVATURE = 0.01  # Likewise. With more in each value, the loss may still be flat along a valley between them.
_REACH = 3 * DECADE  # Of one descent. A penalty acts over about this range, and beyond it fits can fail.
_MOST_TRIALS = 100  # Of one descent.
_LINE_SEARCH = 4  # Trials. If so many find no descent, what is left is noise or a kink.
_STALLED = 3  # So many trials in a row that change nothing end a descent.
_MOST_STRIDES = 12  # Of one probe. It finds a penalty that acts so many decades from the start.
_SHORT_STRIDES = (DECADE / 3, DECADE / 10)  # For a loss that is too rough for the descent to settle.
_MOST_ROUNDS = 10  # Smooth losses take one to three.
_DIFFERENCE = 0.05  # Long enough to see past the refits' errors, and short enough for a slope good to a thousandth.


class Score(NamedTuple):
    """Scores compare as tuples: a mean that leaves out more rows is not a better one."""

    lost: float  # How many rows have no loss. It is infinite if there is no fit.
    mean: float
    unit: float  # The mean's standard error.


class Surface(Protocol):
    """The held-out loss. It remembers its trials."""

    def scores(self, points: Sequence[np.ndarray]) -> list[Score]: ...

    def gradient(self, point: np.ndarray) -> np.ndarray | None:
        """At a point that has a score. None if it must be found from differences."""


class Ending(Enum):
    """Where one value has ended."""

    MINIMUM = auto()
    BOUND = auto()
    PLATEAU = auto()


class _Ended(Exception):
    """Leaves SciPy's optimiser."""


class Search:
    """From zero, which must have a finite score, within `low` and `high`."""

    def __init__(self, surface: Surface, low: np.ndarray, high: np.ndarray) -> None:
        self.surface, self.low, self.high = surface, low, high
        self.point = np.zeros(len(low))
        self.best = surface.scores([self.point])[0]
        self._gradients: dict[bytes, np.ndarray] = {}
        self._rises = np.zeros(len(low))  # In each value, over a decade from the best point, on the flatter side.

    def run(self) -> list[Ending] | None:
        """None if the search does not converge."""
        self._probe_each(DECADE)
        for _ in range(_MOST_ROUNDS):
            end = self._descend()
            settled = self._is_stationary(end) and self._gradient(end).all()  # A step function has a slope of zero.
            before, endings = self.best, self._probe_each(DECADE)
            if self._differs(self.best, before) or (settled and not self._is_stationary(end)):  # By the new rises.
                continue
            for stride in () if settled else _SHORT_STRIDES:
                self._probe_each(stride)
            if not self._differs(self.best, before):
                return endings
        return None

    def _try(self, *points: np.ndarray) -> list[Score]:
        inside = [np.clip(point, self.low, self.high) for point in points]
        scores = self.surface.scores(inside)
        for point, score in zip(inside, scores, strict=True):
            if score[:2] < self.best[:2]:
                self.point, self.best = point, score
        return scores

    def _differs(self, first: Score, second: Score) -> bool:
        return first.lost != second.lost or not abs(first.mean - second.mean) <= _LEAST_GAIN * self.best.unit

    def _descend(self) -> np.ndarray:
        """It returns the latest iterate that is as good as the best point."""
        from scipy.optimize import minimize  # Slow to import.

        origin, end, first, stalled = self.point, self.point, self.best, 0
        if not np.isfinite(first.mean) or self._is_stationary(origin):
            return origin
        # Curvatures differ a hundredfold between values. In these lengths all are about one, as L-BFGS-B first assumes.
        lengths = np.sqrt(first.unit / self._curvatures())
        low, high = np.maximum(self.low, origin - _REACH), np.minimum(self.high, origin + _REACH)
        box = np.column_stack([low - origin, high - origin]) / lengths[:, None]

        def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal stalled, end
            point = np.select([move <= box[:, 0], move >= box[:, 1]], [low, high], origin + lengths * move)
            before, (score,) = self.best, self._try(point)
            stalled = 0 if self._differs(score, before) else stalled + 1
            if score.lost < first.lost:  # Its mean is of other rows.
                raise _Ended
            if score.lost > first.lost or not np.isfinite(score.mean):
                return move @ move, np.zeros(len(move))  # A rise, like that of a step too long, so it steps back.
            end = end if self._differs(score, self.best) else point
            if stalled > _STALLED or self._is_stationary(end):
                raise _Ended
            return (score.mean - first.mean) / first.unit, lengths * self._gradient(point) / first.unit

        options = {"ftol": 0, "gtol": 0, "maxls": _LINE_SEARCH, "maxfun": _MOST_TRIALS, "maxcor": _MOST_TRIALS}
        with suppress(_Ended):
            minimize(objective, np.zeros(len(box)), jac=True, method="L-BFGS-B", bounds=box, options=options)
        return end

    def _is_stationary(self, point: np.ndarray) -> bool:
        """What is left to gain in one value is about its squared slope over its curvature."""
        gradient = self._gradient(point)
        blocked = np.where(gradient > 0, point <= self.low, point >= self.high)
        curvatures = np.minimum(self._curvatures(), _MOST_CURVATURE * self.best.unit)
        return bool(np.all(blocked | (gradient**2 <= _LEAST_GAIN * self.best.unit * curvatures)))

    def _curvatures(self) -> np.ndarray:
        """In each logarithm, roughly: the probes' rises, but at least the smallest that counts."""
        return np.maximum(self._rises, _LEAST_GAIN * self.best.unit)

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        if (key := point.tobytes()) not in self._gradients:
            found = self.surface.gradient(point)
            self._gradients[key] = self._differences(point) if found is None else found
        return self._gradients[key]

    def _differences(self, point: np.ndarray) -> np.ndarray:
        """Central ones, but one-sided beside a bound or a trial that does not score the same rows."""
        size = len(point)
        points = np.clip(point + _DIFFERENCE * np.vstack([np.eye(size), -np.eye(size)]), self.low, self.high)
        centre, *scores = self.surface.scores([point, *points])
        usable = np.array([score.lost == centre.lost and np.isfinite(score.mean) for score in scores])
        rises = np.where(usable, [score.mean - centre.mean for score in scores], 0)
        runs = np.where(usable, np.abs(points - point).sum(axis=1), 0).reshape(2, size).sum(axis=0)
        return np.divide(rises[:size] - rises[size:], runs, out=np.zeros(size), where=runs > 0)

    def _probe_each(self, stride: float) -> list[Ending]:
        return [self._probe(k, stride) for k in range(len(self.point))]

    def _probe(self, k: int, stride: float) -> Ending:
        """Stride both ways in one value until the loss changes, and then on for as long as it falls."""
        origin, first, step = self.point, self.best, stride * np.eye(len(self.point))[k]
        scores = self._try(origin + step, origin - step)
        rooms = self.high[k] - origin[k], origin[k] - self.low[k]
        flat = [room for room, score in zip(rooms, scores, strict=True) if not self._differs(score, first)]
        ending = Ending.PLATEAU if max(flat, default=0) >= stride else Ending.BOUND if flat else Ending.MINIMUM
        ways, seen = {1: scores[0], -1: scores[1]}, [first, *scores]
        for count in range(2, _MOST_STRIDES + 1):
            ways = {sign: score for sign, score in ways.items() if score.lost <= first.lost}  # One way may have no fit.
            if stride < DECADE or any(self._differs(score, first) for score in ways.values()):
                break
            ways = dict(zip(ways, self._try(*(origin + sign * count * step for sign in ways)), strict=True))
            seen += ways.values()
        before, step = first, np.sign(self.point - origin) * stride
        for _ in range(_MOST_STRIDES):
            if not self._differs(self.best, before):
                break
            before = self.best
            seen += self._try(self.point + step)
        if stride == DECADE:
            others = [score.mean for score in seen if score is not self.best and np.isfinite(score.mean)]
            self._rises[k] = min((abs(mean - self.best.mean) for mean in others), default=0)
        return ending
