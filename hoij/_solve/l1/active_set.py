"""Minimising a quadratic model plus an L1 penalty within bounds, by an active-set method.

A coefficient is *held* if it is at a bound, or is a penalised zero. Such values are exact. Any other coefficient is
*active*. Everything is in coordinates where each coefficient's usual curvature is one (see `Descent.usual` in
`proximal.py`).
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hoij._problem.bounds import Box

# Added to the diagonal, so that dependent columns can be factorized. A step is then long in the direction that they
# leave undetermined, until one of them reaches zero. The later values are for rounding in a large matrix.
_RIDGES = (1e-13, 1e-11, 1e-9)
SINGULAR = 1e-11  # A direction with less curvature is undetermined. The first ridge takes 1% from a step above it.
# A zero becomes active once its gradient exceeds this multiple of its penalty. Less could be rounding.
ENTERS = 1 + 1e-12
# With a gradient of this multiple of its penalty, a zero could as well be active: the penalty only just holds it.
TIED = 1 - 1e-8
_TIED_AT_BOUND = 1e-10  # So could one at a bound, if its slope is below this share of the largest coefficient.
# In one round, so many zeros may enter, or this share of the active count if that is more. Of many that enter at once,
# most leave again.
_LEAST_ENTERING, _ENTERING_SHARE = 8, 0.25
_HALVINGS = 2.0 ** -np.arange(8)  # The shares of Newton's step that are tried if some sign would change.


class CurvesDown(Exception):
    """The model is not convex among the active coefficients."""


class Model(NamedTuple):
    """The objective `gradient @ d + d @ hessian @ d / 2 + l1 @ abs(theta + d)`, as a function of a step d."""

    theta: np.ndarray
    gradient: np.ndarray
    hessian: np.ndarray
    l1: np.ndarray
    box: Box

    @property
    def held(self) -> np.ndarray:
        return ((self.theta == 0) & (self.l1 > 0)) | self.box.holds(self.theta)

    def gain(self, share: float) -> np.ndarray:
        """How fast the objective falls as each coefficient moves, if a zero's penalty is taken at this `share`.

        It is negative if the objective rises whichever way the coefficient may go.
        """
        slopes = self.gradient + self.l1 * np.sign(self.theta)
        return np.where(self.box.blocks(self.theta, slopes), -1, 1) * np.abs(slopes) - share * self.l1 * (
            self.theta == 0
        )

    def moved_to(self, theta: np.ndarray) -> "Model":
        """The same objective up to a constant, expanded around another theta."""
        return self._replace(theta=theta, gradient=self.gradient + self.hessian @ (theta - self.theta))

    def undetermined(self) -> np.ndarray:
        """For a model at its minimum: orthonormal rows that span the directions in which that is not unique."""
        rounding = _TIED_AT_BOUND * np.abs(self.theta).max(initial=0) * (self.l1 == 0)
        loose = np.flatnonzero(~self.held | ((self.gain(TIED) >= -rounding) & (self.box.low < self.box.high)))
        block = _block(self.hessian, loose)
        # The shifted block has a Cholesky factor exactly if every eigenvalue exceeds `SINGULAR`.
        if not len(loose) or not lapack.dpotrf(block - SINGULAR * np.eye(len(loose)), overwrite_a=True)[1]:
            return np.empty((0, len(self.theta)))
        values, vectors = np.linalg.eigh(block)
        directions = np.zeros((max(int(np.sum(values < SINGULAR)), 1), len(self.theta)))
        directions[:, loose] = vectors[:, : len(directions)].T
        return directions


def minimise(model: Model, rounds: int, rank: int) -> tuple[Model, bool]:
    """Return the model moved to a lower point, and whether that is its minimum. At most `rank` columns are independent.

    Each of at most `rounds` rounds activates the held coefficients that would gain by moving, takes Newton's step with
    all signs fixed, and stops whatever would change sign or pass a bound.
    """
    # `face_solved` says that the model is at its minimum for the current signs.
    free, face_solved, may_enter = model.l1 == 0, False, True
    for _ in range(rounds):
        signs, active = np.sign(model.theta), ~model.held
        entering = _entering(model, active, rank) if may_enter else np.empty(0, int)
        if face_solved and not len(entering):
            return model, True
        signs[entering] = np.where(signs[entering] == 0, -np.sign(model.gradient[entering]), signs[entering])
        active[entering] = True
        theta, length, stopped = _descend(model, np.flatnonzero(active), signs * ~free)
        # No entering coefficient moved, so only rounding made them enter.
        if face_solved and not stopped and np.array_equal(theta[entering], model.theta[entering]):
            return model, True
        model, face_solved, may_enter = model.moved_to(theta), not stopped, length == 1
    return model, False


def _entering(model: Model, active: np.ndarray, rank: int) -> np.ndarray:
    """The held coefficients to activate: those that gain most by moving, up to a limited number."""
    excess = model.gain(ENTERS)
    wanting, count = np.flatnonzero((excess > 0) & ~active), int(active.sum())
    most = max(min(max(_LEAST_ENTERING, int(_ENTERING_SHARE * count)), rank - count), 1)
    return wanting if len(wanting) <= most else wanting[np.argsort(-excess[wanting])[:most]]


def _descend(model: Model, active: np.ndarray, signs: np.ndarray) -> tuple[np.ndarray, float, bool]:
    """Take Newton's step in the `active` columns, stopping any coefficient that would leave its sign or its bounds.

    Return the lower theta, the share of the step that was taken, and whether anything stopped. A coefficient with a
    sign of zero may take either sign.
    """
    theta, own, block = model.theta[active], signs[active], _block(model.hessian, active)
    slope = model.gradient[active] + model.l1[active] * own
    step = -_solve(block, slope)
    low, high = model.box.part(active)
    low, high = np.where(own > 0, np.maximum(low, 0), low), np.where(own < 0, np.minimum(high, 0), high)
    moved, crossing = model.theta.copy(), (theta + step < low) | (theta + step > high)
    if not crossing.any():
        moved[active] += step
        return moved, 1.0, False
    stops, ends = np.full(len(step), np.inf), np.where(step < 0, low, high)
    stops[crossing] = (ends - theta)[crossing] / step[crossing]
    # Up to the first stop the model falls. Beyond it the path bends, and the best of some points on it is taken.
    lengths = np.concatenate([np.sort(stops[crossing & (theta != ends)])[: len(_HALVINGS)], _HALVINGS])[:, None]
    points = np.where(lengths >= stops, ends, theta + lengths * step)
    changes = np.einsum("ij,ij->i", points - theta, slope + (points - theta) @ block / 2)
    best = np.argmin(changes) if changes.min() < 0 else 0
    # The path bends at once, where a coefficient was activated in vain.
    if changes[best] >= 0 and not stops.all():
        return _descend(model, active[stops > 0], signs)
    moved[active] = points[best]
    return moved, lengths[best, 0], True


def _block(matrix: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    return matrix if len(chosen) == len(matrix) else matrix.take(chosen, 0).take(chosen, 1)


def _solve(block: np.ndarray, side: np.ndarray) -> np.ndarray:
    """Solve by Cholesky's method, with the least of `_RIDGES` that works. Raise `CurvesDown` if none does."""
    if not len(side):
        return side
    for ridge in _RIDGES:
        shifted = block.copy()
        shifted.flat[:: len(side) + 1] += ridge
        _, solution, failed = lapack.dposv(shifted.T, side, lower=True, overwrite_a=True)
        if not failed:
            return solution
    raise CurvesDown
