"""A Newton step and a test of the refit's Jacobian J, from products with J and the fit's factorization alone.

In a fit's coordinates the residual is already the step that the one factorization suggests. It understates the
error wherever J has lost curvature, and it is zero when a whole direction is lost. So `krylov_check` both solves
with J, and tests J on a probe that has nothing to do with the residual.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.structure import Structure

_MAX_PRODUCTS = 80
_SOLVED = 1e-3  # The share of the residual that a step may leave.
_PROBED = 1e-5  # What may be left of a probe whose entries are about one.
_FLOORS = (1e-3, 4e-3, 1 / 64, 1 / 16, 1 / 4, 1 / 2)
_NEGATIVE = (-1e-3, -1 / 64, -1 / 4, -2.0)


class Check(NamedTuple):
    residual: Any
    step: Any  # J^-1 residual, nearly.
    leftover: Any  # The norm of residual - J step.
    floor: Any  # Below J's eigenvalues; zero if they may be tiny or negative, and NaN if J was not probed.


def krylov_check(structure: Structure, w: Any, z: Array, near: Array, enough: Array) -> Check:
    """The Newton step at `z`, which may leave a residual of `enough`. J is probed if the step is under `near`."""
    residual, jacobian = structure.operator(z, w)
    # For a symmetric J, keeping each product orthogonal to the last keeps it orthogonal to all.
    reduce = partial(_reduce, jacobian, 1 if structure.minimises else min(structure.size, 16))
    goal = jnp.maximum(_SOLVED * jnp.linalg.norm(residual), enough)
    # With this companion the iteration accumulates the solution.
    left, step = reduce(residual, lambda r, _: -r, jnp.zeros(structure.size), goal)

    # The iteration multiplies the probe by a polynomial p(J) with p(0) = 1. If the probe all but vanishes, J has no
    # eigenvalue at which p is still large. With this companion it evaluates p on a grid.
    floors, grid = jnp.array(_FLOORS), jnp.array(_FLOORS + _NEGATIVE)
    wanted = jnp.linalg.norm(step) <= near
    probe = jnp.asarray(probes(structure.size, 1)[0])
    rest, p = reduce(probe, lambda _, p: grid * p, jnp.ones(len(grid)), jnp.where(wanted, _PROBED, jnp.inf))
    low, negative = p[: len(_FLOORS)], p[len(_FLOORS) :]
    first_doubt = jnp.min(jnp.where((low > 1e3 * _PROBED) & (low < 1.1), jnp.inf, floors))
    sound = (jnp.linalg.norm(rest) <= _PROBED) & jnp.all(negative > 0.999)
    floor = jnp.max(jnp.where(sound & (first_doubt > floors), floors, 0))
    return Check(residual, step, jnp.linalg.norm(left), jnp.where(wanted, floor, jnp.nan))


@cache
def probes(size: int, count: int) -> np.ndarray:
    """Fixed random vectors with no small entry, so that none misses a lost parameter."""
    rng = np.random.default_rng(size)
    return rng.uniform(0.5, 1.5, (count, size)) * rng.choice([-1.0, 1.0], (count, size))


def _reduce(
    jacobian: Callable[[Array], Array],
    memory: int,
    r: Array,
    image: Callable[[Array, Array], Array],
    companion: Array,
    goal: Array,
) -> tuple[Array, Array]:
    """Conjugate residuals: shrink `r` by multiples of J r, J^2 r, ... until it is below `goal`.

    `companion` undergoes the same combinations, with `image(r, companion)` standing for its product with J.
    """
    size = len(r)

    def advance(state: Any) -> Any:
        count, u, recent = state
        q = jnp.concatenate([jacobian(u[:size]), image(u[:size], u[size:])])
        q -= jnp.sum(jnp.sum(recent[:, :size] * q[:size], axis=1, keepdims=True) * recent, axis=0)
        q /= jnp.linalg.norm(q[:size])
        return count + 1, u - jnp.sum(q[:size] * u[:size]) * q, jnp.concatenate([q[None], recent[:-1]])

    def unfinished(state: Any) -> Array:
        return (state[0] < min(2 * size, _MAX_PRODUCTS)) & (jnp.linalg.norm(state[1][:size]) > goal)

    u = jnp.concatenate([r, companion])
    u = jax.lax.while_loop(unfinished, advance, (0, u, jnp.zeros((memory, len(u)))))[1]
    return u[:size], u[size:]
