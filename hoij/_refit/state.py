"""The state of one refit, and what it is measured against.

Every step of the engine is a pure JAX function of these records, written for one refit. Positions are in the fit's
coordinates, where the fit is at zero and its Jacobian is the identity.
"""

from enum import IntEnum
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.embedded import Embedding
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._series.starts import Start
from hoij._solve.centre import Centre
from hoij._solve.unit import Gauge, Metric

_CORRECTING_JACOBIANS = 2  # A refit that needed more is reported as solved.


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


class Outcome(NamedTuple):
    """Finished refits, on the host."""

    ids: np.ndarray
    z: np.ndarray
    error: np.ndarray
    method: np.ndarray
    reason: np.ndarray
    deficient: RankDeficientRefits | None = None
    embedding: Embedding | None = None  # If given, `z` and the remnants' points are theta itself, in its coordinates.

    @classmethod
    def accepted(
        cls, ids: np.ndarray, z: np.ndarray, error: np.ndarray, by_series: Any, embedding: Embedding | None = None
    ) -> "Outcome":
        """Refits that needed no Jacobian of their own. `by_series` says where the series was already within `tol`."""
        method = np.where(np.broadcast_to(by_series, len(ids)), Method.SERIES, Method.CORRECTED)
        return cls(ids, z, error, method, np.full(len(ids), Reason.NONE), None, embedding)

    def thetas(self, centre: Centre, z: np.ndarray | None = None) -> tuple[np.ndarray, Embedding]:
        """Flat theta at its own `z`, or at another such as the remnants', and what gives the user's theta from that."""
        z = self.z if z is None else z
        return (centre.frame.theta(z), centre.embedding) if self.embedding is None else (z, self.embedding)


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
    """What all the refits of a job are held to, and what is known of all their equations. It is passed to kernels."""

    metric: Metric  # Normalised, so that float32 can hold it.
    aim: Any  # What an error estimate must reach. It is less than `tol` if that is large, or the problem is wide.
    tol: Any  # The user's tolerance.
    smooth: Any  # The equation has no kink.
    affine: Any  # Its Jacobian does not change with theta.
    # A step of length one changes no row's log curvature by more than this. It is infinite if no such bound is known.
    self_concordance: Any
    sampled_inverse_norm: Any  # The largest norm of J^-1 in a sample of resamples.
    singular: Any  # A Jacobian is singular once some direction keeps less than this share of its curvature.
    max_jacobians: Any  # The work limit of one refit.
    drift_form: Any = None  # `Certificate.drift_form`, for residual passes.

    def gauge(self, distance: Array) -> Gauge:
        """Measures the steps of a refit whose weights are at this distance from one."""
        return self.metric.gauge(distance)
