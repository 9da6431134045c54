"""Leave-one-out in linear time: each row's series, with an error made of three parts.

The series solves a stand-in for the refit's equation: the Taylor polynomial of the whole equation, less the dropped
row. `series_error` covers what the series leaves out of that stand-in, `Remainder` what the polynomial leaves out of
the equation, and `audit` compares their sum with real residuals.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import as_slice
from hoij._problem.structure import Rows
from hoij._refit.batch import SERIES, Batch, Job, Outcome
from hoij._refit.remainder import PROBES, Remainder
from hoij._refit.repair import MARGIN, residual_pass
from hoij._series.algorithm import increments
from hoij._series.leave_one_out import (
    derivative_tensors,
    drift_form,
    over_dropped_rows,
    pays,
    row_expansion,
    whole_polynomial,
)
from hoij._solve.factor import EPS
from hoij._weights.sets import DroppedRows

_HIGHEST_ORDER = 5  # Compiling a longer series costs more than checking the rows that would need it.
_MAX_RATE = 0.3  # Terms that shrink more slowly say little of those that follow.
_TAIL_SAFETY = 2.0  # For a rate that the first terms understate.
_AUDIT_SAFETY = 5.0  # For rows that are worse than any in the audit.
_MAX_CONDITION = 1e7  # A fit that is worse conditioned has had its frame refined to about this.
_ONE_ROW = np.ones(1)  # The norm of w - 1.


class Units(NamedTuple):
    """What a row needs to measure its series."""

    measure: Any  # The largest entry of `measure @ z` is the contract's size of z.
    reach: Any  # The size that a shift of length one can have.
    drift: Any  # See `drift_form`.

    def size(self, z: Any) -> Any:
        """At least the contract's size, and at least what a shift of this length could have."""
        xp = z.__array_namespace__()
        return xp.maximum(xp.max(abs(z @ self.measure.T), axis=-1), self.reach * xp.linalg.norm(z, axis=-1))


class RowRefit(NamedTuple):
    z: Any
    polynomial: Any  # Of the order that the user asked for, if any.
    error: Any  # From `series_error`.
    length: Any  # Of z.
    leverage: Any


def refit_dropped_rows(job: Job, order: int | None) -> tuple[Outcome, np.ndarray | None]:
    """Every row's series with its error estimate, and its polynomial of `order` if that is given.

    The order rises for the rows that need it, for as long as that costs less than checking each of them directly.
    """
    centre, scale = job.centre, job.centre.scale
    structure, n = centre.structure(job.fast.dtype), centre.recipe.n
    z, (error, exposure) = np.empty((n, structure.size)), np.empty((2, n))
    polynomial = None if order is None else np.empty_like(z)
    tensors = derivative_tensors(job.fast, [2], rough=order is None)
    units = Units(scale.basis / scale.unit(_ONE_ROW).T, scale.reach(_ONE_ROW)[0], drift_form(tensors[0]))
    relative_rounding = 10 * np.finfo(job.fast.dtype).eps + EPS * min(centre.condition, _MAX_CONDITION)
    rows, k, wanted, limit = np.arange(n), max(order or 0, 2), order, MARGIN * job.aim
    while len(rows) and pays(structure, len(rows), k) and (k <= _HIGHEST_ORDER or k == order):
        tensors += derivative_tensors(job.fast, range(len(tensors) + 2, k + 1), rough=order is None)
        lengths = np.empty(n)
        for part, found in over_dropped_rows(
            row_refit, structure, job.fast, rows, tensors, units, order=k, wanted=wanted
        ):
            part = as_slice(part)
            z[part], error[part], lengths[part] = found.z, found.error, found.length
            exposure[part] = found.leverage * found.length**2
            if polynomial is not None and wanted is not None:
                polynomial[part] = found.polynomial
        error[rows] += scale.rounding(_ONE_ROW) + relative_rounding * units.reach * lengths[rows]
        error[rows] += _remainder(job, tensors, units).bounds(lengths[rows], limit - error[rows])
        rows, k, wanted = rows[~(error[rows] <= limit)], k + 1, None
    return Outcome(np.arange(n), z, audit(job, z, error, exposure), np.full(n, SERIES)), polynomial


def row_refit(model: Rows, tensors: Any, units: Units, row: Any, *, order: int, wanted: int | None) -> RowRefit:
    derivatives, own = row_expansion(model, tensors, row, order)
    steps, leverage = increments(derivatives), model.row_leverage(row)
    z = sum(steps, jnp.zeros(model.size))
    polynomial = None if wanted is None else sum(steps[:wanted], jnp.zeros(model.size))
    error = series_error(units, steps, leverage, model.row_equation(z, row) - own)
    return RowRefit(z, polynomial, error, jnp.linalg.norm(z), leverage)


def series_error(units: Units, steps: Sequence[Array], leverage: Array, own_remainder: Array) -> Array:
    """The terms left out, as a geometric tail: last * rate / (1 - rate).

    The next term is the last one times the change in the Jacobian, which comes from dropping the row (its leverage)
    and from moving (the drift). At leverage one the terms can vanish although there is no refit, so the leverage also
    sets a least size for the last term. What the series misses of the row itself is measured.
    """
    lengths = [jnp.linalg.norm(step) + jnp.finfo(step.dtype).tiny for step in steps]
    decay = jnp.max(jnp.stack([leverage, *((lengths[k] / lengths[0]) ** (1 / k) for k in range(1, len(steps)))]))
    rate = jnp.maximum(decay, jnp.sqrt(jnp.abs(steps[0] @ units.drift @ steps[0])))
    last = jnp.maximum(units.reach * lengths[0] * decay ** (len(steps) - 1), units.size(steps[-1]))
    tail = _TAIL_SAFETY * jnp.maximum(last * rate, units.size(own_remainder)) / (1 - rate)
    return jnp.where(rate < _MAX_RATE, tail, jnp.inf)


def audit(job: Job, z: np.ndarray, error: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The errors, raised in every row if real residuals exceed them in the rows that are most exposed.

    An opaque equation's row is known only by its polynomial. What that misses grows with the row's `exposure`: its
    leverage times its squared shift.
    """
    rows = np.flatnonzero(error <= MARGIN * job.aim)
    if len(rows) > PROBES:
        rows = np.sort(rows[np.argpartition(-exposure[rows], PROBES)[:PROBES]])
    if not len(rows):
        return error
    residuals = _residuals(job, DroppedRows(len(z)).batch(rows), z[rows])
    found = np.nan_to_num(job.centre.scale.size(residuals, _ONE_ROW), nan=np.inf)
    surprised = found > error[rows] + job.aim / 100
    if not surprised.any():
        return error
    return np.maximum(error, _AUDIT_SAFETY * np.max((found / exposure[rows])[surprised]) * exposure)


def _remainder(job: Job, tensors: Sequence[np.ndarray], units: Units) -> Remainder:
    ones = np.ones((PROBES, job.centre.recipe.n), np.uint8)
    return Remainder(lambda z: _residuals(job, ones, z) - whole_polynomial(z, tensors), units.size, len(units.drift))


def _residuals(job: Job, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    size = min(job.exact.batch_size(), PROBES * job.exact.lanes)
    batch = Batch(job, weights, len(z))
    return batch.run(residual_pass, np.arange(len(z)), z, runner=job.exact, size=size, floored=False)[0]
