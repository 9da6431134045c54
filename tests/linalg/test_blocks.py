"""The blocks kind of factorization against NumPy's dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hoij._linalg.block_frame import BlockFrame, BlockInverse
from hoij._linalg.blocks import HalfSum, Pattern

SIZE = 9
RNG = np.random.default_rng(0)
VECTORS, SCALES = RNG.normal(size=(4, SIZE)), np.logspace(-3, 3, SIZE)
MEMBERS = {"ragged": np.array([[8, 0, 5], [2, 6, -1], [3, -1, -1]]), "no blocks": np.empty((0, 0), int)}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=MEMBERS)
def pattern(request):
    return Pattern.of(MEMBERS[request.param], SIZE)


def random_matrix(pattern, seed, shift=0.0):
    """A sum of outer products of vectors that each touch the globals and one block, plus `shift` on the diagonal."""
    rng, matrix = np.random.default_rng(seed), shift * np.eye(SIZE)
    for members in [*pattern.members.T, np.empty(0, int)]:
        touched = np.append(pattern.shared, members[members >= 0])
        root = rng.normal(size=(len(touched), len(touched) + 2))
        matrix[np.ix_(touched, touched)] += root @ root.T
    return matrix


@jax.jit
def _from_products(pattern, matrix):
    return HalfSum.zero(pattern).matrix().plus(lambda vector: matrix @ vector)


def in_blocks(pattern, matrix):
    return jax.device_get(_from_products(pattern, matrix))


def test_entries_and_products_give_the_same_matrix(pattern):
    matrix = random_matrix(pattern, 0)
    down, across = np.nonzero(matrix)
    entries = down[:, None], across[:, None], matrix[down, across][:, None, None] / 2
    by_entries = jax.device_get(jax.jit(lambda pattern: HalfSum.zero(pattern).plus(*entries).matrix())(pattern))
    for operator in (by_entries, in_blocks(pattern, matrix)):
        assert_allclose(operator.as_matrix(), matrix)
        assert_allclose(operator.diagonal(), np.diag(matrix))
        assert_allclose(operator.times(VECTORS), VECTORS @ matrix)
    assert_allclose(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), by_entries).as_matrix(), [matrix, matrix])


@jax.jit
def _solved(operator, shift):
    changed = operator.transposed().shifted(shift)
    factor, definite = changed.factorize(), changed.factorize(definite=True)
    signs = factor.is_positive(), definite.is_positive(), definite.is_positive(1e3)
    return changed.times(VECTORS), factor.solve(VECTORS), definite.solve(VECTORS[0]), jnp.array(signs)


@pytest.mark.parametrize("shift", [0.5, -1.0, -3.0, -5.0, -9.0])
def test_an_operator_solves_and_knows_its_sign(pattern, shift):
    products, solutions, one_solution, signs = _solved(in_blocks(pattern, random_matrix(pattern, 0)), shift)
    matrix = random_matrix(pattern, 0, shift)
    definite = np.linalg.eigvalsh(matrix)[0] > 0
    assert_allclose(products, VECTORS @ matrix)
    assert_allclose(solutions, np.linalg.solve(matrix, VECTORS.T).T)
    assert list(signs) == [np.linalg.det(matrix) > 0, definite, False]
    assert (BlockInverse.of(in_blocks(pattern, matrix)) is not None) == definite
    assert not definite or np.allclose(one_solution, solutions[0])


def test_a_frame_whitens_its_matrix_whatever_the_units(pattern):
    balanced = random_matrix(pattern, 0)
    matrix, other = (each * SCALES * SCALES[:, None] for each in (balanced, random_matrix(pattern, 1)))
    factor = BlockInverse.of(in_blocks(pattern, matrix))
    frame, inverse = factor.frame(VECTORS[0]), np.linalg.inv(balanced) / SCALES / SCALES[:, None]
    axes = frame.shift(np.eye(SIZE))
    assert_allclose(axes @ matrix @ axes.T, np.eye(SIZE), atol=1e-9)
    assert_allclose(factor.solve(VECTORS), VECTORS @ inverse)
    assert_allclose(frame.position(frame.theta(VECTORS)), VECTORS)
    assert_allclose(frame.pull(VECTORS), VECTORS @ axes.T)
    assert_allclose([frame.reach, frame.axis_lengths], [np.linalg.norm(axes, axis=0), np.linalg.norm(axes, axis=1)])
    assert_allclose(frame.normalised().shift(VECTORS), frame.shift(VECTORS) / frame.reach)
    whitened = jax.device_get(jax.jit(BlockFrame.whitened)(frame, in_blocks(pattern, other)))
    assert_allclose(whitened.as_matrix(), axes @ other @ axes.T, atol=1e-12)
    assert_allclose(frame.sandwich_diagonal(in_blocks(pattern, other)), np.diag(inverse @ other @ inverse))
    assert 0.5 < factor.condition / np.linalg.cond(matrix * factor.scales * factor.scales[:, None]) < 1.001
    assert_allclose(BlockFrame.identity(pattern).shift(VECTORS), VECTORS)
