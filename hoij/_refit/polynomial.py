"""The series itself, unchecked: its derivatives, its value and the paper's bound on its error.

The series is the Taylor expansion of the solution in the weights, about weights of one. The paper is Giordano, Jordan
and Broderick (2019). n is the number of rows, and B the number of weight vectors.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from hoij._errors import FitError, InputError
from hoij._inputs.arrays import join
from hoij._inputs.limits import check_memory
from hoij._refit.engine import stream_derivatives
from hoij._refit.options import Options, check_order
from hoij._runtime.kernels import Arguments, compiled, signature_of
from hoij._runtime.precision import ambient_dtype, in_precision, precision
from hoij._series.algorithm import increments
from hoij._series.bounds import given_constants, glm_bound, recursion
from hoij._series.evaluators import series
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of, in_own_coordinates
from hoij._types import Numbers, PyTree
from hoij._weights.sets import Given, check_shape


def derivatives(
    fit: Fit,
    weights: Numbers,
    order: int,
    *,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> tuple[PyTree, ...]:
    """The directional derivatives of the solution along `weights - 1`, of orders 1 to `order`.

    Each is shaped like theta, with a leading axis if `weights` has shape (B, n). These are the paper's
    delta_w^k theta, not divided by k!. The options are those of `refit`.
    """
    centre = centre_of(fit)
    values = _shifts(centre, weights, Options.checked(centre, check_order(order), 1, progress, batch, mesh))
    return tuple(centre.layout.unravel(values[..., k, :]) for k in range(order))


def taylor(
    fit: Fit,
    weights: Numbers,
    order: int,
    *,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> PyTree:
    """The Taylor polynomial of the solution in the weights, with no check of its error.

    This is Algorithm 4 of Giordano, Jordan and Broderick (2019). It works under `jit`, `vmap` and `grad`, and then
    computes in the precision of the surrounding JAX code. `weights` and the options are those of `refit`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.Problem.from_score(lambda mean, x: x - mean, np.array([1.0, 2.0, 6.0])), 0.0)
    >>> [round(float(hoij.taylor(fit, [1, 1, 0], order)), 3) for order in range(4)]  # The refit is 1.5.
    [3.0, 2.0, 1.667, 1.556]
    """
    centre = centre_of(fit)
    values = _shifts(centre, weights, Options.checked(centre, check_order(order), 1, progress, batch, mesh))
    origin = centre.estimate.astype(values.dtype)
    return centre.layout.unravel(origin + sum(increments(values), values[..., :0, :].sum(axis=-2)))


def error_bound(fit: Fit, weights: Numbers, order: int, *, constants: Mapping[str, Numbers] | None = None) -> Numbers:
    """A guaranteed bound on the Euclidean error of `taylor`, or infinity where the paper's Condition 1 fails.

    Parameters
    ----------
    fit, weights, order
        As for `taylor`. G must be linear in the weights.
    constants : mapping, optional
        "C_op", "M" (M_1, M_2, ... up to `max(order + 1, 2)`) and "delta" (delta_0 to delta_{order + 1}), as in
        Assumptions 3 to 5 of Giordano, Jordan and Broderick (2019), all for one scaling of G. Each may have a leading
        axis for the weight vectors. They are derived in closed form for gaussian, logistic and Poisson
        `models.glm`, and required for any other problem.
    """
    centre, order = centre_of(fit), check_order(order)
    if constants is None or centre.recipe.selects:
        centre = in_own_coordinates(fit, "`error_bound`")._centre
    given = Given.checked(weights, centre.recipe)
    if not centre.raw.linear_in_w:
        raise InputError("The bound assumes that G is linear in `w`, and this one may not be. Use `refit(...).error`.")
    if constants is not None:
        bound = recursion(given_constants(constants, given.count, order), order)
    elif centre.recipe.family is not None:
        bound = glm_bound(centre, given.array, order)
    else:
        raise InputError(
            "Closed-form constants are known only for gaussian, logistic and Poisson `models.glm`. Pass `constants`, "
            "or use `refit(fit, weights, order=order).error` for an estimate."
        )
    return bound[0] if given.single else bound


def _shifts(centre: Centre, weights: Numbers, options: Options) -> Any:
    """The derivatives of the user's flat theta, of shape (order, parameters), or (B, order, parameters)."""
    order, size = options.order or 0, centre.raw.size
    if is_traced(weights):
        return centre.embedding.traced(traced_shifts(centre, jnp.asarray(weights), order))
    given = Given.checked(weights, centre.recipe)
    check_memory(given.count, max(order, 1) * max(size, centre.layout.size), "Pass fewer weight vectors at a time")
    values = (
        join(list(stream_derivatives(centre, given, order, options))) if order else np.zeros((given.count, 0, size))
    )
    if not (finite := np.isfinite(values).all(axis=(0, 2))).all():
        raise FitError(
            f"The derivative of order {np.argmin(finite) + 1} is not finite. JAX gives NaN for `x ** 2.0` (write "
            "`x ** 2`) and for `linalg.norm` or `sqrt` at zero. Rewrite that step, lower `order`, or use `refit`."
        )
    return centre.embedding.full(values[0] if given.single else values)


def is_traced(values: PyTree) -> bool:
    """Whether JAX is tracing any of the values, as it does under `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def traced_shifts(centre: Centre, weights: jax.Array, order: int) -> jax.Array:
    """The derivatives for traced weights, shaped as in `_shifts` but before any embedding into the user's theta."""
    check_shape(weights.shape, centre.recipe.n)
    dtype = ambient_dtype()
    if not order:
        return jnp.zeros((*weights.shape[:-1], 0, centre.raw.size), dtype)
    structure = centre.structure(dtype)
    with precision(dtype):
        arguments = Arguments(structure, by_row=jnp.atleast_2d(weights).astype(dtype))
        kernel = compiled(series, (("order", order),), signature_of(arguments))
        values = in_precision(centre.frame, dtype).shift(kernel.jitted(arguments))
    return values if weights.ndim == 2 else values[0]
