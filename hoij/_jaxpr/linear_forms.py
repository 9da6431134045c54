"""Following an array that is linear in theta through a traced program, as sparse sums of theta's entries.

Each entry of such an array is a constant plus the sum over j of `coefficients[..., j] * theta[positions[..., j]]`. The
constant is left out here. Positions and coefficients are JAX arrays, which may depend on a row's data.

`RULES` lists the operations that can be followed. Leaving one out is never wrong: it then counts as not linear.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._jaxpr.smoothness import is_float


class Summands(NamedTuple):
    """The m summands of each entry of an array. Both fields have that array's shape, followed by an axis of m."""

    positions: Array
    coefficients: Array

    def arranged(self, move: Callable[[Array], Array]) -> "Summands":
        return Summands(move(self.positions), move(self.coefficients))

    def scaled(self, scale: Callable[[Array], Array]) -> "Summands":
        return Summands(self.positions, scale(self.coefficients))


class Form(NamedTuple):
    """An array that is linear in theta, as the sum of two parts. Either may have no summands."""

    shared: Summands  # The summands that read the same entries of theta in every row of data, as in `x @ theta`.
    own: Summands  # The summands that read entries of theta which the row's data choose, as in `theta[group]`.

    @classmethod
    def of_theta(cls, size: int, dtype: Any) -> "Form":
        whole = Summands(jnp.arange(size, dtype=jnp.int32)[:, None], jnp.ones((size, 1), dtype))
        return cls(whole, _none_like(whole))

    def each(self, change: Callable[[Summands], Summands]) -> "Form":
        return Form(change(self.shared), change(self.own))


class Operation(NamedTuple):
    """An equation of a jaxpr, with what is known of its operands."""

    equation: Any
    operands: list[Any]  # A `Form` for an operand that depends on theta, and the value of any other.
    by_row: list[bool]  # Which operands depend on the row.

    @property
    def shape(self) -> tuple[int, ...]:
        return self.equation.outvars[0].aval.shape

    def broadcast(self, form: Form) -> Form:
        """`form` in the shape of the result of an elementwise operation."""
        return form.each(lambda part: part.arranged(lambda a: jnp.broadcast_to(a, (*self.shape, a.shape[-1]))))


def is_linear(equation: Any, depends: list[bool]) -> bool:
    """Whether `RULES` can follow an equation, and it is linear in the operands that `depends` marks."""
    name = equation.primitive.name
    if name in ("mul", "dot_general") and all(depends):
        return False
    if name == "div" and depends[1]:
        return False
    # A change of precision rounds, and `Form` has one type.
    types = {atom.aval.dtype for atom in (*equation.invars, *equation.outvars) if is_float(atom.aval)}
    return name in RULES and len(types) == 1 and is_float(equation.outvars[0].aval)


def _added(operation: Operation) -> list[Form]:
    forms = [operation.broadcast(each) if isinstance(each, Form) else None for each in operation.operands]
    if operation.equation.primitive.name in ("sub", "neg") and forms[-1] is not None:
        forms[-1] = forms[-1].each(lambda part: part.scaled(jnp.negative))
    return [_sum_of([form for form in forms if form is not None])]


def _multiplied(operation: Operation) -> list[Form]:
    form, factor = operation.operands if isinstance(operation.operands[0], Form) else operation.operands[::-1]
    apply = jnp.divide if operation.equation.primitive.name == "div" else jnp.multiply
    factors = jnp.asarray(factor)[..., None]
    return [operation.broadcast(form).each(lambda part: part.scaled(lambda values: apply(values, factors)))]


def _selected(operation: Operation) -> list[Form]:
    """A choice between arrays is their sum with masks, which keeps the positions shared."""
    which, *cases = operation.operands

    def masked(number: int, form: Form) -> Form:
        chosen = jnp.asarray(which)[..., None] == number
        return form.each(lambda part: part.scaled(lambda values: jnp.where(chosen, values, 0)))

    return [_sum_of([masked(number, case) for number, case in enumerate(cases) if isinstance(case, Form)])]


def _reduced(operation: Operation) -> list[Form]:
    (form,), axes = operation.operands, operation.equation.params["axes"]
    return [form.each(lambda part: _summed_over(part, axes))]


