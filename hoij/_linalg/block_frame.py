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
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import DTypeLike
from scipy.linalg import lapack

from hoij._inputs.matrices import blocks
from hoij._linalg.blocks import Blocks, Pattern, block_columns, each_block, flat, to_globals, to_locals
from hoij._linalg.equilibrated import EPS, diagonal_scale
from hoij._linalg.interface import Factor, Frame, Vectors, namespace
from hoij._runtime.devices import aligned_empty

_POWER_STEPS = 6  # They find an extreme eigenvalue to within a small factor, and one that stands apart exactly.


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
        local = each_block(self._own, local) - to_locals(self._follows, shared)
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
        return self.pattern.joined(shared, each_block(self._own.swapaxes(0, 1), local))

    def precondition(self, residuals: Vectors) -> Vectors:
        return self.pull(residuals)

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def reach(self) -> np.ndarray:
        local = np.sum(self._own**2, axis=1) + np.sum((self._follows @ self._corner) ** 2, axis=2)
        return self.scales * np.sqrt(self.pattern.joined(np.einsum("ij,ij->i", self._corner, self._corner), local))

    @property
    def axis_lengths(self) -> Vectors:
        shared, local = self.pattern.split(self.scales**2)
        squares = shared @ self._corner**2 + to_globals((self._follows @ self._corner) ** 2, local)
        return self.pattern.joined(squares, each_block(self._own.swapaxes(0, 1) ** 2, local)) ** 0.5

    def normalised(self) -> Self:
        return replace(self, origin=None, scales=self.scales / self.reach)

    def solver(self, dtype: DTypeLike) -> Callable[[np.ndarray], np.ndarray]:
        """`solve` for many uses on the host. Without blocks it forms H^-1 in `dtype`, and then takes one product."""
        if self._own.size:
            return self.solve
        root, scales = self._corner.astype(dtype, copy=False), self.scales
        inverse = root @ root.T

        def solve(vectors: np.ndarray) -> np.ndarray:
            scaled = (scales * vectors).reshape(-1, len(scales))
            sizes = np.abs(scaled).max(axis=1, keepdims=True) + np.finfo(float).tiny  # So that float32 can hold them.
            return ((scaled / sizes).astype(dtype) @ inverse * sizes * scales).reshape(vectors.shape)

        return solve

    def whitened(self, matrix: Blocks) -> Blocks:
        """B' `matrix` B, for a matrix in theta that has the frame's pattern."""
        reduced, root = self._reduced(matrix), self._own.swapaxes(0, 1)
        border = block_columns(root, reduced._border @ self._corner)
        own = each_block(root, each_block(root, reduced._own).swapaxes(0, 1))
        return Blocks(self.pattern, self._corner.T @ reduced._corner @ self._corner, border, own)

    def sandwich_diagonal(self, meat: Blocks) -> np.ndarray:
        """The diagonal of H^-1 `meat` H^-1, on the host, for a matrix in theta that has the frame's pattern."""
        shared, local = self.pattern.split(self.scales)
        reduced = self._reduced(meat) if self._own.size else meat
        # Without blocks the scales go with the inverse, which spares a copy of the meat.
        inverse, factors = self._corner @ self._corner.T, 1 if self._own.size else shared

        def quadratic(rows: np.ndarray) -> np.ndarray:
            scaled = (factors * rows[part] for part in blocks(*rows.shape))
            return np.concatenate([np.einsum("ij,ij->i", each @ reduced._corner, each) for each in scaled] or [[]])

        # A local parameter's row of the scaled H^-1 has a part in its own block, and one through the globals.
        own, through = each_block(self._own, self._own), -self._follows @ inverse
        variances = np.sum(each_block(reduced._own, own) * own, axis=1) + quadratic(flat(through)).reshape(local.shape)
        variances += 2 * np.sum(block_columns(own, reduced._border) * through, axis=2)
        return self.scales**2 * self.pattern.joined(quadratic(inverse), variances)

    def _reduced(self, matrix: Blocks) -> Blocks:
        """The scaled matrix, in coordinates in which a shift of the globals takes the blocks with it, by -K."""
        shared, local = self.pattern.split(self.scales)
        own = namespace(local).where(self.pattern.members < 0, 1, local)  # An empty slot keeps its one.
        corner, own = shared[:, None] * matrix._corner * shared, own[:, None] * matrix._own * own
        scaled = local[..., None] * matrix._border * shared
        border = scaled - block_columns(own, self._follows)
        if own.size:
            corner = corner - flat(self._follows).T @ flat(border) - flat(scaled).T @ flat(self._follows)
        return Blocks(self.pattern, corner, border, own)


