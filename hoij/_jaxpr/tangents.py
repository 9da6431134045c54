"""Forward derivative rules that do no work for the arguments which are held fixed."""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.custom_derivatives import SymbolicZero

from hoij._jaxpr.smoothness import is_float

# The tangents of the arguments that move, by their positions among the leaves of all the arguments.
Moves: TypeAlias = dict[int, Any]


def with_rule(function: Callable[..., Any], rule: Callable[[tuple[Any, ...], Moves], Any]) -> Callable[..., Any]:
    """`function` of some pytrees, whose value and tangent are `rule(arguments, moves)`."""

    def jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> Any:
        leaves = enumerate(jax.tree.leaves(tangents))
        return rule(primals, {i: leaf for i, leaf in leaves if not isinstance(leaf, SymbolicZero) and is_float(leaf)})

    ruled = jax.custom_jvp(function)
    ruled.defjvp(jvp, symbolic_zeros=True)
    return ruled


def along(function: Callable[..., Any], arguments: Sequence[Any], moves: Moves) -> tuple[Any, Any]:
    """`jax.jvp` of `function(*arguments)`, in which only the leaves in `moves` are differentiated."""
    leaves, treedef = jax.tree.flatten(tuple(arguments))

    def of_moving(moved: Moves) -> Any:
        return function(*jax.tree.unflatten(treedef, [moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({i: leaves[i] for i in moves},), (moves,))


def zero_tangent(value: Any) -> Any:
    """The tangent of an array that does not move, which has a type of its own if the array holds no floats."""
    return jax.numpy.zeros_like(value) if is_float(value) else np.zeros(value.shape, jax.dtypes.float0)
