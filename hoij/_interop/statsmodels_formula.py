"""Encodes new rows for a statsmodels model that was made from a formula, by the same engine: patsy or formulaic."""

import re
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from hoij._errors import InputError, first_line, import_extra, listed
from hoij._inputs.arrays import check_finite
from hoij._inputs.encoding import SAME_VALUE, Encoded, Encoding, columns_by_name, count_rows_of
from hoij._stored import Sealed, snapshot

_SAMPLED_ROWS = 5  # The rows of the fit's design that are kept, to check that patsy makes the same design again.


@dataclass(frozen=True)
class ByModelFormula(Encoding):
    """The encoding that evaluates a statsmodels model's formula on new rows."""

    kind = "statsmodels formula"
    columns: tuple[str, ...]  # The columns that a new frame must have.
    names: tuple[str, ...]  # The names of the design's columns.
    # A pair. Its first part is the fit's own values of `columns`. Its second is formulaic's model spec, or for patsy,
    # whose spec cannot be pickled, the formula's text and variables from which to make that again.
    context: Sealed
    sample: np.ndarray  # Some rows of the fit's design, which the values in `context` must give again.

    @classmethod
    def of(cls, model: Any) -> "ByModelFormula":
        spec, frame = getattr(model.data, "model_spec", None) or model.data.design_info, model.data.frame
        if by_patsy := hasattr(spec, "factor_infos"):
            # These models code their factors against an intercept, and then drop its column.
            intercept = int(type(model).__name__ in ("PHReg", "OrderedModel"))
            text, variables = f"{intercept} + {spec.describe()}", dict[str, Any]()
            for factor in spec.factor_infos.values():
                variables |= _own_variables(getattr(factor.state.get("eval_env"), "namespace", {}), text)
        else:
            text = str(spec.formula)
        keys = frame.dtype.names if isinstance(frame, np.ndarray) else getattr(frame, "columns", frame)
        used = {key: snapshot(frame[key]) for key in keys if isinstance(key, str) and _mentions(text, key)}
        context = Sealed((used, (text, variables) if by_patsy else spec))
        sampled = np.linspace(0, len(model.exog) - 1, _SAMPLED_ROWS).astype(int)
        return cls(
            tuple(used), tuple(model.exog_names[: model.exog.shape[1]]), context, np.asarray(model.exog, float)[sampled]
        )

    def __call__(self, X: Any) -> Encoded:
        x = self._design(self._engine, _as_frame(columns_by_name(X, self.columns), count_rows_of(X)))
        missing = np.isnan(x).any(axis=1)
        check_finite(x, "X", self.names, among=~missing)
        return Encoded(x, missing=missing)

    @cached_property
    def _engine(self) -> Callable[[Any], Any]:
        """The function that gives a frame's design, without the rows that have missing values.

        It is first tried on the fit's own data. patsy must give the sampled rows again, and with either engine a row
        must get the same values alone as it does among the others.
        """
        used, spec = self.context.opened("the functions and constants of its formula")
        frame = _as_frame(used, 2)
        engine = _patsy_engine(frame, *spec) if isinstance(spec, tuple) else spec.get_model_matrix
        whole = self._design(engine, frame)
        sizes, totals = np.nanmax(np.abs(whole), axis=0), whole.sum(axis=1)
        if isinstance(spec, tuple) and not all(_is_among(row, whole, sizes) for row in self.sample):
            raise InputError(
                "The model's frame no longer gives its design, so the constants of its formula cannot be found again. "
                "Call `from_statsmodels` before changing that frame, or fit the model again."
            )
        # For each column, the first row in which the formula fills in a missing value.
        filled = [row for key in frame for row in np.flatnonzero(frame[key].isna() & ~np.isnan(totals))[:1]]
        for row in np.nanargmin(totals), np.nanargmax(totals), *filled:
            alone = self._design(engine, frame.iloc[[row, row]].reset_index(drop=True))
            if len(differ := np.flatnonzero(~(np.abs(alone[0] - whole[row]) <= SAME_VALUE * sizes))):
                raise InputError(
                    f"The value of {listed(self.names[j] for j in differ)} in a row depends on the other rows, so new "
                    "rows would get other constants than the fit had. Use `center` or `scale`, which keep theirs."
                )
        return engine

    def _design(self, engine: Callable[[Any], Any], frame: Any) -> np.ndarray:
        """The design as an array with a row for each of the frame's. Rows that the engine drops are NaN."""
        try:
            with warnings.catch_warnings():  # formulaic only warns of a level that it has not seen.
                warnings.filterwarnings("error", ".*categories outside of the nominated levels")
                return np.array(engine(frame)[list(self.names)].reindex(frame.index), float)
        except Exception as error:
            origin = getattr(error, "origin", None)
            term = "The formula" if origin is None else f"`{origin.relevant_code()}`"
            raise InputError(
                f"{term} cannot be evaluated on the new rows: {first_line(error)}. Recode or drop such rows; every "
                "variable with a value for each row must be a column of the model's frame."
            ) from None


def _is_among(row: np.ndarray, design: np.ndarray, sizes: np.ndarray) -> bool:
    """Whether `row` is one of the design's rows, up to rounding. `sizes` holds each column's largest magnitude."""
    return bool(np.all(np.abs(design - row) <= SAME_VALUE * sizes, axis=1).any())


def _mentions(text: str, name: str) -> bool:
    """Whether a formula's text uses `name` as a variable, and not as an attribute, a called function or a keyword."""
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w(]|\s*=[^=])", text) is not None


def _own_variables(namespace: Any, text: str) -> dict[str, Any]:
    """Copies of the variables in `namespace` that a formula's text names, except for patsy's built-in ones."""
    builtins = vars(import_extra("patsy.builtins", "statsmodels"))
    found = {name: namespace[name] for name in re.findall(r"[^\W\d]\w*", text) if name in namespace}
    return {name: snapshot(value) for name, value in found.items() if value is not builtins.get(name)}


def _patsy_engine(frame: Any, text: str, variables: dict[str, Any]) -> Callable[[Any], Any]:
    patsy = import_extra("patsy", "statsmodels")
    info = patsy.incr_dbuilder(text, lambda: iter([frame]), patsy.EvalEnvironment([variables]))
    return lambda rows: patsy.build_design_matrices([info], rows, return_type="dataframe")[0]


def _as_frame(columns: dict[str, Any], count: int) -> Any:
    """A pandas frame that is numbered from zero. With no columns, it has `count` rows."""
    pandas = import_extra("pandas", "statsmodels")

    def values(column: Any) -> Any:
        """A column without its index. Nullable text becomes objects, since formulaic would take it for numbers."""
        if not isinstance(column, pandas.Series):
            return np.asarray(column)
        return column.to_numpy(object, na_value=None) if isinstance(column.dtype, pandas.StringDtype) else column.array

    return pandas.DataFrame({key: values(each) for key, each in columns.items()}, None if columns else range(count))
