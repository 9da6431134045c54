"""From the series to the contract: check each refit, correct it if need be, and solve what is left."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.structure import NARROW, Structure
from hoij._refit.batch import CORRECTED, FAILED, SERIES, SOLVED, SizedBatch
from hoij._refit.krylov import Check, krylov_check
from hoij._refit.outright import solve_outright
from hoij._refit.own_jacobian import newton
from hoij._refit.start import Start

MARGIN = 0.75  # The share of the tolerance that an error estimate may use.
_MAX_PASSES = 8
_MAX_CHECKS = 12


def residual_pass(structure: Structure, w: Any, z: Array, *, floored: bool) -> tuple[Array, Array]:
    return structure.equation_and_floor(z, w) if floored else (structure.equation(z, w), jnp.zeros(()))


class Repair:
    """The refits of one batch. `error` is infinite until a refit has passed a check."""

    def __init__(self, batch: SizedBatch, start: Start) -> None:
        self.batch, self.start, self.aim, self.scale = batch, start, batch.job.aim, batch.job.centre.scale
        self.z, self.error = start.z.copy(), np.full(batch.count, np.inf)
        self.jacobians = np.zeros(batch.count, int)  # How often each refit's own Jacobian was formed.
        self.analytic = batch.job.centre.recipe.analytic
        self.removable = (50 if self.analytic else 3) * self.aim  # The error that one Newton check can certify away.
        self.reach = self.scale.reach(batch.distance)

    def run(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions, errors and methods."""
        batch, start, runner, everyone = self.batch, self.start, self.batch.job.fast, np.arange(self.batch.count)
        n, size = batch.job.centre.influence.shape
        rounding = np.max(batch.job.noise / self.scale.unit(batch.distance), axis=1)
        same = batch.distance == 0
        self.z[same] = self.error[same] = rounding[same] = 0
        hopeful = ~same & (batch.convex | (start.rate < (0.6 if runner.dense else 0.9))) & (rounding <= self.aim / 4)
        floored = runner.has_floor & (batch.distance**2 <= max(1, n / (4 * size))) & (start.rate < 0.6)
        far = (start.rate < 0.4) & (batch.size(start.next_term, everyone) > self.removable)
        self._correct(np.flatnonzero(hopeful & floored), True)
        self._correct(np.flatnonzero(hopeful & ~floored & far), False)
        self._check(np.flatnonzero(hopeful & np.isinf(self.error)))

        # Where there may be other roots, one that lies far from the series may not continue the fit. In many
        # dimensions the series is rougher, and following each root would be slow.
        moved, tail = self.z - start.z, 2 * np.linalg.norm(start.next_term, axis=1) / (1 - start.rate)
        leash = np.clip(tail / start.shift, 0.2 if size <= NARROW else 0.75, 1)
        strayed = np.linalg.norm(moved, axis=1) > leash * start.shift
        correction = batch.size(moved, everyone)
        correction[same] = 0
        self.error[strayed & ~batch.convex & (correction > self.aim)] = np.inf
        self.error += rounding
        method = np.select([correction <= self.aim, self.jacobians <= 2], [SERIES, CORRECTED], SOLVED)

        if len(left := np.flatnonzero(np.isinf(self.error))):
            self.z[left], self.error[left] = solve_outright(batch, left)
            self.error[left] += self.scale.rounding(batch.distance[left])
            method[left] = np.where(np.isfinite(self.error[left]), SOLVED, FAILED)
        return self.z, self.error, method

    def _settle(self, which: np.ndarray, error: np.ndarray) -> np.ndarray:
        passed = error <= MARGIN * self.aim
        self.error[which[passed]] = error[passed]
        return passed

    def _correct(self, which: np.ndarray, with_floor: bool) -> None:
        """Residual passes through the one factorization. Each gains an order."""
        previous = np.full(len(which), np.inf)
        for _ in range(_MAX_PASSES):
            if not len(which):
                return
            step, floor = self.batch.run(residual_pass, which, self.z[which], floored=with_floor)
            size = self.batch.size(step, which)
            length = np.maximum(size, self.reach[which] * np.linalg.norm(step, axis=1))
            helps = length < 0.6 * previous
            self.z[which[helps]] -= step[helps]
            floored = floor > 0.05
            passed = self._settle(which, np.where(helps & floored, length * np.maximum(1 / floor - 1, 1), np.inf))
            # Without a floor a Newton check must follow, and it removes a small error by itself.
            expected = size * np.where(np.isinf(previous), self.start.rate[which], length / previous)
            again = helps & ~passed & (floored | (expected > self.removable / 3))
            which, previous = which[again], length[again]

    def _check(self, which: np.ndarray) -> None:
        """Newton steps. Each measures the error that it removes, and tests the refit's Jacobian."""
        previous = np.full(len(which), np.inf)
        for _ in range(_MAX_CHECKS):
            if not len(which):
                return
            residual, step, leftover, floor = self._newton(which)
            self.z[which] -= step
            size, length = self.batch.size(step, which), np.linalg.norm(step, axis=1)
            # What a Newton step leaves comes from the change in J along it. J changed by about `drift / size` on the
            # far longer way from the fit. A short step has only its share of that, if the change is mild and smooth.
            drift = self.batch.size(step - residual, which)
            share = np.fmin(10 * length / np.linalg.norm(self.z[which], axis=1), 1)
            share = np.where(self.analytic & (drift < 0.3 * size), share, 1)
            remains = np.minimum(share * (0.05 * size + 2 * drift), 1.5 * size)
            error = remains + self.reach[which] * leftover / np.where(floor > 0, floor, np.nan)
            shrinks = length < np.where(self.batch.convex[which], 1.5, 0.7) * previous
            again = ~self._settle(which, error) & shrinks & (floor != 0)
            which, previous = which[again], length[again]

    def _newton(self, which: np.ndarray) -> Check:
        batch, z = self.batch, self.z[which]
        if not batch.job.fast.dense:
            near = 20 * self.aim * np.sqrt(z.shape[1]) / self.scale.typical_reach(batch.distance[which])
            return batch.run(krylov_check, which, z, near, 0.01 * self.aim / self.reach[which])
        self.jacobians[which] += 1
        found = newton(batch, which, z, np.ones(len(which)), rough=True)
        return Check(found.residual, found.step, 0.0, 1.0 * (found.regular & found.upright))
