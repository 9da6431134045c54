"""How problems and results are pickled. docs/saving.md gives the format, which every later release must open."""

from collections.abc import Callable
from functools import reduce
from importlib import import_module
from typing import Any

from hoij._errors import InputError

FORMAT = 2
# What makes a stored problem again, if that is not the public function of the same name.
PRIVATE_MAKERS: dict[str, Callable[..., Any]] = {}


def check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise InputError(
            f"This object was stored in format {state['format']}, and this version of hoij reads up to format "
            f"{FORMAT}. Upgrade hoij."
        )


def maker_named(name: str) -> Callable[..., Any]:
    return PRIVATE_MAKERS.get(name) or reduce(getattr, name.split("."), import_module("hoij"))  # type: ignore[return-value]
