"""`from_sklearn` with L1 penalties, CV estimators, and sparse or wide X, against scikit-learn's own refits."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse, special
from sklearn import linear_model as lm
from sklearn.base import clone

import hoij
from tests.helpers import resamples

N, TALL, WIDE = 40, 6, 260
WEIGHT = np.random.default_rng(0).uniform(0.5, 2, N)
DESCENT = {"tol": 1e-13, "max_iter": 10**5}
NEWTON = {"solver": "newton-cg", "tol": 1e-11}
SAGA = {"solver": "saga", "tol": 1e-11, "max_iter": 10**5, "random_state": 0}
LIBLINEAR = {"solver": "liblinear", "tol": 1e-9, "max_iter": 1000, "random_state": 0}
PARAMETERS = lm.LogisticRegressionCV().get_params()

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(intercept_scaling|use_legacy_attributes|'scoring'|'penalty'|'Cs'|l1_ratios|multi_class):FutureWarning"
)


def logistic(l1_ratio=0.0, C=1.0, **options):
    if PARAMETERS.get("penalty") != "l2":
        return lm.LogisticRegression(C=C, l1_ratio=l1_ratio, **options)
    penalty = {0: "l2", 1: "l1"}.get(l1_ratio, "elasticnet")
    return lm.LogisticRegression(C=C, penalty=penalty, l1_ratio=l1_ratio % 1 or None, **options)


def logistic_cv(l1_ratios=(0.0,), **options):
    options = {"Cs": [0.3, 2.0], "cv": 3, "scoring": "neg_log_loss", **options}
    if PARAMETERS.get("penalty") != "l2":
        return lm.LogisticRegressionCV(l1_ratios=l1_ratios, **options)
    if len(l1_ratios) > 1:
        return lm.LogisticRegressionCV(penalty="elasticnet", l1_ratios=l1_ratios, **options)
    return lm.LogisticRegressionCV(penalty="l1" if l1_ratios[0] else "l2", **options)


@cache
def data(family, columns=TALL, form=np.asarray):
    rng = np.random.default_rng(1)
    X = rng.normal(0.3, 1, (N, columns)) * (rng.random((N, columns)) < 0.6)
    eta = X[:, :3] @ [1.5, -1.0, 0.5]
    noisy = eta + rng.normal(size=N)
    responses = {
        "gaussian": noisy + 2,
        "binomial": 1 * (noisy > 0.8),
        "classes": np.digitize(noisy, [-0.5, 0.6]),
        "poisson": rng.poisson(np.exp(eta / 2)),
        "gamma": rng.gamma(3, np.exp(eta / 2)),
    }
    return form(X), responses[family]


def theta_of(estimator):
    rows = np.atleast_2d(estimator.coef_)
    rows = np.column_stack([np.ravel(estimator.intercept_), rows]) if estimator.fit_intercept else rows
    return rows[0] if len(rows) == 1 else rows[1:] - rows[0]


def predicted(estimator, X):
    if not hasattr(estimator, "classes_"):
        return estimator.predict(X)
    return special.expit(estimator.decision_function(X)) if len(estimator.classes_) == 2 else estimator.predict_proba(X)


def adapted(estimator, X, y, **options):
    return hoij.from_sklearn(clone(estimator).fit(X, y, **options), X, y, **options)


def assert_refits(fit, estimator, X, y, weight=None):
    """Of a resample, whose rows are repeated, and of some dropped rows."""

    def on(rows):
        return clone(estimator).fit(X[rows], y[rows], **{} if weight is None else {"sample_weight": weight[rows]})

    counts = resamples(N, 1)
    refits = hoij.refit(fit, counts, tol=1e-6)
    assert refits.ok.all()
    assert_allclose(refits.theta[0], theta_of(on(np.repeat(np.arange(N), counts[0].astype(int)))), atol=2e-5)
    result = hoij.cross_validate(fit, tol=1e-6)
    assert result.refits.ok.all()
    for i in range(0, N, 10):
        expected = on(np.delete(np.arange(N), i))
        assert_allclose(result.predictions[i], predicted(expected, X[[i]])[0], atol=2e-5)
        assert_allclose(result.refits.theta[i], theta_of(expected), atol=2e-5)


CSR = sparse.csr_matrix
BALANCED = {"class_weight": "balanced"}
CASES = {
    "lasso": (lm.Lasso(0.1, **DESCENT), "gaussian", TALL, np.asarray),
    "wide sparse elastic net": (lm.ElasticNet(0.3, l1_ratio=0.7, **DESCENT), "gaussian", WIDE, CSR),
    "lasso through zero": (lm.Lasso(0.1, fit_intercept=False, **DESCENT), "gaussian", TALL, CSR),
    "sparse ridge": (lm.Ridge(2.0, tol=1e-12), "gaussian", TALL, CSR),
    "sparse least squares": (lm.LinearRegression(tol=1e-12), "gaussian", TALL, CSR),
    "sparse gamma": (lm.GammaRegressor(alpha=0.2, solver="newton-cholesky", tol=1e-11), "gamma", TALL, CSR),
    "wide poisson": (lm.PoissonRegressor(alpha=0.5, tol=1e-10), "poisson", WIDE, np.asarray),
    "balanced elastic net": (logistic(0.5, **BALANCED, **SAGA), "binomial", TALL, np.asarray),
    "liblinear": (logistic(1, intercept_scaling=3, class_weight={0: 2}, **LIBLINEAR), "binomial", TALL, np.asarray),
    "sparse balanced liblinear": (logistic(1, **BALANCED, **LIBLINEAR), "binomial", WIDE, CSR),
    "wide balanced": (logistic(intercept_scaling=0.5, **BALANCED, **LIBLINEAR), "binomial", WIDE, np.asarray),
    "sparse balanced classes": (logistic(**BALANCED, **NEWTON), "classes", TALL, CSR),
    "wide balanced classes": (logistic(**BALANCED, **NEWTON), "classes", WIDE, CSR),
}


@cache
def case(name):
    estimator, *problem = CASES[name]
    X, y = data(*problem)
    return adapted(estimator, X, y, sample_weight=WEIGHT), estimator, X, y


@pytest.mark.parametrize("name", CASES)
def test_refits_are_scikit_learns(name):
    assert_refits(*case(name), WEIGHT)


@pytest.mark.parametrize("name", ["lasso", "balanced elastic net", "sparse balanced classes"])
def test_derivatives_follow_the_penalty_and_the_class_weights(name):
    fit, estimator, X, y = case(name)
    direction = np.random.default_rng(2).uniform(-1, 1, N)

    def along(step):
        return theta_of(clone(estimator).fit(X, y, sample_weight=WEIGHT * (1 + step * direction)))

    influence = hoij.influence(fit)
    assert_allclose(direction @ influence, np.ravel(along(1e-2) - along(-1e-2)) / 2e-2, atol=1e-4)
    assert_allclose(hoij.covariance(fit), np.cov(influence.T, bias=True) * N, atol=1e-10)
    exact = along(0.05)
    errors = [np.abs(hoij.taylor(fit, 1 + 0.05 * direction, order) - exact).max() for order in (1, 2)]
    assert errors[1] < errors[0] / 10


def test_a_wide_problem_is_the_same_in_its_own_coordinates():
    fit = case("wide poisson")[0]
    plain = hoij.fit(fit._problem._recipe.reduction.plain())
    assert_allclose(plain.theta, fit.theta, atol=1e-8)
    assert_allclose(hoij.influence(plain), hoij.influence(fit), atol=1e-8)


@pytest.mark.parametrize("name", ["lasso", "liblinear", "sparse balanced liblinear", "wide poisson", "wide balanced"])
def test_fits_are_stored(name):
    fit = case(name)[0]
    opened = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(fit))))
    assert opened.names == fit.names
    assert_allclose(hoij.influence(opened), hoij.influence(fit), atol=1e-8)


def test_a_problem_stored_without_the_optional_arguments_opens():
    fit = case("sparse gamma")[0]
    state, problem = fit._problem.__getstate__(), object.__new__(hoij.Problem)
    for name in ("l1", "mean_loss", "intercept_scaling"):
        del state["arguments"][name]
    problem.__setstate__(state)
    assert_allclose(hoij.influence(hoij.fit(problem)), hoij.influence(fit), atol=1e-8)


@pytest.mark.parametrize(
    ("estimator", "at_penalty"),
    [
        (lm.LassoCV(cv=3), lambda cv: lm.Lasso(cv.alpha_, **DESCENT)),
        (lm.LassoLarsCV(cv=3), lambda cv: lm.LassoLars(cv.alpha_)),
        (lm.LassoLars(0.1), clone),
        (lm.RidgeCV([0.3, 3.0]), lambda cv: lm.Ridge(cv.alpha_)),
        (lm.ElasticNetCV(l1_ratio=[0.3, 0.8]), lambda cv: lm.ElasticNet(cv.alpha_, l1_ratio=cv.l1_ratio_, **DESCENT)),
    ],
)
def test_regressors_at_their_penalty(estimator, at_penalty):
    X, y = data("gaussian")
    estimator = clone(estimator).fit(X, y)
    assert_refits(hoij.from_sklearn(estimator, X, y), at_penalty(estimator), X, y)
    with pytest.raises(hoij.InputError, match="not the one that was fitted"):
        hoij.from_sklearn(estimator, X, y + X[:, 1])


@pytest.mark.parametrize("legacy", [True, False] if "use_legacy_attributes" in PARAMETERS else [None])
@pytest.mark.parametrize(
    ("l1_ratios", "options", "family"),
    [
        ((0.0,), NEWTON | BALANCED, "classes"),
        ((0.2, 0.7), SAGA, "binomial"),
        ((1.0,), LIBLINEAR | {"intercept_scaling": 3}, "binomial"),
    ],
)
def test_logistic_regression_at_its_chosen_penalty(l1_ratios, options, family, legacy):
    X, y = data(family, TALL, CSR if family == "classes" else np.asarray)
    estimator = logistic_cv(l1_ratios, **options, **{} if legacy is None else {"use_legacy_attributes": legacy})
    fit = hoij.from_sklearn(estimator.fit(X, y, WEIGHT), X, y, sample_weight=WEIGHT)
    assert_allclose(fit.theta, theta_of(estimator), atol=1e-5)
    with pytest.raises(hoij.InputError, match="not the one that was fitted"):
        hoij.from_sklearn(estimator, X, y[::-1], sample_weight=WEIGHT)


@pytest.mark.parametrize(
    ("estimator", "family"),
    [
        (lm.Lasso(0.1), "gaussian"),
        (lm.Lasso(0.1, selection="random", random_state=1), "gaussian"),
        (lm.Ridge(), "gaussian"),
        (lm.PoissonRegressor(), "poisson"),
        (logistic(1, solver="liblinear", random_state=1), "binomial"),
        (logistic(0.5, solver="saga", max_iter=10**4, random_state=1), "binomial"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*stopped early:hoij.AccuracyWarning")
def test_default_tolerances_are_accepted_and_other_data_is_not(estimator, family):
    X, y = data(family, WIDE, CSR)
    X = X.astype(np.float32)
    hoij.from_sklearn(estimator := clone(estimator).fit(X, y), X, y)
    with pytest.raises(hoij.InputError, match="not the one that was fitted"):
        hoij.from_sklearn(estimator, X, y[::-1])


@pytest.mark.parametrize("warm_start", [False, True])
def test_a_loose_lasso_with_another_support_is_declared(warm_start):
    X, y = data("gaussian", WIDE)
    estimator = lm.Lasso(0.3, tol=0.1, warm_start=warm_start).fit(X, y).set_params(alpha=0.1).fit(X, y)
    with pytest.warns(hoij.AccuracyWarning, match="stopped early"):
        fit = hoij.from_sklearn(estimator, X, y)
    assert np.any((fit.theta != 0) != (theta_of(estimator) != 0))
    assert_array_equal(fit.theta != 0, theta_of(lm.Lasso(0.1, **DESCENT).fit(X, y)) != 0)


def test_other_data_is_refused_in_any_units():
    X, y = data("gaussian")
    with pytest.raises(hoij.InputError, match="not the one that was fitted"):
        hoij.from_sklearn(lm.Lasso(1e-7).fit(X, y / 1e6), X, y[::-1] / 1e6)


def test_another_of_many_solutions_is_no_gap():
    X, y = data("binomial")
    with pytest.warns(hoij.AccuracyWarning, match="not unique") as caught:
        adapted(logistic(1, **SAGA), np.column_stack([X, X[:, 0]]), y)
    assert not any("stopped early" in str(warning.message) for warning in caught)


def test_liblinears_intercept_is_named_and_is_not_data():
    X, y = data("binomial")
    fit = adapted(logistic(**LIBLINEAR), pd.DataFrame(X, columns=list("abcdef")), y)
    assert fit.names == ("intercept", *"abcdef")
    assert [column.name for column in fit._problem._recipe.columns] == [*"abcdef", "response"]


@pytest.mark.parametrize(
    ("estimator", "family", "message"),
    [
        (logistic(1, **SAGA), "classes", "3 classes and an L1 penalty.*binary"),
        (logistic_cv(refit=False), "binomial", "average over the folds.*refit=True"),
        (lm.Lasso(positive=True), "gaussian", "bound"),
        (lm.LassoLars(jitter=0.1, random_state=0), "gaussian", "noise"),
        (lm.MultiTaskLasso(), "two", "group penalty"),
        (lm.Lasso(), "two", "several targets"),
        (lm.RidgeCV(alpha_per_target=True), "two", "several targets"),
    ],
)
def test_refusals_give_their_cause(estimator, family, message):
    X, y = data("gaussian" if family == "two" else family)
    with pytest.raises(hoij.InputError, match=message):
        adapted(estimator, X, np.column_stack([y, y**2]) if family == "two" else y)


@pytest.mark.skipif("multi_class" not in PARAMETERS, reason="scikit-learn 1.8 removed `multi_class`.")
def test_other_ways_with_classes_are_refused():
    for options, family, message in (
        ({"multi_class": "ovr"}, "classes", "against the rest"),
        ({"multi_class": "multinomial"}, "binomial", "half the log odds"),
    ):
        with pytest.raises(hoij.InputError, match=message):
            adapted(logistic(**options), *data(family))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(
    ("estimator", "family", "l2"),
    [
        (lm.LinearRegression(), "gaussian", 0),
        (lm.Ridge(2.0), "gaussian", 2),
        (logistic(solver="liblinear"), "binomial", 1),
    ],
)
def test_a_solver_that_stalls_on_a_large_sparse_design_is_accepted(estimator, family, l2, monkeypatch):
    monkeypatch.setattr("hoij._interop.tighter.BLOCK_VALUES", 0)
    X, y = data(family)
    X = X * [1, 1, 1, 1, 1, 1e9]
    with pytest.warns(hoij.AccuracyWarning, match="ill conditioned"):
        fit = adapted(estimator, CSR(X), y)
    eta, penalised = fit.theta[0] + X @ fit.theta[1:], np.append(family == "binomial", np.ones(TALL))
    residuals = (eta if family == "gaussian" else special.expit(eta)) - y
    gradient = np.append(residuals.sum(), residuals @ X) + l2 * penalised * fit.theta
    assert_allclose(gradient / np.append(1, X.std(axis=0)), 0, atol=1e-8)
