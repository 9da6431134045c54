"""The equation at unit weights, one point at a time."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from jax import Array
from jax.sharding import Mesh

from hoij._inputs.arrays import take_rows
from hoij._problem.runner import Runner, has_cheap_jacobian
from hoij._problem.structure import NARROW, Frame, Structure
from hoij._runtime.kernels import Rehearsal
from hoij._solve.scores import scores

# Later layers add what they would have compiled beside a fit's kernels.
ALSO_REHEARSED: list[Callable[[Runner, bool], None]] = []


def newton_parts(structure: Structure, z: Array) -> tuple[Array, Array]:
    found = structure.linearise(z)
    return found.residual, found.jacobian


def value_and_gradient(structure: Structure, z: Array) -> tuple[Array, Array]:
    return structure.evaluate(z)


class Evaluator:
    """Evaluates a structure for the fit."""

    def __init__(self, structure: Structure, mesh: Mesh | None) -> None:
        self.shares_kernel = mesh is None and has_cheap_jacobian(structure)
        if self.shares_kernel and structure.frame is None:  # The refits' kernel takes a frame. This one moves no data.
            structure = replace(structure, frame=Frame(np.zeros(structure.size), *[np.eye(structure.size)] * 2))
        self.structure, self.runner = structure, Runner(structure, mesh)

    def rehearse(self, theta: np.ndarray, descends: bool) -> None:
        """Compile side by side the two kernels that every fit needs. `descends` says that refits need no branch."""
        if self.shares_kernel:
            with Rehearsal() as rehearsal:
                self.linearise(theta)
                if rehearsal.compiling:
                    scores(self.structure, self.runner, theta)
                    for rehearse in ALSO_REHEARSED:
                        rehearse(self.runner, descends)

    def linearise(self, theta: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """The value (None unless it comes free), the equation and the Jacobian."""
        if not self.shares_kernel:
            residual, jacobian = self.runner.whole(newton_parts, theta)
            return None, residual, jacobian
        value, residual, _, jacobian = take_rows(self.runner.linearisations(theta[None]), 0)
        return float(value), residual, jacobian

    def value_and_gradient(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        # With many parameters, a long descent repays a kernel that leaves out the Jacobian.
        if self.shares_kernel and self.structure.size <= NARROW:
            value, gradient, _ = self.linearise(theta)
        else:
            value, gradient = self.runner.whole(value_and_gradient, theta)
        return float(value), gradient


class Point:
    """The equation and its Jacobian at one theta."""

    def __init__(self, evaluator: Evaluator, theta: np.ndarray) -> None:
        self.evaluator, self.theta = evaluator, theta
        self._value, self.residual, self.jacobian = evaluator.linearise(theta)
        self.finite = bool(np.isfinite(self.residual).all() and np.isfinite(self.jacobian).all())

    @cached_property
    def value(self) -> float:
        """The objective, which a convex problem seldom needs."""
        return self.evaluator.value_and_gradient(self.theta)[0] if self._value is None else self._value
