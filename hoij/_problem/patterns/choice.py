"""Choosing how to store the Hessian of D parameters: dense, in separate blocks, or in a chain of blocks.

Two parameters interact if one row reads both, or if the penalty's Hessian couples them.
"""

import numpy as np
from scipy import sparse

from hoij._linalg.pattern import Pattern
from hoij._problem.patterns.band import as_chain
from hoij._problem.patterns.components import Coupled, in_blocks
from hoij._problem.patterns.costs import factor_seconds, no_blocks

_LEAST_GAIN = 2.0  # A less simple pattern is used only if it should make a factorization so many times quicker.
_CHAIN_SECONDS = 0.02  # A factorization that takes less time does not repay the search for a chain.


def find_pattern(positions: np.ndarray, shared: np.ndarray, size: int, coupled: Coupled | None) -> Pattern:
    """The pattern of `size` parameters that is quickest to factorize, of those that are tried.

    Row i reads the parameters `positions[i]`, and every row reads those in `shared`. `coupled` is None with no penalty.
    """
    rows = np.arange(len(positions)).repeat(positions.shape[1])
    reads = sparse.csc_array((np.ones(len(rows), bool), (rows, positions.ravel())), (len(positions), size))
    readers = np.diff(reads.indptr).astype(float)
    readers[shared] = np.inf
    readers[readers.argmax()] = np.inf  # With at least one global, the corner is never empty.
    # A rare level of a small factor has as few readers as the levels of a large one. So a second ranking gives each
    # parameter the mean of its column of `positions`.
    by_factor = np.where(np.isinf(readers), np.inf, 0)
    for column in positions.T:
        by_factor[column] = np.maximum(by_factor[column], len(column) / np.count_nonzero(np.bincount(column)))
    best = no_blocks(size)
    if _LEAST_GAIN * factor_seconds(blocks := in_blocks(reads, (readers, by_factor), coupled)) <= factor_seconds(best):
        best = blocks
    if factor_seconds(best) < _CHAIN_SECONDS:
        return best
    return as_chain(reads, readers, coupled, factor_seconds(best) / _LEAST_GAIN) or best
