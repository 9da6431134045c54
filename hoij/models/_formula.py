"""`from_formula`, for every regression model."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, Generic, ParamSpec

import narwhals.stable.v2 as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_pandas_dataframe

from hoij._errors import InputError, import_extra
from hoij._inputs.arrays import shared_index
from hoij._problem.problem import Problem, revised
from hoij._problem.recipe import Source

P = ParamSpec("P")
_COLUMN_OPTIONS = ("offset", "sample_weight")


class Regression(Generic[P]):
    """A model function that also takes formulas. Its arguments are X, its responses, and maybe Z."""

    def __init__(self, function: Callable[P, Problem]) -> None:
        self._function = function
        self._parameters = inspect.signature(function).parameters
        functools.update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Problem:
        return self._function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"<model hoij.models.{self._function.__name__}>"

    def from_formula(self, formula: str, data: Any, *args: Any, **options: Any) -> Problem:
        """The same model from a formulaic formula and a pandas or polars frame.

        Write "y ~ a + b"; for `cox`, "time + event ~ a + b"; for `iv`, "y ~ a + b | z + b". Rows with missing
        values are dropped, and `groups` and `strata` given later for the whole frame are lined up with the rest.
        `offset` and `sample_weight` may name columns. Other arguments are the model's own.
        """
        if not is_into_dataframe(data):
            raise InputError(f"`data` is a {type(data).__name__}. Pass a pandas or polars data frame.")
        if "intercept" in options:
            raise InputError("With a formula, the formula decides the intercept. Write `0 +` to leave it out.")
        caller = inspect.currentframe()
        caller = caller and caller.f_back
        table = _as_pandas(data)
        responses, designs = _evaluate(formula, table, {**caller.f_globals, **caller.f_locals} if caller else {})
        wanted = (2 if "event" in self._parameters else 1, 2 if "Z" in self._parameters else 1)
        if (len(responses), len(designs)) != wanted:
            shape = {(1, 1): "y ~ a + b", (2, 1): "time + event ~ a + b", (1, 2): "y ~ a + b | z + b"}[wanted]
            raise InputError(f"The formula {formula!r} does not suit this model. Write it like {shape!r}.")
        kept = table.index.isin(designs[0].index)
        for name in _COLUMN_OPTIONS:
            if options.get(name) is not None:
                options[name] = _column(options[name], name, data, table, kept)
        intercept = "Intercept" in designs[0]
        if "intercept" in self._parameters:
            options["intercept"] = intercept
        if intercept and "Intercept" not in designs[-1]:
            raise InputError("The intercept is exogenous, so it must be an instrument too. Remove `0 +` after the `|`.")
        X, *Z = (design.drop(columns=["Intercept"] * intercept) for design in designs)
        call: Any = self._function
        like = data.iloc[kept, :0] if is_pandas_dataframe(data) else None
        return revised(call(X, *responses, *Z, *args, **options), source=Source(like, kept))


def _as_pandas(data: Any) -> Any:
    """With rows numbered from zero, so that the index of a model matrix says which were kept."""
    if is_pandas_dataframe(data):
        return data.reset_index(drop=True)
    pandas = import_extra("pandas", "formula")
    columns = {}
    for name, series in nw.from_native(data, eager_only=True).to_dict().items():
        ordered = series.dtype == nw.Enum
        columns[name] = (
            pandas.Categorical(series.to_list(), series.cat.get_categories().to_list())
            if ordered
            else series.to_numpy()
        )
    return pandas.DataFrame(columns)


def _evaluate(formula: str, table: Any, context: dict[str, Any]) -> tuple[list[Any], list[Any]]:
    """The response columns and the model matrices, without the rows that have missing values."""
    formulaic, pandas = import_extra("formulaic", "formula"), import_extra("pandas", "formula")
    try:
        matrices = formulaic.model_matrix(formula, table, context=context)
    except (formulaic.errors.FormulaicError, TypeError, ValueError) as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(f"The formula {formula!r} cannot be evaluated: {cause}. Check its spelling.") from None
    if not hasattr(matrices, "lhs"):
        return [], []
    left, right = matrices.lhs, matrices.rhs if isinstance(matrices.rhs, tuple) else (matrices.rhs,)
    responses = []
    for term, indices in left.model_spec.term_indices.items():
        # A column of labels is the model's to encode.
        plain = str(term) in table.columns
        responses += [table[str(term)].loc[left.index]] if plain else [left.iloc[:, i] for i in indices]
    return responses, [pandas.DataFrame(part.to_numpy(float), part.index, part.columns) for part in right]


def _column(value: Any, name: str, data: Any, table: Any, kept: np.ndarray) -> Any:
    if isinstance(value, str):
        if value not in table.columns:
            raise InputError(f"`{name}` is {value!r}, which is not a column of `data`. Name one, or pass its values.")
        return table[value][kept]
    shared_index(data=data, **{name: value})
    value = np.asarray(value)
    return value[kept] if value.shape[:1] == kept.shape else value
