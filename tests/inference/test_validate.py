"""`validate`, against loops over other libraries' fits and metrics."""

import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import minimize_scalar
from scipy.special import expit, logit
from sklearn import metrics
from sklearn.base import clone
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.model_selection import StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import hoij
from benchmarks.exact import with_intercept
from hoij._inference.validating import slopes
from hoij._inference.validating.ranks import Ranking
from tests.helpers import N, glm_case, logistic_loss, mean_fit

WEIGHT, B = np.random.default_rng(0).uniform(0.5, 2, N), 12


def slope(y, prediction, sample_weight, family=sm.families.Binomial(), offset=0):  # noqa: B008
    index = with_intercept(family.link(prediction) - offset)
    return sm.GLM(y, index, family, offset=offset + 0 * y, var_weights=sample_weight).fit(tol=1e-12).params[1]


def by_pairs(lower, upper, comparable, prediction):
    pairs = np.outer(lower, upper) * comparable
    return np.sum(pairs * (1 + np.sign(prediction - prediction[:, None])) / 2) / pairs.sum()


BINARY = {"auc": metrics.roc_auc_score, "brier": metrics.brier_score_loss, "slope": slope, "loss": metrics.log_loss}


def assert_optimism(fit, y, predict, functions, base=1.0, names=None, atol=2e-4):
    """`predict(w)` refits with the weights w, and predicts every row."""
    result = hoij.validate(fit, names or list(functions), n_resamples=B, rng=0)
    weights, ones = hoij.bootstrap(fit, n_resamples=B, rng=0).weights(), np.ones(fit.n)
    fitted, refitted = predict(ones), [predict(w) for w in weights]
    for name, metric in functions.items():
        apparent, pairs = metric(y, fitted, sample_weight=base * ones), zip(refitted, weights, strict=True)
        optimism = [metric(y, p, sample_weight=base * w) - metric(y, p, sample_weight=base * ones) for p, w in pairs]
        assert_allclose(
            [result.apparent[name], result.corrected[name]], apparent - np.array([0, np.mean(optimism)]), 0, atol
        )
    return result


def test_optimism_of_a_weighted_logistic_regression_by_name_and_by_function():
    X, y, _, solve = glm_case()
    fit = hoij.fit(hoij.models.glm(X, y, "binomial", sample_weight=WEIGHT))
    for names in (None, BINARY):
        result = assert_optimism(
            fit, y, lambda w: expit(with_intercept(X) @ solve(w * WEIGHT, fit.theta)), BINARY, WEIGHT, names
        )
    assert repr(pickle.loads(pickle.dumps(result))) == repr(result)
    assert list(result.to_frame()) == ["metric", "apparent", "optimism", "corrected"]


def test_counts_with_an_offset_and_rows_of_no_weight():
    (X, y, _, _), offset, base = glm_case("poisson"), np.log(WEIGHT), 1.0 * (np.arange(N) > 2)
    fit = hoij.fit(hoij.models.glm(np.where(base[:, None], X, np.nan), y, "poisson", offset=offset, sample_weight=base))

    def predict(w):
        return sm.GLM(y, with_intercept(X), sm.families.Poisson(), offset, var_weights=w * base + 1e-12).fit().predict()

    def concordance(y, prediction, sample_weight):
        return by_pairs(sample_weight, sample_weight, y[:, None] < y, prediction)

    def count_slope(y, prediction, sample_weight):
        return slope(y, prediction, sample_weight + 1e-12, sm.families.Poisson(), offset)

    functions = {"r2": metrics.r2_score, "loss": metrics.mean_poisson_deviance, "slope": count_slope}
    assert_optimism(fit, y, predict, functions | {"concordance": concordance}, base, atol=5e-4)


@pytest.mark.parametrize("options", [{}, {"l1": 2.0}])
def test_cox(options):
    X, rng = glm_case()[0], np.random.default_rng(1)
    time, event = np.ceil(8 * rng.exponential(np.exp(-X[:, 0]))), 1.0 * (rng.random(N) < 0.7)
    fit = hoij.fit(hoij.models.cox(X, time, event, sample_weight=WEIGHT, **options))
    later = (time[:, None] > time) | ((time[:, None] == time) & (event[:, None] == 0))

    def concordance(_, index, sample_weight):
        return by_pairs(sample_weight, sample_weight * event, later, index)

    def cox_slope(_, index, sample_weight):
        def loss(slope):
            at_risk = (time >= time[:, None]) @ (sample_weight * np.exp(slope * index))
            return sample_weight * event @ (np.log(at_risk + 1e-300) - slope * index)

        return minimize_scalar(loss, (0.5, 1.0)).x

    functions = {"concordance": concordance, "slope": cox_slope}
    assert_optimism(fit, None, lambda w: X @ hoij.refit(fit, w, tol=1e-7).theta, functions, WEIGHT, atol=5e-4)


