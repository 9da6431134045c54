"""Absorbed effects, against the same regressions with a dummy for every level."""

import warnings

import jax
import numpy as np
import pyfixest
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import hoij
from benchmarks import exact
from benchmarks.calibration_groups import left_to_passes
from benchmarks.panels import dummies, simulate_panel
from hoij import AccuracyWarning
from hoij.models import glm, iv
from tests.helpers import resamples, standard_errors
from tests.models.panels import ROWS, Case, N, case, without_each


def held_out(fit, **options):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*have no prediction")
        return hoij.cross_validate(fit, **options)


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("factors", ["firm", "firm year"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_slopes_match_refits_on_the_remaining_rows(family, factors, balanced):
    each = case(family, factors, balanced)
    fit, frame = each.fit(), each.frame
    assert fit.names == ("a", "b")
    assert_allclose(fit.theta, each.exact([np.ones(N)])[0], atol=1e-10)
    for groups in (frame.firm, frame.year, ROWS % 7, ROWS):
        each.assert_contract(fit, hoij.jackknife(fit, groups=groups).refits, without_each(groups))
    for groups in (frame.firm, None):
        result = hoij.bootstrap(fit, groups=groups, n_resamples=12, rng=0)
        each.assert_contract(fit, result.refits, result.weights())


@pytest.mark.parametrize("balanced", [True, False])
@pytest.mark.parametrize("factors", ["firm", "firm year"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_so_do_those_with_dummies(family, factors, balanced):
    each = case(family, factors, balanced, firms=10)
    fit = hoij.fit(glm.from_formula("y ~ a + b + " + " + ".join(f"C({f})" for f in each.factors), each.frame, family))
    with pytest.warns(AccuracyWarning):
        slopes = hoij.jackknife(fit, groups=each.frame.firm).refits.identified[:, 1:3]
    weights = without_each(each.frame.firm)
    distance = np.linalg.norm(weights - 1, axis=1)
    assert exact.error(slopes, each.exact(weights), standard_errors(fit)[1:3], distance, N).max() <= 1e-3


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_held_out_rows_are_predicted_wherever_their_effects_are_identified(family, either_way):
    each = case(family, "firm year shift")
    fit = each.fit()
    for fold, options in ((ROWS, {}), (ROWS % 7, {"groups": ROWS % 7}), (ROWS // 40, {"cv": 3})):
        result, weights = held_out(fit, **options), without_each(fold)
        each.assert_contract(fit, result.refits, weights)
        index = each.exact(weights, each.x)[fold, ROWS]
        assert_allclose(result.predictions, index if family == "gaussian" else np.exp(index), rtol=1e-3, atol=1e-4)
        assert_array_equal(np.isnan(result.losses), np.isnan(index))
    for groups in (each.frame.firm, each.frame.year):
        with pytest.warns(AccuracyWarning, match="120 of 120 held-out rows.*parts of each level"):
            assert np.isnan(hoij.cross_validate(fit, groups=groups).mean)


def test_held_out_losses_are_those_of_the_dummies():
    each = case("poisson", firms=10)
    plain = hoij.fit(glm.from_formula("y ~ a + b + C(firm) + C(year)", each.frame, "poisson"))
    for loss in (None, lambda mean, y: abs(float(mean) - y)):
        with pytest.warns(AccuracyWarning):  # One row is left with a level of zeros.
            ours, theirs = (hoij.cross_validate(fit, cv=10, rng=0, loss=loss) for fit in (each.fit(), plain))
        assert_allclose(ours.losses, theirs.losses, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("firms", [600, 6])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_groups_are_left_out_without_a_pass_over_the_rows(family, firms):
    """Few refits take the ordinary road, which also gives the expected values here, at a far smaller tolerance."""
    frame = simulate_panel(6000, firms, 5, family)
    fit = hoij.fit(glm.from_formula("y ~ a + b", frame, family, absorb=["firm", "year"]))
    for groups in [np.arange(6000), np.arange(6000) // 2] + [frame.firm.to_numpy()] * (firms > 100):
        with left_to_passes() as left:
            result = held_out(fit, groups=groups)
        assert result.refits.ok.all() and len(left) <= 0.05 * len(result.refits.ok)
        levels = np.unique(groups)
        chosen = np.argsort(-np.abs(result.refits.theta - fit.theta).sum(axis=1))[:300:15]
        pairs = [(np.flatnonzero(groups != level), np.flatnonzero(groups == level)) for level in levels[chosen]]
        expected, distance = held_out(fit, cv=pairs, tol=1e-7), np.sqrt([len(test) for _, test in pairs])
        errors = exact.error(result.refits.theta[chosen], expected.refits.theta, standard_errors(fit), distance, 6000)
        assert np.all(errors <= result.refits.error[chosen] + 1e-6)
        rows = np.concatenate([test for _, test in pairs])
        assert_allclose(result.predictions[rows], expected.predictions[rows], rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("scheme", ["multinomial", "bayesian", "gaussian", "subsample", "moving"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_resamples_of_whole_firms_come_from_their_sums(family, scheme):
    """Given weights take the ordinary road."""
    frame = simulate_panel(6000, 600, 5, family)
    fit = hoij.fit(glm.from_formula("y ~ a + b", frame, family, absorb=["firm", "year"]))
    with left_to_passes() as left:
        result = hoij.bootstrap(fit, groups=frame.firm // 2, scheme=scheme, n_resamples=20, rng=0)
    assert len(left) == (20 if (family, scheme) == ("poisson", "gaussian") else 0)
    expected, distance = hoij.refit(fit, result.weights(), tol=1e-7), np.linalg.norm(result.weights() - 1, axis=1)
    errors = exact.error(result.refits.theta, expected.theta, standard_errors(fit), distance, 6000)
    assert result.refits.ok.all() and np.all(errors <= result.refits.error + 1e-7)


@pytest.mark.filterwarnings("ignore::UserWarning:pyfixest", "ignore::DeprecationWarning", "ignore:.*singleton")
@pytest.mark.parametrize("factors", ["firm", "firm year"])
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_estimates_and_errors_are_pyfixests(family, factors):
    each = case(family, factors, firms=30)
    fit, frame = each.fit(), each.frame
    model = pyfixest.feols if family == "gaussian" else pyfixest.fepois
    tight = {"fixef_tol": 1e-12} | ({"iwls_tol": 1e-12} if family == "poisson" else {})
    peer = model(f"y ~ a + b | {' + '.join(each.factors)}", frame, vcov="hetero", **tight)
    assert_allclose(fit.theta, peer.coef(), rtol=1e-6)
    assert_allclose(standard_errors(fit, kind="HC1"), peer.se(), rtol=1e-5)
    for cluster in ("firm", "shift"):
        assert_allclose(
            standard_errors(fit, kind="HC1", groups=frame[cluster]), peer.vcov({"CRV1": cluster}).se(), rtol=1e-5
        )
    # Its CRV3 has the factors of CRV1 as well.
    ratio = standard_errors(fit, kind="HC1", groups=frame["shift"]) / standard_errors(fit, groups=frame["shift"])
    ours = ratio * standard_errors(fit, kind="HC3", groups=frame["shift"])
    assert_allclose(ours, peer.vcov({"CRV3": "shift"}).se(), rtol=1e-3)


@pytest.mark.parametrize("instruments", [["z", "b"], ["z", "v", "b"]])
def test_instrumental_variables(instruments, either_way):
    each = case("gaussian")
    frame, rng = each.frame.copy(), np.random.default_rng(0)
    frame["z"], frame["v"] = frame.a + 0.5 * rng.normal(size=N), frame.a + rng.normal(size=N)
    fit = hoij.fit(iv.from_formula(f"y ~ a + b | {' + '.join(instruments)}", frame, absorb=("firm", "year")))
    z = np.column_stack([frame[instruments], each.x[:, 2:]])

    def solve(w):
        return exact.two_stage(each.x, frame.y.to_numpy(), z, w)

    assert_allclose(fit.theta, solve(np.ones(N))[:2], atol=1e-10)
    slopes = [(solve(1 + 1e-5 * e) - solve(1 - 1e-5 * e))[:2] / 2e-5 for e in np.eye(N)[:5]]
    assert_allclose(hoij.influence(fit)[:5], slopes, atol=1e-8)
    resampled = hoij.bootstrap(fit, groups=frame.firm, n_resamples=12, rng=0)
    sets = [(resampled.refits, resampled.weights())]
    sets += [(hoij.jackknife(fit, groups=each).refits, without_each(each)) for each in (frame.firm, frame.year, ROWS)]
    for refits, weights in sets:
        truth, distance = np.array([solve(w)[:2] for w in weights]), np.linalg.norm(weights - 1, axis=1)
        assert refits.ok.all() and exact.error(refits.theta, truth, standard_errors(fit), distance, N).max() <= 1e-3
    predictions = held_out(fit).predictions
    known = np.flatnonzero(~np.isnan(predictions))[:10]
    assert_allclose(predictions[known], [each.x[i] @ solve(1.0 * (i != ROWS)) for i in known], atol=1e-3)


def test_weak_instruments_are_judged_within_the_levels():
    frame = case("gaussian").frame
    z = frame.groupby("firm").a.transform("mean") + 0.1 * np.random.default_rng(1).normal(size=N)
    with pytest.warns(AccuracyWarning, match="weak for a"):
        hoij.fit(iv(frame[["a"]], frame.y, z, absorb=frame.firm))


@pytest.mark.parametrize("scheme", hoij._weights.drawing.SCHEMES)
def test_every_scheme_gives_the_replicates_of_the_dummies(scheme):
    each = case("gaussian", balanced=True, firms=4)
    plain = hoij.fit(glm.from_formula("y ~ a + b + C(firm) + C(year)", each.frame, "gaussian"))
    options = {"scheme": scheme, "n_resamples": 10, "rng": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AccuracyWarning)
        # The smoothed scheme's stream depends on the width of the rows, so its noise is turned off.
        if scheme == "smoothed":
            result = hoij.bootstrap(each.fit(), noise_covariance=np.zeros((3, 3)), **options)
            return each.assert_contract(each.fit(), result.refits, result.weights())
        expected = hoij.bootstrap(plain, **options).distribution[:, 1:3]
    assert_allclose(hoij.bootstrap(each.fit(), **options).distribution, expected, atol=1e-3)


def test_smoothing_moves_the_columns_as_they_were_given():
    each = case("gaussian", balanced=True, firms=4)
    result = hoij.bootstrap(each.fit(), scheme="smoothed", n_resamples=3, rng=0)
    moved = result._scheme.batch(np.arange(3))["rows"]
    for theta, x, y, firm, year in zip(
        result.distribution, *map(moved.get, ("x", "y", "level", "others")), strict=True
    ):
        design = np.column_stack([x, np.eye(8)[firm], np.eye(8)[year[:, 0]]])
        assert_allclose(theta, np.linalg.lstsq(design, y)[0][:2], atol=1e-4)
    assert_allclose(moved["x"].std(axis=(0, 1)), each.x[:, :2].std(axis=0), rtol=0.15)


def test_smoothing_counts_beside_a_calendar_year():
    frame = case("poisson", balanced=True, firms=4).frame
    fits = (hoij.fit(glm(frame[["a"]] + year, frame.y, "poisson", absorb=frame.firm)) for year in (0, 5000))
    assert_allclose(
        *(hoij.bootstrap(fit, scheme="smoothed", n_resamples=5, rng=0).distribution for fit in fits), atol=1e-4
    )


def test_weights_that_cancel_in_a_level_give_no_refit():
    each = case("gaussian", "firm", balanced=True, firms=30)
    with pytest.warns(AccuracyWarning):
        assert not hoij.refit(each.fit(), np.r_[1, -1, 1, -1, np.ones(N - 4)]).ok


@pytest.mark.parametrize(
    ("family", "either_way"),
    [("gaussian", "auxiliary"), ("poisson", "iterated")],
    indirect=["either_way"],
)
@pytest.mark.long
def test_the_series_intervals_and_traced_refits_are_those_of_the_dummies(family, either_way):
    each, weights = case(family, balanced=True, firms=6), resamples(N, 2)
    fit, plain = each.fit(), hoij.fit(glm.from_formula("y ~ a + b + C(firm) + C(year)", each.frame, family))
    assert_allclose(hoij.taylor(fit, weights, 2), hoij.taylor(plain, weights, 2)[:, 1:3], atol=1e-8)
    ours, theirs = (
        hoij.bootstrap(f, n_resamples=60, rng=0).confidence_interval(0.6, "studentized") for f in (fit, plain)
    )
    assert_allclose(ours, np.array(theirs)[:, 1:3], atol=1e-3)
    with jax.enable_x64(True):
        assert_allclose(jax.jit(lambda w: hoij.refit(fit, w).theta)(weights), each.exact(weights), atol=1e-4)


def test_weights_an_offset_a_penalty_and_float32():
    each, rng = case("poisson", firms=10), np.random.default_rng(0)
    frame, weight, offset = each.frame, rng.integers(4, size=N) / 2, rng.normal(size=N) / 3
    problem = glm(
        frame[["a", "b"]], frame.y, "poisson", absorb=(frame.firm, frame.year), sample_weight=weight, offset=offset
    )
    weights, contrasts = resamples(N, 4), np.eye(each.x.shape[1])[:2]
    expected = [
        exact.identified_glm(each.x, frame.y.to_numpy(), "poisson", w * weight, contrasts, offset) for w in weights
    ]
    for dtype in ("float64", "float32"):
        assert_allclose(hoij.refit(hoij.fit(problem, dtype=dtype), weights).theta, expected, atol=2e-4)

    each = case("gaussian")
    fit, ridge = (
        hoij.fit(glm(each.x[:, :2], each.frame.y, "gaussian", l2=9.0, absorb=each.frame[each.factors])),
        3 * np.eye(each.x.shape[1])[:2],
    )
    for w, theta in zip(
        without_each(each.frame.firm), hoij.jackknife(fit, groups=each.frame.firm).refits.theta, strict=True
    ):
        assert_allclose(
            theta,
            np.linalg.lstsq(np.vstack([w[:, None] * each.x, ridge]), np.append(w * each.frame.y, [0, 0]))[0][:2],
            atol=1e-4,
        )


def test_factors_that_are_nested_or_fall_apart(either_way):
    frame = case("gaussian").frame.assign(sector=lambda frame: frame.firm % 3)
    frame["sector_year"] = 10 * frame.sector + frame.year
    factors = ["sector", "firm", "sector_year", "year"]
    each = Case("gaussian", frame, factors, np.column_stack([frame[["a", "b"]], dummies(frame, factors)]))
    fit = each.fit()
    with pytest.warns(AccuracyWarning, match="2 clusters"):
        hoij.covariance(fit, groups=ROWS % 2)
    each.assert_contract(fit, hoij.jackknife(fit, groups=frame.sector).refits, without_each(frame.sector))


def test_a_slope_that_one_firm_identifies_is_lost_with_it(either_way):
    each = case("gaussian", balanced=True)
    treated = 1.0 * ((each.frame.firm == 3) & (each.frame.year > 1))
    fit = hoij.fit(glm.from_formula("y ~ a + b", each.frame.assign(b=treated), "gaussian", absorb=each.factors))
    with pytest.warns(AccuracyWarning, match=r"groups 3\).*lose b"):
        result = hoij.jackknife(fit, groups=each.frame.firm)
    x = np.column_stack([each.x[:, 0], treated, each.x[:, 2:]])
    assert_allclose(result.refits.identified, each._replace(x=x).exact(without_each(each.frame.firm)), atol=1e-4)
