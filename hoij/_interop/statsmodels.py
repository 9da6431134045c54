"""Adapts the results of statsmodels' regressions to fits, and checks that both solve the same problem.

A *gap* is the difference between one of statsmodels' coefficients and hoij's exact solution, in standard errors.
"""

import copy
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, cast

import numpy as np
from narwhals.dependencies import is_into_dataframe

from hoij._errors import InputError, import_extra, listed, warn
from hoij._inputs.encoding import ByColumns, Encoding, column_names
from hoij._inputs.source import Source
from hoij._inputs.tables import Table
from hoij._interop.adaptations import held_in_place
from hoij._interop.agreement import SOLVER_SPREAD, Comparison
from hoij._interop.dependent import Dependence
from hoij._interop.statsmodels_formula import ByModelFormula
from hoij._interop.statsmodels_mixed import adapted_mixed
from hoij._interop.statsmodels_models import READERS
from hoij._problem.problem import Problem, reading, revised
from hoij._problem.recipe import Call
from hoij._solve.fit import Fit, fit
from hoij._stored import PRIVATE_MAKERS
from hoij.models._families import FAMILIES, FamilyName, LinkName
from hoij.models._glm import glm

_MODELS: dict[str, tuple[FamilyName, LinkName]] = {  # The family and link of each class of model but GLM.
    "OLS": ("gaussian", "identity"),
    "WLS": ("gaussian", "identity"),
    "Logit": ("binomial", "logit"),
    "Probit": ("binomial", "probit"),
    "Poisson": ("poisson", "log"),
}
# These optimisers may report convergence well short of the solution.
_LOOSE_METHODS = ("nm", "bfgs", "lbfgs", "powell", "cg", "ncg", "basinhopping", "minimize")
_NEWTON_TOL = 1e-8  # statsmodels' default tolerance for Newton's method, which leaves no gap.
# The values of `cov_type` that treat rows as independent.
_INDEPENDENT_ERRORS = ("nonrobust", "eim", "fixed scale", "fixed_scale", "hc0", "hc1", "hc2", "hc3", "h1", "h2", "h3")
_DEPENDENT_ERRORS = {  # The argument of hoij's functions that corresponds to each other `cov_type`.
    "cluster": "`groups=`",
    "cluster-crv3": "`groups=`",
    "cluster-jk": "`groups=`",
    "hac": "`lags=`, or a block `scheme`",
    "hac-panel": "`groups=`",
    "hac-groupsum": "`groups=` and `lags=`",
    "nw-panel": "`groups=`",
    "nw-groupsum": "`groups=` and `lags=`",
}


