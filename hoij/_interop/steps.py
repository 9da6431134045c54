"""Finds what fitting a scikit-learn pipeline's steps again would change, and which steps have seen the response."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from hoij._errors import InputError, import_extra, listed

# The *fixed encodings*: steps whose output for a row depends on that row alone, given the levels. Each has the options
# with which that is so.
_FIXED: dict[str, dict[str, Any]] = {
    "OneHotEncoder": {"min_frequency": None, "max_categories": None},
    "OrdinalEncoder": {"min_frequency": None, "max_categories": None},
    "SimpleImputer": {"strategy": "constant"},
    "PolynomialFeatures": {},
    "SplineTransformer": {},  # If it is given its knots.
    "FunctionTransformer": {},  # `pipelines.py` tries its function on a part of the rows.
    "Normalizer": {},
    "Binarizer": {},
    "DictVectorizer": {},
    "FeatureHasher": {},
    "HashingVectorizer": {},
    "FrozenEstimator": {},
}
HOLD_FIXED = "To hold the fitted steps as they are in every refit, pass preprocessing='fixed'"


class Scaling(NamedTuple):
    """What StandardScalers do to the columns of a step's output. Each array has an entry for each column."""

    centred: np.ndarray  # Whether a scaler subtracts the column's mean.
    scale: np.ndarray  # What the scalers divide the column by, or zero if none does.
    spread: np.ndarray  # The standard deviation of a scaled column: one, unless `transformer_weights` multiply it.

    @classmethod
    def none(cls, width: int) -> "Scaling":
        return cls(np.zeros(width, bool), np.zeros(width), np.ones(width))

    def then(self, later: "Scaling") -> "Scaling":
        """The effect of this scaling followed by a `later` one."""
        scale = np.where((self.scale > 0) & (later.scale > 0), self.scale * later.scale, self.scale + later.scale)
        return Scaling(self.centred | later.centred, scale, np.where(later.scale > 0, later.spread, self.spread))


def scaling_of(step: Any) -> Scaling | None:
    """The scaling that a step does, or None if it has no scaler. It raises if any other part learns from the rows."""
    if is_a(step, "Pipeline"):
        return _in_sequence([each for _, each in _parts(step)])
    if is_a(step, "ColumnTransformer") or is_a(step, "FeatureUnion"):
        return _side_by_side(step)
    if is_a(step, "StandardScaler"):
        none = Scaling.none(step.n_features_in_)
        return none._replace(centred=none.centred | step.with_mean, scale=step.scale_ if step.with_std else none.scale)
    name = type(step).__name__
    options = _FIXED.get(name) if is_a(step, name) else None
    learnt = [key for key, value in (options or {}).items() if getattr(step, key) != value]
    if is_a(step, "SplineTransformer") and isinstance(step.knots, str):
        learnt.append("knots")
    if options is None or learnt:
        settings = f" (with {listed(f'{key}={getattr(step, key)!r}' for key in learnt)})" if learnt else ""
        raise InputError(
            f"The pipeline's {name}{settings} would be fitted again in each refit, which hoij can follow only for a "
            f"StandardScaler and for fixed encodings. {HOLD_FIXED}."
        )
    return None


def _in_sequence(steps: list[Any]) -> Scaling | None:
    """The scaling of a pipeline's steps. It raises if a scaler is followed by anything but more scaling."""
    found = None
    for step in steps:
        own = scaling_of(step)
        if found is not None and not _only_scales(step):
            raise InputError(
                f"The pipeline's {type(step).__name__} comes after a StandardScaler, and hoij can fit a scaler again "
                f"only if its columns go straight to the model. Put the scaler last. {HOLD_FIXED}."
            )
        found = found.then(own) if found is not None and own is not None else found or own
    return found


def _only_scales(step: Any) -> bool:
    if is_a(step, "Pipeline"):
        return all(_only_scales(each) for _, each in _parts(step))
    return is_a(step, "StandardScaler") or (is_a(step, "FunctionTransformer") and step.func is None)


def _side_by_side(step: Any) -> Scaling | None:
    """The scaling of a ColumnTransformer or a FeatureUnion, whose parts' outputs are concatenated."""
    found = {name: scaling_of(each) for name, each in _parts(step)}
    if all(each is None for each in found.values()):
        return None
    pieces = []
    for name, width in _widths(step).items():
        own = found.get(name) or Scaling.none(width)
        pieces.append(own._replace(spread=own.spread * abs((step.transformer_weights or {}).get(name, 1))))
    return Scaling(*map(np.concatenate, zip(*pieces, strict=True)))


def _widths(step: Any) -> dict[str, int]:
    """The number of columns that each part of a ColumnTransformer or a FeatureUnion gives, in the output's order."""
    if is_a(step, "ColumnTransformer"):
        places = sorted(step.output_indices_.items(), key=lambda item: item[1].start)
        return {name: place.stop - place.start for name, place in places}
    try:
        return {
            name: len(each.get_feature_names_out()) if hasattr(each, "fit") else step.n_features_in_ * (each != "drop")
            for name, each in step.transformer_list
        }
    except (AttributeError, ValueError):
        raise InputError(
            "A part of the pipeline's FeatureUnion does not name its columns, so hoij cannot tell which ones are "
            "scaled. Give it `feature_names_out`, or use a ColumnTransformer."
        ) from None


def is_a(step: Any, name: str) -> bool:
    """Whether `step` has scikit-learn's own class of that name. A subclass does not count, since it may do anything."""
    return type(step).__name__ == name and _is_builtin(step)


def _is_builtin(step: Any) -> bool:
    return type(step).__module__.startswith("sklearn.")


def _parts(step: Any) -> list[tuple[str, Any]]:
    """The fitted transformers within a composite one that have any effect."""
    if is_a(step, "ColumnTransformer"):
        places = step.output_indices_
        named = [(name, each) for name, each, _ in step.transformers_ if places[name].stop > places[name].start]
    else:
        named = step.transformer_list if is_a(step, "FeatureUnion") else step.steps
    return [(name, each) for name, each in named if not (each is None or isinstance(each, str))]


def leaves(step: Any) -> Iterator[Any]:
    """Yield the fitted transformers within `step`, at any depth, that are not composites themselves."""
    if any(is_a(step, name) for name in ("Pipeline", "ColumnTransformer", "FeatureUnion")):
        for _, each in _parts(step):
            yield from leaves(each)
    else:
        yield step


def supervised(steps: Any, X: Any) -> list[str]:
    """The class names of the steps whose fit used the response.

    scikit-learn's own steps are known. The user's own are all taken to use it if the pipeline cannot be fitted without.
    """
    if known := [step for step in leaves(steps) if _is_builtin(step) and _uses_response(step)]:
        return [type(step).__name__ for step in known]
    if own := [type(step).__name__ for step in leaves(steps) if not _is_builtin(step)]:
        try:
            with undisturbed():
                import_extra("sklearn.base", "sklearn").clone(steps).fit(X, None)
        except Exception:
            return own
    return []


def _uses_response(step: Any) -> bool:
    """Whether one of scikit-learn's steps is fitted to the response. Feature selectors do not say so in their tags."""
    selects = hasattr(step, "get_support") and not is_a(step, "VarianceThreshold")
    return selects or import_extra("sklearn.utils", "sklearn").get_tags(step).target_tags.required


@contextmanager
def undisturbed() -> Iterator[None]:
    """A context for running the user's steps, which hides their warnings and restores NumPy's global random state."""
    state = np.random.get_state()  # noqa: NPY002
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        np.random.set_state(state)  # noqa: NPY002
