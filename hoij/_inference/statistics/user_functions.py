"""Calling a user's statistic or held-out loss, which may be any Python function.

A function that JAX can trace is compiled. Any other is called on the host, for one value at a time.
"""

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

from hoij._errors import InputError, warn
from hoij._jaxpr.rewriting import equations
from hoij._problem.tracing import Traced, explain, trace
from hoij._runtime.precision import precision, without_numpy_warnings


class OnHost:
    """A user's function that is called for one value at a time, with NumPy arguments.

    It runs with JAX in float64 until that fails and the user's own precision succeeds. `name` is its name in messages.
    """

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self._name, self._in_float64 = function, name, True

    def __call__(self, *args: Any, may_fail: bool = False) -> Any:
        """Call the function. With `may_fail`, an argument out of its range gives None, where JAX would give NaN."""
        with without_numpy_warnings():
            if self._in_float64:
                with suppress(Exception), precision():
                    return jax.block_until_ready(self._function(*args))
            # The thread of a JAX callback does not share `precision()`, so its result may have had the wrong type.
            try:
                value = jax.block_until_ready(self._function(*args))
            except (InputError, FloatingPointError):
                raise
            except Exception as error:
                if may_fail and isinstance(error, ValueError | ArithmeticError):
                    return None
                raise explain(error, self._name) from None
        self._in_float64 = False
        return value


def requires(function: Any, count: int) -> bool:
    """Whether a function has `count` positional arguments with no default. One that hides its signature has not."""
    return sum(each.default is each.empty for each in _positional(function)) >= count


def review_default_weights(statistic: Any) -> None:
    """Warn if a statistic seems to expect the weights, and will not get them since that argument has a default."""
    for second in _positional(statistic)[1:2]:
        if second.default is None and second.name in ("w", "weights", "sample_weight"):
            warn(
                f"`statistic` does not get the refit's weights, since its argument `{second.name}` has a default. Its "
                "standard error then misses the rows' own variation. Remove `=None`."
            )


def _positional(function: Any) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]


def prepared(traceable: Callable[..., Any], on_host: Callable[..., Any], name: str, *examples: Any) -> Traced | OnHost:
    """The user's function, traced at the arguments `examples` if that is possible, and otherwise run on the host.

    `traceable` wraps the function for JAX's arrays, and `on_host` for NumPy's. A function that is simply wrong is left
    to the host too, where its first call says why.
    """
    try:
        traced = trace(traceable, name, *examples)
    except InputError:
        return OnHost(on_host, name)
    calls_back = any("callback" in each.primitive.name for each in equations(traced.program.jaxpr))
    return OnHost(jax.jit(traceable), name) if calls_back else traced
