"""The errors that say why a search found no root. Each message names only what was seen.

G is the estimating equation at unit weights. A *kink* is a place where G or its slope jumps.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import FitError, listed
from hoij._jaxpr.solvers import MOST_TURNS
from hoij._linalg.equilibrated import INVOLVED, equilibrate, involved
from hoij._problem.recipe import Recipe
from hoij._problem.runner import Runner
from hoij._problem.structure import Structure
from hoij._solve.search.point import Evaluator, Point
from hoij._solve.search.root import Search
from hoij._solve.search.whitening import dependent_parameters

_SMOOTH_ALTERNATIVE = (
    "Use a smooth alternative: a Huber loss or `jnp.sqrt(r**2 + c**2)` for `abs(r)`, `jnp.tanh(r / c)` for "
    "`sign(r)`, a smooth activation such as `jax.nn.softplus` or `jax.nn.gelu` for `relu`. For a lasso, pass `l1=` in "
    "place of the penalty."
)
FLAT_MINIMUM = (
    "A Huber loss has a flat stretch of minima if all the rows of a rare level are in its linear part; then merge the "
    "level, or add a penalty."
)
_BOUND = "remove the clip and pass `bounds=`, or build it in with a transform such as `jnp.exp`"
_NEARBY_FACTORS = (0.9, 1.1, 0.5, 2.0)  # Rows that are not finite at a point are tried again at these multiples of it.
_GROWING = 0.01  # A parameter is named as growing if its step to infinity is above this share of the largest.
# As shares of Newton's step: a short move, and a change of the step over that move that only a kink explains.
_PROBE, _JUMP = 1e-4, 0.05
# A curvature below this share of the largest counts as zero. A descent stops about this near to a curve of minima,
# where the least curvature is zero.
_FLAT = 1e-6
# A point is a minimum, but for rounding, if Newton's step predicts a relative decrease below this.
_AT_THE_BOTTOM = 1e-9


def no_root(search: Search, names: Sequence[str], recipe: Recipe) -> FitError:
    """The error for a search that failed, or that ended where the equation is not smooth."""
    point, factor = search.point, search.factor
    smooth = recipe.analytic or point.evaluator.smooth
    penalty = recipe.penalty or "a penalty"

    def named(indices: np.ndarray) -> str:
        return listed(names[i] for i in indices if i < len(names)) or "its auxiliary parameters"

    if search.kink is not None:
        return not_smooth(named(np.argsort(-np.abs(search.kink))[: min(3, np.count_nonzero(search.kink))]))
    if search.runaway is not None:
        size = np.abs(search.runaway)
        growing = named(np.flatnonzero(size > _GROWING * size.max()))
        if search.curves_down and not recipe.ready_made:
            return FitError(
                f"No minimum was found from this start: {growing} kept growing. The objective is not convex, so it may "
                f"have a minimum elsewhere. Try another `init`; if they grow from every start, add {penalty}."
            )
        remedy = f"If a group has only successes or only zero counts, merge or drop it; or add {penalty}."
        return FitError(f"There is no finite estimate: {growing} kept growing. {recipe.advice or remedy}")
    if search.blocked is not None and (error := _bad_data(search.blocked, is_trial=True)) is not None:
        return error
    if search.structure.minimises and not np.isfinite(point.value):
        return FitError(
            "The objective is not finite where the search ended, although its gradient is. Look for the `log` of a "
            "negative number, and pass an `init` at which there is none."
        )
    dense = point.evaluator.dense
    flat = np.flatnonzero(~point.jacobian.any(axis=0) if dense else point.jacobian.diagonal() == 0)
    if len(flat) and not search.structure.convex and point.evaluator.frame is None:
        unsolved = point.residual[flat] if search.structure.minimises else point.residual
        state = "G is not zero, and does not change" if unsolved.any() else "G does not change"
        seen = f"{state} with {named(flat)} at the last point reached."
        if smooth:
            return FitError(
                f"{seen} Remove a parameter that is unused, or that only multiplies zeros. If it "
                "matters elsewhere, check that the objective has a minimum, or start there."
            )
        return FitError(
            f"{seen} The function has a kink, so either the problem is not smooth there, or a parameter is clipped at "
            f"a bound or unused. {_SMOOTH_ALTERNATIVE} For a clipped parameter, {_BOUND}. {FLAT_MINIMUM}"
        )
    if factor is None and (len(dependent := dependent_parameters(point)) or dense):
        return FitError(
            f"There is no unique estimate: the Jacobian is singular, because {named(dependent)} "
            "are dependent to working precision. Drop one of them (such as one dummy for each factor, or a column "
            f"of zeros), centre columns that are nearly constant, or add {penalty}. {recipe.advice}".rstrip()
        )
    if dense and search.structure.minimises and len(undetermined := _undetermined_parameters(point)):
        return not_determined(named(undetermined), recipe)
    if factor is None or (search.structure.minimises and not factor.is_positive()):
        return FitError(
            "The search ended where the Hessian is not positive definite, so not at a minimum. Check the objective's "
            f"sign and that it has a lower bound, add {penalty}, or try another `init`."
        )
    step = -factor.solve(point.residual)
    frame = point.evaluator.frame
    shares = step / factor.scales if frame is None else frame.shift(step) / frame.reach
    moving = named(np.argsort(-np.abs(shares))[:3])
    # Beside a kink the equation jumps over a distance in which a smooth one would barely move.
    jump = factor.solve(point.moved(_PROBE * step).residual) + step
    if not smooth and np.linalg.norm(jump / factor.scales) > _JUMP * np.linalg.norm(step / factor.scales):
        return not_smooth(moving)
    remedy = "Check that a root exists, and try an `init` nearer to it."
    if not smooth:
        remedy += f" The function has a kink. If a parameter is clipped at a bound, {_BOUND}."
        remedy += f" If the problem is not smooth there: {_SMOOTH_ALTERNATIVE}"
    return FitError(f"No root was found: G is not zero, and {moving} had not settled. {remedy}")


def not_smooth(names: str) -> FitError:
    """The error for a solution on a kink. `names` lists the parameters that cross it."""
    return FitError(
        f"The problem is not smooth at its solution: G or its slope jumps as {names} move, so no series exists. "
        f"{_SMOOTH_ALTERNATIVE} If a parameter is clipped at a bound, {_BOUND}."
    )


def not_determined(names: str, recipe: Recipe) -> FitError:
    """The error for a root near which G has no kink, but changes in some direction by less than its rounding."""
    remedy = (
        "If the model has a symmetry, such as a rotation or a scale that cancels, fix a parameter or penalise it. "
        "If it is only ill-conditioned, centre and scale the data."
    )
    return FitError(
        f"There is no unique estimate to working precision: near the root that was found, rounding outweighs the "
        f"change in G as {names} move. {recipe.advice or remedy}"
    )


def _undetermined_parameters(point: Point) -> np.ndarray:
    """The indices of the parameters that the objective's flat directions move. There are none unless at a minimum."""
    point = Point(Evaluator(point.evaluator.raw, point.evaluator.mesh), point.theta)
    rows, columns, _ = equilibrate(point.jacobian)
    scale = np.sqrt(rows * columns)
    curvatures, axes = np.linalg.eigh(scale[:, None] * point.jacobian * scale)
    least = _FLAT * curvatures[-1]
    promised = np.sum((scale * point.residual @ axes) ** 2 / np.maximum(curvatures, least))
    if abs(curvatures[0]) < least and promised <= _AT_THE_BOTTOM * abs(point.value):
        return involved(axes.T[curvatures < least], INVOLVED)
    return np.empty(0, int)


