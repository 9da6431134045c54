"""What results share: they are immutable, can be stored, and show themselves as text, HTML or a data frame."""

import copy
import dataclasses
import html
import importlib.util
from collections.abc import Sequence
from typing import Any, ClassVar, Literal, Self, TypeAlias, get_args

import jax
import numpy as np

from hoij._errors import check_choice, import_extra
from hoij._stored import FORMAT, check_format

Backend: TypeAlias = Literal["pandas", "polars"]

_SHOWN_ROWS = 12  # A printed table shows this many rows, and counts the rest.


class Result:
    """Base of every result. A subclass is a frozen dataclass with a title, columns and notes.

    Its fields are what is stored, so they hold only arrays, plain containers and public objects. Anything else is a
    `cached_property`.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if not name.startswith("_") and name != "names":  # There may be a million names, and none is an array.
                make_read_only(value)

    def __getstate__(self) -> dict[str, Any]:
        fields = dataclasses.fields(self)
        return {"format": FORMAT} | {field.name.lstrip("_"): getattr(self, field.name) for field in fields}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "format" in state:  # Format 1 has no number, and its keys are the fields' names with any underscore.
            check_format(state)
            keys = {field.name: field.name.lstrip("_") for field in dataclasses.fields(self)}
            state = {name: state[key] for name, key in keys.items() if key in state}
        vars(self).update(state)
        self.__post_init__()

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        """Copy the public fields. Private state never changes, so it is shared, with its devices and compiled code."""
        clone = copy.copy(self)
        public = {name: value for name, value in vars(self).items() if not name.startswith("_")}
        vars(clone).update(copy.deepcopy(public, memo))
        clone.__post_init__()
        return clone

    def _having(self, **cached: Any) -> Self:
        """Fill in cached properties whose values the caller has already computed, and return this result."""
        vars(self).update(cached)
        return self

    def _title(self) -> str:
        raise NotImplementedError

    def _columns(self) -> dict[str, Any]:
        """The result as a table: a sequence of values for each heading, all of one length."""
        raise NotImplementedError

    def _notes(self) -> Sequence[str]:
        """The lines that are printed below the table."""
        return ()

    def _shown_columns(self) -> dict[str, Any]:
        """The table that is printed, which a subclass may make differ from the one that `to_frame` returns."""
        return self._columns()

    def to_frame(self, *, backend: Backend | None = None) -> Any:
        """The result as a "pandas" or "polars" data frame; by default, the first one installed."""
        if backend is None:
            backend = next((name for name in get_args(Backend) if importlib.util.find_spec(name)), "pandas")
        check_choice("backend", backend, get_args(Backend))
        columns = {name: np.array(column) for name, column in self._columns().items()}
        return import_extra(backend, "formula").DataFrame(columns)

    def _cells(self) -> list[list[str]]:
        """The printed table as rows of text, with the headings first."""
        columns = self._shown_columns()
        count = len(next(iter(columns.values())))
        rows = [[_text(column[i]) for column in columns.values()] for i in range(min(count, _SHOWN_ROWS))]
        if count > _SHOWN_ROWS:
            rows.append([f"({count - _SHOWN_ROWS:,} more)"] + [""] * (len(columns) - 1))
        return [list(columns), *rows]

    def __repr__(self) -> str:
        cells = self._cells()
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        lines = ["  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells]
        return "\n".join([self._title(), *lines, *self._notes()])

    def _repr_html_(self) -> str:
        header, *body = self._cells()
        rows = _html_row(header, "th") + "".join(_html_row(row, "td") for row in body)
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._notes())
        return f"<table><caption>{html.escape(self._title())}</caption>{rows}</table>{notes}"


def make_read_only(tree: Any) -> None:
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, np.ndarray):
            leaf.flags.writeable = False


def rows_of(columns: dict[str, Any], rows: np.ndarray) -> dict[str, Any]:
    """The given rows of a table of columns, in the given order."""
    return {name: [column[i] for i in rows] for name, column in columns.items()}


def _html_row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def _text(value: Any) -> str:
    return f"{value:.5g}" if isinstance(value, float | np.floating) else str(value)
