"""Reads statsmodels' PHReg, NegativeBinomial, MNLogit, OrderedModel and RLM as the models of hoij that they equal."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from hoij._errors import InputError, warn
from hoij._inputs.tables import Table
from hoij._problem.problem import Problem, revised
from hoij.models._cox import cox
from hoij.models._multinomial import multinomial
from hoij.models._negative_binomial import negative_binomial
from hoij.models._ordinal import ordinal
from hoij.models._robust import robust

_ORDINAL_LINKS: dict[str, Any] = {"logistic": "logit", "norm": "probit"}  # By the name of SciPy's distribution.
_NEWTON = {"method": "newton", "maxiter": 100, "disp": False}


class Reading(NamedTuple):
    """A statsmodels model as a problem, with the maps between the two libraries' parameters."""

    problem: Problem
    theta_of: Callable[[Any], np.ndarray]  # From results.
    # From theta to the arguments of the model's `fit`, for a tight fit that starts there.
    fit_from: Callable[[np.ndarray], dict[str, Any]]


def _cox(results: Any, X: Table) -> Reading:
    model = results.model
    if model.offset is not None:
        raise InputError("`models.cox` takes no offset. State the partial likelihood with `Problem.from_objective`.")
    if getattr(model, "groups", None) is not None:
        warn("These results have `groups`, which a fit does not carry. Pass them to `covariance` or `jackknife`.")
    time, entry = np.asarray(model.endog, float), None
    if model.entry is not None and np.any(model.entry > time.min()):
        # statsmodels has a row at risk at its entry, and hoij only after it. So it enters at the last time before that.
        earlier = np.append(time.min() - np.ptp(time) - 1, np.unique(time))
        entry = earlier[np.searchsorted(earlier, model.entry) - 1]
    strata = model.strata if model.strata is not None and len(np.unique(model.strata)) > 1 else None
    problem = cox(X, time, model.status, ties=model.ties, entry=entry, strata=strata)
    return Reading(problem, lambda results: np.asarray(results.params), lambda theta: _NEWTON | {"start_params": theta})


def _negative_binomial(results: Any, X: Table) -> Reading:
    model = results.model
    if model.loglike_method != "nb2":
        raise InputError(
            f"`models.negative_binomial` has the variance of 'nb2', and not of {model.loglike_method!r}. State this "
            "likelihood with `Problem.from_loss`."
        )
    offset = sum((getattr(model, name, 0) for name in ("offset", "exposure")), np.zeros(len(X.values)))
    return Reading(
        negative_binomial(X, model.endog, intercept=False, offset=offset),
        lambda results: np.append(np.asarray(results.params)[:-1], -np.log(np.asarray(results.params)[-1])),
        lambda theta: _NEWTON | {"start_params": np.append(theta[:-1], np.exp(-theta[-1]))},  # Its alpha is 1 / r.
    )


def _multinomial(results: Any, X: Table) -> Reading:
    model = results.model
    labels = [model._ynames_map[k] for k in range(1, model.J)]
    names = tuple(f"{label}:{name}" for label in labels for name in X.names)
    return Reading(
        revised(multinomial(X, model.endog, intercept=False), names=names),
        lambda results: np.asarray(results.params).T,
        lambda theta: _NEWTON | {"start_params": theta.ravel()},
    )


def _ordinal(results: Any, X: Table) -> Reading:
    model = results.model
    if (link := _ORDINAL_LINKS.get(getattr(model.distr, "name", ""))) is None:
        raise InputError("`models.ordinal` has the logit and probit links. State any other with `Problem.from_loss`.")
    problem, p = ordinal(X, model.endog, link=link, offset=model.offset), len(X.names)

    def theta_of(results: Any) -> np.ndarray:
        params = np.asarray(results.params)
        return np.append(params[:p], model.transform_threshold_params(params)[1:-1])

    def fit_from(theta: np.ndarray) -> dict[str, Any]:
        """statsmodels holds the first cut point, and the logarithms of the gaps."""
        return _NEWTON | {"start_params": np.append(theta[: p + 1], np.log(np.diff(theta[p:])))}

    cuts = (f"{low}|{high}" for low, high in pairwise(model.labels))
    return Reading(revised(problem, names=(*X.names, *cuts)), theta_of, fit_from)


def _robust(results: Any, X: Table) -> Reading:
    norm = results.model.M
    scale = getattr(results.model, "scale_est", None) or results.fit_options["scale_est"]  # It moved in version 0.15.
    if type(norm).__name__ != "HuberT" or type(scale).__name__ != "HuberScale" or scale.d != norm.t:
        raise InputError(
            "`models.robust` is Huber's Proposal 2, in which the scale has the same threshold as the coefficients. A "
            "median's scale is not smooth in the weights. Use `M=HuberT(t)`, and `fit(scale_est=HuberScale(d=t))`."
        )
    tight = {"scale_est": type(scale)(scale.d, 1e-12, 1000), "conv": "coefs", "tol": 1e-12, "maxiter": 1000}
    return Reading(
        robust(X, results.model.endog, threshold=norm.t, intercept=False),
        lambda results: np.append(results.params, np.log(results.scale)),
        lambda theta: tight | {"start_params": theta[:-1]},
    )


READERS: dict[str, Callable[[Any, Table], Reading]] = {  # By the name of the model's class.
    "PHReg": _cox,
    "NegativeBinomial": _negative_binomial,
    "MNLogit": _multinomial,
    "OrderedModel": _ordinal,
    "RLM": _robust,
}
