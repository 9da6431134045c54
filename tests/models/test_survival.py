"""Cox regression with entry times and strata, its curves, and its leave-one-out, against risk sets that are listed."""

import pickle
from functools import cache

import jax
import matplotlib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import hoij
from benchmarks.survival import ListedCox, follow_up
from hoij._inference.held_out import partial_likelihood
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij.models import cox
from hoij.models._survival.ranges import Ranges
from tests.helpers import resamples

N = 120
DATA = follow_up(N, 2, strata=3, entry=True, grid=8)
X, TIME, EVENT, ENTRY, STRATA = (DATA[key] for key in ("X", "time", "event", "entry", "strata"))
FRAME = pd.DataFrame(
    {"a": X[:, 0], "b": X[:, 1], "t": TIME, "d": EVENT, "start": ENTRY, "site": np.array(list("pqr"))[STRATA]}
)
FORCED = Thresholds(group_terms_seconds=0, least_groups=0)


@cache
def fitted(ties="breslow"):
    return hoij.fit(cox(**DATA, ties=ties))


@pytest.mark.parametrize("seed", range(3))
def test_sums_over_ranges_lose_nothing_to_larger_ones(seed):
    rng = np.random.default_rng(seed)
    first, stop = np.sort(rng.integers(38, size=(2, 50)), axis=0)
    covers = (first[:, None] <= np.arange(37)) & (np.arange(37) < stop[:, None])
    values = np.exp(40 * rng.normal(size=50))
    with jax.enable_x64(True):
        assert_allclose(Ranges.of(first, stop).spread(values, 37), values @ covers, 1e-13)
        assert_allclose(Ranges.of(first, stop).sums(values[:37]), covers @ values[:37], 1e-13)


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_the_fit_its_refits_and_its_curves(ties):
    fit, listed = pickle.loads(pickle.dumps(fitted(ties))), ListedCox(**DATA, ties=ties)
    times, weights = [0.6, -1, 0.25, 99], np.vstack([np.ones(N), resamples(N, 3)])
    curves = pickle.loads(pickle.dumps(fit.survival(X[:3], times, strata=[2, 0, 2])))
    for w, theta in zip(weights, hoij.refit(fit, weights, tol=1e-6).theta, strict=True):
        assert_allclose(theta, listed.solve(w), atol=1e-6)
        expected = [[listed.survival(theta, w, x, h, t) for t in times] for x, h in zip(X[:3], [2, 0, 2], strict=True)]
        assert_allclose(curves(theta, w), expected, 1e-10)


def test_the_curves_error_includes_that_of_the_baseline():
    fit, listed = fitted(), ListedCox(**DATA)
    values = [listed.survival(listed.solve(w), w, X[0], 1, 0.5) for w in 1 - np.eye(N)]
    result = hoij.jackknife(fit, statistic=fit.survival(X[:1], 0.5, strata=1))
    assert_allclose(result.distribution[:, 0, 0], values, atol=1e-5)


def test_a_formula_and_other_designs_give_the_same_curves():
    expected = fitted().survival(X[:4], [0.3, 1], strata=STRATA[:4])(fitted().theta, np.ones(N))
    frame = pd.concat([FRAME, FRAME[:2].assign(site=None), FRAME[:1].assign(start=np.nan)], ignore_index=True)
    fit = pickle.loads(pickle.dumps(hoij.fit(cox.from_formula("t + d ~ a + b", frame, entry="start", strata="site"))))
    assert_allclose(fit.survival(FRAME[:4], [0.3, 1])(fit.theta, np.ones(N)), expected)
    fit = hoij.fit(cox(**DATA | {"X": sparse.csr_array(X)}))
    assert_allclose(fit.survival(X[:4], [0.3, 1], strata=STRATA[:4])(fit.theta, np.ones(N)), expected)


def test_a_covariate_that_drifts_with_time_changes_nothing():
    """Each period adds the same to every row at risk. Hazards then span e^60, which running sums would not survive."""
    subjects, periods = np.nonzero(np.arange(12) < (time := np.minimum(np.ceil(8 * TIME), 12))[:, None])
    event, plain = EVENT[subjects] * (periods + 1 == time[subjects]), hoij.fit(cox(X, time, EVENT))
    drift = 5 * (periods % 12)[:, None] * plain.theta / (plain.theta @ plain.theta)
    fit = hoij.fit(cox(X[subjects] + drift, periods + 1, event, entry=periods))
    assert_allclose(fit.theta, plain.theta, 1e-8)
    assert_allclose(hoij.jackknife(fit, groups=subjects).refits.theta, hoij.jackknife(plain).refits.theta, atol=5e-5)


