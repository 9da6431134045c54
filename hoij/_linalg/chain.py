"""The sparse kind of factorization: a symmetric matrix whose blocks form a chain, so that it is block tridiagonal.

A random field or a random walk has this form, once its parameters are ordered so that neighbours are near each other.
`blocks.py` defines the globals, the m blocks of b slots, and the *own* part of the matrix, which is that among the
blocks. Here it has the blocks A[k] on its diagonal, and C[k] below them. Elimination along the chain gives

    own = (I + F) S (I + F)'      F[k] = C[k] S[k - 1]^-1   the *links*, one block below the diagonal
                                  S[k] = A[k] - F[k] C[k]'  the *pivots*, on the diagonal

So a solve is a sweep down the chain, a product with separate blocks, and a sweep back. Each step of a sweep is one
matrix product for a whole batch of vectors. Stacks of blocks have shape (m, b, b), and C[0] and F[0] are zero.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._linalg.blocks import Blocks, block_rows, each_block, from_block_rows
from hoij._linalg.dense import Dense
from hoij._linalg.interface import Vectors, namespace


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chain(Blocks):
    """The `Operator` of a pattern that is `chained`."""

    _below: Any  # C

    def _own_times(self, local: Vectors) -> Vectors:
        xp, rows = namespace(local, self._below), block_rows(local)
        beside = xp.roll(rows, 1, 0) @ self._below.mT + xp.roll(rows @ self._below, -1, 0)
        return each_block(self._own, local) + from_block_rows(beside, local.shape)

    def _own_solver(self, definite: bool) -> tuple[Partial, Array]:
        """In place of each block's pivots, this gives only a sign."""

        def inverted(pivot: Array) -> tuple[Array, Array]:
            factor = Dense(pivot).factorize(definite=definite)
            return factor.solve(jnp.eye(len(pivot))), jnp.where(factor.is_positive(), 1.0, -1.0)

        links, inverses, signs = self._eliminated(inverted)
        return Partial(solve_own, links, inverses), signs

    def _with_own_scaled(self, scales: Vectors) -> Self:
        below = scales.T[..., None] * self._below * namespace(scales).roll(scales.T, 1, 0)[:, None]
        return replace(super()._with_own_scaled(scales), _below=below)

    def _eliminated(self, inverted: Callable[[Any], tuple[Any, Any]]) -> tuple[Any, Any, Any]:
        """The stacks F and S^-1, and a third. `inverted` gives a pivot's inverse, and its entry in that third stack."""

        def step(last_inverse: Any, own: Any, below: Any) -> tuple[Any, Any]:
            link = below @ last_inverse
            inverse, other = inverted(own - link @ below.T)
            return inverse, (link, inverse, other)

        return _scan(step, 0 * self._below[0], self._own.transpose(2, 0, 1), self._below)


def down(links: Any, rows: Any) -> Any:
    """(I + F)^-1 times some vectors, which are given and returned as `block_rows`."""

    def step(last: Any, link: Any, rows: Any) -> tuple[Any, Any]:
        solved = rows - last @ link.T
        return solved, (solved,)

    return _scan(step, namespace(rows).zeros_like(rows[0]), links, rows)[0]


def back(links: Any, rows: Any) -> Any:
    """(I + F)'^-1 times some vectors, which are given and returned as `block_rows`."""

    def step(passed: Any, link: Any, rows: Any) -> tuple[Any, Any]:
        solved = rows - passed
        return solved @ link, (solved,)

    return _scan(step, namespace(rows).zeros_like(rows[0]), links, rows, reverse=True)[0]


def solve_own(links: Any, inverses: Any, local: Vectors) -> Vectors:
    """own^-1 times `(..., b, m)` vectors, from the stacks F and S^-1."""
    return from_block_rows(back(links, down(links, block_rows(local)) @ inverses), local.shape)


def inverse_diagonal(links: np.ndarray, inverses: np.ndarray) -> np.ndarray:
    """The `(b, m)` diagonal of own^-1, from the stacks F and S^-1, by Takahashi's recursion."""

    def step(passed: np.ndarray, link: np.ndarray, inverse: np.ndarray) -> tuple[np.ndarray, Any]:
        block = inverse + passed
        return link.T @ block @ link, (block.diagonal().copy(),)

    return _scan(step, np.zeros_like(links[0]), links, inverses, reverse=True)[0].T


def _scan(step: Callable[..., tuple[Any, Any]], carry: Any, *stacks: Any, reverse: bool = False) -> Any:
    """The stacked outputs of `carry, outputs = step(carry, *entries)` along some stacks, in NumPy or JAX."""
    if namespace(*stacks) is jnp:
        return jax.lax.scan(lambda carry, entries: step(carry, *entries), carry, stacks, reverse=reverse)[1]
    count = len(stacks[0])
    stacked: list[np.ndarray] = []
    for k in reversed(range(count)) if reverse else range(count):
        carry, outputs = step(carry, *(stack[k] for stack in stacks))
        stacked = stacked or [np.empty((count, *output.shape), output.dtype) for output in outputs]
        for stack, output in zip(stacked, outputs, strict=True):
            stack[k] = output
    return stacked
