"""The limits of theta's entries: the user's `bounds`, and the signs that a model leaves free.

Theta is flat, with D entries. An entry is *held* if it is at one of its bounds.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import InputError, listed
from hoij._inputs.layout import Layout
from hoij._inputs.penalties import for_each_entry, own_arrays
from hoij._linalg.interface import namespace
from hoij._problem.structure import Structure

# A mirrored entry below so many standard errors is taken for zero. A variance is its square, so only about one minimum
# in 1e8 is this near to zero without being there.
_NEGLIGIBLE = 1e-4


class Box(NamedTuple):
    """Lower and upper bounds, each of shape (D,). They may be infinite."""

    low: np.ndarray
    high: np.ndarray

    @classmethod
    def of(cls, bounds: tuple[Any, Any], layout: Layout) -> "Box":
        """The box for the result of `checked_bounds`."""
        low, high = (for_each_entry(side, f"bounds[{k}]", layout) for k, side in enumerate(bounds))
        if len(bad := np.flatnonzero(~((low <= high) & (low < np.inf) & (high > -np.inf)))):
            names = layout.names("theta")
            raise InputError(
                f"`bounds` leave no finite value for {listed(names[j] for j in bad)}. Pass `(low, high)` with low at "
                "most high, no NaN, and `np.inf` for no limit."
            )
        return cls(low, high)

    @classmethod
    def unlimited(cls, size: int) -> "Box":
        return cls(np.broadcast_to(-np.inf, size), np.broadcast_to(np.inf, size))

    def holds(self, thetas: np.ndarray) -> np.ndarray:
        """A mask of the held entries of `(..., D)` thetas."""
        return (thetas <= self.low) | (thetas >= self.high)

    def blocks(self, theta: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        """A mask of the entries that cannot move downhill, for an objective with these `slopes`."""
        return np.where(slopes > 0, theta <= self.low, theta >= self.high)

    def clipped(self, thetas: np.ndarray) -> np.ndarray:
        return np.minimum(np.maximum(thetas, self.low), self.high)

    def part(self, entries: np.ndarray, scale: Any = 1.0) -> "Box":
        """The box of some entries, each multiplied by its positive `scale`."""
        return Box(self.low[entries] * scale, self.high[entries] * scale)


def checked_bounds(bounds: Any) -> tuple[Any, Any]:
    """A copy of the user's `bounds`, in which each side is a float or a pytree of arrays. None stands for no limit."""
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise InputError("`bounds` is not a pair. Pass `(low, high)`, each a number or shaped like theta.")
    low, high = (
        own_arrays(limit if side is None else side, "bounds")
        for side, limit in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    return low, high


class Mirrors(NamedTuple):
    """Sets of entries whose joint sign does not matter, such as the columns of a Cholesky factor.

    Each set has a *leader*, which is reported as zero or more. So zero acts as its bound, although to the engine it is
    an ordinary point.
    """

    leaders: np.ndarray  # For each entry, the position of its set's leader, or -1 if it is in no set.
    scales: np.ndarray  # For each entry, about how far from zero a resample could take it.

    def box(self) -> Box:
        size = len(self.leaders)
        return Box(np.where(self.leaders == np.arange(size), 0, -np.inf), np.full(size, np.inf))

    def vanished(self, theta: np.ndarray) -> np.ndarray:
        """A mask of a canonical theta's entries that are in a set and at zero, where they have no influence."""
        return (self.leaders >= 0) & (theta == 0)

    def errors_at_zero(self, reach: np.ndarray) -> np.ndarray:
        """What stands for a vanished entry's standard error. `reach` is the one that the Hessian implies."""
        return np.minimum(reach, self.scales)

    def canonical(self, thetas: Any, reach: np.ndarray) -> Any:
        """Equally good `(..., D)` thetas, in NumPy or JAX, whose leaders are not negative.

        A set's minimum at zero is approached and never reached. So entries become zero if they and their leader are
        negligible beside their `errors_at_zero`.
        """
        xp, in_set = namespace(thetas), self.leaders >= 0
        negligible = abs(thetas) < _NEGLIGIBLE * self.errors_at_zero(reach)
        signed = xp.where(in_set & (thetas[..., self.leaders] < 0), -thetas, thetas)
        return xp.where(in_set & negligible & negligible[..., self.leaders], 0, signed)


def holding(structure: Structure, held: np.ndarray, theta: np.ndarray, stiffness: np.ndarray) -> Structure:
    """The same objective with the entries of the mask `held` fixed at their values in `theta`.

    They stay among its parameters, and a parabola with this `stiffness` keeps each in place.
    """
    if not held.any():
        return structure
    pin = Partial(_pin, held * stiffness, theta)
    if not structure.sums_rows:
        return replace(structure, function=Partial(_pinned, structure.function, pin, held, theta))
    prior = pin if structure.prior is None else Partial(_pinned, structure.prior, pin, held, theta)
    if not structure.has_linear_index:
        return replace(structure, function=Partial(_pinned, structure.function, None, held, theta), prior=prior)
    x = structure.rows["x"]
    rows = structure.rows | {"x": x * ~held, "data": (x @ (held * theta), structure.rows["data"])}
    return replace(structure, function=Partial(_with_offset, structure.function), rows=rows, prior=prior)


def _pin(stiffness: Array, values: Array, theta: Array) -> Array:
    return stiffness @ (theta - values) ** 2 / 2


def _pinned(function: Any, pin: Any, held: Array, values: Array, theta: Array, *others: Any) -> Array:
    return function(jnp.where(held, values, theta), *others) + (0 if pin is None else pin(theta))


def _with_offset(loss: Any, eta: Array, row: tuple[Array, Any]) -> Array:
    return loss(eta + row[0], row[1])
