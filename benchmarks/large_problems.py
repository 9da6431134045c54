"""Problems of the calibration study whose Hessians are formed from the rows' indices, and mostly kept in blocks."""

from functools import partial

import jax.numpy as jnp
import numpy as np
from scipy import sparse

import hoij
from benchmarks import exact, large_models
from benchmarks.problems import Case, own

RESAMPLES = 200  # An exact solve differentiates a dense Hessian at each step.


def written(make, *sizes, one_minimum=True):
    """Where a loss is nearly absolute, the exact solver's line search takes hundreds of steps."""
    case = own(partial(make, *sizes), one_minimum, steps=5000)
    return case._replace(resamples=RESAMPLES if one_minimum else RESAMPLES // 4)


def fixed_effects(levels=90, n=2400):
    """Counts with an effect for each level and no penalty. Some refits lose a small level, or keep only its zeros."""
    rng = np.random.default_rng(0)
    level, x = np.r_[0, 1, 1, 2, 2, 2, 3 + np.arange(n - 6) % (levels - 3)], rng.normal(size=n)
    y = np.r_[2.0, 0, 3, 1, 4, 2, rng.poisson(np.exp(0.5 + x[6:] / 3))]

    def loss(theta, row):
        log_mean = theta[0] * row[1] + theta[1:][row[0]]
        return jnp.exp(log_mean) - row[2] * log_mean

    design = np.column_stack([x, np.eye(levels)[level]])
    solve, identify = partial(exact.glm, design, y, "poisson", 0.0), partial(exact.identified_glm, design, y, "poisson")
    return Case(hoij.Problem.from_loss(loss, (level, x, y)), solve, np.zeros(1 + levels), RESAMPLES, identify)


def field(side=26, smoothing=3.0):
    """A Markov random field, whose Hessian is a chain of blocks. The exact solver builds its own sparse matrices."""
    model = large_models.disease_map(side, smoothing=smoothing)
    (cell, exposure, y), steps = model.data, sparse.csr_array(np.diff(np.eye(side), axis=0))
    design = sparse.hstack([exposure[:, None], sparse.eye_array(side**2, format="csr")[cell]], "csr")
    prior = smoothing * sparse.block_diag([[[0.0]], sparse.kronsum(steps.T @ steps, steps.T @ steps)], "csr")

    def solve(w, start):
        def parts(theta):
            mean, pull = np.exp(log_mean := design @ theta), prior @ theta
            hessian = design.T @ (design * (w * mean)[:, None]) + prior
            return w @ (mean - y * log_mean) + theta @ pull / 2, (w * (mean - y)) @ design + pull, hessian.toarray()

        return exact.minimise(parts, start)

    return Case(model.problem(), solve, model.init, RESAMPLES // 5)


LARGE = {
    "blocks, clinics": partial(written, large_models.clinics, 80),
    "blocks, crossed": partial(written, large_models.purchases, 130, 12),
    "blocks, ratings": partial(written, large_models.ratings, 110, 8, one_minimum=False),
    "blocks, sharp medians": partial(written, large_models.sharp_medians, 130),
    "blocks, fixed effects": fixed_effects,
    "blocks, exam": partial(written, large_models.exam, 150, 6, one_minimum=False),
    "chain, field": field,
    "indices, tournament": partial(written, large_models.tournament, 110),
    "indices, classifier": partial(written, large_models.classifier, 700, 25, 4),
}
