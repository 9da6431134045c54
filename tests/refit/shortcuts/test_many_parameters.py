"""The shortcuts for models with many parameters, against exact solves. Only what each itself accepts is judged."""

from functools import cache

import jax.numpy as jnp
import numpy as np
import pytest
from jax.nn import softplus
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.datasets import load_digits

import hoij
from benchmarks import exact, search
from benchmarks.generated import Regression
from hoij._refit import rules
from hoij._refit.job import Job
from hoij._refit.options import Options
from hoij._refit.shortcuts.groups import DroppedGroupSeries
from hoij._refit.shortcuts.large.lbfgs import LbfgsPasses
from hoij._refit.shortcuts.large.own_block import DroppedInBlock
from hoij._refit.shortcuts.large.passes import Passes
from hoij._refit.shortcuts.rows import DroppedRowSeries
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._weights.sets import DroppedGroups, DroppedRows, Given
from tests.helpers import resamples

N, GROUPS = 1500, 100
SIZE = 2 + GROUPS
FORCED = Thresholds(lbfgs_passes_per_jacobian=0, lbfgs_seconds=0, lbfgs_float32_seconds=0)


def bent_loss(theta, row):
    """A logistic loss whose bend has the row's own width. The rows of group -1 read no effect of their own."""
    x, group, y, width = row
    index = x @ theta[:2] + jnp.append(0.0, theta[2:])[group + 1]
    return width * softplus(index / width) - y * index


def regression(width=1.0, wall=0.0, free=0):
    """The fit, and a function from a refit's weights and a start to its exact solution.

    With a `wall`, row 0 is a success with that second feature, whose coefficient is just above zero. Its loss is flat
    at the fit, and steep once some other row is dropped. The first `free` parameters have no ridge.
    """
    ridge = 1.0 * (np.arange(SIZE) >= free)
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=(N, 2)), rng.choice(GROUPS + 1, N, p=rng.dirichlet(np.ones(GROUPS + 1))) - 1
    y = 1.0 * (rng.random(N) < expit(x[:, 0] + rng.normal(size=GROUPS + 1)[group]))
    design = np.column_stack([x, group[:, None] == np.arange(GROUPS)])

    def solve(w, start):
        def parts(theta):
            index = design @ theta / width
            value = w @ (np.logaddexp(0, index) - y * index) * width + ridge @ theta**2 / 2
            hessian = (design.T * (w * expit(index) * expit(-index) / width)) @ design + np.diag(ridge)
            return value, (w * (expit(index) - y)) @ design + ridge * theta, hessian

        return exact.minimise(parts, start)

    if wall:
        for _ in range(3):  # Tilting the feature towards the residuals moves its coefficient to where it is wanted.
            theta = solve(1.0 * (np.arange(N) > 0), np.zeros(SIZE))
            design[:, 1] += (0.003 - theta[1]) * (y - expit(design @ theta))
        design[0, 1], y[0] = wall, 1.0
    data = design[:, :2], group, y, np.full(N, width)
    problem = hoij.Problem.from_loss(bent_loss, data, penalty=lambda theta: ridge @ theta**2 / 2)
    return with_thresholds(hoij.fit(problem, np.zeros(SIZE)), FORCED), solve


ordinary = cache(regression)


def accepted_by(shortcut, fit, weights, tol=1e-3, forced=False):
    """The numbers of the refits that the shortcut accepts, their thetas and their stated errors."""
    job = Job(fit._centre, weights, Options.checked(fit._centre, None, tol, False, None, None))
    assert forced or shortcut.applies(job)
    with np.errstate(all="ignore"):
        found = [(part.ids, part.z, part.error) for each in shortcut(job).outcomes() for part in each.in_full()]
    return [np.concatenate(parts) for parts in zip(*found, strict=True)] or [np.empty(0, int)] * 3


def assert_within_errors(fit, solve, weights, thetas, errors, tol=1e-3):
    truth = np.array([solve(w, theta) for w, theta in zip(weights, thetas, strict=True)])
    true_errors = exact.error(thetas, truth, fit._standard_error, np.linalg.norm(weights - 1, axis=1), N)
    assert np.all(true_errors <= errors + 1e-7) and errors.max() <= tol


