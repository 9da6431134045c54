"""The series for every dropped row, in time linear in the number of rows.

Derivatives are taken at the fit, in whitened coordinates z, with D parameters and n rows. A term's omega counts its
derivatives in the weights (see `terms.py`). A term with omega = 0 differentiates the whole equation, which is the same
for all rows, so its derivative tensors are computed once. A term with omega = 1 involves only the dropped row.

The tensors are symmetric, so only sorted tuples of axes are kept. `monomials` is the matching basis: a Taylor
polynomial's part of one degree is `monomials(z, degree) @ tensor`. A list of `tensors` starts at degree two, since the
first derivative is the identity.
"""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.arrays import as_slice, slices, take_rows
from hoij._problem.runner import Runner
from hoij._problem.structure import Rows, Structure
from hoij._runtime.kernels import Kernel
from hoij._runtime.rows import row_batches
from hoij._series.algorithm import differentiate, evaluate_derivatives, increments
from hoij._series.evaluators import derivative_tensor, multi_indices
from hoij._series.terms import Term
from hoij._solve.scores import weight_jacobian

_TENSOR_ELEMENTS = 2**23  # The most values that one derivative tensor may hold.
_OWN_ELEMENTS = 2**26  # The most values of an opaque equation's per-row derivatives that are held at once.


def tensors_save_passes(structure: Structure, count: int, order: int) -> bool:
    """Whether the tensors for `order` fit in memory, and cost less than passes for each of `count` rows."""
    distinct = math.comb(structure.size + order - 1, order)
    return distinct * structure.size <= _TENSOR_ELEMENTS and distinct < 3 * count


def derivative_tensors(runner: Runner, degrees: Iterable[int], *, float32: bool = False) -> list[np.ndarray]:
    """One tensor for each degree. `float32` is for tensors that enter only terms near the tolerance."""
    return [runner.whole(derivative_tensor, degree=degree, float32=float32) for degree in degrees]


def whole_polynomial(points: np.ndarray, tensors: Sequence[np.ndarray]) -> np.ndarray:
    """The equation's Taylor polynomial at unit weights, at each of the `(count, D)` points."""
    higher = (monomials(points.T, degree) @ tensor for degree, tensor in enumerate(tensors, start=2))
    return sum(higher, points)


def drift_form(second: np.ndarray) -> np.ndarray:
    """The matrix Q for which z' Q z is the squared Frobenius norm of the Jacobian's first-order change along z.

    `second` is the tensor of degree two, and Q has shape (D, D).
    """
    size = second.shape[1]
    i, j = multi_indices(size, 2).T
    full = np.empty((size, size, size), second.dtype)
    full[i, j] = full[j, i] = second
    return full.reshape(size, -1) @ full.reshape(size, -1).T


def over_dropped_rows(
    kernel: Kernel,
    structure: Structure,
    runner: Runner,
    rows: np.ndarray,
    tensors: Sequence[np.ndarray],
    *shared: Any,
    order: int,
    **static: Any,
) -> Iterator[tuple[np.ndarray, Any]]:
    """Yield batches of the row numbers `rows`, each with `kernel(model, tensors, *shared, row)` for its rows.

    `model` evaluates one row, so the kernel can be `row_series` or call it.
    """
    width = math.comb(structure.size + order, order) + structure.linear_in_w * runner.footprint // len(
        structure.present
    )
    options = {"width": width, "mesh": runner.devices.mesh, "dtype": runner.dtype, "order": order, **static}
    start = 0
    for model, data in _row_models(structure, runner, rows, order):
        for outputs in row_batches(kernel, (model, tensors, *shared), data, **options):
            stop = start + len(jax.tree.leaves(outputs)[0])
            yield rows[start:stop], outputs
            start = stop


def row_series(model: Rows, tensors: Sequence[Array], row: Any, *, order: int) -> Array:
    """The `(order, D)` derivatives for one dropped row."""
    return row_expansion(model, tensors, row, order)[0]


def row_expansion(model: Rows, tensors: Sequence[Array], row: Any, order: int) -> tuple[Array, Array]:
    """`row_series`, and the same series for the dropped row's own equation, summed to a vector of shape (D,)."""
    own_parts = []

    def table_sum(table: Sequence[Term], lower: Sequence[Array]) -> Array:
        own_parts.append(own_terms(model, row, table, lower))
        return sum(whole_terms(tensors, table, lower), -own_parts[-1])

    derivatives = evaluate_derivatives(table_sum, order, True)
    return derivatives, sum(increments(jnp.stack(own_parts)), jnp.zeros(model.size))


