import itertools

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose

import hoij
from benchmarks import exact
from hoij.models import u_process, u_statistic
from tests.helpers import assert_contract, resamples, true_errors


def concordance(a, b):
    return jnp.sign((a[0] - b[0]) * (a[1] - b[1]))


def test_kendalls_tau_has_grahams_variance_and_exact_refits():
    n = 400
    data = np.random.default_rng(0).normal(size=(n, 2))
    fit = hoij.fit(u_statistic(concordance, data))
    assert fit.theta == pytest.approx(scipy.stats.kendalltau(*data.T).statistic)
    kernel = np.sign(np.prod(data[:, None] - data, axis=2))
    projection = kernel.sum(axis=1) / (n - 1)
    assert hoij.covariance(fit)[0, 0] == pytest.approx(4 * projection.var() / n)
    assert hoij.covariance(fit)[0, 0] == pytest.approx(4 / (9 * n), rel=0.15)

    def solve(w, _):
        return [w @ kernel @ w / (w.sum() ** 2 - w @ w)]

    assert_contract(fit, resamples(n, 20), solve)
    assert true_errors(fit, hoij.jackknife(fit).refits.theta, 1 - np.eye(n), solve).max() < 1e-3


def test_a_kernel_is_never_shown_a_row_with_itself():
    x = np.random.default_rng(0).normal(size=(40, 1))
    fit = hoij.fit(u_statistic(lambda a, b: {"log": jnp.log(jnp.abs(a[0] - b[0])), "first": a[0]}, x))
    assert fit.theta["log"] == pytest.approx(np.log(scipy.spatial.distance.pdist(x)).mean())
    assert fit.theta["first"] == pytest.approx(x.mean())


def test_degree_three_exactly_and_by_sampling():
    x = np.random.default_rng(0).exponential(size=25)

    def kernel(a, b, c):  # Not symmetric; its mean is the third central moment.
        return a**3 - 3 * a**2 * b + 2 * a * b * c

    fit = hoij.fit(u_statistic(kernel, x, degree=3))
    assert fit.theta == pytest.approx(scipy.stats.kstat(x, 3))
    assert_allclose(
        hoij.jackknife(fit, tol=1e-7).refits.theta,
        [scipy.stats.kstat(np.delete(x, i), 3) for i in range(25)],
        rtol=1e-6,
    )
    x = np.random.default_rng(0).exponential(size=200)
    sampled = hoij.fit(u_statistic(kernel, x, degree=3))
    assert sampled.theta == pytest.approx(scipy.stats.kstat(x, 3), abs=0.2 * hoij.covariance(sampled)[0, 0] ** 0.5)


def test_the_partially_linear_logit():
    n, rng = 150, np.random.default_rng(0)
    X, level = rng.normal(size=(n, 2)), rng.integers(5, size=n)
    y = 1.0 * (X[:, 0] + level - 2 > rng.logistic(size=n))

    def loss(beta, a, b):
        return (a[2] == b[2]) * (a[1] != b[1]) * jnp.logaddexp(0, (b[1] - a[1]) * (a[0] - b[0]) @ beta)

    fit = hoij.fit(u_process(loss, (X, y, level)), np.zeros(2))
    i, j = np.array([(i, j) for i, j in itertools.combinations(range(n), 2) if level[i] == level[j] and y[i] != y[j]]).T

    def solve(w, start):
        return exact.glm(X[i] - X[j], y[i], "binomial", 0, w[i] * w[j], start)

    assert_allclose(fit.theta, solve(np.ones(n), np.zeros(2)))
    assert_contract(fit, resamples(n, 5), solve)
    p = scipy.special.expit((X[i] - X[j]) @ fit.theta)
    projections = np.zeros((n, 2))
    for rows in (i, j):
        np.add.at(projections, rows, (y[i] - p)[:, None] * (X[i] - X[j]) / (n - 1))
    inverse = np.linalg.inv(((X[i] - X[j]).T * p * (1 - p)) @ (X[i] - X[j]) / (n * (n - 1) / 2))
    assert_allclose(hoij.covariance(fit), 4 * inverse @ (projections.T @ projections / n) @ inverse / n)


def test_a_degenerate_kernel_warns():
    with pytest.warns(hoij.AccuracyWarning, match="degenerate"):
        hoij.fit(u_statistic(lambda a, b: a * b, np.random.default_rng(0).normal(size=400)))
