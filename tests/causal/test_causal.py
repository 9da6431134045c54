import numpy as np
import pytest
from delicatessen import MEstimator
from delicatessen.estimating_equations import ee_aipw, ee_gformula, ee_ipw
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.ensemble import RandomForestRegressor
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import KFold, LeaveOneOut

import hoij
from hoij import causal
from tests.helpers import resamples, standard_errors, with_intercept

LOGISTIC = LogisticRegression(C=np.inf, tol=1e-10, solver="newton-cholesky")


def study(n=150):
    rng = np.random.default_rng(0)
    X = rng.uniform(-1.5, 1.5, (n, 2))
    treated = 1.0 * (rng.random(n) < expit(X[:, 0]))
    return X, 2 * treated + 2 * X[:, 0] + treated * X[:, 1] + rng.normal(size=n), treated


@pytest.mark.parametrize("name", ["aipw", "ipw", "outcome_regression"])
def test_estimates_and_standard_errors_equal_delicatessen(name):
    X, y, a = study()
    x = with_intercept(X)
    arms = {key: np.hstack([x * (1 - t), x * t]) for key, t in (("X", a[:, None]), ("X1", 1), ("X0", 0))}
    psi, size = {
        "aipw": (lambda theta: ee_aipw(theta, y=y, A=a, W=x, **arms), 12),
        "ipw": (lambda theta: ee_ipw(theta, y=y, A=a, W=x), 6),
        "outcome_regression": (lambda theta: ee_gformula(theta, y=y, **arms), 9),
    }[name]
    expected = MEstimator(psi, np.zeros(size))
    expected.estimate()
    fit = hoij.fit(getattr(causal, name)(X, y, a))
    assert fit.names[0] == "effect"
    assert fit.theta["effect"] == pytest.approx(expected.theta[0])
    assert standard_errors(fit)[0] == pytest.approx(expected.variance[0, 0] ** 0.5, rel=1e-4)


def test_refits_estimate_the_nuisance_models_again():
    X, y, a = study()
    fit, weights = hoij.fit(causal.aipw(X, y, a)), resamples(150, 5)
    for w, effect in zip(weights, hoij.refit(fit, weights).theta["effect"], strict=True):
        rows = np.repeat(np.arange(150), w.astype(int))
        assert effect == pytest.approx(hoij.fit(causal.aipw(X[rows], y[rows], a[rows])).theta["effect"], abs=1e-4)


def test_aipw_survives_one_wrong_model():
    X, y, a = study(20_000)
    right, wrong = X[:, :1], X[:, 1:]
    for propensity, outcome in ((right, wrong), (wrong, right), (wrong, wrong)):
        fit = hoij.fit(causal.aipw(propensity, y, a, outcome_X=outcome))
        assert (abs(fit.theta["effect"] - 2) < 3 * standard_errors(fit)[0]) == (propensity is right or outcome is right)


def test_a_mean_with_missing_outcomes():
    X, y, seen = study()
    p, m = (
        clone(LOGISTIC).fit(X, seen).predict_proba(X)[:, 1],
        LinearRegression().fit(X[seen == 1], y[seen == 1]).predict(X),
    )
    data = X, np.where(seen, y, np.nan), seen
    assert hoij.fit(causal.aipw(*data, missing=True)).theta["effect"] == pytest.approx(np.mean(m + seen * (y - m) / p))
    assert hoij.fit(causal.ipw(*data, missing=True, normalize=True)).theta["effect"] == pytest.approx(
        np.average(y, weights=seen / p)
    )
    with pytest.raises(hoij.InputError, match="NaN"):
        causal.aipw(*data)


def test_overlap_is_checked_and_clipping_is_counted():
    X, y, a = study()
    stratum = np.column_stack([X[:, 0], (a == 0) & (np.arange(150) < 30)])
    for call in (lambda: hoij.fit(causal.aipw(stratum, y, a)), lambda: causal.dml(stratum, y, a)):
        with pytest.raises(hoij.FitError, match="overlap"):
            call()
    with pytest.warns(hoij.AccuracyWarning, match="Overlap is poor.*clip="):
        hoij.fit(causal.aipw(X, y, X[:, 0] + 0.2 * np.random.default_rng(0).logistic(size=150) > 0))
    p = clone(LOGISTIC).fit(X, a).predict_proba(X)[:, 1]
    clipped = np.clip(p, 0.25, 0.75)
    with pytest.warns(hoij.AccuracyWarning, match=f"{np.sum(p != clipped)} of 150 propensities were clipped"):
        fit = hoij.fit(causal.ipw(X, y, a, clip=0.25))
    assert fit.theta["effect"] == pytest.approx(np.mean(a * y / clipped - (1 - a) * y / (1 - clipped)))


def cross_fit(learner, X, target, rows, splitter):
    predictions = np.empty(len(X))
    for train, test in splitter.split(X):
        model = clone(learner).fit(X[train[rows[train]]], target[train[rows[train]]])
        predictions[test] = model.predict_proba(X[test])[:, 1] if learner is LOGISTIC else model.predict(X[test])
    return predictions


@pytest.mark.parametrize("how", ["leave one out", "problems in folds", "forests"])
def test_dml_equals_a_direct_computation(how):
    X, y, a = study()
    everyone, splitter = (
        np.ones(150, bool),
        LeaveOneOut() if how == "leave one out" else KFold(4, shuffle=True, random_state=0),
    )
    learner = RandomForestRegressor(10, random_state=0) if how == "forests" else LinearRegression()
    options = {"cv": None if how == "leave one out" else splitter}
    options |= {"outcome": learner, "propensity": LOGISTIC} if how == "forests" else {}
    p = cross_fit(LOGISTIC, X, a, everyone, splitter)
    m0, m1, m = (cross_fit(learner, X, y, rows, splitter) for rows in (a == 0, a == 1, everyone))

    scores = m1 - m0 + a * (y - m1) / p - (1 - a) * (y - m0) / (1 - p)
    result = causal.dml(X, y, a, **options)
    assert_allclose([result.estimate, result.standard_error], [scores.mean(), scores.std() / 150**0.5], atol=2e-5)
    assert_allclose(
        result.confidence_interval(), scores.mean() + np.array([-1.96, 1.96]) * result.standard_error, atol=1e-4
    )

    slope = (a - p) @ (y - m) / np.sum((a - p) ** 2)
    se = np.linalg.norm((y - m - slope * (a - p)) * (a - p)) / np.sum((a - p) ** 2)
    result = causal.dml(X, y, a, model="partially_linear", **options)
    assert_allclose([result.estimate, result.standard_error], [slope, se], atol=2e-5)


def test_a_users_orthogonal_moment():
    X, y, a = study()

    def covariance(theta, row):
        return (row["y"] - row["outcome"]) * (row["treatment"] - row["linear"]) - theta

    result = causal.dml(X, y, a, model="partially_linear", moment=covariance, nuisances={"linear": (None, a)})
    m, p = (cross_fit(LinearRegression(), X, target, np.ones(150, bool), LeaveOneOut()) for target in (y, a))
    assert result.estimate == pytest.approx(np.mean((y - m) * (a - p)), abs=1e-5)
    assert "leave-one-out" in repr(result)
