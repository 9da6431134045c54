"""The unit of error: how far weights at a given distance from one typically move each parameter.

`Unit` is its definition. `Metric` adds the fit's whitened coordinates, and gives a `Gauge`, which measures the steps of
a refit. A *distance* is the norm of w - 1, and a *size* is a length in this unit, so that a whole refit has a size of
about one. The same records serve NumPy on the host, for one distance or a batch, and JAX programs, for one refit.
"""

from typing import Any, NamedTuple

import jax
import numpy as np

from hoij._linalg.batches import largest, norm
from hoij._linalg.equilibrated import EPS
from hoij._linalg.interface import Frame, Vectors, namespace

MAX_SIZE_RATIO = 30  # The cap on `Gauge.size_per_length`, as a multiple of the median parameter's.
_MOST_ERRORS = 2.0  # The largest typical shift, in standard errors, however large the weights are.
_LARGEST_ENTRY = 2.5  # The largest entry of a random vector, over the vector's root mean square.
# A parameter is untouched if its unit over its reach is below this share of the largest such ratio. One example is the
# penalised coefficient of a column of zeros. The rounding of any step would exceed its unit.
_UNTOUCHED = 1e-12
_LEAST_ROUNDING = 1e-150  # Added to every rounding error, to keep each unit and its square above zero.
_PERFECT_FIT = 1e3  # A standard error below so many roundings is itself rounding error, and measures nothing.
_LEAST_UNIT = 1e4  # The least unit, as a multiple of the fit's own error.
_LEAST_UNIT_IF_PERFECT = 1e7  # The multiple that replaces `_LEAST_UNIT` for a parameter that is fitted perfectly.
_MOST_FIT_ERROR = 20  # The fit's own error is its last step, but at least one rounding and at most so many.


class Unit(NamedTuple):
    """The typical shift of each parameter: `se * min(distance / sqrt(n), 2)`, or more if rounding needs it."""

    per_distance: Any  # se / sqrt(n), of shape (D,).
    least: Any  # The smallest unit that rounding allows, of shape (D,).
    most_distance: Any  # Weights that are further from one have the same unit as those at this distance.

    @classmethod
    def of(cls, per_distance: np.ndarray, least: np.ndarray, n: float) -> "Unit":
        """The unit for a problem with `n` rows, or with that value of `Cases.unit_rows`."""
        return cls(per_distance, least, _MOST_ERRORS * np.sqrt(n))

    def at(self, distance: Any) -> Vectors:
        """The typical shifts, of shape (..., D) for distances of shape (...)."""
        xp = namespace(distance)
        least = xp.maximum(self.least, xp.finfo(self.least.dtype).tiny)  # Float32 may have rounded it to zero.
        return xp.maximum(xp.minimum(distance, self.most_distance)[..., None] * self.per_distance, least)


class Gauge(NamedTuple):
    """Measures the steps of a refit, or of a batch of refits, which are vectors z in whitened coordinates."""

    frame: Frame
    unit: Vectors  # The typical shift of each parameter.
    most_per_length: Any  # The size that a step of length one can have, whatever its direction.
    # `most_per_length`, but capped, since a parameter that the data barely determine would make it useless. Whoever
    # uses it must also `measure` the steps that are known.
    size_per_length: Any
    typical_size_per_length: Any  # The size of a step of length one along the median parameter.
    rounding: Any  # The size of the rounding error in any step.

    def measure(self, z: Vectors) -> Any:
        """The largest shift in any parameter. This is the measure that `tol` refers to."""
        return largest(abs(self.frame.shift(z)) / self.unit)

    def likely_size(self, z: Vectors) -> Any:
        """What a step of this length measures in most directions. It needs no product with the frame."""
        return min(1, _LARGEST_ENTRY / z.shape[-1] ** 0.5) * self.typical_size_per_length * norm(z)

    def size(self, z: Vectors) -> Any:
        """The larger of `measure` and `likely_size`.

        Where parameters are strongly correlated, a long step can move none of them much. What it leaves may.
        """
        return _size(self, z) if namespace(z) is np else _traced_size(self, z)

    def capped_size(self, z: Vectors) -> Any:
        """At least `measure`, and at least what `size_per_length` allows a vector of this length."""
        return namespace(z).maximum(self.measure(z), self.size_per_length * norm(z))

    def cautious_size(self, z: Vectors) -> Any:
        """The size of a vector whose length is known better than its direction."""
        return namespace(z).maximum(self.size(z), self.most_per_length * norm(z))


class Metric(NamedTuple):
    """The unit of error, as seen from the fit's whitened coordinates. Arrays have an entry for each parameter."""

    frame: Frame
    unit: Unit
    reach: Any  # The most that a step of length one in z changes the parameter.
    noise: Any  # The uncertainty that rounding leaves in theta.
    touched: Any  # Whether the weights move the parameter at all. `Gauge.most_per_length` covers only these.
    typical: Any  # The position of the touched parameter with the median unit over reach.

    @classmethod
    def of(
        cls, frame: Frame, se: np.ndarray, rounding: np.ndarray, last_step: np.ndarray, n: float, *, apart: Any = False
    ) -> "Metric":
        """Build a metric from theta's standard errors, its expected rounding, and the Newton step left at the fit.

        `apart` marks the parameters that are known to be untouched.
        """
        reach = frame.reach
        unit, noise = unit_and_noise(reach, se, rounding, last_step, n)
        spreads = unit.at(1.0) / reach
        touched = ~((spreads < _UNTOUCHED * spreads.max()) | apart)
        by_spread = np.flatnonzero(touched)[np.argsort(spreads[touched])]
        return cls(frame, unit, reach, noise, touched, np.int32(by_spread[len(by_spread) // 2]))

    def normalised(self) -> "Metric":
        """The same metric with each parameter divided by its reach, so that float32 can hold its unit."""
        unit = self.unit._replace(per_distance=self.unit.per_distance / self.reach, least=self.unit.least / self.reach)
        noise = self.noise / self.reach
        return self._replace(frame=self.frame.normalised(), unit=unit, reach=np.ones_like(self.reach), noise=noise)

    def gauge(self, distance: Any) -> Gauge:
        """The gauge for weights at one distance from one, or at each of an array of distances."""
        xp, unit = namespace(distance), self.unit.at(distance)
        per_length = self.reach / unit
        typical = per_length[..., self.typical]
        return Gauge(
            frame=self.frame,
            unit=unit,
            most_per_length=largest(xp.where(self.touched, per_length, 0)),
            size_per_length=xp.minimum(largest(per_length), MAX_SIZE_RATIO * typical),
            typical_size_per_length=typical,
            rounding=largest(self.noise / unit),
        )


def unit_and_noise(
    reach: np.ndarray, se: np.ndarray, rounding: np.ndarray, last_step: np.ndarray | float, n: float
) -> tuple[Unit, np.ndarray]:
    """The unit of some parameters, and the uncertainty that rounding leaves in them. See `Metric.of`."""
    rounding = rounding + EPS * (se + reach * np.median(se / reach)) + _LEAST_ROUNDING
    fit_error = np.clip(np.abs(last_step), rounding, _MOST_FIT_ERROR * rounding)
    least = np.where(se < _PERFECT_FIT * rounding, _LEAST_UNIT_IF_PERFECT, _LEAST_UNIT) * fit_error
    return Unit.of(se / np.sqrt(n), least, n), rounding + np.abs(last_step)


def _size(gauge: Gauge, z: Vectors) -> Any:
    return namespace(z).maximum(gauge.measure(z), gauge.likely_size(z))


_traced_size = jax.jit(_size)  # A phase asks for a dozen sizes, and this is then traced once.
