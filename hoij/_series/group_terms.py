"""Each dropped group's Taylor polynomial, for an objective that is not linear in the weights but has `group_terms`.

A group's *term* is the objective less the objective without that group. Its gradient is what dropping the group takes
from the equation, exactly. Derivatives are at the fit, in whitened coordinates, with D parameters and G groups.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from hoij._problem.structure import GroupTerms
from hoij._runtime.devices import Devices, to_host
from hoij._runtime.effort import Effort
from hoij._runtime.kernels import Arguments
from hoij._runtime.threads import ahead, workers

# A term's third derivative along a random direction is its largest times the cube of a normal variable. All of so many
# such draws are below one eighth with a chance of 2e-7.
_DIRECTIONS = 16
_BEND_STEP = 1e-3  # The most by which the step of a difference of second derivatives changes any row's index.


def first_order(terms: GroupTerms) -> tuple[np.ndarray, np.ndarray]:
    """The terms' `(G,)` values and `(G, D)` gradients."""
    values, slopes, _ = zip(*_passes(terms, lambda column: (terms.indices, column, column), terms.columns), strict=True)
    return values[0], np.column_stack(slopes)


def expansions(terms: GroupTerms) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The terms' `(G, D)` gradients, their `(G, D, D)` Hessians, and their largest third derivatives in a sample.

    Each of the last is given as a vector of that length along the gradient, with shape (G, 1, D).
    """
    index, columns = terms.indices, terms.columns
    pairs = list(zip(*np.triu_indices(size := len(columns)), strict=True))
    passes = _passes(terms, lambda pair: (index, columns[pair[0]], columns[pair[1]]), pairs)
    gradients, hessians = np.empty((size, terms.groups)), np.empty((size, size, terms.groups))
    for (i, j), (_, slope, mixed) in zip(pairs, passes, strict=True):
        gradients[j], hessians[i, j], hessians[j, i] = slope, mixed, mixed
    directions = np.random.default_rng(0).normal(size=(_DIRECTIONS, size))
    moves = directions @ columns
    steps = _BEND_STEP / np.abs(moves).max(axis=1)
    passes = _passes(terms, lambda k: (index + steps[k] * moves[k], moves[k], moves[k]), range(_DIRECTIONS))
    moved = np.array([second for _, _, second in passes])
    at_fit = (directions[:, :, None] * directions[:, None]).reshape(_DIRECTIONS, -1) @ hessians.reshape(size**2, -1)
    bends = np.max(np.abs(moved - at_fit) / steps[:, None], axis=0)
    along = np.where(gradients.any(axis=0), gradients, 1)
    return gradients.T, hessians.T, (bends * along / np.linalg.norm(along, axis=0)).T[:, None]


def _passes(terms: GroupTerms, arguments: Callable[[Any], tuple[Any, ...]], items: Iterable[Any]) -> Iterator[Any]:
    """`mixed_derivative` at the `arguments` of each item. A batch of them would be slower than one at a time."""
    devices = Devices()
    function = devices.keep(terms.function)

    def evaluate(item: Any) -> Any:
        return to_host(
            devices.run(mixed_derivative, Arguments(shared=(function, *arguments(item))), effort=Effort.FULL)
        )

    return ahead(evaluate, items, workers(None))


def mixed_derivative(function: Any, index: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """A kernel: the function, its derivative along `second`, and its mixed derivative along both."""
    (value, _), (slope, mixed) = jax.jvp(lambda index: jax.jvp(function, (index,), (first,)), (index,), (second,))
    return value, slope, mixed
