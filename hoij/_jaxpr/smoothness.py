"""Which traced operations are infinitely differentiable wherever they are finite.

A function of theta is proved to have no kink if every operation that theta reaches is listed here. Anything else may
have one: `sqrt(r**2)`, a norm, a fractional power and an eigenvalue all do, although none of them calls `abs`.

The proof assumes that every intermediate value is finite, and that a `custom_jvp` rule is the function's true
derivative, since only the function itself is read.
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
    *("igamma", "igammac", "regularized_incomplete_beta"),
    *("cholesky", "triangular_solve", "tridiagonal_solve"),
}
# A selection is smooth for a fixed predicate. One that depends on theta fails at its comparison, which is not listed.
_REARRANGEMENTS = {
    *("broadcast_in_dim", "reshape", "squeeze", "expand_dims", "transpose", "rev", "tile", "pad", "copy", "device_put"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "split", "concatenate", "stack", "unstack", "select_n"),
    *("gather", "scatter", "scatter-add", "scatter-sub", "scatter-mul", "optimization_barrier", "sharding_constraint"),
}
CALLS = {"jit", "closed_call", "custom_jvp_call", "checkpoint", "remat2"}  # These pass their operands on in order.
# Calls and control flow are as smooth as the programs within them, which `profile.py` goes on to judge.
_CONTROL = CALLS | {"scan", "while", "cond", "custom_linear_solve"}
# A test for one value, such as `x == 0`, guards a removable singularity. It cannot divide the space into two pieces.
# A test for NaN, which is `x != x`, can: `log(r)` is NaN wherever r is negative.
_GUARDS = {"eq", "ne"}
_SMOOTH = _ARITHMETIC | _FUNCTIONS | _REARRANGEMENTS | _CONTROL
# JAX's own Python functions that are smooth, although they branch to avoid overflow or to choose a pivot. The names are
# matched against an operation's traceback. If JAX renames one, it counts as kinked, which is safe but slower.
_SMOOTH_FUNCTIONS = {
    *("logaddexp", "_logaddexp", "logaddexp2", "logsumexp", "_logsumexp_impl", "softmax", "_softmax"),
    *("_softmax_deprecated", "log_softmax", "ndtr", "_ndtr", "log_ndtr", "_log_ndtr"),
    *("xlogy", "xlog1py", "_logit", "_betaln"),  # Before JAX 0.12, `betaln` has no such helper, and jumps by 1e-6 at 8.
    *("slogdet", "_slogdet_lu", "_det", "_det_2x2", "_det_3x3", "det", "solve", "_solve"),
}


def is_smooth(operation: Any, depends: list[bool]) -> bool:
    """Whether one operation of a jaxpr is smooth in theta. `depends` says which of its operands depend on theta."""
    name = operation.primitive.name
    moving = (atom.aval for atom, moved in zip(operation.invars, depends, strict=True) if moved)
    if name in _SMOOTH or not any(map(is_float, moving)):
        return True  # If only integers or flags depend on theta, any jump was found at the operation that made them.
    if name in _GUARDS and operation.invars[0] is not operation.invars[1]:
        return True
    if name == "convert_element_type" and is_float(operation.outvars[0].aval):
        return True
    if name == "pow" and (not depends[0] or _is_whole(operation.invars[1])):
        return True
    return _inside_smooth_function(operation)


def is_float(value: Any) -> bool:
    """Whether an array or an abstract value has a floating or complex type."""
    return jax.dtypes.issubdtype(value.dtype, jax.numpy.inexact)


def _is_whole(atom: Any) -> bool:
    """Whether an operand is known to hold only whole numbers."""
    return not is_float(atom.aval) or (isinstance(atom, core.Literal) and bool(np.all(np.asarray(atom.val) % 1 == 0)))


def _inside_smooth_function(operation: Any) -> bool:
    """Whether one of JAX's smooth functions made this operation, with no other code in between."""
    for frame in getattr(operation.source_info.traceback, "frames", ()):
        if not frame.file_name.startswith(JAX_SOURCE):
            return False
        if frame.function_name in _SMOOTH_FUNCTIONS:
            return True
    return False
