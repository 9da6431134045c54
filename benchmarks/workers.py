"""Runs a calibration study's problems side by side, one on each core."""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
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
    # If a worker is killed, this pool raises an error, where that of `multiprocessing` would wait for ever.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        yield from zip(names, pool.map(partial(on_one_thread, study), names), strict=True)
