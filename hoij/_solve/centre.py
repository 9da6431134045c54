"""The private side of a fit: the point that the series expands about, and what is kept there."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._inputs.layout import Layout
from hoij._linalg.embedded import WHOLE, Embedding
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.runner import Runner
from hoij._problem.structure import Frame, Structure
from hoij._problem.tracing import restore_closure
from hoij._runtime.precision import to_float32
from hoij._runtime.threads import product
from hoij._solve.unit import Scale

Value = TypeVar("Value")

_DIFFERENCE = 0.01  # Of a bootstrap shift. That is a hundred times theta's rounding, or more.


@dataclass(frozen=True, eq=False)
class Centre:
    """A wide problem is solved in fewer coordinates than the user's theta has. Here theta means those coordinates."""

    recipe: Recipe
    layout: Layout  # Of the user's theta.
    raw: Structure  # In theta's own coordinates.
    frame: Frame
    find_influence: Callable[[], np.ndarray]
    scale: Scale
    condition: float
    dtype: np.dtype
    mesh: Mesh | None
    descends: bool  # A refit is the minimum that descent reaches, rather than the one on the fit's branch.
    x64: bool  # The user's own code was in 64 bits at the fit.
    embedding: Embedding = WHOLE  # Gives the user's theta.
    strictness: float = 1.0  # An error in the user's theta is at most this many times that which `scale` measures.
    _remembered: dict[Any, Any] = field(default_factory=dict)

    @cached_property
    def influence(self) -> np.ndarray:
        """The `(n, D)` derivatives of theta in the weights."""
        return self.find_influence()

    def influence_on(self, gradients: np.ndarray) -> np.ndarray:
        """Those of some functions, from their gradients in the fit's coordinates."""
        return self.local_influence @ gradients.T

    @cached_property
    def estimate(self) -> np.ndarray:
        """The user's flat theta, followed by any auxiliary parameters."""
        return self.embedding.full(self.frame.origin)

    @property
    def standard_errors(self) -> np.ndarray:
        """Of the user's theta."""
        return self.scale.per_distance[: self.layout.size] * np.sqrt(self.recipe.n)

    def sizes(self, shifts: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Each entry of some shifts of the user's theta, in the contract's unit for weights at these distances."""
        return np.abs(shifts) / self.scale.unit(distance)[:, : shifts.shape[-1]]

    @property
    def scoring(self) -> Scoring:
        return self.recipe.scoring(self.layout, self.raw)

    def rebuilt(self, dtype: DTypeLike) -> Structure:
        """`raw`, with the user's functions traced again."""
        structure = self.recipe.build(self.layout, dtype)
        assert isinstance(structure, Structure)
        return structure

    @cached_property
    def local(self) -> Structure:
        """The structure in the fit's coordinates."""
        return self.raw.around(self.frame)

    @cached_property
    def local_float32(self) -> Structure:
        with jax.enable_x64(self.x64):
            structures = self.rebuilt(np.float32), self.rebuilt(np.float64), self.raw
        restore_closure(*((structure.function, structure.prior) for structure in structures))
        function, prior = structures[0].function, structures[0].prior
        return to_float32(replace(self.local, function=function, prior=prior))

    @cached_property
    def local_influence(self) -> np.ndarray:
        """How each row's weight moves the fit, in the fit's coordinates."""
        return product(self.influence, np.linalg.inv(self.frame.basis).T)

    @cached_property
    def axis_steps(self) -> np.ndarray:
        """For finite differences: the length of a step along each of the fit's coordinates."""
        size = self.raw.size
        return _DIFFERENCE / self.scale.size(np.eye(size), np.full(size, np.sqrt(self.recipe.n)))

    @property
    def smooth(self) -> bool:
        """Whether the equation is known to have no kink."""
        return self.recipe.analytic or self.runner(self.mesh).profile.smooth

    def remembered(self, key: Any, compute: Callable[[], Value]) -> Value:
        """Something that depends only on the fit and `key`, computed when it is first needed."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    def structure(self, dtype: DTypeLike) -> Structure:
        return self.local if np.dtype(dtype) == np.float64 else self.local_float32

    def runner(self, mesh: Mesh | None, dtype: DTypeLike = np.float64) -> Runner:
        """The local structure on its devices, placed once."""
        return self.remembered((Runner, mesh, np.dtype(dtype)), lambda: Runner(self.structure(dtype), mesh, dtype))

    def theta(self, z: np.ndarray) -> np.ndarray:
        """Flat theta, auxiliary parameters included, for positions in the fit's coordinates."""
        theta = product(z, self.frame.basis.T)
        theta += self.frame.origin
        return theta

    def position(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `theta`."""
        return np.linalg.solve(self.frame.basis, (theta - self.frame.origin).T).T
