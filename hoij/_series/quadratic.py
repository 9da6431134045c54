"""With few parameters, the equation's quadratic model at the fit is a few small arrays.

Steps on that model call no user code, and reach second order. They only start a refit, so the arrays come from finite
differences of kernels that the fit has compiled.
"""

from typing import Any, NamedTuple

from jax import Array

ORDER = 3  # A third step gains what the model has of that order, and shows about what it leaves.


class Quadratic(NamedTuple):
    """In the fit's coordinates, G = z - (w - 1) @ influence + (w - 1) @ slopes @ z + curvature @ z @ z / 2."""

    influence: Any  # (n, D)
    slopes: Any  # (n, D * D): each row's Jacobian.
    curvature: Any  # (D, D, D)


def quadratic_steps(model: Quadratic, w: Array) -> list[Array]:
    change = w.astype(model.influence.dtype) - 1
    z = first = change @ model.influence
    slopes, steps = (change @ model.slopes).reshape(len(z), len(z)), [first]
    while len(steps) < ORDER:
        steps.append(first - z - (slopes + model.curvature @ z / 2) @ z)
        z = z + steps[-1]
    return steps
