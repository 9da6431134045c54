"""The three cases of Peng, Mentch and Stefanski (2021), Section 3.3.2.

The infinitesimal jackknife is about right for a bagged mean or variance. A bagged maximum is far from linear, and
it finds only a quarter of that one's variance.
"""

import warnings

import numpy as np

import hoij

n, resamples, samples = 100, 1000, 600
rng = np.random.default_rng(0)
results = []
with warnings.catch_warnings():
    warnings.simplefilter("ignore", hoij.AccuracyWarning)  # One noisy sample does not matter to the average.
    for _ in range(samples):
        normal, uniform, rows = rng.normal(size=n), rng.random(n), rng.integers(n, size=(resamples, n))
        counts = np.bincount((rows + n * np.arange(resamples)[:, None]).ravel(), minlength=rows.size)
        estimates = [normal[rows].mean(axis=1), normal[rows].var(axis=1, ddof=1), uniform[rows].max(axis=1)]
        results.append(hoij.ensemble.variance(np.column_stack(estimates), counts.reshape(-1, n)))

ratios = np.mean([result.raw for result in results], axis=0) / np.var([result.estimate for result in results], axis=0)
print(f"Estimated over true variance, n = {n}, B = {resamples:,}, over {samples} samples")
for name, ratio in zip(["mean", "variance", "maximum"], ratios, strict=True):
    print(f"{name:<9} {ratio:.2f}")
