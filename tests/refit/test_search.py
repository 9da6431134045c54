"""A quick, seeded part of the search for a refit that is wrongly `ok`; and that the search can find one."""

import numpy as np
import pytest

from benchmarks import search
from benchmarks.generated import Regression


@pytest.mark.parametrize(
    "kind",
    [
        "logistic, glm, 40 x 3",
        "soft check, from_loss, 40 x 3",
        "Huber, from_loss, 40 x 3",
        "soft square, from_index, l1, 200 x 6",
    ],
)
def test_generated_problems_keep_the_contract(kind):
    found = search.KINDS[kind].search(problems=12, count=140)
    assert found.counts["compared"] > 100
    assert found.worst <= 1, found.where


@pytest.mark.parametrize("l1", [0.0, 0.1])
def test_the_search_sees_a_wrong_refit(l1):
    class Careless(search.Job):
        def run(self, fit, count, seed):
            weights, theta, ok = super().run(fit, count, seed)
            return weights, theta + 3e-3 * np.eye(1, theta.size).reshape(theta.shape), ok

    regression = Regression("soft square", 200, 6, l1=l1)
    assert search.tried(regression, "from_index", Careless(), 70).counts["over tol"] == 1
