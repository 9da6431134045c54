"""The one factorization: equilibrated, then Cholesky where H is symmetric and definite, LU otherwise."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hoij._runtime.threads import product

EPS = float(np.finfo(float).eps)
MAX_CONDITION = 1e13  # Of the equilibrated matrix. Beyond it, rounding can pass for a small eigenvalue.
# Of a design with columns of length one; H has its square. Beyond it, rounding leaves a fit under five digits.
MAX_DESIGN_CONDITION = 1e11
_ASYMMETRY = 1e-9  # What rounding may leave in a symmetric matrix with a diagonal of ones.
_NEAR_NULL = 100  # Times the least singular value that counts. A direction below that is named as dependent.
_BLOCK = 64  # Columns of workspace. With fewer, LAPACK inverts a large matrix several times more slowly.
INVOLVED = 1e-4  # The least share in such a direction, where that is known only roughly.


class Factor(NamedTuple):
    """H^-1 = diag(columns) @ inverse @ diag(rows), kept explicit so that applying it is a product."""

    rows: np.ndarray
    columns: np.ndarray
    inverse: np.ndarray
    condition: float
    root: np.ndarray | None  # If H is definite, H^-1 = sign * root @ root.T.
    sign: float

    def solve(self, right: np.ndarray) -> np.ndarray:
        """H^-1 applied along the last axis."""
        return product(right, (self.columns[:, None] * self.inverse * self.rows).T)

    @property
    def positive(self) -> bool:
        return self.root is not None and self.sign > 0

    def rounding(self, jacobian: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """About how far rounding in the equation moves each entry of its root."""
        scaled, size = np.abs(theta) / self.columns, np.abs(self.inverse)
        # The first bound sees which parameters are uncoupled. The second sees that the error of a residual
        # passes through only half of the conditioning.
        coupled = size @ (self.rows * (np.abs(jacobian) @ np.abs(theta)))
        halved = np.sqrt(size.max(axis=1)) * np.linalg.norm(scaled)
        return EPS * (np.abs(theta) + self.columns * np.minimum(coupled, halved))


def equilibrate(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Row and column scales that remove the units of equations and parameters; and whether H is symmetric."""
    diagonal = np.abs(np.diag(jacobian))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    scaled = scale[:, None] * jacobian * scale
    if np.abs(scaled - scaled.T).max() <= _ASYMMETRY and np.abs(scaled).max() <= 2:
        return scale, scale, True
    rows, columns = np.ones(len(jacobian)), np.ones(len(jacobian))
    for _ in range(12):  # Ruiz's iteration halves the logarithm of the imbalance each time.
        size = np.abs(rows[:, None] * jacobian * columns)
        for side, largest in ((rows, size.max(axis=1)), (columns, size.max(axis=0))):
            side /= np.sqrt(np.where(largest > 0, largest, 1))
    return rows, columns, False


def factorize(jacobian: np.ndarray) -> Factor | None:
    """The factorization, or None if H is singular to working precision."""
    rows, columns, symmetric = equilibrate(jacobian)
    scaled = rows[:, None] * jacobian * columns
    sign, root = (1.0 if scaled[0, 0] > 0 else -1.0), None
    upper, failed = lapack.dpotrf(sign * (scaled + scaled.T) / 2) if symmetric else (None, True)
    if not failed:
        half = lapack.dtrtri(upper)[0]
        inverse, root = sign * half @ half.T, columns[:, None] * half
    else:
        lu, pivots, failed = lapack.dgetrf(scaled)
        if failed:
            return None
        inverse = lapack.dgetri(lu, pivots, lwork=_BLOCK * len(lu))[0]
    condition = float(np.linalg.norm(scaled, 1) * np.linalg.norm(inverse, 1))
    return Factor(rows, columns, inverse, condition, root, sign) if condition < MAX_CONDITION else None


def dependent(jacobian: np.ndarray) -> np.ndarray:
    """The parameters that take part in the null space of a singular matrix."""
    rows, columns, _ = equilibrate(jacobian)
    _, values, vectors = np.linalg.svd(rows[:, None] * jacobian * columns)
    return involved(vectors[values <= max(_NEAR_NULL * values[0] / MAX_CONDITION, values[-1])], INVOLVED)


def dependent_columns(design: np.ndarray) -> np.ndarray:
    """The columns that take part in any linear dependence among them."""
    lengths = np.linalg.norm(design, axis=0)
    _, values, vectors = np.linalg.svd(np.linalg.qr(design / np.where(lengths > 0, lengths, 1), mode="r"))
    null = vectors[np.count_nonzero(values > values[0] / MAX_DESIGN_CONDITION) :]
    return involved(null) if len(null) else np.empty(0, int)


def involved(directions: np.ndarray, least: float = 1e-7) -> np.ndarray:
    """The coordinates that some of these directions move. A share below `least` is taken for rounding."""
    share = np.linalg.norm(directions / np.linalg.norm(directions, axis=1, keepdims=True), axis=0)
    return np.flatnonzero(share > least * share.max())
