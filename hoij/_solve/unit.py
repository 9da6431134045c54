"""The yardstick of the accuracy contract: how far weights of a given size typically move theta."""

from typing import Any, NamedTuple

import numpy as np

from hoij._linalg.equilibrated import EPS
from hoij._runtime.threads import product

_MOST_ERRORS = 2.0  # Standard errors: the largest typical shift, however large the weights are.
MAX_SIZE_RATIO = 30  # Times the median parameter's size for a step of length one.
# Of the largest standard error for each unit of basis. A parameter with less, such as the penalised coefficient of a
# column of zeros, has a unit that the rounding of any step would exceed.
_UNTOUCHED = 1e-12
_LEAST_ROUNDING = 1e-150  # It keeps every unit above zero, and its square too.
_PERFECT_FIT = 1e3  # A standard error below so many roundings is itself rounding error, and measures nothing.
_LEAST_UNIT, _LEAST_UNIT_IF_PERFECT = 1e4, 1e7  # Times the error of the fit itself,
_MOST_FIT_ERROR = 20  # which is its last step, but at least one rounding and at most so many.
_CANCELLED = 1e-3  # Of a sum of squares. A smaller variance has lost digits in the subtraction.


class Scale(NamedTuple):
    """Lengths of steps `z` in a fit's coordinates, in typical shifts of theta.

    Each method takes `distance`, the norm of `w - 1` for each step.
    """

    basis: np.ndarray
    per_distance: np.ndarray  # se / sqrt(n)
    least: np.ndarray  # The smallest unit that rounding allows.
    noise: np.ndarray  # The uncertainty that rounding leaves in theta.
    most_distance: float  # Weights that are further from one have the same unit as those at this distance.

    @classmethod
    def of(cls, basis: np.ndarray, se: np.ndarray, rounding: np.ndarray, last: np.ndarray, n: int) -> "Scale":
        """From standard errors, the expected rounding error, and the step still left at the fit."""
        natural = np.linalg.norm(basis, axis=1)
        rounding = rounding + EPS * (se + natural * np.median(se / natural)) + _LEAST_ROUNDING
        fit_error = np.clip(np.abs(last), rounding, _MOST_FIT_ERROR * rounding)
        least = np.where(se < _PERFECT_FIT * rounding, _LEAST_UNIT_IF_PERFECT, _LEAST_UNIT) * fit_error
        return cls(basis, se / np.sqrt(n), least, rounding + np.abs(last), most_distance(n))

    def unit(self, distance: np.ndarray) -> np.ndarray:
        return typical_shifts(distance, self.per_distance, self.least, self.most_distance)

    def size(self, z: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The contract's measure: the largest shift in any parameter."""
        return np.max(np.abs(product(z, self.basis.T)) / self.unit(distance), axis=1)

    def size_per_length(self, distance: np.ndarray) -> np.ndarray:
        """The size that a step of length one can have, whatever its direction.

        Parameters that the data leave almost untouched would make this useless, so it is capped, and
        callers also measure the steps that they know with `size`.
        """
        return np.minimum(
            self._sizes_per_length(distance).max(axis=1), MAX_SIZE_RATIO * self.typical_size_per_length(distance)
        )

    def typical_size_per_length(self, distance: np.ndarray) -> np.ndarray:
        return np.median(self._sizes_per_length(distance)[:, self.touched], axis=1)

    @property
    def touched(self) -> np.ndarray:
        """The positions of the parameters that the weights move. Only they can be typical, however few they are."""
        spreads = np.maximum(self.per_distance, self.least) / np.linalg.norm(self.basis, axis=1)
        return np.flatnonzero(~(spreads < _UNTOUCHED * spreads.max()))

    def rounding(self, distance: np.ndarray) -> np.ndarray:
        return np.max(self.noise / self.unit(distance), axis=1, initial=0)  # A support may be empty.

    def _sizes_per_length(self, distance: np.ndarray) -> np.ndarray:
        return np.linalg.norm(self.basis, axis=1) / self.unit(distance)


def most_distance(n: int) -> float:
    """The norm of w - 1 at which the unit stops growing."""
    return _MOST_ERRORS * n**0.5


def typical_shifts(distance: Any, per_distance: Any, least: Any, most: float) -> Any:
    """The unit of error, of shape (refits, parameters). It is in JAX if `distance` is."""
    xp = distance.__array_namespace__()
    return xp.maximum(xp.minimum(distance, most)[:, None] * per_distance, least)


def standard_errors(influence: np.ndarray) -> np.ndarray:
    squares, sums = np.einsum("ij,ij->j", influence, influence), np.einsum("ij->j", influence)
    variances = squares - sums**2 / len(influence)
    # Under a strong penalty the mean can dwarf the spread, and that difference loses its digits.
    return np.sqrt(variances if np.all(variances >= _CANCELLED * squares) else len(influence) * influence.var(axis=0))
