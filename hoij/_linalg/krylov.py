"""Solving with a matrix A, and bounding its eigenvalues, from products alone: the method of conjugate residuals.

Each iteration shrinks the residual as far as it can along A times that residual, made orthogonal to the last few such
directions. For a symmetric A, one remembered direction keeps it orthogonal to all, and the method is MINRES.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

Product = Callable[[Array], Array]

# These constants serve `Krylov.min_eigenvalue`, which defines the probe and the polynomial.
_PROBED = 1e-5  # What may be left of a probe whose entries are about one. It is also the chance of missing a direction.
_VISIBLE = 1e3 * _PROBED  # Where the polynomial is above this, an eigenvalue would have left its trace in the probe.
_OVERSHOOT = 1.1  # Up to A's least eigenvalue the polynomial falls. If it has risen by this factor, it has turned.
_UNDIMINISHED = 0.999  # Below zero the polynomial must not fall, or a negative eigenvalue could hide.
# The points at which the polynomial is evaluated. On a coarser grid, two small eigenvalues can hide between two points.
_POSITIVE_GRID = tuple(2.0**k for k in range(-10, 0))
_NEGATIVE_GRID = (-1e-3, -1 / 64, -1 / 4, -2.0)


class Krylov(NamedTuple):
    """A solver within a JAX program. Vectors have shape (D,), or (D, k) for k systems that are solved side by side."""

    times: Product  # Multiplies by A.
    max_products: int
    memory: int = 1  # How many directions are kept orthogonal. It should be more than one if A is not symmetric.

    def solve(self, side: Array, goal: Any) -> tuple[Array, Array]:
        """A^-1 `side`, and the norm of the residual that is left. The iteration ends once that is below `goal`."""
        residual, solution = self._reduce(side, goal, jnp.zeros_like(side), lambda residual, _: -residual)
        return solution, jnp.linalg.norm(residual, axis=0)

    def min_eigenvalue(self, probe: Array, wanted: Array) -> Array:
        """A number up to 1/2 that is below twice every eigenvalue of A, for an A that is near the identity.

        It is zero if some eigenvalue may be tiny or negative, or if it is not `wanted`, which then costs no product.
        The iteration multiplies the random `probe` by a polynomial p(A) with p(0) = 1. If the probe all but vanishes,
        A has no eigenvalue at which p is still large. So p is evaluated on a grid as the iteration builds it.
        """
        candidates, grid = jnp.array(_POSITIVE_GRID), jnp.array(_POSITIVE_GRID + _NEGATIVE_GRID)
        rest, p = self._reduce(probe, jnp.where(wanted, _PROBED, jnp.inf), jnp.ones(len(grid)), lambda _, p: grid * p)
        above_zero, below_zero = p[: len(candidates)], p[len(candidates) :]
        falls = above_zero < _OVERSHOOT * jnp.append(1, above_zero[:-1])
        first_doubt = jnp.min(jnp.where((above_zero > _VISIBLE) & falls, jnp.inf, candidates))
        sound = (jnp.linalg.norm(rest) <= _PROBED) & jnp.all(below_zero > _UNDIMINISHED)
        return jnp.max(jnp.where(sound & (first_doubt > candidates), candidates, 0))

    def _reduce(
        self, residual: Array, goal: Any, companion: Array, image: Callable[[Array, Array], Array]
    ) -> tuple[Array, Array]:
        """Shrink `residual` by multiples of A r, A^2 r, ... until its norm is below `goal`.

        `companion` undergoes the same combinations, with `image(residual, companion)` in place of a product with A.
        The two are stacked in one array, and both are returned.
        """
        size = len(residual)

        def unsolved(stacked: Array) -> Array:
            return jnp.linalg.norm(stacked[:size], axis=0) > goal

        def iterate(state: Any) -> Any:
            count, stacked, recent = state
            new = jnp.concatenate([self.times(stacked[:size]), image(stacked[:size], stacked[size:])])
            new -= jnp.sum(jnp.sum(recent[:, :size] * new[:size], axis=1, keepdims=True) * recent, axis=0)
            new /= jnp.linalg.norm(new[:size], axis=0)
            if residual.ndim > 1:  # A system that is solved stays as it is, while the others go on.
                new = jnp.where(unsolved(stacked), new, 0)
            stacked -= jnp.sum(new[:size] * stacked[:size], axis=0) * new
            return count + 1, stacked, jnp.concatenate([new[None], recent[:-1]])

        def goes_on(state: Any) -> Array:
            return (state[0] < self.max_products) & jnp.any(unsolved(state[1]))

        stacked = jnp.concatenate([residual, companion])
        recent = jnp.zeros((self.memory, *stacked.shape), stacked.dtype)
        stacked = jax.lax.while_loop(goes_on, iterate, (jnp.int32(0), stacked, recent))[1]
        return stacked[:size], stacked[size:]
