"""Choosing penalties by cross-validation: over a grid, within an interval, or by a local search from a start."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import FitError, InputError, listed, warn
from hoij._inference.cross_validation import make_split
from hoij._inference.held_out.scorer import Loss
from hoij._inference.tuning.search import Ending, Search
from hoij._inference.tuning.trials import LogSurface, Settings, Trials, Value
from hoij._inputs.arrays import check_finite, floats, vector
from hoij._problem.problem import Problem
from hoij._problem.tracing import check_callable
from hoij._runtime.progress import progress_bar
from hoij._solve.fit import Fit
from hoij._types import ColumnLike, FoldsLike, Numbers, PyTree, Seed

_FIRST_GRID = 9  # The number of values in the coarse grid that begins a search between `bounds`.
_NO_VALUES = "There are no values to try. Pass a `grid` of numbers, or `bounds=(low, high)` in that order."


@dataclass(frozen=True, eq=False, repr=False)
class Tuning(Result):
    """The result of `hoij.tune`.

    Attributes
    ----------
    best : float or ndarray
        The value with the lowest held-out loss. It is a vector if `start`, or each row of `grid`, is one.
    fit : Fit
        The fit at that value.
    values, scores, standard_errors : ndarray
        Every value tried, with the mean of its held-out loss and the standard error; NaN where there is no fit.
        Vectors are the rows of `values`.
    """

    best: Any
    fit: Fit
    values: np.ndarray
    scores: np.ndarray
    standard_errors: np.ndarray
    _summary: str  # The summary of the best value's refits.
    # Notes on where a search from `start` has ended. It is None for any other tuning.
    _doubts: tuple[str, ...] | None = None

    def _title(self) -> str:
        return f"Tuning over {len(self.values)} values: best {described(self.best, 5)}"

    def _columns(self) -> dict[str, Any]:
        values = {"value": self.values}
        if self.values.ndim == 2:
            values = {f"value[{k}]": column for k, column in enumerate(self.values.T)}
        return values | {"score": self.scores, "standard_error": self.standard_errors}

    def _shown_columns(self) -> dict[str, Any]:
        return {name: column[np.argsort(self.scores)] for name, column in self._columns().items()}

    def _notes(self) -> Sequence[str]:
        if self._doubts is not None:
            return [self._summary, *self._doubts]
        if self.values.ndim == 1:
            edges = ["value"] if len(self.values) > 2 and self.best in (self.values.min(), self.values.max()) else []
        else:
            tried = enumerate(map(np.unique, self.values.T))
            edges = [f"value[{k}]" for k, each in tried if len(each) > 2 and self.best[k] in each[[0, -1]]]
        note = f"The best {listed(edges)} is at an end of the range; a wider one may do better."
        return [self._summary, note] if edges else [self._summary]


def tune(
    make_problem: Callable[[Any], Problem],
    *,
    grid: Numbers = None,
    bounds: tuple[Numbers, Numbers] | None = None,
    start: Numbers = None,
    cv: FoldsLike = None,
    groups: ColumnLike = None,
    loss: Loss | None = None,
    rng: Seed = None,
    init: PyTree = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Tuning:
    """Find the value, usually a penalty or a vector of them, whose problem has the lowest held-out loss.

    Each fit starts from its neighbour's, and every value is scored on the same folds.

    Parameters
    ----------
    make_problem : callable
        Returns the problem for one value: a float, or a NumPy vector.
    grid : array, optional
        The values to try. With two or more columns, each row is passed as a vector.
    bounds : (low, high), optional
        In place of `grid`: search between these numbers, on a log scale if both are positive. With `start` they limit
        its search, and each may be a vector.
    start : float or vector, optional
        In place of `grid`: search from these positive values for a local minimum, by the gradient of the held-out loss
        in their logarithms.
    cv, groups, loss, rng
        As for `cross_validate`; leave-one-out by default.
    init : pytree, optional
        The start of the first fit, if the problem has none of its own.
    tol, progress, batch, mesh
        As for `refit`.

    Warns
    -----
    AccuracyWarning
        If a value has no fit, or a search from `start` does not converge. If that ends at a bound or on a plateau,
        the printed result says so.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 20))
    >>> y = 0.3 * X.sum(axis=1) + rng.normal(size=60)
    >>> hoij.tune(lambda l2: hoij.models.glm(X, y, "gaussian", l2=l2), grid=[0.01, 10, 10_000]).best
    10.0
    >>> hoij.tune(lambda l2: hoij.models.glm(X, y, "gaussian", l2=np.repeat(l2, 10)), start=[1, 1]).best.shape
    (2,)
    """
    check_callable(make_problem, "make_problem", "value")
    if (grid is None) == (bounds is None and start is None):
        raise InputError(
            "`tune` needs exactly one of `grid` and `bounds`, or else `start` with no `grid`. Pass, for example, "
            "`bounds=(1e-3, 1e3)` for one value, or `start=[1, 1, 1]` for three."
        )
    values = None if grid is None else _checked_grid(grid)
    settings = Settings(make_problem, partial(make_split, cv=cv, groups=groups, rng=rng), init, loss, tol, batch, mesh)
    with progress_bar(None if values is None else len(values), progress, "fit") as bar:
        trials, doubts = Trials(settings, bar.update), None
        if values is not None:
            trials.run(_as_values(np.unique(values, axis=0)[::-1]))  # The strongest penalty is the easiest to fit.
        elif start is None:
            _search_between(lambda tried: trials.run(map(float, tried)), *_checked_interval(bounds))
        else:
            doubts = _search_from(LogSurface(trials, *_checked_box(start, bounds)))
    return _summary(trials, np.array(sorted(trials.scores)) if values is None else values, doubts)


def described(value: Any, digits: int = 6) -> str:
    """A value as text for messages: a number, or a vector in brackets."""
    shown = listed(f"{each:.{digits}g}" for each in np.ravel(value))
    return f"({shown})" if np.ndim(value) else shown


def _as_values(values: np.ndarray) -> list[Value]:
    return values.tolist() if values.ndim == 1 else list(map(tuple, values.tolist()))


def _summary(trials: Trials, values: np.ndarray, doubts: tuple[str, ...] | None) -> Tuning:
    """The result, with a row for each of `values`. It warns of those that have no fit, and raises if none has one."""
    errors = trials.errors
    if trials.leader is None:
        raise next(iter(errors.values()))
    if errors:
        warn(f"There is no fit at {listed(map(described, errors))}. {next(iter(errors.values()))}")
    unscored, scores, standard_errors = np.array([trials.scores[value] for value in _as_values(values)]).T
    value, fitted, result = trials.leader
    best = np.array(value) if isinstance(value, tuple) else value
    scores = np.where(unscored < np.inf, scores, np.nan)
    return Tuning(best, fitted, values, scores, standard_errors, result.refits._summary(), doubts)


def _checked_grid(grid: Any) -> np.ndarray:
    """The grid as an array of shape (trials,) or (trials, values). A single column holds numbers, and not vectors."""
    nested = isinstance(grid, list | tuple) and any(np.ndim(row) for row in grid)
    values = np.array(floats(grid, "grid")) if nested or len(getattr(grid, "shape", ())) > 1 else None
    if values is None or values.shape[1:] == (1,):
        values = vector(grid if values is None else values, "grid", None)
    if values.ndim > 2:
        raise InputError(
            f"`grid` has shape {values.shape}. Pass a row for each trial: `list(itertools.product(first, second))`."
        )
    if not values.size:
        raise InputError(_NO_VALUES)
    check_finite(values, "grid")
    return values


def _checked_interval(bounds: Any) -> np.ndarray:
    if isinstance(bounds, list | tuple) and any(np.size(each) > 1 for each in bounds):
        raise InputError("`bounds` holds vectors, and a search over several values needs a `start`. Pass one as well.")
    values = vector(bounds, "bounds", None)
    if len(values) != 2 or values[0] >= values[1]:
        raise InputError(_NO_VALUES)
    return values


def _checked_box(start: Any, bounds: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The checked start of a search, and a vector each of lower and upper bounds."""
    start = np.array(floats(start, "start"))
    if start.ndim > 1 or not start.size:
        raise InputError(f"`start` has shape {start.shape}. Pass a number or a vector; rows of values are a `grid`.")
    if not np.all((start > 0) & (start < np.inf)):
        raise InputError(
            f"`start` is {described(start)}, but the search is over logarithms. Pass positive, finite numbers, and "
            "have `make_problem` transform a value that may be zero or negative."
        )
    try:
        pair = (0, np.inf) if bounds is None else bounds
        low, high = (np.broadcast_to(floats(each, "bounds"), start.size) for each in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"`bounds` is not a pair of limits. Pass `(low, high)`, each a number or a vector of length {start.size}."
        ) from None
    if not np.all((low >= 0) & (low < high) & (low <= start) & (start <= high)):
        raise InputError(
            f"`bounds` run from {described(low)} to {described(high)}, and `start` is {described(start)}. Pass "
            "`(low, high)` with `0 <= low < high`, and a start between them."
        )
    return start, low, high


