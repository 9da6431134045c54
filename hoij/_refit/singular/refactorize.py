"""Refactorize when a tiny penalty is the only curvature that a refit has left in some direction.

A strictly convex refit always exists. But if the rows that are dropped gave some direction all but 1e-12 of its
curvature, its Jacobian looks singular in the fit's whitened coordinates. Such a refit is solved as a fit is, with a
factorization of its own.
"""

from dataclasses import replace

import numpy as np

from hoij._inputs.limits import MAX_PARAMETERS
from hoij._refit.job import Job
from hoij._refit.state import Reason, Refit, Status
from hoij._series.starts import Start
from hoij._solve.centre import Centre
from hoij._solve.expansion import remaining_error
from hoij._solve.search.locate import search_from
from hoij._solve.search.point import Evaluator, Point

# A penalty is faint if its share of the curvature is below this times `Contract.singular` times the number of
# parameters.
_NEARLY_SINGULAR = 100.0


def refactorize(job: Job, ids: np.ndarray, start: Start, refit: Refit) -> None:
    """Solve the refits of a batch that may have failed because the penalty is faint, and update `refit` in place.

    The problem must have one minimum. A refit that is solved here is given the largest count of Jacobians, so that its
    method is reported as solved.
    """
    centre, failed = job.centre, np.flatnonzero((refit.status != Status.ACCEPTED) & start.nonnegative)
    if not len(failed) or not job.weights.weighs_rows:
        return
    share = centre.remembered(_least_share, lambda: _least_share(centre))
    weights = job.weights.batch(ids[failed])
    shares = share / np.maximum(weights.max(axis=1), 1)  # Large weights make the penalty fainter still.
    faint = shares <= _NEARLY_SINGULAR * centre.raw.size * job.contract(job.exact).singular
    for i, w in zip(failed[faint], weights[faint], strict=True):
        if job.stopped.is_set():
            return
        point = _at_fit(centre, w, dense=centre.raw.size <= MAX_PARAMETERS)
        if point.finite and (search := search_from(point)).found and search.runaway is None:
            last, rounding = remaining_error(search)
            refit.z[i] = centre.frame.position(search.point.theta - last)
            refit.error[i] = np.max((np.abs(last) + rounding) / centre.metric.unit.at(start.distance[i]))
            refit.status[i], refit.reason[i], refit.jacobians[i] = Status.ACCEPTED, Reason.NONE, np.iinfo(np.int32).max


def _at_fit(centre: Centre, weights: np.ndarray, *, dense: bool = False) -> Point:
    """The equation with these `(n,)` weights, at the fit's theta. With `dense`, a search from there can whiten J."""
    structure = centre.raw.plain() if dense else centre.raw
    return Point(Evaluator(replace(structure, present=weights.astype(float)), None), centre.frame.origin)


def penalty_curvature(centre: Centre) -> np.ndarray:
    """The penalty's curvature in each parameter: the Jacobian's diagonal at the fit if no row has any weight."""
    return _at_fit(centre, np.zeros(centre.recipe.n)).jacobian.diagonal()


def _least_share(centre: Centre) -> float:
    """The penalty's least share of a penalised parameter's curvature at the fit. It is infinite if there is none."""
    penalty = penalty_curvature(centre)
    whole = _at_fit(centre, np.ones(centre.recipe.n)).jacobian.diagonal()
    return float(np.min(penalty / whole, where=penalty > 0, initial=np.inf))