@pytest.mark.parametrize("shortcut", [DroppedInBlock, LbfgsPasses])
@pytest.mark.parametrize(
    ("options", "tol", "least_share"),
    [({}, 1e-3, 0.5), ({}, 1e-2, 0.9), ({"width": 0.1}, 1e-2, 0.1), ({"wall": 1e4}, 1e-2, 0)],
)
def test_dropped_rows(shortcut, options, tol, least_share):
    fit, solve = ordinary(**options)
    ids, thetas, errors = accepted_by(shortcut, fit, DroppedRows(N), tol)
    moves = np.abs(thetas - fit.theta)
    chosen = np.unique([np.argsort(-each)[:6] for each in (errors, moves[:, 1], moves.max(axis=1))])
    assert len(ids) > least_share * N
    assert_within_errors(fit, solve, 1 - np.eye(N)[ids[chosen]], thetas[chosen], errors[chosen], tol)


def test_the_rows_that_their_own_block_cannot_settle_go_to_lbfgs():
    fit, solve = ordinary()
    left = np.setdiff1d(np.arange(N), accepted_by(DroppedInBlock, fit, DroppedRows(N))[0])[:6]
    refits = hoij.jackknife(fit).refits
    assert len(left) and set(refits.method[left]) == {"corrected"}  # The phases would have solved them outright.
    assert_within_errors(fit, solve, 1 - np.eye(N)[left], refits.theta[left], refits.error[left])


def test_a_row_that_a_refit_frees_from_a_sharp_bend_does_not_hide_the_error():
    """The fit's Hessian is stiff along such a row, so the steps are tiny while the minimum is still far off."""
    sharp = Regression("soft check", 500, 53, 2, 1e-5, 10.0, 3, l2=1.0, levels=50, ridge_on_intercept=True)
    found = search.tried(sharp, "levels", search.Job("rows", tier="L-BFGS"), 500)
    assert found.counts["compared"] > 400 and found.worst < 1


def test_a_wall_in_another_block_is_not_overlooked():
    fit, solve = ordinary(wall=1e4)
    reaching = np.argsort(-hoij.influence(fit)[:, 1])[:5]
    first_terms = fit.theta[1] - hoij.influence(fit)[reaching, 1]
    assert fit.theta[1] > 2e-3 and first_terms.max() < 0 < solve(1 - np.eye(N)[reaching[0]], fit.theta)[1]
    assert not np.isin(reaching, accepted_by(DroppedInBlock, fit, DroppedRows(N), 1e-2)[0]).any()


def test_a_root_beyond_a_pole_of_the_loss_is_not_accepted():
    """Without the one large count of a group, Newton's first step takes its mean below zero, where a prior holds it."""
    group, y = np.arange(N) % GROUPS, np.random.default_rng(0).poisson(30, N) + 1.0
    y[group == 0], y[0] = 10.0, 400.0

    def loss(theta, row):
        return theta[row[0]] - row[1] * jnp.log(theta[row[0]]) + 0 * theta[-1]  # That is the global.

    problem = hoij.Problem.from_loss(loss, (group, y), penalty=lambda theta: theta @ theta / 20)
    fit = hoij.fit(problem, np.full(GROUPS + 1, 20.0))
    ids, thetas, _ = accepted_by(
        DroppedInBlock, fit, DroppedRows(N), forced=True
    )  # The test of convexity sees the pole.
    count, totals = N // GROUPS - 1, np.bincount(group, y)[group[ids]] - y[ids]
    assert len(ids) > N / 2
    assert_allclose(thetas[np.arange(len(ids)), group[ids]], 5 * (np.sqrt(count**2 + 0.4 * totals) - count), atol=1e-5)