def from_statsmodels(results: Any, *, frequency: bool = False) -> Fit:
    """The fit behind the results of a statsmodels regression, checked against those results.

    For OLS, WLS, GLM, Logit, Probit, Poisson and PHReg, theta and `fit.names` follow `results.params`. For
    NegativeBinomial, MNLogit, OrderedModel, RLM and MixedLM they are those of the same model in `hoij.models`. Offsets,
    exposure and weights are carried over. If rows were dropped for missing values, `groups` and `strata` may still be
    given for the whole frame.

    With `frequency=True`, a GLM's `freq_weights` count independent cases, as `frequency` does in `models.glm`. So do
    the trials of a binomial response with two columns. Otherwise each row is one observation.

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
    _check_plain(results, model)
    if frequency and type(model).__name__ != "GLM":
        raise InputError(f"`frequency` is for a GLM's `freq_weights`, which {type(model).__name__} lacks. Omit it.")
    if type(model).__name__ in READERS:
        return _as_own_model(results, model)
    if type(model).__name__ == "MixedLM":
        return adapted_mixed(results, _source(model, len(model.endog)), _encoding(model))
    family, link = _family(model)
    n, names = len(model.endog), tuple(model.exog_names)

    def column(name: str, default: float) -> np.ndarray:
        value = getattr(model, name, None)
        return np.broadcast_to(default if value is None else value, n)

    counts: Any = column("freq_weights", 1)
    if np.any(counts != 1) and not frequency:
        warn(
            "hoij resamples whole rows, so `freq_weights` act as weights and not as repeats, and standard errors will "
            "differ from statsmodels'. Pass `frequency=True` to resample single cases."
        )
    response = model.endog
    if type(model).__name__ == "GLM":  # Its `weights` are the working ones of the last iteration.
        weight = column("var_weights", 1) * (1 if frequency else counts)
        if np.shape(model.data.endog)[1:] == (2,):  # Successes and failures.
            response = model.data.endog
            if frequency:
                response, counts = response * counts[:, None], True
    else:
        weight = column("weights", 1)
    offset = column("offset", 0) + column("exposure", 0)  # statsmodels has taken the logarithm of the exposure.
    table, coefficients = Table(np.asarray(model.exog, float), names), np.asarray(results.params, float)
    options = {"offset": offset, "sample_weight": weight, "frequency": counts if frequency else None}
    problem = glm(table, response, family, link=link, intercept=False, **options)
    source = problem._recipe.source.replaced(_source(model, n))
    start = coefficients if np.isfinite(coefficients).all() else np.zeros(len(names))
    if (dependence := Dependence.of(table.values, weight * (counts if frequency else 1), intercept=False)) is not None:
        assert problem._recipe.call is not None
        problem = _pinned_glm(dependence.pinned_at(start), **problem._recipe.call.arguments)
    problem = reading(revised(problem, source=source), encoding=_encoding(model))
    result = fit(problem, coefficients if start is coefficients else None)
    comparison = Comparison(result, dependence)

    def explains(gap: float) -> bool:
        """Whether the model's solver could have stopped `gap` standard errors from the solution on this data."""
        if _may_stop_short(results):
            return True
        # The results of IRLS do not record its `tol`, but a loose one leaves a gap below the last step.
        iterates = getattr(results, "fit_history", {}).get("params", [])
        if len(iterates) > 1 and gap <= comparison.gaps(result.theta + iterates[-1] - iterates[-2]).max():
            return True
        # A gap that a fresh fit leaves too is the solver's rounding error.
        return gap <= SOLVER_SPREAD * comparison.gaps(_fitted_again(model, table.values)).max()

    comparison.check(
        coefficients,
        iterative=not _is_least_squares(model),
        explains=explains,
        tighter=_tighter_fits(model, table.values, result.theta, dependence),
        causes="Its data may have changed since, or be too ill conditioned for its method. Fit it again, with a plain "
        "`fit()`.",
    )
    _warn_of_covariance(str(getattr(results, "cov_type", "nonrobust")))
    return result


def _as_own_model(results: Any, model: Any) -> Fit:
    """The fit for a model that one of the `READERS` knows."""
    n, p = model.exog.shape
    X = Table(np.asarray(model.exog, float), tuple(model.exog_names[:p]))
    problem, theta_of, fit_from = READERS[type(model).__name__](results, X)
    result = fit(reading(revised(problem, source=_source(model, n)), encoding=_encoding(model)))

    def tighter() -> Iterator[np.ndarray]:
        found = []
        with warnings.catch_warnings(action="ignore"), suppress(ValueError, np.linalg.LinAlgError):
            found = [theta_of(copy.copy(model).fit(**fit_from(result.theta)))]
        yield from found

    Comparison(result, None).check(
        theta_of(results),
        iterative=True,
        explains=lambda _: _may_stop_short(results),
        tighter=tighter(),
        causes="Its data may have changed since, or its `fit` had an option that changes the estimate. Fit it again.",
    )
    _warn_of_covariance(str(getattr(results, "cov_type", "nonrobust")))
    return result


def _pinned_glm(pinned: tuple[np.ndarray, np.ndarray], **arguments: Any) -> Problem:
    """A `glm` with dependent columns, with theta pinned as `dependent.py` explains. It rebuilds stored problems too."""
    problem = held_in_place(glm(**arguments), *pinned)
    return revised(problem, call=Call("from_statsmodels", {"pinned": pinned, **arguments}))


PRIVATE_MAKERS["from_statsmodels"] = _pinned_glm


def _warn_of_covariance(cov_type: str) -> None:
    """Warn that a fit does not carry this `cov_type`, unless it treats rows as independent, as a fit does."""
    if cov_type.lower() not in _INDEPENDENT_ERRORS:
        remedy = _DEPENDENT_ERRORS.get(cov_type.lower(), "`groups=` for clusters, or `lags=` for serial correlation,")
        warn(
            f"These results have cov_type={cov_type!r}, which a fit does not carry: its standard errors treat "
            f"rows as independent. Pass {remedy} to `covariance`, `jackknife` or `bootstrap`, as they allow."
        )


def _is_least_squares(model: Any) -> bool:
    return type(model).__name__ in ("OLS", "WLS")


