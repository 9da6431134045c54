import gc
import os

# Two test workers already fill two cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "agg")

import jax
import pytest

# Tracing makes many objects and little garbage, and a worker's heap grows large.
gc.set_threshold(20_000, 20, 20)


@pytest.fixture
def compilations():
    """A list that grows by one for each XLA compilation."""
    events = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            events.append(details)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
