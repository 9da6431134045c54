"""From a start to the point that the series expands about: the root, its whitened coordinates, and the unit of error.

G is the estimating equation at unit weights, H its Jacobian at the root, n the number of rows and D that of parameters.
The rows' *influence* values are the `(n, D)` derivatives of theta in the weights. A *bootstrap shift* is the
first-order change of theta in a random resample, which is about one standard error.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from jax.sharding import Mesh

from hoij._errors import FitError, InputError, listed, warn
from hoij._inputs.layout import flatten
from hoij._inputs.limits import MAX_PARAMETERS, check_parameters, fits_in_memory
from hoij._linalg.block_inverse import BlockInverse
from hoij._linalg.dense import DenseFrame
from hoij._linalg.equilibrated import EPS, Inverse, factorize
from hoij._linalg.interface import Factor, Frame
from hoij._problem.indexed import Indexed, with_indices
from hoij._problem.recipe import Recipe
from hoij._problem.structure import Structure
from hoij._problem.tracing import NO_DERIVATIVE, differentiating
from hoij._solve.scores import scores
from hoij._solve.search.approach import without_hessians
from hoij._solve.search.diagnose import FLAT_MINIMUM, no_root, not_determined, not_finite, not_smooth
from hoij._solve.search.locate import locate
from hoij._solve.search.point import Evaluator, Point
from hoij._solve.search.root import Search, is_indefinite
from hoij._solve.search.whitening import dependent_parameters, design_condition
from hoij._solve.unit import Metric

FirstTerm: TypeAlias = Callable[[np.ndarray], np.ndarray]  # From w - 1 to the first-order shift of theta.

_HELD_HESSIANS = 5  # The most arrays of the size of H that a fit from the rows' indices holds at once.
ILL_CONDITIONED = 1e7  # The condition number beyond which H has lost half of its digits.
_PROBE = 1e-4  # The length of a probe, which is a step that tests G for smoothness, in bootstrap shifts.
# Over a probe, G must change as H predicts, to within this share of the step plus so many times theta's rounding.
_PROBE_MISS, _PROBE_NOISE = 0.4, 100
_SHORTER_PROBES = (1, 1e-1, 1e-2, 1e-3, 1e-4)  # The shares of `_PROBE` that are tried if the test fails.
_LEAST_PROBE = 500  # The shortest probe, as a multiple of theta's rounding. Any G would pass with a shorter one.
_OFFSET = 1e-3  # The farthest that the objective's values may put its minimum from the root, in bootstrap shifts.


class Expansion(NamedTuple):
    """A root, with what its refits need."""

    structure: Structure  # The equation in theta, in the form in which it was solved.
    metric: Metric
    condition: float  # The condition number of the equilibrated H.


def expand(
    recipe: Recipe, structure: Structure, start: np.ndarray, names: Sequence[str], mesh: Mesh | None
) -> Expansion:
    """Find the root, or raise `FitError`. `start` includes any auxiliary parameters, and `names` are for messages.

    If the rows' indices can be read, H is formed from them. A dense H that is formed by differentiation is slower, but
    has more remedies for a hard search and more digits. So it takes over where it is needed, if there is room for it.
    """
    indexed = None
    with suppress(*NO_DERIVATIVE):  # A loss that cannot be read is differentiated, and any error is explained then.
        indexed = with_indices(structure, start)
    if not recipe.wide:
        _check_size(indexed, len(names))
    solve = partial(_solved, recipe, names=names, mesh=mesh)

    def if_easy(start: np.ndarray) -> tuple[Expansion, str] | None:
        with suppress(FitError):
            if indexed is not None and (found := solve(indexed, start))[0].condition <= ILL_CONDITIONED:
                return found
        return None

    found = solve(indexed, start) if indexed is not None and structure.size > MAX_PARAMETERS else if_easy(start)
    if found is None:
        found = solve(structure, start)
        if found[0].condition <= ILL_CONDITIONED:  # Only the way to the root was hard.
            found = if_easy(found[0].metric.frame.origin) or found
    if recipe.mirrors is not None:
        origin, reach = found[0].metric.frame.origin, found[0].metric.reach
        if not np.array_equal(canonical := recipe.mirrors.canonical(origin, reach), origin):
            found = solve(found[0].structure, canonical)
    expansion, doubt = found
    if doubt:
        warn(doubt)
    return expansion


def _check_size(indexed: Indexed | None, size: int) -> None:
    """Raise unless there is room for the Hessian of `size` parameters."""
    fewer = (
        "Hold some parameters fixed (for a network, all but the last layers), use fewer features, or state a row's own "
        "parameters as `local=`"
    )
    if indexed is None:
        linear = "With `from_loss` there may be more, if each row reads theta only through a few entries or products"
        check_parameters(size, f"theta has {size:,} entries", f"{fewer}. {linear}, as in `theta[group]` or `x @ theta`")
    elif not fits_in_memory(_HELD_HESSIANS * indexed.jacobian_entries // 4):  # That test allows for four copies.
        raise InputError(
            f"Of theta's {size:,} entries, the rows or the penalty tie {len(indexed.pattern.shared):,} together, and "
            f"fitting them needs about {8 * _HELD_HESSIANS * indexed.jacobian_entries / 2**30:,.0f} GB, more than this "
            f"process may use. {fewer}. A group's own parameters cost little, if the penalty is smooth and does not "
            "couple them with other groups'."
        )


def _solved(
    recipe: Recipe, structure: Structure, start: np.ndarray, *, names: Sequence[str], mesh: Mesh | None
) -> tuple[Expansion, str]:
    """The root of this form of the equation, and the text of any warning about it."""
    search = _root(recipe, structure, start, names, mesh)
    evaluator, factor = search.point.evaluator, search.factor
    assert factor is not None
    last_step, rounding = remaining_error(search)
    z = search.point.z - factor.solve(search.point.residual)
    linearised = (_by_scores if evaluator.dense else _by_indices)(recipe, search, z)
    errors = linearised.standard_errors
    # An entry that has no influence may still leave zero, so it needs a unit.
    if (mirrors := recipe.mirrors) is not None:
        frame = linearised.frame
        errors = np.where(mirrors.vanished(frame.origin), mirrors.errors_at_zero(frame.reach), errors)
    # From the indices, a standard error is exactly zero only if no row's score reaches the parameter.
    apart = (errors == 0) & (structure.reads_indices and errors.any())
    metric = Metric.of(linearised.frame, errors, rounding, last_step, recipe.cases.unit_rows, apart=apart)
    expansion = Expansion(structure, metric, linearised.condition)
    # On the way to infinity, a gradient can round to zero and pass for a root.
    ran_away = search.runaway is not None
    if recipe.analytic and not ran_away:
        return expansion, ""
    nonsmooth = _nonsmooth_parameters(evaluator, factor, z, linearised.first_term, metric, shortens=not ran_away)
    if len(nonsmooth):
        if ran_away:
            raise no_root(search, names, recipe)
        moved = listed(names[i] for i in nonsmooth if i < len(names))
        raise not_determined(moved, recipe) if evaluator.smooth else not_smooth(moved)
    if not evaluator.smooth and structure.minimises and _slopes_at_root(evaluator, z, linearised.first_term, metric):
        raise FitError(
            "The objective still falls where its gradient is zero, so JAX's derivative is not the true one. Look for a "
            "value that theta reaches only through comparisons, as in a bisection, or through `stop_gradient`. Find "
            "a root with `jax.lax.custom_root` or optimistix, which give its derivative."
        )
    if not evaluator.smooth and (beside := _singular_beside(evaluator, z, linearised.first_term)) is not None:
        flat = listed(names[i] for i in dependent_parameters(beside) if i < len(names))
        return expansion, f"The solution may not be unique: beside it, G does not change as {flat} move. {FLAT_MINIMUM}"
    return expansion, ""


def _root(recipe: Recipe, structure: Structure, start: np.ndarray, names: Sequence[str], mesh: Mesh | None) -> Search:
    """The search that found a root."""
    with differentiating():
        evaluator = Evaluator(structure, mesh)
        evaluator.precompile(start)
        if evaluator.avoids_jacobians and evaluator.smooth:
            start = without_hessians(evaluator, start)
        first = Point(evaluator, start)
    search = locate(first, lambda: _default_start(recipe, structure), trusted=recipe.start is not None)
    if search is None:
        raise not_finite(first)
    if search.runaway is not None and structure.minimises and not structure.convex and evaluator.dense and first.finite:
        search.curves_down |= is_indefinite(first)  # A search that leaves such a start by L-BFGS does not record it.
    if not search.found or search.factor is None:
        raise no_root(search, names, recipe)
    return search


class _Linearised(NamedTuple):
    """How a root moves with the weights, to first order."""

    frame: Frame
    standard_errors: np.ndarray
    condition: float
    first_term: FirstTerm


def _by_scores(recipe: Recipe, search: Search, z: np.ndarray) -> _Linearised:
    """For a dense H, at the root `z` of the search's evaluator."""
    factor, evaluator = cast(Inverse, search.factor), search.point.evaluator
    row_scores = scores(evaluator.structure, evaluator.runner, z)
    influence = factor.solve(row_scores)
    influence *= -1
    if not np.isfinite(influence).all():
        rows = listed(np.flatnonzero(~np.isfinite(influence).all(axis=1)))
        raise FitError(f"The derivative in the weights of rows {rows} is not finite. Make G smooth in `w` at 1.")
    frame = evaluator.composed(factor.frame(z, influence))
    influence, condition = evaluator.shift(influence), factor.condition
    if evaluator.frame is not None:  # The search had to whiten H, and so has already formed it in a frame.
        condition = design_condition(search.point) ** 2
    elif condition > ILL_CONDITIONED:
        frame = _refined(evaluator.raw, frame, evaluator.mesh)
        influence = -frame.solve(row_scores)
    return _Linearised(frame, recipe.cases.standard_errors(influence), condition, lambda change: change @ influence)


