"""Users' arrays, frames and labels as checked NumPy copies."""

import numbers
from collections.abc import Sequence
from typing import Any

import jax
import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series, is_pandas_dataframe, is_pandas_series

from hoij._errors import InputError, listed


def is_number_list(value: Any) -> bool:
    """Whether `value` is a nested list that stands for one array, rather than a pytree of arrays."""
    if isinstance(value, range):
        return True
    if not isinstance(value, list) or not value:
        return False
    if isinstance(value[0], numbers.Number | np.bool_):
        return all(item is None or isinstance(item, numbers.Number | np.bool_) for item in value)
    return all(is_number_list(item) for item in value) and len({np.shape(item) for item in value}) == 1


def is_text(value: Any) -> bool:
    """Whether a column holds labels that are not numbers."""
    array = np.asarray(value)
    return array.dtype.kind in "US" or (array.dtype == object and any(isinstance(item, str) for item in array.flat))


def floats(value: Any, name: str) -> np.ndarray:
    """`value` in float64, with NaN for missing cells. May share memory with `value`."""
    if is_into_dataframe(value):
        return np.column_stack(list(_frame_columns(value, name).values()))
    if is_into_series(value):
        series = nw.from_native(value, series_only=True)
        if series.dtype.is_numeric() or series.dtype == nw.Boolean:
            return np.asarray(series.cast(nw.Float64).to_numpy(), float)
    if hasattr(value, "toarray"):
        raise InputError(f"`{name}` is a sparse matrix, and hoij works on dense ones. Pass `{name}.toarray()`.")
    try:
        array = np.ma.filled(value.astype(float), np.nan) if np.ma.isMaskedArray(value) else np.asarray(value)
        if array.dtype.kind in "cmM":
            raise TypeError(f"its type is {array.dtype}")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"`{name}` is not a rectangular array of real numbers ({error}). Convert it to numbers first."
        ) from None


def check_finite(array: np.ndarray, name: str, columns: Sequence[str] | None = None) -> None:
    finite = np.isfinite(array)
    if finite.all():
        return
    bad = ~finite.reshape(len(array) if array.ndim else 1, -1)
    where = f"rows {listed(np.flatnonzero(bad.any(axis=1)))}"
    if array.ndim > 1:
        where += f" and columns {listed(columns[int(j)] if columns else j for j in np.flatnonzero(bad.any(axis=0)))}"
    raise InputError(f"`{name}` has NaN or infinite values in {where}. Drop those rows or fill them in.")


def matrix(value: Any, name: str, *, keep_a_baseline: bool = False) -> tuple[np.ndarray, list[str]]:
    """A finite `(n, p)` array, which may share memory with `value`, and the names of its columns.

    A frame's categorical column becomes an indicator for each level but the first. With
    `keep_a_baseline` the first such column keeps every level, as a model with no intercept needs.
    """
    if is_into_series(value):
        series = nw.from_native(value, series_only=True)
        value = series.rename(name if series.name in (None, "") else str(series.name)).to_frame().to_native()
    if is_into_dataframe(value):
        columns = _frame_columns(value, name, keep_a_baseline)
        array = np.column_stack([np.empty((len(value), 0)), *columns.values()])
        names = list(columns)
    else:
        array = floats(value, name)
        array = array[:, None] if array.ndim == 1 else array
        if array.ndim != 2:
            raise InputError(f"`{name}` has shape {array.shape}. Pass an array of shape (rows, columns).")
        names = [f"{name.lower()}{j}" for j in range(array.shape[1])]
    if not len(array):
        raise InputError(f"`{name}` has no rows. Check the step that selected them.")
    check_finite(array, name, names if is_into_dataframe(value) else None)
    return array, names


def vector(value: Any, name: str, n: int | None, *, finite: bool = True) -> np.ndarray:
    """A float64 copy of shape `(n,)`."""
    array = np.array(_one_column(floats(value, name), name, n))
    if finite:
        check_finite(array, name)
    return array


def label_array(value: Any) -> np.ndarray:
    """Labels as an array, in which a tuple stays one label and a NaN among strings stays NaN."""
    if isinstance(value, list) and any(isinstance(item, tuple | str) for item in value):
        return np.fromiter(value, object, len(value))
    return np.asarray(value)


def label_codes(value: Any, name: str, n: int) -> tuple[np.ndarray, np.ndarray]:
    """Labels of any type as codes 0 to k - 1, and the k labels in sorted order."""
    labels = _one_column(label_array(value), name, n)
    if is_into_series(value):
        missing = nw.from_native(value, series_only=True).is_null().to_numpy()
    else:
        missing = np.equal(labels, np.array(None))
    if missing.any() or (missing := labels != labels).any():
        raise InputError(f"`{name}` is missing in rows {listed(np.flatnonzero(missing))}. Label or drop them.")
    try:
        levels, codes = np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError(f"`{name}` mixes labels that cannot be sorted. Convert them to one type.") from None
    return codes, levels


