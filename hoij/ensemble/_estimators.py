"""The variance estimators of Peng, Mentch and Stefanski (2021). Equation numbers refer to that paper.

An ensemble averages B base estimates, each from a resample of k of the n rows. The *counts*, of shape (B, n), say how
often each row is in each resample. Each estimator is a quadratic form in the centred base estimates `s`, of shape `(B,
outputs)`, and the form depends on the counts alone. It is built once, on whichever of the B and n axes is shorter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, TypeAlias, get_args

import numpy as np

from hoij._errors import InputError

Form: TypeAlias = Callable[[np.ndarray], np.ndarray]  # It maps `s` to a value for each output.
SubsampleMethod: TypeAlias = Literal["pseudo_ij_mc", "pseudo_ij", "ij_u", "pseudo_ij_2"]
Method: TypeAlias = Literal["ij_mc", "ij_whe", "ij", "jackknife", "ols", SubsampleMethod]

_KERNEL_ROWS = 512  # The rows of a (B, B) matrix that `_second_order` holds at once, which bounds its memory.
_DEPENDENT = 1e-10  # A singular value of the centred counts below this share of the largest is rounding error.


@dataclass(frozen=True)
class Estimator:
    """The variance estimate `factor * form(s)`.

    The form adds up the squared covariances of `s` with some variables, such as each row's count.
    """

    form: Form
    factor: float
    spreads: tuple[float, float]  # The sum of those variables' variances, and the sum of the squared variances.
    corrected: bool  # Whether the form removes its Monte Carlo bias, which is `spreads[0] * var(s) / B`.


class Resamples:
    """The in-bag counts, of shape (B, n), and the estimators that they define."""

    def __init__(self, counts: np.ndarray) -> None:
        self.counts = counts
        self.count, self.n = counts.shape
        self.size = int(counts[0].sum())  # k, if every resample has the size of the first.
        # Whether the resamples are subsamples of one size, drawn without replacement.
        self.subsampled = bool(counts.max() == 1 and np.all(counts.sum(axis=1) == self.size) and 1 < self.size < self.n)

    @cached_property
    def centred(self) -> np.ndarray:
        return self.counts - self.counts.mean(axis=0)

    def estimator(self, method: Method) -> Estimator:
        B, n, k = self.count, self.n, self.size
        if method in get_args(SubsampleMethod) and not self.subsampled:
            raise InputError(
                f"method={method!r} is for subsamples of one size drawn without replacement, and these are not. "
                "Omit `method`, or use 'ij_mc'."
            )
        if method == "pseudo_ij_2":
            pairs, spread = n * (n - 1) / 2, (k / n * (1 - k / n)) ** 2
            return Estimator(self._second_order, 1.0, (pairs * spread, pairs * spread**2), False)
        variances = np.einsum("bj,bj->j", self.centred, self.centred) / (B - 1)
        factor = 1.0
        if method == "ij_u":
            # Theorem 3. Its alpha equals its beta: as printed, a sign differs, and the estimate would change if a
            # constant were added to s.
            factor = (1 + np.mean(np.arange(k) / (n - np.arange(k)))) ** 2
        elif method in ("pseudo_ij", "pseudo_ij_mc"):
            factor = (n / (n - k)) ** 2  # Eq. 51
        spreads = (float(variances.sum()), float(variances @ variances))
        return Estimator(self._form(method, spreads[0]), factor, spreads, method.endswith(("_mc", "_whe")))

    def _form(self, method: Method, spread: float) -> Form:
        """The quadratic form of a first-order method. `spread` is the sum of the variances of the rows' counts."""
        B = self.count
        if method == "ols":  # Eq. 23, third line
            basis, values, _ = np.linalg.svd(self.centred, full_matrices=False)
            basis = basis[:, values > _DEPENDENT * values[0]]
            if basis.shape[1] >= B - 1:
                raise InputError(
                    f"Least squares on {self.n:,} counts fits {B:,} base estimates exactly, and so says nothing. "
                    "Use many more resamples than rows, or method='ij_mc'."
                )
            return _sum_of_squares(basis / np.sqrt(B))
        if method in ("jackknife", "ij_u"):  # The sum of (e_j - s_0)^2, by Eq. 22
            totals = self.counts.sum(axis=0)
            share = self.size / self.n if method == "ij_u" else 1
            return _sum_of_squares(share * self.centred / np.where(totals > 0, totals, 1))
        if method == "pseudo_ij":  # Eqs. 52 and 53, with s centred
            return _sum_of_squares(self.counts / B)
        ij = _sum_of_squares(self.centred / (B - 1))  # Eq. 23, first line
        if method == "ij":
            return ij
        if method == "ij_whe":  # Eq. 27, with the counts' own variance, which is about n for a bootstrap
            return lambda s: ij(s) - spread * np.sum(s**2, axis=0) / (B - 1) / B
        lengths = np.einsum("bj,bj->b", self.centred, self.centred)

        def corrected(s: np.ndarray) -> np.ndarray:  # Eq. 26
            plain = ij(s)
            return plain - (lengths @ s**2 - (B - 1) ** 2 * plain / B) / (B - 1) / B

        return corrected

    def _second_order(self, s: np.ndarray) -> np.ndarray:
        """Eq. 107: the sum over pairs of rows, by way of products of resamples so that no n x n array is needed."""
        shifted = self.counts - (self.size - 1) / (self.n - 1)  # As in Eq. 108; Proposition 2 prints k / n.
        squares, total = shifted**2, np.zeros(s.shape[1])
        for start in range(0, self.count, _KERNEL_ROWS):
            part = slice(start, start + _KERNEL_ROWS)
            kernel = (shifted[part] @ shifted.T) ** 2 - squares[part] @ squares.T
            total += np.einsum("bk,bk->k", s[part], kernel @ s)
        return total / (2 * self.count**2)


def _sum_of_squares(columns: np.ndarray) -> Form:
    """The function `|columns.T @ s|^2`, for each output."""
    if len(columns) >= columns.shape[1]:
        return lambda s: np.sum((columns.T @ s) ** 2, axis=0)
    gram = columns @ columns.T
    return lambda s: np.einsum("bk,bk->k", s, gram @ s)
