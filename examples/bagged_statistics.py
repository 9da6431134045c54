"""The three cases of Peng, Mentch and Stefanski (2021), Section 3.3.2.

The infinitesimal jackknife is about right for a bagged mean or variance. A bagged maximum is far from linear, and it
finds only half of that one's variance. The paper's Eqs. 31 to 33 give a quarter; the exact moments below, which agree
with the simulation, do not.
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

# One minus the bagged maximum is a weighted sum of the gaps between sorted uniform values, and so is each row's
# influence. The gaps have a Dirichlet distribution.
chance = (np.arange(n + 1) / n) ** n  # That a resample lies wholly below each gap.
slopes = (np.arange(n)[:, None] < np.arange(n + 1)) * (np.arange(n + 1) / n) ** (n - 1) - chance
second_moments = (1 + np.eye(n + 1)) / ((n + 1) * (n + 2))
exact = np.sum(slopes @ second_moments * slopes) / (chance @ second_moments @ chance - chance.mean() ** 2)
below = chance[:n].sum()
printed = (n + 1) * np.sum(slopes[:, :n].sum(axis=1) ** 2) / ((n - below) * (1 + below))
print(f"For the maximum, the exact ratio is {exact:.2f}, and the paper's Eq. 33 gives {printed:.2f}")
