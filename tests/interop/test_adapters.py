import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as lm
from sklearn.base import clone
from sklearn.model_selection import KFold, StratifiedKFold, cross_val_predict

import hoij
from hoij._interop import estimators, statsmodels, tighter
from tests.helpers import N, glm_case, standard_errors, with_intercept

WEIGHT = np.random.default_rng(0).uniform(0.5, 2, N)
TIGHT = {"solver": "newton-cholesky", "tol": 1e-12}


def data(family):
    X, y, _, _ = glm_case("gaussian" if family == "classes" else family)
    return X, np.array(["a", "b", "c"])[np.digitize(y, [-1, 0.5])] if family == "classes" else y


@pytest.mark.parametrize(
    ("estimator", "family", "weighted"),
    [
        (lm.LinearRegression(), "gaussian", False),
        (lm.Ridge(7.0, fit_intercept=False), "gaussian", True),
        (lm.LogisticRegression(C=0.3, **TIGHT), "binomial", False),
        (lm.LogisticRegression(C=np.inf, class_weight={0: 3}, **TIGHT), "binomial", True),
        (lm.LogisticRegression(C=0.3, class_weight="balanced", **TIGHT), "binomial", True),
        (lm.LogisticRegression(C=0.3, **TIGHT), "classes", True),
        (lm.LogisticRegression(C=0.3, class_weight="balanced", **TIGHT), "classes", False),
        (lm.PoissonRegressor(alpha=0.5, **TIGHT), "poisson", True),
        (lm.GammaRegressor(alpha=0.5, **TIGHT), "gamma", False),
        (lm.TweedieRegressor(power=0, alpha=0.5, **TIGHT), "gaussian", True),
        (lm.TweedieRegressor(power=1, alpha=0.5, **TIGHT), "poisson", True),
        (lm.TweedieRegressor(power=2, link="log", alpha=0.5, **TIGHT), "gamma", False),
    ],
)
def test_predictions_equal_cross_val_predict(estimator, family, weighted):
    X, y = data(family)
    options = {"sample_weight": WEIGHT} if weighted else {}
    splitter = StratifiedKFold(4) if weighted and family == "classes" else KFold(4, shuffle=True, random_state=0)
    method = "predict_proba" if hasattr(estimator, "predict_proba") else "predict"
    expected = cross_val_predict(estimator, X, y, cv=splitter, method=method, params=options)
    fit = hoij.from_sklearn(clone(estimator).fit(X, y, **options), X, y, **options)
    found = hoij.cross_validate(fit, cv=splitter, tol=1e-6).predictions
    assert_allclose(found, expected[:, 1] if family == "binomial" else expected, atol=1e-6)


def test_the_penalty_in_whichever_spelling_is_current():
    X, y, fit, _ = glm_case(l2=2.0)
    estimator = lm.LogisticRegression()
    estimator.set_params(**{"alpha": 2.0} if "alpha" in estimator.get_params() else {"C": 0.5})
    assert_allclose(hoij.from_sklearn(estimator.fit(X, y), X, y).theta, fit.theta)


def test_default_solvers_are_polished_and_early_stops_declared():
    X, y, fit, _ = glm_case(l2=1.0)
    assert_allclose(hoij.from_sklearn(lm.LogisticRegression().fit(X, y), X, y).theta, fit.theta)
    with pytest.warns(hoij.AccuracyWarning, match="stopped early"):
        hoij.from_sklearn(lm.LogisticRegression(tol=0.1).fit(X, y), X, y)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda X, y: lm.Ridge(positive=True).fit(X, y), "bound"),
        (lambda X, y: lm.Ridge(), "not been fitted"),
        (lambda X, y: lm.HuberRegressor().fit(X, y), "not supported"),
        (lambda X, y: lm.TweedieRegressor(power=1.5).fit(X, y), "power 1.5 and the log link"),
        (lambda X, y: lm.TweedieRegressor(link="log").fit(X, y), "power 0 and the log link"),
        (lambda X, y: lm.Ridge().fit(X[:, :2], y), "features"),
        (lambda X, y: lm.Ridge().fit(X[1:], y[1:]), "not the one that was fitted"),
        (lambda X, y: lm.LogisticRegression().fit(X, y, WEIGHT), "sample_weight"),
    ],
)
def test_other_problems_are_refused(make, message):
    X, y = data("binomial")
    with pytest.raises(hoij.InputError, match=message):
        hoij.from_sklearn(make(X, y), X, y)


