"""Refits at other values of a problem's given numbers, and perhaps with other weights too.

The numbers move along a line as the weights do: both are those of the fit at t = 0, and those of the refit at t = 1. So
the same series, factorization and checks apply. There are n rows and m numbers, and a refit's vector `w` holds its n
weights and then the m changes in the numbers.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._errors import InputError
from hoij._jaxpr.profile import Profile
from hoij._problem.given import with_numbers_moved
from hoij._problem.runner import Runner
from hoij._problem.structure import Linearisation, Structure
from hoij._solve.centre import Centre
from hoij._weights.sets import Given, Weights


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class AtOtherValues(Structure):
    """The equation of the structure `function`, in whitened coordinates, as its given numbers and its weights move."""

    def _at(self, w: Any, t: Any) -> tuple[Structure, Any]:
        """The fit's structure with the numbers at t, and the refit's weights."""
        inner, n = replace(self.function, lanes=self.lanes), len(self.function.present)
        return (inner, None) if w is None else (with_numbers_moved(inner, t * w[n:]), w[:n])

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        inner, weights = self._at(w, t)
        return inner.evaluate(z, weights, t)

    def linearise(self, z: Array, w: Any = None, t: Any = 1.0) -> Linearisation:
        inner, weights = self._at(w, t := jnp.asarray(t, z.dtype))
        found = inner.linearise(z, weights, t)
        by_numbers = jax.jvp(lambda s: self._at(w, s)[0].equation(z, weights, t), (t,), (jnp.ones_like(t),))[1]
        return found._replace(residual_dt=found.residual_dt + by_numbers)

    def operator(self, z: Array, w: Any) -> tuple[Array, Callable[[Array], Array]]:
        inner, weights = self._at(w, 1.0)
        return inner.operator(z, weights)

    def weight_sizes(self, w: Any) -> tuple[Array, Array]:
        """Other numbers count as a resample's distance at least, and what is known of convexity does not cover them."""
        n = len(self.function.present)
        (distance, nonnegative), moves = self.function.weight_sizes(w[:n]), jnp.any(w[n:] != 0)
        return jnp.maximum(distance, moves * n**0.5), nonnegative & ~moves

    def profile(self) -> Profile:
        return self.function.profile()

    def jacobian_seconds(self) -> float:
        return self.function.jacobian_seconds()

    @property
    def has_blocks(self) -> bool:
        return self.function.has_blocks

    @property
    def has_chain(self) -> bool:
        return self.function.has_chain

    @property
    def jacobian_entries(self) -> int:
        return self.function.jacobian_entries


@dataclass
class OtherValues(Weights):
    """Refits that change the given numbers by the rows of `changes`, each with its row of `weights`."""

    weights: np.ndarray
    changes: np.ndarray
    single: bool  # Neither argument of the user's had a leading axis.
    noun = "values"
    weighs_rows = whole_numbers = keeps_equation = False

    @classmethod
    def checked(cls, centre: Centre, weights: Any, given: Any) -> "OtherValues":
        """The set for these arguments of `refit`. Either may be one value that serves every refit."""
        recipe = centre.recipe
        changes = recipe.given.changes_to(given)
        rows = Given.checked(np.ones(recipe.n) if weights is None else weights, recipe)
        if changes.ndim > 1 and not rows.single and rows.count != len(changes):
            raise InputError(
                f"`weights` has {rows.count:,} vectors, and `given` {len(changes):,} values. Pass as many."
            )
        count = len(changes) if changes.ndim > 1 else rows.count
        single = rows.single and changes.ndim == 1
        weights, changes = (np.broadcast_to(part, (count, part.shape[-1])) for part in (rows.array, changes))
        return cls(weights, changes, single)

    def __post_init__(self) -> None:
        self.count = len(self.changes)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        return np.hstack([self.weights[ids], self.changes[ids]])

    def typical_distance(self) -> float:
        return self.weights.shape[1] ** 0.5

    def structure(self, centre: Centre, dtype: DTypeLike) -> Structure:
        inner, present = centre.structure(dtype), np.ones(self.weights.shape[1] + self.changes.shape[1], dtype)
        known: dict[str, Any] = {"minimises": inner.minimises, "linear_in_w": False, "multilinear": False}
        return AtOtherValues(function=inner, rows=None, present=present, size=inner.size, **known)

    def runner(self, centre: Centre, mesh: Mesh | None, dtype: DTypeLike) -> Runner:
        key = (OtherValues, mesh, np.dtype(dtype))
        return centre.remembered(key, lambda: Runner(self.structure(centre, dtype), mesh, dtype))
