"""Sums over ranges of consecutive positions, such as the times at which a row is at risk.

A difference of two running sums would lose a small sum that follows large ones. So each range is cut into blocks whose
lengths are the powers of two in its own length, and nothing is ever subtracted.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Ranges(NamedTuple):
    first: Any  # Each range's first position.
    length: Any
    powers: Any  # The powers of two, up to the longest length.

    @classmethod
    def of(cls, first: np.ndarray, stop: np.ndarray) -> "Ranges":
        """The ranges from each `first` position up to, but without, its `stop`."""
        length = (stop - first).astype(np.int32)
        return cls(
            first.astype(np.int32), length, 2 ** np.arange(int(length.max(initial=1)).bit_length(), dtype=np.int32)
        )

    def sums(self, values: Array) -> Array:
        """For each range, the sum of the positions' `values`, which have the positions on their first axis."""

        def add(state: tuple[Array, Array], power: Array) -> tuple[tuple[Array, Array], None]:
            totals, blocks = state  # `blocks` holds the sum of the block of this length that starts at each position.
            own = blocks.at[self._starts(power, len(values))].get(mode="fill", fill_value=0)
            return (totals + own, blocks + jnp.roll(blocks, -power, axis=0)), None

        totals = jnp.zeros((len(self.first), *values.shape[1:]), values.dtype)
        return jax.lax.scan(add, (totals, values), self.powers)[0][0]

    def spread(self, values: Array, size: int) -> Array:
        """For each of `size` positions, the sum of the `values` of the ranges that cover it."""

        def add(blocks: Array, power: Array) -> tuple[Array, None]:
            halves = blocks + jnp.roll(blocks, power)  # Each longer block passes its value on to both of its halves.
            return halves.at[self._starts(power, size)].add(values, mode="drop"), None

        return jax.lax.scan(add, jnp.zeros(size, values.dtype), self.powers, reverse=True)[0]

    def _starts(self, power: Array, size: int) -> Array:
        """Where each range's block of this length starts, or `size` if it has none. Short blocks come first."""
        return jnp.where(self.length & power, self.first + (self.length & (power - 1)), size)
