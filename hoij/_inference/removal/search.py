"""Searching for the fewest units, which are rows or groups, whose removal moves a quantity past a target.

A unit's *gain* is how far its removal moves the quantity towards the target. Influence estimates it to first order,
which is poor for a unit of high leverage, so refits confirm every step. Below, units are called rows.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hoij._inference.intervals import resolution
from hoij._inference.removal.quantity import Quantity
from hoij._refit.engine import stream
from hoij._refit.options import Options
from hoij._refit.state import Outcome
from hoij._weights.sets import DroppedGroups, DroppedRows, Weights

_TOL = 1e-5  # The refits' tolerance. A refit must tell on which side of the target it is, even if one row decides that.
# A step removes at most this share of the rows that seem still to be needed. A careful step is also limited to this
# share of the rows already removed.
_STEP_SHARE = 0.25
_STEP_LEVERAGE = 0.1  # Rows with less leverage in all hardly mask each other, so a careful step may take them together.
# Removed rows with more leverage in all may be a subgroup that decides some direction by itself.
_MOST_REMOVED_LEVERAGE = 0.5
_CANDIDATES = 8  # So many rows of the largest estimated gain, and as many of the highest leverage, get exact refits.
_LOW_LEVERAGE = 0.01  # Below this leverage, a row's influence is its exact shift to within about this share.
_PUT_BACK_VALUES = 2**20  # The budget for a round of putting rows back, in refits times n.
_LEAST_PUT_BACK = 16  # A round tries to put back at least so many rows, whatever n is.


@dataclass
class _Toggled(Weights):
    """The weights `base`, of zeros and ones, with one of `rows` at a time removed or put back."""

    quantity: Quantity
    base: np.ndarray
    rows: np.ndarray

    def __post_init__(self) -> None:
        self.count = len(self.rows)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.tile(self.base, (len(ids), 1))
        weights[np.arange(len(ids)), self.rows[ids]] ^= 1
        return self.quantity.row_weights(weights)


class _Refit(NamedTuple):
    """A refit without some rows, and whether its quantity is past the target."""

    value: float  # The quantity; NaN if there is no refit.
    is_past: bool
    outcome: Outcome


class Search:
    """The state of the search: each row's estimated gain and its leverage, both of shape (n,)."""

    def __init__(self, quantity: Quantity, target: float) -> None:
        self.quantity, self.centre, self.target, self.n = quantity, quantity.centre, target, quantity.units
        self.limit = len(quantity.removable) // 2  # The most rows that may be removed.
        self.side = 1.0 if quantity.estimate >= target else -1.0  # The estimate is above the target, or below it.
        self.options = Options.checked(self.centre, None, _TOL, False, None, None)
        everything, groups = self.weights(np.empty(0, int)), quantity.groups
        # With an L1 penalty, a derivative misses the coefficients that enter, so each row gets a refit.
        if self.centre.recipe.selects:
            self.first_influence = np.zeros(self.n)
            dropped = DroppedRows(self.n) if groups is None else DroppedGroups(groups, np.arange(self.n))
            for outcome in stream(self.centre, dropped, self.options):
                self.first_influence[outcome.ids] = np.nan_to_num(quantity.estimate - quantity.values(outcome, dropped))
        else:
            self.first_influence = quantity.influence(everything, None)
        self.gains = self.side * self.first_influence  # A removed row keeps the gain for which it was chosen.
        self.leverage = quantity.leverage(everything, None)  # `_refine_gains` measures it again when needed.
        # The median keeps a few wild rows from blurring the side of the target that a refit is on.
        self.typical_shift = np.median(np.abs(self.first_influence)) * np.sqrt(self.n)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        weights = np.ones(self.n, np.uint8)
        weights[rows] = 0
        return weights

    def toggled(self, removed: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Without the `removed` rows, and with each of `rows` toggled: the quantity, and whether it has passed."""
        values, past = np.empty(len(rows)), np.empty(len(rows), bool)
        weights = _Toggled(self.quantity, self.weights(removed), rows)
        for outcome in stream(self.centre, weights, self.options):
            values[outcome.ids], past[outcome.ids] = self._values_and_past(outcome, weights)
        return values, past

    def refit(self, rows: np.ndarray) -> _Refit:
        """The refit without `rows`."""
        weights = _Toggled(self.quantity, self.weights(rows[1:]), rows[:1])
        (outcome,) = stream(self.centre, weights, self.options)
        (value,), (is_past,) = self._values_and_past(outcome, weights)
        return _Refit(float(value), bool(is_past), outcome)

    def _values_and_past(self, outcome: Outcome, weights: Weights) -> tuple[np.ndarray, np.ndarray]:
        """The quantity at each refit of `outcome`, which is NaN if there is none, and whether it is past the target.

        A tie with the target is not past it, unless an L1 penalty has taken a coefficient to exactly zero.
        """
        values = self.quantity.values(outcome, weights)
        past = self.side * (self.target - values) > resolution(self.target, self.typical_shift, outcome.error)
        if self.centre.recipe.selects and self.quantity.estimate != self.target:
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
        counted = self.quantity.removable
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
        free[self.quantity.removable] = True
        value, max_step = self.quantity.estimate, self.limit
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
            influence = self.quantity.influence(self.weights(rows), refit.outcome)
            # A refit whose L1 penalty leaves out the coefficient in question has no influence on it at all.
            self.gains[free] = self.side * (influence if influence.any() else self.first_influence)[free]
            if careful:
                self._refine_gains(rows, refit, free)
        return None

    def pruned(self, rows: np.ndarray) -> np.ndarray:
        """`rows`, less those that can be put back. Of very many rows, only those of the least gain are tried."""
        kept = rows[np.argsort(-self.gains[rows], kind="stable")]
        count = max(_PUT_BACK_VALUES // self.centre.recipe.n, _LEAST_PUT_BACK)
        while len(kept) > 1:
            untried, tried = kept[:-count], kept[-count:]
            values, spare = self.toggled(kept, tried)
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
            self.leverage = self.quantity.leverage(self.weights(rows), refit.outcome)
        positions = np.flatnonzero(free)
        if np.all(self.leverage[positions] < _LOW_LEVERAGE):
            return
        by_gain, by_leverage = (np.argsort(-key[positions], kind="stable") for key in (self.gains, self.leverage))
        others = by_leverage[~np.isin(by_leverage, by_gain[:_CANDIDATES])]
        candidates = positions[np.concatenate([by_gain[:_CANDIDATES], others[:_CANDIDATES]])]
        value = self.quantity.estimate if refit is None else refit.value
        reached = self.toggled(rows, candidates)[0]
        self.gains[candidates] = np.nan_to_num(self.side * (value - reached))

    def _leverage_stays_low(self, rows: np.ndarray) -> bool:
        """Whether every row's leverage is sure to stay low once `rows` are removed.

        Removing rows of total leverage h multiplies no other row's by more than 1 / (1 - h).
        """
        removed = self.leverage[rows].sum()
        return bool(removed < _MOST_REMOVED_LEVERAGE and self.leverage.max() < _LOW_LEVERAGE * (1 - removed))
