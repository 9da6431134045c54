"""Replacing operations of a traced program (a jaxpr), at any depth, with functions that compute the same.

Throughout this package, `equation` is JAX's word for one operation of a jaxpr, and an `atom` is a variable or a
literal.
"""

from collections.abc import Callable, Container, Iterable, Iterator
from typing import Any

import jax
from jax.extend import core

# For an equation of a jaxpr: a function of its operands to use in its place, or None to keep it.
Replacement = Callable[[Any], Callable[..., Any] | None]
# lineax's solve and its batched form. They compare the jaxprs in their parameters by identity, so none may be copied.
SEALED = ("linear_solve", "vprim")


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def constant_values(jaxpr: Any) -> int:
    """How many values the constants of a jaxpr hold, at any depth."""
    programs = [jaxpr, *(inner for equation in equations(jaxpr) for inner in core.jaxprs_in_params(equation.params))]
    return sum(getattr(constant.aval, "size", 0) for program in programs for constant in program.constvars)


def marks(atoms: Iterable[Any], marked: Container[Any]) -> list[bool]:
    """Which of an equation's operands are among the `marked` variables."""
    return [not isinstance(atom, core.Literal) and atom in marked for atom in atoms]


def abstract_values(atoms: Iterable[Any]) -> list[jax.ShapeDtypeStruct]:
    """The shapes and types of an equation's operands, at which a function of them can be traced."""
    return [jax.ShapeDtypeStruct(atom.aval.shape, atom.aval.dtype, weak_type=atom.aval.weak_type) for atom in atoms]


def are_same(new: Iterable[Any], old: Iterable[Any]) -> bool:
    """Whether two sequences hold the very same objects."""
    return all(a is b for a, b in zip(new, old, strict=True))


def with_parts(value: tuple[Any, ...], parts: list[Any]) -> tuple[Any, ...]:
    """`parts` as a tuple of the type of `value`, which may be a named one. It is `value` itself if no part is new."""
    if are_same(parts, value):
        return value
    return type(value)(*parts) if hasattr(value, "_fields") else tuple(parts)


def rewritten(value: Any, replacement: Replacement) -> Any:
    """Apply `replacement` throughout a jaxpr, or an operation's parameter that may hold jaxprs.

    The result is `value` itself if nothing in it is replaced.
    """
    if isinstance(value, tuple):
        return with_parts(value, [rewritten(part, replacement) for part in value])
    if isinstance(value, core.Jaxpr):
        eqns = [_rewritten_equation(equation, replacement) for equation in value.eqns]
        return value if are_same(eqns, value.eqns) else value.replace(eqns=eqns)
    if isinstance(value, core.ClosedJaxpr):
        inner = rewritten(value.jaxpr, replacement)
        return value if inner is value.jaxpr else core.ClosedJaxpr(inner, value.consts)
    return value


def _rewritten_equation(equation: Any, replacement: Replacement) -> Any:
    if (function := replacement(equation)) is not None:
        return replaced(equation, function)
    if equation.primitive.name in SEALED:
        return equation
    params = {name: rewritten(value, replacement) for name, value in equation.params.items()}
    return equation if are_same(params.values(), equation.params.values()) else equation.replace(params=params)


def replaced(equation: Any, function: Callable[..., Any]) -> Any:
    """An equation with the same operands and results, which calls `function`."""
    (call,) = jax.make_jaxpr(jax.jit(function))(*abstract_values(equation.invars)).jaxpr.eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def inlined(jaxpr: Any) -> Any:
    """The same program with the operations of each plain call in its place, and with none whose result is unused."""
    eqns = []

    def visit(program: Any, operands: list[Any]) -> list[Any]:
        renamed = dict(zip(program.invars, operands, strict=True))

        def outer(atoms: Iterable[Any]) -> list[Any]:
            return [atom if isinstance(atom, core.Literal) else renamed.get(atom, atom) for atom in atoms]

        for equation in program.eqns:
            if equation.primitive.name == "jit" and not equation.params["jaxpr"].consts:
                results = visit(equation.params["jaxpr"].jaxpr, outer(equation.invars))
            else:  # One inner program may be called twice, so each call needs variables of its own.
                results = [core.Var(result.aval) for result in equation.outvars]
                eqns.append(equation.replace(invars=outer(equation.invars), outvars=results))
            renamed.update(zip(equation.outvars, results, strict=True))
        return outer(program.outvars)

    outputs = visit(jaxpr, jaxpr.invars)
    return part_of(jaxpr.replace(eqns=eqns, outvars=outputs), jaxpr.invars, outputs)


def part_of(jaxpr: Any, inputs: list[Any], outputs: list[Any]) -> Any:
    """The operations of a jaxpr that compute `outputs` from `inputs`, as a jaxpr with the same constants.

    An input may be any variable of the program, and the operation that made it is then left out.
    """
    given, eqns = set(inputs), []
    needed = {atom for atom in outputs if not isinstance(atom, core.Literal)} - given
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(equation.outvars):
            results = [core.Var(result.aval) if result in given else result for result in equation.outvars]
            eqns.append(equation.replace(outvars=results))
            needed.update(atom for atom in equation.invars if not isinstance(atom, core.Literal) and atom not in given)
    # Newer versions of JAX keep the constants' values in the jaxpr. Without those values, constants become inputs.
    return jaxpr.replace(
        invars=inputs, outvars=outputs, eqns=eqns[::-1], debug_info=jaxpr.debug_info.with_unknown_names()
    )
