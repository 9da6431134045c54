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
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import take_rows
from hoij._linalg.dense import Dense
from hoij._linalg.interface import Factor, Operator, Vectors, namespace


class Pattern(NamedTuple):
    """Which parameters are global, and which share a block. Its methods take NumPy or JAX arrays."""

    shared: Any  # The global parameters, in rising order, of shape (G,).
    members: Any  # The parameter in each slot of each block, of shape (b, m). It is -1 in a slot that is empty.
    places: Any  # Where each of the D parameters is in `shared`, followed by the flattened `members`.

    @classmethod
    def of(cls, members: np.ndarray, size: int) -> "Pattern":
        """The pattern of `size` parameters, in which all but the `members` of the blocks are global."""
        shared = np.setdiff1d(np.arange(size), members)
        order = np.concatenate([shared, members.ravel()])
        places = np.flatnonzero(order >= 0)[np.argsort(order[order >= 0])]
        return cls(*(array.astype(np.int32) for array in (shared, members, places)))

    @property
    def entries(self) -> int:
        """How many numbers a matrix with this pattern holds."""
        return (self.shared.size + self.members.size) * (self.shared.size + len(self.members))

    def seeds(self) -> Vectors:
        """A `(G + b, D)` mask for each global, and then one for each slot, which marks that slot of every block."""
        xp, count = namespace(self.places), len(self.shared)
        slots = count + (self.places - count) // max(self.members.shape[1], 1)
        return xp.where(self.places < count, self.places, slots) == xp.arange(count + len(self.members))[:, None]

    def split(self, vectors: Vectors) -> tuple[Vectors, Vectors]:
        """The global entries, of shape (..., G), and the local ones, of shape (..., b, m) with zeros where empty."""
        xp = namespace(vectors, self.members)
        if not self.members.size:
            return vectors, xp.zeros((*vectors.shape[:-1], 0, 0), vectors.dtype)
        vectors = xp.asarray(vectors)
        return vectors[..., self.shared], xp.where(self.members < 0, 0, vectors[..., self.members])

    def joined(self, shared: Vectors, local: Vectors) -> Vectors:
        """The inverse of `split`."""
        if not self.members.size:
            return shared
        xp = namespace(shared, local)
        return xp.concatenate([shared, local.reshape(*shared.shape[:-1], self.members.size)], axis=-1)[..., self.places]


