"""One batch of refits in progress, and the calls that evaluate any subset of it."""

import threading
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from hoij._inputs.arrays import join, take_rows
from hoij._problem.devices import Kernel, Runner
from hoij._solve.centre import Centre

METHODS = np.array(["series", "corrected", "solved", "failed"])
SERIES, CORRECTED, SOLVED, FAILED = range(4)


class Outcome(NamedTuple):
    """Finished refits, in the fit's coordinates."""

    ids: np.ndarray
    z: np.ndarray
    error: np.ndarray
    method: np.ndarray


class Cancelled(Exception):
    """Ends a worker whose caller has stopped."""


@dataclass
class Job:
    """What every batch of one call shares."""

    centre: Centre
    fast: Runner  # In the fit's working precision.
    exact: Runner  # In float64.
    size: int
    aim: float
    noise: np.ndarray  # What `fast` adds to a step by rounding, in theta's units.
    stopped: threading.Event = field(default_factory=threading.Event)


@dataclass
class Batch:
    job: Job
    weights: Any
    count: int
    _placed: tuple[Any, Any] = field(default=(None, None), init=False)

    def run(self, kernel: Kernel, which: np.ndarray, *each: np.ndarray, **options: Any) -> Any:
        """Evaluate a kernel for the refits `which`, compacted so that finished ones cost nothing."""
        runner = options.pop("runner", self.job.fast)
        size = runner.shrink(options.pop("size", self.job.size), len(which))
        parts = []
        for start in range(0, len(which), size):
            if self.job.stopped.is_set():
                raise Cancelled
            part = slice(start, start + size)
            outputs = runner.refits(kernel, self._place(runner, which[part], size), *take_rows(each, part), **options)
            parts.append(take_rows(outputs, slice(len(which[part]))))
        return parts[0] if len(parts) == 1 else join(parts)

    def _place(self, runner: Runner, which: np.ndarray, size: int) -> Any:
        key = (runner, size, which.tobytes())
        if self._placed[0] != key:
            weights = self.weights if len(which) == self.count else take_rows(self.weights, which)
            self._placed = (key, runner.place_weights(weights, size))
        return self._placed[1]


@dataclass
class SizedBatch(Batch):
    """A batch whose errors can be measured."""

    distance: np.ndarray  # The norm of w - 1.
    convex: np.ndarray  # Any root is the right one.

    def size(self, z: np.ndarray, which: np.ndarray) -> np.ndarray:
        return self.job.centre.scale.size(z, self.distance[which])
