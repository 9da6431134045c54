import jax
import numpy as np
import scipy.special
from numpy.testing import assert_allclose

from hoij.models._special import gammaln


def test_derivatives_of_gammaln():
    x, function = np.geomspace(1e-3, 1e7, 50), gammaln
    with jax.enable_x64(True):
        for k in range(5):
            function = jax.jacfwd(function)
            assert_allclose(jax.jit(jax.vmap(function))(x), scipy.special.polygamma(k, x), rtol=1e-12)
