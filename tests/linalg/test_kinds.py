"""Every kind of factorization against NumPy's dense algebra. A new kind adds an entry to `KINDS`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from hoij._linalg.dense import Dense, solve_each
from hoij._linalg.embedded import IDENTITY, Columns, Span
from hoij._linalg.equilibrated import factorize

SIZE = 5
RNG = np.random.default_rng(0)
ROOT, VECTORS, SCALES = RNG.normal(size=(SIZE, SIZE)), RNG.normal(size=(3, SIZE)), np.logspace(-3, 3, SIZE)
DEFINITE = ROOT @ ROOT.T + np.eye(SIZE)
MATRICES = {
    "definite": DEFINITE,
    "negative definite": -DEFINITE,
    "indefinite": ROOT + ROOT.T,
    "not symmetric": ROOT,
    "not symmetric, rows swapped": ROOT[[1, 0, 2, 3, 4]],
}
KINDS = {"dense": lambda matrix: Dense(jnp.asarray(matrix))}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("kind", KINDS)
def test_an_operator_multiplies_and_solves_within_a_program(kind, name):
    @jax.jit
    def found(operator):
        changed = operator.transposed().shifted(0.5)
        factor = changed.factorize()
        return changed.times(VECTORS), factor.solve(VECTORS), factor.solve(VECTORS[0]), factor.is_positive()

    operator, matrix = KINDS[kind](MATRICES[name]), MATRICES[name].T + 0.5 * np.eye(SIZE)
    products, solutions, one_solution, positive = found(operator)
    assert_allclose(products, VECTORS @ matrix.T)
    assert_allclose(solutions, np.linalg.solve(matrix, VECTORS.T).T)
    assert_allclose(one_solution, solutions[0])
    assert positive == (np.linalg.det(matrix) > 0)
    assert_allclose(operator.as_matrix(), MATRICES[name])
    assert_allclose(operator.diagonal(), np.diag(MATRICES[name]))


@pytest.mark.parametrize("kind", KINDS)
def test_a_definite_factor_says_whether_it_is_one(kind):
    factor = KINDS[kind](DEFINITE).factorize(definite=True)
    assert factor.is_positive() and not factor.is_positive(DEFINITE.max())
    assert_allclose(factor.solve(VECTORS), np.linalg.solve(DEFINITE, VECTORS.T).T)
    assert not KINDS[kind](MATRICES["indefinite"]).factorize(definite=True).is_positive()


def test_a_dense_batch_in_numpy_answers_for_each_matrix_although_some_fail():
    matrices = np.array([*MATRICES.values(), np.zeros((SIZE, SIZE))])
    batch = Dense(matrices - np.arange(6)[:, None, None] * np.eye(SIZE)).shifted(np.arange(6))
    sides = np.broadcast_to(VECTORS, (6, *VECTORS.shape))
    solutions = batch.factorize().solve(sides)
    assert_allclose(batch.times(solutions)[:-1], sides[:-1])
    assert np.isnan(solutions[-1]).all()
    assert list(batch.factorize().is_positive()[:-1]) == list(np.linalg.det(matrices[:-1]) > 0)
    symmetric = Dense(matrices[[0, 1, 2, 5, 0]]).factorize(definite=True)
    assert list(symmetric.is_positive(np.array([0, 0, 0, 0, DEFINITE.max()]))) == [True] + 4 * [False]


@pytest.mark.parametrize("name", MATRICES)
def test_a_frame_whitens_its_matrix_whatever_the_units(name):
    matrix = MATRICES[name] * SCALES * SCALES[:, None]
    factor = factorize(matrix)
    frame = factor.frame(VECTORS[0], RNG.normal(size=(50, SIZE)) / SCALES)
    axes = frame.shift(np.eye(SIZE))
    assert_allclose(frame.precondition(axes @ matrix.T), np.eye(SIZE), atol=1e-9)
    assert_allclose(frame.solve(VECTORS), np.linalg.solve(matrix, VECTORS.T).T, rtol=1e-8)
    assert_allclose(frame.position(frame.theta(VECTORS)), VECTORS, rtol=1e-8)
    assert_allclose(frame.pull(VECTORS), VECTORS @ axes.T)
    assert_allclose([frame.reach, frame.axis_lengths], [np.linalg.norm(axes, axis=0), np.linalg.norm(axes, axis=1)])
    assert_allclose(frame.normalised().shift(VECTORS), frame.shift(VECTORS) / frame.reach)
    assert frame.symmetric == factor.is_positive() == (name == "definite")


@pytest.mark.parametrize(
    "embedding", [IDENTITY, Columns(np.array([0, 2, 3, 5, 8]), 9), Span(ROOT, RNG.normal(size=(SIZE, 9)))]
)
def test_an_embedding_and_its_transpose(embedding):
    thetas = embedding.full(VECTORS)
    gradients = RNG.normal(size=(4, thetas.shape[1]))
    assert_allclose(embedding.traced(jnp.asarray(VECTORS)), thetas)
    for design in (gradients, sparse.csr_array(gradients)):
        assert_allclose(embedding.pulled(design) @ VECTORS.T, gradients @ thetas.T)
    kept = embedding.compressed(VECTORS)
    assert_allclose(embedding.covering([kept]).expanded(kept), VECTORS)


def test_a_singular_system_spoils_no_other():
    solutions = solve_each(np.array([DEFINITE, np.ones((SIZE, SIZE))]), np.array([VECTORS.T, VECTORS.T]))
    assert_allclose(DEFINITE @ solutions[0], VECTORS.T)
    assert np.isnan(solutions[1]).all()