def _may_stop_short(results: Any) -> bool:
    """Whether the results did not converge, or come from an optimiser or a tolerance that may leave a gap."""
    returned, settings = (getattr(results, name, None) or {} for name in ("mle_retvals", "mle_settings"))
    converged = getattr(results, "converged", True) and returned.get("converged", True)
    method = str(settings.get("optimizer", getattr(results, "method", None))).lower()
    return not converged or method in _LOOSE_METHODS or settings.get("tol", 0) > _NEWTON_TOL


def _fitted_again(model: Any, design: np.ndarray, start: np.ndarray | None = None) -> np.ndarray:
    """The coefficients of a plain `fit()` of a new model like this one, with this design. They are NaN if it fails."""
    options = {} if _is_least_squares(model) else {"start_params": start, "disp": 0}
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            again = type(model)(model.endog, design, **model._get_init_kwds() | {"hasconst": False})
            return np.asarray(again.fit(**options).params, float)
        except (ValueError, np.linalg.LinAlgError):
            return np.full(design.shape[1], np.nan)


def _tighter_fits(model: Any, x: np.ndarray, exact: np.ndarray, dependence: Dependence | None) -> Iterator[np.ndarray]:
    """Yield statsmodels' own theta, fitted on orthogonal columns with the span of `x`, from the `exact` theta.

    On such columns its default methods are exact.
    """
    lengths = np.linalg.norm(x, axis=0)
    lengths[lengths == 0] = 1
    _, values, vectors = np.linalg.svd(np.linalg.qr(x / lengths, mode="r"))
    rank = x.shape[1] - (0 if dependence is None else len(dependence.null))
    spreads, vectors = values[:rank] / np.sqrt(len(x)), vectors[:rank]
    basis = vectors.T / spreads / lengths[:, None]  # Each column of `x @ basis` has a mean square of one.
    start = spreads * (vectors @ (lengths * exact))
    yield exact + basis @ (_fitted_again(model, x @ basis, start) - start)


def _check_plain(results: Any, model: Any) -> None:
    """Raise unless the results solve their model's plain equations, and have their data."""
    if type(results).__name__.startswith(("Regularized", "L1")) or getattr(results, "regularized", False):
        raise InputError(
            f"`results` is a {type(results).__name__} from `fit_regularized`, and hoij would drop the penalty and the "
            "columns' selection. Use `fit()`, or `models.glm` with `l1=` or `l2=`."
        )
    if hasattr(results, "constraints") or getattr(results, "k_constr", None):
        raise InputError(
            "`results` come from `fit_constrained`, and hoij would drop the constraint. Build it into the design "
            "(a fixed coefficient is an offset, and equal ones share a column), and use `fit()`."
        )
    if getattr(model, "endog", None) is not None and getattr(model, "exog", None) is None:
        raise InputError("`results` have no regressors. Use `hoij.models`, with an `X` of shape (n, 0).")
    if getattr(model, "endog", None) is None:
        raise InputError(
            "`results` have lost their data, as after `remove_data()`, and refits need it. Fit them again."
        )


def _family(model: Any) -> tuple[FamilyName, LinkName]:
    import_extra("statsmodels", "statsmodels")
    name = type(model).__name__
    if name in _MODELS:
        return _MODELS[name]
    remedy = "See `hoij.models`, or state its loss with `hoij.Problem.from_index`."
    if name != "GLM":
        raise InputError(f"{name} is not one of {listed([*_MODELS, 'GLM', 'MixedLM', *READERS], 20)}. {remedy}")
    family, link = (type(part).__name__.lower() for part in (model.family, model.family.link))
    if link not in FAMILIES.get(family, ()):
        raise InputError(f"The {family} family with the {link} link is not one that `models.glm` has. {remedy}")
    return cast(FamilyName, family), cast(LinkName, link)


def _encoding(model: Any) -> Encoding:
    """The encoding of new rows: by the model's formula if it has one, and otherwise by its columns."""
    if getattr(model.data, "frame", None) is not None:
        return ByModelFormula.of(model)
    given = model.data.orig_exog
    return ByColumns(model.exog.shape[1], tuple(column_names(given)) if is_into_dataframe(given) else None)


def _source(model: Any, n: int) -> Source:
    """The labels of the model's n rows, and which rows of the user's frame were not dropped for missing values."""
    labels, dropped = model.data.row_labels, getattr(model.data, "missing_row_idx", None)
    return Source(labels, ~np.isin(np.arange(n + len(dropped)), dropped) if dropped else None)
