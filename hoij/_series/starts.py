"""Where a checked refit starts. `best_start` suits the method to a structure, so that the engine need not know it.

Positions z are in whitened coordinates, with the fit at zero, and the series is in t along the weights 1 + t (w - 1).
There are n rows and D parameters. A *pass* is a chord step, and a *check* is a Newton step with a cheap Jacobian.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import slices, take_rows
from hoij._linalg.batches import norm
from hoij._linalg.low_rank import Downdate
from hoij._problem.index import Index
from hoij._problem.structure import SMALL_D, Structure
from hoij._runtime.blas import serial_blas
from hoij._runtime.hardware import HOST
from hoij._series.algorithm import increments
from hoij._series.evaluators import series
from hoij._series.indices import polynomial_passes, polynomials_of

_DIVERGING = 0.9  # Terms that shrink at a slower rate than this make a worse start than the first term alone.
_UNKNOWN_RATE = 0.5  # One term shows no rate. This one is neither hopeless, nor so good that no correction is tried.
_MAX_LEVERAGE = 0.99  # The cap on a dropped row's leverage. At one, the row's own terms have no finite sum.
# Terms shrink by about sqrt(D / n). With this many rows for each parameter, two terms leave what one check removes.
_ROWS_FOR_TWO_TERMS = 400
_LEFT_FOR_ONE_PASS = 2e-5  # Without a check, one pass can accept a start that is off by this share of the first term.
_LEAST_TOGETHER = 16  # The fewest weight vectors that share one reading of the influence values.
_MAX_ORDER = 4  # The highest order of a start, unless the user asks for more.


class Start(NamedTuple):
    """What is known of a refit before its equation is evaluated. Vectors have shape (D,)."""

    z: Any  # The starting position.
    tangent: Any  # The first term, dz/dt at the fit.
    rate: Any  # The factor by which each term is shorter than the last.
    tail: Any  # A guess at the vector that `z` leaves out.
    distance: Any  # The norm of w - 1.
    nonnegative: Any  # No weight is negative.
    polynomial: Any = None  # The sum of the series of the order that the user asked for, if any.


class StartKind(Enum):
    """What a start is computed from."""

    SERIES = auto()  # The series itself, from `evaluators.series`.
    INFLUENCE = auto()  # The first term, as w - 1 times the rows' influence values. It calls no user code.
    POLYNOMIALS = auto()  # Passes over the rows' polynomials, from `indices.py`.
    OWN_ROW = auto()  # The one dropped row's own equation and leverage.


class StartMethod(NamedTuple):
    """How a job's refits start."""

    kind: StartKind
    order: int = 1  # The number of terms in the start.
    wanted: int | None = None  # The order that the user asked for, which is that of `Start.polynomial`.


def plain_start(wanted: int | None, *, by_rows: bool) -> StartMethod:
    """The start method that compiles least.

    With `by_rows` the weights act through the rows, and each device has all of the rows.
    """
    order = max(wanted or 0, 1)
    return StartMethod(StartKind.INFLUENCE if by_rows and order == 1 else StartKind.SERIES, order, wanted)


def best_start(
    structure: Structure, wanted: int | None, *, by_rows: bool, drops_rows: bool, polynomials: bool, unchecked: bool
) -> StartMethod:
    """The start method for a large job.

    `by_rows` is as in `plain_start`. With `drops_rows`, each refit drops one row. With `polynomials`, the rows'
    polynomials have been found. With `unchecked`, the refits will get no Newton step.
    """
    if wanted is not None:
        if structure.has_linear_index:
            return StartMethod(StartKind.SERIES, max(wanted, _cheap_order(structure, unchecked=False)), wanted)
    elif by_rows and drops_rows and structure.sums_rows and structure.size > SMALL_D:
        return StartMethod(StartKind.OWN_ROW)
    elif polynomials or structure.has_linear_index:
        return StartMethod(StartKind.POLYNOMIALS, _cheap_order(structure, unchecked=unchecked))
    return plain_start(wanted, by_rows=by_rows)


