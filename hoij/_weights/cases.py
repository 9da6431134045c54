"""Leaving out, and drawing without replacement, the cases of rows that have a `frequency` (see `_inputs/cases.py`)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hoij._errors import InputError
from hoij._problem.recipe import Recipe
from hoij._weights.sets import DroppedGroups, DroppedRows, Weights

_MOST_DRAWN = 10**9  # NumPy's hypergeometric draws lose their precision here.


@dataclass
class DroppedCases(Weights):
    """The vectors that leave out one case of each row in turn."""

    frequency: np.ndarray  # Of shape (n,), and at least one.
    noun = "rows"
    whole_numbers = False

    def __post_init__(self) -> None:
        self.count = len(self.frequency)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.ones((len(ids), self.count))
        weights[np.arange(len(ids)), ids] -= 1 / self.frequency[ids]
        return weights


def leave_one_out(recipe: Recipe, groups: Any) -> Weights:
    """The vectors that leave out one case of each row, or each group if the user's `groups` labels are given."""
    if groups is not None:
        return DroppedGroups(*recipe.groups(groups))
    return DroppedRows(recipe.n) if recipe.frequency is None else DroppedCases(recipe.cases.divisors)


def without_replacement(rng: np.random.Generator, frequency: np.ndarray, size: int, count: int) -> np.ndarray:
    """How many cases each row has in `count` random subsets of `size` cases, of shape (count, rows)."""
    if frequency.sum() >= _MOST_DRAWN:
        raise InputError(
            f"Cases can be drawn without replacement from under {_MOST_DRAWN:,}, and `frequency` adds up to "
            f"{frequency.sum():,.0f}. Use the default bootstrap, or leave out each case."
        )
    return rng.multivariate_hypergeometric(frequency.astype(np.int64), size, count)
