"""Ridge problems with more columns than rows, against the dual closed form and an independent solver."""

import pickle
import tracemalloc
from functools import cache

import numpy as np
import pytest
from scipy import sparse

import hoij
from benchmarks import exact_sparse, sparse_problems
from benchmarks.sparse_problems import features, response
from hoij.models import glm
from tests.helpers import resamples

N, P, L2 = 40, 300, 30.0
X = features(N, P)
Y = response(X, "gaussian", 4)
DROPPED = 1 - np.eye(N)
WEIGHTS = np.vstack([DROPPED, resamples(N, 6)])


@cache
def ridge():
    return hoij.fit(glm(X, Y, "gaussian", l2=L2))


def closed_form(w, x=X):
    means, level = w @ x / w.sum(), w @ Y / w.sum()
    rows = np.sqrt(w)[:, None] * (x - means)
    slopes = rows.T @ np.linalg.solve(rows @ rows.T + L2 * np.eye(N), np.sqrt(w) * (Y - level))
    return np.r_[level - means @ slopes, slopes]


def held_out_residuals(x):
    """Each residual over one minus its leverage."""
    centred = x - x.mean(axis=0)
    gram = centred @ centred.T
    hat = 1 / N + gram @ np.linalg.inv(gram + L2 * np.eye(N))
    return (Y - hat @ Y) / (1 - np.diag(hat))


def assert_contract(case, weights=WEIGHTS):
    refits = hoij.refit(hoij.fit(case.problem()), weights)
    truth = np.array([case.oracle.solve(w).theta for w in weights])
    assert refits.ok.all()
    assert case.oracle.error(refits.theta, truth, weights).max() <= 1e-3


@pytest.mark.parametrize("size", [P, 6000])
def test_leave_one_out_equals_the_leverage_formula(size):
    x = features(N, size)
    result = hoij.cross_validate(hoij.fit(glm(x, Y, "gaussian", l2=L2)))
    np.testing.assert_allclose(Y - result.predictions, held_out_residuals(x), atol=1e-4)
    np.testing.assert_allclose(result.refits.theta, [closed_form(w, x) for w in DROPPED], atol=1e-5)


def test_leave_one_out_with_squared_loss_needs_no_solve():
    assert set(hoij.cross_validate(ridge()).refits.method) == {"series"}


@pytest.mark.parametrize(
    ("x", "l2"),
    [
        pytest.param(X, np.r_[0, np.linspace(1, 50, P - 1)], id="an unpenalised column"),
        pytest.param(X - X.mean(axis=0), L2, id="centred columns"),
        pytest.param(X[np.maximum(np.arange(N), 1)], L2, id="a repeated row"),
        pytest.param(X, 1e-2, id="a small penalty"),
    ],
)
def test_awkward_designs(x, l2):
    assert_contract(sparse_problems.glm(x, Y, "gaussian", l2=l2))


def test_a_huge_column_is_as_if_unpenalised():
    sizes, oracle = np.r_[1, 1e7, np.ones(P - 1)], exact_sparse.glm(X, Y, "gaussian", l2=np.r_[0, np.full(P - 1, L2)])
    thetas = hoij.refit(hoij.fit(glm(X * sizes[1:], Y, "gaussian", l2=L2)), WEIGHTS).theta * sizes
    assert oracle.error(thetas, np.array([oracle.solve(w).theta for w in WEIGHTS]), WEIGHTS).max() <= 1e-3


@pytest.mark.filterwarnings("ignore:.*rounding allows no better")
def test_a_tiny_penalty_leaves_nearly_every_refit_ok():
    fit, oracle = hoij.fit(glm(X, Y, "gaussian", l2=1e-4)), exact_sparse.glm(X, Y, "gaussian", l2=1e-4)
    refits = hoij.cross_validate(fit).refits
    assert oracle.error(refits.theta, np.array([oracle.solve(w).theta for w in DROPPED]), DROPPED).max() <= 1e-3
    assert refits.ok.sum() >= 0.9 * N


def test_a_design_of_zeros_gives_zeros():
    np.testing.assert_array_equal(hoij.fit(glm(0 * X, Y, "gaussian", l2=L2, intercept=False)).theta, np.zeros(P))


def test_logistic():
    assert_contract(sparse_problems.ridge(features(N, 6000), "binomial", 10.0))


def test_multinomial():
    assert_contract(sparse_problems.multinomial(features(N, 3000), 100.0), WEIGHTS[N - 2 : N + 2])


def test_influence_and_covariance_are_in_the_users_columns():
    influence = np.array([closed_form(1 + h) - closed_form(1 - h) for h in 1e-5 * np.eye(N)]) / 2e-5
    centred = influence - influence.mean(axis=0)
    np.testing.assert_allclose(hoij.influence(ridge()), influence, atol=1e-8)
    np.testing.assert_allclose(hoij.covariance(ridge()), centred.T @ centred, atol=1e-8)
    np.testing.assert_allclose(ridge().to_frame()["standard_error"], np.linalg.norm(centred, axis=0), rtol=1e-5)


def test_a_stored_result_keeps_theta():
    stored = pickle.loads(pickle.dumps(hoij.cross_validate(ridge())))
    np.testing.assert_allclose(stored.refits.theta, [closed_form(w) for w in DROPPED], atol=1e-5)


@pytest.mark.parametrize("penalty", [{"l2": 1.0}, {"l1": 1.0}], ids=["ridge", "lasso"])
def test_cross_validation_builds_theta_only_when_it_is_read(penalty):
    size = 200_000
    fit = hoij.fit(glm(sparse_problems.word_features(N, size, 10), Y, "gaussian", **penalty))
    hoij.cross_validate(fit)  # Compilation is not what is measured.
    tracemalloc.start()
    try:
        result = hoij.cross_validate(fit)
        assert "40" in str(result)
        before = tracemalloc.get_traced_memory()[1]
        assert result.refits.theta.shape == (N, size + 1)
        after = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 2 * before < 8 * N * size <= after


def with_a_long_row(n, size):
    return sparse.vstack([sparse.csr_array(np.ones((1, size))), sparse.eye_array(n - 1, size)])


def test_too_many_rows_and_columns_are_refused():
    with pytest.raises(hoij.InputError, match="7,000 columns, and 6,000 rows"):
        glm(with_a_long_row(6000, 7000), np.ones(6000), "gaussian", l2=1.0)


def test_too_many_columns_with_no_penalty_are_refused():
    with pytest.raises(hoij.InputError, match="7,000 columns"):
        glm(with_a_long_row(N, 7000), Y, "gaussian")


def test_dependent_rows_add_no_coordinate_that_is_only_rounding():
    x = features(N, 600)
    x[1] = x[0] + 1e-6 * x[1]  # Inner products cannot tell these two apart.
    x -= x.mean(axis=0)
    assert len(glm(x, Y, "gaussian", l2=10.0)._recipe.reduction.names) == N  # With the intercept.
    assert_contract(sparse_problems.glm(x, Y, "gaussian", l2=10.0))
