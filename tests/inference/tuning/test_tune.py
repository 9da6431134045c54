"""Tuning several values at once."""

import itertools
import pickle
import re

import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import minimize
from sklearn.linear_model import Lasso
from sklearn.model_selection import KFold, cross_val_predict

import hoij
from hoij._inference.tuning.search import DECADE, Ending, Score, Search
from hoij.models import glm
from tests.helpers import with_intercept


def grouped(n, size, signals=(1.0, 0.3, 0.15)):
    rng, group = np.random.default_rng(0), np.arange(size) % 3
    X = rng.normal(size=(n, size))
    return X, X @ (np.array(signals)[group] * rng.choice([-1, 1], size)) + rng.normal(size=n), group


def ridge_losses(X, y, l2):
    """Leave-one-out, in closed form."""
    x = with_intercept(X)
    solved = x @ np.linalg.inv(x.T @ x + np.diag(np.append(0, l2)))
    return ((y - solved @ (x.T @ y)) / (1 - np.sum(solved * x, axis=1))) ** 2


X, Y, GROUP = grouped(100, 9)


def ridge(l2):
    return glm(X, Y, "gaussian", l2=l2[GROUP])


def exact(l2):
    return ridge_losses(X, Y, np.asarray(l2)[GROUP]).mean()


@pytest.fixture(scope="module")
def searched():
    return hoij.tune(ridge, start=[1, 1, 1])


@pytest.fixture(scope="module")
def on_grid():
    return hoij.tune(ridge, grid=list(itertools.product([0, 1], [1, 10, 100], [0.1, 1, 3])))


def test_a_grid_passes_each_row(on_grid):
    assert_array_equal(on_grid.values[:2], [[0, 1, 0.1], [0, 1, 1]])
    assert_allclose(on_grid.scores, [exact(row) for row in on_grid.values], rtol=1e-4)
    assert_array_equal(on_grid.best, min(on_grid.values, key=exact))
    assert "The best value[2] is at an end" in str(on_grid)
    assert_array_equal(hoij.tune(ridge, grid=pd.DataFrame([[1, 2, 3]])).best, [1, 2, 3])


def test_one_value_stays_a_number():
    def make_problem(l2):
        assert isinstance(l2, float)
        return glm(X, Y, "gaussian", l2=l2)

    column, found = hoij.tune(make_problem, grid=[[1], [50]]), hoij.tune(make_problem, start=100)
    assert column.best == 1 and column.values.shape == (2,)
    assert isinstance(found.best, float) and found.values.ndim == 1
    assert found.best == pytest.approx(min(np.geomspace(0.1, 100, 300), key=lambda l2: exact([l2] * 3)), rel=0.1)
    assert hoij.tune(lambda l2: glm(X, Y, "gaussian", l2=l2[0]), start=[1]).best.shape == (1,)


def test_the_search_beats_a_grid_in_a_twentieth_of_its_trials(searched, compilations):
    grid = list(itertools.product(np.geomspace(0.1, 1000, 9), repeat=3))
    assert exact(searched.best) <= min(map(exact, grid)) and len(searched.values) <= len(grid) / 20
    least = minimize(lambda u: exact(np.exp(u)), np.zeros(3)).fun
    assert exact(searched.best) <= least + 2e-4 * searched.standard_errors.min()
    assert_allclose(searched.scores, [exact(row) for row in searched.values], rtol=1e-4)
    assert_allclose(searched.fit.theta, hoij.fit(ridge(searched.best)).theta, atol=1e-9)
    compilations.clear()
    assert_array_equal(hoij.tune(ridge, start=[1, 1, 1]).best, searched.best)
    assert not compilations


@pytest.mark.parametrize("start", [[1e10] * 3, [1e9, 1e-8, 1]])
def test_the_search_leaves_a_plateau(start, searched):
    assert exact(hoij.tune(ridge, start=start).best) == pytest.approx(exact(searched.best), rel=5e-5)


def test_an_own_penalty_equals_the_ready_made_one(searched):
    def make_problem(l2):
        return hoij.Problem.from_loss(
            lambda theta, row: (theta["a"] + row[0] @ theta["b"] - row[1]) ** 2,
            (X, Y),
            penalty=lambda theta: jnp.sum(l2[GROUP] * theta["b"] ** 2),
        )

    found = hoij.tune(make_problem, start=[1, 1, 1], init={"a": 0.0, "b": np.zeros(9)})
    assert exact(found.best) == pytest.approx(exact(searched.best), rel=5e-5)


def test_every_value_has_the_same_shuffled_folds():
    found = hoij.tune(ridge, start=[1, 10, 10], cv=10, rng=np.random.default_rng(3))
    assert re.search("plateau", str(found))
    for values, score in list(zip(found.values, found.scores, strict=True))[::5]:
        again = hoij.cross_validate(hoij.fit(ridge(values)), cv=10, rng=np.random.default_rng(3))
        assert score == pytest.approx(again.mean, rel=1e-4)


def test_bounds_are_kept_and_reported():
    low, high = np.array([0.01, 50, 0]), np.array([100, np.inf, 2])

    def make_problem(l2):
        assert np.all((low <= l2) & (l2 <= high))
        return ridge(l2)

    found = hoij.tune(make_problem, start=[1, 70, 0.3], bounds=(low, high))
    assert re.search(r"at a bound of value\[1\], value\[2\];", str(found))
    assert_array_equal(found.best[1:], [50, 2])


def test_a_group_of_noise_ends_on_a_plateau():
    y = Y - X[:, 2::3] @ np.linalg.lstsq(with_intercept(X), Y)[0][3::3]
    found = hoij.tune(lambda l2: glm(X, y, "gaussian", l2=l2[GROUP]), start=[1, 1, 1])
    assert re.search(r"plateau of value\[2\]:", str(found))
    assert np.abs(found.fit.theta[3::3]).max() < 1e-4


