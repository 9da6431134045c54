"""Resamples of whole clusters, where the largest absorbed factor is nested in the clusters.

A level's rows then share one weight, so its means stay as they are, and the equation is a weighted sum over clusters.
At the fit, each refit's equation and Jacobian J are one product of its weights with the clusters' own. For squared
error, one solve with J is the whole refit. Poisson counts go on with chord steps: passes over the rows that all use
that J.

z is a position in whitened coordinates, of D parameters: the fit is at 0, and its Jacobian is the identity. Here w has
a weight for each cluster.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hoij._inputs.arrays import slices, take_rows
from hoij._problem.absorbed import Absorbed
from hoij._refit.job import Job
from hoij._refit.rules import allowed_error
from hoij._refit.shortcuts.levels import Levels, LevelsShortcut, summing
from hoij._refit.singular.lost_levels import drops_a_level, level_supports
from hoij._refit.state import Outcome
from hoij._runtime.devices import floor_power_of_two
from hoij._runtime.threads import inner_product, product, workers
from hoij._weights.schemes import Scheme

_MAX_VALUES = 2**26  # The most entries that the clusters' Jacobians may have in all.
_BATCH, _BATCH_VALUES = 64, 2**22  # The most refits in a batch, and the most entries in their Jacobians.
_PASS_VALUES = 2**19  # The number of rows times the number of refits that make a pass together.
# A refit whose J has a smaller singular value is left to the phases, which can tell whether it has lost a direction.
_LEAST_CURVATURE = 1e-3
_MAX_PASSES = 12
_LAST_MOVE = 0.05  # The most that the error of an accepted refit may move an index. The bound on J allows for that.


class ClusterSums(LevelsShortcut):
    """The shortcut for resampled clusters. It holds each cluster's share of the equation and Jacobian at the fit."""

    def __init__(self, job: Job) -> None:
        assert isinstance(job.weights, Scheme) and job.weights.groups is not None
        super().__init__(job)
        self.scheme, self.supports = job.weights, level_supports(job)
        levels, structure = self.levels, self.levels.structure
        self.sizes = np.bincount(job.weights.groups + 1)[1:]
        terms, cluster = take_rows(levels.terms, levels.used), job.weights.groups[levels.used]
        self.residuals, jacobians = np.zeros((2, 1))
        for reads, writes, slopes in zip(structure.reads, structure.writes, terms.slopes.T, strict=True):
            left, right = product(terms.columns, writes.T), product(terms.columns, reads)
            self.residuals = self.residuals + summing(cluster, len(self.sizes), slopes) @ left
            by_column = [summing(cluster, len(self.sizes), terms.curvature * column) @ right for column in left.T]
            jacobians = jacobians + np.stack(by_column, axis=1)
        self.jacobians = jacobians.reshape(len(self.sizes), -1)
        self.penalty = np.eye(structure.size) - jacobians.sum(axis=0)  # The part of J that no cluster contributes.
        self.counts = _Counts.of(levels, right, cluster) if structure.poisson else None

    @classmethod
    def applies(cls, job: Job) -> bool:
        """Counts need passes on the host, so with a mesh or an accelerator they are left to the phases."""
        structure, weights, devices = job.centre.raw, job.weights, job.exact.devices
        if not isinstance(structure, Absorbed) or structure.iterates or job.options.order is not None:
            return False
        if not isinstance(weights, Scheme) or weights.groups is None or not weights.weighs_rows:
            return False
        if structure.poisson and not (devices.is_cpu and devices.mesh is None):
            return False
        panel = job.centre.recipe.panel
        assert panel is not None
        return weights.units * structure.size**2 <= _MAX_VALUES and panel.is_nested(0, weights.groups)

    def outcomes(self) -> Iterator[Outcome]:
        ids, step = np.arange(self.job.weights.count), int(np.clip(_BATCH_VALUES / self.penalty.size, 1, _BATCH))
        batches = (ids[part] for part in slices(len(ids), step))
        return self._in_threads(self._solve, batches, workers(self.job.options.mesh))

    def _solve(self, ids: np.ndarray) -> Outcome:
        """Solve a batch of refits, and return those that are accepted."""
        w, size = self.scheme.of_units(ids).astype(float), len(self.penalty)
        if self.supports is not None:
            ids, w = take_rows((ids, w), ~drops_a_level(self.supports, self.scheme.by_row(w != 0)))
        first, distance = (1 - w) @ self.residuals, np.sqrt((w - 1) ** 2 @ self.sizes)
        jacobian = (w @ self.jacobians).reshape(-1, size, size) + self.penalty
        least = np.linalg.svd(jacobian, compute_uv=False, hermitian=self.job.centre.raw.minimises)[:, -1]
        # A negative weight can make a count's equation bend the other way, where the bound on J does not hold.
        usable = (least > _LEAST_CURVATURE) & (distance > 0) & (self.counts is None or w.min(axis=1) >= 0)
        ids, w, first, distance, jacobian, least = take_rows((ids, w, first, distance, jacobian, least), usable)
        inverse = np.linalg.inv(jacobian)
        z = np.einsum("bij,bj->bi", inverse, first)
        gauge = self._gauge(distance)
        error = self._rounding(gauge, z) / least
        if self.counts is not None:
            room = (allowed_error(self.job.options.aim) - error) / gauge.size_per_length
            error += gauge.size_per_length * self._correct(z, w, first, inverse, least, room)
        return self._accepted(gauge, ids, z, first, error)

    def _correct(
        self, z: np.ndarray, w: np.ndarray, first: np.ndarray, inverse: np.ndarray, least: np.ndarray, room: np.ndarray
    ) -> np.ndarray:
        """Move each refit's `z` to its root in place, and return a bound on the length of its error.

        `first` is the series' first term, `inverse` is J^-1 at the fit, and `least` is that J's least singular value. A
        refit stops once its bound is within `room`, or its steps stop shrinking.

        If no index moves by more than d, no row's share of its level changes by more than a factor of exp(2 d), and so
        nor does J in any direction. A step through the J at the fit then leaves at most exp(2 d) - 1 of itself, in J's
        norm.
        """
        assert self.counts is not None
        (bound, last), active = np.full((2, len(z)), np.inf), np.arange(len(z))
        for _ in range(_MAX_PASSES):
            if not len(active) or self.job.stopped.is_set():
                break
            tilted, move = self.counts.tilted(z[active], w[active])
            residual = tilted + z[active] @ self.penalty.T - first[active]
            step = np.einsum("bij,bj->bi", inverse[active], residual)
            length = np.sqrt(np.abs(np.sum(step * residual, axis=1)) / least[active])
            left = np.expm1(2 * (move + _LAST_MOVE)) * length
            bound[active] = np.where(self.counts.longest * (left + length) <= _LAST_MOVE, left, np.inf)
            z[active] -= step
            going, last[active] = (bound[active] > room[active]) & (length < last[active]), length
            active = active[going]
        return bound


