"""Whitened coordinates for a fit whose Hessian H is a chain of blocks.

`block_frame.py` defines the square root B of H^-1 and its part O, and `chain.py` defines the links F and the pivots S.
Here O is (I + F)'^-1 times a square root of S^-1. That is not sparse, so a refit's Jacobian J is never whitened entry
by entry. It stays in theta, and the frame is applied to whatever it multiplies or solves for.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, cast

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._linalg.block_frame import BlockFrame
from hoij._linalg.blocks import Blocks, block_rows, from_block_rows, whole_matrix
from hoij._linalg.chain import Chain, back, down, inverse_diagonal, solve_own
from hoij._linalg.interface import Factor, Operator, Vectors

_COMPLEX_STEP = 1e-30  # Relative to the largest entry. A complex step has no cancellation, and so can be this short.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ChainFrame(BlockFrame):
    """A `BlockFrame` whose `_own` is the `(m, b, b)` stack of square roots of S^-1."""

    _links: Any
    _fits_hessian: Chain  # H, in theta.

    def move(self, shifts: Vectors) -> Vectors:
        return self.pull(self._fits_hessian.times(shifts))

    @property
    def axis_lengths(self) -> Vectors:
        """The lengths that go with the diagonal that `whitened` reports."""
        return self.scales

    def normalised(self) -> Self:
        return replace(super().normalised(), _fits_hessian=cast(Chain, None))

    def whitened(self, matrix: Blocks) -> Operator:
        return _Whitened(cast(Chain, matrix), self)

    def _own_shift(self, local: Vectors) -> Vectors:
        return from_block_rows(back(self._links, block_rows(local) @ self._own.mT), local.shape)

    def _own_pull(self, local: Vectors) -> Vectors:
        return from_block_rows(down(self._links, block_rows(local)) @ self._own, local.shape)

    def _own_solver(self, dtype: DTypeLike) -> Callable[[Vectors], Vectors]:
        return partial(solve_own, self._links.astype(dtype), (self._own @ self._own.mT).astype(dtype))

    def _own_variances(self) -> np.ndarray:
        return inverse_diagonal(self._links, self._own @ self._own.mT)

    def _own_sandwich(self, meat: Blocks) -> np.ndarray:
        """own^-1 M own^-1 is minus the derivative of (own + t M)^-1 in t, which a complex step gives."""
        step = _COMPLEX_STEP / (np.abs(meat._own).max() or 1)
        tilted = _plus(self._fits_hessian._with_own_scaled(self._own_scales), 1j * step, cast(Chain, meat))
        links, inverses, _ = tilted._eliminated(lambda pivot: (np.linalg.inv(pivot), np.zeros(())))
        return -inverse_diagonal(links, inverses).imag / step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Whitened(Operator):
    """B' J B, for a matrix J in theta."""

    _matrix: Chain
    _chain_frame: ChainFrame

    def times(self, vectors: Vectors) -> Vectors:
        return self._chain_frame.pull(self._matrix.times(self._chain_frame.shift(vectors)))

    def diagonal(self) -> Vectors:
        """Each parameter's curvature as a share of that at the fit, which stands in for the true diagonal."""
        return self._matrix.diagonal() / self._chain_frame._fits_hessian.diagonal()

    def transposed(self) -> Self:
        return self

    def shifted(self, shift: Any) -> Self:
        return replace(self, _matrix=_plus(self._matrix, shift, self._chain_frame._fits_hessian))

    def factorize(self, *, definite: bool = False) -> Factor:
        return _WhitenedFactor(self._matrix.factorize(definite=definite), self._chain_frame)

    def as_matrix(self) -> Any:
        return whole_matrix(self, self._matrix.pattern)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _WhitenedFactor(Factor):
    _factor_in_theta: Factor
    _chain_frame: ChainFrame

    def solve(self, vectors: Vectors) -> Vectors:
        frame = self._chain_frame
        return frame.move(self._factor_in_theta.solve(frame._fits_hessian.times(frame.shift(vectors))))

    def is_positive(self, least: Any = 0.0) -> Any:
        """The pivots are in theta, where `least` means nothing. A caller's probes show whether J is nearly singular."""
        return self._factor_in_theta.is_positive()


def _plus(matrix: Chain, factor: Any, other: Chain) -> Chain:
    """`matrix` + `factor` * `other`."""
    parts = ("_corner", "_border", "_own", "_below")
    return replace(matrix, **{part: getattr(matrix, part) + factor * getattr(other, part) for part in parts})
