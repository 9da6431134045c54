"""Statistics and held-out losses that see the refit's weights, and the names of a statistic's entries."""

from contextlib import nullcontext
from functools import cache, partial
from itertools import combinations

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hoij
from benchmarks.exact import with_intercept
from hoij._inference import bootstrap as bootstrap_module
from hoij._inference.statistics import weight_slopes
from tests.helpers import N, glm_case, mean_fit, squared_loss, standard_errors

X, y, _, _ = glm_case("gaussian")
A, GROUPS = with_intercept(X), np.arange(N) % 15


def least_squares(w):
    return np.linalg.solve(A.T * w @ A, A.T * w @ y)


def r_squared(xp, theta, w):
    return 1 - w @ (y - A @ theta) ** 2 / (w @ (y - xp.average(y, weights=w)) ** 2)


def exact(w):
    return r_squared(np, least_squares(w), w)


def slopes(w=np.ones(N)):  # noqa: B008
    return np.array([(exact(w + step) - exact(w - step)) / 2e-4 for step in 1e-4 * np.eye(N)])


@cache
def as_one_equation():
    """R squared as a parameter of a stacked equation, for which hoij needs no statistic of the weights."""

    def score(theta, row):
        residual, deviation = row[1] - row[0] @ theta["beta"], row[1] - theta["mean"]
        return {"beta": residual * row[0], "mean": deviation, "r2": (1 - theta["r2"]) * deviation**2 - residual**2}

    start = {"beta": least_squares(np.ones(N)), "mean": y.mean(), "r2": 0.3}
    return hoij.fit(hoij.Problem.from_score(score, (A, y)), start)


@pytest.mark.parametrize("xp", [jnp, np])
def test_replicates_and_influence_match_a_refit_loop(xp):
    fit, statistic = glm_case("gaussian")[2], partial(r_squared, xp)
    result = hoij.bootstrap(fit, statistic=statistic, n_resamples=100, rng=0)
    assert_allclose(result.distribution, [exact(w) for w in result.weights()], atol=1e-4)
    left_out = hoij.jackknife(fit, statistic=statistic, groups=GROUPS).distribution
    assert_allclose(left_out, [exact(1.0 * (k != GROUPS)) for k in range(15)], atol=1e-5)
    assert_allclose(hoij.influence(fit, statistic=statistic)[:, 0], slopes(), atol=1e-6)
    clustered = np.linalg.norm(np.bincount(GROUPS, slopes()))
    assert_allclose(standard_errors(fit, statistic=statistic, groups=GROUPS), clustered, 1e-4)


@pytest.mark.parametrize("xp", [jnp, np])
def test_intervals_are_those_of_the_same_number_as_a_parameter(xp):
    ours = {"fit": glm_case("gaussian")[2], "statistic": partial(r_squared, xp)}
    theirs = {"fit": as_one_equation(), "statistic": lambda theta: theta["r2"]}
    assert_allclose(hoij.abc_interval(**ours), hoij.abc_interval(**theirs), atol=2e-5)
    results = [hoij.bootstrap(**each, n_resamples=100, rng=0, groups=GROUPS) for each in (ours, theirs)]
    for method in ("bca", "studentized"):
        assert_allclose(*(each.confidence_interval(0.8, method) for each in results), atol=2e-4)


def test_many_rows_are_differenced_in_random_sets(monkeypatch):
    x, calls = np.random.default_rng(0).lognormal(size=4000), []

    def mean(_, w):
        calls.append(1)
        return np.average(x, weights=w)

    monkeypatch.setattr(bootstrap_module, "_MOST_CALLS", 500)
    fit, options = mean_fit(x), {"n_resamples": 400, "rng": 0, "strata": np.arange(4000) % 3}
    ours, theirs = hoij.bootstrap(fit, statistic=mean, **options), hoij.bootstrap(fit, **options)
    assert_allclose(ours.confidence_interval(0.8), theirs.confidence_interval(0.8), atol=0.03 * theirs.standard_error)
    assert len(calls) < 1000
    monkeypatch.setattr(weight_slopes, "_MOST_WORK", 1e7)
    with pytest.raises(hoij.InputError, match=r"4,000 calls. Write it with `jax.numpy`"):
        hoij.covariance(fit, statistic=mean)


@pytest.mark.parametrize(
    "rough", [lambda _, w: jnp.mean(y, where=w > 0), lambda _, w: np.median(np.repeat(y, w.astype(int)))]
)
def test_a_statistic_that_is_not_smooth_in_the_weights_warns_of_its_influence(rough):
    with pytest.warns(hoij.AccuracyWarning, match="does not describe how it changes"):
        hoij.covariance(glm_case("gaussian")[2], statistic=rough)


