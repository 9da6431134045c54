"""`refit`, and the result that every inference shares."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import listed, warn
from hoij._inputs.arrays import as_slice
from hoij._refit.batch import FAILED, METHODS
from hoij._refit.engine import stream
from hoij._refit.options import Options, check_memory, fits_in_memory
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._weights.sets import Given, Weights


@dataclass(frozen=True, eq=False, repr=False)
class Refits(Result):
    """Solutions for many weight vectors, each with its status.

    Attributes
    ----------
    theta : pytree
        Shaped like the fit's, with a leading axis for the refits. NaN where no refit exists. None if only a
        `statistic` or the held-out losses would fit in memory.
    error : ndarray
        The estimated error, in units of the shift that weights of that size typically cause.
    ok : ndarray of bool
        Whether `error` is at most `tol`.
    method : ndarray of str
        "series", "corrected", "solved" or "failed".
    """

    theta: Any
    error: np.ndarray
    ok: np.ndarray
    method: np.ndarray
    _flat: np.ndarray | None
    _names: tuple[str, ...]

    def _title(self) -> str:
        return f"{np.size(self.ok):,} refits, {np.count_nonzero(self.ok):,} ok"

    def _columns(self) -> dict[str, Any]:
        status = {name: np.ravel(getattr(self, name)) for name in ("error", "ok", "method")}
        values = () if self._flat is None else zip(self._names, self._flat.T, strict=False)
        return {f"theta.{name}" if name in status else name: column for name, column in values} | status

    def _shown_columns(self) -> dict[str, Any]:
        errors = [np.ravel(self.error)[np.ravel(self.method) == method] for method in METHODS]
        largest = [error.max() if len(error) else "" for error in errors]
        return {"method": METHODS, "refits": [len(error) for error in errors], "largest error": largest}

    def _summary(self) -> str:
        """One line for the results that are built on these refits."""
        counts = [f"{np.count_nonzero(self.method == method):,} {method}" for method in METHODS]
        failed = np.count_nonzero(self.method == "failed")
        inexact = np.count_nonzero(~self.ok) - failed
        notes = [f"Refits: {', '.join(counts)}{' and left out' if failed else ''}."]
        return " ".join(notes + ([f"{inexact:,} are above the tolerance."] if inexact else []))


def refit(
    fit: Fit,
    weights: Any,
    *,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Refits:
    """The solution for each weight vector, with its error estimated.

    Parameters
    ----------
    fit : Fit
    weights : array of shape (n,) or (B, n)
        Any finite reals. For one vector, the results have no leading axis.
    order : int, optional
        Return exactly the Taylor polynomial of this order. By default each refit is corrected, or solved outright,
        until it meets `tol`.
    tol : float
        The largest error that counts as `ok`: the maximum over parameters j of
        `|theta_j - exact_j| / (se_j * |w - 1| / sqrt(n))`.
    progress : bool, optional
        Show a progress bar. By default, long calls do on a terminal or in a notebook.
    batch : int, optional
        How many refits to evaluate at once. By default it is sized to memory.
    mesh : jax.sharding.Mesh, optional
        Devices to spread refits over. An axis named "rows" splits the data's rows.

    Warns
    -----
    AccuracyWarning
        Once, if any refit is not `ok`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.array([1.0, 2.0, 6.0])), 0.0)
    >>> refits = hoij.refit(fit, [[1, 1, 0], [2, 0, 1]])
    >>> refits.theta.round(3), refits.ok
    (array([1.5  , 2.667]), array([ True,  True]))
    """
    centre = centre_of(fit)
    given = Given.checked(weights, centre.recipe)
    check_memory(given.count, centre.local.size, "Pass fewer weight vectors at a time")
    refits = collect(fit, given, Options.checked(centre, order, tol, progress, batch, mesh))
    if not given.single or refits._flat is None:
        return refits
    theta = centre.layout.unravel(refits._flat[0])
    return Refits(theta, refits.error[0], refits.ok[0], refits.method[0], refits._flat, fit.names)


def collect(
    fit: Fit, weights: Weights, options: Options, use: Callable[[np.ndarray, np.ndarray], None] | None = None
) -> Refits:
    """Run the engine and warn once. `use(ids, flat theta)` sees each group of refits that exist."""
    centre: Centre = fit._centre
    count, size = weights.count, centre.raw.size
    flat = np.empty((count, size)) if fits_in_memory(count * size) else None
    error, method = np.empty(count), np.empty(count, np.int8)
    for outcome in stream(centre, weights, options):
        theta, where = centre.theta(outcome.z), as_slice(outcome.ids)
        error[where], method[where] = outcome.error, outcome.method
        if flat is not None:
            flat[where] = theta
        exists = outcome.method != FAILED
        if use is not None and exists.any():
            use(*((outcome.ids, theta) if exists.all() else (outcome.ids[exists], theta[exists])))
    ok = error <= options.tol
    if not ok.all():
        warn(" ".join(_doubts(weights, options, error, method, summarised=use is not None)))
    return Refits(None if flat is None else centre.layout.unravel(flat), error, ok, METHODS[method], flat, fit.names)


def _doubts(
    weights: Weights, options: Options, error: np.ndarray, method: np.ndarray, summarised: bool
) -> Sequence[str]:
    def named(ids: np.ndarray) -> str:
        return f"{len(ids):,} of {weights.count:,} refits ({weights.noun} {listed(weights.label(ids))})"

    doubts = []
    if len(failed := np.flatnonzero(method == FAILED)):
        doubts.append(
            f"{named(failed)} have no unique finite solution that continues from the fit, as when a factor level is "
            f"lost, a row has leverage one or the data separate. They are NaN{' and left out' * summarised}. "
            "A penalty (`l2=`), or merging rare levels, usually makes them exist."
        )
    if len(inexact := np.flatnonzero((error > options.tol) & (method != FAILED))):
        worst = f"{named(inexact)} exceed tol={options.tol:g}, with errors up to {error[inexact].max():.2g}"
        if options.order is None:
            doubts.append(f"{worst}: rounding allows no better. Raise `tol`, or centre and scale the data.")
        else:
            doubts.append(f"{worst} at order {options.order}. Omit `order` to have them corrected.")
    return doubts
