"""Losses whose rows read theta through a few indices: their Hessians, their fits, and every job on them."""

import pickle
import warnings
from dataclasses import replace
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import log_softmax
from jax.scipy.stats import multivariate_normal
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse.linalg import spsolve

import hoij
from benchmarks import exact
from hoij._inference.statistics import statistic
from hoij._inputs.layout import Layout
from hoij._problem.indexed import with_indices
from hoij._problem.structure import Rows
from hoij._refit import store
from hoij._refit.patched import Patched
from hoij._runtime.precision import precision
from tests.helpers import assert_contract, resamples, true_errors

N, LEVELS = 2400, 120
SIZE = 2 + LEVELS


def mixed_loss(theta, row):
    """Indices of several lengths, both shared and the row's own, which the loss mixes."""
    logits = row["x"] @ theta[:12].reshape(4, 3) + theta[14:].reshape(-1, 3)[row["level"]]
    return -log_softmax(logits * jnp.exp(theta[12] / 9))[row["y"]]


def own_prior(theta):
    """Each level's three effects are correlated, and have a scale that only the penalty reads."""
    return -multivariate_normal.logpdf(theta[14:].reshape(-1, 3) * theta[13], np.zeros(3), np.eye(3) + 0.5).sum()


@pytest.mark.parametrize(
    ("penalty", "globals_"),
    [
        (own_prior, 14),
        (lambda theta: jnp.sum(jnp.diff(theta) ** 4), 194),  # Its Hessian is zero at the start, but ties all levels.
        (lambda theta: jnp.sum(jnp.maximum(jnp.diff(theta) - 1, 0) ** 2), 194),  # It ties none until past a kink.
    ],
)
def test_the_jacobian_is_that_of_automatic_differentiation(penalty, globals_):
    rng = np.random.default_rng(1)
    data = {"x": rng.normal(size=(300, 4)), "level": np.arange(300) % 60, "y": rng.integers(3, size=300)}
    built = hoij.Problem.from_loss(mixed_loss, data, penalty=penalty)._recipe.build
    plain = built(Layout.of(np.zeros(194)), np.float64)
    structure = replace(with_indices(plain, np.zeros(194)), row_values=2**12)  # That makes several blocks of rows.
    point = rng.normal(size=194), rng.integers(3, size=300).astype(np.uint8), 0.7
    with precision():
        found, expected = jax.device_get([jax.jit(type(each).linearise)(each, *point) for each in (structure, plain)])
    assert len(structure.pattern.shared) == globals_
    for ours, theirs in zip(*([*each[:3], each.jacobian.as_matrix()] for each in (found, expected)), strict=True):
        assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)


def count_loss(theta, row):
    """A Poisson regression with an intercept, one slope, and an effect for each level."""
    log_mean = theta[0] + theta[1] * row["x"] + theta[2:][row["level"]]
    return jnp.exp(log_mean) - row["y"] * log_mean


def counts(levels, n, origin=0.0):
    """The data, and the same as a sparse design. The first level has no rows, and the second has two."""
    rng = np.random.default_rng(0)
    level, x = np.append([1, 1], 2 + np.arange(n - 2) % (levels - 2)), rng.normal(size=n)
    data = {"level": level, "x": x + origin, "y": 1.0 + rng.poisson(np.exp(x / 3 + level % 3 / 2))}
    dummies = sparse.csr_array((np.ones(n), (np.arange(n), level)), (n, levels))
    return data, sparse.hstack([np.column_stack([np.ones(n), data["x"]]), dummies], "csr")


def ridge(l2, theta):
    return l2 * theta[1:] @ theta[1:] / 2


def ridged(data, l2=1.0):
    return hoij.Problem.from_loss(count_loss, data, penalty=partial(ridge, l2))


@cache
def fitted():
    """The fit, the same model as a ready-made regression, and an exact solver."""
    data, design = counts(LEVELS, N)
    fit, design = hoij.fit(ridged(data), np.zeros(SIZE)), design.toarray()
    assert fit._centre.raw.has_blocks
    twin = hoij.fit(hoij.models.glm(design[:, 1:], data["y"], "poisson", l2=1.0))
    return fit, twin, partial(exact.glm, design, data["y"], "poisson", 1.0)


def contrast(theta):
    return theta[1] * jnp.exp(theta[3] - theta[4])


