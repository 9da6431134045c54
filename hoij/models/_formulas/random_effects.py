"""`from_formula` for a mixed model, whose formula has one term such as `(1 + x | g)`, as in lme4."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError
from hoij._inputs.encoding import column_names
from hoij._inputs.source import Members
from hoij._inputs.tables import Table
from hoij._problem.problem import Problem, reading, revised
from hoij._types import TableLike
from hoij.models._formulas.regression import P, Regression, caller_scope, evaluated

_SHAPE = "Write it like 'y ~ x + (1 + x | g)', with one such term, whose effects are correlated."


class MixedModel(Regression[P]):
    """A decorator that gives `models.mixed` its `from_formula` method."""

    def from_formula(self, formula: str, data: TableLike, *args: Any, **options: Any) -> Problem:
        """The same model from a formula such as "y ~ x + (1 + x | g)", and a pandas or polars frame.

        The term in brackets has the random effects, with an intercept unless it says `0 +`, and then the column of the
        groups. Rows with missing values are dropped. Other arguments are the model's.
        """
        fixed, random, column = _split(formula)
        if is_into_dataframe(data) and column not in column_names(data, "data"):
            raise InputError(f"The formula's groups are {column!r}, which is not a column of `data`. Name one.")
        found = evaluated(f"{fixed} | {random}", data, caller_scope(), options | {"absorb": column}, has_outcomes=True)
        if len(found.responses) != 1 or len(found.designs) != 2:
            raise InputError(f"The formula {formula!r} does not suit this model. {_SHAPE}")
        (groups,), effects = found.options.pop("absorb"), found.designs[1]
        has_intercept = "Intercept" in effects.names
        Z = Table(effects.values, tuple("intercept" if name == "Intercept" else name for name in effects.names))
        call: Any = self._function
        X, intercept = found.regressors(0), "Intercept" in found.designs[0].names
        problem = call(X, *found.responses, *args, groups=groups, Z=Z, intercept=intercept, **found.options)
        recipe = problem._recipe
        reader = replace(recipe.reader.groups, encoding=found.encodings[1], intercept=has_intercept, column=column)
        problem = revised(problem, members=Members(recipe.members.codes, found.source))
        return reading(problem, encoding=found.encodings[0], **found.named | {"factor_columns": None, "groups": reader})


def _split(formula: Any) -> tuple[str, str, str]:
    """The formula without its random effects, the terms of those effects, and the name of the groups' column."""
    text = str(formula)
    depths = np.cumsum([(letter == "(") - (letter == ")") for letter in text])
    brackets = [(start, start + int(np.argmax(depths[start:] == 0))) for start in _openings(text, depths)]
    terms = [(start, end) for start, end in brackets if "|" in text[start:end]]
    if len(terms) != 1 or text[terms[0][0] : terms[0][1]].count("|") != 1:
        raise InputError(f"The formula {formula!r} needs exactly one term of random effects, with one `|`. {_SHAPE}")
    start, end = terms[0]
    random, column = (part.strip() for part in text[start + 1 : end].split("|"))
    if re.search(r"[:/*+]", column) and not column.startswith("`"):
        raise InputError(f"The groups are {column!r}, but there may be only one grouping factor. Name one column.")
    before, after = text[:start].rstrip().removesuffix("+"), text[end + 1 :]
    return (f"{before} 1 {after}" if before.rstrip().endswith("~") else before + after), random, column.strip("`")


def _openings(text: str, depths: np.ndarray) -> list[int]:
    """The positions of the outermost brackets that begin a term, and so are no call of a function."""
    return [each.end() - 1 for each in re.finditer(r"[~+]\s*\(", text) if depths[each.end() - 1] == 1]
