"""Evaluating the smooth part of a `Sparse` objective, for coefficients that are zero outside some columns.

The smooth part is a ridge plus one or two `Term`s: the loss, and any smooth penalty of the user's. A term is a function
of its linear indices eta = theta @ columns and of the n weights w. JAX differentiates it in eta, and the products with
the columns are made on the host. Theta has D entries.
"""

from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.arrays import join, take_rows
from hoij._inputs.matrices import Matrix, blocks, dense, is_sparse, scaled, squared_lengths
from hoij._problem.sparse import RowSum, Sparse, identity
from hoij._problem.strengths import Penalties
from hoij._runtime.devices import Devices, floor_power_of_two, pad_rows, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments, Kernel

# The most indices, and the most refits, in one call of a kernel. So many stay in cache, and outweigh the call's cost.
_LANE_VALUES, _MOST_LANES = 2**17, 64
_MOST_KEPT = 0.75  # If a smaller share of the rows has any curvature, as in a resample, picking them out is quicker.
_PRODUCT_LANES = 32  # The most directions in one call of `change_along`, since each may be a pass over all the data.


class Slopes(NamedTuple):
    """A term's value and its derivatives in eta, for one refit or with a first axis of refits."""

    value: Any
    slopes: Any  # The gradient, with eta's shape.
    curvatures: Any  # The Hessian's diagonal, with eta's shape. It is None unless the term is a `RowSum`.


class Place(NamedTuple):
    """The objective at one theta, for one weight vector."""

    theta: np.ndarray
    w: np.ndarray
    value: float  # The whole objective, with the L1 penalty.
    gradient: np.ndarray  # Of shape (D,): the gradient of the smooth part, without the L1 penalty.
    penalties: Penalties  # The L1 and L2 strengths at these weights.
    parts: list[tuple[np.ndarray, Slopes]]  # For each term: its indices, and its derivatives in them.

    @property
    def loss(self) -> Slopes:
        """The value and derivatives of the loss, which is the first term."""
        return self.parts[0][1]

    @property
    def finite(self) -> bool:
        return bool(np.isfinite(self.value) and np.isfinite(self.gradient).all())


def slopes_at(total: Any, eta: Array, w: Array) -> Slopes:
    """The kernel for the value of `total(eta, w)` and its derivatives in eta."""
    w = w.astype(eta.dtype)
    value_and_slopes = jax.value_and_grad(total)
    if not isinstance(total, RowSum):
        return Slopes(*value_and_slopes(eta, w), None)
    (value, slopes), (_, curvatures) = jax.jvp(lambda eta: value_and_slopes(eta, w), (eta,), (jnp.ones_like(eta),))
    return Slopes(value, jnp.where(w == 0, 0, slopes), jnp.where(w == 0, 0, curvatures))


def change_along(total: Any, eta: Array, w: Array, direction: Array, *, of: int) -> Array:
    """The kernel for how the gradient in eta (`of=0`) or in w (`of=1`) changes as eta moves along `direction`."""
    return jax.jvp(lambda eta: jax.grad(total, of)(eta, w), (eta,), (direction,))[1]


class Term:
    """One smooth term of the objective, `total(theta @ columns, w)`."""

    def __init__(self, columns: Matrix, total: Any, *, is_parabola: bool = False) -> None:
        self.columns, self.by_row = columns, isinstance(total, RowSum)
        self._devices = Devices()
        self._total, self._is_parabola = self._devices.keep(total), is_parabola
        self.lanes = min(floor_power_of_two(_LANE_VALUES / columns.shape[1]), _MOST_LANES)

    def at(self, eta: np.ndarray, w: np.ndarray, *, lanes: int = 1) -> Slopes:
        """The term's value and derivatives for a batch: `eta` and `w` have a first axis of refits.

        A parabola is evaluated in NumPy, and its value omits the part that does not depend on eta.
        """
        if not self._is_parabola:
            return self._run(slopes_at, (), (eta, w), lanes)
        _, at_zero, curvatures = self._parabola
        slopes = eta * curvatures
        slopes += at_zero
        slopes *= w
        return Slopes(np.einsum("ij,ij->i", slopes + at_zero * w, eta) / 2, slopes, w * curvatures)

    def hessian(self, chosen: np.ndarray, eta: np.ndarray, w: np.ndarray, found: Slopes) -> np.ndarray:
        """The term's Hessian in the `chosen` coefficients, for one refit whose derivatives in eta are `found`."""
        columns = self.columns[chosen]
        if not self.by_row:
            parts = (dense(columns[part]) for part in blocks(*columns.shape))
            return np.vstack([self.changes(eta, w, part, of=0) @ columns.T for part in parts])
        if is_sparse(columns) or found.curvatures.min() < 0:
            return dense(scaled(columns, found.curvatures) @ columns.T)
        curvatures, kept = found.curvatures, np.flatnonzero(found.curvatures)
        if len(kept) < _MOST_KEPT * len(curvatures):
            columns, curvatures = columns.take(kept, axis=1), curvatures[kept]
        columns *= np.sqrt(curvatures)
        return columns @ columns.T

    def changes(self, eta: np.ndarray, w: np.ndarray, directions: np.ndarray, *, of: int) -> np.ndarray:
        """`change_along` for each row of `directions`, at one refit's `eta` and `w`."""
        return self._run(change_along, (eta, w), (directions,), min(self.lanes, _PRODUCT_LANES), of=of)

    @cached_property
    def _parabola(self) -> Slopes:
        """The derivatives at eta = 0 and unit weights, which determine a parabola."""
        ones = np.ones((1, self.columns.shape[1]))
        return self._run(slopes_at, (), (0 * ones, ones), 1)

    def _run(self, kernel: Kernel, shared: tuple[Any, ...], each: tuple[Any, ...], lanes: int, **static: Any) -> Any:
        """Run `kernel(total, *shared, *each)`, with `lanes` rows of `each` at a time. The outputs are on the host."""
        count, parts = len(each[0]), []
        for start in range(0, count, lanes):
            batch = pad_rows(take_rows(each, slice(start, start + lanes)), lanes)
            arguments = Arguments(shared=(self._total, *shared), each=batch)
            parts.append(self._devices.run(kernel, arguments, effort=Effort.SOME, **static))
        return take_rows(to_host(parts[0]) if len(parts) == 1 else join(to_host(parts)), slice(count))


