"""Leaving out each of many small groups."""

from functools import partial

import numpy as np
from sklearn.linear_model import LinearRegression

import hoij
from benchmarks import exact
from benchmarks.core import equation, logistic, row_loss
from benchmarks.problems import simulate
from benchmarks.timing import Row, fastest, logistic_seconds, seconds, worst_error

GROUP_ROWS = 10


def groups():
    yield from _against_loops()
    makers = {
        "glm": lambda x, y: hoij.models.glm(x[:, 1:], y, "binomial"),
        "from_loss": lambda x, y: hoij.Problem.from_loss(row_loss, (x, y)),
        "from_equation": lambda x, y: hoij.Problem.from_equation(equation, len(y), data=(x, y)),
    }
    for name, make in makers.items():
        times = []
        for n in (20_000, 200_000):
            X, y = simulate(n, 10, "binomial")
            fit, labels = hoij.fit(make(exact.with_intercept(X), y), np.zeros(10)), _labels(n)
            times.append(seconds(partial(hoij.jackknife, fit, groups=labels)))
        error = _error(fit, labels, partial(exact.glm, exact.with_intercept(X), y, "binomial", 0.0))
        workload = f"20,000 groups, {name}, N = 200,000, D = 10"
        yield Row(workload, times[1], "13 x hoij at N = 20,000", 13 * times[0], 1, error)


def _against_loops():
    """A loop's time is that of one turn, times the number of groups."""
    X, y, fit, solve = logistic(200_000, 20)
    labels = _labels(fit.n)
    ours = seconds(partial(hoij.cross_validate, fit, groups=labels))
    loop = 20_000 * logistic_seconds(X, y, lambda: labels != 0, 3, start=fit.theta)
    workload = "20,000 groups, logistic, N = 200,000, D = 20"
    yield Row(workload, ours, "warm-started scikit-learn loop", loop, None, _error(fit, labels, solve))

    X, y = simulate(50_000, 200, "gaussian")
    fit, labels = hoij.fit(hoij.models.glm(X, y, "gaussian")), _labels(len(y))
    ours = seconds(partial(hoij.cross_validate, fit, groups=labels), 3)
    loop = 5000 * fastest([lambda: LinearRegression().fit(X[labels != 0], y[labels != 0])], 1)
    error = _error(fit, labels, partial(exact.glm, exact.with_intercept(X), y, "gaussian", 0.0), 1)
    yield Row("5,000 groups, gaussian, N = 50,000, D = 200", ours, "scikit-learn loop", loop, None, error)


def _labels(n):
    return np.random.default_rng(0).permutation(n) // GROUP_ROWS


def _error(fit, labels, solve, count=3):
    """Over the groups that move the fit most, and as many others."""
    thetas = hoij.jackknife(fit, groups=labels).refits.theta
    chosen = np.union1d(np.argsort(-np.linalg.norm(thetas - fit.theta, axis=1))[:count], np.arange(count))
    return worst_error(fit, thetas[chosen], 1.0 * (labels != chosen[:, None]), solve)
