"""Why order 1 is not a bootstrap: it repeats the sandwich, and misses the bias and skewness of a skewed estimator."""

import warnings

import numpy as np

import hoij

waits = np.random.default_rng(0).exponential(size=30)
fit = hoij.fit(hoij.Problem.from_score(lambda rate, wait: 1 / rate - wait, waits), 1.0)
print(f"Exponential rate {fit.theta:.4f}, sandwich standard error {np.sqrt(hoij.covariance(fit)[0, 0]):.4f}\n")

replicates = {}
with warnings.catch_warnings():
    warnings.simplefilter("ignore", hoij.AccuracyWarning)  # A fixed order misses the tolerance, and says so.
    for order in (1, 2, 3, None):
        result = hoij.bootstrap(fit, n_resamples=10_000, rng=0, order=order)
        replicates[f"order {order}" if order else "default"] = result.distribution
replicates["exact"] = len(waits) / (result.weights() @ waits)

print(f"{'':<9}{'std. error':>11}{'bias':>9}   95% percentile interval")
for name, rates in replicates.items():
    low, high = np.quantile(rates, [0.025, 0.975])
    print(f"{name:<9}{rates.std():>11.4f}{rates.mean() - fit.theta:>9.4f}   ({low:.4f}, {high:.4f})")
