"""Reads the objective and the coefficients of a fitted scikit-learn estimator, as any supported release spells them.

A *CV estimator*, such as LassoCV, chooses its own penalty, and is read at the penalty that it chose.
"""

import warnings
from typing import Any, NamedTuple

import numpy as np

from hoij._errors import InputError, first_line, import_extra, listed
from hoij._inputs.matrices import dense


class Kind(NamedTuple):
    """What a class of estimator minimises, as far as that does not depend on its parameters."""

    family: str
    mean_loss: bool  # Whether the penalty is added to the mean of the rows' losses, and not to their sum.
    # The share of the penalty that is L1, or None if the estimator has a parameter for it.
    l1_ratio: float | None = 0.0
    has_cv: bool = True  # Whether the class has a CV estimator, with its name followed by "CV".


_KINDS = {
    "LinearRegression": Kind("gaussian", mean_loss=False, has_cv=False),
    "Ridge": Kind("gaussian", mean_loss=False),
    "Lasso": Kind("gaussian", mean_loss=True, l1_ratio=1.0),
    "LassoLars": Kind("gaussian", mean_loss=True, l1_ratio=1.0),
    "ElasticNet": Kind("gaussian", mean_loss=True, l1_ratio=None),
    "LogisticRegression": Kind("binomial", mean_loss=False, l1_ratio=None),
    "PoissonRegressor": Kind("poisson", mean_loss=True, has_cv=False),
    "GammaRegressor": Kind("gamma", mean_loss=True, has_cv=False),
    "TweedieRegressor": Kind("tweedie", mean_loss=True, has_cv=False),
}
_TWEEDIE = {(0, "identity"): "gaussian", (1, "log"): "poisson", (2, "log"): "gamma"}  # By power and link.
# The parameters that a CV estimator hands to its last fit, beside the penalty's strength and ratio.
_HANDED_ON = ("fit_intercept", "class_weight", "penalty", "solver", "tol", "max_iter", "selection", "random_state")


class Settings(NamedTuple):
    """What an estimator minimises. The fields are arguments of `penalised.linear_problem`, which explains them."""

    family: str
    l1: float
    l2: float
    mean_loss: bool
    intercept: bool
    intercept_scaling: float | None
    class_weight: Any


def settings_of(estimator: Any) -> Settings:
    """Read what a fitted estimator minimises, or raise if hoij's refits cannot follow it."""
    kind = _kind(estimator)
    _check_options(estimator)
    strength, ratio = _strength(estimator), _l1_ratio(estimator)
    if kind.family == "binomial":
        _check_classifier(estimator)
    return Settings(
        family=_tweedie_family(estimator) if kind.family == "tweedie" else kind.family,
        l1=strength * ratio,
        l2=strength * (1 - ratio),
        mean_loss=kind.mean_loss,
        intercept=bool(estimator.fit_intercept),
        intercept_scaling=_intercept_scaling(estimator),
        class_weight=_class_weight(estimator),
    )


def plain_name(estimator: Any) -> str:
    """The name of the estimator's class, without the "CV" of a CV estimator."""
    return type(estimator).__name__.removesuffix("CV")


def chooses_penalty(estimator: Any) -> bool:
    return type(estimator).__name__.endswith("CV")


def has_l1(estimator: Any) -> bool:
    return _strength(estimator) * _l1_ratio(estimator) > 0


def solver_of(estimator: Any) -> str | None:
    return getattr(estimator, "solver_", getattr(estimator, "solver", None))


def coefficient_rows(estimator: Any) -> np.ndarray:
    """The coefficients as one row, or with three or more classes as a row for each. Any intercept comes first."""
    rows = np.atleast_2d(dense(estimator.coef_)).astype(float)
    return np.column_stack([np.ravel(estimator.intercept_), rows]) if estimator.fit_intercept else rows


def theta_of(estimator: Any) -> np.ndarray:
    """The coefficients as hoij lays out theta: a vector, or each later class's row less the first class's."""
    rows = coefficient_rows(estimator)
    return rows[0] if len(rows) == 1 else rows[1:] - rows[0]


def at_its_penalty(estimator: Any) -> Any:
    """An unfitted estimator with the same objective, at the penalty that this one was given or chose."""
    clone = import_extra("sklearn.base", "sklearn").clone
    if not chooses_penalty(estimator):
        return clone(estimator)
    plain, strength = getattr(_linear_model(), plain_name(estimator))(), _strength(estimator)
    wanted = {name: getattr(estimator, name) for name in _HANDED_ON if hasattr(estimator, name)}
    wanted["l1_ratio"], accepted = _l1_ratio(estimator), plain.get_params()
    wanted |= {"alpha": strength} if "alpha" in accepted else {"C": 1 / strength if strength else np.inf}
    return clone(plain.set_params(**{name: value for name, value in wanted.items() if name in accepted}))


def fit_quietly(copy: Any, X: Any, y: Any, sample_weight: Any) -> Any:
    """Fits a copy of the user's estimator, with no effect that the user could see."""
    if getattr(copy, "random_state", 0) is None:  # The copy must not draw from the user's global stream.
        copy.set_params(random_state=0)
    if not getattr(copy, "copy_X", True):  # It must not overwrite the user's data.
        copy.set_params(copy_X=True)
    if getattr(copy, "verbose", 0):
        copy.set_params(verbose=0)
    options = {} if sample_weight is None else {"sample_weight": sample_weight}
    with warnings.catch_warnings(action="ignore"):
        return copy.fit(X, y, **options)


def _linear_model() -> Any:
    return import_extra("sklearn.linear_model", "sklearn")


