"""Mixed models, against statsmodels, closed forms and an independent marginal likelihood."""

import pickle
from contextlib import nullcontext
from functools import cache

import jax
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import hoij
from benchmarks import calibration_latent, latent_problems
from hoij.models import mixed
from tests.helpers import resamples

G = 30
X, Y, CODES, Z = latent_problems.grouped(G, "gaussian", [1.0, 0.7], sizes=(1, 12))
ORDER = np.random.default_rng(0).permutation(len(Y))
FRAME = pd.DataFrame({"x": X[:, 0], "v": X[:, 1], "y": Y, "g": [f"site {k:02}" for k in CODES]}).iloc[ORDER]
FORMULA = "y ~ x + v + (1 + x | g)"
pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.ModelWarning")


@cache
def fitted(reml=False):
    return hoij.fit(mixed.from_formula(FORMULA, FRAME, "gaussian", reml=reml))


def by_statsmodels(frame=FRAME, **options):
    return smf.mixedlm("y ~ x + v", frame, groups="g", re_formula="~x").fit(method="bfgs", gtol=1e-9, **options)


def covariance(theta):
    root = np.zeros((2, 2))
    root[np.tril_indices(2)] = theta["cholesky"]
    return root @ root.T


def assert_same(theta, results):
    assert_allclose(theta["coefficients"], results.fe_params, atol=2e-4)
    assert_allclose(covariance(theta), results.cov_re, atol=5e-4)
    assert_allclose(np.exp(2 * theta["log_scale"]), results.scale, atol=2e-4)


@pytest.mark.parametrize("reml", [False, True])
def test_the_fit_its_effects_and_a_resample_of_groups_are_those_of_statsmodels(reml):
    fit, theirs, w = fitted(reml), by_statsmodels(reml=reml), resamples(G, 1)[0]
    assert_same(fit.theta, theirs)
    assert_allclose(fit.local, [theirs.random_effects[key] for key in sorted(set(FRAME.g))], atol=2e-4)
    copies = [
        FRAME[f"site {k:02}" == FRAME.g].assign(g=j) for j, k in enumerate(np.repeat(np.arange(G), w.astype(int)))
    ]
    assert_same(hoij.refit(fit, w).theta, by_statsmodels(pd.concat(copies, ignore_index=True), reml=reml))
    adapted = hoij.from_statsmodels(theirs)
    assert_allclose(adapted.standard_error["coefficients"], fit.standard_error["coefficients"], 1e-6)
    assert_allclose(adapted.predict(FRAME), theirs.predict(FRAME), atol=2e-4)


@pytest.mark.filterwarnings("ignore:Random effects covariance is singular")
def test_the_adapter_refuses_what_it_would_drop_and_warns_of_a_loose_fit():
    with pytest.raises(hoij.InputError, match="variance components"):
        hoij.from_statsmodels(smf.mixedlm("y ~ x", FRAME, groups="g", vc_formula={"v": "0 + v"}).fit())
    with pytest.warns(hoij.AccuracyWarning, match="statsmodels stopped"):
        assert_same(hoij.from_statsmodels(by_statsmodels(reml=False, maxiter=1)).theta, by_statsmodels(reml=False))


def test_a_held_out_group_is_scored_by_its_marginal_likelihood():
    result = hoij.cross_validate(fitted())
    for k in (0, 7):
        theta, own = jax.tree.map(lambda leaf, k=k: leaf[k], result.refits.theta), k == CODES
        spread = Z[own] @ covariance(theta) @ Z[own].T + np.exp(2 * theta["log_scale"]) * np.eye(own.sum())
        mean = theta["coefficients"][0] + X[own] @ theta["coefficients"][1:]
        assert_allclose(result.losses[k], -stats.multivariate_normal(mean, spread).logpdf(Y[own]))
    assert_allclose(hoij.information_criteria(fitted(), n_resamples=5).log_likelihood, by_statsmodels(reml=False).llf)


def test_predictions_add_the_effects_of_known_groups():
    new = pd.DataFrame({"x": [1.0, 2, 3, np.nan], "v": 0.0, "g": ["site 03", "elsewhere", None, "site 03"]})
    arrays = hoij.fit(mixed(X, Y, "gaussian", CODES, Z=Z))
    beta = fitted().theta["coefficients"]
    population = beta[0] + beta[1] * new.x.to_numpy()
    expected = population + np.array([fitted().local[3].sum(), 0, 0, 0])
    for fit in (fitted(), pickle.loads(pickle.dumps(fitted()))):
        assert_allclose([fit.predict(new), fit.predict(new.drop(columns="g"))], [expected, population])
    assert_allclose(
        pickle.loads(pickle.dumps(arrays)).predict([[1.0, 0]], groups=[3], Z=[[1.0, 1]]), expected[:1], 1e-6
    )
    assert_allclose(hoij.jackknife(fitted(), statistic=fitted().predictor(new[:3])).estimate, population[:3])


