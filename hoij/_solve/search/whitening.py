"""Seeing past a Jacobian that is singular only to working precision.

Forming H squares the conditioning of a design, so calendar years and their squares look dependent. In coordinates that
stretch H's weak directions, the design is multiplied before it is squared, and those directions show again. A true
dependence stays singular there.
"""

import numpy as np

from hoij._linalg.dense import DenseFrame
from hoij._linalg.equilibrated import EPS, MAX_DESIGN_CONDITION, dependent, equilibrate, involved
from hoij._solve.search.point import Evaluator, Point

_FLOOR = 1e-14  # Of H's largest singular value. Any that is smaller is mostly rounding, and is stretched as this is.
_LEAST_SEEN = 1 / (_FLOOR * MAX_DESIGN_CONDITION**2)  # What is then left of the weakest direction that counts.
_REPEATABLE = 1e-4  # The engine takes a Jacobian to be at least this accurate.


def whitened(point: Point, step: np.ndarray | float = 0.0) -> Point | None:
    """The point after `step`, in coordinates where its Jacobian is about orthogonal. None if that is still singular."""
    moved = _stretched(point, step)
    if moved is None or len(_unseen(moved)) or design_condition(moved) > MAX_DESIGN_CONDITION:
        return None
    return moved


def confirmed(point: Point, step: np.ndarray) -> Point | None:
    """A root that whitening has found, seen again with other rounding. None if its Jacobian was only rounding."""
    nudge = 4 * EPS * point.theta * (-1.0) ** np.arange(len(step))
    again = whitened(point, step + point.evaluator.move(nudge))
    same = again is not None and np.abs(np.linalg.svd(again.jacobian, compute_uv=False) - 1).max() <= _REPEATABLE
    return again if same else None


def design_condition(point: Point) -> float:
    """For a whitened point: about the condition number of the design, with columns of length one."""
    assert point.evaluator.frame is not None
    return point.evaluator.frame.condition


def dependent_parameters(point: Point) -> np.ndarray:
    """Those that take part in the null space of a singular Jacobian, and not those that are only ill-conditioned."""
    moved = _stretched(point, 0.0)
    if moved is None or point.evaluator.frame is not None or not len(null := _unseen(moved)):
        return dependent(Point(Evaluator(point.evaluator.raw, point.evaluator.mesh), point.theta).jacobian)
    return involved(moved.evaluator.shift(null) / equilibrate(point.jacobian)[1])


def _stretched(point: Point, step: np.ndarray | float) -> Point | None:
    if not point.jacobian.any(axis=0).all():
        return None
    evaluator, (rows, columns, symmetric) = point.evaluator, equilibrate(point.jacobian)
    if symmetric or evaluator.raw.minimises:
        rows = columns = np.sqrt(rows * columns)
        values, right = np.linalg.eigh(rows[:, None] * point.jacobian * columns)
        left = right
    else:
        left, values, turned = np.linalg.svd(rows[:, None] * point.jacobian * columns)
        right = turned.T
    stretch = np.maximum(np.abs(values), _FLOOR * np.abs(values).max()) ** -0.5
    frame = DenseFrame(point.z + step, columns[:, None] * right * stretch, (rows[:, None] * left * stretch).T)
    moved = Point(Evaluator(evaluator.raw, evaluator.mesh, evaluator.composed(frame)), np.zeros(len(values)))
    return moved if moved.finite else None


def _unseen(point: Point) -> np.ndarray:
    _, values, vectors = np.linalg.svd(point.jacobian)
    return vectors[values <= _LEAST_SEEN * values[0]]
