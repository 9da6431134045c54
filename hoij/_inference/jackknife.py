"""The jackknife: standard errors, bias and covariance from the refits that leave out each row or group."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh
from scipy.special import stdtrit

from hoij._display import make_read_only
from hoij._inference.intervals import Interval, tail_levels
from hoij._inference.statistics.replicates import ReplicateSummary, held_columns, replicate, warn_of_few_clusters
from hoij._inference.statistics.spread import RunningMoments, Spread
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.layout import Layout
from hoij._inputs.limits import check_memory, fits_in_memory
from hoij._refit.options import Options
from hoij._refit.refits import Refits
from hoij._solve.fit import Fit, centre_of
from hoij._summary import Summary, wald_summary, warn_of_zeros
from hoij._types import ColumnLike, PyTree
from hoij._weights.cases import leave_one_out
from hoij._weights.sets import DroppedGroups, Weights
from hoij._weights.surveys import DroppedInStratum, StratifiedDesign


@dataclass(frozen=True, eq=False, repr=False)
class Jackknife(ReplicateSummary):
    """The result of `hoij.jackknife` or `hoij.replicates`.

    Attributes
    ----------
    estimate, standard_error, bias : pytree
        Shaped like theta, or like the statistic.
    distribution : pytree or None
        The value without each row or group, on a leading axis. NaN where there is no refit, or it does not identify
        that entry. None if theta is too wide for that to fit in memory, or if the result was stored without it.
    covariance : ndarray or None
        None if theta is too wide for it to fit in memory. With many parameters it is made when it is first read.
    refits : Refits
    """

    estimate: PyTree
    standard_error: PyTree
    bias: PyTree
    covariance: np.ndarray | None
    refits: Refits
    _table: dict[str, Any]
    # The rows or groups that count, or one more than a design's degrees of freedom. An older pickle lacks it, and then
    # every refit counts.
    _units: int | None = None
    _zeros: int = 0  # The number of coefficients that an L1 penalty holds at zero.
    _of_theta: bool = False  # There is no statistic, so the refits hold the distribution.
    _distribution: PyTree = None  # That of a statistic.

    def __post_init__(self) -> None:
        super().__post_init__()
        make_read_only(self._distribution)

    @property
    def distribution(self) -> PyTree:
        return self.refits.identified if self._of_theta else self._distribution

    def __getattr__(self, name: str) -> Any:
        """With many parameters, `covariance` is made when it is first read."""
        if name != "covariance":
            raise AttributeError(f"'{type(self).__name__}' object has no attribute {name!r}")
        make_read_only(covariance := self._find_covariance())
        return self._having(covariance=covariance).covariance

    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """`(low, high)`, each shaped like the estimate.

        The estimate plus or minus a multiple of the standard error, from Student's t with one degree of freedom fewer
        than there are rows or groups. With strata, it has one fewer for each stratum.

        Examples
        --------
        >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.array([1.0, 2.0, 6.0])), 0.0)
        >>> np.round(hoij.jackknife(fit).confidence_interval(), 2)
        array([-3.57,  9.57])
        """
        warn_of_zeros(self._zeros)
        self.refits._warn_of_bounds()
        multiples = stdtrit(self._degrees_of_freedom, tail_levels(confidence_level))
        limits = self._table["estimate"] + np.outer(multiples, self._table["standard_error"])
        return Interval(*map(Layout.of(self.estimate).unravel, limits))

    def summary(self, confidence_level: float = 0.95, *, exponentiate: bool = False) -> Summary:
        """A table of the estimates, with the intervals of `confidence_interval` and their p-values.

        `exponentiate` gives odds, rate or hazard ratios.
        """
        warn_of_zeros(self._zeros)
        self.refits._warn_of_bounds()
        kind = "jackknife" if "bias" in self._table else "replicate"
        table = wald_summary(self._table, confidence_level, kind, self._notes(), self._degrees_of_freedom)
        return table._exponentiated(exponentiate)

    @property
    def _degrees_of_freedom(self) -> int:
        return (self._units or len(self.refits.ok)) - 1

    def _title(self) -> str:
        return "Jackknife" if "bias" in self._table else f"{np.size(self.refits.ok):,} replicates"


def jackknife(
    fit: Fit,
    *,
    groups: ColumnLike = None,
    strata: ColumnLike = None,
    statistic: StatisticFunction | None = None,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Jackknife:
    """Standard errors, bias and covariance from leaving out each row, or each group.

    Parameters
    ----------
    fit : Fit
    groups : array of shape (n,), optional
        Labels of any type. Refits follow their declared order, or else their sorted one.
    strata : array of shape (n,), optional
        The strata of a survey, within which `groups` may be numbered. Each refit then scales up the rest of its
        stratum. A stratum needs two rows or groups.
    statistic : callable, optional
        `statistic(theta)`, which returns any array or pytree. If it also uses the data, write `statistic(theta, w)`
        and weigh each row by the refit's `w`. It is quickest if JAX can trace it.
    order, tol, progress, batch, mesh
        As for `refit`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.array([1.0, 2.0, 6.0])), 0.0)
    >>> float(hoij.jackknife(fit).standard_error.round(3))  # sqrt(7 / 3)
    1.528
    """
    centre = centre_of(fit)
    options = Options.checked(centre, order, tol, progress, batch, mesh)
    stat = Statistic(fit, statistic)
    if statistic is not None:
        check_memory(stat.layout.size, stat.layout.size, "Return fewer values from `statistic`")
    if strata is not None:
        dropped = DroppedInStratum(StratifiedDesign.of(centre.recipe, groups, strata))
        return by_scales(
            stat, dropped, options, dropped.scales, dropped.design.degrees_of_freedom, dropped.design.frequency
        )
    weights = leave_one_out(centre.recipe, groups)
    counted = np.zeros(weights.count, bool)
    counted[_informative(stat, weights)] = True
    frequency = None if groups is not None or centre.recipe.frequency is None else centre.recipe.frequency[counted]
    running = RunningMoments(counted, stat.estimate) if stat.is_long_theta and frequency is None else None
    units = int(np.sum(counted if frequency is None else frequency))
    refits, values = replicate(stat, weights, options, into=running)
    distribution = None if statistic is None else stat.layout.unravel(values)
    values = values if running or counted.all() else values[counted]
    spread = running.spread() if running else Spread.of(values, frequency)
    if groups is not None:
        warn_of_few_clusters(stat, units, spread)
    summaries = {
        "estimate": stat.estimate,
        "standard_error": np.sqrt(spread.squares * (1 - 1 / np.maximum(spread.counts, 1))),
        "bias": (spread.counts - 1) * (spread.mean - stat.estimate),
    }
    estimate, standard_error, bias = map(stat.layout.unravel, summaries.values())
    table = {"name": stat.names, **summaries, **held_columns(stat, refits, values), **spread.column(units)}
    covariance = None if running else _covariance(spread, values, frequency)
    private = table, units, fit._zeros, statistic is None, distribution
    result = Jackknife(estimate, standard_error, bias, covariance, refits, *private)
    if running:
        del vars(result)["covariance"]
        result._having(_find_covariance=partial(_covariance_of_refits, spread, refits, counted))
    return result


def by_scales(
    stat: Statistic,
    weights: Weights,
    options: Options,
    scales: np.ndarray,
    df: int,
    frequency: np.ndarray | None = None,
) -> Jackknife:
    """The result whose variance is the sum of each refit's scale times its squared deviation from the refits' mean.

    `df` is the design's degrees of freedom, and `frequency` says how often each refit counts. An entry that some refits
    lack has the others' scales raised to the same sum.
    """
    refits, values = replicate(stat, weights, options)
    spread, known = Spread.of(values, frequency), np.isfinite(values)
    scales, count = (scales, weights.count) if frequency is None else (scales * frequency, int(frequency.sum()))
    warn_of_few_clusters(stat, df + 1, spread)
    with np.errstate(all="ignore"):
        shares = scales[:, None] * scales.sum() / (scales @ known)
    deviations = np.sqrt(shares) * spread.deviations(values)
    table = {"name": stat.names, "estimate": stat.estimate, "standard_error": np.linalg.norm(deviations, axis=0)}
    if isinstance(weights, DroppedInStratum):  # Other replicates need not cancel to first order.
        table["bias"] = np.sum(shares * (values - stat.estimate), axis=0, where=known) + 0 * spread.mean
    summaries = (table.get(key, np.nan * stat.estimate) for key in ("estimate", "standard_error", "bias"))
    estimate, standard_error, bias = map(stat.layout.unravel, summaries)
    table |= held_columns(stat, refits, values) | spread.column(count)
    covariance = deviations.T @ deviations if fits_in_memory(stat.layout.size**2) else None
    distribution = None if stat.function is None else stat.layout.unravel(values)
    private = table, df + 1, stat.fit._zeros, stat.function is None, distribution
    return Jackknife(estimate, standard_error, bias, covariance, refits, *private)


def _covariance_of_refits(spread: Spread, refits: Refits, counted: np.ndarray) -> np.ndarray | None:
    if not fits_in_memory(len(spread.mean) ** 2) or refits.identified is None:
        return None
    leaves = jax.tree.leaves(refits.identified)
    return _covariance(spread, np.hstack([leaf.reshape(len(counted), -1)[counted] for leaf in leaves]))


def _covariance(spread: Spread, values: np.ndarray, frequency: np.ndarray | None = None) -> np.ndarray | None:
    """The covariance from the `(refits, size)` values, or None if there is no room for it."""
    if not fits_in_memory(len(spread.mean) ** 2):
        return None
    # Scaling each entry's deviations by its own count keeps the covariance positive semidefinite.
    deviations = spread.deviations(values) * np.sqrt(1 - 1 / np.maximum(spread.counts, 1))
    if frequency is not None:
        deviations *= np.sqrt(frequency)[:, None]
    moves = np.any(deviations, axis=0)  # With an L1 penalty, most entries never move.
    if moves.all():
        return deviations.T @ deviations
    covariance, moved = np.zeros((len(moves), len(moves))), deviations[:, moves]
    covariance[np.ix_(moves, moves)] = moved.T @ moved
    return covariance


def _informative(stat: Statistic, weights: Weights) -> slice | np.ndarray:
    """The refits that count, as an index.

    Dropping rows that absorbed effects fit exactly is no evidence of theta's spread. It does move a statistic of w.
    """
    panel = None if stat.sees_weights else stat.centre.recipe.panel
    if isinstance(weights, DroppedGroups):
        return slice(None) if panel is None else panel.informative(weights.codes)
    return stat.centre.recipe.counted if panel is None else panel.used