def _search_from(surface: LogSurface) -> tuple[str, ...]:
    """Run the local search, and return any notes for the user on where it has ended."""
    search = Search(surface, surface.low, surface.high)
    if not np.isfinite(search.best.mean):
        cause = next(iter(surface.trials.errors.values()), "The held-out loss is not finite there.")
        raise FitError(f"The search cannot begin at `start`; try larger penalties. {cause}")
    if (endings := search.run()) is None:
        warn(doubt := "The search did not converge: the held-out loss was still falling. Search again from `best`.")
        return (doubt,)
    names = [f"value[{k}]" for k in range(len(endings))] if surface.is_vector else ["the value"]
    bound, plateau = (
        listed(name for name, ending in zip(names, endings, strict=True) if ending is kind)
        for kind in (Ending.BOUND, Ending.PLATEAU)
    )
    doubts = {
        f"The search ended at a bound of {bound}; wider `bounds` may do better.": bound,
        f"The search ended on a plateau of {plateau}: a factor of ten hardly changes the held-out loss, so its size "
        "means little. A penalty there does nothing, or removes its terms.": plateau,
    }
    return tuple(doubt for doubt, applies in doubts.items() if applies)


def _search_between(scores: Callable[[Iterable[float]], list[float]], low: float, high: float) -> None:
    """Try a coarse grid, since the curve can have several dips, and then Brent's method around its best point.

    Nothing is returned, since `scores` records every trial.
    """
    from scipy.optimize import minimize_scalar  # Slow to import.

    forward, back = (np.log, np.exp) if low > 0 else (np.asarray, np.asarray)
    coarse = (np.geomspace if low > 0 else np.linspace)(high, low, _FIRST_GRID)
    best = int(np.argmin(np.nan_to_num(scores(coarse), nan=np.inf)))
    bracket = forward(coarse[[min(best + 1, _FIRST_GRID - 1), max(best - 1, 0)]])
    with np.errstate(invalid="ignore"):
        options = {"xatol": np.ptp(bracket) / 200}
        minimize_scalar(lambda u: scores([float(back(u))])[0], bounds=bracket, method="bounded", options=options)
