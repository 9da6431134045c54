"""More columns than rows. With a ridge penalty, every refit lies in the span of the rows and the unpenalised columns.

So a design with about as many columns as there are rows gives the same indices and the same penalty, for all weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from hoij._errors import InputError
from hoij._inputs.matrices import Matrix, by_rows, dense, is_sparse, scaled, squared_lengths
from hoij._linalg.embedded import Span

# A column this much longer, squared, than the median one would drown the others in the rows' inner products. It keeps
# a coordinate of its own, if there are only so many.
_OUTSIZED, _MOST_OUTSIZED = 1e6, 256
# Inner products square the conditioning. They serve if every row keeps this share of its squared length beside the
# others, or else is a combination of them but for this share of its length.
_LEAST_PIVOT, _ROUNDING = 1e-8, 1e-12
_HARMLESS_TRACE = 1e7  # With a smaller sum of squares, the penalty outweighs their rounding a billion times.


class Reduced(NamedTuple):
    x: np.ndarray
    l2: np.ndarray
    kept: np.ndarray  # The columns that are its first ones.
    span: Span


def reduced(x: Matrix, l2: np.ndarray, classes: int) -> Reduced:
    lengths = squared_lengths(x.T) / np.where(l2 > 0, l2, np.inf)
    outsized = lengths > _OUTSIZED * np.median(lengths[lengths > 0]) if lengths.any() else lengths > 0
    kept = np.flatnonzero((l2 == 0) | (outsized & (outsized.sum() <= _MOST_OUTSIZED)))
    kept = kept if len(kept) or lengths.any() else np.zeros(1, int)  # A design of zeros still needs a coordinate.
    factors = 1 / np.sqrt(np.where(l2 > 0, l2, np.inf))
    factors[kept] = 0
    design, mixing, vectors = _orthonormal(scaled(x, factors))
    own = sparse.csr_array((np.ones(len(kept)), (np.arange(len(kept)), kept)), (len(kept), len(l2)))
    if is_sparse(vectors):
        vectors = sparse.vstack([own, scaled(vectors, factors)], format="csr")
    else:
        vectors = np.vstack([own.toarray(), vectors])
        vectors[len(kept) :] *= factors
    span = Span(linalg.block_diag(np.eye(len(kept)), mixing), vectors, classes)
    return Reduced(np.hstack([dense(x[:, kept]), design]), np.append(l2[kept], np.ones(len(mixing))), kept, span)


def _orthonormal(rows: Matrix) -> tuple[np.ndarray, np.ndarray, Matrix]:
    """Factors of `rows = design @ mixing @ vectors`, where `mixing @ vectors` has orthonormal rows."""
    gram = dense(rows @ rows.T)
    trace, lengths = np.trace(gram), np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
    gram /= lengths
    gram /= lengths[:, None]
    lower, order, rank, _ = linalg.lapack.dpstrf(gram.T, lower=True, overwrite_a=True)
    lower, order = np.tril(lower)[:, :rank], order - 1
    least, design = np.min(np.diag(lower) ** 2, initial=1), np.empty_like(lower)
    design[order] = lower * lengths[order, None]
    mixing, vectors = linalg.solve_triangular(design[order[:rank]], np.eye(rank), lower=True), rows[order[:rank]]
    probe = np.random.default_rng(0).standard_normal(rows.shape[1])
    missed = np.abs(rows @ probe - design @ (mixing @ (vectors @ probe))) / lengths
    if least >= _LEAST_PIVOT and missed.max() <= _ROUNDING / np.sqrt(least):
        return design, mixing, vectors
    if not is_sparse(rows):
        basis, upper = linalg.qr(rows.T, mode="economic", overwrite_a=True, check_finite=False)
        # Centred columns leave a component that is all rounding. Its coordinate could never be shown to be accurate.
        real = np.any(np.abs(upper) > _ROUNDING * lengths, axis=1)
        return by_rows(upper[real].T), np.eye(real.sum()), basis.T[real]
    if trace > _HARMLESS_TRACE:
        raise InputError(
            "Some rows of the sparse `X` are nearly dependent, and its values are too large beside `l2` for their "
            "inner products to tell those rows apart. Scale the columns, raise `l2`, or pass `X.toarray()`."
        )
    return design, mixing, vectors
