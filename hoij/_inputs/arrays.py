"""Converts users' numbers to checked NumPy arrays, and slices, joins and groups the rows of arrays.

*Codes* number the groups of rows from zero, with one code for each row. A code of -1 puts a row in no group.
"""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, listed
from hoij._inputs.columns import Column, frame_columns, is_series, plain_numbers


def is_number_list(value: Any) -> bool:
    """Whether `value` is a nested list that stands for one array, rather than a pytree of arrays."""
    if isinstance(value, range):
        return True
    if not isinstance(value, list) or not value:
        return False
    if isinstance(value[0], numbers.Number | np.bool_):
        return all(item is None or isinstance(item, numbers.Number | np.bool_) for item in value)
    return all(is_number_list(item) for item in value) and len({np.shape(item) for item in value}) == 1


def floats(value: Any, name: str) -> np.ndarray:
    """`value` as a float64 array, with NaN for missing cells. The result may share memory with `value`."""
    if (plain := plain_numbers(value)) is not None:
        return plain
    if is_into_dataframe(value):
        columns = (Column.of(series, f"{name}[{key!r}]").numbers() for key, series in frame_columns(value, name))
        return np.column_stack([np.empty((len(value), 0)), *columns])
    if is_series(value) or hasattr(value, "toarray"):
        return Column.of(value, name).numbers()
    try:
        array = np.asanyarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{name}` is not a rectangular array of real numbers ({error}). Convert it to numbers first."
        ) from None
    if array.dtype.kind in "biuf" and not np.ma.isMaskedArray(array):
        return np.asarray(array, float)
    return Column.of(array.ravel(), name).numbers().reshape(array.shape)


def check_finite(
    array: np.ndarray,
    name: str,
    columns: Sequence[str] | None = None,
    among: np.ndarray | None = None,
    *,
    remedy: str = "Drop those rows or fill them in",
) -> None:
    """Raise an `InputError` that lists the rows and columns in which `array` is NaN or infinite.

    `columns` names the columns for that message. If the mask `among` is given, only its rows are checked.
    """
    finite = np.isfinite(array)
    if among is not None:
        finite[~among] = True
    if finite.all():
        return
    bad = ~finite.reshape(len(array) if array.ndim else 1, -1)
    where = f"rows {listed(np.flatnonzero(bad.any(axis=1)))}"
    if array.ndim > 1:
        where += f" and columns {listed(columns[int(j)] if columns else j for j in np.flatnonzero(bad.any(axis=0)))}"
    raise InputError(f"`{name}` has NaN or infinite values in {where}. {remedy}.")


def vector(value: Any, name: str, n: int | None, *, finite: bool = True) -> np.ndarray:
    """A float64 copy of a user's column, of shape (n,). With `n=None` any length is accepted."""
    array = np.array(Column.of(value, name, n).numbers())
    if finite:
        check_finite(array, name)
    return array


def as_slice(rows: np.ndarray) -> slice | np.ndarray:
    """Increasing positions as a slice if they have no gaps, since slices index without copying."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows


def slices(count: int, size: int) -> Iterator[slice]:
    """Cut `count` rows into slices of `size` rows. The last may be shorter."""
    return (slice(start, min(start + size, count)) for start in range(0, count, size))


def runs(starts: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The concatenated positions of the ranges with these starts and sizes, and the number of each position's range."""
    owners = np.repeat(np.arange(len(sizes)), sizes)
    earlier = np.cumsum(sizes) - sizes
    return np.arange(len(owners)) + (starts - earlier)[owners], owners


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def put_rows(tree: Any, rows: Any, values: Any) -> None:
    """Write each array of the pytree `values` into these `rows` of the matching array of `tree`."""
    for leaf, new in zip(jax.tree.leaves(tree), jax.tree.leaves(values), strict=True):
        leaf[rows] = new


def join(parts: list[Any]) -> Any:
    """Concatenate pytrees of arrays along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    """For each code from zero up, the positions of its rows. Rows with the code -1 are left out."""
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes + 1))[:-1])[1:]


def first_rows(codes: np.ndarray) -> np.ndarray:
    """The position of the first row of each code that occurs, except -1."""
    found, first = np.unique(codes, return_index=True)
    return first[found >= 0]


def sum_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Add up the rows of the `(n, k)` values within each code, giving shape (codes, k). The code -1 is left out."""
    shifted = codes + 1
    return np.column_stack([np.bincount(shifted, column)[1:] for column in values.T])


def centred_in_strata(totals: np.ndarray, strata: np.ndarray, frequency: np.ndarray | None) -> np.ndarray:
    """Some units' `(units, k)` totals, less the mean of each one's stratum.

    If the units have a `frequency`, the result is the value of one of each unit's cases.
    """
    means = sum_by(strata, totals) / np.bincount(strata, frequency)[:, None]
    cases = totals if frequency is None else totals / frequency[:, None]
    return cases - (means if len(means) == 1 else means[strata])
