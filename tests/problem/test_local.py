"""Rows with parameters of their own."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import hoij
from benchmarks import latent_problems
from hoij._linalg.elimination import eliminate
from hoij._refit.thresholds import Thresholds, with_thresholds
from tests.helpers import assert_contract, resamples, true_errors

N, M = 40, 4
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, M, 2))
Y = X @ [1.0, -0.5] + RNG.normal(size=(N, 1)) + RNG.normal(size=(N, M))
W = resamples(N, 6)


def shrunk(theta, own, row, strength=2.0):
    """Least squares with a level for each row, whose prior has this strength."""
    return (jnp.sum((row[1] - row[0] @ theta - own["level"]) ** 2) + strength * own["level"] ** 2) / 2


def generalised(w, strength=2.0):
    """The same estimate with the levels eliminated by hand, the levels, and each row's least loss."""
    precision = np.eye(M) - 1 / (M + strength)
    theta = np.linalg.solve(*(np.einsum("g,gia,ij,gj...->a...", w, X, precision, each) for each in (X, Y)))
    residuals = Y - X @ theta
    return theta, residuals.sum(axis=1) / (M + strength), np.sum(residuals @ precision * residuals, axis=1) / 2


@cache
def fitted():
    return hoij.fit(hoij.Problem.from_loss(shrunk, (X, Y), local={"level": 0.0}), np.zeros(2))


def test_the_fit_its_refits_and_its_held_out_losses_match_the_closed_form():
    theta, levels, _ = generalised(np.ones(N))
    for fit in (fitted(), pickle.loads(pickle.dumps(fitted()))):
        assert_allclose(fit.theta, theta)
        assert_allclose(fit.local["level"], levels)
        assert_contract(fit, W, lambda w, _: generalised(w)[0])
    held_out = [generalised(w)[2][i] for i, w in enumerate(1 - np.eye(N))]
    assert_allclose(hoij.cross_validate(fitted()).losses, held_out, atol=1e-4)
    own_loss = hoij.cross_validate(fitted(), loss=lambda theta, row: row[1][0])
    assert_allclose(own_loss.losses, Y[:, 0])


def test_locals_combine_with_given_values_an_earlier_fit_and_bounds():
    fit = hoij.fit(hoij.Problem.from_loss(shrunk, (X, Y), local={"level": 0.0}, given=2.0), np.zeros(2))
    assert_allclose(hoij.refit(fit, given=9.0).theta, generalised(np.ones(N), 9.0)[0], atol=1e-5)
    strength = hoij.fit(hoij.Problem.from_score(lambda mean, y: y[0] ** 2 - mean, Y), 0.0)
    second = hoij.fit(hoij.Problem.from_loss(shrunk, (X, Y), local={"level": 0.0}, given=strength), np.zeros(2))
    assert_allclose(second.local["level"], generalised(np.ones(N), strength.theta)[1])
    assert_contract(second, W, lambda w, _: generalised(w, w @ Y[:, 0] ** 2 / N)[0])
    bounded = hoij.fit(hoij.Problem.from_loss(shrunk, (X, Y), local={"level": 0.0}, bounds=(2.0, 2.0)), np.zeros(2))
    assert_allclose(bounded.local["level"], (Y - X @ [2.0, 2.0]).sum(axis=1) / (M + 2))


def test_a_curved_model_keeps_the_contract_against_a_joint_newton_solver():
    case = latent_problems.errors_in_variables(40)
    fit = hoij.fit(case.problem, case.init)
    assert fit._centre.smooth  # The comparisons of the inner search are no kinks.
    assert_contract(fit, W, case.solve)
    refits = hoij.jackknife(with_thresholds(fit, Thresholds(tensor_seconds_per_operation=0))).refits
    assert refits.ok.all() and true_errors(fit, refits.theta, 1 - np.eye(N), case.solve).max() < 1e-3


def test_the_series_is_exact_at_a_high_order():
    """The profile of exp(u) - u theta is theta - theta log(theta), so the estimate has a closed form."""
    y = RNG.uniform(1, 2, 20)

    def loss(theta, u, y):
        return jnp.exp(u) - u * theta + 3 * (theta - y) ** 2

    w = 1 + 0.5 * np.sin(np.arange(20))
    ours = hoij.fit(hoij.Problem.from_loss(loss, y, local=0.0), 1.5)
    closed = hoij.fit(hoij.Problem.from_score(lambda theta, y: 6 * (theta - y) - jnp.log(theta), y), 1.5)
    assert_allclose(hoij.derivatives(ours, w, order=4), hoij.derivatives(closed, w, order=4), 1e-9)


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_the_search_finds_far_minima_through_flat_and_concave_stretches_on_any_scale(scale):
    y = np.array([-40.0, -3.0, 0.0, 25.0])

    def loss(theta, u, y):
        return scale * (jnp.log1p((u - y) ** 2) + jnp.logaddexp(0, u) / 1000 + (theta - u / 100) ** 2 / 100)

    fit = hoij.fit(hoij.Problem.from_loss(loss, y, local=0.0), 0.0)
    with jax.enable_x64(True):
        roots = [brentq(lambda u, y=each: jax.grad(loss, 1)(fit.theta, u, y), each - 1, each + 1) for each in y]
    assert_allclose([*fit.local, fit.theta], [*roots, np.mean(roots) / 100], atol=1e-10)


