"""The state of one refit, and what it is measured against.

Every step of the engine is a pure JAX function of these records, written for one refit. Positions are in the fit's
coordinates, where the fit is at zero and its Jacobian is the identity.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.embedded import Embedding
from hoij._series.starts import Start
from hoij._solve.centre import Centre
from hoij._solve.unit import MAX_SIZE_RATIO, Scale

_LARGEST_ENTRY = 2.5  # Of a random vector, over its root mean square.
_CORRECTING_JACOBIANS = 2  # A refit that needed more is reported as solved.
_ROUNDING = 16 * np.finfo(float).eps  # Relative, in a function's own arithmetic.
FAR = 100.0  # Standard errors. A twin that is this far off also changes a function that is flat near the root.
LEAK = 1e-7  # The share of a lost direction that rounding may give to a function that does not depend on it.
REMOTE = 1e3  # Such twins cross a threshold, as in `theta > 0`, that is very many standard errors away.


class Status(IntEnum):
    PENDING = 0
    ACCEPTED = 1
    FAILED = 2


class Reason(IntEnum):
    """Why a refit is not `ok`. Users see the name in lower case."""

    NONE = 0
    LOST_DIRECTION = 1
    NO_FINITE_ROOT = 2
    BRANCH_ENDS = 3
    WORK_LIMIT = 4
    ROUNDING = 5
    SERIES_ORDER = 6
    NOT_FINITE = 7


class Refit(NamedTuple):
    z: Any  # The result if it is accepted, and until then the next point to evaluate.
    error: Any  # Infinite until it is accepted.
    rate: Any  # At which its last passes or terms shrank.
    jacobians: Any  # How often its own Jacobian has been formed.
    status: Any
    reason: Any  # The latest obstacle, which becomes the verdict if no phase gets past it.

    @classmethod
    def at(cls, start: Start) -> "Refit":
        """A batch at its start, on the host or in a program. A refit with unit weights is the fit itself."""
        xp, same = start.z.__array_namespace__(), start.distance == 0
        return cls(
            z=xp.where(xp.isfinite(start.z) & ~same[:, None], start.z, 0),
            error=xp.where(same, 0, xp.full_like(start.rate, xp.inf)),
            rate=start.rate.copy(),
            jacobians=xp.zeros(len(same), xp.int32),
            status=xp.where(same, Status.ACCEPTED.value, Status.PENDING.value).astype(xp.int32),
            reason=xp.zeros(len(same), xp.int32),
        )

    def only(self, chosen: Any) -> "Refit":
        """A batch in which no phase takes up the refits that are not `chosen`."""
        xp = self.status.__array_namespace__()
        return self._replace(status=xp.where(chosen, self.status, Status.FAILED.value))

    def accepted(self, where: Array, error: Array) -> "Refit":
        return self._replace(
            error=jnp.where(where, error, self.error), status=jnp.where(where, Status.ACCEPTED.value, self.status)
        )

    def stopped(self, where: Array, reason: Any, *, for_good: Any = True) -> "Refit":
        """Give up, `for_good` or to let a later phase try."""
        return self._replace(
            reason=jnp.where(where, reason, self.reason).astype(self.reason.dtype),
            status=jnp.where(where & for_good, Status.FAILED.value, self.status),
        )

    @property
    def pending(self) -> Any:
        return self.status == Status.PENDING.value


class RowRefit(NamedTuple):
    """The refit without a row or a group, from derivative tensors, which give the equation's Taylor polynomial."""

    z: Any
    error: Any  # In solving that polynomial, less the row.
    remainder: Any  # A bound on the error that the polynomial itself causes; infinite if none is known.
    length: Any  # Of z.
    leverage: Any
    polynomial: Any = None  # The series of the order that the user asked for, if any.


class RankDeficientRefits(NamedTuple):
    """Refits that have lost some directions, and have a root in the others."""

    ids: np.ndarray
    points: np.ndarray  # For each refit, as `stacked` gives them.
    error: np.ndarray

    @staticmethod
    def directions(size: int, length: float) -> tuple[np.ndarray, np.ndarray]:
        """Fixed random vectors with entries of about this length: three for the twins, and two for the nudges."""
        first, second, *nudges = length * np.random.default_rng(0).standard_normal((4, size))
        return np.array([first, -first, second]), np.array(nudges)

    @staticmethod
    def stacked(roots: np.ndarray, twins: np.ndarray, remote: np.ndarray, nudged: np.ndarray) -> np.ndarray:
        """Three twins, which differ from a root only in the lost directions; two more that are `REMOTE` times as far
        off; and two nudges of the root in any direction.
        """
        assert (twins.shape[1], remote.shape[1], nudged.shape[1]) == (3, 2, 2)
        return np.concatenate([roots[:, None], twins, remote, nudged], axis=1)

    @staticmethod
    def where_identified(values: np.ndarray) -> np.ndarray:
        """From a function at each refit's `points`: its value, or NaN if a twin changes it more than a nudge does.

        At a remote twin, a function that is identified may overflow on the way to its value.
        """
        value = values[:, 0]
        with np.errstate(invalid="ignore", over="ignore"):
            by_twins, by_remote, by_nudges = np.split(np.abs(values[:, 1:] - value[:, None]), [3, 5], axis=1)
            allowed = np.fmax.reduce(by_nudges, axis=1, initial=0) + _ROUNDING * np.abs(value)
            by_remote = np.max(by_remote, axis=1, where=np.isfinite(by_remote), initial=0)
            same = (by_twins.max(axis=1) <= allowed) & (by_remote <= REMOTE * allowed)
        return np.where(same & np.isfinite(by_twins).all(axis=1), value, np.nan)