def test_a_pipeline_with_a_lasso_and_three_classes():
    X, y, _, _ = glm_case("gaussian")
    classes = np.digitize(y, [-0.5, 0.5])
    regression = {
        "r2": metrics.r2_score,
        "slope": lambda y, p, sample_weight: np.polyfit(p, y, 1, w=sample_weight**0.5)[0],
    }
    several = {
        "auc": lambda y, p, sample_weight: metrics.roc_auc_score(y, p, multi_class="ovr", sample_weight=sample_weight),
        "brier": lambda y, p, sample_weight: np.average(np.sum((p - np.eye(3)[y]) ** 2, axis=1), weights=sample_weight),
        "loss": metrics.log_loss,
    }
    cases = (
        (Lasso(0.1, tol=1e-12), y, "predict", regression),
        (LogisticRegression(tol=1e-10), classes, "predict_proba", several),
    )
    for estimator, target, method, functions in cases:
        pipeline = make_pipeline(StandardScaler(), estimator).fit(X, target)

        def predict(w, pipeline=pipeline, target=target, method=method):
            rows = np.repeat(np.arange(N), w.astype(int))
            return getattr(clone(pipeline).fit(X[rows], target[rows]), method)(X)

        assert_optimism(hoij.from_sklearn(pipeline, X, target), target, predict, functions, atol=5e-4)


@pytest.mark.parametrize("kind", ["wide", "sparse", "large and sparse", "own loss"])
def test_every_way_of_solving_gives_the_losses_of_its_refits(kind):
    y, rng = glm_case()[1], np.random.default_rng(2)
    if kind == "own loss":
        X = glm_case()[0]
        fit = hoij.fit(hoij.Problem.from_loss(logistic_loss, (with_intercept(X), y)), np.zeros(4))
    else:
        n, p = (1500, 1100) if kind == "large and sparse" else (N, 20 if kind == "sparse" else 300)
        X = rng.normal(size=(n, p)) if kind == "wide" else sparse.eye_array(p, format="csr")[rng.integers(p, size=n)]
        fit = hoij.fit(hoij.models.glm(X, y := np.resize(y, n), "binomial", l2=20.0 if kind == "wide" else 1.0))

    def predict(w):
        theta = hoij.refit(fit, w, tol=1e-6).theta
        return expit(theta[0] + X @ theta[1:])

    functions = {"loss": metrics.log_loss} | ({"slope": slope} if kind == "sparse" else {})
    assert_optimism(fit, y, predict, functions, atol=1e-3)


