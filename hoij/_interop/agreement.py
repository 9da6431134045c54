"""Checking that an adapted problem is the one that the other library solved."""

import numpy as np

from hoij._errors import InputError, warn
from hoij._solve.fit import Fit

_EXACT, _ITERATIVE = 1e-3, 0.1  # In standard errors.


def check_agreement(fit: Fit, coefficients: np.ndarray, *, iterative: bool, stopped_early: bool, causes: str) -> None:
    """`stopped_early` says that the other library's own stopping rule can account for a gap."""
    unit = fit._centre.scale.unit(np.sqrt([fit.n]))[0, : coefficients.size]
    gaps = np.abs(np.ravel(fit.theta) - coefficients.ravel()) / unit
    if gaps.max() <= (_ITERATIVE if iterative else _EXACT):
        return
    found = f"The model's coefficients are up to {gaps.max():.2g} standard errors ({fit.names[gaps.argmax()]}) from the"
    if not stopped_early:
        raise InputError(f"{found} solution of this problem, so it is not the one that was fitted. {causes}")
    warn(
        f"{found} exact solution, because its solver stopped early. The fit and its refits are the exact ones. "
        "Tighten the solver's tolerance, allow it more iterations, or scale the features to make them agree."
    )
