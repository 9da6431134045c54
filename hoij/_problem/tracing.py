"""A user's function, traced once and cut loose from the arrays that it closes over.

Tracing checks the function before any solve. It also turns the arrays and numbers in its closure
into copies that are passed as arguments, so that later changes to them do not reach a fit, and a
function that differs only in those values compiles nothing new.
"""

import gc
import os
import traceback
import weakref
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._errors import PACKAGE, InputError, first_line
from hoij._jaxpr.capture import Capture
from hoij._jaxpr.draws import has_64_bit_draws, other_draws, with_draws_of
from hoij._jaxpr.forward import differentiated, looped_inputs, reversible
from hoij._jaxpr.gamma import quick_derivatives
from hoij._jaxpr.incomplete import shape_derivatives
from hoij._jaxpr.literals import hoist_numbers
from hoij._jaxpr.rewriting import rewritten
from hoij._jaxpr.smoothness import JAX_SOURCE
from hoij._jaxpr.solvers import failing_softly, reverse_only_remedy
from hoij._runtime.precision import ambient_dtype, precision

_Function = Callable[..., Any]

NO_DERIVATIVE = (NotImplementedError, TypeError, ValueError)  # What JAX raises for an operation without a rule.


@dataclass(frozen=True)
class _Program:
    """A jaxpr that equals any other that is proved to compute the same."""

    digest: str  # A hash of the operations. See `Capture`.
    token: object  # None, or a unique object if the program depends on something that its digest does not cover.
    outputs: Any  # The tree structure of the function's value.
    jaxpr: Any = field(compare=False)
    embedded: list[Any] = field(compare=False)  # The constants of inner functions and of derivative rules.
    looped: frozenset[int] = field(compare=False)  # The inputs that have no reverse-mode derivative of their own.


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True)
class Traced:
    """A callable pytree, whose leaves are the values that the function closed over."""

    constants: list[Any]
    program: _Program

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """Split the function into its constants, which are the leaves, and its program.

        Caches, JAX's among them, keep the structures of trees long after a fit has gone. A program that no later one
        can equal is of no use to them, and may hold large arrays, so they get only a weak reference to it.
        """
        return self.constants, self.program if self.program.token is None else weakref.ref(self.program)

    @classmethod
    def tree_unflatten(cls, program: Any, constants: Iterable[Any]) -> "Traced":
        return cls(list(constants), program if isinstance(program, _Program) else program())

    def __call__(self, *args: Any) -> Any:
        function = reversible(partial(jax.core.eval_jaxpr, self.program.jaxpr, []), self.program.looped)
        return self.program.outputs.unflatten(function(*self.constants, *jax.tree.leaves(args)))


def trace(function: _Function, name: str, *examples: Any, dtype: DTypeLike = np.float64) -> Traced:
    """Trace `function` at arguments shaped like `examples`. Errors call it `name`.

    If the user's code runs in float32, the traced function keeps the random draws that it makes there.
    """
    traced = _trace_afresh(function, name, examples, dtype)
    if ambient_dtype() == np.float64 or not has_64_bit_draws(traced.program.jaxpr):
        return traced
    float32, float64 = _trace_afresh(function, name, examples, np.float32).program, traced.program
    with precision():
        jaxpr = with_draws_of(float32.jaxpr, float64.jaxpr, name)
    return Traced(traced.constants, replace(float64, digest=float64.digest + float32.digest, jaxpr=jaxpr))


def _trace_afresh(function: _Function, name: str, examples: Any, dtype: DTypeLike) -> Traced:
    """Trace `function`, and clear JAX's caches if they hold its arrays in the wrong precision.

    JAX remembers one conversion of each NumPy array for as long as any compiled function uses it, whatever the
    precision. This trace must not get the user's rounded conversion, nor the user's code get this trace's.
    """
    try:
        traced, cached = _trace_once(function, name, examples, dtype)
        stale = any(kind != dtype for kind in cached)
    except InputError as error:
        if not (stale := "the same dtypes" in str(error)):  # A stale array of indices raises this error.
            raise
    if stale:
        jax.clear_caches()
        traced, cached = _trace_once(function, name, examples, dtype)
    if cached and ambient_dtype() != dtype:
        jax.clear_caches()
    return traced


