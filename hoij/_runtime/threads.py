"""Works ahead in threads, and keeps BLAS's own threads out of thin products.

Threads help because JAX and NumPy release the interpreter's lock while they compute.
"""

import os
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._runtime.devices import aligned_empty, has_accelerator
from hoij._runtime.precision import with_these_settings

_MAX_WORKERS = 8  # The most batches that are under way at once, however many cores there are.
_SERIAL_PRODUCT = 2**18  # Multiplications below which OpenBLAS stays on one thread.


def workers(mesh: Mesh | None) -> int:
    """How many batches to have under way at once. On a CPU, a single batch does not fill the cores."""
    if mesh is not None or has_accelerator():
        return 1
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return min(cores, _MAX_WORKERS)


def ahead(
    function: Callable[[Any], Any], items: Iterable[Any], count: int, stop: Callable[[], None] = lambda: None
) -> Generator[Any, None, None]:
    """`map(function, items)`, with `count` threads working ahead. `stop` is called if the caller leaves early."""
    pending: deque[Future[Any]] = deque()
    pool, function = ThreadPoolExecutor(count, "hoij"), with_these_settings(function)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            if len(pending) >= 2 * count:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    except BaseException:
        stop()
        raise
    finally:
        pool.shutdown(cancel_futures=True)


def on_the_side(function: Callable[..., Any], *args: Any, **keywords: Any) -> Any:
    """Call `function` in another thread and wait for it, with NumPy's floating-point errors ignored.

    Its kernels then run at once, even if this thread is tracing a program and would add them to that.
    """
    with ThreadPoolExecutor(1, "hoij") as pool:
        return pool.submit(with_these_settings(np.errstate(all="ignore")(function)), *args, **keywords).result()


def one_ahead(items: Iterator[Any]) -> Iterator[Any]:
    """Yield each item only once the next has been made. A device then has its next program while the host waits."""
    pending: deque[Any] = deque()
    for item in items:
        pending.append(item)
        if len(pending) > 1:
            yield pending.popleft()
    yield from pending


def inner_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """`left.T @ right` for two arrays of many rows and few columns, without BLAS threads, as `product` explains."""
    block = _SERIAL_PRODUCT // (left.shape[1] * right.shape[1])
    if not 32 <= block < len(left):
        return left.T @ right
    whole = len(left) - len(left) % block
    first, second = (each[:whole].reshape(-1, block, each.shape[1]) for each in (left, right))
    return (first.mT @ second).sum(axis=0) + left[whole:].T @ right[whole:]


def product(rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """`rows @ matrix`, in blocks of rows that are too small for BLAS to use threads on.

    A thin product gains nothing from BLAS threads, which then spin and slow XLA down.
    """
    block = _SERIAL_PRODUCT // max(matrix.size, 1)
    if rows.ndim != 2 or not 32 <= block < len(rows):
        return rows @ matrix
    whole, matrix = len(rows) - len(rows) % block, np.ascontiguousarray(matrix)
    result = aligned_empty((len(rows), matrix.shape[1]), np.result_type(rows, matrix))
    blocks = rows[:whole].reshape(-1, block, len(matrix))
    np.matmul(blocks, matrix, out=result[:whole].reshape(-1, block, matrix.shape[1]))
    result[whole:] = rows[whole:] @ matrix
    return result
