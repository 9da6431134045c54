"""Leaving out each row, or each group, in linear time: what the two share.

Each refit solves a stand-in for its equation: the Taylor polynomial of the whole equation, less the dropped rows. Its
error has three parts. `dropped_rows.py` and `dropped_groups.py` bound what they leave of that stand-in, `Remainder`
what the polynomial leaves out of the equation, and `audit` compares their sum with real residuals.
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

ONE_ROW = np.ones(1)  # The norm of w - 1.

# The most that |J - I| may be. Leverages add up to about D, so few refits exceed it, however many there are.
MAX_DEVIATION = 0.3
_LEAST_GAIN = 0.05  # An order that accepts a smaller share of the refits that tried it is the last.
_HIGHEST_ORDER = 5  # Compiling a longer series costs more than checking the refits that would need it.
_NEXT_ORDER_SECONDS = 0.005  # Of Jacobians that a further order must spare.
_INDEX_TENSOR_DISCOUNT = 8  # An entry of an index's tensor is one float32 product, and so much cheaper than a pass.
_AUDIT_SAFETY = 5.0  # For refits that are worse than any in the audit.
_YIELDED_REFITS = 2**15
_UNSEEN_RESIDUAL = 0.01  # Tolerances. A residual that exceeds its bound by less is no surprise to the audit.
_SERIES_ROUNDINGS = 10  # The relative error of a series, in units of its precision.


class RowRefit(NamedTuple):
    """The refit without a row or a group, from derivative tensors, which give the equation's Taylor polynomial."""

    z: Any
    error: Any  # In solving that polynomial, less the row.
    remainder: Any  # A bound on the error that the polynomial itself causes; infinite if none is known.
    length: Any  # Of z.
    leverage: Any
    polynomial: Any = None  # The series of the order that the user asked for, if any.


class DroppedSeries(Shortcut):
    """Every refit of a job. The order rises for those that need it, while that costs less than checking each."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        self.aim = job.options.aim
        self._gauge = job.centre.metric.normalised().gauge(1.0)  # For one dropped row. Kernels take it too.
        count, order = job.weights.count, job.options.order
        self._accepted = np.zeros(count, bool)
        self.polynomial = None if order is None else np.empty((count, job.structure.size))  # Of that order, for all.
        self._leverage = np.full(count, np.inf)
        self._tensors: list[np.ndarray] = []  # From degree two on.

    def distance(self, ids: np.ndarray) -> np.ndarray:
        """The norm of w - 1, for each of these refits or for all."""
        return ONE_ROW

    def outcomes(self) -> Iterator[Outcome]:
        """The refits that are accepted. Those that come with a bound on their remainder need not wait for the rest."""
        job, count = self.job, len(self._accepted)
        # `own` is the error in solving a stand-in, and `error` includes what the stand-in misses.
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
            gained_nothing = len(self._tensors) > 1 and len(pending) > (1 - _LEAST_GAIN) * tried
            pending = self._worth_another_order(pending)
            if not job.centre.smooth:  # No order sees a kink, so it helps only where the series itself falls short.
                pending = pending[~accepts(self.aim, own[pending])]
            if gained_nothing or not self._next_order_saves_time(len(pending)):
                break
            self._add_tensor()
        left = np.flatnonzero(~self._accepted & accepts(self.aim, own) & ~accepts(self.aim, error))
        if len(left) and self._exact_rows_save_time(len(left)):
            z[left], error[left] = self._with_exact_rows(left, z[left], lengths[left], own[left])
        error, ids = audit(job, z, error, self._leverage * lengths**2, self.distance), np.arange(count)
        for part in slices(count, _YIELDED_REFITS):
            yield from self._accept(accepts(self.aim, error[part]), ids[part], z[part], error[part])

    def _series(self, ids: np.ndarray, wanted: int | None) -> Iterator[tuple[np.ndarray, RowRefit]]:
        """Batches of `ids` with the roots of their stand-ins, and their polynomials of order `wanted`."""
        raise NotImplementedError

    def _worth_another_order(self, ids: np.ndarray) -> np.ndarray:
        return ids

    def reported(self, outcome: Outcome) -> Outcome:
        if self.polynomial is None:
            return outcome
        return self.job.measured(outcome, self.polynomial[outcome.ids], self.distance(outcome.ids))

    def _add_tensor(self) -> None:
        """That of the next degree. It is kept with the fit, for every later way of leaving rows out."""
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
        return count * self.job.fast.jacobian_seconds >= _NEXT_ORDER_SECONDS

    def _accept(self, chosen: np.ndarray, *refits: np.ndarray) -> Iterator[Outcome]:
        if chosen.any():
            ids, z, error = take_rows(refits, as_slice(np.flatnonzero(chosen)))
            self._accepted[ids] = True
            yield Outcome.accepted(ids, z, error, by_series=True)

    def _rounding(self, ids: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        centre = self.job.centre
        relative = _SERIES_ROUNDINGS * np.finfo(self.job.fast.dtype).eps + identity_rounding(centre)
        return self._gauge.rounding + relative * self._gauge.size_per_length * lengths

    def _gain(self, ids: np.ndarray) -> Any:
        """The factor from a residual's size, by the gauge of one dropped row, to each of these refits' error."""
        return 1.0

    def _with_remainder(
        self, missed: Callable[[np.ndarray], np.ndarray], ids: np.ndarray, lengths: np.ndarray, errors: np.ndarray
    ) -> np.ndarray:
        """`errors`, plus bounds on those that come from what the stand-in has `missed`. See `Remainder.bounds`."""
        gain, remainder = self._gain(ids), Remainder(missed, self._gauge.capped_size, self.job.structure.size)
        return errors + gain * remainder.bounds(lengths, (allowed_error(self.aim) - errors) / gain)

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
        left = (self._deviation(ids, z) * self._gauge.capped_size(step) + self._gauge.capped_size(change)) / (
            1 - MAX_DEVIATION
        )
        errors, lengths = errors + self._gain(ids) * left, lengths + np.linalg.norm(step, axis=1)
        return z - step, self._with_remainder(lambda z: self._missed(z) - rows.beyond_tangent(z), ids, lengths, errors)

    def _deviation(self, ids: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Bounds on |J - I| for these refits' stand-ins: their leverages, and the change on the way to `z`."""
        return self._leverage[ids] + self._drift(z)

    def _drift(self, z: np.ndarray) -> Any:
        """The change in the polynomial's Jacobian on the way to each z."""
        if not self._tensors:
            return 0.0
        return np.sqrt(np.abs(np.einsum("ij,ij->i", z @ drift_form(self._tensors[0]), z)))

    def _missed(self, z: np.ndarray) -> np.ndarray:
        """The equation less its polynomial, at a few points."""
        return self.job.exact.residuals(z) - whole_polynomial(z, self._tensors)


def identity_rounding(centre: Centre) -> float:
    """The relative error of taking the fit's Jacobian, in its own coordinates, for the identity."""
    return EPS * min(centre.condition, ILL_CONDITIONED)  # A worse fit has had its frame refined to about that.


def audit(
    job: Job, z: np.ndarray, error: np.ndarray, exposure: np.ndarray, distance: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The errors, raised in every refit if real residuals exceed them in those that are most exposed.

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
