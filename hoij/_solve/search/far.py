"""Getting near a convex minimum from so far away that Newton's method fails.

Far out, a loss is flat or very steep, and its Hessian says nothing of the distance to the minimum. So Newton's steps
are damped, as Levenberg and Marquardt's are, in a basis that depends only on the directions of the rows' scores. Their
length comes from a line search over every scale. That search uses slopes alone, and so serves an equation that is the
gradient of a loss as well as the loss itself.
"""

import numpy as np

from hoij._linalg.equilibrated import MAX_DESIGN_CONDITION, equilibrate
from hoij._solve.search.point import Point

_MAX_EVALUATIONS = 600  # No new line search begins after so many Jacobians.
# To bracket a minimum, a line search scales its step by this factor, at most so many times. That spans thirty orders of
# magnitude either way.
_SCALE_STEP, _MAX_SCALE_STEPS = 4.0, 50
_MAX_BISECTIONS = 30
_FLATTER = 0.1  # A line search ends once the slope has fallen to this share of its first value.
_RADIUS_GROWTH = 10.0  # The trust radius, as a multiple of the last move.
_NEGATIVE = 1e-6  # A curvature below minus this share of the largest shows that the problem is not convex.


def descend(point: Point) -> Point | None:
    """A point from which Newton's method should succeed, or None if the problem does not look convex."""
    minimises, basis = point.evaluator.raw.minimises, _whitened_directions(point.scores())
    if basis is None or not (minimises or equilibrate(point.jacobian)[2]):
        return None
    # An equation may be a gradient or a gradient's negative. The trace of its Jacobian tells which, unless it is zero.
    signs = [1.0] if minimises else [np.sign(trace)] if (trace := np.trace(point.jacobian)) else [1.0, -1.0]
    return next((end for sign in signs if (end := _Descent(basis, sign).run(point)) is not point), None)


class _Descent:
    """Damped Newton steps in the `(D, D)` `basis`, on the objective whose gradient is `sign` times the equation."""

    def __init__(self, basis: np.ndarray, sign: float) -> None:
        self.basis, self.sign, self.evaluations = basis, sign, 0

    def run(self, point: Point) -> Point:
        """Descend until Newton's own step works or no progress is made. Return `point` itself if no step is taken."""
        radius = 1.0
        while self.evaluations < _MAX_EVALUATIONS:
            hessian = self.sign * self.basis.T @ point.jacobian @ self.basis
            if not np.isfinite(hessian).all() or not point.residual.any():
                break
            curvatures, axes = np.linalg.eigh(hessian)
            if curvatures[0] < -_NEGATIVE * abs(curvatures[-1]):
                break
            gradient = self.sign * point.residual @ self.basis @ axes
            damping = np.abs(gradient).max() / radius
            step = -gradient / (np.abs(curvatures) + damping)
            length, moved = self._line_minimum(point, self.basis @ axes @ step)
            if moved is None or np.array_equal(moved.z, point.z):
                break
            if curvatures[0] > damping and 0.5 <= length <= 2:  # That was all but Newton's own step.
                return moved
            point, radius = moved, _RADIUS_GROWTH * length * np.abs(step).max()
        return point

    def _line_minimum(self, point: Point, step: np.ndarray) -> tuple[float, Point | None]:
        """The multiple of `step` near which the slope changes sign, and the point there, or None if none is found."""
        first_slope = self.sign * point.residual @ step
        length, low, high, best = 1.0, 0.0, np.inf, None  # The minimum lies between `low` and `high`.
        for count in range(_MAX_SCALE_STEPS + _MAX_BISECTIONS):
            trial = point.moved(length * step)
            self.evaluations += 1
            slope = self.sign * trial.residual @ step if trial.finite else np.inf
            if slope < 0:
                low, best = length, trial
            else:
                high = length
            if abs(slope) <= _FLATTER * abs(first_slope) and np.isfinite(high) and slope != 0:
                return length, trial
            if not (low and np.isfinite(high)) and count >= _MAX_SCALE_STEPS:
                return length, None
            length = low * _SCALE_STEP if np.isinf(high) else (low + high) / 2 if low else high / _SCALE_STEP
        return low, best


def _whitened_directions(scores: np.ndarray) -> np.ndarray | None:
    """A `(D, D)` basis that whitens the rows' `(n, D)` scores, once each has been scaled to a largest entry of one.

    It is None if the scores are not finite, or do not span every direction.
    """
    sizes = np.abs(scores).max(axis=1)
    if not np.isfinite(sizes).all() or np.count_nonzero(sizes) < scores.shape[1]:
        return None
    directions = scores[sizes > 0] / sizes[sizes > 0, None]
    if not (lengths := np.linalg.norm(directions, axis=0)).all():
        return None
    _, values, axes = np.linalg.svd(np.linalg.qr(directions / lengths, mode="r"))
    return axes.T / lengths[:, None] / values if values[-1] * MAX_DESIGN_CONDITION > values[0] else None
