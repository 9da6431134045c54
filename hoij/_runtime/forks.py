"""Refusing to compute in a forked process. It has copies of XLA's queues without their threads, and would hang."""

import os

from hoij._errors import InputError

_first_process: int | None = None  # The id of the process in which hoij first used JAX. A forked process inherits it.


def check_not_forked() -> None:
    """Raise if this process was forked after hoij first used JAX. Call it before any use of JAX."""
    global _first_process
    _first_process = _first_process or os.getpid()
    if _first_process != os.getpid():
        raise InputError(
            "This process was forked from one that had already used JAX, which cannot run after a fork. Start workers "
            'with `multiprocessing.get_context("spawn")`, or use joblib.'
        )
