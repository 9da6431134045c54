"""Running many small matrix operations on one thread."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_SMALL = 500  # A larger factorization gains from threads.


class _Limit:
    """The setting belongs to the process. The first thread to need it sets it, and the last one restores it."""

    lock, users, restore = threading.Lock(), 0, ExitStack()


@contextmanager
def serial_blas(size: int) -> Iterator[None]:
    """For matrices of about this size.

    NumPy and SciPy each have a pool of threads, which spin after a call. Used in turn, they treble a small job's time.
    """
    if size > _SMALL:
        yield
        return
    with _Limit.lock:
        if not _Limit.users:
            _Limit.restore.enter_context(_libraries().limit(limits=1))
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.restore.close()


@cache
def _libraries() -> Any:
    from threadpoolctl import ThreadpoolController  # Finding the libraries takes a few milliseconds.

    return ThreadpoolController().select(user_api="blas")
