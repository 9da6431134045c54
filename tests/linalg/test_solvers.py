"""The Krylov solver and the low-rank update, against direct solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from hoij._linalg.krylov import Krylov
from hoij._linalg.low_rank import Downdate
from hoij._refit.phases.newton import probes


@pytest.mark.parametrize(("symmetric", "memory"), [(True, 1), (False, 16)])
def test_krylov_solves_one_system_or_several(symmetric, memory):
    rng = np.random.default_rng(0)
    change, sides = rng.normal(size=(30, 30)) / 20, rng.normal(size=(30, 3)) * [1, 0, 1e-6]
    matrix = np.eye(30) + change + (change.T if symmetric else 0)
    with jax.enable_x64(True):
        solver = Krylov(lambda vectors: matrix @ vectors, 80, memory)
        (solutions, left), (first, _) = (
            solver.solve(jnp.asarray(sides), 1e-12),
            solver.solve(jnp.asarray(sides[:, 0]), 1e-12),
        )
        _, left_early = solver._replace(max_products=2).solve(jnp.asarray(sides[:, 0]), 1e-12)
    assert_allclose(solutions, np.linalg.solve(matrix, sides), atol=1e-10)
    assert_allclose(first, np.linalg.solve(matrix, sides[:, 0]), atol=1e-10)
    assert np.max(np.asarray(left)) <= 1e-12 and np.asarray(left_early) > 1e-3


def test_the_least_eigenvalue_is_not_far_above_two_small_ones():
    """The probe's polynomial changes its sign twice between them, and so looks the same on both sides."""
    rng = np.random.default_rng(0)
    small = 10 ** rng.uniform(-3, -1, (400, 1)) * np.column_stack([np.ones(400), rng.uniform(1, 4, 400)])
    spectra = np.hstack([small, rng.uniform(0.5, 2, (400, 40))])

    def least(values):
        return Krylov(lambda v: values * v, 80).min_eigenvalue(jnp.asarray(probes(42, 1)[0]), jnp.array(True))

    with jax.enable_x64(True):
        ratios = np.asarray(jax.vmap(least)(spectra)) / small[:, 0]
    assert np.median(ratios) > 0.4 and ratios.max() < 2


@pytest.mark.parametrize("axis", [-1, 0])
def test_a_downdate_solves_without_each_row(axis):
    rng = np.random.default_rng(0)
    x, sides, curvature = rng.normal(size=(12, 3)), rng.normal(size=(12, 3)), rng.uniform(1, 2, 12)
    whole = (x.T * curvature) @ x
    without = whole - np.einsum("i,ij,ik->ijk", curvature, x, x)

    def laid_out(vectors):
        return vectors if axis == -1 else vectors.T

    downdate = Downdate(laid_out(x), laid_out(np.linalg.solve(whole, x.T).T), curvature, axis)
    found = downdate.solve(laid_out(np.linalg.solve(whole, sides.T).T))
    assert_allclose(laid_out(found), np.linalg.solve(without, sides[..., None])[..., 0])
    assert_allclose(downdate.kept, np.linalg.det(without) / np.linalg.det(whole))
