"""Splits a scikit-learn pipeline or search into its last estimator and the features that reach that estimator.

`steps` is always a pipeline of the fitted transformers alone, and `keys` names the columns that they were fitted on.
"""

from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import narwhals as nw
import numpy as np
from narwhals.dependencies import is_into_dataframe, is_pandas_dataframe

from hoij._errors import InputError, first_line, import_extra, listed, warn
from hoij._inputs.arrays import floats
from hoij._inputs.encoding import ByColumns, Encoded, Encoding, column_names, columns_by_name, has_named_columns
from hoij._inputs.matrices import Matrix, by_rows, dense, is_sparse
from hoij._inputs.tables import Table, matrix, numeric_table, sparse_table
from hoij._interop.steps import HOLD_FIXED, Scaling, is_a, leaves, scaling_of, supervised, undisturbed
from hoij._stored import Sealed, snapshot

# An encoder's sparse output is quicker to refit as a dense array, up to this many entries and this many columns.
_DENSE_VALUES, _DENSE_COLUMNS = 2**24, 1000
# Two outputs of a step count as equal within this share of their size. Products of float32 round differently in batches
# of other sizes.
_SAME_OUTPUT = 1e-5


def unwrapped(estimator: Any) -> tuple[Any, Any]:
    """The transformers as one pipeline, or None if there are none, and the last estimator."""
    pipelines, steps = import_extra("sklearn.pipeline", "sklearn"), []
    while isinstance(estimator, pipelines.Pipeline) or _is_search(estimator):
        if _is_search(estimator):
            estimator = _best(estimator)
        else:
            *before, estimator = (step for _, step in estimator.steps)
            steps += [step for step in before if not (step is None or isinstance(step, str))]
    if resamplers := [type(step).__name__ for step in steps if not hasattr(step, "transform")]:
        raise InputError(
            f"The pipeline's {listed(resamplers)} changes the rows, which hoij cannot follow. Use `class_weight` or "
            "`sample_weight` in its place."
        )
    return pipelines.Pipeline([(f"step{k}", step) for k, step in enumerate(steps)]) if steps else None, estimator


def _is_search(estimator: Any) -> bool:
    return type(estimator).__name__.endswith("SearchCV")


def _best(search: Any) -> Any:
    if hasattr(search, "best_estimator_"):
        return search.best_estimator_
    if search.refit:
        raise InputError(f"This {type(search).__name__} has not been fitted. Call `estimator.fit(X, y)` first.")
    raise InputError(f"With `refit=False` a {type(search).__name__} keeps no best estimator. Fit with `refit=True`.")


@dataclass(frozen=True)
class ByPipeline(Encoding):
    """The encoding that passes new rows through a pipeline's fitted transformers."""

    kind = "pipeline"
    steps: Sealed
    width: int  # The number of features that the steps give.
    keys: tuple[str | int, ...] | None  # The columns that the steps were fitted on, if those had names.
    library: str | None  # The library of the frame that the steps were given, such as "pandas", if it was a frame.

    def __call__(self, X: Any) -> Encoded:
        steps = self.steps.opened("its pipeline's steps")
        output = _transformed(steps, _as_fitted(steps, X, self.keys, self.library))
        return ByColumns(self.width)(output if is_sparse(output) else floats(output, "X"))


class Features(NamedTuple):
    """The features that the last estimator was fitted on."""

    given: Any  # The features in the container in which the estimator got them.
    table: Table  # The same features as a checked matrix with names.
    encoding: Encoding  # Gives the features of new rows.
    scaling: Scaling | None  # The standardisation that each refit does again, if any.
    doubt: str = ""  # A further reason why these may not be the estimator's features, to add to an error message.
    redrawn: bool = False  # Whether they are known to differ, because a step drew them at random and has drawn again.


