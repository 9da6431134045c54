"""The one place that picks an evaluator of the series for a weight vector."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array

from hoij._problem.index import Index
from hoij._problem.structure import Structure
from hoij._series.algorithm import TableSum, evaluate_derivatives, sum_table
from hoij._series.terms import Term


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