def _by_indices(recipe: Recipe, search: Search, z: np.ndarray) -> _Linearised:
    """For an H of the blocks kind, at the root `z`. No array of shape (n, D) is made."""
    factor, evaluator = cast(BlockInverse, search.factor), search.point.evaluator

    def first_term(change: np.ndarray) -> np.ndarray:
        return -factor.solve(Evaluator(replace(evaluator.raw, present=1 + change), evaluator.mesh).residual(z))

    errors = search.point.standard_errors(factor, recipe.cases)
    return _Linearised(factor.frame(z), errors, factor.condition, first_term)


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


def _slopes_at_root(evaluator: Evaluator, z: np.ndarray, first_term: FirstTerm, metric: Metric) -> bool:
    """Whether the objective's own values have a slope at the root `z`, over both of two lengths of step.

    If the model fits its data almost exactly, a bootstrap shift is lost in theta's rounding, and so is lengthened.
    """
    shift = first_term(np.random.default_rng(0).normal(size=evaluator.runner.n))
    if not (roundings := np.max(np.abs(shift) / metric.noise)) > 0:
        return False
    move = evaluator.move(shift * max(1, _LEAST_PROBE / (_PROBE * roundings)))

    def offset(length: float) -> float:
        """The signed distance, in these moves, to the minimum that the values imply. It is zero within rounding."""
        points = [Point(evaluator, z + side * length * move) for side in (1, -1)]
        fall = points[1].value - points[0].value
        if not abs(fall) > _PROBE_NOISE * EPS * abs(points[0].value):
            return 0.0
        return float(length * fall / ((points[0].residual - points[1].residual) @ (length * move)))

    return abs(short := offset(_PROBE)) > _OFFSET and abs(offset(10 * _PROBE) / short - 1) < _PROBE_MISS


