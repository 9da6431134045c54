"""Fitting a problem once."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import FitError, InputError, check_choice, listed
from hoij._inputs.layout import Layout, flatten_start
from hoij._problem.problem import Problem
from hoij._problem.recipe import Recipe
from hoij._problem.structure import Frame, Structure
from hoij._runtime.devices import check_mesh
from hoij._runtime.precision import has_float64
from hoij._solve.centre import Centre
from hoij._solve.diagnose import no_root, not_smooth
from hoij._solve.factor import Factor, factorize
from hoij._solve.point import Evaluator, Point
from hoij._solve.root import Search
from hoij._solve.scale import Scale
from hoij._solve.scores import scores

MAX_PARAMETERS = 5000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Result):
    """A problem solved at unit weights, made by `hoij.fit`.

    Attributes
    ----------
    theta : pytree
        The estimate, shaped like `init`.
    n : int
        The number of rows.
    names : tuple of str
        A label for each entry of theta, in the order of `ravel_pytree` and of every matrix.
    """

    theta: Any
    n: int
    names: tuple[str, ...]
    _centre: Centre

    def _title(self) -> str:
        return f"Fit to {self.n:,} rows"

    def _columns(self) -> dict[str, Any]:
        shown, centre = len(self.names), self._centre
        se = centre.scale.per_distance * np.sqrt(self.n)
        return {"name": self.names, "estimate": centre.frame.origin[:shown], "standard_error": se[:shown]}


def centre_of(fit: Fit) -> Centre:
    if not isinstance(fit, Fit):
        remedy = "Pass `hoij.fit(problem)`" if isinstance(fit, Problem) else "Pass the result of `hoij.fit`"
        raise InputError(
            f"`fit` is a {type(fit).__name__}. {remedy}, or of `hoij.from_sklearn` or `hoij.from_statsmodels`."
        )
    return fit._centre


def fit(
    problem: Problem, init: Any = None, *, dtype: Any = None, mesh: Mesh | None = None, follow: str = "branch"
) -> Fit:
    """Solve a problem at unit weights, and factorize its Jacobian.

    Parameters
    ----------
    problem : Problem
    init : pytree, optional
        A starting point, which also gives theta its structure. Ready-made problems know their own.
        An optimum found elsewhere is polished.
    dtype : {"float64", "float32"}, optional
        The precision of later passes over the data: float32 on a TPU and float64 elsewhere, by default.
        The fit itself is always found in float64.
    mesh : jax.sharding.Mesh, optional
        Devices for the fit, and the default for later calls.
    follow : {"branch", "descent"}
        Which minimum a refit is, where there are several. "branch" is the one that continues from the fit as the
        weights change; if it vanishes on the way, the refit fails. "descent" is the strict local minimum that descent
        from the fit reaches, as with a warm-started optimiser. It needs a loss or an objective.

    Raises
    ------
    FitError
        If no unique, finite root is found at which the equation is smooth.

    Examples
    --------
    >>> fit = hoij.fit(hoij.models.glm([[0.0], [1.0], [2.0], [3.0]], [1.0, 3.5, 4.5, 7.0], "gaussian"))
    >>> fit.names, fit.theta.round(2)
    (('intercept', 'x0'), array([1.15, 1.9 ]))
    """
    if not isinstance(problem, Problem):
        raise InputError(f"`problem` is a {type(problem).__name__}. Make one with `hoij.Problem` or `hoij.models`.")
    check_mesh(mesh)
    check_choice("follow", follow, ("branch", "descent"))
    dtype, recipe = _check_dtype(dtype), problem._recipe
    start, layout = _start(recipe, init)
    names = recipe.names or layout.names("theta")
    structure = recipe.build(layout, np.float64)
    if follow == "descent" and not structure.minimises:
        raise InputError(
            "follow='descent' needs something to minimise, and this problem is an equation. State it with "
            "`Problem.from_loss` or `Problem.from_objective`, or omit `follow`."
        )
    if recipe.prepare is not None:
        start = recipe.prepare(start, structure)
    with np.errstate(all="ignore"):  # Trial points may overflow; what is kept is checked.
        frame, influence, scale, condition = _solve(recipe, structure, start, names, mesh, follow)
    centre = Centre(recipe, layout, structure, frame, influence, scale, condition, dtype, mesh, follow == "descent")
    result = Fit(layout.unravel(frame.origin.copy()), recipe.n, names, centre)
    if recipe.review is not None:
        recipe.review(result)
    return result


def _check_dtype(dtype: Any) -> np.dtype:
    if dtype is None:
        return np.dtype(np.float64 if has_float64() else np.float32)
    if getattr(dtype, "__name__", str(dtype)) not in ("float32", "float64"):
        raise InputError(f"`dtype` is {dtype!r}. Pass 'float64' or 'float32'.")
    return np.dtype(dtype)


def _start(recipe: Recipe, init: Any) -> tuple[np.ndarray, Layout]:
    if init is None and recipe.start is None:
        raise InputError("This problem has no start of its own. Pass `init`, shaped like theta: `fit(problem, init)`.")
    start, layout = flatten_start(recipe.start if init is None else init)
    if recipe.start is not None and layout != (own := Layout.of(recipe.start)):
        raise InputError(
            f"`init` has shape {listed(layout.shapes)}, but this problem's theta has shape {listed(own.shapes)}. "
            "Match it, counting any intercept, or omit `init`."
        )
    if layout.size > MAX_PARAMETERS:
        raise InputError(
            f"theta has {layout.size:,} entries, and hoij factorizes a dense Jacobian of at most {MAX_PARAMETERS:,} "
            "parameters. Hold some fixed (for a network, all but the last layers), or use fewer features."
        )
    return start, layout


def _solve(
    recipe: Recipe, structure: Structure, start: np.ndarray, names: tuple[str, ...], mesh: Mesh | None, follow: str
) -> tuple[Frame, np.ndarray, Scale, float]:
    try:
        evaluator = Evaluator(structure, mesh)
        evaluator.rehearse(start, follow == "descent" or structure.convex or recipe.unimodal)
        first = Point(evaluator, start)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise InputError(
            f"JAX cannot differentiate the problem's function: {str(error).splitlines()[0].rstrip('.')}. "
            "Replace that operation; for a loop, use `jax.lax.scan`."
        ) from None
    if not first.finite:
        raise FitError(
            "The equation or its derivative is not finite at the start. Pass an `init` at which it is, and look for "
            "`log`, `sqrt`, `linalg.norm` or a division at zero."
        )

    def settled(point: Point, factor: Factor) -> bool:
        se = _standard_errors(factor.solve(scores(evaluator.structure, evaluator.runner, point.theta)))
        slack = 1e-6 * se + 1e3 * factor.rounding(point.jacobian, point.theta)
        return bool(np.all(np.abs(factor.solve(point.residual)) <= slack))

    search = Search(evaluator, structure, first)
    found = search.run(settled)
    point, factor = search.point, search.factor
    if not found or factor is None:
        raise no_root(search, names, recipe.advice)
    last = factor.solve(point.residual)
    theta = point.theta - last
    row_scores = scores(evaluator.structure, evaluator.runner, theta)
    influence = factor.solve(row_scores)
    influence *= -1
    if not np.isfinite(influence).all():
        rows = listed(np.flatnonzero(~np.isfinite(influence).all(axis=1)))
        raise FitError(f"The derivative in the weights of rows {rows} is not finite. Make G smooth in `w` at 1.")
    frame = _frame(theta, factor, influence)
    if factor.condition > 1e7:
        frame = _refined(structure, frame, mesh)
        influence = -(row_scores @ frame.left.T) @ frame.basis.T
    rounding = factor.rounding(point.jacobian, theta)
    scale = Scale.of(frame.basis, _standard_errors(influence), rounding, last, recipe.n)
    # On the way to infinity, a gradient can round to zero and pass for a root.
    doubtful = not recipe.analytic or search.runaway is not None
    if doubtful and len(rough := _rough_parameters(evaluator, factor, theta, influence, scale)):
        if search.runaway is not None:
            raise no_root(search, names, recipe.advice)
        raise not_smooth(listed(names[i] for i in rough if i < len(names)))
    return frame, influence, scale, factor.condition


def _standard_errors(influence: np.ndarray) -> np.ndarray:
    squares, sums = np.einsum("ij,ij->j", influence, influence), np.einsum("ij->j", influence)
    variances = squares - sums**2 / len(influence)
    # Under a strong penalty the mean can dwarf the spread, and that difference loses its digits.
    return np.sqrt(variances if np.all(variances >= 1e-3 * squares) else len(influence) * influence.var(axis=0))


def _frame(theta: np.ndarray, factor: Factor, influence: np.ndarray) -> Frame:
    """Coordinates in which the refits' Jacobians are as near to symmetric as can be arranged."""
    if factor.root is not None:
        return Frame(theta, factor.root, factor.sign * factor.root.T)
    # With no Cholesky factor to split H evenly, make the rows' influence round.
    spread = np.linalg.norm(influence, axis=0)
    usable = spread > 1e-10 * factor.columns * np.max(spread / factor.columns)
    spread = np.where(usable, spread, factor.columns * (np.max(spread / factor.columns) or 1.0))
    correlation = (influence / spread).T @ (influence / spread)
    basis = spread[:, None] * np.linalg.cholesky(correlation + np.diag(np.where(usable, 1e-6, 1.0)))
    inverse = factor.solve(np.eye(len(theta))).T
    return Frame(theta, basis, np.linalg.solve(basis / spread[:, None], inverse / spread[:, None]))


