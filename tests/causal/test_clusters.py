"""Debiased machine learning with `groups`."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.base import clone
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.model_selection import GroupKFold, KFold, LeaveOneGroupOut

from hoij import InputError, causal

LOGISTIC = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12)


def clustered_study(n=240, count=60):
    """Unsorted clusters with effects of their own. Some hold only one arm."""
    rng = np.random.default_rng(0)
    groups, X = rng.integers(count, size=n), rng.uniform(-1, 1, (n, 2))
    a = 1.0 * (rng.random(n) < expit(X[:, 0] + rng.normal(size=count)[groups]))
    return X, a + X.sum(axis=1) + rng.normal(size=count)[groups] + rng.normal(size=n), a, groups


def cross_fit(learner, X, target, rows, pairs):
    predictions = np.empty(len(X))
    for train, test in pairs:
        model = clone(learner).fit(X[train[rows[train]]], target[train[rows[train]]])
        predictions[test] = model.predict_proba(X[test])[:, 1] if learner is LOGISTIC else model.predict(X[test])
    return predictions


@pytest.mark.parametrize("how", ["each group", "each group, by sums", "problems in folds", "estimators"])
def test_clustered_dml_equals_a_loop(how):
    X, y, a, groups = clustered_study(15_000, 340) if how.endswith("by sums") else clustered_study()
    splitter = None if how.startswith("each") else GroupKFold(4)
    options = {"cv": splitter, "groups": np.char.add("school ", groups.astype(str))}
    options |= {"outcome": LinearRegression(), "propensity": LOGISTIC} if how == "estimators" else {}
    pairs, everyone = list((splitter or LeaveOneGroupOut()).split(X, groups=options["groups"])), np.ones(len(y), bool)
    p = cross_fit(LOGISTIC, X, a, everyone, pairs)
    m0, m1, m = (cross_fit(LinearRegression(), X, y, rows, pairs) for rows in (a == 0, a == 1, everyone))

    scores = m1 - m0 + a * (y - m1) / p - (1 - a) * (y - m0) / (1 - p)
    se = np.linalg.norm(np.bincount(groups, scores - scores.mean())) / len(y)
    result = causal.dml(X, y, a, **options)
    assert_allclose([result.estimate, result.standard_error], [scores.mean(), se], atol=2e-5)
    assert_allclose(result.predictions["outcome_treated"], m1, atol=1e-4)
    assert f"{len(set(groups))} groups" in repr(result)

    slope = (a - p) @ (y - m) / np.sum((a - p) ** 2)
    se = np.linalg.norm(np.bincount(groups, (y - m - slope * (a - p)) * (a - p))) / np.sum((a - p) ** 2)
    result = causal.dml(X, y, a, model="partially_linear", **options)
    assert_allclose([result.estimate, result.standard_error], [slope, se], atol=2e-5)


@pytest.mark.parametrize(("count", "cv", "folds"), [(60, 3, 3), (60, None, 5), (3, None, 3)])
def test_a_number_of_folds_divides_whole_groups(count, cv, folds):
    _, y, a, groups = clustered_study()
    groups, constant = groups % count, np.zeros((240, 1))  # A fold's predictions are then one number.
    learners = {"outcome": LinearRegression(), "propensity": LinearRegression()}
    found = causal.dml(constant, y, a, model="partially_linear", groups=groups, cv=cv, **learners).predictions[
        "outcome"
    ]
    assert len(set(found)) == folds
    assert len(set(zip(groups, found, strict=True))) == len(set(groups))
    assert_allclose(found, [y[found != value].mean() for value in found])


def test_folds_that_split_a_group_are_refused():
    X, y, a, groups = clustered_study()
    trained_on_all = [(np.arange(240), test) for _, test in GroupKFold(3).split(X, groups=groups)]
    for pairs in (list(KFold(3).split(X)), trained_on_all):
        with pytest.raises(InputError, match=r"splits the groups 0, .*GroupKFold"):
            causal.dml(X, y, a, groups=groups, cv=pairs)


def test_labels_are_checked_like_other_groups():
    X, y, a, groups = clustered_study()
    bad = {
        "one group": np.zeros(240),
        "240 rows": groups[1:],
        "missing": np.where(groups == 0, np.nan, groups),
        "different indexes": pd.Series(groups)[::-1],
    }
    for message, labels in bad.items():
        with pytest.raises(InputError, match=message):
            causal.dml(pd.DataFrame(X), y, a, groups=labels)
