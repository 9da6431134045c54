"""What a fit keeps of its formula. It can be stored and opened without formulaic, which `recall.py` needs."""

from dataclasses import dataclass
from typing import Any

from hoij._errors import InputError, import_extra, listed
from hoij._inputs.encoding import Encoded, Encoding
from hoij._stored import Sealed
from hoij._types import TableLike


@dataclass(frozen=True)
class ByFormula(Encoding):
    """Encodes new rows by a fit's formula. Its fields are stored by name.

    A factor is kept as two strings: its expression, and how formulaic evaluates it ("lookup", "python" or "literal").
    """

    kind = "formula"
    terms: list[list[tuple[str, str]]]  # The factors of each term of the design.
    offsets: list[tuple[str, str]]  # What each `offset(...)` encloses.
    columns: tuple[str, ...]  # The columns that a new frame must have.
    levels: dict[str, list[Any]]  # The levels of each categorical factor, as plain Python values.
    not_by_row: tuple[str, ...]  # The expressions whose value in a row depends on the other rows.
    # The user's variables that the expressions read, each expression's `Memory`, and the levels in their own types.
    context: Sealed

    def __call__(self, X: TableLike) -> Encoded:
        import_extra("pandas", "formula")
        import_extra("formulaic", "formula")
        if self.not_by_row:
            raise InputError(
                f"The value of `{listed(self.not_by_row)}` in a row depends on the other rows, so new rows would get "
                "other constants than the fit had. Use `center`, `scale` or their like, which keep theirs; or write "
                "the constants into the formula, or make it a column."
            )
        from hoij.models._formulas.recall import recalled

        return recalled(X, self.terms, self.offsets, self.columns, self.levels, self.context)
