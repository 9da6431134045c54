"""A Newton step and a test of the refit's Jacobian J, from products with J and the fit's factorization alone.

In a fit's coordinates the residual is already the step that the one factorization suggests. It understates the
error wherever J has lost curvature, and it is zero when a whole direction is lost. So `krylov_step` both solves
with J, and tests J on a probe that has nothing to do with the residual.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hoij._linalg.krylov import Krylov
from hoij._problem.structure import Structure
from hoij._refit.phases.newton import Newton, probes
from hoij._refit.state import Contract

_MAX_PRODUCTS = 80
_MEMORY = 16  # Products that are kept orthogonal where J is not symmetric.
_SOLVED = 1e-3  # The share of the residual that a step may leave,
_NEGLIGIBLE = 0.01  # or this share of the tolerance.
_TANGENT_SOLVED = 0.02  # Likewise for the tangent, which is only compared with the move.
_WORTH_PROBING = 20  # Tolerances. A longer step cannot be accepted, so its Jacobian need not be tested yet.
_EIGENVALUE_SAFETY = 2.0  # `Krylov.min_eigenvalue` may be up to twice too high.


def krylov_step(
    structure: Structure, contract: Contract, w: Any, z: Array, distance: Array, preimages: Array, *, with_tangent: bool
) -> Newton:
    """The Newton step at `z`. J counts as regular until a probe says otherwise, but is `unsolved` until then."""
    gauge, size = contract.gauge(distance), structure.size
    residual, jacobian = structure.operator(z, w)
    solver = Krylov(jacobian, min(2 * size, _MAX_PRODUCTS), 1 if structure.minimises else min(size, _MEMORY))
    goal = jnp.maximum(_SOLVED * jnp.linalg.norm(residual), _NEGLIGIBLE * contract.aim / gauge.most_per_length)
    step, left = solver.solve(residual, goal)
    wanted = gauge.typical_size_per_length * jnp.linalg.norm(step) <= _WORTH_PROBING * contract.aim * size**0.5
    min_eigenvalue = solver.min_eigenvalue(jnp.asarray(probes(size, 1)[0], z.dtype), wanted)
    tangent = jnp.full_like(z, jnp.nan)
    if with_tangent:
        push = structure.equation_dt(z, w)
        tangent = -solver.solve(push, jnp.where(wanted, _TANGENT_SOLVED * jnp.linalg.norm(push), jnp.inf))[0]
    unsolved = _EIGENVALUE_SAFETY * (left + jnp.finfo(z.dtype).tiny) / min_eigenvalue
    inverse_norm, sound, unknown = 1 / min_eigenvalue, ~wanted | (min_eigenvalue > 0), jnp.full((), jnp.inf, z.dtype)
    return Newton(
        unknown, residual, step, tangent, unsolved, inverse_norm, inverse_norm, sound, sound, unknown, preimages
    )
