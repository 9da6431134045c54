"""Finding out whether a statistic acts on theta entry by entry, so that its entries can keep the parameters' names."""

from collections.abc import Callable

import numpy as np

# A probe moves an entry of theta by about so many standard errors, so that an order that resamples can change does.
_ERRORS = 6.0
_LEAST_STEP = 1e-3  # It moves the entry by at least this share of itself, or by this much if it is zero.


def sole_arguments(
    function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray, errors: np.ndarray
) -> np.ndarray | None:
    """For each value of a function, the one entry of `theta` that it depends on. None unless each has one to itself.

    `function` maps a batch of thetas to a batch of values. Only the first entries of theta, which have the standard
    `errors`, are tried. For each binary digit, some probes move the entries whose position has that digit, and others
    move the rest. A value that depends on one entry changes in exactly one of the two sets, and so spells out that
    entry's position.
    """
    size, steps = len(errors), np.zeros(len(theta))
    steps[:size] = np.fmax(_ERRORS * errors, _LEAST_STEP * np.where(theta != 0, np.abs(theta), 1)[:size])
    steps *= np.random.default_rng(0).uniform(0.7, 1, len(theta))
    positions = 0
    for digit in 1 << np.arange(max(size - 1, 1).bit_length()):
        has_digit = 1.0 * ((np.arange(len(theta)) & digit) > 0)
        values = function(
            theta + steps * np.array([0 * has_digit, has_digit, -has_digit, 1 - has_digit, has_digit - 1])
        )
        with_digit, without = (values[1:] != values[0]).reshape(2, 2, -1).any(axis=1)
        if np.any(with_digit == without):
            return None
        positions = positions + digit * with_digit
    return np.asarray(positions) if len(np.unique(positions)) == np.size(positions) else None
