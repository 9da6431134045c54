"""The generalized method of moments.

g(theta, row) holds a row's q moments, theta has p entries, and W is the `(q, q)` weight matrix.

The optimum satisfies `mean(dg/dtheta)^T W mean(g) = 0`, which is not linear in the weights. With `m = W mean(g)` as
auxiliary parameters it is a sum over rows again: `dg/dtheta^T m` and `g - W^-1 m`. Two steps stack two such systems,
so every refit estimates the weight matrix afresh.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike
from scipy.special import chdtrc

from hoij._errors import FitError, InputError, check_count, listed
from hoij._inputs.arrays import floats
from hoij._inputs.data import copy_data, count_rows
from hoij._inputs.layout import Layout, ravel
from hoij._inputs.limits import check_memory, check_parameters
from hoij._linalg.equilibrated import dependent, factorize
from hoij._problem.problem import Problem
from hoij._problem.recipe import Call, Recipe, Scoring, data_columns
from hoij._problem.structure import Rows, Structure
from hoij._problem.tracing import Traced, call, check_callable, one_row, trace
from hoij._runtime.rows import map_rows
from hoij._solve.fit import Fit, centre_of, fit
from hoij._types import Data, Numbers, PyTree

_FEWER = "Use fewer moments"


class HansenJ(NamedTuple):
    statistic: float
    degrees_of_freedom: int
    p_value: float


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Stacked:
    """The estimating function of the stacked system, for one row.

    Its flat argument holds (theta, m) for the last step, and then for the first if there are two. With q = p it holds
    theta alone, and the equation is g itself.
    """

    moments: Any  # The user's g, traced, as a function of a flat theta and a row.
    first_variance: Any  # The inverse of the first step's weight matrix, of shape (q, q).
    size: int = jax.tree.static()  # p
    names: tuple[str, ...] = jax.tree.static()  # A name for each of the q moments.

    def __call__(self, flat: Array, row: Any) -> Array:
        if len(flat) == self.size:
            return self.moments(flat, row)
        *later, first = flat.reshape(-1, self.size + len(self.names))
        g, equations = self._step(first, row, lambda m: self.first_variance @ m)
        return jnp.concatenate([*(self._step(last, row, lambda m: g * (g @ m))[1] for last in later), equations])

    def _step(self, block: Array, row: Any, variance: Callable[[Array], Array]) -> tuple[Array, Array]:
        """The row's moments g, and its p + q equations, for one step's `block` of (theta, m).

        `variance(m)` is the row's term of W^-1 m. In the second step, it uses the moments at the first step's theta.
        """
        theta, m = block[: self.size], block[self.size :]
        g, pullback = jax.vjp(lambda theta: self.moments(theta, row), theta)
        return g, jnp.concatenate([pullback(m)[0], g - variance(m)])


def gmm(
    moments: Callable[[PyTree, PyTree], PyTree], data: Data, *, steps: Literal[1, 2] = 2, weight_matrix: Numbers = None
) -> Problem:
    """Make the mean of `moments(theta, row)` as small as possible. Give `hoij.fit` a start.

    Parameters
    ----------
    moments : callable
        A JAX function that returns at least as many values as theta has.
    data : pytree of arrays, or data frame
    steps : {1, 2}
        The second step weights the moments by the inverse of their uncentred second moments at the first estimate.
        Every refit repeats both steps.
    weight_matrix : array, optional
        For the first step; the identity by default.

    Examples
    --------
    >>> x = np.random.default_rng(0).poisson(3.0, 500)
    >>> problem = hoij.models.gmm(lambda rate, x: (x - rate, (x - rate) ** 2 - rate), x)
    >>> hoij.models.hansen_j(hoij.fit(problem, 1.0)).degrees_of_freedom
    1
    """
    check_callable(moments, "moments", "theta, row")
    n_steps = check_count("steps", steps, 1, 2)
    data, source = copy_data(data)
    n = count_rows(data)
    weight_matrix = None if weight_matrix is None else np.array(floats(weight_matrix, "weight_matrix"))

    def build(layout: Layout, dtype: DTypeLike) -> Structure:
        layouts = []  # Tracing records the layout of the moments here.

        def flat(theta: Array, row: Any) -> Array:
            layouts.append(Layout.of(value := moments(layout.unravel(theta), row)))
            return ravel(value)

        traced = trace(flat, "moments", np.zeros(layout.size), one_row(data), dtype=dtype)
        p, q = layout.size, layouts[0].size
        if q < p:
            raise InputError(f"`moments` returns {q} values for {p} parameters. Add moments, or drop parameters.")
        size = p if q == p else n_steps * (p + q)
        check_parameters(size, f"`moments` returns {q:,} values, which make a system of {size:,} unknowns", _FEWER)
        check_memory(n, q, _FEWER)
        function = _Stacked(traced, _first_variance(weight_matrix, q), p, layouts[0].names("moment"))
        return Rows(function=function, rows=data, present=np.ones(n), size=size)

    recipe = Recipe(n=n, build=build, scoring=lambda *_: Scoring(data, data), columns=data_columns(data), source=source)
    made_by = Call("models.gmm", {"moments": moments, "data": data, "steps": n_steps, "weight_matrix": weight_matrix})
    return Problem(_recipe=replace(recipe, call=made_by, prepare=_minimise_each_step, jumps_when_lost=True))


def hansen_j(fit: Fit) -> HansenJ:
    """Hansen's test of the over-identifying restrictions of a two-step `gmm` fit.

    It returns the named tuple `(statistic, degrees_of_freedom, p_value)`.
    """
    centre = centre_of(fit)
    stacked, flat = centre.raw.function, centre.frame.origin
    if not isinstance(stacked, _Stacked) or len(flat) != 2 * (stacked.size + len(stacked.names)):
        raise InputError(
            "Hansen's J needs more moments than parameters, and two steps. Fit `models.gmm(..., steps=2)`."
        )
    p, q = stacked.size, len(stacked.names)
    statistic = float(_moments(stacked, flat[:p], centre.raw.rows).sum(axis=0) @ flat[p : p + q])
    return HansenJ(statistic, q - p, float(chdtrc(q - p, statistic)))


def _moments(stacked: _Stacked, theta: np.ndarray, data: Any) -> np.ndarray:
    """Every row's moments at theta, of shape (n, q)."""
    at_theta = Partial(Traced.__call__, stacked.moments, theta)
    return map_rows(call, (at_theta,), (data,), width=stacked.size * len(stacked.names))


