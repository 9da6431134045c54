"""Shuffling many strata at once, with exactly the results of a NumPy call for each, on which a seed's weights rest.

NumPy shuffles by Fisher and Yates's method: for i from the last position down to 1, it swaps entry i with entry j,
where j is the first 32-bit random word that is at most i, once masked to i's bits. Here each such step is taken in all
the short strata together. A long stratum has too many steps for that, and gets its own call.
"""

import numpy as np

from hoij._weights.seeds import Streams, generator

_CALLS_PER_STEP = 3  # A step in all the short strata takes as long as this many calls for one stratum.


class Segments:
    """The division of a flat array into consecutive segments of these `sizes`."""

    def __init__(self, sizes: np.ndarray) -> None:
        self.sizes, self.starts = sizes, np.cumsum(sizes) - sizes

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Repeat each segment's value for each of its entries."""
        return np.repeat(values, self.sizes)

    def positions(self) -> np.ndarray:
        """The position of each entry within its segment."""
        return np.arange(self.sizes.sum()) - self.spread(self.starts)


class DrawOrder(Segments):
    """The order in which `count` resamples take random numbers: by stratum, then by resample, then by unit.

    It has a segment for each stratum and resample. `by_unit`, of shape (count, units), holds each unit's place in it.
    """

    def __init__(self, strata: np.ndarray, count: int) -> None:
        sizes = np.bincount(strata)
        super().__init__(np.repeat(sizes, count))
        ranks = np.empty(len(strata), int)
        ranks[np.argsort(strata, kind="stable")] = Segments(sizes).positions()
        self.by_unit = self.starts.reshape(-1, count).T[:, strata] + ranks
        self._count, self._is_short = count, np.repeat(_are_short(sizes), count)
        self._choices = self.spread(self.sizes) - self.positions()  # For each step of a shuffle, i + 1.

    def shuffled(self, rng: np.random.Generator, values: np.ndarray) -> np.ndarray:
        """A copy of `values`, as if `rng` had shuffled each segment in turn."""
        # `RandomState.randint` masks and rejects words as a shuffle does. `Generator.integers` has another method.
        draw = np.random.RandomState(rng.bit_generator).randint
        values, partners, done = values.copy(), np.empty(len(values), int), 0
        # Long strata are shuffled at once. Between them, the short ones only draw the partner of each swap.
        for segment in np.flatnonzero(~self._is_short)[:: self._count]:
            start, size = self.starts[segment], self.sizes[segment]
            if done < start:
                partners[done:start] = draw(self._choices[done:start])
            done = start + self._count * size
            stratum = values[start:done].reshape(-1, size)
            rng.permuted(stratum, axis=1, out=stratum)
        partners[done:] = draw(self._choices[done:])
        # Now each swap is made in all the short segments together.
        starts, sizes = self.starts[self._is_short], self.sizes[self._is_short]
        for step in range(sizes.max(initial=0) - 1):
            unfinished = sizes - step > 1
            starts, sizes = starts[unfinished], sizes[unfinished]
            _swap(values, starts + sizes - 1 - step, starts + partners[starts + step])
        return values


def shuffle_apart(values: np.ndarray, segments: Segments, seed: tuple[int, ...], keys: np.ndarray) -> None:
    """Shuffle each segment of `values` in place, as `generator(seed, *key)` would with its row of `keys`."""
    is_short = _are_short(segments.sizes)
    for start, size, key in zip(segments.starts[~is_short], segments.sizes[~is_short], keys[~is_short], strict=True):
        generator(seed, *key).shuffle(values[start : start + size])
    if not is_short.any():
        return
    streams, starts, last = Streams(seed, keys[is_short]), segments.starts[is_short], segments.sizes[is_short] - 1
    masks = np.array([(1 << i.bit_length()) - 1 for i in range(last.max() + 1)])
    while len(last):
        for words in streams.next_words():
            partners = words & masks[last]
            accepted = np.flatnonzero((partners <= last) & (last > 0))
            _swap(values, (starts + last)[accepted], (starts + partners)[accepted])
            last[accepted] -= 1
        unfinished = np.flatnonzero(last)
        streams.keep(unfinished)
        starts, last = starts[unfinished], last[unfinished]


def _are_short(sizes: np.ndarray) -> np.ndarray:
    """A mask of the segments to shuffle together, chosen so that their steps and the others' calls cost least."""
    longer = len(sizes) - np.cumsum(np.bincount(sizes))  # How many segments exceed each size.
    return sizes <= np.argmin(_CALLS_PER_STEP * np.arange(len(longer)) + longer)


def _swap(values: np.ndarray, first: np.ndarray, second: np.ndarray) -> None:
    values[first], values[second] = values[second], values[first]
