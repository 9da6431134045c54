"""What a traced equation shows about how it depends on the weights."""

from collections.abc import Callable
from typing import Any

import jax

from hoij._jaxpr.rewriting import marks


def weight_dependence(function: Callable[[Any], Any], w: Any) -> tuple[bool, bool]:
    """Whether `function` has a derivative in `w` at all, and whether that derivative is free of `w`.

    The second flag is a proof of linearity. It is false if the weights enter a loop or a branch, which is not read.
    """
    jaxpr = jax.make_jaxpr(lambda w, dw: jax.jvp(function, (w,), (dw,))[1])(w, w).jaxpr
    return any(_reached(jaxpr, [False, True])), not any(_reached(jaxpr, [True, False]))


def _reached(jaxpr: Any, marked: list[bool]) -> list[bool]:
    """Which outputs are computed from the marked inputs."""
    reached = {variable for variable, mark in zip(jaxpr.invars, marked, strict=True) if mark}
    for equation in jaxpr.eqns:
        inputs = marks(equation.invars, reached)
        if equation.primitive.name == "jit":
            outputs = _reached(equation.params["jaxpr"].jaxpr, inputs)
        elif equation.primitive.name == "integer_pow" and equation.params["y"] == 0:
            outputs = [False]  # JAX 0.10.0 writes the second derivative of a square as 2 * x**0.
        else:
            outputs = [any(inputs)] * len(equation.outvars)
        reached.update(variable for variable, mark in zip(equation.outvars, outputs, strict=True) if mark)
    return marks(jaxpr.outvars, reached)
