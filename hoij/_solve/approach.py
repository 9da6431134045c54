"""SciPy's L-BFGS, to get near a minimum from where the objective is not convex."""

from collections.abc import Callable

import numpy as np

_MAX_STEPS = 3000  # A small network needs about half of these.
_LEAST_GAIN = 1e-11  # Relative to the objective. Newton's method finishes the search.


def approach(
    evaluate: Callable[[np.ndarray], tuple[float, np.ndarray]], start: np.ndarray, scale: np.ndarray
) -> np.ndarray:
    """Descend from `start`, in coordinates whose units are `scale`. `evaluate` gives the value and the gradient."""
    from scipy.optimize import minimize  # Most fits never need it, and it is slow to import.

    first = evaluate(start)[0]

    def objective(u: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = evaluate(start + scale * u)
        if np.isfinite(value) and np.isfinite(gradient).all():
            return value, scale * gradient
        return first + abs(first) + 1, np.zeros_like(u)  # The line search backs away from this, but not from NaN.

    options = {"maxiter": _MAX_STEPS, "ftol": _LEAST_GAIN, "gtol": 0}
    return start + scale * minimize(objective, np.zeros_like(start), jac=True, method="L-BFGS-B", options=options).x
