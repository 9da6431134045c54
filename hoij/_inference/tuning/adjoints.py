"""Solving J' a = g for many refits, each with its own Jacobian J, in the fit's coordinates.

There J is near the identity, so a Krylov method needs few products. For a dropped row of a linear index, g is all
but an eigenvector of J, and one or two are enough.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.matrices import blocks, squared_lengths
from hoij._linalg.interface import Operator
from hoij._linalg.krylov import Krylov, Product
from hoij._problem.structure import Rows, Structure
from hoij._refit.job import Job
from hoij._refit.shortcuts.rows import uses_tensors
from hoij._runtime.kernels import Kernel
from hoij._runtime.rows import map_rows
from hoij._series.evaluators import multi_indices
from hoij._series.leave_one_out import derivative_tensors

_MOST_PRODUCTS = 20  # A refit that needs more is far from the fit, and has its Jacobian formed.
_ROUNDING = 1e-12  # Of g. No residual need be smaller.
_FIRST_AUDIT = 32  # Refits. Each further audit has twice as many.
_AUDIT_SLACK = 10  # A polynomial's solution has the residual of its own solve, and what the polynomial leaves out.


class Adjoints:
    """For all the refits of a job, whose positions are `z`."""

    def __init__(self, job: Job, z: np.ndarray) -> None:
        self.job, self.z, self.runner, self.structure = job, z, job.exact, job.centre.local
        self.symmetric = self.structure.minimises and job.centre.frame.symmetric
        # Then a product needs no pass over the rows.
        self.by_tensor = self.symmetric and self.structure.sums_rows and uses_tensors(job, 2)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """The `(refits, D)` adjoints for a row of `sides` each. One whose Jacobian is singular is not finite."""
        job, runner = self.job, self.runner
        found = self._audited(self._by_tensor(sides), sides) if self.by_tensor else np.full(sides.shape, np.nan)
        if self.symmetric and len(sides) * runner.jacobian_seconds > job.thresholds.adjoint_products_seconds:
            left = _unsolved(found)
            found[left] = self._on_data(adjoint_by_products, left, sides[left], np.float64(job.options.aim))
        left = _unsolved(found)
        for part in blocks(len(left), max(runner.n, runner.size**2)):
            chosen = left[part]
            jacobians = runner.linearisations(self.z[chosen], job.weights.batch(chosen)).jacobian
            found[chosen] = map_rows(adjoint_by_factor, (), (jacobians, sides[chosen]), width=runner.size**2)
        return found

    def _on_data(self, kernel: Kernel, ids: np.ndarray, vectors: np.ndarray, *shared: Any) -> np.ndarray:
        """`kernel(structure, *shared, w, z, vector)` for each of the refits `ids`."""
        shape, results = self.runner.pass_shape(len(self.z), self.job.options.batch), np.empty_like(vectors)
        for part in blocks(len(ids), self.runner.n):
            each = self.job.weights.batch(ids[part]), self.z[ids[part]], vectors[part]
            results[part] = self.runner.map(kernel, *each, shape=shape, shared=shared)
        return results

    def _by_tensor(self, sides: np.ndarray) -> np.ndarray:
        """The adjoints of all the dropped rows, taking the whole equation's Jacobian to be linear in z."""
        runner, structure, size = self.job.fast, self.structure, self.runner.size
        key = (derivative_tensors, runner, 2, True)  # The refits have left it with the fit.
        distinct = self.job.centre.remembered(key, lambda: derivative_tensors(runner, [2], float32=True)[0])
        tensor, (i, j) = np.empty((size, size, size), distinct.dtype), multi_indices(size, 2).T
        tensor[i, j] = tensor[j, i] = distinct
        shared = (structure.row_model(), tensor, np.float64(self.job.options.aim))
        width = size**2 + self.runner.footprint // self.runner.n
        return map_rows(adjoint_by_tensor, shared, (structure.rows, self.z, sides), width=width)

    def _audited(self, found: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The tensor's solutions, with NaN for those that the true Jacobian refutes.

        What the tensor leaves out grows as the square of z. So the audit starts from the farthest refits, and ends
        with the first batch in which all pass.
        """
        order, start, size = np.argsort(-squared_lengths(self.z)), 0, _FIRST_AUDIT
        while len(ids := order[start : start + size]):
            misses = np.linalg.norm(self._on_data(jacobian_product, ids, found[ids]) - sides[ids], axis=1)
            passed = misses <= _AUDIT_SLACK * _goal(sides[ids], found[ids] - sides[ids], self.job.options.aim)
            if passed.all():
                break
            found[ids[~passed]] = np.nan
            start, size = start + size, 2 * size
        return found


def jacobian_product(structure: Structure, w: Array, z: Array, vector: Array) -> Array:
    return structure.operator(z, w)[1](vector)


def adjoint_by_products(structure: Structure, aim: Array, w: Array, z: Array, side: Array) -> Array:
    return _by_krylov(structure.operator(z, w)[1], side, aim)


def adjoint_by_tensor(model: Rows, tensor: Array, aim: Array, refit: tuple[Any, Array, Array]) -> Array:
    row, z, side = refit
    own = jax.linearize(lambda z: model.row_equation(z, row), z)[1]
    change = (z.astype(tensor.dtype) @ tensor.reshape(len(z), -1)).reshape(len(z), -1)
    return _by_krylov(lambda v: v + (v.astype(tensor.dtype)[:, None] * change).sum(axis=0) - own(v), side, aim)


def adjoint_by_factor(refit: tuple[Operator, Array]) -> Array:
    jacobian, side = refit
    return jacobian.transposed().factorize().solve(side)


def _by_krylov(times: Product, side: Array, aim: Array) -> Array:
    """J^-1 `side` for a symmetric J, starting from `side` itself. It is NaN unless a few products reach it."""
    residual = side - times(side)
    goal = _goal(side, residual, aim)
    correction, left = Krylov(times, _MOST_PRODUCTS).solve(residual, goal)
    return jnp.where(left <= goal, side + correction, jnp.nan)


def _goal(sides: Any, corrections: Any, aim: Any) -> Any:
    """The residual that a solve may leave.

    Held-out loss differs from training loss only as J differs from the identity, so a residual is measured against that
    difference, the `corrections` J g - g, and not against g.
    """
    return aim * (corrections**2).sum(axis=-1) ** 0.5 + _ROUNDING * (sides**2).sum(axis=-1) ** 0.5


def _unsolved(found: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(found).all(axis=1))
