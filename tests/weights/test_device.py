"""Weights that are made by compiled code."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import hoij
from hoij._runtime.precision import precision
from hoij._weights import device, sets
from tests.helpers import N, mean_fit

X = np.random.default_rng(0).normal(size=N)
LAWS = {
    "multinomial": stats.binom(N, 1 / N),
    "poisson": stats.poisson(1),
    "bayesian": stats.beta(1, N - 1, scale=N),
    "gaussian": stats.norm(1),
    "rademacher": stats.rv_discrete(values=([0, 2], [0.5, 0.5])),
}


def drawn(count=200, **options):
    return hoij.bootstrap(mean_fit(X), **{"n_resamples": count, "rng": 3, "draw_on": "device", **options})


@pytest.mark.parametrize("scheme", LAWS)
def test_each_scheme_has_its_law_and_refits_its_own_weights(scheme):
    result = drawn(1000, scheme=scheme)
    weights, points = result.weights(), np.arange(-1, 6, 0.5)
    assert_allclose(result.distribution, weights @ X / weights.sum(axis=1), atol=1e-4)
    assert_allclose(np.mean(weights.ravel()[:, None] <= points, axis=0), LAWS[scheme].cdf(points), atol=0.005)
    assert np.abs(np.corrcoef(weights.T) - np.eye(N)).max() < 0.16
    assert np.abs(weights.mean(axis=0) - 1).max() < 0.15


@pytest.mark.filterwarnings("ignore:The strata are small")
@pytest.mark.parametrize("scheme", ["multinomial", "bayesian"])
def test_groups_move_together_and_strata_keep_their_size(scheme):
    groups = np.random.default_rng(0).permutation(N) // 3
    strata = np.minimum(groups % 7, 2)
    weights = drawn(scheme=scheme, groups=groups, strata=strata).weights()
    assert_array_equal(weights, weights[:, np.unique(groups, return_index=True)[1]][:, groups])
    assert_allclose(weights @ np.eye(3)[strata], np.tile(np.bincount(strata), (200, 1)), rtol=1e-12)
    assert np.abs(weights.mean(axis=0) - 1).max() < 0.3 < weights.std(axis=0).min()


def test_only_the_seed_decides_the_weights():
    first = drawn()
    with jax.threefry_partitionable(False), jax.default_prng_impl("rbg"):
        other = drawn(50, batch=8)
        assert_array_equal(other.weights(), first.weights()[:50])
    assert_allclose(other.distribution, first.distribution[:50], atol=1e-12)
    assert not np.array_equal(drawn(rng=4).weights(), first.weights())
    assert first.weights()[0, :12].tolist() == [3, 0, 4, 1, 3, 0, 2, 1, 1, 3, 1, 2]  # Users rely on a seed's weights.


def test_picks_are_uniform_where_a_remainder_would_not_be():
    """Without rejection, the lowest third of these values would have half of the draws."""
    with precision():
        picks = np.asarray(device._uniform_below(jax.random.key(0), 20_000, np.uint32(3 * 2**30)))
    assert_allclose(np.mean(picks < 2**30), 1 / 3, atol=0.01)


def test_an_accelerator_gets_no_weights_from_the_host(monkeypatch):
    for module in ("hoij._weights.sets", "hoij._weights.drawing"):
        monkeypatch.setattr(f"{module}.has_accelerator", lambda: True)
    fit, groups = mean_fit(X), np.arange(N) % 10
    expected = drawn().distribution
    for kind in (sets.DroppedRows, sets.DroppedGroups, hoij._weights.schemes.Scheme):
        monkeypatch.delattr(kind, "batch")
    assert_allclose(hoij.bootstrap(fit, n_resamples=200, rng=3).distribution, expected)
    assert_allclose(hoij.jackknife(fit).refits.theta, (X.sum() - X) / (N - 1), atol=1e-6)
    assert_allclose(
        hoij.jackknife(fit, groups=groups).refits.theta, [X[groups != g].mean() for g in range(10)], atol=1e-5
    )
    folds = hoij.cross_validate(fit, cv=4, loss=lambda mean, x: (x - mean) ** 2).refits.theta
    assert_allclose(folds, (X.sum() - X.reshape(4, -1).sum(axis=1)) / (0.75 * N), atol=1e-5)


def test_a_scheme_that_needs_the_host_says_so():
    with pytest.raises(hoij.InputError, match="'moving' cannot be drawn on the device"):
        drawn(scheme="moving")
    with pytest.raises(hoij.InputError, match="draw_on"):
        drawn(draw_on="gpu")
