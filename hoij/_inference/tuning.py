"""Choosing a penalty by cross-validation."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain, starmap
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import FitError, InputError, listed, warn
from hoij._inference.cross_validation import CrossValidation, Split, held_out, make_split
from hoij._inputs.arrays import vector
from hoij._inputs.layout import Layout, flatten
from hoij._problem.problem import Problem
from hoij._problem.tracing import check_callable
from hoij._refit.options import Options, progress_bar
from hoij._runtime.threads import ahead, workers
from hoij._solve.fit import Fit, fit

_FIRST_GRID = 9
_SMALL_FIT = 2**20  # Rows times parameters. Scoring such a fit does not fill the cores, and several fit in memory.


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """The result of `hoij.tune`.

    Attributes
    ----------
    best : float
        The value with the lowest held-out loss.
    fit : Fit
        The fit at that value.
    values, scores, standard_errors : ndarray
        Every value tried, with the mean of its held-out loss and the standard error; NaN where there is no fit.
    """

    best: float
    fit: Fit
    values: np.ndarray
    scores: np.ndarray
    standard_errors: np.ndarray
    _summary: str

    def _title(self) -> str:
        return f"Tuning over {len(self.values)} values: best {self.best:.5g}"

    def _columns(self) -> dict[str, Any]:
        return {"value": self.values, "score": self.scores, "standard_error": self.standard_errors}

    def _shown_columns(self) -> dict[str, Any]:
        return {name: column[np.argsort(self.scores)] for name, column in self._columns().items()}

    def _notes(self) -> Sequence[str]:
        edge = len(self.values) > 2 and self.best in (self.values.min(), self.values.max())
        return [
            self._summary,
            *["The best value is at an end of the range; a wider one may do better."] * edge,
        ]


def tune(
    make_problem: Callable[[float], Problem],
    *,
    grid: Any = None,
    bounds: tuple[float, float] | None = None,
    cv: Any = None,
    groups: Any = None,
    loss: Callable[[Any, Any], Any] | None = None,
    init: Any = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Tuning:
    """Find the value, usually a penalty, whose problem has the lowest held-out loss.

    Each fit starts from its neighbour's, and every value is scored on the same folds.

    Parameters
    ----------
    make_problem : callable
        Returns the problem for one value.
    grid : array, optional
        The values to try.
    bounds : (float, float), optional
        In place of `grid`: search between these, on a log scale if both are positive.
    cv, groups, loss
        As for `cross_validate`; leave-one-out by default.
    init : pytree, optional
        The start of the first fit, if the problem has none of its own.
    tol, progress, batch, mesh
        As for `refit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 20))
    >>> y = 0.3 * X.sum(axis=1) + rng.normal(size=60)
    >>> hoij.tune(lambda l2: hoij.models.glm(X, y, "gaussian", l2=l2), grid=[0.01, 10, 10_000]).best
    10.0
    """
    check_callable(make_problem, "make_problem", "value")
    if (grid is None) == (bounds is None):
        raise InputError("`tune` needs exactly one of `grid` and `bounds`. Pass, for example, `bounds=(1e-3, 1e3)`.")
    values = vector(bounds if grid is None else grid, "bounds" if grid is None else "grid", None)
    if not len(values) or (grid is None and (len(values) != 2 or values[0] >= values[1])):
        raise InputError("There are no values to try. Pass a `grid` of numbers, or `bounds=(low, high)` in that order.")
    trials = _Trials(make_problem, init, cv, groups, loss, (tol, False, batch, mesh))
    with progress_bar(None if grid is None else len(values), progress, "fit") as bar:

        def scores(values: Iterable[float]) -> list[float]:
            found = []
            for score in trials.run(values):
                found.append(score)
                bar.update()
            return found

        if grid is None:
            _search(scores, *values)
            values = np.array(sorted({*trials.results, *trials.errors}))
        else:
            scores(np.unique(values)[::-1])  # The strongest penalty is the easiest to fit.
    return trials.summary(values)


class _Trials:
    """The values tried so far. Only the leader's fit is kept."""

    def __init__(self, make_problem: Any, init: Any, cv: Any, groups: Any, loss: Any, options: tuple[Any, ...]) -> None:
        self.make_problem, self.init, self.loss, self.options, self.mesh = (
            make_problem,
            init,
            loss,
            options,
            options[-1],
        )
        self.make_split = partial(make_split, cv=cv, groups=groups)
        self.split: Split | None = None
        self.thetas: dict[float, Any] = {}
        self.results: dict[float, tuple[float, float]] = {}
        self.errors: dict[float, FitError] = {}
        self.leader: tuple[tuple[int, float], float, Fit, str] | None = None

    def run(self, values: Iterable[float]) -> Iterator[float]:
        """The score of each value. Without a mesh, values are scored while the next is fitted."""
        fits: Iterator[tuple[float, Fit | None]] = map(self._fit, map(float, values))
        first = next(fits)
        small = first[1] is not None and first[1].n * first[1]._centre.raw.size <= _SMALL_FIT
        fits, count = chain([first], fits), min(workers(self.mesh), 2 if small else 1)
        return starmap(self._record, ahead(self._score, fits, count) if self.mesh is None else map(self._score, fits))

    def summary(self, values: np.ndarray) -> Tuning:
        if self.leader is None:
            raise next(iter(self.errors.values()))
        if self.errors:
            failed = listed(f"{value:g}" for value in self.errors)
            warn(f"There is no fit at {failed}. {next(iter(self.errors.values()))}")
        scores, spreads = np.array([self.results.get(value, (np.nan, np.nan)) for value in values]).T
        _, best, fitted, summary = self.leader
        return Tuning(best, fitted, values, scores, spreads, summary)

    def _start(self, value: float, problem: Problem) -> Any:
        """The nearest fit of the same shape, moved along the line through the next nearest."""
        own = problem._recipe.start if isinstance(problem, Problem) else None
        alike = [other for other, theta in self.thetas.items() if own is None or Layout.of(theta) == Layout.of(own)]
        near = sorted(alike, key=lambda other: abs(other - value))[:2]
        if len(near) < 2:
            return self.thetas[near[0]] if near else self.init
        share = np.clip((value - near[0]) / (near[1] - near[0] or 1), -1, 1)
        (nearest, layout), (other, _) = (flatten(self.thetas[each], "theta") for each in near)
        moved = nearest + share * (other - nearest)
        if isinstance(problem, Problem) and problem._recipe.selects:  # On an L1 path, a coefficient stops at zero.
            moved[moved * nearest <= 0] = 0
        return layout.unravel(moved)

    def _fit(self, value: float) -> tuple[float, Fit | None]:
        try:
            problem = self.make_problem(value)
            try:
                fitted = fit(problem, self._start(value, problem), mesh=self.mesh)
            except FitError:  # A warm start can be a bad one.
                fitted = fit(problem, self.init, mesh=self.mesh)
        except FitError as error:
            self.errors[value] = error
            return value, None
        self.thetas[value], self.split = fitted.theta, self.split or self.make_split(fitted._centre)
        return value, fitted

    def _score(self, trial: tuple[float, Fit | None]) -> tuple[float, Fit | None, CrossValidation | None]:
        value, fitted = trial
        if fitted is None or self.split is None:
            return value, None, None
        return (
            value,
            fitted,
            held_out(fitted, self.split, self.loss, Options.checked(fitted._centre, None, *self.options)),
        )

    def _record(self, value: float, fitted: Fit | None, result: CrossValidation | None) -> float:
        if fitted is None or result is None:
            return np.inf
        self.results[value] = result.mean, result.standard_error
        rank = int(np.isnan(result.losses).sum()), result.mean  # A mean that leaves out more rows is not a better one.
        if self.leader is None or rank < self.leader[0]:
            self.leader = rank, value, fitted, result.refits._summary()
        return result.mean


def _search(scores: Callable[[Iterable[float]], list[float]], low: float, high: float) -> None:
    """A coarse grid, since the curve can have several dips, and then Brent's method around its best point."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    forward, back = (np.log, np.exp) if low > 0 else (np.asarray, np.asarray)
    coarse = (np.geomspace if low > 0 else np.linspace)(high, low, _FIRST_GRID)
    best = int(np.argmin(np.nan_to_num(scores(coarse), nan=np.inf)))
    bracket = forward(coarse[[min(best + 1, _FIRST_GRID - 1), max(best - 1, 0)]])
    with np.errstate(invalid="ignore"):
        minimize_scalar(
            lambda u: scores([float(back(u))])[0],
            bounds=bracket,
            method="bounded",
            options={"xatol": np.ptp(bracket) / 200},
        )
