"""Where theta meets a row only through a few linear indices, the row's term is a short polynomial in them.

A row's *term* here is its share of the equation, and an *index* is a product direction @ z, for a position z in
whitened coordinates. There are n rows, D parameters and K indices for each row.

Passes over those polynomials are matrix products that evaluate no loss, and each gains an order of the series. They
only start a refit, so nothing here has to be exact: the real equation then checks it.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import slices
from hoij._jaxpr.profile import ARITHMETIC_SECONDS, MULTIPLY_ADD_SECONDS
from hoij._problem.index import Index
from hoij._problem.structure import Structure

_DEGREE = 3  # The polynomials' degree. An index moves far less than a refit does, so higher powers add nothing.
_MAX_INDICES = 3  # The most indices that are looked for in a row.
_RANK_SHIFTS = 4  # The number of shifts that are used to find the indices. It is more than there can be indices.
_OUTSIDE_SPAN = 1e-7  # The share of the rows' terms that rounding may leave outside the span of their directions.
# The most that the polynomials may miss, as a share of the change in the terms. With more, they would spare few passes.
_MISFIT = 1e-3
_RIDGE = 1e-9  # It keeps least squares regular for a row that has fewer indices than others.
_FITTED_ROWS = 4096  # The number of rows whose polynomials are fitted at a time.
SHIFTS = 26  # The shifts that `find_polynomials` may need: twice the number of odd monomials in `_MAX_INDICES` indices.

RowTerms: TypeAlias = Callable[[np.ndarray], np.ndarray]  # From a position z to the rows' `(n, D)` terms.


class Polynomials(NamedTuple):
    """Row i's term is the sum over k of `directions[k][i]` times a polynomial in the indices `directions[:][i] @ z`."""

    directions: Sequence[Any]  # K arrays of shape (n, D).
    # For each k, arrays of shape (n,): the constant, and then the coefficient of each of `_powers`.
    coefficients: Sequence[Sequence[Any]]
    # The `(D, D)` part of the Jacobian at the fit that the rows do not explain. With None, the structure's prior gives
    # it.
    rest: Any = None


def polynomials_of(structure: Index, order: int) -> Polynomials:
    """The Taylor polynomials of a structure with one known index, for passes that are to reach `order`."""
    rows, degrees = structure.rows, range(min(order, _DEGREE) + 1)
    slopes = [structure.slope(k + 1, rows["base"], rows["data"]) / math.factorial(k) for k in degrees]
    return Polynomials([rows["x"]], [slopes])


def polynomial_passes(structure: Structure, polynomials: Polynomials, w: Any, order: int) -> list[Array]:
    """The first `order` chord steps from the fit, each of shape (D,), with the sums over rows in float32.

    The rows' terms at the fit enter only with the change in their weights.
    """
    zero, powers = jnp.zeros(structure.size), _powers(len(polynomials.directions))

    def of_rows(z: Array | None) -> Array:
        """The rows' share of the residual at `z`, or at the fit if `z` is None."""

        def part(*block: Any) -> Array:
            (directions, coefficients), unit, change = jax.tree.map(lambda leaf: leaf.astype(jnp.float32), block)
            moves = [] if z is None else [z.astype(jnp.float32) @ direction.T for direction in directions]
            products = [math.prod(moves[k] for k in power) for power in powers] if moves else []
            total: Any = 0
            for direction, (constant, *others) in zip(directions, coefficients, strict=True):
                rise = sum(factor * product for factor, product in zip(others, products, strict=False))
                total += (change * constant + (unit + change) * rise if moves else change * constant) @ direction
            return total

        return structure.over_blocks(part, polynomials[:2], w).astype(zero.dtype)

    def step(z: Array, _: None) -> tuple[Array, Array]:
        if polynomials.rest is None:
            residual = of_rows(z) + structure.prior_equation(z) - structure.prior_equation(zero)
        else:
            residual = of_rows(z) + polynomials.rest @ z
        return z - residual, -residual

    first = -of_rows(None)
    return [first, *jax.lax.scan(step, first, length=order - 1)[1]] if order > 1 else [first]


