"""What each left-out row or group adds to Cox's objective at its own refit, without a pass over the rows for each.

Let h be a group's term (`_series/group_terms.py`), and z its refit, in whitened coordinates. The trapezoid rule gives
h(z) from h(0) and the gradients of h at both ends. At z that gradient is the whole equation's, since the equation
without the group is zero there. The whole equation's Taylor polynomial of degree two stands for it.
"""

from typing import cast

import numpy as np

from hoij._series.group_terms import first_order
from hoij._series.groups import higher_terms
from hoij._series.leave_one_out import derivative_tensors, tensors_save_passes
from hoij._solve.centre import Centre
from hoij._weights.sets import Weights

# The most by which a refit may change any row's log hazard. The rule then misses under 2e-4 of what the refit adds.
_MOST_CHANGE = 0.03
_ACCURACY = 1e-6  # The relative error of a term at the fit.
_LEAST_PASSES = 5e7  # The rows times refits whose passes cost about as much as compiling these terms.


class AddedByGroups:
    def __init__(self, centre: Centre, weights: Weights) -> None:
        codes = cast(np.ndarray, weights.dropping())
        terms, runner = centre.local.group_terms(codes, weights.count, _ACCURACY), centre.runner(None)
        self._frame, self._longest = centre.frame, np.linalg.norm(terms.columns, axis=0).max()
        self._values, self._gradients = first_order(terms)
        self._tensors = derivative_tensors(runner, [2])

    @staticmethod
    def repays(centre: Centre, weights: Weights) -> bool:
        many = weights.count * centre.recipe.n >= _LEAST_PASSES and tensors_save_passes(centre.raw, weights.count, 2)
        return centre.raw.has_group_terms and many and weights.dropping() is not None

    def __call__(self, ids: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        """The values for these refits. They are NaN for any that is too far from the fit."""
        z = self._frame.position(thetas)
        values = self._values[ids] + np.sum(z * (self._gradients[ids] + z + higher_terms(z, self._tensors)), axis=1) / 2
        return np.where(self._longest * np.linalg.norm(z, axis=1) <= _MOST_CHANGE, values, np.nan)
