"""Ordinal regression. tests/interop compares its refits with statsmodels'."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import hoij
from hoij.models import glm, ordinal

N, RNG = 80, np.random.default_rng(0)
X = RNG.normal(size=(N, 2))
Y = np.digitize(X @ [1, -1] + RNG.logistic(size=N), [-1, 1])


@pytest.mark.parametrize("link", ["logit", "probit"])
def test_two_classes_are_a_binomial_regression(link):
    fit, binary = hoij.fit(ordinal(X, Y > 0, link=link, l2=2.0)), hoij.fit(glm(X, Y > 0, "binomial", link=link, l2=2.0))
    assert_allclose(fit.theta, [*binary.theta[1:], -binary.theta[0]])
    assert_allclose(hoij.cross_validate(fit).losses, hoij.cross_validate(binary).losses, 1e-3)


def test_declared_order_names_predictions_and_validation():
    labels = ["low", "mid", "high"]
    frame = pd.DataFrame({"a": X[:, 0], "b": X[:, 1], "y": pd.Categorical.from_codes(Y, labels)})
    fit = hoij.fit(ordinal.from_formula("y ~ a + b", frame))
    assert fit.names == ("a", "b", "low|mid", "mid|high")
    assert_allclose(fit.theta, hoij.fit(ordinal(X, Y)).theta)
    chances = fit.predict(frame)
    assert_allclose(hoij.validate(fit, rng=0).apparent["loss"], -np.log(chances[np.arange(N), Y]).mean())
    assert_allclose(hoij.jackknife(fit, statistic=fit.predictor(frame[:2])).estimate, chances[:2])
    for unordered in (np.array(labels)[Y], pd.Categorical(np.array(labels)[Y])):
        with pytest.raises(hoij.InputError, match="order is not known"):
            ordinal(X, unordered)
    grades = frame.assign(y=pd.Categorical.from_codes(Y, list("ABC"), ordered=True))
    assert_allclose(hoij.fit(ordinal.from_formula("y ~ a + b", grades)).theta, fit.theta)


def test_a_row_far_in_the_upper_tail_keeps_its_digits():
    far, y = np.vstack([X, [[-40, 40]]]), np.append(Y, 1)
    fit = hoij.fit(ordinal(far, y, link="probit", sample_weight=np.append(np.ones(N), 1e-3)))
    mirrored = hoij.fit(ordinal(far, -y, link="probit", sample_weight=np.append(np.ones(N), 1e-3)))
    assert_allclose(fit.theta, -mirrored.theta[[0, 1, 3, 2]], 1e-8)


def test_a_refit_without_a_middle_class_reports_nothing():
    with pytest.warns(hoij.AccuracyWarning, match="erge rare levels"):
        refits = hoij.refit(hoij.fit(ordinal(X, Y)), 1.0 * (Y != 1))
    assert not refits.ok and np.isnan(refits.identified).all()
