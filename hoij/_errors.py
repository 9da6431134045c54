"""The two errors, the one warning, and the helpers that word them."""

import importlib
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable
from types import FrameType, ModuleType
from typing import Any

PACKAGE = os.path.dirname(__file__) + os.sep


class InputError(ValueError):
    """An argument cannot be used as given."""


class FitError(RuntimeError):
    """The problem has no unique, finite, smooth root."""


class AccuracyWarning(UserWarning):
    """A result was computed, but part of it is missing or in doubt."""


def warn(message: str) -> None:
    """Issue an `AccuracyWarning` that points at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, AccuracyWarning, stacklevel=level)


def listed(items: Iterable[Any], most: int = 8) -> str:
    """Name the first few items and count the rest."""
    items = list(items)
    shown = ", ".join(str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def first_line(error: Exception) -> str:
    """The first line of another library's error message, with no full stop, to quote within one of hoij's."""
    return (str(error).splitlines() or [type(error).__name__])[0].rstrip(".")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"`{name}` is {value!r}. Choose one of {', '.join(map(repr, choices))}.")


def check_count(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int, or raise unless it is a whole number from `low` to `high`, both included."""
    whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not whole or value < low or (high is not None and value > high):
        span = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise InputError(f"`{name}` is {value!r}. Pass a whole number {span}.")
    return int(value)


def check_between(name: str, value: Any, low: float, high: float, *, closed: bool = False) -> float:
    """Return `value` as a float, or raise unless it lies in (low, high), or in [low, high) if `closed`."""
    try:
        number = float("nan") if isinstance(value, str) else float(value)
    except (TypeError, ValueError):
        number = float("nan")
    if not (low < number < high or (closed and number == low)):
        raise InputError(f"`{name}` is {value!r}. Pass a number in {'[' if closed else '('}{low:g}, {high:g}).")
    return number


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        name = module.partition(".")[0]
        package = "scikit-learn" if name == "sklearn" else name
        raise ImportError(
            f"This feature needs {package}. Run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a checkout of hoij.'
        ) from error
