"""What a job compiles, and what its traced function shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from jax.scipy.special import gammaln, logit, logsumexp

import hoij
from benchmarks.problems import simulate
from hoij._jaxpr.profile import profile_of
from hoij._problem.runner import size_class
from hoij._refit.thresholds import Thresholds, with_thresholds
from tests.helpers import assert_contract, glm_case, resamples


def test_nearby_sizes_share_their_kernels(compilations):
    def job(n):
        fit = hoij.fit(hoij.models.glm(*simulate(n, 7, "binomial", seed=n), "binomial"))
        hoij.cross_validate(fit), hoij.bootstrap(fit, rng=0)

    sizes = np.linspace(400, 500, 12).astype(int)
    job(sizes[0])
    for_one = len(compilations)
    for n in sizes[1:]:
        job(n)
    assert 0 < len(compilations) <= 3 * for_one


def test_padding_is_small_and_changes_no_refit():
    assert all(n <= size_class(n) <= 1.25 * n + 8 for n in range(1, 70_000))
    _, _, fit, solve = glm_case(n=113)
    assert size_class(113) > 113
    assert_contract(fit, resamples(113, 10), solve, tol=1e-8)


def test_a_small_job_compiles_only_the_two_kernels_of_its_fit(compilations):
    x = np.random.default_rng(0).gamma(2, size=90)
    fit = hoij.fit(hoij.Problem.from_loss(lambda t, x: gammaln(jnp.exp(t)) - jnp.exp(t) * jnp.log(x), x), 0.0)
    hoij.jackknife(fit), hoij.bootstrap(fit, rng=0)
    names = [event["fun_name"].removeprefix("jit(").removesuffix(")") for event in compilations]
    assert sorted(name for name in names if name != "<lambda>") == ["linearise", "row_score"]


@pytest.mark.filterwarnings("ignore::hoij.AccuracyWarning")
@pytest.mark.parametrize(
    "loss",
    [
        lambda t, x: jnp.log1p((x[0] - t[0] - t[1] * x[1]) ** 2),  # Several minima, whose branches end.
        lambda t, x: jax.nn.relu(1 - jnp.sign(x[0]) * (t[0] + t[1] * x[1])) ** 2,  # Kinks and flat stretches.
        lambda t, x: jax.nn.softplus(-jnp.sign(x[0]) * (t[0] + t[1] * x[1])),  # Roots that run to infinity.
    ],
)
@pytest.mark.parametrize("follow", ["branch", "descent"])
def test_steps_in_numpy_end_where_compiled_steps_do(monkeypatch, loss, follow):
    rng = np.random.default_rng(3)
    x = rng.normal(size=14)
    data = np.column_stack([2 * x + rng.choice([-1.2, 1.2], 14) + rng.normal(size=14) / 3, x])
    fit = hoij.fit(hoij.Problem.from_loss(loss, data), np.zeros(2), follow=follow)
    in_numpy = hoij.refit(fit, resamples(14, 100))
    monkeypatch.setattr("hoij._refit.phases.host._NUMPY_VALUES", 0)
    compiled = hoij.refit(fit, resamples(14, 100))
    assert 50 < in_numpy.ok.sum() < 100 or follow == "descent"
    assert np.array_equal(in_numpy.reason, compiled.reason)
    np.testing.assert_allclose(in_numpy.theta, compiled.theta, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "smooth"),
    [
        (lambda t, w: w @ jnp.logaddexp(t, 1.0) + logsumexp(t) + jnp.sum(jax.nn.log_sigmoid(t)), True),
        (lambda t, w: w @ jnp.where(np.arange(3) > 1, t, jnp.exp(t)), True),
        (lambda t, w: jnp.abs(w) @ t, True),
        (lambda t, w: w @ jnp.where(t > 1, t, t**2), False),
        (lambda t, w: w @ jax.nn.relu(t), False),
        (lambda t, w: w @ (t**2.0 + 2.0**t + gammaln(t)) + jnp.linalg.slogdet(jnp.outer(t, t))[1], True),
        (lambda t, w: w @ jnp.sqrt(t**2), False),
        (lambda t, w: w @ (t**2) ** 0.75, False),
        (lambda t, w: jnp.linalg.norm(w * t), False),
        (lambda t, w: jnp.linalg.eigvalsh(jnp.diag(w * t))[0], False),
        (lambda t, w: w @ jnp.arctan2(t, -1.0), False),
        (lambda t, w: w @ t.astype(int), False),
        (lambda t, w: w @ jnp.where(jnp.isnan(jnp.log(t)), 0, t**2), False),
        (lambda t, w: w @ jnp.where(jnp.isfinite(jnp.log(t)), t**2, 0), False),
        (lambda t, w: w @ jnp.where(t == 0, 1, jnp.expm1(t) / t), True),
        (lambda t, w: w @ jnp.logaddexp(jnp.abs(t), 1.0), False),
        (lambda t, w: w @ (stats.poisson.logpmf(2, t) + stats.binom.logpmf(2, 5, t) + logit(t)), True),
        (lambda t, w: w @ stats.gamma.logpdf(2.0, t, scale=t), True),
        (lambda t, w: w @ stats.poisson.logpmf(2, jnp.abs(t)), False),
        (lambda t, w: w @ stats.gamma.pdf(2.0, 1.0, loc=t), False),
        (lambda t, w: jax.lax.scan(lambda state, x: (jnp.maximum(state, 0) + x, None), 0.0, t * w)[0], False),
    ],
)
def test_a_kink_in_theta_is_never_missed(function, smooth):
    assert profile_of(function, jnp.ones(3), jnp.ones(3), differentiated=True).smooth is smooth


def test_the_zeros_of_kernels_that_are_only_being_compiled_are_not_kept():
    x = np.random.default_rng(0).normal(size=90)
    fit = hoij.fit(hoij.Problem.from_loss(lambda mean, x: (x - mean) ** 2, x), 0.0)
    hoij.jackknife(fit)
    with_passes = with_thresholds(fit, Thresholds(correction_seconds=0))  # Its centre has yet to find its influence.
    hoij.refit(with_passes, resamples(90, 10))
    np.testing.assert_allclose(hoij.influence(with_passes)[:, 0], (x - x.mean()) / 90, atol=1e-12)
