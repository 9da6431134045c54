"""A Markov random field, whose Hessian is a chain of blocks, against a solver that builds its own matrices."""

from functools import cache

import numpy as np
from numpy.testing import assert_allclose

import hoij
from benchmarks import exact
from benchmarks.large_problems import field
from hoij._refit.thresholds import Thresholds, with_thresholds
from tests.helpers import resamples


@cache
def fitted():
    case = field()
    fit = hoij.fit(case.problem, case.init)
    assert fit._centre.raw.has_chain
    return fit, case.solve


def assert_within_tolerance(thetas, weights):
    fit, solve = fitted()
    truth, distances = [solve(w, fit.theta) for w in weights], np.linalg.norm(weights - 1, axis=1)
    assert exact.error(thetas, np.array(truth), fit._standard_error, distances, fit.n).max() <= 1e-3


def test_the_fit_and_its_standard_errors():
    fit, solve = fitted()
    influence, change = hoij.influence(fit), np.random.default_rng(0).normal(size=fit.n)
    ends = [solve(1 + side * 1e-4 * change, fit.theta) for side in (1, -1)]
    assert_allclose(fit.theta, solve(np.ones(fit.n), 0 * fit.theta), atol=1e-9)
    assert_allclose(change @ influence, (ends[0] - ends[1]) / 2e-4, atol=1e-5)
    assert_allclose(fit._standard_error, np.sqrt(fit.n) * influence.std(axis=0), rtol=1e-8)


def test_leaving_out_each_row():
    fit = fitted()[0]
    held_out = hoij.cross_validate(fit)
    rows = np.r_[0, 1, np.argsort(held_out.losses)[-3:]]
    assert held_out.refits.ok.all()
    assert_within_tolerance(held_out.refits.theta[rows], 1 - np.eye(fit.n)[rows])


def test_resamples_by_passes_and_by_their_own_factorizations():
    fit = fitted()[0]
    weights = resamples(fit.n, 3)
    for passes in (0, np.inf):
        refits = hoij.refit(with_thresholds(fit, Thresholds(lbfgs_passes_per_jacobian=passes)), weights)
        assert refits.ok.all() and set(refits.method) == {"solved" if passes else "corrected"}
        assert_within_tolerance(refits.theta, weights)
