"""How problems and results are pickled. docs/saving.md gives the format, which every later release must open."""

import copy
import copyreg
import io
import pickle
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import reduce
from importlib import import_module
from types import ModuleType
from typing import Any

from hoij._errors import InputError

FORMAT = 2  # The version of the format that this release writes, and the newest that it reads.
# A problem is stored as the name of a *maker* and its arguments, and is opened by calling that maker. A name stands for
# the public function of that name, unless an adapter has registered another function for it here.
PRIVATE_MAKERS: dict[str, Callable[..., Any]] = {}


def check_format(state: dict[str, Any]) -> None:
    if state["format"] > FORMAT:
        raise InputError(
            f"This object was stored in format {state['format']}, and this version of hoij reads up to format "
            f"{FORMAT}. Upgrade hoij."
        )


def maker_named(name: str) -> Callable[..., Any]:
    """The function that rebuilds a problem which was stored under this name, such as "models.glm"."""
    return PRIVATE_MAKERS.get(name) or reduce(getattr, name.split("."), import_module("hoij"))  # type: ignore[return-value]


def pickle_by_public_name(cls: type) -> None:
    """Make pickles of this class's instances name it as an attribute of `hoij`, so that its code is free to move.

    Pickle would use the class's `__module__`. That must stay true, since `inspect` and `doctest` find the source by it.
    """

    def reduced(value: Any) -> tuple[Any, ...]:
        if isinstance(value, tuple):
            return PublicClass(cls), tuple(value)
        return object.__new__, (PublicClass(cls),), value.__getstate__()

    copyreg.pickle(cls, reduced)


class PublicClass:
    """Stands for a public class in what `__reduce__` returns. In the pickle it is `getattr(hoij, name)`."""

    def __init__(self, cls: type) -> None:
        self._cls = cls

    def __call__(self, *args: Any) -> Any:
        """`copy` calls what `__reduce__` returns without pickling it."""
        return self._cls(*args)

    def __reduce__(self) -> tuple[Any, ...]:
        return getattr, (_Package(), self._cls.__name__)


class _Package:
    """Stands for the module `hoij` in a pickle, which imports it when it is opened."""

    def __reduce__(self) -> tuple[Any, ...]:
        return import_module, ("hoij",)


class Sealed:
    """Holds objects of the user's, or of another library, that only predictions need.

    They are pickled separately from the fit, and unpickled when they are first used. So a fit can be stored even if
    they cannot be, and it opens even where they do not.
    """

    def __init__(self, value: Any = None, *, data: bytes | None = None) -> None:
        self._value, self._data = value, data

    def stored(self) -> bytes | None:
        """The contents as a pickle, or None if they cannot be pickled."""
        if self._value is None:
            return self._data
        cloudpickle = sys.modules.get("cloudpickle")  # It stores a lambda, for a user who has it.
        for pickler in [_ModulePickler] + ([cloudpickle.Pickler] if cloudpickle else []):
            with suppress(Exception), io.BytesIO() as file:
                pickler(file, pickle.DEFAULT_PROTOCOL).dump(self._value)
                return file.getvalue()
        return None

    def opened(self, subject: str) -> Any:
        """The contents, which are unpickled on the first call. `subject` describes them in an error message."""
        if self._value is None and self._data is None:
            raise InputError(
                f"This fit was stored without {subject}, which `pickle` could not write. Fit again to predict. To "
                "store such a fit whole, use `cloudpickle`, or functions that are defined at the top of a module."
            )
        try:
            self._value = pickle.loads(self._data) if self._value is None and self._data else self._value
        except Exception as error:
            raise InputError(
                f"This fit was stored with {subject}, which cannot be opened here ({error}). Define or install what "
                "is missing, or fit again."
            ) from None
        return self._value


def snapshot(value: Any) -> Any:
    """A deep copy that the user's later changes do not reach, or `value` itself if, like a module, it has none."""
    with suppress(Exception):
        return copy.deepcopy(value)
    return value


class _ModulePickler(pickle.Pickler):
    """A pickler that stores modules by name, since a formula may refer to one."""

    def reducer_override(self, value: Any) -> Any:
        return (import_module, (value.__name__,)) if isinstance(value, ModuleType) else NotImplemented
