"""Solving J' a = g for many refits, each with its own Jacobian J and gradient g. The solution a is the *adjoint*.

Everything is in whitened coordinates z, of dimension D, in which the fit is at zero and its Jacobian is the identity.
There J is near the identity, so a Krylov method needs few products. For a dropped row of a linear index, g is all but
an eigenvector of J, and one or two products are enough.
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

_MAX_PRODUCTS = 20  # A refit that needs more Krylov products is far from the fit, and has its Jacobian formed.
_ROUNDING = 1e-12  # No residual need be smaller than this share of |g|.
_FIRST_AUDIT = 32  # The number of refits in the first batch of an audit. Each further batch has twice as many.
# An audit allows this multiple of a solve's goal. A solution by the tensor has the residual of its own solve, plus the
# terms that the tensor leaves out.
_AUDIT_SLACK = 10


class Adjoints:
    """Solves for the adjoints of all the refits of a job, whose positions `z` have shape (refits, D)."""

    def __init__(self, job: Job, z: np.ndarray) -> None:
        self.job, self.z, self.runner, self.structure = job, z, job.exact, job.centre.local
        self.symmetric = self.structure.minimises and job.centre.frame.symmetric
        # With the equation's tensor of second derivatives, a product with J needs no pass over the rows.
        self.by_tensor = self.symmetric and self.structure.sums_rows and uses_tensors(job, 2)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """The adjoints for the gradients `rhs`, both of shape (refits, D). One whose J is singular is not finite.

        Up to three methods are tried, each on the refits that are still unsolved: Krylov steps with the tensor, Krylov
        steps with passes over the rows, and a factorization of J.
        """
        job, runner = self.job, self.runner
        found = self._audited(self._by_tensor(rhs), rhs) if self.by_tensor else np.full(rhs.shape, np.nan)
        if self.symmetric and len(rhs) * runner.jacobian_seconds > job.thresholds.adjoint_products_seconds:
            unsolved = _unsolved(found)
            found[unsolved] = self._on_data(adjoint_by_products, unsolved, rhs[unsolved], np.float64(job.options.aim))
        unsolved = _unsolved(found)
        for part in blocks(len(unsolved), max(runner.n, entries := self.structure.jacobian_entries)):
            chosen = unsolved[part]
            jacobians = runner.linearisations(self.z[chosen], job.weights.batch(chosen)).jacobian
            found[chosen] = map_rows(adjoint_by_factor, (), (jacobians, rhs[chosen]), width=entries)
        return found

    def _on_data(self, kernel: Kernel, ids: np.ndarray, vectors: np.ndarray, *shared: Any) -> np.ndarray:
        """`kernel(structure, *shared, w, z, vector)` for each of the refits `ids`."""
        shape, results = self.runner.pass_shape(len(self.z), self.job.options.batch), np.empty_like(vectors)
        for part in blocks(len(ids), self.runner.n):
            each = self.job.weights.batch(ids[part]), self.z[ids[part]], vectors[part]
            results[part] = self.runner.map(kernel, *each, shape=shape, shared=shared)
        return results

    def _by_tensor(self, rhs: np.ndarray) -> np.ndarray:
        """The adjoints of all the dropped rows, taking the whole equation's Jacobian to be linear in z."""
        runner, structure, size = self.job.fast, self.structure, self.runner.size
        key = (derivative_tensors, runner, 2, True)  # The refits have cached the tensor under this key.
        distinct = self.job.centre.remembered(key, lambda: derivative_tensors(runner, [2], float32=True)[0])
        tensor, (i, j) = np.empty((size, size, size), distinct.dtype), multi_indices(size, 2).T
        tensor[i, j] = tensor[j, i] = distinct
        shared = (structure.row_model(), tensor, np.float64(self.job.options.aim))
        width = size**2 + self.runner.footprint // self.runner.n
        return map_rows(adjoint_by_tensor, shared, (structure.rows, self.z, rhs), width=width)

    def _audited(self, found: np.ndarray, rhs: np.ndarray) -> np.ndarray:
        """The tensor's solutions, with NaN for those that the true Jacobian refutes.

        What the tensor leaves out grows as the square of z. So the audit starts from the farthest refits, and ends
        with the first batch in which all pass.
        """
        order, start, size = np.argsort(-squared_lengths(self.z)), 0, _FIRST_AUDIT
        while len(ids := order[start : start + size]):
            residuals = np.linalg.norm(self._on_data(jacobian_product, ids, found[ids]) - rhs[ids], axis=1)
            passed = residuals <= _AUDIT_SLACK * _goal(rhs[ids], found[ids] - rhs[ids], self.job.options.aim)
            if passed.all():
                break
            found[ids[~passed]] = np.nan
            start, size = start + size, 2 * size
        return found


def jacobian_product(structure: Structure, w: Array, z: Array, vector: Array) -> Array:
    return structure.operator(z, w)[1](vector)


def adjoint_by_products(structure: Structure, aim: Array, w: Array, z: Array, g: Array) -> Array:
    return _by_krylov(structure.operator(z, w)[1], g, aim)


def adjoint_by_tensor(model: Rows, tensor: Array, aim: Array, refit: tuple[Any, Array, Array]) -> Array:
    """The adjoint of one dropped row. Its J is the identity, plus `tensor` times z, less the row's own Jacobian."""
    row, z, g = refit
    row_product = jax.linearize(lambda z: model.row_equation(z, row), z)[1]
    change = (z.astype(tensor.dtype) @ tensor.reshape(len(z), -1)).reshape(len(z), -1)
    return _by_krylov(lambda v: v + (v.astype(tensor.dtype)[:, None] * change).sum(axis=0) - row_product(v), g, aim)


def adjoint_by_factor(refit: tuple[Operator, Array]) -> Array:
    jacobian, g = refit
    return jacobian.transposed().factorize().solve(g)


def _by_krylov(times: Product, g: Array, aim: Array) -> Array:
    """J^-1 g, where `times` multiplies by a symmetric J, starting from g. It is NaN unless a few products reach it."""
    residual = g - times(g)
    goal = _goal(g, residual, aim)
    correction, final_residual = Krylov(times, _MAX_PRODUCTS).solve(residual, goal)
    return jnp.where(final_residual <= goal, g + correction, jnp.nan)


def _goal(rhs: Any, corrections: Any, aim: Any) -> Any:
    """The norm of the residual that a solve may leave, for the relative accuracy `aim`.

    Held-out loss differs from training loss only as J differs from the identity. So a residual is measured against that
    difference, the `corrections` J g - g, and not against g.
    """
    return aim * (corrections**2).sum(axis=-1) ** 0.5 + _ROUNDING * (rhs**2).sum(axis=-1) ** 0.5


def _unsolved(found: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(found).all(axis=1))
