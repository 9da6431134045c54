"""Turning the numbers in a traced program into arguments, so that a change in their values compiles nothing new."""

from typing import Any

import numpy as np
from jax.extend import core

_ARITHMETIC = {"add", "sub", "mul", "div"}


def hoist_numbers(jaxpr: Any, constants: list[Any]) -> Any:
    """Turn the floats in top-level arithmetic, such as a penalty's strength, into arguments.

    Their values are appended to `constants`, which holds the values of the jaxpr's own constants. The new jaxpr takes
    all of `constants` first, and then the original arguments.
    """
    variables = list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        dtype = atom.aval.dtype
        if not isinstance(atom, core.Literal) or dtype.kind != "f":
            return atom
        constants.append(np.array(atom.val, dtype))
        variables.append(core.Var(atom.aval))
        return variables[-1]

    eqns = list(jaxpr.eqns)
    for i, equation in enumerate(eqns):
        if equation.primitive.name in _ARITHMETIC:
            eqns[i] = equation.replace(invars=[hoist(atom) for atom in equation.invars])
    debug_info = jaxpr.debug_info.with_unknown_names()
    return core.Jaxpr([], [*variables, *jaxpr.invars], jaxpr.outvars, eqns, jaxpr.effects, debug_info)
