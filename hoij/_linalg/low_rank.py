"""Taking one row's term out of a matrix that is already factorized, by Sherman and Morrison's formula.

With u = A^-1 x, the inverse of A - c x x' is A^-1 + c u u' / (1 - h), where h = c x'u is the row's leverage.
Woodbury's formula does the same for a term of rank k.
"""

from typing import Any, NamedTuple

import numpy as np

from hoij._linalg.dense import solve_each
from hoij._linalg.interface import Vectors


class Downdate(NamedTuple):
    """The matrices A - c x x' for one row or a batch of rows, in NumPy or JAX.

    `row` and `solved` have the same shape, with the vectors along `axis`. Numbers have one entry for each vector.
    """

    row: Vectors  # x
    solved: Vectors  # A^-1 x. In whitened coordinates that is x itself.
    curvature: Any  # c
    axis: int = -1

    @property
    def kept(self) -> Any:
        """1 - h: the share of A's curvature that is left in the direction of the row. At zero, A becomes singular."""
        return 1 - self.curvature * self._dot(self.solved)

    def solve_row(self, slope: Any) -> Vectors:
        """The solution for the right-hand side `slope * x`, which is the row's own gradient."""
        return self.solved * self._along(slope / self.kept)

    def solve(self, solved: Vectors) -> Vectors:
        """The solution for any right-hand side b, given `solved`, which is A^-1 b."""
        return solved + self.solve_row(self.curvature * self._dot(solved))

    def _dot(self, vectors: Vectors) -> Any:
        return (self.row * vectors).sum(axis=self.axis)

    def _along(self, numbers: Any) -> Any:
        """One number for each vector, shaped to broadcast against the vectors."""
        return numbers[..., None] if self.axis == -1 else numbers


class BlockDowndate(NamedTuple):
    """A batch of the matrices A - X' C X on the host, for a symmetric A. Each X has shape (k, D), and C (k, k)."""

    solved: np.ndarray  # X A^-1
    inner: np.ndarray  # (I - C X A^-1 X')^-1 C. It is NaN where the matrix is singular.
    kept: np.ndarray  # The least share of A's curvature that is left in any direction, and at most one.

    @classmethod
    def of(cls, rows: np.ndarray, solved: np.ndarray, curvature: np.ndarray) -> "BlockDowndate":
        """From X, X A^-1 and C."""
        spread = rows @ solved.mT
        variances, axes = np.linalg.eigh(spread)
        root = axes * np.sqrt(np.maximum(variances, 0))[:, None]
        leverage = np.maximum(np.linalg.eigvalsh(root.mT @ curvature @ root)[:, -1], 0)
        return cls(solved, solve_each(np.eye(rows.shape[1]) - curvature @ spread, curvature), 1 - leverage)

    def solve(self, solved: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The solution for each matrix's own right-hand side b, given A^-1 b and b."""
        return solved + ((self.inner @ (self.solved @ sides[..., None])).mT @ self.solved)[:, 0]
