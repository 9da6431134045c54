"""Fitting and scoring the values that `tune` tries, all on the same folds."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, islice
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jax.sharding import Mesh

from hoij._errors import FitError
from hoij._inference.cross_validation import CrossValidation, held_out
from hoij._inference.held_out.tally import Split
from hoij._inference.tuning.gradient import Unavailable, implicit_changes, keeps_coordinates
from hoij._inference.tuning.search import DECADE, Score
from hoij._inputs.layout import Layout, flatten
from hoij._problem.problem import Problem
from hoij._refit.job import Job
from hoij._refit.options import Options
from hoij._runtime.threads import ahead, workers
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, fit

Value: TypeAlias = float | tuple[float, ...]  # A vector is held as a tuple, so that it can be a dictionary's key.

# A fit is small up to so many rows times parameters. Scoring one does not fill the cores, and several fit in memory.
_SMALL_FIT = 2**20
_RECENT = 32  # A vector's fit starts from the nearest of so many recent fits, which keeps a large grid's time linear.
# The relative step to a nearby value. It balances the error of a secant against that of values rounded to float32.
_NEARBY = 2.0**-12
_FARTHEST = 20 * DECADE  # With no bounds, a logarithm stays this near to its start. Such values still fit in float32.
_NO_FIT = Score(np.inf, np.inf, np.nan)


class Settings(NamedTuple):
    """The arguments of `tune` that every trial shares."""

    make_problem: Callable[[Any], Problem]
    make_split: Callable[[Centre], Split]
    init: Any
    loss: Any
    tol: float
    batch: int | None
    mesh: Mesh | None

    def problem(self, value: Value) -> Problem:
        return self.make_problem(np.array(value) if isinstance(value, tuple) else value)

    def options(self, centre: Centre) -> Options:
        return Options.checked(centre, None, self.tol, False, self.batch, self.mesh)


class Trial(NamedTuple):
    value: Value
    fit: Fit
    result: CrossValidation


class Trials:
    """The values tried so far, with their thetas, scores and errors. `tick` is called after each trial.

    Only the `leader`, which has the best score, and the `latest` trial keep their fits.
    """

    def __init__(self, settings: Settings, tick: Callable[[], Any]) -> None:
        self.settings, self.tick = settings, tick
        self.split: Split | None = None
        self.thetas: dict[Value, Any] = {}
        self.scores: dict[Value, Score] = {}
        self.errors: dict[Value, FitError] = {}
        self.leader: Trial | None = None
        self.latest: Trial | None = None

    def run(self, values: Iterable[Value]) -> list[float]:
        """Try these values, and return their mean losses. Without a mesh, one is scored while the next is fitted."""
        fits: Iterator[tuple[Value, Fit | None]] = map(self._fit, values)
        first, mesh = next(fits), self.settings.mesh
        small = first[1] is not None and first[1].n * first[1]._centre.raw.size <= _SMALL_FIT
        fits, count = chain([first], fits), min(workers(mesh), 2 if small else 1)
        scored = ahead(self._score, fits, count) if mesh is None else map(self._score, fits)
        return [self._record(value, trial) for value, trial in scored]

    def trial(self, value: Value) -> Trial | None:
        """The trial at `value`, which is run again if it has not been kept. It is None if there is no fit."""
        if self.leader is not None and self.leader.value == value:
            return self.leader
        if self.latest is None or self.latest.value != value:
            self.run([value])
        return self.latest

    def _start(self, value: Value, problem: Problem) -> Any:
        """A warm start for the fit at `value`: the theta of the nearest value tried, among those of the same shape.

        If the value is one number, that theta is moved along the line through the next nearest fit.
        """
        own = problem._recipe.start if isinstance(problem, Problem) else None
        known = islice(reversed(self.thetas), _RECENT) if isinstance(value, tuple) else self.thetas
        alike: list[Any] = [other for other in known if own is None or Layout.of(self.thetas[other]) == Layout.of(own)]
        if not alike:
            return self.settings.init
        if isinstance(value, tuple):
            gaps, sizes = np.abs(np.subtract(alike, value)), np.abs(alike) + np.abs(value)
            return self.thetas[alike[np.argmin((gaps / np.where(sizes > 0, sizes, 1)).sum(axis=1))]]
        near = sorted(alike, key=lambda other: abs(other - value))[:2]
        if len(near) < 2:
            return self.thetas[near[0]]
        share = np.clip((value - near[0]) / (near[1] - near[0] or 1), -1, 1)
        (nearest, layout), (other, _) = (flatten(self.thetas[each], "theta") for each in near)
        moved = nearest + share * (other - nearest)
        if isinstance(problem, Problem) and problem._recipe.selects:  # On an L1 path, a coefficient stops at zero.
            moved[moved * nearest <= 0] = 0
        return layout.unravel(moved)

    def _fit(self, value: Value) -> tuple[Value, Fit | None]:
        """Fit the problem at `value`, or record why there is no fit. The first fit also decides the folds."""
        settings = self.settings
        try:
            problem = settings.problem(value)
            try:
                fitted = fit(problem, self._start(value, problem), mesh=settings.mesh)
            except FitError:  # A warm start can be a bad one.
                fitted = fit(problem, settings.init, mesh=settings.mesh)
        except FitError as error:
            self.errors[value] = error
            return value, None
        self.thetas[value], self.split = fitted.theta, self.split or settings.make_split(fitted._centre)
        return value, fitted

    def _score(self, fitted_at: tuple[Value, Fit | None]) -> tuple[Value, Trial | None]:
        value, fitted = fitted_at
        if fitted is None or self.split is None:
            return value, None
        result = held_out(fitted, self.split, self.settings.loss, self.settings.options(fitted._centre))
        return value, Trial(value, fitted, result)

    def _record(self, value: Value, trial: Trial | None) -> float:
        self.tick()
        self.latest = trial
        if trial is None:
            self.scores.setdefault(value, _NO_FIT)
            return np.inf
        result = trial.result
        score = Score(int(np.isnan(result.losses).sum()), result.mean, result.standard_error)
        if self.leader is None or score[:2] < self.scores[self.leader.value][:2]:
            self.leader = trial
        self.scores[value] = score
        return result.mean


class LogSurface:
    """The trials as a `Surface` for the search. Its points are the logarithms of the values divided by `start`.

    `start` has no axis if the user tunes one number, and not a vector. `least` and `most` bound the values, and `low`
    and `high` bound the points.
    """

    def __init__(self, trials: Trials, start: np.ndarray, low: np.ndarray, high: np.ndarray) -> None:
        self.trials, self.is_vector, self.start = trials, bool(start.ndim), start.ravel()
        self.least = np.where(low > 0, low, self.start * np.exp(-_FARTHEST))
        self.most = np.where(high < np.inf, high, self.start * np.exp(_FARTHEST))
        self.low, self.high = np.log(self.least) - np.log(self.start), np.log(self.most) - np.log(self.start)

    def value(self, point: np.ndarray) -> Value:
        """The value at a point. The start and the bounds are returned exactly, with no rounding from the logarithm."""
        inside = np.clip(self.start * np.exp(point), self.least, self.most)
        values = np.select([point <= self.low, point >= self.high], [self.least, self.most], inside).tolist()
        return tuple(values) if self.is_vector else values[0]

    def scores(self, points: Sequence[np.ndarray]) -> list[Score]:
        values, known = [self.value(point) for point in points], self.trials.scores
        if new := [value for value in dict.fromkeys(values) if value not in known]:
            self.trials.run(new)
        return [_with_positive_se(known[value]) for value in values]

    def gradient(self, point: np.ndarray) -> np.ndarray | None:
        """The implicit gradient of the held-out loss at `point`, or None if it is unavailable.

        `make_problem` cannot be traced, so the equation's derivative comes from the problems at nearby values.
        """
        trials, settings = self.trials, self.trials.settings
        if trials.leader is None or not keeps_coordinates(trials.leader.fit._centre):
            return None
        trial = trials.trial(self.value(point))
        if trial is None or trials.split is None or not keeps_coordinates(centre := trial.fit._centre):
            return None
        above, below = self.high - point, point - self.low
        steps = np.where(above >= np.minimum(below, _NEARBY), np.minimum(above, _NEARBY), -np.minimum(below, _NEARBY))
        job = Job(centre, trials.split.weights, settings.options(centre))
        try:
            nearby = [settings.problem(self.value(moved)) for moved in point + np.diag(steps)]
            changes = implicit_changes(job, trials.split, settings.loss, trial.result, nearby)
        except (Unavailable, FitError):
            return None
        return changes / np.expm1(steps)  # This is exact for an equation that is linear in the values.


def _with_positive_se(score: Score) -> Score:
    """`score`, with the size of its mean in place of an unusable standard error, as from one held-out row or group."""
    return score if 0 < score.se < np.inf else score._replace(se=abs(score.mean) or 1.0)