def test_the_fit_and_its_first_derivatives_are_those_of_the_dense_model():
    fit, twin, _ = fitted()
    assert_allclose(fit.theta, twin.theta, atol=1e-10)
    assert_allclose(fit._standard_error, twin._standard_error, atol=1e-9)
    assert_allclose(*(hoij.influence(each, statistic=contrast) for each in (fit, twin)), atol=1e-10)
    assert_allclose(hoij.influence(fit), hoij.influence(twin), atol=1e-10)


def test_refits_meet_the_contract():
    fit, _, solve = fitted()
    without_a_level = np.arange(N) > 1
    assert_contract(fit, np.vstack([resamples(N, 4), 1 - np.eye(N)[:4], without_a_level]), solve)


def test_leaving_out_each_row():
    fit, _, solve = fitted()
    held_out = hoij.cross_validate(fit)
    rows = np.r_[0, 1, np.argsort(held_out.losses)[-3:]]
    assert held_out.refits.ok.all()
    assert true_errors(fit, held_out.refits.theta[rows], 1 - np.eye(N)[rows], solve).max() <= 1e-3


def test_whole_thetas_are_written_out_only_if_they_are_read(monkeypatch):
    fit = fitted()[0]

    def results():
        drawn = hoij.bootstrap(fit, n_resamples=40, rng=0)
        return hoij.cross_validate(fit), hoij.jackknife(fit, statistic=contrast), hoij.jackknife(fit), drawn

    def summaries(held_out, of_contrast, whole, drawn):
        with warnings.catch_warnings(action="ignore"):  # Some intervals of so few resamples are in doubt.
            limits = drawn.confidence_interval(0.5)
        moments = of_contrast.standard_error, of_contrast.bias, whole.standard_error, whole.bias
        return held_out.losses, *moments, limits, pickle.loads(pickle.dumps(whole)).covariance, held_out.refits.theta

    expected = summaries(*results())
    monkeypatch.setattr(store, "_UNASKED_DENSE_VALUES", 40 * SIZE)
    monkeypatch.setattr(statistic, "_LONG_THETA_VALUES", 0)
    with monkeypatch.context() as unread:
        unread.setattr(Patched, "whole", None)
        assert hoij.cross_validate(fit).refits.ok.all() and hoij.jackknife(fit, statistic=contrast).refits.ok.all()
    lazy = results()
    assert "covariance" not in vars(lazy[2]) and lazy[0].refits._solutions.coordinates() is None
    for ours, theirs in zip(summaries(*lazy), expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-10)


@pytest.mark.long
def test_the_other_jobs_agree_with_the_dense_model():
    fit, twin, _ = fitted()
    weights = resamples(N, 2)

    def results(fit):
        drawn = hoij.bootstrap(fit, n_resamples=40, rng=0, statistic=contrast)
        intervals = [drawn.confidence_interval(0.5, method) for method in ("bca", "studentized")]
        return (
            hoij.taylor(fit, weights, 2),
            np.array(intervals),
            hoij.refit(pickle.loads(pickle.dumps(fit)), weights).theta,
        )

    for ours, theirs in zip(results(fit), results(twin), strict=True):
        assert_allclose(ours, theirs, atol=2e-4)


@pytest.mark.long
def test_traced_refits_and_their_derivative():
    fit, _, solve = fitted()
    w, change = resamples(N, 2) + 0.5
    with jax.enable_x64(True):
        theta, slope = jax.jvp(lambda w: hoij.refit(fit, w).theta, (w,), (change,))
    ends = [solve(w + side * 1e-4 * change, fit.theta) for side in (1, -1)]
    assert_allclose(theta, np.mean(ends, axis=0), atol=2e-4)
    assert_allclose(slope, (ends[0] - ends[1]) / 2e-4, atol=2e-4)


def fixed_effects(data, levels):
    """With no penalty. The two smallest levels are merged into the baseline."""
    data = data | {"level": np.maximum(data["level"] - 1, 0)}
    problem = hoij.Problem.from_loss(lambda theta, row: count_loss(jnp.append(0, theta), row), data)
    return problem, np.zeros(levels)


def test_a_lost_level_leaves_the_others_identified():
    data, design = counts(LEVELS, N)
    fit, kept = hoij.fit(*fixed_effects(data, LEVELS)), 1.0 * (data["level"] != 7)
    with pytest.warns(hoij.AccuracyWarning, match="no unique finite solution"):
        refits = hoij.refit(fit, kept[None])
    expected = exact.identified_glm(np.delete(design.toarray(), [0, 2], axis=1), data["y"], "poisson", kept)
    assert fit._centre.raw.has_blocks and list(refits.reason) == ["lost direction"]
    assert_allclose(refits.identified[0], expected, atol=1e-5)


