"""A Newton step and a test of the refit's Jacobian J, from products with J and the fit's factorization alone.

In a fit's coordinates the residual is already the step that the one factorization suggests. It understates the
error wherever J has lost curvature, and it is zero when a whole direction is lost. So `krylov_step` both solves
with J, and tests J on a probe that has nothing to do with the residual.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hoij._problem.structure import Structure
from hoij._refit.phases.newton import Newton, probes
from hoij._refit.state import Contract

_MAX_PRODUCTS = 80
_MEMORY = 16  # Products that are kept orthogonal where J is not symmetric.
_SOLVED = 1e-3  # The share of the residual that a step may leave,
_NEGLIGIBLE = 0.01  # or this share of the tolerance.
_TANGENT_SOLVED = 0.02  # Likewise for the tangent, which is only compared with the move.
_WORTH_PROBING = 20  # Tolerances. A longer step cannot be accepted, so its Jacobian need not be tested yet.
_PROBED = 1e-5  # What may be left of a probe whose entries are about one. It is also the chance of missing a direction.
_VISIBLE = 1e3 * _PROBED  # Where the polynomial is above this, an eigenvalue would have left its trace in the probe.
_OVERSHOOT = 1.1  # Up to J's least eigenvalue the polynomial falls. If it has risen by this factor, it has turned.
_UNDIMINISHED = 0.999  # Below zero it must not fall, or a negative eigenvalue could hide.
_FLOORS = tuple(2.0**k for k in range(-10, 0))  # On a coarser grid, two small eigenvalues can hide between two points.
_FLOOR_SAFETY = 2.0  # They can still hide for one point of this one.
_NEGATIVE = (-1e-3, -1 / 64, -1 / 4, -2.0)

Product = Callable[[Array], Array]


def krylov_step(
    structure: Structure, contract: Contract, w: Any, z: Array, distance: Array, preimages: Array, *, with_tangent: bool
) -> Newton:
    """The Newton step at `z`. J counts as regular until a probe says otherwise, but is `unsolved` until then."""
    gauge = contract.gauge(distance)
    residual, jacobian = structure.operator(z, w)
    # For a symmetric J, keeping each product orthogonal to the last keeps it orthogonal to all.
    reduce = partial(_reduce, jacobian, 1 if structure.minimises else min(structure.size, _MEMORY))
    goal = jnp.maximum(_SOLVED * jnp.linalg.norm(residual), _NEGLIGIBLE * contract.aim / gauge.most_per_length)
    # With this companion the iteration accumulates the solution.
    left, step = reduce(residual, lambda r, _: -r, jnp.zeros(structure.size), goal)
    wanted = (
        gauge.typical_size_per_length * jnp.linalg.norm(step) <= _WORTH_PROBING * contract.aim * structure.size**0.5
    )
    floor = probed_min_eigenvalue(reduce, jnp.asarray(probes(structure.size, 1)[0], z.dtype), wanted)
    unsolved = _FLOOR_SAFETY * (jnp.linalg.norm(left) + jnp.finfo(z.dtype).tiny) / floor
    tangent = jnp.full_like(z, jnp.nan)
    if with_tangent:
        push = structure.equation_dt(z, w)
        enough = jnp.where(wanted, _TANGENT_SOLVED * jnp.linalg.norm(push), jnp.inf)
        tangent = -reduce(push, lambda r, _: -r, jnp.zeros(structure.size), enough)[1]
    sound, unknown = ~wanted | (floor > 0), jnp.full((), jnp.inf, z.dtype)
    return Newton(unknown, residual, step, tangent, unsolved, 1 / floor, 1 / floor, sound, sound, unknown, preimages)


def probed_min_eigenvalue(reduce: Callable[..., tuple[Array, Array]], probe: Array, wanted: Array) -> Array:
    """A number below twice J's eigenvalues; zero if they may be tiny or negative, or if it is not `wanted`.

    The iteration multiplies the probe by a polynomial p(J) with p(0) = 1. If the probe all but vanishes, J has no
    eigenvalue at which p is still large. Its companion evaluates p on a grid.
    """
    floors, grid = jnp.array(_FLOORS), jnp.array(_FLOORS + _NEGATIVE)
    rest, p = reduce(probe, lambda _, p: grid * p, jnp.ones(len(grid)), jnp.where(wanted, _PROBED, jnp.inf))
    low, negative = p[: len(_FLOORS)], p[len(_FLOORS) :]
    falls = low < _OVERSHOOT * jnp.append(1, low[:-1])
    first_doubt = jnp.min(jnp.where((low > _VISIBLE) & falls, jnp.inf, floors))
    sound = (jnp.linalg.norm(rest) <= _PROBED) & jnp.all(negative > _UNDIMINISHED)
    return jnp.max(jnp.where(sound & (first_doubt > floors), floors, 0))


def _reduce(
    jacobian: Product,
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
