"""Outright solves: Newton's method with each refit's own Jacobian, following the root from the fit.

The weights move along `1 + t (w - 1)`. The whole way is tried first, and is cut into stages only when Newton
fails. A root that runs off to infinity or loses its uniqueness does so as t nears 1, so stages are measured in
`u = -log2(1 - t)`.
"""

from typing import Any

import numpy as np
from jax import Array

from hoij._problem.devices import join
from hoij._problem.structure import Structure
from hoij._refit.batch import SizedBatch
from hoij._refit.check import probes
from hoij._solve.factor import EPS

_MAX_EVALUATIONS = 600
_MAX_STEPS = 40  # In one attempt.
_LAST_STAGE = 40.0  # Where u stands for t = 1.
_STALLED = 5e-4  # A step this small that no longer shrinks is rounding error.


def own_jacobian(structure: Structure, w: Any, z: Array, t: Array) -> tuple[Array, Array]:
    return structure.jacobian(z, w, t)


def solve_outright(batch: SizedBatch, refits: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Positions and errors; NaN and infinity where the root cannot be followed all the way."""
    count, size, aim = len(refits), batch.job.centre.local.size, batch.job.aim
    roots, errors = np.full((count, size), np.nan), np.full(count, np.inf)
    # For each refit: the last root found and its stage, the next stride, and the attempt in progress.
    anchor, reached, stride = np.zeros((count, size)), np.zeros(count), np.ones(count)
    z, goal, steps = anchor.copy(), np.full(count, _LAST_STAGE), np.zeros(count, int)
    last_step, last_residual = np.zeros((2, count, size))
    live = np.arange(count)
    for _ in range(_MAX_EVALUATIONS):
        which, final, fresh = refits[live], goal[live] >= _LAST_STAGE, steps[live] == 0
        t = np.where(final, 1.0, 1 - 2 ** -goal[live])
        residual, step, again, regular, upright = _newton(batch, which, z[live], t, last_residual[live])
        length, last_length = np.linalg.norm(step, axis=1), np.linalg.norm(last_step[live], axis=1)
        moved, last_moved = batch.size(step, which), batch.size(last_step[live], which)

        # `again` is the last step as the new Jacobian would take it. If the two agree and steps halve, Newton is
        # in the basin of one root. A convex problem has only one, and needs just to avoid overshooting.
        bend = np.linalg.norm(again - last_step[live], axis=1)
        steady = (length <= 0.5 * last_length) & (bend <= 0.7 * last_length)
        short = np.maximum(moved, last_moved) < 0.02  # At a kink J jumps, however short the step.
        sound = np.where(batch.convex[which], length <= 1.5 * last_length, steady) | short | fresh
        # An equation that is linear in theta has one root, even if the way to it passes through infinity.
        affine = ~fresh & (reached[live] == 0) & (bend <= 1e-7 * last_length) & (moved < _STALLED)
        sound &= regular & (upright | affine | (fresh & final)) & (steps[live] < _MAX_STEPS)

        shrunk = (moved <= aim / 10) & (length <= last_length / 4)
        stalled = (np.maximum(moved, last_moved) < _STALLED) & (steps[live] >= 3) & (length > last_length / 2)
        solved = sound & final & ~fresh & (shrunk | stalled)
        staged = sound & ~final & ~fresh & (length <= 0.02 * np.linalg.norm(z[live] - anchor[live], axis=1))
        z[live] -= np.where(sound[:, None], step, 0)
        roots[live[solved]] = z[live[solved]]
        errors[live[solved]] = np.where(shrunk, moved, np.maximum(moved, last_moved))[solved]
        last_step[live], last_residual[live] = step, residual
        steps[live] += 1

        advanced, failed = live[staged], live[~sound]
        anchor[advanced], reached[advanced] = z[advanced], goal[advanced]
        stride[advanced] *= 2
        goal[advanced] = _LAST_STAGE
        stride[live[~sound & ~final]] /= 4
        stride[failed] = np.minimum(stride[failed], 0.75 * (_LAST_STAGE - reached[failed]))
        z[failed], goal[failed] = anchor[failed], reached[failed] + stride[failed]
        steps[advanced] = steps[failed] = 0

        hopeless = (stride[live] < 1e-4 * reached[live] + 1e-12) | (reached[live] > _LAST_STAGE - 3)
        # A convex problem that is singular at the fit itself has lost a direction, and is so everywhere.
        hopeless |= batch.convex[which] & fresh & ~regular & (reached[live] == 0)
        live = live[~solved & ~(hopeless & ~sound)]
        if not len(live):
            break
    return roots, errors


def _newton(batch: SizedBatch, which: np.ndarray, z: np.ndarray, t: np.ndarray, other: np.ndarray) -> Any:
    """The residual; J^-1 times it and `other`; whether J is regular, and whether it is oriented as at the fit."""
    centre, runner = batch.job.centre, batch.job.exact
    size = centre.local.size
    most = min(max(runner.lanes, runner.batch_size(extra=size * (size + runner.footprint // 8)) // 8), batch.job.size)
    limit = 1 / np.clip(10 * EPS * centre.condition, 1e-12, 1e-4)
    parts = []
    for start in range(0, len(which), most):
        part = slice(start, start + most)
        residual, jacobian = batch.run(own_jacobian, which[part], z[part], t[part], runner=runner, size=most)
        finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        jacobian = np.where(finite[:, None, None], jacobian, np.eye(size))
        tests = np.broadcast_to(probes(size, 2).T, (len(residual), size, 2))
        right = np.concatenate([residual[..., None], other[part][..., None], tests], axis=2)
        try:
            solution = np.linalg.solve(jacobian, right)
        except np.linalg.LinAlgError:
            finite &= np.linalg.slogdet(jacobian).sign != 0
            solution = np.linalg.solve(np.where(finite[:, None, None], jacobian, np.eye(size)), right)
        largest = np.maximum(np.abs(jacobian).max(axis=(1, 2)), 1)
        regular = finite & (largest * np.abs(solution[..., 2:]).max(axis=(1, 2)) < limit)
        upright = batch.convex[which[part]].all() or _upright(jacobian, centre.local.minimises)
        parts.append((residual, solution[..., 0], solution[..., 1], regular, np.broadcast_to(upright, len(regular))))
    return join(parts)


def _upright(jacobian: np.ndarray, minimises: bool) -> Any:
    """Along the branch of the fit, a minimum stays a minimum and a determinant keeps its sign."""
    if not minimises:
        return np.linalg.slogdet(jacobian).sign > 0
    try:
        np.linalg.cholesky(jacobian)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(jacobian)[:, 0] > 0
    return True
