"""The fewest rows or groups whose removal changes a conclusion. The search itself is in `removal/`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from scipy.special import ndtri

from hoij._display import Result
from hoij._errors import InputError, check_between, check_choice, warn
from hoij._inference.removal.quantity import Quantity
from hoij._inference.removal.search import Search
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.arrays import rows_by_code
from hoij._solve.fit import Fit
from hoij._types import ColumnLike

_HALF_WIDTH = float(ndtri(0.975))  # That of a 95% interval, in standard errors.


@dataclass(frozen=True, eq=False, repr=False)
class Influential(Result):
    """The result of `hoij.most_influential`.

    Attributes
    ----------
    rows : ndarray of int
        Positions of the rows to remove, in the order chosen. Empty if no set was found.
    found : bool
    estimate, value, target : float
        The statistic with all rows, at the checked refit without `rows`, and the value that it had to pass. For
        `target="significance"`, the first two are the limit of its 95% interval that crosses zero.
    groups : ndarray or None
        The labels of the groups to remove, in the order chosen, if groups were given.
    """

    rows: np.ndarray
    found: bool
    estimate: float
    value: float
    target: float
    _influence: np.ndarray  # The influence of each row, or each group, at the fit.
    groups: np.ndarray | None = None
    _chosen: np.ndarray | None = None  # The positions of `groups` among all the groups.
    _subject: str = "the statistic"

    def _title(self) -> str:
        noun, chosen = ("rows", self.rows) if self.groups is None else ("groups", self.groups)
        past = f"past {self.target:.5g}"
        if not self.found:
            return f"No set of {noun} was found that moves {self._subject} from {self.estimate:.5g} {past}"
        return f"Removing {len(chosen):,} of {len(self._influence):,} {noun} moves {self._subject} {past}"

    def _columns(self) -> dict[str, Any]:
        if self.groups is None:
            return {"row": self.rows, "influence": self._influence[self.rows]}
        return {"group": self.groups, "influence": self._influence[self._chosen]}

    def _notes(self) -> Sequence[str]:
        return [f"A refit confirms the move from {self.estimate:.5g} to {self.value:.5g}."] if self.found else []


def most_influential(
    fit: Fit,
    statistic: StatisticFunction,
    *,
    target: float | Literal["significance"] = 0.0,
    groups: ColumnLike = None,
) -> Influential:
    """Search for the fewest rows, or groups, whose removal moves a scalar statistic past `target`.

    Rows are removed greedily by their influence, which is computed again as the refit moves. Unless every row has low
    leverage, a second search takes small steps by exact leave-out shifts. Rows that turn out not to be needed are put
    back. The answer is confirmed by a checked refit; a smaller set may still exist. The search stops at half the rows.

    Parameters
    ----------
    fit : Fit
    statistic : callable
        `statistic(theta)` or `statistic(theta, w)`, which returns one number.
    target : float or "significance"
        With "significance", rows are removed until the 95% interval gains or loses zero. That interval is the normal
        one, with the sandwich standard error of the rows that are left, clustered by any `groups`.
    groups : array of shape (n,), optional
        Labels of groups, which are removed whole.

    Examples
    --------
    >>> x = np.array([-1.0, -0.5, 0.2, 0.4, 5.0, 0.1])
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, x), 0.0)
    >>> hoij.most_influential(fit, lambda mean: mean).rows
    array([4])
    """
    stat = Statistic(fit, statistic)
    if isinstance(target, str):
        check_choice("target", target, ["significance"])
    level = 0.0 if isinstance(target, str) else check_between("target", target, -np.inf, np.inf)
    if stat.layout.size != 1:
        raise InputError(f"`statistic` returns {stat.layout.size} values. Return one, as in `lambda theta: theta[1]`.")
    if groups is None:
        stat.centre.recipe.check_single_cases("This search", "To remove whole rows, pass `groups=np.arange(fit.n)`.")
    codes, labels = (None, None) if groups is None else stat.centre.recipe.groups(groups)
    quantities = _limits_to_move(stat, codes) if isinstance(target, str) else {"the statistic": Quantity(stat, codes)}
    results = []
    for subject, quantity in quantities.items():
        search = Search(quantity, level)
        found = (chosen := search.fewest()) is not None
        chosen = np.empty(0, int) if chosen is None else chosen
        value = search.refit(chosen).value if found else quantity.estimate
        members = [chosen] if codes is None else [chosen[:0], *map(rows_by_code(codes).__getitem__, chosen)]
        private = search.first_influence, None if labels is None else labels[chosen], chosen, subject
        results.append(Influential(np.concatenate(members), found, quantity.estimate, value, level, *private))
        if found:
            return results[-1]
    noun, nearer = "rows" if groups is None else "groups", "" if isinstance(target, str) else " Try a nearer `target`."
    warn(f"No set of up to half the {noun} was found that moves {results[0]._subject} past {level:g}.{nearer}")
    return results[0]


def _limits_to_move(stat: Statistic, groups: np.ndarray | None) -> dict[str, Quantity]:
    """The limits of the 95% interval that would change its verdict by crossing zero, by name, with the nearer first."""
    if stat.centre.sparse_cause:
        raise InputError(
            f"With {stat.centre.sparse_cause}, refits get no sandwich to judge significance by. Make `target` a number."
        )
    low, high = (Quantity(stat, groups, multiple) for multiple in (-_HALF_WIDTH, _HALF_WIDTH))
    limits = [("the low 95% limit", low), ("the high 95% limit", high)]
    limits.sort(key=lambda named: abs(named[1].estimate))
    return dict(limits if low.estimate <= 0 <= high.estimate else limits[:1])
