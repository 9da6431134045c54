"""The factors of a formula, such as `x`, `np.log(x)` or `C(firm)`, evaluated as columns.

formulaic runs each expression. The variables that go in and the values that come out are read as any other column is.

A *factor* here is any operand of a formula's term, categorical or not. formulaic's record of its text is imported as
`Symbol`, and `Factor` is its value.
"""

import re
import warnings
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import suppress
from copy import deepcopy
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues, Formula, ModelSpec
from formulaic.parser.types import Factor as Symbol
from formulaic.parser.types import Term
from formulaic.transforms import TRANSFORMS
from formulaic.utils.cast import as_columns
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from hoij._errors import InputError
from hoij._inputs.arrays import floats
from hoij._inputs.columns import EXACT_INTEGERS, Column, Kind, Labels, frame_columns, is_series
from hoij._inputs.limits import check_parameters
from hoij._inputs.tables import Table

# formulaic's transforms that learn constants from the data, such as a mean or a spline's knots.
_LEARNERS = ("center", "scale", "standardize", "poly", "bs", "cr", "cs", "cc")
_SAME_NUMBER = 1e-13  # Two evaluations whose relative difference is smaller differ only by rounding.
_READS_DIGITS = re.compile(r"%|//|\bstr\b")  # Operations that depend on every digit of an integer.


class Factor(NamedTuple):
    """The value of an expression in every row of the frame."""

    columns: dict[Any, Column]  # A single column has the key None.
    metadata: Any  # formulaic's metadata, which says how to encode the columns.

    @property
    def categorical(self) -> bool:
        by_formula = self.metadata.kind.value == "categorical" and not self.metadata.encoded
        return None in self.columns and (by_formula or self.columns[None].kind is Kind.CATEGORY)

    def for_formulaic(self, kept: np.ndarray, labels: Labels | None) -> FactorValues:
        """The factor's values in the rows of the mask `kept`. A categorical one needs its `labels` in those rows."""
        if labels is None:
            numbers = {key: column.take(kept).numbers() for key, column in self.columns.items()}
            return FactorValues(numbers.get(None, numbers), metadata=self.metadata)
        levels = pd.Index(list(labels.levels), tupleize_cols=False)
        series = pd.Series(pd.Categorical.from_codes(np.maximum(labels.codes, 0), levels))
        return FactorValues(series, metadata=self.metadata)


def model_matrix(terms: list[Term], values: Mapping[str, FactorValues], n: int) -> Table:
    """The model matrix of `terms`, with n rows, from each expression's `values`.

    formulaic encodes the factors and names the columns. It is given their values as if they were variables, so that it
    evaluates nothing again.
    """

    def as_variable(symbol: Symbol) -> Symbol:
        return Symbol(symbol.expr, eval_method="lookup") if symbol.expr in values else symbol

    plain = Formula([Term(map(as_variable, term.factors)) for term in terms], _ordering="none")
    found = plain.get_model_matrix(pd.DataFrame(index=range(n)), context=values, output="numpy")
    return Table(np.asarray(found.__wrapped__, float), tuple(found.model_spec.column_names))


class Memory(NamedTuple):
    """What evaluating one expression read and learnt. A fit stores it as a plain tuple, in this order."""

    columns: set[str]  # The names that it read from the frame.
    variables: set[str]  # The names that it read from the user's scope.
    constants: list[dict[str, Any]]  # What each call of one of `_LEARNERS` learnt, in turn.
    state: dict[str, Any]  # formulaic's own state, for any other stateful transform.
    # Whether integers are kept exact. Files without this field come from fits that took them as floats if they could.
    exact_integers: bool = False


