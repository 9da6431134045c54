"""Tables with intervals and p-values, and the covariance of the model."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import hoij
from benchmarks.exact import with_intercept
from hoij._inference.intervals import levels_of
from tests.helpers import N, glm_case, logistic_loss, mean_fit

WEIGHT = np.random.default_rng(0).uniform(0.5, 3, N)


def test_a_fits_table_is_that_of_statsmodels():
    X, y, fit, _ = glm_case()
    theirs = sm.Logit(y, with_intercept(X)).fit(cov_type="HC0", disp=False)
    table = fit.summary(0.9, exponentiate=True)
    assert list(table.to_frame()) == ["name", "estimate", "standard_error", "low", "high", "p_value"]
    assert_allclose([table.low, table.high], np.exp(theirs.conf_int(0.1).T), 1e-6)
    assert_allclose(
        [fit.standard_error, table.standard_error, table.p_value], [*[theirs.bse] * 2, theirs.pvalues], 1e-6
    )
    assert repr(pickle.loads(pickle.dumps(table))) == repr(table) and "90% normal" in repr(table)
    for bad in ({"confidence_level": 95}, {"exponentiate": "yes"}):
        with pytest.raises(hoij.InputError, match=next(iter(bad))):
            fit.summary(**bad)


def test_the_jackknife_of_a_mean_is_a_t_test():
    x = np.random.default_rng(0).normal(0.5, size=12)
    result, theirs = hoij.jackknife(mean_fit(x), tol=1e-8), stats.ttest_1samp(x, 0)
    table = result.summary()
    assert_allclose([table.p_value[0], table.low[0], table.high[0]], [theirs.pvalue, *theirs.confidence_interval()])
    doubled = pickle.loads(pickle.dumps(hoij.jackknife(mean_fit(x), statistic=lambda mean: {"twice": 2 * mean})))
    assert_allclose([result.distribution, doubled.distribution["twice"] / 2], [(x.sum() - x) / 11] * 2, 1e-4)


@pytest.mark.parametrize("method", ["bca", "bc", "percentile", "basic", "normal", "studentized", "max-t"])
def test_a_bootstrap_p_value_is_the_level_at_which_a_limit_is_zero(method):
    fit = glm_case()[2]
    null = fit.theta - np.array([1.5, -1.3, 0.9, -1.7]) * fit.standard_error
    result = hoij.bootstrap(fit, statistic=lambda theta: theta - null, n_resamples=500, rng=0)
    table = result.summary(method=method)
    assert_allclose([table.low, table.high], result.confidence_interval(method=method))
    for j, p_value in enumerate(table.p_value):
        assert np.abs(np.array(result.confidence_interval(1 - p_value, method))[:, j]).min() < 1e-9


def test_levels_allow_for_ties_and_for_a_value_beyond_every_replicate():
    replicates = np.array([[-1, 0, 0, 0, 2, np.nan], [1, 2, 3, 4, 5, 6]]).T
    assert_allclose(levels_of(replicates, np.zeros(2)), [[0.25, 1 / 12], [0.75, 1 / 12]])


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson", "gamma"])
def test_the_models_covariance_is_that_of_statsmodels(family):
    X, y, _, _ = glm_case(family)
    kinds = {"gaussian": "Gaussian", "binomial": "Binomial", "poisson": "Poisson", "gamma": "Gamma"}
    link = {"link": sm.families.links.Log()} if family == "gamma" else {}
    model = sm.GLM(y, with_intercept(X), getattr(sm.families, kinds[family])(**link), var_weights=WEIGHT)
    theirs, fit = model.fit(tol=1e-13), hoij.fit(hoij.models.glm(X, y, family, sample_weight=WEIGHT))
    observed = np.linalg.inv(-model.hessian(theirs.params, scale=theirs.scale, observed=True))
    assert_allclose(hoij.covariance(fit, kind="model"), observed, 1e-5)
    assert_allclose(hoij.covariance(fit, kind="model", statistic=lambda theta: 2 * theta[1]), 4 * observed[1, 1], 1e-5)


def test_the_models_covariance_counts_absorbed_effects_and_a_users_prior():
    (X, y, _, _), firm = glm_case("gaussian"), np.arange(N) % 7
    theirs = sm.WLS(y, np.column_stack([X, np.eye(7)[firm]]), WEIGHT).fit().cov_params()[:3, :3]
    fit = hoij.fit(hoij.models.glm(X, y, "gaussian", absorb=firm, sample_weight=WEIGHT))
    assert_allclose(hoij.covariance(fit, kind="model"), theirs, 1e-6)
    A, y = with_intercept(glm_case()[0]), glm_case()[1]
    fit = hoij.fit(hoij.Problem.from_loss(logistic_loss, (A, y), penalty=lambda theta: theta @ theta), np.zeros(4))
    curvature = 1 / (2 + 2 * np.cosh(A @ fit.theta))
    assert_allclose(hoij.covariance(fit, kind="model"), np.linalg.inv(A.T * curvature @ A + 2 * np.eye(4)), 1e-6)


def test_the_models_covariance_is_refused_where_it_means_nothing():
    X, y, fit, _ = glm_case("gaussian")
    for other in (mean_fit(y), hoij.fit(hoij.models.robust(X, y))):
        with pytest.raises(hoij.InputError, match="maximises one likelihood"):
            hoij.covariance(other, kind="model")
    with pytest.raises(hoij.InputError, match="Omit `groups`"):
        hoij.covariance(fit, kind="model", groups=np.arange(N) % 9)
    with pytest.raises(hoij.InputError, match="theta alone"):
        hoij.covariance(fit, kind="model", statistic=lambda theta, w: w @ y)


def test_weighted_held_out_losses_are_shown_on_the_scale_of_one_row():
    X, y, _, _ = glm_case("gaussian")
    result = hoij.cross_validate(hoij.fit(hoij.models.glm(X, y, "gaussian", sample_weight=1000 * WEIGHT)))
    errors = (y - result.predictions) ** 2
    assert_allclose(result.mean, np.mean(1000 * WEIGHT * errors))
    shown = repr(pickle.loads(pickle.dumps(result))).splitlines()
    ratio = sm.WLS(errors, np.ones(N), WEIGHT).fit(cov_type="HC1")
    assert "weighted mean" in shown[1]
    assert_allclose([float(word) for word in shown[2].split()[-2:]], [ratio.params[0], ratio.bse[0]], 1e-4)
