"""Calibration slopes: the coefficient of a regression of the response on a model's linear predictor, `index`.

It is one if the predictions are as extreme as they should be, and below one if they overfit. `index` and `weights` have
shape (..., n), for one refit in JAX or a batch in NumPy, and the response has shape (n,). A slope is NaN if it is
infinite, or if the index does not vary.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from hoij._linalg.batches import choose, dot, scaled, until_done
from hoij._linalg.interface import namespace

_MAX_STEPS = 100
# A Newton step that moves no row's index by more than this is the last. It leaves about half the square of that.
_LAST_MOVE = 1e-3
_LEAST_SPREAD = 1e-12  # A spread of the index below this share of its size is rounding.
_MOST_EXPONENT = 600.0  # The cap on a logarithm, which keeps sums of its exponential finite.


class _Search(NamedTuple):
    coefficients: Any  # Of shape (..., k). The slope is the last.
    steps: Any
    done: Any


def linear_slope(y: Any, index: Any, weights: Any) -> Any:
    x, _ = _centred(index, weights)
    weighted = weights * x
    return weighted @ (y - y.mean()) / dot(weighted, x)


def canonical_slope(y: Any, index: Any, offset: Any, weights: Any, link: str) -> Any:
    """The slope of a logistic regression if `link` is "logit", or else of a Poisson one. `offset` stays an offset."""
    xp, (x, centre) = namespace(index), _centred(index, weights)

    def step(coefficients: Any, x: Any, weights: Any) -> Any:
        mean = x * coefficients[..., 1:]
        mean += coefficients[..., :1]
        mean += offset
        mean = xp.exp(xp.minimum(mean, _MOST_EXPONENT))
        if link == "logit":
            complement = xp.reciprocal(mean + 1)
            mean *= complement
        curvatures, residuals = weights * mean, weights * (y - mean)
        if link == "logit":
            curvatures *= complement
        total, first, second = curvatures.sum(axis=-1), dot(curvatures, x), dot(curvatures * x, x)
        level = residuals.sum(axis=-1) / total
        slope = (dot(residuals, x) - first * level) / (second - first**2 / total)
        return xp.stack([level - slope * first / total, slope], axis=-1)

    one = xp.ones_like(centre)
    return _newton(step, xp.stack([centre, one], -1), xp.stack([one, abs(x).max(axis=-1)], -1), x, weights)


def cox_slope(ranks: Any, event: Any, index: Any, weights: Any) -> Any:
    """The slope of Cox's regression, with Breslow's rule for ties. `ranks` are those of the times, latest first."""
    xp = namespace(index)
    order = xp.argsort(ranks, stable=True)
    ends = xp.searchsorted(ranks[order], ranks[order], side="right") - 1  # The last row of each row's risk set.
    x, weights = _centred(index, weights)[0].take(order, -1), weights.take(order, -1)

    def step(slope: Any, x: Any, weights: Any, failures: Any) -> Any:
        hazards = weights * xp.exp(xp.clip(slope * x, -_MOST_EXPONENT, _MOST_EXPONENT))
        total, first, second = ((hazards * x**k).cumsum(axis=-1).take(ends, -1) for k in range(3))
        total += total == 0  # Every row at risk has no weight, the event among them.
        return (dot(failures, x - first / total) / dot(failures, second / total - (first / total) ** 2))[..., None]

    reach = xp.ptp(x, axis=-1, keepdims=True)
    return _newton(step, xp.ones_like(reach), reach, x, weights, weights * event[order])


def _newton(step: Callable[..., Any], coefficients: Any, reach: Any, *data: Any) -> Any:
    """The slope that the Newton steps `step(coefficients, *data)` lead to, from these `(..., k)` coefficients.

    `reach` is the most by which a unit of each coefficient moves any row's index. These losses' curvature changes by at
    most the exponential of that move, m. So a full step lowers the loss if m is below one, and a share log(1 + m) / m
    of it always does.
    """
    xp = namespace(coefficients)

    def advance(state: _Search, reach: Any, *data: Any) -> _Search:
        whole = step(state.coefficients, *data)
        move = dot(abs(whole), reach)
        moved = state.coefficients + scaled(xp.where(move < 1, 1, xp.log1p(move) / move), whole)
        exhausted = (move > _LAST_MOVE) & (state.steps + 1 == _MAX_STEPS)
        return _Search(choose(exhausted, np.nan, moved), state.steps + 1, exhausted | ~(move > _LAST_MOVE))

    first = _Search(coefficients, xp.zeros(reach.shape[:-1], int), xp.zeros(reach.shape[:-1], bool))
    return until_done(advance, first, reach, *data).coefficients[..., -1]


def _centred(index: Any, weights: Any) -> tuple[Any, Any]:
    """The index less its weighted mean, and that mean. The first is zero where there is no weight, and NaN if flat."""
    centre = dot(weights, index) / weights.sum(axis=-1)
    x = index - centre[..., None]
    x *= weights > 0
    x *= namespace(x).where(abs(x).max(axis=-1) > _LEAST_SPREAD * abs(centre), 1, np.nan)[..., None]
    return x, centre
