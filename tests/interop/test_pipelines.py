import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import linear_model as lm
from sklearn import preprocessing as pre
from sklearn.base import BaseEstimator, TransformerMixin, clone
from sklearn.compose import ColumnTransformer, make_column_transformer
from sklearn.decomposition import PCA
from sklearn.feature_selection import SelectFromModel, SelectKBest, f_regression
from sklearn.impute import SimpleImputer
from sklearn.model_selection import GridSearchCV, KFold, LeaveOneOut, cross_val_predict
from sklearn.pipeline import make_pipeline, make_union

import hoij
from tests.helpers import resamples

N = 48
RNG = np.random.default_rng(0)
X = RNG.standard_t(3, (N, 5)) * [1, 30, 0.01, 1, 5] + [0, 200, 0, -3, 0]
SIGNAL = pre.scale(X) @ [1, -1, 0.5, 0, 0] + RNG.standard_normal(N)
Y = {
    "gaussian": SIGNAL,
    "binomial": SIGNAL > 0.5,
    "classes": np.array(["a", "b", "c"])[np.digitize(SIGNAL, [-1, 0.5])],
    "poisson": RNG.poisson(np.exp(SIGNAL / 3)),
}
WEIGHT = RNG.uniform(0.5, 2, N)
FRAME = pd.DataFrame(X, columns=list("abcde")).assign(town=RNG.choice(["north", "south", "west"], N), note="unused")
NEWTON, DESCENT = {"solver": "newton-cholesky", "tol": 1e-12}, {"tol": 1e-13, "max_iter": 10**6}


def l1_logistic(**options):
    spelling = {"penalty": "l1"} if getattr(lm.LogisticRegression(), "penalty", "") == "l2" else {"l1_ratio": 1}
    return lm.LogisticRegression(C=0.5, random_state=0, **spelling, **options)


def scaled(estimator, **options):
    return make_pipeline(pre.StandardScaler(**options), estimator)


def by_column(estimator, **options):
    numbers = make_pipeline(pre.PolynomialFeatures(2, include_bias=False), pre.StandardScaler())
    parts = [("wide", numbers, ["b", "a"]), ("raw", "passthrough", ["d"]), ("town", pre.OneHotEncoder(), ["town"])]
    return make_pipeline(ColumnTransformer([*parts, ("e", pre.StandardScaler(), ["e"])], **options), estimator)


def predict(pipeline, X):
    found = pipeline.predict_proba(X) if hasattr(pipeline, "predict_proba") else pipeline.predict(X)
    return found[:, 1] if found.shape[1:] == (2,) else found


def assert_same_held_out(pipeline, X, y, cv=None, atol=1e-6, params=None, **options):
    params, splitter = params or {}, cv or LeaveOneOut()
    method = "predict_proba" if hasattr(pipeline, "predict_proba") else "predict"
    expected = cross_val_predict(pipeline, X, y, cv=splitter, method=method, params=params)
    fit = hoij.from_sklearn(fitted := clone(pipeline).fit(X, y, **params), X, y, **options)
    found = hoij.cross_validate(fit, cv=cv, tol=1e-6).predictions
    assert_allclose(found, expected[:, 1] if expected.shape[1:] == (2,) else expected, atol=atol)
    assert_allclose(fit.predict(X), predict(fitted, X), atol=atol)
    return fit


MODELS = [
    (lm.Ridge(20.0), "gaussian"),
    (lm.Lasso(0.15, **DESCENT), "gaussian"),
    (lm.ElasticNet(0.3, **DESCENT), "gaussian"),
    (lm.LogisticRegression(C=0.3, **NEWTON), "binomial"),
    (lm.LogisticRegression(C=0.3, class_weight="balanced", **NEWTON), "binomial"),
    (lm.LogisticRegression(C=0.3, **NEWTON), "classes"),
    (lm.PoissonRegressor(alpha=0.5, **NEWTON), "poisson"),
]


@pytest.mark.parametrize(("estimator", "family"), MODELS)
def test_each_refit_fits_the_scaler_again(estimator, family):
    fit = assert_same_held_out(scaled(estimator), X, Y[family])
    held = hoij.from_sklearn(scaled(clone(estimator)).fit(X, Y[family]), X, Y[family], preprocessing="fixed")
    assert_allclose(held.theta, fit.theta, atol=1e-9)


