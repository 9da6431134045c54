"""Rows with a `frequency`, against the same rows repeated."""

import pickle
from functools import cache

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.model_selection import StratifiedKFold

import hoij
from hoij import models

N, RNG = 40, np.random.default_rng(0)
X, COUNTS = RNG.normal(size=(N, 2)), np.append([0, 1, 60], RNG.integers(1, 12, N - 3))
Y, WEIGHT = X @ [1, -0.5] + RNG.normal(size=N), RNG.uniform(0.5, 2, N) * (np.arange(N) != 5)
BINARY, STRATA, GROUPS = 1.0 * (RNG.random(N) < expit(X[:, 0])), np.arange(N) % 3, np.arange(N) % 12
TIME, WIDE = np.ceil(4 * RNG.exponential(size=N)), RNG.normal(size=(N, 300))
ROWS = np.repeat(np.arange(N), COUNTS)
MODELS = {
    "gaussian": lambda r, **o: models.glm(X[r], Y[r], "gaussian", sample_weight=WEIGHT[r], l2=3.0, **o),
    "binomial": lambda r, **o: models.glm(X[r], BINARY[r], "binomial", **o),
    "lasso": lambda r, **o: models.glm(WIDE[r, :9], Y[r], "gaussian", l1=30.0, **o),
    "wide ridge": lambda r, **o: models.glm(WIDE[r], Y[r], "gaussian", l2=900.0, **o),
    "sparse": lambda r, **o: models.glm(sparse.csr_array(X[r]), TIME[r], "poisson", **o),
    "multinomial": lambda r, **o: models.multinomial(WIDE[r, :25], STRATA[r], l2=5.0, **o),
    "negative binomial": lambda r, **o: models.negative_binomial(X[r], TIME[r], **o),
    "robust": lambda r, **o: models.robust(X[r], Y[r], **o),
    "iv": lambda r, **o: models.iv(X[r, :1], Y[r], (X[:, :1] + WIDE[:, :2] / 2)[r], **o),
    "ordinal": lambda r, **o: models.ordinal(X[r], np.digitize(Y, [-1, 0.5])[r], **o),
    "cox": lambda r, **o: models.cox(X[r], TIME[r], BINARY[r], ties="efron", strata=STRATA[r], **o),
}
pytestmark = pytest.mark.filterwarnings("ignore:.*(L1 penalty|sample_weight. multiplies)")


@cache
def both(name):
    return hoij.fit(MODELS[name](slice(None), frequency=COUNTS)), hoij.fit(MODELS[name](ROWS))


def assert_same_summaries(ours, theirs, keys=("mean", "standard_error"), rtol=1e-3):
    assert_allclose([getattr(ours, key) for key in keys], [getattr(theirs, key) for key in keys], rtol)


@pytest.mark.parametrize("name", MODELS)
def test_the_fit_the_jackknife_and_leave_one_out(name):
    fit, long = both(name)
    fit = pickle.loads(pickle.dumps(fit))
    assert_same_summaries(fit, long, ("theta", "standard_error"), 1e-6)
    ours, theirs = hoij.jackknife(fit), hoij.jackknife(long, tol=1e-6)
    assert_allclose(ours.covariance, theirs.covariance, atol=2e-3 * theirs.covariance.max())
    assert_allclose(ours.bias, theirs.bias, atol=0.01 * theirs.standard_error.max())
    assert_allclose(ours.summary().p_value, theirs.summary().p_value, atol=1e-3)
    assert_same_summaries(hoij.cross_validate(fit), hoij.cross_validate(long))


@pytest.mark.parametrize("kind", ["HC0", "HC1", "HC3", "model"])
def test_covariances(kind):
    fit, long = both("gaussian")
    designs = [{}, {"groups": GROUPS}, {"strata": STRATA}, {"groups": GROUPS, "strata": STRATA}, {"lags": 3}]
    for design in designs[: 1 if kind == "model" else None]:
        repeated = {key: value[ROWS] if np.ndim(value) else value for key, value in design.items()}
        assert_allclose(hoij.covariance(fit, kind=kind, **design), hoij.covariance(long, kind=kind, **repeated), 3e-3)


