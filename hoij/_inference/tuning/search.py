"""Minimising a held-out loss over the logarithms of some positive values. A *point* is a vector of those logarithms.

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

# A change in the loss below so many standard errors counts as none. The refits' errors cause less still.
_LEAST_CHANGE = 1e-4
# The most curvature, in standard errors, that the test of stationarity assumes. With more in each value, the loss may
# still be flat along a valley between them.
_MOST_CURVATURE = 0.01
# One descent moves a logarithm by at most this. A penalty acts over about this range, and beyond it fits can fail.
_DESCENT_RADIUS = 3 * DECADE
_MOST_TRIALS = 100  # The most evaluations of the loss in one descent.
_LINE_SEARCH = 4  # The most trials in a line search. If so many find no descent, what is left is noise or a kink.
_STALLED = 3  # A descent ends after more than so many trials in a row that change nothing.
# The most strides of one probe, which so finds a penalty that acts this many decades from the start.
_MOST_STRIDES = 12
_SHORT_STRIDES = (DECADE / 3, DECADE / 10)  # These probe a loss that is too nonsmooth for the descent to settle.
_MOST_ROUNDS = 10  # The most rounds of descending and probing. Smooth losses take one to three.
# The step of a finite difference in a logarithm. It is long enough to see past the refits' errors, and short enough for
# a slope that is good to a thousandth.
_DIFFERENCE_STEP = 0.05


class Score(NamedTuple):
    """The mean held-out loss of a trial. Scores compare as tuples: a mean that leaves out more rows is not better."""

    unscored: float  # How many rows have no loss. It is infinite if there is no fit.
    mean: float
    se: float  # The mean's standard error.


class Surface(Protocol):
    """The held-out loss as a function of a point. It remembers its trials, so asking again costs nothing."""

    def scores(self, points: Sequence[np.ndarray]) -> list[Score]: ...

    def gradient(self, point: np.ndarray) -> np.ndarray | None:
        """The gradient at a point that has a score, or None if it must be found from differences."""


class Ending(Enum):
    """Where the search has ended in one of the values."""

    MINIMUM = auto()
    BOUND = auto()
    PLATEAU = auto()


class _Ended(Exception):
    """Raised by the objective to stop SciPy's optimiser."""


