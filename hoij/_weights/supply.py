"""Getting a set's weight vectors to the devices: sent from the host, or made there."""

from typing import Any

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._problem.runner import Runner
from hoij._weights.sets import Weights


class Supply:
    """The source of one job's weight vectors. If the set has a `maker`, it keeps that on each runner's devices."""

    def __init__(self, weights: Weights) -> None:
        self.weights, self.maker = weights, weights.maker()
        self._makers: dict[Runner, Any] = {}

    def batch(self, ids: np.ndarray) -> "BatchWeights":
        return BatchWeights(self, ids)

    def made(self, runner: Runner, ids: np.ndarray, size: int, floating: bool) -> Any:
        """The vectors `ids`, made on the runner's devices and padded to `size`. With `floating`, counts are floats."""
        if runner not in self._makers:
            self._makers[runner] = runner.devices.keep(self.maker)
        return runner.make_weights(self._makers[runner], ids, size, floating=floating)


class BatchWeights:
    """The vectors of one batch. It remembers the part that was last placed, which each step of a phase asks for."""

    def __init__(self, supply: Supply, ids: np.ndarray) -> None:
        self._supply, self._ids = supply, ids
        self.on_host = supply.weights.batch(ids) if supply.maker is None else None
        self._last: tuple[Any, Any] = (None, None)

    def placed(self, runner: Runner, part: np.ndarray, size: int, floating: bool) -> Any:
        """The vectors at the positions `part` of this batch, on the devices, as `Runner.place_weights` gives them."""
        key = (runner, size, floating, part.tobytes())
        if self._last[0] != key:
            self._last = (key, self._place(runner, part, size, floating))
        return self._last[1]

    def _place(self, runner: Runner, part: np.ndarray, size: int, floating: bool) -> Any:
        if self.on_host is None:
            return self._supply.made(runner, self._ids[part], size, floating)
        weights = self.on_host if len(part) == len(self._ids) else take_rows(self.on_host, part)
        return runner.place_weights(weights, size, floating=floating)