def test_values_with_no_fit_are_stepped_around(searched):
    def make_problem(l2):
        if l2.min() < 1e-7 or l2[1] > 30:
            raise hoij.FitError("Out of range.")
        return ridge(l2)

    with pytest.warns(hoij.AccuracyWarning, match=r"no fit at \("):
        found = hoij.tune(make_problem, start=[1e-6, 1e-6, 1e-6])
    assert np.isnan(found.scores).any() and exact(found.best) == pytest.approx(exact(searched.best), rel=5e-5)
    with pytest.raises(hoij.FitError, match=r"cannot begin at `start`.*Out of range"):
        hoij.tune(make_problem, start=[1, 100, 1])


def test_a_lasso_is_searched_by_differences():
    def by_sklearn(l1):
        scaled, lasso = X / np.asarray(l1)[1 * (GROUP > 0)], Lasso(alpha=1 / 80, tol=1e-10)
        return np.mean((Y - cross_val_predict(lasso, scaled, Y, cv=KFold(5))) ** 2)

    found = hoij.tune(lambda l1: glm(X, Y, "gaussian", l1=l1[1 * (GROUP > 0)]), start=[9, 9], bounds=(2, 50), cv=5)
    assert re.search("bound", str(found))
    assert found.scores.min() == pytest.approx(by_sklearn(found.best), rel=1e-4)
    assert by_sklearn(found.best) <= min(map(by_sklearn, itertools.product(np.geomspace(2, 50, 5), repeat=2))) + 1e-5


def test_a_wide_ridge_is_searched_by_differences():
    x, y, _ = grouped(24, 300, signals=(0.5, 0, 0))
    y += 3 * x[:, 0]
    group = 1 * (np.arange(300) > 0)

    def closed_form(l2):
        return ridge_losses(x, y, np.asarray(l2)[group]).mean()

    found = hoij.tune(lambda l2: glm(x, y, "gaussian", l2=l2[group]), start=[100, 100])
    assert re.search("plateau", str(found))
    least = min(map(closed_form, itertools.product(np.geomspace(0.1, 1e4, 6), repeat=2)))
    assert closed_form(found.best) <= least + 2e-4 * found.standard_errors.min()


class Formula:
    """A surface with no gradient of its own."""

    def __init__(self, function):
        self.function = function

    def scores(self, points):
        return [Score(0, self.function(point), 1.0) for point in points]

    def gradient(self, point):
        return None


def test_a_step_function_is_searched_in_short_strides():
    search = Search(Formula(lambda u: np.floor(4 * np.abs(u - 0.4 * DECADE)).sum()), np.full(2, -9), np.full(2, 9))
    assert search.run() == [Ending.MINIMUM] * 2 and search.best.mean == 0


def test_the_search_follows_a_narrow_valley():
    search = Search(Formula(lambda u: (u[0] - u[1]) ** 2 + 0.002 * (u.sum() - 9) ** 2), np.full(2, -20), np.full(2, 20))
    assert search.run() == [Ending.MINIMUM] * 2 and search.best.mean < 2e-4


def test_a_loss_that_keeps_falling_ends_with_a_warning(monkeypatch):
    assert Search(Formula(np.sum), np.full(2, -np.inf), np.full(2, np.inf)).run() is None
    monkeypatch.setattr("hoij._inference.tuning.search._MOST_ROUNDS", 0)
    with pytest.warns(hoij.AccuracyWarning, match="did not converge"):
        hoij.tune(ridge, start=[1, 1, 1])


def test_results_print_pickle_and_plot(searched, on_grid):
    for result in (searched, on_grid):
        opened = pickle.loads(pickle.dumps(result))
        assert str(opened) == str(result) and f"best ({result.best[0]:.5g}, " in str(result)
        assert not opened.best.flags.writeable
        assert list(result.to_frame().columns) == ["value[0]", "value[1]", "value[2]", "score", "standard_error"]
        ax = hoij.plot.tuning(opened)
        assert [line.get_xdata()[0] for line in ax.lines[1::2]] == result.best.tolist()
    assert_allclose(ax.lines[2].get_ydata(), on_grid.scores.reshape(2, 3, 3).min(axis=(0, 2)))
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "exactly one"),
        ({"grid": [1, 2], "start": 1}, "no `grid`"),
        ({"grid": [[1, 2], [3]]}, "not a rectangular"),
        ({"grid": np.ones((2, 2, 2))}, "a row for each trial"),
        ({"grid": np.ones((0, 3))}, "no values"),
        ({"grid": [[1, 2, np.nan]]}, "NaN"),
        ({"start": [1, 0, 1]}, "positive"),
        ({"start": [1, np.nan, 1]}, "positive"),
        ({"start": []}, "shape"),
        ({"start": [[1, 1, 1]]}, "shape"),
        ({"start": [1, 1, 1], "bounds": (2, 3)}, "a start between"),
        ({"start": [1, 1, 1], "bounds": (-1, 3)}, "0 <= low"),
        ({"start": [1, 1, 1], "bounds": [(0.1, 10)] * 3}, "not a pair"),
        ({"start": [1, 1], "bounds": [(0.1, 10)] * 2}, "low < high"),
        ({"start": [1, 1, 1], "bounds": 3}, "not a pair"),
        ({"bounds": ([1, 1], [2, 2])}, "needs a `start`"),
        ({"start": [1, 1, 1], "rng": 0}, "number of folds"),
    ],
)
def test_bad_arguments_are_explained(options, message):
    with pytest.raises(hoij.InputError, match=message):
        hoij.tune(ridge, **options)
