"""The higher-order infinitesimal jackknife: fit once, then get every refit, each with its error checked."""

from hoij import _stored, causal, ensemble, models, plot
from hoij._errors import AccuracyWarning, FitError, InputError
from hoij._inference.abc import abc_interval
from hoij._inference.bootstrap import Bootstrap, bootstrap
from hoij._inference.conformal import prediction_interval
from hoij._inference.criteria import InformationCriteria, information_criteria
from hoij._inference.cross_validation import CrossValidation, Difference, cross_validate
from hoij._inference.influential import Influential, most_influential
from hoij._inference.intervals import Interval
from hoij._inference.jackknife import Jackknife, jackknife
from hoij._inference.replicate_weights import replicates
from hoij._inference.sandwich import covariance, influence
from hoij._inference.sensitivity import sensitivity
from hoij._inference.tuning.tune import Tuning, tune
from hoij._inference.validation import Validation, validate
from hoij._interop.numpyro import from_numpyro
from hoij._interop.sklearn import from_sklearn
from hoij._interop.statsmodels import from_statsmodels
from hoij._problem.problem import Problem
from hoij._refit.collect import refit
from hoij._refit.polynomial import derivatives, error_bound, taylor
from hoij._refit.refits import Refits
from hoij._series.terms import Term, terms
from hoij._solve.fit import Fit, fit
from hoij._solve.joint import joint
from hoij._summary import Summary
from hoij.causal._dml import Debiased
from hoij.ensemble._variance import EnsembleVariance

__version__ = "0.3.0"
__all__ = [
    "AccuracyWarning",
    "Bootstrap",
    "CrossValidation",
    "Debiased",
    "Difference",
    "EnsembleVariance",
    "Fit",
    "FitError",
    "Influential",
    "InformationCriteria",
    "InputError",
    "Interval",
    "Jackknife",
    "Problem",
    "Refits",
    "Summary",
    "Term",
    "Tuning",
    "Validation",
    "abc_interval",
    "bootstrap",
    "causal",
    "covariance",
    "cross_validate",
    "derivatives",
    "ensemble",
    "error_bound",
    "fit",
    "from_numpyro",
    "from_sklearn",
    "from_statsmodels",
    "influence",
    "information_criteria",
    "jackknife",
    "joint",
    "models",
    "most_influential",
    "plot",
    "prediction_interval",
    "refit",
    "replicates",
    "sensitivity",
    "taylor",
    "terms",
    "tune",
    "validate",
]

for _name in __all__:
    if isinstance(globals()[_name], type) and not issubclass(globals()[_name], Exception):
        _stored.pickle_by_public_name(globals()[_name])