@pytest.mark.parametrize(("estimator", "family"), MODELS[:4] + MODELS[5:6])
def test_resamples_meet_the_contract_and_the_series_has_their_slope(estimator, family):
    y, pipeline = Y[family], scaled(estimator)
    fit, weights = hoij.from_sklearn(clone(pipeline).fit(X, y), X, y), resamples(N, 6)
    refits = hoij.refit(fit, weights, tol=1e-7)
    for w, theta in zip(weights.astype(int), refits.theta, strict=True):
        again = clone(pipeline).fit(np.repeat(X, w, axis=0), np.repeat(y, w))
        assert_allclose(fit.predictor(X)(theta), predict(again, X), atol=1e-6)
    nudge = 1e-4 * (weights[:1] - 1)
    slope = np.subtract(*hoij.refit(fit, 1 + np.vstack([nudge, -nudge]), tol=1e-7).theta) / 2
    assert_allclose(nudge @ hoij.influence(fit).reshape(N, -1), slope.reshape(1, -1), atol=1e-9)
    assert_allclose(hoij.refit(fit, 1 + nudge, order=1).theta[0], fit.theta + slope, atol=1e-9)


@pytest.mark.parametrize(("estimator", "family"), MODELS[:2] + MODELS[5:6])
def test_columns_are_encoded_and_scaled_apart(estimator, family):
    pipeline = by_column(estimator, transformer_weights={"e": 3.0})
    fit = assert_same_held_out(pipeline, FRAME, Y[family])
    assert fit.names[1].endswith("wide__b")


@pytest.mark.parametrize("weighs_scaler", [False, True])
def test_the_scaler_has_weights_only_if_it_was_given_them(weighs_scaler):
    params = {"elasticnet__sample_weight": WEIGHT} | (
        {"standardscaler__sample_weight": WEIGHT} if weighs_scaler else {}
    )
    assert_same_held_out(scaled(MODELS[2][0]), X, SIGNAL, params=params, sample_weight=WEIGHT)


def test_what_a_scaler_rules_out_names_the_scaler():
    fit = hoij.from_sklearn(scaled(lm.Ridge()).fit(X, SIGNAL), X, SIGNAL)
    for call in (hoij.information_criteria, lambda fit: hoij.bootstrap(fit, scheme="smoothed")):
        with pytest.raises(hoij.InputError, match="with a StandardScaler"):
            call(fit)


def test_balanced_classes_by_folds():
    pipeline = scaled(lm.LogisticRegression(C=0.3, class_weight="balanced", **NEWTON))
    assert_same_held_out(pipeline, X, Y["classes"], cv=KFold(4))