def not_finite(start: Point) -> FitError:
    """The error for a start at which G or its Jacobian is not finite."""
    runner = Runner(start.evaluator.structure)
    rows = _bad_rows(runner, start.z)[1]
    where = f" in rows {listed(np.flatnonzero(rows))}" if rows.any() and not rows.all() else ""
    return _bad_data(start, is_trial=False) or FitError(
        f"The equation or its derivative is not finite at the start{where}, or beside it. Pass an `init` at which it "
        "is, and look for an overflow, for `log`, `sqrt`, `linalg.norm` or a division at zero, or for a solver that "
        f"fails or a loop that takes over {MOST_TURNS:,} turns."
    )


def _bad_data(point: Point, *, is_trial: bool) -> FitError | None:
    """The error for rows whose own data, and not the point, make G or its slope not finite. None if there are none.

    Such rows stay so at other points nearby. `is_trial` says that `point` is a trial of a line search, and not a start.
    """
    runner, z = Runner(point.evaluator.structure), point.z
    values, derivatives = _bad_rows(runner, z)
    if not derivatives.any() or derivatives.all() or (is_trial and values.any()):  # A trial may have overflowed.
        return None
    others = [_bad_rows(runner, z * factor + (factor - 1) * (z == 0))[1] for factor in _NEARBY_FACTORS]
    # A loss that overflows, or that is outside its range, is not finite itself. An equation cannot tell us that.
    loss_is_finite = runner.placed.minimises and not values.any()
    same = [np.array_equal(rows, derivatives) for rows in others]
    if not (all(same) or (loss_is_finite and any(same))):
        return None
    return FitError(
        f"The equation or its derivative is not finite in rows {listed(np.flatnonzero(derivatives))}, at every nearby "
        "theta. Look for a power, `log`, `sqrt` or division that meets a zero there, as in `(0 / a) ** b`. Drop those "
        "rows, or give that step a safe value in them: `jnp.where(x > 0, f(jnp.where(x > 0, x, 1)), 0)`."
    )


def _bad_rows(runner: Runner, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Two masks of shape (n,): the rows whose objective is not finite, and those whose G or slope of G is not."""
    values, derivatives = runner.whole(row_sums, z)
    return ~np.isfinite(values[: runner.n]), ~np.isfinite(derivatives[: runner.n])


def row_sums(structure: Structure, z: Array) -> tuple[Array, Array]:
    """A kernel that gives two numbers for each row, by which to tell the rows that are not finite.

    The first is the objective's derivative in the row's weight. The second is a sum that is finite if the derivatives
    of G and of its slope in that weight are.
    """

    def scores(z: Array) -> Array:
        return jax.grad(lambda w: structure.equation(z, w).sum())(structure.present)

    values = jax.grad(lambda w: structure.evaluate(z, w)[0])(structure.present)
    return values, jnp.add(*jax.jvp(scores, (z,), (jnp.ones_like(z),)))
