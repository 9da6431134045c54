"""Hesterberg's finding: in small samples, jackboot intervals cover more often than the ordinary bootstrap's."""

import numpy as np

import hoij

n, samples = 6, 150
rng = np.random.default_rng(0)
coverage = dict.fromkeys(["multinomial", "jackboot"], 0.0)
for seed in range(samples):
    fit = hoij.fit(hoij.models.glm(np.empty((n, 0)), rng.normal(size=n), "gaussian"))  # A mean, whose truth is zero.
    for scheme in coverage:
        result = hoij.bootstrap(fit, n_resamples=500, rng=seed, scheme=scheme)
        low, high = result.confidence_interval(method="percentile")
        coverage[scheme] += (low[0] < 0 < high[0]) / samples

print(f"Coverage of 95% percentile intervals for a normal mean, n = {n}, over {samples} samples")
for scheme, share in coverage.items():
    print(f"{scheme:<12} {share:.1%}")
