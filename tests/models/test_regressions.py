from functools import partial

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.linear_model import LogisticRegression
from statsmodels.robust.scale import HuberScale
from statsmodels.sandbox.regression.gmm import IV2SLS

import hoij
from benchmarks import exact
from benchmarks.problems import survival
from hoij import models
from hoij.models._special import mean_log_falling
from tests.helpers import N, assert_contract, glm_case, resamples, standard_errors, true_errors, with_intercept

RNG = np.random.default_rng(0)
OFFSET, WEIGHT = RNG.normal(0, 0.3, N), RNG.uniform(0.5, 2, N)
LINKS = sm.families.links


def copies(w):
    return np.repeat(np.arange(len(w)), w.astype(int))


@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("gaussian", None, sm.families.Gaussian()),
        ("binomial", None, sm.families.Binomial()),
        ("binomial", "probit", sm.families.Binomial(LINKS.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(LINKS.CLogLog())),
        ("poisson", None, sm.families.Poisson()),
        ("gamma", "log", sm.families.Gamma(LINKS.Log())),
    ],
)
def test_glm_equals_statsmodels(family, link, theirs):
    X, y, _, _ = glm_case(family)
    x = with_intercept(X)

    def solve(w, start=None, **options):
        model = sm.GLM(y, x, theirs, offset=OFFSET, var_weights=w * WEIGHT + 1e-300)
        return model.fit(start, tol=1e-13, tol_criterion="params", **options)

    fit, expected = (
        hoij.fit(models.glm(X, y, family, link=link, offset=OFFSET, sample_weight=WEIGHT)),
        solve(np.ones(N)),
    )
    assert_allclose(fit.theta, expected.params, atol=1e-7)
    scores = expected.model.score_obs(fit.theta, scale=1) @ np.linalg.inv(
        expected.model.hessian(fit.theta, scale=1, observed=True)
    )
    assert_allclose(hoij.covariance(fit), scores.T @ scores, rtol=1e-5)
    result = hoij.cross_validate(fit, cv=4)
    mean = theirs.fitted(x[:30] @ solve(1.0 * (np.arange(N) >= 30)).params + OFFSET[:30])
    assert_allclose(result.predictions[:30], mean, atol=1e-3)
    deviance = theirs.deviance(y, result.predictions, WEIGHT) / N
    assert result.mean == pytest.approx(deviance / 2 if family == "binomial" else deviance)


def test_probit_derivatives_are_right_far_in_the_tail():
    y, offset = np.array([1.0, 0.0, 1.0, 0.0]), np.array([-25.0, 0.0, -40.0, 1.0])
    fit = hoij.fit(
        models.glm(np.empty((4, 0)), y, "binomial", link="probit", offset=offset, sample_weight=[0.01, 1, 0.01, 1])
    )

    def score(b, w):
        margin = (2 * y - 1) * (b + offset)
        return (
            w
            * [0.01, 1, 0.01, 1]
            @ ((2 * y - 1) * np.exp(scipy.stats.norm.logpdf(margin) - scipy.stats.norm.logcdf(margin)))
        )

    w = np.array([1.02, 1, 0.96, 1])
    assert hoij.taylor(fit, w, 4)[0] == pytest.approx(scipy.optimize.brentq(score, -5, 5, (w,)), abs=5e-10)


def test_multinomial_equals_statsmodels_and_scikit_learn():
    X, y, _, _ = glm_case("gaussian")
    codes = np.digitize(y, [-0.5, 0.5])
    labels = np.array(["a", "b", "c"])[codes]
    fit, expected = (
        hoij.fit(models.multinomial(X, labels)),
        sm.MNLogit(codes, with_intercept(X)).fit(disp=0, cov_type="HC0"),
    )
    assert_allclose(fit.theta, expected.params.T, atol=1e-8)
    assert_allclose(standard_errors(fit), expected.bse.T.ravel(), rtol=1e-6)
    assert fit.names[4] == "c:intercept"
    for target in (labels, y > 0):
        theirs = LogisticRegression(C=0.2, tol=1e-12, solver="newton-cholesky").fit(X[30:], target[30:])
        result = hoij.cross_validate(hoij.fit(models.multinomial(X, target, l2=5.0)), cv=4)
        assert_allclose(result.predictions[:30], theirs.predict_proba(X[:30]), atol=1e-4)


