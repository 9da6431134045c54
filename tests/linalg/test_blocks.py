"""The kinds of factorization with blocks, separate or in a chain, against NumPy's dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hoij._linalg import assembly
from hoij._linalg.assembly import HalfSum
from hoij._linalg.block_frame import BlockFrame
from hoij._linalg.block_inverse import BlockInverse
from hoij._linalg.pattern import Pattern
from hoij._linalg.pseudo_inverse import by_blocks

SIZE = 12
RNG = np.random.default_rng(0)
VECTORS, SCALES = RNG.normal(size=(4, SIZE)), np.logspace(-3, 3, SIZE)
PATTERNS = {
    "ragged": Pattern.of(np.array([[8, 0, 5], [2, 6, -1], [3, -1, -1]]), SIZE),
    "no blocks": Pattern.of(np.empty((0, 0), int), SIZE),
    "chain": Pattern.of(np.array([[8, 0, 5, 11, 4], [2, 6, 10, 3, -1]]), SIZE, chained=True),
}


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=PATTERNS)
def pattern(request):
    return PATTERNS[request.param]


def random_matrix(pattern, seed, shift=0.0):
    """A sum of outer products of vectors that each touch the globals and one block, or two of a chain."""
    rng, matrix = np.random.default_rng(seed), shift * np.eye(SIZE)
    pairs = np.vstack([pattern.members[:, 1:], pattern.members[:, :-1]]) if pattern.chained else pattern.members
    for members in [*pairs.T, np.empty(0, int)]:
        touched = np.append(pattern.shared, members[members >= 0])
        root = rng.normal(size=(len(touched), len(touched) + 2))
        matrix[np.ix_(touched, touched)] += root @ root.T
    return matrix


@jax.jit
def _from_products(pattern, matrix):
    return HalfSum.zero(pattern).plus_products(lambda vector: matrix @ vector).matrix()


def in_blocks(pattern, matrix):
    return jax.device_get(_from_products(pattern, matrix))


def test_entries_and_products_give_the_same_matrix(pattern, monkeypatch):
    matrix = random_matrix(pattern, 0)
    down, across = np.nonzero(matrix)
    entries = down[:, None], across[:, None], matrix[down, across][:, None, None] / 2
    by_entries = jax.device_get(jax.jit(lambda pattern: HalfSum.zero(pattern).plus(*entries).matrix())(pattern))
    monkeypatch.setattr(assembly, "_PRODUCT_VALUES", 5 * SIZE + 4)
    in_groups = jax.device_get(jax.jit(lambda *args: _from_products.__wrapped__(*args))(pattern, matrix))
    for operator in (by_entries, in_groups):
        assert_allclose(operator.as_matrix(), matrix)
        assert_allclose(operator.diagonal(), np.diag(matrix))
        assert_allclose(operator.times(VECTORS), VECTORS @ matrix)
    assert_allclose(jax.tree.map(lambda leaf: np.stack([leaf, leaf]), by_entries).as_matrix(), [matrix, matrix])


def test_the_entries_of_a_huge_matrix_are_numbered_without_overflow():
    pattern, last = Pattern.of(np.empty((0, 0), int), 50_000), np.array([49_999])
    program = jax.make_jaxpr(lambda pattern: HalfSum.zero(pattern).plus(last, last, np.ones((1, 1))).lower)(pattern)
    assert [each.invars[1].aval.dtype for each in program.eqns if each.primitive.name == "scatter-add"] == [np.int64]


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
    assert_allclose(frame.solver(np.float32)(VECTORS * SCALES) * SCALES, VECTORS * SCALES @ inverse * SCALES, atol=1e-5)
    assert_allclose(frame.reach, np.linalg.norm(axes, axis=0))
    assert pattern.chained or np.allclose(frame.axis_lengths, np.linalg.norm(axes, axis=1))
    assert_allclose(frame.normalised().shift(VECTORS), frame.shift(VECTORS) / frame.reach)
    whitened = jax.device_get(jax.jit(type(frame).whitened)(frame, in_blocks(pattern, other)))
    shifted = axes @ other @ axes.T + 0.5 * np.eye(SIZE)
    assert_allclose(_solved(whitened, 0.5)[1], np.linalg.solve(shifted, VECTORS.T).T)
    assert_allclose(whitened.as_matrix(), axes @ other @ axes.T, atol=1e-12)
    assert_allclose(frame.sandwich_diagonal(in_blocks(pattern, other)), np.diag(inverse @ other @ inverse))
    assert 0.5 < factor.condition / np.linalg.cond(matrix * factor.scales * factor.scales[:, None]) < 1.001
    assert_allclose(BlockFrame.identity(pattern).shift(VECTORS), VECTORS)


@pytest.mark.parametrize("rows", [0, 1, 2, 3])
def test_the_pseudo_inverse_of_blocks_is_that_of_the_dense_matrix(rows):
    """With so few rows for each block, directions are lost both within blocks and through the globals."""
    pattern, rng = PATTERNS["ragged"], np.random.default_rng(rows)
    reads = [np.isin(np.arange(SIZE), [*pattern.shared, *members]) for members in pattern.members.T]
    design = np.repeat(reads, rows, axis=0) * rng.normal(size=(3 * rows, SIZE))
    batch = jax.tree.map(lambda leaf: leaf[None], in_blocks(pattern, design.T @ design))
    found, inverse = by_blocks(batch, VECTORS[:1], VECTORS[None], 1e-10), np.linalg.pinv(design.T @ design, 1e-10)
    null = np.eye(SIZE) - inverse @ design.T @ design
    assert_allclose(found.solution[0], inverse @ VECTORS[0], atol=1e-8)
    assert_allclose(found.projected[0], VECTORS @ null, atol=1e-8)
    assert_allclose(found.unsolved[0], np.linalg.norm(null @ VECTORS[0]))
    assert_allclose(np.sum(found.spanning[0] ** 2, axis=0), np.diag(null), atol=1e-8)
    assert np.sum(np.abs(found.curvatures) < found.cutoff) == round(np.trace(null))
