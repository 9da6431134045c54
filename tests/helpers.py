"""Shared data and checks. Tests reuse these shapes and functions, so that they reuse compiled code."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np

import hoij
from benchmarks import exact
from benchmarks.exact import with_intercept
from benchmarks.problems import simulate

N, D = 120, 4


@cache
def glm_case(family="binomial", n=N, size=D, l2=0.0, seed=0):
    """X, y, the fit and an independent solver."""
    X, y = simulate(n, size, family, seed)
    return X, y, hoij.fit(hoij.models.glm(X, y, family, l2=l2)), partial(exact.glm, with_intercept(X), y, family, l2)


def mean_fit(x):
    return hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, x), np.zeros(np.shape(x)[1:]))


def logistic_loss(theta, row):
    return jnp.logaddexp(0, row[0] @ theta) - row[1] * (row[0] @ theta)


def squared_loss(theta, row):
    return (row[1] - row[0] @ theta) ** 2 / 2


def resamples(n, count, seed=0):
    return 1.0 * np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), count)


def standard_errors(fit, **options):
    return np.sqrt(np.diag(hoij.covariance(fit, **options)))


def true_errors(fit, thetas, weights, solve):
    truth = np.array([solve(w, fit.theta) for w in weights])
    return exact.error(thetas, truth, standard_errors(fit), np.linalg.norm(weights - 1, axis=1), fit.n)


def assert_contract(fit, weights, solve, tol=1e-3):
    refits = hoij.refit(fit, weights, tol=tol)
    assert refits.ok.all()
    assert true_errors(fit, refits.theta, weights, solve).max() <= tol
    return refits
