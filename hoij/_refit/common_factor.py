"""Weights on another scale, such as a survey's, or probabilities that sum to one.

With no penalty, multiplying all the weights by one number does not move the root. It does move the weights far from
one, where the series and the fit's factorization are of no use, so such weights are first divided by their mean.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from hoij._linalg.interface import namespace
from hoij._refit.options import Options
from hoij._solve.centre import Centre
from hoij._weights.sets import Given

# A mean within this factor of one is left alone, unless it is further from one than the weights' standard deviation.
_NEAR_ONE = 2.0


def common_factors(weights: Any) -> Any:
    """The `(B,)` divisors of `(B, n)` weights in NumPy or JAX: a vector's mean if that is far from one, or else one."""
    xp, mean = namespace(weights), weights.mean(axis=1)
    relative = weights / xp.where(mean > 0, mean, 1)[:, None]
    far = (mean > _NEAR_ONE) | (mean < 1 / _NEAR_ONE) | (abs(mean - 1) > mean * relative.std(axis=1))
    # If positive and negative weights cancel, their mean is no common factor.
    return xp.where(far & (abs(relative).mean(axis=1) <= _NEAR_ONE) & (mean > 0), mean, 1)


def without_common_factor(centre: Centre, given: Given, options: Options) -> tuple[Given, Options]:
    """Weights with the same refits, and options under which those meet `tol` in the unit of either set of weights.

    The unit of error grows with the distance |w - 1|. If dividing lengthens any distance, the aim is made stricter by
    the largest such ratio.
    """
    if options.order is not None:  # The polynomial does depend on the factor.
        return given, options
    with np.errstate(all="ignore"):
        factors = np.concatenate([common_factors(part) for part in given.parts()])
        if np.all(factors == 1) or not centre.homogeneous:
            return given, options
        divided = replace(given, divisors=factors)
        most = centre.metric.unit.most_distance
        before, after = (
            np.concatenate([np.fmin(np.linalg.norm(part - 1, axis=1), most) for part in each.parts()])
            for each in (given, divided)
        )
        return divided, replace(options, strictness=options.strictness * np.fmax.reduce(after / before, initial=1))
