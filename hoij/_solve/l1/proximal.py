"""Proximal Newton steps on a working set of columns, for the fit and the hard refits of a `Sparse` objective.

See Lee, Sun and Saunders (2014), "Proximal Newton-type methods for minimizing composite functions".
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hoij._inputs.limits import MAX_PARAMETERS
from hoij._problem.sparse_runner import Place, SparseRunner
from hoij._solve.l1.active_set import SINGULAR, TIED, CurvesDown, Model, minimise

_NEAR = 0.7  # Of its penalty. A zero with a smaller gradient is left out of the working set.
_LEAST_SPARE = 48  # The working set has room for as many zeros as there are other coefficients, and for this many.
_FULL = 0.9  # Of the parameter limit. With more coefficients, there is too little room to try others.
_ROUGH_ROUNDS = 4  # Of the active-set method, while the working set is too small for all that want to enter.
_ROUNDS_PER_COLUMN, _LEAST_ROUNDS, _ROUND_OPERATIONS = 2, 20, 1e11  # Otherwise, as many as these allow.
_ARMIJO, _VALUE_ROUNDING = 1e-4, 1e-10
_LENGTHS = np.append(0.5 ** np.arange(10), 0.1 ** np.arange(3, 120))  # Where the loss is flat, a step can be vast.
_FAR_TOO_LONG = 0.05  # Damping begins once a step must be cut to this share,
_SLIGHT_DAMPING = 0.1  # and ends once it is this share of the curvature.
_NO_CURVATURE = 1e-100
_CONVERGED, _STALLED = 1e-14, 1e-6  # Of theta. Below the second, a step that no longer shrinks fast is rounding.
_SAME_HESSIAN = 0.02  # If it predicted the change in the gradient to within this share, it serves for one more step.
_CONFIRMED = 0.1  # With a larger share missed, a step says little of the next. Down an exponential wall it is 0.37.
_HAD_CURVATURE = 1e3 * SINGULAR
_DAMPING = 1.5  # Times the most negative curvature.


class TooManyColumns(Exception):
    """The working set has reached the parameter limit, and more columns want to enter."""


class Step(NamedTuple):
    """A whole step to the minimum of the true Hessian's model, at whose end every column outside the working set meets
    its optimality condition. So it measures what is left.
    """

    place: Place  # Where it ends.
    columns: np.ndarray  # The working set.
    scale: np.ndarray  # Multiplies their coefficients to give those of the model.
    model: Model  # At its minimum.
    lost: np.ndarray  # Orthonormal directions of the model in which that is undetermined.
    change: np.ndarray  # In the coefficients, less its part in those directions.
    at_rounding: bool  # No further step can do better.
    confirmed: bool = False  # The gradient changed about as the model said, so it crossed no kink that matters.


@dataclass
class Descent:
    runner: SparseRunner
    usual: np.ndarray  # The most curvature that each coefficient has been seen to have; zero if none. It is updated.
    may_curve_down: bool  # If not, `CurvesDown` is raised where the objective does.
    curved_down: bool = False

    def steps(self, place: Place, most: int) -> Iterator[Step]:
        """Those of at most so many, from a finite place, that measure what is left. They end if none goes downhill."""
        structure, hessian, damping, last = self.runner.structure, None, 0.0, np.inf
        l1, exact = place.penalties.l1, structure.affine and structure.prior is None
        for _ in range(most):
            if fresh := hessian is None:
                columns, roomy = _working_set(place, l1, structure.free)
                hessian, scale = self._hessian(place, columns, damping)
            assert hessian is not None
            if not np.isfinite(hessian).all():
                return
            start = Model(place.theta[columns] * scale, place.gradient[columns] / scale, hessian, l1[columns] / scale)
            model, solved = self._minimum(start, _rounds(len(columns)) if roomy else _ROUGH_ROUNDS, place, columns)
            change = np.where(model.theta == 0, -place.theta[columns], (model.theta - start.theta) / scale)
            promised = start.gradient @ (change * scale) + start.l1 @ (np.abs(model.theta) - np.abs(start.theta))
            before, (place, length) = place, self._along(place, columns, change, None if exact else promised)
            if not length:
                return
            outside = np.abs(place.gradient) >= TIED * l1
            outside[columns] = False
            whole = length == 1 and not damping and not outside.any()
            missed = np.linalg.norm(place.gradient[columns] / scale - model.gradient)
            expected = np.linalg.norm(model.gradient - start.gradient)
            if whole and solved and (step := _measured(place, columns, scale, start, model, last)) is not None:
                last = np.abs(step.change * scale).max(initial=0)
                yield step._replace(confirmed=bool(exact or missed <= _CONFIRMED * expected))
            steady = fresh and missed <= _SAME_HESSIAN * expected
            hessian, roomy = hessian if whole and (exact or steady) else None, roomy or whole
            damping = self._damping(damping, before, place, length)

    def runs_away(self, start: Place, step: Step) -> bool:
        """Whether some of the lost directions had curvature at the start, and so lost it on the way to infinity."""
        directions = step.lost / step.scale
        return bool(np.trace(directions @ self.runner.hessian(start, step.columns) @ directions.T) > _HAD_CURVATURE)

    def _hessian(self, place: Place, columns: np.ndarray, damping: float) -> tuple[np.ndarray, np.ndarray]:
        """Scaled by the usual curvatures, so that one which is lost shows as a small number."""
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
        """Levenberg and Marquardt's, as a curvature for every row. Where the loss is nearly flat, Newton's steps are
        far too long, and the mean curvature along the last one is a better guide.
        """
        if length > _FAR_TOO_LONG and not damping:
            return 0.0
        move = after.theta - before.theta
        with np.errstate(all="ignore"):
            seen = float(
                np.nan_to_num((after.gradient - before.gradient) @ move / (self.runner.squared_lengths @ move**2))
            )
        if length < 1:
            return max(seen, 2 * damping)
        return 0.0 if damping < _SLIGHT_DAMPING * seen or not move.any() else damping / 4

    def _minimum(self, start: Model, rounds: int, place: Place, columns: np.ndarray) -> tuple[Model, bool]:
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

    def _along(
        self, place: Place, columns: np.ndarray, change: np.ndarray, promised: float | None
    ) -> tuple[Place, float]:
        """Armijo's search: the place, and the share of `change` that led there. An exact model promises None."""
        for length in _LENGTHS:
            theta = place.theta.copy()
            theta[columns] += length * change
            trial = self.runner.at(theta, place.w, place.penalties)
            allowed = np.inf if promised is None else _ARMIJO * length * promised + _VALUE_ROUNDING * abs(place.value)
            if trial.finite and trial.value - place.value <= allowed:
                return trial, length
        return place, 0.0


def _measured(
    place: Place, columns: np.ndarray, scale: np.ndarray, start: Model, model: Model, last: float
) -> Step | None:
    """None if the objective still falls in a direction that has no curvature, as it does beside a kink."""
    lost, change = model.undetermined(), model.theta - start.theta
    level, along = np.abs(start.theta).max(initial=0) + model.l1.max(initial=0), lost @ change
    if np.abs(along).max(initial=0) > level:
        return None
    change -= along @ lost
    size = np.abs(change).max(initial=0)
    at_rounding = size <= _CONVERGED * level or last / 2 <= size <= _STALLED * level
    return Step(place, columns, scale, model, lost, change / scale, bool(at_rounding))


def _working_set(place: Place, l1: np.ndarray, free: np.ndarray) -> tuple[np.ndarray, bool]:
    """The columns, and whether they include every one that wants to enter."""
    kept = free | (place.theta != 0)
    near, count = np.flatnonzero((np.abs(place.gradient) >= _NEAR * l1) & ~kept), int(kept.sum())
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
    """Each may cost a factorization."""
    return max(_LEAST_ROUNDS, min(_ROUNDS_PER_COLUMN * size, int(_ROUND_OPERATIONS / (size**3 / 3 + 1))))
