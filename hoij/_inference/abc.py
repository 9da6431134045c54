"""The nonparametric ABC interval of DiCiccio and Efron, with exact derivatives for their finite differences."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jax.sharding import Mesh
from scipy.special import ndtr, ndtri

from hoij._errors import listed, warn
from hoij._inference.intervals import Interval, tail_levels
from hoij._inference.statistics.replicates import replicate
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._refit.engine import stream_derivatives
from hoij._refit.options import Options
from hoij._solve.fit import Fit
from hoij._weights.cases import leave_one_out
from hoij._weights.sets import Given, Weights

_TOL = 1e-4  # The refits' tolerance. It is tight because each limit is a single refit, whose error no average hides.


@dataclass
class _Tilted(Weights):
    """Weights of one plus `lengths[j]` times column j of the `(n, size)` `directions`, whose columns repeat."""

    directions: np.ndarray
    lengths: np.ndarray
    noun = "limits"

    def __post_init__(self) -> None:
        self.count = len(self.lengths)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        return 1 + self.lengths[ids, None] * self.directions.T[ids % self.directions.shape[1]]


def abc_interval(
    fit: Fit,
    *,
    statistic: StatisticFunction | None = None,
    confidence_level: float = 0.95,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Interval:
    """`(low, high)`: an approximation to the BCa interval that needs no resampling.

    It uses first and second derivatives in the weights, and two checked refits for each entry of theta or of
    `statistic`. The options are those of `refit`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.arange(10.0) ** 2), 0.0)
    >>> np.round(hoij.abc_interval(fit), 1)
    array([14.2, 48.1])
    """
    stat = Statistic(fit, statistic)
    options = Options.checked(stat.centre, None, _TOL, progress, batch, mesh)
    size = stat.layout.size
    check_memory(2 * size, size, FEWER_VALUES)
    fit._warn_of_limits()
    normal_quantiles = ndtri(tail_levels(confidence_level))[:, None]

    def curvatures(weights: Weights) -> Iterator[np.ndarray]:
        """The statistic's second derivatives along each vector w - 1, in batches of shape (batch, size)."""
        ids = np.arange(weights.count)
        for derivatives in stream_derivatives(stat.centre, weights, 2, options):
            for part in stat.parts(len(derivatives)):
                yield stat.second_derivatives(derivatives[part], stat.seen(weights, ids[part]))
            ids = ids[len(derivatives) :]

    cases = stat.centre.recipe.cases
    influence = cases.of_each_case(stat.influence)
    sigma = np.sqrt(cases.divisors @ influence**2)
    sigma = np.where(sigma > 0, sigma, 1)
    least_favourable = influence / sigma
    acceleration = cases.divisors @ least_favourable**3 / 6
    # The bias is half the trace of the second derivative, over directions that keep the total weight.
    each_row, frequency = np.zeros(size), cases.divisors
    for part in curvatures(leave_one_out(stat.centre.recipe, None)):
        each_row, frequency = each_row + frequency[: len(part)] @ part, frequency[len(part) :]
    all_rows = next(curvatures(Given(np.full((1, fit.n), 2.0), True)))[0]
    bias = (each_row - all_rows / cases.total) / 2
    quadratic = np.diag(np.concatenate(list(curvatures(_Tilted(least_favourable, np.ones(size)))))) / (2 * sigma)
    shifted = normal_quantiles + ndtri(2 * ndtr(acceleration) * ndtr(quadratic - bias / sigma))
    defined = np.isfinite(shifted) & (acceleration * shifted < 1)
    if not defined.all():
        names = listed(stat.names[j] for j in np.flatnonzero(~defined.all(axis=0)))
        warn(f"The ABC limits of {names} are NaN: the bias or skewness is too large for this method. Use `bootstrap`.")
    shifted = np.where(defined, shifted, 0)
    lengths = shifted / (1 - acceleration * shifted) ** 2
    values = replicate(stat, _Tilted(least_favourable, lengths.ravel()), options)[1].reshape(2, size, size)
    return Interval(*map(stat.layout.unravel, np.where(defined, np.diagonal(values, axis1=1, axis2=2), np.nan)))
