"""Why a refit is not `ok`, and which of several minima it is."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import hoij
from benchmarks import own, own_models
from benchmarks.loops import Loop
from hoij import AccuracyWarning, InputError
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij.models import glm
from tests.helpers import N, glm_case, resamples

CLUSTERS = np.r_[np.linspace(-2, -1, 13), np.linspace(1, 2, 11)]
MOSTLY_RIGHT = np.where(CLUSTERS < 0, 0.1, 1.0)  # These weights leave no minimum on the left.


def cauchy_fit(**options):
    return hoij.fit(hoij.Problem.from_loss(lambda centre, x: jnp.log1p((centre - x) ** 2), CLUSTERS), -1.5, **options)


def test_a_lost_level_and_a_separated_one():
    X, y, _, _ = glm_case()
    level = np.r_[np.flatnonzero(y == 0)[:2], np.flatnonzero(y == 1)[:2]]
    fit = hoij.fit(glm(np.column_stack([X[:, :2], np.isin(np.arange(N), level)]), y, "binomial"))
    weights = np.ones((3, N))
    weights[0, level], weights[1, level[:2]], weights[2, level[0]] = 0, 0, 0
    with pytest.warns(AccuracyWarning, match="Merge rare levels.*grows without bound.*l2=") as caught:
        refits = hoij.refit(fit, weights)
    assert len(caught) == 1
    assert refits.reason.tolist() == ["lost direction", "no finite root", ""]


def test_a_flat_stretch_of_minima_is_no_refit():
    """With two rows more than two thresholds apart, every point between their kinks minimises a Huber loss."""
    x = np.array([-0.4, 0.1, 0.3, 0.5, 5.0, 6.3, 7.9, -0.2, 0.0])
    problem = hoij.Problem.from_loss(lambda m, x: jnp.where(abs(x - m) < 1, (x - m) ** 2 / 2, abs(x - m) - 0.5), x)
    pairs = [np.isin(np.arange(9), [near, far]) for near in range(4) for far in (4, 5, 6)]
    with pytest.warns(AccuracyWarning):
        assert set(hoij.refit(hoij.fit(problem, 0.0), pairs).reason) == {"lost direction"}


def test_an_equation_is_not_told_to_add_a_penalty_or_to_descend():
    x = np.array([0.0, 0.0, 1.0, 2.0])
    fit = hoij.fit(hoij.Problem.from_equation(lambda theta, w: w @ (x - jnp.exp(theta)), 4), 0.0)
    with pytest.warns(AccuracyWarning) as caught:
        assert hoij.refit(fit, [1, 1, 0, 0]).reason == "no finite root"
    assert "l2=" not in str(caught[0].message) and "descent" not in str(caught[0].message)


def test_a_branch_that_ends_and_the_minimum_that_descent_reaches():
    with pytest.warns(AccuracyWarning, match="branch ends.*follow='descent'"):
        assert hoij.refit(cauchy_fit(), MOSTLY_RIGHT).reason == "branch ends"
    refits = hoij.refit(cauchy_fit(follow="descent"), MOSTLY_RIGHT, tol=1e-8)
    root = optimize.brentq(lambda centre: MOSTLY_RIGHT @ ((centre - CLUSTERS) / (1 + (centre - CLUSTERS) ** 2)), 1, 2)
    assert refits.ok and refits.reason == ""
    assert_allclose(refits.theta, root, atol=1e-7)


def test_a_sharp_turn_before_a_fold_is_not_a_runaway():
    """The root speeds up a hundredfold along a stretch that looks like a pole, and then meets a fold."""

    def equation(theta, w):
        return theta / (1 + theta) - 1e-4 * theta**2 - (w[0] - 1) + 0.1 * (w[1] - w[2])

    fit = hoij.fit(hoij.Problem.from_equation(equation, 3), 0.1)
    with pytest.warns(AccuracyWarning):
        assert hoij.refit(fit, [3, 1, 1]).reason == "branch ends"


def test_an_equation_that_is_not_finite_at_the_weights():
    x = np.array([1.0, 2.0, 4.0])
    fit = hoij.fit(hoij.Problem.from_objective(lambda m, w: w @ ((x - m) ** 2 + m * jnp.log(w)), 3), 0.0)
    with pytest.warns(AccuracyWarning, match="not finite at their weights") as caught:
        refits = hoij.refit(fit, [[0, 1, 2], [-1, 1, 2], [1, 1, 2]])
    assert refits.reason.tolist() == ["not finite", "not finite", ""] and "descent" not in str(caught[0].message)
    assert refits.theta[2] == pytest.approx((11 - np.log(2)) / 4, abs=1e-4)


def test_descent_stays_in_the_fits_mode_while_there_is_one():
    weights = np.where(CLUSTERS < 0, 0.8, 1.0)  # The other mode is now the lower.
    branch, descent = (hoij.refit(cauchy_fit(follow=follow), weights).theta for follow in ("branch", "descent"))
    assert branch < 0
    assert_allclose(descent, branch, atol=1e-3)


def test_descent_finds_strict_minima_of_a_network():
    def loss(theta, row):
        return (jnp.tanh(row[0] @ theta[:40].reshape(10, 4)) @ theta[40:] - row[1]) ** 2 / 2

    model = own_models.network()
    model = model._replace(loss=loss, init=model.init[:44])
    fit, weights, loop = hoij.fit(model.problem(), model.init, follow="descent"), resamples(model.n, 6), Loop(model)
    refits = hoij.refit(fit, weights)
    assert refits.ok.all() and own.distance_from_minimum(loop, fit, refits.theta, weights) <= 1e-3
    for theta, w in zip(refits.theta, weights, strict=True):
        with jax.enable_x64(True):
            (value, _, hessian), at_fit = loop.parts(theta, w), loop.parts(fit.theta, w)[0]
        assert value < at_fit and np.linalg.eigvalsh(hessian)[0] > 0


def test_the_work_limit():
    fit = with_thresholds(cauchy_fit(), Thresholds(work_range=(3, 3)))
    with pytest.warns(AccuracyWarning, match="given up at the work limit"):
        refits = hoij.refit(fit, MOSTLY_RIGHT)
    assert refits.reason == "work limit" and np.isnan(refits.theta)


def test_rounding_and_a_short_series():
    fit, weights = glm_case()[2], resamples(N, 3)
    with pytest.warns(AccuracyWarning, match="rounding"):
        assert set(hoij.refit(fit, weights, tol=1e-18).reason) == {"rounding"}
    with pytest.warns(AccuracyWarning, match="Omit `order`"):
        assert set(hoij.refit(fit, weights, order=1).reason) == {"series order"}


def test_follow_is_checked():
    with pytest.raises(InputError, match="'branch'"):
        cauchy_fit(follow="nearest")
    with pytest.raises(InputError, match="something to minimise"):
        hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, CLUSTERS), 0.0, follow="descent")


def test_refits_stored_without_reasons_open():
    with pytest.warns(AccuracyWarning):
        refits = hoij.refit(cauchy_fit(), [np.ones(24), MOSTLY_RIGHT])
    assert_array_equal(pickle.loads(pickle.dumps(refits)).reason, ["", "branch ends"])
    opened = object.__new__(hoij.Refits)
    opened.__setstate__({key: value for key, value in refits.__getstate__().items() if key != "reason"})
    assert opened.reason.tolist() == ["", "not recorded"] and list(opened.to_frame()["reason"]) == ["", "not recorded"]