def _refined(structure: Structure, frame: Frame, mesh: Mesh | None) -> Frame:
    """Forming H squares the conditioning of the data. Forming it again in the frame recovers those digits."""
    evaluator = Evaluator(structure.around(frame), mesh)
    factor = factorize(jacobian := Point(evaluator, np.zeros(structure.size)).jacobian)
    if not structure.minimises:
        return frame._replace(left=np.linalg.solve(jacobian, frame.left))
    if factor is None or factor.root is None:
        return frame
    return Frame(frame.origin, frame.basis @ factor.root, (frame.basis @ factor.root).T)


def _rough_parameters(
    evaluator: Evaluator, factor: Factor, theta: np.ndarray, influence: np.ndarray, scale: Scale
) -> np.ndarray:
    """The parameters in which a tiny step either way does not change G as H predicts."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], len(influence))
    step = 1e-4 * (signs @ influence) + np.where(scale.per_distance < scale.least, scale.least, 0)
    unit = scale.unit(np.array([np.sqrt(len(influence))]))[0]
    gaps = [
        np.abs(factor.solve(Point(evaluator, theta + side).residual) - side) - 100 * scale.noise
        for side in (step, -step)
    ]
    return np.flatnonzero(~(np.maximum(*gaps) / unit <= 0.4 * np.max(np.abs(step) / unit)))
