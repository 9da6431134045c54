"""Poisson and multinomial counts from raw random bytes. NumPy's own samplers would cost as much as the series."""

import math
from functools import lru_cache

import numpy as np

_UNDECIDED = 255  # In `_table`, it marks a byte that does not determine the count.


def poisson(rng: np.random.Generator, mean: float, count: int, n: int) -> np.ndarray:
    """Exact `(count, n)` Poisson draws, by inverting the distribution function one byte at a time."""
    cdf, table = _table(mean)
    raw = rng.bit_generator.random_raw(-(-count * n // 8)).astype("<u8", copy=False)
    draws = np.frombuffer(bytearray(raw.data).translate(table), np.uint8)[: count * n]
    # A few values of the first byte straddle a step of the distribution function, and need more digits.
    undecided = np.flatnonzero(draws == _UNDECIDED)
    uniform = (raw.view(np.uint8)[undecided] + rng.random(len(undecided))) / 256
    draws[undecided] = (cdf[:, None] <= uniform).sum(axis=0, dtype=np.uint8)
    return draws.reshape(count, n)


def multinomial(rng: np.random.Generator, count: int, n: int) -> np.ndarray:
    """Exact `(count, n)` multinomial counts: how often each of n units occurs among n uniform picks.

    Given their total, Poisson counts are multinomial. So they aim 2.5 standard deviations under a total of n, and the
    picks that are missing are drawn uniformly. The rare row that exceeds n is drawn uniformly as a whole.
    """
    draws = poisson(rng, max(1 - 2.5 / math.sqrt(n), 0), count, n)
    missing = n - _totals(draws)
    draws[missing < 0], missing[missing < 0] = 0, n
    cells = np.repeat(np.arange(count) * n, missing) + rng.integers(n, size=missing.sum())
    np.add.at(draws.reshape(-1), cells, np.uint8(1))
    return draws


def tally(picks: np.ndarray, n: int) -> np.ndarray:
    """How often each of 0 to n - 1 occurs in each row of `picks`."""
    cells = picks + n * np.arange(len(picks))[:, None]
    return np.bincount(cells.ravel(), minlength=len(picks) * n).reshape(-1, n)


def _totals(draws: np.ndarray) -> np.ndarray:
    """The sum of each row of `draws`. The sum of eight counts fits in a byte, and bytes are added many at a time."""
    whole = draws.shape[1] // 8 * 8
    eighths = draws[:, :whole].reshape(len(draws), 8, whole // 8).sum(axis=1, dtype=np.uint8)
    return eighths.sum(axis=1, dtype=int) + draws[:, whole:].sum(axis=1, dtype=int)


@lru_cache(maxsize=16)
def _table(mean: float) -> tuple[np.ndarray, bytes]:
    """The Poisson distribution function, and the count for each value of a uniform number's first byte."""
    cdf = np.cumsum([math.exp(-mean) * mean**k / math.factorial(k) for k in range(20)])
    edges = np.arange(257) / 256
    low, high = np.searchsorted(cdf, edges[:-1], side="right"), np.searchsorted(cdf, edges[1:], side="left")
    return cdf, np.where(low == high, low, _UNDECIDED).astype(np.uint8).tobytes()
