"""statsmodels' regressions, as problems."""

from typing import Any

import numpy as np

from hoij._errors import InputError, import_extra, warn
from hoij._interop.agreement import check_agreement
from hoij._problem.problem import revised
from hoij._problem.recipe import Column, Source
from hoij._solve.fit import Fit, fit
from hoij.models._families import FAMILIES
from hoij.models._glm import glm

_MODELS = {
    "OLS": ("gaussian", "identity"),
    "WLS": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
}


def from_statsmodels(results: Any) -> Fit:
    """The fit behind the results of OLS, WLS, GLM, Logit, Probit or Poisson, checked against their coefficients.

    theta and `fit.names` follow `results.params`. Offsets, exposure and weights are carried over. If rows were dropped
    for missing values, `groups` and `strata` may still be given for the whole frame.

    Examples
    --------
    >>> import statsmodels.api as sm
    >>> results = sm.OLS([1.0, 3.5, 4.5, 7.0], sm.add_constant([0.0, 1.0, 2.0, 3.0])).fit()
    >>> hoij.from_statsmodels(results).names
    ('const', 'x1')
    """
    model = getattr(results, "model", None)
    if model is None or not hasattr(results, "params"):
        raise InputError(f"`results` is a {type(results).__name__}. Pass what a statsmodels model's `fit()` returns.")
    causes = "Regularized and constrained fits are not supported; use `fit()`, or `models.glm` with `l2=`."
    if type(results).__name__.startswith(("Regularized", "L1")):
        raise InputError(f"`results` is a {type(results).__name__}. {causes}")
    family, link = _family(model)
    n, names = len(model.endog), tuple(model.exog_names)

    def column(name: str, default: float) -> np.ndarray:
        value = getattr(model, name, None)
        return np.broadcast_to(default if value is None else value, n)

    if np.any(column("freq_weights", 1) != 1):
        warn(
            "hoij resamples whole rows, so `freq_weights` act as weights and not as repeats, and standard errors will "
            "differ from statsmodels'. Repeat the rows instead to resample single cases."
        )
    if type(model).__name__ == "GLM":  # Its `weights` are the working ones of the last iteration.
        weight = column("var_weights", 1) * column("freq_weights", 1) * column("n_trials", 1)
    else:
        weight = column("weights", 1)
    offset = column("offset", 0) + column("exposure", 0)  # statsmodels has taken the logarithm of the exposure.
    problem = glm(model.exog, model.endog, family, link=link, intercept=False, offset=offset, sample_weight=weight)
    columns = (*(Column(name, "['x']", j) for j, name in enumerate(names)), problem._recipe.columns[-1])
    coefficients = np.asarray(results.params, float)
    result = fit(revised(problem, names=names, columns=columns, source=_source(model, n)), coefficients)
    converged = getattr(results, "converged", getattr(results, "mle_retvals", {}).get("converged", True))
    iterative = type(model).__name__ not in ("OLS", "WLS")
    check_agreement(result, coefficients, iterative=iterative, stopped_early=not converged, causes=causes)
    return result


def _family(model: Any) -> tuple[str, str]:
    import_extra("statsmodels", "statsmodels")
    name = type(model).__name__
    if name in _MODELS:
        return _MODELS[name]
    remedy = "See `hoij.models`, or state its loss with `hoij.Problem.from_index`."
    if name != "GLM":
        raise InputError(f"{name} is not one of OLS, WLS, GLM, Logit, Probit and Poisson. {remedy}")
    family, link = (type(part).__name__.lower() for part in (model.family, model.family.link))
    if link not in FAMILIES.get(family, ()):
        raise InputError(f"The {family} family with the {link} link is not one that `models.glm` has. {remedy}")
    return family, link


def _source(model: Any, n: int) -> Source:
    labels, dropped = model.data.row_labels, getattr(model.data, "missing_row_idx", None)
    like = None if labels is None else labels.to_frame().iloc[:, :0]
    return Source(like, ~np.isin(np.arange(n + len(dropped)), dropped) if dropped else None)
