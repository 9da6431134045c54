"""Jackknife+ and CV+, against MAPIE and against their definition with exact refits."""

import numpy as np
import pandas as pd
import pytest
from mapie.regression import CrossConformalRegressor
from numpy.testing import assert_allclose
from scipy import sparse
from sklearn import linear_model as lm
from sklearn.model_selection import GroupKFold, KFold, LeaveOneOut, ShuffleSplit, TimeSeriesSplit

import hoij
from hoij._inference.held_out.order_statistics import Ranked
from hoij.models import glm

N = 60
RNG = np.random.default_rng(0)
X, NEW = RNG.normal(size=(N, 3)), RNG.normal(size=(300, 3)) * RNG.lognormal(0, 0.5, (300, 1))
Y = X @ [1.0, -0.5, 0.0] + RNG.standard_t(3, N)
COUNTS = RNG.poisson(np.exp(1 + X @ [0.5, -0.3, 0.0]))
GROUPS = np.arange(N) % 12


def by_mapie(estimator, x, y, new, cv, level=0.9, groups=None):
    theirs = CrossConformalRegressor(estimator, confidence_level=level, method="plus", cv=cv)
    return theirs.fit_conformalize(x, y, groups=groups).predict_interval(new)[1][:, :, 0].T


def by_definition(x, y, new, folds, rank):
    """For least squares. What a refit does not identify is infinitely far off."""
    sides = []
    for row in range(len(y)):
        train, rows = x[folds != folds[row]], np.vstack([x[row], new])
        inverse = np.linalg.pinv(train)
        identified = np.abs(rows @ inverse @ train - rows).max(axis=1) < 1e-8
        own, *others = np.where(identified, rows @ inverse @ y[folds != folds[row]], np.nan)
        sides.append(abs(y[row] - own) + np.outer([-1, 1], others))
    return np.sort(np.nan_to_num(sides, nan=np.inf, posinf=np.inf), axis=0)[rank - 1] * [[-1], [1]]