@pytest.mark.parametrize(
    ("make", "family"),
    [
        (sm.OLS, "gaussian"),
        (lambda y, x: sm.WLS(y, x, WEIGHT), "gaussian"),
        (lambda y, x: sm.Logit(y, x, offset=WEIGHT), "binomial"),
        (sm.Probit, "binomial"),
        (lambda y, x: sm.Poisson(y, x, offset=WEIGHT, exposure=WEIGHT), "poisson"),
        (lambda y, x: sm.GLM(y, x, sm.families.Poisson(), exposure=WEIGHT, var_weights=WEIGHT), "poisson"),
        (lambda y, x: sm.GLM(np.column_stack([y, 1 + y[::-1]]), x, sm.families.Binomial()), "poisson"),
        (lambda y, x: sm.GLM(y, x, sm.families.Gamma(sm.families.links.Log())), "gamma"),
    ],
)
@pytest.mark.filterwarnings("ignore:cov_type not fully supported")
def test_statsmodels_coefficients_and_robust_errors(make, family, capsys):
    X, y = data(family)
    results = make(y, with_intercept(X)).fit(cov_type="HC0")
    fit = hoij.from_statsmodels(results)
    assert_allclose(fit.theta, results.params, atol=1e-5)
    assert_allclose(standard_errors(fit), results.bse, rtol=1e-4)


