import numpy as np
import pytest

import hoij
from tests.helpers import glm_case, mean_fit, resamples


@pytest.mark.parametrize("family", ["gaussian", "binomial", "poisson"])
def test_the_bound_holds_and_is_useful(family):
    _, _, fit, solve = glm_case(family, n=5000, size=3)
    rows = np.argsort(-np.linalg.norm(hoij.influence(fit), axis=1))[[*range(10), *range(10, 5000, 500)]]
    dropped = 1.0 * (np.arange(5000) != rows[:, None])
    weights = np.vstack([dropped, 1 + 0.02 * (resamples(5000, 5) - 1), 1.0 * (np.arange(5000) % 500 > 0)])
    truth = np.array([solve(w, fit.theta) for w in weights])
    largest_shift = np.linalg.norm(truth[0] - fit.theta)
    series, derivatives = fit.theta, hoij.derivatives(fit, weights, 4)
    for order in range(5):
        series = series + (derivatives[order - 1] / np.prod(range(1, order + 1)) if order else 0)
        bound = hoij.error_bound(fit, weights, order)
        assert np.isfinite(bound).all()
        assert np.all(bound >= np.linalg.norm(series - truth, axis=1))
        assert order == 0 or bound[: len(dropped)].max() < largest_shift


def test_every_dropped_row_has_a_bound_below_the_largest_shift():
    fit = glm_case("binomial", n=5000, size=3)[2]
    largest = np.linalg.norm(hoij.jackknife(fit).refits.theta - fit.theta, axis=1).max()
    assert hoij.error_bound(fit, ~np.eye(5000, dtype=bool), 1).max() < largest


def test_the_bound_is_infinite_where_the_condition_fails():
    assert hoij.error_bound(glm_case()[2], resamples(120, 1)[0], 2) == np.inf


def test_supplied_constants_follow_corollary_3():
    fit, w = mean_fit(np.arange(3.0)), np.ones(3)
    C, M2, (d0, d1, d2) = 2.0, 0.5, (0.1, 0.05, 0.02)
    inverse = C / (1 - C * d1 - C**2 * M2 * d0)
    second = inverse**3 * (M2 + d2) * d0**2 + 2 * inverse**2 * d1 * d0
    bound = hoij.error_bound(fit, w, 1, constants={"C_op": C, "M": [1, M2], "delta": [d0, d1, d2]})
    assert bound == pytest.approx(second / 2)
    with pytest.raises(hoij.InputError, match="Pass `constants`"):
        hoij.error_bound(fit, w, 1)
    with pytest.raises(hoij.InputError, match="wrong number"):
        hoij.error_bound(fit, w, 2, constants={"C_op": C, "M": [1], "delta": [d0, d1, d2, d2]})
