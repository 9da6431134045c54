"""Outright solves: Newton's method, following each root from the fit.

The weights move along `1 + t (w - 1)`. The whole way is tried first, and is cut into stages only when Newton
fails. A root that runs off to infinity or loses its uniqueness does so as t nears 1, so stages are measured in
`u = -log2(1 - t)`.
"""

import numpy as np

from hoij._refit.batch import SizedBatch
from hoij._refit.own_jacobian import Newton, newton

_MAX_EVALUATIONS = 600
_MAX_STEPS = 40  # In one attempt.
_LAST_STAGE = 40.0  # Where u stands for t = 1.
_SHORT = 0.02  # A step that cannot reach another branch.
_STALLED = 5e-4  # A step this small that no longer shrinks is rounding error.


def solve_outright(batch: SizedBatch, refits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions and errors; NaN and infinity where the root cannot be followed all the way."""
    path = _Path(batch, refits)
    path.follow(np.arange(len(refits)), _MAX_EVALUATIONS)
    # A kinked loss can be flat part of the way, where Newton has no step. With no sign of another branch, descend.
    flat = np.isinf(path.errors) & ~path.overturned & ~batch.convex[refits] & batch.job.centre.local.minimises
    if len(retry := np.flatnonzero(flat)):
        path.anchor[retry] = _descend(batch, refits[retry], path.anchor[retry])
        path.reached[retry] = _LAST_STAGE
        path.attempt(retry, _LAST_STAGE)
        path.follow(retry, _MAX_STEPS)
    return path.roots, path.errors


class _Path:
    """For each refit: the last root found and its stage, the next stride, and the attempt in progress."""

    def __init__(self, batch: SizedBatch, refits: np.ndarray) -> None:
        self.batch, self.refits = batch, refits
        count, size = len(refits), batch.job.centre.local.size
        self.roots, self.errors = np.full((count, size), np.nan), np.full(count, np.inf)
        self.anchor, self.z, self.last_step, self.last_residual = np.zeros((4, count, size))
        self.reached, self.stride, self.goal = np.zeros(count), np.ones(count), np.full(count, _LAST_STAGE)
        self.steps, self.overturned = np.zeros(count, int), np.zeros(count, bool)

    def attempt(self, live: np.ndarray, goal: np.ndarray | float) -> None:
        self.z[live], self.goal[live], self.steps[live] = self.anchor[live], goal, 0

    def follow(self, live: np.ndarray, evaluations: int) -> None:
        for _ in range(evaluations):
            final, fresh = self.goal[live] >= _LAST_STAGE, self.steps[live] == 0
            found = newton(self.batch, self.refits[live], self.z[live], _t(self.goal[live]), self.last_residual[live])
            sound, arrived, error = self._step(live, found, final, fresh)

            solved = arrived & final
            self.roots[live[solved]], self.errors[live[solved]] = self.z[live[solved]], error[solved]
            staged = live[arrived & ~final]
            self.anchor[staged], self.reached[staged] = self.z[staged], self.goal[staged]
            self.stride[staged] *= 2
            self.attempt(staged, _LAST_STAGE)
            failed = live[~sound]
            self.stride[live[~sound & ~final]] /= 4
            self.stride[failed] = np.minimum(self.stride[failed], 0.75 * (_LAST_STAGE - self.reached[failed]))
            self.attempt(failed, self.reached[failed] + self.stride[failed])

            reached = self.reached[live]
            hopeless = (self.stride[live] < 1e-4 * reached + 1e-12) | (reached > _LAST_STAGE - 3)
            # A convex problem that is singular at the fit itself has lost a direction, and is so everywhere.
            hopeless |= self.batch.convex[self.refits[live]] & fresh & ~found.regular & (reached == 0)
            live = live[~solved & (sound | ~hopeless)]
            if not len(live):
                return

    def _step(self, live: np.ndarray, found: Newton, final: np.ndarray, fresh: np.ndarray) -> tuple[np.ndarray, ...]:
        """Take the steps. Return whether each attempt is still sound, whether it has arrived, and its error."""
        batch, which, last = self.batch, self.refits[live], self.last_step[live]
        length, last_length = np.linalg.norm(found.step, axis=1), np.linalg.norm(last, axis=1)
        size = batch.size(found.step, which)
        recent = np.maximum(size, batch.size(last, which))

        # `again` is the last step as the new Jacobian would take it. If the two agree and steps halve, Newton is in
        # the basin of one root. A convex problem has only one, and needs just to avoid overshooting. At a kink the
        # Jacobian jumps however short the step.
        bend = np.linalg.norm(found.again - last, axis=1)
        steady = (length <= 0.5 * last_length) & (bend <= 0.7 * last_length)
        sound = np.where(batch.convex[which], length <= 1.5 * last_length, steady) | (recent < _SHORT) | fresh
        # An equation that is linear in theta has one root, even if the way to it passes through infinity.
        affine = (self.reached[live] == 0) & (bend <= 1e-7 * last_length) & (size < _STALLED)
        sound &= found.regular & (found.upright | affine | (fresh & final)) & (self.steps[live] < _MAX_STEPS)

        self.z[live] -= np.where(sound[:, None], found.step, 0)
        self.last_step[live], self.last_residual[live] = found.step, found.residual
        self.steps[live] += 1
        self.overturned[live] |= ~found.upright

        travelled = self.z[live] - self.anchor[live]
        shrunk = (size <= batch.job.aim / 10) & (length <= last_length / 4)
        stalled = (recent < _STALLED) & (self.steps[live] > 3) & (length > last_length / 2)
        near = length <= 0.02 * np.linalg.norm(travelled, axis=1)
        arrived = sound & ~fresh & (shrunk | stalled | (near & ~final))
        doubtful = arrived & ~batch.convex[which] & ~affine & (batch.size(travelled, which) > _SHORT)
        if doubtful.any():
            sound[doubtful] = self._same_branch(live[doubtful])
        return sound, arrived & sound, np.where(shrunk, size, recent)

    def _same_branch(self, live: np.ndarray) -> np.ndarray:
        """Along one branch, a short enough stage is nearly straight. Between two, the Jacobian overturns."""
        start, end = _t(self.reached[live]), _t(self.goal[live])
        travelled, same = self.z[live] - self.anchor[live], np.ones(len(live), bool)
        for share in (1 / 3, 2 / 3):
            z, t = self.anchor[live] + share * travelled, start + share * (end - start)
            found = newton(self.batch, self.refits[live], z, t)
            same &= found.upright & (np.linalg.norm(found.step, axis=1) < 0.25 * np.linalg.norm(travelled, axis=1))
            self.overturned[live] |= ~found.upright
        return same


def _t(stage: np.ndarray) -> np.ndarray:
    return np.where(stage >= _LAST_STAGE, 1.0, 1 - 2**-stage)


def _descend(batch: SizedBatch, which: np.ndarray, z: np.ndarray) -> np.ndarray:
    """Damped Newton steps, kept only while the slope is still downhill, which for a convex loss means a gain."""
    one, damping = np.ones(len(which)), np.ones(len(which))
    for _ in range(_MAX_STEPS):
        step = newton(batch, which, z, one, damping=damping).step
        downhill = np.einsum("ij,ij->i", newton(batch, which, z - step, one).residual, step) >= 0
        z = np.where(downhill[:, None], z - step, z)
        damping = np.where(downhill, np.maximum(damping / 4, 1e-8), 3 * damping)
    return z
