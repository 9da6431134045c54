"""Algorithms 2 to 4 of Giordano, Jordan and Broderick (2019), by nested forward-mode derivatives.

Two changes of notation make them short. Weights are `1 + t (w - 1)`, so the paper's delta_w is a
derivative in the scalar `t` at zero. And `z` is theta in whitened coordinates, where the fit is at zero
and H is the identity, so the paper's H^-1 has already been applied to G.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hoij._series.terms import Term, terms

Equation = Callable[[Array, Array], Array]  # G(z, t)
TableSum = Callable[[Sequence[Term], Sequence[Array]], Array]  # Of a table, given the lower derivatives.


def forward_mode(f: Callable[[Array], Array], direction: Array, point: Array) -> Array:
    """Algorithm 1."""
    return jax.jvp(f, (point,), (direction,))[1]


def differentiate(f: Callable[[Array], Array], point: Array, directions: Iterable[Array]) -> Array:
    """The mixed derivative of `f` at `point`, once along each direction."""
    for direction in directions:
        f = partial(forward_mode, f, direction)
    return f(point)


def evaluate_term(G: Equation, zero: Array, omega: int, directions: Sequence[Array]) -> Array:
    """Algorithm 2: tau(K, omega), where `directions` holds the k-th derivative for each k in K."""
    start, along = jnp.zeros((), zero.dtype), jnp.ones((), zero.dtype)
    return differentiate(lambda z: differentiate(partial(G, z), start, [along] * omega), zero, directions)


def sum_table(G: Equation, zero: Array, table: Sequence[Term], lower: Sequence[Array]) -> Array:
    """The loop of Algorithm 3. Terms that differ only in their directions are compiled as one."""
    total = zero
    for omega, count in sorted({(term.omega, len(term.orders)) for term in table}):
        alike = [term for term in table if (term.omega, len(term.orders)) == (omega, count)]
        tau = partial(evaluate_term, G, zero, omega)
        if len(alike) == 1:
            total += alike[0].coefficient * tau([lower[k - 1] for k in alike[0].orders])
        else:
            directions = [jnp.stack([lower[term.orders[i] - 1] for term in alike]) for i in range(count)]
            total += jnp.array([term.coefficient for term in alike], zero.dtype) @ jax.vmap(tau)(directions)
    return total


def evaluate_derivatives(table_sum: TableSum, order: int, linear: bool) -> Array:
    """Algorithm 3 for k = 1 to `order`: each derivative of the refit from those below it."""
    derivatives: list[Array] = []
    for k in range(1, order + 1):
        derivatives.append(-table_sum(terms(k, linear=linear), derivatives))
    return jnp.stack(derivatives)


def increments(derivatives: Any) -> list[Any]:
    """Algorithm 4 is the sum of these: each derivative, on the last axis but one, over its factorial."""
    return [derivatives[..., k, :] / math.factorial(k + 1) for k in range(derivatives.shape[-2])]