def find_polynomials(terms_at: RowTerms, shifts: np.ndarray, row_seconds: float) -> Polynomials | None:
    """Fit polynomials to the rows' terms, or give None if they do not fit or their passes would not cost far less.

    `terms_at(z)` gives the `(n, D)` terms, and is called at some of the `(SHIFTS, D)` shifts and their negatives.
    `row_seconds` is what one row costs in a pass over the real equation.

    The gradient of a function of a few indices stays in the span of their directions, wherever it is taken. So the
    values show the indices, however the function was written, and least squares gives the polynomials in them.
    """
    at_fit = terms_at(np.zeros(shifts.shape[1]))
    seen = np.stack([at_fit, *(terms_at(z) - at_fit for z in shifts[:_RANK_SHIFTS])], axis=1)
    directions = _common_span(seen) if np.isfinite(seen).all() else None
    if directions is None or 2 * _pass_seconds(*directions.shape[1:]) > row_seconds:
        return None
    count = max(_RANK_SHIFTS, 2 * sum(len(power) % 2 for power in _powers(directions.shape[1])))
    points = np.vstack([shifts[:count], -shifts[:count]])
    rises = np.stack([np.einsum("ikd,id->ik", directions, terms_at(z) - at_fit) for z in points], axis=1)
    parts = slices(len(at_fit), _FITTED_ROWS)
    fits = [_regress(np.einsum("ikd,md->imk", directions[part], points, optimize=True), rises[part]) for part in parts]
    if not sum(misfit for _, misfit in fits) <= _MISFIT**2 * np.sum(rises**2):
        return None
    higher = np.concatenate([coefficients for coefficients, _ in fits])
    slopes = np.einsum("ijk,ijd->ikd", higher[:, : directions.shape[1]], directions)
    rest = np.eye(at_fit.shape[1]) - np.einsum("ikd,ike->de", directions, slopes, optimize=True)
    every = np.concatenate([np.einsum("ikd,id->ik", directions, at_fit)[:, None], higher], axis=1).astype(np.float32)
    return Polynomials(list(directions.swapaxes(0, 1).astype(np.float32)), [list(each) for each in every.T], rest)


def _powers(count: int) -> list[tuple[int, ...]]:
    """The monomials in `count` indices, by degree, as tuples of their factors: (0,), (1,), (0, 0), (0, 1) and so on."""
    degrees = range(1, _DEGREE + 1)
    return [power for k in degrees for power in itertools.combinations_with_replacement(range(count), k)]


def _pass_seconds(count: int, size: int) -> float:
    """The estimated cost of one row in a pass over polynomials in `count` indices, with `size` parameters."""
    return count * (2 * size * MULTIPLY_ADD_SECONDS + len(_powers(count)) * ARITHMETIC_SECONDS)


def _common_span(vectors: np.ndarray) -> np.ndarray | None:
    """Orthonormal directions of shape (n, K, D) that span each row's `vectors`, of shape (n, m, D).

    They are found by Gram-Schmidt with pivoting. The result is None if `_MAX_INDICES` directions are too few.
    """
    rows = np.arange(len(vectors))
    directions: list[np.ndarray] = []
    lengths = first = np.einsum("imd,imd->im", vectors, vectors)
    least = _OUTSIDE_SPAN**2 * first.max(axis=1)
    while len(directions) < _MAX_INDICES:
        longest = lengths.argmax(axis=1)
        length = np.sqrt(np.where(lengths[rows, longest] > least, lengths[rows, longest], np.inf))
        directions.append(vectors[rows, longest] / length[:, None])
        vectors = vectors - np.einsum("imd,id->im", vectors, directions[-1])[:, :, None] * directions[-1][:, None]
        lengths = np.einsum("imd,imd->im", vectors, vectors)
        if lengths.sum() <= _OUTSIDE_SPAN**2 * first.sum():
            return np.stack(directions, axis=1)
    return None


def _regress(indices: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, float]:
    """Regress each row's `rises` on the monomials in its `indices`. Both have shape (rows, points, K).

    The result is the coefficients, of shape (rows, monomials, K), and the residual sum of squares.
    """
    products = np.stack([np.prod(indices[:, :, list(power)], axis=2) for power in _powers(indices.shape[2])], axis=2)
    scale = np.linalg.norm(products, axis=1, keepdims=True)
    scale[scale == 0] = 1
    products /= scale
    transposed = products.swapaxes(1, 2)
    solution = np.linalg.solve(transposed @ products + _RIDGE * np.eye(products.shape[2]), transposed @ rises)
    return solution / scale.swapaxes(1, 2), float(np.sum((products @ solution - rises) ** 2))
