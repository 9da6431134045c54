"""Factorizing the fit's Hessian H on the host, if it is of the blocks kind or a chain. It must be positive definite.

`blocks.py` defines the corner, border and own parts of H, and `block_frame.py` the square root that is made here.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np
from scipy.linalg import lapack

from hoij._linalg.block_frame import BlockFrame
from hoij._linalg.blocks import SMALL_BLOCK, Blocks, by_columns, flat
from hoij._linalg.chain import Chain
from hoij._linalg.chain_frame import ChainFrame
from hoij._linalg.equilibrated import EPS, diagonal_scale
from hoij._linalg.interface import Factor
from hoij._runtime.blas import serial_blas
from hoij._runtime.devices import aligned_empty

_POWER_STEPS = 6  # They find an extreme eigenvalue to within a small factor, and one that stands apart exactly.


@dataclass(frozen=True, eq=False)
class BlockInverse(Factor):
    """The factor of the fit's H on the host. It answers what the search for a root asks of `equilibrated.Inverse`."""

    condition: float  # An estimate of the condition number of the scaled H.
    _root: BlockFrame

    @classmethod
    def of(cls, matrix: Blocks, shift: float = 0.0) -> "BlockInverse | None":
        """The factor, or None unless H is positive definite. `shift` is added to the diagonal of the scaled H."""
        scales = diagonal_scale(matrix)
        try:
            with serial_blas(len(matrix._own)):
                frame = _own_frame(matrix, scales, shift)
        except np.linalg.LinAlgError:
            return None
        shared = scales[matrix.pattern.shared]
        half = by_columns(frame._own_pull, frame._own_scales[..., None] * matrix._border * shared)
        # The corner may take gigabytes, so all the work on it is in one array. LAPACK sees that array's transpose.
        corner = np.multiply(matrix._corner, shared, out=aligned_empty(matrix._corner.shape, float))
        corner *= shared[:, None]
        corner[np.diag_indices(len(corner))] += shift
        if half.size:
            corner -= flat(half).T @ flat(half)
        if lapack.dpotrf(corner.T, lower=True, overwrite_a=True)[1]:
            return None
        lapack.dtrtri(corner.T, lower=True, overwrite_c=True)
        frame = replace(frame, _corner=corner, _follows=np.ascontiguousarray(by_columns(frame._own_shift, half)))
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


def _own_frame(matrix: Blocks, scales: np.ndarray, shift: float) -> BlockFrame:
    """A frame that has only its own part so far. It raises unless that part of H is positive definite."""

    def inverted(pivots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The inverse of each block, and a square root of that."""
        root = np.linalg.inv(np.linalg.cholesky(pivots + shift * np.eye(pivots.shape[-1]))).mT
        return root @ root.mT, root

    frame = BlockFrame(None, matrix.pattern, scales, None, None, None)
    scaled = matrix._with_own_scaled(frame._own_scales)
    if matrix.pattern.chained:
        links, _, roots = cast(Chain, scaled)._eliminated(inverted)
        return ChainFrame(None, matrix.pattern, scales, None, None, roots, links, cast(Chain, matrix))
    own = inverted(scaled._own.transpose(2, 0, 1))[1].transpose(1, 2, 0)
    # `each_block` reads large blocks one by one, and small ones entry by entry.
    return replace(frame, _own=own if len(own) > SMALL_BLOCK else np.ascontiguousarray(own))


def _weakest(frame: BlockFrame) -> tuple[float, np.ndarray]:
    """The largest eigenvalue of the inverse of the scaled H, and its eigenvector."""
    return _dominant(lambda vector: frame.solve(vector / frame.scales) / frame.scales, len(frame.scales))


def _dominant(times: Callable[[np.ndarray], np.ndarray], size: int) -> tuple[float, np.ndarray]:
    """About the largest eigenvalue of a positive definite matrix, and its eigenvector, by the power method."""
    vector = np.random.default_rng(0).normal(size=size)
    for _ in range(_POWER_STEPS):
        vector = times(vector / np.linalg.norm(vector))
    return float(np.linalg.norm(vector)), vector
