import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingRegressor, RandomForestClassifier, RandomForestRegressor
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

from hoij import InputError, ensemble
from tests.helpers import N, glm_case

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_forests_whose_resamples_do_not_tell_all_are_refused():
    X, y, _, _ = glm_case()
    with pytest.raises(InputError, match="balanced_subsample"):
        ensemble.forest_variance(RandomForestClassifier(5, class_weight="balanced").fit(X, y), X)
    grown = RandomForestRegressor(5, warm_start=True, random_state=0).fit(X[:80], y[:80])
    same_rows = ensemble.forest_variance(grown.set_params(n_estimators=10).fit(X[:80], y[:80]), X)
    at_once = ensemble.forest_variance(RandomForestRegressor(10, random_state=0).fit(X[:80], y[:80]), X)
    assert_allclose(same_rows.raw, at_once.raw)
    with pytest.raises(InputError, match="warm_start"):
        ensemble.forest_variance(grown.set_params(n_estimators=15).fit(X, y), X)


def test_subsamples_count_only_the_rows_that_can_be_drawn():
    X, y, _, _ = glm_case("gaussian")
    weight = 1.0 * (np.arange(N) % 2 == 0)
    bagging = BaggingRegressor(LinearRegression(), 50, max_samples=30, bootstrap=False, random_state=0).fit(
        X, y, weight
    )
    if not hasattr(bagging, "_sample_weight"):
        pytest.skip("This scikit-learn draws rows whatever their weight.")
    counts = np.stack([np.bincount(rows // 2, minlength=N // 2) for rows in bagging.estimators_samples_])
    expected = ensemble.variance([base.predict(X[:5]) for base in bagging.estimators_], counts)
    assert_allclose(ensemble.forest_variance(bagging, X[:5]).raw, expected.raw)


def test_whatever_can_be_predicted_has_a_variance():
    X, y, _, _ = glm_case("gaussian")
    frame = pd.DataFrame(X, columns=list("abc")).astype("Float64").mask(X > 1.5)
    forest = RandomForestRegressor(10, random_state=0).fit(frame, y)
    assert_allclose(ensemble.forest_variance(forest, frame).estimate, forest.predict(frame))
    frame = pd.DataFrame({"a": X[:, 0], "kind": np.where(X[:, 1] > 0, "up", "down")})
    pipeline = make_pipeline(
        make_column_transformer((OneHotEncoder(), [1]), remainder="passthrough"), LinearRegression()
    )
    bagging = BaggingRegressor(pipeline, 10, random_state=0).fit(frame, y)
    assert_allclose(ensemble.forest_variance(bagging, frame).estimate, bagging.predict(frame))
