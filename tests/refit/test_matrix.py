"""One model gives one answer, through every constructor, spelling, tier and engine."""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse

import hoij
from benchmarks import exact
from benchmarks.calibration import TIERS
from benchmarks.generated import SPELLINGS, Regression
from hoij._refit.thresholds import with_thresholds
from tests.helpers import D, N, resamples

MODEL = Regression("logistic", N, D, tails=3, outlier=9999.0, signal=0.6)
X, (Y, _, _) = MODEL.data()
GIVEN = np.vstack([resamples(N, 12), 1e5 * resamples(N, 2, 1), resamples(N, 2, 2) / N])


def written(loss_of_margin):
    return hoij.Problem.from_loss(lambda theta, row: loss_of_margin((1 - 2 * row[1]) * (row[0] @ theta)), (X, Y))


PROBLEMS = {
    **{spelling: lambda spelling=spelling: MODEL.problem(spelling) for spelling in SPELLINGS},
    "by abs": lambda: written(lambda m: jnp.maximum(m, 0) + jnp.log1p(jnp.exp(-jnp.abs(m)))),
    "sparse X": lambda: hoij.models.glm(sparse.csr_array(X[:, 1:]), Y, "binomial"),
    "a vanishing l1": lambda: hoij.models.glm(X[:, 1:], Y, "binomial", l1=1e-14),
    "two classes": lambda: hoij.models.multinomial(X[:, 1:], Y),
}


@cache
def fitted(name, dtype=None):
    own_start = name in ("sparse X", "a vanishing l1", "two classes")
    return hoij.fit(PROBLEMS[name](), None if own_start else np.full(D, 0.01), dtype=dtype)


@cache
def truth(weights):
    return exact.glm(X, Y, "binomial", 0, np.array(weights) / np.mean(weights), np.zeros(D))


def assert_exact(refits, weights):
    theta = truth((1.0,) * N)
    slopes, curvatures = exact.LOSSES["binomial"](X @ theta, Y)[1:]
    se = np.linalg.norm((slopes[:, None] * X) @ np.linalg.inv((X.T * curvatures) @ X), axis=0)
    expected = np.array([truth(tuple(w)) for w in 1.0 * weights])
    assert np.all(refits.ok)
    assert exact.error(np.asarray(refits.theta), expected, se, np.linalg.norm(weights - 1.0, axis=1), N).max() <= 1e-3


def assert_every_job(fit):
    assert_exact(hoij.refit(fit, GIVEN), GIVEN)
    assert_exact(hoij.jackknife(fit).refits, 1 - np.eye(N))
    result = hoij.bootstrap(fit, n_resamples=100, rng=0)
    assert_exact(result.refits, result.weights())


@pytest.mark.parametrize("name", PROBLEMS)
def test_every_way_to_state_it(name):
    assert_every_job(fitted(name))


@pytest.mark.parametrize("tier", ["passes", "drawn", "tensors", "float32"])
@pytest.mark.parametrize("name", ["glm", "from_loss"])
def test_every_tier(name, tier):
    fit = fitted(name, "float32" if tier == "float32" else None)
    fit = with_thresholds(fit, TIERS[tier])
    if tier == "tensors":
        assert_exact(hoij.jackknife(fit).refits, 1 - np.eye(N))
    else:
        result = hoij.bootstrap(fit, n_resamples=100, rng=0)
        assert_exact(result.refits, result.weights())


def test_within_jit():
    with jax.enable_x64(True):
        assert_exact(jax.jit(lambda w: hoij.refit(fitted("from_loss"), w))(GIVEN), GIVEN)