def test_a_statsmodels_formula_with_missing_rows():
    X, y = data("gaussian")
    frame = pd.DataFrame(X, columns=list("abc")).assign(y=y, firm=np.arange(N) // 6)
    frame.loc[[4, 9], "a"] = np.nan
    results = smf.ols("y ~ a + b + c", frame).fit(cov_type="cluster", cov_kwds={"groups": frame.dropna()["firm"]})
    with pytest.warns(hoij.AccuracyWarning, match="cov_type='cluster'.*`groups=`"):
        fit = hoij.from_statsmodels(results)
    assert fit.names == tuple(results.params.index)
    assert_allclose(standard_errors(fit, groups=frame["firm"], kind="HC1"), results.bse)


def test_other_statsmodels_results_are_refused():
    X, y = data("gaussian")
    for results, message in (
        (sm.OLS(y, X).fit_regularized(alpha=0.1), "Regularized"),
        (sm.OLS(y, X).fit_regularized(alpha=0.1, refit=True), "fit_regularized"),
        (sm.GLM(y, X).fit_regularized(alpha=0.1, refit=True), "fit_regularized"),
        (sm.OLS(y, X), r"fit\(\)"),
        (sm.QuantReg(y, X).fit(), "QuantReg"),
    ):
        with pytest.raises(hoij.InputError, match=message):
            hoij.from_statsmodels(results)


def test_statsmodels_results_that_cannot_be_followed():
    X, y = data("poisson")
    for model in (sm.GLM(y, with_intercept(X), sm.families.Poisson()), sm.Poisson(y, with_intercept(X))):
        with pytest.raises(hoij.InputError, match="would drop the constraint"):
            hoij.from_statsmodels(model.fit_constrained("x1 = x2", **{"disp": 0} if type(model) is sm.Poisson else {}))
    (emptied := sm.OLS(y, X).fit()).remove_data()
    with pytest.raises(hoij.InputError, match="remove_data"):
        hoij.from_statsmodels(emptied)
    with pytest.warns(hoij.AccuracyWarning, match="cov_type='HAC'.*`lags=`"):
        hoij.from_statsmodels(sm.OLS(y, X).fit(cov_type="HAC", cov_kwds={"maxlags": 2}))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("method", ["lbfgs", "nm", "powell"])
def test_every_statsmodels_optimiser_is_accepted(method):
    X, y, expected, _ = glm_case()
    x = with_intercept(X * [1, 1e4, 1e-3])
    for model in (sm.Logit(y, x), sm.GLM(y, x, sm.families.Binomial())):
        fit = hoij.from_statsmodels(model.fit(method=method, maxiter=5000, disp=0))
        assert_allclose(fit.theta * [1, 1, 1e4, 1e-3], expected.theta)


@pytest.mark.filterwarnings("ignore::hoij.AccuracyWarning")
def test_every_honest_scikit_learn_fit_is_accepted():
    X, y = data("gaussian")
    shifted = (X + 300).astype(np.float32)
    for estimator in (lm.LinearRegression(), lm.Ridge(1e-9)):
        fit = hoij.from_sklearn(estimator.fit(shifted, y.astype(np.float32)), shifted, y.astype(np.float32))
        assert_allclose(fit.theta, np.linalg.lstsq(with_intercept(shifted.astype(float)), y)[0], rtol=1e-5)
    X, y = data("binomial")
    wide = X * [1, 30, 1] + 5
    saga = lm.LogisticRegression(solver="saga", tol=1e-3, max_iter=10**5).fit(wide, y)
    assert_allclose(
        hoij.from_sklearn(saga, wide, y).theta, hoij.fit(hoij.models.glm(wide, y, "binomial", l2=1.0)).theta
    )


def test_scikit_learns_own_columns_and_classes_are_followed():
    X, y, expected, _ = glm_case(l2=1.0)
    frame = pd.DataFrame(X, columns=list("abc"))
    status = pd.Series(pd.Categorical(np.where(y, "control", "case"), ["control", "case"]))
    fit = hoij.from_sklearn(lm.LogisticRegression().fit(frame, status), frame[["c", "a", "b"]], status)
    assert fit.names == ("intercept", "a", "b", "c")
    assert_allclose(fit.theta, expected.theta)


@pytest.mark.parametrize("cov_type", ["cluster-crv3", "cluster-jk", "of a later release"])
def test_any_covariance_but_the_independent_ones_warns(cov_type):
    X, y = data("gaussian")
    results = sm.OLS(y, with_intercept(X)).fit()
    results._results.cov_type = cov_type
    with pytest.warns(hoij.AccuracyWarning, match=f"{cov_type}.*`groups=`"):
        hoij.from_statsmodels(results)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize("options", [{}, {"max_iter": 2}, {"solver": "saga"}, {"solver": "liblinear"}])
@pytest.mark.parametrize("weight", [1.01, 4])
def test_a_misread_objective_is_refused(options, weight, monkeypatch):
    X, y = data("binomial")
    estimator = lm.LogisticRegression(class_weight={1: weight}, random_state=0, **options).fit(X, y)
    monkeypatch.setattr(estimators, "_class_weight", lambda _: None)
    with pytest.raises(hoij.InputError, match=r"tighter fit.* does not close"):
        hoij.from_sklearn(estimator, X, y)


def test_a_misread_statsmodels_objective_is_refused(monkeypatch):
    X, y = data("binomial")
    monkeypatch.setitem(statsmodels._MODELS, "Probit", ("binomial", "logit"))
    with pytest.raises(hoij.InputError, match=r"tighter fit.* does not close"):
        hoij.from_statsmodels(sm.Probit(y, with_intercept(X)).fit(method="bfgs", disp=0))


def test_a_loose_irls_fit_is_told_from_changed_data():
    X, y = data("poisson")
    model = sm.GLM(y, with_intercept(X), sm.families.Poisson())
    results = model.fit()
    with pytest.warns(hoij.AccuracyWarning, match="stopped early"):
        assert_allclose(hoij.from_statsmodels(model.fit(tol=1e4)).theta, results.params)
    model.exog[:, 1] *= 2
    with pytest.raises(hoij.InputError, match="may have changed"):
        hoij.from_statsmodels(results)


def test_class_weights_are_matched_to_labels_as_scikit_learn_does():
    X, y = data("binomial")
    labels, fitted = np.where(y, "1", "0"), 0
    for key in (1, "1"):
        try:
            estimator = lm.LogisticRegression(class_weight={key: 4}, **TIGHT).fit(X, labels)
        except ValueError:  # Each release takes one of these spellings.
            continue
        expected = hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0, sample_weight=1 + 3 * y))
        assert_allclose(hoij.from_sklearn(estimator, X, labels).theta, expected.theta)
        fitted += 1
    assert fitted


