"""Checks that an adapted problem is the one that the other library solved.

A *gap* is the difference between one of that library's coefficients and hoij's exact solution, in standard errors.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from hoij._errors import InputError, warn
from hoij._interop.dependent import Dependence
from hoij._solve.fit import Fit

_GapTest = Callable[[float], bool]  # Given a gap, whether the user's solver could have left it.

_EXACT = 1e-3  # The largest gap at which a direct solver's estimate agrees with the fit.
_CLOSED = 1e-2  # The largest gap at which an iterative solver's estimate, or a tighter fit, agrees with the fit.
_HARMLESS = 0.1  # Up to this size, a gap that a tighter fit closes is not worth a warning.
SOLVER_SPREAD = 5.0  # Two runs of a solver on one problem end within this many times each other's gap.


@dataclass(frozen=True)
class Comparison:
    """Compares other estimates with a fit, which is the exact solution of the problem as hoij has read it."""

    fit: Fit
    dependence: Dependence | None

    def gaps(self, coefficients: np.ndarray) -> np.ndarray:
        """The gap of each coefficient, as a flat array. A move between equally good solutions does not count."""
        centre, shifts = self.fit._centre, self.fit.theta - coefficients
        shifts = np.ravel(shifts if self.dependence is None else self.dependence.determined(shifts))
        with np.errstate(over="ignore"):  # A column of zeros has next to no standard error.
            return centre.sizes(centre.without_ties(shifts)[None], np.array([centre.error_distance]))[0]

    def check(
        self, theta: np.ndarray, *, iterative: bool, explains: _GapTest, tighter: Iterable[np.ndarray], causes: str
    ) -> None:
        """Raise unless the user's `theta` agrees with the fit, or is a loose solution of the same problem.

        A gap must pass two tests. First, `explains(gap)` says whether the user's solver can leave a gap of that size.
        If not, the data differ, and the error suggests the `causes`. Second, one of the library's `tighter` estimates
        from the same data must close the gap. If none does, the objective differs. `tighter` is lazy, so each estimate
        is computed only if it is needed.
        """
        gaps = self.gaps(theta)
        gap, name = gaps.max(), self.fit.names[gaps.argmax()]
        if gap <= (_CLOSED if iterative else _EXACT):
            return
        found = f"The model's coefficients are up to {gap:.2g} standard errors ({name}) from the"
        if not ((iterative and gap <= _HARMLESS) or explains(gap)):
            raise InputError(f"{found} solution of this problem, so it is not the one that was fitted. {causes}")
        if not any(self.gaps(each).max() <= _CLOSED for each in tighter):
            raise InputError(
                f"{found} solution of the problem as hoij reads it, and a tighter fit by the model's own library does "
                "not close that gap. Either the features are too ill conditioned for its solver, so centre and scale "
                "them; or it minimises something else, so state that with `hoij.models` or `hoij.Problem`."
            )
        if not gap <= _HARMLESS:
            warn(
                f"{found} exact solution, because its solver stopped early, or the features are too ill conditioned "
                "for it. The fit and its refits are the exact ones. Tighten the solver's tolerance, allow it more "
                "iterations, or centre and scale the features to make them agree."
            )
