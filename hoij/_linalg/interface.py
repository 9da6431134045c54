"""What the rest of hoij may ask of a matrix, whichever way it is stored.

    Operator    a square matrix, such as a refit's Jacobian J: it multiplies, and factorizes itself
    Factor      a factorized matrix: it solves, and says whether the matrix is positive
    Frame       the fit's factorization as a change of coordinates, in which its Jacobian H is the identity

A *kind* of factorization implements all three, as `dense.py` does. Each is a pytree, so that it can be an argument or a
result of compiled code. Vectors lie along the last axis of an array, and any leading axes are a batch of them.
"""

from typing import Any, ClassVar, Protocol, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Vectors: TypeAlias = Any  # A NumPy or JAX array of shape (..., D).


def namespace(*arrays: Any) -> Any:
    """The module that computes with these arrays: NumPy, unless some array is JAX's."""
    for array in arrays:
        if type(array) is not np.ndarray and isinstance(array, jax.Array):  # The second test is the slower.
            return jnp
    return np


class Factor(Protocol):
    """A factorization of a `(D, D)` matrix A."""

    def solve(self, vectors: Vectors) -> Vectors:
        """A^-1 times each vector. The result is not finite, or is huge, if A is singular."""

    def is_positive(self, least: Any = 0.0) -> Any:
        """Whether A is positive definite, with every pivot above `least`.

        A factorization that does not assume symmetry cannot tell that. It says whether A's determinant is positive.
        """


class Operator(Protocol):
    """A `(D, D)` matrix A within a JAX program. A structure returns its Jacobian as one, and so chooses the kind."""

    # Whether the operator can also hold B matrices in NumPy, for vectors of shape (B, k, D) and numbers of shape (B,).
    takes_batch: ClassVar[bool] = False

    def times(self, vectors: Vectors) -> Vectors:
        """A times each vector."""

    def diagonal(self) -> Vectors:
        """A's diagonal, of shape (D,)."""

    def transposed(self) -> Self:
        """A'."""

    def shifted(self, shift: Any) -> Self:
        """A + shift * I."""

    def factorize(self, *, definite: bool = False) -> Factor:
        """With `definite`, A must be symmetric, and the factor solves only if it reports that A `is_positive`."""

    def as_matrix(self) -> Any:
        """A as an array, for the host's algorithms that need every entry, such as an eigendecomposition."""


class Frame(Protocol):
    """The fit's *whitened* coordinates z, from a splitting of its Jacobian H as H^-1 = B L.

    theta = origin + B z, and the equation is multiplied by L. So the fit is at z = 0, and the Jacobian there is the
    identity. If H is positive definite, B is a square root of H^-1, and L = B'.

    `move`, `position`, `symmetric`, `reach` and `normalised` work on the host. The rest also work in a JAX program.
    """

    origin: Any  # The fit's flat theta, of shape (D,).

    def shift(self, moves: Vectors) -> Vectors:
        """B times each move of z: the change in theta."""

    def move(self, shifts: np.ndarray) -> np.ndarray:
        """The inverse of `shift`."""

    def pull(self, gradients: Vectors) -> Vectors:
        """B' times each gradient in theta, such as a row of a design: the gradient in z."""

    def precondition(self, residuals: Vectors) -> Vectors:
        """L times each value of the equation: the residual in whitened coordinates, where it is also a step."""

    @property
    def symmetric(self) -> bool:
        """Whether L = B', so that a symmetric Jacobian stays symmetric in these coordinates."""

    @property
    def reach(self) -> np.ndarray:
        """The norms of B's rows, of shape (D,): the most that a move of length one changes each parameter."""

    @property
    def axis_lengths(self) -> Vectors:
        """The norms of B's columns, of shape (D,): how far theta goes when one coordinate of z changes by one."""

    def normalised(self) -> Self:
        """A frame that only shifts, with each parameter divided by its `reach`, so that float32 can hold it."""

    def theta(self, z: Vectors) -> Vectors:
        theta = self.shift(z)
        theta += self.origin  # In place on the host, where there may be a million refits.
        return theta

    def position(self, theta: np.ndarray) -> np.ndarray:
        """The inverse of `theta`."""
        return self.move(theta - self.origin)

    def solve(self, residuals: Vectors) -> Vectors:
        """H^-1 times each residual."""
        return self.shift(self.precondition(residuals))
