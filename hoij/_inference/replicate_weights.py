"""`hoij.replicates`: standard errors from the replicate weights that a survey ships."""

import numpy as np
from jax.sharding import Mesh

from hoij._errors import InputError
from hoij._inference.jackknife import Jackknife, by_scales
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.arrays import floats
from hoij._refit.options import Options
from hoij._solve.fit import Fit, centre_of
from hoij._types import Numbers, TableLike
from hoij._weights.surveys import Replicates


def replicates(
    fit: Fit,
    weights: TableLike,
    *,
    scale: Numbers,
    statistic: StatisticFunction | None = None,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Jackknife:
    """Standard errors and a covariance from a refit for each column of replicate weights.

    The variance is the sum of `scale` times the refits' squared deviations from their mean. Intervals use Student's t,
    whose degrees of freedom are the rank of the replicates about their mean. The result has no `bias`, which is NaN.

    Parameters
    ----------
    fit : Fit
        It should have the survey's full-sample weights as its `sample_weight`.
    weights : array or data frame of shape (n, replicates)
        Each column takes the place of those sample weights. A row whose sample weight is zero stays out.
    scale : float or array of shape (replicates,)
        The survey's documentation gives it. For R replicates it is 1 / R for balanced repeated replication,
        1 / (R (1 - k)^2) for Fay's method, 4 / R for successive differences, and (R - 1) / R for a jackknife.
    statistic : callable, optional
        As for `jackknife`. Its `w` is the replicate's weight over the sample weight.
    order, tol, progress, batch, mesh
        As for `refit`.

    Examples
    --------
    >>> y, weight = np.array([1.0, 2.0, 6.0]), np.full(3, 100.0)
    >>> fit = hoij.fit(hoij.models.glm(np.empty((3, 0)), y, "gaussian", sample_weight=weight))
    >>> hoij.replicates(fit, 150 * (1 - np.eye(3)), scale=2 / 3).standard_error.round(3)  # sqrt(7 / 3)
    array([1.528])
    """
    centre = centre_of(fit)
    options = Options.checked(centre, order, tol, progress, batch, mesh)
    stat, vectors, scales = Statistic(fit, statistic), Replicates.of(weights, centre.recipe), floats(scale, "scale")
    if scales.shape not in ((), (vectors.count,)) or not (np.all(np.isfinite(scales) & (scales >= 0)) and scales.any()):
        raise InputError(
            f"`scale` has shape {scales.shape}, or is not positive. Pass one positive number, or one for each of the "
            f"{vectors.count:,} replicates, as the survey's documentation gives it."
        )
    return by_scales(stat, vectors, options, scales * np.ones(vectors.count), vectors.degrees_of_freedom)
