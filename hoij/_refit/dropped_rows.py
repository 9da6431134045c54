"""Leave-one-out in linear time: each row's series, with an error made of three parts.

The series solves a stand-in for the refit's equation: the Taylor polynomial of the whole equation, less the dropped
row. `series_error` covers what the series leaves out of that stand-in, `Remainder` what the polynomial leaves out of
the equation, and `audit` compares their sum with real residuals.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import as_slice, take_rows
from hoij._problem.index import Index
from hoij._problem.structure import Rows
from hoij._refit.dropped_index import index_forms, step_dropped_rows
from hoij._refit.job import Job
from hoij._refit.remainder import PROBES, Remainder
from hoij._refit.rules import MARGIN
from hoij._refit.state import Method, Outcome, Reason, RowRefit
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
_NEXT_ORDER_SECONDS = 0.005  # Of Jacobians that a further order must spare.
_INDEX_TENSOR_DISCOUNT = 8  # An entry of an index's tensor is one float32 product, and so much cheaper than a pass.
_MAX_RATE = 0.3  # Terms that shrink more slowly say little of those that follow.
_TAIL_SAFETY = 2.0  # For a rate that the first terms understate.
_AUDIT_SAFETY = 5.0  # For rows that are worse than any in the audit.
_MAX_CONDITION = 1e7  # A fit that is worse conditioned has had its frame refined to about this.
_SAME = 1 + 1e-9  # Equal but for rounding.
_YIELDED_ROWS = 2**15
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


class DroppedRowSeries:
    """Every row's series. The order rises for the rows that need it, while that costs less than checking each."""

    def __init__(self, job: Job) -> None:
        self.job, self.limit = job, MARGIN * job.options.aim
        n, scale, order = job.centre.recipe.n, job.centre.scale, job.options.order
        self.accepted = np.zeros(n, bool)
        self.polynomial = None if order is None else np.empty((n, job.structure.size))  # Of that order, for every row.
        self._tensors = [self._tensor(degree) for degree in range(2, max(order or 0, 2) + 1)]
        drift = drift_form(self._tensors[0])
        self._units = Units(scale.basis / scale.unit(_ONE_ROW).T, scale.size_per_length(_ONE_ROW)[0], drift)

    def outcomes(self) -> Iterator[Outcome]:
        """The rows that are accepted. Those that come with a bound on their remainder need not wait for the rest."""
        job, n = self.job, len(self.accepted)
        z, (error, lengths, exposure) = np.empty((n, job.structure.size)), np.full((3, n), np.inf)
        rows, wanted = np.arange(n), job.options.order
        while True:
            for ids, found in self._series(rows, wanted):
                known = found.error + self._rounding(found.length)
                bounded = known + found.remainder <= self.limit
                yield from self._accept(bounded, ids, found.z, known + found.remainder)
                rest, found = as_slice(ids[~bounded]), take_rows(found, as_slice(np.flatnonzero(~bounded)))
                z[rest], error[rest], lengths[rest] = found.z, known[~bounded], found.length
                exposure[rest] = found.leverage * found.length**2
                if self.polynomial is not None and wanted is not None:
                    self.polynomial[rest] = found.polynomial
            rows = rows[~self.accepted[rows]]
            error[rows] += self._remainder().bounds(lengths[rows], self.limit - error[rows])
            rows, wanted, order = rows[~(error[rows] <= self.limit)], None, len(self._tensors) + 2
            if not _next_order_saves_time(job, len(rows), order):
                break
            self._tensors.append(self._tensor(order))
        error, ids = audit(job, z, error, exposure), np.arange(n)
        for part in (slice(start, start + _YIELDED_ROWS) for start in range(0, n, _YIELDED_ROWS)):
            yield from self._accept(error[part] <= self.limit, ids[part], z[part], error[part])

    def _tensor(self, degree: int) -> np.ndarray:
        """It is kept with the fit, for every later way of leaving rows out."""
        runner, rough = self.job.fast, self.polynomial is None
        key = (derivative_tensors, runner, degree, rough)
        return self.job.centre.remembered(key, lambda: derivative_tensors(runner, [degree], rough=rough)[0])

    def _series(self, rows: np.ndarray, wanted: int | None) -> Iterator[tuple[np.ndarray, RowRefit]]:
        """Batches of `rows` with their series, to the order of the tensors, and their polynomials of order `wanted`."""
        structure, runner, tensors, units = self.job.structure, self.job.fast, self._tensors, self._units
        order = len(tensors) + 1
        # The steps know only the lengths of their errors, so the size of a length must not have been capped.
        uncapped = np.linalg.norm(units.measure, axis=1).max() <= _SAME * units.size_per_length
        if isinstance(structure, Index) and order == 2 and wanted is None and uncapped:
            find = partial(index_forms, structure, runner, tensors[0], units.drift, units.size_per_length)
            return step_dropped_rows(structure, runner, self.job.centre.remembered((index_forms, runner), find))
        return over_dropped_rows(row_refit, structure, runner, rows, tensors, units, order=order, wanted=wanted)

    def _accept(self, chosen: np.ndarray, *rows: np.ndarray) -> Iterator[Outcome]:
        if chosen.any():
            ids, z, error = take_rows(rows, as_slice(np.flatnonzero(chosen)))
            self.accepted[ids] = True
            yield Outcome(ids, z, error, np.full(len(ids), Method.SERIES), np.full(len(ids), Reason.NONE))

    def _rounding(self, lengths: np.ndarray) -> np.ndarray:
        centre = self.job.centre
        relative = 10 * np.finfo(self.job.fast.dtype).eps + EPS * min(centre.condition, _MAX_CONDITION)
        return centre.scale.rounding(_ONE_ROW) + relative * self._units.size_per_length * lengths

    def _remainder(self) -> Remainder:
        def at(z: np.ndarray) -> np.ndarray:
            return self.job.exact.residuals(z) - whole_polynomial(z, self._tensors)

        return Remainder(at, self._units.size, self.job.structure.size)


def _next_order_saves_time(job: Job, count: int, order: int) -> bool:
    """Whether the tensors of another order cost less than checking `count` rows, their compilation included."""
    passes = count * (_INDEX_TENSOR_DISCOUNT if job.structure.in_blocks else 1)
    if order > _HIGHEST_ORDER or not tensors_save_passes(job.structure, passes, order):
        return False
    return count * job.fast.jacobian_seconds >= _NEXT_ORDER_SECONDS


def row_refit(model: Rows, tensors: Any, units: Units, row: Any, *, order: int, wanted: int | None) -> RowRefit:
    derivatives, own = row_expansion(model, tensors, row, order)
    steps, leverage = increments(derivatives), model.row_leverage(row)
    z = sum(steps, jnp.zeros(model.size))
    polynomial = None if wanted is None else sum(steps[:wanted], jnp.zeros(model.size))
    error = series_error(units, steps, leverage, model.row_equation(z, row) - own)
    return RowRefit(z, error, jnp.full_like(error, jnp.inf), jnp.linalg.norm(z), leverage, polynomial)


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
    residuals = job.exact.residuals(z[rows], DroppedRows(len(z)).batch(rows))
    found = np.nan_to_num(job.centre.scale.size(residuals, _ONE_ROW), nan=np.inf)
    surprised = found > error[rows] + job.options.aim / 100
    if not surprised.any():
        return error
    return np.maximum(error, _AUDIT_SAFETY * np.max((found / exposure[rows])[surprised]) * exposure)
