"""`from_formula`, for every regression model.

`terms.py` turns a formula into responses and model matrices, from the expressions that `factors.py` evaluates. This
file passes those to the model's function. `remember.py` records the formula as an `encoding.ByFormula`, which
`recall.py` applies to new rows.
"""

import functools
import inspect
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, ParamSpec

import numpy as np
from narwhals.dependencies import is_into_dataframe, is_pandas_dataframe

from hoij._errors import InputError, first_line, import_extra
from hoij._inputs.arrays import floats
from hoij._inputs.columns import Column
from hoij._inputs.panel import MOST_FACTORS, named_factors
from hoij._inputs.source import Source
from hoij._inputs.tables import Table
from hoij._problem.problem import Problem, reading, revised
from hoij._types import TableLike
from hoij.models._formulas.encoding import ByFormula

if TYPE_CHECKING:  # These need formulaic, which is optional.
    from hoij.models._formulas.factors import Evaluation
    from hoij.models._formulas.terms import Model

P = ParamSpec("P")
# The options that may name one column of the frame. All but the last hold numbers.
_COLUMN_OPTIONS = ("offset", "sample_weight", "frequency", "entry", "strata")


class Regression(Generic[P]):
    """A decorator that gives a model function a `from_formula` method.

    The function's positional arguments are X, its responses, and maybe the instruments Z. The names of its parameters
    say which shape of formula it takes.
    """

    def __init__(self, function: Callable[P, Problem]) -> None:
        self._function = function
        self._parameters = inspect.signature(function).parameters
        functools.update_wrapper(self, function)

    def __call__(self, *args: P.args, **kwargs: P.kwargs) -> Problem:
        return self._function(*args, **kwargs)

    def __repr__(self) -> str:
        return f"<model hoij.models.{self._function.__name__}>"

    def __reduce__(self) -> str:
        return self._function.__name__

    def from_formula(self, formula: str, data: TableLike, *args: Any, **options: Any) -> Problem:
        """The same model from a formulaic formula and a pandas or polars frame.

        Write "y ~ a + b"; for `cox`, "time + event ~ a + b"; for `iv`, "y ~ a + b | z + b". Rows with missing
        values are dropped, and `groups` and `strata` given later for the whole frame are lined up with the rest.
        `offset`, `sample_weight`, `frequency`, `absorb`, `entry` and `strata` may name columns, and `offset(...)` may
        be a term. Other arguments are the model's.
        """
        found = evaluated(formula, data, caller_scope(), options, has_outcomes="family" in self._parameters)
        responses, designs, options = found.responses, found.designs, found.options
        wanted = (2 if "event" in self._parameters else 1, 2 if "Z" in self._parameters else 1)
        if (len(responses), len(designs)) != wanted:
            shape = {(1, 1): "y ~ a + b", (2, 1): "time + event ~ a + b", (1, 2): "y ~ a + b | z + b"}[wanted]
            may_mean_effects = "absorb" in self._parameters and "|" in formula
            effects = ", and name any fixed effects in `absorb=`" if may_mean_effects else ""
            raise InputError(f"The formula {formula!r} does not suit this model. Write it like {shape!r}{effects}.")
        if found.has_offset_terms and "offset" not in self._parameters:
            raise InputError(f"`{self._function.__name__}` takes no offset. Remove `offset(...)` from the formula.")
        intercept = "Intercept" in designs[0].names
        if "intercept" in self._parameters:
            options["intercept"] = intercept
        if intercept and "Intercept" not in designs[-1].names:
            raise InputError("The intercept is exogenous, so it must be an instrument too. Remove `0 +` after the `|`.")
        X, *Z = map(found.regressors, range(len(designs))) if intercept else designs
        call: Any = self._function
        problem = call(X, *responses, *Z, *args, **options)
        problem = revised(problem, source=problem._recipe.source.replaced(found.source))
        return reading(problem, encoding=found.encodings[0], **found.named)


class Evaluated(NamedTuple):
    """A formula and the options beside it, on the rows of the frame that have every value."""

    responses: Sequence[Column | np.ndarray]
    designs: list[Table]  # A model matrix for each part of the right side, where `|` divides it.
    encodings: list[ByFormula]  # For each of those, what gives it for new rows.
    options: dict[str, Any]  # The user's, with values in place of the names of columns, and with any offset terms.
    named: dict[str, Any]  # The fields of a `Reader` that say where new rows find those columns.
    has_offset_terms: bool
    source: Source

    def regressors(self, part: int) -> Table:
        """One of the `designs`, without any intercept."""
        values, names = self.designs[part]
        if "Intercept" not in names:
            return Table(values, names)
        j = names.index("Intercept")
        return Table(np.delete(values, j, axis=1), names[:j] + names[j + 1 :])