def _singular_beside(evaluator: Evaluator, z: np.ndarray, first_term: FirstTerm) -> Point | None:
    """A point with a singular H beside the root `z`, if that is on the kink at which a flat stretch of roots begins."""
    # Random signs would not do: the two rows that balance there have opposite influence, and would often cancel.
    move = evaluator.move(_PROBE * first_term(np.random.default_rng(0).normal(size=evaluator.runner.n)))
    points = (Point(evaluator, z + side * move) for side in (1, -1))
    return next((point for point in points if point.finite and point.factorize() is None), None)


def _nonsmooth_parameters(
    evaluator: Evaluator, factor: Factor, z: np.ndarray, first_term: FirstTerm, metric: Metric, *, shortens: bool
) -> np.ndarray:
    """The indices of the parameters in which a tiny step either way from the root does not change G as H predicts.

    `z` is the root, as a position of `evaluator`, and `factor` is H's there. With `shortens`, shorter steps are tried
    too. They pass where G only bends sharply, as it does in a curved valley, but not where it has a kink or its change
    is only rounding.
    """
    rng, n = np.random.default_rng(0), evaluator.runner.n
    typical = _PROBE * first_term(rng.choice([-1.0, 1.0], n))
    # The parameters that the rows do not move are stepped by their least unit.
    least = np.where(metric.unit.per_distance < metric.unit.least, metric.unit.least, 0)
    unit = metric.unit.at(np.sqrt(n))

    def error(shift: np.ndarray) -> np.ndarray:
        """How far the shift that H infers from G is from the true `shift` of theta, beyond rounding."""
        residual = evaluator.residual(z + evaluator.move(shift))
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
