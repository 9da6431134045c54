"""Reads a user's regressors into a matrix of n rows and p columns of numbers, with a name for each column."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError
from hoij._inputs.arrays import check_finite, floats
from hoij._inputs.columns import Column, Kind, Labels, check_distinct, frame_columns, is_series, plain_numbers
from hoij._inputs.encoding import ByColumns, column_names, plain_labels
from hoij._inputs.limits import check_memory, check_parameters
from hoij._inputs.matrices import Matrix, is_sparse, sparse_copy

_NamedColumns: TypeAlias = list[tuple[str, Column]]  # Each column, after the name that its coefficients will have.

FEWER_COLUMNS = (
    "Use fewer features, or a model that takes `l1=`; `glm` and `multinomial` also take any number with `l2=`"
)
DROP_IDENTIFIER = "Drop it if it is an identifier, or pass it as `groups`; otherwise merge its levels"


class Table(NamedTuple):
    """A matrix of numbers with a name for each column."""

    values: Matrix  # Of shape (n, p). It may share memory with the user's array.
    names: tuple[str, ...]


def matrix(value: Any, name: str, **options: Any) -> Table:
    """The table that `encoded_matrix` returns, without its encoding."""
    return encoded_matrix(value, name, **options)[0]


def encoded_matrix(
    value: Any, name: str, *, regressors: bool = False, keep_a_baseline: bool = False, present: np.ndarray | None = None
) -> tuple[Table, ByColumns]:
    """A user's table as a finite `(n, p)` array, and the encoding that does the same to new rows.

    A categorical column becomes an indicator for each level but the first. With `keep_a_baseline` the first categorical
    column keeps every level, as a model with no intercept needs. With `regressors` each column will get a parameter, so
    their number is limited. Only the rows in the mask `present` give levels, or are checked.
    """
    has_names = isinstance(value, Table) or is_into_dataframe(value)
    if (numbers := plain_numbers(value)) is not None:
        value = _named(numbers, value, name)
        if regressors:
            check_parameters(len(value.names), f"`{name}` has {len(value.names):,} columns", FEWER_COLUMNS)
    columns = None if isinstance(value, Table) else _columns(value, name)
    if columns is None:
        table = value if isinstance(value, Table) else _from_array(value, name, regressors)
        encoding = ByColumns(len(table.names), table.names)
    else:
        n = len(columns[0][1]) if columns else len(value)
        table, encoding = _encoded(columns, n, name, regressors, keep_a_baseline, _mask_of_length(present, n))
    if not len(table.values):
        raise InputError(f"`{name}` has no rows. Check the step that selected them.")
    named = columns is not None or isinstance(value, Table)
    check_finite(table.values, name, table.names if named else None, _mask_of_length(present, len(table.values)))
    has_names |= is_series(value) and getattr(value, "name", None) not in (None, "")
    return table, encoding if has_names else replace(encoding, keys=None)


def dense_or_sparse(value: Any, name: str, **options: Any) -> tuple[Table, ByColumns]:
    """Read a table as `encoded_matrix` does, but accept a sparse matrix too, which stays sparse."""
    table = sparse_table(value, name)
    return encoded_matrix(value, name, **options) if table is None else (table, ByColumns(len(table.names)))


def sparse_table(value: Any, name: str) -> Table | None:
    """A checked copy of a sparse matrix, or of a `Table` that holds one. Any other `value` gives None."""
    values, names = value if isinstance(value, Table) else (value, None)
    if not is_sparse(values):
        return None
    values = sparse_copy(values, name)
    if not values.shape[0]:
        raise InputError(f"`{name}` has no rows. Check the step that selected them.")
    return Table(values, names or tuple(f"{name.lower()}{j}" for j in range(values.shape[1])))


def numeric_table(frame: Any, name: str) -> Table:
    """Read a frame with every column taken as numbers, as scikit-learn takes it."""
    return _named(floats(frame, name), frame, name)


def _named(values: np.ndarray, frame: Any, name: str) -> Table:
    names = column_names(frame, name)
    check_distinct(names, name)
    return Table(values, tuple(names))


def _mask_of_length(present: np.ndarray | None, n: int) -> np.ndarray | None:
    """`present` if it has n entries, and otherwise None. Weights of another length get their own error later."""
    return present if present is not None and len(present) == n else None


def _columns(value: Any, name: str) -> _NamedColumns | None:
    """Each column's name and content, or None for an array that has one type for all."""
    if is_into_dataframe(value):
        return [(str(key), Column.of(series, f"{name}[{key!r}]")) for key, series in frame_columns(value, name)]
    if is_series(value):
        own = getattr(value, "name", None)
        return [(name if own is None or own == "" else str(own), Column.of(value, name))]
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "OUS" or value.ndim not in (1, 2):
        return None
    parts = value.T if value.ndim == 2 else [value]
    columns = [(f"{name.lower()}{j}", Column.of(part, f"{name}[:, {j}]")) for j, part in enumerate(parts)]
    # An array of nothing but text is what a reader of text files gives, and says nothing of its columns' types. So it
    # is read as numbers.
    return None if all(column.kind is Kind.CATEGORY for _, column in columns) else columns


def _from_array(value: Any, name: str, regressors: bool) -> Table:
    if regressors and isinstance(value, np.ndarray) and value.ndim == 2:
        check_parameters(value.shape[1], f"`{name}` has {value.shape[1]:,} columns", FEWER_COLUMNS)
    array = floats(value, name)
    array = array[:, None] if array.ndim == 1 else array
    if array.ndim != 2:
        raise InputError(f"`{name}` has shape {array.shape}. Pass an array of shape (rows, columns).")
    return Table(array, tuple(f"{name.lower()}{j}" for j in range(array.shape[1])))


def _encoded(
    columns: _NamedColumns, n: int, name: str, regressors: bool, keep_a_baseline: bool, present: np.ndarray | None
) -> tuple[Table, ByColumns]:
    """Stack the columns into a table, with indicators for the categorical ones. See `encoded_matrix`."""
    factors = {j: column.labels(present) for j, (_, column) in enumerate(columns) if column.kind is Kind.CATEGORY}
    _check_width([column for _, column in columns], factors, n, name, regressors)
    with_baseline = min(factors, default=None) if keep_a_baseline else None
    parts, names = [np.empty((n, 0))], []
    for j, (key, column) in enumerate(columns):
        if j not in factors:
            parts.append(column.numbers())
            names.append(key)
            continue
        (codes, levels), first = factors[j], 0 if j == with_baseline else 1
        parts.append(codes[:, None] == np.arange(first, len(levels)))
        names += [f"{key}[{level}]" for level in levels[first:]]
    check_distinct(keys := [key for key, _ in columns], name)
    check_distinct(names, name)
    seen = {j: plain_labels(labels.levels) for j, labels in factors.items()}
    return Table(np.column_stack(parts), tuple(names)), ByColumns(len(keys), tuple(keys), seen, with_baseline)


def _check_width(columns: list[Column], factors: dict[int, Labels], n: int, name: str, regressors: bool) -> None:
    """Raise if the encoded table would be too large, and blame the categorical column with most levels, if any."""
    width = len(columns) + sum(len(labels.levels) - 2 for labels in factors.values())
    subject, remedy = f"`{name}` has {width:,} columns", FEWER_COLUMNS
    if factors:
        widest = max(factors, key=lambda j: len(factors[j].levels))
        subject, remedy = f"`{columns[widest].name}` has {len(factors[widest].levels):,} levels", DROP_IDENTIFIER
    if regressors:
        check_parameters(width, subject, remedy)
    if factors:
        check_memory(n, width, f"{subject}. {remedy}")
