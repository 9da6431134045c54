"""Keep batched LAPACK calls out of compiled code, where they can wait for ever.

On a CPU, jaxlib 0.10 runs a batch of factorizations on a thread of XLA's pool, queues the work on that same pool,
and waits. Once every thread waits so, none is left to work. A single matrix is factorized in place, and is safe.

Derivatives and `vmap` both create such calls, so the cure is applied last, to a whole kernel. Small matrices get
plain array operations, which run across the batch. Larger ones go to LAPACK one at a time.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from hoij._jaxpr.rewriting import rewritten
from hoij._jaxpr.solvers import without_exceptions

# The most columns of a matrix that gets a plain form, which is a factorization unrolled into array operations. A larger
# one takes longer to compile than a loop of LAPACK calls costs.
_MAX_UNROLLED = 4
# A triangular solve for every row of the data is safe, but BLAS starts threads for it that fight XLA's. So a solve with
# at least `_MANY_SIDES` right-hand sides for each unknown, and `_MANY_VALUES` values in them all, gets the plain form,
# or else becomes a matrix product.
_MANY_SIDES, _MANY_VALUES = 8, 128

# The primitives that may call LAPACK. Without a batch, the first operand is a matrix, except in `tridiagonal_solve`.
_LAPACK = {
    *("cholesky", "lu", "triangular_solve", "tridiagonal_solve"),
    *("qr", "geqp3", "geqrf", "householder_product", "ormqr"),
    *("eig", "eigh", "svd", "schur", "hessenberg", "tridiagonal"),
}


def without_batched_lapack(function: Callable[..., Any], *args: Any, under_vmap: bool = False) -> Any:
    """Compute `function(*args)`, for pytrees of traced arrays, with no batched LAPACK call on a CPU.

    `under_vmap` says that a batch may still be added later.
    """
    closed, shapes = jax.make_jaxpr(jax.jit(function, inline=False), return_shape=True)(*args)
    closed = rewritten(closed, without_exceptions)  # This also brings lineax's calls into view.
    outputs = core.jaxpr_as_fun(rewritten(closed, partial(_safe_factorization, under_vmap)))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _safe_factorization(under_vmap: bool, equation: Any) -> Callable[..., Any] | None:
    """A safe function to use in place of one operation of a jaxpr, or None to keep the operation."""
    if (name := equation.primitive.name) not in _LAPACK:
        return None
    first, last = equation.invars[0].aval, equation.invars[-1].aval
    batch = first.shape[:-1] if name == "tridiagonal_solve" else first.shape[:-2]
    on_cpu = original = partial(equation.primitive.bind, **equation.params)
    many_sides = name == "triangular_solve" and last.size >= max(_MANY_VALUES, _MANY_SIDES * first.size)
    if (under_vmap or math.prod(batch) > 1 or many_sides) and (plain := _plain_form(equation)):
        return partial(_by_platform, plain, original)
    if math.prod(batch) > 1:
        on_cpu = partial(_one_at_a_time, original, batch)
    if many_sides:
        on_cpu = partial(_by_inverse, on_cpu, equation.params["left_side"])
    return None if on_cpu is original else partial(_by_platform, on_cpu, original)


def _by_platform(on_cpu: Callable[..., Any], elsewhere: Callable[..., Any], *operands: Array) -> Any:
    return jax.lax.platform_dependent(
        *operands, cpu=lambda *x: jax.tree.leaves(on_cpu(*x)), default=lambda *x: jax.tree.leaves(elsewhere(*x))
    )


def _by_inverse(solve: Callable[[Array, Array], Array], left_side: bool, a: Array, b: Array) -> Array:
    """Solve with a triangular matrix `a` by multiplying by its inverse, which has substitution's bound on error."""
    inverse = solve(a, jnp.broadcast_to(jnp.eye(a.shape[-1], dtype=a.dtype), a.shape))
    return inverse @ b if left_side else b @ inverse


