import jax
import numpy as np
import pytest
import scipy.special
from jax.scipy import special
from numpy.testing import assert_allclose

from hoij._jaxpr.gamma import _betaln, gammaln
from hoij._jaxpr.rewriting import equations
from hoij._problem.tracing import trace


def assert_polygammas(function, x, orders):
    with jax.enable_x64(True):
        for k in orders:
            function = jax.jacfwd(function)
            # SciPy's higher orders need a positive argument, which the recurrence supplies.
            steps = (-1) ** k * scipy.special.factorial(k) * np.sum((x[:, None] + np.arange(9)) ** -(k + 1.0), axis=1)
            assert_allclose(jax.jit(jax.vmap(function))(x), scipy.special.polygamma(k, x + 9) - steps, rtol=1e-11)


def test_derivatives_of_gammaln():
    assert_polygammas(gammaln, np.geomspace(1e-3, 1e7, 50), range(5))


@pytest.mark.parametrize(("function", "first"), [(special.gammaln, 0), (special.digamma, 1)])
def test_a_users_gamma_functions_keep_their_derivatives_on_both_sides_of_zero(function, first):
    traced = trace(jax.jit(function), "f", np.zeros(()))
    assert_polygammas(traced, np.array([-7.3, -2.1, -0.8, -1e-3, 1e-3, 0.5, 1.0, 3.0, 1e5]), range(first, 4))
    with jax.enable_x64(True):
        assert "polygamma " not in str(jax.make_jaxpr(jax.hessian(traced))(1.0))


@pytest.mark.parametrize("a", [-2.3, 0.01, 1.0, 3.0, 500.0, 2999.0, 3001.0, 1e6, 1e12])
def test_derivatives_of_betaln_keep_their_digits_when_one_argument_is_huge(a):
    """B(a, 3) is 2 / (a (a + 1) (a + 2))."""
    poles = a + np.arange(3)
    with jax.enable_x64(True):
        for function in (lambda x: _betaln(x, 3.0), lambda x: _betaln(3.0, x)):
            assert_allclose(jax.grad(function)(a), -np.sum(1 / poles), rtol=1e-11)
            assert_allclose(jax.hessian(function)(a), np.sum(1 / poles**2), rtol=1e-11)
        mixed = jax.hessian(lambda both: _betaln(*both))(np.array([a, 3.0]))[0, 1]
    assert_allclose(mixed, -scipy.special.polygamma(1, a + 3), rtol=1e-10)


def test_a_users_betaln_adds_few_operations_to_a_hessian():
    """JAX 0.10's own Hessian becomes about 1,900 operations here, and that of JAX 0.12 would have over 4,000."""
    traced = trace(lambda a: special.betaln(a, 3.0), "f", np.zeros(()))
    with jax.enable_x64(True):
        assert_allclose(jax.hessian(traced)(1.5), np.sum(1 / (1.5 + np.arange(3)) ** 2), rtol=1e-11)
        assert len(list(equations(jax.make_jaxpr(jax.hessian(traced))(1.5).jaxpr))) < 3000


def test_a_users_own_function_called_betaln_is_left_alone():
    @jax.jit
    def _betaln(a, b):
        return a * b

    with jax.enable_x64(True):
        assert jax.grad(trace(lambda a: _betaln(a, 3.0), "f", np.zeros(())))(2.0) == 3