def test_the_printed_fit_has_the_spreads_and_their_correlation():
    lines, matrix = repr(pickle.loads(pickle.dumps(fitted()))).splitlines(), covariance(fitted().theta)
    assert lines[0] == f"Fit to {G} groups, with {len(Y)} rows in all" and lines[2].startswith("intercept")
    correlation = matrix[0, 1] / np.sqrt(matrix[0, 0] * matrix[1, 1])
    assert_allclose([float(word) for word in lines[-2].split()[1:]], [matrix[1, 1] ** 0.5, correlation], atol=1e-3)


def test_labels_may_be_given_for_the_members_of_the_groups():
    regions = FRAME.g.str[-1]
    ours, by_group = (hoij.covariance(fitted(), groups=each) for each in (regions, np.arange(G) % 10))
    assert_allclose(ours, by_group)
    with pytest.raises(hoij.InputError, match="varies within the model's groups"):
        hoij.covariance(fitted(), groups=FRAME.x > 0)


@pytest.mark.parametrize("spread", [0.7, 1.0])
def test_a_variance_of_zero_is_a_value_at_the_fit_and_in_refits(spread):
    """With equal groups the estimate has a closed form in the mean squares."""
    rng = np.random.default_rng(1)
    y = rng.normal(size=(12, 4))
    y += (spread - 1) * y.mean(axis=1, keepdims=True)

    def variance(w):
        between = np.cov(y.mean(axis=1), aweights=w, ddof=0)
        return max(between - np.average(y.var(axis=1, ddof=1), weights=w) / 4, 0)

    fit = hoij.fit(mixed(np.empty((48, 0)), y.ravel(), "gaussian", np.arange(48) // 4))
    assert (fit.theta["cholesky"] == 0) == (spread < 1) == np.isnan(fit.standard_error["cholesky"])
    result = hoij.bootstrap(fit, n_resamples=400, rng=0)
    truth, found = np.sqrt(list(map(variance, result.weights()))), result.distribution["cholesky"][:, 0]
    assert result.refits.ok.all() and 11 < np.sum(truth == 0) < 390 and np.array_equal(found == 0, truth == 0)
    assert_allclose(found, truth, atol=2e-4)
    assert result.to_frame()["at_bound"][0] == np.sum(truth == 0)
    with pytest.warns(hoij.AccuracyWarning, match="at a bound"):
        assert result.confidence_interval(0.95, "percentile").low["cholesky"] == 0
    both = hoij.joint({"a": fit, "b": hoij.fit(hoij.Problem.from_loss(lambda m, y: ((y - m) ** 2).sum(), y), 0.0)})
    assert_allclose(hoij.refit(both, result.weights()[:20]).theta["a"]["cholesky"][:, 0], truth[:20], atol=2e-4)


@pytest.mark.parametrize(
    "make",
    [
        lambda: latent_problems.mixed(25, "binomial", [1.0], resamples=12, sizes=(1, 30)),
        pytest.param(lambda: latent_problems.mixed(25, "poisson", [0.7, 0.3], resamples=12), marks=pytest.mark.long),
        lambda: latent_problems.mixed(20, "gaussian", [0, 0], resamples=40),  # Its first effect is all but absent.
    ],
)
def test_refits_keep_the_contract_against_an_independent_likelihood(make):
    (found,) = calibration_latent.study(make(), ("as planned",)).values()
    assert not (found.broken or found.counts["given up"] or found.counts["wrong face"])


def test_successes_and_failures_are_their_single_trials_in_groups_of_very_unequal_sizes():
    rng = np.random.default_rng(2)
    g = np.repeat(np.arange(15), [300, *rng.integers(1, 6, 14)])
    x = 1.0 * (rng.random(len(g)) < 0.5)
    single = pd.DataFrame({"g": g, "x": x, "s": 1 * (rng.random(len(g)) < expit(x + 2 * rng.normal(size=15)[g]))})
    cells = single.assign(f=1 - single.s).groupby(["g", "x"], as_index=False).sum()
    long, short = (
        hoij.fit(mixed.from_formula(f"{y} ~ x + (1 | g)", d, "binomial")) for y, d in (("s", single), ("s + f", cells))
    )
    assert long._centre.raw.rows["chunks"]["y"].size < 2 * len(g)  # The groups are not padded to the largest.
    assert_allclose(long.local, short.local, 1e-7)
    constants = np.bincount(
        cells.g, stats.binom.logpmf(cells.s, cells.s + cells.f, 0.5) + (cells.s + cells.f) * np.log(2)
    )
    assert_allclose(hoij.cross_validate(long).losses - constants, hoij.cross_validate(short).losses, atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "names", "message"),
    [
        ("y ~ (1|g) + I(x * (v > 0))", ["intercept"], None),
        ("y ~ (0 + x | g)", ["x"], None),
        ("y ~ 0 + x + (x | `g`) + offset(v)", ["intercept", "x"], None),
        ("y ~ x", [], "exactly one term"),
        ("y ~ x + (1 | g) + (0 + x | g)", [], "exactly one term"),
        ("y ~ x + (x || g)", [], "exactly one term"),
        ("y ~ x + (1 | g/v)", [], "only one grouping factor"),
        ("y ~ x + (1 | school)", [], "groups are 'school', which is not a column"),
        ("y ~ x + (x + I(2 * x) | g)", [], "linearly dependent"),
    ],
)
def test_formulas(formula, names, message):
    frame = FRAME.assign(g=FRAME.g.mask(FRAME.index == 4))
    with pytest.raises(hoij.InputError, match=message) if message else nullcontext():
        recipe = mixed.from_formula(formula, frame, "gaussian")._recipe
        assert [f"cholesky[{name}, {name}]" in recipe.names for name in names] == [True] * len(names)
        assert len(recipe.members.codes) == len(Y) - 1


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: mixed(X, Y, "gamma", CODES), "Choose one of"),
        (lambda: mixed(X, Y > 0, "binomial", CODES, reml=True), "`reml` is for the gaussian"),
        (lambda: mixed(X, Y, "gaussian", 0 * CODES), "only one label"),
        (lambda: mixed(X, Y, "gaussian", CODES[1:]), "`groups` has shape"),
        (lambda: mixed(X, Y, "gaussian", CODES, Z=Z[1:]), "`Z` has"),
        (lambda: hoij.prediction_interval(fitted(), FRAME), "drop whole groups"),
        (lambda: hoij.fit(hoij.models.glm(X, Y, "gaussian")).predict(X, groups=CODES), "`models.mixed`"),
    ],
)
def test_bad_arguments(job, message):
    with pytest.raises(hoij.InputError, match=message):
        job()


