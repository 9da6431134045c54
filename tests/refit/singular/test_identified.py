"""What is left of a refit that loses a direction, against exact fits to the rows that remain."""

import pickle
import warnings
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import hoij
from benchmarks import exact
from benchmarks.panels import dummies, simulate_panel
from hoij import AccuracyWarning, Problem
from hoij.models import glm
from tests.helpers import logistic_loss, resamples, squared_loss, standard_errors

N, FIRMS = 96, 8
FIRM = np.arange(N) % FIRMS
WITHOUT_FIRMS = 1.0 * (np.arange(FIRMS)[:, None] != FIRM)


@cache
def panel(family, rare=False):
    """An intercept, two slopes and a dummy for each level but the first. Some levels may have only three rows."""
    rng = np.random.default_rng(3)
    level = np.r_[np.repeat(np.arange(5), 3), 5 + np.arange(N - 15) % 3] if rare else FIRM
    x = np.column_stack([np.ones(N), rng.normal(size=(N, 2)), np.eye(FIRMS)[level, 1:]])
    eta = x[:, 1:3] @ [0.5, -0.3] + 0.3 * rng.normal(size=FIRMS)[level]
    y = {"gaussian": eta + rng.normal(size=N), "poisson": rng.poisson(np.exp(eta))}.get(family)
    y = 1.0 * (rng.random(N) < special.expit(eta) if y is None else y)
    if rare and family != "gaussian":
        y[:15] = np.arange(15) % 3 == 0
    return x, y, hoij.fit(glm(x[:, 1:], y, family))


def truth(family, weights, rare=False, contrasts=None):
    x, y, _ = panel(family, rare)
    return np.array([exact.identified_glm(x, y, family, w, contrasts) for w in weights])


def quietly(function, *args, **options):
    with pytest.warns(AccuracyWarning):
        return function(*args, **options)


def assert_identified(fit, found, expected, weights, tol=1e-3):
    assert_array_equal(np.isnan(found), np.isnan(expected))
    unit = np.outer(np.linalg.norm(weights - 1, axis=1), standard_errors(fit)) / np.sqrt(fit.n)
    assert np.nanmax(np.abs(found - expected) / unit) <= tol


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
def test_the_cluster_jackknife_with_a_dummy_for_each_cluster(family):
    fit, expected = panel(family)[2], truth(family, WITHOUT_FIRMS)
    with pytest.warns(AccuracyWarning) as caught:
        result = hoij.jackknife(fit, groups=FIRM)
    assert len(caught) == 1 and "lose intercept, x2, x3" in str(caught[0].message) and "too small" in repr(result)
    assert np.isnan(result.refits.theta).all() and not result.refits.ok.any()
    assert_identified(fit, result.refits.identified, expected, WITHOUT_FIRMS)
    assert np.isnan(expected[0]).tolist() == [True, False, False] + [True] * 7  # The baseline is gone.
    counts = np.sum(~np.isnan(expected), axis=0)
    assert_allclose(result.standard_error, np.sqrt((counts - 1) * np.nanvar(expected, axis=0)), rtol=2e-3)
    assert result.to_frame()["refits"].tolist() == counts.tolist() == [7, 8, 8] + [6] * 7
    assert np.linalg.eigvalsh(result.covariance)[0] > -1e-12


@pytest.mark.parametrize("family", ["gaussian", "poisson", "binomial"])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_resamples_that_lose_rare_levels_or_separate_them(family, dtype):
    x, y, fit = panel(family, rare=True)
    weights = resamples(N, 40)
    refits = quietly(hoij.refit, hoij.fit(glm(x[:, 1:], y, family), dtype=dtype), weights)
    assert_identified(fit, refits.identified, truth(family, weights, rare=True), weights)
    assert not refits.ok.all() and np.isfinite(refits.identified[:, 1:3]).all()
    assert_array_equal(refits.identified[refits.ok], refits.theta[refits.ok])


@pytest.mark.parametrize("written", [False, True])
def test_many_dummies_are_finished_without_a_search(written, monkeypatch):
    """The weights show which refits drop a level, the baseline too."""
    frame = simulate_panel(600, 50, 3, "poisson", balanced=True)
    x, y = np.column_stack([np.ones(600), frame.a, dummies(frame, ["firm"])[:, 1:]]), frame.y.to_numpy()
    own = Problem.from_loss(lambda b, row: jnp.exp(row[0] @ b) - row[1] * row[0] @ b, (x, y))
    fit = hoij.fit(own if written else glm(x[:, 1:], y, "poisson"), np.zeros(51))
    monkeypatch.setattr("hoij._refit.schedule.Batch._run_stage", None)
    weights = 1.0 * (np.arange(50)[:, None] != frame.firm.to_numpy())
    expected = np.array([exact.identified_glm(x, y, "poisson", w) for w in weights[:6]])
    assert_identified(fit, quietly(hoij.refit, fit, weights).identified[:6], expected, weights[:6])


