"""Getting near a minimum from where the objective is not convex, or has kinks. Newton's method then finishes.

Positions, gradients and scales have shape (D,), for D parameters.
"""

import itertools

import numpy as np

from hoij._solve.search.kinks import Evaluate, jump_at_line_minimum
from hoij._solve.search.point import Evaluator, Point

_MAX_STEPS = 3000  # The most steps of L-BFGS. A small neural network needs about half as many.
_LEAST_DECREASE = 1e-11  # L-BFGS stops at this relative decrease of the objective. Newton's method finishes the search.
# The steps of L-BFGS after which to test for a kink. One test costs about 40 steps.
_KINK_TESTS = (50, 100, 200, 400, 800, 1600)
# A descent passes some kinks on its way. One that meets a kink in so many tests in a row is not leaving them.
_KINKS_IN_A_ROW = 3
# Trust radii, in units of each parameter's magnitude at the start.
_LEAST_RADIUS, _FIRST_RADIUS, _MAX_RADIUS = 1e-8, 0.1, 1.0
_MAX_TRUST_STEPS = 500
# From where L-BFGS ends, so many Newton steps reach rounding error, if each leaves this share of the gradient.
_POLISHING_STEPS, _SOLVED = 2, 1e-5


def approach(
    evaluate: Evaluate, start: np.ndarray, scale: np.ndarray, *, smooth: bool, most_steps: int = _MAX_STEPS
) -> tuple[np.ndarray, np.ndarray | None]:
    """Descend by SciPy's L-BFGS from `start`, in coordinates whose units are `scale`.

    The result is where the descent ended, and the gradient's jump if a kink stopped it. A `smooth` objective has none.
    """
    from scipy.optimize import minimize  # Most fits never need it, and it is slow to import.

    start_value, steps = evaluate(start)[0], itertools.count(1)
    jumps: list[np.ndarray] = []  # The gradient jumps found by the latest unbroken run of kink tests.

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(start + scale * u)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, scale * gradient
        # The line search backs away from a high value, but not from NaN.
        return start_value + abs(start_value) + 1, np.zeros_like(u)

    def kink_at(u: np.ndarray) -> np.ndarray | None:
        return None if smooth else jump_at_line_minimum(evaluate, start + scale * u, -scale * objective(u)[1], scale)

    def stop_at_kinks(u: np.ndarray) -> None:
        if next(steps) in _KINK_TESTS:
            jumps[:] = [] if (jump := kink_at(u)) is None else [*jumps, jump]
            if len(jumps) == _KINKS_IN_A_ROW:
                raise StopIteration

    options = {"maxiter": most_steps, "ftol": _LEAST_DECREASE, "gtol": 0}
    end = minimize(objective, 0 * start, jac=True, method="L-BFGS-B", options=options, callback=stop_at_kinks).x
    return start + scale * end, jumps[-1] if len(jumps) == _KINKS_IN_A_ROW else kink_at(end)


def without_hessians(evaluator: Evaluator, start: np.ndarray) -> np.ndarray:
    """As near to a smooth minimum as gradients get in about the time of a few Hessians. Often that is all the way."""
    if not np.isfinite(evaluator.value_and_gradient(start)[0]):
        return start
    scale, most = np.ones(len(start)), evaluator.gradients_per_jacobian
    near = approach(evaluator.value_and_gradient, start, scale, smooth=True, most_steps=most)[0]
    return polished(evaluator, near, scale)


def polished(evaluator: Evaluator, z: np.ndarray, scale: np.ndarray) -> np.ndarray:
    """Newton steps by conjugate gradients, in coordinates whose units are `scale`, while they shrink the gradient."""
    from scipy.sparse.linalg import LinearOperator, cg

    gradient = scale * evaluator.value_and_gradient(z)[1]
    for _ in range(_POLISHING_STEPS):
        hessian = LinearOperator((len(z),) * 2, lambda u, z=z: scale * evaluator.times(z, scale * u), dtype=float)
        step, unfinished = cg(hessian, gradient, rtol=_SOLVED, maxiter=evaluator.gradients_per_jacobian)
        value, after = evaluator.value_and_gradient(z - scale * step)
        if not (
            np.isfinite(value) and step @ gradient > 0 and np.linalg.norm(scale * after) < np.linalg.norm(gradient)
        ):
            break
        z, gradient = z - scale * step, scale * after
        if unfinished:
            break
    return z


def trust_region_descent(point: Point) -> Point:
    """Descend by damped Newton steps within a trust radius. A line search can leap to a plateau, and this does not."""
    scale, radius = np.where(point.z == 0, 1, np.abs(point.z)), _FIRST_RADIUS
    for _ in range(_MAX_TRUST_STEPS):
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
