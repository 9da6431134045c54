"""The derivative of the estimate in a problem's given numbers, such as those of a prior.

It is the first term of the series, in the direction of those numbers and not of the weights. In whitened coordinates
the fit's Jacobian is the identity, so that term is minus the equation's own derivative.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.statistics.statistic import Statistic, StatisticFunction
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._problem.given import with_numbers_moved
from hoij._problem.structure import Structure
from hoij._problem.tracing import differentiating
from hoij._solve.fit import Fit


def sensitivity(fit: Fit, *, statistic: StatisticFunction | None = None) -> np.ndarray:
    """The derivatives of theta, or of `statistic`, in the numbers that the problem was `given`.

    The result has a row for each entry, and a column for each number, in the order of `ravel_pytree`. For a change too
    large for a derivative to describe, use `refit(fit, given=...)`.

    Examples
    --------
    >>> loss, prior = lambda mean, x, _: (x - mean) ** 2 / 2, lambda mean, centre: (mean - centre) ** 2 / 2
    >>> fit = hoij.fit(hoij.Problem.from_loss(loss, np.array([1.0, 2.0, 6.0]), penalty=prior, given=0.0), 0.0)
    >>> hoij.sensitivity(fit).round(3)  # The prior counts as one row of four.
    array([[0.25]])
    """
    stat = Statistic(fit, statistic)
    centre, given = stat.centre, stat.centre.recipe.given
    given.check_numbers()
    count, runner = len(given.numbers), centre.runner(None)
    check_memory(min(count, stat.layout.size), max(count, centre.raw.size), FEWER_VALUES)
    gradients = None
    if stat.function is not None or stat.layout.size < count:
        (gradients,) = np.array(stat.gradients(centre.frame.origin[None]))
    with differentiating():
        if gradients is not None and len(gradients) < count:
            found = -runner.whole(_pulled_back, gradients, count=count)
        else:
            moves = -runner.whole(_pushed_forward, count=count)
            found = centre.frame.shift(moves)[:, : stat.layout.size].T if gradients is None else gradients @ moves.T
    if not np.isfinite(found).all():
        raise InputError("There is no finite derivative in `given` at these values. Use `refit(fit, given=...)`.")
    return found


def _pushed_forward(structure: Structure, *, count: int) -> Array:
    """A kernel: the equation's `(count, D)` derivatives in each of the numbers, at the fit."""

    def along(change: Array) -> Array:
        return jax.jvp(lambda change: _at_fit(structure, change), (jnp.zeros(count),), (change,))[1]

    return structure.passes(along, jnp.eye(count))


def _pulled_back(structure: Structure, gradients: Array, *, count: int) -> Array:
    """A kernel: the products of `(size, D)` gradients with those derivatives, by a pass for each gradient."""
    pull = jax.vjp(lambda change: _at_fit(structure, change), jnp.zeros(count))[1]
    return structure.passes(lambda gradient: pull(gradient)[0], gradients)


def _at_fit(structure: Structure, change: Array) -> Array:
    return with_numbers_moved(structure, change).equation(jnp.zeros(structure.size))
