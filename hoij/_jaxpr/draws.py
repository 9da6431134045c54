"""Keeping the random draws within a user's function the same in both precisions.

One key gives other numbers in float64 than in float32. So a function from 32-bit code, traced in float64, would be
another function. Its samplers, the calls of `jax.random` that draw numbers, are taken from a trace in float32 instead.
"""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax.extend import core

from hoij._errors import InputError
from hoij._jaxpr.rewriting import equations, rewritten
from hoij._jaxpr.smoothness import JAX_SOURCE

_SAMPLER_SOURCE = os.path.join(JAX_SOURCE, "_src", "random")


def has_64_bit_draws(jaxpr: Any) -> bool:
    """Whether the program draws 64-bit numbers."""
    return any(_draws(equation) and equation.outvars[0].aval.dtype.itemsize == 8 for equation in equations(jaxpr))


def with_draws_of(float32: Any, float64: Any, name: str) -> Any:
    """The jaxpr `float64`, with the samplers of `float32`, which is the same function traced in that precision."""
    samplers = list(_samplers(float32))
    if [each.params["name"] for each in samplers] == [each.params["name"] for each in _samplers(float64)]:
        remaining = iter(samplers)
        float64 = rewritten(float64, lambda own: _in_place_of(own, next(remaining)) if _is_sampler(own) else None)
    if has_64_bit_draws(float64):
        raise other_draws(f"`{name}`")
    return float64


def other_draws(subject: str) -> InputError:
    """The error for a function whose draws cannot be made the same in both precisions."""
    return InputError(
        f"{subject} draws random numbers that would differ between float32 and float64. Draw them once, outside the "
        "function, and pass them as `data`."
    )


def _draws(equation: Any) -> bool:
    return equation.primitive.name in ("random_bits", "random_gamma")


def _is_sampler(equation: Any) -> bool:
    """Whether the operation calls a function of `jax.random` that draws numbers."""
    if equation.primitive.name != "jit":
        return False
    inner = equation.params["jaxpr"].jaxpr
    return _SAMPLER_SOURCE in str(inner.debug_info.func_src_info) and any(map(_draws, equations(inner)))


def _samplers(jaxpr: Any) -> Iterator[Any]:
    """The outermost samplers of a jaxpr, in the order in which `rewritten` meets them."""
    for equation in jaxpr.eqns:
        if _is_sampler(equation):
            yield equation
        else:
            for inner in core.jaxprs_in_params(equation.params):
                yield from _samplers(inner)


def _in_place_of(own: Any, sampler: Any) -> Callable[..., Any]:
    """A function that calls `sampler`, but takes and returns the types of the operation `own`."""

    def cast_like(values: Any, atoms: Any) -> list[Any]:
        pairs = zip(values, (atom.aval.dtype for atom in atoms), strict=True)
        return [value if value.dtype == dtype else jax.lax.convert_element_type(value, dtype) for value, dtype in pairs]

    draw = core.jaxpr_as_fun(sampler.params["jaxpr"])
    return lambda *operands: cast_like(draw(*cast_like(operands, sampler.invars)), own.outvars)
