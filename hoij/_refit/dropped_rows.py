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
from hoij._refit.correct import residual_pass
from hoij._refit.job import Job
from hoij._refit.remainder import PROBES, Remainder
from hoij._refit.rules import MARGIN
from hoij._refit.state import Method, Outcome, Reason
from hoij._series.algorithm import increments
from hoij._series.leave_one_out import (
    derivative_tensors,
    drift_form,
    over_dropped_rows,
    row_expansion,
    tensors_save_passes,
    whole_polynomial,
)
from hoij._series.starts import decay_rate
from hoij._solve.factor import EPS
from hoij._weights.sets import DroppedRows

_HIGHEST_ORDER = 5  # Compiling a longer series costs more than checking the rows that would need it.
_NEXT_ORDER_SECONDS = 0.02  # Of Jacobians that a further order must spare.
_MAX_RATE = 0.3  # Terms that shrink more slowly say little of those that follow.
_TAIL_SAFETY = 2.0  # For a rate that the first terms understate.
_AUDIT_SAFETY = 5.0  # For rows that are worse than any in the audit.
_MAX_CONDITION = 1e7  # A fit that is worse conditioned has had its frame refined to about this.
_ONE_ROW = np.ones(1)  # The norm of w - 1.


class Units(NamedTuple):
    """What a row needs to measure its series."""

    measure: Any  # The largest entry of `measure @ z` is the contract's size of z.
    size_per_length: Any  # The size that a shift of length one can have.
    drift: Any  # See `drift_form`.

    def size(self, z: Any) -> Any:
        """At least the contract's size, and at least what a shift of this length could have."""
        xp = z.__array_namespace__()
        return xp.maximum(xp.max(abs(z @ self.measure.T), axis=-1), self.size_per_length * xp.linalg.norm(z, axis=-1))


class RowRefit(NamedTuple):
    z: Any
    polynomial: Any  # Of the order that the user asked for, if any.
    error: Any  # From `series_error`.
    length: Any  # Of z.
    leverage: Any


def refit_dropped_rows(job: Job) -> tuple[Outcome, np.ndarray | None]:
    """Every row's series with its error, which is infinite if it is not accepted; and the polynomial of a given order.

    The order rises for the rows that need it, for as long as that costs less than checking each of them directly.
    """
    centre, scale, order = job.centre, job.centre.scale, job.options.order
    structure, n = job.structure, centre.recipe.n
    z, (error, exposure) = np.empty((n, structure.size)), np.empty((2, n))
    polynomial = None if order is None else np.empty_like(z)
    tensors = derivative_tensors(job.fast, [2], rough=order is None)
    units = Units(scale.basis / scale.unit(_ONE_ROW).T, scale.size_per_length(_ONE_ROW)[0], drift_form(tensors[0]))
    relative_rounding = 10 * np.finfo(job.fast.dtype).eps + EPS * min(centre.condition, _MAX_CONDITION)
    rows, k, wanted, limit = np.arange(n), max(order or 0, 2), order, MARGIN * job.options.aim
    while len(rows) and (k == max(order or 0, 2) or _next_order_saves_time(job, len(rows), k)):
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
        error[rows] += scale.rounding(_ONE_ROW) + relative_rounding * units.size_per_length * lengths[rows]
        error[rows] += _remainder(job, tensors, units).bounds(lengths[rows], limit - error[rows])
        rows, k, wanted = rows[~(error[rows] <= limit)], k + 1, None
    error = audit(job, z, error, exposure)
    error[~(error <= limit)] = np.inf
    return Outcome(np.arange(n), z, error, np.full(n, Method.SERIES), np.full(n, Reason.NONE)), polynomial


def _next_order_saves_time(job: Job, count: int, order: int) -> bool:
    """Whether the tensors of another order cost less than checking `count` rows, their compilation included."""
    if order > _HIGHEST_ORDER or not tensors_save_passes(job.structure, count, order):
        return False
    return count * job.fast.jacobian_seconds >= _NEXT_ORDER_SECONDS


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
    decay = jnp.maximum(leverage, decay_rate(steps))
    rate = jnp.maximum(decay, jnp.sqrt(jnp.abs(steps[0] @ units.drift @ steps[0])))
    last = jnp.maximum(
        units.size_per_length * jnp.linalg.norm(steps[0]) * decay ** (len(steps) - 1), units.size(steps[-1])
    )
    tail = _TAIL_SAFETY * jnp.maximum(last * rate, units.size(own_remainder)) / (1 - rate)
    return jnp.where(rate < _MAX_RATE, tail, jnp.inf)


def audit(job: Job, z: np.ndarray, error: np.ndarray, exposure: np.ndarray) -> np.ndarray:
    """The errors, raised in every row if real residuals exceed them in the rows that are most exposed.

    An opaque equation's row is known only by its polynomial. What that misses grows with the row's `exposure`: its
    leverage times its squared shift.
    """
    rows = np.flatnonzero(error <= MARGIN * job.options.aim)
    if len(rows) > PROBES:
        rows = np.sort(rows[np.argpartition(-exposure[rows], PROBES)[:PROBES]])
    if not len(rows):
        return error
    residuals = _residuals(job, DroppedRows(len(z)).batch(rows), z[rows])
    found = np.nan_to_num(job.centre.scale.size(residuals, _ONE_ROW), nan=np.inf)
    surprised = found > error[rows] + job.options.aim / 100
    if not surprised.any():
        return error
    return np.maximum(error, _AUDIT_SAFETY * np.max((found / exposure[rows])[surprised]) * exposure)


def _remainder(job: Job, tensors: Sequence[np.ndarray], units: Units) -> Remainder:
    ones = np.ones((PROBES, job.centre.recipe.n), np.uint8)
    return Remainder(lambda z: _residuals(job, ones, z) - whole_polynomial(z, tensors), units.size, len(units.drift))


def _residuals(job: Job, weights: np.ndarray, z: np.ndarray) -> np.ndarray:
    shape = job.exact.pass_shape(PROBES, PROBES * job.exact.devices.refit_shards)
    return job.exact.map(residual_pass, weights, z, shape=shape, shared=(None,)).residual
