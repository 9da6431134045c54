"""Leave-one-out in linear time: errors from the decay of terms, audited with real residuals."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.arrays import as_slice
from hoij._refit.batch import SERIES, Batch, Job, Outcome
from hoij._refit.repair import MARGIN, residual_pass
from hoij._refit.start import decay_rate
from hoij._refit.weights import DroppedRows
from hoij._series.algorithm import increments
from hoij._series.leave_one_out import over_dropped_rows, pays, row_series
from hoij._solve.factor import EPS

_HIGHEST_ORDER = 5


def refit_dropped_rows(job: Job, order: int | None) -> tuple[Outcome, np.ndarray | None]:
    """Every row's series with its error estimate, and its polynomial of `order` if that is given.

    The order rises for the rows that need it, for as long as that costs less than checking each of them directly.
    """
    centre, scale = job.centre, job.centre.scale
    structure, n = centre.structure(job.fast.dtype), centre.recipe.n
    z, (error, shift) = np.empty((n, structure.size)), np.empty((2, n))
    polynomial = None if order is None else np.empty_like(z)
    measure = scale.basis / scale.unit(np.ones(1)).T
    remainder = _remainder(job)
    rows, k, wanted = np.arange(n), max(order or 0, 2), order
    while len(rows) and pays(structure, len(rows), k) and (k <= _HIGHEST_ORDER or k == order):
        for part, (total, exact, *sizes) in over_dropped_rows(
            row_refit, structure, job.fast, rows, k, measure, rough=wanted is None, wanted=wanted
        ):
            part = as_slice(part)
            z[part], (error[part], shift[part]) = total, remainder(*sizes)
            if polynomial is not None and wanted is not None:
                polynomial[part] = exact
        rows, k, wanted = rows[~(error[rows] <= MARGIN * job.aim)], k + 1, None

    audited = _audit_sample(np.flatnonzero(error <= MARGIN * job.aim), shift, 4 if centre.recipe.analytic else 32)
    if len(audited):
        # A kink is invisible to derivatives, and adds an error of second order in the shift. If real residuals show
        # more than the terms predicted, assume several times the worst of it in every row.
        batch = Batch(job, DroppedRows(n).batch(audited), len(audited))
        size = min(job.exact.batch_size(), len(audited) + -len(audited) % (8 * job.exact.lanes))
        steps, _ = batch.run(
            residual_pass, np.arange(len(audited)), z[audited], runner=job.exact, size=size, floored=False
        )
        found = np.nan_to_num(scale.size(steps, np.ones(1)), nan=np.inf)
        surprised = found > error[audited] + job.aim / 100
        error = np.maximum(error, 5 * np.max((found / shift[audited] ** 2)[surprised], initial=0) * shift**2)
    return Outcome(np.arange(n), z, error, np.full(n, SERIES)), polynomial


def row_refit(model: Any, tensors: Any, measure: Array, row: Any, *, order: int, wanted: int | None) -> Any:
    """The series; its polynomial of order `wanted`; its terms' lengths; its last term's size; the row's leverage."""
    steps = increments(row_series(model, tensors, row, order=order))
    polynomial = None if wanted is None else sum(steps[:wanted], jnp.zeros(model.size))
    lengths = jnp.stack([jnp.linalg.norm(step) for step in steps])
    return sum(steps), polynomial, lengths, jnp.abs(measure @ steps[-1]).max(), model.row_leverage(row)


def _remainder(job: Job) -> Callable[..., tuple[np.ndarray, np.ndarray]]:
    """A function of `row_refit`'s sizes: a cautious estimate of what the series leaves out, and its first length."""
    reach, rounding = job.centre.scale.reach(np.ones(1)), job.centre.scale.rounding(np.ones(1))
    relative = 10 * np.finfo(job.fast.dtype).eps + EPS * min(job.centre.condition, 1e7)

    def estimate(lengths: np.ndarray, last: np.ndarray, leverage: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        lengths = np.ascontiguousarray(lengths.T, float) + 1e-150
        # A row's own terms shrink at the rate of its leverage. At leverage one they vanish, and there is no refit.
        rate, first = np.maximum(decay_rate(lengths), leverage), reach * lengths[0]
        last = np.maximum(first * rate ** (len(lengths) - 1), last)
        return np.where(rate < 0.3, 2 * last * rate / (1 - rate) + rounding + relative * first, np.inf), lengths[0]

    return estimate


def _audit_sample(rows: np.ndarray, shift: np.ndarray, count: int) -> np.ndarray:
    """The `count` rows that move the fit furthest, and as many spread over the rest."""
    if len(rows) <= 2 * count:
        return rows
    furthest = rows[np.argpartition(-shift[rows], count)[:count]]
    return np.union1d(furthest, rows[np.linspace(0, len(rows) - 1, count).astype(int)])
