"""The linear-index structure, in which every pass over the data is a matrix product.

Each of the n rows sees the D parameters only through one number, its linear index eta. J is a refit's Jacobian, and
`structure.py` defines the position z, the weights w and the fraction t.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._inputs.matrices import squared_lengths
from hoij._jaxpr.profile import MULTIPLY_ADD_SECONDS, Profile
from hoij._linalg.dense import Dense
from hoij._linalg.interface import Frame, Operator
from hoij._problem.structure import SMALL_D, Linearisation, Rows, solve_seconds
from hoij._runtime.hardware import hardware

# The `width` that a Gram matrix gives `over_blocks` on a CPU, in values for each row. XLA transposes each block to
# form that matrix, which is quick only for blocks as short as this width makes them.
_GRAM_WIDTH = 512
LEAST_SHARING = 16  # With at least this many refits side by side, sharing the rows' outer products is quicker.
# The share k in `equation_and_min_eigenvalue`. It is below one, so that rows whose curvature falls only a little take
# nothing from the bound.
_KEPT_CURVATURE = 0.75


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Index(Rows):
    """The objective `prior(theta)` plus the weighted sum of `function(eta, data)`, with `eta = base + x @ z`.

    `rows` holds "x" of shape (n, D), "base" of shape (n,), and "data". The change to whitened coordinates is applied to
    "x" and "base" once, in advance.
    """

    has_linear_index = has_straight_roots = True
    needs_guard = False  # `_weighted` masks each derivative before it is summed.
    largest_formed_jacobian = SMALL_D

    def around(self, frame: Frame) -> Self:
        x = self.rows["x"]
        moved = {"x": frame.pull(x), "base": np.einsum("ij,j->i", x, frame.origin)}
        return replace(self, frame=frame, rows=self.rows | moved)

    def slope(self, order: int, eta: Array, data: Any) -> Array:
        """The derivative of this order of each row's loss in `eta`, for one row or many. Order zero is the loss."""

        if order:
            return jax.jvp(lambda eta: self.slope(order - 1, eta, data), (eta,), (jnp.ones_like(eta),))[1]
        return (jax.vmap(self.function) if eta.ndim else self.function)(eta, data)

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, Array]:
            losses, slopes = (self._weighted(order, z, rows, unit + t * change) for order in (0, 1))
            return losses.sum(), slopes @ rows["x"]

        return jax.tree.map(jnp.add, self.over_blocks(part, self.rows, w), self.evaluate_prior(z))

    def equation(self, z: Array, w: Any = None, t: Any = 1.0) -> Array:
        def part(rows: Any, unit: Array, change: Array) -> Array:
            return self._weighted(1, z, rows, unit + t * change) @ rows["x"]

        return self.over_blocks(part, self.rows, w) + self.prior_equation(z)

    def linearise(self, z: Array, w: Any = None, t: Any = 1.0) -> Linearisation:
        together = self.forms_jacobian and self.lanes >= LEAST_SHARING

        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, ...]:
            losses, slopes, curvatures = (self._weighted(order, z, rows, unit + t * change) for order in range(3))
            residual_dt = self._weighted(1, z, rows, change) @ rows["x"]
            return losses.sum(), slopes @ rows["x"], residual_dt, _gram(rows["x"], curvatures, together)

        width = self._gram_width(together, 0 if together or not self.forms_jacobian else _GRAM_WIDTH)
        value, residual, residual_dt, gram = self.over_blocks(part, self.rows, w, width=width)
        prior_value, prior = self.evaluate_prior(z)
        return Linearisation(value + prior_value, residual + prior, residual_dt, self._full_jacobian(z, gram))

    def float32_jacobian(self, z: Array, w: Any) -> tuple[Array, Operator]:
        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, Array]:
            slopes, curvatures = (self._weighted(order, z, rows, unit + change) for order in (1, 2))
            return slopes @ rows["x"], _gram(rows["x"].astype(jnp.float32), curvatures.astype(jnp.float32), True)

        residual, gram = self.over_blocks(part, self.rows, w, self._gram_width(True, 0))
        return residual + self.prior_equation(z), self._full_jacobian(z, gram)

    def float32_gram(self, factors: Array) -> Array:
        """The `(D, D)` sum over the rows of `factors[i]` times x x', in float32."""

        def part(rows: Any, unit: Array, change: Array) -> Array:
            return _gram(rows[0].astype(jnp.float32), (unit * rows[1]).astype(jnp.float32), False)

        return self.over_blocks(part, (self.rows["x"], factors), None, self._gram_width(False, _GRAM_WIDTH))

    def operator(self, z: Array, w: Any) -> tuple[Array, Callable[[Array], Array]]:
        x, curvature = self.rows["x"], self._weighted(2, z, self.rows, self.weights(w, 1.0))
        prior = jax.linearize(self.prior_equation, z)[1]
        return self.equation(z, w), lambda v: self.across_devices((curvature * (v @ x.T)) @ x) + prior(v)

    @property
    def bounds_min_eigenvalue(self) -> bool:
        return self.convex or self.prior is None

    def equation_and_min_eigenvalue(self, z: Array, w: Any) -> tuple[Array, Array]:
        """The equation, and a lower bound on J's least eigenvalue, in whitened coordinates.

        Let c be a row's curvature at the fit, c' its curvature at the refit, and k = `_KEPT_CURVATURE`. Then J - k I is
        the sum of (w c' - k c) x x^T, plus a share of any ridge penalty. The trace of that sum's negative terms bounds
        it below.
        """
        if not self.bounds_min_eigenvalue:
            return super().equation_and_min_eigenvalue(z, w)
        kept = _KEPT_CURVATURE * self.slope(2, self.rows["base"], self.rows["data"])
        rows = {**self.rows, "kept": kept, "length": jnp.sum(self.rows["x"] ** 2, axis=1)}

        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, Array]:
            lost = jnp.maximum(unit * rows["kept"] - self._weighted(2, z, rows, unit + change), 0)
            return self._weighted(1, z, rows, unit + change) @ rows["x"], lost @ rows["length"]

        residual, lost = self.over_blocks(part, rows, w)
        return residual + self.prior_equation(z), _KEPT_CURVATURE - lost

    def weight_sizes(self, w: Any) -> tuple[Array, Array]:
        def part(rows: None, unit: Array, change: Array) -> tuple[Array, Array]:
            negatives = jnp.zeros(()) if w.dtype == jnp.uint8 else jnp.sum(jnp.minimum(change + 1, 0))
            return change**2 @ unit, negatives

        squares, negatives = self.over_blocks(part, None, w)
        return jnp.sqrt(squares), negatives == 0

    def traced_form(self, theta: Array, w: Array) -> Array:
        losses = self.slope(0, _eta(theta, self.rows), self.rows["data"])
        return w @ losses + (0 if self.prior is None else self.prior(theta))

    def profile(self) -> Profile:
        return super().profile()._replace(footprint=len(self.present) * (1 if self.forms_jacobian else 4))

    def jacobian_seconds(self) -> float:
        gram = len(self.present) * self.size**2 / 2 * MULTIPLY_ADD_SECONDS
        return self.profile().residual_seconds + gram + solve_seconds(self.size)

    def longest_row(self) -> float:
        return float(np.sqrt(squared_lengths(self.rows["x"]).max()))

    @property
    def row_function(self) -> Any:
        return Partial(index_loss, self.function)

    def row_equation(self, z: Array, row: Any) -> Array:
        return self.slope(1, _eta(z, row), row["data"]) * row["x"]

    def row_leverage(self, row: Any) -> Array:
        return jnp.abs(self.slope(2, row["base"], row["data"])) * jnp.sum(row["x"] ** 2)

    def _gram_width(self, together: bool, on_cpu: int) -> int:
        """The `width` of a Gram matrix's blocks. On an accelerator it is all that `_gram` holds for a row."""
        if hardware().is_cpu:
            return on_cpu
        return self.size**2 + 4 * self.lanes if together else max(self.lanes, 1) * (self.size + 4)

    def _weighted(self, order: int, z: Array, rows: Any, weights: Array) -> Array:
        """Each row's `slope` of this order at z, times its weight."""
        slope = self.slope(order, _eta(z, rows), rows["data"])
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(slope), 0, slope)  # A dropped row may overflow.

    def _full_jacobian(self, z: Array, gram: Array) -> Operator:
        """J, from the rows' share of it in either of the forms that `_gram` returns."""
        if gram.ndim == 1:
            i, j = np.triu_indices(self.size)
            position = np.empty((self.size, self.size), np.int32)
            position[i, j] = position[j, i] = np.arange(len(i))
            gram = gram[position]
        return Dense(gram.astype(z.dtype) + jax.jacfwd(self.prior_equation)(z))


def linear_index(theta: Array, row: Any) -> Array:
    return row["x"] @ theta


def index_loss(loss: Any, theta: Array, row: Any) -> Array:
    """One row's loss as a function of theta itself."""
    return loss(row["x"] @ theta, row["data"])


def _gram(x: Array, curvatures: Array, together: bool) -> Array:
    """The `(D, D)` matrix x' diag(curvatures) x, or only its upper triangle as a vector if `together`.

    Refits that are evaluated together share the rows' outer products, so all their Jacobians are one matrix product.
    """
    if not together:
        return (x.T * curvatures) @ x
    i, j = np.triu_indices(x.shape[1])
    return curvatures @ (x.T[i] * x.T[j]).T


def _eta(z: Array, rows: Any) -> Array:
    return rows["base"] + z @ rows["x"].T
