"""Base predictions and in-bag counts from scikit-learn's forests and bagging estimators."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, check_count, first_line, import_extra, listed
from hoij._inputs.arrays import floats
from hoij._inputs.columns import Column, Kind, frame_columns
from hoij._runtime.progress import progress_bar
from hoij._types import TableLike
from hoij.ensemble._estimators import Method
from hoij.ensemble._variance import EnsembleVariance, summarise

_BATCH_VALUES = 2**23  # The base predictions that a batch holds by default, which take 64 MB in float64.


def forest_variance(
    forest: Any, X: TableLike, *, method: Method | None = None, progress: bool | None = None, batch: int | None = None
) -> EnsembleVariance:
    """The sampling variance of a fitted forest's predictions at the rows of `X`.

    Parameters
    ----------
    forest : scikit-learn estimator
        A random forest, extra trees with `bootstrap=True`, or a bagging estimator.
    X : array or data frame
        Where to predict. Results are shaped like `forest.predict(X)`, or `forest.predict_proba(X)` for a classifier;
        the classes of several outputs stand side by side.
    method : str, optional
        As for `variance`.
    progress : bool, optional
    batch : int, optional
        How many rows of `X` to handle at once.
    """
    sklearn = import_extra("sklearn.ensemble", "sklearn")
    random_forests = (sklearn.RandomForestRegressor, sklearn.RandomForestClassifier)
    forests = (*random_forests, sklearn.ExtraTreesRegressor, sklearn.ExtraTreesClassifier)
    if not isinstance(forest, (*forests, sklearn.BaggingRegressor, sklearn.BaggingClassifier)):
        raise InputError(
            f"`forest` is a {type(forest).__name__}, not an average over resamples. Pass a scikit-learn forest or "
            "bagging estimator, or give base estimates and counts to `ensemble.variance`."
        )
    if not hasattr(forest, "estimators_"):
        raise InputError("`forest` has not been fitted. Call `forest.fit(X, y)` first.")
    counts, is_forest = _counts(forest), isinstance(forest, forests)
    x = _features(forest, X, is_forest)
    shape = _base_prediction(forest, 0, x[:1]).shape[1:]
    values_per_row = len(counts) * int(np.prod(shape))
    size = max(1, _BATCH_VALUES // values_per_row) if batch is None else check_count("batch", batch, 1)

    def batches() -> Iterator[np.ndarray]:
        with progress_bar(x.shape[0], progress, "row") as bar:
            for start in range(0, x.shape[0], size):
                part = x[start : start + size]
                yield np.stack([_base_prediction(forest, b, part).ravel() for b in range(len(counts))])
                bar.update(part.shape[0])

    return summarise(batches(), (-1, *shape), counts, method)


def _counts(forest: Any) -> np.ndarray:
    """How often each row that could be drawn is in each resample, of shape (B, n) for B base estimators.

    scikit-learn draws the resamples again from their seeds.
    """
    if getattr(forest, "class_weight", None) == "balanced":
        raise InputError(
            "With class_weight='balanced' every tree depends on the classes' shares in all the data, which its "
            "resample does not show. Use 'balanced_subsample', or a dictionary of fixed weights."
        )
    samples, weight = forest.estimators_samples_, getattr(forest, "_sample_weight", None)
    n = getattr(forest, "_n_samples", None) or max(rows.max() for rows in samples) + 1
    counts = np.stack([np.bincount(rows, minlength=n) for rows in samples])
    if len(samples) != len(forest.estimators_) or _grew_on_other_rows(forest, counts):
        raise InputError("This ensemble grew by `warm_start`, and has lost its first resamples. Fit it in one call.")
    return counts if weight is None else counts[:, weight > 0]


def _grew_on_other_rows(forest: Any, counts: np.ndarray) -> bool:
    """Whether some tree of a forest saw another number of distinct rows than its `counts` say.

    Older versions of scikit-learn keep no sample weights, and their trees skip rows of zero weight. There the numbers
    are compared only under `warm_start`.
    """
    if hasattr(forest, "estimators_features_") or not (forest.warm_start or hasattr(forest, "_sample_weight")):
        return False
    rows_seen = [tree.tree_.n_node_samples[0] for tree in forest.estimators_]
    return not np.array_equal(rows_seen, np.count_nonzero(counts, axis=1))


def _features(forest: Any, X: TableLike, is_forest: bool) -> Any:
    """`X` as the array or sparse matrix that the base estimators take, with its columns in the fit's order."""
    names = list(getattr(forest, "feature_names_in_", ()))
    if names and is_into_dataframe(X):
        if absent := [name for name in names if name not in X.columns]:
            raise InputError(f"`X` lacks the columns {listed(absent)}. Pass those that the forest was fitted on.")
        X = X[names]
    if hasattr(X, "tocsr"):
        x = X.tocsr()
    elif is_forest or _holds_only_numbers(X):
        x = floats(X, "X")
    else:  # A bagged pipeline may encode text itself.
        x = np.asarray(X)
    if x.ndim != 2 or x.shape[1] != forest.n_features_in_ or not x.shape[0]:
        raise InputError(
            f"`X` has shape {x.shape}. Pass one or more rows of the forest's {forest.n_features_in_} features."
        )
    return x.astype(np.float32) if is_forest else x  # Trees compare in float32, so this spares each of them the work.


def _holds_only_numbers(X: TableLike) -> bool:
    if not is_into_dataframe(X):
        return np.asarray(X).dtype.kind in "biuf"
    return all(Column.of(series, str(key)).kind is Kind.NUMBER for key, series in frame_columns(X, "X"))


def _base_prediction(forest: Any, b: int, x: Any) -> np.ndarray:
    """Base estimator b's predictions at the rows of x. A classifier's are probabilities of all the classes."""
    base, bagged = forest.estimators_[b], hasattr(forest, "estimators_features_")
    try:
        if bagged:
            x = x[:, forest.estimators_features_[b]]
        if not hasattr(forest, "classes_"):
            return base.predict(x)
        if not bagged:
            probabilities = base.predict_proba(x)
            return np.hstack(probabilities) if isinstance(probabilities, list) else probabilities
        one_hot = np.eye(len(forest.classes_))
        if hasattr(base, "predict_proba"):  # A base classifier knows only the classes that were in its resample.
            return base.predict_proba(x) @ one_hot[base.classes_]
        return one_hot[base.predict(x)]
    except ValueError as error:
        raise InputError(f"The forest cannot predict at `X`: {first_line(error)}. Clean those rows.") from None
