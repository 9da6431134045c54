"""Where a checked refit starts. `starter` picks the way that suits a structure, so that the engine need not know it."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.index import Index
from hoij._problem.runner import Runner
from hoij._problem.structure import NARROW, Rows, Structure
from hoij._runtime.kernels import Effort, Selection
from hoij._series.algorithm import increments
from hoij._series.evaluators import series

_DIVERGING = 0.9  # Terms that shrink more slowly than this make a worse start than the first term alone.
_UNKNOWN_RATE = 0.5  # One term shows no rate. This one is neither hopeless, nor so good that no correction is tried.
_MAX_LEVERAGE = 0.99  # At one, a row's own terms have no sum.
# Terms shrink by about sqrt(D / n). With this many rows for each parameter, two terms leave what one check removes.
_ROWS_FOR_TWO_TERMS = 400


class Start(NamedTuple):
    """What is known of a refit before its equation is evaluated."""

    z: Any
    tangent: Any  # The first term, dz/dt at the fit.
    rate: Any  # At which terms shrink.
    tail: Any  # A guess at what `z` leaves out.
    distance: Any  # The norm of w - 1.
    nonnegative: Any  # No weight is negative.


# Of a batch's placed weights, its refits' numbers, a selection and its lanes.
Starter = Callable[[Any, np.ndarray, Selection, int], Start]


def starter(
    structure: Structure, runner: Runner, influence: Callable[[], Any], *, drops_single_rows: bool, by_series: bool
) -> Starter:
    """`influence()` gives each row's first term, or None if the weights do not act through those.

    Only a job that is large enough to repay a compilation asks to start `by_series`.
    """
    whole_rows = runner.devices.row_shards == 1
    if drops_single_rows and isinstance(structure, Rows) and structure.size > NARROW and whole_rows and by_series:
        return lambda w, ids, selection, lanes: runner.refits(from_own_row, w, ids, selection=selection, lanes=lanes)
    order = _series_order(structure) if by_series else 1
    if order > 1 or not whole_rows or (terms := influence()) is None:
        return lambda w, ids, selection, lanes: runner.refits(
            from_series, w, selection=selection, lanes=lanes, order=order
        )
    shared = runner.devices.keep((np.pad(terms, ((0, runner.padded_rows - len(terms)), (0, 0))),))
    return lambda w, ids, selection, lanes: runner.refits(from_influence, w, shared=shared, effort=Effort.LEAST)


def _series_order(structure: Structure) -> int:
    """A linear index has cached derivatives, so a term costs less than a correction. Elsewhere it costs more."""
    if not isinstance(structure, Index):
        return 1
    return 2 if len(structure.present) >= _ROWS_FOR_TWO_TERMS * structure.size else 3


def from_influence(structure: Structure, influence: Array, w: Array) -> Start:
    """The first term, by one matrix product that calls no user code."""
    return _from_terms([(w.astype(influence.dtype) - 1) @ influence], *structure.weight_sizes(w))


def from_series(structure: Structure, w: Any, *, order: int) -> Start:
    return _from_terms(increments(series(structure, w, order=order, rough=True)), *structure.weight_sizes(w))


def from_own_row(structure: Rows, w: Array, i: Array) -> Start:
    """A dropped row's own terms are a geometric series. For a linear index, its sum is Sherman and Morrison's."""
    row = jax.tree.map(lambda leaf: leaf[i], structure.rows)
    first, jacobian = jax.linearize(lambda z: structure.row_equation(z, row), jnp.zeros(structure.size))
    leverage = jnp.clip(jnp.nan_to_num(first @ jacobian(first) / (first @ first)), 0, _MAX_LEVERAGE)
    z = first / (1 - leverage)
    return Start(z, first, leverage, z * leverage**2, jnp.ones((), z.dtype), jnp.array(True))


def weight_distance(structure: Structure, w: Any) -> Array:
    return structure.weight_sizes(w)[0]


def decay_rate(terms: Sequence[Array]) -> Array:
    """Each term is compared with the first, since one that happens to vanish would mislead its successor."""
    lengths = [jnp.linalg.norm(term) + jnp.finfo(term.dtype).tiny for term in terms]
    return jnp.max(jnp.stack([(lengths[k] / lengths[0]) ** (1 / k) for k in range(1, len(terms))]))


def _from_terms(terms: list[Array], distance: Array, nonnegative: Array) -> Start:
    first = terms[0]
    rate = jnp.nan_to_num(decay_rate(terms), nan=1) if len(terms) > 1 else jnp.full((), _UNKNOWN_RATE, first.dtype)
    z = jnp.where(rate < _DIVERGING, sum(terms[1:], first), first)
    return Start(z, first, rate, terms[-1] * rate, distance, nonnegative)