@pytest.mark.parametrize("labelled", [dict, pd.Series])
def test_negative_binomial_takes_a_penalty_by_name(labelled):
    rng = np.random.default_rng(0)
    X, y = pd.DataFrame(rng.normal(size=(N, 2)), columns=["a", "b"]), rng.negative_binomial(2, 0.4, N)
    theta = hoij.fit(models.negative_binomial(X, y, l2=labelled({"b": 50.0, "a": 1.0}))).theta
    design, beta, r = with_intercept(X.to_numpy()), theta[:-1], np.exp(theta[-1])
    mean = np.exp(design @ beta)
    assert_allclose(design.T @ ((y - mean) * r / (r + mean)), [0, 1, 50] * beta, atol=1e-8)


def test_negative_binomial_equals_statsmodels():
    X = glm_case()[0]
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + np.exp(1 + X[:, 0] / 2)))

    def theirs(rows):
        model = sm.NegativeBinomial(y[rows], with_intercept(X)[rows])
        return model.fit(model.fit(disp=0, maxiter=200).params, "newton", disp=0, cov_type="HC0")

    fit, expected = hoij.fit(models.negative_binomial(X, y)), theirs(slice(None))
    assert_allclose(standard_errors(fit), expected.bse / [1, 1, 1, 1, expected.params[-1]], rtol=1e-5)
    assert_contract(fit, resamples(N, 4), lambda w, _: np.append((p := theirs(copies(w)).params)[:-1], -np.log(p[-1])))
    result = hoij.cross_validate(fit, cv=4)
    r = np.exp(result.refits.theta[0, -1])
    assert_allclose(result.losses[:30], -scipy.stats.nbinom.logpmf(y[:30], r, r / (r + result.predictions[:30])))
    with pytest.raises(hoij.FitError, match="Poisson"):
        hoij.fit(models.negative_binomial(X, 3 + np.arange(N) % 2))


def test_a_negative_binomial_model_gains_nothing_from_its_own_dispersion():
    X = glm_case()[0]
    y = np.random.default_rng(0).negative_binomial(5, 5 / (5 + np.exp(2 + X[:, 0])))
    make = lambda l2: models.negative_binomial(X, y, l2=l2)  # noqa: E731
    good, flat = (hoij.cross_validate(hoij.fit(make(l2)), cv=4) for l2 in (1.0, 1e5))
    assert good.compare(flat).mean < -4 * good.compare(flat).standard_error
    searched = hoij.tune(make, start=300.0, cv=4)
    assert searched.scores.min() <= good.mean + 1e-3 and searched.best < 30


def test_robust_equals_statsmodels():
    X, y, _, _ = glm_case("gaussian")
    y = y + 20 * (np.arange(N) % 17 == 0)

    def solve(w, _):
        model = sm.RLM(y[copies(w)], with_intercept(X)[copies(w)])
        found = model.fit(scale_est=HuberScale(1.345, 1e-12, 500), conv="coefs", tol=1e-11, maxiter=500)
        return np.append(found.params, np.log(found.scale))

    fit = hoij.fit(models.robust(X, y))
    assert_allclose(fit.theta, solve(np.ones(N), None), atol=1e-7)
    assert_contract(fit, np.vstack([resamples(N, 5), 1 - np.eye(5, N)]), solve)
    held_out = hoij.cross_validate(fit, cv=4)
    assert_allclose(held_out.losses, (y - held_out.predictions) ** 2)  # The estimated scale plays no part.