@pytest.mark.parametrize(("estimator", "family"), MODELS[:2] + MODELS[3:4] + MODELS[5:6])
def test_columns_that_one_row_makes(estimator, family):
    """Without that row the first is constant, the second has a millionth of its spread, and the third never has any."""
    x, row = X.copy(), np.argmax(np.abs(SIGNAL))
    x[:, 2], x[row, 2], x[0, 3], x[:, 4] = 0.1, 7.0, 1e6, 3.0
    expected = cross_val_predict(
        scaled(estimator), x, Y[family], cv=LeaveOneOut(), method="predict" if family == "gaussian" else "predict_proba"
    )
    fit = hoij.from_sklearn(scaled(clone(estimator)).fit(x, Y[family]), x, Y[family])
    # A smaller `tol` would warn: without row 0, the bound on rounding is about 3e-4, and varies with the processor.
    found = hoij.cross_validate(fit).predictions
    assert_allclose(found, expected[:, 1] if family == "binomial" else expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize("estimator", [lm.Ridge(30.0), lm.Lasso(0.2, **DESCENT)])
def test_more_columns_than_rows(estimator):
    wide = np.hstack([X, np.random.default_rng(1).standard_t(3, (N, 400))])
    assert_same_held_out(scaled(estimator), wide, SIGNAL)


def test_sparse_counts_that_are_scaled_and_not_centred():
    counts = sparse.csr_array(np.random.default_rng(1).poisson(0.08, (N, 1200)).astype(float))
    assert_same_held_out(scaled(lm.Lasso(0.25, **DESCENT), with_mean=False), counts[:, counts.sum(axis=0) > 3], SIGNAL)
    assert_same_held_out(scaled(lm.Ridge(300.0, tol=1e-13), with_mean=False), counts, SIGNAL, cv=KFold(4))


@pytest.mark.parametrize(
    ("estimator", "family"),
    [
        (lm.Ridge(5.0, fit_intercept=False), "gaussian"),
        (l1_logistic(solver="liblinear", tol=1e-10, max_iter=10**5), "binomial"),
    ],
)
def test_with_no_free_intercept_a_scaler_may_scale_but_not_centre(estimator, family):
    x = np.column_stack([X[:, [0, 2, 4]], 4.0 * (np.arange(N) > 0)])
    assert_same_held_out(scaled(estimator, with_mean=False), x, Y[family], atol=1e-5)
    with pytest.raises(hoij.InputError, match=r"centres each refit.*with_mean=False"):
        hoij.from_sklearn(scaled(estimator).fit(X, Y[family]), X, Y[family])


@pytest.mark.parametrize(
    ("estimator", "family"),
    [(lm.LinearRegression(), "gaussian"), (lm.PoissonRegressor(alpha=0, tol=1e-12, max_iter=10**4), "poisson")],
)
def test_dependent_columns_of_encoders_need_no_penalty(estimator, family):
    front = make_column_transformer((pre.PolynomialFeatures(), ["a"]), (pre.OneHotEncoder(), ["town"]))
    fit = assert_same_held_out(make_pipeline(front, estimator), FRAME, Y[family], atol=1e-5)
    assert_allclose(pickle.loads(pickle.dumps(fit)).theta, fit.theta)


def test_nested_pipelines_unions_and_searches():
    front = make_union(pre.StandardScaler(), pre.FunctionTransformer(np.tanh, feature_names_out="one-to-one"))
    pipeline = make_pipeline(make_pipeline("passthrough", front), make_pipeline(lm.Ridge()))
    search = GridSearchCV(pipeline, {"pipeline-2__ridge__alpha": [0.1, 10, 1000]}).fit(X, SIGNAL)
    expected = assert_same_held_out(search.best_estimator_, X, SIGNAL)
    assert_array_equal(hoij.from_sklearn(search, X, SIGNAL).theta, expected.theta)
    with pytest.raises(hoij.InputError, match="refit=True"):
        hoij.from_sklearn(search.set_params(refit=False).__sklearn_clone__().fit(X, SIGNAL), X, SIGNAL)


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([PCA(3)], "PCA would be fitted again"),
        ([pre.MinMaxScaler()], "MinMaxScaler"),
        ([SimpleImputer()], r"SimpleImputer \(with strategy='mean'\)"),
        ([pre.SplineTransformer()], "knots='uniform'"),
        ([make_column_transformer((pre.RobustScaler(), [0, 1]))], "RobustScaler"),
        ([pre.StandardScaler(), pre.PolynomialFeatures()], "PolynomialFeatures comes after a StandardScaler"),
        ([pre.FunctionTransformer(lambda x: x - x.mean(axis=0))], "depends on the other rows"),
    ],
)
def test_other_steps_are_refused_by_name_unless_held_fixed(steps, message):
    pipeline = make_pipeline(*steps, lm.Ridge()).fit(X, SIGNAL)
    with pytest.raises(hoij.InputError, match=f"{message}.*preprocessing='fixed'"):
        hoij.from_sklearn(pipeline, X, SIGNAL)
    fit = hoij.from_sklearn(pipeline, X, SIGNAL, preprocessing="fixed")
    expected = lm.RidgeCV([1.0], store_cv_results=True).fit(pipeline[:-1].transform(X), SIGNAL).cv_results_[:, 0]
    assert_allclose((hoij.cross_validate(fit, tol=1e-6).predictions - SIGNAL) ** 2, expected, rtol=1e-4, atol=1e-6)


class BestColumn(TransformerMixin, BaseEstimator):
    def fit(self, X, y=None):
        self.best_ = np.argmax(np.abs(y @ X))
        return self

    def transform(self, X):
        return X[:, [self.best_]]


@pytest.mark.parametrize("step", [SelectKBest(f_regression, k=2), SelectFromModel(lm.Ridge()), BestColumn()])
def test_a_fixed_step_that_saw_the_response_warns(step):
    with pytest.warns(hoij.AccuracyWarning, match=f"{type(step).__name__} was fitted to `y`"):
        hoij.from_sklearn(make_pipeline(step, lm.Ridge()).fit(X, SIGNAL), X, SIGNAL, preprocessing="fixed")


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_a_target_encoder_gives_the_features_that_the_model_was_fitted_on():
    front = make_column_transformer((pre.TargetEncoder(random_state=0), ["town"]), ("passthrough", ["a"]))
    pipeline = make_pipeline(front, lm.Ridge()).fit(FRAME, SIGNAL)
    with pytest.warns(hoij.AccuracyWarning, match="TargetEncoder was fitted to `y`"):
        fit = hoij.from_sklearn(pipeline, FRAME, SIGNAL, preprocessing="fixed")
    assert_allclose(fit.predict(FRAME), pipeline.predict(FRAME))