@dataclass(frozen=True, eq=False)
class BlockInverse(Factor):
    """The factor of the fit's H on the host. It answers what the search for a root asks of `equilibrated.Inverse`."""

    condition: float  # An estimate of the condition number of the scaled H.
    _root: BlockFrame

    @classmethod
    def of(cls, matrix: Blocks, shift: float = 0.0) -> "BlockInverse | None":
        """The factor, or None unless H is positive definite. `shift` is added to the diagonal of the scaled H."""
        pattern, scales = matrix.pattern, diagonal_scale(matrix)
        shared, local = pattern.split(scales)
        local[pattern.members < 0] = 1
        try:
            own = (local[:, None] * matrix._own * local).transpose(2, 0, 1) + shift * np.eye(len(local))
            inverse_factors = np.linalg.inv(np.linalg.cholesky(own)).transpose(1, 2, 0)
        except np.linalg.LinAlgError:
            return None
        half = block_columns(inverse_factors, local[..., None] * matrix._border * shared)
        # The corner may take gigabytes, so all the work on it is in one array. LAPACK sees that array's transpose.
        corner = np.multiply(matrix._corner, shared, out=aligned_empty(matrix._corner.shape, float))
        corner *= shared[:, None]
        corner[np.diag_indices(len(corner))] += shift
        if half.size:
            corner -= flat(half).T @ flat(half)
        if lapack.dpotrf(corner.T, lower=True, overwrite_a=True)[1]:
            return None
        lapack.dtrtri(corner.T, lower=True, overwrite_c=True)
        own = np.ascontiguousarray(inverse_factors.swapaxes(0, 1))
        frame = BlockFrame(None, pattern, scales, corner, block_columns(own, half), own)
        largest = _dominant(lambda vector: scales * matrix.times(scales * vector), len(scales))[0]
        return cls(largest * _weakest(frame)[0], frame)

    @property
    def scales(self) -> np.ndarray:
        """The unit of each parameter in which H has a diagonal of ones, of shape (D,)."""
        return self._root.scales

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return self._root.solve(vectors)

    def is_positive(self, least: Any = 0.0) -> bool:
        return True

    def weakest_direction(self) -> np.ndarray:
        """A direction of the scaled parameters in which H has about its least curvature."""
        return _weakest(self._root)[1]

    def rounding(self, jacobian: Blocks, theta: np.ndarray) -> np.ndarray:
        """About how far rounding in the equation moves each entry of its root `theta`."""
        return EPS * (np.abs(theta) + self._root.reach * np.linalg.norm(theta / self.scales))

    def frame(self, origin: np.ndarray) -> BlockFrame:
        """Whitened coordinates about `origin`."""
        return replace(self._root, origin=origin)


def _weakest(frame: BlockFrame) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of the inverse of the scaled H, and its eigenvector."""
    return _dominant(lambda vector: frame.solve(vector / frame.scales) / frame.scales, len(frame.scales))


def _dominant(times: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[float, np.ndarray]:
    """About the largest eigenvalue of a positive definite matrix, and its eigenvector, by the power method."""
    vector = np.random.default_rng(0).normal(size=size)
    for _ in range(_POWER_STEPS):
        vector = times(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector)), vector
