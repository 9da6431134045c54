"""How a fit turned its `X` into regressors, kept so that new rows are turned into them in the same way."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, ClassVar, NamedTuple

import numpy as np
from narwhals.dependencies import is_into_dataframe, is_pandas_dataframe

from hoij._errors import InputError, listed
from hoij._inputs.arrays import check_finite, floats
from hoij._inputs.columns import Column, frame_columns, is_series, plain_numbers
from hoij._inputs.matrices import Matrix, by_rows, is_sparse, sparse_copy
from hoij._stored import Sealed

# When a row is encoded again, a value counts as unchanged within this share of its column's largest value. A sum that
# is taken in another order differs by less.
SAME_VALUE = 1e-9
_PLAIN_LABELS = (str, bytes, bool, int, float)


class Encoded(NamedTuple):
    """The regressors of m new rows."""

    x: Matrix  # Of shape (m, p), with no column for an intercept.
    offset: Any = 0.0  # What a formula's own terms add to the linear predictor.
    missing: Any = False  # A mask of the rows that a formula would drop. Their values are arbitrary.


@dataclass(frozen=True)
class Encoding:
    """A function from a user's new `X` to regressors, which can be stored with a fit.

    A subclass has a `kind`, by which stored files name it. Each of its fields is a plain container, or is `Sealed`.
    """

    kind: ClassVar[str]
    _kinds: ClassVar[dict[str, type["Encoding"]]] = {}

    def __init_subclass__(cls) -> None:
        Encoding._kinds[cls.kind] = cls

    def __call__(self, X: Any) -> Encoded:
        raise NotImplementedError

    def stored(self) -> dict[str, Any]:
        """The encoding as plain containers and bytes, from which `opened` rebuilds it."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        sealed = {name: value.stored() for name, value in values.items() if isinstance(value, Sealed)}
        return {"kind": self.kind, "plain": {k: v for k, v in values.items() if k not in sealed}, "sealed": sealed}

    @staticmethod
    def opened(stored: dict[str, Any]) -> "Encoding":
        sealed = {name: Sealed(data=data) for name, data in stored["sealed"].items()}
        return Encoding._kinds[stored["kind"]](**stored["plain"], **sealed)


@dataclass(frozen=True)
class ByColumns(Encoding):
    """The encoding of a plain table: a numeric column is kept, and a categorical one becomes indicators."""

    kind = "columns"
    width: int  # The number of columns of the fit's `X`, before encoding.
    keys: tuple[str, ...] | None = None  # The names of the fit's columns, if they had any.
    # The levels of each categorical column, by its position.
    levels: dict[int, list[Any]] = field(default_factory=dict)
    with_baseline: int | None = None  # The position of the column, if any, whose first level has an indicator too.

    def __call__(self, X: Any) -> Encoded:
        if is_sparse(X) and not self.levels:
            self.check_shape(X.shape)
            return Encoded(by_rows(sparse_copy(X, "X")))
        x = self._numbers(X)
        if x is None:
            columns = self._columns(X)
            parts = [self._indicators(j, column) for j, column in enumerate(columns)]
            x = np.column_stack([np.empty((len(columns[0] if columns else X), 0)), *parts])
        return Encoded(x)

    def _numbers(self, X: Any) -> np.ndarray | None:
        """The fast path: all of `X` as one checked array, or None if it must be read column by column."""
        if self.levels or isinstance(X, Mapping):
            return None
        if not is_into_dataframe(X):
            x = floats(X, "X")
            x = x[:, None] if x.ndim == 1 and self.width == 1 else x
        elif (self.keys is None or column_names(X) == list(self.keys)) and (plain := plain_numbers(X)) is not None:
            x = plain
        else:
            return None
        self.check_shape(x.shape)
        check_finite(x, "X", self.keys)
        return x

    def _columns(self, X: Any) -> list[Column]:
        """The columns of `X` in the fit's order, matched by name if both have names, and otherwise by position."""
        if has_named_columns(X):
            named = columns_by_name(X, self.keys)
        elif is_series(X) and self.width == 1:
            named = {"X": X}
        else:
            array = np.array(X, object)
            array = array[:, None] if array.ndim == 1 and self.width == 1 else array
            self.check_shape(array.shape)
            named = dict(zip(self.keys or map(str, range(self.width)), array.T, strict=True))
        columns = [Column.of(values, f"X[{key!r}]") for key, values in named.items()]
        self.check_shape((len(columns[0] if columns else X), len(columns)))
        return [Column.of(column, column.name, len(columns[0])) for column in columns]

    def _indicators(self, j: int, column: Column) -> np.ndarray:
        """The regressors that column j gives: its indicators if it is categorical, and otherwise its numbers."""
        if j not in self.levels:
            check_finite(numbers := column.numbers(), column.name)
            return numbers
        first = 0 if j == self.with_baseline else 1
        return codes_among(self.levels[j], column)[:, None] == np.arange(first, len(self.levels[j]))

    def check_shape(self, shape: tuple[int, ...]) -> None:
        if len(shape) != 2 or shape[1] != self.width:
            remedy = "For one row, pass `X[None]`, or `frame.iloc[[i]]`" if len(shape) == 1 else "Pass the same columns"
            named = f" ({listed(self.keys)})" if self.keys else ""
            raise InputError(f"`X` has shape {shape}, and the fit had {self.width:,} columns{named}. {remedy}.")


