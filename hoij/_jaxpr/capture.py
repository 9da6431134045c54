"""Cutting a traced program (a jaxpr) loose from the user's objects, and proving that two programs are the same.

A jaxpr's text hides the constants of inner functions, and shows a derivative rule (a `custom_jvp`) only by name. So
every parameter of every operation is read here, into a hash. Whatever is not understood makes a program unlike any
other.
"""

import hashlib
import os
import weakref
from collections.abc import Callable
from contextlib import suppress
from enum import Enum
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend import core

from hoij._jaxpr.rewriting import SEALED, abstract_values, are_same, replaced, with_parts
from hoij._jaxpr.smoothness import JAX_SOURCE, is_float

# The types of parameter whose `repr` is their whole value. JAX's own types are listed by name.
_PLAIN = (type(None), bool, int, float, complex, str, Enum, np.dtype, np.generic)
_PLAIN_IN_JAX = {"UnspecifiedValue", "Mesh", "AbstractMesh", "NamedSharding", "ArrayCopySemantics", "FTTuple"}
# JAX's rules are fixed, but for those in these files, which call functions that the user has given.
_RULES_THAT_CALL_BACK = ("custom_derivatives.py", f"{os.sep}control_flow{os.sep}", f"{os.sep}experimental{os.sep}")
_MAX_DEPTH = 5  # The deepest nesting of rules that bring in ever new rules. No checked refit takes more derivatives.


class Capture:
    """One walk through a program, which copies its constants and derivative rules, and hashes its operations."""

    def __init__(self) -> None:
        self.originals: list[Any] = []  # Weak references to the floating NumPy arrays that were copied.
        self.embedded: list[Any] = []  # The copied constants of inner functions and rules, which are not arguments.
        self.understood = True  # The hash covers every parameter and rule that has been met.
        self._hash = hashlib.sha256()
        self._open_rules: dict[Any, Callable[..., Any]] = {}  # The rules being copied, which may call themselves.

    @property
    def digest(self) -> str:
        """The hash of all that has been read, except the values of constants."""
        return self._hash.hexdigest()

    def copy(self, constant: Any) -> Any:
        """A NumPy copy of a constant. A random key is returned as it is."""
        if isinstance(constant, np.ndarray) and constant.dtype.kind == "f":
            self.originals.append(weakref.ref(constant))
        if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
            return constant
        return np.array(constant)

    def jaxpr(self, jaxpr: Any) -> Any:
        """Hash `jaxpr`, and return it with copies of all that it refers to."""
        numbers: dict[Any, int] = {}

        def note(atoms: Any) -> None:
            for atom in atoms:
                literal = isinstance(atom, core.Literal)
                identity = np.asarray(atom.val).tobytes() if literal else numbers.setdefault(atom, len(numbers))
                self._note(identity, atom.aval)
            self._note("end")

        note([*jaxpr.constvars, *jaxpr.invars])
        eqns = []
        for equation in jaxpr.eqns:
            self._note(equation.primitive.name, getattr(equation.ctx, "threefry_partitionable", None))
            note(equation.invars)
            note(equation.outvars)
            eqns.append(self._equation(equation))
        note(jaxpr.outvars)
        return jaxpr if are_same(eqns, jaxpr.eqns) else jaxpr.replace(eqns=eqns)

    def _note(self, *values: Any) -> None:
        self._hash.update(repr(values).encode())

    def _equation(self, equation: Any) -> Any:
        """Hash one operation's parameters, and return it with copies of them and of any user's derivative rule."""
        if equation.primitive.name in SEALED:
            self.understood = False
            return equation
        rule = equation.params.get("jvp_jaxpr_fun") if equation.primitive.name == "custom_jvp_call" else None
        params = dict(equation.params)
        for name in sorted(params):
            self._note(name)
            if rule is None or params[name] is not rule:
                params[name] = self._parameter(params[name])
        copied = equation if are_same(params.values(), equation.params.values()) else equation.replace(params=params)
        if rule is None:
            return copied
        source = str(rule.debug_info.func_src_info)
        self._note(source)
        if JAX_SOURCE in source and not any(part in source for part in _RULES_THAT_CALL_BACK):
            return copied
        # A rule that cannot be traced now is left to fail, if it is ever needed, where the cause is reported.
        with suppress(Exception):
            return replaced(equation, self._frozen(equation, params["call_jaxpr"], source))
        self.understood = False
        return copied

    def _parameter(self, value: Any) -> Any:
        """Hash one parameter of an operation, and return it with copies of any programs that it holds."""
        if isinstance(value, core.ClosedJaxpr):
            inner, constants = self.jaxpr(value.jaxpr), [self.copy(constant) for constant in value.consts]
            self.embedded += constants
            return value if inner is value.jaxpr and not constants else core.ClosedJaxpr(inner, constants)
        if isinstance(value, core.Jaxpr):
            return self.jaxpr(value)
        if isinstance(value, tuple):
            self._note(type(value), len(value))
            return with_parts(value, [self._parameter(part) for part in value])
        in_jax = type(value).__module__.startswith("jax") and type(value).__name__ in _PLAIN_IN_JAX
        plain = in_jax or isinstance(value, _PLAIN)
        self.understood &= plain or _is_fixed_function(value)
        self._note(value if plain else getattr(value, "__qualname__", None))
        return value

    def _frozen(self, equation: Any, primal: Any, source: str) -> Callable[..., Any]:
        """A function that computes `primal`, with the operation's derivative rule as that is traced now.

        JAX would otherwise run the rule's Python later, when the values that it closes over may have changed.
        """
        moving, traced = _trace_rule(equation)
        signature = (source, str(traced), *(np.asarray(constant).tobytes() for constant in traced.consts))
        if signature in self._open_rules:
            self._note(list(self._open_rules).index(signature))
            return self._open_rules[signature]
        if len(self._open_rules) == _MAX_DEPTH:
            raise RecursionError

        @jax.custom_jvp
        def function(*operands: Any) -> list[Any]:
            return core.jaxpr_as_fun(primal)(*operands)

        @function.defjvp
        def rule(operands: Any, tangents: Any) -> tuple[list[Any], list[Any]]:
            outputs = core.jaxpr_as_fun(derivative)(*operands, *(tangents[i] for i in moving))
            results, slopes = outputs[: len(equation.outvars)], iter(outputs[len(equation.outvars) :])
            return results, [next(slopes) if is_float(r) else np.zeros(r.shape, jax.dtypes.float0) for r in results]

        self._open_rules[signature] = function
        try:
            derivative = self._parameter(traced)
        finally:
            del self._open_rules[signature]
        return function


