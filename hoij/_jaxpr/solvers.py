"""Making a solver within the user's function give NaN where it fails, so that a search can reject that trial point.

A solver may fail in two ways that would end the whole job. Its own `while_loop` may never stop. Or it may raise an
exception from compiled code, as diffrax, optimistix and lineax do through Equinox's `error_if`. Equinox's operations
are known here by their names. If one is renamed, its exception reaches the user, and no result is wrong.
"""

import os
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

from hoij._jaxpr.rewriting import SEALED, abstract_values, rewritten
from hoij._jaxpr.smoothness import is_float

# A loop is taken never to end once it has had so many turns, plus one for each entry of its largest array.
MOST_TURNS = 100_000
_ERROR_IF = "branched_error_if_impl"
# What to do about `jax.custom_vjp`, by a part of the path of the code that uses it. The first that applies is given.
_REVERSE_ONLY_REMEDIES = {
    "diffrax": "Pass `adjoint=diffrax.ForwardMode()` to `diffeqsolve`.",
    "optimistix": "Pass `adjoint=optimistix.ImplicitAdjoint()` to the solve, which is its default.",
    "jaxopt": "Use optimistix's solvers in place of JAXopt's.",
    os.path.join("jax", "experimental", "ode.py"): "Replace `odeint` by diffrax, with `adjoint=diffrax.ForwardMode()`.",
    os.path.join("equinox", "internal", "_loop"): "Pass `kind='lax'` to Equinox's loop, or use `jax.lax.while_loop`.",
}


def failing_softly(equation: Any) -> Callable[..., Any] | None:
    """The `rewriting.Replacement` for a user's function, which turns a failure into NaN in that one evaluation."""
    if equation.primitive.name == "while":
        programs = (rewritten(equation.params[key], failing_softly) for key in ("cond_jaxpr", "body_jaxpr"))
        return partial(_limited_loop, *programs, equation.params["cond_nconsts"], equation.params["body_nconsts"])
    if equation.primitive.name == "jit" and equation.params["name"] == _ERROR_IF:
        return core.jaxpr_as_fun(rewritten(equation.params["jaxpr"], _within_error_if))
    return None


def _within_error_if(equation: Any) -> Callable[..., Any] | None:
    """Equinox joins the flags of a whole batch, and then passes some arrays on unless that one flag is set."""
    if equation.primitive.name == "unvmap_any":
        return jnp.any
    if equation.primitive.name == "custom_jvp_call":
        count = len(equation.outvars)
        if abstract_values(equation.invars[count : count + 1]) == [jax.ShapeDtypeStruct((), bool)]:
            return lambda *operands: _spoiled(operands[:count], operands[count])
    return None


def without_exceptions(equation: Any) -> Callable[..., Any] | None:
    """The `rewriting.Replacement` for a whole kernel, which drops the checks that derivative rules have brought in.

    Such a check is lineax's test that a solution is finite. One that is not finite needs no other mark.
    """
    name = equation.primitive.name
    if name in SEALED:  # Its operations would otherwise be traced only as it is compiled.
        solve = jax.make_jaxpr(partial(equation.primitive.impl, **equation.params))(*abstract_values(equation.invars))
        return core.jaxpr_as_fun(rewritten(solve, without_exceptions))
    if name == "jit" and equation.params["name"] == _ERROR_IF:
        return core.jaxpr_as_fun(rewritten(equation.params["jaxpr"], _without_raising))
    return None


def _without_raising(equation: Any) -> Callable[..., Any] | None:
    """Within Equinox's `error_if`, the exception comes from a callback in the last branch of a `cond`."""
    branches = equation.params["branches"] if equation.primitive.name == "cond" else ()
    if branches and any(each.primitive.name == "pure_callback" for each in branches[-1].jaxpr.eqns):
        return lambda _, *operands: core.jaxpr_as_fun(branches[0])(*operands)
    return None


def reverse_only_remedy(equation: Any) -> str:
    """A sentence on how to do without the `jax.custom_vjp` that made this operation."""
    files = _files(equation)
    remedies = (remedy for part, remedy in _REVERSE_ONLY_REMEDIES.items() if any(os.sep + part in f for f in files))
    return next(remedies, "Define the rule with `jax.custom_jvp`, or use the plain function.")


def _limited_loop(goes_on: Any, body: Any, cond_count: int, body_count: int, *operands: Array) -> list[Array]:
    """A `while` operation that gives up. Its first operands are constants of the programs `goes_on` and `body`."""
    first = cond_count + body_count
    most = MOST_TURNS + max(each.size for each in operands)

    def active(values: list[Array]) -> Array:
        """A flag, or one for each of the loops that the user's own `vmap` has joined."""
        return core.jaxpr_as_fun(goes_on)(*operands[:cond_count], *values)[0]

    def unfinished(state: tuple[Array, list[Array]]) -> Array:
        return jnp.any(active(state[1])) & (state[0] < most)

    def turn(state: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
        turns, old = state
        new = core.jaxpr_as_fun(body)(*operands[cond_count:first], *old)
        if goes_on.out_avals[0].ndim:  # The flags' axes come first in every array.
            flags = active(old)
            new = [jnp.where(flags.T, a.T, b.T).T for a, b in zip(new, old, strict=True)]
        return turns + 1, new

    turns, values = jax.lax.while_loop(unfinished, turn, (jnp.int32(0), list(operands[first:])))
    return _spoiled(values, turns >= most)


LIMITED_LOOP = _limited_loop.__name__  # The name of the call that holds each of the user's loops.


def _spoiled(values: Any, failed: Array) -> list[Array]:
    """Arrays whose floats, and the derivatives of those, are NaN if the solver has `failed`."""
    return [each * jnp.where(failed, jnp.nan, 1).astype(each.dtype) if is_float(each) else each for each in values]


def _files(equation: Any) -> list[str]:
    """The source files of the calls that made an operation."""
    return [frame.file_name for frame in getattr(equation.source_info.traceback, "frames", ())]