SHAPES = {
    "plain": ({}, "breslow", None),
    "everything": ({"strata": 4, "entry": True, "grid": 20}, "efron", 3),
    "matched sets": ({"strata": 200}, "breslow", None),
    "whole strata": ({"strata": 200, "grid": 3}, "efron", "strata"),
    "heavy tails": ({"tails": 2.5, "entry": True}, "breslow", 2),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name in ("plain", "everything") else pytest.mark.long) for name in SHAPES]
)
def test_dropped_rows_and_groups_are_exact_in_the_weights(name, monkeypatch):
    shape, ties, grouping = SHAPES[name]
    data, rng = follow_up(n := 900, 3, **shape), np.random.default_rng(0)
    data["sample_weight"] = rng.uniform(0.5, 2, n) * (rng.random(n) > 0.03 * (grouping is None))
    groups = None if grouping is None else data["strata"] if grouping == "strata" else rng.permutation(n) // grouping
    fit = hoij.fit(cox(**data, ties=ties, l2=0.5))
    codes = np.arange(n) if groups is None else np.unique(groups, return_inverse=True)[1]
    weights = 1.0 * (codes != np.arange(codes.max() + 1)[:, None])
    exact = hoij.refit(fit, weights, tol=1e-7).theta
    losses = hoij.cross_validate(fit, groups=groups, tol=1e-6).losses
    monkeypatch.setattr(partial_likelihood, "_LEAST_PASSES", 0)
    result = hoij.cross_validate(with_thresholds(fit, FORCED), groups=groups)
    errors = np.abs(result.refits.theta - exact) / fit.standard_error * np.sqrt(n / (1 - weights).sum(axis=1))[:, None]
    assert result.refits.ok.all() and np.mean(result.refits.method == "series") > 0.4
    assert np.all(errors.max(axis=1) <= result.refits.error + 2e-6)
    assert_allclose(result.losses, losses, atol=1e-5)


def test_the_plot_draws_each_curve_and_its_band():
    matplotlib.use("Agg")
    fit, options = fitted(), {"n_resamples": 200, "rng": 0}
    ax = hoij.plot.survival(fit, X[:2], strata=1, labels=["one", "two"], **options)
    times, drawn = ax.lines[1].get_data()
    result = hoij.bootstrap(fit, statistic=fit.survival(X[1:2], times, strata=1), **options)
    assert_allclose(drawn, result.estimate[0])
    band = ax.collections[1].get_paths()[0].vertices[:, 1]
    assert_allclose(band.min(), result.confidence_interval(method="percentile").low.min())
    matplotlib.pyplot.close(ax.figure)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: cox(X, TIME, EVENT, entry=TIME), "never at risk"),
        (lambda: fitted().survival(X, 1.0), "need `strata`"),
        (lambda: fitted().survival(X[:1], 1.0, strata=[7]), "has not seen"),
        (lambda: fitted().survival(X[:1], np.nan, strata=[0]), "`times`"),
        (lambda: fitted().survival(X[:1], 1, strata=[0])(fitted().theta, 1), "np.ones"),
        (lambda: hoij.fit(hoij.models.glm(X, TIME, "gaussian")).survival(X, 1), "Only a fit of `models.cox`"),
        (lambda: hoij.validate(fitted()), "do not allow for `entry`"),
    ],
)
def test_clear_errors(job, message):
    with pytest.raises(hoij.InputError, match=message):
        job()


def test_a_refit_without_a_stratum_has_no_curve_for_it():
    curves = fitted().survival(X[:2], 0.5, strata=[0, 1])(fitted().theta, 1.0 * (STRATA != 1))
    assert 0 < curves[0, 0] < 1 and np.isnan(curves[1, 0])


def test_a_curve_steps_at_times_that_tie_up_to_rounding():
    tenths = np.ceil(8 * TIME) / 10
    fits = (hoij.fit(cox(X, time, EVENT)) for time in (tenths, (tenths + 2000.1) - 2000.1))
    assert_allclose(*(fit.survival(X[:1], [0.1, 0.2, 0.3, 0.4, np.inf])(fit.theta, np.ones(N)) for fit in fits))
