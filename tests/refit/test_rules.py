"""Each rule against the linear algebra or the closed form that it rests on."""

import re
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hoij
from benchmarks import calibration, exact, problems
from hoij._refit import evidence, rules
from tests.helpers import (
    D,
    N,
    assert_contract,
    glm_case,
    logistic_loss,
    resamples,
    standard_errors,
    true_errors,
    with_intercept,
)


@pytest.mark.parametrize("seed", range(5))
def test_the_error_after_a_pass_is_a_bound(seed):
    rng = np.random.default_rng(seed)
    change, error = rng.normal(size=(5, 5)), rng.normal(size=5)
    symmetric = change @ change.T / 5 + rng.uniform(0.06, 1) * np.eye(5)
    deviation = rng.uniform(0, 0.9)
    near = np.eye(5) + deviation * change / np.linalg.norm(change, 2)
    for jacobian, known in ((symmetric, (np.linalg.eigvalsh(symmetric)[0], np.inf)), (near, (0.0, deviation))):
        residual = jacobian @ error
        bound = rules.error_after_pass(np.linalg.norm(residual), *map(jnp.asarray, known), 0)
        assert np.linalg.norm(error - residual) <= bound < np.inf


def test_a_zero_residual_proves_nothing_without_a_bound_on_the_jacobian():
    assert rules.error_after_pass(jnp.zeros(()), jnp.zeros(()), jnp.ones(()), 0) == np.inf


@pytest.mark.parametrize(("family", "tails"), [("binomial", 2), ("poisson", 4), ("gamma", 3)])
def test_sharpness_bounds_the_change_in_every_rows_curvature(family, tails):
    X, y = problems.simulate(N, D, family, tails=tails)
    centre, x = hoij.fit(hoij.models.glm(X, y, family))._centre, with_intercept(X)
    rows = centre.frame.pull(x)
    steps = np.vstack([rows, -rows]) / np.tile(np.linalg.norm(rows, axis=1), 2)[:, None]  # Each row's worst direction.
    before, after = (
        exact.LOSSES[family](thetas @ x.T, y)[2] for thetas in (centre.frame.origin, centre.frame.theta(steps))
    )
    assert 0.5 < np.abs(np.log(after / before)).max() / evidence.self_concordance(centre) <= 1 + 1e-9


def test_a_jacobian_that_happens_to_equal_the_fits_does_not_pass_for_constant():
    """Every refit of a rate has the fit's Jacobian at its root, although the Jacobian changes on the way."""
    x = np.random.default_rng(0).exponential(size=12)
    fit = hoij.fit(hoij.Problem.from_score(lambda theta, x: x * jnp.exp(theta) - 1, x), np.zeros(1))
    weights = resamples(12, 2000)
    refits = hoij.refit(fit, weights)
    errors = true_errors(fit, refits.theta, weights, lambda w, _: np.log([w.sum() / (w @ x)]))
    assert refits.ok.all() and np.all(errors <= refits.error + 1e-6)


def test_a_long_shift_that_float32_cannot_resolve_is_solved_in_float64():
    case = problems.HARD["logistic 80 x 100, L2 = 1"]()
    weights = resamples(80, 400)
    fit = hoij.fit(case.problem, dtype="float32")
    refits = hoij.refit(fit, weights)
    worst = np.argsort(-refits.error)[:10]
    assert refits.ok.all() and true_errors(fit, refits.theta[worst], weights[worst], case.solve).max() <= 1e-3


def test_correlated_parameters_do_not_hide_a_long_step():
    """Without centring, a step in the level of the response barely moves the intercept or the slope."""
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2020, (40, 1))
    case = problems.glm(year, rng.gamma(1, np.exp((year[:, 0] - 2000) / 20)), "gamma")
    assert_contract(hoij.fit(case.problem), resamples(40, 1500), case.solve)


def test_an_extreme_row_that_is_flat_until_the_last_step():
    case = problems.SKEWED["Cauchy features, logistic"]()
    fit, weights = hoij.fit(case.problem), resamples(3000, 3000)
    refits, tight = hoij.refit(fit, weights), hoij.refit(fit, weights, tol=1e-7)
    worst = np.argsort(-np.max(np.abs(refits.theta - tight.theta) / standard_errors(fit), axis=1))[:10]
    assert refits.ok.all() and true_errors(fit, refits.theta[worst], weights[worst], case.solve).max() <= 1e-3


def test_float32_rounding_grows_where_curvature_is_lost():
    case = problems.HARD["Spector, from_loss"]()
    weights = resamples(32, 1500, seed=1)
    with pytest.warns(hoij.AccuracyWarning):
        single, double = (
            hoij.refit(fit := hoij.fit(case.problem, case.init, dtype=dtype), weights, tol=tol)
            for dtype, tol in (("float32", 1e-3), ("float64", 1e-6))
        )
    far = np.argsort(-np.nan_to_num(np.abs(double.theta[:, 0])))[:100]
    assert np.array_equal(single.ok, double.ok)
    assert true_errors(fit, single.theta[far], weights[far], case.solve).max() <= 1e-3


@pytest.mark.parametrize(
    ("loss", "convex"),
    [
        (logistic_loss, True),
        (lambda theta, row: jnp.maximum(0, 1 - (2 * row[1] - 1) * (row[0] @ theta)) ** 2, True),
        (lambda theta, row: (jax.nn.sigmoid(row[0] @ theta) - row[1]) ** 2, False),
    ],
)
def test_convex_rows_are_told_from_others(loss, convex):
    X, y, _, _ = glm_case()
    centre = hoij.fit(hoij.Problem.from_loss(loss, (with_intercept(X), y)), np.zeros(4))._centre
    assert evidence.has_one_minimum(centre, centre.runner(None)) is convex


def test_the_manual_lists_the_rules_that_exist():
    root = Path(hoij.__file__).parent
    table = (Path(__file__).parents[2] / "docs" / "rules.md").read_text(encoding="utf-8")
    named = set(re.findall(r"`\w+\.(\w+)`", table))
    defined = set(re.findall(r"(?:def|class) (\w+)", "".join(path.read_text() for path in root.rglob("*.py"))))
    assert named <= defined
    assert set(re.findall(r"def (\w+)", Path(rules.__file__).read_text())) - {"bend"} <= named


@pytest.mark.parametrize(("family", "tails"), [("binomial", None), ("poisson", 4), ("gamma", 3)])
def test_the_error_of_an_indexs_dropped_rows_is_a_bound(family, tails):
    case = problems.simulated(3000, 5, family, tails=tails)
    fit = hoij.fit(case.problem)
    rows = calibration.dropped_rows(fit, np.random.default_rng(0), 120)
    refits = hoij.jackknife(fit).refits
    errors = true_errors(fit, refits.theta[rows], 1.0 * (np.arange(3000) != rows[:, None]), case.solve)
    assert refits.ok.all() and np.all(errors <= refits.error[rows] + 1e-7)