def test_the_weights_reach_a_lasso_and_a_refit_that_loses_a_level():
    def mean_prediction(design, theta, w):
        return w @ (with_intercept(design) @ theta) / w.sum()

    rare = np.column_stack([X[:, :2], np.arange(N) == 0])
    for design, options in ((X, {"l1": 10.0}), (rare, {})):  # With an intercept, the mean prediction is the mean.
        fit, statistic = hoij.fit(hoij.models.glm(design, y, "gaussian", **options)), partial(mean_prediction, design)
        with nullcontext() if options else pytest.warns(hoij.AccuracyWarning):
            result = hoij.bootstrap(fit, statistic=statistic, n_resamples=30, rng=0)
        assert options or not result.refits.ok.all()
        assert_allclose(result.distribution, result.weights() @ y / N, atol=1e-4)
        assert_allclose(hoij.influence(fit, statistic=statistic)[:, 0], (y - y.mean()) / N, atol=1e-9)


def test_only_a_required_second_argument_gets_the_weights():
    fit = glm_case("gaussian")[2]
    for statistic in (lambda theta, k=2: k * theta, partial(lambda k, theta: k * theta, 2), lambda *args: 2 * args[-1]):
        assert_allclose(standard_errors(fit, statistic=statistic), 2 * fit.standard_error)
    assert_allclose(hoij.jackknife(fit, statistic=jax.jit(lambda theta, w: w.sum())).distribution, N - 1)


def test_rows_with_no_sample_weight_are_left_out_or_given_a_tiny_one():
    kept = 1.0 * (np.arange(N) % 2)
    fit, tiny = (hoij.fit(hoij.models.glm(X, y, "gaussian", sample_weight=kept + each)) for each in (0, 1e-12))
    with pytest.raises(hoij.InputError, match=r"uses the `w` of rows 0, 2, .* tiny sample weight"):
        hoij.bootstrap(fit, statistic=lambda _, w: jnp.average(y, weights=w))
    for each, base in ((fit, kept), (tiny, 1 - kept)):
        found = standard_errors(each, statistic=lambda _, w, base=base: jnp.average(y, weights=base * w))
        assert_allclose(found, y[base > 0].std() / np.sqrt(N / 2))


def test_rows_that_absorbed_effects_fit_exactly_count_in_the_jackknife_of_a_statistic_of_the_weights():
    fit = hoij.fit(
        hoij.models.glm(X, y, "gaussian", absorb=np.where(np.arange(N) < 60, np.arange(N) % 5, np.arange(N)))
    )
    result = hoij.jackknife(fit, statistic=lambda _, w: jnp.average(y, weights=w))
    assert_allclose(result.standard_error, y.std(ddof=1) / np.sqrt(N))


def test_labels_are_matched_and_may_not_change():
    fit = glm_case("gaussian")[2]
    result = hoij.jackknife(fit, statistic=lambda theta: pd.Series(theta - fit.theta, fit.names).sort_values())
    assert_allclose(result.standard_error, hoij.jackknife(fit).standard_error)
    for container in (dict, pd.Series):
        with pytest.raises(hoij.InputError, match="other keys or labels"):
            hoij.jackknife(fit, statistic=lambda t, kind=container: kind({str(bool(t[0] > fit.theta[0])): t[0]}))


def test_bad_uses_of_the_weights_are_explained():
    with pytest.warns(hoij.AccuracyWarning, match="Remove `=None`"):
        hoij.jackknife(glm_case("gaussian")[2], statistic=lambda theta, w=None: np.average(A @ theta, weights=w))
    with pytest.raises(hoij.InputError, match="would not see the noise"):
        hoij.bootstrap(glm_case("gaussian")[2], scheme="smoothed", statistic=partial(r_squared, jnp))
    frame = pd.DataFrame({"x": np.append(np.nan, X[1:, 0]), "y": y})
    with pytest.raises(hoij.InputError, match="119 rows with no missing value, of 120"):
        hoij.jackknife(hoij.fit(hoij.models.glm.from_formula("y ~ x", frame, "gaussian")), statistic=lambda _, w: w @ y)