def _trace_rule(equation: Any) -> tuple[list[int], Any]:
    """Trace the derivative rule of a `custom_jvp_call` operation.

    It returns the positions of the operands that have tangents, and a closed jaxpr. That maps all the operands and then
    those tangents to the results and then the tangents of the floating results.
    """
    avals = [atom.aval for atom in equation.invars]
    moving = [i for i in range(equation.params["num_consts"], len(avals)) if is_float(avals[i])]
    inputs, outputs = [core.Var(aval) for aval in avals], [core.Var(out.aval) for out in equation.outvars]
    alone = equation.replace(invars=inputs, outvars=outputs)
    debug_info = equation.params["call_jaxpr"].jaxpr.debug_info.with_unknown_names()
    jaxpr = core.Jaxpr([], inputs, outputs, [alone], equation.effects, debug_info)

    def derivative(operands: list[Any], tangents: list[Any]) -> tuple[list[Any], list[Any]]:
        def call(*moved: Any) -> list[Any]:
            by_position = dict(enumerate(operands)) | dict(zip(moving, moved, strict=True))
            return jax.core.eval_jaxpr(jaxpr, [], *by_position.values())

        results, slopes = jax.jvp(call, [operands[i] for i in moving], tangents)
        return results, [slope for result, slope in zip(results, slopes, strict=True) if is_float(result)]

    shapes = abstract_values(equation.invars)
    return moving, jax.make_jaxpr(derivative)(shapes, [shapes[i] for i in moving])


def _is_fixed_function(value: Any) -> bool:
    """Whether `value` is one of JAX's own functions, and closes over nothing."""
    in_jax = isinstance(value, FunctionType) and value.__code__.co_filename.startswith(JAX_SOURCE)
    return in_jax and not value.__closure__
