"""The higher-order infinitesimal jackknife: fit once, then get every refit, each with its error checked."""

from hoij import causal, ensemble, models, plot
from hoij._errors import AccuracyWarning, FitError, InputError
from hoij._inference.abc import abc_interval
from hoij._inference.bootstrap import bootstrap
from hoij._inference.criteria import information_criteria
from hoij._inference.cross_validation import cross_validate
from hoij._inference.influential import most_influential
from hoij._inference.jackknife import jackknife
from hoij._inference.sandwich import covariance, influence
from hoij._inference.tuning import tune
from hoij._interop.sklearn import from_sklearn
from hoij._interop.statsmodels import from_statsmodels
from hoij._problem.problem import Problem
from hoij._refit.polynomial import derivatives, error_bound, taylor
from hoij._refit.refits import Refits, refit
from hoij._series.terms import Term, terms
from hoij._solve.fit import Fit, fit

__version__ = "0.1.0"
__all__ = [
    "AccuracyWarning",
    "Fit",
    "FitError",
    "InputError",
    "Problem",
    "Refits",
    "Term",
    "abc_interval",
    "bootstrap",
    "causal",
    "covariance",
    "cross_validate",
    "derivatives",
    "ensemble",
    "error_bound",
    "fit",
    "from_sklearn",
    "from_statsmodels",
    "influence",
    "information_criteria",
    "jackknife",
    "models",
    "most_influential",
    "plot",
    "refit",
    "taylor",
    "terms",
    "tune",
]
