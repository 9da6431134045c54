"""What a fit keeps of its formula. It can be stored and opened without formulaic, which `recall.py` needs."""

from dataclasses import dataclass
from typing import Any

from hoij._errors import InputError, import_extra, listed
from hoij._inputs.encoding import Encoded, Encoding
from hoij._stored import Sealed


@dataclass(frozen=True)
class ByFormula(Encoding):
    kind = "formula"
    terms: list[list[tuple[str, str]]]  # For each factor of each: its expression, and how formulaic evaluates that.
    offsets: list[tuple[str, str]]
    columns: tuple[str, ...]  # Those that a new frame must have.
    levels: dict[str, list[Any]]  # Of the categorical factors.
    not_by_row: tuple[str, ...]  # The expressions whose value in a row depends on the other rows.
    context: Sealed  # The variables that the expressions use, each one's `Memory`, and the levels as they were.

    def __call__(self, X: Any) -> Encoded:
        import_extra("pandas", "formula"), import_extra("formulaic", "formula")
        if self.not_by_row:
            raise InputError(
                f"The value of `{listed(self.not_by_row)}` in a row depends on the other rows, so new rows would get "
                "other constants than the fit had. Use `center`, `scale` or their like, which keep theirs; or write "
                "the constants into the formula, or make it a column."
            )
        from hoij.models._formulas.recall import recalled

        return recalled(X, self.terms, self.offsets, self.columns, self.levels, self.context)
