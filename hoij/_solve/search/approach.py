"""Getting near a minimum from where the objective is not convex, or has kinks."""

import itertools

import numpy as np

from hoij._solve.search.kinks import Evaluate, jump_at_line_minimum
from hoij._solve.search.point import Point

_MAX_STEPS = 3000  # A small network needs about half of these.
_LEAST_GAIN = 1e-11  # Relative to the objective. Newton's method finishes the search.
_KINK_TESTS = (50, 100, 200, 400, 800, 1600)  # The steps after which to look for a kink. A look costs about 40.
_KINKS_IN_A_ROW = 3  # A descent passes some kinks on its way. One that meets them in so many looks is not leaving them.
_LEAST_RADIUS, _FIRST_RADIUS, _MAX_RADIUS = 1e-8, 0.1, 1.0  # In units of each parameter's size at the start.
_MAX_SHORT_STEPS = 500


def approach(
    evaluate: Evaluate, start: np.ndarray, scale: np.ndarray, *, smooth: bool
) -> tuple[np.ndarray, np.ndarray | None]:
    """Descend by SciPy's L-BFGS from `start`, in coordinates whose units are `scale`.

    The result is where the descent ended, and the gradient's jump if a kink stopped it. A `smooth` objective has none.
    """
    from scipy.optimize import minimize  # Most fits never need it, and it is slow to import.

    first, steps = evaluate(start)[0], itertools.count(1)
    jumps: list[np.ndarray] = []  # The gradient jumps found by the latest unbroken run of kink tests.

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(start + scale * u)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, scale * gradient
        return first + abs(first) + 1, np.zeros_like(u)  # The line search backs away from this, but not from NaN.

    def look(u: np.ndarray) -> np.ndarray | None:
        return None if smooth else jump_at_line_minimum(evaluate, start + scale * u, -scale * objective(u)[1], scale)

    def stop_at_kinks(u: np.ndarray) -> None:
        if next(steps) in _KINK_TESTS:
            jumps[:] = [] if (jump := look(u)) is None else [*jumps, jump]
            if len(jumps) == _KINKS_IN_A_ROW:
                raise StopIteration

    options = {"maxiter": _MAX_STEPS, "ftol": _LEAST_GAIN, "gtol": 0}
    end = minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options, callback=stop_at_kinks).x
    return start + scale * end, jumps[-1] if len(jumps) == _KINKS_IN_A_ROW else look(end)


def in_short_steps(point: Point) -> Point:
    """Descend by damped Newton steps within a trust radius. A line search can leap to a plateau, and this does not."""
    scale, radius = np.where(point.z == 0, 1, np.abs(point.z)), _FIRST_RADIUS
    for _ in range(_MAX_SHORT_STEPS):
        hessian = scale[:, None] * point.jacobian * scale
        if radius < _LEAST_RADIUS or not np.isfinite(hessian).all():
            break
        curvatures, axes = np.linalg.eigh(hessian)
        gradient = scale * point.residual @ axes
        trial = point.moved(-scale * (axes @ (gradient / (np.abs(curvatures) + np.linalg.norm(gradient) / radius))))
        if trial.finite and trial.value < point.value:
            point, radius = trial, min(2 * radius, _MAX_RADIUS)
        else:
            radius /= 4
    return point
