"""The dense factorization of the fit's Jacobian H, on the host, and the diagnosis of one that is singular.

H is first equilibrated, which takes out the units of the equations and the parameters. It is then inverted through
Cholesky's factor if it is symmetric and definite, and through LU otherwise.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import lapack

from hoij._linalg.dense import DenseFrame
from hoij._linalg.interface import Factor
from hoij._runtime.threads import product

EPS = float(np.finfo(float).eps)
# The largest condition number of an equilibrated H. Beyond it, rounding can pass for a small eigenvalue.
MAX_CONDITION = 1e13
# The largest condition number of a design with columns of length one; H has its square. Beyond it, rounding leaves a
# fit under five digits.
MAX_DESIGN_CONDITION = 1e11
_ASYMMETRY = 1e-9  # What rounding may leave in a symmetric matrix with a diagonal of ones.
# A direction is named as dependent if its singular value is below so many times the least that `MAX_CONDITION` allows.
_NEAR_NULL = 100
_BLOCK = 64  # The columns of LAPACK's workspace. With fewer, it inverts a large matrix several times more slowly.
INVOLVED = 1e-4  # The least share of a parameter in a null direction that is known only approximately. See `involved`.
_LEAST_SPREAD = 1e-10  # The rows have no influence on a parameter whose spread is below this share of the largest.
_CORRELATION_RIDGE = 1e-6  # Added to the correlations of the influence values, which may be linearly dependent.


@dataclass(frozen=True, eq=False)
class Inverse(Factor):
    """A factor that holds H^-1 = diag(scales) @ _scaled_inverse @ diag(_row_scales), so that solving is one product."""

    scales: np.ndarray  # The unit of each parameter in which H is balanced, of shape (D,).
    condition: float  # The condition number of the equilibrated matrix.
    _row_scales: np.ndarray
    _scaled_inverse: np.ndarray
    _square_root: np.ndarray | None  # If H is definite, H^-1 = _sign * _square_root @ _square_root.T.
    _sign: float

    @cached_property
    def _inverse(self) -> np.ndarray:
        return self.scales[:, None] * self._scaled_inverse * self._row_scales

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        return product(vectors, self._inverse.T)

    def is_positive(self, least: Any = 0.0) -> bool:
        """Whether H is positive definite. `factorize` has judged its pivots already, by its condition number."""
        return self.definite and self._sign > 0

    @property
    def definite(self) -> bool:
        """Whether H is symmetric, and is positive or negative definite."""
        return self._square_root is not None

    def inverse_diagonal(self) -> np.ndarray:
        """The diagonal of H^-1, of shape (D,)."""
        return np.diag(self._inverse)

    def rounding(self, jacobian: np.ndarray, theta: np.ndarray) -> np.ndarray:
        """About how far rounding in the equation moves each entry of its root `theta`, at which H is `jacobian`."""
        scaled, size = np.abs(theta) / self.scales, np.abs(self._scaled_inverse)
        # The first bound sees which parameters are uncoupled. The second sees that the error of a residual
        # passes through only half of the conditioning.
        coupled = size @ (self._row_scales * (np.abs(jacobian) @ np.abs(theta)))
        halved = np.sqrt(size.max(axis=1)) * np.linalg.norm(scaled)
        return EPS * (np.abs(theta) + self.scales * np.minimum(coupled, halved))

    def frame(self, origin: np.ndarray, influence: np.ndarray | None = None) -> DenseFrame:
        """Whitened coordinates about `origin`, in which the refits' Jacobians are as symmetric as can be arranged.

        Unless H is definite, it has no square root to split it evenly. The coordinates then make the rows' `(n, D)`
        `influence` values round, and those must be given.
        """
        if self._square_root is not None:
            return DenseFrame(origin, self._square_root, self._sign * self._square_root.T)
        assert influence is not None
        spread = np.linalg.norm(influence, axis=0)
        largest = np.max(spread / self.scales)
        usable = spread > _LEAST_SPREAD * self.scales * largest
        spread = np.where(usable, spread, self.scales * (largest or 1.0))
        correlation = (influence / spread).T @ (influence / spread)
        root = np.linalg.cholesky(correlation + np.diag(np.where(usable, _CORRELATION_RIDGE, 1.0)))
        return DenseFrame(origin, spread[:, None] * root, np.linalg.solve(root, self._inverse / spread[:, None]))


def diagonal_scale(jacobian: Any) -> np.ndarray:
    """The units of the parameters in which H's diagonal entries have a magnitude of one, unless they are zero."""
    diagonal = np.abs(jacobian.diagonal())
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))


def equilibrate(jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray, bool]:
    """Row and column scales that remove the units of equations and parameters; and whether H is symmetric."""
    scale = diagonal_scale(jacobian)
    scaled = scale[:, None] * jacobian * scale
    if np.abs(scaled - scaled.T).max() <= _ASYMMETRY and np.abs(scaled).max() <= 2:
        return scale, scale, True
    rows, columns = np.ones(len(jacobian)), np.ones(len(jacobian))
    for _ in range(12):  # Ruiz's iteration halves the logarithm of the imbalance each time.
        size = np.abs(rows[:, None] * jacobian * columns)
        for side, largest in ((rows, size.max(axis=1)), (columns, size.max(axis=0))):
            side /= np.sqrt(np.where(largest > 0, largest, 1))
    return rows, columns, False


def factorize(jacobian: np.ndarray) -> Inverse | None:
    """The factorization, or None if H is singular to working precision."""
    if not len(jacobian):  # An L1 penalty can leave no coefficient.
        return Inverse(np.empty(0), 1.0, np.empty(0), jacobian, jacobian, 1.0)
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
    return Inverse(columns, condition, rows, inverse, root, sign) if condition < MAX_CONDITION else None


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
