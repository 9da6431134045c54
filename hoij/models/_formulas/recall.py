"""Evaluating a fit's formula on new rows, with the constants and levels that `remember.py` recorded."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor as Symbol
from formulaic.parser.types import Term

from hoij._errors import InputError, first_line
from hoij._inputs.arrays import check_finite
from hoij._inputs.columns import Labels
from hoij._inputs.encoding import Encoded, check_columns, codes_among
from hoij._stored import Sealed
from hoij._types import TableLike
from hoij.models._formulas.factors import Evaluation, Factor, model_matrix


def recalled(
    X: TableLike,
    terms: list[list[tuple[str, str]]],
    offsets: list[tuple[str, str]],
    columns: tuple[str, ...],
    known_levels: dict[str, list[Any]],
    context: Sealed,
) -> Encoded:
    """Encode the new rows `X` as the fit encoded its own. A row with a missing value is marked, and gets zeros.

    The other arguments are the fields of `encoding.ByFormula`, whose `levels` are `known_levels` here.
    """
    check_columns(X, columns)
    scope, memories, levels = context.opened("the functions and constants of its formula")
    frame = pd.DataFrame(dict(X)) if isinstance(X, Mapping) else X
    count, evaluation = len(frame), Evaluation(frame, scope, memories)
    evaluation.keep_only(columns)
    methods = evaluation_methods(terms, offsets)
    factors = {key: _evaluated(evaluation, key, method) for key, method in methods.items()}
    gaps = [column.missing for factor in factors.values() for column in factor.columns.values()]
    missing = np.any([np.zeros(count, bool), *gaps], axis=0)
    values = {}
    for key in evaluation_methods(terms, []):
        codes = codes_among(known_levels[key], factors[key].columns[None], ~missing) if key in levels else None
        labels = None if codes is None else Labels(codes[~missing], levels[key])
        values[key] = factors[key].for_formulaic(~missing, labels)
    parsed = [Term(Symbol(key, eval_method=method) for key, method in term) for term in terms]
    table = model_matrix(parsed, values, int(np.sum(~missing)))
    regressors = [j for j, name in enumerate(table.names) if name != "Intercept"]
    x = np.zeros((count, len(regressors)))
    x[~missing] = table.values[:, regressors]
    check_finite(x, "X", [table.names[j] for j in regressors])
    offset = sum(column.numbers() for key, _ in offsets for column in factors[key].columns.values())
    return Encoded(x, offset, missing)


def evaluation_methods(terms: list[list[tuple[str, str]]], offsets: list[tuple[str, str]]) -> dict[str, str]:
    """Map each expression to how formulaic evaluates it. Literals, such as the intercept's 1, are left out."""
    return {key: method for term in (*terms, offsets) for key, method in term if method != "literal"}


def _evaluated(evaluation: Evaluation, expression: str, method: str) -> Factor:
    try:
        return evaluation.factor(expression, is_name=method == "lookup")
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"`{expression}` cannot be evaluated on the new rows: {first_line(error)}. Check their values; beyond the "
            "range of the fit, a spline needs `extrapolation='extend'`."
        ) from None