def caller_scope() -> dict[str, Any]:
    """The variables of the code that called the function which calls this one."""
    frame = inspect.currentframe()
    frame = frame and frame.f_back and frame.f_back.f_back
    return {**frame.f_globals, **frame.f_locals} if frame else {}


def evaluated(
    formula: str, data: TableLike, scope: dict[str, Any], options: dict[str, Any], *, has_outcomes: bool
) -> Evaluated:
    """Evaluate the arguments of `from_formula`. With `has_outcomes`, two responses are successes and failures."""
    if not is_into_dataframe(data):
        raise InputError(f"`data` is a {type(data).__name__}. Pass a pandas or polars data frame.")
    if "intercept" in options:
        raise InputError("With a formula, the formula decides the intercept. Write `0 +` to leave it out.")
    (left_side, designs, offsets, kept, encodings), columns, factors = _evaluate(formula, data, scope, options)
    responses: Sequence[Column | np.ndarray] = left_side
    if len(responses) == 2 and has_outcomes:
        responses = [np.column_stack([column.numbers() for column in left_side])]
    named = _named_columns(options, has_terms=bool(offsets))
    options = options | {name: column.take(kept) for name, column in columns.items()}
    if factors:
        options["absorb"] = tuple(column.take(kept) for column in factors)
    if offsets:
        given = options.get("offset")
        options["offset"] = sum(offsets, 0 if given is None else Column.of(given, "offset", kept.sum()).numbers())
    source = Source(data.index[kept] if is_pandas_dataframe(data) else None, kept)
    return Evaluated(responses, designs, encodings, options, named, bool(offsets), source)


def _named_columns(options: dict[str, Any], *, has_terms: bool) -> dict[str, Any]:
    """The fields of a `Reader` that say where new rows find their offset, stratum and absorbed factors.

    `has_terms` is whether the formula has any `offset(...)` terms.
    """
    offset, absorb = options.get("offset"), options.get("absorb")
    fields: dict[str, Any] = {}
    if has_terms and offset is None:
        fields["offset"] = "in the formula"
    if isinstance(offset, str):
        fields["offset_column"] = offset
    if isinstance(options.get("strata"), str):
        fields["strata_column"] = options["strata"]
    names = (absorb,) if isinstance(absorb, str) else absorb
    if isinstance(names, tuple | list) and len(names) <= MOST_FACTORS and all(isinstance(name, str) for name in names):
        fields["factor_columns"] = tuple(names)
    return fields


def _evaluate(
    formula: str, data: TableLike, scope: dict[str, Any], options: dict[str, Any]
) -> tuple["Model", dict[str, Column], list[Column]]:
    """Evaluate the formula, and the options that refer to the frame.

    It returns the formula's `Model`, the options that are columns of the whole frame, and the factors to absorb. The
    last two still have every row of the frame.
    """
    import_extra("pandas", "formula")
    import_extra("formulaic", "formula")
    from hoij.models._formulas.factors import Evaluation
    from hoij.models._formulas.terms import evaluate

    evaluation, columns = Evaluation(data, scope), {}
    for name in _COLUMN_OPTIONS:
        value = _looked_up(options.get(name), name, evaluation, data)
        if value is not None and np.shape(value)[:1] == (len(data),):
            columns[name] = Column.of(value if name == "strata" else floats(value, name), name)
    factors = _absorbed(options.get("absorb"), evaluation, data)
    complete = ~np.any([np.zeros(len(data), bool), *(each.missing for each in [*columns.values(), *factors])], axis=0)
    weights = [columns[name].values != 0 for name in ("sample_weight", "frequency") if name in columns]
    present = np.all([np.ones(len(data), bool), *weights], axis=0)
    try:
        return evaluate(formula, evaluation, scope, complete, present), columns, factors
    except InputError:
        raise
    except Exception as error:
        cause = first_line(error)
        raise InputError(f"The formula {formula!r} cannot be evaluated: {cause}. Check its spelling.") from None


def _looked_up(value: Any, name: str, evaluation: "Evaluation", data: TableLike) -> Any:
    """The column of `data` that `value` names, or else `value` itself."""
    found = evaluation.series(value) if isinstance(value, str) else value
    if found is None and value is not None:
        raise InputError(f"`{name}` is {value!r}, which is not a column of `data`. Name one, or pass values.")
    Source.shared_by(data=data, **{name: found})
    return found


def _absorbed(absorb: Any, evaluation: "Evaluation", data: TableLike) -> list[Column]:
    """The factors in `absorb`, each given by its labels or by a column's name, as columns of the whole frame."""
    if absorb is None:
        return []
    listed = [absorb] if isinstance(absorb, str) else absorb
    if isinstance(listed, tuple | list) and len(listed) != len(data):
        listed = [_looked_up(each, "absorb", evaluation, data) for each in listed]
    factors = named_factors(listed)
    return [Column.of(_looked_up(value, name, evaluation, data), name, len(data)) for name, value in factors]