def _kind(estimator: Any) -> Kind:
    linear_model, name = _linear_model(), type(estimator).__name__
    if name.startswith("MultiTask"):
        raise InputError(
            f"{name} penalises the length of each feature's coefficients across the targets, and hoij has no such "
            "group penalty. Fit, and adapt, a Lasso or an ElasticNet for each target."
        )
    if plain_name(estimator) not in _KINDS or type(estimator) is not getattr(linear_model, name, None):
        names = [f"{plain} (or its CV form)" if kind.has_cv else plain for plain, kind in _KINDS.items()]
        raise InputError(
            f"{name} is not supported. Pass one of {listed(names, len(names))}, or state it with `hoij.Problem`."
        )
    return _KINDS[plain_name(estimator)]


def _tweedie_family(estimator: Any) -> str:
    power, link = estimator.power, estimator.link
    link = ("log" if power > 0 else "identity") if link == "auto" else link
    if (power, link) not in _TWEEDIE:
        raise InputError(
            f"A TweedieRegressor with power {power:g} and the {link} link is none of hoij's families. Those are power "
            "0 with the identity link, and 1 or 2 with the log link. State any other with `Problem.from_index`."
        )
    return _TWEEDIE[power, link]


def _check_options(estimator: Any) -> None:
    if not hasattr(estimator, "coef_"):
        raise InputError(f"This {type(estimator).__name__} has not been fitted. Call `estimator.fit(X, y)` first.")
    if len(np.atleast_2d(dense(estimator.coef_))) > 1 and not hasattr(estimator, "classes_"):
        raise InputError("The estimator has several targets. Fit, and adapt, one estimator for each.")
    if getattr(estimator, "positive", False):
        raise InputError("With `positive=True` coefficients stop at a bound, and hoij has no bounds. Fit without it.")
    if getattr(estimator, "jitter", None):
        raise InputError("With `jitter` each fit adds its own noise to `y`, which hoij cannot follow. Fit without it.")
    if not getattr(estimator, "refit", True):
        raise InputError(
            "With `refit=False` the coefficients are an average over the folds, and not a fit to all the rows at one "
            "penalty. Fit with `refit=True`."
        )


def _check_classifier(estimator: Any) -> None:
    classes, scheme = len(estimator.classes_), getattr(estimator, "multi_class", None)  # Only 1.7 has `multi_class`.
    if classes > 2 and has_l1(estimator):
        raise InputError(
            f"The estimator has {classes} classes and an L1 penalty. That penalty is on each class's own coefficients, "
            "and hoij's multinomial model has only their differences. Use an L2 penalty, or fit and adapt a binary "
            "estimator for each class."
        )
    if classes > 2 and (scheme == "ovr" or solver_of(estimator) == "liblinear"):
        raise InputError(
            f"The estimator is {classes} separate fits, each of one class against the rest. Use solver='lbfgs' without "
            "`multi_class`, or fit and adapt a binary estimator for each class."
        )
    if classes == 2 and scheme == "multinomial":
        raise InputError(
            "With multi_class='multinomial', the coefficients of two classes are half the log odds, and are penalised "
            "as such. Fit without `multi_class`."
        )


def _chosen(estimator: Any, parameter: str) -> Any:
    """A parameter's value, or None. A CV estimator has it as a fitted attribute, which may repeat it for each class."""
    value: Any = getattr(estimator, f"{parameter}_" if chooses_penalty(estimator) else parameter, None)
    return np.ravel(value)[0]


def _strength(estimator: Any) -> float:
    """The strength of the penalty, as `alpha` or `1 / C`.

    scikit-learn 1.10 replaced `C` by `alpha = 1 / C`, but still obeys a `C` that is set.
    """
    if getattr(estimator, "penalty", "deprecated") is None:
        return 0.0
    alpha = _chosen(estimator, "alpha")
    if alpha is not None and chooses_penalty(estimator):  # Reading its `C_` would warn.
        return float(alpha)
    C = _chosen(estimator, "C")
    return float(alpha or 0) if C is None or isinstance(C, str) else 1 / float(C)


def _l1_ratio(estimator: Any) -> float:
    """The share of the penalty that is L1.

    scikit-learn 1.8 replaced `penalty` by `l1_ratio`, but until 1.10 obeys a `penalty` that is set.
    """
    if (fixed := _KINDS[plain_name(estimator)].l1_ratio) is not None:
        return fixed
    penalty = getattr(estimator, "penalty", "deprecated")
    return float(penalty == "l1" if penalty in ("l1", "l2", None) else _chosen(estimator, "l1_ratio") or 0)


def _intercept_scaling(estimator: Any) -> float | None:
    """The value of the constant column by which liblinear fits an intercept, or None if there is no such column.

    LogisticRegressionCV uses its own `intercept_scaling` for the folds, and the default for its last fit.
    """
    if not (solver_of(estimator) == "liblinear" and estimator.fit_intercept):
        return None
    scaling = getattr(estimator, "intercept_scaling", "deprecated")
    return 1.0 if isinstance(scaling, str) or chooses_penalty(estimator) else float(scaling)


def _class_weight(estimator: Any) -> Any:
    """The estimator's class weights: None, "balanced", or an array in the order of `classes_`."""
    given = getattr(estimator, "class_weight", None)
    if not isinstance(given, dict):
        return given
    # Releases differ in which keys match a class: 1.9 looks up the label "1" as the number 1.
    weights_of = import_extra("sklearn.utils.class_weight", "sklearn").compute_class_weight
    try:
        return np.array(weights_of(given, classes=estimator.classes_, y=estimator.classes_), float)
    except ValueError as error:
        raise InputError(f"`class_weight` has changed since the fit: {first_line(error)}. Fit again.") from None
