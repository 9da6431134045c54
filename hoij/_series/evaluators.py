"""The one place that picks how a structure's derivatives are evaluated: by matrix products, or by nested `jvp`."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.index import Index
from hoij._problem.structure import Structure
from hoij._series.algorithm import TableSum, differentiate, evaluate_derivatives, sum_table
from hoij._series.terms import Term

_TENSOR_WIDTH = 1024  # Keeps a block's products in the nearest large cache.


def series(structure: Structure, w: Any, *, order: int) -> Array:
    """The `(order, D)` derivatives."""
    if isinstance(structure, Index):
        return evaluate_derivatives(_by_products(structure, w, order), order, True)
    return plain_series(structure, w, order=order)


def plain_series(structure: Structure, w: Any, *, order: int) -> Array:
    table_sum = partial(sum_table, lambda z, t: structure.equation(z, w, t), jnp.zeros(structure.size))
    return evaluate_derivatives(table_sum, order, structure.linear)


def _by_products(structure: Index, w: Any, order: int) -> TableSum:
    """For a linear index, a term is x times a derivative of the loss times the product of x @ direction."""
    zero, rows = jnp.zeros(structure.size), structure.rows
    slopes = [structure.slope(k + 1, rows["base"], rows["data"]) for k in range(order + 1)]

    def table_sum(table: Sequence[Term], lower: Sequence[Array]) -> Array:
        def part(block: Any, unit: Array, change: Array) -> Array:
            x, slopes = block
            moves = [derivative @ x.T for derivative in lower]
            sums: list[Any] = [0, 0]
            for a, orders, omega in table:
                sums[omega] += a * slopes[len(orders)] * math.prod(moves[k - 1] for k in orders)
            return (unit * sums[0] + change * sums[1]) @ x

        unweighted = [term for term in table if term.omega == 0]
        prior = sum_table(lambda z, t: structure.prior_equation(z), zero, unweighted, lower)
        return structure.over_blocks(part, (rows["x"], slopes), w) + prior

    return table_sum


def derivative_tensor(structure: Structure, *, degree: int, float32: bool) -> Array:
    """The distinct `degree`-th derivatives of the equation at the fit, with shape `(derivatives, D)`."""
    zero, indices = jnp.zeros(structure.size), multi_indices(structure.size, degree)

    def along_axes(function: Any) -> Array:
        return structure.passes(lambda axes: differentiate(function, zero, jnp.eye(len(zero))[axes]), indices)

    if not isinstance(structure, Index):
        return along_axes(structure.equation)

    dtype = jnp.float32 if float32 else zero.dtype
    # Transposed before the loop, since within it XLA would transpose again for every product of columns.
    all_columns = structure.rows["x"].T.astype(dtype)

    def part(rows: Any, unit: Array, change: Array) -> Array:
        columns = jax.lax.dynamic_slice_in_dim(all_columns, rows["position"][0], len(unit), axis=1)
        slope = unit * structure.slope(degree + 1, rows["base"], rows["data"])
        return math.prod(columns[axis] for axis in indices.T) @ (rows["x"] * slope[:, None]).astype(dtype)

    rows = {**structure.rows, "position": jnp.arange(len(structure.present))}
    # Every block adds to the whole tensor. With many columns that costs more than its products, unless it is long.
    width = max(len(indices), _TENSOR_WIDTH) if structure.dense else _TENSOR_WIDTH
    total = structure.over_blocks(part, rows, None, width=width)
    return total + along_axes(structure.prior_equation).astype(dtype)


@cache
def multi_indices(size: int, degree: int) -> np.ndarray:
    return np.array(list(itertools.combinations_with_replacement(range(size), degree)), np.int32, ndmin=2)
