"""Resamples that are drawn by compiled code, so that no weight crosses from the host.

A *unit* is a row or a group of rows. Each scheme here is a `Draw`, which gives one resample's weights, of shape
(units,). Each resample has a key of its own, and no sum of floats enters it. So no batch or mesh can change a weight.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import join
from hoij._problem.runner import make_weights
from hoij._runtime.devices import Devices, floor_power_of_two, pad_rows
from hoij._runtime.kernels import Arguments

MAX_UNITS = 2**24  # The most units that are drawn on a device. With more, the 32-bit sums of `bayesian` could overflow.
_FETCHED_VALUES = 2**20  # The most weights that one call of a CPU brings to the host, unless one vector has more.
_POISSON_COUNTS = 12  # The largest Poisson count. A larger one has a chance below 2^-32.
# `bayesian` counts an exponential draw in whole ticks, so many to a value of one. A float32 draw is below 17, so its
# ticks fit in three bytes.
_TICKS = 2**19


class Strata(NamedTuple):
    """The strata of the units. Each array has shape (units,)."""

    code: Any  # The stratum of each unit.
    size: Any  # The size of each unit's stratum.
    first: Any  # Where each unit's stratum begins in `members`.
    members: Any  # The units, sorted by stratum.

    @classmethod
    def of(cls, codes: np.ndarray) -> "Strata | None":
        """The strata from each unit's code, or None if there is only one stratum."""
        if len(sizes := np.bincount(codes)) == 1:
            return None
        parts = (codes, sizes[codes], (np.cumsum(sizes) - sizes)[codes], np.argsort(codes, kind="stable"))
        return cls(*(part.astype(np.uint32) for part in parts))


Draw = Callable[[Array, int, Strata | None], Array]  # Its arguments are a key, the number of units, and their strata.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drawn:
    """A scheme's `hoij._weights.sets.Maker`: called with a resample's number, it draws the weight of each row."""

    seed: Any  # Four words of 32 bits.
    groups: Any  # The unit of each row, if that is not the row itself. A row of -1 keeps a weight of one.
    strata: Strata | None
    draw: Draw = field(metadata={"static": True})
    units: int = field(metadata={"static": True})

    def __call__(self, number: Array) -> Array:
        with jax.threefry_partitionable(True):  # The generator is named in full, so that no setting changes it.
            key = jax.random.wrap_key_data(self.seed[:2] ^ self.seed[2:], impl="threefry2x32")
            weights = self.draw(jax.random.fold_in(key, number), self.units, self.strata)
        return weights if self.groups is None else jnp.append(weights, jnp.ones(1, weights.dtype))[self.groups]


def fetched(maker: Callable[[Array], Array], ids: np.ndarray, n: int) -> np.ndarray:
    """The vectors that `maker` makes for `ids`, brought to the host, of shape (len(ids), n)."""
    devices = Devices()
    size = min(floor_power_of_two(devices.hardware.room(_FETCHED_VALUES, 1 / 16) / n), 64)
    maker, parts = devices.keep(maker), []
    for start in range(0, len(ids), size):
        part = ids[start : start + size].astype(np.int32)
        selection = devices.select(np.arange(size) < len(part)) if devices.is_cpu else None
        arguments = Arguments(shared=(maker,), each=(pad_rows(part, size),), selection=selection)
        parts.append(np.asarray(devices.run(make_weights, arguments, lanes=1, rows=n, floating=False))[: len(part)])
    return join(parts)


def multinomial(key: Array, units: int, strata: Strata | None) -> Array:
    """Each unit's place in the resample is filled by a uniform pick from its stratum."""
    if strata is None:
        picks = _uniform_below(key, units, np.uint32(units))
    else:
        picks = strata.members[strata.first + _uniform_below(key, units, strata.size)]
    return jnp.zeros(units, jnp.int32).at[picks].add(1, mode="promise_in_bounds").astype(jnp.uint8)


def poisson(key: Array, units: int, strata: Strata | None) -> Array:
    """Poisson counts with a mean of one, by inverting the distribution function in 32 bits."""
    cdf = np.cumsum([math.exp(-1) / math.factorial(k) for k in range(_POISSON_COUNTS)])
    bits = _bits(key, units)
    return sum((bits >= step for step in np.round(cdf * 2**32).astype(np.uint32)), jnp.zeros(units, jnp.uint8))


def bayesian(key: Array, units: int, strata: Strata | None) -> Array:
    """Exponential draws over their stratum's mean. They are summed as integers, a byte at a time, which is exact."""
    ticks = (_TICKS * jax.random.exponential(key, (units,), jnp.float32)).astype(jnp.uint32) + 1

    def total(values: Array) -> Array:
        if strata is None:
            return values.sum(dtype=jnp.uint32)
        return jnp.zeros(units, jnp.uint32).at[strata.code].add(values)[strata.code]

    totals = sum(256.0**k * total((ticks >> 8 * k) & 255).astype(float) for k in range(3))
    return ticks.astype(float) * ((units if strata is None else strata.size) / totals)


def gaussian(key: Array, units: int, strata: Strata | None) -> Array:
    return 1 + jax.random.normal(key, (units,), jnp.float32).astype(float)


def rademacher(key: Array, units: int, strata: Strata | None) -> Array:
    """Weights of 0 or 2, with equal chances."""
    return (_bits(key, units) & 2).astype(jnp.uint8)


def _bits(key: Array, count: int) -> Array:
    return jax.random.bits(key, (count,), jnp.uint32)


def _uniform_below(key: Array, count: int, limit: Any) -> Array:
    """`count` exactly uniform integers below `limit`, which is one number or one for each.

    The 2^32 mod `limit` lowest random words would favour some remainders, and are drawn again.
    """
    least = (jnp.zeros((), jnp.uint32) - limit) % limit

    def unfinished(state: tuple[Array, Array]) -> Array:
        return (state[0] == 0) | jnp.any(state[1] < least)

    def draw(state: tuple[Array, Array]) -> tuple[Array, Array]:
        attempt, bits = state
        kept = (attempt > 0) & (bits >= least)
        return attempt + 1, jnp.where(kept, bits, _bits(jax.random.fold_in(key, attempt), count))

    return jax.lax.while_loop(unfinished, draw, (jnp.uint32(0), jnp.zeros(count, jnp.uint32)))[1] % limit
