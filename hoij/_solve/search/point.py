"""Evaluating the equation at unit weights, one point at a time, for the search for a root.

A *position* z has shape (D,), for D parameters. It is theta itself, unless the search has changed to the coordinates of
a frame because the Jacobian looked singular (`whitening.py`). For a problem that minimises, the equation (or
*residual*) is the objective's gradient, and the Jacobian is its Hessian. That is a `(D, D)` array, unless the structure
`reads_indices`. It is then of the blocks kind, which can only multiply, give its diagonal, and be factorized.
"""

from dataclasses import replace
from functools import cache, cached_property
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hoij._inputs.arrays import take_rows
from hoij._inputs.cases import Cases
from hoij._linalg.block_inverse import BlockInverse
from hoij._linalg.dense import DenseFrame
from hoij._linalg.equilibrated import EPS, Inverse, factorize
from hoij._linalg.interface import Operator
from hoij._problem.runner import Runner, has_cheap_jacobian
from hoij._problem.structure import SMALL_D, Structure
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import ParallelCompile
from hoij._runtime.progress import report
from hoij._solve.scores import loss_slopes, scores

HostFactor: TypeAlias = Inverse | BlockInverse

# The largest condition number of a Hessian of the blocks kind. It is formed before it is whitened, so its rounding
# grows with that number, and refits take it to be accurate to 1e-4.
_MAX_BLOCK_CONDITION = 1e11
# A variance that is below this share of its terms' keeps under six digits. So many random draws estimate those terms.
_CANCELLED, _DRAWS = 1e-10, 4
# A costly Jacobian takes so many gradients, and so many estimated seconds.
_COSTLY_GRADIENTS, _COSTLY_JACOBIAN = 30, 0.2


def newton_parts(structure: Structure, z: Array) -> tuple[Array, Operator]:
    """A kernel: the equation and its Jacobian."""
    found = structure.linearise(z)
    return found.residual, found.jacobian


def score_moments(structure: Any, z: Array) -> tuple[Array, Operator]:
    """A kernel for a structure that `reads_indices`: the sum of the rows' scores, and that of their outer products."""
    return structure.score_moments(z)


def value_and_gradient(structure: Structure, z: Array) -> tuple[Array, Array]:
    """A kernel: the objective (zero if there is none) and the equation."""
    return structure.evaluate(z)


def jacobian_times(structure: Structure, z: Array, vector: Array) -> Array:
    """A kernel: the Jacobian times a vector."""
    return jax.jvp(structure.equation, (z,), (vector,))[1]


class Evaluator:
    """Evaluates the structure `raw` at positions z in a `frame`. With no frame, a position is theta itself.

    If Jacobians are cheap and there is no mesh, it `shares_kernel` with the refits: one compiled program gives the
    objective, the equation and the Jacobian for both.
    """

    def __init__(self, raw: Structure, mesh: Mesh | None, frame: DenseFrame | None = None) -> None:
        self.raw, self.mesh, self.frame = raw, mesh, frame
        structure = raw if frame is None else raw.around(frame)
        self.shares_kernel = mesh is None and has_cheap_jacobian(structure)
        if self.shares_kernel and structure.frame is None:  # The refits' kernel takes a frame.
            structure = structure.in_identity_frame()
        self.structure, self.runner = structure, Runner(structure, mesh)

    @property
    def dense(self) -> bool:
        """Whether Jacobians are arrays. Most remedies for a hard search, and most diagnoses, need that."""
        return not self.raw.reads_indices

    @property
    def smooth(self) -> bool:
        """Whether the equation is proved to have no kink."""
        return self.runner.profile.smooth

    @property
    def gradients_per_jacobian(self) -> int:
        """About how many evaluations of the equation take as long as forming and factorizing its Jacobian."""
        return int(self.runner.jacobian_seconds / self.runner.profile.residual_seconds)

    @property
    def avoids_jacobians(self) -> bool:
        """Whether Jacobians cost so much that gradients should take a search most of the way."""
        costly = self.gradients_per_jacobian > _COSTLY_GRADIENTS and self.runner.jacobian_seconds > _COSTLY_JACOBIAN
        return costly and not self.dense

    def times(self, z: np.ndarray, vector: np.ndarray) -> np.ndarray:
        """The Jacobian at `z` times a vector."""
        report("descending")
        return self.runner.whole(jacobian_times, z, vector)

    def shift(self, moves: np.ndarray) -> np.ndarray:
        """The changes of theta that result from `moves` of the position, of shape (..., D)."""
        return moves if self.frame is None else self.frame.shift(moves)

    def move(self, shift: np.ndarray) -> np.ndarray:
        """The inverse of `shift`."""
        return shift if self.frame is None else self.frame.move(shift)

    def composed(self, inner: DenseFrame) -> DenseFrame:
        """The frame of theta that results from `inner`, which is a frame of this evaluator's positions."""
        return inner if self.frame is None else self.frame.composed(inner)

    def precompile(self, z: np.ndarray) -> None:
        """Compile in parallel the kernels that the fit will need, such as the linearisation and the rows' scores."""
        if self.shares_kernel or not self.dense:
            with ParallelCompile() as parallel:
                self.linearise(z)
                if parallel.compiling:
                    scores(self.structure, self.runner, z) if self.dense else self.score_moments(z)
                if parallel.compiling and self.avoids_jacobians:
                    self.value_and_gradient(z)
                    self.times(z, z)

    def linearise(self, z: np.ndarray) -> tuple[Any, np.ndarray, Any]:
        """The objective (None unless the kernel gives it for free), the equation and the Jacobian."""
        if self.shares_kernel:
            value, residual, _, jacobian = take_rows(self.runner.linearisations(z[None]), 0)
        else:
            value, (residual, jacobian) = None, self.runner.whole(newton_parts, z)
        return value if value is None else float(value), residual, jacobian.as_matrix() if self.dense else jacobian

    def score_moments(self, z: np.ndarray) -> tuple[np.ndarray, Any]:
        """The result of the kernel of this name. It runs about once, and so is compiled quickly."""
        return self.runner.whole(score_moments, z, effort=Effort.SOME)

    def residual(self, z: np.ndarray) -> np.ndarray:
        """The equation, by a kernel that the search has compiled already."""
        return self.linearise(z)[1] if self.dense or self.shares_kernel else self.value_and_gradient(z)[1]

    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        report("descending")
        # With many parameters, a long descent repays a kernel that leaves out the Jacobian.
        if self.shares_kernel and self.structure.size <= SMALL_D:
            value, gradient, _ = self.linearise(z)
        else:
            value, gradient = self.runner.whole(value_and_gradient, z)
        return float(value), gradient