class Search:
    """A search within the bounds `low` and `high`. It starts from zero, which must have a finite score.

    `point` is the best point so far, and `best` is its score.
    """

    def __init__(self, surface: Surface, low: np.ndarray, high: np.ndarray) -> None:
        self.surface, self.low, self.high = surface, low, high
        self.point = np.zeros(len(low))
        self.best = surface.scores([self.point])[0]
        self._gradients: dict[bytes, np.ndarray] = {}
        # For each value, how much the loss rises over a decade from the best point, on the flatter side.
        self._rises = np.zeros(len(low))

    def run(self) -> list[Ending] | None:
        """Search, and say where each value has ended. Return None if the search does not converge."""
        self._probe_each(DECADE)
        for _ in range(_MOST_ROUNDS):
            end = self._descend()
            settled = self._is_stationary(end) and self._gradient(end).all()  # A step function has a slope of zero.
            before, endings = self.best, self._probe_each(DECADE)
            # The probes have measured the curvatures again, which can change whether `end` is stationary.
            if self._differs(self.best, before) or (settled and not self._is_stationary(end)):
                continue
            for stride in () if settled else _SHORT_STRIDES:
                self._probe_each(stride)
            if not self._differs(self.best, before):
                return endings
        return None

    def _try(self, *points: np.ndarray) -> list[Score]:
        """Score these points, clipped to the bounds, and keep any that beats the best so far."""
        inside = [np.clip(point, self.low, self.high) for point in points]
        scores = self.surface.scores(inside)
        for point, score in zip(inside, scores, strict=True):
            if score[:2] < self.best[:2]:
                self.point, self.best = point, score
        return scores

    def _differs(self, first: Score, second: Score) -> bool:
        """Whether two scores differ by enough to count."""
        return first.unscored != second.unscored or not abs(first.mean - second.mean) <= _LEAST_CHANGE * self.best.se

    def _descend(self) -> np.ndarray:
        """Run L-BFGS-B from the best point. Return its latest iterate that is as good as the best point found."""
        from scipy.optimize import minimize  # Slow to import.

        origin = end = self.point
        first, stalled = self.best, 0
        if not np.isfinite(first.mean) or self._is_stationary(origin):
            return origin
        # Curvatures differ a hundredfold between values. On these scales all are about one, as L-BFGS-B first assumes.
        scales = np.sqrt(first.se / self._curvatures())
        low, high = np.maximum(self.low, origin - _DESCENT_RADIUS), np.minimum(self.high, origin + _DESCENT_RADIUS)
        box = np.column_stack([low - origin, high - origin]) / scales[:, None]

        def objective(move: np.ndarray) -> tuple[float, np.ndarray]:
            nonlocal stalled, end
            point = np.select([move <= box[:, 0], move >= box[:, 1]], [low, high], origin + scales * move)
            before, (score,) = self.best, self._try(point)
            stalled = 0 if self._differs(score, before) else stalled + 1
            if score.unscored < first.unscored:  # This mean is over other rows, so the descent cannot compare it.
                raise _Ended
            if score.unscored > first.unscored or not np.isfinite(score.mean):
                # Report a rise, as if the step were too long, so that the line search steps back.
                return move @ move, np.zeros(len(move))
            end = end if self._differs(score, self.best) else point
            if stalled > _STALLED or self._is_stationary(end):
                raise _Ended
            return (score.mean - first.mean) / first.se, scales * self._gradient(point) / first.se

        options = {"ftol": 0, "gtol": 0, "maxls": _LINE_SEARCH, "maxfun": _MOST_TRIALS, "maxcor": _MOST_TRIALS}
        with suppress(_Ended):
            minimize(objective, np.zeros(len(box)), jac=True, method="L-BFGS-B", bounds=box, options=options)
        return end

    def _is_stationary(self, point: np.ndarray) -> bool:
        """Whether no value can still gain enough to count. A value's gain is about its squared slope over curvature."""
        gradient = self._gradient(point)
        blocked = np.where(gradient > 0, point <= self.low, point >= self.high)
        curvatures = np.minimum(self._curvatures(), _MOST_CURVATURE * self.best.se)
        return bool(np.all(blocked | (gradient**2 <= _LEAST_CHANGE * self.best.se * curvatures)))

    def _curvatures(self) -> np.ndarray:
        """A rough curvature in each logarithm: the probes' rise, but at least the smallest change that counts."""
        return np.maximum(self._rises, _LEAST_CHANGE * self.best.se)

    def _gradient(self, point: np.ndarray) -> np.ndarray:
        if (key := point.tobytes()) not in self._gradients:
            found = self.surface.gradient(point)
            self._gradients[key] = self._differences(point) if found is None else found
        return self._gradients[key]

    def _differences(self, point: np.ndarray) -> np.ndarray:
        """The gradient by central differences. They are one-sided beside a bound, or a trial that scores other rows."""
        size = len(point)
        points = np.clip(point + _DIFFERENCE_STEP * np.vstack([np.eye(size), -np.eye(size)]), self.low, self.high)
        centre, *scores = self.surface.scores([point, *points])
        usable = np.array([score.unscored == centre.unscored and np.isfinite(score.mean) for score in scores])
        rises = np.where(usable, [score.mean - centre.mean for score in scores], 0)
        runs = np.where(usable, np.abs(points - point).sum(axis=1), 0).reshape(2, size).sum(axis=0)
        return np.divide(rises[:size] - rises[size:], runs, out=np.zeros(size), where=runs > 0)

    def _probe_each(self, stride: float) -> list[Ending]:
        return [self._probe(k, stride) for k in range(len(self.point))]

    def _probe(self, k: int, stride: float) -> Ending:
        """Stride both ways in value `k` until the loss changes, and then go on for as long as it falls."""
        origin, first, step = self.point, self.best, stride * np.eye(len(self.point))[k]
        scores = self._try(origin + step, origin - step)
        rooms = self.high[k] - origin[k], origin[k] - self.low[k]
        flat = [room for room, score in zip(rooms, scores, strict=True) if not self._differs(score, first)]
        ending = Ending.PLATEAU if max(flat, default=0) >= stride else Ending.BOUND if flat else Ending.MINIMUM
        by_sign, seen = {1: scores[0], -1: scores[1]}, [first, *scores]
        for count in range(2, _MOST_STRIDES + 1):
            # One of the two directions may have no fit, and is then given up.
            by_sign = {sign: score for sign, score in by_sign.items() if score.unscored <= first.unscored}
            if stride < DECADE or any(self._differs(score, first) for score in by_sign.values()):
                break
            by_sign = dict(zip(by_sign, self._try(*(origin + sign * count * step for sign in by_sign)), strict=True))
            seen += by_sign.values()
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
