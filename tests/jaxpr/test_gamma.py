import jax
import numpy as np
import pytest
import scipy.special
from jax.scipy import special
from numpy.testing import assert_allclose

from hoij._jaxpr.gamma import gammaln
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
