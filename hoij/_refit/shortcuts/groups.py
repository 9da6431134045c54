"""Leave-one-group-out in time linear in the number of rows n: passes that solve every group's surrogate at once.

z is a position in whitened coordinates, of D parameters: the fit is at 0, and its Jacobian is the identity I. With P
the Taylor polynomial of the whole equation and g the sum of a group's own rows, the group's *surrogate* equation is
P(z) - g(z) (see `tensors.py`). Its Jacobian J is near I, so its residual is a step. One pass evaluates each row once,
at the position of its own group.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np

from hoij._jaxpr.profile import MULTIPLY_ADD_SECONDS
from hoij._refit.job import Job
from hoij._refit.rules import accepts, allowed_error
from hoij._refit.shortcuts.remainder import PROBES
from hoij._refit.shortcuts.tensors import MAX_DEVIATION, DroppedSeries, RowRefit
from hoij._series.groups import Grouping, Members, group_polynomials, higher_terms, row_leverage
from hoij._series.leave_one_out import tensors_save_passes
from hoij._solve.scores import row_score

_MAX_PASSES = 25  # At a rate of `MAX_DEVIATION`, so many passes take any first term down to rounding.
_SETTLED = 0.05  # Passes end at a step below this share of the allowed error, and leave the rest to the remainder.
# A row's second derivative along a random direction is its largest times a chi-square with one degree of freedom.
# All of `PROBES` such draws are below one eighth with a chance of 3e-5.
_BEND_SAFETY = 8.0
# An equation is affine if its linear part misses less than this share of a bootstrap shift. Curvature leaves about
# n^(-1/2) of a shift, so this little is rounding.
_AFFINE = 1e-6


class DroppedGroupSeries(DroppedSeries):
    """The shortcut for dropped groups. A group's rows are exact, so the order is only that of the polynomial P."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        groups = job.weights
        self._grouping = Grouping(
            job.centre.local, job.exact, cast(np.ndarray, groups.dropping()), groups.count, self.aim
        )
        self._rates = np.full(groups.count, np.inf)  # Bounds on |J - I|, once a group has been tried.
        self._solved = np.zeros(groups.count, bool)  # Only the remainder can still fail these groups.
        for _ in range(2, (job.options.order or 0) + 1):
            self._add_tensor()
        # The second-order terms can be far within the tolerance and still add up to much of the jackknife's bias.
        if not self._tensors and self._next_order_saves_time(groups.count) and not self._is_affine():
            self._add_tensor()

    @classmethod
    def applies(cls, job: Job) -> bool:
        """Whether to leave out each of the job's groups by sums over its own rows, in time linear in n."""
        structure, runner, count, order = job.structure, job.fast, job.weights.count, job.options.order or 0
        least = max(job.thresholds.least_groups, job.thresholds.groups_per_parameter * structure.size)
        if count < least or job.weights.dropping() is None:
            return False
        if structure.has_group_terms:  # Group terms are exact in the weights, so they cannot give a chosen `order`.
            repaid = count * runner.jacobian_seconds >= job.thresholds.group_terms_seconds
            return job.options.order is None and repaid and tensors_save_passes(structure, count, 2)
        if job.weights.drops_single_rows or not structure.linear_in_w:
            return False
        # Rows need tensors only for a given order. An opaque equation's groups cost as much to find as a tensor does.
        degree = order if structure.sums_rows else max(order, 2)
        if degree > 1 and not tensors_save_passes(structure, count, degree):
            return False
        if structure.has_linear_index:
            return count * runner.n >= job.thresholds.index_tensor_rows**2
        # A row's leverage takes its dense whitened Jacobian, where a refit from the rows' indices forms no such matrix.
        leverage_seconds = runner.n * structure.size**3 * MULTIPLY_ADD_SECONDS
        if structure.reads_indices and leverage_seconds > count * runner.jacobian_seconds:
            return False
        least_seconds = job.thresholds.tensor_seconds_per_operation * runner.profile.operations
        return count * runner.jacobian_seconds >= least_seconds

    def distance(self, ids: np.ndarray) -> np.ndarray:
        return np.sqrt(self._grouping.sizes[ids])

    @cached_property
    def _unit_ratios(self) -> np.ndarray:
        """For each group, the largest ratio of a dropped row's unit of error to its own: about 1 / distance."""
        unit, (sizes, which) = self.job.centre.metric.unit, np.unique(self._grouping.sizes, return_inverse=True)
        return np.max(unit.at(1.0) / unit.at(np.sqrt(sizes)), axis=1)[which]

    def _is_affine(self) -> bool:
        """Whether the equation is its own first-order polynomial, as for squared loss, out to a bootstrap shift."""
        gauge = self.job.centre.bootstrap_gauge
        directions = np.random.default_rng(0).normal(size=(PROBES, self.job.structure.size))
        missed = self._missed(directions / gauge.measure(directions)[:, None])
        return bool(np.all(gauge.measure(missed) <= _AFFINE))

    def _series(self, ids: np.ndarray, wanted: int | None) -> Iterator[tuple[np.ndarray, RowRefit]]:
        for members in self._grouping.members(ids, degree=max((wanted or 0) - 1, 1), bends=PROBES):
            polynomials = None if wanted is None else group_polynomials(members, self._tensors, wanted)
            yield members.ids, self._solve(members)._replace(polynomial=polynomials)

    def _solve(self, members: Members) -> RowRefit:
        """Take passes until the steps are small, for the groups whose leverage shows that they lose no direction."""
        count, ratios = len(members.ids), self._unit_ratios[members.ids]
        jacobian_entries = 1 if members.model.has_linear_index else members.model.size**2
        leverage = members.total(row_leverage, np.arange(count), held=jacobian_entries)
        z, (last_size, last_length) = np.zeros((count, self.job.structure.size)), np.full((2, count), np.inf)
        active = np.flatnonzero(leverage < MAX_DEVIATION)
        for _ in range(_MAX_PASSES):
            if not len(active):
                break
            here = z[active]
            step = members.total(row_score, active, here) - here - higher_terms(here, self._tensors)
            size, length = ratios[active] * self._gauge.capped_size(step), np.linalg.norm(step, axis=1)
            settled, shrinks = size <= _SETTLED * allowed_error(self.aim), length <= MAX_DEVIATION * last_length[active]
            z[active], last_length[active] = here + step, length
            last_size[active] = np.where(settled, size, np.inf)
            active = active[shrinks & ~settled]

        lengths = np.linalg.norm(z, axis=1)
        self._rates[members.ids] = leverage + self._drift(z)
        bends = 0.0 if members.bends is None else ratios * self._gauge.capped_size(members.bends).max(axis=1)
        error = group_error(last_size, self._rates[members.ids], bends, lengths)
        self._solved[members.ids] = accepts(self.aim, error)
        return RowRefit(z, error, np.full(count, np.inf), lengths, leverage)

    def _rounding(self, ids: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        return self._unit_ratios[ids] * super()._rounding(ids, lengths)

    def _error_factor(self, ids: np.ndarray) -> np.ndarray:
        return self._unit_ratios[ids] / (1 - np.fmin(self._rates[ids], MAX_DEVIATION))

    def _worth_another_order(self, ids: np.ndarray) -> np.ndarray:
        """The groups among `ids` that fail only by their remainder, or none if the last tensor is zero.

        A tensor of zeros shows a function that is made of polynomial pieces. No order sees their kinks.
        """
        if self._tensors and not self._tensors[-1].any():
            return ids[:0]
        return ids[self._solved[ids]]


def group_error(last_step: np.ndarray, rate: np.ndarray, bend: np.ndarray | float, length: np.ndarray) -> np.ndarray:
    """The error that the passes leave in the root of a group's surrogate, at a position z of this `length`.

    `rate` bounds |J - I| by the rows' leverages and the drift. The steps to come add up to last * rate / (1 - rate),
    which is under half of the last. A group of an opaque equation is known only by its polynomial. What that misses is
    at most bend * length^2 / 2, for the largest second derivative `bend`, and `Remainder` has the higher terms.
    """
    missed = _BEND_SAFETY * bend * length**2 / 2
    return np.where(rate < MAX_DEVIATION, last_step + missed / (1 - rate), np.inf)
