"""The memory of L-BFGS for a batch of problems on the host: what recent steps have shown of each one's Hessian J.

Each problem has a first guess J0 of J. A vector is *solved* once it has been multiplied by J0^-1. Vectors have shape
(batch, D), and numbers have one entry for each problem.
"""

from typing import NamedTuple

import numpy as np

from hoij._linalg.batches import dot

MEMORY = 6  # The number of steps that are remembered.


class Secant(NamedTuple):
    """One step, and its effect on the gradient."""

    move: np.ndarray
    change: np.ndarray  # J times the move.
    solved: np.ndarray  # J0^-1 times the change.
    weight: np.ndarray  # 1 / (move @ change), or zero for a problem that is to ignore this step.

    @property
    def inverse_norm(self) -> np.ndarray:
        """A lower bound on the norm of J^-1 J0, from this step alone. It is zero where the step is ignored."""
        return np.where(self.weight > 0, 1 / (self.weight * dot(self.change, self.solved)), 0)


def quasi_newton_step(secants: list[Secant], gradient: np.ndarray, solved: np.ndarray) -> np.ndarray:
    """An estimate of J^-1 times the `gradient`, by the two-loop recursion. `solved` is J0^-1 times the gradient."""
    rest, step, shares = gradient, solved, []
    for secant in reversed(secants):
        shares.append(share := (secant.weight * dot(secant.move, rest))[:, None])
        step = step - share * secant.solved
        if secant is not secants[0]:
            rest = rest - share * secant.change
    for secant, share in zip(secants, reversed(shares), strict=True):
        step += (share - (secant.weight * dot(secant.change, step))[:, None]) * secant.move
    return step
