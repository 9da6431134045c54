import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

import hoij
from tests.helpers import N, glm_case, resamples, true_errors


@pytest.fixture
def ax():
    yield plt.subplots()[1]
    plt.close("all")


def test_distribution_and_intervals_show_the_interval(ax):
    result = hoij.bootstrap(glm_case()[2], n_resamples=500, rng=0)
    low, high = result.confidence_interval()
    assert hoij.plot.distribution(result, "x1", ax=ax) is ax
    assert sum(bar.get_height() for bar in ax.containers[0]) == 500
    assert_allclose(ax.patches[-1].get_bbox().intervalx, [low[2], high[2]])
    ax = hoij.plot.intervals(result)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0].T, [low, high])
    assert [label.get_text() for label in ax.get_yticklabels()] == ["intercept", "x0", "x1", "x2"]
    with pytest.raises(hoij.InputError, match="one of intercept"):
        hoij.plot.distribution(result, "age")


def test_influence_shows_the_largest_changes(ax):
    fit = glm_case()[2]
    hoij.plot.influence(fit, 1, count=3, ax=ax)
    rows = np.argsort(-np.abs(hoij.influence(fit)[:, 1]))[:3]
    assert [int(label.get_text()) for label in ax.get_yticklabels()] == rows.tolist()
    assert_allclose([bar.get_width() for bar in ax.containers[0]], -hoij.influence(fit)[rows, 1])


def test_tuning_shows_the_curve_in_order(ax):
    X, y, _, _ = glm_case()
    result = hoij.tune(lambda l2: hoij.models.glm(X, y, "binomial", l2=l2), grid=[10, 0.1, 1])
    hoij.plot.tuning(result, ax=ax)
    assert_allclose(ax.lines[0].get_ydata(), result.scores[[1, 2, 0]])
    assert ax.get_xscale() == "log"


def test_error_by_order_shows_true_errors(ax):
    _, _, fit, solve = glm_case()
    weights = resamples(N, 10)
    hoij.plot.error_by_order(fit, weights, order=2, ax=ax)
    expected = [true_errors(fit, hoij.taylor(fit, weights, order), weights, solve).max() for order in (1, 2)]
    assert_allclose(ax.lines[0].get_ydata(), expected, rtol=1e-4)
