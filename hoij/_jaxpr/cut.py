"""Reading from a traced loss the few *linear indices* through which a row sees theta.

Most large models have the form loss(theta, row) = head(A theta + b, row), where the matrix A is sparse, has k rows, and
depends only on the row's data. The entries of A theta + b are the indices. Examples are `theta[group]`, `x @ theta` and
the logits of a classifier.

The program is cut where it is narrowest, among the values that are still linear in theta. Every path from theta to the
loss crosses that cut, so the form is proved. Any loss has it: at worst the indices are theta itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from scipy import sparse

from hoij._jaxpr.linear_forms import RULES, Form, Operation, Summands, is_linear
from hoij._jaxpr.picking import picking_first
from hoij._jaxpr.rewriting import marks, part_of


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Piece:
    """Some entries of A: row `indices[a]` has `coefficients[a, j]` in column `positions[a, j]`. Repeats add up."""

    positions: Array
    coefficients: Array
    indices: tuple[int, ...] = field(metadata={"static": True})
    shared: bool = field(metadata={"static": True})  # The positions are the same in every row of the data.


class Cut:
    """The scalar `loss(theta, row)`, cut at its linear indices. `theta` and `row` give only shapes and types.

    The methods are JAX functions of one row.
    """

    def __init__(self, loss: Callable[[Array, Any], Array], theta: Any, row: Any) -> None:
        closed = jax.make_jaxpr(lambda theta, row: loss(theta, row))(theta, row)
        self._jaxpr, self._constants = picking_first(closed)
        self._theta, *self._row = self._jaxpr.invars
        self._variables = _narrowest_cut(self._jaxpr)
        self._ends = np.cumsum([0] + [variable.aval.size for variable in self._variables])

    @property
    def size(self) -> int:
        """The number of indices, k."""
        return int(self._ends[-1])

    def indices(self, theta: Array, row: Any) -> Array:
        """The row's indices, of shape (k,)."""
        values = self._evaluate(self._variables, row, {self._theta: theta})
        return jnp.concatenate([theta[:0], *map(jnp.ravel, values)])

    def head(self, indices: Array, row: Any) -> Array:
        """The row's loss as a function of its indices."""
        spans = zip(self._variables, self._ends, self._ends[1:], strict=False)
        given = {variable: indices[start:end].reshape(variable.aval.shape) for variable, start, end in spans}
        return self._evaluate(self._jaxpr.outvars, row, given)[0]

    def pieces(self, row: Any) -> list[Piece]:
        """The row's matrix A. Indices with equally many summands share a piece, so that there are few pieces."""
        alike: dict[tuple[bool, int], list[tuple[range, Summands]]] = {}
        for form, start, end in zip(self._forms(row), self._ends, self._ends[1:], strict=False):
            for shared, part in ((True, form.shared), (False, form.own)):
                if part.positions.size:
                    flat = part.arranged(lambda array: array.reshape(-1, array.shape[-1]))
                    alike.setdefault((shared, flat.positions.shape[1]), []).append((range(start, end), flat))
        pieces = []
        for (shared, _), members in alike.items():
            positions, coefficients = map(jnp.concatenate, zip(*(part for _, part in members), strict=True))
            pieces.append(Piece(positions, coefficients, tuple(a for span, _ in members for a in span), shared))
        return pieces

    def _forms(self, row: Any) -> list[Form]:
        """The cut's variables as sums of theta's entries."""
        before = part_of(self._jaxpr, self._jaxpr.invars, self._variables)
        moving, by_row = _reached(before, [self._theta]), _reached(before, self._row)
        linear = [equation for equation in before.eqns if any(marks(equation.invars, moving))]
        fixed = [atom for each in linear for atom in each.invars if not marks([atom], moving)[0]]
        values = iter(self._evaluate(fixed, row, {}))
        forms = {self._theta: Form.of_theta(self._theta.aval.size, self._theta.aval.dtype)}
        for equation in linear:
            atoms = zip(equation.invars, marks(equation.invars, moving), strict=True)
            operands = [forms[atom] if moves else next(values) for atom, moves in atoms]
            results = RULES[equation.primitive.name](Operation(equation, operands, marks(equation.invars, by_row)))
            forms.update(zip(equation.outvars, results, strict=True))
        return [forms[variable] for variable in self._variables]

    def _evaluate(self, outputs: list[Any], row: Any, given: dict[Any, Array]) -> list[Array]:
        """The values of some of the program's variables, from the row and the `given` values of others."""
        program = part_of(self._jaxpr, [*given, *self._row], outputs)
        return jax.core.eval_jaxpr(program, self._constants, *given.values(), *jax.tree.leaves(row))


def _reached(jaxpr: Any, sources: list[Any]) -> set[Any]:
    """The variables of a jaxpr that depend on any of `sources`."""
    reached = set(sources)
    for equation in jaxpr.eqns:
        if any(marks(equation.invars, reached)):
            reached.update(equation.outvars)
    return reached


def _narrowest_cut(jaxpr: Any) -> list[Any]:
    """Variables that are linear in theta, the first input, and that part it from the result with the fewest entries.

    This is a minimum vertex cut, which a maximum flow finds. Linear variable number v is an edge from node 2v to node
    2v + 1, with its size as its capacity. The last node stands for everything that is not linear.
    """
    from scipy.sparse.csgraph import breadth_first_order, maximum_flow  # Small problems never need this import.

    theta = jaxpr.invars[0]
    moving, linear, uses = _reached(jaxpr, [theta]), {theta: 0}, []
    for equation in jaxpr.eqns:
        depends = marks(equation.invars, moving)
        operands = [atom for atom, moves in zip(equation.invars, depends, strict=True) if moves]
        if operands and all(atom in linear for atom in operands) and is_linear(equation, depends):
            for result in equation.outvars:
                linear[result] = len(linear)
        uses += [(atom, result) for atom in operands for result in equation.outvars]
    uses += [(atom, None) for atom in jaxpr.outvars if not isinstance(atom, core.Literal)]

    sink, unlimited = 2 * len(linear), theta.aval.size + 1  # No flow exceeds theta's size.
    edges = {(2 * v, 2 * v + 1): min(variable.aval.size, unlimited) for variable, v in linear.items()}
    for operand, result in uses:
        if operand in linear:
            edges[2 * linear[operand] + 1, 2 * linear[result] if result in linear else sink] = unlimited
    ends = np.array(list(edges), np.int32).T
    capacity = sparse.csr_array((np.array(list(edges.values()), np.int32), tuple(ends)), shape=(sink + 1, sink + 1))
    spare = capacity - maximum_flow(capacity, 0, sink).flow
    near = set(breadth_first_order(spare > 0, 0, return_predecessors=False))
    return [variable for variable, v in linear.items() if 2 * v in near and 2 * v + 1 not in near]
