"""Adapts the results of statsmodels' `MixedLM`, and checks hoij's solution by statsmodels' own likelihood."""

import copy
import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from hoij._errors import InputError, warn
from hoij._inputs.encoding import ByColumns, Encoding
from hoij._inputs.source import Source
from hoij._inputs.tables import Table
from hoij._problem.problem import reading, revised
from hoij._solve.fit import Fit, fit
from hoij.models._mixed.model import mixed
from hoij.models._mixed.parameters import Parameters

_HARMLESS = 0.005  # So much log-likelihood is lost a tenth of a standard error from the maximum.
# statsmodels' likelihood needs a regular covariance, so each effect gets this much more variance in the linear
# predictor, as a share of the residuals'.
_LEAST_VARIANCE = 1e-9


def adapted_mixed(results: Any, source: Source, encoding: Encoding) -> Fit:
    """The fit of `models.mixed` behind these results. `source` and `encoding` are those of the model's observations."""
    model = results.model
    if model.k_vc or any(getattr(model, name, None) is not None for name in ("cov_pen", "fe_pen", "_freepat")):
        raise InputError(
            "These results have variance components, a penalty, or parameters that `free` holds at zero, and "
            "`models.mixed` has none of those. State the model with `Problem.from_loss`, with a row for each group."
        )
    X = Table(np.asarray(model.exog, float), tuple(model.exog_names))
    Z = Table(np.asarray(model.exog_re, float), tuple(map(str, model.data.exog_re_names)))
    only_intercept = Z.values.shape[1] == 1 and np.all(Z.values == 1)
    options = {"Z": None if only_intercept else Z, "reml": bool(results.reml), "intercept": False}
    problem = mixed(X, model.endog, "gaussian", model.groups, **options)  # type: ignore[arg-type]
    recipe = problem._recipe
    assert recipe.members is not None and recipe.reader is not None and recipe.reader.groups is not None
    groups = replace(recipe.reader.groups, encoding=None if only_intercept else ByColumns(len(Z.names)))
    problem = reading(
        revised(problem, members=recipe.members._replace(source=source)), encoding=encoding, groups=groups
    )
    result = fit(problem)
    if not (gain := _log_likelihood(results, result.theta) - results.llf) > -_HARMLESS and np.isfinite(results.llf):
        result = fit(problem, _start_from(results))  # The likelihood may have two maxima.
        gain = _log_likelihood(results, result.theta) - results.llf
    if gain < -_HARMLESS:
        raise InputError(
            f"By statsmodels' own likelihood, hoij's solution is {-gain:.2g} worse than these results, so it solves "
            "another problem. The data may have changed since the fit. Fit it again."
        )
    if gain > _HARMLESS:
        warn(
            f"statsmodels stopped {gain:.2g} short of the maximum log-likelihood, as it often does near a variance of "
            "zero. The fit and its refits are the exact ones, and so differ from these results."
        )
    return result


def _least_covariance(model: Any) -> np.ndarray:
    return np.diag(_LEAST_VARIANCE / np.mean(np.square(model.exog_re), axis=0))


def _start_from(results: Any) -> dict[str, Any]:
    root = np.linalg.cholesky(np.asarray(results.cov_re) + results.scale * _least_covariance(results.model))
    start = {"cholesky": root[np.tril_indices(len(root))], "coefficients": np.asarray(results.fe_params)}
    return start | {"log_scale": np.log(results.scale) / 2}


def _log_likelihood(results: Any, theta: dict[str, Any]) -> float:
    """statsmodels' likelihood at theta's covariance of the effects, with its other parameters profiled out."""
    model, parameters = copy.copy(results.model), results.params_object.copy()
    root = Parameters.of(theta["cholesky"], 0, model.k_re).root / np.exp(theta["log_scale"])
    model.reml, parameters.cov_re = results.reml, root @ root.T + _least_covariance(model)
    with warnings.catch_warnings(action="ignore"):
        return float(model.loglike(parameters))
