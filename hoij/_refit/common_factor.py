"""Weights on another scale, such as a survey's, or probabilities that sum to one.

With no penalty, multiplying all the weights by one number does not move the root. It does move the weights far from
one, where the series and the fit's factorization are of no use, so such weights are first divided by their mean.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hoij._refit.evidence import random_shifts
from hoij._refit.options import Options
from hoij._solve.centre import Centre
from hoij._solve.l1.support import SparseCentre
from hoij._solve.unit import most_distance
from hoij._weights.sets import Given

_NEAR_ONE = 2.0  # A mean within this factor of one is left alone, unless it is further off than the weights spread.
_FACTORS = 2.0 ** np.array([-30, 0, 30])  # Powers of two scale exactly, so a homogeneous equation shows no rounding.
_PARALLEL = 1e-9  # How far the equation's direction may differ between those factors.


def common_factors(weights: Any) -> Any:
    """For each row of a `(B, n)` matrix in NumPy or JAX: its mean if that is far from one, and otherwise one."""
    xp, mean = weights.__array_namespace__(), weights.mean(axis=1)
    relative = weights / xp.where(mean > 0, mean, 1)[:, None]
    far = (mean > _NEAR_ONE) | (mean < 1 / _NEAR_ONE) | (abs(mean - 1) > mean * relative.std(axis=1))
    # If positive and negative weights cancel, their mean is no common factor.
    return xp.where(far & (abs(relative).mean(axis=1) <= _NEAR_ONE) & (mean > 0), mean, 1)


def is_homogeneous(centre: Centre) -> bool:
    """Whether a common factor in the weights only scales the equation. That is tested at one point beside the fit."""
    if isinstance(centre, SparseCentre):
        sparse = centre.support.structure
        grows_with_weights = sparse.strengths.shares is not None or not (sparse.l1.any() or sparse.l2.any())
        return sparse.linear and sparse.penalty is None and grows_with_weights

    def measure() -> bool:
        weights = np.outer(_FACTORS, np.random.default_rng(0).choice([0.5, 1.0, 1.5], centre.recipe.n))
        points = random_shifts(centre, 1).repeat(len(weights), axis=0)
        residuals = centre.runner(centre.mesh).linearisations(points, weights).residual
        with np.errstate(all="ignore"):
            directions = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
        return bool(np.all(np.ptp(directions, axis=0) <= _PARALLEL))

    return centre.remembered(is_homogeneous, measure)


def without_common_factor(centre: Centre, given: Given, options: Options) -> tuple[Given, Options]:
    """Weights with the same refits, and options under which those meet `tol` in the unit of either set of weights."""
    if options.order is not None:  # The polynomial does depend on the factor.
        return given, options
    with np.errstate(all="ignore"):
        factors = np.concatenate([common_factors(part) for part in given.parts()])
        if np.all(factors == 1) or not is_homogeneous(centre):
            return given, options
        divided, most = replace(given, divisors=factors), most_distance(centre.recipe.n)
        before, after = (
            np.concatenate([np.fmin(np.linalg.norm(part - 1, axis=1), most) for part in each.parts()])
            for each in (given, divided)
        )
        return divided, replace(options, strictness=options.strictness * np.fmax.reduce(after / before, initial=1))
