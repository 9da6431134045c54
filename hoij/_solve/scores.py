"""The rows' *scores*: the derivative of the equation in each weight, at unit weights.

There are n rows and D parameters, and z is a position in the structure's own coordinates. `scores` chooses the cheapest
of the kernels here for each kind of structure.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import take_rows
from hoij._problem.absorbed import Absorbed, row_terms
from hoij._problem.index import Index
from hoij._problem.runner import Runner
from hoij._problem.structure import Rows, Structure
from hoij._runtime.rows import row_batches
from hoij._runtime.threads import product


def weight_jacobian(structure: Structure, function: Callable[[Array], Array]) -> Array:
    """The `(n, D)` derivative of `function(w)` at unit weights, by one reverse pass for each output."""
    pull = jax.vjp(function, structure.present)[1]
    return structure.passes(lambda row: pull(row)[0], jnp.eye(structure.size)).T


def opaque_scores(structure: Structure, z: Array) -> Array:
    """A kernel: the `(n, D)` scores of an equation of any form."""
    return weight_jacobian(structure, lambda w: structure.equation(z, w))


def row_score(structure: Rows, z: Array, row: Any) -> Array:
    """A kernel: one row's term in a sum over rows, of shape (D,)."""
    return structure.row_equation(z, row)


def loss_slopes(structure: Rows, theta: Array, shift: Array) -> Array:
    """A kernel: the slope of each row's loss at `theta` along `shift`, or along each of a batch of shifts."""
    if shift.ndim > 1:
        return jax.vmap(partial(loss_slopes, structure, theta))(shift)
    losses = jax.vmap(structure.function, (None, 0))
    return jax.jvp(lambda theta: losses(theta, structure.rows), (theta,), (shift,))[1]


def index_slopes(structure: Index, z: Array) -> Array:
    """A kernel: the derivative of each row's loss in its linear index. A score is that slope times the row's x."""
    return structure.slope(1, structure.rows["base"] + structure.rows["x"] @ z, structure.rows["data"])


def _absorbed_scores(columns: np.ndarray, slopes: np.ndarray, writes: np.ndarray) -> np.ndarray:
    """What one linear index adds to the `(n, D)` scores of a problem with absorbed effects."""
    values = product(columns, writes.T)
    values *= slopes[:, None]
    return values


def scores(structure: Structure, runner: Runner, z: np.ndarray) -> np.ndarray:
    """The `(n, D)` scores at `z`, on the host. For a sum of rows they are the paper's g_n."""
    if isinstance(structure, Absorbed):
        terms = take_rows(runner.whole(row_terms, z), slice(runner.n))
        return reduce(np.add, map(partial(_absorbed_scores, terms.columns), terms.slopes.T, structure.writes))
    if not isinstance(structure, Rows):
        return runner.whole(opaque_scores, z)[: runner.n]
    if isinstance(structure, Index) and runner.devices.row_shards == 1:
        return runner.whole(index_slopes, z)[: runner.n, None] * structure.rows["x"]
    values, start = np.empty((len(structure.present), structure.size)), 0
    width = structure.size + runner.footprint // len(values)
    for batch in row_batches(row_score, (structure.row_model(), z), structure.rows, width=width):
        values[start : start + len(batch)] = batch
        start += len(batch)
    return values