def test_many_small_groups_of_a_large_model_get_no_dense_jacobian_for_each_row():
    """Those of one batch of rows would take over ten gigabytes."""
    level, y = np.arange(12_000) % 800, np.random.default_rng(0).normal(size=12_000)
    fit = hoij.fit(hoij.Problem.from_loss(lambda t, row: (t[row[0]] - row[1]) ** 2, (level, y)), np.zeros(800))
    weights = DroppedGroups(np.arange(12_000) // 2, np.arange(6000))
    job = Job(fit._centre, weights, Options.checked(fit._centre, None, 1e-3, False, None, None))
    assert not DroppedGroupSeries.applies(job)
    without_first = np.r_[y[800::800].mean(), y[801::800].mean(), fit.theta[2:]]
    result = hoij.jackknife(fit, groups=weights.codes, statistic=lambda theta: theta[:3])
    assert_allclose(result.refits.theta[0], without_first, atol=1e-6)


def test_a_few_large_groups_are_left_to_the_tensors():
    group, y = np.arange(60_000) % 50, np.random.default_rng(0).poisson(3, 60_000)
    fit = hoij.fit(
        hoij.Problem.from_loss(lambda t, row: jnp.exp(t[row[0]]) - row[1] * t[row[0]], (group, y)), np.zeros(50)
    )
    job = Job(fit._centre, DroppedRows(60_000), Options.checked(fit._centre, None, 1e-3, False, None, None))
    assert fit._centre.raw.has_blocks and DroppedRowSeries.applies(job) and not DroppedInBlock.applies(job)


@pytest.mark.parametrize("options", [{}, {"width": 0.1}, {"wall": 1e4}, {"free": 2}, {"free": 2, "width": 0.1}])
def test_resamples_unless_a_weight_is_negative(options):
    (fit, solve), weights = ordinary(**options), resamples(N, 12) * np.tile([[1], [1], [0.1], [5]], (3, 1))
    weights[0, 5] = -1e-3
    ids, thetas, errors = accepted_by(LbfgsPasses, fit, Given(weights, False))
    assert 0 not in ids and len(ids) >= 6
    assert_within_errors(fit, solve, weights[ids], thetas, errors)


def test_a_refit_that_loses_a_level_or_runs_away_is_not_accepted():
    """Groups 0 and 1 have no ridge. The first has one row, and the second has one success among its five rows."""
    rng = np.random.default_rng(1)
    group = np.r_[0, np.ones(5, int), rng.integers(2, GROUPS, N - 6)]
    y, ridge = np.r_[0.4, 1, np.zeros(4), rng.integers(2, size=N - 6)], 1.0 * (np.arange(SIZE) >= 4)
    data = rng.normal(size=(N, 2)), group, y, np.ones(N)
    fit = hoij.fit(hoij.Problem.from_loss(bent_loss, data, penalty=lambda theta: ridge @ theta**2 / 2), np.zeros(SIZE))
    fit, weights = with_thresholds(fit, FORCED), resamples(N, 4)
    weights[:, :6] = 1 - np.eye(6)[:4]
    for shortcut in (DroppedInBlock, LbfgsPasses):
        assert accepted_by(shortcut, fit, DroppedRows(N), 1e-2)[0].min() == 2
    assert list(accepted_by(LbfgsPasses, fit, Given(weights, False), 1e-2)[0]) == [2, 3]


@pytest.mark.parametrize("faint", [0.0, 1e-8])
def test_a_first_step_that_lands_in_a_flat_tail_is_not_taken_for_a_minimum(faint):
    """Group 0 has two rows, which the slope gets very wrong. Without either, Newton's step leaps to a tiny gradient."""
    rng = np.random.default_rng(2)
    x, group, ridge = rng.normal(size=(N, 2)), np.r_[0, 0, rng.integers(1, GROUPS, N - 2)], np.ones(SIZE)
    y = 1.0 * (rng.random(N) < expit(1.5 * x[:, 0]))
    x[:2], y[:2], ridge[2] = [[2, 0], [-2, 0]], [0, 1], faint
    problem = hoij.Problem.from_loss(bent_loss, (x, group, y, np.ones(N)), penalty=lambda theta: ridge @ theta**2 / 2)
    fit = with_thresholds(hoij.fit(problem, np.zeros(SIZE)), FORCED)
    ids, thetas, _ = accepted_by(LbfgsPasses, fit, DroppedRows(N))
    assert len(ids) >= N - 2 and (faint or ids[0] == 2)
    for row, theta in zip(ids[ids < 2], thetas, strict=False):  # The row that is left must balance the ridge.
        assert_allclose(expit(x[1 - row] @ theta[:2] + theta[2]) - y[1 - row], -faint * theta[2], rtol=1e-3)


def test_a_dropped_row_does_not_leap_to_another_minimum():
    """Group 0's one row at zero holds it beside a ridge of the loss. Without that row, its branch ends."""
    group, y = np.arange(N) % GROUPS, np.random.default_rng(0).normal(0, 0.3, N)
    y[group == 0] = np.r_[np.zeros(6), np.full(9, 4.1)]

    def loss(theta, row):
        return jnp.log1p((theta[0] + theta[1:][row[0]] - row[1]) ** 2)

    fit = hoij.fit(
        hoij.Problem.from_loss(loss, (group, y), penalty=lambda t: t[1:] @ t[1:] / 200), np.zeros(1 + GROUPS)
    )
    grid = np.linspace(-1, 2, 3001)[:, None]
    slopes = [np.gradient(np.log1p((grid - rows) ** 2).sum(axis=1)) for rows in (y[group == 0], y[group == 0][1:])]
    assert fit.theta[1] < 1 and slopes[0].max() > 0 > slopes[1].max()
    for shortcut in (DroppedInBlock, LbfgsPasses):
        ids = accepted_by(shortcut, with_thresholds(fit, FORCED), DroppedRows(N))[0]
        assert len(ids) > 0.9 * N and not np.isin(GROUPS * np.arange(6), ids).any()


def test_a_stiff_own_block_does_not_shrink_the_error_in_the_others():
    assert rules.error_in_block(*np.array([[1e-5], [2e-4], [50.0], [0.2]])) == pytest.approx(1e-5 + 2e-4 / 0.8)


@pytest.mark.long
def test_the_most_influential_rows_do_not_depend_on_the_shortcut():
    fit = ordinary()[0]
    by_newton, target = with_thresholds(fit, Thresholds(lbfgs_passes_per_jacobian=np.inf)), fit.theta[0] - 0.15
    rows = [hoij.most_influential(each, statistic=lambda theta: theta[0] - target).rows for each in (fit, by_newton)]
    assert len(rows[0]) > 10 and set(rows[0]) == set(rows[1])


@pytest.mark.parametrize("seed", range(10))
def test_a_ridge_bounds_the_error_of_any_convex_quadratic(seed):
    rng = np.random.default_rng(seed)
    rows, strengths = rng.normal(size=(seed, 6)) * rng.lognormal(0, 2, 6), rng.lognormal(0, 2, 6)
    errors, unit = rng.normal(size=(200, 6)) * rng.lognormal(0, 3, (200, 6)), rng.lognormal(size=(200, 6))
    bounds = rules.error_by_ridge(errors @ (rows.T @ rows + np.diag(strengths)), strengths, unit, np.full(6, seed > 0))
    assert np.all(np.max(np.abs(errors) / unit, axis=1) <= bounds * (1 + 1e-12))


def test_rounding_in_the_float32_passes_does_not_stall_the_later_ones(monkeypatch):
    """A pixel that few images use has a tiny unit of error, in which a float32 gradient is mostly rounding."""
    X, y = load_digits(return_X_y=True)
    fit, calls, at = hoij.fit(hoij.models.multinomial(X / 16, y, l2=1.0)), [], Passes.at
    monkeypatch.setattr(Passes, "at", lambda *args: calls.append(1) or at(*args))
    job = Job(fit._centre, DroppedRows(len(y)), Options.checked(fit._centre, None, 1e-3, False, None, None))
    with np.errstate(all="ignore"):
        outcome = LbfgsPasses(job)._accepted(np.arange(128))
    assert len(outcome.ids) == 128 and len(calls) < 30
    row = np.argmax(outcome.error)
    truth = exact.multinomial(exact.with_intercept(X / 16), y, 1.0, 1.0 * (np.arange(len(y)) != row), fit.theta)
    assert exact.error(outcome.z[[row]], truth.reshape(1, -1), fit._standard_error, np.ones(1), len(y)) < 1e-3
