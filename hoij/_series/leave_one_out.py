"""The series for every dropped row, in time linear in the number of rows.

A term with omega = 0 differentiates the whole equation, which is the same for all rows, so its derivative
tensors are computed once. A term with omega = 1 involves only the dropped row.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._problem.arrays import take_rows
from hoij._problem.devices import Runner, row_batches
from hoij._problem.index import Index
from hoij._problem.structure import Rows, Structure
from hoij._series.algorithm import differentiate, evaluate_derivatives
from hoij._series.terms import Term
from hoij._solve.scores import weight_jacobian

_TENSOR_ELEMENTS = 2**24
_OWN_ELEMENTS = 2**26  # Per-row derivatives of an opaque equation that are held at once.


def pays(structure: Structure, count: int, order: int) -> bool:
    """Whether the tensors for `order` cost less than a pass over the data for each of `count` rows."""
    large = len(structure.present) >= (1000 if structure.linear else 100)
    fits = structure.size ** (order + 1) <= _TENSOR_ELEMENTS
    return structure.multilinear and large and fits and structure.size**order < 5 * count


def dropped_row_series(
    structure: Structure, runner: Runner, rows: np.ndarray, order: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Batches of `(rows, order, D)` derivatives, with a bound on the norm of each row's own Jacobian."""
    tensors = [runner.whole(derivative_tensor, degree=degree) for degree in range(2, order + 1)]
    width = structure.size ** max(order, 2) + runner.footprint // len(structure.present) * structure.linear
    for model, data in _row_models(structure, runner, rows, order):
        yield from row_batches(
            row_series, (model, tensors), data, width=width, mesh=runner.mesh, dtype=runner.dtype, order=order
        )


def row_series(model: Rows, tensors: Sequence[Array], row: Any, *, order: int) -> tuple[Array, Array]:
    zero = jnp.zeros(model.size)

    def table_sum(table: Sequence[Term], lower: Sequence[Array]) -> Array:
        total = zero
        for a, orders, omega in table:
            directions = [lower[k - 1] for k in orders]
            if omega:
                total -= a * differentiate(lambda z: model.row_equation(z, row), zero, directions)
            else:
                total += a * _outer(directions) @ tensors[len(orders) - 2]
        return total

    return evaluate_derivatives(table_sum, order, True), model.row_leverage(row)


def derivative_tensor(structure: Structure, *, degree: int) -> Array:
    """The `degree`-th derivative of the equation at the fit, with shape `(D**degree, D)`."""
    zero = jnp.zeros(structure.size)
    indices, position = _multi_indices(structure.size, degree)

    def along_axes(function: Any) -> Array:
        values = structure.passes(lambda axes: differentiate(function, zero, jnp.eye(len(zero))[axes]), indices)
        return values[position]

    if not isinstance(structure, Index):
        return along_axes(structure.equation)

    def part(rows: Any, unit: Array, change: Array) -> Array:
        slope = unit * structure.slope(degree + 1, rows["base"], rows["data"])
        left, right = (jax.vmap(_outer)([rows["x"]] * count) for count in ((degree + 1) // 2, degree // 2 + 1))
        return ((left.T * slope) @ right).reshape(-1, len(zero))

    return structure.over_blocks(part, structure.rows, None) + along_axes(structure.prior_equation)


def own_derivatives(structure: Structure, rows: Array, *, degree: int) -> Array:
    """Each row's share of the equation's distinct derivatives of one degree: `(rows, derivatives, D)`."""
    zero, axes = jnp.zeros(structure.size), jnp.eye(structure.size)

    def shares(index: Array) -> Array:
        def derivative(w: Array) -> Array:
            return differentiate(lambda z: structure.equation(z, w), zero, axes[index])

        return weight_jacobian(structure, derivative)[rows]

    return jax.lax.map(shares, _multi_indices(structure.size, degree)[0]).swapaxes(0, 1)


def _row_models(structure: Structure, runner: Runner, rows: np.ndarray, order: int) -> Iterator[tuple[Rows, Any]]:
    """Something that evaluates single rows, with the data of `rows`, in as few parts as memory allows."""
    if isinstance(structure, Rows):
        everything = len(rows) == len(structure.present)
        yield structure.without_rows(), structure.rows if everything else take_rows(structure.rows, rows)
        return
    # An opaque equation has no rows to evaluate, but each row's Taylor polynomial can stand in for it.
    degrees = range(max(order, 2))
    model = Rows(function=Partial(_polynomial), rows=None, present=None, size=structure.size)
    most = max(1, _OWN_ELEMENTS // (structure.size * math.comb(structure.size + degrees[-1], degrees[-1])))
    size = min(most, len(structure.present), 16 ** math.ceil(math.log(max(len(rows), 2), 16)))
    for start in range(0, len(rows), size):
        part = rows[start : start + size]
        padded = np.resize(part, size)
        yield model, [runner.whole(own_derivatives, padded, degree=degree)[: len(part)] for degree in degrees]


def _polynomial(z: Array, derivatives: Sequence[Array]) -> Array:
    total = derivatives[0][0]
    for degree in range(1, len(derivatives)):
        indices, position = _multi_indices(len(z), degree)
        monomials = math.prod(z[column] for column in indices.T)
        total += (monomials * (np.bincount(position) / math.factorial(degree))) @ derivatives[degree]
    return total


def _outer(vectors: Sequence[Array]) -> Array:
    product = vectors[0]
    for vector in vectors[1:]:
        product = jnp.outer(product, vector).ravel()
    return product


def _multi_indices(size: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The sorted tuples of axes, and which of them each entry of a full symmetric tensor is."""
    indices = np.array(list(itertools.combinations_with_replacement(range(size), degree)), np.int32, ndmin=2)
    every = np.sort(np.indices((size,) * degree).reshape(degree, size**degree).T, axis=1)
    digits = size ** np.arange(degree)[::-1]
    return indices, np.searchsorted(indices @ digits, every @ digits)
