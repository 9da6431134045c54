"""Splitters that leave out one row or group at a time cost no more than leaving them out directly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import model_selection as ms

import hoij
from benchmarks.calibration_groups import FORCED
from hoij._inference.cross_validation import make_split
from hoij._refit.thresholds import with_thresholds
from hoij._weights import folds
from hoij._weights.sets import DroppedGroups, DroppedRows
from tests.helpers import N, glm_case, with_intercept

GROUPS = np.random.default_rng(0).permutation(np.arange(N) % 105) * 3
SPLITTERS = [
    (ms.LeaveOneOut(), None, DroppedRows),
    (ms.LeavePOut(1), None, DroppedRows),
    (ms.KFold(N), None, DroppedRows),
    (ms.KFold(N, shuffle=True, random_state=0), None, DroppedGroups),
    (ms.KFold(4, shuffle=True, random_state=0), None, folds.Folds),
    (ms.LeaveOneGroupOut(), GROUPS, DroppedGroups),
    (ms.LeavePGroupsOut(1), GROUPS, DroppedGroups),
    (ms.GroupKFold(105), GROUPS, DroppedGroups),
    (ms.PredefinedSplit(np.where(GROUPS < 9, -1, GROUPS)), None, DroppedGroups),
]


@pytest.mark.parametrize(("splitter", "groups", "kind"), SPLITTERS)
def test_a_splitters_folds_come_in_its_order_and_without_listing_training_rows(splitter, groups, kind, monkeypatch):
    X, _, fit, _ = glm_case()
    pairs = list(splitter.split(X, groups=groups))
    assert isinstance(make_split(fit._centre, pairs, groups).weights, kind)
    monkeypatch.delattr(folds, "_from_pairs")
    split, every = make_split(fit._centre, splitter, groups), np.arange(len(pairs))
    assert isinstance(split.weights, kind) and split.weights.count == len(pairs)
    assert_array_equal(split.weights.batch(every), [np.bincount(train, minlength=N) for train, _ in pairs])
    assert_array_equal(split.held_out(every)[0], np.concatenate([test for _, test in pairs]))


def test_a_subclass_splits_in_its_own_way_and_ignored_groups_still_warn():
    class LeaveOneOut(ms.LeaveOneOut):
        def split(self, *args):
            return reversed(list(super().split(*args)))

    assert_array_equal(folds.make_folds(LeaveOneOut(), 3, None, None).tests, [[2], [1], [0]])
    with pytest.warns(UserWarning, match="groups parameter is ignored"):
        folds.make_folds(ms.LeaveOneOut(), N, None, GROUPS)


def test_folds_as_groups_may_hold_rows_of_no_weight_and_miss_others():
    X, y, _, _ = glm_case("gaussian")
    x, weight, splitter = with_intercept(X), 1.0 * (np.arange(N) % 7 > 0), SPLITTERS[-1][0]
    fit = hoij.fit(hoij.models.glm(X, y, "gaussian", sample_weight=weight))
    result = hoij.cross_validate(with_thresholds(fit, FORCED), cv=splitter)
    expected = [np.linalg.lstsq((x.T * weight).T[train], (y * weight)[train])[0] for train, _ in splitter.split()]
    assert result.refits.ok.all()
    assert_allclose(result.refits.theta, expected, atol=1e-5)
    assert_array_equal(np.isnan(result.losses), (GROUPS < 9) | (weight == 0))
