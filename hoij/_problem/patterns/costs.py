"""What a pattern costs to factorize, and which parameters to try as its globals.

There are D parameters: G globals, and m blocks of b slots (`hoij._linalg.pattern`).
"""

import numpy as np

from hoij._jaxpr.profile import ARITHMETIC_SECONDS, MULTIPLY_ADD_SECONDS
from hoij._linalg.pattern import Pattern
from hoij._problem.structure import solve_seconds


def no_blocks(size: int) -> Pattern:
    """The pattern in which all the parameters are global."""
    return Pattern.of(np.empty((0, 0), int), size)


def factor_seconds(pattern: Pattern) -> float:
    """The estimated time to whiten and factorize a matrix with this pattern."""
    return seconds_for(len(pattern.shared), *pattern.members.shape, chained=pattern.chained)


def seconds_for(count: int, slots: int, blocks: float, *, chained: bool = False) -> float:
    """`factor_seconds` for `count` globals, and so many `blocks` with so many `slots` each."""
    shared = solve_seconds(count) + 2 * slots * blocks * count**2 * MULTIPLY_ADD_SECONDS
    if chained:
        return shared + blocks * (solve_seconds(slots) + 3 * slots**2 * (slots + count) * MULTIPLY_ADD_SECONDS)
    return shared + 3 * blocks * slots**2 * (slots + count) * ARITHMETIC_SECONDS


def sets_of_locals(readers: np.ndarray, growth: float) -> list[np.ndarray]:
    """Some choices of the local parameters, each of which has those with at most some number of `readers`.

    A parameter with infinitely many is always global. The numbers of other globals grow by the factor `growth`, and one
    more choice is made after the steepest fall in the readers, as between two factors.
    """
    falling = np.sort(readers[np.isfinite(readers)])[::-1]
    if not len(falling):
        return []
    ranks = np.geomspace(1, len(falling), int(np.log(len(falling)) / np.log(growth)) + 2).astype(int) - 1
    steepest = np.argmin(np.diff(np.log1p(falling), prepend=np.log1p(falling[0])))
    return [np.flatnonzero(readers <= most) for most in np.unique(falling[np.append(ranks, steepest)])[::-1]]
