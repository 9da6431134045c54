"""The refit loops that a researcher would write for their own objective, with JAX's derivatives."""

import jax
import numpy as np
from scipy import linalg, optimize

_LAST_STEP = 0.01  # Typical shifts. What a Newton step this short leaves is within hoij's default tolerance.


class Loop:
    """Use it under `jax.enable_x64`. Each function is compiled at its first call."""

    def __init__(self, model):
        self.n, first = model.n, jax.value_and_grad(model.objective)
        self._first = jax.jit(first)
        self._second = jax.jit(lambda theta, w: (*first(theta, w), jax.hessian(model.objective)(theta, w)))

    def parts(self, theta, w):
        """The value, the gradient and the Hessian."""
        return [np.asarray(part) for part in self._second(theta, w)]

    def fit(self, init):
        """The estimate, and standard errors from the Hessian. It shares the one kernel of `newton`."""
        ones = np.ones(self.n)
        theta = optimize.minimize(lambda theta: self.parts(theta, ones)[:2], init, jac=True, method="L-BFGS-B").x
        assert np.isfinite(self.parts(theta, ones)[2]).all()
        return theta, np.sqrt(np.diag(np.linalg.inv(self.parts(theta, ones)[2])))

    def newton(self, theta, w, se, last_step=_LAST_STEP):
        """From a warm start, halving each step until the value falls."""
        enough = last_step * se * np.linalg.norm(w - 1) / np.sqrt(self.n)
        value, gradient, hessian = self.parts(theta, w)
        for _ in range(100):
            step = _downhill(hessian, gradient)
            if np.all(np.abs(step) < enough):
                return theta - step
            for length in 0.5 ** np.arange(30):
                trial = self.parts(theta - length * step, w)
                if trial[0] <= value + 1e-12 * abs(value) and np.isfinite(trial[2]).all():
                    break
            else:
                break
            theta, (value, gradient, hessian) = theta - length * step, trial
        return theta

    def lbfgs(self, theta, w, gtol):
        def evaluate(theta):
            return [np.asarray(part) for part in self._first(theta, w)]

        options = {"gtol": gtol, "ftol": 0, "maxiter": 10_000}
        return optimize.minimize(evaluate, theta, jac=True, method="L-BFGS-B", options=options).x


def _downhill(hessian, gradient):
    try:
        return linalg.cho_solve(linalg.cho_factor(hessian, check_finite=False), gradient, check_finite=False)
    except linalg.LinAlgError:
        values, vectors = np.linalg.eigh(hessian)
        return vectors @ (gradient @ vectors / np.maximum(np.abs(values), 1e-8))
