"""SciPy's sparse matrices as designs, against independent solvers."""

import pickle
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import LogisticRegression

import hoij
from benchmarks import exact_sparse, sparse_problems
from benchmarks.sparse_problems import features, response, word_features
from hoij.models import cox, glm, multinomial
from tests.helpers import resamples

N, P = 40, 12
FULL = features(N, P)
Y = response(FULL, "gaussian", 4)
DENSE = np.round(2 * FULL) * (np.abs(FULL) > 0.8) * np.outer(np.arange(N) != 3, np.arange(P) != 5)
X = sparse.csr_array(DENSE)  # One row and one column are empty.
WEIGHTS = np.vstack([1 - np.eye(6, N), resamples(N, 4)])


def assert_contract(problem, oracle):
    refits = hoij.refit(hoij.fit(problem), WEIGHTS)
    assert refits.ok.all()
    assert oracle.error(refits.theta, np.array([oracle.solve(w).theta for w in WEIGHTS]), WEIGHTS).max() <= 1e-3


@pytest.mark.parametrize("kind", ["array", "matrix"])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "bsr", "dia"])
def test_every_format(layout, kind):
    fit = hoij.fit(glm(getattr(sparse, f"{layout}_{kind}")(DENSE), Y, "gaussian", l1=6.0))
    np.testing.assert_allclose(fit.theta, exact_sparse.glm(DENSE, Y, "gaussian", l1=6.0).fit.theta, rtol=1e-8)


@pytest.mark.parametrize("dtype", [bool, np.int8, np.float32])
def test_narrow_types_do_not_overflow(dtype):
    x = (15 * DENSE).astype(dtype)
    problem = glm(sparse.csr_array(x), Y, "gaussian", l1=1.0, l2=1.0)
    assert_contract(problem, exact_sparse.glm(x.astype(float), Y, "gaussian", l1=1.0, l2=1.0))


def test_repeated_entries_are_summed_in_a_copy():
    x = sparse.csr_array((np.repeat(X.data, 2) / 2, np.repeat(X.indices, 2), 2 * X.indptr), X.shape)
    problem = glm(x, Y, "gaussian", l1=6.0)
    np.testing.assert_array_equal(x.data, np.repeat(X.data, 2) / 2)
    x.data[:] = 0
    assert_contract(problem, exact_sparse.glm(DENSE, Y, "gaussian", l1=6.0))


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_tall_ridge_with_sample_weights(family):
    y, options = response(FULL, family, 4), {"l2": 2.0, "sample_weight": np.arange(N) % 4 / 2}
    assert_contract(glm(X, y, family, **options), exact_sparse.glm(DENSE, y, family, **options))


def test_least_squares_and_its_sandwich():
    x = np.c_[np.ones(N), DENSE[:, :5]]
    fit, inverse = hoij.fit(glm(X[:, :5], Y, "gaussian")), np.linalg.pinv(x)
    residuals = Y - x @ inverse @ Y
    np.testing.assert_allclose(hoij.covariance(fit), (inverse * residuals**2) @ inverse.T, atol=1e-10)
    np.testing.assert_allclose(Y - hoij.cross_validate(fit).predictions, residuals / (1 - np.diag(x @ inverse)))


def test_multinomial_equals_scikit_learn():
    labels = np.digitize(Y, np.quantile(Y, [1 / 3, 2 / 3]))
    predictions = hoij.cross_validate(hoij.fit(multinomial(X, labels, l2=2.0)), cv=4).predictions
    for held in np.arange(N) // 10 == np.arange(4)[:, None]:
        model = LogisticRegression(C=0.5, tol=1e-10, max_iter=1000).fit(DENSE[~held], labels[~held])
        np.testing.assert_allclose(predictions[held], model.predict_proba(DENSE[held]), atol=1e-3)


def test_cox():
    data = np.exp(-Y), 1.0 * (np.arange(N) % 4 > 0)
    assert_contract(cox(X, *data, l1=4.0, l2=0.5), exact_sparse.cox(DENSE, *data, l1=4.0, l2=0.5))


def test_from_index():
    problem = hoij.Problem.from_index(lambda eta, y: (eta - y) ** 2 / 2, X, Y, penalty=lambda theta: theta @ theta)
    assert_contract(problem, exact_sparse.glm(DENSE, Y, "gaussian", l2=2.0, intercept=False))


@pytest.mark.parametrize("penalty", [{"l2": 1.0}, {"l1": 1.0}], ids=["ridge", "lasso"])
def test_wide(penalty):
    case = sparse_problems.glm(word_features(N, 8000, 20), Y, "gaussian", **penalty)
    assert_contract(case.problem(), case.oracle)


