"""Reads the rows that a user wants predictions for, in the way that the fit's rows were read."""

from dataclasses import dataclass, fields, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from hoij._errors import InputError, listed
from hoij._inputs.arrays import check_finite, floats
from hoij._inputs.columns import Column
from hoij._inputs.encoding import (
    Encoding,
    codes_among,
    column_names,
    columns_by_name,
    count_rows_of,
    has_named_columns,
    plain_labels,
)
from hoij._inputs.matrices import Matrix, is_sparse
from hoij._inputs.panel import named_factors
from hoij._inputs.source import Source

_NO_ROWS = "`X` has no rows. Check the step that selected them."


class NewRows(NamedTuple):
    """The m rows to predict, as checked arrays."""

    x: Matrix  # The regressors, of shape (m, p), with no column for an intercept.
    offset: np.ndarray  # What is added to the linear predictor, of shape (m,).
    codes: np.ndarray  # Each row's level of each absorbed factor, of shape (m, factors).
    missing: np.ndarray  # A mask of the rows that a formula would drop. They hold zeros.


@dataclass(frozen=True)
class GroupReader:
    """What a mixed model remembers of its groups and of the columns Z of its random effects."""

    levels: list[Any]
    encoding: Encoding | None  # It gives Z, or is None if there is only a random intercept.
    intercept: bool = False  # Z has a first column of ones, which `encoding` leaves out.
    column: str | None = None  # With a formula: the groups' column. Z is then read from the same frame.

    def added(self, effects: np.ndarray, X: Any, Z: Any, groups: Any, count: int) -> np.ndarray:
        """What the groups' `effects` add to the linear predictor of `count` new rows. It is zero for a new group."""
        if self.column is not None:
            Z, groups = X, self.column if groups is None and self.column in column_names(X) else groups
        if groups is None:
            return np.zeros(count)
        if (Z is None) != (self.encoding is None):
            raise InputError("New rows with `groups` need a `Z` if the fit had one, and otherwise none. Match the fit.")
        Source.shared_by(X=X, Z=Z, groups=groups)
        labels, z = Column.of(_looked_up(X, groups), "groups", count), np.ones((count, 1))
        if self.encoding is not None:
            own, _, missing = self.encoding(Z)
            if len(own) != count:
                raise InputError(f"`Z` has {len(own):,} rows, and `X` {count:,}. Pass as many.")
            z = np.where(np.reshape(missing, (-1, 1)), np.nan, np.column_stack([z[:, : self.intercept], own]))
        codes, levels = labels.labels(~labels.missing)
        known = {level: code for code, level in enumerate(self.levels)}
        own, texts = plain_labels(levels), set(map(str, known))
        if retyped := [level for level in own if level not in known and str(level) in texts]:
            raise InputError(
                f"`groups` has the label {retyped[0]!r}, and the fit's are like {self.levels[0]!r}. Convert them to "
                "that type."
            )
        positions = np.array([*(known.get(level, -1) for level in own), -1])[codes]
        return np.where(positions < 0, 0, np.sum(z * effects[positions], axis=1))


