"""The effect of an individual deductible on visits to the doctor, by four estimators.

Data: the RAND Health Insurance Experiment, as shipped with statsmodels. Its rows are person-years without a
person's label, so these standard errors ignore that one person can appear several times.
"""

import numpy as np
from statsmodels.datasets import randhie

import hoij

people = randhie.load_pandas().data
data = people[["physlm", "disea", "hlthg", "hlthf", "hlthp"]], people["mdvis"], people["idp"]

effects = {}
for estimator in (hoij.causal.outcome_regression, hoij.causal.ipw, hoij.causal.aipw):
    fit = hoij.fit(estimator(*data))
    effects[estimator.__name__] = fit.theta["effect"], np.sqrt(hoij.covariance(fit)[0, 0])
debiased = hoij.causal.dml(*data)
effects["dml, by leave-one-out"] = debiased.estimate, debiased.standard_error

print(f"{'':<24}{'visits a year':>14}{'std. error':>12}")
for name, (effect, error) in effects.items():
    print(f"{name:<24}{effect:>14.3f}{error:>12.3f}")
