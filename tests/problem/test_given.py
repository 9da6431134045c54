"""Several fits at once, fits that are given earlier ones, and refits at other given numbers."""

import pickle
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import hoij
from benchmarks import exact, large_models
from benchmarks.exact import with_intercept
from hoij._inputs.pairing import united
from hoij._inputs.source import Source
from hoij.models import glm
from tests.helpers import N, glm_case, logistic_loss, mean_fit, resamples, standard_errors

X, TREATED, _, _ = glm_case()
A, Y, W = with_intercept(X), glm_case("gaussian")[1], resamples(N, 8)
FRAME = pd.DataFrame({"x": X[:, 0], "m": X[:, 1], "y": Y, "treated": TREATED})


def least_squares(x, y, w):
    return np.linalg.solve(x.T * w @ x, x.T * w @ y)


def shrunk(w, l2, centre):
    return np.linalg.solve(A.T * w @ A + l2 * np.eye(4), A.T * w @ Y + l2 * centre)


def loss(theta, row, _):
    return (row[1] - row[0] @ theta) ** 2 / 2


def penalty(theta, prior):
    return prior["l2"] * jnp.sum((theta - prior["centre"]) ** 2) / 2


def objective(theta, w, prior):
    return w @ jax.vmap(loss, (None, 0, None))(theta, (A, Y), None) + penalty(theta, prior)


PRIOR = {"l2": 20, "centre": [0.0, 1.0, 0.0, -1.0]}
CONSTRUCTORS = {
    "index": lambda: hoij.Problem.from_index(lambda eta, y, _: (y - eta) ** 2 / 2, A, Y, penalty=penalty, given=PRIOR),
    "loss": lambda: hoij.Problem.from_loss(loss, (A, Y), penalty=penalty, given=PRIOR),
    "score": lambda: hoij.Problem.from_score(jax.grad(loss), (A, Y), prior=jax.grad(penalty), given=PRIOR),
    "objective": lambda: hoij.Problem.from_objective(objective, N, given=PRIOR),
    "equation": lambda: hoij.Problem.from_equation(
        lambda theta, w, _, prior: jax.grad(objective)(theta, w, prior), N, data=Y, given=PRIOR
    ),
}


@cache
def with_prior(constructor="loss"):
    return hoij.fit(CONSTRUCTORS[constructor](), np.zeros(4))


@pytest.mark.parametrize("constructor", CONSTRUCTORS)
def test_sensitivity_and_refits_match_the_closed_form(constructor):
    fit, centre = with_prior(constructor), np.array(PRIOR["centre"])
    inverse = np.linalg.inv(A.T @ A + 20 * np.eye(4))
    derivative = np.column_stack([20 * inverse, inverse @ (centre - fit.theta)])
    assert_allclose(hoij.sensitivity(fit), derivative, atol=1e-12)
    l2 = np.array([0, 1e-3, 20, 21, 300, 1e6, 5, 5])
    refits = hoij.refit(fit, W, given={"l2": l2})
    assert refits.ok.all()
    assert np.all(np.abs(refits.theta - list(map(shrunk, W, l2, [centre] * 8))) < 1e-3 * fit.standard_error)


def test_a_statistic_one_value_the_series_and_a_stored_fit():
    fit = pickle.loads(pickle.dumps(with_prior()))
    assert_allclose(
        hoij.sensitivity(fit, statistic=np.exp), np.exp(fit.theta)[:, None] * hoij.sensitivity(fit), 1e-6, 1e-10
    )
    assert_allclose(hoij.refit(fit, given={"l2": 3, "centre": np.ones(4)}).theta, shrunk(1, 3, 1), atol=1e-5)
    with pytest.warns(hoij.AccuracyWarning, match="at order 1"):
        linear = hoij.refit(fit, given={"l2": [60.0]}, order=1)
    assert_allclose(linear.theta[0], fit.theta + 40 * hoij.sensitivity(fit)[:, -1])


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_many_values_far_from_the_fits_keep_the_contract(dtype):
    """The fit's resamples all have much the same Jacobian, and these refits do not. One has no minimum at all."""
    problem = hoij.Problem.from_loss(
        lambda theta, row, _: logistic_loss(theta, row),
        (A, TREATED),
        penalty=lambda t, l2: l2 * t @ t / 2,
        given=3000.0,
    )
    fit, l2 = hoij.fit(problem, np.zeros(4), dtype=dtype), np.geomspace(1e-4, 1e6, 70)
    with pytest.warns(hoij.AccuracyWarning, match=r"1 of 71 refits \(values 70\)"):
        refits = hoij.refit(fit, given=np.append(l2, -100))
    truth = [hoij.fit(glm(A, TREATED, "binomial", l2=each, intercept=False)).theta for each in l2]
    assert refits.ok[:-1].all() and np.all(np.abs(refits.theta[:-1] - truth) < 1e-3 * fit.standard_error)


