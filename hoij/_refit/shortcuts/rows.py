"""Leave-one-out in linear time: each row's series, and what it leaves out of the stand-in of `dropped.py`."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.index import Index
from hoij._problem.structure import Rows
from hoij._refit.job import Job
from hoij._refit.shortcuts.index import index_forms, step_dropped_rows
from hoij._refit.shortcuts.tensors import DroppedSeries, Units
from hoij._refit.state import RowRefit
from hoij._series.algorithm import increments
from hoij._series.leave_one_out import drift_form, over_dropped_rows, row_expansion
from hoij._series.starts import decay_rate

_MAX_RATE = 0.3  # Terms that shrink more slowly say little of those that follow.
_TAIL_SAFETY = 2.0  # For a rate that the first terms understate.
_SAME = 1 + 1e-9  # Equal but for rounding.


class DroppedRowSeries(DroppedSeries):
    """Every row's series, to the order of the tensors."""

    def __init__(self, job: Job) -> None:
        super().__init__(job)
        for _ in range(2, max(job.options.order or 0, 2) + 1):
            self._add_tensor()
        self._drift_form = drift_form(self._tensors[0])

    def _series(self, ids: np.ndarray, wanted: int | None) -> Iterator[tuple[np.ndarray, RowRefit]]:
        structure, runner, tensors, units = self.job.structure, self.job.fast, self._tensors, self._units
        order, drift = len(tensors) + 1, self._drift_form
        # The steps know only the lengths of their errors, so the size of a length must not have been capped.
        uncapped = np.linalg.norm(units.measure, axis=1).max() <= _SAME * units.size_per_length
        if isinstance(structure, Index) and order == 2 and wanted is None and uncapped:
            find = partial(index_forms, structure, runner, tensors[0], drift, units.size_per_length)
            return step_dropped_rows(structure, runner, self.job.centre.remembered((index_forms, runner), find))
        return over_dropped_rows(row_refit, structure, runner, ids, tensors, units, drift, order=order, wanted=wanted)


def row_refit(
    model: Rows, tensors: Any, units: Units, drift: Array, row: Any, *, order: int, wanted: int | None
) -> RowRefit:
    derivatives, own = row_expansion(model, tensors, row, order)
    steps, leverage = increments(derivatives), model.row_leverage(row)
    z = sum(steps, jnp.zeros(model.size))
    polynomial = None if wanted is None else sum(steps[:wanted], jnp.zeros(model.size))
    error = series_error(units, drift, steps, leverage, model.row_equation(z, row) - own)
    return RowRefit(z, error, jnp.full_like(error, jnp.inf), jnp.linalg.norm(z), leverage, polynomial)


def series_error(units: Units, drift: Array, steps: Sequence[Array], leverage: Array, own_remainder: Array) -> Array:
    """The terms left out, as a geometric tail: last * rate / (1 - rate).

    The next term is the last one times the change in the Jacobian, which comes from dropping the row (its leverage)
    and from moving (see `drift_form`). At leverage one the terms can vanish although there is no refit, so the leverage
    also sets a least size for the last term. What the series misses of the row itself is measured.
    """
    decay = jnp.maximum(leverage, decay_rate(steps))
    rate = jnp.maximum(decay, jnp.sqrt(jnp.abs(steps[0] @ drift @ steps[0])))
    last = jnp.maximum(
        units.size_per_length * jnp.linalg.norm(steps[0]) * decay ** (len(steps) - 1), units.size(steps[-1])
    )
    tail = _TAIL_SAFETY * jnp.maximum(last * rate, units.size(own_remainder)) / (1 - rate)
    return jnp.where(rate < _MAX_RATE, tail, jnp.inf)