class Outcome(NamedTuple):
    """Finished refits, on the host."""

    ids: np.ndarray
    z: np.ndarray
    error: np.ndarray
    method: np.ndarray
    reason: np.ndarray
    deficient: RankDeficientRefits | None = None
    embedding: Embedding | None = None  # If given, `z` and the remnants' points are theta itself, in its coordinates.

    def thetas(self, centre: Centre, z: np.ndarray | None = None) -> tuple[np.ndarray, Embedding]:
        """Flat theta at its own `z`, or at another such as the remnants', and what gives the user's theta from that."""
        z = self.z if z is None else z
        return (centre.theta(z), centre.embedding) if self.embedding is None else (z, self.embedding)


class Method(IntEnum):
    """What a refit took. Users see the name in lower case."""

    SERIES = 0
    CORRECTED = 1
    SOLVED = 2
    FAILED = 3

    @classmethod
    def of(cls, refit: Refit, by_series: Any) -> Any:
        """For a finished batch. `by_series` says where the start was already within the tolerance."""
        xp = refit.status.__array_namespace__()
        kinds = [refit.status != Status.ACCEPTED.value, by_series, refit.jacobians <= _CORRECTING_JACOBIANS]
        return xp.select(kinds, [cls.FAILED.value, cls.SERIES.value, cls.CORRECTED.value], cls.SOLVED.value)


class Contract(NamedTuple):
    """What all the refits of a job are held to. Each parameter is rescaled so that float32 can hold its unit."""

    basis: Any  # From z to the rescaled parameters.
    per_distance: Any  # These four are those of `Scale`.
    least: Any
    noise: Any
    most_distance: Any
    touched: Any  # For each parameter: whether the weights move it at all.
    typical: Any  # The one of those with the median unit.
    aim: Any  # What an error estimate must reach. It is less than `tol` if that is large, or the problem is wide.
    tol: Any  # The user's tolerance.
    smooth: Any  # The equation has no kink.
    affine: Any  # Its Jacobian does not change with theta.
    self_concordance: (
        Any  # A step of length one changes no row's log curvature by more. It is infinite if that is unknown.
    )
    sampled_inverse_norm: Any  # The largest norm of J^-1 in a sample of resamples.
    singular: Any  # A Jacobian is singular once some direction keeps less than this share of its curvature.
    max_jacobians: Any  # The work limit of one refit.
    drift_form: Any = None  # That of `Certificate`, for passes.

    @classmethod
    def of(cls, scale: Scale, noise: np.ndarray, **terms: Any) -> "Contract":
        """`terms` are the fields from `aim` on."""
        lengths = np.linalg.norm(scale.basis, axis=1)
        least, touched = scale.least / lengths, scale.touched
        typical = touched[np.argsort(np.maximum(scale.per_distance / lengths, least)[touched])[len(touched) // 2]]
        units = (scale.basis / lengths[:, None], scale.per_distance / lengths, least, noise / lengths)
        numbers = {name: np.asarray(value) for name, value in terms.items()}
        return cls(
            *units,
            np.asarray(scale.most_distance),
            np.isin(np.arange(len(least)), touched),
            np.int32(typical),
            **numbers,
        )

    def gauge(self, distance: Array) -> "Gauge":
        """For weights at this distance from one."""
        shift = jnp.minimum(distance, self.most_distance) * self.per_distance
        unit = jnp.maximum(shift, self.least) + jnp.finfo(distance.dtype).tiny
        typical = 1 / unit[self.typical]
        size_per_length = jnp.minimum(1 / unit.min(), MAX_SIZE_RATIO * typical)
        most = jnp.max(jnp.where(self.touched, 1 / unit, 0))
        return Gauge(self.basis, unit, most, size_per_length, typical, jnp.max(self.noise / unit))


class Gauge(NamedTuple):
    """Measures one refit's steps in the contract's unit: the shift that weights of its size typically cause."""

    basis: Array
    unit: Array
    most_per_length: Array  # The size that a step of length one can have, whatever its direction.
    size_per_length: Array  # The same with `Scale.size_per_length`'s cap, for choosing steps and not for judging them.
    typical_size_per_length: Array
    rounding: Array  # The size of the rounding error in any step.

    @jax.jit  # A step calls it a dozen times, and then traces it once.
    def size(self, z: Array) -> Array:
        """The `measure` of `z`, or what a step of its length has in most directions if that is more.

        Where parameters are strongly correlated, a long step can move none of them much. What it leaves may.
        """
        return jnp.maximum(self.measure(z), self.likely_size(z))

    def measure(self, z: Array) -> Array:
        """The largest shift in any parameter."""
        return jnp.max(jnp.abs(self.basis @ z) / self.unit)

    def likely_size(self, z: Array) -> Array:
        """From the length alone, which spares a product with the basis."""
        return min(1, _LARGEST_ENTRY / len(z) ** 0.5) * self.typical_size_per_length * jnp.linalg.norm(z)

    def cautious_size(self, z: Array) -> Array:
        """For a vector whose length is known better than its direction."""
        return jnp.maximum(self.size(z), self.most_per_length * jnp.linalg.norm(z))
