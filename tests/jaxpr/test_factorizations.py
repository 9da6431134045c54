"""A batched LAPACK call can deadlock XLA's thread pool, so no kernel may hold one."""

import itertools
import re
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from jax.lax import linalg
from numpy.testing import assert_allclose

import hoij
from hoij._jaxpr.factorizations import without_batched_lapack
from tests.helpers import resamples, true_errors


def batched_calls(function, *args):
    """The LAPACK calls of the lowered function whose first operand holds more than one matrix."""
    text = jax.jit(function).lower(*args).as_text()
    calls = re.findall(r"custom_call @lapack_\w+\(.*?: \(tensor<([\dx]+)x[a-z]", text)
    return [shape for shape in calls if np.prod([int(length) for length in shape.split("x")[:-2]]) > 1]


def assert_same_and_safe(function, *args):
    safe = partial(without_batched_lapack, function)
    with jax.enable_x64(True):
        assert batched_calls(function, *args) and not batched_calls(safe, *args)
        for got, expected in zip(*(jax.tree.leaves(jax.jit(f)(*args)) for f in (safe, function)), strict=True):
            assert got.dtype == expected.dtype
            assert_allclose(got, expected, rtol=1e-9, atol=1e-11)


@pytest.mark.parametrize("size", [1, 2, 4, 5])
def test_the_replacements_equal_lapack(size):
    a, b = np.random.default_rng(size).normal(size=(2, 2, 3, size, size))
    definite = a @ a.swapaxes(-1, -2) + np.eye(size)
    definite[0, 0] *= -1
    singular = a * (np.arange(size) > 0)

    def every_solve(a, b):
        names = ("left_side", "lower", "transpose_a", "unit_diagonal")
        choices = itertools.product([False, True], repeat=4)
        return [linalg.triangular_solve(a, b, **dict(zip(names, choice, strict=True))) for choice in choices]

    assert_same_and_safe(lambda *x: (linalg.cholesky(x[0]), linalg.lu(x[1]), linalg.lu(x[2])), definite, a, singular)
    assert_same_and_safe(every_solve, a, b)


@pytest.mark.parametrize("left_side", [False, True])
def test_a_solve_with_many_sides_equals_lapack(left_side):
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(2, 6, 6)) * np.geomspace(1e-3, 1e3, 6), rng.normal(size=(2, 6, 100))

    def solves(a, b):
        solve = partial(linalg.triangular_solve, left_side=left_side, lower=True)
        return solve(a, b), solve(a[0], b[0], transpose_a=True)

    assert_same_and_safe(solves, a, b if left_side else b.mT)


@pytest.mark.parametrize("size", [1, 2, 4])
def test_one_small_matrix_with_many_sides_is_solved_in_place(size):
    rng = np.random.default_rng(size)
    a, b = np.tril(rng.normal(size=(size, size))) * np.geomspace(1e-3, 1e3, size), rng.normal(size=(size, 200))
    safe = jax.jit(partial(without_batched_lapack, partial(linalg.triangular_solve, left_side=True, lower=True)))
    with jax.enable_x64(True):
        assert "@lapack_" not in safe.lower(a, b).as_text()
        assert_allclose(safe(a, b), scipy.linalg.solve_triangular(a, b, lower=True), rtol=1e-9)


def test_calls_are_found_inside_loops_branches_and_derivative_rules():
    def function(a):
        def body(total, matrix):
            parts = jnp.linalg.eigh(matrix)[0][0], jnp.linalg.svd(matrix)[1][0], jnp.linalg.qr(matrix)[1][0, 0]
            return total + jnp.linalg.slogdet(matrix)[1] + jnp.linalg.solve(matrix, matrix[0] ** 2)[0] + sum(parts), 0

        return jax.lax.cond(a[0, 0, 0] > 0, lambda: jax.lax.scan(jax.checkpoint(body), 0.0, a)[0], lambda: 0.0)

    a = np.random.default_rng(0).normal(size=(3, 2, 5, 5))
    assert_same_and_safe(jax.vmap(jax.value_and_grad(function)), a @ a.swapaxes(-1, -2) + np.eye(5))


def by_cholesky(covariance, x):
    root = jnp.linalg.cholesky(covariance)
    return jnp.sum(jax.scipy.linalg.solve_triangular(root, x, lower=True) ** 2 + 2 * jnp.log(jnp.diag(root)))


def by_solve(covariance, x):
    return x @ jnp.linalg.solve(covariance, x) + jnp.linalg.slogdet(covariance)[1]


def by_eigh(covariance, x):
    values, vectors = jnp.linalg.eigh(covariance)
    return jnp.sum((x @ vectors) ** 2 / values + jnp.log(values))


@pytest.mark.parametrize("deviance", [by_cholesky, by_solve, by_eigh])
def test_a_bivariate_normal_gives_the_weighted_moments(deviance):
    X = np.random.default_rng(0).normal(size=(150, 2)) @ [[1.0, 0.5], [0.0, 2.0]]

    def loss(theta, x):
        return deviance(theta[np.array([[2, 3], [3, 4]])], x - theta[:2])

    def moments(w, _):
        return np.r_[w @ X / w.sum(), np.cov(X.T, aweights=w, ddof=0)[np.triu_indices(2)]]

    fit = hoij.fit(hoij.Problem.from_loss(loss, X), np.array([0, 0, 1.0, 0.3, 3]))
    weights = resamples(150, 600)
    refits = hoij.refit(fit, weights)
    assert refits.ok.all() and true_errors(fit, refits.theta, weights, moments).max() <= 1e-3
