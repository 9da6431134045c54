"""The blocks kind of factorization: a symmetric matrix in which most parameters interact only within small blocks.

Of the D parameters, G are *global* and may interact with any other. The rest are *local*. They fall into m blocks of b
*slots* each, and no two blocks interact. A hierarchical model has this form, with a block for each group. With the
globals first, the matrix is

    [ corner  border' ]     corner  (G, G)
    [ border  own     ]     border  (b, m, G)
                            own     (b, b, m): the m blocks of a block-diagonal matrix

Eliminating the blocks leaves a `(G, G)` Schur complement, so the cost is linear in m. With no blocks, the corner is the
whole matrix. The axis of blocks comes after those of slots, so that each operation is on long vectors.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.arrays import take_rows
from hoij._linalg.dense import Dense
from hoij._linalg.interface import Factor, Operator, Vectors, namespace
from hoij._linalg.pattern import Pattern

SMALL_BLOCK = 8  # With more slots, a product with each block is quicker as a matrix product than entry by entry.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks(Operator):
    """A symmetric `Operator` with a `Pattern`. An empty slot has a one on the diagonal, and zeros beside it."""

    pattern: Pattern
    _corner: Any
    _border: Any
    _own: Any

    def times(self, vectors: Vectors) -> Vectors:
        shared, local = self.pattern.split(vectors)
        top = shared @ self._corner + to_globals(self._border, local)
        return self.pattern.joined(top, to_locals(self._border, shared) + self._own_times(local))

    __matmul__ = times

    def diagonal(self) -> Vectors:
        return self.pattern.joined(self._corner.diagonal(), self._own.diagonal().T)

    def transposed(self) -> Self:
        return self

    def shifted(self, shift: Any) -> Self:
        own = self._own + shift * np.eye(len(self._own))[..., None] * (self.pattern.members >= 0)
        return replace(self, _corner=self._corner + shift * jnp.eye(len(self._corner)), _own=own)

    def factorize(self, *, definite: bool = False) -> Factor:
        solve_own, pivots = self._own_solver(definite)
        follows = by_columns(solve_own, self._border)
        schur = Dense(self._corner - flat(self._border).T @ flat(follows)).factorize(definite=definite)
        return _Elimination(self.pattern, schur, follows, solve_own, pivots, definite)

    def as_matrix(self) -> Any:
        return whole_matrix(self, self.pattern) if self._own.size else self._corner

    def _own_times(self, local: Vectors) -> Vectors:
        """The part of the matrix among the local parameters, times their `(..., b, m)` entries."""
        return each_block(self._own, local)

    def _own_solver(self, definite: bool) -> tuple[Partial, Array]:
        """Within a JAX program: the inverse of `_own_times`, and the pivots of that part."""
        inverses, pivots = _inverted(self._own)
        return Partial(each_block, inverses), pivots

    def _with_own_scaled(self, scales: Vectors) -> Self:
        """The matrix with the rows and columns of its own part multiplied by the `(b, m)` scales."""
        return replace(self, _own=scales[:, None] * self._own * scales)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Elimination(Factor):
    """The inverse of the own part, and a factor of the Schur complement.

    No pivot is taken from another block. So a matrix that is not definite may look singular although it is not.
    """

    pattern: Pattern
    _schur: Factor
    _follows: Array  # own^-1 border, of shape (b, m, G).
    _solve_own: Partial
    _own_pivots: Array
    definite: bool = jax.tree.static()

    def solve(self, vectors: Vectors) -> Vectors:
        shared, local = self.pattern.split(vectors)
        top = self._schur.solve(shared - to_globals(self._follows, local))
        return self.pattern.joined(top, self._solve_own(local) - to_locals(self._follows, top))

    def is_positive(self, least: Any = 0.0) -> Array:
        if self.definite:
            return self._schur.is_positive(least) & jnp.all(self._own_pivots > least)
        return self._schur.is_positive() == (jnp.sum(self._own_pivots < 0) % 2 == 0)


def _inverted(own: Array) -> tuple[Array, Array]:
    """The inverses of `(b, b, m)` blocks and their `(b, m)` pivots, by Gauss-Jordan elimination in all at once."""
    if not own.size:
        return own, jnp.ones((0, 0))

    def eliminate(matrices: Array, k: Array) -> tuple[Array, Array]:
        chosen, pivot = jnp.arange(len(own))[:, None] == k, matrices[k, k]
        row = jnp.where(chosen, 1, matrices[k]) / pivot
        others = jnp.where(chosen, 0, matrices) - matrices[:, k, None] * row
        return jnp.where(chosen[:, None], row, others), pivot

    return jax.lax.scan(eliminate, jnp.asarray(own), jnp.arange(len(own)))


def whole_matrix(operator: Operator, pattern: Pattern) -> np.ndarray:
    """A symmetric operator as an array, on the host. A batch of operators, with its `pattern`, gives a batch."""
    if pattern.places.ndim > 1:
        return np.array([take_rows(operator, i).as_matrix() for i in range(len(pattern.places))])
    return operator.times(np.eye(len(pattern.places)))


def flat(border: Any) -> Any:
    """A `(b, m, G)` border as a matrix with a row for each slot of each block."""
    return border.reshape(border.shape[0] * border.shape[1], border.shape[2])


def to_locals(border: Any, shared: Vectors) -> Vectors:
    """A `(b, m, G)` border times the global entries of each vector, of shape (..., b, m)."""
    return (shared @ flat(border).T).reshape(*shared.shape[:-1], *border.shape[:2])


def to_globals(border: Any, local: Vectors) -> Vectors:
    """A `(b, m, G)` border's transpose times the local entries of each vector, of shape (..., G)."""
    return local.reshape(*local.shape[:-2], len(flat(border))) @ flat(border)


def each_block(matrices: Any, local: Vectors) -> Vectors:
    """Each of the `(b, b, m)` matrices times its own part of the `(..., b, m)` vectors."""
    xp = namespace(matrices, local)
    if len(matrices) > SMALL_BLOCK:
        return from_block_rows(block_rows(local) @ matrices.transpose(2, 1, 0), local.shape)
    if xp is np:
        return np.einsum("stm,...tm->...sm", matrices, local)
    return jnp.sum(matrices * local[..., None, :, :], axis=-2)


def block_rows(local: Vectors) -> Any:
    """`(..., b, m)` vectors as m contiguous matrices, with a row for each vector."""
    rows = local.reshape(-1, *local.shape[-2:]).transpose(2, 0, 1)
    return np.ascontiguousarray(rows) if isinstance(rows, np.ndarray) else rows


def from_block_rows(rows: Any, shape: tuple[int, ...]) -> Vectors:
    """The inverse of `block_rows`, for vectors of this `shape`."""
    return rows.transpose(1, 2, 0).reshape(shape)


def by_columns(function: Callable[[Vectors], Vectors], border: Any) -> Any:
    """A linear function of local entries, applied to each column of a `(b, m, G)` border."""
    return function(border.transpose(2, 0, 1)).transpose(1, 2, 0)