def test_out_of_bag_632_and_folds():
    X, y, fit, solve = glm_case()
    A, names = with_intercept(X), ["auc", "brier", "loss"]

    def scores(w, rows):
        return [BINARY[name](y[rows], expit(A[rows] @ solve(w, fit.theta))) for name in names]

    def found(method, **options):
        return list(hoij.validate(fit, names, method=method, **options).corrected.values())

    out_of_bag = np.mean([scores(w, w == 0) for w in hoij.bootstrap(fit, n_resamples=B, rng=0).weights()], axis=0)
    assert_allclose(found("out-of-bag", n_resamples=B, rng=0), out_of_bag, atol=3e-4)
    p, apparent = expit(A @ fit.theta), np.array(scores(np.ones(N), slice(None)))
    chance = [0.5, np.mean((y[:, None] - p) ** 2), np.mean(np.logaddexp(0, logit(p)) - y[:, None] * logit(p))]
    share = 0.632 / (1 - 0.368 * (out_of_bag - apparent) / (chance - apparent))
    assert_allclose(found(".632+", n_resamples=B, rng=0), apparent + share * (out_of_bag - apparent), atol=5e-4)
    splitter = StratifiedKFold(4)
    within = [scores(1.0 * np.isin(np.arange(N), train), test) for train, test in splitter.split(X, y)]
    assert_allclose(found("folds", cv=splitter), np.mean(within, axis=0), atol=1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_pairs_are_counted_as_a_double_loop_counts_them(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(20, 400)
    ranks = np.unique(rng.integers([3, 40, 1000][seed % 3], size=n), return_inverse=True)[1]
    y = rng.random(n).round(seed % 2)
    predictions, (lower, upper) = rng.normal(size=(3, n)).round([0, 12][seed // 3]), 1.0 * rng.poisson(size=(2, 3, n))
    ranking = Ranking(predictions * (1 + 1e-15 * rng.normal(size=(3, n))))
    each = list(zip(lower, upper, predictions, strict=True))
    found = ranking.concordance(ranks, int(ranks.max()).bit_length(), lower, upper)
    assert_allclose(found, [by_pairs(a, b, ranks[:, None] < ranks, p) for a, b, p in each])
    assert_allclose(ranking.auc(y, lower), [by_pairs(a * (1 - y), a * y, 1, p) for a, _, p in each])


def test_a_slope_is_found_from_afar_and_is_nan_if_it_is_infinite_or_undefined():
    X, y, fit, _ = glm_case()
    index = with_intercept(X) @ fit.theta
    indices = np.array([300 * index, -index / 50, 2 * y - 1 + index / 100, np.full(N, 0.3)])
    with np.errstate(all="ignore"):
        found = slopes.canonical_slope(y, indices, 0.0, np.ones((4, N)), "logit")
    assert_allclose(found, [1 / 300, -50, np.nan, np.nan], 1e-5)


def test_failed_refits_and_undefined_metrics_are_counted_and_named():
    X, y, fit, _ = glm_case("gaussian")
    rare = hoij.fit(hoij.models.glm(np.column_stack([X[:, :2], np.arange(N) == 0]), y, "gaussian"))
    lost = np.flatnonzero(hoij.bootstrap(fit, n_resamples=B, rng=0).weights()[:, 0] == 0)
    with pytest.warns(hoij.AccuracyWarning, match=rf"{len(lost)} of {B} refits \(resamples {lost[0]}, "):
        result = hoij.validate(rare, n_resamples=B, rng=0)
    assert list(np.flatnonzero(np.isnan(result.distribution["r2"]))) == list(lost)
    assert set(result.to_frame()["refits"]) == {B - len(lost)}
    order = np.argsort(glm_case()[1])
    folds = [(order[10:], order[:10]), (order[::2], order[1::2])]
    with pytest.warns(hoij.AccuracyWarning, match=r"'auc' in 1 of 2 folds \(0\)"):
        result = hoij.validate(glm_case()[2], ["auc", "brier"], method="folds", cv=folds)
    assert result.corrected["auc"] == result.distribution["auc"][1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"metrics": ["accuracy"]}, "is not known. Choose from 'r2'"),
        ({"metrics": "auc"}, "does not suit this model"),
        ({"metrics": [metrics.r2_score]}, "Pass a function in a dictionary"),
        ({"metrics": []}, "Pass a list of names"),
        ({"metrics": {"own": lambda y, prediction: 0.0}}, "sample_weight"),
        ({"metrics": {"own": lambda y, prediction, sample_weight: y}}, "120 values"),
        ({"metrics": {"own": metrics.log_loss}}, "raised ValueError"),
        ({"method": "bootstrap"}, "Choose one of"),
        ({"cv": 5}, "Pass method='folds'"),
        ({"method": "folds", "cv": N}, "holds out one row"),
        ({"method": "folds", "strata": np.arange(N) % 2}, "StratifiedKFold"),
        ({"n_resamples": 1}, "at least 2"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(hoij.InputError, match=message):
        hoij.validate(glm_case("gaussian")[2], **options)


def test_a_problem_with_nothing_to_score_is_refused():
    with pytest.raises(hoij.InputError, match="neither predictions nor a loss"):
        hoij.validate(mean_fit(WEIGHT))


@pytest.mark.parametrize("method", ["optimism", "out-of-bag", "folds"])
def test_the_corrected_calibration_curve_of_noise_is_flatter(method):
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(400, 30)), rng.normal(size=400)
    result = hoij.validate(hoij.fit(hoij.models.glm(X, y, "gaussian")), method=method, rng=0)
    apparent, corrected = (np.polyfit(*line.get_data(), 1)[0] for line in hoij.plot.calibration(result).lines[:2])
    plt.close("all")
    assert abs(apparent - 1) < 0.1 and abs(corrected - result.corrected["slope"]) < 0.25 and corrected < 0.7


def test_concordance_is_undefined_for_a_constant_response():
    fit = hoij.fit(hoij.models.glm(glm_case()[0], np.full(N, 3.0), "poisson", intercept=False))
    with pytest.warns(hoij.AccuracyWarning, match="'concordance' in 5 of 5"):
        result = hoij.validate(fit, ["concordance", "loss"], n_resamples=5, rng=0)
    assert np.isnan(result.corrected["concordance"]) and result.corrected["loss"] > 0
