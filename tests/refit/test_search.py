"""A quick, seeded part of the search for a refit that is wrongly `ok`; and that the search can find one."""

import re
import warnings

import numpy as np
import pytest

import hoij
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
@pytest.mark.long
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


def test_one_singular_hessian_does_not_stop_a_batch_of_l1_refits():
    """A step makes the outlier's mean so large that its row swamps the others in the Hessian."""
    data = {"seed": 23001, "signal": 0.0, "outlier": 12817.479877947879, "rare": 19, "scale": 9.772372209558107}
    regression = Regression("Poisson", 200, 6, l1=0.1460399665207845, **data)
    found = search.tried(regression, "glm", search.Job("survey", 0.01), 800)
    assert found.counts["compared"] == found.counts["refits"] and found.worst <= 1


def test_a_ridge_alone_holds_a_direction_against_weights_of_a_surveys_scale():
    data = {"seed": 50519, "signal": 0.237, "outlier": 28334.0, "rare": 9, "scale": 10.0, "origin": 100.0}
    found = search.tried(
        Regression("logistic", 40, 3, l2=0.06, **data), "glm", search.Job("survey", 1e-6, factor=3e8), 200
    )
    assert found.counts["compared"] > 150 and found.worst <= 1


def test_a_move_that_was_cut_short_does_not_show_that_the_jacobian_is_steady():
    """The loss is all but an absolute value, and descent crosses its spikes of curvature in tiny moves."""
    data = {"seed": 43744, "tails": 3, "signal": 3.035113363322597e-40, "rare": 15, "origin": 100.0}
    regression = Regression("pseudo-Huber", 1500, 3, width=4.331385774408614e-06, l2=0.16459775552562422, **data)

    class OneRefit(search.Job):
        def run(self, fit, count, seed):
            weights = search.survey(fit.n, np.random.default_rng(seed), count)[106:107]
            refits = hoij.refit(fit, weights, tol=self.tol)
            return weights, refits.theta, refits.ok

    found = search.tried(regression, "from_index", OneRefit(tol=0.01), 250)
    assert found.counts["compared"] == 1 and found.worst <= 1


@pytest.mark.parametrize("weights", ["subsets", "multinomial"])
def test_a_flat_minimum_that_no_sample_had_is_not_ok(weights):
    """Newton's step lands on the kink beyond which the loss is flat."""
    data = {"seed": 248, "tails": 3, "signal": 0.37605253817511736, "rare": 7, "scale": 0.017359828573264676}
    regression = Regression("Huber", 200, 6, width=0.03162277660168379, **data)
    found = search.tried(regression, "from_index", search.Job(weights, 1e-4, "passes"), 800)
    assert found.counts["compared"] > 500 and found.worst <= 1


@pytest.mark.parametrize("spelling", ["from_loss", "from_index"])
@pytest.mark.long
def test_a_fit_at_the_edge_of_a_flat_minimum_is_not_silent(spelling):
    """A level has two rows, which a narrow Huber loss pulls equally hard in opposite directions."""
    data, said = {"width": 0.00884318473157918, "tails": 1.5, "signal": 0.37905870100432004, "rare": 2}, []
    for seed in (0, 1, 14, 25, 38, 363):
        regression = Regression("Huber", 300, 42, seed=seed, **data)
        with warnings.catch_warnings(action="error"):
            try:
                hoij.fit(regression.problem(spelling), np.eye(42)[0] / 8)
            except (hoij.FitError, hoij.AccuracyWarning) as error:
                said += [seed] * bool(re.search(r"theta\[1\].*flat stretch", str(error)))
    assert said == [1, 14, 25, 38, 363]


@pytest.mark.long
def test_rounding_that_repeats_at_every_step_counts_as_error():
    """Nearly all scores have saturated, so that their sum is rounded in the same way wherever it is evaluated."""
    data = {"seed": 4458, "signal": 0.5, "outlier": 19117.62257390341, "rounded": True}
    regression = Regression("pseudo-Huber", 200, 6, width=1e-5, **data)
    found = search.tried(regression, "from_index", search.Job("subsets", 1e-6), 800)
    assert found.counts["compared"] > 500 and found.worst <= 1


def test_weights_that_float32_rounds_to_one_are_not_the_fit():
    data = {"seed": 10285, "tails": 3, "signal": 0.0, "rare": 4, "l2": 1.3474478484413535}
    regression = Regression("expectile", 200, 3, width=7.053069491432948e-05, **data)
    found = search.tried(regression, "from_objective", search.Job("subsets", 1e-3, "float32", 1 + 2.3e-10), 800)
    assert found.counts["compared"] == 800 and found.worst <= 1
