"""Choosing a penalty by cross-validation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import FitError, InputError, listed, warn
from hoij._inference.cross_validation import Split, held_out, make_split
from hoij._problem.arrays import vector
from hoij._problem.problem import Problem
from hoij._problem.tracing import check_callable
from hoij._refit.options import Options, progress_bar
from hoij._solve.fit import Fit, fit

_FIRST_GRID = 9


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
    >>> y = X[:, 0] + rng.normal(size=60)
    >>> hoij.tune(lambda l2: hoij.models.glm(X, y, "gaussian", l2=l2), grid=[0.1, 30, 10_000]).best
    30.0
    """
    check_callable(make_problem, "make_problem", "value")
    if (grid is None) == (bounds is None):
        raise InputError("`tune` needs exactly one of `grid` and `bounds`. Pass, for example, `bounds=(1e-3, 1e3)`.")
    values = vector(bounds if grid is None else grid, "bounds" if grid is None else "grid", None)
    if not len(values) or (grid is None and (len(values) != 2 or values[0] >= values[1])):
        raise InputError("There are no values to try. Pass a `grid` of numbers, or `bounds=(low, high)` in that order.")
    tried: dict[float, tuple[float, float, Any]] = {}
    errors: dict[float, FitError] = {}
    split: Split | None = None
    leader: tuple[tuple[int, float], float, Fit, str] | None = None

    def score(value: float) -> float:
        nonlocal split, leader
        value = float(value)
        if value in tried:
            return tried[value][0]
        start = tried[min(tried, key=lambda other: abs(other - value))][2] if tried else init
        try:
            fitted = fit(make_problem(value), start, mesh=mesh)
        except FitError as error:
            errors[value] = error
            return np.inf
        split = split or make_split(fitted._centre, cv, groups)
        result = held_out(fitted, split, loss, Options.checked(fitted._centre, None, tol, False, batch, mesh))
        tried[value] = result.mean, result.standard_error, fitted.theta
        # A mean that leaves out more of the hard rows is not a better one.
        rank = int(np.isnan(result.losses).sum()), result.mean
        if leader is None or rank < leader[0]:
            leader = rank, value, fitted, result.refits._summary()
        bar.update()
        return result.mean

    with progress_bar(None if grid is None else len(values), progress, "fit") as bar:
        if grid is None:
            _search(score, *values)
            values = np.array(sorted({*tried, *errors}))
        else:
            for value in np.sort(values)[::-1]:  # The strongest penalty is the easiest to fit.
                score(value)
    if leader is None:
        raise next(iter(errors.values()))
    if errors:
        warn(f"There is no fit at {listed(f'{value:g}' for value in errors)}. {next(iter(errors.values()))}")
    scores, spreads = np.array([tried.get(value, (np.nan, np.nan))[:2] for value in values]).T
    return Tuning(leader[1], leader[2], values, scores, spreads, leader[3])


def _search(score: Callable[[float], float], low: float, high: float) -> None:
    """A coarse grid, since the curve can have several dips, and then Brent's method around its best point."""
    from scipy.optimize import minimize_scalar  # Slow to import.

    forward, back = (np.log, np.exp) if low > 0 else (np.asarray, np.asarray)
    coarse = (np.geomspace if low > 0 else np.linspace)(high, low, _FIRST_GRID)
    best = int(np.argmin(np.nan_to_num([score(value) for value in coarse], nan=np.inf)))
    bracket = forward(coarse[[min(best + 1, _FIRST_GRID - 1), max(best - 1, 0)]])
    with np.errstate(invalid="ignore"):
        minimize_scalar(
            lambda u: score(float(back(u))),
            bounds=bracket,
            method="bounded",
            options={"xatol": np.ptp(bracket) / 200},
        )
