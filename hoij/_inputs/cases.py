"""The independent observations, or *cases*, that a problem's n rows stand for.

A row is one case, unless a regression's `frequency` makes it f equal ones. Its term in the equation is then the sum of
theirs, and its weight w is their mean weight. So its influence is f times that of each case, and leaving out one case
gives it a weight of 1 - 1 / f.
"""

from typing import NamedTuple

import numpy as np

from hoij._errors import InputError

_CANCELLED = 1e-3  # A variance below this share of the sum of squares has lost digits in the subtraction.
_MOST_LISTED = 10**7  # The most cases for a method that needs them one by one.


class Cases(NamedTuple):
    n: int
    counted: slice | np.ndarray = slice(None)  # An index of the rows that count.
    frequency: np.ndarray | None = None  # Of shape (n,), with zeros in the rows that do not count.

    @property
    def total(self) -> int:
        return len(np.arange(self.n)[self.counted]) if self.frequency is None else int(self.frequency.sum())

    @property
    def divisors(self) -> np.ndarray:
        """What divides a row's value to give that of each of its cases, of shape (n,)."""
        return np.ones(self.n) if self.frequency is None else np.maximum(self.frequency, 1)

    @property
    def unit_rows(self) -> float:
        """What stands for n in the unit of error, in which weights at a distance of its root move a standard error.

        The cases' own weights would be at least the least frequency times as far from one as the rows' are. So with
        this value the unit is never looser than that of the expanded rows.
        """
        return self.n if self.frequency is None else self.total / self.frequency[self.counted].min() ** 2

    def centred(self, values: np.ndarray) -> np.ndarray:
        """The rows' `(n, k)` values, less the mean over the cases for each case. They are zero where none counts."""
        if self.frequency is not None:
            mean = values[self.counted].sum(axis=0) / self.total
            return np.where(self.frequency[:, None] > 0, values - self.frequency[:, None] * mean, 0)
        deviations = np.zeros_like(values)
        deviations[self.counted] = values[self.counted] - values[self.counted].mean(axis=0)
        return deviations

    def of_each_case(self, values: np.ndarray) -> np.ndarray:
        """From the rows' `(n, k)` values, the value of one case in each row, less the mean over all cases."""
        deviations = self.centred(values)
        return deviations if self.frequency is None else deviations / self.divisors[:, None]

    def standard_errors(self, influence: np.ndarray) -> np.ndarray:
        """The sandwich standard errors, of shape (k,), from the rows' `(n, k)` influence values."""
        if self.frequency is not None:
            return np.sqrt((1 / self.divisors) @ self.centred(influence) ** 2)
        influence = influence[self.counted]
        squares, sums = np.einsum("ij,ij->j", influence, influence), np.einsum("ij->j", influence)
        variances = squares - sums**2 / len(influence)
        # Under a strong penalty the mean can dwarf the spread, and that difference loses its digits.
        precise = np.all(variances >= _CANCELLED * squares)
        return np.sqrt(variances if precise else len(influence) * influence.var(axis=0))


def rows_of_cases(frequency: np.ndarray, purpose: str) -> np.ndarray:
    """The row of each case, in order. `purpose` names the method that needs them, for the error if they are many."""
    if frequency.sum() > _MOST_LISTED:
        raise InputError(
            f"{purpose} takes the cases one by one, and `frequency` adds up to {frequency.sum():,.0f}. Use a method "
            "that does not depend on their order, or pass `groups` to keep rows whole."
        )
    return np.repeat(np.arange(len(frequency)), frequency.astype(int))
