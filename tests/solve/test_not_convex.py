"""Curved valleys, plateaus, symmetries and kinks: each fits, or is refused for its true cause."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import hoij
from hoij import FitError, Problem
from hoij._refit.evidence import has_one_minimum
from hoij._solve.search.point import Evaluator
from tests.helpers import squared_loss, true_errors

X = np.linspace(7, 12, 40)
NOISE = np.random.default_rng(0).normal(size=40)
POWER_LAW = np.array([-2500, 47, 0.93])


def power_law(theta, x):
    return theta[0] * (theta[1] + x) ** (-1 / theta[2])


def power_law_loss(theta, row):
    return (row[1] - power_law(theta, row[0])) ** 2


def least_squares(y, w, start):
    """The scale has a closed form, which leaves SciPy a straight valley."""

    def scaled(shape):
        curve = power_law([1, *shape], X)
        return (w * curve) @ y / (w @ curve**2), curve

    def residuals(shape):
        return np.sqrt(w) * (y - np.multiply(*scaled(shape)))

    shape = optimize.least_squares(residuals, start[1:], "cs", x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15).x
    return np.append(scaled(shape)[0], shape)


def test_a_curved_valley_is_followed_by_the_fit_and_its_refits():
    y = power_law(POWER_LAW, X) + 5e-4 * NOISE
    fit = hoij.fit(Problem.from_loss(power_law_loss, (X, y)), np.array([-1500, 45, 0.85]))
    assert_allclose(fit.theta, least_squares(y, np.ones(40), POWER_LAW), rtol=1e-5)
    weights = (1 - np.eye(40))[::4]
    refits = hoij.refit(fit, weights)
    assert refits.ok.all()
    assert true_errors(fit, refits.theta, weights, lambda w, start: least_squares(y, w, start)).max() <= 1e-3


def test_a_curved_valley_is_not_taken_for_convex():
    """Along a straight line through it, each row's loss is a steep bowl except very near the fit."""
    y = power_law(POWER_LAW, X) + 5e-4 * np.random.default_rng(2).normal(size=40)
    centre = hoij.fit(Problem.from_loss(power_law_loss, (X, y)), np.array([-1500, 45, 0.85]))._centre
    assert not has_one_minimum(centre, centre.runner(None))


@pytest.mark.parametrize("noise", [0, 1e-13])
def test_a_curved_valley_with_no_noise(noise):
    """The objective's values are then only rounding, which must not pass for a slope."""
    for truth in [POWER_LAW, *POWER_LAW * np.random.default_rng(0).normal(1, 0.01, (11, 3))]:
        problem = Problem.from_loss(power_law_loss, (X, power_law(truth, X) + noise * NOISE))
        assert_allclose(hoij.fit(problem, 1.01 * truth).theta, truth, rtol=1e-6)


def test_a_start_on_a_plateau_and_a_true_runaway():
    def peak(theta, x, xp=jnp):
        return theta[0] / theta[1] * xp.exp(-(((x - theta[2]) / theta[1]) ** 2) / 2)

    def loss(theta, row):
        return (row[1] - peak(theta, row[0])) ** 2

    x = np.linspace(400, 500, 40)
    y = np.exp(-(((x - 450) / 4) ** 2) / 2) / 2 + 1e-3
    expected = optimize.curve_fit(lambda x, *theta: peak(theta, x, np), x, y, [2, 4, 450])[0]
    assert_allclose(np.abs(hoij.fit(Problem.from_loss(loss, (x, y)), np.array([1.0, 10, 495])).theta), expected, 1e-5)
    for centre in (500, 499, 490, 470):
        with pytest.raises(FitError) as raised:  # No peak fits a curve that bends upwards.
            hoij.fit(Problem.from_loss(loss, (x, 1 + ((x - 450) / 50) ** 2)), np.array([1.0, 10, centre]))
        assert "no finite estimate" not in str(raised.value)


def factorization(seed, pin):
    """`pin` penalises the one entry that a rotation can set to zero."""
    rng = np.random.default_rng(seed)
    start = rng.normal(size=(2, 6, 2))
    rows, columns = np.divmod(np.arange(36), 6)
    data = rows, columns, (start[0] @ start[1].T).ravel() + 0.3 * rng.normal(size=36)
    problem = Problem.from_loss(
        lambda t, row: (t[0, row[0]] @ t[1, row[1]] - row[2]) ** 2,
        data,
        penalty=lambda t: jnp.sum(t**2) / 2 + pin * t[1, 0, 1] ** 2,
    )
    return problem, start, data[2]


