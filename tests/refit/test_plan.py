"""What a job compiles, and what its traced function shows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import gammaln, logsumexp

import hoij
from benchmarks.problems import simulate
from hoij._jaxpr.profile import profile_of
from hoij._problem.runner import size_class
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


def test_a_small_job_compiles_the_users_function_only_for_its_fit(compilations):
    x = np.random.default_rng(0).gamma(2, size=90)
    fit = hoij.fit(hoij.Problem.from_loss(lambda t, x: gammaln(jnp.exp(t)) - jnp.exp(t) * jnp.log(x), x), 0.0)
    hoij.jackknife(fit), hoij.bootstrap(fit, rng=0)
    names = [event["fun_name"].removeprefix("jit(").removesuffix(")") for event in compilations]
    engines_own = {"<lambda>", "start_refit", "begin", "masked", "newton_step", "damped_step", "path_step"}
    assert sorted(name for name in names if name not in engines_own) == ["linearise", "row_score"]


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
        (lambda t, w: jax.lax.scan(lambda state, x: (jnp.maximum(state, 0) + x, None), 0.0, t * w)[0], False),
    ],
)
def test_a_kink_in_theta_is_never_missed(function, smooth):
    assert profile_of(function, jnp.ones(3), jnp.ones(3), differentiated=True).smooth is smooth
