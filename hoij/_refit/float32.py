"""How far float32 arithmetic moves a refit. That is always measured against float64, and added to its error.

The *noise* is that rounding error in each of the D entries of theta, as an array of shape (D,).
"""

from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._problem.runner import equation
from hoij._refit import evidence
from hoij._refit.phases.stages import Plan
from hoij._solve.centre import Centre

_POINTS = 4  # The number of points at which `noise_of_fit` compares the precisions.
_TRIAL_REFITS = 8  # The number of resamples at which `noise_of_passes` does.
_TRIAL_DEVIATION = np.array(0.5)  # A made-up bound on the Jacobian. With any, every refit of the trial makes a pass.
_SAFETY = 3.0  # A factor on the largest gap, since a few points do not show the largest rounding error.


def noise_of_fit(centre: Centre, mesh: Mesh | None) -> np.ndarray:
    """The noise of a problem that is traced in float32, from a few points as far from the fit as a resample is."""

    def measure() -> np.ndarray:
        points = np.random.default_rng(0).normal(size=(_POINTS, centre.local.size))
        points /= centre.bootstrap_gauge.typical_size_per_length
        single, double = (centre.runner(mesh, dtype) for dtype in (np.float32, np.float64))
        return _noise(centre, [single.whole(equation, z) - double.whole(equation, z) for z in points])

    return centre.remembered(noise_of_fit, measure)


def noise_of_passes(centre: Centre, plan: Plan, *, floating: bool) -> np.ndarray:
    """The noise of a plan whose opening has float32 passes, from a trial of that very program.

    `floating` says whether the job's weights are floats rather than counts, so that the trial compiles the program that
    the job will run.
    """
    runner, count = plan.runner, min(_TRIAL_REFITS, plan.shape.size)

    def measure() -> np.ndarray:
        weights = evidence.sign_weights(runner.n, None, count)
        placed = runner.place_weights(weights, plan.shape.size, floating=floating)
        state = plan._replace(deviation=_TRIAL_DEVIATION).launch(placed, np.zeros(count, int))[1]
        z, residuals = (np.asarray(values)[:count] for values in (state.last_z, state.last_residual))
        return _noise(centre, residuals - centre.residuals(runner, z, weights))

    return centre.remembered((noise_of_passes, runner, plan.start_method, plan.shape), measure)


def _noise(centre: Centre, gaps: Any) -> np.ndarray:
    """The noise that `gaps`, the `(points, D)` differences between residuals in the two precisions, imply."""
    return np.nan_to_num(_SAFETY * np.abs(centre.frame.shift(np.asarray(gaps))).max(axis=0), nan=np.inf)
