"""Results know their rows, and a row of zero weight is absent."""

import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks import exact
from hoij import InputError, models
from hoij._refit.thresholds import Thresholds, with_thresholds
from tests.helpers import D, N, glm_case, squared_loss, with_intercept

FIRM = np.arange(N) // 5
KEPT = (FIRM % 3 > 0) & (np.arange(N) % 11 > 0)


def frame():
    X, y, _, _ = glm_case("gaussian")
    return pd.DataFrame(X, columns=list("abc")).assign(y=y)


def held_out(formula, data):
    return hoij.cross_validate(hoij.fit(models.glm.from_formula(formula, data, "gaussian")))


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, lambda f: f.set_index(f.index // 2)])
def test_compare_pairs_the_rows_that_both_formulas_kept(convert):
    data = frame()
    data.loc[3, "a"] = data.loc[100, "b"] = np.nan
    first, second = held_out("y ~ a + c", convert(data)), held_out("y ~ b + c", convert(data))
    gaps = (pd.Series(first.losses, data.index.drop(3)) - pd.Series(second.losses, data.index.drop(100))).dropna()
    difference = first.compare(second)
    assert_allclose([difference.mean, difference.standard_error], [gaps.mean(), gaps.sem()])


def test_compare_follows_the_index_and_refuses_what_it_cannot_match():
    data = frame()
    first, expected = held_out("y ~ a + c", data), held_out("y ~ b + c", data)
    found = first.compare(held_out("y ~ b + c", data.sort_values("a")))
    assert_allclose(found.standard_error, first.compare(expected).standard_error, rtol=1e-4)
    for formula, other in (("y ~ b + c", data.sort_values("a", ignore_index=True)), ("np.exp(y) ~ b + c", data)):
        with pytest.raises(InputError, match="responses differ"):
            first.compare(held_out(formula, other))
    with pytest.raises(InputError, match="same rows"):
        first.compare(held_out("y ~ b + c", pl.from_pandas(data[2:])))


def test_compare_notices_a_users_own_rows_in_another_order():
    X, y, _, _ = glm_case("gaussian")
    first, second = (
        hoij.cross_validate(
            hoij.fit(hoij.Problem.from_loss(squared_loss, (with_intercept(X)[rows], y[rows])), np.zeros(D))
        )
        for rows in (np.arange(N), np.argsort(y))
    )
    assert first.compare(first).mean == 0
    with pytest.raises(InputError, match="another order"):
        first.compare(second)


def with_and_without(name):
    """One fit whose absent rows hold nonsense, and one to the other rows."""
    X, y, _, _ = glm_case("poisson")
    weight = KEPT * np.random.default_rng(0).uniform(1, 2, N)
    X, y = np.where(KEPT[:, None], X, 1e6), np.where(KEPT, y, -999)
    make = {
        "poisson": lambda X, y, **options: models.glm(X, y, "poisson", l2=5.0, **options),
        "robust": models.robust,
        "cox": lambda X, y, **options: models.cox(X, y, np.arange(len(y)) >= 0, **options),
    }[name]
    return hoij.fit(make(X, y, sample_weight=weight)), hoij.fit(make(X[KEPT], y[KEPT], sample_weight=weight[KEPT]))


@pytest.mark.filterwarnings("ignore:Two-way")
@pytest.mark.parametrize("name", [pytest.param("poisson", marks=pytest.mark.long), "robust", "cox"])
def test_a_row_of_zero_weight_is_as_if_left_out(name):
    fits, year = with_and_without(name), np.arange(N) % 7

    def both(call, rtol=1e-9):
        assert_allclose(call(fits[0], slice(None)), call(fits[1], KEPT), rtol=rtol)

    both(lambda fit, _: fit.to_frame()[["estimate", "standard_error"]])
    both(lambda fit, _: hoij.covariance(fit, kind="HC1", lags=2))
    both(lambda fit, rows: hoij.covariance(fit, kind="HC1", groups=FIRM[rows], lags=1))
    both(lambda fit, rows: hoij.jackknife(fit, groups=FIRM[rows], tol=1e-6).standard_error, 1e-5)
    both(lambda fit, _: hoij.jackknife(fit, tol=1e-6).standard_error, 1e-5)
    for cv in (None, 4):
        both(lambda fit, _, cv=cv: [(r := hoij.cross_validate(fit, cv=cv, tol=1e-6)).mean, r.standard_error], 1e-5)
    if name != "poisson":
        return
    both(lambda fit, rows: np.diag(hoij.covariance(fit, kind="HC1", groups=(FIRM[rows], year[rows] + FIRM[rows] // 4))))
    both(lambda fit, _: hoij.abc_interval(fit), 1e-3)
    for options in (
        {},
        {"groups": FIRM},
        {"strata": year},
        {"scheme": "moving"},
        {"draw_on": "device"},
        {"scheme": "smoothed"},
    ):

        def limits(fit, rows, options=options):
            own = {key: value[rows] if isinstance(value, np.ndarray) else value for key, value in options.items()}
            result = hoij.bootstrap(fit, n_resamples=64, rng=0, tol=1e-6, **own)
            return result.confidence_interval(0.5, "bca" if "scheme" in own else "studentized")

        both(limits, 1e-4)


def test_absent_rows_still_get_predictions_and_count_in_no_guard():
    X, y, _, _ = glm_case("gaussian")
    fit = hoij.fit(models.glm(X, y, "gaussian", sample_weight=KEPT))
    result = hoij.cross_validate(fit, groups=FIRM)
    assert_allclose(result.predictions[~KEPT], with_intercept(X)[~KEPT] @ fit.theta)
    assert np.isnan(result.losses[~KEPT]).all()
    with pytest.raises(InputError, match="positive weight in one group"):
        hoij.covariance(fit, groups=KEPT)
    with pytest.warns(hoij.AccuracyWarning, match="With 2 clusters"):
        hoij.covariance(fit, groups=np.where(KEPT, FIRM % 2, FIRM))
    levels = pd.DataFrame({"level": np.where(KEPT, np.where(X[:, 0] > 0, "b", "c"), "a"), "y": y})
    assert hoij.fit(models.glm(levels[["level"]], y, "gaussian", sample_weight=KEPT)).names == ("intercept", "level[c]")
    assert hoij.fit(models.glm.from_formula("y ~ level", levels, "gaussian", sample_weight=KEPT)).names[1:] == (
        "level[T.c]",
    )


def test_hc3_is_not_smaller_for_a_missing_refit():
    X, y, _, _ = glm_case("gaussian")
    fit = hoij.fit(models.glm(np.column_stack([X[:, :2], np.arange(N) == 0]), y, "gaussian"))
    x = exact.with_intercept(np.column_stack([X[:, :2], np.arange(N) == 0]))
    shifts = np.array([exact.identified_glm(x, y, "gaussian", w) for w in 1 - np.eye(N)]) - fit.theta
    with pytest.warns(hoij.AccuracyWarning, match="lose x2.*too small if it rests on the other refits"):
        assert_allclose(np.diag(hoij.covariance(fit, kind="HC3")), N * np.nanmean(shifts**2, axis=0), rtol=1e-3)


def test_hc3_is_nan_if_nothing_is_known_of_a_refit():
    fit = hoij.fit(hoij.Problem.from_score(lambda rate, x: x - jnp.exp(rate), np.array([1.0, 2.0, 90.0])), 0.0)
    with pytest.warns(hoij.AccuracyWarning, match="work limit"):
        assert np.isnan(hoij.covariance(with_thresholds(fit, Thresholds(work_range=(1, 1))), kind="HC3")).all()
