"""Runs a calibration study's problems side by side, one on each core."""

import multiprocessing
import sys
from functools import partial

from threadpoolctl import threadpool_limits


def on_one_thread(study, name):
    with threadpool_limits(1):
        return study(name)


def studied(study, problems):
    """Yields each name among `problems` that the command line selects, with `study(name)`."""
    names = [name for name in problems if any(text in name for text in sys.argv[1:] or [""])]
    if not names:
        sys.exit(f"Choose from: {'; '.join(problems)}")
    with multiprocessing.get_context("spawn").Pool() as pool:
        yield from zip(names, pool.imap(partial(on_one_thread, study), names), strict=True)
        pool.close()  # Leaving the block kills the workers, before they can release their semaphores.
        pool.join()
