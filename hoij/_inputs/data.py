"""Checks and copies the `data` of a user's own function: a pytree of arrays whose first axis is the rows."""

from typing import Any

import jax
import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, listed
from hoij._inputs.arrays import check_finite, floats, is_number_list
from hoij._inputs.columns import Column, Kind, check_distinct, frame_columns, is_series
from hoij._inputs.source import Source
from hoij._inputs.tables import matrix


def copy_data(data: Any, **others: Any) -> tuple[Any, Source]:
    """A copy of `data` that is checked to be finite, and the `Source` of its rows.

    Integers stay integers, so that they can index. Categories become codes, and the rest becomes float64. A frame given
    as the whole of `data` becomes a dictionary of columns, and a frame inside it becomes a matrix. `others` are further
    arguments, by name, which must have the same pandas index as the data.
    """
    if is_into_dataframe(data):
        columns = frame_columns(data, "data")
        check_distinct([str(key) for key, _ in columns], "data")
        data = {str(key): series for key, series in columns}
    paths, treedef = jax.tree.flatten_with_path(data, is_leaf=is_number_list)
    leaves = {"data" + jax.tree_util.keystr(path): leaf for path, leaf in paths}
    source = Source.shared_by(**others, **leaves)
    return jax.tree.unflatten(treedef, [_copy_leaf(leaf, name) for name, leaf in leaves.items()]), source


def count_rows(data: Any, n: int | None = None) -> int:
    """The length of the first axis that every array in `data` must share. `n` is that of `X`, if there is one."""
    leaves = jax.tree.leaves_with_path(data)
    lengths = {"data" + jax.tree_util.keystr(path): len(leaf) if leaf.ndim else 0 for path, leaf in leaves}
    if n is not None:
        lengths = {"X": n, **lengths}
    if len(set(lengths.values())) > 1:
        sizes = listed(f"{name} has {length:,} rows" for name, length in lengths.items())
        raise InputError(f"The arrays differ in length: {sizes}. Give each one entry per row on its first axis.")
    if not any(lengths.values()):
        raise InputError("`data` has no rows. Pass arrays with one entry per row on their first axis.")
    return max(lengths.values())


def _copy_leaf(leaf: Any, name: str) -> np.ndarray:
    if is_into_dataframe(leaf):
        return np.array(matrix(leaf, name).values, order="C")
    column = Column.of(leaf, name) if is_series(leaf) else None
    if column is not None and column.kind is Kind.CATEGORY:
        return column.labels().codes
    array = floats(leaf, name) if column is None else column.numbers()
    check_finite(array, name, remedy="Leave it out of `data` if it is not used, or else drop or fill those rows")
    original = np.asarray(leaf) if column is None else column.values
    if original.dtype.kind not in "iu":
        return np.array(array, order="C")
    return np.array(original, np.int64 if original.max(initial=0) <= np.iinfo(np.int64).max else np.uint64)
