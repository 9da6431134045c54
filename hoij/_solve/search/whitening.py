"""Telling a Jacobian H that is singular only to working precision from one that is truly singular.

Forming H squares the conditioning of a design, so calendar years and their squares look dependent. In coordinates that
stretch H's weak directions, the design is multiplied before it is squared, and those directions show again. A true
dependence stays singular there.
"""

import numpy as np

from hoij._linalg.block_inverse import BlockInverse
from hoij._linalg.dense import DenseFrame
from hoij._linalg.equilibrated import EPS, INVOLVED, MAX_DESIGN_CONDITION, dependent, equilibrate, involved
from hoij._solve.search.point import Evaluator, Point

# A singular value of H below this share of the largest is mostly rounding, and is stretched as if it had this share.
_LEAST_SINGULAR_VALUE = 1e-14
# After stretching, a singular value below this share of the largest counts as zero. It is what is left of the weakest
# direction of a design at the limit of conditioning.
_NULL = 1 / (_LEAST_SINGULAR_VALUE * MAX_DESIGN_CONDITION**2)
_RIDGE = 1e-10  # Added to a diagonal of ones, this outweighs the rounding in a singular H of the blocks kind.
_REPEATABLE = 1e-4  # The most that a whitened H may change with other rounding. Refits take it to be this accurate.


def whitened(point: Point, step: np.ndarray | float = 0.0) -> Point | None:
    """The point after `step`, in coordinates where its Jacobian is about orthogonal. None if that is still singular."""
    moved = _stretched(point, step)
    if moved is None or len(_null_directions(moved)) or design_condition(moved) > MAX_DESIGN_CONDITION:
        return None
    return moved


def confirmed(point: Point, step: np.ndarray) -> Point | None:
    """Whiten again at a root that whitening has found, after its last `step` and a change in theta's last bits.

    The Jacobian should then be orthogonal. If it is not, it was only rounding, and the result is None.
    """
    perturbation = 4 * EPS * point.theta * (-1.0) ** np.arange(len(step))
    again = whitened(point, step + point.evaluator.move(perturbation))
    same = again is not None and np.abs(np.linalg.svd(again.jacobian, compute_uv=False) - 1).max() <= _REPEATABLE
    return again if same else None


def design_condition(point: Point) -> float:
    """About the condition number of the design, with columns of length one. `point` must be whitened."""
    assert point.evaluator.frame is not None
    return point.evaluator.frame.condition


def dependent_parameters(point: Point) -> np.ndarray:
    """The indices of the parameters in a singular H's null space, without those that are only ill-conditioned."""
    if not point.evaluator.dense:  # The result is empty if H is not even semidefinite.
        factor = BlockInverse.of(point.jacobian, _RIDGE)
        return np.empty(0, int) if factor is None else involved(factor.weakest_direction()[None], INVOLVED)
    moved = _stretched(point, 0.0)
    if moved is None or point.evaluator.frame is not None or not len(null := _null_directions(moved)):
        return dependent(Point(Evaluator(point.evaluator.raw, point.evaluator.mesh), point.theta).jacobian)
    return involved(moved.evaluator.shift(null) / equilibrate(point.jacobian)[1])


def _stretched(point: Point, step: np.ndarray | float) -> Point | None:
    """The point after `step`, as the origin of a frame that scales H's singular values to one, as far as it can.

    It is None if H has a column of zeros, or if the new point is not finite.
    """
    if not point.jacobian.any(axis=0).all():
        return None
    evaluator, (rows, columns, symmetric) = point.evaluator, equilibrate(point.jacobian)
    if symmetric or evaluator.raw.minimises:
        rows = columns = np.sqrt(rows * columns)
        values, right = np.linalg.eigh(rows[:, None] * point.jacobian * columns)
        left = right
    else:
        left, values, right_transposed = np.linalg.svd(rows[:, None] * point.jacobian * columns)
        right = right_transposed.T
    stretch = np.maximum(np.abs(values), _LEAST_SINGULAR_VALUE * np.abs(values).max()) ** -0.5
    frame = DenseFrame(point.z + step, columns[:, None] * right * stretch, (rows[:, None] * left * stretch).T)
    moved = Point(Evaluator(evaluator.raw, evaluator.mesh, evaluator.composed(frame)), np.zeros(len(values)))
    return moved if moved.finite else None


def _null_directions(point: Point) -> np.ndarray:
    """The right singular vectors, as rows, in which the Jacobian of a stretched point is still singular."""
    _, values, vectors = np.linalg.svd(point.jacobian)
    return vectors[values <= _NULL * values[0]]