@pytest.mark.parametrize("ties", ["breslow", "efron"])
def test_cox_equals_statsmodels(ties):
    X, time, event = survival(N, 3)
    time = np.ceil(5 * time)

    def theirs(w):
        return sm.PHReg(time[copies(w)], X[copies(w)], event[copies(w)], ties=ties)

    fit = hoij.fit(models.cox(X, time, event, ties=ties))
    assert_allclose(fit.theta, theirs(np.ones(N)).fit().params, atol=1e-8)
    assert_contract(fit, np.vstack([resamples(N, 5), 1 - np.eye(5, N)]), lambda w, _: theirs(w).fit().params)
    for result, w in (
        (hoij.cross_validate(fit), 1 - np.eye(N)[0]),
        (hoij.cross_validate(fit, cv=4), 1.0 * (np.arange(N) >= 30)),
    ):
        beta = theirs(w).fit().params
        assert result.losses[w == 0].sum() == pytest.approx(
            theirs(w).loglike(beta) - theirs(np.ones(N)).loglike(beta), rel=1e-4
        )


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_held_out_hazards_are_relative_to_the_mean_row(form):
    X, time, event = survival(N, 3)
    X[::2, 1] = 0
    beta = sm.PHReg(time[30:], X[30:], event[30:]).fit().params
    result = hoij.cross_validate(hoij.fit(models.cox(form(X + np.array([1e5, 0, 2000])), time, event)), cv=4)
    assert_allclose(result.predictions[:30], np.exp((X - X.mean(axis=0))[:30] @ beta), rtol=1e-3)


def test_wild_rows_in_no_risk_set_change_no_held_out_hazard():
    X, time, event = survival(N, 3)
    X[:8], time[:8], event[:8] = 999, 0, 0
    found, expected = (hoij.cross_validate(hoij.fit(models.cox(X[k:], time[k:], event[k:]))) for k in (0, 8))
    assert_allclose(found.predictions[8:], expected.predictions, rtol=1e-3)


def test_the_cox_sandwich_equals_statsmodels():
    X, time, event = survival(N, 3)
    expected = sm.PHReg(time, X, event).fit(groups=np.arange(N))
    assert_allclose(standard_errors(hoij.fit(models.cox(X, time, event))), expected.bse, rtol=1e-7)


def test_efrons_influence_is_that_of_the_weighted_likelihood():
    X, time, event = survival(N, 3)
    data = X, np.ceil(5 * time), event
    row, fit = np.flatnonzero(event)[0], hoij.fit(models.cox(*data, ties="efron"))
    up, down = (
        hoij.fit(models.cox(*data, ties="efron", sample_weight=1 + h * np.eye(N)[row])).theta for h in (1e-4, -1e-4)
    )
    assert_allclose(hoij.influence(fit)[row], (up - down) / 2e-4, rtol=1e-6)


def partial_likelihood_root(X, time, event, w, beta):
    """Newton's method on Efron's definition, one risk set and one tied event at a time."""
    for _ in range(8):
        score, information = 0, 0
        for moment in np.unique(time[(event == 1) & (w > 0)]):
            rows = (time >= moment) & (w > 0)
            x, mass, fails = X[rows], w[rows], ((time == moment) & (event == 1))[rows]
            count = int(np.maximum(mass[fails].round(), 1).sum())
            for k in range(count):
                shares = scipy.special.softmax(x @ beta + np.log(mass * (1 - fails * k / count)))
                deviations = x - shares @ x
                score += mass[fails] @ deviations[fails] / count
                information += mass[fails].sum() / count * (deviations.T * shares) @ deviations
        beta = beta + np.linalg.solve(information, score)
    return beta


@pytest.mark.parametrize(
    ("value", "moment", "fails"),
    [
        (40, 1, 1),  # A very low hazard among many tied events,
        (40, 1.5, 1),  # and in an event of its own.
        (5000, 99, 1),  # The last risk set's hazard underflows.
        (-5000, 0, 1),  # The first event's hazard overflows.
        (-1e12, 0, 0),  # The row is in no risk set.
    ],
)
def test_cox_with_an_extreme_hazard(value, moment, fails):
    X, time, event = survival(N, 3)
    time = np.ceil(5 * time)
    X[0, 0], time[0], event[0] = -value * np.sign(sm.PHReg(time, X, event).fit().params[0]), moment, fails
    solve = partial(partial_likelihood_root, X, time, event)
    fit = hoij.fit(models.cox(X, time, event, ties="efron"))
    assert_allclose(fit.theta, solve(np.ones(N), fit.theta), atol=1e-8)
    fractional = np.random.default_rng(0).exponential(size=(3, N))
    weights = np.vstack([resamples(N, 4), fractional, 1 - np.eye(2, N)])
    refits = hoij.refit(fit, weights)
    starts = iter(refits.theta)  # Plain Newton steps can diverge from the fit.
    assert refits.ok.all()
    assert true_errors(fit, refits.theta, weights, lambda w, _: solve(w, next(starts))).max() <= 1e-3