def test_an_ill_conditioned_fit_takes_a_dense_hessian():
    near, far = (hoij.fit(*fixed_effects(counts(LEVELS, N, origin)[0], LEVELS)) for origin in (0.0, 1e5))
    assert type(far._centre.raw) is Rows
    assert_allclose([far.theta[0], far._standard_error[0]], [near.theta[0], near._standard_error[0]], rtol=1e-6)


def test_a_standard_error_that_cancels_to_zero():
    """The baseline has one row, which alone determines the intercept and is fitted exactly."""
    level, y = np.append(0, 1 + np.arange(N - 1) % LEVELS), np.random.default_rng(0).normal(size=N)
    problem = hoij.Problem.from_loss(lambda t, row: (t[0] + jnp.append(0, t[1:])[row[0]] - row[1]) ** 2, (level, y))
    fit = hoij.fit(problem, np.zeros(1 + LEVELS))
    expected = [y[level == k].std() / np.sum(level == k) ** 0.5 for k in range(1 + LEVELS)]
    assert fit._centre.raw.has_blocks
    assert_allclose(fit._standard_error, expected, atol=1e-13)


MANY = 30_000  # A dense Hessian would take 7 GB.


def test_far_more_parameters_than_a_dense_matrix_could_hold(capsys):
    """As a sparse design. Level 7 has no ridge, and the last refit loses it."""
    data, design = counts(MANY, 3 * MANY)
    prior = sparse.diags_array(l2 := 1.0 * ~np.isin(np.arange(2 + MANY), [0, 9]))
    fit = hoij.fit(hoij.models.glm(design[:, 1:], data["y"], "poisson", l2=l2[1:]), progress=True)
    assert "standard errors" in capsys.readouterr().err
    weights = np.vstack([np.ones(3 * MANY), resamples(3 * MANY, 2) + (data["level"] == 7)])
    refits = hoij.refit(fit, weights)
    with pytest.warns(hoij.AccuracyWarning, match="no unique finite solution"):
        partly = hoij.refit(fit, weights[2] * (data["level"] != 7)).identified
    assert list(np.flatnonzero(np.isnan(partly))) == [9]
    assert_allclose(partly[:2], refits.theta[2, :2], atol=0.02 * fit._standard_error[0])
    held_out = hoij.cross_validate(fit, cv=[(np.arange(5, 3 * MANY), np.arange(5))])
    assert_allclose(held_out.predictions[:5], np.exp(design[:5] @ held_out.refits.theta[0]))
    for theta, w in zip(refits.theta, weights, strict=True):
        mean = np.exp(design @ theta)
        hessian = design.T @ (design * (w * mean)[:, None]) + prior
        step = spsolve(hessian.tocsc(), design.T @ (w * (mean - data["y"])) + prior @ theta)
        assert np.all(np.abs(step) <= 1e-3 * fit._standard_error + 1e-10)
    assert refits.ok.all()
    with pytest.raises(hoij.InputError, match="no blocks"), pytest.warns(hoij.AccuracyWarning, match="In float32"):
        jax.jit(lambda w: hoij.refit(fit, w).theta)(weights[0])
    with pytest.raises(hoij.InputError, match="Use another scheme"):
        hoij.bootstrap(fit, scheme="smoothed")
    slope_error = np.sqrt(hoij.covariance(fit, statistic=lambda theta: theta[1]))
    assert_allclose(slope_error, fit._standard_error[1], rtol=1e-6)


def test_a_large_fit_says_why_it_has_no_estimate():
    data, _ = counts(6000, 18_000)
    with pytest.raises(hoij.FitError, match=r"does not change with theta\[2\] "):
        hoij.fit(hoij.Problem.from_loss(count_loss, data), np.zeros(6002))
    with pytest.raises(hoij.FitError, match=r"singular, because theta\[0\], theta\[2\]"):
        hoij.fit(hoij.Problem.from_loss(count_loss, data | {"level": np.arange(18_000) % 6000}), np.zeros(6002))


def test_a_hessian_that_cannot_be_held_is_refused():
    data, _ = counts(200_000, 1000)
    kinked = hoij.Problem.from_loss(count_loss, data, penalty=lambda theta: jnp.linalg.norm(theta + 1))
    with pytest.raises(hoij.InputError, match=r"tie 200,002 together.* 1,490 GB"):
        hoij.fit(kinked, np.zeros(200_002))
