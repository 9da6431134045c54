import itertools
import pickle

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import metrics, model_selection
from sklearn.linear_model import LinearRegression, RidgeCV

import hoij
from benchmarks.problems import cancer
from hoij.models import glm
from tests.helpers import N, glm_case, mean_fit, standard_errors, with_intercept

GROUPS = np.arange(N) // 7


def test_breast_cancer_log_loss():
    result = hoij.cross_validate(hoij.fit(glm(*cancer(), "binomial", l2=1.0)))
    assert result.mean == pytest.approx(0.07567, abs=5e-6)  # From 569 refits.
    assert result.mean == pytest.approx(metrics.log_loss(cancer()[1], result.predictions))


@pytest.mark.parametrize(
    ("ours", "splitter"),
    [
        ({}, model_selection.LeaveOneOut()),
        ({"cv": 7}, model_selection.KFold(7)),
        ({"groups": GROUPS}, model_selection.LeaveOneGroupOut()),
        ({"cv": model_selection.GroupKFold(4), "groups": GROUPS}, model_selection.GroupKFold(4)),
        ({"cv": model_selection.TimeSeriesSplit(4, gap=3)}, model_selection.TimeSeriesSplit(4, gap=3)),
        ({"cv": list(model_selection.RepeatedKFold(n_repeats=3, random_state=0).split(GROUPS))}, None),
    ],
)
def test_folds_equal_a_refit_loop(ours, splitter):
    X, y, fit, _ = glm_case("gaussian")
    pairs = list(splitter.split(X, y, ours.get("groups"))) if splitter else ours["cv"]
    table = np.ma.array(np.zeros((len(pairs), N)), mask=True)
    for row, (train, test) in enumerate(pairs):
        table[row, test] = LinearRegression().fit(X[train], y[train]).predict(X[test])
    result = hoij.cross_validate(fit, tol=1e-7, **ours)
    assert_allclose(result.predictions, table.mean(axis=0).filled(np.nan), atol=1e-6)
    assert_allclose(result.losses, ((table - y) ** 2).mean(axis=0).filled(np.nan), atol=1e-6)


def test_r_squared_comes_from_pooled_predictions_and_auc_does_not():
    X, y, fit, solve = glm_case()
    x = with_intercept(X)
    eta = [x[i] @ solve(w, fit.theta) for i, w in enumerate(1 - np.eye(N))]
    predictions = hoij.cross_validate(fit).predictions
    assert metrics.r2_score(y, predictions) == pytest.approx(metrics.r2_score(y, scipy.special.expit(eta)), abs=1e-5)
    constant = hoij.cross_validate(hoij.fit(glm(X, y, "binomial", l2=1e12)))
    assert metrics.roc_auc_score(y, constant.predictions) == 0


def test_repeats_a_users_loss_and_a_paired_difference():
    _, y, fit, _ = glm_case("gaussian")
    options = {"cv": 5, "repeats": 3, "rng": 0, "loss": lambda prediction, y: jnp.abs(y - prediction)}
    first, second = (hoij.cross_validate(each, **options) for each in (fit, glm_case("gaussian", l2=50.0)[2]))
    assert len(first.refits.ok) == 15
    assert (
        np.all(first.losses >= np.abs(y - first.predictions) - 1e-12)
        and first.mean < 1.02 * np.abs(y - first.predictions).mean()
    )
    difference = first.compare(second)
    assert difference.mean / difference.standard_error == pytest.approx(
        scipy.stats.ttest_rel(first.losses, second.losses)[0]
    )


def test_a_score_needs_a_loss():
    x = np.arange(30.0)
    with pytest.raises(hoij.InputError, match="no loss"):
        hoij.cross_validate(mean_fit(x))
    result = hoij.cross_validate(mean_fit(x), loss=lambda mean, x: (x - mean) ** 2, tol=1e-8)
    assert result.predictions is None and result.mean == pytest.approx(x.var() * (30 / 29) ** 2)


def test_tune_equals_ridge_cv_and_compiles_once(compilations):
    X, y, _, _ = glm_case("gaussian")
    grid = np.array([30, 0.1, 3, 300, 1])
    ridge = RidgeCV(grid, store_cv_results=True).fit(X, y)
    result = hoij.tune(lambda l2: glm(X, y, "gaussian", l2=l2), grid=grid)
    assert_allclose(result.scores, ridge.cv_results_.mean(axis=0), rtol=1e-4)
    assert result.best == ridge.alpha_
    assert_allclose(result.fit.theta[1:], ridge.coef_)
    compilations.clear()
    searched = hoij.tune(lambda l2: glm(X, y, "gaussian", l2=l2), bounds=(1e-2, 1e3))
    assert not compilations
    assert searched.best == pytest.approx(RidgeCV(np.geomspace(1e-2, 1e3, 2000)).fit(X, y).alpha_, rel=0.05)