def _first_variance(weight_matrix: np.ndarray | None, q: int) -> np.ndarray:
    """Check the user's weight matrix, and return the inverse of its symmetric part."""
    if weight_matrix is None:
        return np.eye(q)
    usable = weight_matrix.shape == (q, q) and np.isfinite(weight_matrix).all()
    factor = factorize((weight_matrix + weight_matrix.T) / 2) if usable else None
    if factor is None or not factor.is_positive():
        raise InputError(f"`weight_matrix` does not suit {q} moments. Pass a positive definite {q} x {q} matrix.")
    return factor.solve(np.eye(q))


def _minimise_each_step(start: np.ndarray, structure: Structure) -> np.ndarray:
    """A start for the stacked system, from minimising each step's criterion in turn.

    Minimising first makes sure that the root of the stacked system is a minimum.
    """
    stacked, data = structure.function, structure.rows

    def second_moments(theta: np.ndarray) -> np.ndarray:
        """The mean of g g' at theta. It raises if that is singular."""
        g = _moments(stacked, theta, data)
        if np.isfinite(matrix := g.T @ g / len(g)).all() and factorize(matrix) is None:
            names = listed(stacked.names[j] for j in dependent(matrix))
            raise FitError(f"The moments {names} are redundant, as with a duplicated instrument. Drop one of them.")
        return matrix

    def criterion(theta: Array, w: Array, given: Any) -> Array:
        rows, weight = given
        mean = w @ jax.vmap(stacked.moments, (None, 0))(theta, rows) / len(w)
        return mean @ weight @ mean

    theta, variance, blocks = start, stacked.first_variance, np.empty(0)
    while len(blocks) < structure.size:
        weight = np.linalg.inv(variance)
        try:
            problem = Problem.from_objective(criterion, len(structure.present), data=(data, weight))
            theta = fit(problem, theta).theta
        except FitError:
            second_moments(theta)  # If redundant moments are the cause, this raises the better error.
            raise
        blocks = np.concatenate([theta, weight @ _moments(stacked, theta, data).mean(axis=0), blocks])
        variance = second_moments(theta)
    return blocks[: structure.size]