OWN = {
    "loss": lambda x, y: Problem.from_loss(logistic_loss, (x, y)),
    "score": lambda x, y: Problem.from_score(jax.grad(logistic_loss), (x, y)),
    "equation": lambda x, y: Problem.from_equation(lambda b, w: (w * (y - jax.nn.sigmoid(x @ b))) @ x / w.sum(), N),
}


@pytest.mark.parametrize("kind", OWN)
def test_own_functions(kind):
    x, y, _ = panel("binomial", rare=True)
    fit, weights = hoij.fit(OWN[kind](x, y), np.zeros(10)), resamples(N, 24)
    found = quietly(hoij.refit, fit, weights, tol=1e-5).identified
    assert_identified(fit, found, truth("binomial", weights, rare=True), weights, 1e-5)


def test_a_kinked_loss():
    x, y, _ = panel("gaussian")
    fit = hoij.fit(Problem.from_loss(lambda b, row: optax.huber_loss(row[0] @ b, row[1]), (x, y)), np.zeros(10))
    found = quietly(hoij.refit, fit, WITHOUT_FIRMS[3]).identified
    expected = exact.huber(np.delete(x, 5, axis=1), y, 1.0, WITHOUT_FIRMS[3], np.delete(fit.theta, 5))
    assert_identified(fit, found[None], np.insert(expected, 5, np.nan)[None], WITHOUT_FIRMS[3:4])