class Evaluation:
    """Evaluates expressions on one frame, in the scope of the user's call, and keeps a `Memory` of each.

    For new rows, `learnt` holds the fit's memories, and transforms use the constants in those instead of learning any.
    """

    def __init__(self, data: Any, scope: Mapping[str, Any], learnt: Mapping[str, Any] | None = None) -> None:
        self.data, self.scope, self._learnt = data, scope, learnt
        self.memories: dict[str, Memory] = {}
        self._columns = frame_columns(data, "data")
        self._is_pandas = isinstance(data, pd.DataFrame)
        self._index = data.index if self._is_pandas else pd.RangeIndex(len(data))
        self.learn_from = np.ones(len(data), bool)  # The rows from which `scale` and its like take their constants.

    def keep_only(self, names: Collection[str]) -> None:
        """Forget the frame's other columns, so that they hide no variable or transform of the same name."""
        self._columns = [(key, series) for key, series in self._columns if key in names]

    def series(self, name: str) -> Any:
        """The frame's column of this name, unconverted, or None if there is none."""
        found = [series for key, series in self._columns if key == name]
        if len(found) > 1:
            raise InputError(f"`data` has several columns named {name!r}. Rename or drop them.")
        return found[0] if found else None

    def variables(self, expression: str = "", convert: Callable[[Any], Any] = lambda value: value) -> LayeredMapping:
        """The namespace of `expression`: the frame's columns, then the user's variables, then the transforms.

        `convert` is applied to each column or variable that is read. Each call starts a new `Memory` for the
        expression.
        """
        memory = self._memory(expression)
        keys = [key for key, _ in self._columns]
        data = _Lazy(keys, lambda key: convert(self._as_pandas(key)), memory.columns)
        scope = _Lazy(self.scope, lambda key: convert(self.scope[key]), memory.variables)
        transform = self._learning if self._learnt is None else self._recalling
        learners = {name: transform(TRANSFORMS[name], expression, memory) for name in _LEARNERS}
        own = {"cbind": _side_by_side, "C": lambda values, *a, **k: TRANSFORMS["C"](self.aligned(values), *a, **k)}
        return LayeredMapping(LayeredMapping(data, name="data"), scope, learners, own, TRANSFORMS)

    def factor(self, expression: str, *, is_name: bool) -> Factor:
        """Evaluate an expression. With `is_name`, it is the bare name of a column or a variable."""
        if is_name:
            value = self.series(expression)
            if value is None and expression not in self.scope:
                raise NameError(f"{expression!r} is neither a column of `data` nor a variable")
            memory = self._memory(expression)
            (memory.variables if value is None else memory.columns).add(expression)
            value = self.scope[expression] if value is None else value
            return self._read(expression, FactorValues(value))
        if expression.startswith("C("):  # Labels keep their type, and so their names.
            with suppress(TypeError):  # Some functions, such as `np.where`, refuse integers with missing values.
                return self._read(expression, self._run(expression, _as_given))
        return self._computed(expression)

    def _computed(self, expression: str) -> Factor:
        """The value of an expression, with any integers in it exact.

        NumPy's integers overflow in `x ** 9`. Floats round in `id % 2`, and gain a ".0" as text. So both are tried, and
        where they disagree Python's integers decide, which have neither fault but are slow.
        """
        integers = []

        def as_float64(value: Any) -> Any:
            integers.append(_holds_integers(value))
            return _as_float64(value)

        try:
            value = self._run(expression, as_float64)
        except (TypeError, IndexError, ValueError):  # As `&`, `~` and indexing do, it may need whole numbers.
            return self._read(expression, self._run(expression, _as_given))
        factor, memory = self._read(expression, value), self.memories[expression]
        if any(integers) and memory.exact_integers:
            # A failure leaves the last answer: integers have no negative powers, and Python's have no `np.log`.
            with suppress(Exception), warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
                given = self._read(expression, self._run(expression, _as_given))
                if not _same_values(factor, given):
                    if _READS_DIGITS.search(expression):
                        factor, memory = given, self.memories[expression]
                    return self._read(expression, self._run(expression, _as_python_integers))
        self.memories[expression] = memory
        return factor

    def _run(self, expression: str, convert: Callable[[Any], Any]) -> FactorValues:
        """Have formulaic run the expression, with `convert` applied to each column or variable that it reads."""
        variables = self.variables(expression, convert)
        return FactorValues(stateful_eval(expression, variables, {}, self.memories[expression].state, ModelSpec([])))

    def _memory(self, expression: str) -> Memory:
        """Start the memory for one more evaluation of the expression: an empty one, or a copy of the fit's."""
        if self._learnt is None:
            self.memories[expression] = Memory(set(), set(), [], {}, exact_integers=True)
        else:
            self.memories[expression] = Memory(*deepcopy(self._learnt[expression]))
        return self.memories[expression]

    def _read(self, expression: str, value: Any) -> Factor:
        """Read an expression's `FactorValues` as columns. A scalar is repeated in every row."""
        metadata, plain = value.__formulaic_metadata__, self.aligned(value.__wrapped__)
        if isinstance(plain, dict) or (not is_series(plain) and np.ndim(plain) == 2):
            parts = as_columns(FactorValues(plain, metadata=metadata))
            metadata = parts.__formulaic_metadata__
        else:
            parts = {None: np.full(len(self._index), plain) if np.isscalar(plain) else plain}
        wanted = {key: part for key, part in parts.items() if not str(key).startswith("__")}
        columns = {key: Column.of(self.aligned(part), expression, len(self._index)) for key, part in wanted.items()}
        return Factor(columns, metadata)

    def _as_pandas(self, key: str) -> Any:
        """A column of the frame as a pandas series, which is what expressions see whatever the frame's library."""
        series = self.series(key)
        column = Column.of(series, key)
        if column.kind is Kind.CATEGORY:  # Every kind of text then behaves alike.
            values: Any = np.where(column.missing, None, column.values)  # type: ignore[call-overload]
            if column.declared is None:
                return pd.Series(values, self._index, object, key)
            return series if self._is_pandas else pd.Series(pd.Categorical(values, column.declared, True), name=key)
        if column.kind is Kind.NUMBER and (column.values.dtype.kind in "iuO" or not self._is_pandas):
            return pd.Series(_exact_numbers(column), self._index, name=key)
        return series if self._is_pandas else pd.Series(series.to_numpy(), name=key)

    def aligned(self, value: Any) -> Any:
        """`value`, with its rows matched to the frame's by label if both are pandas objects."""
        if not self._is_pandas or not isinstance(value, pd.Series | pd.DataFrame) or value.index.equals(self._index):
            return value
        if value.index.equals(pd.RangeIndex(len(self._index))) and not self._index.isin(value.index).all():
            return value  # It was numbered afresh, as one made from an array is, so only positions can be meant.
        return value.reindex(self._index)

    def _learning(self, transform: Callable[..., Any], expression: str, memory: Memory) -> Callable[..., Any]:
        """Wrap `transform` to learn its constants from `learn_from` alone, and to be missing where its argument is."""

        def apply(values: Any, *args: Any, **options: Any) -> Any:
            for size in (*args[:1], options.get("df"), options.get("degree")):
                if isinstance(size, Integral) and transform not in (TRANSFORMS["scale"], TRANSFORMS["standardize"]):
                    check_parameters(int(size), f"`{expression}` has {size:,} columns", "Ask for fewer")
            x, state = floats(self.aligned(values), expression), dict[str, Any]()
            missing = np.isnan(x).reshape(len(x), -1).any(axis=1)
            usable = self.learn_from & ~missing
            transform(x[usable], *args, _state=state, **options)
            memory.constants.append(state)
            rows, filler = np.arange(len(x)), np.argmax(usable)
            try:
                result = transform(x[np.where(missing, filler, rows)], *args, _state=state, **options)
            except ValueError:  # A spline refuses values beyond those that it learnt from.
                result = transform(x[np.where(usable, rows, filler)], *args, _state=state, **options)
            return _blanked(result, missing)

        return apply

    def _recalling(self, transform: Callable[..., Any], expression: str, memory: Memory) -> Callable[..., Any]:
        """Wrap `transform` to use the constants that it learnt in the fit."""

        def apply(values: Any, *args: Any, **options: Any) -> Any:
            x, state = floats(self.aligned(values), expression), memory.constants.pop(0)
            missing = np.isnan(x).reshape(len(x), -1).any(axis=1)
            filled = x[np.where(missing, np.argmin(missing), np.arange(len(x)))]
            return _blanked(transform(filled, *args, _state=state, **options), missing)

        return apply


