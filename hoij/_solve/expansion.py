"""From a start to the point that the series expands about: the root, its whitened coordinates, and the unit of error.

G is the estimating equation at unit weights, H its Jacobian at the root, n the number of rows and D that of parameters.
The rows' *influence* values are the `(n, D)` derivatives of theta in the weights. A *bootstrap shift* is the
first-order change of theta in a random resample, which is about one standard error.
"""

from collections.abc import Sequence

import numpy as np
from jax.sharding import Mesh

from hoij._errors import FitError, listed, warn
from hoij._inputs.layout import flatten
from hoij._linalg.dense import DenseFrame
from hoij._linalg.equilibrated import Inverse, factorize
from hoij._problem.recipe import Recipe
from hoij._problem.structure import Structure
from hoij._problem.tracing import differentiating
from hoij._solve.scores import scores
from hoij._solve.search.diagnose import FLAT_MINIMUM, no_root, not_determined, not_finite, not_smooth
from hoij._solve.search.locate import locate
from hoij._solve.search.point import Evaluator, Point
from hoij._solve.search.root import Search
from hoij._solve.search.whitening import dependent_parameters, design_condition
from hoij._solve.unit import Metric, standard_errors

ILL_CONDITIONED = 1e7  # The condition number beyond which H has lost half of its digits.
_PROBE = 1e-4  # The length of a probe, which is a step that tests G for smoothness, in bootstrap shifts.
# Over a probe, G must change as H predicts, to within this share of the step plus so many times theta's rounding.
_PROBE_MISS, _PROBE_NOISE = 0.4, 100
_SHORTER_PROBES = (1, 1e-1, 1e-2, 1e-3, 1e-4)  # The shares of `_PROBE` that are tried if the test fails.
_LEAST_PROBE = 500  # The shortest probe, as a multiple of theta's rounding. Any G would pass with a shorter one.


def expand(
    recipe: Recipe, structure: Structure, start: np.ndarray, names: Sequence[str], mesh: Mesh | None
) -> tuple[Metric, float]:
    """Find the root, and return the fit's metric and the condition number of H. Raise `FitError` if there is none.

    `start` includes any auxiliary parameters. `names` label the parameters in messages.
    """
    with differentiating():
        evaluator = Evaluator(structure, mesh)
        evaluator.precompile(start)
        first = Point(evaluator, start)
    search = locate(first, lambda: _default_start(recipe, structure), trusted=recipe.start is not None)
    if search is None:
        raise not_finite(first)
    if not search.found or search.factor is None:
        raise no_root(search, names, recipe)
    point, factor, evaluator = search.point, search.factor, search.point.evaluator
    last_step, rounding = remaining_error(search)
    z = point.z - factor.solve(point.residual)
    row_scores = scores(evaluator.structure, evaluator.runner, z)
    influence = factor.solve(row_scores)
    influence *= -1
    if not np.isfinite(influence).all():
        rows = listed(np.flatnonzero(~np.isfinite(influence).all(axis=1)))
        raise FitError(f"The derivative in the weights of rows {rows} is not finite. Make G smooth in `w` at 1.")
    frame = evaluator.composed(factor.frame(z, influence))
    influence, condition = evaluator.shift(influence), factor.condition
    if evaluator.frame is not None:  # The search had to whiten H, and so has already formed it in a frame.
        condition = design_condition(point) ** 2
    elif condition > ILL_CONDITIONED:
        frame = _refined(structure, frame, mesh)
        influence = -frame.solve(row_scores)
    metric = Metric.of(frame, standard_errors(influence[recipe.counted]), rounding, last_step, recipe.n)
    # On the way to infinity, a gradient can round to zero and pass for a root.
    ran_away = search.runaway is not None
    if ran_away or not recipe.analytic:
        nonsmooth = _nonsmooth_parameters(evaluator, factor, z, influence, metric, shortens=not ran_away)
        if len(nonsmooth):
            if ran_away:
                raise no_root(search, names, recipe)
            moved = listed(names[i] for i in nonsmooth if i < len(names))
            raise not_determined(moved, recipe) if evaluator.smooth else not_smooth(moved)
        if not evaluator.smooth and (beside := _singular_beside(evaluator, z, influence)) is not None:
            flat = listed(names[i] for i in dependent_parameters(beside) if i < len(names))
            warn(f"The solution may not be unique: beside it, G does not change as {flat} move. {FLAT_MINIMUM}")
    return metric, condition