@pytest.mark.parametrize("xp", [jnp, np])
@pytest.mark.parametrize("cv", [None, 2, 20])
def test_a_held_out_loss_sees_its_folds_training_weights(xp, cv):
    def scaled(theta, row, w):
        return (row[1] - row[0] @ theta) ** 2 / xp.average((y - A @ theta) ** 2, weights=w)

    def against_the_mean(prediction, own, w):
        return (own - prediction) ** 2 - (own - xp.average(y, weights=w)) ** 2

    folds = np.arange(N) * (cv or N) // N
    trained = [(w := 1.0 * (folds != fold), least_squares(w)) for fold in folds]
    fit = hoij.fit(hoij.Problem.from_loss(squared_loss, (A, y)), np.zeros(4))
    with jax.enable_x64(True):
        first = [scaled(theta, (A[i], y[i]), w) for i, (w, theta) in enumerate(trained)]
        second = [against_the_mean(A[i] @ theta, y[i], w) for i, (w, theta) in enumerate(trained)]
    assert_allclose(hoij.cross_validate(fit, cv=cv, loss=scaled).losses, first, atol=1e-4)
    assert_allclose(
        hoij.cross_validate(glm_case("gaussian")[2], cv=cv, loss=against_the_mean).losses, second, atol=1e-4
    )


def test_tuning_passes_each_folds_weights_to_the_loss():
    def against_the_mean(prediction, own, w):
        return (own - prediction) ** 2 - (own - jnp.average(y, weights=w)) ** 2

    def make(l2):
        return hoij.models.glm(X, y, "gaussian", l2=l2)

    baseline = np.mean((y - (y.sum() - y) / (N - 1)) ** 2)
    ours, plain = hoij.tune(make, start=5.0, loss=against_the_mean), hoij.tune(make, start=5.0)
    assert_allclose(ours.scores.min(), plain.scores.min() - baseline, atol=1e-4)


@pytest.mark.parametrize(
    ("statistic", "names"),
    [
        (np.exp, ["intercept", "x0", "x1", "x2"]),
        (lambda theta: 100 * jnp.expm1(theta[:0:-1]), ["x2", "x1", "x0"]),
        (lambda theta: pd.Series({"sum": theta.sum(), "first": theta[0]}), ["sum", "first"]),
        (lambda theta: np.sort(theta - glm_case("gaussian")[2].theta.round(1)), [f"statistic[{j}]" for j in range(4)]),
        (jnp.cumsum, [f"statistic[{j}]" for j in range(4)]),
        (lambda theta: jnp.array([theta[1], theta[1] ** 2]), ["statistic[0]", "statistic[1]"]),
        (lambda theta: theta[1], ["statistic"]),
    ],
)
def test_entries_keep_their_names(statistic, names):
    assert list(hoij.jackknife(glm_case("gaussian")[2], statistic=statistic).to_frame()["name"]) == names


def test_groups_are_removed_whole_and_as_few_as_a_search_of_all_sets_finds():
    fit, target = glm_case("gaussian")[2], exact(np.ones(N)) - 0.06
    found = hoij.most_influential(fit, partial(r_squared, jnp), target=target, groups=GROUPS + 100)
    assert sorted(found.rows) == list(np.flatnonzero(np.isin(GROUPS + 100, found.groups)))
    assert_allclose(found.value, exact(1.0 * ~np.isin(np.arange(N), found.rows)), atol=1e-6)
    fewer = combinations(range(15), len(found.groups) - 1)
    assert found.value < target < min(exact(1.0 * ~np.isin(GROUPS, each)) for each in fewer)
    assert f"{len(found.groups)} of 15 groups" in repr(found) and list(found.to_frame()["group"]) == list(found.groups)


@pytest.mark.parametrize("groups", [None, GROUPS])
@pytest.mark.parametrize("z", [1.2, -2.8])
def test_significance_is_gained_or_lost_by_the_sandwich_of_the_rows_that_are_left(groups, z):
    fit = glm_case("gaussian")[2]
    null = fit.theta[1] - z * standard_errors(fit, groups=groups)[1]

    def ratio(removed):
        kept = ~np.isin(np.arange(N), removed)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": GROUPS[kept], "use_correction": False}}
        result = sm.OLS(y[kept], A[kept]).fit(**{"cov_type": "HC0"} if groups is None else options)
        return (result.params[1] - null) / result.bse[1], result.bse[1]

    found = hoij.most_influential(fit, lambda theta: theta[1] - null, target="significance", groups=groups)
    after, se = ratio(found.rows)
    assert found.found and (abs(after) > 1.959964) != (abs(z) > 1.96)
    assert_allclose(found.value, (after - np.sign(z) * 1.959964) * se, atol=1e-6)
    with pytest.raises(hoij.InputError, match="Choose one of 'significance'"):
        hoij.most_influential(fit, lambda theta: theta[1], target="sign")
