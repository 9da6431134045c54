"""Recognising a kink that stops a descent, from gradients alone.

Newton's method creeps towards a minimum that lies on a kink, at the cost of a Jacobian for each trial. But the lowest
point of a line downhill is then on a kink too, and bisection shows that the slope jumps there.
"""

from collections.abc import Callable

import numpy as np

Evaluate = Callable[[np.ndarray], tuple[float, np.ndarray]]  # The objective and its gradient at a position.

# The width of the last bracket, as a share of the position's norm. Over that width, a gradient still changes by more
# than rounding.
_RESOLUTION = 1e-11
_FIRST_WIDTH = 2.0**24  # The least width of the first bracket, as a multiple of the last one's.
_WIDENING, _MAX_WIDENINGS = 8.0, 20  # A bracket that holds no minimum grows by this factor, at most so many times.
# Over so many halvings of a bracket, the rise of a continuous slope across it falls 256-fold, and a jump does not even
# halve.
_STEADY_HALVINGS = 8


def jump_at_line_minimum(evaluate: Evaluate, z: np.ndarray, step: np.ndarray, scale: np.ndarray) -> np.ndarray | None:
    """The jump of the gradient at the lowest point along `step` from `z`, or None if it is continuous there.

    `scale` holds each coordinate's unit, in which the Hessian has a diagonal of about one. The jump is in those units.
    """
    value, below = evaluate(z)
    if not below @ step < 0:
        return None
    finest = _RESOLUTION * max(np.linalg.norm(z / scale), np.sqrt(abs(value))) / np.linalg.norm(step / scale)
    low, high = 0.0, max(1.0, _FIRST_WIDTH * finest)
    for _ in range(_MAX_WIDENINGS):
        if not (above := evaluate(z + high * step)[1]) @ step < 0:
            break
        low, high, below = high, _WIDENING * high, above
    else:
        return None
    rises = []  # How much the slope rises across each bracket.
    while high - low > max(finest, _RESOLUTION * high, _RESOLUTION**2):
        middle = (low + high) / 2
        if (gradient := evaluate(z + middle * step)[1]) @ step < 0:
            low, below = middle, gradient
        else:
            high, above = middle, gradient
        rises.append((above - below) @ step)
    steady = len(rises) > _STEADY_HALVINGS and np.isfinite(rises[-1]) and rises[-1] > rises[-1 - _STEADY_HALVINGS] / 2
    return scale * (above - below) if steady else None
