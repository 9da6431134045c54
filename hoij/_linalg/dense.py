"""The dense kind of factorization: a Jacobian as a full matrix, its Cholesky and LU factors, and a dense frame."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import linalg
from scipy.linalg import lapack

from hoij._linalg.interface import Factor, Frame, Operator, Vectors, namespace
from hoij._runtime.threads import product


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Dense(Operator):
    """An `Operator` that holds its `(D, D)` matrix."""

    _matrix: Any

    takes_batch = True

    def times(self, vectors: Vectors) -> Vectors:
        return _times(self._matrix, vectors)

    def diagonal(self) -> Vectors:
        return self._matrix.diagonal(axis1=-2, axis2=-1)

    def transposed(self) -> "Dense":
        return Dense(self._matrix.mT)

    def shifted(self, shift: Any) -> "Dense":
        xp = namespace(self._matrix, shift)
        return Dense(self._matrix + xp.asarray(shift)[..., None, None] * xp.eye(self._matrix.shape[-1]))

    def factorize(self, *, definite: bool = False) -> Factor:
        if self._matrix.ndim > 2:
            return _BatchFactor(self._matrix, _pivots(self._matrix) if definite else None)
        if definite:
            return _Cholesky(linalg.cholesky(self._matrix, symmetrize_input=False))
        return _LU(*linalg.lu(self._matrix))

    def as_matrix(self) -> Any:
        return self._matrix


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Cholesky(Factor):
    _lower: Array  # It is NaN throughout unless the matrix is positive definite.

    def solve(self, vectors: Vectors) -> Vectors:
        half = linalg.triangular_solve(self._lower, jnp.atleast_2d(vectors), lower=True, transpose_a=True)
        return linalg.triangular_solve(self._lower, half, lower=True).reshape(vectors.shape)

    def is_positive(self, least: Any = 0.0) -> Array:
        return jnp.all(jnp.diag(self._lower) ** 2 > least)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LU(Factor):
    _triangles: Array  # Both factors in one matrix, as LAPACK keeps them.
    _swaps: Array  # The row that each row was swapped with.
    _permutation: Array  # The order of the rows after all the swaps.

    def solve(self, vectors: Vectors) -> Vectors:
        sides = jnp.atleast_2d(vectors).T[self._permutation]
        half = linalg.triangular_solve(self._triangles, sides, left_side=True, lower=True, unit_diagonal=True)
        return linalg.triangular_solve(self._triangles, half, left_side=True, lower=False).T.reshape(vectors.shape)

    def is_positive(self, least: Any = 0.0) -> Array:
        swapped = self._swaps != jnp.arange(len(self._swaps))
        return jnp.sum((jnp.diag(self._triangles) < 0) != swapped) % 2 == 0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _BatchFactor(Factor):
    """The factor of a `Dense` batch. NumPy keeps no factorization of a batch, so each question makes its own."""

    _matrices: np.ndarray
    _cholesky_pivots: np.ndarray | None  # Given if the matrices were to be definite.

    def solve(self, vectors: Vectors) -> Vectors:
        return solve_each(self._matrices, vectors.mT).mT

    def is_positive(self, least: Any = 0.0) -> np.ndarray:
        if self._cholesky_pivots is None:
            return np.linalg.slogdet(self._matrices).sign >= 0
        return np.all(self._cholesky_pivots > np.asarray(least)[..., None], axis=-1)


def _pivots(matrices: np.ndarray) -> np.ndarray:
    """The `(B, D)` pivots of each matrix's Cholesky factorization, which are NaN unless it is positive definite."""
    try:
        return np.linalg.cholesky(matrices).diagonal(axis1=1, axis2=2) ** 2
    except np.linalg.LinAlgError:  # NumPy does not say which matrix failed.
        factors = (lapack.dpotrf(matrix, lower=True) for matrix in matrices)
        return np.array([lower.diagonal() ** 2 * (np.nan if failed else 1) for lower, failed in factors])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class DenseFrame(Frame):
    """A `Frame` that holds B and L as `(D, D)` matrices, so that applying either is one product."""

    origin: Any
    _basis: Any  # B
    _left: Any  # L

    @classmethod
    def identity(cls, size: int) -> Self:
        """The frame in which z is theta itself."""
        return cls(np.zeros(size), np.eye(size), np.eye(size))

    def shift(self, moves: Vectors) -> Vectors:
        return _times(self._basis, moves)

    def move(self, shifts: np.ndarray) -> np.ndarray:
        return np.linalg.solve(self.normalised()._basis, (shifts / self.reach).T).T

    def pull(self, gradients: Vectors) -> Vectors:
        return _times(self._basis.T, gradients)

    def precondition(self, residuals: Vectors) -> Vectors:
        return _times(self._left, residuals)

    @property
    def symmetric(self) -> bool:
        return np.array_equal(self._left, self._basis.T)

    @property
    def reach(self) -> np.ndarray:
        return np.linalg.norm(self._basis, axis=1)

    @property
    def axis_lengths(self) -> Vectors:
        return (self._basis**2).sum(axis=0) ** 0.5

    def normalised(self) -> "DenseFrame":
        return DenseFrame(None, self._basis / self.reach[:, None], None)

    def composed(self, inner: "DenseFrame") -> "DenseFrame":
        """The frame of theta that results from taking `inner`, which is a frame of this one's z."""
        basis = self._basis @ inner._basis
        left = basis.T if self.symmetric and inner.symmetric else inner._left @ self._left
        return DenseFrame(self.theta(inner.origin), basis, left)

    def transformed(self, change: Callable[[np.ndarray], np.ndarray]) -> "DenseFrame":
        """For a symmetric frame: the same coordinates z for the parameters `change(theta)`, which is linear."""
        basis = change(self._basis.T).T
        return DenseFrame(change(self.origin), basis, basis.T)

    def most_shift(self, errors: np.ndarray) -> np.ndarray:
        """A bound on the error in each parameter, given one on the error in each coordinate of z."""
        return np.abs(self._basis) @ errors

    def most_move(self, errors: np.ndarray) -> np.ndarray:
        """A bound on the error in each coordinate of z, given one on the error in each parameter."""
        return np.abs(np.linalg.inv(self.normalised()._basis)) @ (errors / self.reach)

    @property
    def condition(self) -> float:
        """The condition number of B, with the units of the parameters taken out."""
        return float(np.linalg.cond(self.normalised()._basis))


def solve_each(systems: np.ndarray, sides: np.ndarray) -> np.ndarray:
    """Solve a `(B, k, k)` stack for `(B, k, m)` sides. A singular system gets NaN, where NumPy would refuse all."""
    try:
        return np.linalg.solve(systems, sides)
    except np.linalg.LinAlgError:
        if len(systems) == 1:
            return np.full(sides.shape, np.nan)
        pairs = zip(systems, sides, strict=True)
        return np.concatenate([solve_each(system[None], side[None]) for system, side in pairs])


def _times(matrix: Any, vectors: Vectors) -> Vectors:
    if vectors.ndim == 1:
        return matrix @ vectors
    return product(vectors, matrix.mT) if isinstance(vectors, np.ndarray) else vectors @ matrix.mT