def test_a_variance_of_which_the_restricted_likelihood_says_nothing():
    codes, y = np.repeat(np.arange(4), 5), np.random.default_rng(0).normal(size=20) + np.repeat([0, 3, 5, 9], 5)
    with pytest.raises(hoij.InputError, match="says nothing of its variance"):
        mixed(np.eye(4)[codes, 1:], y, "gaussian", codes, reml=True)
    fit = hoij.fit(mixed(np.empty((10, 0)), y[:10], "gaussian", codes[:10], reml=True))
    with pytest.warns(hoij.AccuracyWarning):
        assert not hoij.refit(fit, 1 - np.eye(2)).ok.any()


def test_a_restricted_refit_that_loses_a_coefficient_keeps_the_others():
    dummy, kept = (CODES == 3) * 1.0, CODES != 3
    fit = hoij.fit(mixed(np.column_stack([X, dummy]), Y, "gaussian", CODES, reml=True))
    exact = hoij.fit(mixed(X[kept], Y[kept], "gaussian", CODES[kept], reml=True)).theta
    with pytest.warns(hoij.AccuracyWarning):
        refits = hoij.refit(fit, 1 - np.eye(G)[[3]])
    assert_allclose(refits.identified["coefficients"][0], [*exact["coefficients"], np.nan], atol=1e-4)
    assert_allclose(refits.identified["cholesky"][0], exact["cholesky"], atol=1e-4)


@pytest.mark.parametrize("slope", [0, 0.3])
def test_a_response_that_leaves_no_residual(slope):
    with pytest.raises(hoij.InputError, match="no residual within the groups"):
        mixed(X, np.sin(CODES) + slope * X[:, 0], "gaussian", CODES)


def test_labels_of_another_type_are_not_taken_for_new_groups():
    with pytest.raises(hoij.InputError, match="Convert them"):
        hoij.fit(mixed(X, Y, "gaussian", CODES)).predict(X, groups=CODES.astype(str))


def test_the_models_covariance_holds_a_variance_of_zero_fixed():
    y = np.tile([1.0, 2.0, 4.0, 5.0], 6) + np.repeat(np.arange(6), 4) / 100
    fit = hoij.fit(mixed(np.empty((24, 0)), y, "gaussian", np.repeat(np.arange(6), 4)))
    with pytest.warns(UserWarning, match="zero|bound"):
        assert_allclose(hoij.covariance(fit, kind="model"), np.diag([0, y.var() / 24, 1 / 48]), atol=1e-9)