@dataclass(frozen=True)
class Reader:
    """What a regression remembers of its inputs, so that it can `read` new rows."""

    encoding: Encoding
    # Whether new rows take an `offset`: the model has none, the fit had none, it had one, or its formula gives one.
    offset: Literal["never", "optional", "required", "in the formula"] = "never"
    offset_column: str | None = None  # The column of `X` that the fit's `offset` named.
    factor_columns: tuple[str, ...] | None = None  # The columns of `X` that the fit's `absorb` named.
    levels: tuple[list[Any], ...] = ()  # The levels of each absorbed factor.
    groups: GroupReader | None = None
    strata_column: str | None = None  # The column of `X` that a Cox model's `strata` named.

    def read(self, X: Any, offset: Any, absorb: Any) -> NewRows:
        Source.shared_by(X=X, offset=offset, absorb=absorb)
        if has_named_columns(X) and not count_rows_of(X):
            raise InputError(_NO_ROWS)
        x, own_offset, missing = self.encoding(X)
        if not (count := x.shape[0]):
            raise InputError(_NO_ROWS)
        offsets, factors = self._offsets(X, offset, count), self._factors(X, absorb, count)
        missing = np.zeros(count, bool) | missing
        # A formula drops a row that is missing in a column that it named. In an argument, a missing value is an error.
        for column in ([offsets] if offset is None else []) + (factors if absorb is None else []):
            missing |= column.missing
        check_finite(total := offsets.numbers() + own_offset, "offset", among=~missing)
        codes = [codes_among(levels, column, ~missing) for levels, column in zip(self.levels, factors, strict=True)]
        x = x if is_sparse(x) else np.where(missing[:, None], 0, x)  # A copy, which the user cannot change.
        return NewRows(x, np.where(missing, 0, total), np.array(codes, int).reshape(-1, count).T, missing)

    def complete(self, X: Any, offset: Any) -> NewRows:
        """The rows for a statistic, none of which may have a missing value."""
        rows = self.read(X, offset, None)
        if rows.missing.any():
            raise InputError(f"`X` has missing values in rows {listed(np.flatnonzero(rows.missing))}. Drop those rows.")
        return rows

    def strata(self, X: Any, strata: Any, levels: list[Any] | None, count: int) -> list[Any]:
        """The label of each of `count` new rows among a Cox model's `levels`, which are None if it has no strata."""
        strata = self.strata_column if strata is None else strata
        if (strata is None) != (levels is None):
            raise InputError("New rows need `strata` if the fit had them, and otherwise none. Match the fit.")
        if levels is None:
            return [None] * count
        if isinstance(strata, str) and has_named_columns(X) and strata not in levels:
            strata = _looked_up(X, strata)
        Source.shared_by(X=X, strata=strata)
        column = Column.of(strata if np.ndim(strata) else [strata] * count, "strata", count)
        return [levels[code] for code in codes_among(levels, column)]

    def _offsets(self, X: Any, offset: Any, count: int) -> Column:
        offset = self.offset_column if offset is None else offset
        if offset is None and self.offset == "required":
            raise InputError(
                "The fit has an offset, so new rows need theirs. Pass `offset=`, on the scale of the linear predictor "
                "(the logarithm of an exposure), or `offset=0` for none."
            )
        if offset is not None and self.offset == "never":
            raise InputError("This model takes no offset. Omit `offset`.")
        if offset is not None and self.offset == "in the formula":
            raise InputError("The formula's `offset(...)` is read from `X`, so `offset` would add a second. Omit it.")
        values = floats(_looked_up(X, 0.0 if offset is None else offset), "offset")
        return Column.of(np.full(count, values) if values.ndim == 0 else values, "offset", count)

    def _factors(self, X: Any, absorb: Any, count: int) -> list[Column]:
        absorb = self.factor_columns if absorb is None else absorb
        if absorb is None and self.levels:
            raise InputError("The fit has absorbed effects, so new rows need their labels. Pass them as `absorb=`.")
        if absorb is None:
            return []
        if not self.levels:
            raise InputError("The fit has no absorbed effects. Omit `absorb`.")
        if absorb is self.factor_columns:
            given = [(f"X[{key!r}]", _looked_up(X, key)) for key in absorb or ()]
        else:
            given = named_factors(_looked_up(X, absorb))
        if len(given) != len(self.levels):
            raise InputError(f"`absorb` has {len(given)} factors, and the fit's had {len(self.levels)}. Pass as many.")
        for name, labels in given:
            Source.shared_by(X=X, **{name: labels})
        return [Column.of(labels, name, count) for name, labels in given]

    def stored(self) -> dict[str, Any]:
        """The reader as plain containers and bytes, from which `opened` rebuilds it."""
        stored = {each.name: getattr(self, each.name) for each in fields(self)} | {"encoding": self.encoding.stored()}
        del stored["groups"]
        if (groups := self.groups) is not None:
            stored["groups"] = vars(groups) | {"encoding": groups.encoding and groups.encoding.stored()}
        return stored

    @classmethod
    def opened(cls, stored: dict[str, Any]) -> "Reader":
        reader = replace(cls(**stored), encoding=Encoding.opened(stored["encoding"]))
        if (groups := stored.get("groups")) is None:
            return reader
        encoding = groups["encoding"] and Encoding.opened(groups["encoding"])
        return replace(reader, groups=GroupReader(**groups | {"encoding": encoding}))


def _looked_up(X: Any, value: Any) -> Any:
    """The column of `X` that `value` names, or else `value` itself."""
    return columns_by_name(X, [value])[value] if isinstance(value, str) else value
