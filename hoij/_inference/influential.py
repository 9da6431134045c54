"""Searching for the fewest rows whose removal moves a scalar statistic past a target.

A row's *gain* is how far its removal moves the statistic towards the target. Influence estimates it to first order,
which is poor for a row of high leverage, so refits confirm every step. A refit has the weights w, the position z in
whitened coordinates, and the Jacobian J. There are n rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._display import Result
from hoij._errors import InputError, check_between, warn
from hoij._inference.intervals import resolution
from hoij._inference.reweighted import influence_at
from hoij._inference.statistic import Statistic, StatisticFunction
from hoij._problem.runner import Shape
from hoij._problem.structure import Structure
from hoij._refit.engine import stream
from hoij._refit.options import Options
from hoij._refit.state import Outcome
from hoij._solve.fit import Fit
from hoij._solve.l1.support import SparseCentre
from hoij._weights.sets import DroppedRows, Weights

_TOL = 1e-5  # The refits' tolerance. A refit must tell on which side of the target it is, even if one row decides that.
# A step removes at most this share of the rows that seem still to be needed. A careful step is also limited to this
# share of the rows already removed.
_STEP_SHARE = 0.25
_STEP_LEVERAGE = 0.1  # Rows with less leverage in all hardly mask each other, so a careful step may take them together.
# Removed rows with more leverage in all may be a subgroup that decides some direction by itself.
_MOST_REMOVED_LEVERAGE = 0.5
_CANDIDATES = 8  # So many rows of the largest estimated gain, and as many of the highest leverage, get exact refits.
_LOW_LEVERAGE = 0.01  # Below this leverage, a row's influence is its exact shift to within about this share.
_PROBES = 16  # With more parameters, so many random directions estimate the leverages, to about a third.
_PUT_BACK_VALUES = 2**20  # The budget for a round of putting rows back, in refits times n.
_LEAST_PUT_BACK = 16  # A round tries to put back at least so many rows, whatever n is.


@dataclass(frozen=True, eq=False, repr=False)
class Influential(Result):
    """The result of `hoij.most_influential`.

    Attributes
    ----------
    rows : ndarray of int
        Positions of the rows to remove, in the order chosen. Empty if no set was found.
    found : bool
    estimate, value, target : float
        The statistic with all rows, at the checked refit without `rows`, and the value that it had to pass.
    """

    rows: np.ndarray
    found: bool
    estimate: float
    value: float
    target: float
    _influence: np.ndarray  # Each row's influence on the statistic at the fit, of shape (n,).

    def _title(self) -> str:
        if not self.found:
            return f"No set of rows was found that moves the statistic from {self.estimate:.5g} past {self.target:.5g}"
        n = len(self._influence)
        return f"Removing {len(self.rows):,} of {n:,} rows moves the statistic past {self.target:.5g}"

    def _columns(self) -> dict[str, Any]:
        return {"row": self.rows, "influence": self._influence[self.rows]}

    def _notes(self) -> Sequence[str]:
        return [f"A refit confirms the move from {self.estimate:.5g} to {self.value:.5g}."] if self.found else []


def most_influential(fit: Fit, statistic: StatisticFunction, *, target: float = 0.0) -> Influential:
    """Search for the fewest rows whose removal moves a scalar `statistic(theta)` past `target`.

    Rows are removed greedily by their influence, which is computed again as the refit moves. Unless every row has low
    leverage, a second search takes small steps by exact leave-out shifts. Rows that turn out not to be needed are put
    back. The answer is confirmed by a checked refit; a smaller set may still exist. The search stops at half the rows.

    Examples
    --------
    >>> x = np.array([-1.0, -0.5, 0.2, 0.4, 5.0, 0.1])
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, x), 0.0)
    >>> hoij.most_influential(fit, lambda mean: mean).rows
    array([4])
    """
    stat = Statistic(fit, statistic)
    target = check_between("target", target, -np.inf, np.inf)
    if stat.layout.size != 1:
        raise InputError(f"`statistic` returns {stat.layout.size} values. Return one, as in `lambda theta: theta[1]`.")
    search = _Search(stat, target)
    estimate, influence = float(stat.estimate[0]), search.first_influence
    rows = search.fewest()
    if rows is None:
        warn(
            f"No set of up to half the rows was found that moves the statistic past {target:g}. Try a nearer `target`."
        )
        return Influential(np.empty(0, int), False, estimate, estimate, target, influence)
    return Influential(rows, True, estimate, search.refit(rows).value, target, influence)


@dataclass
class _Toggled(Weights):
    """The weights `base`, of zeros and ones, with one of `rows` at a time removed or put back."""

    base: np.ndarray
    rows: np.ndarray

    def __post_init__(self) -> None:
        self.count = len(self.rows)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.tile(self.base, (len(ids), 1))
        weights[np.arange(len(ids)), self.rows[ids]] ^= 1
        return weights


class _Refit(NamedTuple):
    """A refit without some rows, and whether its statistic is past the target."""

    value: float  # The statistic; NaN if there is no refit.
    is_past: bool
    outcome: Outcome


class _Search:
    """The state of the search: each row's estimated gain and its leverage, both of shape (n,)."""

    def __init__(self, stat: Statistic, target: float) -> None:
        self.stat, self.centre, self.target, self.n = stat, stat.centre, target, stat.fit.n
        self.limit = self.centre.recipe.count // 2  # The most rows that may be removed.
        self.side = 1.0 if stat.estimate[0] >= target else -1.0  # The estimate is above the target, or below it.
        self.options = Options.checked(self.centre, None, _TOL, False, None, None)
        # With an L1 penalty, a derivative misses the coefficients that enter, so each row gets a refit.
        if self.centre.recipe.selects:
            self.first_influence = np.zeros(self.n)
            for outcome in stream(self.centre, DroppedRows(self.n), self.options):
                self.first_influence[outcome.ids] = np.nan_to_num(stat.estimate[0] - self._statistic(outcome))
        else:
            self.first_influence = stat.influence[:, 0].copy()
        self.gains = self.side * self.first_influence  # A removed row keeps the gain for which it was chosen.
        self.leverage = self._leverage(np.empty(0, int), None)  # `_refine_gains` measures it again when needed.
        # The median keeps a few wild rows from blurring the side of the target that a refit is on.
        self.typical_shift = np.median(np.abs(self.first_influence)) * np.sqrt(self.n)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        weights = np.ones(self.n, np.uint8)
        weights[rows] = 0
        return weights

    def values(self, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The statistic at each refit, which is NaN if there is none, and whether it is past the target."""
        values, past = np.empty(weights.count), np.empty(weights.count, bool)
        for outcome in stream(self.centre, weights, self.options):
            values[outcome.ids], past[outcome.ids] = self._values_and_past(outcome)
        return values, past

    def refit(self, rows: np.ndarray) -> _Refit:
        """The refit without `rows`."""
        (outcome,) = stream(self.centre, _Toggled(self.weights(rows[1:]), rows[:1]), self.options)
        (value,), (is_past,) = self._values_and_past(outcome)
        return _Refit(float(value), bool(is_past), outcome)

    def _statistic(self, outcome: Outcome) -> np.ndarray:
        return np.where(np.isfinite(outcome.error), self.stat.values(*outcome.thetas(self.centre))[:, 0], np.nan)

    def _values_and_past(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """The statistic at each refit of `outcome`, and whether it is past the target.

        A tie with the target is not past it, unless an L1 penalty has taken a coefficient to exactly zero.
        """
        values = self._statistic(outcome)
        past = self.side * (self.target - values) > resolution(self.target, self.typical_shift, outcome.error)
        if self.centre.recipe.selects and self.stat.estimate[0] != self.target:
            past |= values == self.target
        return values, past

    def shortest(self, rows: np.ndarray, too_few: int) -> np.ndarray:
        """Bisect for a prefix of `rows` that passes the target, while the prefix one row shorter does not.

        All of `rows` must pass it, and the first `too_few` must not.
        """
        while len(rows) - too_few > 1:
            middle = (too_few + len(rows)) // 2
            rows, too_few = (rows[:middle], too_few) if self.refit(rows[:middle]).is_past else (rows, middle)
        return rows

    def fewest(self) -> np.ndarray | None:
        """The smallest set that any search finds, in the order chosen; None if there is none within the limit."""
        rows = self.greedy(careful=False)
        # Reordering as the refit moves nearly always wins, but the ranking at the fit is cheap to try as well.
        counted = np.arange(self.n)[self.centre.recipe.counted]
        ranked = counted[np.argsort(-self.side * self.first_influence[counted], kind="stable")]
        first_ranked = ranked[: self.limit if rows is None else len(rows) - 1]
        if len(first_ranked) and self.refit(first_ranked).is_past:
            rows = self.shortest(first_ranked, 0)
        found = [] if rows is None else [self.pruned(rows)]
        is_final = rows is not None and (len(found[0]) == 1 or self._leverage_stays_low(rows))
        if not is_final and (rows := self.greedy(careful=True)) is not None:
            found.append(self.pruned(rows))
        return min(found, key=len, default=None)

    def greedy(self, *, careful: bool) -> np.ndarray | None:
        """Remove the rows of the largest gain until the target is passed. Return them, or None if it is not passed.

        A `careful` search takes small steps, and uses exact gains for the likeliest rows.
        """
        rows, free = np.empty(0, int), np.zeros(self.n, bool)
        free[self.centre.recipe.counted] = True
        value, max_step = self.stat.estimate[0], self.limit
        self.gains = self.side * self.first_influence
        if careful:
            self._refine_gains(rows, None, free)
        while len(rows) < self.limit and len(useful := np.flatnonzero(free & (self.gains > 0))):
            ranked = useful[np.argsort(-self.gains[useful], kind="stable")]
            needed = int(np.searchsorted(np.cumsum(self.gains[ranked]), self.side * (value - self.target)))
            step = _STEP_SHARE * needed
            if careful:
                independent = int(np.sum(np.cumsum(self.leverage[ranked]) < _STEP_LEVERAGE))
                step = min(step, max(_STEP_SHARE * len(rows), independent - 1))
            chosen = ranked[: min(1 + int(step), max_step, self.limit - len(rows))]
            trial = np.concatenate([rows, chosen])
            refit = self.refit(trial)
            if np.isnan(refit.value):  # Some row here is needed for a refit to exist: find it, and keep it.
                max_step = max(len(chosen) // 2, 1)
                free[chosen] = len(chosen) > 1
                continue
            if refit.is_past:
                return self.shortest(trial, len(rows))
            rows, value, max_step = trial, refit.value, 2 * max_step
            free[chosen] = False
            self.gains[free] = self.side * self._influence(rows, refit)[free]
            if careful:
                self._refine_gains(rows, refit, free)
        return None

    def pruned(self, rows: np.ndarray) -> np.ndarray:
        """`rows`, less those that can be put back. Of very many rows, only those of the least gain are tried."""
        kept = rows[np.argsort(-self.gains[rows], kind="stable")]
        count = max(_PUT_BACK_VALUES // self.n, _LEAST_PUT_BACK)
        while len(kept) > 1:
            untried, tried = kept[:-count], kept[-count:]
            values, spare = self.values(_Toggled(self.weights(kept), tried))
            if not spare.any():
                break
            # The row that is least needed comes last, and is known to be spare. Bisection finds how many more are.
            order = np.argsort(np.where(spare, -self.side * values, -np.inf), kind="stable")
            kept = self.shortest(np.concatenate([untried, tried[order[:-1]]]), 0)
        return rows[np.isin(rows, kept)]

    def _refine_gains(self, rows: np.ndarray, refit: _Refit | None, free: np.ndarray) -> None:
        """Make exact the gains of the likeliest `free` rows, at the `refit` without `rows` or at the fit.

        A row of leverage h shifts a linear model by its influence over 1 - h. So a row that the model follows closely
        can have no influence to speak of, and yet decide everything.
        """
        if refit is not None and not self._leverage_stays_low(rows):
            self.leverage = self._leverage(rows, refit)
        positions = np.flatnonzero(free)
        if np.all(self.leverage[positions] < _LOW_LEVERAGE):
            return
        by_gain, by_leverage = (np.argsort(-key[positions], kind="stable") for key in (self.gains, self.leverage))
        others = by_leverage[~np.isin(by_leverage, by_gain[:_CANDIDATES])]
        candidates = positions[np.concatenate([by_gain[:_CANDIDATES], others[:_CANDIDATES]])]
        value = self.stat.estimate[0] if refit is None else refit.value
        reached = self.values(_Toggled(self.weights(rows), candidates))[0]
        self.gains[candidates] = np.nan_to_num(self.side * (value - reached))

    def _leverage_stays_low(self, rows: np.ndarray) -> bool:
        """Whether every row's leverage is sure to stay low once `rows` are removed.

        Removing rows of total leverage h multiplies no other row's by more than 1 / (1 - h).
        """
        removed = self.leverage[rows].sum()
        return bool(removed < _MOST_REMOVED_LEVERAGE and self.leverage.max() < _LOW_LEVERAGE * (1 - removed))

    def _influence(self, rows: np.ndarray, refit: _Refit) -> np.ndarray:
        """Each row's influence at the `refit` without `rows`."""
        if isinstance(self.centre, SparseCentre):
            influence = self.stat.about(_centre_at(self.centre, self.weights(rows), refit)).influence[:, 0]
            return influence if influence.any() else self.first_influence
        gradient = np.array(self.stat.gradients(refit.outcome.thetas(self.centre)[0]))
        arguments = self.weights(rows)[None], refit.outcome.positions(self.centre), gradient
        return self.centre.runner(None).map(influence_at, *arguments, shape=Shape(1, 1))[0, 0, : self.n]

    def _leverage(self, rows: np.ndarray, refit: _Refit | None) -> np.ndarray:
        """Each row's leverage at the `refit` without `rows`, or at the fit. It is one where it is not known."""
        centre, weights = self.centre, self.weights(rows)
        if isinstance(centre, SparseCentre):
            leverage = (centre if refit is None else _centre_at(centre, weights, refit)).support.leverages()
        else:
            z = np.zeros((1, centre.raw.size)) if refit is None else refit.outcome.positions(centre)
            leverage = centre.runner(None).map(leverage_at, weights[None], z, shape=Shape(1, 1))[0, : self.n]
        return np.nan_to_num(leverage, nan=1) * weights


def _centre_at(centre: SparseCentre, weights: np.ndarray, refit: _Refit) -> SparseCentre:
    """A sparse problem's centre, moved to the `refit` for `weights`, so that derivatives use that refit's support."""
    thetas, embedding = refit.outcome.thetas(centre)
    return centre.at_refit(embedding.full(thetas)[0], weights.astype(float))


def leverage_at(structure: Structure, w: Array, z: Array) -> Array:
    """Each row's leverage at the refit `z` of `w`: the trace of J^-1 dJ/dw_i, for the Jacobian J.

    In least squares it is the hat value. The trace is taken along probes whose outer products sum to the identity,
    exactly or on average.
    """
    w, signs = w.astype(z.dtype), np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(z)))
    probes = jnp.asarray(np.eye(len(z)) if len(z) <= _PROBES else signs / np.sqrt(_PROBES), z.dtype)
    solved = structure.linearise(z, w).jacobian.transposed().factorize().solve(probes)

    def add(leverage: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        left, probe = pair
        part = jax.grad(lambda w: left @ jax.jvp(lambda z: structure.equation(z, w), (z,), (probe,))[1])(w)
        return leverage + part, None

    return jnp.abs(jax.lax.scan(add, jnp.zeros_like(w), (solved, probes))[0])
