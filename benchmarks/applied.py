"""Tuning, intervals, ready-made models, forests and U-processes."""

import importlib.util
import warnings
from functools import partial

import numpy as np
import scipy.stats
import statsmodels.api as sm
from sklearn.datasets import load_digits
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

import hoij
from benchmarks import exact
from benchmarks.core import RNG, logistic
from benchmarks.problems import simulate, survival
from benchmarks.timing import (
    SOLVERS,
    Row,
    dropped_row_error,
    fastest,
    logistic_seconds,
    run_script,
    seconds,
    worst_error,
)


def tuning():
    X, y = simulate(10_000, 20, "binomial")
    grid = np.geomspace(1e-3, 1e3, 20)
    ours = partial(hoij.tune, lambda l2: hoij.models.glm(X, y, "binomial", l2=l2), grid=grid)
    peers = [LogisticRegressionCV(Cs=np.sort(1 / grid), cv=5, scoring="neg_log_loss", solver=name) for name in SOLVERS]
    theirs, best = fastest([partial(peer.fit, X, y) for peer in peers], 3), ours()
    solve = partial(exact.glm, exact.with_intercept(X), y, "binomial", best.best)
    error = dropped_row_error(best.fit, hoij.jackknife(best.fit).refits.theta, solve)
    yield Row(
        "tune, 20 penalties, N = 10,000, D = 20", seconds(ours), "LogisticRegressionCV, 5 folds", theirs, 1, error
    )


def interval():
    X, y, fit, solve = logistic(2000, 10)

    def resample():
        return hoij.bootstrap(
            hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0)), rng=0, statistic=lambda theta: theta[1]
        )

    def peer(solver):
        def coefficient(rows):
            return LogisticRegression(solver=solver).fit(X[rows], y[rows]).coef_[0, 0]

        return scipy.stats.bootstrap((np.arange(2000),), coefficient, n_resamples=2000, vectorized=False, rng=0)

    solver = min(SOLVERS, key=lambda name: logistic_seconds(X, y, lambda: slice(None), solvers=[name]))
    ours, result = seconds(lambda: resample().confidence_interval()), resample()
    error = worst_error(fit, result.refits.theta[:100], result.weights()[:100], solve)
    theirs = fastest([partial(peer, solver)], 0)
    yield Row("fit and BCa, N = 2,000, D = 10, B = 2,000", ours, "scipy.stats.bootstrap", theirs, 30, error)


def multinomial():
    X, y = load_digits(return_X_y=True)
    X = X / 16
    fit = hoij.fit(hoij.models.multinomial(X, y, l2=1.0))
    solve = partial(exact.multinomial, exact.with_intercept(X), y, 1.0)
    ours, error = (
        seconds(lambda: hoij.cross_validate(fit), 1),
        dropped_row_error(fit, hoij.jackknife(fit).refits.theta, solve, 5),
    )
    loop = len(y) * logistic_seconds(X, y, lambda: np.arange(len(y)) != RNG.integers(len(y)), 3)
    yield Row("leave-one-out, multinomial, digits", ours, "scikit-learn loop", loop, 10, error)


def cox():
    X, time, event = survival(5000, 10)
    fit = hoij.fit(hoij.models.cox(X, time, event))

    def refit():
        rows = RNG.integers(5000, size=5000)
        sm.PHReg(time[rows], X[rows], event[rows]).fit(start_params=fit.theta)

    resample = partial(hoij.bootstrap, fit, n_resamples=500, rng=0)
    result = resample()
    error = worst_error(fit, result.distribution[:50], result.weights()[:50], partial(exact.cox, X, time, event))
    name = "bootstrap, Cox, N = 5,000, D = 10, B = 500"
    yield Row(name, seconds(resample, 3), "statsmodels loop, warm starts", 500 * fastest([refit], 1), 10, error)


def forest():
    if not importlib.util.find_spec("forestci"):
        return
    import forestci

    X, y = simulate(10_000, 10, "gaussian")
    model = RandomForestRegressor(500, min_samples_leaf=5, max_features=3, random_state=0).fit(X[:5000], y[:5000])
    peer = partial(forestci.random_forest_error, model, (5000, 9), X[5000:], calibrate=False)
    ours = partial(hoij.ensemble.forest_variance, model, X[5000:], method="ij_whe")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Both libraries' values are noisy with so few trees.
        # forestci divides its covariances by B, and hoij by B - 1.
        gap = np.abs(ours().raw * (499 / 500) ** 2 - peer()).max() / np.abs(peer()).max()
        time = seconds(ours, 3)
    name = "forest_variance, 500 trees, 5,000 x 5,000"
    yield Row(name, time, "forestci", fastest([peer], 1), 1, None, f"values differ by {gap:.0e}")


def u_process():
    time, peak = run_script("""
import numpy as np, jax.numpy as jnp, hoij
rng = np.random.default_rng(0)
X, level = rng.normal(size=(5000, 5)), rng.integers(50, size=5000)
y = 1.0 * (X.sum(axis=1) / 2 + np.sin(level) > rng.logistic(size=5000))
def loss(beta, a, b):
    return (a[2] == b[2]) * (a[1] != b[1]) * jnp.logaddexp(0, -(a[1] - b[1]) * (a[0] @ beta - b[0] @ beta))
fit = hoij.fit(hoij.models.u_process(loss, (X, y, level)), np.zeros(5))
assert np.all(np.abs(fit.theta - 0.5) < 4 * np.sqrt(np.diag(hoij.covariance(fit))))
""")
    yield Row("memory, U-process, N = 5,000, D = 5", peak, "limit", 2, 1, None, f"in {time:.0f} s", "GB")
