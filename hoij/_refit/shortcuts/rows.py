"""Leave-one-out in time linear in the number of rows n: each row's series, and the error of truncating it.

The series solves the row's *surrogate* equation, which is the Taylor polynomial of the whole equation less the row (see
`tensors.py`). z is a position in whitened coordinates, where the fit is at 0 and its Jacobian is the identity.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.structure import Rows
from hoij._refit.job import Job
from hoij._refit.plan import bounds_dropped_rows
from hoij._refit.shortcuts.index import index_forms, step_dropped_rows
from hoij._refit.shortcuts.large.lbfgs import LbfgsPasses
from hoij._refit.shortcuts.tensors import MAX_DEVIATION, DroppedSeries, RowRefit
from hoij._series.algorithm import increments
from hoij._series.leave_one_out import drift_form, over_dropped_rows, row_expansion, tensors_save_passes
from hoij._series.starts import decay_rate
from hoij._solve.unit import Gauge

_TAIL_SAFETY = 2.0  # A factor on the series' tail, for a rate that the first terms understate.
_LBFGS_DISCOUNT = 10  # The passes of `LbfgsPasses` cost about so many times less than a refit that tensors replace.
_SAME = 1 + 1e-9  # Two numbers within this ratio are equal but for rounding.


def uses_tensors(job: Job, order: int) -> bool:
    """Whether to leave out each row by the derivative tensors, in time linear in n."""
    structure, runner = job.structure, job.fast
    if not (
        job.weights.drops_single_rows and structure.multilinear and tensors_save_passes(structure, runner.n, order)
    ):
        return False
    if structure.has_linear_index:
        return runner.n >= job.thresholds.index_tensor_rows
    refit_seconds = runner.profile.residual_seconds if bounds_dropped_rows(job) else runner.jacobian_seconds
    return runner.n * refit_seconds >= job.thresholds.tensor_seconds_per_operation * runner.profile.operations


class DroppedRowSeries(DroppedSeries):
    """The shortcut for dropped rows: every row's series, to the order of the derivative tensors."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        for _ in range(2, max(job.options.order or 0, 2) + 1):
            self._add_tensor()
        self._drift_form = drift_form(self._tensors[0])

    @classmethod
    def applies(cls, job: Job) -> bool:
        few_rows = not tensors_save_passes(job.structure, job.fast.n // _LBFGS_DISCOUNT, 2)
        return uses_tensors(job, max(job.options.order or 0, 2)) and not (few_rows and LbfgsPasses.applies(job))

    def _series(self, ids: np.ndarray, wanted: int | None) -> Iterator[tuple[np.ndarray, RowRefit]]:
        structure, runner, tensors, gauge = self.job.structure, self.job.fast, self._tensors, self._gauge
        order, drift = len(tensors) + 1, self._drift_form
        # `two_steps` knows only the lengths of its errors, so the size of a length must not have been capped.
        uncapped = 1 / gauge.unit.min() <= _SAME * gauge.size_per_length
        if structure.has_linear_index and order == 2 and wanted is None and uncapped:
            find = partial(index_forms, structure, runner, tensors[0], drift, gauge.size_per_length)
            return step_dropped_rows(structure, runner, self.job.centre.remembered((index_forms, runner), find))
        return over_dropped_rows(row_refit, structure, runner, ids, tensors, gauge, drift, order=order, wanted=wanted)


def row_refit(
    model: Rows, tensors: Any, gauge: Gauge, drift: Array, row: Any, *, order: int, wanted: int | None
) -> RowRefit:
    """The kernel for one dropped row: its series to `order`, and also to the user's order `wanted` if given."""
    derivatives, own = row_expansion(model, tensors, row, order)
    steps, leverage = increments(derivatives), model.row_leverage(row)
    z = sum(steps, jnp.zeros(model.size))
    polynomial = None if wanted is None else sum(steps[:wanted], jnp.zeros(model.size))
    error = series_error(gauge, drift, steps, leverage, model.row_equation(z, row) - own)
    return RowRefit(z, error, jnp.full_like(error, jnp.inf), jnp.linalg.norm(z), leverage, polynomial)


def series_error(gauge: Gauge, drift: Array, steps: Sequence[Array], leverage: Array, own_remainder: Array) -> Array:
    """The size of the terms that follow `steps`, as a geometric tail: last * rate / (1 - rate).

    The next term is the last one times the change in the Jacobian, which comes from dropping the row (its leverage) and
    from moving (see `drift_form`). At leverage one the terms can vanish although there is no refit, so the leverage
    also sets a least size for the last term. What the series misses of the row itself is measured, as `own_remainder`.
    """
    decay = jnp.maximum(leverage, decay_rate(steps))
    rate = jnp.maximum(decay, jnp.sqrt(jnp.abs(steps[0] @ drift @ steps[0])))
    least_last = gauge.size_per_length * jnp.linalg.norm(steps[0]) * decay ** (len(steps) - 1)
    last = jnp.maximum(least_last, gauge.capped_size(steps[-1]))
    tail = _TAIL_SAFETY * jnp.maximum(last * rate, gauge.capped_size(own_remainder)) / (1 - rate)
    return jnp.where(rate < MAX_DEVIATION, tail, jnp.inf)