def test_the_stratified_jackknife_and_the_abc_interval():
    fit, long = both("gaussian")
    ours, theirs = hoij.jackknife(fit, strata=STRATA), hoij.jackknife(long, strata=STRATA[ROWS])
    assert_allclose(ours.confidence_interval(), theirs.confidence_interval(), 1e-3)
    assert_allclose(hoij.abc_interval(fit), hoij.abc_interval(long), 1e-4)


SCHEMES = ["multinomial", "poisson", "bayesian", "gaussian", "rademacher", "subsample", "jackboot", "rao-wu"]


@pytest.mark.parametrize("scheme", [*SCHEMES, "moving", "circular", "stationary"])
def test_each_scheme_weighs_a_row_as_it_does_the_repeats_together(scheme):
    fit, long = both("gaussian")
    stratified = "strata" in hoij._weights.drawing.SCHEMES[scheme].options
    ours = hoij.bootstrap(fit, scheme=scheme, n_resamples=4000, rng=0, strata=STRATA if stratified else None)
    theirs = hoij.bootstrap(long, scheme=scheme, n_resamples=4000, rng=0, strata=STRATA[ROWS] if stratified else None)
    totals, expected = ours.weights() * COUNTS, theirs.weights() @ np.eye(N)[ROWS]
    assert_allclose(totals.mean(axis=0), expected.mean(axis=0), 0.1)
    assert_allclose(totals.std(axis=0), expected.std(axis=0), 0.15)
    assert_allclose(totals.sum(axis=1).std(), expected.sum(axis=1).std(), 0.1, 1e-9)
    assert_allclose(ours._moments, theirs._moments, 1e-6)
    methods = ["bca", "studentized"] if scheme == "multinomial" else ["bca"]
    for method in methods:
        gaps = np.subtract(ours.confidence_interval(method=method), theirs.confidence_interval(method=method))
        assert np.abs(gaps / theirs.standard_error).max() < 0.25


@pytest.mark.parametrize("name", ["gaussian", "binomial"])
def test_folds_divide_the_cases(name):
    fit, long = both(name)
    for cv in [7] + ([StratifiedKFold(4, shuffle=True, random_state=0)] if name == "binomial" else []):
        ours, theirs = hoij.cross_validate(fit, cv=cv), hoij.cross_validate(long, cv=cv)
        assert_same_summaries(ours, theirs, ["mean"])
        assert_same_summaries(ours, theirs, rtol=0.03)
        assert_allclose(ours._weighted or 0, theirs._weighted or 0, 0.03)
    shuffled = [hoij.cross_validate(each, cv=5, repeats=40, rng=0) for each in (fit, long)]
    assert_same_summaries(*shuffled, rtol=0.01)
    assert_same_summaries(hoij.cross_validate(fit, groups=GROUPS), hoij.cross_validate(long, groups=GROUPS[ROWS]))


def test_comparisons_criteria_validation_and_tuning():
    (fit, long), (rival, long_rival) = both("gaussian"), both("robust")
    assert_same_summaries(
        hoij.cross_validate(fit).compare(hoij.cross_validate(rival)),
        hoij.cross_validate(long).compare(hoij.cross_validate(long_rival)),
    )
    ours, theirs = map(hoij.information_criteria, (fit, long))
    assert_same_summaries(ours, theirs, ("gic", "log_likelihood"), 1e-7)
    assert abs(ours.eic - theirs.eic) < 5 * theirs.eic_standard_error
    for method in ("optimism", "out-of-bag", "folds"):
        ours, theirs = (hoij.validate(each, ["auc", "brier"], method=method, rng=0) for each in both("binomial"))
        assert_allclose([*ours.corrected.values()], [*theirs.corrected.values()], atol=0.012)
    ours = hoij.tune(lambda l2: models.glm(WIDE[:, :30], Y, "gaussian", l2=l2, frequency=COUNTS), start=1.0)
    theirs = hoij.tune(lambda l2: models.glm(WIDE[ROWS, :30], Y[ROWS], "gaussian", l2=l2), start=1.0)
    assert_allclose(ours.best, theirs.best, 0.1)


