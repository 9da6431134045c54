"""A cache that is limited by the total size of its values."""

import threading
from collections.abc import Callable, Hashable
from typing import Generic, Protocol, TypeVar


class HasSize(Protocol):
    size: int


Value = TypeVar("Value", bound=HasSize)


class RecentlyUsed(Generic[Value]):
    """Keeps the most recently used values whose sizes add up to at most `capacity`. Threads may share it.

    A value may learn its size after it is made. That size counts from when the next value is added.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self._values: dict[Hashable, Value] = {}  # The least recently used comes first.
        self._lock = threading.Lock()

    def get(self, key: Hashable, make: Callable[[], Value]) -> Value:
        """The value for `key`, from `make` if none is kept. Threads that ask at once get the same value."""
        with self._lock:
            if (value := self._values.pop(key, None)) is None:
                self._release()
                value = make()
            self._values[key] = value
            return value

    def _release(self) -> None:
        """Drop the least recently used values until the rest are within the capacity."""
        total = 0
        for key, value in reversed(list(self._values.items())):
            total += value.size
            if total > self.capacity:
                del self._values[key]
