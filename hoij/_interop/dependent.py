"""Columns that depend on each other exactly, such as a dummy for every level or for a level that no row has.

With no penalty, theta is then not unique. Other libraries return one of the solutions, and no prediction depends on
which. An adapter *pins* theta to that library's choice in the undetermined directions, in the fit and in every refit.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import Matrix, dense, with_ones

# These are singular values of columns that have length one.
_REGULAR = 1e-5  # One Cholesky factorization of their Gram matrix shows that all are larger, as they usually are.
_SMALL = 1e-2  # If not, that matrix finds the directions below this, and the columns themselves then measure those.
_DEPENDENT = 1e-13  # Times the root of the number of rows. A smaller singular value is rounding.
_CLEAR = 1e3  # If another is within this factor of that, the columns are only ill conditioned, as high powers are.


class Dependence(NamedTuple):
    """Each array has a row for each undetermined direction, and a column for each coefficient."""

    null: np.ndarray  # The moves of theta that change no row's linear predictor.
    directions: np.ndarray  # `theta @ directions.T` is what is pinned. It leaves out any intercept.

    @classmethod
    def of(cls, x: Matrix, weight: np.ndarray, *, intercept: bool) -> "Dependence | None":
        """Among the rows that have weight. `x` has no column for the `intercept`. None if theta is determined."""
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
        """The arguments of `held_in_place`. `theta` may have a row for each class."""
        return self.directions, np.atleast_2d(theta) @ self.directions.T

    def determined(self, shift: np.ndarray) -> np.ndarray:
        """The shift of theta that changes the predictions as this one does, and leaves what is pinned as it is."""
        along = np.linalg.solve(self.directions @ self.null.T, self.directions @ shift.T)
        return shift - along.T @ self.null
