"""Operations on the values of one refit in JAX, or on those of a batch of refits in NumPy.

Code that uses them serves both: a compiled program, which maps it over its refits, and a small job on the host, which
then compiles nothing. A refit's numbers have shape (...), and its vectors (..., D), where `...` is empty or the batch.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from hoij._inputs.arrays import as_slice, put_rows, take_rows
from hoij._linalg.interface import Vectors, namespace

_SHORT_AXIS = 40  # NumPy reduces a last axis of up to this length several times more quickly if it is transposed.


def dot(first: Vectors, second: Vectors) -> Any:
    """The inner product of each pair of vectors."""
    return np.vecdot(first, second) if namespace(first, second) is np else (first * second).sum(axis=-1)


def norm(vectors: Vectors) -> Any:
    """The Euclidean length of each vector."""
    return namespace(vectors).sqrt(dot(vectors, vectors))


def largest(values: Vectors) -> Any:
    """The largest entry of each vector."""
    is_short = type(values) is np.ndarray and values.shape[-1] <= _SHORT_AXIS
    return (np.asarray(values, order="F") if is_short else values).max(axis=-1)


def scaled(factors: Any, vectors: Vectors) -> Vectors:
    """Each refit's vector times its own factor."""
    return factors[..., None] * vectors


def choose(mask: Any, chosen: Any, otherwise: Any) -> Any:
    """Each refit's `chosen` value where its `mask` is true, and else the other. They may be vectors or records."""

    def of_leaves(first: Any, second: Any) -> Any:
        axes = max(np.ndim(first), np.ndim(second)) - mask.ndim
        return namespace(mask).where(mask[(..., *[None] * axes)], first, second)

    return jax.tree.map(of_leaves, chosen, otherwise)


def until_done(step: Callable[..., Any], state: Any, *fixed: Any) -> Any:
    """Repeat `state = step(state, *fixed)` for each refit, until its state's field `done` is true.

    `done` must be false for every refit at the start.
    """
    if namespace(*jax.tree.leaves(fixed)) is not np:
        return jax.lax.while_loop(lambda state: ~state.done, lambda state: step(state, *fixed), state)
    state = step(state, *fixed)
    while len(left := np.flatnonzero(~state.done)):
        put_rows(state, left, step(*take_rows((state, *fixed), as_slice(left))))
    return state
