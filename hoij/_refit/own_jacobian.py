"""Newton steps with each refit's own Jacobian, and what that Jacobian says of the refit."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from hoij._inputs.arrays import join
from hoij._problem.structure import Structure
from hoij._refit.batch import SizedBatch
from hoij._refit.krylov import probes
from hoij._solve.factor import EPS


class Newton(NamedTuple):
    residual: np.ndarray
    step: np.ndarray  # J^-1 residual
    again: np.ndarray  # J^-1 times another right-hand side
    regular: np.ndarray  # J is not singular to working precision.
    upright: np.ndarray  # As on the fit's branch: no negative curvature, or the same sign of determinant.


def own_jacobian(structure: Structure, w: Any, z: Array, t: Array, *, rough: bool) -> tuple[Array, Array]:
    return structure.rough_jacobian(z, w, t) if rough else structure.jacobian(z, w, t)


def newton(
    batch: SizedBatch,
    which: np.ndarray,
    z: np.ndarray,
    t: np.ndarray,
    other: Any = None,
    *,
    damping: Any = None,
    rough: bool = False,
) -> Newton:
    """The steps at `z`, a fraction `t` of the way to the weights. `damping` is added to J's diagonal.

    A `rough` Jacobian may be float32, and counts as regular only if it is far from singular. That serves a check,
    where it scales a step that is already near the tolerance.
    """
    job, centre = batch.job, batch.job.centre
    size, identity = z.shape[1], np.eye(z.shape[1])
    runner = job.fast if rough else job.exact
    limit = 1e3 if rough else 1 / np.clip(10 * EPS * centre.condition, 1e-12, 1e-4)
    rough &= runner.footprint > 2**11  # In a small problem one kernel serves both, to save compiling.
    most = runner.batch_size(extra=size * (size + runner.footprint // 8))
    most = min(most if rough else max(runner.lanes, most // 4), job.size)
    parts = []
    for part in (slice(start, start + most) for start in range(0, len(which), most)):
        residual, jacobian = batch.run(
            own_jacobian, which[part], z[part], t[part], runner=runner, size=most, rough=rough
        )
        finite = np.isfinite(jacobian).all(axis=(1, 2)) & np.isfinite(residual).all(axis=1)
        jacobian = np.where(finite[:, None, None], jacobian, identity)
        upright = np.ones_like(finite) if batch.convex[which].all() else _upright(jacobian, centre.local.minimises)
        if damping is not None:
            jacobian += damping[part, None, None] * identity
        tests = np.broadcast_to(probes(size, 2)[:, None], (2, *residual.shape))
        right = np.stack([residual, residual if other is None else other[part], *tests], axis=2)
        try:
            solution = np.linalg.solve(jacobian, right)
        except np.linalg.LinAlgError:
            finite &= np.linalg.slogdet(jacobian).sign != 0
            solution = np.linalg.solve(np.where(finite[:, None, None], jacobian, identity), right)
        largest = np.maximum(np.abs(jacobian).max(axis=(1, 2)), 1)
        regular = finite & (largest * np.abs(solution[..., 2:]).max(axis=(1, 2)) < limit)
        parts.append(Newton(residual, solution[..., 0], solution[..., 1], regular, upright))
    return join(parts)


def _upright(jacobian: np.ndarray, minimises: bool) -> np.ndarray:
    nudged = jacobian + 1e-8 * np.eye(jacobian.shape[1])  # A singular matrix is not yet overturned.
    if not minimises:
        return np.linalg.slogdet(nudged).sign > 0
    try:
        np.linalg.cholesky(nudged)
    except np.linalg.LinAlgError:
        return np.linalg.eigvalsh(nudged)[:, 0] > 0
    return np.ones(len(jacobian), bool)
