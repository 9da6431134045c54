"""The refits of a problem with bounds in which the same entries are at the same bounds as in the fit.

Those entries define the fit's *face*, on which the problem is smooth and unconstrained. So the first engine can solve
each refit there, with all its shortcuts. Such a refit is the true one if it meets the optimality conditions with room
for its error. The rest go to the active-set engine.
"""

from dataclasses import replace

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._inputs.matrices import blocks
from hoij._refit import rules
from hoij._refit.options import Options
from hoij._refit.state import Outcome
from hoij._solve.l1.support import SparseCentre
from hoij._weights.sets import Weights

_MOST_JACOBIANS = 12  # A refit that needs more has probably left the bounds, where there may be no minimum.


def repays_face(centre: SparseCentre, weights: Weights, options: Options) -> bool:
    """Whether the first engine should try the job. It compiles more, and takes a refit in far less time."""
    structure, thresholds = centre.support.structure, options.thresholds
    if structure.bounds is None or structure.l1.any() or centre.support.held.all():
        return False
    return weights.count * (thresholds.active_set_rows + structure.n * structure.size) >= thresholds.face_values


def on_face(options: Options) -> Options:
    """The options with which the first engine tries the job."""
    return replace(options, thresholds=replace(options.thresholds, work_range=(_MOST_JACOBIANS, _MOST_JACOBIANS)))


def optimal_part(centre: SparseCentre, weights: Weights, options: Options, outcome: Outcome) -> Outcome:
    """Of refits made on the fit's support alone, keep each that is accurate and also solves the whole problem."""
    support, box = centre.support, centre.support.structure.box
    held, fitted = support.held, support.place.theta
    thetas = np.where(held, fitted, centre.frame.theta(outcome.z))
    is_true = (outcome.error <= options.aim) & np.all(box.clipped(thetas) == thetas, axis=1)
    candidates = np.flatnonzero(is_true)
    by_pass = held.any() or not weights.drops_single_rows
    for part in (candidates[each] for each in blocks(len(candidates), centre.recipe.n if by_pass else 1)):
        w = weights.batch(outcome.ids[part]).astype(float) if by_pass else None
        distance = np.ones(len(part)) if w is None else np.linalg.norm(w - 1, axis=1)
        errors = ~held * outcome.error[part, None] * centre.metric.unit.at(distance)
        room = np.where(held, np.inf, np.minimum(thetas[part] - box.low, box.high - thetas[part]))
        is_true[part] = np.all(rules.has_room(room, errors), axis=1)
        if w is not None and held.any():
            slopes = support.runner.gradients(thetas[part], w)
            pushes = np.where(box.blocks(fitted, slopes), np.abs(slopes), 0)[:, held]
            is_true[part] &= np.all(rules.has_room(pushes, errors @ support.couplings), axis=1)
    ids, thetas, error, method, reason = take_rows((outcome.ids, thetas, *outcome[2:5]), np.flatnonzero(is_true))
    return Outcome(ids, thetas, error, method, reason, None, centre.embedding)