def test_the_prior_of_a_model_with_blocks():
    model = large_models.clinics(80)

    def fitted(scale):
        problem = hoij.Problem.from_loss(
            lambda theta, row, _: model.loss(theta, row),
            model.data,
            penalty=lambda t, k: k * model.penalty(t),
            given=scale,
        )
        return hoij.fit(problem, model.init)

    fit = fitted(1.0)
    assert fit._centre.raw.has_blocks
    assert_allclose(hoij.sensitivity(fit)[:, 0], (fitted(1.001).theta - fitted(0.999).theta) / 0.002, 1e-4, 1e-7)
    refits = hoij.refit(fit, given=[0.2, 8.0])
    assert np.all(np.abs(refits.theta - [fitted(0.2).theta, fitted(8.0).theta]) <= 1e-3 * fit.standard_error + 1e-12)


@pytest.mark.parametrize(
    ("job", "message"),
    [
        (lambda: hoij.sensitivity(glm_case()[2]), "given no numbers"),
        (lambda: hoij.refit(glm_case()[2], given=1.0), "given no numbers"),
        (lambda: hoij.refit(with_prior()), "nothing to refit"),
        (lambda: hoij.refit(with_prior(), given={"l1": 1.0}), r"which are given\['centre'\], given\['l2'\]"),
        (lambda: hoij.refit(with_prior(), given={"centre": np.ones(3)}), r"of shape \(4,\)"),
        (lambda: hoij.refit(with_prior(), given={"l2": [1.0, np.inf]}), "not finite"),
        (lambda: hoij.refit(with_prior(), given={"l2": [1, 2], "centre": np.ones((3, 4))}), "stack 2, 3 values"),
        (lambda: hoij.refit(with_prior(), W, given={"l2": [1, 2]}), "8 vectors"),
        (lambda: jax.jit(lambda l2: hoij.refit(with_prior(), given={"l2": l2}))(1.0), "cannot be traced"),
        (lambda: hoij.Problem.from_loss(loss, (A, Y), given=np.nan), "NaN"),
        (lambda: hoij.Problem.from_loss(loss, (A, Y), given=glm(X, Y, "gaussian")), "holds a Problem"),
        (lambda: hoij.Problem.from_loss(loss, (A, Y), l1=1.0, given=1.0), "does not combine with `l1`"),
        (
            lambda: hoij.Problem.from_loss(loss, (A[:9], Y[:9]), given=glm_case()[2]),
            "9 rows of `data` cannot be matched",
        ),
        (lambda: hoij.joint([glm_case()[2]]), "no dictionary"),
        (lambda: hoij.joint({"a": glm(X, Y, "gaussian")}), "is a Problem"),
        (lambda: hoij.joint({"a": hoij.fit(glm(X, Y, "gaussian", l1=5.0))}), "L1 penalty"),
    ],
)
def test_bad_arguments(job, message):
    with pytest.raises(hoij.InputError, match=message):
        job()


def weighted_loss(mean, row, given):
    propensity = jax.nn.sigmoid(given["first"] @ jnp.array([1.0, row["x"]]))
    return (row["y"] - given["shift"] - mean) ** 2 / propensity


def two_steps(w):
    first = exact.glm(A[:, :2], TREATED, "binomial", 0.0, w, np.zeros(2))
    return np.average(Y, weights=w * TREATED / expit(A[:, :2] @ first)) - 0.5


def test_a_second_step_on_some_of_the_rows_is_refitted_with_the_first():
    given = {"first": hoij.fit(glm.from_formula("treated ~ x", FRAME, "binomial")), "shift": 0.5}
    fit = hoij.fit(hoij.Problem.from_loss(weighted_loss, FRAME[FRAME.treated == 1], given=given), 0.0)
    slopes = [(two_steps(1 + step) - two_steps(1 - step)) / 2e-4 for step in 1e-4 * np.eye(N)]
    assert_allclose(hoij.influence(fit)[:, 0], slopes, atol=1e-7)
    for each in (fit, pickle.loads(pickle.dumps(fit))):
        assert_allclose(hoij.refit(each, W).theta, list(map(two_steps, W)), atol=1e-3 * fit.standard_error)
    assert_allclose(hoij.jackknife(fit).distribution, list(map(two_steps, 1 - np.eye(N))), atol=2e-5)
    assert_allclose(hoij.sensitivity(fit), [[-1]])
    assert_allclose(hoij.refit(fit, given=given | {"shift": 2.5}).theta, fit.theta - 2, atol=1e-5)


def test_a_held_out_row_is_scored_with_its_own_refit_of_a_first_step_that_has_its_own_numbers():
    def second(scale, row, given):
        return (row[1] - scale * row[0] @ given[0] - given[1]) ** 2

    fit = hoij.fit(hoij.Problem.from_loss(second, (A, Y), given=(with_prior(), 0.0)), 1.0)

    def refitted(w, shift=0.0):
        index = A @ shrunk(w, 20, np.array(PRIOR["centre"]))
        return w * index @ (Y - shift) / (w @ index**2), index

    losses = [(Y - np.multiply(*refitted(w)))[i] ** 2 for i, w in enumerate(1 - np.eye(N))]
    assert_allclose(hoij.cross_validate(fit).losses, losses, atol=1e-4)
    assert_allclose(hoij.refit(fit, given=(None, 3.0)).theta, refitted(np.ones(N), 3.0)[0], atol=1e-4)