def own_terms(model: Rows, row: Any, table: Sequence[Term], lower: Sequence[Array]) -> Array:
    """The sum of a table's terms with omega = 1 for a row that is added, given the `lower` derivatives."""
    zero = total = jnp.zeros(model.size)
    for a, orders, omega in table:
        if omega:
            total += a * differentiate(lambda z: model.row_equation(z, row), zero, [lower[k - 1] for k in orders])
    return total


def whole_terms(tensors: Sequence[Array], table: Sequence[Term], lower: Sequence[Array]) -> list[Array]:
    """The sums of a table's terms with omega = 0, one for each degree, given the `lower` derivatives."""
    by_degree: list[Any] = [0] * len(lower)
    for a, orders, omega in table:
        if not omega:
            directions = [lower[k - 1].astype(tensors[0].dtype) for k in orders]
            by_degree[len(orders) - 2] += a * _mixed_monomials(directions, orders)
    # Without the barrier XLA folds a transpose into each product, which halves its speed on a CPU.
    parts = jax.lax.optimization_barrier(by_degree)
    return [part @ tensor for part, tensor in zip(parts, tensors, strict=False)]


def own_derivatives(structure: Structure, rows: Array, *, degree: int) -> Array:
    """The share of each of `rows` in the equation's distinct derivatives of one degree: shape (rows, tuples, D)."""
    axes, indices = jnp.eye(structure.size), multi_indices(structure.size, degree)
    return jax.lax.map(lambda index: row_shares(structure, axes[index])[rows], indices).swapaxes(0, 1)


def row_shares(structure: Structure, directions: Array) -> Array:
    """The `(n, D)` shares of the rows in the equation's mixed derivative along `directions`."""

    def derivative(w: Array) -> Array:
        return differentiate(lambda z: structure.equation(z, w), jnp.zeros(structure.size), directions)

    return weight_jacobian(structure, derivative)


def polynomial_rows(size: int) -> Rows:
    """A model whose rows are Taylor polynomials. Each row is a list of its distinct derivatives of each degree."""
    return Rows(function=Partial(_polynomial), rows=None, present=None, size=size)


def opaque_part_size(size: int, degree: int, count: int, total: int) -> int:
    """How many Taylor polynomials to find at once, when `count` are wanted out of `total` rows or groups.

    Each polynomial has this `degree` in `size` parameters. The result takes few values, since each is compiled.
    """
    most = max(1, _OWN_ELEMENTS // (size * math.comb(size + degree, degree)))
    return min(most, total, 16 ** math.ceil(math.log(max(count, 2), 16)))


def _row_models(structure: Structure, runner: Runner, rows: np.ndarray, order: int) -> Iterator[tuple[Rows, Any]]:
    """Yield a model that evaluates single rows, with the data of `rows`, in as few parts as memory allows."""
    if structure.sums_rows:
        yield structure.row_model(), take_rows(structure.rows, as_slice(rows))
        return
    # An opaque equation has no rows to evaluate, but each row's Taylor polynomial can stand in for it.
    degrees = range(max(order, 2))
    model = polynomial_rows(structure.size)
    size = opaque_part_size(structure.size, degrees[-1], len(rows), len(structure.present))
    for part in (rows[cut] for cut in slices(len(rows), size)):
        padded = np.resize(part, size)
        yield model, [runner.whole(own_derivatives, padded, degree=degree)[: len(part)] for degree in degrees]


def _polynomial(z: Array, derivatives: Sequence[Array]) -> Array:
    return sum((monomials(z, k) @ derivatives[k] for k in range(1, len(derivatives))), derivatives[0][0])


def monomials(z: Any, degree: int) -> Any:
    """z^alpha / alpha! for each sorted tuple of axes alpha. A `z` of shape (D, points) gives shape (points, tuples)."""
    products: Any = math.prod(z[axis] for axis in multi_indices(len(z), degree).T)
    return products.T * (1 / _factorials(len(z), degree)).astype(z.dtype)


def _mixed_monomials(directions: Sequence[Array], orders: Sequence[int]) -> Array:
    """The vector whose product with a tensor applies it to `directions`. Equal `orders` mark equal directions."""
    of_degree = partial(monomials, degree=len(orders))
    if len(set(orders)) == 1:
        return math.factorial(len(orders)) * of_degree(directions[0])
    return differentiate(of_degree, jnp.zeros_like(directions[0]), directions)


@cache
def _factorials(size: int, degree: int) -> np.ndarray:
    """alpha! for each sorted tuple of axes alpha: the product of the factorials of each axis's count."""
    indices = multi_indices(size, degree).tolist()
    return np.array([math.prod(map(math.factorial, Counter(index).values())) for index in indices])
