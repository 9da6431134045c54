"""Fitting a `Sparse` objective, and saying why it has no minimum, or more than one.

A *lost* direction is one in which the minimum is undetermined. The fit has a *tie* if it is one of many minima with the
same objective, as when two penalised columns are equal.
"""

from collections.abc import Sequence

import numpy as np

from hoij._errors import FitError, InputError, listed
from hoij._inputs.layout import flatten
from hoij._inputs.limits import MAX_PARAMETERS, check_parameters
from hoij._inputs.penalties import INFINITE_L1
from hoij._linalg.embedded import Columns
from hoij._problem.recipe import Recipe
from hoij._problem.sparse import Sparse
from hoij._problem.sparse_runner import Place, SparseRunner
from hoij._problem.tracing import differentiating
from hoij._solve.l1.proximal import Descent, Step, TooManyColumns
from hoij._solve.l1.support import Support

_MAX_STEPS = 400  # Newton's method needs a few dozen, and damped steps across a flat loss the rest.
_FLAT = 1e-14  # The most curvature along a tie, where it is all rounding. One coefficient has a curvature of one.
# The least entry of a unit direction for its coefficient to take part in it. A smaller entry is rounding, or the other
# coefficients' pull on one that runs away.
_TAKES_PART = 1e-5


def find_support(
    recipe: Recipe, structure: Sparse, start: np.ndarray, names: Sequence[str], descends: bool
) -> tuple[Support, np.ndarray | None]:
    """Minimise the objective from `start`. Return the minimum, and a move among tied minima (`Centre.tie`) or None.

    `names` label the coefficients in error messages. `descends` says that the user chose `follow="descent"`, which
    allows a loss that is not convex.
    """
    free = int(structure.free.sum())
    if free == structure.size:  # Only a plain sum over rows can be padded.
        subject = f"The model has {free:,} coefficients, and class weights or a penalty that change with each refit"
        check_parameters(free, subject, "Use fewer features, or pass fixed weights as `sample_weight`")
    check_parameters(free, f"{free:,} coefficients have no L1 penalty", "Give more of them one, or use fewer features")
    runner = SparseRunner(structure)
    descent = Descent(runner, np.zeros(structure.size), may_curve_down=True)
    first = _first_place(recipe, runner, start, descends)
    try:
        step = next((step for step in descent.steps(first, _MAX_STEPS) if step.at_rounding), None)
    except TooManyColumns:
        raise InputError(
            f"At this `l1`, the coefficients that are not zero outgrow the {MAX_PARAMETERS:,} that hoij can factorize. "
            "Raise `l1`, or use fewer features."
        ) from None
    if not (structure.convex or descends) and (descent.curved_down or _curves_down(step)):
        raise InputError(
            "The loss is not convex, so with `l1` or a sparse `X` there is no telling which minimum a refit should be. "
            "Use a convex loss, or fit with follow='descent' for the one that descent from the fit reaches."
        )
    if step is None and structure.bounds is not None:
        raise FitError(
            "The search for a minimum within the bounds did not converge. The loss needs two finite derivatives there, "
            "and at any bound that it reaches. Smooth any kink, move such a bound inwards, or pass another `init`."
        )
    if step is None:
        raise FitError(
            "The search for the minimum did not converge. With `l1` or a sparse `X`, the loss must be convex, with a "
            "derivative everywhere and curvature in many rows. Smooth any kink in it, scale the response, or add a "
            "ridge penalty."
        )
    if not len(step.lost):
        return Support(runner, step.place.theta, recipe.cases), None
    theta, left = _on_independent_columns(step, structure)
    if len(left) or not _is_flat(runner, step, theta):
        lost = step._replace(lost=left if len(left) else step.lost)
        moved = listed(names[j] for j in np.flatnonzero(_tie(lost, structure)).tolist())
        if descent.runs_away(first, lost):
            raise FitError(
                f"There is no finite minimum: {moved} can grow without bound, as when a coefficient with no penalty "
                "separates the data. Penalise it, or drop its column."
            )
        raise FitError(
            f"The fit is not unique to working precision: the columns of {moved} are linearly dependent, or nearly so, "
            "and no penalty tells them apart. Centre them, drop one of them, or give them a larger ridge penalty."
        )
    return Support(runner, theta, recipe.cases), _tie(step, structure)


