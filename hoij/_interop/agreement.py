"""Checking that an adapted problem is the one that the other library solved."""

from collections.abc import Callable

import numpy as np

from hoij._errors import InputError, warn
from hoij._solve.fit import Fit
from hoij._solve.support import SparseCentre

_EXACT, _ITERATIVE = 1e-3, 0.1  # In standard errors.


def gaps(fit: Fit, coefficients: np.ndarray) -> np.ndarray:
    """From the exact solution, in standard errors. Where that is one of many, other values are as good."""
    centre = fit._centre
    shifts = np.ravel(fit.theta) - coefficients.ravel()
    if isinstance(centre, SparseCentre) and len(centre.undetermined):
        shifts[centre.undetermined] = shifts[centre.support.structure.free] = 0  # The intercept may move with them.
    with np.errstate(over="ignore"):  # A column of zeros has next to no standard error.
        return centre.sizes(shifts[None], np.sqrt([fit.n]))[0]


def check_agreement(
    fit: Fit, coefficients: np.ndarray, *, iterative: bool, explains: Callable[[float], bool], causes: str
) -> None:
    """`explains` says whether the other library's own solver can account for a gap of some size."""
    each = gaps(fit, coefficients)
    if each.max() <= (_ITERATIVE if iterative else _EXACT):
        return
    found = f"The model's coefficients are up to {each.max():.2g} standard errors ({fit.names[each.argmax()]}) from the"
    if not explains(each.max()):
        raise InputError(f"{found} solution of this problem, so it is not the one that was fitted. {causes}")
    if each.max() <= _ITERATIVE:
        return
    warn(
        f"{found} exact solution, because its solver stopped early or rounded. The fit and its refits are the exact "
        "ones. Tighten the solver's tolerance, allow it more iterations, or scale the features to make them agree."
    )