def _blanked(result: Any, missing: np.ndarray) -> Any:
    """Set the `missing` rows of a transform's result, an array or a dictionary of them, to NaN in place."""
    for part in result.values() if isinstance(result, dict) else [result]:
        if isinstance(part, np.ndarray):
            part[missing] = np.nan
    return result


class _Lazy(Mapping[Any, Any]):
    """A mapping that calls `read` only for the keys that are looked up, and adds those keys to `used`."""

    def __init__(self, keys: Any, read: Callable[[Any], Any], used: set[str]) -> None:
        self._keys, self._read, self._used = dict.fromkeys(keys), read, used

    def __getitem__(self, key: Any) -> Any:
        if key not in self._keys:
            raise KeyError(key)
        self._used.add(key)
        return self._read(key)

    def __contains__(self, key: Any) -> bool:
        return key in self._keys

    def __iter__(self) -> Iterator[Any]:
        return iter(self._keys)

    def __len__(self) -> int:
        return len(self._keys)


def _exact_numbers(column: Column) -> Any:
    """A column of numbers as an array for pandas, in which integers stay integers even beside missing values."""
    values, missing = column.values, column.missing
    if values.dtype.kind in "biu" and not missing.any():
        return values
    if values.dtype.kind in "iu":
        return pd.arrays.IntegerArray(values, missing)
    numbers, found = column.numbers(), values[~missing]
    if values.dtype != object or not np.isfinite(numbers[~missing]).all():
        return numbers
    is_long = np.any(np.abs(numbers) >= EXACT_INTEGERS)
    if not all(isinstance(each, Integral) or (is_long and each == int(each)) for each in found):
        return numbers
    integers = np.full(len(values), np.nan, object)
    integers[~missing] = [int(each) for each in found]
    return integers