def _contracted(operation: Operation) -> list[Form]:
    """A product of two arrays, as an elementwise product over all their axes and then a sum over the contracted."""
    contracted, batch = operation.equation.params["dimension_numbers"]
    side = 0 if isinstance(operation.operands[0], Form) else 1
    shapes = [atom.aval.shape for atom in operation.equation.invars]
    free = [[k for k in range(len(shapes[i])) if k not in (*batch[i], *contracted[i])] for i in (0, 1)]

    def aligned(i: int, array: Array) -> Array:
        """Operand i with the axes (batch, left's free, right's free, contracted, summands), some of length one."""
        first_missing = len(batch[i]) + (0 if i else len(free[i]))
        ordered = array.transpose(*batch[i], *free[i], *contracted[i], -1)
        return jnp.expand_dims(ordered, range(first_missing, first_missing + len(free[1 - i])))

    factors = aligned(1 - side, jnp.asarray(operation.operands[1 - side])[..., None])

    def product(part: Summands) -> Summands:
        positions, coefficients = part.arranged(lambda array: aligned(side, array))
        part = Summands(*jnp.broadcast_arrays(positions, coefficients * factors))
        return _summed_over(part, range(len(operation.shape), factors.ndim - 1))

    return [operation.operands[side].each(product)]


def _rearranged(operation: Operation) -> list[Form]:
    """An operation that only moves entries is run on their numbers, which then say where each result came from.

    The number zero stands for any constant. Floating operands are the data, and integer ones say where to look.
    """
    equation = operation.equation
    forms = [each for each in operation.operands if isinstance(each, Form)]
    numbered, count, looks_by_row = [], 1, False
    for atom, operand, by_row in zip(equation.invars, operation.operands, operation.by_row, strict=True):
        if isinstance(operand, Form):
            numbered.append(count + jnp.arange(atom.aval.size, dtype=jnp.int32).reshape(atom.aval.shape))
            count += atom.aval.size
        elif is_float(atom.aval):
            numbered.append(jnp.zeros(atom.aval.shape, jnp.int32))
        else:
            numbered.append(operand)
            looks_by_row |= by_row
    params = equation.params | ({"fill_value": 0} if "fill_value" in equation.params else {})
    sources = jax.tree.leaves(equation.primitive.bind(*numbered, **params))
    table = Form(*map(_listed, zip(*forms, strict=True)))
    if looks_by_row:
        table = Form(_none_like(table.shared), _joined(table))
    return [jax.tree.map(lambda array, source=source: array[source], table) for source in sources]


def _listed(parts: Sequence[Summands]) -> Summands:
    """The entries of several arrays in one list, after a first entry of zero. Short sums are filled with zeros."""
    most = max(part.positions.shape[-1] for part in parts)

    def listed(*arrays: Array) -> Array:
        flat = [array.reshape(math.prod(array.shape[:-1]), array.shape[-1]) for array in arrays]
        return jnp.pad(jnp.concatenate([jnp.pad(a, ((0, 0), (0, most - a.shape[1]))) for a in flat]), ((1, 0), (0, 0)))

    return jax.tree.map(listed, *parts)


def _summed_over(part: Summands, axes: Sequence[int]) -> Summands:
    shape = part.positions.shape
    kept = [k for k in range(len(shape) - 1) if k not in axes]
    count = math.prod(shape[k] for k in (*axes, -1))
    return part.arranged(lambda array: array.transpose(*kept, *axes, -1).reshape(*np.take(shape, kept), count))


def _sum_of(forms: Sequence[Form]) -> Form:
    return Form(*map(_joined, zip(*forms, strict=True)))


def _joined(parts: Sequence[Summands]) -> Summands:
    return jax.tree.map(lambda *arrays: jnp.concatenate(arrays, axis=-1), *parts)


def _none_like(part: Summands) -> Summands:
    return part.arranged(lambda array: jnp.zeros((*array.shape[:-1], 0), array.dtype))


MOVES = (
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "tile", "pad", "slice", "split"),
    *("concatenate", "stack", "unstack", "gather", "dynamic_slice", "dynamic_update_slice", "scatter"),
)
# For each operation, the forms of its results.
RULES: dict[str, Callable[[Operation], list[Form]]] = {
    **dict.fromkeys(("add", "add_any", "sub", "neg", "copy", "convert_element_type"), _added),
    **dict.fromkeys(("mul", "div"), _multiplied),
    **dict.fromkeys(MOVES, _rearranged),
    "select_n": _selected,
    "reduce_sum": _reduced,
    "dot_general": _contracted,
}