def test_a_large_design_is_never_dense():
    rows, columns = 1000, 100_000
    x = word_features(rows, columns, 10)
    y = response(x, "gaussian")
    l1 = 0.2 * sparse_problems.largest_penalty(x, y)
    tracemalloc.start()
    try:
        fit = hoij.fit(glm(x, y, "gaussian", l1=l1))
        result = hoij.cross_validate(fit)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.refits.ok.all()
    assert peak < 8 * rows * columns / 5
    np.testing.assert_allclose(fit.theta, exact_sparse.glm(x, y, "gaussian", l1=l1).fit.theta, rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: glm(X * np.nan, Y, "gaussian"), "NaN or infinite"),
        (lambda: glm(X * 1j, Y, "gaussian"), "real numbers"),
        (lambda: glm(X, Y, "gaussian", absorb=np.arange(N) % 3), "does not combine"),
        (lambda: hoij.models.robust(X, Y), "toarray"),
        (lambda: hoij.information_criteria(hoij.fit(glm(X, Y, "gaussian", l2=1.0))), "with a sparse `X`"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(hoij.InputError, match=message):
        call()


def test_an_empty_column_with_no_penalty_is_named():
    with pytest.raises(hoij.FitError, match="x5"):
        hoij.fit(glm(X, Y, "gaussian"))


def test_a_hinge_loss_is_refused_as_with_a_dense_design():
    def hinge(eta, sign):
        return jnp.maximum(1 - sign * eta, 0)

    with pytest.raises(hoij.FitError, match=r"[Ss]mooth"):
        hoij.fit(hoij.Problem.from_index(hinge, X, np.sign(Y), penalty=lambda theta: theta @ theta / 2))


@pytest.mark.parametrize("penalty", [{"l2": 5.0}, {"l1": 5.0}], ids=["ridge", "lasso"])
def test_columns_far_from_zero(penalty):
    fit = hoij.fit(glm(sparse.csr_array(FULL + 1e6), Y, "gaussian", **penalty))
    np.testing.assert_allclose(fit.theta[1:], exact_sparse.glm(FULL, Y, "gaussian", **penalty).fit.theta[1:], atol=1e-4)


def test_most_influential_does_as_well_as_with_a_dense_design():
    x = FULL * (np.abs(FULL) > 0.5)
    result = hoij.most_influential(hoij.fit(glm(sparse.csr_array(x), Y, "gaussian", l2=1.0)), lambda theta: theta[1])
    kept = 1.0 * ~np.isin(np.arange(N), result.rows)
    assert exact_sparse.glm(x, Y, "gaussian", l2=1.0).solve(kept).theta[1] < 0


def test_refits_that_are_too_many_to_keep_are_made_again_when_read(monkeypatch):
    monkeypatch.setattr("hoij._refit.store._UNASKED_VALUES", 10)
    x = FULL * (np.abs(FULL) > 0.5)
    refits = hoij.cross_validate(hoij.fit(glm(sparse.csr_array(x), Y, "gaussian", l2=1.0))).refits
    assert pickle.loads(pickle.dumps(refits)).theta is None
    oracle = exact_sparse.glm(x, Y, "gaussian", l2=1.0)
    np.testing.assert_allclose(refits.theta, [oracle.solve(w).theta for w in 1 - np.eye(N)], atol=1e-6)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(refits)).theta, refits.theta)


@pytest.mark.parametrize("dtype", [bool, np.int8, float])
def test_repeated_entries_mean_what_toarray_says_in_every_format(dtype):
    rows, columns = np.sort(np.random.default_rng(0).integers(N, size=2 * N)), np.arange(2 * N) // 2 % 3
    ones, starts = np.ones(2 * N, dtype), np.searchsorted(rows, np.arange(N + 1))
    entries, compressed = sparse.coo_array((ones, (rows, columns))), sparse.csr_array((ones, columns, starts))
    full = np.column_stack([np.ones(N), compressed.toarray()])
    expected = np.linalg.lstsq(full, Y)[0]
    for given in (entries, compressed):
        fit = hoij.fit(glm(given, Y, "gaussian"))
        np.testing.assert_allclose(fit.theta, expected)
        np.testing.assert_allclose(fit.predict(given), full @ expected)
        assert given.nnz == 2 * N
    for layout in ("csc", "lil", "dok", "bsr", "dia"):
        np.testing.assert_allclose(fit.predict(entries.copy().asformat(layout)), full @ expected)
