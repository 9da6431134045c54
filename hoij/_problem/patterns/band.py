"""Ordering the D parameters so that each interacts only with those near it, and cutting that order into a chain.

Two parameters interact if one row reads both, or if the penalty's Hessian couples them. If no two that interact are
more than b apart, blocks of b consecutive parameters form a chain (`hoij._linalg.chain`). For a field on a square grid
or a map, b is about the square root of D.
"""

import numpy as np
from scipy import sparse

from hoij._linalg.pattern import Pattern
from hoij._problem.patterns.components import Coupled
from hoij._problem.patterns.costs import seconds_for, sets_of_locals

_GROWTH = 4.0  # The factor between the numbers of globals that are tried.
_LEAST_SLOTS = 24  # With smaller blocks, the steps along the chain cost more than the products in them.
_BINS = 128  # The tests of the penalty in one round of the search for each parameter's neighbours.
_MOST_NEIGHBOURS = 26  # A parameter that the penalty couples with more is global, or false leads would multiply.
_DIGIT = 2  # Each round finds so many further bits of the neighbours' numbers,
_LAST_ROUNDS = 3  # and so many more rounds only remove false leads.


def as_chain(reads: sparse.csc_array, readers: np.ndarray, coupled: Coupled | None, seconds: float) -> Pattern | None:
    """The chain that is quickest to factorize, or None if none takes less than `seconds`.

    `reads` is the `(n, D)` matrix of what the rows read. A parameter with infinitely many `readers` is global.
    """
    free = reads @ sparse.diags_array(np.isfinite(readers), dtype=bool)
    graph = sparse.csr_array(free.T @ free)
    chain = _quickest_chain(graph, readers, seconds)
    if chain is None or coupled is None:  # A penalty can only widen the band.
        return chain
    couplings, hubs = _couplings(np.isfinite(readers), coupled)
    return _quickest_chain(graph + couplings, np.where(hubs, np.inf, readers), seconds)


def _quickest_chain(graph: sparse.csr_array, readers: np.ndarray, seconds: float) -> Pattern | None:
    from scipy.sparse.csgraph import reverse_cuthill_mckee  # Small problems never need this import.

    size, best = len(readers), None
    for local in sets_of_locals(readers, _GROWTH):
        if seconds_for(size - len(local), 1, len(local)) >= seconds:
            continue
        among = sparse.csr_array(graph[local][:, local])
        order = reverse_cuthill_mckee(among, symmetric_mode=True)
        first, second = np.argsort(order)[np.array(among.nonzero(), int)]
        slots = max(int(np.max(first - second, initial=0)), _LEAST_SLOTS)
        if (cost := seconds_for(size - len(local), slots, -(-len(local) // slots), chained=True)) < seconds:
            members = np.pad(local[order], (0, -len(local) % slots), constant_values=-1).reshape(-1, slots)
            best, seconds = np.ascontiguousarray(members.T), cost
    return None if best is None else Pattern.of(best, size, chained=True)


def _couplings(free: np.ndarray, coupled: Coupled) -> tuple[sparse.csr_array, np.ndarray]:
    """The pairs of `free` parameters that the penalty couples, and a mask of the *hubs* that have too many to list.

    This is group testing. A *lead* is a parameter, and the first bits of the number of a possible neighbour. Each round
    adds every value of the next bits, deals the values into random bins, and keeps the leads whose bin holds a
    neighbour. So no pair is missed. A false one that survives every round, from both of its ends, only widens the band.
    """
    size, rng = len(free), np.random.default_rng(0)

    def tested(among: np.ndarray, unknown_bits: int) -> tuple[np.ndarray, np.ndarray]:
        """A bin for each value of the known bits, and whether each bin has a neighbour of each parameter."""
        bins = rng.integers(_BINS, size=(size >> unknown_bits) + 2**_DIGIT)
        return bins, coupled((bins[np.arange(size) >> unknown_bits] == np.arange(_BINS)[:, None]) & among)

    hubs = tested(free, 0)[1].sum(axis=0) > _MOST_NEIGHBOURS
    owners = np.flatnonzero(among := free & ~hubs)
    leads = np.zeros_like(owners)
    for unknown_bits in reversed(range(0, size.bit_length(), _DIGIT)):
        owners, leads = owners.repeat(2**_DIGIT), ((leads[:, None] << _DIGIT) + np.arange(2**_DIGIT)).ravel()
        for _ in range(1 if unknown_bits else 1 + _LAST_ROUNDS):
            bins, hit = tested(among, unknown_bits)
            kept = (leads << unknown_bits < size) & hit[bins[leads], owners]
            owners, leads = owners[kept], leads[kept]
    pairs = sparse.csr_array((np.ones(len(owners), bool), (owners, leads)), (size, size))
    return sparse.csr_array(pairs.multiply(pairs.T)), hubs
