"""Problems of the calibration study in which what is seen around the fit misleads about a refit."""

import itertools
from functools import partial

import numpy as np
from scipy.special import expit

import hoij
from benchmarks import exact, problems
from benchmarks.exact_batch import Oracle
from benchmarks.generated import Regression
from benchmarks.problems import Case


def generated(spelling, *args, **options):
    regression = Regression(*args, **options)
    problem, init = regression.problem(spelling), np.zeros(regression.size)
    oracle = Oracle(regression, hoij.fit(problem, init).theta)

    def solve(w, start):
        theta, found = oracle.solve(w[None], start[None], 1e-6 * oracle.se[None] / regression.n**0.5)
        assert found[0] or np.isnan(theta).all(), "The exact solver did not converge."
        return theta[0]

    return Case(problem, solve, init, 600)


def flat_row(n, code=9999.0):
    """X and y, in which one success has a missing-value code for its second feature.

    That feature's coefficient is 2.5 standard errors above zero, so the row's loss is flat at the fit. In about one
    resample of a hundred the coefficient would be negative, and the row is then a wall.
    """
    for rng in map(np.random.default_rng, itertools.count()):
        X = rng.normal(size=(n, 2))
        y = 1.0 * (rng.random(n) < expit(X @ [0.5, 5 / n**0.5]))
        if abs(exact.glm(exact.with_intercept(X), y, "binomial", 0, np.ones(n), np.zeros(3))[2] * n**0.5 - 5.2) < 0.3:
            X[np.argmax(y), 1] = code
            return X, y


def efron():
    """One of many tied events has a hazard that is a tiny share of its risk set's."""
    X, time, event = problems.survival(120, 3)
    time = np.ceil(5 * time)
    X[0, 0], time[0], event[0] = -40 * np.sign(exact.efron(X, time, event, np.ones(120), np.zeros(3))[0]), 1, 1
    return Case(hoij.models.cox(X, time, event, ties="efron"), partial(exact.efron, X, time, event), None, 600)


def on_survey_scales(case):
    return case._replace(resamples=600, factors=(1e-9, 1e-4, 1e3, 1e5, 1e9))


DECEPTIVE = {
    "Efron's ties": efron,
    "a flat row": lambda: problems.glm(*flat_row(10_000), "binomial")._replace(resamples=1500),
    "a flat row, from_loss": lambda: problems.written_logistic(*flat_row(3000))._replace(resamples=1500),
    "sharp pseudo-Huber": partial(generated, "from_loss", "pseudo-Huber", 500, 3, width=1e-3, tails=3),
    "sharp steps in a square": partial(generated, "from_index", "soft check", 500, 3, width=1e-5, share=10),
    "a kink by sqrt": partial(generated, "from_loss", "expectile", 200, 3),
    "survey scales": lambda: on_survey_scales(problems.simulated(2000, 5, "poisson")),
    "survey scales, L2 = 1": lambda: on_survey_scales(problems.simulated(2000, 5, "poisson", 1.0)),
}
