"""Limits BLAS to one thread while many small matrix operations run."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import Any

_MOST_SERIAL_SIZE = 500  # Rows of a square matrix. A larger factorization gains from threads.


class _Limit:
    """The limit belongs to the whole process. The first thread to need it sets it, and the last one lifts it."""

    lock, users, restore = threading.Lock(), 0, ExitStack()


@contextmanager
def serial_blas(size: int) -> Iterator[None]:
    """Within this context BLAS uses one thread, unless `size`, the matrices' rough number of rows, is large.

    NumPy and SciPy each have a pool of threads, which spin after a call. Used in turn, they treble a small job's time.
    """
    if size > _MOST_SERIAL_SIZE:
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
