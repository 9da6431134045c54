"""A user's function, traced once and cut loose from the arrays that it closes over.

Tracing checks the function before any solve. It also turns the arrays and numbers in its closure
into copies that are passed as arguments, so that later changes to them do not reach a fit, and a
function that differs only in those values compiles nothing new.
"""

import gc
import os
import traceback
import weakref
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.extend import core

from hoij._errors import PACKAGE, InputError
from hoij._problem.precision import ambient_dtype, precision

_ARITHMETIC = {"add", "sub", "mul", "div"}


@dataclass(frozen=True)
class _Program:
    """A jaxpr that equals any other with the same operations."""

    fingerprint: tuple[Any, ...]
    outputs: Any
    jaxpr: Any = field(compare=False)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Traced:
    """A callable pytree, whose leaves are the values that the function closed over."""

    constants: list[Any]
    program: _Program = field(metadata={"static": True})

    def __call__(self, *args: Any) -> Any:
        flat = jax.core.eval_jaxpr(self.program.jaxpr, [], *self.constants, *jax.tree.leaves(args))
        return self.program.outputs.unflatten(flat)


def trace(function: Callable[..., Any], name: str, *examples: Any, dtype: Any = np.float64) -> Traced:
    """Trace `function` at arguments shaped like `examples`. Errors call it `name`."""
    traced, cached = _trace_once(function, name, examples, dtype)
    # JAX remembers one conversion of each NumPy array for as long as any compiled function uses it,
    # whatever the precision. Ours must not be the user's rounded one, nor theirs be ours.
    if any(kind != dtype for kind in cached):
        jax.clear_caches()
        traced, cached = _trace_once(function, name, examples, dtype)
    if cached and ambient_dtype() != dtype:
        jax.clear_caches()
    return traced


def check_callable(function: Any, name: str, signature: str) -> None:
    if not callable(function):
        raise InputError(f"`{name}` is a {type(function).__name__}. Pass a JAX function {name}({signature}).")


def one_row(data: Any) -> Any:
    """The shapes of one row of `data`, as an example for `trace`."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), data)


def equations(jaxpr: Any) -> Iterator[Any]:
    """Every operation of a jaxpr, at any depth."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner)


def _trace_once(function: Callable[..., Any], name: str, examples: Any, dtype: Any) -> tuple[Traced, list[np.dtype]]:
    """The traced function, and the types of its NumPy constants that JAX still holds on to."""
    with precision(dtype):
        shapes = jax.tree.map(
            lambda leaf: jax.ShapeDtypeStruct(leaf.shape, jax.dtypes.canonicalize_dtype(leaf.dtype)), examples
        )
        try:
            closed, outputs = jax.make_jaxpr(lambda *args: function(*args), return_shape=True)(*shapes)
        except InputError:
            raise
        except Exception as error:
            raise _explain(error, name) from None
        if any(equation.primitive.name.startswith("custom_vjp") for equation in equations(closed.jaxpr)):
            raise InputError(
                f"`{name}` uses `jax.custom_vjp`, which forbids the forward-mode derivatives that the series "
                "needs. Define the rule with `jax.custom_jvp`, or use the plain function."
            )
        watched: list[Any] = []
        identity: list[Any] = []
        constants = [_copy(constant, watched) for constant in closed.consts]
        jaxpr = _hoist_numbers(_detach(closed.jaxpr, watched, identity), constants)
        program = _Program((str(jaxpr), *identity), jax.tree.structure(outputs), jaxpr)
    del closed
    if any(reference() is not None for reference in watched):
        gc.collect()
    held = [reference() for reference in watched]
    return Traced(constants, program), [array.dtype for array in held if array is not None]


def _copy(constant: Any, watched: list[Any]) -> Any:
    if isinstance(constant, np.ndarray) and constant.dtype.kind == "f":
        watched.append(weakref.ref(constant))
    if isinstance(constant, jax.Array) and jax.dtypes.issubdtype(constant.dtype, jax.dtypes.prng_key):
        return constant
    return np.array(constant)


def _detach(jaxpr: Any, watched: list[Any], identity: list[Any]) -> Any:
    """Copy the constants of inner jitted functions. `identity` collects what the jaxpr's text omits."""

    def detach(value: Any) -> Any:
        if type(value) is tuple:
            return tuple(map(detach, value))
        if not isinstance(value, core.ClosedJaxpr):
            return value
        inner = _detach(value.jaxpr, watched, identity)
        if inner is value.jaxpr and not value.consts:
            return value
        identity.append(object())  # Constants that stay in the code make it unlike any other.
        return core.ClosedJaxpr(inner, [_copy(constant, watched) for constant in value.consts])

    changed = []
    for equation in jaxpr.eqns:
        before = len(identity)
        params = {key: detach(value) for key, value in equation.params.items()}
        changed.append(equation.replace(params=params) if len(identity) > before else equation)
        kind = equation.primitive.name
        if "callback" in kind or (kind.startswith("custom_jvp") and equation.params.get("num_consts")):
            identity.append(object())  # Python code may hold data of its own.
    same = all(new is old for new, old in zip(changed, jaxpr.eqns, strict=True))
    return jaxpr if same else jaxpr.replace(eqns=changed)


def _hoist_numbers(jaxpr: Any, constants: list[Any]) -> Any:
    """Turn the floats in top-level arithmetic, such as a penalty's strength, into constants."""
    variables = list(jaxpr.constvars)

    def hoist(atom: Any) -> Any:
        if not isinstance(atom, core.Literal) or atom.aval.dtype.kind != "f":
            return atom
        constants.append(np.array(atom.val, atom.aval.dtype))
        variables.append(core.Var(atom.aval))
        return variables[-1]

    eqns = [
        equation.replace(invars=[hoist(atom) for atom in equation.invars])
        if equation.primitive.name in _ARITHMETIC
        else equation
        for equation in jaxpr.eqns
    ]
    return core.Jaxpr(
        [],
        [*variables, *jaxpr.invars],
        jaxpr.outvars,
        eqns,
        jaxpr.effects,
        jaxpr.debug_info.with_unknown_names(),
    )


def _explain(error: Exception, name: str) -> InputError:
    libraries = (PACKAGE, os.path.dirname(jax.__file__), os.path.dirname(np.__file__))
    frames = [f for f in traceback.extract_tb(error.__traceback__) if not f.filename.startswith(libraries)]
    where = f" at line {frames[-1].lineno} of {os.path.basename(frames[-1].filename)}" if frames else ""
    if isinstance(error, jax.errors.TracerArrayConversionError):
        return InputError(
            f"`{name}` hands one of its arguments to NumPy{where}, where JAX cannot follow it. Use `jax.numpy` "
            "and `jax.scipy` functions, and wrap an array in `jnp.asarray` before indexing it with an argument."
        )
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError):
        return InputError(
            f"`{name}` needs the concrete value of an argument{where}, as `if`, `float`, `math` and boolean masks "
            "do. Use `jnp.where` and `jax.numpy` functions."
        )
    cause = (str(error).splitlines() or [""])[0].rstrip(".")
    return InputError(
        f"`{name}` raised {type(error).__name__}{where}: {cause}. Check its arguments, and that their shapes "
        "are those that it expects."
    )
