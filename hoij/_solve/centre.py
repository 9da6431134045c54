"""The private side of a fit: the point that the series expands about, and what is kept there."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._inputs.layout import Layout
from hoij._problem.devices import Runner
from hoij._problem.recipe import Recipe
from hoij._problem.structure import Frame, Structure
from hoij._problem.tracing import restore_closure
from hoij._runtime.precision import narrow
from hoij._runtime.threads import product
from hoij._solve.scale import Scale


@dataclass(frozen=True, eq=False)
class Centre:
    recipe: Recipe
    layout: Layout
    raw: Structure  # In theta's own coordinates.
    frame: Frame
    influence: np.ndarray
    scale: Scale
    condition: float
    dtype: np.dtype
    mesh: Mesh | None
    _runners: dict[Any, Runner] = field(default_factory=dict)

    @cached_property
    def local(self) -> Structure:
        """The structure in the fit's coordinates."""
        return self.raw.around(self.frame)

    @cached_property
    def local_float32(self) -> Structure:
        structures = self.recipe.build(self.layout, np.float32), self.recipe.build(self.layout, np.float64), self.raw
        restore_closure(*((structure.function, structure.prior) for structure in structures))
        function, prior = structures[0].function, structures[0].prior
        return narrow(replace(self.local, function=function, prior=prior))

    @cached_property
    def influence_lengths(self) -> np.ndarray:
        """How far each row moves the fit, in the fit's coordinates."""
        return np.linalg.norm(product(self.influence, np.linalg.inv(self.frame.basis).T), axis=1)

    def structure(self, dtype: Any) -> Structure:
        return self.local if np.dtype(dtype) == np.float64 else self.local_float32

    def runner(self, mesh: Mesh | None, dtype: Any = np.float64) -> Runner:
        """The local structure on its devices, placed once."""
        key = (mesh, np.dtype(dtype))
        if key not in self._runners:
            self._runners[key] = Runner(self.structure(dtype), mesh, dtype)
        return self._runners[key]

    def theta(self, z: np.ndarray) -> np.ndarray:
        """Flat theta, auxiliary parameters included, for positions in the fit's coordinates."""
        theta = product(z, self.frame.basis.T)
        theta += self.frame.origin
        return theta

    def position(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `theta`."""
        return np.linalg.solve(self.frame.basis, (theta - self.frame.origin).T).T