def shared_index(**values: Any) -> Any:
    """An empty frame with the index that the pandas objects among `values` must share, or None."""
    indexed = {
        name: value.index for name, value in values.items() if is_pandas_dataframe(value) or is_pandas_series(value)
    }
    first = next(iter(indexed), "")
    for name, index in indexed.items():
        if len(index) == len(indexed[first]) and not index.equals(indexed[first]):
            rows = np.flatnonzero(np.asarray(index, object) != np.asarray(indexed[first], object))
            raise InputError(
                f"`{first}` and `{name}` have different indexes in rows {listed(rows)}, so their rows may not "
                f"match. Align them with `{name}.loc[{first}.index]`, or pass arrays to match by position."
            )
    return indexed[first].to_frame().iloc[:, :0] if indexed else None


def copy_data(data: Any) -> Any:
    """A pytree of finite copies. Integers stay integers, so that they can index; the rest is float64.

    A frame given as the whole of `data` becomes a dictionary of columns, and one inside it a matrix.
    """
    if is_into_dataframe(data):
        data = {str(key): column.to_native() for key, column in _frame(data, "data").to_dict().items()}
    paths, treedef = jax.tree.flatten_with_path(data, is_leaf=is_number_list)
    leaves = {"data" + jax.tree_util.keystr(path): leaf for path, leaf in paths}
    shared_index(**leaves)
    return jax.tree.unflatten(treedef, [_copy_leaf(leaf, name) for name, leaf in leaves.items()])


def count_rows(data: Any, n: int | None = None) -> int:
    """The length of the first axis that every array in `data` shares."""
    lengths = {
        "data" + jax.tree_util.keystr(path): len(leaf) if leaf.ndim else 0
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    if n is not None:
        lengths = {"X": n, **lengths}
    if len(set(lengths.values())) > 1:
        sizes = listed(f"{name} has {length:,} rows" for name, length in lengths.items())
        raise InputError(f"The arrays differ in length: {sizes}. Give each one entry per row on its first axis.")
    if not any(lengths.values()):
        raise InputError("`data` has no rows. Pass arrays with one entry per row on their first axis.")
    return max(lengths.values())


def as_slice(rows: np.ndarray) -> Any:
    """Increasing positions as a slice if they have no gaps, since slices index without copying."""
    return slice(rows[0], rows[-1] + 1) if len(rows) and rows[-1] - rows[0] == len(rows) - 1 else rows


def take_rows(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[rows], tree)


def join(parts: list[Any]) -> Any:
    """Concatenate pytrees of arrays along their first axis."""
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)


def rows_by_code(codes: np.ndarray) -> list[np.ndarray]:
    return np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])


def sum_by(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """The rows of `values` added up within each code."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])


def _copy_leaf(leaf: Any, name: str) -> np.ndarray:
    if is_into_dataframe(leaf):
        return matrix(leaf, name)[0]
    if is_into_series(leaf) and _is_categorical(nw.from_native(leaf, series_only=True)):
        return label_codes(leaf, name, len(leaf))[0]
    array = floats(leaf, name)
    check_finite(array, name)
    original = np.asarray(leaf)
    return np.array(original, np.int64) if original.dtype.kind in "iu" else np.array(array, order="C")


def _one_column(array: np.ndarray, name: str, n: int | None) -> np.ndarray:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1 or (n is not None and len(array) != n):
        wanted = "one value per row" if n is None else f"one value for each of the {n:,} rows"
        raise InputError(f"`{name}` has shape {array.shape}. Pass {wanted}.")
    return array


def _frame(value: Any, name: str) -> Any:
    try:
        return nw.from_native(value, eager_only=True)
    except nw.exceptions.DuplicateError:
        raise InputError(f"`{name}` has columns with the same name. Rename or drop them.") from None


def _is_categorical(series: Any) -> bool:
    return series.dtype in (nw.Categorical, nw.Enum, nw.String)


def _frame_columns(value: Any, name: str, keep_a_baseline: bool = False) -> dict[str, np.ndarray]:
    columns = {}
    for key, series in _frame(value, name).to_dict().items():
        label = f"{name}[{key!r}]"
        if not _is_categorical(series):
            columns[str(key)] = floats(series.to_native(), label)
            continue
        codes, levels = label_codes(series.to_native(), label, len(series))
        position = {level: code for code, level in enumerate(levels)}
        # pandas categories and polars enumerations carry an order that the user chose.
        ordered = series.dtype == nw.Enum or (series.dtype == nw.Categorical and is_pandas_dataframe(value))
        declared = series.cat.get_categories().to_list() if ordered else levels
        present = [level for level in declared if level in position]
        for level in present[0 if keep_a_baseline else 1 :]:
            columns[f"{key}[{level}]"] = 1.0 * (codes == position[level])
        keep_a_baseline = False
    return columns
