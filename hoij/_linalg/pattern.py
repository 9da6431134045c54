"""Where the entries of a large symmetric matrix may be other than zero.

Of the D parameters, G are *global* and may interact with any other. The rest are *local*. They fall into m blocks of b
*slots* each. No two blocks interact (`blocks.py`), unless they form a *chain*, in which each interacts with the one
before it and the one after it (`chain.py`).
"""

from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np

from hoij._linalg.interface import Vectors, namespace

NEIGHBOURHOOD = 3  # The blocks of a chain that one parameter can interact with: its own, and one on either side.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pattern:
    """Which parameters are global, and which share a block. Its methods take NumPy or JAX arrays."""

    shared: Any  # The global parameters, in rising order, of shape (G,).
    members: Any  # The parameter in each slot of each block, of shape (b, m). It is -1 in a slot that is empty.
    places: Any  # Where each of the D parameters is in `shared`, followed by the flattened `members`.
    chained: bool = jax.tree.static(default=False)

    @classmethod
    def of(cls, members: np.ndarray, size: int, *, chained: bool = False) -> Self:
        """The pattern of `size` parameters, in which all but the `members` of the blocks are global."""
        shared = np.setdiff1d(np.arange(size), members)
        order = np.concatenate([shared, members.ravel()])
        places = np.flatnonzero(order >= 0)[np.argsort(order[order >= 0])]
        return cls(shared.astype(np.int32), members.astype(np.int32), places.astype(np.int32), chained)

    @property
    def colour_count(self) -> int:
        """How many `colours` there are, which is the most entries that a local parameter's row can have."""
        return self.shared.size + len(self.members) * (NEIGHBOURHOOD if self.chained else 1)

    @property
    def entries(self) -> int:
        """How many numbers a matrix with this pattern holds."""
        return (self.shared.size + self.members.size) * self.colour_count

    def colours(self, places: Any) -> Any:
        """A number for each of these `places`, such that no local parameter interacts with two of the same colour.

        Each global has a colour of its own. Then comes one for each slot, or in a chain for each slot of every third
        block.
        """
        count, (slots, blocks) = len(self.shared), self.members.shape
        xp, beyond = namespace(places), places - count
        # JAX's own floor division allows for negative numbers, which makes it several times slower.
        slot = beyond // max(blocks, 1) if xp is np else jax.lax.div(beyond, np.int32(max(blocks, 1)))
        turn = (beyond - slot * blocks) % NEIGHBOURHOOD if self.chained else 0
        return xp.where(places < count, places, count + slot + slots * turn)

    def seeds(self, colours: Any) -> Vectors:
        """For each of these `colours`, a `(D,)` mask of the parameters that have it."""
        return self.colours(self.places) == colours[:, None]

    def split(self, vectors: Vectors) -> tuple[Vectors, Vectors]:
        """The global entries, of shape (..., G), and the local ones, of shape (..., b, m) with zeros where empty."""
        xp = namespace(vectors, self.members)
        if not self.members.size:
            return vectors, xp.zeros((*vectors.shape[:-1], 0, 0), vectors.dtype)
        vectors = xp.asarray(vectors)
        return vectors[..., self.shared], xp.where(self.members < 0, 0, xp.take(vectors, self.members, -1, mode="clip"))

    def joined(self, shared: Vectors, local: Vectors) -> Vectors:
        """The inverse of `split`."""
        if not self.members.size:
            return shared
        xp = namespace(shared, local)
        listed = xp.concatenate([shared, local.reshape(*shared.shape[:-1], self.members.size)], axis=-1)
        return xp.take(listed, self.places, -1, mode="clip")
