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

# The plain forms are unrolled. Beyond this many columns they take longer to compile than a loop of calls costs.
_MAX_UNROLLED = 4
_MANY_VALUES = 128  # One small solve with so many values is safe, but its plain form is several times faster.

# Each primitive that may call LAPACK, with the number of axes of one unbatched first operand.
_OPERAND_AXES = {
    "cholesky": 2,
    "eig": 2,
    "eigh": 2,
    "geqp3": 2,
    "geqrf": 2,
    "hessenberg": 2,
    "householder_product": 2,
    "lu": 2,
    "ormqr": 2,
    "qr": 2,
    "schur": 2,
    "svd": 2,
    "triangular_solve": 2,
    "tridiagonal": 2,
    "tridiagonal_solve": 1,
}


def without_batched_lapack(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, for pytrees of traced arrays."""
    closed, shapes = jax.make_jaxpr(jax.jit(function, inline=False), return_shape=True)(*args)
    outputs = core.jaxpr_as_fun(_rewritten(closed))(*jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def _rewritten(value: Any) -> Any:
    """A jaxpr, or a parameter that may hold some, with its batched calls replaced. The same object if it has none."""
    if isinstance(value, tuple):
        parts = [_rewritten(part) for part in value]
        if all(new is old for new, old in zip(parts, value, strict=True)):
            return value
        return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)
    if isinstance(value, core.Jaxpr):
        eqns = [_rewritten_equation(equation) for equation in value.eqns]
        unchanged = all(new is old for new, old in zip(eqns, value.eqns, strict=True))
        return value if unchanged else value.replace(eqns=eqns)
    if isinstance(value, core.ClosedJaxpr):
        inner = _rewritten(value.jaxpr)
        return value if inner is value.jaxpr else core.ClosedJaxpr(inner, value.consts)
    return value


def _rewritten_equation(equation: Any) -> Any:
    if equation.primitive.name not in _OPERAND_AXES:
        params = {name: _rewritten(value) for name, value in equation.params.items()}
        unchanged = all(params[name] is value for name, value in equation.params.items())
        return equation if unchanged else equation.replace(params=params)
    batch = equation.invars[0].aval.shape[: -_OPERAND_AXES[equation.primitive.name]]
    many_columns = equation.invars[-1].aval.size >= _MANY_VALUES and _plain_form(equation) is not None
    if math.prod(batch) <= 1 and not many_columns:
        return equation
    original = partial(equation.primitive.bind, **equation.params)

    def factorization(*operands: Array) -> Any:
        safe = _plain_form(equation) or partial(_one_at_a_time, original, batch)
        return jax.lax.platform_dependent(
            *operands, cpu=lambda *x: jax.tree.leaves(safe(*x)), default=lambda *x: jax.tree.leaves(original(*x))
        )

    shapes = [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype) for atom in equation.invars]
    (call,) = jax.make_jaxpr(jax.jit(factorization))(*shapes).jaxpr.eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _one_at_a_time(factorize: Callable[..., Any], batch: tuple[int, ...], *operands: Array) -> Any:
    flat = [operand.reshape(math.prod(batch), *operand.shape[len(batch) :]) for operand in operands]
    outputs = jax.lax.map(lambda each: factorize(*each), flat)
    return jax.tree.map(lambda output: output.reshape(*batch, *output.shape[1:]), outputs)


def _plain_form(equation: Any) -> Callable[..., Any] | None:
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
    rows = jnp.arange(a.shape[-2])[:, None]
    is_second = rows == second[..., None, None]
    second_row = jnp.sum(jnp.where(is_second, a, 0), axis=-2, keepdims=True, dtype=a.dtype)
    return jnp.where(rows == first, second_row, jnp.where(is_second, a[..., first, None, :], a))


def _triangular_solve(
    a: Array, b: Array, *, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Array:
    """Substitution. Solving x a = b is solving a' x' = b', so the unknowns are then columns."""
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
