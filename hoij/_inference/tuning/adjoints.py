"""Solving J' a = g for many refits, each with its own Jacobian J, in the fit's coordinates.

There J is near the identity, so conjugate gradients need few products. For a dropped row of a linear index, g is all
but an eigenvector of J, and one or two are enough.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from hoij._inputs.arrays import take_rows
from hoij._inputs.matrices import blocks
from hoij._problem.structure import Rows, Structure
from hoij._refit.job import Job
from hoij._refit.plan import uses_tensors
from hoij._runtime.rows import map_rows
from hoij._series.leave_one_out import derivative_tensors, multi_indices

_FEW_JACOBIANS_SECONDS = 0.01  # Forming Jacobians for no longer than this does not repay compiling their products.
_MOST_PRODUCTS = 20  # A refit that needs more is far from the fit, and has its Jacobian formed.
_ROUNDING = 1e-12  # Of g. No residual need be smaller.
_FIRST_AUDIT = 32  # Refits. Each further audit has twice as many.
_AUDIT_SLACK = 10  # A polynomial's solution has the residual of its own solve, and what the polynomial leaves out.

Product = Callable[[np.ndarray, np.ndarray], np.ndarray]  # J v, given the refits' numbers and a vector for each.


class Adjoints:
    """For all the refits of a job, whose positions are `z`."""

    def __init__(self, job: Job, z: np.ndarray) -> None:
        self.job, self.z, self.runner, self.structure = job, z, job.exact, job.centre.local
        frame = job.centre.frame
        self.symmetric = self.structure.minimises and np.array_equal(frame.left, frame.basis.T)
        # Then a product needs no pass over the rows.
        self.by_tensor = self.symmetric and isinstance(self.structure, Rows) and uses_tensors(job, 2)

    def solve(self, sides: np.ndarray) -> np.ndarray:
        """With a row of `sides` for each refit. It raises `LinAlgError` if a Jacobian is singular."""
        ids, found = np.arange(len(sides)), np.full(sides.shape, np.nan)
        if self.by_tensor:
            found = self._audited(self._iterate(self._tensor_product(), ids, sides), sides)
        if self.symmetric and len(ids) * self.runner.jacobian_seconds > _FEW_JACOBIANS_SECONDS:
            left = _unsolved(found)
            found[left] = self._iterate(self._product, left, sides[left])
        left = _unsolved(found)
        for part in blocks(len(left), max(self.runner.n, self.runner.size**2)):
            chosen = left[part]
            jacobians = self.runner.linearisations(self.z[chosen], self.job.weights.batch(chosen)).jacobian
            found[chosen] = np.linalg.solve(jacobians.mT, sides[chosen, :, None])[..., 0]
        return found

    def _iterate(self, product: Product, ids: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """Conjugate gradients. A solution is NaN unless they reach it.

        Held-out loss differs from training loss only as J differs from the identity, so a residual is measured against
        that difference, `J g - g`, and not against g.
        """
        found, residual, direction = np.zeros_like(sides), sides.copy(), sides.copy()
        squares, limit = _dot(sides, sides), np.zeros(len(sides))
        for count in range(_MOST_PRODUCTS):
            if not len(active := np.flatnonzero(squares > limit**2)):
                break
            along = direction[active]
            image = product(ids[active], along)
            if not count:
                limit[active] = self._limit(along, image - along)
            step = (squares[active] / _dot(along, image))[:, None]
            found[active] += step * along
            residual[active] = left = residual[active] - step * image
            direction[active] = left + (_dot(left, left) / squares[active])[:, None] * along
            squares[active] = _dot(left, left)
        return np.where((squares <= limit**2)[:, None], found, np.nan)

    def _limit(self, sides: np.ndarray, corrections: np.ndarray) -> np.ndarray:
        return self.job.options.aim * np.linalg.norm(corrections, axis=1) + _ROUNDING * np.linalg.norm(sides, axis=1)

    def _product(self, ids: np.ndarray, vectors: np.ndarray) -> np.ndarray:
        shape, images = self.runner.pass_shape(len(self.z), self.job.options.batch), np.empty_like(vectors)
        for part in blocks(len(ids), self.runner.n):
            weights = self.job.weights.batch(ids[part])
            images[part] = self.runner.map(jacobian_product, weights, self.z[ids[part]], vectors[part], shape=shape)
        return images

    def _tensor_product(self) -> Product:
        """For dropped rows. It takes the whole equation's Jacobian to be linear in z."""
        runner, structure, size = self.job.fast, self.structure, self.runner.size
        assert isinstance(structure, Rows)
        key = (derivative_tensors, runner, 2, True)  # The refits have left it with the fit.
        distinct = self.job.centre.remembered(key, lambda: derivative_tensors(runner, [2], float32=True)[0])
        tensor, (i, j) = np.empty((size, size, size), distinct.dtype), multi_indices(size, 2).T
        tensor[i, j] = tensor[j, i] = distinct
        shared, width = (structure.without_rows(), tensor), size**2 + self.runner.footprint // self.runner.n

        def product(ids: np.ndarray, vectors: np.ndarray) -> np.ndarray:
            each = (take_rows(structure.rows, ids), self.z[ids], vectors)
            return map_rows(dropped_row_product, shared, each, width=width)

        return product

    def _audited(self, found: np.ndarray, sides: np.ndarray) -> np.ndarray:
        """The tensor's solutions, with NaN for those that the true Jacobian refutes.

        What the tensor leaves out grows as the square of z. So the audit starts from the farthest refits, and ends
        with the first batch in which all pass.
        """
        order, start, size = np.argsort(-_dot(self.z, self.z)), 0, _FIRST_AUDIT
        while len(ids := order[start : start + size]):
            misses = np.linalg.norm(self._product(ids, found[ids]) - sides[ids], axis=1)
            passed = misses <= _AUDIT_SLACK * self._limit(sides[ids], found[ids] - sides[ids])
            if passed.all():
                break
            found[ids[~passed]] = np.nan
            start, size = start + size, 2 * size
        return found


def jacobian_product(structure: Structure, w: Array, z: Array, vector: Array) -> Array:
    return structure.operator(z, w)[1](vector)


def dropped_row_product(model: Rows, tensor: Array, refit: tuple[Array, Array, Array]) -> Array:
    row, z, vector = refit
    own = jax.jvp(lambda z: model.row_equation(z, row), (z,), (vector,))[1]
    change = (z.astype(tensor.dtype) @ tensor.reshape(len(z), -1)).reshape(len(z), -1)
    return vector + (vector.astype(tensor.dtype)[:, None] * change).sum(axis=0) - own


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)


def _unsolved(found: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isfinite(found).all(axis=1))
