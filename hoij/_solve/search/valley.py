"""Keeping a descent on the floor of a narrow, curved valley.

A straight step along such a valley climbs its wall. There the Hessian overstates the curvature along the valley, and
Newton's steps stay short. So each trial is first taken back to the floor, across the direction of the step.
"""

import numpy as np

from hoij._linalg.equilibrated import factorize
from hoij._solve.search.point import Point

_MAX_CORRECTIONS = 6
# A correction is not made if it predicts less than this share of the decrease that the step predicted.
_ON_THE_FLOOR = 1e-3


def to_floor(trial: Point, step: np.ndarray, scale: np.ndarray, predicted: float) -> Point:
    """Lower `trial` by Newton steps that hold fixed the coordinate that `step` moved most, in units of `scale`.

    `predicted` is the decrease of the objective that the slope predicted for the move to `trial`.
    """
    free = np.arange(len(step)) != np.argmax(np.abs(step / scale))
    for _ in range(_MAX_CORRECTIONS if free.any() else 0):
        factor = factorize(trial.jacobian[np.ix_(free, free)])
        if factor is None:
            break
        correction = np.zeros_like(step)
        correction[free] = -factor.solve(trial.residual[free])
        if abs(trial.residual @ correction) < _ON_THE_FLOOR * predicted:
            break
        lowered = trial.moved(correction)
        if not (lowered.finite and lowered.value < trial.value):
            break
        trial = lowered
    return trial
