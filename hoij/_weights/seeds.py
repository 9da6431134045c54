"""Random streams that depend on the seed and on what is drawn, and on nothing else."""

import copy
import itertools
from collections.abc import Iterator

import jax
import numpy as np
from jax.sharding import Mesh

from hoij._errors import InputError
from hoij._types import Seed


def entropy(rng: Seed, mesh: Mesh | None = None) -> tuple[int, ...]:
    """Four random words of 32 bits from a user's `rng`. They are the `seed` of everything else in this module."""
    if rng is None and mesh is not None and mesh.is_multi_process:
        raise InputError("Every process must draw the same weights. Pass the same `rng` in each.")
    return tuple(_as_generator(rng).integers(2**32, size=4).tolist())


def replayable_entropy(rng: Seed) -> tuple[tuple[int, ...], Seed]:
    """`entropy(rng)`, and an `rng` that gives it again."""
    source = rng if isinstance(rng, int) else _as_generator(rng)
    again = copy.deepcopy(source)
    return entropy(source), again


def _as_generator(rng: Seed) -> np.random.Generator:
    if isinstance(rng, jax.Array):
        typed = jax.dtypes.issubdtype(rng.dtype, jax.dtypes.prng_key)
        rng = np.asarray(jax.random.key_data(rng) if typed else rng).ravel()
    try:
        return np.random.default_rng(rng)
    except (TypeError, ValueError):
        raise InputError(f"`rng` is {rng!r}. Pass a seed of 0 or more, a NumPy Generator or a JAX key.") from None


def generator(seed: tuple[int, ...], *key: int) -> np.random.Generator:
    """The independent random stream that `key` names, among those of `seed`."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=key)))


class Streams:
    """The random bits of `generator(seed, *key)` for each row of `keys`, computed side by side.

    Making one generator takes 20 microseconds. This follows the definitions of `SeedSequence` and `SFC64`, whose
    output NumPy promises never to change. The seed has four words, and each entry of a key is one word of 32 bits.
    """

    def __init__(self, seed: tuple[int, ...], keys: np.ndarray) -> None:
        pool = list(np.random.SeedSequence(seed).pool[:, None])
        multipliers = _hash_multipliers(0x43B0D7E5, 0x931E8875, used=len(pool) ** 2)  # The seed has used so many.
        for word in keys.T.astype(np.uint32):
            pool = [_folded(0xCA01F9DD * part - 0x4973F715 * _hashed(word, *next(multipliers))) for part in pool]
        multipliers = _hash_multipliers(0x8B51F9DD, 0x58F38DED)
        halves = [_hashed(pool[i % len(pool)], *next(multipliers)).astype(np.uint64) for i in range(6)]
        self._state = [low | high << 32 for low, high in zip(halves[::2], halves[1::2], strict=True)]
        self._counter = 0
        for _ in range(12):  # SFC64 discards its first twelve outputs.
            self._next()

    def next_words(self) -> tuple[np.ndarray, np.ndarray]:
        """Each stream's next two words of 32 bits."""
        bits = self._next()
        return bits.astype(np.uint32), (bits >> 32).astype(np.uint32)

    def keep(self, streams: np.ndarray) -> None:
        """Go on with only the streams at these positions."""
        self._state = [part[streams] for part in self._state]

    def _next(self) -> np.ndarray:
        """Take one step of SFC64, and return each stream's 64 bits."""
        a, b, c = self._state
        self._counter += 1
        bits = a + b + self._counter
        self._state = [b ^ b >> 11, c + (c << 3), (c << 24 | c >> 40) + bits]
        return bits


def _hash_multipliers(first: int, factor: int, used: int = 0) -> Iterator[tuple[int, int]]:
    """The pairs of constants with which `SeedSequence` hashes one word after another, after the first `used`."""
    return itertools.pairwise(first * factor**k % 2**32 for k in itertools.count(used))


def _hashed(word: np.ndarray, mask: int, multiplier: int) -> np.ndarray:
    return _folded((word ^ mask) * multiplier)


def _folded(word: np.ndarray) -> np.ndarray:
    return word ^ word >> 16
