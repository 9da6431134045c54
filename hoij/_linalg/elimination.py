"""Solving small symmetric systems by array operations, which run across a batch and can be differentiated."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

_MAX_UNROLLED = 6  # A larger system is eliminated in a loop, which is slower to run and quicker to compile.
_SINGULAR = 1e4  # A pivot below so many roundings of its diagonal entry counts as zero.
_LEAST_PIVOT = 1e-8  # With `modify`, a pivot that is not positive is raised to at least this share of that entry.


class Eliminated(NamedTuple):
    solution: Array  # Shaped like the right-hand sides.
    pivots: Array  # Of shape (..., k). Their product is the determinant.
    definite: Array  # Of shape (...): whether the matrix is positive definite to working precision.


def eliminate(matrix: Array, sides: Array, *, modify: bool = False) -> Eliminated:
    """Gauss-Jordan elimination without pivoting, for `(..., k, k)` matrices and `(..., k, m)` right-hand sides.

    With `modify`, a matrix that is not positive definite has its diagonal raised until it is, as in Gill and Murray's
    modified Cholesky factorization. A Newton step then goes downhill.
    """
    size = matrix.shape[-1]
    diagonal, index = jnp.abs(jnp.diagonal(matrix, axis1=-2, axis2=-1)), jnp.arange(size)

    def step(j: int | Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        table, pivots, definite = state
        pivot, own = table[..., j, j], diagonal[..., j]
        positive = pivot > _SINGULAR * epsilon(pivot) * own
        if modify:
            pivot = jnp.where(positive, pivot, jnp.where(own > 0, jnp.maximum(-pivot, _LEAST_PIVOT * own), 1))
        row = (table[..., j, :] / pivot[..., None])[..., None, :]
        table = jnp.where(index[:, None] == j, row, table - table[..., :, j, None] * row)
        return table, jnp.where(index == j, pivot[..., None], pivots), definite & positive

    state = jnp.concatenate([matrix, sides], axis=-1), diagonal, jnp.ones(matrix.shape[:-2], bool)
    if size > _MAX_UNROLLED:
        state = jax.lax.fori_loop(0, size, step, state)
    for j in range(size if size <= _MAX_UNROLLED else 0):
        state = step(j, state)
    return Eliminated(state[0][..., size:], *state[1:])


def epsilon(like: Array) -> Array:
    """The machine epsilon of an array's type. It stays right if the traced program is later run in float32."""
    one = jnp.ones((), like.dtype)
    return jnp.nextafter(one, 2 * one) - one