def test_a_scaler_of_other_rows_is_not_refitted():
    pipeline = make_pipeline(scaler := pre.StandardScaler().fit(X[:30]), lm.Ridge().fit(scaler.transform(X), SIGNAL))
    with pytest.raises(hoij.InputError, match="fitted on others"):
        hoij.from_sklearn(pipeline, X, SIGNAL)
    with pytest.raises(hoij.InputError, match="'refit', 'fixed'"):
        hoij.from_sklearn(pipeline, X, SIGNAL, preprocessing="frozen")


def test_new_rows_go_through_the_fitted_steps():
    pipeline = by_column(lm.Ridge()).fit(FRAME, SIGNAL)
    fit, new, expected = hoij.from_sklearn(pipeline, FRAME, SIGNAL), FRAME[:5], pipeline.predict(FRAME[:5])
    pipeline.fit(FRAME[:20], SIGNAL[:20])
    used = new[["town", "e", "d", "b", "a"]].assign(other=1)
    for each in (used, used.to_dict("list"), pl.from_pandas(used), new.to_numpy()):
        assert_allclose(fit.predict(each), expected)
    opened = pickle.loads(pickle.dumps(fit))
    assert_allclose(opened.predict(new), expected)
    assert_allclose(hoij.cross_validate(opened).predictions, hoij.cross_validate(fit).predictions)
    with pytest.raises(hoij.InputError, match="no column 'a'"):
        fit.predict(new.drop(columns="a"))
    with pytest.raises(hoij.InputError, match="east"):
        fit.predict(new.assign(town="east"))


def test_numbered_columns_are_matched_by_number_and_dropped_ones_are_not_needed():
    pipeline = scaled(lm.Ridge()).fit(numbered := pd.DataFrame(X), SIGNAL)
    fit = hoij.from_sklearn(pipeline, numbered, SIGNAL)
    for each in (numbered[[4, 3, 2, 1, 0]], numbered.to_dict("list"), X):
        assert_allclose(fit.predict(each), pipeline.predict(X))
    pipeline = make_pipeline(make_column_transformer(("drop", ["note"]), (pre.StandardScaler(), [0])), lm.Ridge())
    fit = hoij.from_sklearn(pipeline.fit(FRAME, SIGNAL), FRAME, SIGNAL)
    assert_allclose(fit.predict(FRAME[["a"]]), pipeline.predict(FRAME))


def test_steps_that_work_in_place_leave_the_data_alone():
    x = X.copy()
    fit = hoij.from_sklearn(scaled(lm.Ridge(), copy=False).fit(X.copy(), SIGNAL), x, SIGNAL)
    fit.predict(x)
    assert_array_equal(x, X)


@pytest.mark.parametrize(
    ("estimator", "family"),
    [(lm.Ridge(), "gaussian"), (lm.LogisticRegression(solver="liblinear", tol=1e-10), "binomial"), MODELS[5]],
)
def test_a_bare_estimator_predicts_frames_by_name_and_arrays_by_position(estimator, family):
    frame, y = pd.DataFrame(pre.scale(X), columns=list("abcde")), Y[family]
    for given in (frame, frame.to_numpy()):
        fit = hoij.from_sklearn(fitted := clone(estimator).fit(given, y), given, y)
        for each in (frame.to_numpy(), frame[list("edcba")] if given is frame else frame):
            assert_allclose(pickle.loads(pickle.dumps(fit)).predict(each), predict(fitted, given), atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*was fitted to `y`:hoij.AccuracyWarning")
def test_a_target_encoder_with_no_seed_has_its_folds_drawn_again():
    frame, y = FRAME[["town", "a"]], SIGNAL + 4 * (FRAME.town == "west")
    front = make_column_transformer((pre.TargetEncoder(), ["town"]), ("passthrough", ["a"]))
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(0)  # noqa: NPY002 (the folds that the adapter draws)
    expected = make_pipeline(clone(front), lm.Ridge()).fit(frame, y).predict(frame)
    pipeline = make_pipeline(front, lm.Ridge()).fit(frame, y)
    np.random.set_state(state)  # noqa: NPY002
    with pytest.warns(hoij.AccuracyWarning, match="drawn again"):
        assert_allclose(hoij.from_sklearn(pipeline, frame, y, preprocessing="fixed").predict(frame), expected)
    assert np.array_equal(np.random.get_state()[1], state[1])  # noqa: NPY002
    with pytest.raises(hoij.InputError, match="not the one that was fitted"):
        hoij.from_sklearn(pipeline, frame, -y, preprocessing="fixed")
