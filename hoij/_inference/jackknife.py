"""The jackknife."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._inference.statistic import Statistic, StatisticFunction, centred
from hoij._inputs.limits import check_memory
from hoij._refit.options import Options
from hoij._refit.refits import Refits
from hoij._solve.fit import Fit, centre_of
from hoij._weights.sets import leave_one_out


@dataclass(frozen=True, eq=False, repr=False)
class Jackknife(Result):
    """The result of `hoij.jackknife`.

    Attributes
    ----------
    estimate, standard_error, bias : pytree
        Shaped like theta, or like the statistic.
    covariance : ndarray
    refits : Refits
    """

    estimate: Any
    standard_error: Any
    bias: Any
    covariance: np.ndarray
    refits: Refits
    _table: dict[str, Any]

    def _title(self) -> str:
        return "Jackknife"

    def _columns(self) -> dict[str, Any]:
        return self._table

    def _notes(self) -> Sequence[str]:
        return [self.refits._summary()]


def jackknife(
    fit: Fit,
    *,
    groups: Any = None,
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
    statistic : callable, optional
        A function of theta that returns any array or pytree. It is quickest if JAX can trace it.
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
    measure = Statistic(fit, statistic)
    check_memory(measure.layout.size, measure.layout.size, "Return fewer values from `statistic`")
    weights = leave_one_out(centre, groups)
    if groups is not None:
        measure.review_clusters(weights.count)
    refits, values, usable = measure.replicate(weights, options)
    if groups is None and centre.recipe.present is not None:
        usable &= centre.recipe.present
    mean, deviations = centred(values if usable.all() else values[usable])
    count = len(deviations)
    covariance = (count - 1) / count * (deviations.T @ deviations)
    summaries = {
        "estimate": measure.estimate,
        "standard_error": np.sqrt(np.diag(covariance)),
        "bias": (count - 1) * (mean - measure.estimate),
    }
    estimate, standard_error, bias = map(measure.layout.unravel, summaries.values())
    return Jackknife(estimate, standard_error, bias, covariance, refits, {"name": measure.names, **summaries})