def has_named_columns(X: Any) -> bool:
    """Whether `X` is a frame or a dictionary of columns. SciPy's DOK matrices are dictionaries too, but of entries."""
    return is_into_dataframe(X) or (isinstance(X, Mapping) and not is_sparse(X))


def column_names(frame: Any, name: str = "X") -> list[str]:
    if isinstance(frame, Mapping):
        return list(map(str, frame))
    return list(map(str, frame.columns if is_pandas_dataframe(frame) else (k for k, _ in frame_columns(frame, name))))


def check_columns(frame: Any, wanted: Sequence[str]) -> None:
    """Raise unless `frame` is a frame or a dictionary that has each `wanted` column exactly once."""
    if not has_named_columns(frame):
        raise InputError(f"`X` is a {type(frame).__name__}. Pass a data frame with the columns {listed(wanted)}.")
    counts = Counter(column_names(frame))
    if absent := [repr(key) for key in wanted if not counts[key]]:
        raise InputError(f"`X` has no column {listed(absent)}, which the fit used. Add it, under the same name.")
    if repeated := [repr(key) for key in wanted if counts[key] > 1]:
        raise InputError(f"`X` has several columns named {listed(repeated)}. Rename or drop them.")


def columns_by_name(frame: Any, wanted: Sequence[str] | None) -> dict[str, Any]:
    """The `wanted` columns of a frame or a dictionary, in that order. With None, all its columns."""
    wanted = column_names(frame) if wanted is None else wanted
    check_columns(frame, wanted)
    pairs = frame.items() if isinstance(frame, Mapping) else frame_columns(frame, "X")
    found = {str(key): values for key, values in pairs}
    return {key: found[key] for key in wanted}


def count_rows_of(X: Any) -> int:
    """The number of rows of a frame, or of a dictionary of columns, which must all have one length."""
    if not isinstance(X, Mapping):
        return len(X)
    shapes = {str(key): np.shape(values)[:1] for key, values in X.items()}
    if len(set(shapes.values())) != 1 or () in shapes.values():
        found = listed(f"{key!r} has {shape[0] if shape else 'a bare value'}" for key, shape in shapes.items())
        raise InputError(
            f"The columns of `X` must be of one length, but {found or 'it has none'}. Give even one row as lists."
        )
    return next(iter(shapes.values()))[0]


def plain_labels(levels: np.ndarray) -> list[Any]:
    """Levels in Python's own types, which compare across libraries and can be stored. Other types become text."""
    levels = levels.astype(f"{levels.dtype.str[1:3]}[us]") if levels.dtype.kind in "mM" else levels
    labels = levels.tolist()
    return labels if levels.dtype.kind in "biufUS" else [_plain(label) for label in labels]


def _plain(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    label = label.item() if isinstance(label, np.generic) else label
    return label if type(label) in _PLAIN_LABELS else str(label)


def codes_among(levels: list[Any], column: Column, among: np.ndarray | None = None) -> np.ndarray:
    """Each row's position in the fit's `levels`, or zero outside the mask `among`. An unseen level raises."""
    codes, own = column.labels(among, as_declared=False)
    position = {level: code for code, level in enumerate(levels)}
    found = np.array([position.get(label, -1) for label in plain_labels(own)] + [0])
    if len(unseen := np.flatnonzero(found < 0)):
        raise InputError(
            f"`{column.name}` has the level {listed(map(repr, plain_labels(own[unseen])))} in rows "
            f"{listed(np.flatnonzero(found[codes] < 0))}, which the fit has not seen. Its levels are "
            f"{listed(map(repr, levels))}. Recode or drop those rows."
        )
    return found[codes]