def restore_closure(in_float32: Any, now: Any, original: Any) -> None:
    """Give functions just traced in float32 the values that they closed over at the fit.

    Each argument is a pytree of the same functions. `in_float32` is changed in place, `now` was traced in float64 just
    now, and `original` was traced at the fit.
    """

    def traced(tree: Any) -> list[Traced]:
        nodes = jax.tree.leaves(tree, lambda node: isinstance(node, Traced))
        return [node for node in nodes if isinstance(node, Traced)]

    def arrays(tree: Any) -> list[np.ndarray]:
        every = (array for function in traced(tree) for array in (*function.constants, *function.program.embedded))
        return [array for array in every if isinstance(array, np.ndarray)]

    if any(has_64_bit_draws(function.program.jaxpr) for function in traced(original)):
        raise other_draws("The problem's function")
    same_code = all(a.program.digest == b.program.digest for a, b in zip(traced(now), traced(original), strict=True))
    if same_code and all(map(np.array_equal, arrays(now), arrays(original))):
        return
    if not same_code or [array.shape for array in arrays(in_float32)] != [array.shape for array in arrays(original)]:
        raise InputError(
            "The problem's function must be traced again for float32, but a variable that it uses has changed since "
            "the fit. Fit again, or make this call under `jax.enable_x64(True)` on a float64 fit."
        )
    for target, source in zip(arrays(in_float32), arrays(original), strict=True):
        target[...] = source


@contextmanager
def differentiating() -> Iterator[None]:
    """Wrap the first derivatives of a problem's function, so that an operation with none gives a clear error."""
    try:
        yield
    except NO_DERIVATIVE as error:
        raise InputError(
            f"JAX cannot differentiate the problem's function: {first_line(error)}. "
            "Replace that operation, or give it a rule with `jax.custom_jvp`."
        ) from None


def call(function: Any, arguments: Any) -> Any:
    """The kernel for a callable pytree, with a tuple of arguments for each row."""
    return function(*arguments)


def check_callable(function: Any, name: str, signature: str) -> None:
    if not callable(function):
        raise InputError(f"`{name}` is a {type(function).__name__}. Pass a function {name}({signature}).")


def one_row(data: Any) -> Any:
    """Zeros with the shapes and types of one row of `data`, as an example for `trace`."""
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape[1:], leaf.dtype), data)


def _trace_once(function: _Function, name: str, examples: Any, dtype: DTypeLike) -> tuple[Traced, list[np.dtype]]:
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
            raise explain(error, name) from None
        if reverse_only := differentiated(closed.jaxpr, lambda each: each.primitive.name.startswith("custom_vjp")):
            raise InputError(
                f"`{name}` uses `jax.custom_vjp`, which forbids the forward-mode derivatives that the series "
                f"needs. {reverse_only_remedy(reverse_only.popitem()[1])}"
            )
        capture = Capture()
        constants = [capture.copy(constant) for constant in closed.consts]
        jaxpr = capture.jaxpr(rewritten(hoist_numbers(closed.jaxpr, constants), failing_softly))
        jaxpr = rewritten(jaxpr, lambda equation: quick_derivatives(equation) or shape_derivatives(equation))
        token = None if capture.understood and not capture.embedded else object()
        structure = jax.tree.structure(outputs)
        program = _Program(capture.digest, token, structure, jaxpr, capture.embedded, looped_inputs(jaxpr))
    del closed
    if any(reference() is not None for reference in capture.originals):
        gc.collect()
    held = [reference() for reference in capture.originals]
    return Traced(constants, program), [array.dtype for array in held if array is not None]


def explain(error: Exception, name: str) -> InputError:
    """An `InputError` that says why the user's function `name` raised `error`, and where."""
    libraries = (PACKAGE, JAX_SOURCE, os.path.dirname(np.__file__))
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
    return InputError(
        f"`{name}` raised {type(error).__name__}{where}: {first_line(error)}. Check its arguments, and that their "
        "shapes are those that it expects."
    )
