"""Which traced operations are infinitely differentiable wherever they are finite.

A function of theta is proved to have no kink if every operation that theta reaches is listed here. Anything else may
have one: `sqrt(r**2)`, a norm, a fractional power and an eigenvalue all do, although none of them calls `abs`.
"""

import os
from typing import Any

import jax
import numpy as np
from jax.extend import core

JAX_SOURCE = os.path.dirname(jax.__file__) + os.sep

_ARITHMETIC = {
    *("add", "add_any", "sub", "neg", "mul", "div", "square", "integer_pow", "dot_general", "conv_general_dilated"),
    *("reduce_sum", "reduce_prod", "reduce_window_sum", "cumsum", "cumprod", "cumlogsumexp"),
    *("fft", "complex", "real", "imag", "conj"),
}
_FUNCTIONS = {
    *("exp", "exp2", "expm1", "log", "log1p", "logistic", "sin", "cos", "tan", "atan"),
    *("sinh", "cosh", "tanh", "asinh", "atanh", "erf", "erfc", "erf_inv", "lgamma", "digamma", "polygamma", "zeta"),
    *("cholesky", "triangular_solve", "tridiagonal_solve"),
}
_REARRANGEMENTS = {
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "tile", "pad", "copy", "device_put"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "split", "concatenate", "stack", "unstack", "select_n"),
    *("gather", "scatter", "scatter-add", "scatter-sub", "scatter-mul", "optimization_barrier", "sharding_constraint"),
}
CALLS = {"jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}  # Their inputs are their inner jaxpr's.
# Calls and control flow are as smooth as the programs within them, which are read in their turn.
_CONTROL = CALLS | {"scan", "while", "cond", "custom_linear_solve"}
# A test for one value, such as `x == 0`, guards a removable singularity. It cannot divide the space into two pieces.
_GUARDS = {"eq", "ne", "is_finite"}
_SMOOTH = _ARITHMETIC | _FUNCTIONS | _REARRANGEMENTS | _CONTROL | _GUARDS
# JAX's own functions that are smooth, although they branch to avoid overflow or to choose a pivot.
_SMOOTH_FUNCTIONS = {
    *("logaddexp", "_logaddexp", "logaddexp2", "logsumexp", "_logsumexp_impl", "softmax", "_softmax"),
    *("_softmax_deprecated", "log_softmax", "ndtr", "_ndtr", "log_ndtr", "_log_ndtr"),
    *("slogdet", "_slogdet_lu", "_det", "_det_2x2", "_det_3x3", "det", "solve", "_solve"),
}


def is_smooth(equation: Any, moves: list[bool]) -> bool:
    """Whether one operation of a jaxpr is smooth in the operands that theta `moves`."""
    name = equation.primitive.name
    moving = (atom.aval for atom, moved in zip(equation.invars, moves, strict=True) if moved)
    if name in _SMOOTH or not any(map(is_float, moving)):
        return True  # An integer or a flag that theta moves was made by an operation that has been judged.
    if name == "convert_element_type" and is_float(equation.outvars[0].aval):
        return True
    if name == "pow" and (not moves[0] or _is_whole(equation.invars[1])):
        return True
    return _inside_smooth_function(equation)


def is_float(value: Any) -> bool:
    """Whether an array or an abstract value has a floating or complex type."""
    return jax.dtypes.issubdtype(value.dtype, jax.numpy.inexact)


def _is_whole(atom: Any) -> bool:
    """Whether an operand is known to hold only whole numbers."""
    return not is_float(atom.aval) or (isinstance(atom, core.Literal) and bool(np.all(np.asarray(atom.val) % 1 == 0)))


def _inside_smooth_function(equation: Any) -> bool:
    """Whether one of JAX's smooth functions made this operation, with no other code in between."""
    for frame in getattr(equation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(JAX_SOURCE):
            return False
        if frame.function_name in _SMOOTH_FUNCTIONS:
            return True
    return False
