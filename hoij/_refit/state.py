"""The engine's records: the state of one refit, what it is measured against, and how it is reported.

Every step of the engine is a pure function of these records, which hold one refit or a batch of them. A batch has a
leading axis on every field. A position z has shape (D,), and is in whitened coordinates, where the fit is at zero and
its Jacobian is the identity. J is the refit's own Jacobian there. Errors and tolerances are in the unit of error, which
is the typical shift of a refit.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._inputs.matrices import blocks
from hoij._linalg.embedded import Embedding
from hoij._linalg.interface import namespace
from hoij._refit.patched import Patched
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._series.starts import Start
from hoij._solve.centre import Centre
from hoij._solve.unit import Gauge, Metric

_CORRECTING_JACOBIANS = 2  # A refit that formed more Jacobians is reported as "solved" rather than "corrected".


class Status(IntEnum):
    """Where a refit stands. Phases take up only the refits that are pending."""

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
    """The state of one refit, which each phase hands on to the next."""

    z: Any  # The result once the refit is accepted, and until then the next point to evaluate.
    error: Any  # The estimated error, which is infinite until the refit is accepted.
    rate: Any  # The ratio by which the refit's last residuals, or the terms of its series, shrank.
    jacobians: Any  # How often J has been formed.
    status: Any  # A `Status`.
    reason: Any  # The `Reason` for the latest obstacle, which becomes the verdict if no phase gets past it.

    @classmethod
    def at(cls, start: Start) -> "Refit":
        """A batch at its start, on the host or in a program. A refit with unit weights is the fit itself."""
        xp, same = namespace(start.z), start.distance == 0
        return cls(
            z=xp.where(xp.isfinite(start.z) & ~same[:, None], start.z, 0),
            error=xp.where(same, 0, xp.full_like(start.rate, xp.inf)),
            rate=start.rate.copy(),
            jacobians=xp.zeros(len(same), xp.int32),
            status=xp.where(same, Status.ACCEPTED.value, Status.PENDING.value).astype(xp.int32),
            reason=xp.zeros(len(same), xp.int32),
        )

    def only(self, chosen: Any) -> "Refit":
        """The batch with every refit that is not `chosen` marked as failed, so that no phase takes it up."""
        xp = namespace(self.status)
        return self._replace(status=xp.where(chosen, self.status, Status.FAILED.value))

    def accepted(self, where: Any, error: Any) -> "Refit":
        """The state with the refit accepted at this `error`, if `where` is true."""
        xp = namespace(where)
        return self._replace(
            error=xp.where(where, error, self.error), status=xp.where(where, Status.ACCEPTED.value, self.status)
        )

    def stopped(self, where: Any, reason: Any, *, for_good: Any = True) -> "Refit":
        """The state with this `reason`, if `where` is true. The refit fails `for_good`, or awaits a later phase."""
        xp = namespace(where)
        return self._replace(
            reason=xp.where(where, reason, self.reason).astype(self.reason.dtype),
            status=xp.where(where & for_good, Status.FAILED.value, self.status),
        )

    @property
    def pending(self) -> Any:
        return self.status == Status.PENDING.value


class Outcome(NamedTuple):
    """A batch of finished refits, on the host. Each array has an entry for each refit."""

    ids: np.ndarray  # The refits' numbers within the job's weights.
    z: Any  # Of shape (refits, D), with NaN for a refit that has failed. If `is_patched`, it is a `Patched`.
    error: np.ndarray
    method: np.ndarray  # `Method` codes.
    reason: np.ndarray  # `Reason` codes.
    deficient: RankDeficientRefits | None = None  # The refits that have lost only some directions, if any.
    # If this is given, `z` and `deficient.points` are not whitened: they are theta, in this embedding's coordinates.
    embedding: Embedding | None = None

    @classmethod
    def accepted(
        cls, ids: np.ndarray, z: Any, error: np.ndarray, by_series: Any, embedding: Embedding | None = None
    ) -> "Outcome":
        """The outcome of refits that needed no J of their own. `by_series` marks where the series met `tol`."""
        method = np.where(np.broadcast_to(by_series, len(ids)), Method.SERIES, Method.CORRECTED)
        return cls(ids, z, error, method, np.full(len(ids), Reason.NONE), None, embedding)

    @property
    def is_patched(self) -> bool:
        return isinstance(self.z, Patched)

    def in_full(self) -> Iterator["Outcome"]:
        """The same refits with `z` as an array. Patched ones come in parts of a bounded size."""
        if not self.is_patched:
            yield self
            return
        for part in blocks(len(self.ids), self.z.basis.shape[1]):
            ids, error, method, reason = take_rows((self.ids, self.error, self.method, self.reason), part)
            yield Outcome(ids, self.z.whole(part), error, method, reason, None, self.embedding)

    def thetas(self, centre: Centre, z: np.ndarray | None = None) -> tuple[np.ndarray, Embedding]:
        """Flat theta at the positions `z`, and the embedding that gives the user's theta from it.

        `z` defaults to the outcome's own, and may instead be `deficient.points`.
        """
        z = self.z if z is None else z
        if self.embedding is not None:
            return z, self.embedding
        return centre.canonical(centre.frame.theta(z)), centre.embedding

    def positions(self, centre: Centre) -> np.ndarray:
        """The refits in the fit's whitened coordinates. With an L1 penalty, a refit may lie outside those."""
        return self.z if self.embedding is None else centre.frame.position(self.z)


class Method(IntEnum):
    """How much work a refit took. Users see the name in lower case."""

    SERIES = 0
    CORRECTED = 1
    SOLVED = 2
    FAILED = 3

    @classmethod
    def of(cls, refit: Refit, by_series: Any) -> Any:
        """The code for each refit of a finished batch. `by_series` marks where the start was already within the aim."""
        xp = namespace(refit.status)
        kinds = [refit.status != Status.ACCEPTED.value, by_series, refit.jacobians <= _CORRECTING_JACOBIANS]
        return xp.select(kinds, [cls.FAILED.value, cls.SERIES.value, cls.CORRECTED.value], cls.SOLVED.value)


class Contract(NamedTuple):
    """What all the refits of a job are held to, and what is known of all their equations. It is passed to kernels."""

    metric: Metric  # The unit of error, normalised so that float32 can hold it.
    aim: Any  # What an error estimate must reach. It is less than `tol` if that is large, or the problem is wide.
    tol: Any  # The user's tolerance.
    smooth: Any  # Whether the equation is known to have no kink.
    affine: Any  # Whether J is known not to change with theta.
    # A step of length one changes no row's log curvature by more than this. It is infinite if no such bound is known.
    self_concordance: Any
    sampled_inverse_norm: Any  # The largest norm of J^-1 in some resamples, or `rules.UNKNOWN_INVERSE_NORM`.
    singular: Any  # J counts as singular once some direction keeps less than this share of its curvature at the fit.
    max_jacobians: Any  # The work limit: how many Jacobians one refit may form.
    drift_form: Any = None  # For residual passes: |drift_form @ z| bounds the change in J between the fit and z.

    def gauge(self, distance: Any) -> Gauge:
        """The gauge that measures the steps of a refit whose weights are at this distance from one."""
        return self.metric.gauge(distance)