class _Counts(NamedTuple):
    """What a pass needs of a Poisson fit's rows. It holds only the m rows that are `Levels.used`."""

    x: np.ndarray  # The rows' columns in whitened coordinates, of shape (m, D).
    weighted: np.ndarray  # Each row of `x` times its fitted mean.
    level: np.ndarray  # The level of each row.
    averaging: sparse.csc_array  # The matrix that averages within each level, weighting the rows by their fitted means.
    cluster: np.ndarray  # The cluster of each level.
    longest: float  # The largest norm of a row of `x`.

    @classmethod
    def of(cls, levels: Levels, x: np.ndarray, cluster: np.ndarray) -> "_Counts":
        level, means = levels.level[levels.used], levels.terms.curvature[levels.used]
        of_level = np.zeros(level.max() + 1, int)
        of_level[level] = cluster
        averaging = summing(level, len(of_level), means / levels.curvature[level])
        return cls(x, means[:, None] * x, level, averaging, of_level, float(np.linalg.norm(x, axis=1).max()))

    def tilted(self, z: np.ndarray, w: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What moving to `z` adds to the rows' equation, of shape (refits, D), and a bound on any index's move."""
        added, largest, step = (
            np.empty_like(z),
            np.empty(len(z)),
            floor_power_of_two(max(_PASS_VALUES / len(self.x), 8)),
        )
        for part in slices(len(z), step):
            moves = product(self.x, z[part].T)
            largest[part] = max(moves.max(), -moves.min())  # One bound for all is far quicker to find.
            factors = np.exp(moves, out=moves)
            factors *= (w[part].T[self.cluster] / (self.averaging @ factors)).take(self.level, axis=0)
            added[part] = inner_product(factors, self.weighted)
        return added, largest
