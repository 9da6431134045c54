"""Rewriting a loss so that its row picks a few entries of theta before anything is done to all of them.

A hierarchical model often transforms every group's effect and then picks one, as in `(scale * u)[group]`. That seems to
read all of u. The same value is `scale * u[group]`, in which `cut.py` finds two linear indices. So each pick from an
array that is not linear in theta is moved up through the operations that made that array.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from hoij._jaxpr.linear_forms import MOVES, is_linear
from hoij._jaxpr.rewriting import abstract_values, inlined, marks, part_of
from hoij._jaxpr.smoothness import is_float

_SMALL = 16  # An array of at most so many entries is computed whole.
_PICKS = ("gather", "dynamic_slice")
_ELEMENTWISE = (
    *("add", "add_any", "sub", "neg", "mul", "div", "max", "min", "abs", "square", "integer_pow", "pow", "sqrt"),
    *("rsqrt", "exp", "expm1", "log", "log1p", "logistic", "tanh", "sin", "cos", "erf", "copy", "convert_element_type"),
)


def picking_first(closed: Any) -> tuple[Any, list[Any]]:
    """An inlined jaxpr that computes the same as `closed`, whose first input is theta, and its constants."""
    jaxpr = inlined(closed.jaxpr)
    moving = {jaxpr.invars[0]}
    makers: dict[Any, Any] = {}  # The operation that made each variable that is not linear in theta.
    for equation in jaxpr.eqns:
        if any(depends := marks(equation.invars, moving)):
            moving.update(equation.outvars)
            if any(marks(equation.invars, makers)) or not is_linear(equation, depends):
                makers.update(dict.fromkeys(equation.outvars, equation))
    if not any(_is_late_pick(equation, makers) for equation in jaxpr.eqns):
        return jaxpr, closed.consts

    def rewritten(*inputs: Array) -> list[Array]:
        program = _Program(jaxpr, makers, [*closed.consts, *inputs])
        for equation in jaxpr.eqns:
            program.run(equation)
        return [program.read(atom) for atom in jaxpr.outvars]

    again = jax.make_jaxpr(rewritten)(*abstract_values(jaxpr.invars))
    return inlined(again.jaxpr), again.consts


def _is_late_pick(equation: Any, makers: dict[Any, Any]) -> bool:
    if equation.primitive.name not in _PICKS or not marks(equation.invars, makers)[0]:
        return False
    source = equation.invars[0].aval
    return is_float(source) and source.size > max(_SMALL, 2 * equation.outvars[0].aval.size)


class _Program:
    """A jaxpr that is being traced again. *Places* are positions in a flattened array."""

    def __init__(self, jaxpr: Any, makers: dict[Any, Any], constants_and_inputs: list[Any]) -> None:
        self._jaxpr, self._makers = jaxpr, makers
        self._values = dict(zip([*jaxpr.constvars, *jaxpr.invars], constants_and_inputs, strict=True))

    def read(self, atom: Any) -> Any:
        return atom.val if isinstance(atom, core.Literal) else self._values[atom]

    def run(self, equation: Any) -> None:
        if _is_late_pick(equation, self._makers):
            results = [self._moved(equation, 0, _numbers(equation.outvars[0]))]
        else:
            inputs = list(dict.fromkeys(atom for atom in equation.invars if not isinstance(atom, core.Literal)))
            alone = part_of(self._jaxpr.replace(constvars=[], eqns=[equation]), inputs, equation.outvars)
            results = jax.core.eval_jaxpr(alone, [], *map(self.read, inputs))
        self._values.update(zip(equation.outvars, results, strict=True))

    def _at(self, atom: Any, places: Array) -> Array:
        """The entries of an array at these places, with as little of the rest computed as can be."""
        is_followed = is_float(atom.aval) and atom.aval.size > _SMALL and marks([atom], self._makers)[0]
        equation = self._makers[atom] if is_followed else None
        name = equation and equation.primitive.name
        if equation and name in MOVES:
            return self._moved(equation, equation.outvars.index(atom), places)
        if equation and name == "dot_general":
            return self._contracted(equation, places)
        if equation and name in _ELEMENTWISE:
            sources = (jnp.broadcast_to(_numbers(each), atom.aval.shape).ravel()[places] for each in equation.invars)
            return equation.primitive.bind(*map(self._at, equation.invars, sources), **equation.params)
        values = jnp.asarray(self.read(atom), atom.aval.dtype).ravel()
        return values[places] if atom.aval.size > 1 else jnp.broadcast_to(values[0], places.shape)

    def _moved(self, equation: Any, result: int, places: Array) -> Array:
        """Entries of a `result` of an operation that only moves data. It is run on numbers, to find their sources."""
        data = [is_float(atom.aval) for atom in equation.invars]
        firsts = np.cumsum(
            [0] + [atom.aval.size * is_data for atom, is_data in zip(equation.invars, data, strict=True)]
        )
        operands = list(zip(equation.invars, firsts.tolist(), data, strict=False))
        numbered = [first + _numbers(atom) if is_data else self.read(atom) for atom, first, is_data in operands]
        params = equation.params | ({"fill_value": -1} if "fill_value" in equation.params else {})
        sources = jax.tree.leaves(equation.primitive.bind(*numbered, **params))[result].ravel()[places]
        fill = equation.params.get("fill_value")
        entries = jnp.full(places.shape, np.nan if fill is None else fill, equation.outvars[0].aval.dtype)
        for atom, first, is_data in operands:
            if is_data and atom.aval.size:
                picked = self._at(atom, jnp.clip(sources - first, 0, atom.aval.size - 1))
                entries = jnp.where(sources >= first, picked, entries)
        return entries

    def _contracted(self, equation: Any, places: Array) -> Array:
        """Entries of a product of two arrays, whose axes are the batch's, the left's free ones and the right's."""
        (contracted, batch), result = equation.params["dimension_numbers"], equation.outvars[0].aval
        numbers = []
        for atom, summed, shared in zip(equation.invars, contracted, batch, strict=True):
            free = [k for k in range(atom.aval.ndim) if k not in (*shared, *summed)]
            lengths = [math.prod(atom.aval.shape[k] for k in axes) for axes in (shared, free, summed)]
            numbers.append(_numbers(atom).transpose(*shared, *free, *summed).reshape(lengths))
        which, *each = jnp.unravel_index(places, (*numbers[0].shape[:2], numbers[1].shape[1]))
        left, right = (self._at(equation.invars[k], numbers[k][which, each[k]]) for k in (0, 1))
        return jnp.sum(left * right, axis=-1).astype(result.dtype)


def _numbers(atom: Any) -> Array:
    """An array of the atom's shape that holds each entry's place."""
    return jnp.arange(atom.aval.size, dtype=jnp.int32).reshape(atom.aval.shape)