@pytest.mark.parametrize(
    "loss",
    [
        lambda theta, u, y: (theta - y) ** 2 + jnp.where(y > 2, -u, u**2),
        lambda theta, u, y: (theta - y) ** 2 + jnp.where(y > 2, 0, u**2),
        lambda theta, u, y: (theta - y) ** 2 + (u - 1) ** 2 + jnp.where(y > 2, 9 * jnp.abs(u), 0),
    ],
    ids=["unbounded", "flat", "on a kink"],
)
def test_rows_whose_locals_have_no_smooth_minimum_are_named(loss):
    with pytest.raises(hoij.FitError, match="local parameters of rows 3, 4 have no strict"):
        hoij.fit(hoij.Problem.from_loss(loss, np.arange(5.0), local=0.5), 0.0)


def test_a_refit_at_which_some_rows_locals_have_no_minimum_is_not_ok():
    """Beyond theta = 3, the loss of u is concave."""
    problem = hoij.Problem.from_loss(lambda t, u, y: (t - y) ** 2 + (3 - t) * (u - 1) ** 2, np.arange(5.0), local=0.0)
    with pytest.warns(hoij.AccuracyWarning):
        refits = hoij.refit(hoij.fit(problem, 0.0), [[0, 1, 1, 1, 1], [0, 0, 0, 1, 1]])
    assert list(refits.ok) == [True, False]
    assert_allclose(refits.theta[0], 2.5, 1e-4)


def test_locals_that_are_kept_in_theta_are_told_of_the_keyword():
    def loss(theta, row):
        return shrunk(theta[:2], {"level": theta[2:][row[2]]}, row)

    fit = hoij.fit(hoij.Problem.from_loss(loss, (X[:12], Y[:12], np.arange(12))), np.zeros(14))
    with pytest.warns(hoij.AccuracyWarning, match="local=") as caught:
        hoij.jackknife(fit)
    assert "add a `penalty" not in str(caught[0].message)


@pytest.mark.parametrize("local", [np.nan, [], np.zeros(6000)])
def test_a_bad_start_is_refused(local):
    with pytest.raises(hoij.InputError, match="`local`"):
        hoij.Problem.from_loss(shrunk, (X, Y), local=local)


@pytest.mark.parametrize("size", [1, 3, 9])
def test_elimination_matches_numpy_and_modifies_only_what_is_not_definite(size):
    rng = np.random.default_rng(size)
    roots, sides = rng.normal(size=(20, size, size + 2)), rng.normal(size=(20, size, 2))
    matrices = roots @ roots.mT - np.where(np.arange(20) < 10, 0, 3 * size)[:, None, None] * np.eye(size)
    with jax.enable_x64(True):
        solution, pivots, definite = jax.device_get(jax.jit(lambda *x: eliminate(*x, modify=True))(matrices, sides))
    assert list(definite) == list(np.linalg.eigvalsh(matrices)[:, 0] > 0)
    assert_allclose(solution[definite], np.linalg.solve(matrices, sides)[definite])
    assert_allclose(pivots.prod(axis=1)[definite], np.linalg.det(matrices)[definite])
    assert np.all(np.sum(solution * sides, axis=1) > 0)


@pytest.mark.parametrize("cumulant", [jnp.exp, jax.nn.softplus])
@pytest.mark.parametrize("value", [0, 1])
def test_a_local_parameter_that_runs_to_infinity_is_no_minimum(cumulant, value):
    outcomes = np.tile([0.0, 1.0, 1.0, 0.0], (N, 1))
    outcomes[7] = value * (cumulant is not jnp.exp)

    def loss(theta, level, row):
        eta = row[0] @ theta + level
        return jnp.sum(cumulant(eta) - row[1] * eta) + value

    with pytest.raises(hoij.FitError, match="rows 7 have no strict"):
        hoij.fit(hoij.Problem.from_loss(loss, (X, outcomes), local=0.0), np.zeros(2))
