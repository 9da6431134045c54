"""Penalties whose strength depends on the weights, as scikit-learn's do.

A penalty on the mean loss grows with the total weight. A penalty on standardised columns is, on the original columns,
an L1 penalty times each column's standard deviation and an L2 penalty times its variance. There are D columns and n
rows, and the weights w have shape (..., n).
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from hoij._inputs.matrices import Matrix, centred_rows, dense, is_sparse, scaled
from hoij._linalg.embedded import Entries

# A column is constant if its variance is below this share of its mean square about its median. The variance is a
# difference of two moments, and so little is that difference's rounding error.
_CONSTANT = 1e-12
_CANCELLED = 1e-6  # If a row leaves a smaller share of a variance, subtracting it from the sums loses too many digits.


class Penalties(NamedTuple):
    """L1 and L2 strengths, or factors that multiply them.

    The last axis broadcasts against the D columns, and any other axis is that of the refits.
    """

    l1: Any
    l2: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Variances:
    """Computes each column's variance ratio: its weighted variance in a refit, over its variance at the fit."""

    deviations: Any  # Of shape (D, n): each column less a typical value, or zeros if it is not standardised.
    squares: Any  # The squares of the deviations.
    weight: Any  # Of shape (n,): the sample weights, which multiply w and add up to one.
    mean: Any  # Of shape (D,): the mean of the deviations at the fit.
    variance: Any  # Of shape (D,): the variance at the fit. It is zero where the deviations all are.
    if_constant: Any  # The ratio of a column that has no variance in a refit, and that a scaler then leaves alone.

    @classmethod
    def of(cls, x: Matrix, weight: np.ndarray, standardised: np.ndarray, if_constant: Any) -> Self:
        """Build the record for the `(n, D)` design `x`, of whose columns the mask `standardised` marks some."""
        columns = centred_rows(x.T)[0] if is_sparse(x) else (x - np.median(x, axis=0)).T
        deviations, weight = scaled(columns, standardised[:, None].astype(float)), weight / weight.sum()
        squares, mean = deviations**2, deviations @ weight
        variance = squares @ weight - mean**2
        return cls(deviations, squares, weight, mean, variance, np.where(standardised, if_constant, 1))

    def at(self, w: Any) -> Any:
        """The ratios at the weights `w`, of shape (..., D). They are in JAX if `w` is, and otherwise in NumPy."""
        weight = w * self.weight
        weight = weight / weight.sum(axis=-1, keepdims=True)
        return self._ratios(_sums(weight, self.deviations), _sums(weight, self.squares))

    def without(self, rows: np.ndarray) -> np.ndarray:
        """The `(rows, D)` ratios of the refits that each drop one of `rows`, in a time that does not grow with n."""
        own, share = dense(self.deviations[:, rows]).T, self.weight[rows, None]
        mean, square = self.mean - share * own, self.variance + self.mean**2 - share * own**2
        ratios = self._ratios(mean / (1 - share), square / (1 - share))
        cancelled = (self.variance > 0) & ~(square - mean**2 / (1 - share) > _CANCELLED * self.variance)
        for i in np.flatnonzero(cancelled.any(axis=1)):
            columns = np.flatnonzero(cancelled[i])
            ratios[i, columns] = self.of_columns(columns).at(np.arange(len(self.weight)) != rows[i])
        return ratios

    def least_without_a_row(self) -> np.ndarray:
        """A lower bound on each column's ratio, whichever one row is dropped."""
        low, high = (dense(each).ravel() for each in (self.deviations.min(axis=1), self.deviations.max(axis=1)))
        lost = np.maximum(high - self.mean, self.mean - low) ** 2 * self.weight.max() / (1 - self.weight.max())
        return np.fmax(1 - lost / self._divisor, 0)

    def slopes(self) -> np.ndarray:
        """The derivative of each ratio in each weight, at the fit, of shape (D, n)."""
        squares = (dense(self.deviations) - self.mean[:, None]) ** 2
        return self.weight * (squares - self.variance[:, None]) / self._divisor[:, None]

    def of_columns(self, columns: np.ndarray) -> Self:
        names = ("deviations", "squares", "mean", "variance", "if_constant")
        return replace(self, **{name: getattr(self, name)[columns] for name in names})

    def traceable(self) -> Self:
        """The same record in a form that a JAX program can take, with `Entries` for its sparse matrices."""
        if not is_sparse(self.deviations):
            return self
        return replace(self, deviations=Entries.of(self.deviations.T), squares=Entries.of(self.squares.T))

    @property
    def _divisor(self) -> Any:
        return self.variance + (self.variance == 0)

    def _ratios(self, mean: Any, square: Any) -> Any:
        """The ratios, from the weighted means of the deviations and of their squares."""
        variance, where = square - mean**2, jnp.where if isinstance(mean, jax.Array) else np.where
        return where(abs(variance) <= _CONSTANT * square, self.if_constant, variance / self._divisor)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Strengths:
    """Computes the factors by which a refit's weights multiply l1 and l2. Both factors are one at the fit."""

    shares: Any = None  # Of shape (n,). If given, l1 and l2 are both multiplied by `w @ shares`.
    variances: Variances | None = None  # If given, l2 is multiplied by the variance ratios, and l1 by their roots.

    @property
    def fixed(self) -> bool:
        """Whether the factors are one for all weights."""
        return self.shares is None and self.variances is None

    def at(self, w: Any) -> Penalties:
        total = np.ones((*w.shape[:-1], 1)) if self.shares is None else (w @ self.shares)[..., None]
        return _factors(total, None if self.variances is None else self.variances.at(w))

    def without(self, rows: np.ndarray) -> Penalties:
        """The factors of the refits that each drop one of `rows`."""
        total = np.ones((len(rows), 1)) if self.shares is None else 1 - self.shares[rows, None]
        return _factors(total, None if self.variances is None else self.variances.without(rows))

    def least_without_a_row(self) -> Penalties:
        """Lower bounds on the factors, whichever one row is dropped."""
        total = 1.0 if self.shares is None else 1 - self.shares.max()
        return _factors(total, None if self.variances is None else self.variances.least_without_a_row())

    def slopes(self, l1: np.ndarray, l2: np.ndarray) -> Any:
        """The derivative in each weight, at the fit, of `l1 @ factors.l1 + l2 @ factors.l2`.

        `l1` and `l2` have shape (k, D), and the result has shape (k, n), or is zero if the factors are `fixed`.
        """
        total = 0 if self.shares is None else np.outer((l1 + l2).sum(axis=1), self.shares)
        return total if self.variances is None else total + (l1 / 2 + l2) @ self.variances.slopes()

    def of_columns(self, columns: np.ndarray) -> Self:
        return replace(self, variances=self.variances and self.variances.of_columns(columns))

    def traceable(self) -> Self:
        return replace(self, variances=self.variances and self.variances.traceable())


def _factors(total: Any, ratios: Any) -> Penalties:
    """The L1 and L2 factors, from the relative total weight and any variance ratios.

    Negative weights can give a negative variance. Both factors are then negative, and so is the penalty.
    """
    return Penalties(total, total) if ratios is None else Penalties(total * _signed_root(ratios), total * ratios)


def _signed_root(values: Any) -> Any:
    return abs(values) ** 0.5 * (1 - 2 * (values < 0))


def _sums(weight: Any, columns: Any) -> Any:
    return columns.times(weight) if isinstance(columns, Entries) else weight @ columns.T
