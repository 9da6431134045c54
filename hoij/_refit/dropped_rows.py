"""Leave-one-out in linear time: errors from the decay of terms, audited with real residuals."""

from collections.abc import Callable, Iterator

import numpy as np

from hoij._problem.devices import join
from hoij._refit.batch import SERIES, Job, Outcome
from hoij._series.algorithm import increments
from hoij._series.leave_one_out import dropped_row_series, pays
from hoij._solve.factor import EPS

_HIGHEST_ORDER = 5

Direct = Callable[[np.ndarray], Iterator[Outcome]]


def refit_dropped_rows(job: Job, order: int | None, direct: Direct) -> tuple[Outcome, np.ndarray, np.ndarray | None]:
    """The refits settled here; the rows left for `direct`; and every row's polynomial, if an `order` was asked for.

    The order rises for the rows that need it, for as long as that costs less than checking each of them directly.
    """
    centre = job.centre
    structure, n = centre.structure(job.fast.dtype), centre.recipe.n
    z, polynomial = np.empty((n, structure.size)), None
    error, shift = np.empty((2, n))
    rows, k = np.arange(n), max(order or 0, 2)
    while len(rows) and pays(structure, len(rows), k) and (k <= _HIGHEST_ORDER or k == order):
        if order is not None and polynomial is None:
            polynomial = np.zeros_like(z)
        start, first = 0, len(rows) == n and k == max(order or 0, 2)
        for derivatives, leverage in dropped_row_series(structure, job.fast, rows, k):
            part, start = rows[start : start + len(leverage)], start + len(leverage)
            steps = increments(derivatives.astype(float, copy=False))
            z[part] = sum(steps)
            error[part], shift[part] = _remainder(job, steps, leverage)
            if polynomial is not None and first:
                polynomial[part] = sum(steps[:order])
        rows, k = rows[~(error[rows] <= 0.75 * job.aim)], k + 1

    method = np.full(n, SERIES, np.int8)
    settled = error <= 0.75 * job.aim
    audited = _audit_sample(np.flatnonzero(settled), shift, 4 if centre.recipe.analytic else 32)
    if len(audited):
        exact = join(list(direct(audited)))
        found = np.nan_to_num(centre.scale.size(z[audited] - exact.z, np.ones(1)), nan=np.inf)
        # A kink is invisible to derivatives, and adds an error of second order in the shift. If the audit finds
        # more than the terms predicted, assume several times the worst of it in every row.
        surprised = found > error[audited] + exact.error
        kink = 4 * np.max(found[surprised] / shift[audited][surprised] ** 2, initial=0)
        error = np.fmax(error, kink * shift**2)
        settled &= error <= 0.75 * job.aim
    kept = slice(None) if settled.all() else settled
    return (
        Outcome(np.flatnonzero(settled), z[kept], error[kept], method[kept]),
        np.flatnonzero(~settled),
        polynomial,
    )


def _remainder(job: Job, steps: list[np.ndarray], leverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A cautious estimate of what the series leaves out, and the length of its first term."""
    scale, one = job.centre.scale, np.ones(1)
    lengths = [np.sqrt(np.einsum("ij,ij->i", step, step)) + 1e-300 for step in steps]
    # The row's own terms shrink at the rate of its leverage, even where they vanish: at leverage one there is no refit.
    rate = np.max([leverage, *((length / lengths[0]) ** (1 / k) for k, length in enumerate(lengths) if k)], axis=0)
    last = np.maximum(scale.reach(one) * lengths[0] * rate ** (len(steps) - 1), scale.size(steps[-1], one))
    relative = 10 * np.finfo(job.fast.dtype).eps + EPS * min(job.centre.condition, 1e7)
    rounding = scale.rounding(one) + relative * scale.reach(one) * lengths[0]
    return np.where(rate < 0.3, 2 * last * rate / (1 - rate) + rounding, np.inf), lengths[0]


def _audit_sample(rows: np.ndarray, shift: np.ndarray, count: int) -> np.ndarray:
    """The `count` rows that move the fit furthest, and as many spread over the rest."""
    ranked = rows[np.argsort(-shift[rows], kind="stable")]
    spread = ranked[np.linspace(0, len(ranked) - 1, count + 2).astype(int)[1:-1]] if len(rows) else rows
    return np.union1d(ranked[:count], spread)
