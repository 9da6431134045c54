"""Bounds on theta, against SciPy's bounded solvers."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import lsq_linear
from sklearn.linear_model import Lasso

import hoij
from benchmarks import calibration_latent, latent_problems
from hoij._problem.bounds import Box
from hoij._refit.l1 import face
from hoij._refit.options import Options
from hoij._refit.state import Outcome
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._solve.l1.active_set import Model, minimise
from hoij._weights.sets import Given
from tests.helpers import resamples, squared_loss

N = 60
RNG = np.random.default_rng(0)
X = RNG.normal(size=(N, 5)) + RNG.normal(size=(N, 1))
Y = X @ [0.9, 0.5, 0.12, -0.4, 0.3] + RNG.normal(size=N) / 2
LOW, HIGH = np.array([-np.inf, 0, 0.1, 0.1, -1]), np.array([0.7, np.inf, 1, 1, 0.3])
W = resamples(N, 40)
CONSTRUCTORS = {
    "index": lambda bounds: hoij.Problem.from_index(latent_problems.squared, X, Y, bounds=bounds),
    "sparse": lambda bounds: hoij.Problem.from_index(latent_problems.squared, sparse.csr_array(X), Y, bounds=bounds),
    "loss": lambda bounds: hoij.Problem.from_loss(squared_loss, (X, Y), bounds=bounds),
    "objective": lambda bounds: hoij.Problem.from_objective(lambda t, w: w @ (Y - X @ t) ** 2 / 2, N, bounds=bounds),
}


def exact(w, low=LOW, high=HIGH):
    root = np.sqrt(w)
    return lsq_linear(X * root[:, None], Y * root, (low, high), "bvls", tol=1e-14).x


@cache
def fitted(constructor="index"):
    return hoij.fit(CONSTRUCTORS[constructor]((LOW, HIGH)), np.zeros(5))


@pytest.mark.parametrize("face_values", [0, np.inf])
@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_refits_match_bounded_least_squares_and_are_exactly_at_their_bounds(constructor, face_values):
    fit = with_thresholds(fitted(constructor), Thresholds(face_values=face_values))
    for weights, refits in ((W, hoij.refit(fit, W)), (1 - np.eye(N), hoij.jackknife(fit).refits)):
        truth = np.array(list(map(exact, weights)))
        assert refits.ok.all()
        assert_allclose(refits.theta, truth, atol=1e-5)
        for side in (LOW, HIGH):
            assert np.array_equal(refits.theta == side, np.isclose(truth, side, 0, 1e-12))


@pytest.mark.parametrize("at_fit", ["free", "held"])
@pytest.mark.parametrize(("gap", "kept"), [(-1e-2, False), (1e-6, False), (1e-2, True)])
def test_a_refit_on_the_face_is_kept_only_with_room_for_its_error(at_fit, gap, kept):
    """The bound lies `gap` on the fit's side of where the refit would go, so an entry or a multiplier is near zero."""
    w = W[
        np.argmin([exact(w, -9, 9)[0] for w in W]) if at_fit == "free" else np.argmax([exact(w, -9, 9)[0] for w in W])
    ]
    low = np.append(exact(w, -9, 9)[0] + (-gap if at_fit == "free" else gap), np.full(4, -9))
    centre = hoij.fit(CONSTRUCTORS["index"]((low, 9)))._centre
    assert centre.support.held[0] == (at_fit == "held")
    high = np.append(low[0] + 1e-13, np.full(4, 9)) if at_fit == "held" else 9
    on_face = centre.frame.position(exact(w, low if at_fit == "held" else -9, high)[None])
    outcome, options = (
        Outcome.accepted(np.zeros(1, int), on_face, np.array([5e-4]), False),
        Options(None, 1e-3, None, None, None),
    )
    assert len(face.optimal_part(centre, Given(w[None], False), options, outcome).ids) == kept


def test_influence_and_both_covariances_hold_the_bounds_fixed():
    fit = fitted()
    held = (fit.theta == LOW) | (fit.theta == HIGH)
    assert 0 < held.sum() < 5 and np.array_equal(np.isnan(fit.standard_error), held)
    slopes = [(exact(1 + step) - exact(1 - step)) / 2e-5 for step in 1e-5 * np.eye(N)]
    assert_allclose(hoij.influence(fit), slopes, atol=1e-8)
    with pytest.warns(hoij.AccuracyWarning, match="In the fit, .* at a bound"):
        covariance = hoij.covariance(fit, kind="model")
    assert_allclose(covariance[np.ix_(~held, ~held)], np.linalg.inv(X[:, ~held].T @ X[:, ~held]))
    assert not covariance[held].any()