@pytest.mark.parametrize("seed", range(4))
def test_a_rotation_is_named_and_can_be_fixed(seed):
    with pytest.raises(FitError, match="no unique estimate"):
        hoij.fit(*factorization(seed, 0.0)[:2])
    problem, start, y = factorization(seed, 2.0)
    fit = hoij.fit(problem, start)
    left, values, right = np.linalg.svd(y.reshape(6, 6))  # A ridge on both factors shrinks the singular values.
    assert_allclose(fit.theta[0] @ fit.theta[1].T, left[:, :2] * (values[:2] - 0.5) @ right[:2], atol=1e-7)
    assert abs(fit.theta[1, 0, 1]) < 1e-8
    assert hoij.refit(fit, (1 - np.eye(36))[:4]).ok.all()


@pytest.mark.parametrize("kind", ["relu", "hinge"])
def test_a_kink_is_reported_after_few_jacobians(kind, monkeypatch):
    rng, calls, linearise = np.random.default_rng(0), [], Evaluator.linearise
    monkeypatch.setattr(Evaluator, "linearise", lambda *arguments: calls.append(1) or linearise(*arguments))
    x, start = rng.normal(size=(300, 150)), 0.3 * rng.normal(size=150)

    def loss(theta, x):
        if kind == "hinge":
            return jnp.maximum(0, 1 - jnp.sign(x[0] + x[1] ** 3) * (x @ theta))
        return (jax.nn.relu(x[:9] @ theta[15:].reshape(9, 15)) @ theta[:15] - x[0] * x[1] - x[10]) ** 2

    with pytest.raises(FitError, match=r"not smooth.*smooth activation"):
        hoij.fit(Problem.from_loss(loss, x, penalty=lambda theta: theta @ theta), start)
    assert len(calls) < 60


def test_a_polynomial_of_degree_ten_in_raw_powers():
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.uniform(-8.8, -3.1, 82)
        y = 0.85 + 0.06 * np.tanh(1.5 * (x + 6)) + 0.003 * rng.normal(size=82)
        fit = hoij.fit(Problem.from_loss(squared_loss, (x[:, None] ** np.arange(11), y)), np.zeros(11))
        expected = np.polynomial.Polynomial.fit(x, y, 10).convert().coef
        assert np.abs((fit.theta - expected) / fit.to_frame()["standard_error"]).max() < 1e-5


def test_a_start_at_which_only_a_derivative_is_not_finite():
    def loss(theta, x):
        values, vectors = jnp.linalg.eigh(theta[np.array([[0, 1], [1, 2]])])
        return jnp.sum(jnp.log(values) + (x @ vectors) ** 2 / values)

    x = NOISE.reshape(20, 2)
    fit = hoij.fit(Problem.from_loss(loss, x), np.array([1.0, 0, 1]))
    assert_allclose(fit.theta, (x.T @ x / 20)[np.triu_indices(2)])


def test_a_start_at_which_a_derivative_is_wrong():
    def loss(theta, angle):
        return jnp.log(jax.scipy.special.i0(theta[1])) - theta[1] * jnp.cos(angle - theta[0])

    direction, concentration = hoij.fit(Problem.from_loss(loss, 0.5 + NOISE), np.zeros(2)).theta
    mean = np.exp(1j * (0.5 + NOISE)).mean()
    assert_allclose(np.sign(concentration) * np.exp(1j * direction), mean / abs(mean))


def test_the_printed_fit_says_how_far_an_estimate_moved():
    problem = Problem.from_loss(squared_loss, (np.ones((40, 1)), NOISE))
    mean, error = NOISE.mean(keepdims=True), NOISE.std() / np.sqrt(40)
    fit = hoij.fit(problem, mean + 2.5 * error)
    assert "by up to 2.5 standard errors" in str(fit) and str(pickle.loads(pickle.dumps(fit))) == str(fit)
    by_index = Problem.from_index(lambda eta, y: (y - eta) ** 2, np.ones((40, 1)), NOISE)
    assert "by up to 2.5 standard errors" in str(hoij.fit(by_index, mean + 2.5 * error))
    for start in (mean + 0.9 * error, np.zeros(1), np.float32([3.1])):
        assert "moved" not in str(hoij.fit(problem, start))
