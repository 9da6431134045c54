"""The warning for refits that are not `ok`: each reason that applies, with a remedy that suits the problem."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hoij._errors import listed
from hoij._inputs.matrices import Matrix
from hoij._refit.options import Options
from hoij._refit.state import Reason
from hoij._solve.centre import Centre
from hoij._weights.sets import Weights

# Why a refit has no solution. Each text follows a subject such as "3 of 100 refits".
_CAUSES = {
    Reason.LOST_DIRECTION: "have no unique finite solution, since the rows that are left do not determine some "
    "direction of theta, as when a factor level is lost or a row has leverage one",
    Reason.NO_FINITE_ROOT: "have no unique finite solution, since some parameter grows without bound, as when the data "
    "separate or a transformed parameter reaches the edge of its range",
    Reason.BRANCH_ENDS: "have no unique finite solution that continues from the fit, since its branch ends on the way "
    "to their weights",
    Reason.WORK_LIMIT: "were given up at the work limit, although a solution may exist",
    Reason.NOT_FINITE: "have no solution, since the equation is not finite at their weights",
}
# The remedies for a problem with an L1 penalty or a sparse design.
_SPARSE_REMEDIES = {
    Reason.LOST_DIRECTION: "Columns that are equal in those rows tie under an L1 penalty. Drop repeated columns, merge "
    "rare levels, or add a ridge penalty.",
    Reason.NO_FINITE_ROOT: "Penalise it to keep it finite; if it is the intercept, resample within `strata`.",
    Reason.BRANCH_ENDS: "The objective is not convex with those weights. Use weights that are not negative.",
    Reason.WORK_LIMIT: "Raise `l1`, or add a ridge penalty.",
}
_MANY_ENTRIES = 10  # With fewer parameters, a rare level is the likelier cause of a lost direction.
_USE_LOCAL = (
    "If each row or group has parameters of its own, take them out of theta: give each group one row, and use "
    "`Problem.from_loss(..., local=)`. Keep their prior in the loss, since a resample would not weigh it in a penalty."
)


def named(reason: np.ndarray) -> np.ndarray:
    """An array of `Reason` codes as the words that users see, in a string type no wider than the largest code needs."""
    names = ["" if why is Reason.NONE else why.name.lower().replace("_", " ") for why in Reason]
    return np.array(names[: reason.max() + 1])[reason]


class Losses(NamedTuple):
    """What the rank-deficient refits of a call have lost, for the warning."""

    ids: np.ndarray
    missing: Matrix  # Whether each entry of theta is not identified, of shape (len(ids), len(names)).
    names: tuple[str, ...]  # The names of theta's entries.


def doubts(
    centre: Centre,
    weights: Weights,
    options: Options,
    error: np.ndarray,
    reason: np.ndarray,
    losses: Losses | None,
    *,
    fate: str,
) -> Iterator[str]:
    """Yield the warning's sentences for each reason that occurs.

    `error` and `reason` have an entry for every refit. `fate` is `Consumer.fate`, or is empty.
    """
    for why in map(Reason, np.unique(reason[reason != Reason.NONE])):
        ids = np.flatnonzero(reason == why)
        who = f"{len(ids):,} of {weights.count:,} refits ({weights.noun} {listed(weights.label(ids))})"
        if why in _CAUSES:
            kept = f"They keep the polynomial of order {options.order}."
            result = _what_is_left(ids, losses, fate) if options.order is None else kept
            is_local = why is Reason.LOST_DIRECTION and _has_local_parameters(centre, len(ids) / weights.count)
            yield f"{who} {_CAUSES[why]}. {result} {_USE_LOCAL if is_local else _remedy(centre, why)}"
            continue
        worst = f"{who} exceed tol={options.tol:g}, with errors up to {error[ids].max():.2g}"
        if why is Reason.ROUNDING:
            yield f"{worst}: rounding allows no better. Raise `tol`, or centre and scale the data."
        else:
            yield f"{worst} at order {options.order}. Omit `order` to have them corrected."


def _what_is_left(ids: np.ndarray, losses: Losses | None, fate: str) -> str:
    """Sentences that say which values of the failed refits `ids` are NaN, and whether `identified` keeps any."""
    if losses is None or not len(chosen := np.flatnonzero(np.isin(losses.ids, ids))):
        return f"They are NaN{fate}."
    count, times = len(chosen), losses.missing[chosen].sum(axis=0)
    lost = listed(losses.names[j] for j in np.flatnonzero(times)) or "only auxiliary parameters"
    if np.all(times == count):
        return f"They lose {lost}, and are NaN{fate}."
    who, rest = ("They", "") if count == len(ids) else (f"{count:,} of them", " So are the other refits.")
    return f"{who} lose {lost}. What depends on a lost direction is NaN{fate}.{rest} `identified` keeps the rest."


def _has_local_parameters(centre: Centre, share_lost: float) -> bool:
    """Whether a user's theta seems to hold the rows' own parameters: it is long, and most refits lose some of it."""
    recipe = centre.recipe
    return recipe.start is None and recipe.local is None and share_lost > 0.5 and centre.layout.size >= _MANY_ENTRIES


def _remedy(centre: Centre, why: Reason) -> str:
    penalty = centre.recipe.penalty
    if why is Reason.NOT_FINITE:
        return (
            "Look for a `log`, root or division that meets a zero or negative weight, as in `0 * log(0)`. Guard it "
            "with `jnp.where`, or use positive weights, as `scheme='bayesian'` does."
        )
    if centre.recipe.bounds is not None and why is Reason.WORK_LIMIT:
        return "The loss needs two finite derivatives, at the bounds too. Smooth any kink, or move a bound inwards."
    if centre.sparse_cause and centre.recipe.bounds is None:
        return _SPARSE_REMEDIES[why]
    if why is Reason.LOST_DIRECTION:
        return f"Merge rare levels, or add {penalty}." if penalty else "Merge rare levels."
    if why is Reason.NO_FINITE_ROOT:
        return f"Add {penalty} to keep it finite." if penalty else "Simplify the model, or merge rare levels."
    if centre.raw.minimises and not centre.descends:
        return "Fit with follow='descent' to get the minimum that a warm-started optimiser would reach."
    if why is Reason.BRANCH_ENDS:
        return "Weights nearer to one, as in the jackknife, are more likely to keep the root."
    if centre.smooth:
        return "Add a penalty, or rescale the parameters."
    return "Smooth the function's kinks, or add a penalty."