def test_a_statistic_of_the_weights_and_a_joint_fit():
    fit, long = both("binomial")

    def risk(rows, counts):
        return lambda theta, w: jnp.average(X[rows] @ theta[1:], weights=w * counts)

    ours = hoij.jackknife(fit, statistic=risk(slice(None), COUNTS))
    assert_same_summaries(ours, hoij.jackknife(long, statistic=risk(ROWS, 1)), ["standard_error"])
    ours, theirs = (hoij.joint({"a": a, "b": b}) for a, b in zip(both("binomial"), both("robust"), strict=True))
    assert_allclose(hoij.covariance(ours), hoij.covariance(theirs), 1e-6)


def test_a_two_by_two_table_of_trials_has_woolfs_standard_error():
    frame = pd.DataFrame({"yes": [12, 5, 30], "no": [28, 5, 9], "x": [0, np.nan, 1], "site": list("aab")})
    fit = pickle.loads(
        pickle.dumps(hoij.fit(models.glm.from_formula("yes + no ~ x", frame, "binomial", frequency=True)))
    )
    assert fit.n == 4 and "79 cases" in str(fit)
    assert_allclose(fit.standard_error[1], np.sqrt(1 / 12 + 1 / 28 + 1 / 30 + 1 / 9))
    assert_allclose(fit.predict(frame), [0.3, np.nan, 30 / 39])
    drawn = hoij.bootstrap(fit, strata=frame.site, rng=0).weights() * [12, 28, 30, 9]
    assert_allclose(drawn @ [1, 1, 0, 0], 40)


@pytest.mark.parametrize("least", [1, 10**6])
def test_huge_counts_keep_the_contract(least):
    counts = np.array([least, 3 * 10**7, 2 * 10**7, 10**7, 4 * 10**7])
    fit = hoij.fit(models.glm([0, 0, 0, 1, 1], [1, 1, 0, 1, 0], "binomial", frequency=counts))

    def log_odds_ratio(w):
        a, b, c, d, e = np.transpose(w * counts)
        return np.log(d * c / (e * (a + b)))

    se = np.sqrt(np.sum(1 / np.array([least + 3e7, *counts[2:]])))
    result = hoij.bootstrap(fit, rng=0)
    assert result.refits.ok.all()
    assert_allclose(result.distribution[:, 1], log_odds_ratio(result.weights()), atol=1e-3 * se, rtol=0)
    assert_allclose([fit.standard_error[1], hoij.jackknife(fit).standard_error[1]], se, 1e-3)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: MODELS["binomial"](slice(None), frequency=COUNTS / 2), "must count cases"),
        (lambda: MODELS["binomial"](slice(None), frequency=COUNTS[1:]), "frequency"),
        (lambda: MODELS["binomial"](slice(None), frequency=True), "two columns"),
        (lambda: MODELS["gaussian"](slice(None), frequency=COUNTS, absorb=STRATA), "does not combine"),
        (lambda: hoij.bootstrap(both("gaussian")[0], scheme="smoothed"), "Smoothing needs a row"),
        (lambda: hoij.prediction_interval(both("gaussian")[0], X), "needs a row for each case"),
        (lambda: hoij.most_influential(both("gaussian")[0], lambda theta: theta[1]), "whole rows"),
        (lambda: hoij.cross_validate(both("cox")[0], cv=3), "keep rows whole"),
        (lambda: hoij.joint({"a": both("robust")[0], "b": hoij.fit(models.glm(X, Y, "gaussian"))}), "same `freq"),
    ],
)
def test_clear_errors(job, message):
    with pytest.raises(hoij.InputError, match=message):
        job()


def test_a_proportion_is_no_single_case():
    with pytest.raises(hoij.InputError, match="two columns of `y`"):
        models.glm([0, 1], [0.3, 0.75], "binomial", frequency=[40, 40])


def test_index_pairs_and_replicates_refer_to_the_users_own_rows_of_trials():
    counts = np.column_stack([COUNTS, TIME])
    fit, whole = (hoij.fit(models.glm(X, counts, "binomial", frequency=each)) for each in (True, None))
    pairs = [(np.flatnonzero(k != STRATA), np.flatnonzero(k == STRATA)) for k in range(3)]
    assert_allclose(hoij.cross_validate(fit, cv=pairs).losses, hoij.cross_validate(fit, groups=STRATA).losses, 1e-4)
    table = 12 / 11 * (GROUPS[:, None] != np.arange(12))
    assert_same_summaries(*(hoij.replicates(each, table, scale=11 / 12) for each in (fit, whole)), ["standard_error"])
