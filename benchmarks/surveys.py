"""Surveys and counts: replicate weights, a large table, and intervals' coverage with two units in each stratum."""

import warnings
from functools import partial

import numpy as np
import statsmodels.api as sm
from scipy.special import expit

import hoij
from benchmarks.exact import with_intercept
from benchmarks.problems import simulate
from benchmarks.timing import Row, fastest, seconds

DATASETS = 1000  # Each coverage then has a standard error of 0.7 points.


def replicate_weights(n=10_000, count=500, strata=100):
    """Half-samples of a design with two units in each stratum."""
    rng, (X, y) = np.random.default_rng(0), simulate(n, 20, "binomial")
    weight, unit = rng.lognormal(6, 0.5, n), rng.integers(2 * strata, size=n)
    table = 2 * weight[:, None] * (rng.integers(2, size=(strata, count))[unit // 2] == unit[:, None] % 2)
    design, family = with_intercept(X), sm.families.Binomial()
    start = sm.GLM(y, design, family, var_weights=weight).fit().params

    def ours():
        fit = hoij.fit(hoij.models.glm(X, y, "binomial", sample_weight=weight))
        return hoij.replicates(fit, table, scale=1 / count)

    def turn(**options):
        """The loop drops the half of the rows that has no weight."""
        column = table[:, rng.integers(count)]
        rows = column > 0
        model = sm.GLM(y[rows], design[rows], family, var_weights=column[rows] / column.mean())
        return model.fit(start, **options).params

    methods = [{"tol": 1e-4}, {"method": "newton", "max_start_irls": 0, "disp": False}]
    theirs = count * fastest([partial(turn, **options) for options in methods], 20)
    name, time = "fit and 500 replicates, N = 10,000, D = 20", seconds(ours)
    yield Row(name, time, "tuned statsmodels loop", theirs, 30)
    plain = seconds(lambda: sm.GLM(y, design, family, var_weights=table[:, 0]).fit(start))
    yield Row(name, time, "warm-started statsmodels loop", count * plain, 30)


def table_of_counts(total=10**8):
    """Two factors of five levels and a binary outcome, with cells of very unequal sizes."""
    rng, (a, b, y) = np.random.default_rng(0), np.indices((5, 5, 2)).reshape(3, -1)
    X = np.hstack([np.eye(5)[a, 1:], np.eye(5)[b, 1:]])
    counts = 1 + rng.multinomial(total - 50, rng.dirichlet(np.full(50, 0.5)))

    def ours():
        return hoij.bootstrap(
            hoij.fit(hoij.models.glm(X, y, "binomial", frequency=counts)), rng=0
        ).confidence_interval()

    yield Row("fit and 2,000 resamples of 10^8 cases in 50 cells", seconds(ours), "one second", 1.0, 1)


def coverage(datasets=DATASETS, strata=15, size=20):
    """Print how often each 95% interval covers a logistic slope, which is 0.5 in the population."""
    rng, covered = np.random.default_rng(0), []
    unit = np.repeat(np.arange(2 * strata), size)
    design = {"groups": unit, "strata": unit // 2}
    for _ in range(datasets):
        x = rng.normal(size=2 * strata)[unit] + rng.normal(size=len(unit))
        shared = rng.random(len(unit)) < 0.3  # These rows share their unit's draw, which correlates the outcomes.
        y = np.where(shared, rng.random(2 * strata)[unit], rng.random(len(unit))) < expit(0.5 * x)
        fit = hoij.fit(hoij.models.glm(x, y, "binomial", sample_weight=rng.uniform(1, 3, len(unit))))
        with warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
            rescaled = hoij.bootstrap(fit, scheme="rao-wu", n_resamples=1000, rng=rng, **design)
            limits = {
                "jackknife": hoij.jackknife(fit, **design).confidence_interval(),
                "Rao-Wu BCa": rescaled.confidence_interval(),
                "Rao-Wu percentile": rescaled.confidence_interval(method="percentile"),
                "multinomial BCa": hoij.bootstrap(fit, n_resamples=1000, rng=rng, **design).confidence_interval(),
            }
        covered.append([low[1] < 0.5 < high[1] for low, high in limits.values()])
    print(*(f"{name} {share:.1%}" for name, share in zip(limits, np.mean(covered, axis=0), strict=True)), sep="  ")


if __name__ == "__main__":
    coverage()
