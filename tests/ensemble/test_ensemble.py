import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import ensemble
from sklearn.linear_model import LinearRegression, RidgeClassifier

import hoij
from hoij.ensemble import forest_variance, variance

X = np.random.default_rng(0).exponential(size=8)
few_resamples = pytest.mark.filterwarnings("ignore::hoij.AccuracyWarning")


def tally(samples, n):
    return np.array([np.bincount(rows, minlength=n) for rows in samples])


def test_theorem_1_by_enumeration():
    samples = np.array(list(itertools.product(range(5), repeat=5)))
    s, counts = X[samples].max(axis=1), tally(samples, 5)
    expected = sum((s[samples[:, 0] == j].mean() - s.mean()) ** 2 for j in range(5))
    # The sample covariances of "ij" divide by B - 1.
    assert variance(s, counts, method="ij").raw * (1 - 1 / len(s)) ** 2 == pytest.approx(expected)
    assert variance(s, counts, method="jackknife").raw == pytest.approx(expected)
    assert variance(s, counts, method="ols").raw == pytest.approx(expected)


@few_resamples
def test_subsample_estimators_by_enumeration():
    n, k = 8, 3
    samples = np.array(list(itertools.combinations(range(n), k)))
    s, counts = X[samples].max(axis=1), tally(samples, n)
    e = np.array([s[counts[:, j] == 1].mean() for j in range(n)])
    proposition_1 = np.sum((k / n * (e - s.mean())) ** 2)
    assert variance(s, counts, method="pseudo_ij").raw == pytest.approx((n / (n - k)) ** 2 * proposition_1)
    pairs = [
        s[counts[:, i] * counts[:, j] == 1].mean() - e[i] - e[j] + s.mean()
        for i, j in itertools.combinations(range(n), 2)
    ]
    assert variance(s, counts, method="pseudo_ij_2").raw == pytest.approx((3 / 28) ** 2 * np.sum(np.square(pairs)))

    ordered = np.array(list(itertools.permutations(range(n), k)))

    def functional(p):  # The mean over successive draws with probabilities p.
        drawn = p[ordered]
        return np.prod(drawn / (1 - np.cumsum(drawn, axis=1) + drawn), axis=1) @ X[ordered].max(axis=1)

    slopes = [(functional(1 / n + 1e-6 * step) - functional(1 / n - 1e-6 * step)) / 2e-6 for step in np.eye(n) - 1 / n]
    assert variance(s, counts, method="ij_u").raw == pytest.approx(np.sum(np.square(slopes)) / n**2)


@few_resamples
@pytest.mark.parametrize("count", [20, 200])
def test_equations_23_26_and_27_written_out(count):
    rng = np.random.default_rng(0)
    counts = rng.multinomial(50, np.full(50, 0.02), count)
    s = (counts @ rng.normal(size=(50, 6))).reshape(count, 2, 3) ** 2
    products = (s - s.mean(axis=0))[..., None] * (counts - counts.mean(axis=0))[:, None, None]
    ij = np.sum((products.sum(axis=0) / (count - 1)) ** 2, axis=-1)
    assert_allclose(variance(s, counts, method="ij").variance, ij)
    assert_allclose(variance(s, counts).raw, ij - products.var(axis=0, ddof=1).sum(axis=-1) / count)
    assert_allclose(
        variance(s, counts, method="ij_whe").raw, ij - counts.var(axis=0, ddof=1).sum() * s.var(axis=0, ddof=1) / count
    )


def test_the_default_suits_the_sampling_scheme():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 50))
    for counts in (
        rng.multinomial(100, np.full(100, 0.01), 1000),
        rng.permuted(np.tile(np.arange(100) < 40, (1000, 1)), axis=1),
    ):
        result = variance(counts @ x / counts[0].sum(), counts)
        assert result.reliable and result.variance.mean() == pytest.approx(x.var(axis=0).mean() / 100, rel=0.05)
        low, high = result.confidence_interval()
        assert np.mean((low < 0) & (high > 0)) > 0.85
    with pytest.raises(hoij.InputError, match="without replacement"):
        variance(x[:, 0], rng.multinomial(5, np.full(5, 0.2), 100), method="ij_u")


FEATURES = np.random.default_rng(0).normal(size=(300, 4))
TARGET = FEATURES[:, 0] + np.random.default_rng(1).normal(size=300)
CLASSES = np.array(["a", "b", "c"])[np.digitize(TARGET, [0, 3])]


def test_too_few_trees_are_declared_with_the_number_needed():
    forest = ensemble.RandomForestRegressor(30, min_samples_leaf=10, random_state=0).fit(FEATURES, TARGET)
    with pytest.warns(hoij.AccuracyWarning, match="Use about"):
        result = forest_variance(forest, FEATURES[:50])
    assert not result.reliable and result.raw.min() < 0 and result.variance.min() == 0
    assert f"{result.resamples_needed:,} trees" in repr(result)
    forest.set_params(n_estimators=result.resamples_needed).fit(FEATURES, TARGET)
    assert forest_variance(forest, FEATURES[:50]).reliable


@few_resamples
@pytest.mark.parametrize(
    ("forest", "y"),
    [
        (ensemble.RandomForestRegressor(20, max_samples=0.5), np.column_stack([TARGET, -TARGET])),
        (ensemble.ExtraTreesClassifier(20, bootstrap=True), CLASSES),
        (ensemble.BaggingClassifier(n_estimators=20, max_samples=30, max_features=2), CLASSES),
        (ensemble.BaggingClassifier(RidgeClassifier(), 20), CLASSES),
        (ensemble.BaggingRegressor(n_estimators=20, max_samples=100, bootstrap=False, max_features=3), TARGET),
    ],
)
def test_forests_give_a_variance_for_each_prediction(forest, y):
    frame = pd.DataFrame(FEATURES, columns=list("pqrs"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        forest.set_params(random_state=0).fit(frame, y, sample_weight=1.0 + np.arange(300) % 3)
    result = forest_variance(forest, frame[:25][list("srqp")], batch=7)
    assert_allclose(result.estimate, getattr(forest, "predict_proba", forest.predict)(frame[:25]), atol=1e-12)
    assert result.variance.shape == result.estimate.shape and result.variance.max() > 0
    assert_allclose(result.raw, forest_variance(forest, frame[:25]).raw, atol=1e-12)


def test_bagged_least_squares_has_the_sandwich_variance():
    x, y = FEATURES[:100], TARGET[:100]
    bagged = ensemble.BaggingRegressor(LinearRegression(), 1500, random_state=0).fit(x, y)
    design = np.column_stack([np.ones(100), x])
    influence = design[:5] @ np.linalg.pinv(design) * (y - LinearRegression().fit(x, y).predict(x))
    assert_allclose(forest_variance(bagged, x[:5]).variance, np.sum(influence**2, axis=1), rtol=0.2)


def test_ensembles_that_have_no_resamples_are_refused():
    for model, message in (
        (ensemble.ExtraTreesRegressor(5).fit(FEATURES, TARGET), "bootstrap=True"),
        (ensemble.RandomForestRegressor(), "not been fitted"),
        (ensemble.GradientBoostingRegressor(), "not an average"),
    ):
        with pytest.raises(hoij.InputError, match=message):
            forest_variance(model, FEATURES)
