"""Matrices that may be SciPy's sparse ones. NumPy's operators serve both kinds; these do the rest."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from scipy import sparse

from hoij._errors import InputError, listed
from hoij._inputs.arrays import slices

Matrix: TypeAlias = Any  # A NumPy array, or a compressed sparse array.

BLOCK_VALUES = 2**22  # Of a part of a large matrix that is made dense at one time.
_WILD = 1e3  # Times the spread of a few values.


def is_sparse(value: Any) -> bool:
    return sparse.issparse(value)


def sparse_copy(value: Any, name: str) -> Matrix:
    """A user's sparse matrix as finite float64 columns. Repeated entries are added in its own type, as by `toarray`."""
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
    """Laid out so that rows are quick to take. It is a copy only if it was not."""
    return sparse.csr_array(matrix) if is_sparse(matrix) else np.ascontiguousarray(matrix)


def scaled(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """`matrix * factors`, which broadcast along either axis, by rows."""
    return by_rows(matrix * factors)


def with_ones(matrix: Matrix) -> Matrix:
    """A copy whose first column is an intercept's."""
    ones = np.ones((matrix.shape[0], 1))
    return by_rows(sparse.hstack([sparse.csc_array(ones), matrix])) if is_sparse(matrix) else np.hstack([ones, matrix])


def squared_lengths(matrix: Matrix) -> np.ndarray:
    """Of the rows."""
    return (matrix**2).sum(axis=1) if is_sparse(matrix) else np.einsum("ij,ij->i", matrix, matrix)


def centred_rows(matrix: Matrix) -> tuple[Matrix, np.ndarray]:
    """The matrix less a typical value in each row, and those values. A sparse row changes only if it has no zeros."""
    count, means = matrix.shape[1], np.asarray(matrix.mean(axis=1), float)
    if is_sparse(matrix):
        matrix = sparse.csr_array(matrix, copy=True)
        means *= np.diff(matrix.indptr) == count
    # One wild value can drag the mean away from all the rest, and a refit without it would then lose their digits.
    sample = np.sort(dense(matrix[:, np.linspace(0, count - 1, 5).astype(int)]), axis=1)
    spread = sample[:, 3] - sample[:, 1]
    centres = np.where(
        (means != 0) & (spread > 0) & (np.abs(means - sample[:, 2]) > _WILD * spread), sample[:, 2], means
    )
    if not is_sparse(matrix):
        return np.subtract(matrix, centres[:, None], order="C"), centres
    matrix.data -= np.repeat(centres, np.diff(matrix.indptr))
    return matrix, centres


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cuts `count` rows into parts that can be dense at this width."""
    return slices(count, max(1, BLOCK_VALUES // max(width, 1)))


def packed(matrix: Matrix) -> Any:
    """For storing: a sparse matrix as plain arrays, which any version of SciPy can use."""
    if not is_sparse(matrix):
        return matrix
    rows = by_rows(matrix)
    return {"data": rows.data, "indices": rows.indices, "indptr": rows.indptr, "shape": rows.shape}


def unpacked(stored: Any) -> Matrix:
    if not isinstance(stored, dict):
        return stored
    return sparse.csr_array((stored["data"], stored["indices"], stored["indptr"]), stored["shape"])
