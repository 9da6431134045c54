"""The equation at unit weights, one point at a time."""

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
    found = structure.linearise(z)
    return found.residual, found.jacobian.as_matrix()


def value_and_gradient(structure: Structure, z: Array) -> tuple[Array, Array]:
    return structure.evaluate(z)


class Evaluator:
    """Evaluates a structure for the fit, at positions `z` in a `frame`. With none, a position is theta itself."""

    def __init__(self, raw: Structure, mesh: Mesh | None, frame: DenseFrame | None = None) -> None:
        self.raw, self.mesh, self.frame = raw, mesh, frame
        structure = raw if frame is None else raw.around(frame)
        self.shares_kernel = mesh is None and has_cheap_jacobian(structure)
        if self.shares_kernel and structure.frame is None:  # The refits' kernel takes a frame. This one moves no data.
            structure = replace(structure, frame=DenseFrame.identity(structure.size))
        self.structure, self.runner = structure, Runner(structure, mesh)

    @property
    def smooth(self) -> bool:
        """Whether the equation is proved to have no kink."""
        return self.runner.profile.smooth

    def shift(self, moves: np.ndarray) -> np.ndarray:
        """What moves of the position, along the last axis, do to theta."""
        return moves if self.frame is None else self.frame.shift(moves)

    def move(self, shift: np.ndarray) -> np.ndarray:
        """The inverse of `shift`."""
        return shift if self.frame is None else self.frame.move(shift)

    def theta(self, z: np.ndarray) -> np.ndarray:
        return z if self.frame is None else self.frame.theta(z)

    def composed(self, inner: DenseFrame) -> DenseFrame:
        """A frame of positions, as one of theta."""
        return inner if self.frame is None else self.frame.composed(inner)

    def precompile(self, z: np.ndarray) -> None:
        """Compile side by side the two kernels that every fit needs."""
        if self.shares_kernel:
            with ParallelCompile() as rehearsal:
                self.linearise(z)
                if rehearsal.compiling:
                    scores(self.structure, self.runner, z)

    def linearise(self, z: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The value (None unless it comes free), the equation and the Jacobian."""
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
    """The equation and its Jacobian at one position."""

    def __init__(self, evaluator: Evaluator, z: np.ndarray) -> None:
        self.evaluator, self.z = evaluator, z
        self._value, self.residual, self.jacobian = evaluator.linearise(z)
        if evaluator.frame is not None and evaluator.raw.minimises:  # A frame magnifies the rounding of a Hessian.
            self.jacobian = (self.jacobian + self.jacobian.T) / 2
        self.finite = bool(np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all())

    @property
    def theta(self) -> np.ndarray:
        return self.evaluator.theta(self.z)

    def moved(self, step: np.ndarray) -> "Point":
        return Point(self.evaluator, self.z + step)

    def scores(self) -> np.ndarray:
        return scores(self.evaluator.structure, self.evaluator.runner, self.z)

    def rounding(self, factor: Inverse) -> np.ndarray:
        """About how far rounding moves each entry of a root's position. In a frame, theta's own is part of that."""
        own = factor.rounding(self.jacobian, self.z)
        if self.evaluator.frame is None:
            return own
        return own + self.evaluator.frame.most_move(EPS * np.abs(self.theta))

    @cached_property
    def value(self) -> float:
        """The objective, which a convex problem seldom needs."""
        return self.evaluator.value_and_gradient(self.z)[0] if self._value is None else self._value
