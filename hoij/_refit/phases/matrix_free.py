"""A Newton step and a test of the refit's Jacobian J, from products with J and the fit's factorization alone.

In whitened coordinates z the fit's Jacobian is the identity, so the residual is already the chord step. That step
understates the error wherever J has lost curvature, and it is zero when a whole direction is lost. So `krylov_step`
both solves with J, and tests J on a random probe that has nothing to do with the residual.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from hoij._linalg.krylov import Krylov
from hoij._problem.structure import Structure
from hoij._refit.phases.newton import Newton, probes
from hoij._refit.state import Contract

_MAX_PRODUCTS = 80  # The most products with J in one solve.
_MEMORY = 16  # The number of Krylov directions that are kept orthogonal where J is not symmetric.
_SOLVED = 1e-3  # The solve for the step ends once it leaves this share of the residual.
_NEGLIGIBLE = 0.01  # That solve also ends once what it leaves is below this share of the tolerance.
# The share that the solve for the tangent may leave. The tangent is only compared with the move.
_TANGENT_SOLVED = 0.02
# A step of more than so many tolerances cannot be accepted, so its Jacobian need not be tested yet.
_WORTH_PROBING = 20
_EIGENVALUE_SAFETY = 2.0  # `Krylov.min_eigenvalue` may be up to twice too high.


def krylov_step(
    structure: Structure, contract: Contract, w: Any, z: Array, distance: Array, preimages: Array, *, with_tangent: bool
) -> Newton:
    """The Newton step at `z`, for weights `w` at this `distance` from one. `preimages` is passed through unchanged.

    If the step is too long to be worth a probe, J counts as regular, but `Newton.unsolved` is infinite.
    """
    gauge, size = contract.gauge(distance), structure.size
    residual, jacobian = structure.operator(z, w)
    solver = Krylov(jacobian, min(2 * size, _MAX_PRODUCTS), 1 if structure.minimises else min(size, _MEMORY))
    goal = jnp.maximum(_SOLVED * jnp.linalg.norm(residual), _NEGLIGIBLE * contract.aim / gauge.most_per_length)
    step, left = solver.solve(residual, goal)
    probed = gauge.typical_size_per_length * jnp.linalg.norm(step) <= _WORTH_PROBING * contract.aim * size**0.5
    min_eigenvalue = solver.min_eigenvalue(jnp.asarray(probes(size, 1)[0], z.dtype), probed)
    tangent = jnp.full_like(z, jnp.nan)
    if with_tangent:
        forcing = structure.equation_dt(z, w)
        tangent = -solver.solve(forcing, jnp.where(probed, _TANGENT_SOLVED * jnp.linalg.norm(forcing), jnp.inf))[0]
    unsolved = _EIGENVALUE_SAFETY * (left + jnp.finfo(z.dtype).tiny) / min_eigenvalue
    inverse_norm, regular = 1 / min_eigenvalue, ~probed | (min_eigenvalue > 0)
    inf = jnp.full((), jnp.inf, z.dtype)  # It stands for the objective and for J's drift, which are not measured.
    return Newton(inf, residual, step, tangent, unsolved, inverse_norm, inverse_norm, regular, regular, inf, preimages)
