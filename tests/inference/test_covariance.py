import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import hoij
from tests.helpers import N, glm_case, mean_fit, with_intercept

FIRMS, YEARS = np.arange(N) // 6, np.arange(N) % 15


@pytest.mark.parametrize(
    ("ours", "kind", "theirs"),
    [
        ({}, "HC0", {}),
        ({"kind": "HC1"}, "HC1", {}),
        ({"kind": "HC3"}, "HC3", {}),
        ({"groups": FIRMS}, "cluster", {"groups": FIRMS, "use_correction": False}),
        ({"groups": FIRMS, "kind": "HC1"}, "cluster", {"groups": FIRMS}),
        ({"groups": (FIRMS, YEARS), "kind": "HC1"}, "cluster", {"groups": np.column_stack([FIRMS, YEARS])}),
        ({"lags": 4}, "HAC", {"maxlags": 4}),
        ({"lags": 4, "kind": "HC1"}, "HAC", {"maxlags": 4, "use_correction": True}),
    ],
)
def test_sandwiches_equal_statsmodels(ours, kind, theirs):
    X, y, fit, _ = glm_case("gaussian")
    expected = sm.OLS(y, with_intercept(X)).fit(cov_type=kind, cov_kwds=theirs).cov_params()
    assert_allclose(hoij.covariance(fit, **ours), expected, atol=1e-6 if kind == "HC3" else 1e-14)


def test_the_delta_method():
    fit = glm_case()[2]
    gradient = np.array([0, 1 / fit.theta[2], -fit.theta[1] / fit.theta[2] ** 2, 0])
    found = hoij.covariance(fit, statistic=lambda theta: {"ratio": theta[1] / theta[2]})
    assert_allclose(found, [[gradient @ hoij.covariance(fit) @ gradient]])


def test_few_clusters():
    fit = glm_case("gaussian", size=5)[2]
    for call in (hoij.covariance, hoij.jackknife, hoij.bootstrap):
        with pytest.warns(hoij.AccuracyWarning, match="3 clusters for 5 parameters"):
            call(fit, groups=np.arange(N) % 3)
    with pytest.raises(hoij.InputError, match="one group"):
        hoij.covariance(fit, groups=np.zeros(N))
    assert_allclose(hoij.covariance(fit, groups=np.arange(N)), hoij.covariance(fit))


def test_a_negative_two_way_variance_is_repaired():
    ways = np.column_stack([np.arange(16) // 4, np.arange(16) % 4])
    with pytest.warns(hoij.AccuracyWarning, match="negative variance"):
        assert hoij.covariance(mean_fit((-1.0) ** ways.sum(axis=1)), groups=ways) == 0


@pytest.mark.parametrize(
    "labels",
    [[f"firm {g:02}" for g in FIRMS], 7 * FIRMS - 30, FIRMS[:, None], FIRMS / 2, [divmod(g, 5) for g in FIRMS]],
)
def test_any_labels_act_like_codes(labels):
    fit = glm_case("gaussian")[2]
    assert_allclose(hoij.covariance(fit, groups=labels), hoij.covariance(fit, groups=FIRMS))
    assert_allclose(hoij.jackknife(fit, groups=labels).refits.theta, hoij.jackknife(fit, groups=FIRMS).refits.theta)
    assert hoij.cross_validate(fit, groups=labels).mean == hoij.cross_validate(fit, groups=FIRMS).mean


def test_missing_labels_are_refused():
    for gap in (None, np.nan):
        with pytest.raises(hoij.InputError, match="missing in rows 2"):
            hoij.covariance(mean_fit(np.arange(4.0)), groups=["a", "b", gap, "b"])


def test_the_jackknife_removes_the_bias_of_a_variance():
    x = np.random.default_rng(0).exponential(size=30)
    result = hoij.jackknife(
        mean_fit(np.column_stack([x, x**2])), statistic=lambda m: (m[0], m[1] - m[0] ** 2), tol=1e-8
    )
    assert result.standard_error[0] == pytest.approx(x.std(ddof=1) / 30**0.5)
    assert result.estimate[1] - result.bias[1] == pytest.approx(x.var(ddof=1))