@pytest.mark.parametrize("count", [1, 2, 8, 9, 10, 500])
def test_efrons_mean_and_its_derivatives_equal_the_sum(count):
    steps, k = np.array([0, 1e-200, 1e-17, 1e-6, 0.0099, 0.0103, 0.5, 1]) / count, np.arange(count)[:, None]
    with jax.enable_x64(True):
        ones = np.ones(len(steps))
        value, slope = jax.jvp(lambda step: mean_log_falling(step, count * ones), (steps,), (ones,))
    assert_allclose(value, np.log1p(-k * steps).mean(axis=0), rtol=1e-11)
    assert_allclose(slope, -(k / (1 - k * steps)).mean(axis=0), rtol=1e-11)


def test_cox_ties_survive_rounding_and_distinct_times_stay_distinct():
    X, time, event = survival(N, 3)
    tied, entry = np.ceil(5 * time) / 365, np.random.default_rng(0).uniform(1990, 2020, N)
    ranks = scipy.stats.rankdata(time)
    for given, meant in ((entry + tied - entry, tied), (1.7e12 + ranks, time), (np.exp(ranks - N), time)):
        expected = sm.PHReg(meant, X, event).fit().params
        assert_allclose(hoij.fit(models.cox(X, given, event)).theta, expected, atol=1e-8)


def instrumented():
    rng = np.random.default_rng(0)
    Z, shock = rng.normal(size=(N, 4)), rng.normal(size=N)
    X = np.column_stack([Z[:, :3].sum(axis=1) + shock, Z[:, 3]])
    return X, X.sum(axis=1) + shock * (1 + Z[:, 0] ** 2), Z


@pytest.mark.parametrize("first", [0, 2])
def test_iv_equals_two_stage_least_squares(first):
    X, y, Z = instrumented()
    x, z = with_intercept(X), with_intercept(Z[:, first:])
    fit = hoij.fit(models.iv(X, y, Z[:, first:]))
    assert_allclose(fit.theta, IV2SLS(y, x, z).fit().params)
    assert_contract(fit, resamples(N, 20), lambda w, _: exact.two_stage(x, y, z, w))
    if first:
        scores = (z.T * (y - x @ fit.theta)).T @ np.linalg.inv(x.T @ z)
        assert_allclose(hoij.covariance(fit), scores.T @ scores)
    with pytest.raises(hoij.FitError, match="z0, z4 are linearly dependent"):
        models.iv(X, y, Z[:, [0, 1, 2, 3, 0]])


def linear_moments(theta, row):
    return row[2] * (row[1] - row[0] @ theta)


@pytest.mark.parametrize("steps", [1, 2])
def test_gmm_repeats_each_step_in_every_refit(steps):
    X, y, Z = instrumented()
    x, z = with_intercept(X), with_intercept(Z)

    def solve(w, _=None, statistic=False):
        a, b, weight = (z.T * w) @ x, (z.T * w) @ y, np.eye(5)
        for step in range(steps):
            theta = np.linalg.solve(a.T @ weight @ a, a.T @ weight @ b)
            weight = weight if step else np.linalg.inv((z.T * w * (y - x @ theta) ** 2) @ z)
        return (b - a @ theta) @ weight @ (b - a @ theta) if statistic else theta

    fit = hoij.fit(models.gmm(linear_moments, (x, y, z), steps=steps), np.zeros(3))
    assert_allclose(fit.theta, solve(np.ones(N)))
    assert hoij.covariance(fit).shape == (3, 3)
    assert_contract(fit, np.vstack([resamples(N, 20), 1 - np.eye(20, N)]), solve)
    if steps == 2:
        J = solve(np.ones(N), statistic=True)
        assert_allclose(models.hansen_j(fit), [J, 2, scipy.stats.chi2.sf(J, 2)])


def test_gmm_names_redundant_moments():
    X, y, Z = instrumented()
    with pytest.raises(hoij.FitError, match=r"moment\[1\], moment\[4\] are redundant"):
        hoij.fit(models.gmm(linear_moments, (with_intercept(X), y, with_intercept(Z[:, [0, 1, 3, 0]]))), np.zeros(3))


