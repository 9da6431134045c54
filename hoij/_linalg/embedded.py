"""Linear maps from the few coordinates in which a wide problem is solved to the user's flat theta."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy import sparse

from hoij._inputs.matrices import Matrix, dense, is_sparse, packed, unpacked


class Embedding:
    """A linear map from coordinates to flat theta. Each method works along the last axis.

    This base class is the identity, which most problems have.
    """

    def full(self, coordinates: np.ndarray) -> np.ndarray:
        """The flat theta that has these coordinates."""
        return coordinates

    def traced(self, coordinates: Array) -> Array:
        """`full`, within a JAX program."""
        return coordinates

    def pulled(self, gradients: np.ndarray) -> np.ndarray:
        """Gradients in theta, such as the rows of a dense or sparse design, as gradients in the coordinates."""
        return gradients

    def nearest(self, thetas: np.ndarray) -> np.ndarray:
        """The coordinates of flat thetas, or of their projections. Auxiliary parameters that follow theta are kept."""
        return thetas

    def compressed(self, coordinates: np.ndarray) -> Matrix:
        """A matrix of coordinates, in a form that can be kept beside those of refits with other columns."""
        return coordinates

    def covering(self, kept: Iterable[Matrix]) -> "Embedding":
        """An embedding whose coordinates can hold this one's, and those of all these `compressed` matrices."""
        return self

    def expanded(self, kept: Matrix) -> np.ndarray:
        """The coordinates of a `compressed` matrix that this embedding covers."""
        return kept

    def stored(self) -> dict[str, Any] | None:
        """What a pickle needs to give flat theta from `compressed` coordinates, or None if it needs nothing."""
        return None


IDENTITY = Embedding()


@dataclass(frozen=True, eq=False)
class Columns(Embedding):
    """The embedding of a theta that has `size` entries, and is zero except at the sorted `positions`."""

    positions: np.ndarray
    size: int

    def full(self, coordinates: np.ndarray) -> np.ndarray:
        theta = np.zeros((*coordinates.shape[:-1], self.size))
        theta[..., self.positions] = coordinates
        return theta

    def traced(self, coordinates: Array) -> Array:
        zeros = jnp.zeros((*coordinates.shape[:-1], self.size), coordinates.dtype)
        return zeros.at[..., self.positions].set(coordinates)

    def pulled(self, gradients: np.ndarray) -> np.ndarray:
        return gradients[..., self.positions]

    def compressed(self, coordinates: np.ndarray) -> Matrix:
        """The flat thetas of a matrix of coordinates, as the rows of a sparse matrix."""
        rows, places = np.divmod(np.flatnonzero(coordinates != 0), max(len(self.positions), 1))
        starts = np.searchsorted(rows, np.arange(len(coordinates) + 1))
        shape = (len(coordinates), self.size)
        return sparse.csr_array((coordinates[rows, places], self.positions[places], starts), shape)

    def covering(self, kept: Iterable[Matrix]) -> "Columns":
        return Columns(np.unique(np.concatenate([self.positions, *(rows.indices for rows in kept)])), self.size)

    def expanded(self, kept: Matrix) -> np.ndarray:
        return dense(kept[:, self.positions])

    def within(self, others: "Columns", coordinates: np.ndarray) -> np.ndarray:
        """The same theta in the coordinates of `others`, which include these columns."""
        return Columns(np.searchsorted(others.positions, self.positions), len(others.positions)).full(coordinates)


@dataclass(frozen=True, eq=False)
class Span(Embedding):
    """The embedding of a theta whose `classes` rows each lie in the span of the rows of `vectors`.

    Each row of theta is `its coordinates @ mixing @ vectors`. Auxiliary parameters are dropped.
    """

    mixing: np.ndarray
    vectors: Matrix
    classes: int = 1

    @property
    def size(self) -> int:
        return self.classes * self.vectors.shape[1]

    def full(self, coordinates: np.ndarray) -> np.ndarray:
        return ((self._by_class(coordinates) @ self.mixing) @ self.vectors).reshape(*coordinates.shape[:-1], self.size)

    def traced(self, coordinates: Array) -> Array:
        shares = self._by_class(coordinates) @ self.mixing.astype(coordinates.dtype)
        vectors = self.vectors.astype(coordinates.dtype)
        theta = jax.vmap(Entries.of(vectors).times)(shares) if is_sparse(vectors) else shares @ vectors
        return theta.reshape(*coordinates.shape[:-1], self.size)

    def pulled(self, gradients: np.ndarray) -> np.ndarray:
        by_class = gradients.reshape(-1, self.vectors.shape[1])
        return (dense(by_class @ self.vectors.T) @ self.mixing.T).reshape(*gradients.shape[:-1], -1)

    def nearest(self, thetas: np.ndarray) -> np.ndarray:
        gram = self.mixing @ dense(self.vectors @ self.vectors.T) @ self.mixing.T
        sides = self.pulled(thetas[..., : self.size]).reshape(-1, len(gram))
        coordinates = np.linalg.solve(gram, sides.T).T.reshape(*thetas.shape[:-1], -1)
        return np.concatenate([coordinates, thetas[..., self.size :]], axis=-1)

    def stored(self) -> dict[str, Any]:
        return {"mixing": self.mixing, "vectors": packed(self.vectors), "classes": self.classes}

    @classmethod
    def opened(cls, stored: dict[str, Any]) -> "Span":
        """The inverse of `stored`."""
        return cls(stored["mixing"], unpacked(stored["vectors"]), stored["classes"])

    def _by_class(self, coordinates: Any) -> Any:
        """The coordinates without any auxiliary parameters, with one row for each class of each theta."""
        return coordinates[..., : self.classes * len(self.mixing)].reshape(-1, len(self.mixing))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Entries:
    """A sparse matrix within a JAX program, as the value, row and column of each stored entry."""

    values: Any
    rows: Any
    columns: Any
    width: int = jax.tree.static()

    @classmethod
    def of(cls, matrix: Matrix) -> "Entries":
        listed = matrix.tocoo()
        return cls(listed.data, listed.coords[0], listed.coords[1], matrix.shape[1])

    def times(self, vector: Array) -> Array:
        """The product `vector @ matrix`, of shape (width,)."""
        return jax.ops.segment_sum(vector[self.rows] * self.values, self.columns, self.width)
