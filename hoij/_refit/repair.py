"""From the series to the contract: check each refit, correct it if need be, and solve what is left."""

import numpy as np

from hoij._refit.batch import CORRECTED, FAILED, SERIES, SOLVED, SizedBatch
from hoij._refit.check import newton_check, residual_pass
from hoij._refit.outright import solve_outright
from hoij._series.algorithm import increments

START_ORDER = 3  # Higher orders cost more than the corrections that they save.
_MAX_PASSES = 8
_SMALL = 40  # With so few parameters, a refit's own Jacobian is cheaper than many corrections.


class Repair:
    """The refits of one batch. `error` is infinite until a refit has passed a check."""

    def __init__(self, batch: SizedBatch, derivatives: np.ndarray) -> None:
        self.batch, self.aim, self.scale = batch, batch.job.aim, batch.job.centre.scale
        steps = np.stack(increments(derivatives.astype(float)), axis=1)
        lengths = np.linalg.norm(steps, axis=2)
        first = lengths[:, :1] + 1e-300
        # The rate at which terms shrink. A diverging series is cut after its first term.
        self.rate = np.max((lengths[:, 1:] / first) ** (1 / np.arange(1, steps.shape[1])), axis=1)
        self.converges = self.rate < 0.9
        self.start = np.nan_to_num(
            np.where(self.converges[:, None], steps.sum(axis=1), steps[:, 0]), posinf=0, neginf=0
        )
        self.z, self.shift = self.start.copy(), first[:, 0]
        self.everyone = np.arange(len(steps))
        self.predicted = batch.size(steps[:, -1], self.everyone) * self.rate
        self.reach = self.scale.reach(batch.distance)
        self.rounding = np.max(batch.job.noise / self.scale.unit(batch.distance), axis=1)
        self.error = np.full(len(steps), np.inf)

    def run(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Positions, errors and methods."""
        batch, structure = self.batch, self.batch.job.centre.local
        small = structure.size <= _SMALL
        hopeful = self.rate < 0.6 if small else batch.convex | self.converges
        hopeful &= self.rounding <= self.aim / 4
        few_rows = batch.distance**2 <= max(1, len(structure.present) / (4 * structure.size))
        floored = few_rows & batch.job.fast.has_floor
        self._correct(np.flatnonzero(hopeful & (floored | ((self.rate < 0.4) & (self.predicted > 3 * self.aim)))))
        self._check(np.flatnonzero(hopeful & np.isinf(self.error)), rounds=3 if small else 15)

        # Where there may be other roots, one that lies far from the series may not continue the fit.
        moved = self.z - self.start
        tail = 2 * self.rate**START_ORDER / (1 - self.rate)
        strayed = np.linalg.norm(moved, axis=1) > np.clip(tail, 0.2 if small else 0.75, 1) * self.shift
        correction = batch.size(moved, self.everyone)
        self.error[strayed & ~batch.convex & (correction > self.aim)] = np.inf
        method = np.where(correction <= self.aim, SERIES, CORRECTED)
        self.error += self.rounding

        if len(left := np.flatnonzero(np.isinf(self.error))):
            self.z[left], self.error[left] = solve_outright(batch, left)
            self.error[left] += self.scale.rounding(batch.distance[left])
            method[left] = np.where(np.isfinite(self.error[left]), SOLVED, FAILED)
        return self.z, self.error, method

    def _settle(self, which: np.ndarray, error: np.ndarray) -> np.ndarray:
        passed = error <= 0.75 * self.aim
        self.error[which[passed]] = error[passed]
        return passed

    def _correct(self, which: np.ndarray) -> None:
        """Residual passes through the one factorization. Each gains an order."""
        previous = np.full(len(which), np.inf)
        for _ in range(_MAX_PASSES):
            if not len(which):
                return
            step, floor = self.batch.run(residual_pass, which, self.z[which])
            size = self.batch.size(step, which)
            length = np.maximum(size, self.reach[which] * np.linalg.norm(step, axis=1))
            helps = length < 0.6 * previous
            self.z[which[helps]] -= step[helps]
            floored = floor > 0.05
            passed = self._settle(which, np.where(helps & floored, length * np.maximum(1 / floor - 1, 1), np.inf))
            # Without a floor a Newton check must follow, and it removes a small error by itself.
            expected = size * np.where(np.isinf(previous), self.rate[which], length / previous)
            again = helps & ~passed & (floored | (expected > 2 * self.aim))
            which, previous = which[again], length[again]

    def _check(self, which: np.ndarray, rounds: int) -> None:
        """Newton steps, preconditioned by the one factorization."""
        previous = np.full(len(which), np.inf)
        for _ in range(rounds):
            if not len(which):
                return
            near = 20 * self.aim * np.sqrt(self.z.shape[1]) / self.scale.typical_reach(self.batch.distance[which])
            residual, step, leftover, floor = self.batch.run(newton_check, which, self.z[which], near)
            self.z[which] -= step
            size, length = self.batch.size(step, which), np.linalg.norm(step, axis=1)
            # What a Newton step leaves comes from the change in J along it. J changed by about |step - residual| /
            # |step| on the far longer way from the fit; unless that is small, claim no gain from the step at all.
            remains = np.minimum(1.5 * size, 0.05 * size + 2 * self.batch.size(step - residual, which))
            error = remains + self.reach[which] * leftover / np.where(floor > 0, floor, np.nan)
            again = ~self._settle(which, error) & (length < 1.5 * previous) & (floor != 0)
            which, previous = which[again], length[again]
