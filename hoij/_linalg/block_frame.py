"""The fit's factorization of a positive definite H of the blocks kind, and the whitened coordinates that it gives.

`blocks.py` defines the G global parameters, the m blocks of b slots, and the corner, border and own parts of a matrix.
H is first scaled to a diagonal of ones. With the globals first, the inverse of the scaled matrix has the square root

    [  R    0 ]     R  (G, G): a square root of the inverse of the Schur complement
    [ -K R  O ]     K  (b, m, G): own^-1 border, so that a shift g of the globals moves each block's minimum by -K g
                    O  (b, b, m): a square root of own^-1

In these coordinates any matrix with H's pattern keeps that pattern.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy import sparse
from scipy.linalg import lapack

from hoij._inputs.matrices import blocks
from hoij._linalg.blocks import Blocks, by_columns, each_block, flat, to_globals, to_locals
from hoij._linalg.interface import Frame, Operator, Vectors, namespace
from hoij._linalg.pattern import Pattern

_SPARSE_MEAT = 0.02  # A sparse product is quicker for a matrix in which at most this share of the entries is not zero.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class BlockFrame(Frame):
    """A `Frame` whose B is `scales` times the square root above."""

    origin: Any
    pattern: Pattern
    scales: Any  # Of shape (D,).
    _corner: Any  # R
    _follows: Any  # K
    _own: Any  # O

    @classmethod
    def identity(cls, pattern: Pattern) -> Self:
        """The frame in which z is theta itself."""
        size, count, (slots, number) = len(pattern.places), len(pattern.shared), pattern.members.shape
        own = np.eye(slots)[..., None].repeat(number, axis=2)
        return cls(np.zeros(size), pattern, np.ones(size), np.eye(count), np.zeros((slots, number, count)), own)

    def shift(self, moves: Vectors) -> Vectors:
        shared, local = self.pattern.split(moves)
        shared = shared @ self._corner.T
        local = self._own_shift(local) - to_locals(self._follows, shared)
        return self.scales * self.pattern.joined(shared, local)

    def move(self, shifts: np.ndarray) -> np.ndarray:
        shared, local = self.pattern.split(shifts / self.scales)
        inverses = np.linalg.inv(self._own.transpose(2, 0, 1)).transpose(1, 2, 0)
        local = each_block(inverses, local + to_locals(self._follows, shared))
        columns = shared.reshape(-1, shared.shape[-1]).T
        moved = lapack.dtrtrs(self._corner.T, columns, lower=True, trans=True)[0]
        return self.pattern.joined(moved.T.reshape(shared.shape), local)

    def pull(self, gradients: Vectors) -> Vectors:
        shared, local = self.pattern.split(self.scales * gradients)
        shared = (shared - to_globals(self._follows, local)) @ self._corner
        return self.pattern.joined(shared, self._own_pull(local))

    def precondition(self, residuals: Vectors) -> Vectors:
        return self.pull(residuals)

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def reach(self) -> np.ndarray:
        local = self._own_variances() + np.sum((self._follows @ self._corner) ** 2, axis=2)
        return self.scales * np.sqrt(self.pattern.joined(np.einsum("ij,ij->i", self._corner, self._corner), local))

    @property
    def axis_lengths(self) -> Vectors:
        shared, local = self.pattern.split(self.scales**2)
        squares = shared @ self._corner**2 + to_globals((self._follows @ self._corner) ** 2, local)
        return self.pattern.joined(squares, each_block(self._own.swapaxes(0, 1) ** 2, local)) ** 0.5

    def normalised(self) -> Self:
        return replace(self, origin=None, scales=self.scales / self.reach)

    def solver(self, dtype: DTypeLike) -> Callable[[np.ndarray], np.ndarray]:
        """`solve` for many batches of shape (batch, D) on the host. Its products are in `dtype`."""
        scales, count, (slots, number) = self.scales, len(self._corner), self.pattern.members.shape
        root, follows = self._corner.astype(dtype, copy=False), flat(self._follows.swapaxes(0, 1)).astype(dtype)
        inverse, solve_own = root @ root.T, self._own_solver(dtype)
        order = np.concatenate([self.pattern.shared, self.pattern.members.T.ravel()])  # One block after another.
        places = np.argsort(order)[-len(scales) :]

        def dense(sides: np.ndarray) -> np.ndarray:
            read = np.flatnonzero(sides.any(axis=0))  # One index of some rows may read few of the parameters.
            return sides[:, read] @ inverse[read] if 2 * len(read) < count else sides @ inverse

        def in_blocks(sides: np.ndarray) -> np.ndarray:
            shared, local = np.split(listed := np.take(sides, order, 1, mode="clip"), [count], 1)
            shared[:] = dense(shared - local @ follows)
            own = solve_own(local.reshape(-1, number, slots).mT)
            np.subtract(own.mT.reshape(local.shape), np.dot(shared, follows.T), out=local)
            return np.take(listed, places, 1, mode="clip")

        def solve(vectors: np.ndarray) -> np.ndarray:
            """Each vector is scaled to a largest entry of one, which float32 can hold."""
            scaled = scales * vectors
            largest = np.maximum(scaled.max(axis=1), -scaled.min(axis=1))[:, None] + np.finfo(float).tiny
            sides = np.divide(scaled, largest, out=np.empty(scaled.shape, dtype), casting="same_kind")
            np.multiply((in_blocks if slots else dense)(sides), largest, out=scaled)
            return np.multiply(scaled, scales, out=scaled)

        return solve

    def whitened(self, matrix: Blocks) -> Operator:
        """B' `matrix` B, for a matrix in theta that has the frame's pattern."""
        reduced, root = self._reduced(matrix), self._own.swapaxes(0, 1)
        border = by_columns(self._own_pull, reduced._border @ self._corner)
        own = each_block(root, each_block(root, reduced._own).swapaxes(0, 1))
        return Blocks(self.pattern, self._corner.T @ reduced._corner @ self._corner, border, own)

    def sandwich_diagonal(self, meat: Blocks) -> np.ndarray:
        """The diagonal of H^-1 `meat` H^-1, on the host, for a matrix in theta that has the frame's pattern."""
        shared, local = self.pattern.split(self.scales)
        reduced = self._reduced(meat) if self._own.size else meat
        # Without blocks the scales go with the inverse, which spares a copy of the meat.
        inverse, factors = self._corner @ self._corner.T, 1 if self._own.size else shared
        middle = reduced._corner
        if np.count_nonzero(middle) <= _SPARSE_MEAT * middle.size:
            middle = sparse.csr_array(middle)

        def quadratic(rows: np.ndarray) -> np.ndarray:
            scaled = (factors * rows[part] for part in blocks(*rows.shape))
            return np.concatenate([np.einsum("ij,ij->i", each @ middle, each) for each in scaled] or [[]])

        # A local parameter's row of the scaled H^-1 has a part in its own block, and one through the globals.
        through = -self._follows @ inverse
        crossed = by_columns(self._own_solver(float), reduced._border) * through
        variances = (
            self._own_sandwich(reduced) + 2 * crossed.sum(axis=2) + quadratic(flat(through)).reshape(local.shape)
        )
        return self.scales**2 * self.pattern.joined(quadratic(inverse), variances)

    def _reduced(self, matrix: Blocks) -> Blocks:
        """The scaled matrix, in coordinates in which a shift of the globals takes the blocks with it, by -K."""
        shared, local = self.scales[self.pattern.shared], self._own_scales
        corner, matrix = shared[:, None] * matrix._corner * shared, matrix._with_own_scaled(local)
        scaled = local[..., None] * matrix._border * shared
        border = scaled - by_columns(matrix._own_times, self._follows)
        if local.size:
            corner = corner - flat(self._follows).T @ flat(border) - flat(scaled).T @ flat(self._follows)
        return replace(matrix, _corner=corner, _border=border)

    @property
    def _own_scales(self) -> Vectors:
        """The `(b, m)` scales of the local parameters. An empty slot keeps its one."""
        return namespace(self.scales).where(self.pattern.members < 0, 1, self.pattern.split(self.scales)[1])

    def _own_shift(self, local: Vectors) -> Vectors:
        """O times `(..., b, m)` vectors."""
        return each_block(self._own, local)

    def _own_pull(self, local: Vectors) -> Vectors:
        """O' times `(..., b, m)` vectors."""
        return each_block(self._own.swapaxes(0, 1), local)

    def _own_solver(self, dtype: DTypeLike) -> Callable[[Vectors], Vectors]:
        """On the host: a function that multiplies `(..., b, m)` vectors by own^-1, which it holds in `dtype`."""
        return partial(each_block, each_block(self._own, self._own).astype(dtype))

    def _own_variances(self) -> np.ndarray:
        """The `(b, m)` diagonal of own^-1."""
        return np.sum(self._own**2, axis=1)

    def _own_sandwich(self, meat: Blocks) -> np.ndarray:
        """The `(b, m)` diagonal of own^-1 M own^-1, where M is the own part of the scaled `meat`."""
        inverses = each_block(self._own, self._own)
        return np.sum(each_block(meat._own, inverses) * inverses, axis=1)
