"""Refits that differ from a few shared vectors in only a few entries, and functions of them that read few entries.

A dropped row moves its own block far, and all the other parameters along a few shared directions. Writing out each
whole theta, of D entries, would make leaving out every row quadratic in the size of the model.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._jaxpr.cut import Cut
from hoij._problem.tracing import one_row
from hoij._runtime.precision import precision
from hoij._runtime.rows import map_rows

_LEAST_SAVING = 20  # Reading an entry of a patched theta takes about as long as writing out so many of a whole one.
_BATCH = 4096  # Kernels take the refits in batches of this size, so that one compilation serves all.


class Patches(NamedTuple):
    """For each of some refits: theta is `shares @ basis`, with `values` added to its entries `positions`."""

    shares: np.ndarray  # Of shape (refits, p). The first share is one.
    positions: np.ndarray  # Of shape (refits, b). A position of -1 stands for no entry.
    values: np.ndarray


class Patched(NamedTuple):
    """The thetas of a batch of refits."""

    basis: Any  # Of shape (p, D). Its first row is the fit's theta.
    patches: Patches

    def whole(self, part: slice) -> np.ndarray:
        """The `(refits, D)` thetas of some of the batch."""
        shares, positions, values = (each[part] for each in self.patches)
        thetas, (refit, slot) = shares @ np.asarray(self.basis), np.nonzero(positions >= 0)
        thetas[refit, positions[refit, slot]] += values[refit, slot]
        return thetas

    def evaluate(self, function: Any, rows: Any = None) -> np.ndarray:
        """`function(theta, row)` for each refit and its own one of `rows`. It is quick if `reads_little` holds."""
        width = len(self.basis) * self.patches.positions.shape[1]
        return map_rows(at_patched, (function, self.basis), (self.patches, rows), width=width, size=_BATCH)


def reads_little(function: Any, theta: np.ndarray, rows: Any = None) -> bool:
    """Whether the traced `function(theta, row)`, which returns one array, reads a small share of theta's entries."""
    with precision():
        cut = Cut(function, theta, row := None if rows is None else one_row(rows))
        if _LEAST_SAVING * cut.size > len(theta):
            return False
        return _LEAST_SAVING * sum(piece.positions.size for piece in jax.eval_shape(cut.pieces, row)) <= len(theta)


def at_patched(function: Any, basis: Array, arguments: tuple[Patches, Any]) -> Array:
    """A kernel: `function(theta, row)` at one patched theta, from the entries that its linear indices read."""
    (shares, positions, values), row = arguments
    cut = Cut(function, basis[0], row)
    indices = cut.indices(basis[0], row)
    for piece in cut.pieces(row):
        shifts = jnp.tensordot(shares[1:], basis[1:, piece.positions], 1)
        shifts += jnp.where(piece.positions[..., None] == positions, values, 0).sum(axis=-1)
        indices = indices.at[np.array(piece.indices)].add(jnp.sum(piece.coefficients * shifts, axis=-1))
    return cut.head(indices, row)