@pytest.mark.parametrize(("family", "label"), [("binomial", 0), ("classes", "b")])
def test_a_class_with_no_weight_is_named(family, label):
    X, y = data(family)
    with pytest.raises(hoij.InputError, match=f"leaves the class {label}.* no weight"):
        hoij.from_sklearn(lm.LogisticRegression(class_weight={label: 0}).fit(X, y), X, y)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
def test_a_cubic_in_calendar_years_gets_its_exact_fit():
    years = 1990.0 + np.arange(N) % 31
    y = data("gaussian")[1] + (years - 2005) ** 3 / 500
    with pytest.warns(hoij.AccuracyWarning, match="ill conditioned"):
        fit = hoij.from_statsmodels(sm.OLS(y, years[:, None] ** np.arange(4)).fit())
    assert_allclose(fit.theta, np.polynomial.Polynomial.fit(years, y, 3).convert().coef, rtol=1e-6)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_a_dummy_for_every_level(form):
    X, y = data("gaussian")
    X = np.column_stack([X[:, 0], np.arange(N) % 2, 1 - np.arange(N) % 2])
    estimator = lm.LinearRegression().fit(form(X), y)
    fit = hoij.from_sklearn(estimator, form(X), y)
    assert_allclose(fit.theta, np.append(estimator.intercept_, estimator.coef_), atol=1e-6)
    expected = cross_val_predict(estimator, X[:, :2], y, cv=KFold(4))
    assert_allclose(hoij.cross_validate(fit, cv=KFold(4), tol=1e-6).predictions, expected, atol=1e-6)


@pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")
@pytest.mark.parametrize("levels", ["pqr", "rpq"])
def test_an_unused_level_in_statsmodels(levels):
    X, y = data("gaussian")
    frame = pd.DataFrame({"a": X[:, 0], "y": y, "level": pd.Categorical(np.resize(["p", "q"], N), list(levels))})
    results = smf.ols("y ~ a + level", frame).fit(cov_type="HC0")
    fit = pickle.loads(pickle.dumps(hoij.from_statsmodels(results)))
    assert_allclose(fit.theta, results.params, atol=1e-10)
    assert_allclose(standard_errors(fit), results.bse, atol=1e-10)
    expected = smf.ols("y ~ a + level", frame[1:]).fit().params
    assert_allclose(hoij.refit(fit, 1 - np.eye(1, N), tol=1e-6).theta[0], expected, atol=1e-7)


def test_criteria_of_successes_and_failures_are_statsmodels():
    rng = np.random.default_rng(0)
    x, successes = sm.add_constant(rng.normal(size=(120, 3))), rng.binomial(9, 0.4, 120)
    results = sm.GLM(np.column_stack([successes, 9 - successes]), x, family=sm.families.Binomial()).fit()
    assert hoij.information_criteria(hoij.from_statsmodels(results)).log_likelihood == pytest.approx(results.llf)


@pytest.mark.parametrize("options", [{"C": 0.5}, {"C": np.inf}, {"C": 0.5, "fit_intercept": False}])
def test_a_tighter_multinomial_fit_stays_at_the_solution(options):
    X, y = data("classes")
    estimator = lm.LogisticRegression(**options, **TIGHT).fit(X, y)
    exact = estimators.theta_of(estimator)
    assert_allclose(next(tighter.tighter_fits(estimator, X, y, np.ones(N), exact)), exact, atol=1e-7)
