"""The linear-index structure, in which every pass over the data is a matrix product."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._problem.structure import NARROW, Frame, Rows
from hoij._runtime.threads import product

_BLOCK_ELEMENTS = 2**18  # What a block of rows holds stays in cache.
_KEPT_CURVATURE = 0.75


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Index(Rows):
    """`prior(theta)` plus the weighted sum of `function(eta, data)`, with `eta = base + x @ z`.

    `rows` holds "x", "base" and "data". A change of coordinates is applied to "x" once, in advance.
    """

    in_blocks = True

    def around(self, frame: Frame) -> Self:
        x = self.rows["x"]
        moved = {"x": product(x, frame.basis), "base": np.einsum("ij,j->i", x, frame.origin)}
        return replace(self, frame=frame, rows=self.rows | moved)

    def slope(self, order: int, eta: Array, data: Any) -> Array:
        """The derivative of each row's loss in its `eta`."""

        def derivative(eta: Array) -> Array:
            return self.slope(order - 1, eta, data)

        if order:
            return jax.jvp(derivative, (eta,), (jnp.ones_like(eta),))[1]
        return (jax.vmap(self.function) if eta.ndim else self.function)(eta, data)

    def over_blocks(
        self, part: Callable[[Any, Array, Array], Any], rows: Any, w: Any, t: Any = 1.0, width: int = 0
    ) -> Any:
        """Sum `part(block of rows, unit weights, change in weights)` over all the rows.

        `part` holds about `width` values for each row; by default, one for each refit of a batch.
        """
        n = len(self.present)
        count = -(-n // max(_BLOCK_ELEMENTS // (width or (64 if w is None else 256)), 16))
        size = -(-n // count)

        def block(i: Any) -> Any:
            start = jnp.minimum(i * size, n - size)  # The last block overlaps; its repeated rows weigh nothing.

            def cut(leaf: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(leaf, start, size)

            unit = cut(self.present) * (start + jnp.arange(size) >= i * size)
            change = jnp.zeros_like(unit) if w is None else (t * unit) * (cut(w).astype(unit.dtype) - 1)
            return part(jax.tree.map(cut, rows), unit, change)

        def add(total: Any, i: Array) -> tuple[Any, None]:
            return jax.tree.map(jnp.add, total, block(i)), None

        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(block, 0))
        return self.across_devices(jax.lax.scan(add, zero, jnp.arange(count))[0])

    def objective(self, z: Array) -> Array:
        losses = self.slope(0, _eta(z, self.rows), self.rows["data"])
        return self.across_devices(self.present @ losses) + self.prior_objective(z)

    def equation(self, z: Array, w: Any = None, t: Any = 1.0) -> Array:
        def part(rows: Any, unit: Array, change: Array) -> Array:
            return self._weighted(1, z, rows, unit + change) @ rows["x"]

        return self.over_blocks(part, self.rows, w, t) + self.prior_equation(z)

    def jacobian(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        return self._jacobian(z, w, t, z.dtype)

    def rough_jacobian(self, z: Array, w: Any, t: Any) -> tuple[Array, Array]:
        return self._jacobian(z, w, t, jnp.float32)

    def operator(self, z: Array, w: Any) -> tuple[Array, Callable[[Array], Array]]:
        x, curvature = self.rows["x"], self._weighted(2, z, self.rows, self.weights(w, 1.0))
        prior = jax.linearize(self.prior_equation, z)[1]
        return self.equation(z, w), lambda v: self.across_devices((curvature * (v @ x.T)) @ x) + prior(v)

    @property
    def dense(self) -> bool:
        return self.size <= NARROW

    @property
    def has_floor(self) -> bool:
        return self.convex or self.prior is None

    def equation_and_floor(self, z: Array, w: Any) -> tuple[Array, Array]:
        """With c the rows' curvature at the fit and c' at the refit, J - k I is the sum of
        (w c' - k c) x x^T and a share of a ridge penalty. The trace of its negative part bounds it below.
        """
        if not self.has_floor:
            return super().equation_and_floor(z, w)
        kept = _KEPT_CURVATURE * self.slope(2, self.rows["base"], self.rows["data"])
        rows = {**self.rows, "kept": kept, "length": jnp.sum(self.rows["x"] ** 2, axis=1)}

        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, Array]:
            lost = jnp.maximum(unit * rows["kept"] - self._weighted(2, z, rows, unit + change), 0)
            return self._weighted(1, z, rows, unit + change) @ rows["x"], lost @ rows["length"]

        residual, lost = self.over_blocks(part, rows, w)
        return residual + self.prior_equation(z), _KEPT_CURVATURE - lost

    def footprint(self) -> int:
        return len(self.present) * (1 if self.size <= NARROW else 4)

    def row_equation(self, z: Array, row: Any) -> Array:
        return self.slope(1, _eta(z, row), row["data"]) * row["x"]

    def row_leverage(self, row: Any) -> Array:
        return jnp.abs(self.slope(2, row["base"], row["data"])) * jnp.sum(row["x"] ** 2)

    def _weighted(self, order: int, z: Array, rows: Any, weights: Array) -> Array:
        slope = self.slope(order, _eta(z, rows), rows["data"])
        return weights * jnp.where((weights == 0) & ~jnp.isfinite(slope), 0, slope)  # A dropped row may overflow.

    def _jacobian(self, z: Array, w: Any, t: Any, dtype: Any) -> tuple[Array, Array]:
        # A batch of refits shares the rows' outer products, so their Jacobians are one matrix product.
        shared = w is not None and self.size <= NARROW
        i, j = np.triu_indices(self.size)

        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, Array]:
            x, curvature = rows["x"].astype(dtype), self._weighted(2, z, rows, unit + change).astype(dtype)
            matrix = curvature @ (x.T[i] * x.T[j]).T if shared else jnp.einsum("ni,nj->ij", x * curvature[:, None], x)
            return self._weighted(1, z, rows, unit + change) @ rows["x"], matrix

        residual, jacobian = self.over_blocks(part, self.rows, w, t)
        if shared:
            position = np.empty((self.size, self.size), np.int32)
            position[i, j] = position[j, i] = np.arange(len(i))
            jacobian = jacobian[position]
        return residual + self.prior_equation(z), jacobian.astype(z.dtype) + jax.jacfwd(self.prior_equation)(z)


def _eta(z: Array, rows: Any) -> Array:
    return rows["base"] + z @ rows["x"].T
