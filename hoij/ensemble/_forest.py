"""Base predictions and in-bag counts from scikit-learn's forests and bagging estimators."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, check_count, import_extra, listed
from hoij._inputs.arrays import floats
from hoij._refit.options import progress_bar
from hoij.ensemble._variance import EnsembleVariance, summarise

_BATCH_VALUES = 2**23


def forest_variance(
    forest: Any, X: Any, *, method: str | None = None, progress: bool | None = None, batch: int | None = None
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
    forests = (
        sklearn.RandomForestRegressor,
        sklearn.RandomForestClassifier,
        sklearn.ExtraTreesRegressor,
        sklearn.ExtraTreesClassifier,
    )
    if not isinstance(forest, (*forests, sklearn.BaggingRegressor, sklearn.BaggingClassifier)):
        raise InputError(
            f"`forest` is a {type(forest).__name__}, not an average over resamples. Pass a scikit-learn forest or "
            "bagging estimator, or give base estimates and counts to `ensemble.variance`."
        )
    if not hasattr(forest, "estimators_"):
        raise InputError("`forest` has not been fitted. Call `forest.fit(X, y)` first.")
    samples = forest.estimators_samples_
    if len(samples) != len(forest.estimators_):
        raise InputError("This ensemble grew by `warm_start`, and has lost its first resamples. Fit it in one call.")
    n = max(rows.max() for rows in samples) + 1
    counts = np.stack([np.bincount(rows, minlength=n) for rows in samples])
    # Trees compare in float32, so converting once spares each of them the work.
    x = _features(forest, X).astype(np.float32 if isinstance(forest, forests) else float)
    shape = _base_prediction(forest, 0, x[:1]).shape[1:]
    size = (
        max(1, _BATCH_VALUES // (len(samples) * int(np.prod(shape))))
        if batch is None
        else check_count("batch", batch, 1)
    )

    def batches() -> Iterator[np.ndarray]:
        with progress_bar(x.shape[0], progress, "row") as bar:
            for start in range(0, x.shape[0], size):
                part = x[start : start + size]
                yield np.stack([_base_prediction(forest, b, part).ravel() for b in range(len(samples))])
                bar.update(part.shape[0])

    return summarise(batches(), (-1, *shape), counts, method)


def _features(forest: Any, X: Any) -> Any:
    names = list(getattr(forest, "feature_names_in_", ()))
    if names and is_into_dataframe(X):
        if absent := [name for name in names if name not in X.columns]:
            raise InputError(f"`X` lacks the columns {listed(absent)}. Pass those that the forest was fitted on.")
        X = X[names]
    x = X.tocsr() if hasattr(X, "tocsr") else floats(np.asarray(X), "X")
    if x.ndim != 2 or x.shape[1] != forest.n_features_in_ or not x.shape[0]:
        raise InputError(
            f"`X` has shape {x.shape}. Pass one or more rows of the forest's {forest.n_features_in_} features."
        )
    return x


def _base_prediction(forest: Any, b: int, x: Any) -> np.ndarray:
    base, bagged = forest.estimators_[b], hasattr(forest, "estimators_features_")
    try:
        if bagged:
            x = x[:, forest.estimators_features_[b]]
        if not hasattr(forest, "classes_"):
            return base.predict(x)
        if not bagged:
            probabilities = base.predict_proba(x)
            return np.hstack(probabilities) if isinstance(probabilities, list) else probabilities
        every = np.eye(len(forest.classes_))  # A base classifier knows only the codes that were in its resample.
        return (
            base.predict_proba(x) @ every[base.classes_] if hasattr(base, "predict_proba") else every[base.predict(x)]
        )
    except ValueError as error:
        raise InputError(f"The forest cannot predict at `X`: {str(error).splitlines()[0]} Clean those rows.") from None
