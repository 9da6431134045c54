"""Stratified designs and replicate weights, against the textbook formulas for a weighted mean and refit loops."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.linalg import hadamard

import hoij
from hoij.models import glm

RNG = np.random.default_rng(0)
SIZES = np.array([2, 2, 3, 5, 2, 4])
STRATUM, NUMBER = np.repeat(np.arange(6), SIZES), np.concatenate([np.arange(size) for size in SIZES])
UNIT = RNG.permutation(np.repeat(np.arange(18), RNG.integers(3, 9, 18)))
FRAME = pd.DataFrame({"stratum": STRATUM[UNIT], "unit": NUMBER[UNIT], "x": RNG.normal(size=len(UNIT))})
FRAME = FRAME.assign(y=FRAME.x + RNG.normal(size=18)[UNIT] + FRAME.stratum, weight=RNG.uniform(100, 900, len(UNIT)))
DESIGN, DF = {"groups": FRAME.unit, "strata": FRAME.stratum}, 18 - 6
N_H = SIZES[STRATUM]
FACTORS = np.where(STRATUM[UNIT] == STRATUM[:, None], (np.arange(18)[:, None] != UNIT) * (N_H / (N_H - 1))[:, None], 1)


@cache
def fitted(formula="y ~ x"):
    return hoij.fit(glm.from_formula(formula, FRAME, "gaussian", sample_weight="weight"))


def by_loop(weights):
    return np.array([np.polyfit(FRAME.x, FRAME.y, 1, w=np.sqrt(w))[::-1] for w in weights])


def linearised_variance(weight):
    """Of a weighted mean, under sampling with replacement within strata."""
    totals = pd.Series(np.bincount(UNIT, weight * (FRAME.y - np.average(FRAME.y, weights=weight)) / weight.sum()))
    return np.sum(SIZES * totals.groupby(STRATUM).var())


def test_the_linearised_covariance_of_a_mean_and_of_a_subpopulations_mean():
    assert_allclose(hoij.covariance(fitted("y ~ 1"), kind="HC1", **DESIGN), linearised_variance(FRAME.weight))
    weight = FRAME.weight * (FRAME.x > 0) * (UNIT != 0)  # One unit of a stratum of two has no row in it.
    domain = hoij.fit(glm.from_formula("y ~ 1", FRAME, "gaussian", sample_weight=weight))
    assert_allclose(hoij.covariance(domain, kind="HC1", **DESIGN), linearised_variance(weight))
    assert_allclose(hoij.jackknife(domain, **DESIGN).standard_error ** 2, linearised_variance(weight), 0.2)


def test_the_stratified_jackknife_matches_a_loop_and_has_the_designs_degrees_of_freedom():
    fit, refits = fitted(), by_loop(FACTORS * FRAME.weight.to_numpy())
    result, scales = pickle.loads(pickle.dumps(hoij.jackknife(fit, **DESIGN))), (N_H - 1) / N_H
    deviations, shifts = refits - refits.mean(axis=0), refits - fit.theta
    assert_allclose(result.covariance, deviations.T * scales @ deviations, 1e-3)
    assert_allclose(result.bias, scales @ shifts, atol=1e-5)
    assert_allclose(hoij.covariance(fit, kind="HC3", **DESIGN), shifts.T * scales @ shifts, 1e-3)
    assert_allclose(result.confidence_interval().high, fit.theta + stats.t.ppf(0.975, DF) * result.standard_error)


def test_one_stratum_gives_the_ordinary_jackknife():
    ours, plain = hoij.jackknife(fitted(), strata=0 * UNIT), hoij.jackknife(fitted())
    assert_allclose(ours.confidence_interval(), plain.confidence_interval(), 1e-5)
    assert_allclose(ours.bias, plain.bias, atol=1e-6)


def test_rao_and_wus_weights_have_the_designs_variance_and_its_intervals_are_students():
    result = pickle.loads(
        pickle.dumps(hoij.bootstrap(fitted("y ~ 1"), scheme="rao-wu", n_resamples=4000, rng=0, **DESIGN))
    )
    by_unit = result.weights()[:, np.unique(UNIT, return_index=True)[1]]
    assert_allclose(by_unit @ np.eye(6)[STRATUM], np.tile(SIZES, (4000, 1)))
    assert_allclose(by_unit * (N_H - 1) / N_H, np.round(by_unit * (N_H - 1) / N_H), atol=1e-12)
    assert_allclose(by_unit.var(axis=0), 1, 0.1)
    assert_allclose(result.standard_error**2, linearised_variance(FRAME.weight), 0.1)
    table = result.summary(method="normal")
    assert_allclose(table.high, table.estimate + stats.t.ppf(0.975, DF) * table.standard_error)
    shifted = hoij.bootstrap(
        fitted(), statistic=lambda theta: theta[1] - fitted().theta[1] + 0.1, scheme="rao-wu", rng=0, **DESIGN
    )
    for method in ("bca", "percentile", "normal"):
        (p_value,) = shifted.summary(method=method).p_value
        assert np.abs(shifted.confidence_interval(1 - p_value, method)).min() < 1e-9


def test_replicate_weights_replace_the_sample_weights_and_cover_rows_that_a_formula_dropped():
    frame = pd.concat([FRAME, FRAME[:1].assign(x=np.nan)], ignore_index=True)
    fit = hoij.fit(glm.from_formula("y ~ x", frame, "gaussian", sample_weight="weight"))
    table = pd.DataFrame(np.vstack([FACTORS.T * FRAME[["weight"]].to_numpy(), np.ones(18)]).round(3))
    stratified = hoij.jackknife(fitted(), **DESIGN)
    for each in (fit, hoij.joint({"a": fit, "b": fit})):
        result = pickle.loads(pickle.dumps(hoij.replicates(each, table, scale=(N_H - 1) / N_H)))
        assert_allclose(result.summary().low[:2], stratified.summary().low, 1e-4)
    assert "bias" not in repr(result) and repr(result).startswith("18 replicates")


def test_fays_replicates_give_the_variance_of_a_total_exactly():
    y, stratum, half = RNG.normal(size=14), np.arange(14) // 2, 1 - 2 * (np.arange(14) % 2)
    fit = hoij.fit(hoij.Problem.from_score(lambda mean, y: y - mean, y), 0.0)
    result = hoij.replicates(fit, 1 + 0.7 * half[:, None] * hadamard(8)[1:][stratum], scale=1 / (8 * 0.7**2))
    assert_allclose(result.standard_error**2, np.sum((y[::2] - y[1::2]) ** 2) / 14**2)
    assert "t(7)" in repr(result.summary())


def test_replicates_that_are_not_centred_on_the_fits_weights_get_a_warning():
    unweighted = hoij.fit(glm.from_formula("y ~ x", FRAME, "gaussian"))
    with pytest.warns(hoij.AccuracyWarning, match="Fit with the survey's `sample_weight`"):
        hoij.replicates(unweighted, FACTORS.T * FRAME[["weight"]].to_numpy(), scale=1)
    with pytest.warns(hoij.AccuracyWarning, match="If they are factors"):
        hoij.replicates(fitted(), FACTORS.T, scale=1)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: hoij.jackknife(fitted(), groups=UNIT, strata=1 * (UNIT == 4)), "Strata 1 have only one group.*Merge"),
        (lambda: hoij.bootstrap(fitted(), scheme="rao-wu", strata=np.arange(len(UNIT)) == 0), "only one row"),
        (lambda: hoij.bootstrap(fitted(), **DESIGN), "use scheme='rao-wu'"),
        (lambda: hoij.covariance(fitted(), lags=1, **DESIGN), "`strata` break up"),
        (lambda: hoij.covariance(fitted(), kind="model", strata=FRAME.stratum), "Omit `groups`, `strata`"),
        (lambda: hoij.replicates(fitted(), FACTORS, scale=1), "a column for each"),
        (lambda: hoij.replicates(fitted(), FACTORS.T * FRAME[["weight"]].to_numpy(), scale=[1, 2]), "each of the 18"),
        (lambda: hoij.replicates(fitted(), FACTORS.T * np.nan, scale=1), "weights"),
    ],
)
def test_bad_designs(job, message):
    with pytest.raises(hoij.InputError, match=message):
        job()


def test_few_strata_have_too_few_resamples_for_percentiles():
    y = np.random.default_rng(0).normal(size=10)
    fit, strata = hoij.fit(hoij.models.glm(np.empty((10, 0)), y, "gaussian")), np.arange(10) // 2
    result = hoij.bootstrap(fit, scheme="rao-wu", strata=strata, rng=0)
    with pytest.warns(hoij.AccuracyWarning, match="too few distinct resamples"):
        result.confidence_interval(0.8, "percentile")
    exact = hoij.jackknife(fit, strata=strata).confidence_interval()
    assert_allclose(result.confidence_interval(method="normal"), exact, atol=0.03)
