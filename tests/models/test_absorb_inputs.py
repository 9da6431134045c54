"""What `absorb` accepts, counts and refuses."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import hoij
from benchmarks.panels import dummies
from hoij import FitError, InputError
from hoij.models import glm, iv
from tests.models.panels import ROWS, Case, N, case, without_each


def test_singletons_and_levels_of_zeros_are_counted_and_change_nothing():
    frame = case("poisson", balanced=True, firms=6).frame
    # Once the first row is gone, the second is alone too. The last three rows have no counts.
    extra = pd.DataFrame(
        {
            "firm": [50, 51, 51, 52, 52, 0],
            "year": [8, 8, 0, 0, 1, 9],
            "y": [3, 1, 2, 0, 0, 0],
            "a": 1.0,
            "b": np.arange(6.0),
        }
    )
    small, large = (
        hoij.fit(glm.from_formula("y ~ a + b", each, "poisson", absorb=["firm", "year"]))
        for each in (frame, pd.concat([frame, extra], ignore_index=True))
    )
    assert_allclose(large.theta, small.theta)
    assert_allclose(hoij.covariance(large, kind="HC1"), hoij.covariance(small, kind="HC1"))
    assert (
        "fit exactly: 3." in repr(large)
        and "only zeros: 2, with 3 rows" in repr(large)
        and "Singleton" not in repr(small)
    )
    by_firm = [
        hoij.jackknife(fit, groups=firm).confidence_interval()
        for fit, firm in ((small, frame.firm), (large, np.r_[frame.firm, extra.firm]))
    ]
    assert_allclose(*by_firm, atol=1e-4)
    assert_allclose(hoij.jackknife(large).refits.theta[N:], np.tile(small.theta, (6, 1)))


@pytest.mark.parametrize(
    "extra",
    [
        {"firm": [90, 90, 91, 91, 90], "year": [8, 9, 8, 9, 0], "y": [1, 2, 3, 1, 0]},  # A zero is the only link.
        {"firm": [90, 1, 2, 90, 90], "year": [8, 8, 8, 7, 6], "y": [4, 0, 0, 1, 1]},  # Singletons leave only zeros.
    ],
)
def test_counts_that_two_factors_separate_together(extra):
    extra = pd.DataFrame(extra | {"a": [1.0, 0, 2, 3, 1], "b": [0.0, 1, 1, 3, 0]})
    frame, factors = pd.concat([case("poisson", firms=10).frame[:-5], extra], ignore_index=True), ["firm", "year"]
    each = Case("poisson", frame, factors, np.column_stack([frame[["a", "b"]], dummies(frame, factors)]))
    fit = each.fit()
    assert_allclose(fit.theta, each.exact([np.ones(N)])[0], atol=1e-8)
    each.assert_contract(fit, hoij.jackknife(fit, groups=frame.firm).refits, without_each(frame.firm))


def test_a_regressor_that_the_effects_absorb_is_named(either_way):
    frame = case("gaussian").frame.assign(size=lambda f: 1e6 + np.sqrt(f.firm), age=lambda f: f.year - 0.1 * f.firm)
    frame["c"] = frame.a + frame.age
    for terms, message in (("size", "regressor size:"), ("age", "regressor age:"), ("c", "a, c are dependent")):
        with pytest.raises(FitError, match=message):
            hoij.fit(glm.from_formula(f"y ~ a + b + {terms}", frame, "gaussian", absorb=["firm", "year"]))
    with pytest.raises(FitError, match="instrument age:"):
        hoij.fit(iv.from_formula("y ~ a | age", frame, absorb=["firm", "year"]))


def test_columns_of_any_scale():
    each = case("gaussian")
    frame = each.frame.assign(a=lambda f: 1e6 + f.a, b=lambda f: 1e-6 * f.b + f.a, y=lambda f: f.y + 1e7 * f.firm)
    fit = hoij.fit(glm.from_formula("y ~ a + b", frame, "gaussian", absorb=each.factors))
    assert_allclose(1e-6 * fit.theta[1], each.fit().theta[1], atol=0.02)


def test_labels_are_read_from_any_container():
    frame = case("gaussian").frame
    X, y, expected = frame[["a", "b"]].to_numpy(), frame.y.to_numpy(), case("gaussian").fit().theta
    names, both = [f"firm {k}" for k in frame.firm], frame[["year", "firm"]]
    for absorb in (
        (names, frame.year),
        [np.array(names), list(frame.year)],
        both,
        both.to_numpy(),
        pl.from_pandas(both),
    ):
        assert_allclose(hoij.fit(glm(X, y, "gaussian", absorb=absorb)).theta, expected)
    one_way = case("gaussian", "firm").fit().theta
    for absorb in (names, tuple(names), [(k, "x") for k in frame.firm], pd.Categorical(names)):
        assert_allclose(hoij.fit(glm(X, y, "gaussian", absorb=absorb)).theta, one_way)
    gaps = pd.concat([frame, frame[:2].assign(firm=np.nan)], ignore_index=True)
    for data, absorb in ((gaps, "firm"), (gaps, gaps.firm), (pl.from_pandas(gaps), ["firm"])):
        assert_allclose(hoij.fit(glm.from_formula("y ~ a + b", data, "gaussian", absorb=absorb)).theta, one_way)
    assert hoij.fit(glm(frame[["a"]].assign(c=np.array(["u", "v"])[ROWS % 2]), y, "gaussian", absorb=names)).names == (
        "a",
        "c[v]",
    )


def test_bad_input():
    frame = case("gaussian").frame
    X, y = frame[["a", "b"]], frame.y
    for make, message in (
        (lambda: glm(X, y > 0, "binomial", absorb=frame.firm), "gaussian and poisson.*C\\(factor"),
        (lambda: glm(X, y, "gaussian", absorb="firm"), "only `from_formula`"),
        (lambda: glm(X, y, "gaussian", absorb=["firm", "year"]), "only `from_formula`"),
        (lambda: glm(X, y, "gaussian", absorb=()), "empty"),
        (lambda: glm(X, y, "gaussian", absorb=(frame.firm, ROWS[1:])), r"absorb\[1\]` has shape"),
        (lambda: glm(X, y, "gaussian", absorb=frame.firm[::-1]), "different indexes"),
        (lambda: glm(X, y, "gaussian", absorb=np.where(ROWS, frame.firm, np.nan)), "missing in rows 0"),
        (lambda: glm.from_formula("y ~ 1", frame, "gaussian", absorb="firm"), "Pass a regressor"),
        (lambda: glm.from_formula("y ~ a", frame, "gaussian", absorb="plant"), "not a column"),
        (lambda: glm.from_formula("y ~ a | firm", frame, "gaussian"), "fixed effects in `absorb=`"),
    ):
        with pytest.raises(InputError, match=message):
            make()
    with pytest.raises(FitError, match="fit every row exactly"):
        hoij.fit(glm(X, y, "gaussian", absorb=ROWS))


def test_a_fit_is_stored_with_its_factors():
    fit = case("poisson").fit()
    opened = pickle.loads(pickle.dumps(fit))
    assert repr(opened) == repr(fit)
    assert_allclose(hoij.jackknife(opened).standard_error, hoij.jackknife(fit).standard_error, rtol=1e-6)
