"""Why a search found no root, in words."""

from collections.abc import Sequence

import numpy as np

from hoij._errors import FitError, listed
from hoij._solve.factor import dependent
from hoij._solve.point import Point
from hoij._solve.root import Search

_SMOOTH_ALTERNATIVE = (
    "Use a smooth alternative: a Huber loss or `jnp.sqrt(r**2 + c**2)` for `abs(r)`, `jnp.tanh(r / c)` for "
    "`sign(r)`, an L2 penalty for a lasso."
)
_BOUND = "remove the bound, or build it in with a transform such as `jnp.exp`"


def no_root(search: Search, names: Sequence[str], advice: str) -> FitError:
    """The error for a search that failed, or that ended where the equation is not smooth."""
    point, factor = search.point, search.factor

    def named(indices: np.ndarray) -> str:
        return listed(names[i] for i in indices if i < len(names)) or "its auxiliary parameters"

    if search.runaway is not None:
        size = np.abs(search.runaway)
        return FitError(
            f"There is no finite estimate: {named(np.flatnonzero(size > 0.01 * size.max()))} kept growing. This "
            "happens when the data separate, as when a group has only successes or only zero counts. "
            + (advice or "Add a penalty (`l2=` in a ready-made model), or merge or drop that group.")
        )
    flat = np.flatnonzero(~point.jacobian.any(axis=0))
    if len(flat) and not search.structure.convex:
        state = "G is not zero, and does not change" if point.residual.any() else "G does not change"
        return FitError(
            f"{state} with {named(flat)} at the last point reached. Either the problem is not smooth, or a "
            f"parameter is clipped at a bound or unused. {_SMOOTH_ALTERNATIVE} For a clipped parameter, {_BOUND}."
        )
    if factor is None:
        return FitError(
            f"There is no unique estimate: the Jacobian is singular, because {named(dependent(point.jacobian))} "
            "are dependent to working precision. Drop one of them (such as one dummy for each factor, or a column "
            "of zeros), centre columns that are nearly constant, or add a penalty (`l2=`)."
        )
    if search.structure.minimises and not factor.positive:
        return FitError(
            "The search ended where the Hessian is not positive definite, so not at a minimum. The objective may "
            "have no lower bound or not be smooth. Check its sign, add a penalty, or try another `init`."
        )
    step = -factor.solve(point.residual)
    moving = named(np.argsort(-np.abs(step / factor.columns))[:3])
    # Beside a kink the equation jumps over a distance in which a smooth one would barely move.
    nudged = Point(search.evaluator, point.theta + 1e-4 * step).residual
    if np.linalg.norm((factor.solve(nudged) + step) / factor.columns) > 0.05 * np.linalg.norm(step / factor.columns):
        return not_smooth(moving)
    return FitError(
        f"No root was found: G is not zero, and {moving} had not settled. Try an `init` nearer the solution, and "
        f"check that a root exists. If a parameter is clipped at a bound, {_BOUND}. If the problem is not smooth: "
        f"{_SMOOTH_ALTERNATIVE}"
    )


def not_smooth(names: str) -> FitError:
    return FitError(
        f"The problem is not smooth at its solution: G or its slope jumps as {names} move, so no series exists. "
        f"{_SMOOTH_ALTERNATIVE} If a parameter is clipped at a bound, {_BOUND}."
    )
