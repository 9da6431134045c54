"""Evaluating the equation at unit weights, one point at a time, for the search for a root.

A *position* z has shape (D,), for D parameters. It is theta itself, unless the search has changed to the coordinates of
a frame because the Jacobian looked singular (`whitening.py`). For a problem that minimises, the equation (or
*residual*) is the objective's gradient, and the Jacobian is its Hessian.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from hoij._inputs.arrays import take_rows
from hoij._linalg.dense import DenseFrame
from hoij._linalg.equilibrated import EPS, Inverse
from hoij._problem.runner import Runner, has_cheap_jacobian
from hoij._problem.structure import SMALL_D, Structure
from hoij._runtime.kernels import ParallelCompile
from hoij._solve.scores import scores


def newton_parts(structure: Structure, z: Array) -> tuple[Array, Array]:
    """A kernel: the equation and its `(D, D)` Jacobian."""
    found = structure.linearise(z)
    return found.residual, found.jacobian.as_matrix()


def value_and_gradient(structure: Structure, z: Array) -> tuple[Array, Array]:
    """A kernel: the objective (zero if there is none) and the equation."""
    return structure.evaluate(z)


class Evaluator:
    """Evaluates the structure `raw` at positions z in a `frame`. With no frame, a position is theta itself.

    If Jacobians are cheap and there is no mesh, it `shares_kernel` with the refits: one compiled program gives the
    objective, the equation and the Jacobian for both.
    """

    def __init__(self, raw: Structure, mesh: Mesh | None, frame: DenseFrame | None = None) -> None:
        self.raw, self.mesh, self.frame = raw, mesh, frame
        structure = raw if frame is None else raw.around(frame)
        self.shares_kernel = mesh is None and has_cheap_jacobian(structure)
        if self.shares_kernel and structure.frame is None:
            # The refits' kernel takes a frame. Unlike `around`, this leaves the data as they are.
            structure = replace(structure, frame=DenseFrame.identity(structure.size))
        self.structure, self.runner = structure, Runner(structure, mesh)

    @property
    def smooth(self) -> bool:
        """Whether the equation is proved to have no kink."""
        return self.runner.profile.smooth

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
        """Compile in parallel the two kernels that every fit needs: the linearisation and the rows' scores."""
        if self.shares_kernel:
            with ParallelCompile() as parallel:
                self.linearise(z)
                if parallel.compiling:
                    scores(self.structure, self.runner, z)

    def linearise(self, z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The objective (None unless the kernel gives it for free), the equation and the `(D, D)` Jacobian."""
        if not self.shares_kernel:
            residual, jacobian = self.runner.whole(newton_parts, z)
            return None, residual, jacobian
        value, residual, _, jacobian = take_rows(self.runner.linearisations(z[None]), 0)
        return float(value), residual, jacobian.as_matrix()

    def value_and_gradient(self, z: np.ndarray) -> tuple[float, np.ndarray]:
        # With many parameters, a long descent repays a kernel that leaves out the Jacobian.
        if self.shares_kernel and self.structure.size <= SMALL_D:
            value, gradient, _ = self.linearise(z)
        else:
            value, gradient = self.runner.whole(value_and_gradient, z)
        return float(value), gradient


class Point:
    """The equation's `residual` and `jacobian` at the position `z`. Making a point costs one Jacobian."""

    def __init__(self, evaluator: Evaluator, z: np.ndarray) -> None:
        self.evaluator, self.z = evaluator, z
        self._value, self.residual, self.jacobian = evaluator.linearise(z)
        if evaluator.frame is not None and evaluator.raw.minimises:  # A frame magnifies the rounding of a Hessian.
            self.jacobian = (self.jacobian + self.jacobian.T) / 2
        self.finite = bool(np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all())

    @property
    def theta(self) -> np.ndarray:
        return self.z if self.evaluator.frame is None else self.evaluator.frame.theta(self.z)

    def moved(self, step: np.ndarray) -> "Point":
        return Point(self.evaluator, self.z + step)

    def scores(self) -> np.ndarray:
        """The `(n, D)` derivatives of the equation in the weights of the n rows."""
        return scores(self.evaluator.structure, self.evaluator.runner, self.z)

    def rounding(self, factor: Inverse) -> np.ndarray:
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
