"""How often 95% intervals cover a slope, in panels with few or unequal clusters.

Each firm has an absorbed effect, and a trend of its own in both the regressor and the error. Run as a script, it makes
2,000 panels of each kind, which takes a few minutes.
"""

import warnings

import numpy as np
from scipy import stats

import hoij

PANELS = 2000 if __name__ == "__main__" else 60
ROWS = 480
DESIGNS = {
    "40 equal": np.full(40, 1.0),
    "10 equal": np.full(10, 1.0),
    "40 unequal": np.r_[12.0, 6, 6, np.full(37, 0.5)],  # The largest three hold over half of the rows.
    "10 unequal": np.r_[8.0, 4, np.full(8, 1.0)],
}


def simulate(shares, rng):
    """The true slope is zero."""
    firm = np.searchsorted(np.cumsum(shares) / shares.sum(), (np.arange(ROWS) + 0.5) / ROWS)
    time = rng.uniform(-1.7, 1.7, ROWS)
    x, y = (rng.normal(size=len(shares))[firm] * time + rng.normal(size=ROWS) for _ in range(2))
    return x, y + rng.normal(size=len(shares))[firm], firm


def intervals(x, y, firm, rng):
    fit = hoij.fit(hoij.models.glm(x, y, "gaussian", absorb=firm))
    sandwich = np.sqrt(hoij.covariance(fit, groups=firm, kind="HC1")[0, 0])
    resampled = hoij.bootstrap(fit, groups=firm, n_resamples=399, rng=rng)
    return {
        "sandwich, t": stats.t.interval(0.95, firm.max(), fit.theta, sandwich),
        "jackknife": hoij.jackknife(fit, groups=firm).confidence_interval(),
        **{method: resampled.confidence_interval(method=method) for method in ("percentile", "bca", "studentized")},
    }


rng, coverage = np.random.default_rng(0), {}
for name, shares in DESIGNS.items():
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The tails are thin")
        found = [intervals(*simulate(shares, rng), rng) for _ in range(PANELS)]
    coverage[name] = {key: np.mean([each[key][0] <= 0 <= each[key][1] for each in found]) for key in found[0]}

print(f"{'clusters':<12}", *(f"{key:>12}" for key in coverage["40 equal"]))
for name, row in coverage.items():
    print(f"{name:<12}", *(f"{value:>12.3f}" for value in row.values()))
