"""What leaving out each row and leaving out each group share, when both take time linear in the number of rows.

z is a position in whitened coordinates, of D parameters: the fit is at 0, and its Jacobian is the identity I. J is a
refit's Jacobian.

Each refit solves a *surrogate* for its equation: the Taylor polynomial of the whole equation, from derivative tensors,
less the dropped rows. Its error is found in three parts. `rows.py`, `index.py` and `groups.py` bound the error in
solving the surrogate, `Remainder` bounds what the polynomial leaves out of the equation, and `audit` compares their sum
with real residuals.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hoij._inputs.arrays import as_slice, slices, take_rows
from hoij._linalg.equilibrated import EPS
from hoij._refit.job import Job
from hoij._refit.rules import accepts, allowed_error
from hoij._refit.shortcuts.exact_rows import ExactRows, exact_row_count
from hoij._refit.shortcuts.remainder import PROBES, Remainder
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.state import Outcome
from hoij._series.leave_one_out import derivative_tensors, drift_form, tensors_save_passes, whole_polynomial
from hoij._solve.centre import Centre
from hoij._solve.expansion import ILL_CONDITIONED

# The most that |J - I| may be. Leverages add up to about D, so few refits exceed it, however many there are.
MAX_DEVIATION = 0.3
_LEAST_ACCEPTED = 0.05  # An order that accepts a smaller share of the refits that tried it is the last.
_HIGHEST_ORDER = 5  # Compiling a longer series costs more than checking the refits that would need it.
_INDEX_TENSOR_DISCOUNT = 8  # An entry of an index's tensor is one float32 product, and so much cheaper than a pass.
_AUDIT_SAFETY = 5.0  # A factor on the errors that the audit finds, for refits that are worse than any in it.
_YIELDED_REFITS = 2**15  # The most audited refits in one outcome.
_UNSEEN_RESIDUAL = 0.01  # The audit ignores a residual that exceeds its bound by less than this share of the tolerance.
_SERIES_ROUNDINGS = 10  # The relative error of a series, in units of its precision.


class RowRefit(NamedTuple):
    """The root of the surrogate without a row or a group. In a batch, each field has a first axis of refits."""

    z: Any
    error: Any  # The size of the error in solving the surrogate.
    remainder: Any  # A bound on the error that the polynomial itself causes; infinite if none is known.
    length: Any  # The norm of z, or a bound on it.
    leverage: Any  # The dropped rows' leverage, which is their part of the bound on |J - I|.
    polynomial: Any = None  # The series of the order that the user asked for, if any.


class DroppedSeries(Shortcut):
    """A shortcut that solves every refit's surrogate. Subclasses supply `_series`.

    The order rises for the refits that need it, while that costs less than checking each of them.
    """

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.aim = job.options.aim
        self._gauge = job.centre.metric.normalised().gauge(1.0)  # For one dropped row. Kernels take it too.
        count, order = job.weights.count, job.options.order
        self._accepted = np.zeros(count, bool)
        # If the user gave an order: every refit's series of that order, of shape (refits, D).
        self.polynomial = None if order is None else np.empty((count, job.structure.size))
        self._leverage = np.full(count, np.inf)
        self._tensors: list[np.ndarray] = []  # The derivative tensors, from degree two on.

    def distance(self, ids: np.ndarray) -> np.ndarray:
        """The norm of w - 1 for each of these refits, or a single value if they all share it."""
        return np.ones(1)

    def outcomes(self) -> Iterator[Outcome]:
        """Yield the accepted refits: at once if their remainder is already bounded, and otherwise after `audit`."""
        job, count = self.job, len(self._accepted)
        # `own` is the error in solving a surrogate, and `error` includes what the surrogate misses.
        z, (own, error, lengths) = np.empty((count, job.structure.size)), np.full((3, count), np.inf)
        pending, wanted = np.arange(count), job.options.order
        while True:
            for ids, found in self._series(pending, wanted):
                known = found.error + self._rounding(ids, found.length)
                bounded = accepts(self.aim, known + found.remainder)
                yield from self._accept(bounded, ids, found.z, known + found.remainder)
                rest, found = as_slice(ids[~bounded]), take_rows(found, as_slice(np.flatnonzero(~bounded)))
                z[rest], own[rest], lengths[rest] = found.z, known[~bounded], found.length
                self._leverage[rest] = found.leverage
                if self.polynomial is not None and wanted is not None:
                    self.polynomial[rest] = found.polynomial
            tried, pending = len(pending), pending[~self._accepted[pending]]
            error[pending] = self._with_remainder(self._missed, pending, lengths[pending], own[pending])
            pending, wanted = pending[~accepts(self.aim, error[pending])], None
            stalled = len(self._tensors) > 1 and len(pending) > (1 - _LEAST_ACCEPTED) * tried
            pending = self._worth_another_order(pending)
            if not job.centre.smooth:  # No order sees a kink, so it helps only where the series itself falls short.
                pending = pending[~accepts(self.aim, own[pending])]
            if stalled or not self._next_order_saves_time(len(pending)):
                break
            self._add_tensor()
        left = np.flatnonzero(~self._accepted & accepts(self.aim, own) & ~accepts(self.aim, error))
        if len(left) and self._exact_rows_save_time(len(left)):
            z[left], error[left] = self._with_exact_rows(left, z[left], lengths[left], own[left])
        error, ids = audit(job, z, error, self._leverage * lengths**2, self.distance), np.arange(count)
        for part in slices(count, _YIELDED_REFITS):
            yield from self._accept(accepts(self.aim, error[part]), ids[part], z[part], error[part])

    def _series(self, ids: np.ndarray, wanted: int | None) -> Iterator[tuple[np.ndarray, RowRefit]]:
        """Yield batches of `ids` with the roots of their surrogates, and their series of order `wanted` if given."""
        raise NotImplementedError

    def _worth_another_order(self, ids: np.ndarray) -> np.ndarray:
        """The refits among `ids` that a higher order could help."""
        return ids

    def reported(self, outcome: Outcome) -> Outcome:
        if self.polynomial is None:
            return outcome
        return self.job.measured(outcome, self.polynomial[outcome.ids], self.distance(outcome.ids))

    def _add_tensor(self) -> None:
        """Append the derivative tensor of the next degree. It is kept with the fit, for later jobs that drop rows."""
        runner, degree, float32 = self.job.fast, len(self._tensors) + 2, self.polynomial is None
        key = (derivative_tensors, runner, degree, float32)
        tensor = self.job.centre.remembered(key, lambda: derivative_tensors(runner, [degree], float32=float32)[0])
        self._tensors.append(tensor)

    def _next_order_saves_time(self, count: int) -> bool:
        """Whether the next tensor costs less than checking `count` refits, its compilation included."""
        structure, order = self.job.structure, len(self._tensors) + 2
        passes = count * (_INDEX_TENSOR_DISCOUNT if structure.has_linear_index else 1)
        if order > _HIGHEST_ORDER or not tensors_save_passes(structure, passes, order):
            return False
        return count * self.job.fast.jacobian_seconds >= self.job.thresholds.next_order_seconds

    def _accept(self, chosen: np.ndarray, *refits: np.ndarray) -> Iterator[Outcome]:
        """Mark the `chosen` refits as accepted and yield their outcome, if any. `refits` are ids, z and errors."""
        if chosen.any():
            ids, z, error = take_rows(refits, as_slice(np.flatnonzero(chosen)))
            self._accepted[ids] = True
            yield Outcome.accepted(ids, z, error, by_series=True)

    def _rounding(self, ids: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The size of the rounding error in these refits, whose z have these `lengths`."""
        centre = self.job.centre
        relative = _SERIES_ROUNDINGS * np.finfo(self.job.fast.dtype).eps + identity_rounding(centre)
        return self._gauge.rounding + relative * self._gauge.size_per_length * lengths

    def _error_factor(self, ids: np.ndarray) -> Any:
        """The factor from a residual's size, by the gauge of one dropped row, to each of these refits' error."""
        return 1.0

    def _with_remainder(
        self, missed: Callable[[np.ndarray], np.ndarray], ids: np.ndarray, lengths: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """Add to `errors` a bound for `missed`, the equation less its surrogate. See `Remainder.bounds`."""
        factor, remainder = self._error_factor(ids), Remainder(missed, self._gauge.capped_size, self.job.structure.size)
        return errors + factor * remainder.bounds(lengths, (allowed_error(self.aim) - errors) / factor)

    def _exact_rows_save_time(self, count: int) -> bool:
        structure, runner = self.job.structure, self.job.exact
        possible = structure.sums_rows and exact_row_count(structure.size, runner.n) > 0
        return possible and count * runner.jacobian_seconds >= self.job.thresholds.exact_rows_seconds

    def _with_exact_rows(
        self, ids: np.ndarray, z: np.ndarray, lengths: np.ndarray, errors: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The positions and errors of some refits, after a step for what the polynomial misses of `ExactRows`.

        That step leaves its own product with J - I, and the change that it makes in those rows, which is evaluated.
        """
        job = self.job
        rows = ExactRows(job.centre, job.exact, exact_row_count(job.structure.size, job.exact.n), lengths.max())
        step = rows.beyond_tangent(z)
        change = rows.beyond_tangent(z - step) - step
        deviation = self._leverage[ids] + self._drift(z)  # A bound on |J - I| for each surrogate.
        left = (deviation * self._gauge.capped_size(step) + self._gauge.capped_size(change)) / (1 - MAX_DEVIATION)
        errors, lengths = errors + self._error_factor(ids) * left, lengths + np.linalg.norm(step, axis=1)
        return z - step, self._with_remainder(lambda z: self._missed(z) - rows.beyond_tangent(z), ids, lengths, errors)

    def _drift(self, z: np.ndarray) -> Any:
        """A bound on the first-order change in the polynomial's Jacobian between the fit and each z."""
        if not self._tensors:
            return 0.0
        return np.sqrt(np.abs(np.einsum("ij,ij->i", z @ drift_form(self._tensors[0]), z)))

    def _missed(self, z: np.ndarray) -> np.ndarray:
        """The equation less its polynomial, at a few points."""
        return self.job.exact.residuals(z) - whole_polynomial(z, self._tensors)


def identity_rounding(centre: Centre) -> float:
    """The relative error of taking the fit's Jacobian, in whitened coordinates, for the identity."""
    return EPS * min(centre.condition, ILL_CONDITIONED)  # A worse fit has had its frame refined to about that.


def audit(
    job: Job, z: np.ndarray, error: np.ndarray, exposure: np.ndarray, distance: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """Return `error`, raised for every refit if real residuals exceed it in the accepted refits that are most exposed.

    An opaque equation's row is known only by its polynomial. What that misses grows with the row's `exposure`: its
    leverage times its squared shift.
    """
    exposure = exposure / distance(np.arange(len(z)))
    ids = np.flatnonzero(accepts(job.options.aim, error))
    if len(ids) > PROBES:
        ids = np.sort(ids[np.argpartition(-exposure[ids], PROBES)[:PROBES]])
    if not len(ids):
        return error
    residuals = job.exact.residuals(z[ids], job.weights.batch(ids))
    found = np.nan_to_num(job.centre.metric.gauge(distance(ids)).measure(residuals), nan=np.inf)
    surprised = found > error[ids] + _UNSEEN_RESIDUAL * job.options.aim
    if not surprised.any():
        return error
    return np.maximum(error, _AUDIT_SAFETY * np.max((found / exposure[ids])[surprised]) * exposure)
