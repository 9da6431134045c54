"""Reads a column of n values from any library. Every regressor, response, weight and label goes through `Column`."""

import datetime
import numbers
import sys
from collections import Counter
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_into_series, is_pandas_dataframe, is_polars_dataframe

from hoij._errors import InputError, listed

EXACT_INTEGERS = 2**53  # From here on, float64 gives neighbouring integers one value.
_MISSING_TYPES = ("NoneType", "NAType", "NaTType")
_TIME_TYPES = (datetime.date, datetime.time, datetime.timedelta, np.datetime64, np.timedelta64)


class Kind(Enum):
    """What a column holds, which decides whether it can serve as numbers, as labels, or as both."""

    NUMBER = auto()  # Booleans and decimals too, and objects that are all numbers.
    CATEGORY = auto()  # Text, and whatever is declared categorical.
    TIME = auto()
    OTHER = auto()  # Such a column, like one of times, can serve only as labels, and only if it can be sorted.


class Labels(NamedTuple):
    """A column as integer codes into its distinct values."""

    codes: np.ndarray  # Each row's position in `levels`, or -1 for a row that does not count.
    levels: np.ndarray  # The distinct values.


@dataclass(frozen=True)
class Column:
    """A user's column as NumPy arrays of shape (n,), with its missing values marked."""

    name: str  # What error messages call the column.
    kind: Kind
    values: np.ndarray  # Missing entries are arbitrary. The array may share memory with the user's.
    missing: np.ndarray
    declared: np.ndarray | None = None  # The levels of a categorical type, in the order that the user chose.
    ordered: bool = False  # The type says that its levels have an order.

    @classmethod
    def of(cls, value: Any, name: str, n: int | None = None) -> "Column":
        """Read a series, an array, a list, or a frame with one column. If `n` is given, it must have n rows."""
        if is_into_dataframe(value):
            _check_shape(value.shape, name, n)
            value = frame_columns(value, name)[0][1]
        column = value if isinstance(value, Column) else cls._read(value, name, n)
        _check_shape(column.values.shape, name, n)
        return column

    @classmethod
    def _read(cls, value: Any, name: str, n: int | None) -> "Column":
        values, missing, declared = _contents(value, name, n)
        if values.dtype == object:
            missing = missing | _missing_objects(values)
        elif values.dtype.kind in "fmM":
            missing = missing | np.isnan(values)
        kind = Kind.CATEGORY if declared is not None else _kind(values[~missing] if values.dtype == object else values)
        dtype = getattr(value, "dtype", None)
        ordered = getattr(dtype, "ordered", False) is True or type(dtype).__name__ == "Enum"  # In pandas, or in polars.
        return cls(name, kind, values, missing, declared, ordered)

    def __len__(self) -> int:
        return len(self.values)

    def take(self, rows: np.ndarray) -> "Column":
        return replace(self, values=self.values[rows], missing=self.missing[rows])

    def numbers(self) -> np.ndarray:
        """The values in float64, with NaN where they are missing. Text that spells a number is converted too."""
        if self.kind is Kind.TIME:
            raise InputError(
                f"`{self.name}` holds dates or times, which have no one unit. Convert it to a number, such as the days "
                "since its first date: `(t - t.min()).dt.days` in pandas, or `(t - t.min()).dt.total_days()` in polars."
            )
        try:
            if self.values.dtype.kind == "c":
                raise TypeError(f"its type is {self.values.dtype}")
            if not self.missing.any():
                return self.values.astype(float, copy=False)
            numbers = np.full(len(self), np.nan)
            numbers[~self.missing] = self.values[~self.missing].astype(float)
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(
                f"`{self.name}` does not hold real numbers ({error}). Convert it to numbers first."
            ) from None
        return numbers

    def labels(self, among: np.ndarray | None = None, *, as_declared: bool = True) -> Labels:
        """Encode the column by the levels that occur in it. Rows outside the mask `among` get the code -1.

        The levels are in their declared order if there is one and `as_declared` is true. Otherwise they are sorted.
        """
        if len(rows := np.flatnonzero(self.missing if among is None else self.missing & among)):
            raise InputError(f"`{self.name}` is missing in rows {listed(rows)}. Label or drop them.")
        counted = slice(None) if among is None else among
        try:
            levels, positions = _factorized(self.values[counted], self.declared, as_declared)
        except TypeError:
            raise InputError(f"`{self.name}` mixes labels that cannot be sorted. Convert them to one type.") from None
        codes = np.full(len(self), -1)
        codes[counted] = positions
        return Labels(codes, levels)


def frame_columns(frame: Any, name: str) -> list[tuple[Any, Any]]:
    """The key and the series of each column of a data frame. No values are read."""
    if is_pandas_dataframe(frame):
        return list(frame.items())
    try:
        return [(series.name, series.to_native()) for series in nw.from_native(frame, eager_only=True).iter_columns()]
    except nw.exceptions.DuplicateError:
        raise InputError(f"`{name}` has columns with the same name. Rename or drop them.") from None


def plain_numbers(frame: Any) -> np.ndarray | None:
    """A frame of plainly numeric columns as one float64 array, or None for anything else.

    This is a fast path: reading thousands of columns one by one takes seconds.
    """
    if is_pandas_dataframe(frame):
        plain = all(isinstance(dtype, np.dtype) and dtype.kind in "biuf" for dtype in set(frame.dtypes))
        return frame.to_numpy(float) if plain else None
    if is_polars_dataframe(frame) and frame.width and all(dtype.is_float() for dtype in set(frame.dtypes)):
        return frame.to_numpy().astype(float, copy=False)
    return None