class SparseRunner:
    """Evaluates a `Sparse` objective and its derivatives in theta, for one refit at a time."""

    def __init__(self, structure: Sparse) -> None:
        self.structure = structure
        self.loss = Term(structure.columns, structure.total, is_parabola=structure.is_parabola)
        self.terms = [self.loss]
        if structure.prior is not None:
            self.terms.append(Term(identity(structure.size), Partial(_unweighted, structure.prior)))

    @cached_property
    def squared_lengths(self) -> np.ndarray:
        """The squared length of each of the design's columns, of shape (D,)."""
        return squared_lengths(self.structure.columns)

    def at(self, theta: np.ndarray, w: np.ndarray, penalties: Penalties | None = None) -> Place:
        """Evaluate the objective and its smooth part's gradient. Pass the `penalties` at `w` if they are known."""
        penalties, support = penalties or self.structure.penalties(w), np.flatnonzero(theta)
        values, gradient, parts = theta[support], np.zeros(len(theta)), []
        gradient[support] = ridge = penalties.l2[support] * values
        value = penalties.l1[support] @ np.abs(values) + ridge @ values / 2
        for term in self.terms:
            eta = theta @ term.columns if 4 * len(support) > len(theta) else values @ term.columns[support]
            parts.append((eta, found := take_rows(term.at(eta[None], w[None]), 0)))
            value, gradient = value + found.value, gradient + term.columns @ found.slopes
        return Place(theta, w, float(value), gradient, penalties, parts)

    def gradients(self, thetas: np.ndarray, w: np.ndarray) -> np.ndarray:
        """The smooth part's gradients for a batch of refits, whose penalties must not depend on the weights."""
        slopes = (term.at(thetas @ term.columns, w, lanes=term.lanes).slopes @ term.columns.T for term in self.terms)
        return sum(slopes, self.structure.l2 * thetas)

    def hessian(self, place: Place, chosen: np.ndarray) -> np.ndarray:
        """The smooth part's Hessian in the `chosen` coefficients."""
        hessian = np.diag(place.penalties.l2[chosen])
        for term, (eta, found) in zip(self.terms, place.parts, strict=True) if len(chosen) else ():
            hessian += term.hessian(chosen, eta, place.w, found)
        return hessian

    def curvatures(self, place: Place, chosen: np.ndarray, others: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Hessian's diagonal at the `chosen` columns, and its block between those and some `others`."""
        diagonal, block = place.penalties.l2[chosen], np.zeros((len(chosen), len(others)))
        for term, (eta, found) in zip(self.terms, place.parts, strict=True):
            own = dense(term.columns[chosen])
            moved = own * found.curvatures if term.by_row else term.changes(eta, place.w, own, of=0)
            diagonal, block = diagonal + np.einsum("ij,ij->i", own, moved), block + moved @ term.columns[others].T
        return diagonal, block

    def scores(self, place: Place, chosen: np.ndarray, directions: np.ndarray, moves: np.ndarray) -> np.ndarray:
        """The derivative in each weight of the objective's slope along each of k directions, of shape (k, n).

        Each row of `directions` holds coefficients of the `chosen` columns, and the same row of `moves` is the change
        that they make in the loss's indices.
        """
        structure, (eta, found) = self.structure, place.parts[0]
        by_rows = self.loss.by_row and structure.linear_in_w
        scores = moves * found.slopes if by_rows else self.loss.changes(eta, place.w, moves, of=1)
        if structure.strengths.fixed:
            return scores
        theta = place.theta[chosen]
        pulls = directions * structure.l1[chosen] * np.sign(theta), directions * structure.l2[chosen] * theta
        return scores + structure.strengths.of_columns(chosen).slopes(*pulls)


def _unweighted(function: Any, theta: Array, w: Array) -> Array:
    return function(theta)