def _first_place(recipe: Recipe, runner: SparseRunner, start: np.ndarray, descends: bool) -> Place:
    """The given start or the problem's own, whichever has the lower objective. With `descends`, the given one is
    preferred, since there may be several minima.
    """
    structure, ones = runner.structure, np.ones(runner.structure.n)
    default = np.zeros(structure.size) if recipe.start is None else flatten(recipe.start, "start")[0]
    start, default = structure.box.clipped(np.array([np.where(structure.l1 < INFINITE_L1, start, 0), default]))
    nonzero, start_decides = int(np.count_nonzero(start)), descends and not structure.convex
    if start_decides:
        check_parameters(nonzero, f"Descent starts at `init`, with {nonzero:,} nonzero entries", "Set more to zero")
    usable = start_decides or nonzero <= MAX_PARAMETERS // 2  # A start that fills the working set is slower than none.
    starts = [start, default] if usable and not np.array_equal(start, default) else [default]
    with differentiating():
        places = [runner.at(structure.uncentred(np.arange(structure.size), each, -1), ones) for each in starts]
    if not (finite := [place for place in places if place.finite]):
        raise FitError(
            "The loss or its gradient is not finite at the start. Pass an `init` at which it is, and look for a `log`, "
            "`sqrt` or division out of range."
        )
    return finite[0] if descends else min(finite, key=lambda place: place.value)


def _tie(step: Step, structure: Sparse) -> np.ndarray:
    """One move of the user's flat theta that mixes all the lost directions. It is zero where none of them reaches."""
    mix = np.random.default_rng(0).uniform(1, 2, len(step.lost)) @ step.lost
    move = structure.uncentred(step.columns, np.where(np.abs(mix) > _TAKES_PART, mix, 0) / step.scale)
    return Columns(step.columns, structure.size).full(np.where(np.abs(move * step.scale) > _TAKES_PART, move, 0))


def _is_flat(runner: SparseRunner, step: Step, theta: np.ndarray) -> bool:
    """Whether `theta` is a minimum too. The Hessian cannot tell dependent columns from those that nearly are."""
    move = (theta - step.place.theta)[step.columns] * step.scale
    bend = (runner.at(theta, step.place.w).gradient - step.place.gradient)[step.columns] / step.scale
    length = np.linalg.norm(move)
    return bool(move @ bend <= _FLAT * length * (length + np.linalg.norm(step.model.theta)))


def _curves_down(step: Step | None) -> bool:
    """Whether some row's loss has negative curvature at the end of the step."""
    curvatures = None if step is None else step.place.loss.curvatures
    return curvatures is not None and bool(curvatures.min() < 0)


def _on_independent_columns(step: Step, structure: Sparse) -> tuple[np.ndarray, np.ndarray]:
    """A minimum with as few coefficients as the penalty allows, and the directions that are undetermined even there.

    The objective is flat along each undetermined direction, until some penalised coefficient reaches zero.
    """
    theta, penalised = step.model.theta.copy(), ~structure.free[step.columns]
    directions, left = list(step.model._replace(gradient=0 * theta).undetermined()), []
    while directions:
        direction = directions.pop()
        movable = np.flatnonzero(penalised & (np.abs(direction) > _TAKES_PART * np.abs(direction).max()))
        if not len(movable):
            left.append(direction / np.linalg.norm(direction))
            continue
        j = movable[np.argmin(np.abs(theta[movable] / direction[movable]))]
        theta -= theta[j] / direction[j] * direction
        directions = [other - other[j] / direction[j] * direction for other in directions]
        theta[j], penalised[j] = 0, False
    theta[~penalised & ~structure.free[step.columns]] = 0
    whole = np.zeros(structure.size)
    whole[step.columns] = theta / step.scale
    return whole, np.array(left)