def plain_features(estimator: Any, X: Any) -> Features:
    """The features of an estimator with no steps before it: `X`, with its columns in the estimator's order."""
    keys = list(getattr(estimator, "feature_names_in_", ()))
    if is_into_dataframe(X) and keys and set(keys) <= set(column_names(X)) and keys != column_names(X):
        X = X[keys]
    table = numeric_table(X, "X") if is_into_dataframe(X) else sparse_table(X, "X") or matrix(X, "X")
    return Features(X, table, ByColumns(len(table.names), table.names if is_into_dataframe(X) else None), None)


def features_of(steps: Any, X: Any, y: Any, *, refitted: bool) -> Features:
    """The features that the steps make of `X`. With `refitted`, each refit fits their StandardScalers again."""
    scaling = scaling_of(steps) if refitted else None
    keys = _keys(_first_step(steps), X)
    library = _library(X)
    X, steps = _as_fitted(steps, X, keys, library), snapshot(steps)
    given, doubt, redrawn = _transformed(steps, X), "", False
    if refitted:
        _check_by_row(steps, X, given)
    elif leaking := supervised(steps, X):
        warn(
            f"The pipeline's {listed(leaking)} was fitted to `y` of all the rows, and is held fixed. So held-out rows "
            "have shaped the features: held-out losses are too low, and intervals too narrow. For honest ones, fit "
            "that step to other rows, or refit the pipeline with scikit-learn's `cross_val_predict`."
        )
    if any(is_a(step, "TargetEncoder") for step in leaves(steps)):
        given, other = (_cross_fitted(steps, X, y, seed) for seed in range(2))
        redrawn = bool(_max_abs(_as_matrix(given) - _as_matrix(other)).any())
        doubt = " A TargetEncoder's `random_state` must be a number or None, since a generator has moved on."
    values = _as_matrix(given)
    if is_sparse(values) and values.shape[1] <= min(_DENSE_COLUMNS, _DENSE_VALUES / values.shape[0]):
        values = dense(values).astype(float)
    table = Table(values, _names(steps, values.shape[1]))
    table = sparse_table(table, "X") or matrix(table, "X")
    return Features(given, table, ByPipeline(Sealed(steps), len(table.names), keys, library), scaling, doubt, redrawn)


def _cross_fitted(steps: Any, X: Any, y: Any, seed: int) -> Any:
    """The output of the fitted steps, with each TargetEncoder encoding its own rows fold by fold, as in the fit.

    `seed` is for the folds of an encoder that has none.
    """
    steps, clone = deepcopy(steps), import_extra("sklearn.base", "sklearn").clone

    def by_folds(encoder: Any, rows: Any) -> Any:
        again, plain = clone(encoder), type(encoder).transform(encoder, rows)
        np.random.seed(seed)  # noqa: NPY002 (`_transformed` restores the user's state)
        crossed = again.fit_transform(rows, y)
        # If the encoder fitted again differs from the original, the original was fitted to other data.
        return crossed if np.allclose(again.transform(rows), plain, _SAME_OUTPUT, 0) else plain

    for step in leaves(steps):
        if is_a(step, "TargetEncoder"):
            step.transform = partial(by_folds, step)
    return _transformed(steps, X)


def _first_step(steps: Any) -> Any:
    return _first_step(steps.steps[0][1]) if is_a(steps, "Pipeline") else steps


def _keys(step: Any, X: Any) -> tuple[str | int, ...] | None:
    """The labels of the columns that `step` was fitted on, or None if they had none.

    scikit-learn records labels only if they are text, so integer labels are taken from `X`.
    """
    if hasattr(step, "feature_names_in_"):
        return tuple(step.feature_names_in_)
    numbered = is_pandas_dataframe(X) and X.columns.dtype.kind in "iu"
    return tuple(X.columns.tolist()) if numbered else None


