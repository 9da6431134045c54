"""Adding up the entries of a symmetric matrix with a `Pattern`, within a JAX program.

`pattern.py` defines the G globals, the m blocks of b slots, and the places and colours of the D parameters.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.blocks import Blocks
from hoij._linalg.chain import Chain
from hoij._linalg.pattern import NEIGHBOURHOOD, Pattern

_PRODUCT_VALUES = 2**21  # The most values in the products that `plus_products` holds at once.


class HalfSum(NamedTuple):
    """A sum of matrix entries. The matrix that it stands for is that sum plus its transpose."""

    pattern: Pattern
    lower: Array  # It has a row for each place of the pattern, and a column for each colour.

    @classmethod
    def zero(cls, pattern: Pattern) -> "HalfSum":
        return cls(pattern, jnp.zeros((len(pattern.shared) + pattern.members.size, pattern.colour_count)))

    def plus(self, down: Array, across: Array, values: Array) -> "HalfSum":
        """Add `values[..., i, j]` to the entry for the parameters `down[..., i]` and `across[..., j]`."""
        first, second = self.pattern.places[down][..., None], self.pattern.places[across][..., None, :]
        row, column = jnp.maximum(first, second), self.pattern.colours(jnp.minimum(first, second))
        entries = row.astype(np.int32 if self.lower.size < 2**31 else np.int64) * self.lower.shape[1] + column
        added = self.lower.ravel().at[entries].add(values, mode="promise_in_bounds")
        return self._replace(lower=added.reshape(self.lower.shape))

    def plus_products(self, times: Callable[[Array], Array]) -> "HalfSum":
        """Add the symmetric matrix that `times(vector)` multiplies by, which must have the pattern.

        It takes one product for each colour.
        """
        pattern, (height, width) = self.pattern, self.lower.shape
        size = min(width, max(_PRODUCT_VALUES // height, 1))

        def columns(colours: Array) -> Array:
            shared, local = pattern.split(jax.vmap(times)(pattern.seeds(colours).astype(self.lower.dtype)))
            is_global = colours[:, None] < len(pattern.shared)
            return jnp.hstack([is_global * shared / 2, jnp.where(is_global, 1, 0.5) * local.reshape(size, -1)]).T

        def add(lower: Array, first: Array) -> tuple[Array, None]:
            start = jnp.minimum(first, width - size)  # The last group overlaps, and its repeated colours add nothing.
            colours = start + jnp.arange(size)
            total = jax.lax.dynamic_slice_in_dim(lower, start, size, 1) + (colours >= first) * columns(colours)
            return jax.lax.dynamic_update_slice_in_dim(lower, total, start, 1), None

        if size == width:
            return self._replace(lower=self.lower + columns(jnp.arange(size)))
        return self._replace(lower=jax.lax.scan(add, self.lower, jnp.arange(0, width, size))[0])

    def matrix(self) -> Blocks:
        pattern, count, (slots, blocks) = self.pattern, len(self.pattern.shared), self.pattern.members.shape
        corner, local = self.lower[:count, :count], self.lower[count:].reshape(slots, blocks, pattern.colour_count)

        def beside(offset: int) -> Array:
            """The `(m, b, b)` entries in the rows of each block k, and in the columns of block k + `offset`."""
            by_turn = local[..., count:].reshape(slots, blocks, NEIGHBOURHOOD, slots).transpose(1, 2, 0, 3)
            return by_turn[np.arange(blocks), (np.arange(blocks) + offset) % NEIGHBOURHOOD]

        own = beside(0).transpose(1, 2, 0) if pattern.chained else local[..., count:].transpose(0, 2, 1)
        own += own.swapaxes(0, 1) + np.eye(slots)[..., None] * (pattern.members < 0)
        parts = pattern, corner + corner.T, local[..., :count], own
        return Chain(*parts, beside(-1).at[1:].add(beside(1)[:-1].mT)) if pattern.chained else Blocks(*parts)
