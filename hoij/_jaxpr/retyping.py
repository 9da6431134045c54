"""Running a float64 program in float32, by changing the types of its traced operations.

Tracing the function again in float32 could give another program: `jax.random` draws other numbers there, and a
closure may have changed. Nothing here says that the result is accurate. The caller must measure that.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from hoij._jaxpr.rewriting import equations, with_parts
from hoij._jaxpr.solvers import LIMITED_LOOP

# Operations with these in their names depend on the bits of a float, or run code that the jaxpr does not show.
_FIXED_TYPES = ("bitcast", "reduce_precision", "callback", "ffi", "custom_call", "hi_primitive", "pallas")
_TYPE_PARAMETERS = ("dtype", "new_dtype", "preferred_element_type")


def in_float32(function: Callable[..., Any], *args: Any) -> Any:
    """Compute `function(*args)` in float32, for pytrees of traced arrays, with outputs of their usual types.

    The whole program stays in float64 if any of its operations cannot be retyped.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    leaves = jax.tree.leaves(args)
    if all(map(_can_retype, equations(closed.jaxpr))):
        closed, leaves = _retyped(closed), [_rounded(leaf) for leaf in leaves]
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(closed)(*leaves))
    return jax.tree.map(lambda output, shape: output.astype(shape.dtype), outputs, shapes)


def _can_retype(equation: Any) -> bool:
    complex_valued = any(getattr(out.aval, "dtype", None) == np.complex128 for out in equation.outvars)
    may_never_end = LIMITED_LOOP in str(equation.params.get("name"))  # Its tolerance may be beyond float32.
    return not (complex_valued or may_never_end) and not any(word in equation.primitive.name for word in _FIXED_TYPES)


def _is_double(value: Any) -> bool:
    return getattr(value, "dtype", None) == np.dtype(np.float64)


def _rounded(array: Any) -> Any:
    with np.errstate(over="ignore"):
        return array.astype(np.float32) if _is_double(array) else array


def _retyped(value: Any) -> Any:
    """The float32 version of a jaxpr, or of an operation's parameter that may hold jaxprs."""
    if isinstance(value, tuple):
        return with_parts(value, [_retyped(part) for part in value])
    if isinstance(value, core.ClosedJaxpr):  # This comes first, since newer versions of JAX have one class for both.
        return core.ClosedJaxpr(_retyped_jaxpr(value.jaxpr), [_rounded(constant) for constant in value.consts])
    return _retyped_jaxpr(value) if isinstance(value, core.Jaxpr) else value


def _retyped_jaxpr(jaxpr: Any) -> Any:
    variables: dict[Any, Any] = {}

    def atom(old: Any) -> Any:
        if not _is_double(old.aval):
            return old
        aval = old.aval.update(dtype=np.dtype(np.float32))
        if isinstance(old, core.Literal):
            return core.Literal(_rounded(np.asarray(old.val, np.float64)), aval)
        return variables.setdefault(old, type(old)(aval))

    def parameter(name: str, value: Any) -> Any:
        if name in _TYPE_PARAMETERS and value is not None and value == np.dtype(np.float64):
            return np.dtype(np.float32)
        return _retyped(value)

    def operation(old: Any) -> Any:
        params = {name: parameter(name, value) for name, value in old.params.items()}
        return old.replace(invars=list(map(atom, old.invars)), outvars=list(map(atom, old.outvars)), params=params)

    atoms = {name: list(map(atom, getattr(jaxpr, name))) for name in ("constvars", "invars", "outvars")}
    return jaxpr.replace(**atoms, eqns=list(map(operation, jaxpr.eqns)))
