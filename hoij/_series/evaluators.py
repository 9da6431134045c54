"""The one place that picks how a structure's derivatives are evaluated: by matrix products, or by nested `jvp`.

Derivatives are taken at the fit, in whitened coordinates z with D parameters. A structure is a *linear index* if each
row's loss depends on z only through x @ z, for that row's features x.
"""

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
from hoij._runtime.hardware import hardware
from hoij._series.algorithm import TableSum, differentiate, evaluate_derivatives, sum_table
from hoij._series.terms import Term

# The values that each row of a block is taken to hold. It keeps a block's products in the nearest large cache.
_TENSOR_WIDTH = 1024


def series(structure: Structure, w: Any, *, order: int) -> Array:
    """The first `order` derivatives of z along the weights 1 + t (w - 1), at t = 0, of shape (order, D)."""
    if isinstance(structure, Index):
        return evaluate_derivatives(_by_products(structure, w, order), order, True)
    return plain_series(structure, w, order=order)


def plain_series(structure: Structure, w: Any, *, order: int) -> Array:
    """`series` by nested forward-mode derivatives, which serve any structure."""
    table_sum = partial(sum_table, lambda z, t: structure.equation(z, w, t), jnp.zeros(structure.size))
    return evaluate_derivatives(table_sum, order, structure.linear_in_w)


def _by_products(structure: Index, w: Any, order: int) -> TableSum:
    """Sums a table of terms for a linear index, by matrix products over blocks of rows.

    A row's share of a term is x, times a derivative of its loss, times the product of x @ direction over the term's
    directions.
    """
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
    """The equation's distinct `degree`-th derivatives at the fit: a row of length D for each of `multi_indices`.

    `float32` allows the result to be computed in float32. Only a linear index makes use of that.
    """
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
    width = max(len(indices), _TENSOR_WIDTH) if structure.forms_jacobian or not hardware().is_cpu else _TENSOR_WIDTH
    return structure.over_blocks(part, rows, None, width=width) + along_axes(structure.prior_equation).astype(dtype)


@cache
def multi_indices(size: int, degree: int) -> np.ndarray:
    """Every sorted tuple of `degree` axes out of `size`, of shape (tuples, degree)."""
    return np.array(list(itertools.combinations_with_replacement(range(size), degree)), np.int32, ndmin=2)
