"""Operations on a matrix that may be a NumPy array or a SciPy sparse array, where no one operator serves both."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hoij._errors import InputError, listed
from hoij._inputs.arrays import slices

Matrix: TypeAlias = Any  # A NumPy array, or a compressed sparse array.

BLOCK_VALUES = 2**22  # The most entries of a large matrix that are made dense at one time.
_OUTLYING_MEAN = 1e3  # A mean this many interquartile ranges from a sample's median has been dragged by an outlier.


def is_sparse(value: Any) -> bool:
    return sparse.issparse(value)


def sparse_copy(value: Any, name: str) -> Matrix:
    """Copy a user's sparse matrix to a float64 CSC array, and check that it is finite.

    Repeated entries are added up in the matrix's own type, as `toarray` adds them.
    """
    if value.ndim != 2 or value.dtype.kind not in "biuf":
        raise InputError(
            f"`{name}` is a sparse array of shape {value.shape} and type {value.dtype}. Pass real numbers, of shape "
            "(rows, columns)."
        )
    copy = sparse.csc_array(value.copy())
    copy.sum_duplicates()
    copy = copy.astype(float, copy=False)
    if not (finite := np.isfinite(copy.data)).all():
        rows, columns = (listed(np.unique(axis[~finite])) for axis in copy.tocoo().coords)
        raise InputError(
            f"`{name}` has NaN or infinite values in rows {rows} and columns {columns}. Drop or fill those rows."
        )
    return copy


def dense(matrix: Matrix) -> np.ndarray:
    return matrix.toarray() if is_sparse(matrix) else matrix


def by_rows(matrix: Matrix) -> Matrix:
    """The matrix in CSR format or in C order, so that rows are quick to take. It is copied only if necessary."""
    return sparse.csr_array(matrix) if is_sparse(matrix) else np.ascontiguousarray(matrix)


def scaled(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """`matrix * factors`, laid out `by_rows`. The factors may broadcast along either axis."""
    return by_rows(matrix * factors)


def with_ones(matrix: Matrix) -> Matrix:
    """A copy of the matrix with a column of ones in front, for an intercept."""
    ones = np.ones((matrix.shape[0], 1))
    return by_rows(sparse.hstack([sparse.csc_array(ones), matrix])) if is_sparse(matrix) else np.hstack([ones, matrix])


def squared_lengths(matrix: Matrix) -> np.ndarray:
    """The squared Euclidean norm of each row."""
    return (matrix**2).sum(axis=1) if is_sparse(matrix) else np.einsum("ij,ij->i", matrix, matrix)


def centred_rows(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """The matrix with a typical value subtracted from each row, and those values.

    The typical value is the row's mean, or the median of five of its entries if the mean is far from those. A sparse
    row is centred only if all its entries are stored, so the matrix stays as sparse as it was.
    """
    count, means = matrix.shape[1], np.asarray(matrix.mean(axis=1), float)
    if is_sparse(matrix):
        matrix = sparse.csr_array(matrix, copy=True)
        means *= np.diff(matrix.indptr) == count
    # One wild value can drag the mean away from all the rest, and a refit without it would then lose their digits.
    sample = np.sort(dense(matrix[:, np.linspace(0, count - 1, 5).astype(int)]), axis=1)
    median, spread = sample[:, 2], sample[:, 3] - sample[:, 1]
    centres = np.where((means != 0) & (spread > 0) & (np.abs(means - median) > _OUTLYING_MEAN * spread), median, means)
    if not is_sparse(matrix):
        return np.subtract(matrix, centres[:, None], order="C"), centres
    matrix.data -= np.repeat(centres, np.diff(matrix.indptr))
    return matrix, centres


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows of `width` entries into slices that are small enough to be made dense."""
    return slices(count, max(1, BLOCK_VALUES // max(width, 1)))


def packed(matrix: Matrix) -> Any:
    """The matrix as it is stored. A sparse one becomes plain arrays, which any version of SciPy can use."""
    if not is_sparse(matrix):
        return matrix
    rows = by_rows(matrix)
    return {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": rows.shape}


def unpacked(stored: Any) -> Matrix:
    """The inverse of `packed`."""
    if not isinstance(stored, dict):
        return stored
    return sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), stored["shape"])