def check_distinct(names: list[str], name: str) -> None:
    if repeated := [key for key, count in Counter(names).items() if count > 1]:
        raise InputError(f"`{name}` has columns with the same name as text: {listed(repeated)}. Rename or drop them.")


def is_series(value: Any) -> bool:
    """Whether `value` is a column with a type of its own: a series, or a pandas index or extension array."""
    pandas = sys.modules.get("pandas")
    of_pandas = pandas is not None and isinstance(value, pandas.Index | pandas.api.extensions.ExtensionArray)
    return of_pandas or is_into_series(value)


def _check_shape(shape: tuple[int, ...], name: str, n: int | None) -> None:
    if not shape or shape[1:] not in ((), (1,)) or (n is not None and shape[0] != n):
        wanted = "one value per row" if n is None else f"one value for each of the {n:,} rows"
        raise InputError(f"`{name}` has shape {shape}. Pass {wanted}.")


def _contents(value: Any, name: str, n: int | None) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A column's values, which of them its container marks as missing, and its declared levels."""
    if is_series(value):
        found, missing, declared = _of_pandas(value) if hasattr(value, "isna") else _of_series(value)
        values = found if not missing.any() else np.zeros(len(missing), found.dtype)
        if missing.any():
            values[~missing] = found
        return values, missing, declared
    # In a list, a tuple is one label, and a NaN among text stays NaN.
    if isinstance(value, list | tuple) and any(isinstance(item, tuple | str) for item in value):
        value = np.fromiter(value, object, len(value))
    if hasattr(value, "toarray"):
        raise InputError(
            f"`{name}` is a sparse matrix, which only the `X` of `glm`, `multinomial`, `cox` and `from_index` may be. "
            f"Pass `{name}.toarray()`."
        )
    try:
        values = np.asarray(value)
    except ValueError:
        raise InputError(f"`{name}` is not rectangular. Pass one value per row.") from None
    if isinstance(value, list | tuple) and values.dtype == float and np.any(np.abs(values) >= EXACT_INTEGERS):
        values = np.array(value, object)  # NumPy rounds integers that no one integer type holds, or that have a NaN.
    _check_shape(values.shape, name, n)
    masked = np.ma.getmaskarray(value) if np.ma.isMaskedArray(value) else np.zeros(len(values), bool)
    return values.reshape(-1), masked.reshape(-1), None


def _of_pandas(value: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """A pandas column's values without the missing ones, the mask of missing rows, and any declared levels."""
    series = sys.modules["pandas"].Series(value.to_flat_index() if hasattr(value, "to_flat_index") else value)
    missing = series.isna().to_numpy()
    declared = series.cat.categories.to_numpy() if series.dtype.name == "category" else None
    return (series[~missing] if missing.any() else series).to_numpy(), missing, declared


def _of_series(value: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    """Read a series of another library through narwhals, into the three parts that `_of_pandas` returns."""
    series = nw.from_native(value, series_only=True)
    missing, found = series.is_null().to_numpy(), series.drop_nulls()
    if series.dtype.is_nested():
        return np.fromiter(found.to_list(), object, len(found)), missing, None
    declared = np.array(series.dtype.categories, object) if series.dtype == nw.Enum else None
    is_long = series.dtype in (nw.Decimal, nw.Int128, nw.UInt128)
    return _long_numbers(found) if is_long else found.to_numpy(), missing, declared


def _long_numbers(series: Any) -> np.ndarray:
    """Decimals or 128-bit integers in float64 if that keeps them distinct, and otherwise as Python objects."""
    rounded = series.cast(nw.Float64).to_numpy()
    if np.all(np.abs(rounded) < EXACT_INTEGERS) and len(np.unique(rounded)) == series.n_unique():
        return rounded
    return np.fromiter((int(each) if each == int(each) else each for each in series.to_list()), object, len(series))


def _missing_objects(values: np.ndarray) -> np.ndarray:
    """Which entries of an object array are None, pandas' NA or NaT, or a NaN."""
    suspects = {kind for kind in set(map(type, values)) if kind.__name__ in _MISSING_TYPES or _is_number(kind)}
    if not suspects:
        return np.zeros(len(values), bool)
    flags = (type(item) in suspects and (not _is_number(type(item)) or item != item) for item in values)
    return np.fromiter(flags, bool, len(values))


def _is_number(kind: type) -> bool:
    return issubclass(kind, numbers.Number | np.bool_) and not issubclass(kind, np.timedelta64)


def _kind(values: np.ndarray) -> Kind:
    types = set(map(type, values)) if values.dtype == object else {values.dtype.type}
    if all(map(_is_number, types)) or values.dtype.name == "bfloat16":
        return Kind.NUMBER
    if all(issubclass(kind, str | bytes) for kind in types):
        return Kind.CATEGORY
    timed = all(issubclass(kind, _TIME_TYPES) or kind.__name__ == "Period" for kind in types)
    return Kind.TIME if timed else Kind.OTHER


def _factorized(values: np.ndarray, declared: np.ndarray | None, as_declared: bool) -> tuple[np.ndarray, np.ndarray]:
    """The levels that occur, and each value's position among them."""
    if values.dtype != object:
        levels, codes = np.unique(values, return_inverse=True)
        if declared is None or not as_declared:
            return levels, codes
        order = np.searchsorted(levels, declared[np.isin(declared, levels)])
        return levels[order], np.argsort(order)[codes]
    seen = set(values)
    found = list(seen) if declared is None else [level for level in declared if level in seen]
    if declared is None or not as_declared:
        found.sort()
    position = {level: code for code, level in enumerate(found)}
    return np.fromiter(found, object, len(found)), np.fromiter(map(position.get, values), int, len(values))