def test_tables_count_the_refits_at_a_bound_and_intervals_warn():
    result = pickle.loads(pickle.dumps(hoij.bootstrap(fitted(), n_resamples=200, rng=0)))
    at_bound = (result.distribution == LOW) | (result.distribution == HIGH)
    assert list(result.to_frame()["at_bound"]) == list(at_bound.sum(axis=0))
    assert f"{at_bound.any(axis=1).sum()} are at a bound" in repr(result) and "At a bound: " in repr(fitted())
    for interval in (result.confidence_interval, hoij.jackknife(fitted()).summary, fitted().summary):
        with pytest.warns(hoij.AccuracyWarning, match="Resampling is not consistent"):
            interval(0.8)
    with pytest.warns(hoij.AccuracyWarning):
        low, high = result.confidence_interval()
    assert np.all((low >= LOW) & (low <= high) & (high <= HIGH))
    loose = hoij.bootstrap(hoij.fit(CONSTRUCTORS["index"]((-9, None))), n_resamples=200, rng=0)
    assert np.isfinite(loose.confidence_interval(0.8)).all()  # It gives no warning.


def test_held_out_losses_and_a_stored_fit():
    fit = pickle.loads(pickle.dumps(fitted("loss")))
    losses = [(Y - X @ exact(w))[i] ** 2 / 2 for i, w in enumerate(1 - np.eye(N))]
    for each in (fit, fitted()):
        assert_allclose(hoij.cross_validate(each).losses, losses, atol=1e-5)


def test_a_positive_lasso_with_more_columns_than_rows():
    x = np.random.default_rng(1).normal(size=(N, 400)) - Y[:, None] / 2 * (np.arange(400) > 30)
    fit = hoij.fit(hoij.Problem.from_index(latent_problems.squared, x, Y, l1=3.0, bounds=(0, np.inf)))
    lasso = Lasso(3 / N, fit_intercept=False, positive=True, tol=1e-13, max_iter=100_000)
    assert_allclose(hoij.refit(fit, W[:3]).theta, [lasso.fit(x, Y, w).coef_.copy() for w in W[:3]], atol=1e-5)


def test_bounds_shaped_like_theta_and_a_start_outside_them():
    problem = hoij.Problem.from_loss(
        lambda theta, y: (y - theta["mean"]) ** 2 / theta["variance"] + jnp.log(theta["variance"]),
        Y,
        bounds=({"mean": 5.0, "variance": 0.01}, np.inf),
    )
    fit = hoij.fit(problem, {"mean": 0.0, "variance": -1.0})
    assert fit.theta["mean"] == 5
    assert_allclose(fit.theta["variance"], np.mean((Y - 5) ** 2))


@pytest.mark.parametrize("name", ["variance near zero", "variance at zero"])
def test_a_likelihood_that_is_not_convex_keeps_the_contract(name):
    case = latent_problems.BOUNDED[name]()._replace(resamples=60)
    for found in calibration_latent.study(case, ("as planned", "tensors")).values():
        assert not (found.broken or found.counts["given up"] or found.counts["wrong face"])


@pytest.mark.parametrize("seed", range(20))
def test_the_active_set_method_meets_the_optimality_conditions(seed):
    rng = np.random.default_rng(seed)
    root, ends = rng.normal(size=(12, 14)), np.sort(rng.choice([-np.inf, -1, -0.2, 0, 0.3, 2, np.inf], (2, 12)), axis=0)
    box = Box(np.minimum(ends[0], 2), np.maximum(ends[1], -1))
    l1 = rng.choice([0, 2.0], 12)
    start = Model(box.clipped(rng.normal(size=12)), 5 * rng.normal(size=12), root @ root.T, l1, box)
    model, solved = minimise(start, 100, 12)
    moved = model.theta - model.gradient
    assert solved
    assert_allclose(model.theta, box.clipped(np.sign(moved) * np.maximum(np.abs(moved) - l1, 0)), atol=1e-9)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: CONSTRUCTORS["loss"](0), "not a pair"),
        (lambda: hoij.fit(CONSTRUCTORS["index"]((1, 0))), "no finite value for theta"),
        (lambda: hoij.fit(CONSTRUCTORS["index"]((np.nan, 0))), "no NaN"),
        (lambda: hoij.fit(CONSTRUCTORS["index"]((np.zeros(3), 1))), r"`bounds\[0\]` is a"),
        (lambda: hoij.Problem.from_objective(lambda *_: 0, N, bounds=(0, 1), given=1.0), "does not combine"),
        (lambda: hoij.joint({"a": fitted()}), "`bounds`"),
        (lambda: jax.jit(lambda w: hoij.refit(fitted(), w))(W), "With `bounds`"),
    ],
)
def test_bad_arguments(job, message):
    with pytest.raises(hoij.InputError, match=message):
        job()


def test_descent_leaves_a_saddle_on_which_a_symmetry_holds_it():
    """At the fit the root of the variance is exactly zero, and so is the gradient in it, whatever the weights."""
    y = np.array([-1.1, -0.5, 0.0, 0.4, 1.3])

    def loss(theta, y):
        return jnp.log(1 + theta[1] ** 2) + (y - theta[0]) ** 2 / (1 + theta[1] ** 2)

    fit, w = hoij.fit(hoij.Problem.from_loss(loss, y), np.zeros(2), follow="descent"), np.array([2.0, 0, 0, 0, 3])
    assert fit.theta[1] == 0
    assert_allclose(hoij.refit(fit, w).theta[1] ** 2, np.cov(y, aweights=w, ddof=0) - 1, 1e-6)
