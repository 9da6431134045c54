"""Kendall's tau and the partially linear logit, as in Graham's lecture notes on U-statistics (2015).

Data: diabetes progression (Efron, Hastie, Johnstone and Tibshirani), as shipped with scikit-learn.
"""

import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_diabetes

import hoij

patients = load_diabetes(as_frame=True, scaled=False).frame


def concordance(a, b):
    return jnp.sign((a["bmi"] - b["bmi"]) * (a["target"] - b["target"]))


tau = hoij.fit(hoij.models.u_statistic(concordance, patients))
low, high = hoij.bootstrap(tau, rng=0).confidence_interval()
print(f"Kendall's tau of body mass index and progression: {tau.theta:.3f}, 95% interval ({low:.3f}, {high:.3f})\n")


def pair_loss(beta, a, b):
    """Comparing patients in the same decade of life removes the effect of the decade."""
    sign = jnp.sign(a["severe"] - b["severe"])
    index = sum(beta[name] * (a[name] - b[name]) for name in beta)
    return (a["age"] // 10 == b["age"] // 10) * jnp.abs(sign) * jnp.logaddexp(0, -sign * index)


patients["severe"] = patients["target"] > np.median(patients["target"])
logit = hoij.fit(hoij.models.u_process(pair_loss, patients), {"bmi": 0.0, "bp": 0.0})
print(f"Log odds of above-median progression, within decades of age\n{logit}")
