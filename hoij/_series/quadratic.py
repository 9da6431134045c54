"""With few parameters, the equation's quadratic model at the fit is a few small arrays.

Steps on that model call no user code, and reach second order. They only start a refit, so the arrays come from finite
differences of kernels that the fit has compiled.
"""

from typing import Any, NamedTuple

import jax
from jax import Array

from hoij._problem.structure import Structure

ORDER = 3  # A third step gains what the model has of that order, and shows about what it leaves.


class Quadratic(NamedTuple):
    """In the fit's coordinates, G = z - (w - 1) @ influence + (w - 1) @ slopes @ z + curvature @ z @ z / 2."""

    influence: Any  # (n, D)
    slopes: Any  # (n, D * D): each row's Jacobian.
    curvature: Any  # (D, D, D)


def quadratic_steps(structure: Structure, model: Quadratic, w: Array) -> list[Array]:
    """Every device has the whole model, although it may have only some rows of `w`."""
    change, rows = w.astype(model.influence.dtype) - 1, model[:2]
    if structure.axis is not None:
        start = jax.lax.axis_index(structure.axis) * len(w)
        rows = jax.tree.map(lambda leaf: jax.lax.dynamic_slice_in_dim(leaf, start, len(w)), rows)
    first, slopes = structure.across_devices([change @ part for part in rows])
    z, slopes, steps = first, slopes.reshape(len(first), len(first)), [first]
    while len(steps) < ORDER:
        steps.append(first - z - (slopes + model.curvature @ z / 2) @ z)
        z = z + steps[-1]
    return steps