def _as_fitted(steps: Any, X: Any, keys: tuple[str | int, ...] | None, library: str | None) -> Any:
    """`X` with the fit's columns, in their order, in a frame of the fit's library. An array is matched by position."""
    if keys is None:
        return np.asarray(X) if is_into_dataframe(X) and hasattr(_first_step(steps), "n_features_in_") else X
    if not has_named_columns(X):
        array = np.asarray(dense(X), None if hasattr(X, "dtype") else object)
        ByColumns(len(keys), tuple(map(str, keys))).check_shape(array.shape)
        X = dict(zip(keys, array.T.tolist(), strict=True))
    unused = _dropped(_first_step(steps), keys) - set(column_names(X))
    wanted = [key for key in keys if key not in unused]
    columns = columns_by_name(X, list(map(str, wanted)))
    if library is not None and _library(X) == library and set(wanted) <= set(X.columns):
        return X[wanted]
    plain = {key: _untyped_values(column) for key, column in zip(wanted, columns.values(), strict=True)}
    return import_extra(library or "pandas", "formula").DataFrame(plain)


def _untyped_values(column: Any) -> Any:
    """A column as a NumPy array or a list, from which any library can infer its type."""
    array = np.asarray(column, object if isinstance(column, list) else None)
    return array.tolist() if array.dtype == object else array


def _library(X: Any) -> str | None:
    return nw.get_native_namespace(nw.from_native(X)).__name__ if is_into_dataframe(X) else None


def _dropped(step: Any, keys: tuple[str | int, ...]) -> set[str | int]:
    """The columns that a ColumnTransformer ignores, and that new rows need not have. Only names can be left out."""
    if not is_a(step, "ColumnTransformer") or not hasattr(step, "feature_names_in_"):
        return set()
    used: set[str | int] = set()
    for _, each, columns in step.transformers_:
        chosen = np.ravel(columns).tolist() if not isinstance(columns, slice) else None
        if chosen is None and each != "drop":
            return set()
        if chosen and each != "drop":
            used |= set(chosen if isinstance(chosen[0], str) else np.array(keys)[chosen].tolist())
    return set(keys) - used


def _transformed(steps: Any, X: Any) -> Any:
    """Pass a copy of `X` through the steps, since a step may overwrite its input.

    The steps are called one by one, because a pipeline asks its last step to say that it is fitted.
    """
    try:
        with undisturbed():
            X = snapshot(X)
            for _, step in steps.steps:
                X = step.transform(X)
            return X
    except Exception as error:
        raise InputError(
            f"The pipeline cannot transform `X`: {first_line(error)}. Pass the columns that it was fitted "
            "on, and recode or drop any rows with a level that it has not seen."
        ) from error


def _as_matrix(output: Any) -> Matrix:
    return by_rows(output) if is_sparse(output) else floats(output, "X")


def _names(steps: Any, width: int) -> tuple[str, ...]:
    """The names that the steps give their `width` features, if they give distinct ones, and otherwise x0, x1, ..."""
    with suppress(Exception), undisturbed():
        if len(set(names := tuple(map(str, steps.get_feature_names_out())))) == len(names) == width:
            return names
    return tuple(f"x{j}" for j in range(width))


def _check_by_row(steps: Any, X: Any, whole: Any) -> None:
    """Raise if a FunctionTransformer's output for a row depends on other rows, as centring or ranking does.

    Each half of the rows is transformed alone, and compared with its part of `whole`, the output for all of `X`.
    """
    if not any(is_a(step, "FunctionTransformer") and step.func is not None for step in leaves(steps)):
        return
    whole, take = _as_matrix(whole), import_extra("sklearn.utils", "sklearn")._safe_indexing
    for rows in np.array_split(np.random.default_rng(0).permutation(whole.shape[0]), 2):
        part, expected = _as_matrix(_transformed(steps, take(X, rows))), whole[rows]
        if part.shape != expected.shape or np.any(_max_abs(part - expected) > _SAME_OUTPUT * _max_abs(expected)):
            raise InputError(
                "The pipeline has a FunctionTransformer whose output for one row depends on the other rows, so each "
                f"refit would have other features. Use a StandardScaler to centre or scale. {HOLD_FIXED}."
            )


def _max_abs(matrix: Matrix) -> np.ndarray:
    """The largest absolute value in each column."""
    return dense(abs(matrix).max(axis=0))
