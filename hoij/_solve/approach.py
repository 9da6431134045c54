"""L-BFGS from optax, to get near a minimum from where the objective is not convex."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from hoij._problem.structure import Structure

_MAX_STEPS = 1000


def approach(structure: Structure, start: Array, scale: Array) -> Array:
    """Descend from `start`, in coordinates whose units are `scale`."""
    import optax  # Most fits never need it, and it is slow to import.

    @jax.custom_jvp
    def objective(u: Array) -> Array:
        value = structure.objective(start + scale * u)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    @objective.defjvp
    def slope(primals: Any, tangents: Any) -> tuple[Array, Array]:
        # The structure's own gradient is already summed over devices.
        return objective(*primals), (scale * structure.equation(start + scale * primals[0])) @ tangents[0]

    optimiser = optax.lbfgs()
    value_and_grad = optax.value_and_grad_from_state(objective)

    def step(carry: Any) -> Any:
        count, u, state, _ = carry
        value, gradient = value_and_grad(u, state=state)
        update, state = optimiser.update(gradient, state, u, value=value, grad=gradient, value_fn=objective)
        gain = value - optax.tree_utils.tree_get(state, "value")
        return count + 1, jnp.where(gain > 0, u + update, u), state, gain > 1e-11 * jnp.abs(value)

    zero = jnp.zeros_like(start)
    first = (0, zero, optimiser.init(zero), True)
    return start + scale * jax.lax.while_loop(lambda c: c[3] & (c[0] < _MAX_STEPS), step, first)[1]
