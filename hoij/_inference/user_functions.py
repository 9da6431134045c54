"""A statistic or a held-out loss, which may be any Python function. If JAX cannot trace it, it runs on the host."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import jax

from hoij._errors import InputError
from hoij._jaxpr.rewriting import equations
from hoij._problem.tracing import Traced, explain, trace
from hoij._runtime.precision import precision, without_numpy_warnings


class OnHost:
    """A function that is called for one value at a time, with NumPy arguments."""

    def __init__(self, function: Callable[..., Any], name: str) -> None:
        self._function, self._name, self._in_float64 = function, name, True

    def __call__(self, *args: Any, may_fail: bool = False) -> Any:
        """If it `may_fail`, an argument out of its range gives None, as it would give NaN in JAX."""
        with without_numpy_warnings():
            if self._in_float64:
                with suppress(Exception), precision():
                    return jax.block_until_ready(self._function(*args))
            try:  # A callback's thread does not share that precision, and its result may then have the wrong type.
                value = jax.block_until_ready(self._function(*args))
            except (InputError, FloatingPointError):
                raise
            except Exception as error:
                if may_fail and isinstance(error, ValueError | ArithmeticError):
                    return None
                raise explain(error, self._name) from None
        self._in_float64 = False
        return value


def prepared(traceable: Callable[..., Any], plain: Callable[..., Any], name: str, *examples: Any) -> Traced | OnHost:
    """`traceable` and `plain` wrap the user's function, for JAX's arrays and for NumPy's.

    A function that is simply wrong is left to the host too, where its first call says why.
    """
    try:
        traced = trace(traceable, name, *examples)
    except InputError:
        return OnHost(plain, name)
    calls_back = any("callback" in each.primitive.name for each in equations(traced.program.jaxpr))
    return OnHost(jax.jit(traceable), name) if calls_back else traced
