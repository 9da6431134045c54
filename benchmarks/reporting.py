"""The numbers that people report: validation and average effects against refit loops, and their intervals' coverage."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import brier_score_loss, roc_auc_score

import hoij
from benchmarks.exact import with_intercept
from benchmarks.problems import simulate
from benchmarks.timing import SOLVERS, Row, fastest, run_script, seconds

RESAMPLES = 1000
DATASETS = 1000  # For each simulation of coverage, which then has a standard error of 0.7 points.
RNG = np.random.default_rng(0)


def validation():
    X, y = simulate(5000, 20, "binomial")

    def ours():
        fit = hoij.fit(hoij.models.glm(X, y, "binomial"))
        return hoij.validate(fit, ["auc", "slope", "brier"], n_resamples=RESAMPLES, rng=0)

    def turn(solver):
        """A refit's slope on its own resample is one, so the loop needs only the slope on the data."""
        rows = RNG.integers(len(y), size=len(y))
        index = LogisticRegression(C=1e12, solver=solver).fit(X[rows], y[rows]).decision_function(X)
        LogisticRegression(C=1e12, solver=solver).fit(index[:, None], y)
        for each in (rows, slice(None)):
            roc_auc_score(y[each], index[each]), brier_score_loss(y[each], expit(index[each]))

    theirs = RESAMPLES * fastest([partial(turn, solver) for solver in SOLVERS], 30)
    yield Row("fit and validate, N = 5,000, D = 20, B = 1,000", seconds(ours), "scikit-learn loop", theirs, 20)


def trial(n=100_000, size=20):
    """A design whose second column is a treatment, the outcomes, and the design with every row untreated."""
    X, y = simulate(n, size, "binomial")
    X[:, 0] = X[:, 0] > 0
    untreated = with_intercept(X)
    untreated[:, 1] = 0
    return X, y, untreated


def bootstrapped_effect(X, y, untreated):
    def effect(theta, w):
        index = untreated @ theta
        return jnp.average(jax.nn.sigmoid(index + theta[1]) - jax.nn.sigmoid(index), weights=w)

    result = hoij.bootstrap(hoij.fit(hoij.models.glm(X, y, "binomial")), statistic=effect, n_resamples=RESAMPLES, rng=0)
    return result.estimate, result.confidence_interval()


def average_effect():
    X, y, untreated = trial()
    design = with_intercept(X)
    start = sm.Logit(y, design).fit(disp=False).params

    def turn(method):
        rows = RNG.integers(len(y), size=len(y))
        model = sm.Logit(y[rows], design[rows], check_rank=False)
        theta = model.fit(start, method, disp=False, skip_hessian=True).params
        index = untreated[rows] @ theta
        return np.mean(expit(index + theta[1]) - expit(index))

    theirs = RESAMPLES * fastest([partial(turn, method) for method in ("newton", "lbfgs")])
    ours = seconds(partial(bootstrapped_effect, X, y, untreated), 3)
    yield Row("fit and average effect, N = 100,000, D = 20", ours, "warm-started statsmodels loop", theirs, 20)
    peak = run_script(f"import {__name__} as study; study.bootstrapped_effect(*study.trial())")[1]
    yield Row("  its peak memory", peak, "limit", 2, 1, unit="GB")


def varying_slopes(rng, n=400):
    """A treatment whose effect is 1 + 3 z. The average effect is one."""
    z, treated = rng.normal(size=n), 1.0 * (rng.random(n) < 0.5)
    X, y = np.column_stack([treated, z, treated * z]), treated * (1 + 3 * z) + rng.normal(size=n)
    return hoij.fit(hoij.models.glm(X, y, "gaussian")), lambda theta, w: theta[1] + theta[3] * jnp.average(z, weights=w)


def weighted_mean(rng, n=500):
    """A mean of one, from the rows that are seen, each weighted by one over its estimated chance of being seen."""
    x = rng.normal(size=n)
    seen, y = 1.0 * (rng.random(n) < expit(0.5 + 0.6 * x)), 1 + 2 * x + rng.normal(size=n)

    def score(mean, row, propensity):
        return row[1] * (row[2] - mean) / jax.nn.sigmoid(propensity[0] + propensity[1] * row[0])

    first = hoij.fit(hoij.models.glm(x, seen, "binomial"))
    return hoij.fit(hoij.Problem.from_score(score, (x, seen, y), given=first), 0.0), None


def coverage(datasets=DATASETS):
    """Print how often each 95% interval covers the true value, which is one."""
    for make in (varying_slopes, weighted_mean):
        rng, covered = np.random.default_rng(0), []
        for _ in range(datasets):
            fit, statistic = make(rng)
            result = hoij.bootstrap(fit, statistic=statistic, n_resamples=RESAMPLES, rng=rng)
            margin = 1.96 * np.sqrt(hoij.covariance(fit, statistic=statistic)[0, 0])
            with warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
                limits = [result.confidence_interval(method=method) for method in ("bca", "percentile")]
            covered.append([low < 1 < high for low, high in [*limits, result.estimate + np.array([-margin, margin])]])
        shares = zip(("BCa", "percentile", "sandwich"), np.mean(covered, axis=0), strict=True)
        print(make.__name__.replace("_", " "), *(f"{name} {share:.1%}" for name, share in shares), sep="  ", flush=True)


if __name__ == "__main__":
    coverage()
