"""Calibration slopes: the coefficient of a regression of the response on a model's linear predictor, `index`.

It is one if the predictions are as extreme as they should be, and below one if they overfit. Each function does all the
regressions of a batch of refits at once. `index` and `weights` have shape (refits, n), and the response shape (n,). A
slope is NaN if it is infinite, or if the index does not vary.
"""

from collections.abc import Callable

import numpy as np

_MAX_STEPS = 100
# A Newton step that moves no row's index by more than this is the last. It leaves about half the square of that.
_LAST_MOVE = 1e-3
_LEAST_SPREAD = 1e-12  # A spread of the index below this share of its size is rounding.
_MOST_EXPONENT = 600.0  # The cap on a logarithm, which keeps sums of its exponential finite.

# From the positions of some refits and their `(refits, k)` coefficients to their Newton steps, of that shape.
_Steps = Callable[[np.ndarray, np.ndarray], np.ndarray]


def linear_slope(y: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    x, _ = _centred(index, weights)
    weighted = weights * x
    return weighted @ (y - y.mean()) / _dot(weighted, x)


def canonical_slope(y: np.ndarray, index: np.ndarray, offset: np.ndarray, weights: np.ndarray, link: str) -> np.ndarray:
    """The slope of a logistic regression if `link` is "logit", or else of a Poisson one. `offset` stays an offset."""
    x, centre = _centred(index, weights)

    def steps(chosen: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        own, w = (x, weights) if len(chosen) == len(x) else (x[chosen], weights[chosen])
        mean = own * coefficients[:, 1:]
        mean += coefficients[:, :1]
        mean += offset
        np.exp(np.minimum(mean, _MOST_EXPONENT, out=mean), out=mean)
        if link == "logit":
            complement = np.reciprocal(mean + 1)
            mean *= complement
        curvatures, residuals = w * mean, w * (y - mean)
        if link == "logit":
            curvatures *= complement
        total, first, second = curvatures.sum(axis=1), _dot(curvatures, own), _dot(curvatures * own, own)
        level = residuals.sum(axis=1) / total
        slope = (_dot(residuals, own) - first * level) / (second - first**2 / total)
        return np.column_stack([level - slope * first / total, slope])

    reach = np.column_stack([np.ones(len(x)), np.abs(x).max(axis=1)])
    return _newton(steps, np.column_stack([centre, np.ones(len(x))]), reach)[:, 1]


def cox_slope(ranks: np.ndarray, event: np.ndarray, index: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The slope of Cox's regression, with Breslow's rule for ties. `ranks` are those of the times, latest first."""
    order = np.argsort(ranks, kind="stable")
    ends = np.searchsorted(ranks[order], ranks[order][event[order] > 0], side="right") - 1  # Of each event's risk set.
    x, weights = _centred(index, weights)[0][:, order], weights[:, order]
    failures, x_of_events = weights[:, event[order] > 0], x[:, event[order] > 0]

    def steps(chosen: np.ndarray, slopes: np.ndarray) -> np.ndarray:
        own = x[chosen]
        hazards = weights[chosen] * np.exp(np.clip(slopes * own, -_MOST_EXPONENT, _MOST_EXPONENT))
        total, first, second = (np.cumsum(hazards * own**k, axis=1)[:, ends] for k in range(3))
        total[total == 0] = 1  # Every row at risk has no weight, the event among them.
        score = _dot(failures[chosen], x_of_events[chosen] - first / total)
        return (score / _dot(failures[chosen], second / total - (first / total) ** 2))[:, None]

    return _newton(steps, np.ones((len(x), 1)), np.ptp(x, axis=1, keepdims=True))[:, 0]


def _newton(steps: _Steps, coefficients: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Iterate from `(refits, k)` coefficients. `reach` is the most by which a unit of each moves any row's index.

    These losses' curvature changes by at most the exponential of that move, m. So a full step lowers the loss if m is
    below one, and a share log(1 + m) / m of it always does.
    """
    active = np.arange(len(coefficients))
    for _ in range(_MAX_STEPS):
        step = steps(active, coefficients[active])
        move = _dot(np.abs(step), reach[active])
        coefficients[active] += np.where(move < 1, 1, np.log1p(move) / move)[:, None] * step
        if not len(active := active[move > _LAST_MOVE]):
            break
    coefficients[active] = np.nan
    return coefficients


def _centred(index: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The index less its weighted mean, and that mean. The first is zero where there is no weight, and NaN if flat."""
    centre = _dot(weights, index) / weights.sum(axis=1)
    x = index - centre[:, None]
    x *= weights > 0
    x[~(np.abs(x).max(axis=1) > _LEAST_SPREAD * np.abs(centre))] = np.nan
    return x, centre


def _dot(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", left, right)