def _cheap_order(structure: Structure, *, unchecked: bool) -> int:
    """The order after which one check, or one pass if `unchecked`, should finish. It assumes that terms are cheap."""
    rows_per_parameter = len(structure.present) / structure.size
    if unchecked:
        enough = (k for k in range(2, _MAX_ORDER) if rows_per_parameter ** (-k / 2) <= _LEFT_FOR_ONE_PASS)
        return next(enough, _MAX_ORDER)
    return 2 if rows_per_parameter >= _ROWS_FOR_TWO_TERMS else 3


def start_refit(structure: Structure, start_data: Any, w: Any, refit_id: Array, *, start_method: StartMethod) -> Start:
    """The start of one refit, with weights `w`. For `OWN_ROW`, `refit_id` is the row that it drops.

    `start_data` is the `(n, D)` influence values for `INFLUENCE`. For `POLYNOMIALS` it is the rows' `Polynomials`, or
    None for a linear index, which has its own.
    """
    if start_method.kind is StartKind.OWN_ROW:
        return _from_own_row(structure, refit_id)
    if start_method.kind is StartKind.INFLUENCE:
        terms = [(w.astype(start_data.dtype) - 1) @ start_data]
    elif start_method.kind is StartKind.POLYNOMIALS:
        polynomials = start_data or polynomials_of(cast(Index, structure), start_method.order)
        terms = polynomial_passes(structure, polynomials, w, start_method.order)
    else:
        terms = increments(series(structure, w, order=start_method.order))
    first = terms[0]
    rate = jnp.nan_to_num(decay_rate(terms), nan=1) if len(terms) > 1 else jnp.full((), _UNKNOWN_RATE, first.dtype)
    z = jnp.where(rate < _DIVERGING, sum(terms[1:], first), first)
    polynomial = None if start_method.wanted is None else sum(terms[: start_method.wanted], jnp.zeros_like(first))
    return Start(z, first, rate, terms[-1] * rate, *structure.weight_sizes(w), polynomial)


def first_terms(influence: np.ndarray, weights: np.ndarray, start_method: StartMethod) -> Start:
    """The `INFLUENCE` start of a batch, in NumPy, from the `(n, D)` influence values and `(B, n)` weights."""
    first, distance = np.empty((len(weights), influence.shape[1])), np.empty(len(weights))
    with serial_blas(0), np.errstate(all="ignore"):  # A start that overflows fails its check.
        for part in slices(len(weights), max(HOST.block_values // 4 // weights.shape[1], _LEAST_TOGETHER)):
            change = weights[part] - 1.0
            first[part], distance[part] = change @ influence, norm(change)
    rate, wanted = np.full(len(first), _UNKNOWN_RATE), start_method.wanted
    polynomial = None if wanted is None else first if wanted else np.zeros_like(first)
    return Start(first, first, rate, _UNKNOWN_RATE * first, distance, weights.min(axis=1) >= 0, polynomial)


def _from_own_row(structure: Structure, i: Array) -> Start:
    """The start without row `i`, which takes that row's Jacobian to have rank one, as it has for a linear index."""
    model, row = structure.row_model(), take_rows(structure.rows, i)
    first, jacobian = jax.linearize(lambda z: model.row_equation(z, row), jnp.zeros(structure.size))
    direction = jnp.nan_to_num(first / jnp.linalg.norm(first), posinf=0, neginf=0)
    leverage = jnp.clip(jnp.nan_to_num(direction @ jacobian(direction)), 0, _MAX_LEVERAGE)
    z = Downdate(direction, direction, leverage).solve(first)
    return Start(z, first, leverage, z * leverage**2, jnp.ones((), z.dtype), jnp.array(True))


def decay_rate(terms: Sequence[Array]) -> Array:
    """The slowest geometric rate at which the terms' norms shrink.

    Each term is compared with the first, since one that happens to vanish would mislead its successor.
    """
    lengths = [jnp.linalg.norm(term) + jnp.finfo(term.dtype).tiny for term in terms]
    return jnp.max(jnp.stack([(lengths[k] / lengths[0]) ** (1 / k) for k in range(1, len(terms))]))