def test_joint_fits_with_different_missing_rows():
    frame = FRAME.assign(x=FRAME.x.mask(FRAME.index == 3), m=FRAME.m.mask(FRAME.index.isin([3, 7])))
    frame.loc[9, "x"] = np.nan
    both = hoij.joint({name: hoij.fit(glm.from_formula(f"y ~ {name}", frame, "gaussian")) for name in ("x", "m")})
    assert both.n == N - 1 and both.names == ("m.intercept", "m.m", "x.intercept", "x.x")
    for fit in (both, pickle.loads(pickle.dumps(both))):
        result = hoij.bootstrap(fit, n_resamples=20, rng=0, groups=frame.index // 4)
        weights = np.insert(result.weights(), 3, 0, axis=1)
        for name in ("x", "m"):
            x, seen = with_intercept(FRAME[name].to_numpy()), frame[name].notna().to_numpy()
            assert_allclose(result.distribution[name], [least_squares(x, Y, w * seen) for w in weights], atol=1e-4)


def test_each_kind_of_member_is_refitted_as_it_is_alone():
    time, wide = np.exp(Y), np.random.default_rng(0).normal(size=(N, 130))
    fits = {
        "absorbed": hoij.fit(glm(X, Y, "gaussian", absorb=(np.arange(N) % 6, np.arange(N) // 40))),
        "cox": hoij.fit(hoij.models.cox(X, time, TREATED)),
        "iv": hoij.fit(hoij.models.iv(X[:, 0] + X[:, 1], Y, X)),
        "wide": hoij.fit(glm(wide, Y, "gaussian", l2=50.0)),
    }
    both = hoij.joint(fits)
    refits = hoij.refit(both, W[:3])
    for name, fit in fits.items():
        assert_allclose(both.standard_error[name], fit.standard_error, 1e-6)
        assert np.all(np.abs(refits.theta[name] - hoij.refit(fit, W[:3], tol=1e-6).theta) < 2e-3 * fit.standard_error)


def test_separate_parts_of_a_frame_are_independent_unless_their_index_was_reset():
    parts = {str(key): rows for key, rows in FRAME.groupby("treated")}
    fits = {key: hoij.fit(glm(rows[["x"]], rows.y, "gaussian")) for key, rows in parts.items()}
    both = hoij.joint(fits)
    assert_allclose(
        standard_errors(both, statistic=lambda t: t["1.0"] - t["0.0"]),
        np.hypot(*(f.standard_error for f in fits.values())),
    )
    assert not hoij.influence(both)[TREATED == 1, :2].any()
    parts = {key: rows.reset_index() for key, rows in parts.items()}
    with pytest.warns(hoij.AccuracyWarning, match="they differ in x"):
        hoij.joint({key: hoij.fit(glm(rows[["x"]], rows.y, "gaussian")) for key, rows in parts.items()})
    with pytest.raises(hoij.InputError, match="cannot be matched"):
        hoij.joint({"a": mean_fit(Y), "b": mean_fit(Y[1:])})


def test_rows_that_are_matched_by_position_are_compared_by_their_named_columns():
    frame = pl.DataFrame({"x": X[:, 0], "half": np.arange(N) % 2, "y": Y})

    def both(other):
        return hoij.joint({k: hoij.fit(glm(f["x", "half"], Y, "gaussian")) for k, f in (("a", frame), ("b", other))})

    assert both(frame.with_columns(2 * pl.col("x") - 1)).n == N
    with pytest.warns(hoij.AccuracyWarning, match=r"they differ in x\."):
        both(frame.with_columns(pl.col("x").reverse()))


@pytest.mark.parametrize("kind", ["labels", "shuffled labels", "kept", "both"])
@pytest.mark.parametrize("seed", range(5))
def test_united_rows_are_each_problems_own(kind, seed):
    rng = np.random.default_rng(seed)
    labels, masks = rng.permutation(30) if kind == "shuffled labels" else np.arange(30), rng.random((3, 30)) < 0.6
    sources = [
        Source(None if kind == "kept" else pd.Index(labels[m]), m if kind in ("kept", "both") else None) for m in masks
    ]
    source, n, positions = united({str(k): (each, masks[k].sum()) for k, each in enumerate(sources)})
    found = np.flatnonzero(source.kept) if kind == "kept" else np.array(source.row_labels)
    assert n == len(found) == masks.any(axis=0).sum() and (kind == "shuffled labels" or np.all(np.diff(found) > 0))
    for mask, own in zip(masks, positions, strict=True):
        assert list(found[own]) == list(labels[mask])
