"""Leave-one-out in two steps, for a linear index: a loss that sees theta only through `x @ theta`.

z is a position in whitened coordinates, of D parameters: the fit is at 0, and its Jacobian is the identity. x is a row
of the design in those coordinates.

Every term of the series that comes from the dropped row itself is a multiple of its x, and Sherman and Morrison's
formula gives their sum. That is the first step. The second takes in the second derivatives of the other rows. What both
leave out is a sum of scalar remainders, which one pass over the rows bounds.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.low_rank import Downdate
from hoij._problem.index import Index
from hoij._problem.runner import Runner
from hoij._problem.structure import Structure
from hoij._refit.shortcuts.tensors import MAX_DEVIATION, RowRefit
from hoij._runtime.rows import block_batches

_SAFETY = 2.0  # A factor on the error, for a remainder that is steepest between two points of the grid below.
# The grid at which a row's remainder is evaluated, as shares of the range of its index. A remainder that is convex in
# size is steepest at the end. One that levels off, as across a sharp step, is steepest further in. The grid finds at
# least half of that slope, and `_SAFETY` makes up for the rest.
_RANGE_SHARES = (1.0, 1 / 2, 1 / 4, 1 / 8)
_SPARE_RADIUS = 1.05  # The radius over the longest first step. The excess leaves room for the second step.
_FORM_ROUNDING = 1e-5  # The error of a quadratic form in float32, relative to its largest value.


class Forms(NamedTuple):
    """The D + 2 quadratic forms in a row's x that `two_steps` evaluates.

    The first D are the equation's second-order part. The next is `drift_form`, which bounds the change in the Jacobian,
    and the last is `remainder_form`.
    """

    coefficients: Any  # The float32 coefficients of the products x_i x_j for i <= j, of shape (D + 2, D (D + 1) / 2).
    most_drift: Any  # The largest eigenvalue of the drift's form.
    most_remainder: Any  # The largest eigenvalue of the remainder's form.
    radius: Any  # The radius of the ball around the fit in which the remainder is bounded.
    size_per_length: Any  # `Gauge.size_per_length` for one dropped row.


def index_forms(
    structure: Structure, runner: Runner, second: np.ndarray, drift: np.ndarray, size_per_length: float
) -> Forms:
    """Build the `Forms` from `second`, the derivative tensor of degree two, and `drift`, its `drift_form`."""
    radius, remainder = runner.whole(remainder_form)
    # A user's penalty has a remainder of its own, which the rows' form does not bound.
    if not (structure.bounds_min_eigenvalue and np.isfinite(remainder).all()):
        radius, remainder = 0.0, np.zeros_like(drift)
    i, j = np.triu_indices(structure.size)
    coefficients = np.vstack([second.T, 2 * drift[i, j], 2 * remainder[i, j]]) / np.where(i == j, 2, 1)
    largest = [np.linalg.norm(form, 2) if np.isfinite(form).all() else np.inf for form in (drift, remainder)]
    return Forms(coefficients.astype(np.float32), *map(np.float64, (*largest, radius, size_per_length)))


def step_dropped_rows(structure: Structure, runner: Runner, forms: Forms) -> Iterator[tuple[np.ndarray, RowRefit]]:
    """Run `two_steps` on every row. Yield batches of row numbers, with their refits."""
    shared = (structure.row_model(), forms)
    start = 0
    for found in block_batches(two_steps, shared, structure.rows, mesh=runner.devices.mesh, dtype=runner.dtype):
        yield start + np.arange(len(found.z)), found
        start += len(found.z)


def remainder_form(structure: Index) -> tuple[Array, Array]:
    """A radius that holds the refits, and a matrix K with |R(z)|^2 <= |K| z'Kz within it.

    R is the equation less its polynomial of degree two: the sum of x r(x @ z), for each row's own scalar remainder r.
    |r(d)| <= k |d|, with the largest k found on a geometric grid over the row's range. K is the sum of k x x'.
    """
    rows = structure.rows
    first, second, third = (structure.slope(order, rows["base"], rows["data"]) for order in (1, 2, 3))
    length = jnp.linalg.norm(rows["x"], axis=1)
    leverage = jnp.abs(second) * length**2
    shifts = jnp.where(leverage < MAX_DEVIATION, jnp.abs(first) * length / (1 - leverage), 0)
    radius = _SPARE_RADIUS * structure.across_devices(shifts.max(), jax.lax.pmax)

    def remainder(move: Array) -> Array:
        moved = structure.slope(1, rows["base"] + move, rows["data"])
        return jnp.abs(moved - first - second * move - third * move**2 / 2)

    def steepest(secant: Array, share: Array) -> tuple[Array, None]:
        move = share * radius * length
        return jnp.maximum(secant, jnp.where(move != 0, remainder(move) / jnp.abs(move), 0)), None

    shares = jnp.array([sign * share for share in _RANGE_SHARES for sign in (1, -1)], length.dtype)
    return radius, structure.float32_gram(jax.lax.scan(steepest, jnp.zeros_like(length), shares)[0])


def two_steps(model: Index, forms: Forms, rows: Any) -> RowRefit:
    """The refits that drop each of a block of rows, with bounds on their errors. The rows lie along the last axis."""
    x, data = rows["x"], jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), rows["data"])
    squared = jnp.sum(x**2, axis=0)
    slope, curvature = (model.slope(order, rows["base"], data) for order in (1, 2))
    without_row = Downdate(x, x, curvature, axis=0)
    multiple = slope / without_row.kept  # The first step is this multiple of x.

    i, j = np.triu_indices(model.size)
    x_float32 = x.astype(jnp.float32)
    values = multiple**2 * (forms.coefficients @ (x_float32[i] * x_float32[j]))
    index = rows["base"] + multiple * squared
    moved_slope = model.slope(1, index, data)
    residual = values[:-2] + (multiple - moved_slope) * x
    step = without_row.solve(residual)
    index_step = jnp.sum(x * step, axis=0)
    z = multiple * x - step
    first, second = jnp.abs(multiple) * jnp.sqrt(squared), jnp.sqrt(jnp.sum(step**2, axis=0))  # The steps' lengths.

    def at_most(value: Array, largest: Array) -> Array:
        """A bound on a form's square root anywhere on the second step, from its `value` after the first."""
        return jnp.sqrt(jnp.abs(value) + _FORM_ROUNDING * largest * first**2) + jnp.sqrt(largest) * second

    drift = at_most(values[-2], forms.most_drift)
    last_slope, last_curvature = (model.slope(order, index - index_step, data) for order in (1, 2))
    # The residual that the dropped row's own nonlinearity leaves after the second step.
    own = jnp.abs(last_slope - moved_slope + curvature * index_step) * jnp.sqrt(squared)
    leverage = jnp.maximum(jnp.abs(curvature), jnp.abs(last_curvature)) * squared
    near_identity = leverage + drift < MAX_DEVIATION
    error_factor = jnp.where(near_identity, _SAFETY * forms.size_per_length / (1 - leverage - drift), jnp.inf)
    remainder = jnp.sqrt(forms.most_remainder) * at_most(values[-1], forms.most_remainder)
    error = error_factor * (own + drift * second + _FORM_ROUNDING * jnp.sqrt(forms.most_drift) * first**2)
    remainder = jnp.where(first + second < forms.radius, error_factor * remainder, jnp.inf)
    return RowRefit(z=z, error=error, remainder=remainder, length=first + second, leverage=leverage)
