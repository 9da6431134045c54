"""What each group of rows adds to Cox's objective, for all the groups at once and in time about linear in the rows.

At an event time with d failures and a total hazard S at risk, a group with the hazard a adds -d log(1 - a / S). Where
its share a / S is small, that is the sum of (a / S)^m d / m over a few powers m. Then a^m comes out of the sum over
times, and what is left is the same for every group. The other times are *near*, and are evaluated exactly. Only a few
groups can have a large share at any one time, so there are few such pairs. A group's own event times are near too.

Here the T times are the distinct times of events, within each stratum, in the order of `likelihood.py`. A *piece* is a
run of times during which the same rows of one group are at risk.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ops import segment_sum

from hoij._inputs.arrays import join, take_rows
from hoij._problem.structure import GroupTerms, Opaque, static
from hoij.models._survival.likelihood import efron_term
from hoij.models._survival.ranges import Ranges

_POWERS = 5  # The terms of the logarithm's series. With fewer, more times are near.
_LEAST_LEFT = 1e-6  # A group that leaves less of a risk set would lose its digits. Its value is then NaN.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class PartialLikelihood(Opaque):
    """Cox's objective, whose `rows` are the data of `likelihood.py`."""

    efron: bool = static(False)

    @property
    def has_group_terms(self) -> bool:  # type: ignore[override]
        return not (self.efron and "frequency" in self.rows)  # Efron's rule would need a term for each case.

    def group_terms(self, codes: np.ndarray, count: int, accuracy: float) -> GroupTerms:
        assert self.frame is not None
        x, codes = self.rows["x"], codes[self.rows["order"]]
        eta = x @ self.frame.origin
        times = _Times.of(self.rows, self.efron)
        pieces, first, stop, groups = _Pieces.of(times, codes)
        hazard = times.weight * np.exp(eta)
        shares = _spread(pieces.members, hazard[pieces.rows], len(first)) / accuracy ** (1 / _POWERS)
        shares[pieces.of_events] = np.inf
        (far, *runs), (near, near_times, _) = _divided(first, stop, shares, times.least_risks(hazard))
        terms = _Terms(
            times, pieces, groups, codes[times.events], far, Ranges.of(*runs), near, near_times, np.zeros(count)
        )
        return GroupTerms(jax.tree_util.Partial(_added, terms), eta, self.frame.pull(x).T.copy(), count)


class _Times(NamedTuple):
    """The event times. Rows are numbered by their sorted positions."""

    weight: Any  # Each row's, of shape (n,).
    at_risk: Ranges  # The times at which each row is.
    events: Any  # The rows that have an event, and some weight.
    of_events: Any  # The time of each of those.
    failures: Any  # The total weight of each time's events, of shape (T,).
    counts: Any  # Their number.
    # With Efron's rule: for each event, the share of its time's failing hazard that is no longer at risk. Else None.
    gone: Any

    @classmethod
    def of(cls, data: Any, efron: bool) -> "_Times":
        weight, ends = data["weight"], data["ends"]
        events = np.flatnonzero(data["event"] * weight)
        positions, firsts, of_events, counts = np.unique(ends[events], True, True, True)
        stop = data["ranges"].first + data["ranges"].length if "ranges" in data else np.full(len(ends), len(ends))
        first, stop = np.searchsorted(positions, ends), np.searchsorted(positions, stop)
        at_risk = Ranges.of(first, np.where(weight > 0, stop, first))
        gone = (np.arange(len(events)) - firsts[of_events]) / counts[of_events] if efron else None
        return cls(weight, at_risk, events, of_events, np.bincount(of_events, weight[events]), 1.0 * counts, gone)

    def least_risks(self, hazard: np.ndarray) -> np.ndarray:
        """The least total hazard that any of each time's events sees."""
        risks = _spread(self.at_risk, hazard, len(self.counts))
        if self.gone is None:
            return risks
        return risks - np.bincount(self.of_events, hazard[self.events]) * (1 - 1 / self.counts)


class _Pieces(NamedTuple):
    rows: Any  # The rows that are in some group.
    members: Ranges  # The pieces in which each of those is at risk.
    events: Any  # The rows among them that have an event.
    of_events: Any  # The piece of each event, which has only that one time.

    @classmethod
    def of(cls, times: _Times, codes: np.ndarray) -> tuple["_Pieces", np.ndarray, np.ndarray, np.ndarray]:
        """The pieces, and the first time, the stop and the group of each. Those between two groups have no member."""
        width, (first, length, _) = len(times.counts) + 1, times.at_risk
        rows, events = np.flatnonzero((codes >= 0) & (length > 0)), times.events[codes[times.events] >= 0]
        starts = codes * width + first  # Each group has its own copy of the times.
        cuts = np.unique(np.concatenate([starts[rows], starts[rows] + length[rows], starts[events] + 1]))
        members = Ranges.of(np.searchsorted(cuts, starts[rows]), np.searchsorted(cuts, starts[rows] + length[rows]))
        groups, first = np.divmod(cuts[:-1], width)
        return cls(rows, members, events, np.searchsorted(cuts, starts[events])), first, first + np.diff(cuts), groups