@pytest.mark.parametrize(
    ("estimator", "y"),
    [
        (lm.Ridge(3.0), Y),
        (lm.Lasso(0.15, tol=1e-12), Y),
        (lm.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12), COUNTS),
    ],
    ids=["ridge", "lasso", "poisson"],
)
def test_intervals_are_those_of_mapie(estimator, y):
    fit = hoij.from_sklearn(estimator.fit(X, y), X, y)
    for ours, cv, level, groups in (
        ({}, LeaveOneOut(), 0.9, None),
        ({"cv": 7}, KFold(7), 0.8, None),
        ({"cv": GroupKFold(4), "groups": GROUPS}, GroupKFold(4), 0.95, GROUPS),
    ):
        found = hoij.prediction_interval(fit, NEW, confidence_level=level, tol=1e-7, **ours)
        assert_allclose(found, by_mapie(estimator, X, y, NEW, cv, level, groups), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("kind", [np.asarray, sparse.csr_array])
def test_more_columns_than_rows(kind):
    rng = np.random.default_rng(1)
    x, new = np.split(rng.normal(size=(40, 300)) * (rng.random((40, 300)) < 0.2), [30])
    found = hoij.prediction_interval(hoij.fit(glm(kind(x), Y[:30], "gaussian", l2=5.0)), kind(new))
    assert_allclose(found, by_mapie(lm.Ridge(5.0), x, Y[:30], new, LeaveOneOut()), rtol=1e-5)


@pytest.mark.parametrize("seed", range(20))
def test_the_bounds_discard_no_row_that_gives_a_limit(seed):
    rng = np.random.default_rng(seed)
    residuals = np.where(rng.random(200) < 0.03 * (seed % 5), np.inf, rng.exponential(size=200).round(1))
    ranked, moves = Ranked(residuals, rng.integers(50, size=200), rng.integers(100, 201)), rng.pareto(2, 50) / 20
    predictions = 7 + moves * rng.choice([-1, -0.3, 0.3, 1], (30, 50))
    left = ranked.undecided(moves)
    expected = np.sort(residuals + predictions[:, ranked.owners])[:, ranked.rank - 1]
    assert len(left.owners) < 200
    assert_allclose(left.limits(predictions[:, left.owners])[1], expected)


def test_coverage():
    """The model is wrong and the errors are skewed, and neither matters."""
    rng, covered = np.random.default_rng(2), []
    for _ in range(100):
        x = rng.normal(size=(N + 100, 3))
        y = x[:, 0] ** 2 + x[:, 1] + rng.exponential(1 + np.abs(x[:, 2]))
        low, high = hoij.prediction_interval(hoij.fit(glm(x[:N], y[:N], "gaussian")), x[N:])
        covered.append(np.mean((low <= y[N:]) & (y[N:] <= high)))
    assert abs(np.mean(covered) - 55 / 61) < 0.02  # That is four standard errors.


def test_too_few_rows_give_infinite_limits_and_absent_ones_do_not_count():
    fit = hoij.fit(glm(X, Y, "gaussian", sample_weight=1.0 * (np.arange(N) < 19)))
    x, new = (np.column_stack([np.ones(len(each)), each]) for each in (X[:19], NEW))
    found = hoij.prediction_interval(fit, NEW, confidence_level=0.95, tol=1e-8)
    assert_allclose(found, by_definition(x, Y[:19], new, np.arange(19), 19), atol=1e-6)
    with pytest.warns(hoij.AccuracyWarning, match="With 19 rows the limits are infinite: a level of 0.96 needs 24"):
        low, high = hoij.prediction_interval(fit, NEW, confidence_level=0.96)
    assert np.all(low == -np.inf) and np.all(high == np.inf)


@pytest.mark.filterwarnings("ignore::hoij.AccuracyWarning")
@pytest.mark.parametrize("absorbs", [False, True])
@pytest.mark.parametrize("folds", [N, 6])
def test_what_a_refit_does_not_identify_widens_the_limits(absorbs, folds):
    levels = np.where(np.arange(N) < 2, 3 + np.arange(N), np.arange(N) % 3)
    frame = pd.DataFrame({"x": X[:, 0], "g": levels, "y": Y})
    rows = pd.DataFrame({"x": NEW[:10, 0], "g": np.arange(10) % 5})
    problem = glm.from_formula("y ~ x" + " + C(g)" * (not absorbs), frame, "gaussian", absorb="g" if absorbs else None)
    found = hoij.prediction_interval(hoij.fit(problem), rows, cv=None if folds == N else folds, tol=1e-8)
    x, new = (np.column_stack([each.x, np.eye(5)[each.g]]) for each in (frame, rows))
    assert_allclose(found, by_definition(x, Y, new, np.arange(N) * folds // N, 55), atol=1e-6)
    assert np.isinf(found.high).sum() == (0 if folds == N else 4)


def test_offsets_and_missing_rows():
    frame = pd.DataFrame({"x": X[:, 0], "o": X[:, 1], "y": Y})
    rows = pd.DataFrame({"x": [0.5, np.nan], "o": 2.0})
    found = hoij.prediction_interval(hoij.fit(glm.from_formula("y ~ x + offset(o)", frame, "gaussian")), rows)
    expected = 2 + by_mapie(lm.LinearRegression(), X[:, :1], Y - X[:, 1], [[0.5]], LeaveOneOut())
    assert_allclose(found, np.column_stack([expected, [np.nan, np.nan]]), rtol=1e-4)


def test_what_has_no_such_interval():
    fit = hoij.fit(glm(X, Y, "gaussian"))
    for cv in (TimeSeriesSplit(3), ShuffleSplit(3, random_state=0)):
        with pytest.raises(hoij.InputError, match="hold out each row once"):
            hoij.prediction_interval(fit, NEW, cv=cv)
    with pytest.raises(hoij.InputError, match="confidence_level"):
        hoij.prediction_interval(fit, NEW, confidence_level=90)
    with pytest.raises(hoij.InputError, match="numeric response"):
        hoij.prediction_interval(hoij.fit(glm(X, Y > 0, "binomial")), NEW)
