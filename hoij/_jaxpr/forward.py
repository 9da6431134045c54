"""Reverse-mode derivatives of a traced program (a jaxpr) that JAX can differentiate only in forward mode.

JAX cannot run a `while_loop` backwards. So the derivative in an argument that reaches such a loop is found as a whole
Jacobian, with a forward pass for each column. Multiplying by that matrix can be transposed, as reverse mode needs.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.flatten_util import ravel_pytree

from hoij._jaxpr.rewriting import marks
from hoij._jaxpr.smoothness import CALLS, is_float
from hoij._jaxpr.tangents import Moves, along, with_rule, zero_tangent

_COLUMNS_AT_ONCE = 64  # The most forward passes that run side by side.


def differentiated(jaxpr: Any, wanted: Callable[[Any], bool]) -> dict[int, Any]:
    """For each floating input whose derivative would meet a `wanted` operation: its position, and one such operation.

    What lies within a `custom_jvp` is not met, since its rule is used in its place.
    """

    def first(program: Any, moving: set[Any]) -> Any:
        for equation in program.eqns:
            name, moves = equation.primitive.name, marks(equation.invars, moving)
            if not any(moves) or name == "stop_gradient":
                continue
            if wanted(equation):
                return equation
            moving.update(filter(lambda result: is_float(result.aval), equation.outvars))
            for inner in () if name == "custom_jvp_call" else core.jaxprs_in_params(equation.params):
                in_order = name in CALLS and len(moves) == len(inner.invars)
                reached = {each for k, each in enumerate(inner.invars) if not in_order or moves[k]}
                if (found := first(inner, reached)) is not None:
                    return found
        return None

    inputs = {i: variable for i, variable in enumerate(jaxpr.invars) if is_float(variable.aval)}
    if first(jaxpr, set(inputs.values())) is None:
        return {}
    return {i: found for i, variable in inputs.items() if (found := first(jaxpr, {variable})) is not None}


def looped_inputs(jaxpr: Any) -> frozenset[int]:
    """The positions of the inputs whose derivatives pass through a `while_loop`, and if any do, of all small inputs.

    A plain derivative in a small input, such as theta, could not be transposed in a looped one afterwards.
    """
    looped = differentiated(jaxpr, lambda equation: equation.primitive.name == "while")
    small = (i for i, each in enumerate(jaxpr.invars) if looped and each.aval.size <= _COLUMNS_AT_ONCE)
    return frozenset((*looped, *small))


def reversible(function: Callable[..., Any], looped: frozenset[int]) -> Callable[..., Any]:
    """`function` of some arrays, with derivatives that can be transposed in the arguments at the positions `looped`.

    That holds for the first derivative in each of them. A further one in the same argument is a plain forward one,
    since nothing transposes it, and a whole tensor of higher derivatives would be costly.
    """

    def rule(arguments: tuple[Any, ...], moves: Moves) -> tuple[Any, Any]:
        chosen = sorted(looped & moves.keys())
        direct = {i: move for i, move in moves.items() if i not in looped}
        if not chosen:
            return along(function, arguments, direct)
        value, columns = reversible(lambda *each: _columns(function, each, chosen), looped - set(chosen))(*arguments)
        move = jnp.concatenate([jnp.ravel(moves[i]) for i in chosen])

        def product(own: Array, matrix: Array) -> Any:
            return jnp.tensordot(move, matrix, 1).astype(own.dtype) if is_float(own) else zero_tangent(own)

        tangent = jax.tree.map(product, value, columns)
        if direct:
            rest = along(function, arguments, direct)[1]
            tangent = jax.tree.map(lambda ours, other: ours + other if is_float(ours) else ours, tangent, rest)
        return value, tangent

    return with_rule(function, rule) if looped else function


def _columns(function: Callable[..., Any], arguments: tuple[Any, ...], chosen: list[int]) -> tuple[Any, Any]:
    """The function's value, and its derivatives in each entry of the `chosen` arguments, on a first axis."""
    flat, unravel = ravel_pytree({i: arguments[i] for i in chosen})
    count = len(flat)

    def column(k: Array) -> tuple[Any, Any]:
        moves = unravel((jnp.arange(count) == k).astype(flat.dtype))
        value, tangent = along(function, arguments, moves)
        return value, jax.tree.map(lambda own, slope: slope if is_float(own) else jnp.zeros(own.shape), value, tangent)

    if count <= _COLUMNS_AT_ONCE:
        return jax.vmap(column, out_axes=(None, 0))(jnp.arange(count))
    return function(*arguments), jax.lax.map(lambda k: column(k)[1], jnp.arange(count), batch_size=_COLUMNS_AT_ONCE)
