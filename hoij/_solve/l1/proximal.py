"""Proximal Newton steps on a working set of columns, for the fit and the hard refits of a `Sparse` objective.

Each step minimises a quadratic model of the smooth part plus the L1 penalty, within any bounds (`active_set.py`), and
is followed by a line search. The *working set* holds the coefficients that are nonzero or have no L1 penalty, and the
zeros whose gradient is near their penalty. A `Place` is the objective evaluated at one theta.

See Lee, Sun and Saunders (2014), "Proximal Newton-type methods for minimizing composite functions".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hoij._inputs.limits import MAX_PARAMETERS
from hoij._problem.sparse import Sparse
from hoij._problem.sparse_runner import Place, SparseRunner
from hoij._solve.l1.active_set import SINGULAR, TIED, CurvesDown, Model, minimise

_NEAR = 0.7  # A zero whose gradient is below this share of its penalty is left out of the working set.
_LEAST_SPARE = 48  # The working set has room for as many zeros as there are other coefficients, and for this many.
_FULL = 0.9  # With more coefficients than this share of `MAX_PARAMETERS`, there is too little room to try others.
# The rounds of the active-set method while the working set is too small for all that want to enter.
_CROWDED_ROUNDS = 4
# The limits on rounds with a large enough working set: so many for each column, within a budget of arithmetic
# operations, but never fewer than the least.
_ROUNDS_PER_COLUMN, _LEAST_ROUNDS, _ROUND_OPERATIONS = 2, 20, 1e11
# The share of the promised decrease that the Armijo test asks for, and the relative rounding of the objective.
_ARMIJO, _VALUE_ROUNDING = 1e-4, 1e-10
# The shares of a step that the line search tries. Where the loss is flat, a step can be vast.
_LENGTHS = np.append(0.5 ** np.arange(10), 0.1 ** np.arange(3, 120))
_FAR_TOO_LONG = 0.05  # Damping begins once the line search cuts a step to this share.
_SLIGHT_DAMPING = 0.1  # Damping ends once it is below this share of the curvature along the last step.
_NO_CURVATURE = 1e-100  # A column with no more curvature than this is not scaled.
# Steps, relative to the largest scaled coefficient plus the largest penalty. A step below the first is rounding, and so
# is one below the second that no longer shrinks fast.
_CONVERGED, _STALLED = 1e-14, 1e-6
# A Hessian that predicted the change in the gradient to within this share serves for one more step.
_SAME_HESSIAN = 0.02
# If the model missed a larger share of the change in the gradient, a step says little of the next. Down an exponential
# wall that share is 0.37.
_CONFIRMED = 0.1
# Lost directions with more scaled curvature than this at the start were not lost there.
_HAD_CURVATURE = 1e3 * SINGULAR
_DAMPING = 1.5  # The ridge that makes an indefinite model convex, as a multiple of its most negative eigenvalue.


class TooManyColumns(Exception):
    """The working set has reached the parameter limit, and more columns want to enter."""


class Step(NamedTuple):
    """A full, undamped step to the minimum of the true Hessian's model, whose size therefore estimates the error.

    At its end, every column outside the working set meets its optimality condition.
    """

    place: Place  # The objective where the step ends.
    columns: np.ndarray  # The working set.
    scale: np.ndarray  # The factors from the working set's coefficients to the model's.
    model: Model  # The quadratic model, moved to its minimum.
    lost: np.ndarray  # Orthonormal rows, in the model's coordinates, along which its minimum is undetermined.
    change: np.ndarray  # The step in the working set's coefficients, less its part in the lost directions.
    at_rounding: bool  # No further step can do better.
    confirmed: bool = False  # The gradient changed about as the model said, so it crossed no kink that matters.


@dataclass
class Descent:
    """The proximal Newton method, with the state that it keeps between steps."""

    runner: SparseRunner
    usual: np.ndarray  # The most curvature that each coefficient has been seen to have; zero if none. It is updated.
    may_curve_down: bool  # Whether to damp a model with negative curvature. If not, `CurvesDown` is raised.
    curved_down: bool = False  # Whether negative curvature has been met.

    def steps(self, place: Place, most: int) -> Iterator[Step]:
        """Take up to `most` steps from a finite `place`, and yield those that qualify as a `Step`.

        The iteration ends early if the Hessian is not finite, or no step goes downhill.
        """
        structure, hessian, damping, last = self.runner.structure, None, 0.0, np.inf
        l1, exact = place.penalties.l1, structure.affine and structure.prior is None
        for _ in range(most):
            if fresh := hessian is None:
                columns, roomy = _working_set(place, structure)
                hessian, scale = self._hessian(place, columns, damping)
            assert hessian is not None
            if not np.isfinite(hessian).all():
                return
            here, box = place.theta[columns], structure.box.part(columns, scale)
            start = Model(here * scale, place.gradient[columns] / scale, hessian, l1[columns] / scale, box)
            model, solved = self._minimum(start, _rounds(len(columns)) if roomy else _CROWDED_ROUNDS, place, columns)
            exact_values = [model.theta == 0, model.theta <= box.low, model.theta >= box.high]
            end = np.select(exact_values, [0, *structure.box.part(columns)], here + (model.theta - start.theta) / scale)
            promised = start.gradient @ ((end - here) * scale) + start.l1 @ (np.abs(model.theta) - np.abs(start.theta))
            before, (place, length) = place, self._line_search(place, columns, end, None if exact else promised)
            if not length:
                return
            outside = _pressure(place, structure) >= TIED * l1
            outside[columns] = False
            whole = length == 1 and not damping and not outside.any()
            missed = np.linalg.norm(place.gradient[columns] / scale - model.gradient)
            expected = np.linalg.norm(model.gradient - start.gradient)
            if whole and solved and (step := _measured(place, columns, scale, start, model, last)) is not None:
                last = np.abs(step.change * scale).max(initial=0)
                yield step._replace(confirmed=bool(exact or missed <= _CONFIRMED * expected))
            steady = fresh and missed <= _SAME_HESSIAN * expected
            hessian = hessian if whole and (exact or steady) else None
            roomy = roomy or whole
            damping = self._damping(damping, before, place, length)

    def runs_away(self, start: Place, step: Step) -> bool:
        """Whether some of the lost directions had curvature at the start, and so lost it on the way to infinity."""
        directions = step.lost / step.scale
        return bool(np.trace(directions @ self.runner.hessian(start, step.columns) @ directions.T) > _HAD_CURVATURE)

    def _hessian(self, place: Place, columns: np.ndarray, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """The damped Hessian of `columns` and their scale, which is the root of their usual curvature.

        The Hessian is divided by that scale on both sides, so that a lost curvature shows as a small number.
        """
        hessian = self.runner.hessian(place, columns)
        self.usual[columns] = usual = np.fmax(self.usual[columns], np.abs(np.diag(hessian)))
        if damping:
            hessian.flat[:: len(columns) + 1] += (added := damping * self.runner.squared_lengths[columns])
            usual = np.maximum(usual, added)
        scale = np.sqrt(np.where(usual > _NO_CURVATURE, usual, 1))
        hessian /= scale
        hessian /= scale[:, None]
        return hessian, scale

    def _damping(self, damping: float, before: Place, after: Place, length: float) -> float:
        """The next Levenberg-Marquardt damping, as a curvature that is added to every row.

        Where the loss is nearly flat, Newton's steps are far too long, and the mean curvature along the last one is a
        better guide.
        """
        if length > _FAR_TOO_LONG and not damping:
            return 0.0
        move = after.theta - before.theta
        with np.errstate(all="ignore"):
            secant = (after.gradient - before.gradient) @ move / (self.runner.squared_lengths @ move**2)
            curvature = float(np.nan_to_num(secant))
        if length < 1:
            return max(curvature, 2 * damping)
        return 0.0 if damping < _SLIGHT_DAMPING * curvature or not move.any() else damping / 4

    def _minimum(self, start: Model, rounds: int, place: Place, columns: np.ndarray) -> tuple[Model, bool]:
        """Call `minimise` on the model. If it is not convex, minimise a damped one, which never counts as solved."""
        structure = self.runner.structure
        rows = np.count_nonzero(place.w) if structure.by_row else len(columns)
        rank = int(rows + np.count_nonzero(structure.l2[columns]))
        try:
            return minimise(start, rounds, rank)
        except CurvesDown:
            if not self.may_curve_down:
                raise
        self.curved_down, damping = True, -_DAMPING * np.linalg.eigvalsh(start.hessian)[0]
        damped = start._replace(hessian=start.hessian + damping * np.eye(len(columns)))
        return minimise(damped, rounds, rank)[0], False

    def _line_search(
        self, place: Place, columns: np.ndarray, end: np.ndarray, promised: float | None
    ) -> tuple[Place, float]:
        """Backtrack from `end` until the Armijo test passes. Return the place and the share of the way, or zero.

        `promised` is the predicted change in the objective. It is None for an exact model, which needs no test.
        """
        for length in _LENGTHS:
            theta = place.theta.copy()
            near = end if length == 1 else theta[columns] + length * (end - theta[columns])
            theta[columns] = self.runner.structure.box.part(columns).clipped(near)
            trial = self.runner.at(theta, place.w, place.penalties)
            allowed = np.inf if promised is None else _ARMIJO * length * promised + _VALUE_ROUNDING * abs(place.value)
            if trial.finite and trial.value - place.value <= allowed:
                return trial, length
        return place, 0.0


def _measured(
    place: Place, columns: np.ndarray, scale: np.ndarray, start: Model, model: Model, last: float
) -> Step | None:
    """The `Step` from the model `start` to its minimum `model`. `last` is the largest scaled entry of the step before.

    The result is None if the objective still falls in a direction that has no curvature, as it does beside a kink.
    """
    lost, change = model.undetermined(), model.theta - start.theta
    level, along = np.abs(start.theta).max(initial=0) + model.l1.max(initial=0), lost @ change
    if np.abs(along).max(initial=0) > level:
        return None
    change -= along @ lost
    size = np.abs(change).max(initial=0)
    at_rounding = size <= _CONVERGED * level or last / 2 <= size <= _STALLED * level
    return Step(place, columns, scale, model, lost, change / scale, bool(at_rounding))


def _pressure(place: Place, structure: Sparse) -> np.ndarray:
    """The size of each coefficient's gradient, or zero if a bound keeps it from moving downhill."""
    sizes = np.abs(place.gradient)
    return sizes if structure.bounds is None else sizes * ~structure.bounds.blocks(place.theta, place.gradient)


def _working_set(place: Place, structure: Sparse) -> tuple[np.ndarray, bool]:
    """The columns of the working set, and whether they include every one that wants to enter."""
    kept, l1 = structure.free | (place.theta != 0), place.penalties.l1
    near, count = np.flatnonzero((_pressure(place, structure) >= _NEAR * l1) & ~kept), int(kept.sum())
    room, roomy = min(max(count, _LEAST_SPARE), MAX_PARAMETERS - count), True
    if len(near) > room:
        pressure = np.abs(place.gradient[near]) / l1[near]
        roomy = int(np.sum(pressure >= TIED)) <= room
        if not roomy and count > _FULL * MAX_PARAMETERS:
            raise TooManyColumns
        near = near[np.argpartition(-pressure, room)[:room]]
    kept[near] = True
    return np.flatnonzero(kept), roomy


def _rounds(size: int) -> int:
    """The most rounds of the active-set method for `size` columns. Each round may cost a factorization."""
    return max(_LEAST_ROUNDS, min(_ROUNDS_PER_COLUMN * size, int(_ROUND_OPERATIONS / (size**3 / 3 + 1))))
