"""Recording how a fit's formula was evaluated, so that `recall.py` can evaluate it in the same way on new rows."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as Symbol
from formulaic.parser.types import Term
from narwhals.dependencies import is_into_dataframe

from hoij._inputs.columns import Column, is_series
from hoij._inputs.encoding import SAME_VALUE, columns_by_name, plain_labels
from hoij._stored import Sealed, snapshot
from hoij.models._formulas.encoding import ByFormula
from hoij.models._formulas.factors import Evaluation, Factor
from hoij.models._formulas.recall import evaluation_methods


def remembered(
    terms: list[Term], offsets: list[Symbol], factors: Mapping[str, Factor], evaluation: Evaluation, counted: np.ndarray
) -> ByFormula:
    """The encoding that evaluates these `terms` and `offsets` on new rows.

    `factors` holds the value that `evaluation` gave for each expression. `counted` is a mask of the frame's rows that
    are kept and have a positive weight. Only those rows decide a factor's levels, or whether it is computed row by row.
    """
    written = [[_written(symbol) for symbol in term.factors] for term in terms]
    written_offsets = list(map(_written, offsets))
    methods = evaluation_methods(written, written_offsets)
    memories = {key: tuple(evaluation.memories[key]) for key in methods}
    columns = {name for key in methods for name in evaluation.memories[key].columns}
    scope = {name: evaluation.scope[name] for key in methods for name in evaluation.memories[key].variables}
    # A variable with a value for each row is a column that was kept outside the frame.
    outside = {name: value for name, value in scope.items() if _has_rows(value, len(counted))}
    scope = {name: snapshot(value) for name, value in scope.items() if name not in outside}
    levels = {key: factors[key].columns[None].labels(counted).levels for key in methods if factors[key].categorical}

    def alone(expression: str, row: int) -> Factor:
        """The expression's value in a frame that has only this row, twice."""
        rows = {name: _twice(evaluation.aligned(value), row) for name, value in outside.items()}
        return Evaluation(_twice(evaluation.data, row), scope | rows, memories).factor(expression, is_name=False)

    def filled(expression: str) -> np.ndarray:
        """For each column that the expression reads, the first counted row in which that column is missing."""
        memory = evaluation.memories[expression]
        given = [*columns_by_name(evaluation.data, list(memory.columns)).values()]
        given += [evaluation.aligned(outside[name]) for name in memory.variables if name in outside]
        gaps = (_has_missing(each) for each in given)
        return np.array([row for gap in gaps for row in np.flatnonzero(gap & counted)[:1]], int)

    computed = [key for key, method in methods.items() if method != "lookup"]
    return ByFormula(
        terms=written,
        offsets=written_offsets,
        columns=tuple(sorted(columns | set(outside))),
        levels={key: plain_labels(each) for key, each in levels.items()},
        not_by_row=tuple(key for key in computed if not _is_by_row(key, factors[key], counted, filled(key), alone)),
        context=Sealed((scope, memories, levels)),
    )


def _written(symbol: Symbol) -> tuple[str, str]:
    return symbol.expr, symbol.eval_method.value


def _has_rows(value: Any, n: int) -> bool:
    """Whether a variable is a column, a frame or an array with n rows."""
    is_column = is_series(value) or is_into_dataframe(value) or isinstance(value, list | np.ndarray)
    return is_column and getattr(value, "ndim", 1) > 0 and len(value) == n


def _has_missing(value: Any) -> np.ndarray:
    """Whether each row of a column, a frame or an array has a missing value."""
    if is_series(value):
        return Column.of(value, "value").missing
    return np.asarray(pd.isna(np.asarray(value)).reshape(len(value), -1).any(axis=1))


def _twice(value: Any, row: int) -> Any:
    """A column, frame or array of the same kind that holds two copies of one row."""
    if isinstance(value, pd.Series | pd.DataFrame):
        return value.iloc[[row, row]].reset_index(drop=True)
    if is_into_dataframe(value):
        return nw.from_native(value, eager_only=True)[[row, row]].to_native()
    return [value[row]] * 2 if isinstance(value, list) else value[[row, row]]


def _is_by_row(
    expression: str, factor: Factor, counted: np.ndarray, filled: np.ndarray, alone: Callable[[str, int], Factor]
) -> bool:
    """Whether the expression's value in a row seems to depend on that row only.

    The test evaluates a few rows `alone`, and compares them with `factor`, the value on the whole frame. An expression
    such as `x - x.mean()` or `x > x.median()` is the same in any row that is alone, so it fails at its least or its
    greatest value. One such as `x.fillna(x.mean())` fails in the rows that it `filled`.
    """
    first = next(iter(factor.columns.values()))
    rows = np.flatnonzero(counted)
    values = (first.labels(counted).codes if factor.categorical else first.numbers())[rows]
    for row in {int(rows[values.argmin()]), int(rows[values.argmax()]), *filled.tolist()}:
        try:
            with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                found = alone(expression, row).columns
            if not all(_agrees(found[key], column, row, factor.categorical) for key, column in factor.columns.items()):
                return False
        except Exception:  # The expression needs more than one distinct row, as `pd.qcut` does.
            return False
    return True


def _agrees(alone: Column, column: Column, row: int, categorical: bool) -> bool:
    """Whether the two values of a row that was evaluated `alone` equal its value in the whole `column`."""
    if categorical:
        return not alone.missing.any() and plain_labels(alone.values) == plain_labels(column.values[[row, row]])
    numbers = column.numbers()
    return bool(np.all(np.abs(alone.numbers() - numbers[row]) <= SAME_VALUE * np.nanmax(np.abs(numbers))))
