"""Getting near a convex minimum from where Newton's method is lost.

Far out, a loss is flat or a wall, and its Hessian says nothing of the distance. So steps are damped in a metric that
only the rows' directions give, and their length comes from a search over every scale. That uses slopes alone, and so
serves the gradient of a loss as well as the loss.
"""

import numpy as np

from hoij._linalg.equilibrated import MAX_DESIGN_CONDITION, equilibrate
from hoij._solve.search.point import Point

_MAX_EVALUATIONS = 600
_SCALE_STEP, _MAX_SCALE_STEPS = 4.0, 50  # They span thirty orders of magnitude either way.
_MAX_BISECTIONS = 30
_FLATTER = 0.1  # A line's minimum is near enough once the slope has fallen to this share.
_RADIUS = 10.0  # Times the last move.
_NEGATIVE = 1e-6  # Of the largest curvature. Below minus this, the problem is not convex.


def descend(point: Point) -> Point | None:
    """A point from which Newton's method should succeed, or None if the problem does not look convex."""
    minimises, metric = point.evaluator.raw.minimises, _whitened_directions(point.scores())
    if metric is None or not (minimises or equilibrate(point.jacobian)[2]):
        return None
    signs = [1.0] if minimises else [np.sign(trace)] if (trace := np.trace(point.jacobian)) else [1.0, -1.0]
    return next((end for sign in signs if (end := _Descent(metric, sign).run(point)) is not point), None)


class _Descent:
    """`sign` times the equation is the gradient."""

    def __init__(self, metric: np.ndarray, sign: float) -> None:
        self.metric, self.sign, self.evaluations = metric, sign, 0

    def run(self, point: Point) -> Point:
        radius = 1.0
        while self.evaluations < _MAX_EVALUATIONS:
            hessian = self.sign * self.metric.T @ point.jacobian @ self.metric
            if not np.isfinite(hessian).all() or not point.residual.any():
                break
            curvatures, axes = np.linalg.eigh(hessian)
            if curvatures[0] < -_NEGATIVE * abs(curvatures[-1]):
                break
            gradient = self.sign * point.residual @ self.metric @ axes
            damping = np.abs(gradient).max() / radius
            step = -gradient / (np.abs(curvatures) + damping)
            length, moved = self._line_minimum(point, self.metric @ axes @ step)
            if moved is None or np.array_equal(moved.z, point.z):
                break
            if curvatures[0] > damping and 0.5 <= length <= 2:  # That was all but Newton's own step.
                return moved
            point, radius = moved, _RADIUS * length * np.abs(step).max()
        return point

    def _line_minimum(self, point: Point, step: np.ndarray) -> tuple[float, Point | None]:
        first, length, low, high, best = self.sign * point.residual @ step, 1.0, 0.0, np.inf, None
        for count in range(_MAX_SCALE_STEPS + _MAX_BISECTIONS):
            trial, self.evaluations = point.moved(length * step), self.evaluations + 1
            slope = self.sign * trial.residual @ step if trial.finite else np.inf
            if slope < 0:
                low, best = length, trial
            else:
                high = length
            if abs(slope) <= _FLATTER * abs(first) and np.isfinite(high) and slope != 0:
                return length, trial
            if not (low and np.isfinite(high)) and count >= _MAX_SCALE_STEPS:
                return length, None
            length = low * _SCALE_STEP if np.isinf(high) else (low + high) / 2 if low else high / _SCALE_STEP
        return low, best


def _whitened_directions(scores: np.ndarray) -> np.ndarray | None:
    """A basis in which the rows' scores, each scaled to one size, are round. None if they miss some direction."""
    sizes = np.abs(scores).max(axis=1)
    if not np.isfinite(sizes).all() or np.count_nonzero(sizes) < scores.shape[1]:
        return None
    directions = scores[sizes > 0] / sizes[sizes > 0, None]
    if not (lengths := np.linalg.norm(directions, axis=0)).all():
        return None
    _, values, axes = np.linalg.svd(np.linalg.qr(directions / lengths, mode="r"))
    return axes.T / lengths[:, None] / values if values[-1] * MAX_DESIGN_CONDITION > values[0] else None