class Point:
    """The equation's `residual` and `jacobian` at the position `z`. Making a point costs one Jacobian."""

    def __init__(self, evaluator: Evaluator, z: np.ndarray) -> None:
        report("forming the Jacobian")
        self.evaluator, self.z = evaluator, z
        self._value, self.residual, self.jacobian = evaluator.linearise(z)
        if evaluator.frame is not None and evaluator.raw.minimises:  # A frame magnifies the rounding of a Hessian.
            self.jacobian = (self.jacobian + self.jacobian.T) / 2
        self.finite = all(np.isfinite(part).all() for part in jax.tree.leaves((self.residual, self.jacobian)))

    @property
    def theta(self) -> np.ndarray:
        return self.z if self.evaluator.frame is None else self.evaluator.frame.theta(self.z)

    def moved(self, step: np.ndarray) -> "Point":
        return Point(self.evaluator, self.z + step)

    def scores(self) -> np.ndarray:
        """The `(n, D)` derivatives of the equation in the weights of the n rows."""
        return scores(self.evaluator.structure, self.evaluator.runner, self.z)

    def factorize(self) -> HostFactor | None:
        """The Jacobian's factor. It is None if that is singular, or is of the blocks kind and not positive definite."""
        report("factorizing")
        if self.evaluator.dense:
            return factorize(self.jacobian)
        factor = BlockInverse.of(self.jacobian)
        return factor if factor is not None and factor.condition < _MAX_BLOCK_CONDITION else None

    def standard_errors(self, factor: Any, cases: Cases | None = None) -> np.ndarray:
        """The sandwich standard errors of the position, from the Jacobian's `factor` and the rows' `cases`.

        For the blocks kind they come from the sum of the scores' outer products. That loses twice as many digits as
        the scores do where terms cancel, so a parameter that loses too many takes a pass of its own.
        """
        report("standard errors")
        runner = self.evaluator.runner
        cases = cases or Cases(runner.n)
        if self.evaluator.dense:
            return cases.standard_errors(factor.solve(self.scores()))
        total, meat = self.evaluator.score_moments(self.z)
        if cases.frequency is not None:
            by_case = Evaluator(replace(self.evaluator.raw, present=1 / cases.divisors), self.evaluator.mesh)
            meat = by_case.score_moments(self.z)[1]
        variances = factor.frame(self.z).sandwich_diagonal(meat) - factor.solve(total) ** 2 / cases.total
        # What the variances would be if the entries of a score were independent, so that nothing cancelled.
        draws = np.random.default_rng(0).normal(size=(_DRAWS, runner.size)) * np.sqrt(np.abs(meat.diagonal()))
        unsplit = cache(lambda: Runner(self.evaluator.raw))  # A mesh may have split the rows.
        for j in np.flatnonzero(variances < _CANCELLED * np.mean(factor.solve(draws) ** 2, axis=0)):
            influence = unsplit().whole(loss_slopes, self.z, factor.solve(1.0 * (np.arange(runner.size) == j)))
            variances[j] = cases.standard_errors(influence[: runner.n, None])[0] ** 2
        return np.sqrt(variances)

    def rounding(self, factor: HostFactor) -> np.ndarray:
        """About how far rounding moves each entry of a root's position, given the Jacobian's `factor`.

        In a frame, the rounding of theta itself adds to that of the equation.
        """
        own = factor.rounding(self.jacobian, self.z)
        if self.evaluator.frame is None:
            return own
        return own + self.evaluator.frame.most_move(EPS * np.abs(self.theta))

    @cached_property
    def value(self) -> float:
        """The objective. It is computed only on demand, since a convex problem seldom needs it."""
        return self.evaluator.value_and_gradient(self.z)[0] if self._value is None else self._value