class HalfSum(NamedTuple):
    """A sum of matrix entries within a JAX program. The matrix that it stands for is that sum plus its transpose."""

    pattern: Pattern
    # A row for each place of the pattern. The columns are the G globals, and then the b slots of the row's own block.
    lower: Array

    @classmethod
    def zero(cls, pattern: Pattern) -> "HalfSum":
        count = len(pattern.shared)
        return cls(pattern, jnp.zeros((count + pattern.members.size, count + len(pattern.members))))

    def plus(self, down: Array, across: Array, values: Array) -> "HalfSum":
        """Add `values[..., i, j]` to the entry for the parameters `down[..., i]` and `across[..., j]`."""
        count, blocks = len(self.pattern.shared), self.pattern.members.shape[1]
        first, second = self.pattern.places[down][..., None], self.pattern.places[across][..., None, :]
        row, earlier = jnp.maximum(first, second), jnp.minimum(first, second)
        column = jnp.where(earlier < count, earlier, count + jax.lax.div(earlier - count, jnp.int32(max(blocks, 1))))
        entries = row.astype(np.int32 if self.lower.size < 2**31 else np.int64) * self.lower.shape[1] + column
        added = self.lower.ravel().at[entries].add(values, mode="promise_in_bounds")
        return self._replace(lower=added.reshape(self.lower.shape))

    def matrix(self) -> "Blocks":
        count, (slots, blocks) = len(self.pattern.shared), self.pattern.members.shape
        corner, local = self.lower[:count, :count], self.lower[count:].reshape(slots, blocks, count + slots)
        own = local[..., count:].transpose(0, 2, 1)
        own += own.swapaxes(0, 1) + np.eye(slots)[..., None] * (self.pattern.members < 0)
        return Blocks(self.pattern, corner + corner.T, local[..., :count], own)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Blocks(Operator):
    """A symmetric `Operator` with a `Pattern`. An empty slot has a one on the diagonal, and zeros beside it."""

    pattern: Pattern
    _corner: Any
    _border: Any
    _own: Any

    def plus(self, times: Callable[[Array], Array]) -> Self:
        """Add the symmetric matrix that `times(vector)` multiplies by. That matrix must have the same pattern.

        It takes G + b products, since one product finds the same slot of every block.
        """
        count, seeds = len(self._corner), jnp.asarray(self.pattern.seeds(), self._corner.dtype)
        shared, local = self.pattern.split(jax.vmap(times)(seeds))
        corner, border = self._corner + shared[:count], self._border + local[:count].transpose(1, 2, 0)
        return replace(self, _corner=corner, _border=border, _own=self._own + local[count:])

    def times(self, vectors: Vectors) -> Vectors:
        shared, local = self.pattern.split(vectors)
        top = shared @ self._corner + to_globals(self._border, local)
        return self.pattern.joined(top, to_locals(self._border, shared) + each_block(self._own, local))

    __matmul__ = times

    def diagonal(self) -> Vectors:
        return self.pattern.joined(self._corner.diagonal(), self._own.diagonal().T)

    def transposed(self) -> Self:
        return self

    def shifted(self, shift: Any) -> Self:
        own = self._own + shift * np.eye(len(self._own))[..., None] * (self.pattern.members >= 0)
        return replace(self, _corner=self._corner + shift * jnp.eye(len(self._corner)), _own=own)

    def factorize(self, *, definite: bool = False) -> Factor:
        inverses, pivots = _inverted(self._own)
        response = block_columns(inverses, self._border)
        schur = Dense(self._corner - flat(self._border).T @ flat(response)).factorize(definite=definite)
        return _Elimination(self.pattern, schur, response, inverses, pivots, definite)

    def as_matrix(self) -> Any:
        """A as an array, on the host. A batch of operators gives a batch of matrices."""
        if self._corner.ndim > 2:
            return np.array([take_rows(self, i).as_matrix() for i in range(len(self._corner))])
        if not self._own.size:
            return self._corner
        shared, members, size = self.pattern.shared, self.pattern.members, len(self.pattern.places)
        matrix = np.zeros((size + 1, size + 1))  # The last row and column take the empty slots.
        matrix[shared[:, None], shared], matrix[members[:, None], members] = self._corner, self._own
        matrix[members[..., None], shared] = matrix[shared, members[..., None]] = self._border
        return matrix[:size, :size]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Elimination(Factor):
    """The blocks' inverses, and a factor of the Schur complement.

    No pivot is taken from another block. So a matrix that is not definite may look singular although it is not.
    """

    pattern: Pattern
    _schur: Factor
    _follows: Array  # own^-1 border, of shape (b, m, G).
    _inverses: Array  # own^-1, of shape (b, b, m).
    _own_pivots: Array  # Of shape (b, m).
    definite: bool = jax.tree.static()

    def solve(self, vectors: Vectors) -> Vectors:
        shared, local = self.pattern.split(vectors)
        top = self._schur.solve(shared - to_globals(self._follows, local))
        return self.pattern.joined(top, each_block(self._inverses, local) - to_locals(self._follows, top))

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
    if namespace(matrices, local) is np:
        return np.einsum("stm,...tm->...sm", matrices, local)
    return jnp.sum(matrices * local[..., None, :, :], axis=-2)  # XLA's products of tiny matrices are slower.


def block_columns(matrices: Any, columns: Any) -> Any:
    """Each of the `(b, b, m)` matrices times its own rows of `(b, m, k)` columns, such as a border."""
    if namespace(matrices, columns) is np:
        return np.einsum("stm,tmk->smk", matrices, columns)
    return jnp.sum(matrices[..., None] * columns, axis=1)