@pytest.mark.parametrize("library", [pd, pl])
def test_a_formula_drops_missing_rows_and_labels_stay_aligned(library):
    X, y, _, _ = glm_case()
    gaps = np.isin(np.arange(N + 2), [3, 50])
    rows = np.cumsum(~gaps) - 1
    columns = {"y": np.where(y, "yes", "no")[rows], "a": np.where(gaps, np.nan, X[rows, 0]), "b": np.exp(X[rows, 1])}
    frame = library.DataFrame(columns | {"c": np.where(X[rows, 2] > 0, "p", "n"), "o": OFFSET[rows], "g": rows // 6})
    frame = frame.set_index(frame.index[::-1] * 2) if library is pd else frame
    fit = hoij.fit(
        models.glm.from_formula("y ~ a + np.log(b) + c", frame, "binomial", offset="o", sample_weight=WEIGHT[rows])
    )
    plain = hoij.fit(
        models.glm(np.column_stack([X[:, :2], X[:, 2] > 0]), y, "binomial", offset=OFFSET, sample_weight=WEIGHT)
    )
    assert fit.names == ("intercept", "a", "np.log(b)", "c[T.p]")
    assert_allclose(hoij.covariance(fit, groups=frame["g"]), hoij.covariance(plain, groups=np.arange(N) // 6))


def test_formulas_for_the_other_models():
    (X, y, Z), (features, time, event) = instrumented(), survival(N, 3)
    frame = pd.DataFrame(
        np.column_stack([X[:, 0], y, Z, features, time, event]), columns=[*"xypqrsabc", "time", "event"]
    )
    pairs = [
        (models.iv.from_formula("y ~ x + s | p + q + r + s", frame), models.iv(X, y, Z)),
        (
            models.iv.from_formula("y ~ 0 + x + s | p + q + r + s", frame),
            models.iv(X, y, with_intercept(Z), intercept=False),
        ),
        (models.cox.from_formula("time + event ~ a + b + c", frame), models.cox(features, time, event)),
        (models.robust.from_formula("y ~ a + b + c", frame, threshold=2), models.robust(features, y, threshold=2)),
        (models.multinomial.from_formula("event ~ a + b + c", frame), models.multinomial(features, event)),
    ]
    for by_formula, by_arrays in pairs:
        assert_allclose(hoij.fit(by_formula).theta, hoij.fit(by_arrays).theta)
    make = partial(models.negative_binomial.from_formula, data=frame)
    assert make("event ~ 0 + a")._recipe.names == ("a", "log_r")
    for formula, message in (
        ("event ~ absent", "absent"),
        ("time + event ~ a", "Write it like"),
        ("a + b", "Write it like"),
    ):
        with pytest.raises(hoij.InputError, match=message):
            make(formula)


def test_counts_in_few_cells_warn_and_the_remedies_work():
    x, counts = np.array([[0, 0], [0, 1], [1, 0], [1, 1]]), np.array([[30, 60], [35, 90], [25, 70], [24, 98]])
    cases, outcome, trials = x.repeat(2, axis=0), np.tile([1, 0], 4), counts.sum(axis=1)
    binomial = sm.GLM(counts, with_intercept(x), sm.families.Binomial()).fit()
    poisson = sm.GLM(trials, with_intercept(x), sm.families.Poisson()).fit()
    for problem in (
        models.glm(x, counts, "binomial"),
        models.glm(x, counts[:, 0] / trials, "binomial", sample_weight=trials),
        models.glm(cases, outcome, "binomial", sample_weight=counts.ravel()),
        models.multinomial(cases, outcome, sample_weight=counts.ravel()),
        models.glm(x, trials, "poisson"),
    ):
        with pytest.warns(hoij.AccuracyWarning, match="432 cases are counted in only [48] rows, for 3 parameters"):
            hoij.fit(problem)
    repeated = hoij.fit(models.glm(cases[copies(counts.ravel())], outcome.repeat(counts.ravel()), "binomial"))
    parts = np.random.default_rng(0).multinomial(trials, [0.01] * 100).ravel()
    split = hoij.fit(models.glm(x.repeat(100, axis=0), parts, "poisson", offset=np.full(400, np.log(0.01))))
    for ours, theirs in ((repeated, binomial), (split, poisson)):
        assert_allclose(ours.theta, theirs.params, atol=1e-7)
        assert_allclose(standard_errors(ours), theirs.bse, rtol=0.1)
