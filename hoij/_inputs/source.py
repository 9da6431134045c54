"""Where a problem's rows came from, so that labels and results can be lined up with them later."""

from typing import Any, NamedTuple

import numpy as np
from narwhals.dependencies import is_pandas_dataframe, is_pandas_series

from hoij._errors import InputError, import_extra, listed
from hoij._inputs.arrays import first_rows
from hoij._inputs.columns import Column


class Source(NamedTuple):
    """What a problem remembers of the user's frame: its pandas index, and the rows that a formula dropped."""

    row_labels: Any = None  # The rows' pandas index, if any. It is an array once it has been stored.
    kept: np.ndarray | None = None  # A mask over the user's whole frame: the rows that a formula kept.
    # If each of the user's rows became two, one for its successes and one for its failures: the source of those rows.
    unsplit: "Source | None" = None

    @classmethod
    def shared_by(cls, **values: Any) -> "Source":
        """The source of these named arguments. It raises if the pandas objects among them differ in their index."""
        indexed = {name: value.index for name, value in values.items() if _is_indexed(value)}
        first = next(iter(indexed), "")
        for name, index in indexed.items():
            _check_same(indexed[first], first, index, name)
        return cls(indexed.get(first))

    def pandas_index(self) -> Any:
        labels = self.row_labels
        if not isinstance(labels, np.ndarray):
            return labels
        return import_extra("pandas", "formula").Index(list(labels) if labels.dtype == object else labels)

    def check_index(self, value: Any, name: str) -> None:
        if self.row_labels is not None and _is_indexed(value):
            _check_same(self.pandas_index(), "X", value.index, name)

    def column(self, value: Any, name: str, n: int) -> Column:
        """Read a column for the problem's n rows. `value` may also cover the rows that a formula dropped."""
        if isinstance(value, str):
            raise InputError(f"`{name}` is {value!r}, but a fit keeps no frame. Pass the column: `frame[{value!r}]`.")
        if self.unsplit is not None:
            kept, size = self.unsplit.kept, len(value) if hasattr(value, "__len__") else n
            if size != n or (kept is not None and size == len(kept)):
                return self.unsplit.column(value, name, n // 2).take(np.arange(n) // 2)
        whole = self.kept is not None and hasattr(value, "__len__") and len(value) == len(self.kept)
        self.check_index(value.iloc[self.kept] if whole and _is_indexed(value) else value, name)
        return Column.of(value, name).take(self.kept) if whole and self.kept is not None else Column.of(value, name, n)

    def stored(self) -> dict[str, Any]:
        """The fields, with no pandas container, which another version might not open."""
        stored = {"row_labels": None if self.row_labels is None else np.asarray(self.row_labels), "kept": self.kept}
        return stored if self.unsplit is None else stored | {"unsplit": self.unsplit.stored()}

    @classmethod
    def opened(cls, stored: dict[str, Any]) -> "Source":
        return cls(stored["row_labels"], stored["kept"], cls.opened(stored["unsplit"]) if "unsplit" in stored else None)

    def replaced(self, users: "Source") -> "Source":
        """The source of the same rows, if the user's own came from `users`."""
        return users if self.unsplit is None else Source(unsplit=users)


class Members(NamedTuple):
    """For a problem whose rows are groups: the user's own rows, which are the groups' members."""

    codes: np.ndarray  # Each member's group, or -1 if it does not count.
    source: Source

    def column(self, value: Any, name: str) -> Column:
        """Read a column with a value for each group. The user may give it for each member instead."""
        count = self.codes.max() + 1
        if not hasattr(value, "__len__") or (len(value) == count and count < len(self.codes)):
            return Column.of(value, name, count)
        column = self.source.column(value, name, len(self.codes))
        labels, firsts = column.labels(self.codes >= 0).codes, first_rows(self.codes)
        if np.any((labels != labels[firsts][self.codes]) & (self.codes >= 0)):
            raise InputError(f"`{name}` varies within the model's groups, which stay whole. Give each group one label.")
        return column.take(firsts)


def _is_indexed(value: Any) -> bool:
    return is_pandas_dataframe(value) or is_pandas_series(value)


def _check_same(expected: Any, first: str, index: Any, name: str) -> None:
    """Raise if two indexes of one length differ. `first` and `name` are the arguments that they belong to."""
    if len(index) != len(expected) or index.equals(expected):
        return
    if len(rows := np.flatnonzero(np.asarray(index, object) != np.asarray(expected, object))):
        raise InputError(
            f"`{first}` and `{name}` have different indexes in rows {listed(rows)}, so their rows may not "
            f"match. Align them with `{name}.loc[{first}.index]`, or pass arrays to match by position."
        )
