import numpy as np
from numpy.testing import assert_allclose

import hoij
from hoij._refit import evidence
from hoij._series.quadratic import quadratic_steps
from tests.helpers import N, glm_case, resamples


def test_two_steps_on_the_model_are_the_series_of_order_two():
    fit, w = glm_case()[2], 1 + 0.02 * (resamples(N, 1)[0] - 1)
    centre = fit._centre
    runner = centre.runner(None)
    model = evidence.quadratic(centre, runner, runner)
    first, second, _ = quadratic_steps(centre.local, model, np.pad(w, (0, runner.padded_rows - N), constant_values=1))
    terms = np.diff([centre.position(hoij.taylor(fit, w, order)) for order in range(3)], axis=0)
    assert_allclose(first, terms[0], rtol=1e-8)
    assert_allclose(second, terms[1], atol=0.01 * np.abs(terms[1]).max())
