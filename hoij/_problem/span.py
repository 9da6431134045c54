"""Reducing a ridge regression that has more columns than rows.

With a ridge penalty, every refit lies in the span of the n rows and the unpenalised columns. So a design with about n
columns gives the same linear indices and the same penalty, for all weights.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from hoij._errors import InputError
from hoij._inputs.matrices import Matrix, by_rows, dense, is_sparse, scaled, squared_lengths
from hoij._linalg.embedded import Span

# A column is outsized if its squared length over its penalty is `_OUTSIZED` times the median. It would drown the others
# in the rows' inner products, so it keeps a coordinate of its own, unless there are over `_MOST_OUTSIZED` such columns.
_OUTSIZED, _MOST_OUTSIZED = 1e6, 256
# Inner products square the condition number. They serve if every row either keeps the share `_LEAST_PIVOT` of its
# squared length orthogonal to the others, or is a combination of them but for the share `_ROUNDING` of its length.
_LEAST_PIVOT, _ROUNDING = 1e-8, 1e-12
# If the scaled design's sum of squares is below this, the penalty is a billion times the inner products' rounding.
_HARMLESS_TRACE = 1e7


class Reduced(NamedTuple):
    """An equivalent ridge regression with m columns, where m is about n."""

    x: np.ndarray  # The design, of shape (n, m).
    l2: np.ndarray  # The strength of the penalty on each column, of shape (m,).
    kept: np.ndarray  # The positions of the original columns that `x` keeps unchanged, as its first columns.
    span: Span  # Maps the reduced coefficients to the original ones.


def reduced(x: Matrix, l2: np.ndarray, classes: int) -> Reduced:
    """Reduce the `(n, D)` design `x`, with `(D,)` ridge strengths `l2`, for `classes` vectors of coefficients."""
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
    """Factorize `rows = design @ mixing @ vectors`, where `mixing @ vectors` has orthonormal rows.

    It uses a pivoted Cholesky factorization of the rows' inner products, so that `vectors` are some of the rows and
    stay sparse. If that is not accurate, a dense matrix gets a QR factorization instead.
    """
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
