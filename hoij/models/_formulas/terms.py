"""The terms of a formula as responses, model matrices and an offset, on the rows that have every value."""

import ast
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import formulaic
import numpy as np
from formulaic.parser.types import Factor as Symbol
from formulaic.parser.types import Term

from hoij._errors import InputError
from hoij._inputs.columns import Column
from hoij._inputs.limits import check_memory, check_parameters
from hoij._inputs.tables import DROP_IDENTIFIER, Table
from hoij.models._formulas.encoding import ByFormula
from hoij.models._formulas.factors import Evaluation, Factor, model_matrix
from hoij.models._formulas.remember import remembered


class Model(NamedTuple):
    """What a formula gives on the rows that are kept. Its lists are empty if the formula has no usable left side."""

    responses: list[Column]  # The columns of the left side.
    designs: list[Table]  # A model matrix for each part of the right side, where `|` divides it.
    offsets: list[np.ndarray]  # The values of the `offset(...)` terms.
    kept: np.ndarray  # A mask of the frame's rows that have every value.
    encodings: list[ByFormula]  # Each gives one of the designs for new rows, and the first also the offsets.


def evaluate(
    formula: str, evaluation: Evaluation, scope: Mapping[str, Any], complete: np.ndarray, present: np.ndarray
) -> Model:
    """Evaluate a formula on the frame of `evaluation`.

    `complete` and `present` are masks of the frame's rows. Only `complete` rows, which have a weight, an offset and any
    absorbed labels, can be kept. Only `present` rows, whose weight is not zero, decide a transform's constants or a
    factor's levels.
    """
    parsed = formulaic.Formula(formula, _context=evaluation.variables())
    if not hasattr(parsed, "lhs") or isinstance(parsed.lhs, tuple) or any(len(t.factors) > 1 for t in parsed.lhs):
        return Model([], [], [], complete, [])
    sides = [list(side) for side in (parsed.rhs if isinstance(parsed.rhs, tuple) else [parsed.rhs])]
    offsets = {} if callable(scope.get("offset")) else _offsets(sides[0])
    sides[0] = [term for term in sides[0] if term not in offsets]
    symbols = [*_symbols([*parsed.lhs, *(term for side in sides for term in side)]), *offsets.values()]

    def evaluated(symbols: Iterable[Symbol]) -> dict[str, Factor]:
        return {each.expr: evaluation.factor(each.expr, is_name=each.eval_method.value == "lookup") for each in symbols}

    evaluation.learn_from = complete & present
    factors = evaluated(symbols)
    kept = complete & ~np.any([column.missing for each in factors.values() for column in each.columns.values()], axis=0)
    if not np.any(kept & present):
        raise InputError(f"No row of `data` has a value for all of {formula!r}, and a weight. Fill in or drop a term.")
    if np.any(kept != complete):  # Transforms learn their constants again, without the rows that were dropped.
        evaluation.learn_from = kept & present
        factors |= evaluated(symbol for symbol in symbols if evaluation.memories[symbol.expr].constants)

    def columns(symbols: Iterable[Symbol]) -> list[Column]:
        return [column.take(kept) for symbol in symbols for column in factors[symbol.expr].columns.values()]

    designs = [_design(side, factors, kept, present[kept]) for side in sides]
    encodings = [
        remembered(side, [] if k else list(offsets.values()), factors, evaluation, kept & present)
        for k, side in enumerate(sides)
    ]
    offset_values = [each.numbers() for each in columns(offsets.values())]
    return Model(columns(_symbols(parsed.lhs)), designs, offset_values, kept, encodings)


def _symbols(terms: Iterable[Term]) -> list[Symbol]:
    """The distinct factors of these terms, in order, without literals such as the intercept's 1."""
    return list(dict.fromkeys(each for term in terms for each in term.factors if each.eval_method.value != "literal"))


def _offsets(terms: list[Term]) -> dict[Term, Symbol]:
    """The terms `offset(...)`, with what each encloses."""
    found = {}
    for term in terms:
        if not (calls := [each.expr for each in term.factors if each.expr.startswith("offset(")]):
            continue
        plain = ast.parse(calls[0].replace("`", '"'), mode="eval").body
        if len(term.factors) > 1 or not isinstance(plain, ast.Call) or not isinstance(plain.func, ast.Name):
            raise InputError(f"The term {term} uses an offset, which has no coefficient. Write `+ offset(...)` alone.")
        found[term] = Symbol(calls[0].removeprefix("offset"), eval_method="python")
    return found


def _design(terms: list[Term], factors: Mapping[str, Factor], kept: np.ndarray, present: np.ndarray) -> Table:
    """The model matrix on the rows of the mask `kept`. `present` is a mask of those rows, which decide the levels."""
    values, widths = {}, {}
    for symbol in _symbols(terms):
        factor = factors[symbol.expr]
        labels = factor.columns[None].take(kept).labels(present) if factor.categorical else None
        values[symbol.expr] = factor.for_formulaic(kept, labels)
        widths[symbol.expr] = len(factor.columns) if labels is None else len(labels.levels) - 1
    _check_width(terms, widths, len(present))
    return model_matrix(terms, values, len(present))


def _check_width(terms: list[Term], widths: Mapping[str, int], n: int) -> None:
    """Raise before a model matrix is built if it would be too large. `widths` counts each factor's columns."""
    by_term = {term: math.prod(widths.get(each.expr, 1) for each in term.factors) for term in terms}
    if by_term:
        widest = max(by_term, key=by_term.__getitem__)
        subject = f"The term `{widest}` gives {by_term[widest]:,} columns"
        check_parameters(sum(by_term.values()), subject, DROP_IDENTIFIER)
        check_memory(n, sum(by_term.values()), f"{subject}. {DROP_IDENTIFIER}")