def test_a_dummy_that_is_flat_between_two_outliers_leaves_the_slope():
    rng, rows = np.random.default_rng(1), np.arange(160)
    x = rng.normal(size=160)
    X, y = np.column_stack([x, rows[:, None] // 3 == range(3)]), x + rng.standard_t(2, 160)
    refits = quietly(hoij.bootstrap, hoij.fit(hoij.models.robust(X, y)), n_resamples=1000, rng=0).refits
    assert np.isfinite(refits.identified[:, 1]).all()


def test_an_instrumental_variable():
    x, y, _ = panel("gaussian")
    z = np.column_stack([x[:, [0, 2]], x[:, [1]] + np.random.default_rng(0).normal(size=(N, 2)), x[:, 3:]])
    fit = hoij.fit(hoij.models.iv(x[:, 1:], y, z[:, 1:]))
    found = quietly(hoij.refit, fit, WITHOUT_FIRMS).identified
    assert_allclose(found[:, 1:3], [exact.two_stage(x, y, z, w)[1:3] for w in WITHOUT_FIRMS], atol=1e-5)
    assert_array_equal(np.isnan(found), np.isnan(truth("gaussian", WITHOUT_FIRMS)))


@pytest.mark.parametrize("on_host", [False, True])
def test_a_statistic_is_kept_wherever_the_lost_direction_leaves_it_alone(on_host):
    def statistic(theta):
        theta, xp = (np.asarray(theta), np) if on_host else (theta, jnp)
        return xp.array([theta[3] - theta[4], xp.exp(theta[0] + theta[5]), 1.0 * (theta[6] > 0), 1e6 + theta[7]])

    contrasts = np.array([np.eye(10)[3] - np.eye(10)[4], np.eye(10)[0] + np.eye(10)[5], *np.eye(10)[6:8]])
    result = quietly(hoij.bootstrap, panel("poisson")[2], groups=FIRM, statistic=statistic, n_resamples=30, rng=0)
    linear = truth("poisson", result.weights(), contrasts=contrasts)
    expected = np.column_stack([linear[:, 0], np.exp(linear[:, 1]), np.heaviside(linear[:, 2], 0), 1e6 + linear[:, 3]])
    assert_allclose(result.distribution, expected, atol=1e-3)
    assert np.any(np.isnan(result.refits.identified[:, 3]) & ~np.isnan(result.distribution[:, 0]))


def test_a_threshold_far_from_a_lost_parameter_does_not_identify_it():
    x, y, _ = panel("gaussian")
    fit = hoij.fit(glm(x[:, 1:], y + 500 * x[:, 5], "gaussian"))

    def statistic(theta):
        return jnp.array([theta[5] > 0, jnp.argmax(theta[3:]), jnp.exp(theta[3]) / jnp.exp(theta[4])], float)

    assert quietly(hoij.jackknife, fit, groups=FIRM, statistic=statistic).to_frame()["refits"].tolist() == [6, 1, 6]


def test_hc3_is_nan_for_an_entry_that_runs_to_infinity():
    x = np.linspace(-2, 2, 30)
    fit = hoij.fit(glm(x, (x > 0) | (np.arange(30) == 5), "binomial"))
    assert np.isnan(quietly(hoij.covariance, fit, kind="HC3")).all()


def test_a_refit_that_drops_one_of_many_levels_and_separates_another_has_no_finite_root():
    rng, firm = np.random.default_rng(0), np.arange(44 * 6) // 6
    x = np.column_stack([np.ones(len(firm)), rng.normal(size=len(firm)), np.eye(44)[firm, 1:]])
    y, groups = 1.0 + rng.poisson(1.0, len(firm)), firm.copy()
    y[firm == 2], groups[firm == 2] = [1, 0, 0, 0, 0, 0], [1, 2, 2, 3, 3, 3]  # Its only count leaves with firm 1.
    fit, weights = hoij.fit(glm(x[:, 1:], y, "poisson")), 1.0 * (np.arange(44)[:, None] != groups)
    refits = quietly(hoij.refit, fit, weights)
    assert refits.reason.tolist() == ["lost direction", "no finite root", ""] + ["lost direction"] * 41

    expected = np.array([exact.identified_glm(x, y, "poisson", w) for w in weights])
    assert_identified(fit, refits.identified, expected, weights)
    variances = 44 * np.nanmean((expected - fit.theta) ** 2, axis=0)
    variances[[2, 3]] = np.nan  # The dummies that the refit with no finite root leaves without a value.
    assert_allclose(np.diag(quietly(hoij.covariance, fit, kind="HC3", groups=groups)), variances, rtol=2e-3)


def test_two_step_gmm_keeps_the_slope_without_a_level():
    (x, y, _), rng = panel("gaussian"), np.random.default_rng(0)
    z = np.column_stack([x[:, 0], x[:, [1]] + rng.normal(size=(N, 2)), x[:, 5]])

    def fit(*data):
        return hoij.fit(
            hoij.models.gmm(lambda b, row: row[2] * (row[1] - row[0] @ b), data), np.zeros(data[0].shape[1])
        )

    refits, kept = quietly(hoij.jackknife, fit(x[:, [0, 1, 5]], y, z), groups=FIRM).refits, FIRM != 3
    assert_allclose(refits.identified[3], [*fit(x[kept, :2], y[kept], z[kept, :3]).theta, np.nan], atol=1e-4)
    assert refits.reason[3] == "lost direction"


def test_an_effect_is_not_identified_without_overlap():
    (x, y, _), treated = panel("gaussian"), np.arange(N) // FIRMS % 2 == 0
    fit, no_treated = hoij.fit(hoij.causal.ipw(x[:, 1:], y, treated)), ~((FIRM == 3) & treated)
    found = quietly(hoij.refit, fit, [no_treated, no_treated & (FIRM != 4), FIRM != 4]).identified["effect"]
    expected = hoij.fit(hoij.causal.ipw(np.delete(x, [0, 6], axis=1)[FIRM != 4], y[FIRM != 4], treated[FIRM != 4]))
    assert_allclose(found, [np.nan, np.nan, expected.theta["effect"]], atol=1e-4)


def test_roots_on_a_curve_keep_the_product():
    """Without the last rows, only a * b is left. `c` moves with (a - b) ** 2, which has no slope where a = b."""
    x = np.r_[np.linspace(3, 5, 20), [1.9, 2.1, 1.9, 2.1]]
    kind = np.r_[np.zeros(20, int), 1, 1, 2, 2]

    def loss(theta, row):
        a, b, c = theta
        return (row[0] - jnp.array([a * b, a, b])[row[1]]) ** 2 + (c - (a - b) ** 2 - row[0]) ** 2

    fit = hoij.fit(Problem.from_loss(loss, (x, kind)), [1.5, 2.5, 0.0])
    groups = np.where(kind, 0, 1 + np.arange(24) % 2)
    result = quietly(hoij.jackknife, fit, groups=groups, statistic=lambda theta: (theta[0] * theta[1], theta[2]))
    assert np.isnan(result.refits.identified[0]).all()
    assert result.to_frame()["refits"].tolist() == [3, 2]


def test_a_direction_with_no_root_leaves_nothing():
    _, y, fit = panel("poisson")
    weights = np.where(FIRM == 2, -1.0 * (y > 0), 1) + 5.0 * ((FIRM == 2) & (y == 0))
    assert np.isnan(quietly(hoij.refit, fit, weights).identified).all()


def test_bootstrap_intervals_use_each_entrys_own_replicates():
    x, y, fit = panel("gaussian")
    result = quietly(hoij.bootstrap, fit, groups=FIRM, n_resamples=400, rng=0)
    weights = result.weights()
    expected = truth("gaussian", weights)
    assert_allclose(result.standard_error, np.nanstd(expected, axis=0, ddof=1), rtol=1e-3)
    percentiles = np.nanquantile(expected, [0.1, 0.9], axis=0)
    assert_allclose(result.confidence_interval(0.8, "percentile"), percentiles, atol=1e-3)

    # Demeaned within firms, the slopes have the same refits and sandwiches, and no direction to lose.
    within = np.column_stack([x[:, 1:3], y])
    within -= np.array([within[firm == FIRM].mean(axis=0) for firm in FIRM])
    plain = hoij.fit(glm(within[:, :2], within[:, 2], "gaussian", intercept=False))
    other = hoij.bootstrap(plain, groups=FIRM, n_resamples=400, rng=0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)  # The dummies' own replicates are few and skewed.
        for method in ("bca", "bc", "basic", "normal", "studentized"):
            ours, theirs = (np.array(each.confidence_interval(0.8, method)) for each in (result, other))
            assert_allclose(ours[:, 1:3], theirs, atol=1e-3)
        opened = pickle.loads(pickle.dumps(result))
        assert_allclose(opened.confidence_interval(0.8, "studentized"), ours)
        assert np.isfinite(result.confidence_interval(0.8, "max-t")).all()
    assert_array_equal(opened.refits.identified, result.refits.identified)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_cross_validation_scores_the_rows_that_are_identified(family):
    x, _, fit = panel(family, rare=True)
    fold = np.where(np.arange(N) < 6, np.arange(N) // 3, np.arange(N) % 4)  # Two folds each hold a whole level.
    result = quietly(hoij.cross_validate, fit, groups=fold)
    eta = truth(family, 1.0 * (np.arange(4)[:, None] != fold), rare=True, contrasts=x)[fold, np.arange(N)]
    assert_allclose(result.predictions, eta if family == "gaussian" else special.expit(eta), atol=1e-3)
    assert np.isnan(result.losses[:6]).all() and np.isfinite(result.losses[15:]).all()


def test_one_vector_a_pytree_and_a_given_order():
    x, y, _ = panel("gaussian")
    problem = Problem.from_loss(lambda theta, row: squared_loss(jnp.append(theta["a"], theta["b"]), row), (x, y))
    fit = hoij.fit(problem, {"a": np.zeros(3), "b": np.zeros(7)})
    found = quietly(hoij.refit, fit, WITHOUT_FIRMS[1]).identified
    assert_allclose(np.append(found["a"], found["b"]), truth("gaussian", WITHOUT_FIRMS[1:2])[0], atol=1e-4)
    series = quietly(hoij.refit, fit, WITHOUT_FIRMS[1], order=2)
    assert_array_equal(series.identified["b"], series.theta["b"])


def test_the_jackknife_interval_is_students():
    x = np.random.default_rng(0).normal(size=24)
    fit = hoij.fit(Problem.from_score(lambda mean, x: x - mean, x), 0.0)
    expected = stats.ttest_1samp(x, 0).confidence_interval(0.9)
    assert_allclose(hoij.jackknife(fit).confidence_interval(0.9), expected, atol=1e-3)
    expected = stats.ttest_1samp(x.reshape(4, 6).mean(axis=1), 0).confidence_interval()
    assert_allclose(hoij.jackknife(fit, groups=np.arange(24) // 6).confidence_interval(), expected, atol=1e-3)
    weighted = hoij.fit(glm(np.empty((26, 0)), np.append(x, [5, 9]), "gaussian", sample_weight=np.arange(26) < 24))
    expected = stats.ttest_1samp(x, 0).confidence_interval()
    assert_allclose(np.ravel(hoij.jackknife(weighted).confidence_interval()), expected, atol=1e-3)