def remaining_error(search: Search) -> tuple[np.ndarray, np.ndarray]:
    """The error of a root that `search` has found, in two parts, each of shape (D,).

    The first is the Newton step that is still to be subtracted from theta. The second is about what rounding adds.
    """
    point, factor, frame = search.point, search.factor, search.point.evaluator.frame
    assert factor is not None
    last_step, rounding = point.evaluator.shift(factor.solve(point.residual)), point.rounding(factor)
    return last_step, (rounding if frame is None else frame.most_shift(rounding))


def _default_start(recipe: Recipe, structure: Structure) -> np.ndarray | None:
    """The problem's own start, or else zero. It is None if there is no start for `recipe.prepare` to complete."""
    if recipe.start is None:
        return np.zeros(structure.size) if recipe.prepare is None else None
    start = flatten(recipe.start, "start")[0]
    return start if recipe.prepare is None else recipe.prepare(start, structure)


def _refined(structure: Structure, frame: DenseFrame, mesh: Mesh | None) -> DenseFrame:
    """A more accurate frame for an ill-conditioned H.

    Forming H squares the conditioning of the data. Forming it again in the coordinates of `frame` recovers those
    digits.
    """
    zero = np.zeros(structure.size)
    jacobian = Point(Evaluator(structure, mesh, frame), zero).jacobian
    if not structure.minimises:
        return frame.composed(DenseFrame(zero, np.eye(structure.size), np.linalg.inv(jacobian)))
    factor = factorize(jacobian)
    return frame.composed(factor.frame(zero)) if factor is not None and factor.is_positive() else frame


def _singular_beside(evaluator: Evaluator, z: np.ndarray, influence: np.ndarray) -> Point | None:
    """A point with a singular H beside the root `z`, if that is on the kink at which a flat stretch of roots begins."""
    # Random signs would not do: the two rows that balance there have opposite influence, and would often cancel.
    move = evaluator.move(_PROBE * np.random.default_rng(0).normal(size=len(influence)) @ influence)
    points = (Point(evaluator, z + side * move) for side in (1, -1))
    return next((point for point in points if point.finite and factorize(point.jacobian) is None), None)


def _nonsmooth_parameters(
    evaluator: Evaluator, factor: Inverse, z: np.ndarray, influence: np.ndarray, metric: Metric, *, shortens: bool
) -> np.ndarray:
    """The indices of the parameters in which a tiny step either way from the root does not change G as H predicts.

    `z` is the root, as a position of `evaluator`, and `factor` is H's there. With `shortens`, shorter steps are tried
    too. They pass where G only bends sharply, as it does in a curved valley, but not where it has a kink or its change
    is only rounding.
    """
    rng = np.random.default_rng(0)
    typical = _PROBE * (rng.choice([-1.0, 1.0], len(influence)) @ influence)
    # The parameters that the rows do not move are stepped by their least unit.
    least = np.where(metric.unit.per_distance < metric.unit.least, metric.unit.least, 0)
    unit = metric.unit.at(np.sqrt(len(influence)))

    def error(shift: np.ndarray) -> np.ndarray:
        """How far the shift that H infers from G is from the true `shift` of theta, beyond rounding."""
        residual = Point(evaluator, z + evaluator.move(shift)).residual
        return np.abs(evaluator.shift(factor.solve(residual)) - shift) - _PROBE_NOISE * metric.noise

    def missed(step: np.ndarray) -> np.ndarray:
        return ~(np.maximum(error(step), error(-step)) / unit <= _PROBE_MISS * np.max(np.abs(step) / unit))

    nonsmooth = missed(typical + least)
    # A step in whitened coordinates keeps to a valley's floor, where one in each parameter climbs its wall.
    step = typical + np.max(least / metric.reach) * metric.frame.shift(rng.choice([-1, 1], len(z)))
    for share in _SHORTER_PROBES if shortens and nonsmooth.any() else ():
        if np.any(share * np.abs(step) > _LEAST_PROBE * metric.noise) and not missed(share * step).any():
            return np.empty(0, int)
    return np.flatnonzero(nonsmooth)