def test_tune_skips_values_with_no_fit():
    X, y, _, _ = glm_case("gaussian")
    with pytest.warns(hoij.AccuracyWarning, match="no fit at 0"):
        result = hoij.tune(lambda l2: glm(X[:, [0, 0, 1]], y, "gaussian", l2=l2), grid=[0, 1])
    assert result.best == 1 and np.isnan(result.scores[0])


def test_most_influential_matches_exhaustive_search():
    _, _, fit, solve = glm_case()
    target = fit.theta[1] + standard_errors(fit)[1]
    result = hoij.most_influential(fit, lambda theta: theta[1], target=target)

    def without(rows):
        return solve(1.0 - np.isin(np.arange(N), rows), fit.theta)[1]

    assert result.found and result.value > target
    assert result.value == pytest.approx(without(result.rows), abs=1e-6)
    candidates = np.argsort(hoij.influence(fit)[:, 1])[:10]
    assert all(without(rows) < target for rows in itertools.combinations(candidates, len(result.rows) - 1))


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize(("count", "place", "spread"), [(1, 1e6, 1), (6, 25, 0.5), (6, 1, 1e-4)])
def test_most_influential_sees_rows_of_high_leverage(count, place, spread, form):
    rng = np.random.default_rng(0)
    x, y = rng.normal(0, spread, N), rng.normal(size=N)
    y -= x / spread
    x[:count], y[:count] = place * rng.normal(1, 0.02, count), y[:count] + 20 + place
    result = hoij.most_influential(hoij.fit(glm(form(x[:, None]), y, "gaussian")), lambda theta: theta[1])
    assert sorted(result.rows) == list(range(count))
    assert result.value == pytest.approx(np.polyfit(x[count:], y[count:], 1)[0], rel=1e-5)


def test_most_influential_puts_back_the_rows_that_it_does_not_need():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, N))
    y -= x / 5
    x[:8], y[:8] = 15, 10  # Each of these hides the others, so other rows go first.
    result = hoij.most_influential(hoij.fit(glm(x, y, "gaussian")), lambda theta: theta[1])
    assert sorted(result.rows) == list(range(8))


def test_a_tie_with_the_target_is_not_past_it():
    x = np.append([0.7, 0.7, 0.1, -0.1], np.tile([0.1, -0.1], 13))
    for sign in (1, -1):
        assert len(hoij.most_influential(mean_fit(sign * x), lambda mean: mean).rows) == 3


def test_most_influential_admits_defeat():
    with pytest.warns(hoij.AccuracyWarning, match="No set"):
        result = hoij.most_influential(mean_fit(1 + np.arange(30.0)), lambda mean: mean)
    assert not result.found and not len(result.rows)


@pytest.mark.parametrize("family", ["binomial", "poisson", "gaussian", "gamma"])
def test_criteria_are_near_aic_for_a_true_model(family):
    X, y, fit, _ = glm_case(family, n=2000)
    if family == "gamma":
        mean = np.exp(with_intercept(X) @ fit.theta)
        likelihood = -scipy.optimize.minimize_scalar(
            lambda a: -scipy.stats.gamma.logpdf(y, a, scale=mean / a).sum(), (1, 3)
        ).fun
    else:
        likelihood = sm.GLM(y, with_intercept(X), getattr(sm.families, family.title())()).fit().llf
    result, parameters = hoij.information_criteria(fit), 4 + (family in ("gaussian", "gamma"))
    assert result.log_likelihood == pytest.approx(likelihood)
    assert result.gic == pytest.approx(2 * parameters - 2 * likelihood, abs=1)
    assert result.eic == pytest.approx(result.gic, abs=4 * result.eic_standard_error)


def test_criteria_of_successes_and_failures_use_the_binomial_likelihood():
    X, rng = glm_case()[0], np.random.default_rng(0)
    successes = rng.binomial(trials := rng.integers(1, 30, N), scipy.special.expit(X[:, 0]))
    counts = np.column_stack([successes, trials - successes])
    theirs, fit = sm.GLM(counts, with_intercept(X), sm.families.Binomial()).fit(), hoij.fit(glm(X, counts, "binomial"))
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert hoij.information_criteria(each, n_resamples=20).log_likelihood == pytest.approx(theirs.llf)
    with pytest.warns(hoij.AccuracyWarning, match="`sample_weight` multiplies"):
        doubled = hoij.information_criteria(hoij.fit(glm(X, counts, "binomial", sample_weight=[2] * N)), n_resamples=20)
    assert doubled.log_likelihood == pytest.approx(2 * theirs.llf)
