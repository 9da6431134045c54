"""What a traced function of theta and the weights w shows: about what it costs, and whether it can have a kink.

Costs come from counting operations and never from a clock, so that the same job always takes the same path.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax.extend import core

from hoij._jaxpr.rewriting import marks
from hoij._jaxpr.smoothness import CALLS, is_smooth

# Seconds on one CPU core. They are approximate, and decide only how fast a job runs.
ARITHMETIC_SECONDS = 0.5e-9  # For one value of a fused elementwise operation.
MULTIPLY_ADD_SECONDS = 0.15e-9  # For one multiplication and addition in a matrix product.
MOVE_SECONDS = 3e-9  # For one value that is gathered or joined, which breaks up fusion.
SPECIAL_SECONDS = 12e-9  # For one exponential, logarithm or the like.
GAMMA_SECONDS = 200e-9  # For the log-gamma function or its like, with its derivatives.

_SHORT_PROGRAM = 60  # With up to this many operations, most of the compiling goes to what every kernel needs.
# The call that minimises out local parameters, and the cost of its search in evaluations of its loop's body. No
# derivative passes through that search. Its comparisons are no kinks, since a strict minimum is as smooth as its
# objective, which the program also evaluates outside the call.
_INNER_NEWTON, _INNER_NEWTON_STEPS = "inner_newton", 0.7
_INNER_NEWTON_COPIES = 6  # Derivatives make about so many copies of any other operation, which all must be compiled.
_SPECIAL = {"exp", "expm1", "log", "log1p", "logistic", "tanh", "pow", "sin", "cos", "erf", "erfc"}
_GAMMA = {"lgamma", "digamma", "polygamma", "igamma", "igammac", "regularized_incomplete_beta"}
_MOVES = {"gather", "scatter", "scatter-add", "concatenate", "dynamic_slice", "cumsum"}


class Profile(NamedTuple):
    """The cost and smoothness of one pass over the data, for one refit."""

    footprint: int  # About how many values the pass holds in memory.
    residual_seconds: float  # The time to evaluate the equation.
    product_seconds: float  # The time that a product with the Jacobian adds.
    operations: int  # The length of the program, which decides how long it takes to compile.
    width: float  # The values that one operation handles, on average. In a scan over numbers they are few.
    smooth: bool  # The function is proved to have no kink in theta.

    @property
    def length(self) -> float:
        """How many times longer the function takes to compile than a short loss."""
        return max(1, self.operations / _SHORT_PROGRAM)


def profile_of(function: Callable[..., Any], *shapes: Any, differentiated: bool) -> Profile:
    """The profile of `function(..., theta, w)`, or of its gradient if it is `differentiated`."""
    jaxpr = jax.make_jaxpr(function)(*shapes).jaxpr
    theta, w = jaxpr.invars[-2:]
    tally, sweeps = _Tally(), 2 if differentiated else 1
    tally.add(jaxpr, moving={theta}, weighted={w}, repeats=1)
    return Profile(
        footprint=max(sweeps * tally.values // 4, w.aval.size),  # Fusion keeps most values out of memory.
        residual_seconds=sweeps * tally.arithmetic + tally.special,
        product_seconds=sweeps * tally.arithmetic,
        operations=sweeps * tally.operations,
        width=tally.values_run / max(tally.operations_run, 1),
        smooth=tally.smooth,
    )


@dataclass
class _Tally:
    """Sums over the operations that theta or the weights reach. The rest is shared by a whole batch."""

    values: int = 0  # The number of output values, with a loop's body counted once.
    arithmetic: float = 0.0  # The seconds spent on arithmetic and on moving values.
    special: float = 0.0  # The further seconds spent on special functions.
    operations: int = 0  # The number of operations, with a loop's body counted once.
    values_run: int = 0  # The number of output values, over every turn of a scan.
    operations_run: int = 0  # The number of operations, over every turn of a scan.
    smooth: bool = True

    def add(self, jaxpr: Any, moving: set[Any], weighted: set[Any], repeats: int) -> None:
        """Count the operations of a jaxpr that runs `repeats` times.

        `moving` holds the variables that depend on theta, and `weighted` those that depend on the weights. Both grow.
        """
        for equation in jaxpr.eqns:
            moves, weighs = marks(equation.invars, moving), marks(equation.invars, weighted)
            if not any(moves + weighs):
                continue
            moving.update(equation.outvars if any(moves) else ())
            weighted.update(equation.outvars if any(weighs) else ())
            self.smooth &= is_smooth(equation, moves)
            inner_jaxprs = list(core.jaxprs_in_params(equation.params))
            is_search = equation.params.get("name") == _INNER_NEWTON
            tally = _Tally() if is_search else self
            for inner in inner_jaxprs:
                marked = [_inner_marks(equation, inner, outer) for outer in (moves, weighs)]
                tally.add(inner, marked[0], marked[1], repeats * equation.params.get("length", 1))
            if is_search:
                self.special += _INNER_NEWTON_STEPS * (tally.arithmetic + tally.special)
                self.values += tally.values
                self.operations += tally.operations // _INNER_NEWTON_COPIES
            if not inner_jaxprs:
                self._count(equation, repeats)

    def _count(self, equation: Any, repeats: int) -> None:
        name = equation.primitive.name
        values = sum(getattr(out.aval, "size", 0) for out in equation.outvars)
        self.values += values
        self.operations += 1
        self.values_run += repeats * values
        self.operations_run += repeats
        if name == "dot_general":
            summed = math.prod(equation.invars[0].aval.shape[k] for k in equation.params["dimension_numbers"][0][0])
            self.arithmetic += repeats * values * summed * MULTIPLY_ADD_SECONDS
        self.arithmetic += repeats * values * (MOVE_SECONDS if name in _MOVES else ARITHMETIC_SECONDS)
        if name in _SPECIAL or name in _GAMMA:
            self.special += repeats * values * (GAMMA_SECONDS if name in _GAMMA else SPECIAL_SECONDS)


def _inner_marks(equation: Any, inner: Any, outer: list[bool]) -> set[Any]:
    """The inputs of the jaxpr `inner` that depend on the operands that `outer` marks.

    A plain call passes its operands on in order. In a loop or a branch, any input may reach any other.
    """
    if equation.primitive.name in CALLS and len(outer) == len(inner.invars):
        return {variable for variable, mark in zip(inner.invars, outer, strict=True) if mark}
    return set(inner.invars) if any(outer) else set()
