"""Resamples of whole clusters, where the largest absorbed factor is nested in them.

A level's rows then share one weight, so its means stay as they are, and the equation is a weighted sum over clusters.
At the fit, each refit's equation and Jacobian J are one product of its weights with the clusters' own. For squared
error that is the whole refit. Counts go on with passes over the rows, all through that J.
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
from hoij._runtime.devices import power_below
from hoij._runtime.threads import inner_product, product, workers
from hoij._weights.schemes import Scheme

_MAX_VALUES = 2**26  # Of the clusters' Jacobians.
_BATCH, _BATCH_VALUES = 64, 2**22  # Refits, and the entries of their Jacobians.
_PASS_VALUES = 2**19  # Rows times the refits that make a pass together.
# A refit that keeps less in some direction takes the ordinary road, which can tell if it is lost.
_LEAST_CURVATURE = 1e-3
_MAX_PASSES = 12
_LAST_MOVE = 0.05  # The most that the error of an accepted refit may move an index. The bound on J allows for that.


class ClusterSums(LevelsShortcut):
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
        self.penalty = np.eye(structure.size) - jacobians.sum(axis=0)
        self.counts = _Counts.of(levels, right, cluster) if structure.poisson else None

    @classmethod
    def applies(cls, job: Job) -> bool:
        """Counts need passes on the host, which is no place for them if there are devices."""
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
        """The refits that are accepted."""
        ids, step = np.arange(self.job.weights.count), int(np.clip(_BATCH_VALUES / self.penalty.size, 1, _BATCH))
        batches = (ids[part] for part in slices(len(ids), step))
        return self._in_threads(self._solve, batches, workers(self.job.options.mesh))

    def _solve(self, ids: np.ndarray) -> Outcome:
        centre, weights, size = self.job.centre, self.scheme.of_units(ids).astype(float), len(self.penalty)
        if self.supports is not None:
            ids, weights = take_rows((ids, weights), ~drops_a_level(self.supports, self.scheme.by_row(weights != 0)))
        first, distance = (1 - weights) @ self.residuals, np.sqrt((weights - 1) ** 2 @ self.sizes)
        jacobian = (weights @ self.jacobians).reshape(-1, size, size) + self.penalty
        least = np.linalg.svd(jacobian, compute_uv=False, hermitian=centre.raw.minimises)[:, -1]
        # A negative weight can make a count's equation bend the other way, where the bound on J does not hold.
        usable = (least > _LEAST_CURVATURE) & (distance > 0) & (self.counts is None or weights.min(axis=1) >= 0)
        ids, weights, first, distance, jacobian, least = take_rows(
            (ids, weights, first, distance, jacobian, least), usable
        )
        inverse = np.linalg.inv(jacobian)
        z = np.einsum("bij,bj->bi", inverse, first)
        gauge = self._gauge(distance)
        error = self._rounding(gauge, z) / least
        if self.counts is not None:
            enough = (allowed_error(self.job.options.aim) - error) / gauge.size_per_length
            error += gauge.size_per_length * self._corrected(z, weights, first, inverse, least, enough)
        return self._accepted(gauge, ids, z, first, error)

    def _corrected(
        self,
        z: np.ndarray,
        weights: np.ndarray,
        first: np.ndarray,
        inverse: np.ndarray,
        least: np.ndarray,
        enough: np.ndarray,
    ) -> np.ndarray:
        """Moves `z` to the root, and bounds the length of its error.

        If no index moves by more than d, no row's share of its level changes by more than a factor of exp(2 d), and so
        nor does J in any direction. A step through the fit's J then leaves at most exp(2 d) - 1 of itself, in J's norm.
        """
        assert self.counts is not None
        (bound, last), active = np.full((2, len(z)), np.inf), np.arange(len(z))
        for _ in range(_MAX_PASSES):
            if not len(active) or self.job.stopped.is_set():
                break
            tilted, move = self.counts.tilted(z[active], weights[active])
            residual = tilted + z[active] @ self.penalty.T - first[active]
            step = np.einsum("bij,bj->bi", inverse[active], residual)
            length = np.sqrt(np.abs(np.sum(step * residual, axis=1)) / least[active])
            left = np.expm1(2 * (move + _LAST_MOVE)) * length
            bound[active] = np.where(self.counts.longest * (left + length) <= _LAST_MOVE, left, np.inf)
            z[active] -= step
            going, last[active] = (bound[active] > enough[active]) & (length < last[active]), length
            active = active[going]
        return bound


class _Counts(NamedTuple):
    """The rows that are used."""

    x: np.ndarray  # In the fit's coordinates.
    weighted: np.ndarray  # Those times the rows' fitted means.
    level: np.ndarray
    averaging: sparse.csc_array  # Takes each level's mean, weighted by those.
    cluster: np.ndarray  # Of each level.
    longest: float

    @classmethod
    def of(cls, levels: Levels, x: np.ndarray, cluster: np.ndarray) -> "_Counts":
        level, means = levels.level[levels.used], levels.terms.curvature[levels.used]
        of_level = np.zeros(level.max() + 1, int)
        of_level[level] = cluster
        averaging = summing(level, len(of_level), means / levels.curvature[level])
        return cls(x, means[:, None] * x, level, averaging, of_level, float(np.linalg.norm(x, axis=1).max()))

    def tilted(self, z: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What moving to `z` adds to the rows' equation, and the largest move of any index."""
        added, largest, step = np.empty_like(z), np.empty(len(z)), power_below(max(_PASS_VALUES / len(self.x), 8))
        for part in slices(len(z), step):
            moves = product(self.x, z[part].T)
            largest[part] = max(moves.max(), -moves.min())  # One bound for all is far quicker to find.
            factors = np.exp(moves, out=moves)
            factors *= (weights[part].T[self.cluster] / (self.averaging @ factors)).take(self.level, axis=0)
            added[part] = inner_product(factors, self.weighted)
        return added, largest