def _one_at_a_time(factorize: Callable[..., Any], batch: tuple[int, ...], *operands: Array) -> Any:
    """Loop `factorize` over the operands' leading axes, whose shape is `batch`."""
    flat = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
    outputs = jax.lax.map(lambda each: factorize(*each), flat)
    return jax.tree.map(lambda output: output.reshape(*batch, *output.shape[1:]), outputs)


def _plain_form(equation: Any) -> Callable[..., Any] | None:
    """The operation as unrolled array operations, or None unless it has such a form and its matrix is small."""
    matrix, name = equation.invars[0].aval, equation.primitive.name
    forms: dict[str, Callable[..., Any]] = {"cholesky": _cholesky, "lu": _lu, "triangular_solve": _triangular_solve}
    if name in forms and matrix.dtype.kind == "f" and 0 < matrix.shape[-1] == matrix.shape[-2] <= _MAX_UNROLLED:
        return partial(forms[name], **equation.params)
    return None


def _cholesky(a: Array) -> Array:
    """The lower factor, from the lower triangle. As with LAPACK, it is all NaN unless `a` is positive definite."""
    index, columns, definite = jnp.arange(a.shape[-1]), [], jnp.ones(a.shape[:-2], bool)
    for j in range(len(index)):
        definite &= a[..., j, j] > 0
        columns.append(jnp.where(index >= j, a[..., :, j] / jnp.sqrt(a[..., j, j, None]), 0))
        a = a - columns[j][..., :, None] * columns[j][..., None, :]
    return jnp.where(definite[..., None, None], jnp.stack(columns, axis=-1), jnp.nan)


def _lu(a: Array) -> tuple[Array, Array, Array]:
    """Gaussian elimination with row pivoting: both factors in one matrix, the pivots, and their permutation."""
    index = jnp.arange(a.shape[-1], dtype=jnp.int32)
    permutation, pivots = jnp.broadcast_to(index[:, None], (*a.shape[:-1], 1)), []
    for j in range(len(index) - 1):
        pivots.append(j + jnp.argmax(jnp.abs(a[..., j:, j]), axis=-1).astype(jnp.int32))
        a, permutation = _swap_rows(a, j, pivots[j]), _swap_rows(permutation, j, pivots[j])
        diagonal = a[..., j, j, None]
        multipliers = (a[..., :, j] / jnp.where(diagonal == 0, 1, diagonal))[..., None]
        eliminated = jnp.where(index == j, multipliers, a - multipliers * a[..., j, None, :])
        a = jnp.where((index[:, None] > j) & (index >= j), eliminated, a)
    return a, jnp.stack([*pivots, jnp.broadcast_to(index[-1], a.shape[:-2])], axis=-1), permutation[..., 0]


def _swap_rows(a: Array, first: int, second: Array) -> Array:
    """Swap row `first` of each matrix in a batch with that matrix's row `second`."""
    rows = jnp.arange(a.shape[-2])[:, None]
    is_second = rows == second[..., None, None]
    second_row = jnp.sum(jnp.where(is_second, a, 0), axis=-2, keepdims=True, dtype=a.dtype)
    return jnp.where(rows == first, second_row, jnp.where(is_second, a[..., first, None, :], a))


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Array:
    """Solve by substitution. Solving x a = b is solving a' x' = b', so the unknowns are then columns."""
    if transpose_a == left_side:
        a, lower = a.mT, not lower
    size, axis = a.shape[-1], -2 if left_side else -1
    unknowns: dict[int, Array] = {}
    for i in range(size) if lower else reversed(range(size)):
        rest = jax.lax.index_in_dim(b, i, b.ndim + axis, keepdims=False)
        for j, known in unknowns.items():
            rest = rest - a[..., i, j, None] * known
        unknowns[i] = rest if unit_diagonal else rest / a[..., i, i, None]
    return jnp.stack([unknowns[i] for i in range(size)], axis=axis)
