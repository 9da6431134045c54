"""Minimising a quadratic model plus an L1 penalty, by an active-set method. Its zeros are exact.

Everything is in coordinates where each coefficient's usual curvature is one.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

# Added to the diagonal, so that dependent columns can be factorized. A step is then long in the direction that they
# leave undetermined, until one of them reaches zero. The later values are for rounding in a large matrix.
_RIDGES = (1e-13, 1e-11, 1e-9)
SINGULAR = 1e-11  # A direction with less curvature is undetermined. The first ridge takes 1% from a step above it.
ENTERS = 1 + 1e-12  # Times its penalty: the gradient at which a zero is set free. Less could be rounding.
TIED = 1 - 1e-8  # With this much, a zero could as well be free: the penalty only just holds it.
_LEAST_ENTERING, _ENTERING_SHARE = 8, 0.25  # Of the active ones. Of many that enter at once, most leave again.
_HALVINGS = 2.0 ** -np.arange(8)


class CurvesDown(Exception):
    """The model is not convex among the active coefficients."""


class Model(NamedTuple):
    """`gradient @ d + d @ hessian @ d / 2 + l1 @ abs(theta + d)`, for a step d."""

    theta: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    l1: np.ndarray

    def moved_to(self, theta: np.ndarray) -> "Model":
        return self._replace(theta=theta, gradient=self.gradient + self.hessian @ (theta - self.theta))

    def undetermined(self) -> np.ndarray:
        """At the minimum: orthonormal rows that span the directions in which it is not unique."""
        loose = np.flatnonzero((self.theta != 0) | (np.abs(self.gradient) >= TIED * self.l1))
        block = _block(self.hessian, loose)
        # It can be factorized without that much curvature exactly if every direction has more.
        if not len(loose) or not lapack.dpotrf(block - SINGULAR * np.eye(len(loose)), overwrite_a=True)[1]:
            return np.empty((0, len(self.theta)))
        values, vectors = np.linalg.eigh(block)
        directions = np.zeros((max(int(np.sum(values < SINGULAR)), 1), len(self.theta)))
        directions[:, loose] = vectors[:, : len(directions)].T
        return directions


def minimise(model: Model, rounds: int, rank: int) -> tuple[Model, bool]:
    """The model at a lower point, and whether that is its minimum. At most `rank` columns are independent.

    Each round sets free the zeros whose gradient exceeds their penalty, takes Newton's step with all signs fixed, and
    stops at zero whatever would change sign.
    """
    free, at_bottom, may_enter = model.l1 == 0, False, True
    for _ in range(rounds):
        signs = np.sign(model.theta)
        active = (signs != 0) | free
        entering = _entering(model, active, rank) if may_enter else np.empty(0, int)
        if at_bottom and not len(entering):
            return model, True
        signs[entering], active[entering] = -np.sign(model.gradient[entering]), True
        theta, length, stopped = _descend(model, np.flatnonzero(active), signs * ~free)
        if at_bottom and not stopped and not theta[entering].any():  # Only rounding made them want to.
            return model, True
        model, at_bottom, may_enter = model.moved_to(theta), not stopped, length == 1
    return model, False


def _entering(model: Model, active: np.ndarray, rank: int) -> np.ndarray:
    excess = np.abs(model.gradient) - ENTERS * model.l1
    wanting, count = np.flatnonzero((excess > 0) & ~active), int(active.sum())
    most = max(min(max(_LEAST_ENTERING, int(_ENTERING_SHARE * count)), rank - count), 1)
    return wanting if len(wanting) <= most else wanting[np.argsort(-excess[wanting])[:most]]


def _descend(model: Model, active: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """A lower theta; the share of Newton's step that it is; and whether anything stopped at zero.

    A sign of zero is that of a coefficient which may have either.
    """
    theta, own, block = model.theta[active], signs[active], _block(model.hessian, active)
    slope = model.gradient[active] + model.l1[active] * own
    step = -_solve(block, slope)
    moved, crossing = model.theta.copy(), own * (theta + step) < 0
    if not crossing.any():
        moved[active] += step
        return moved, 1.0, False
    stops = np.full(len(step), np.inf)
    stops[crossing] = -theta[crossing] / step[crossing]
    # Up to the first stop the model falls. Beyond it the path bends, and the best of some points on it is taken.
    lengths = np.concatenate([np.sort(stops[crossing & (theta != 0)])[: len(_HALVINGS)], _HALVINGS])[:, None]
    steps = np.where(lengths >= stops, -theta, lengths * step)
    changes = np.einsum("ij,ij->i", steps, slope + steps @ block / 2)
    best = np.argmin(changes) if changes.min() < 0 else 0
    if changes[best] >= 0 and not stops.all():  # The path bends at once, where a zero was set free in vain.
        return _descend(model, active[stops > 0], signs)
    moved[active] += steps[best]
    return moved, lengths[best, 0], True


def _block(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return matrix if len(chosen) == len(matrix) else matrix.take(chosen, 0).take(chosen, 1)


def _solve(block: np.ndarray, side: np.ndarray) -> np.ndarray:
    for ridge in _RIDGES if len(side) else ():
        shifted = block.copy()
        shifted.flat[:: len(side) + 1] += ridge
        _, solution, failed = lapack.dposv(shifted.T, side, lower=True, overwrite_a=True)
        if not failed:
            return solution
    if len(side):
        raise CurvesDown
    return side