class _Terms(NamedTuple):
    """The arrays from which `_added` evaluates every group."""

    times: _Times
    pieces: _Pieces
    groups: Any  # The group of each piece.
    event_groups: Any  # The group of each of `times.events`, or -1.
    far_pieces: Any  # The piece of each of the runs of times in `far`.
    far: Ranges
    near_pieces: Any  # The piece and the time of each near pair.
    near_times: Any
    zeros: Any  # One for each group.


def _added(terms: _Terms, eta: Array) -> Array:
    """The objective less the objective without each group, at the sorted log hazards `eta`."""
    times, pieces, size = terms.times, terms.pieces, len(terms.times.counts)
    hazard = times.weight * jnp.exp(eta)
    risks, failing = times.at_risk.spread(hazard, size), segment_sum(hazard[times.events], times.of_events, size)
    own = pieces.members.spread(hazard[pieces.rows], len(terms.groups))

    inverses, failures = 1 / risks, times.failures
    if times.gone is not None:  # Each tied event has a risk set of its own, and the mean weight of them all.
        inverses = 1 / (risks[times.of_events] - times.gone * failing[times.of_events])
        failures = (times.failures / times.counts)[times.of_events]
    series = jnp.stack([failures * inverses**m / m for m in range(1, _POWERS + 1)], axis=1)
    sums = terms.far.sums(series if times.gone is None else segment_sum(series, times.of_events, size))
    far = sum(own[terms.far_pieces] ** m * sums[:, m - 1] for m in range(1, _POWERS + 1))

    def of_own_events(values: Array) -> Array:
        return segment_sum(values[pieces.events], pieces.of_events, len(own))[terms.near_pieces]

    whole = risks, failing, times.failures, times.counts
    lost = own[terms.near_pieces], *map(of_own_events, (hazard, times.weight, jnp.ones_like(eta)))
    rest, *events_left = (each[terms.near_times] - part for each, part in zip(whole, lost, strict=True))
    rest = jnp.where(
        events_left[-1] == 0, 1, rest * jnp.where(rest > _LEAST_LEFT * risks[terms.near_times], 1, jnp.nan)
    )
    near = _log_risk(times, *whole)[terms.near_times] - _log_risk(times, rest, *events_left)

    total = terms.zeros.at[terms.groups[terms.far_pieces]].add(far).at[terms.groups[terms.near_pieces]].add(near)
    return total - segment_sum((times.weight * eta)[times.events], terms.event_groups, len(total))


def _log_risk(times: _Times, risks: Array, failing: Array, failures: Array, counts: Array) -> Array:
    """What some times' risk sets add to the objective."""
    correction = 0 if times.gone is None else efron_term(risks, failing, jnp.maximum(counts, 1))
    return failures * (jnp.log(risks) + correction)


def _divided(first: np.ndarray, stop: np.ndarray, shares: np.ndarray, risks: np.ndarray) -> tuple[Any, Any]:
    """Halve the pieces' runs of times until each is far throughout, or is one near time.

    A time is far if its entry of `risks` is at least the piece's entry of `shares`. Both results hold the runs' pieces,
    first times and stops.
    """
    least, far, near = _range_minima(risks), [], []
    runs = take_rows((np.arange(len(first)), first, stop), shares != 0)
    while True:
        is_far, is_single = shares[runs[0]] <= least(*runs[1:]), runs[2] - runs[1] == 1
        far.append(take_rows(runs, is_far))
        near.append(take_rows(runs, ~is_far & is_single))
        piece, first, stop = take_rows(runs, ~is_far & ~is_single)
        if not len(piece):
            return join(far), join(near)
        runs = join([(piece, first, (first + stop) // 2), (piece, (first + stop) // 2, stop)])


def _range_minima(values: np.ndarray) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
    """The function that gives the least of `values[first:stop]`, from two blocks whose length is a power of two."""
    table = np.tile(values, (len(values).bit_length(), 1))
    for k in range(1, len(table)):
        table[k] = np.minimum(table[k - 1], np.roll(table[k - 1], -(2 ** (k - 1))))

    def least(first: np.ndarray, stop: np.ndarray) -> np.ndarray:
        k = np.frexp(stop - first)[1] - 1
        return np.minimum(table[k, first], table[k, stop - 2**k])

    return least


def _spread(ranges: Ranges, values: np.ndarray, size: int) -> np.ndarray:
    """`Ranges.spread`, on the host."""
    blocks = np.zeros(size)
    for power in ranges.powers[::-1]:
        has = ranges.length & power > 0
        starts = (ranges.first + (ranges.length & (power - 1)))[has]
        blocks = blocks + np.roll(blocks, power) + np.bincount(starts, values[has], size)
    return blocks
