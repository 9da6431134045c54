"""The implicit gradient of a held-out loss, against closed forms and differences of brute-force refits."""

from dataclasses import replace
from functools import partial

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import root
from scipy.special import expit
from sklearn.model_selection import ShuffleSplit

import hoij
from hoij._inference.cross_validation import make_split
from hoij._inference.tuning.trials import LogSurface, Settings, Trials
from hoij._refit.thresholds import Thresholds
from hoij.models import glm
from tests.helpers import with_intercept
from tests.inference.tuning.test_tune import grouped, ridge_losses

VALUES = np.array([2.0, 10.0, 30.0])


def implicit(make_problem, *, init=None, loss=None, cv=None, groups=None, high=np.inf, **thresholds):
    """In the logarithms of `VALUES`."""

    class Planned(Settings):
        def options(self, centre):
            return replace(super().options(centre), thresholds=Thresholds(**thresholds))

    settings = Planned(make_problem, partial(make_split, cv=cv, groups=groups), init, loss, 1e-4, None, None)
    trials = Trials(settings, lambda: None)
    surface = LogSurface(trials, VALUES, np.zeros(3), high * VALUES)
    surface.scores([np.zeros(3)])
    gradient = surface.gradient(np.zeros(3))
    assert len(trials.scores) == 1
    return gradient


def differences(held_out_loss, step=1e-3):
    moves = np.exp(step * np.eye(3))
    return np.array([held_out_loss(VALUES * move) - held_out_loss(VALUES / move) for move in moves]) / (2 * step)


def brute_force(equation, losses, size, n, folds, values):
    table = np.ma.masked_all((len(folds), n))
    for row, (train, test) in enumerate(folds):
        w = np.bincount(train, minlength=n)
        table[row, test] = losses(root(equation, np.zeros(size), (w, values), tol=1e-13).x, values)[test]
    return table.mean(axis=0).mean()


def without_each(labels):
    return [(np.flatnonzero(labels != label), np.flatnonzero(labels == label)) for label in np.unique(labels)]


@pytest.mark.parametrize(("n", "size"), [(100, 9), (400, 30), (1500, 9)], ids=["Jacobians", "products", "tensor"])
def test_ridge_equals_the_closed_form(n, size):
    X, y, group = grouped(n, size)
    exact = [ridge_losses(X, y, (VALUES * np.exp(1e-20j * axis))[group]).mean().imag / 1e-20 for axis in np.eye(3)]
    assert_allclose(implicit(lambda l2: glm(X, y, "gaussian", l2=l2[group])), exact, rtol=1e-3)
    assert_allclose(implicit(lambda l2: glm(X, y, "gaussian", l2=l2[group]), high=1), exact, rtol=1e-3)


@pytest.mark.parametrize("by_products", [False, True])
@pytest.mark.parametrize("folds", ["rows", "groups", "overlapping"])
def test_weighted_logistic_regression(folds, by_products):
    X, y, group = grouped(100, 9)
    x, y, weight, labels = with_intercept(X), 1.0 * (y > 0), 1.0 + np.arange(100) % 3, np.arange(100) // 4
    splits = list(ShuffleSplit(6, test_size=0.2, random_state=0).split(X))
    options, pairs = {
        "rows": ({}, without_each(np.arange(100))),
        "groups": ({"groups": labels}, without_each(labels)),
        "overlapping": ({"cv": splits}, splits),
    }[folds]

    def equation(theta, w, l2):
        return x.T @ (w * weight * (expit(x @ theta) - y)) + np.append(0, l2[group]) * theta

    def losses(theta, l2):
        return weight * (np.logaddexp(0, x @ theta) - y * (x @ theta))

    options["adjoint_products_seconds"] = 0 if by_products else np.inf
    found = implicit(lambda l2: glm(X, y, "binomial", l2=l2[group], sample_weight=weight), **options)
    assert_allclose(found, differences(partial(brute_force, equation, losses, 10, 100, pairs)), rtol=2e-3)


@pytest.mark.long
def test_the_tensor_is_not_trusted_for_far_refits():
    X, y, group = grouped(1200, 9)
    X[:5] *= 8
    y[:5] *= -1

    def make_problem(l2):
        return glm(X, y > 0, "binomial", l2=l2[group])

    by_jacobians = implicit(make_problem, adjoint_products_seconds=np.inf, index_tensor_rows=np.inf)
    assert_allclose(implicit(make_problem), by_jacobians, rtol=1e-3)


def test_an_equation_that_is_not_a_gradient():
    X, y, group = grouped(40, 3)

    def equation(theta, w, values):
        return X.T @ (w * (X @ theta - y)) + values[group] * theta + values[0] * theta[np.array([1, 2, 0])]

    found = implicit(
        lambda values: hoij.Problem.from_equation(partial(equation, values=values), 40),
        init=np.zeros(3),
        loss=lambda theta, i: (jnp.asarray(X)[i] @ theta - jnp.asarray(y)[i]) ** 2,
    )
    exact = partial(brute_force, equation, lambda theta, _: (X @ theta - y) ** 2, 3, 40, without_each(np.arange(40)))
    assert_allclose(found, differences(exact), rtol=2e-3)


def test_values_in_the_loss_the_data_and_the_penalty():
    X, y, _ = grouped(40, 3)

    def make_problem(values):
        return hoij.Problem.from_loss(
            lambda theta, row: jnp.sqrt(values[0] + (row[0] @ theta - row[1]) ** 2),
            (np.tanh(X * values[1] / 10), y),
            penalty=lambda theta: values[2] * theta @ theta / 20,
        )

    def losses(theta, values):
        return np.sqrt(values[0] + (np.tanh(X * values[1] / 10) @ theta - y) ** 2)

    def equation(theta, w, values):
        x = np.tanh(X * values[1] / 10)
        return x.T @ (w * (x @ theta - y) / losses(theta, values)) + values[2] * theta / 10

    exact = partial(brute_force, equation, losses, 3, 40, without_each(np.arange(40)))
    assert_allclose(implicit(make_problem, init=np.zeros(3)), differences(exact), rtol=2e-3)


def test_there_is_none_where_it_would_be_wrong():
    X, y, group = grouped(100, 9)

    def ridge(l2):
        return glm(X, y, "gaussian", l2=l2[group])

    assert implicit(lambda l1: glm(X, y, "gaussian", l1=l1[group])) is None
    assert implicit(ridge, loss=lambda prediction, y: 1.0 * (prediction * y < 0)) is None
    assert implicit(ridge, loss=lambda prediction, y: abs(float(prediction) - y)) is None
    X[:, 0] = np.arange(100) == 0
    with pytest.warns(hoij.AccuracyWarning):
        assert implicit(lambda l2: glm(X, y, "gaussian", l2=l2[group] * (np.arange(9) > 0))) is None
