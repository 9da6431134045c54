"""Finding out whether a statistic acts on theta entry by entry, so that its entries can keep the parameters' names."""

from collections.abc import Callable

import numpy as np

_STEP = 1e-3  # A probe changes an entry of theta by this share of it, or by this much if it is zero.


def sole_arguments(function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, size: int) -> np.ndarray | None:
    """For each value of a function, the one entry of `theta` that it depends on. None unless each has one to itself.

    `function` maps a batch of thetas to a batch of values. Only the first `size` entries of theta are tried. For each
    binary digit, one probe moves the entries whose position has that digit, and another moves the rest. A value that
    depends on one entry changes in exactly one of the two, and so spells out that entry's position.
    """
    steps = _STEP * np.where(theta != 0, theta, 1) * np.random.default_rng(0).uniform(0.5, 1, len(theta))
    steps[size:] = 0
    positions = 0
    for digit in 1 << np.arange(max(size - 1, 1).bit_length()):
        has_digit = (np.arange(len(theta)) & digit) > 0
        values = function(theta + steps * np.array([0 * has_digit, has_digit, ~has_digit]))
        with_digit, without = values[1:] != values[0]
        if np.any(with_digit == without):
            return None
        positions = positions + digit * with_digit
    return np.asarray(positions) if len(np.unique(positions)) == np.size(positions) else None
