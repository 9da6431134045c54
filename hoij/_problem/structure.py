"""An estimating equation together with what is known of its form.

A structure is a pytree, so its data and constants are arguments of compiled code. Its methods take a
flat position `z`, one weight vector `w` (None for unit weights) and a fraction `t`: they evaluate at
the weights `1 + t (w - 1)`. Before a fit `z` is theta itself. Afterwards `Structure.around` changes
coordinates so that the fit is at `z = 0` and the Jacobian there is the identity. That is how the one
factorization is applied everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.tracing import equations

NARROW = 40  # With more parameters, a refit's Jacobian is never formed unless it must be.
_PASS_ELEMENTS = 2**22  # Intermediate values that one group of derivative passes may hold.


def static(default: Any) -> Any:
    return field(default=default, metadata={"static": True})


class Frame(NamedTuple):
    """theta = origin + basis @ z, with the equation multiplied by left = (H @ basis)^-1."""

    origin: Any
    basis: Any
    left: Any


@dataclass(frozen=True, kw_only=True)
class Structure:
    function: Any
    rows: Any
    present: Any  # One for each row of data, and zero for rows added as padding.
    prior: Any = None
    frame: Frame | None = None
    size: int = static(0)  # The number of parameters.
    minimises: bool = static(False)  # `function` and `prior` are objectives, and G is their gradient.
    convex: bool = static(False)  # The objective is convex for all weights that are not negative.
    linear: bool = static(True)  # G is linear in w.
    multilinear: bool = static(True)  # G is linear in any one weight, the others held fixed.
    axis: str | None = static(None)  # The mesh axis over which rows are split.

    splits_rows = False
    in_blocks = False  # A pass works through blocks of rows, so a large batch still stays in cache.

    def objective(self, z: Array) -> Array:
        """The value that is minimised, at unit weights."""
        raise NotImplementedError

    def equation(self, z: Array, w: Any = None, t: Any = 1.0) -> Array:
        raise NotImplementedError

    def jacobian(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        """The equation and its Jacobian in `z`."""
        residual, apply = jax.linearize(lambda z: self.equation(z, w, t), z)
        return residual, self.passes(apply, jnp.eye(self.size)).T

    def rough_jacobian(self, z: Array, w: Any, t: Any) -> tuple[Array, Array]:
        """Like `jacobian`, but the matrix need only be good to float32."""
        return self.jacobian(z, w, t)

    def operator(self, z: Array, w: Any) -> tuple[Array, Callable[[Array], Array]]:
        """The equation, and a function that multiplies a vector by its Jacobian."""
        return jax.linearize(lambda z: self.equation(z, w), z)

    @property
    def dense(self) -> bool:
        """Whether forming a refit's Jacobian costs less than probing it with products."""
        return self.size <= 8 or (self.size <= NARROW and self.size * self.footprint() <= 2**18)

    def equation_and_floor(self, z: Array, w: Any) -> tuple[Array, Array]:
        """The equation, and a lower bound on its Jacobian's singular values that comes for free."""
        return self.equation(z, w), jnp.zeros(())

    @property
    def has_floor(self) -> bool:
        """Whether `equation_and_floor` can return more than zero."""
        return False

    def footprint(self) -> int:
        """About how many values are computed for one refit in one pass; it sizes batches."""
        leaves, treedef = jax.tree.flatten(replace(self, axis=None))
        return _footprint(treedef, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def around(self, frame: Frame) -> Self:
        return replace(self, frame=frame)

    def passes(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """Map a pass over the data across `inputs`, as many at a time as memory allows."""
        count = len(jax.tree.leaves(inputs)[0])
        most = max(1, _PASS_ELEMENTS // self.footprint())
        if most >= count:
            return jax.vmap(function)(inputs)
        groups = -(-count // most)
        size = -(-count // groups)
        order = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size)
        outputs = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[order], inputs))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], outputs)

    def weights(self, w: Any, t: Any) -> Array:
        return self.present if w is None else self.present * (1 + t * (w.astype(self.present.dtype) - 1))

    def theta(self, z: Array) -> Array:
        return z if self.frame is None else self.frame.origin + self.frame.basis @ z

    def in_frame(self, function: Callable[[Array], Array], z: Array) -> Array:
        """The part of the equation that `function` of theta contributes."""
        value = (jax.grad(function) if self.minimises else function)(self.theta(z))
        return value if self.frame is None else self.frame.left @ value

    def prior_equation(self, z: Array) -> Array:
        """The paper's g_0."""
        return jnp.zeros_like(z) if self.prior is None else self.in_frame(self.prior, z)

    def prior_objective(self, z: Array) -> Any:
        return 0.0 if self.prior is None else self.prior(self.theta(z))

    def across_devices(self, value: Any) -> Any:
        """Complete a sum over rows that are split between devices."""
        return value if self.axis is None else jax.lax.psum(value, self.axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Opaque(Structure):
    """`function(theta, w, rows)`, with no form assumed."""

    def objective(self, z: Array) -> Array:
        return self.function(self.theta(z), self.present, self.rows)

    def equation(self, z: Array, w: Any = None, t: Any = 1.0) -> Array:
        return self.in_frame(lambda theta: self.function(theta, self.weights(w, t), self.rows), z)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Rows(Structure):
    """`prior(theta)` plus the weighted sum of `function(theta, row)`."""

    splits_rows = True

    def objective(self, z: Array) -> Array:
        return self.across_devices(self._sum(self.theta(z), self.present)) + self.prior_objective(z)

    def equation(self, z: Array, w: Any = None, t: Any = 1.0) -> Array:
        total = self.in_frame(lambda theta: self._sum(theta, self.weights(w, t)), z)
        return self.across_devices(total) + self.prior_equation(z)

    def row_equation(self, z: Array, row: Any) -> Array:
        """The paper's g_n."""
        return self.in_frame(lambda theta: self.function(theta, row), z)

    def row_leverage(self, row: Any) -> Array:
        """A bound on the norm of one row's Jacobian at the fit."""
        return jnp.linalg.norm(jax.jacfwd(self.row_equation)(jnp.zeros(self.size), row))

    def without_rows(self) -> Self:
        """All that `row_equation` needs."""
        return replace(self, rows=None, present=None, axis=None)

    def _sum(self, theta: Array, weights: Array) -> Array:
        return weights @ jax.vmap(self.function, (None, 0))(theta, self.rows)


@lru_cache(maxsize=256)
def _footprint(treedef: Any, leaves: tuple[Any, ...]) -> int:
    structure = treedef.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)

    def values(batch: int) -> int:
        z = jax.ShapeDtypeStruct((batch, structure.size), structure.present.dtype)
        w = jax.ShapeDtypeStruct((batch, *structure.present.shape), structure.present.dtype)
        jaxpr = jax.make_jaxpr(jax.vmap(type(structure).equation, (None, 0, 0)))(structure, z, w).jaxpr
        return sum(getattr(out.aval, "size", 0) for equation in equations(jaxpr) for out in equation.outvars)

    # Fusion keeps most intermediate values out of memory.
    return max((values(3) - values(2)) // 4, structure.present.shape[0])
