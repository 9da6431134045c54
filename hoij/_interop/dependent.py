"""Columns that depend on each other exactly, such as a dummy for every level or for a level that no row has.

With no penalty, theta is then not unique. Other libraries return one of the solutions, and no prediction depends on
which. An adapter *pins* theta to that library's choice in the undetermined directions, in the fit and in every refit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import Matrix, dense, with_ones

# The first three constants are singular values of the design, with its columns scaled to length one.
_REGULAR = 1e-5  # One Cholesky factorization of the Gram matrix shows if all exceed this, as they usually do.
_SMALL = 1e-2  # The Gram matrix finds the directions below this, and the design itself then measures them.
_DEPENDENT = 1e-13  # A singular value below this times sqrt(n) is rounding error, and counts as zero.
# The factor by which all other singular values must exceed that rounding level. If one does not, the columns are only
# ill conditioned, as high powers are.
_CLEAR = 1e3


class Dependence(NamedTuple):
    """The k directions in which the data leave p coefficients undetermined. Both arrays have shape (k, p)."""

    null: np.ndarray  # The moves of theta that change no row's linear predictor.
    directions: np.ndarray  # `theta @ directions.T` is what is pinned. Any intercept's column is zero.

    @classmethod
    def of(cls, x: Matrix, weight: np.ndarray, *, intercept: bool) -> "Dependence | None":
        """Find the dependence among the columns of `x` in the rows that have weight, or None if there is none.

        `x` has no column for the `intercept`. None is also returned if `x` is too wide to examine, or is not finite.
        """
        x = x if weight.all() else x[weight != 0]
        n = x.shape[0]
        if not 0 < x.shape[1] < min(n, MAX_PARAMETERS):
            return None
        x = with_ones(x) if intercept else x
        with np.errstate(all="ignore"):
            gram = dense(x.T @ x)
        if not np.isfinite(gram).all():  # It is for the model to refuse these.
            return None
        lengths = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1))
        gram = gram / lengths / lengths[:, None]
        if not linalg.lapack.dpotrf(gram - _REGULAR**2 * np.eye(len(gram)))[1]:
            return None
        candidates = linalg.eigh(gram, subset_by_value=(-np.inf, _SMALL**2))[1].T / lengths
        _, values, vectors = linalg.svd(np.linalg.qr(x @ candidates.T, mode="r"))
        rounding = _DEPENDENT * np.sqrt(n)
        if values.min() > rounding or np.any((values > rounding) & (values < _CLEAR * rounding)):
            return None
        null = vectors[values <= rounding] @ candidates
        # Each direction gets about the curvature that the rows give its columns.
        directions = np.pad(np.linalg.qr(null[:, intercept:].T)[0].T, ((0, 0), (int(intercept), 0)))
        sizes = np.linalg.norm(directions * lengths, axis=1) * np.sqrt(np.abs(weight).sum() / n)
        return cls(null, directions * sizes[:, None])

    def pinned_at(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The directions and values with which `adaptations.held_in_place` pins the fit at `theta`.

        `theta` has shape (p,), or a row of that length for each class.
        """
        return self.directions, np.atleast_2d(theta) @ self.directions.T

    def determined(self, shift: np.ndarray) -> np.ndarray:
        """The shift of theta that changes the predictions as `shift` does, but leaves what is pinned as it is."""
        along = np.linalg.solve(self.directions @ self.null.T, self.directions @ shift.T)
        return shift - along.T @ self.null