def _holds_integers(value: Any) -> bool:
    """Whether `value` is an array or a series of integers or booleans, of any type."""
    if not isinstance(value, pd.Series | np.ndarray):
        return False
    return pd.api.types.infer_dtype(value) == "integer" if value.dtype == object else value.dtype.kind in "biu"


def _same_values(first: Factor, second: Factor) -> bool:
    """Whether two evaluations of one expression agree in the rows where both have a value."""
    if first.categorical != second.categorical or first.columns.keys() != second.columns.keys():
        return False
    for key, one in first.columns.items():
        other = second.columns[key]
        if one.missing.all() != other.missing.all():
            return False
        one, other = (each.take(~(one.missing | other.missing)) for each in (one, other))
        if first.categorical or one.kind is not Kind.NUMBER:
            if one.values.tolist() != other.values.tolist():
                return False
        elif not np.allclose(one.numbers(), other.numbers(), _SAME_NUMBER, 0):
            return False
    return True


def _as_float64(value: Any) -> Any:
    """An array or a series of numbers in float64. Anything else is returned as it is."""
    if not isinstance(value, pd.Series | np.ndarray) or not (value.dtype.kind == "f" or _holds_integers(value)):
        return value
    if isinstance(value, pd.Series):
        return pd.Series(floats(value, "value"), value.index, name=value.name)
    return value.astype(float)


def _as_python_integers(value: Any) -> Any:
    """An array or a series of integers as Python's, which cannot overflow. Other numbers become float64."""
    if not _holds_integers(value):
        return _as_float64(value)
    return value.astype(object).where(value.notna(), np.nan) if isinstance(value, pd.Series) else value.astype(object)


def _as_given(value: Any) -> Any:
    """`value` with its own kind of type, except that short integers are widened to 64 bits."""
    is_short = isinstance(value, pd.Series | np.ndarray) and value.dtype.kind in "iu" and value.dtype.itemsize < 8
    return value.astype(np.int64 if isinstance(value.dtype, np.dtype) else "Int64") if is_short else value


def _side_by_side(*columns: Any) -> Any:
    """A formula's `cbind`, as in `cbind(successes, failures)`."""
    if all(isinstance(column, pd.Series) for column in columns):
        return pd.DataFrame(dict(enumerate(columns)))
    return np.column_stack(columns)
