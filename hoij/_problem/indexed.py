"""A sum of losses in which each row sees theta through a few linear indices, which are read from the traced loss.

There are n rows and D parameters. Row i has the k indices A_i theta + b_i (`hoij._jaxpr.cut`), and the `(k, k)` Hessian
h_i in them. The rows' share of the Hessian in theta is then the sum of w_i A_i' h_i A_i. That takes one pass over the
rows, where differentiating the equation takes D. It is kept in blocks if the rows and the penalty allow that
(`patterns/`). `structure.py` defines z, w and t.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.limits import check_parameters
from hoij._jaxpr.cut import Cut, Piece
from hoij._jaxpr.profile import ARITHMETIC_SECONDS, MOVE_SECONDS, MULTIPLY_ADD_SECONDS, profile_of
from hoij._linalg.assembly import HalfSum
from hoij._linalg.block_frame import BlockFrame
from hoij._linalg.blocks import Blocks
from hoij._linalg.pattern import Pattern
from hoij._problem.patterns.choice import find_pattern
from hoij._problem.patterns.costs import factor_seconds, no_blocks
from hoij._problem.structure import SMALL_D, Linearisation, Rows, Structure, static
from hoij._problem.tracing import one_row
from hoij._runtime.hardware import hardware
from hoij._runtime.precision import precision
from hoij._runtime.rows import map_rows

_LEAST_GAIN = 2.0  # The indices are used only if they should make the rows' share of a Jacobian so many times quicker.
_LEAST_SECONDS = 2e-3  # A Jacobian that takes less time by differentiation does not repay reading the indices.
_LARGE_SECONDS = 0.5  # A model is large if a Jacobian takes so long by differentiation.
_CACHED_VALUES = 2**19  # The most values that all the lanes of a pass hold for one block of rows, on a CPU.
_LEAST_BLOCK_WORK = 4  # A block of rows takes at least so many times as long as adding its gradient to the total.
_IN_FLOAT64 = "Call `refit` outside `jit`, or trace it under `jax.enable_x64(True)`"
_PROBE_SHIFT = 1e-3  # The penalty is probed about this far from the start, which may be a special point of its formula.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Indexed(Rows):
    """The objective of `Rows`, with its Jacobian formed in theta from the rows' indices, and then whitened."""

    pattern: Pattern
    index_count: int = static(0)  # The number of linear indices of a row, k.
    row_seconds: float = static(0.0)  # The estimated time that one row adds to a Jacobian.
    row_values: int = static(1)  # About how many values one row holds meanwhile.

    reads_indices = True

    def plain(self) -> Rows:
        return Rows(**{field.name: getattr(self, field.name) for field in fields(Rows)})

    def in_identity_frame(self) -> Self:
        return replace(self, frame=BlockFrame.identity(self.pattern))

    @property
    def has_blocks(self) -> bool:
        return self.pattern.members.size > 0

    @property
    def has_chain(self) -> bool:
        return self.pattern.chained

    @property
    def jacobian_entries(self) -> int:
        return self.pattern.entries if self.present.dtype == np.float64 else self.size**2  # See `linearise`.

    def jacobian_seconds(self) -> float:
        return self.profile().residual_seconds + len(self.present) * self.row_seconds + factor_seconds(self.pattern)

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        value, gradient = self._in_theta(self.theta(z), self.weights(w, t))
        return value, self._pulled(gradient)

    def evaluate_in_cache(self, theta: Array, w: Any) -> tuple[Array, Array]:
        """The objective and its gradient in theta, over blocks of rows that all the lanes can keep in cache."""

        def part(rows: Any, unit: Array, change: Array) -> tuple[Array, Array]:
            return jax.value_and_grad(replace(self, rows=rows)._sum)(theta, unit + change)

        return self._with_prior(theta, self._over_cached_blocks(part, w))

    def rows_change(self, theta: Array, shift: Array, w: Any) -> Array:
        """The change in the rows' gradient, from `theta` with unit weights to `theta + shift` with the weights `w`.

        Each row's change is found before the rows are added up, so that float32 keeps far more of its digits than it
        would of the whole gradient. The result is NaN outside the loss's domain, where the gradient could be finite.
        """
        cut = Cut(self.function, theta, one_row(self.rows))
        terms = jax.vmap(jax.value_and_grad(cut.head))

        def part(rows: Any, unit: Array, change: Array) -> Array:
            indices, moved = jax.linearize(lambda theta: jax.vmap(cut.indices, (None, 0))(theta, rows), theta)
            losses, slopes = terms(indices + moved(shift), rows)
            changes = (unit + change)[:, None] * slopes - unit[:, None] * terms(indices, rows)[1]
            # A test of each row's own loss would be fused into the loop that adds up the rows, and double its time.
            return jax.linear_transpose(moved, shift)(changes)[0] * jnp.where(jnp.isfinite(losses.sum()), 1, jnp.nan)

        return self._over_cached_blocks(part, w)

    def _over_cached_blocks(self, part: Callable[[Any, Array, Array], Any], w: Any) -> Any:
        n, profile = len(self.present), self.profile()
        cached = int(hardware().room(_CACHED_VALUES)) * n // (self.lanes * profile.footprint)
        least = int(_LEAST_BLOCK_WORK * self.size * MOVE_SECONDS * n / profile.residual_seconds)
        return self.over_blocks(part, self.rows, w, max(hardware().block_values // max(cached, least, 1), 1))

    def linearise(self, z: Array, w: Any = None, t: Any = 1.0) -> Linearisation:
        if z.dtype != jnp.float64:  # Whitening would magnify float32's rounding by the condition number.
            check_parameters(self.size, f"In float32, theta's {self.size:,} entries get no blocks", _IN_FLOAT64)
            return super().linearise(z, w, t)
        t, theta = jnp.asarray(t, z.dtype), self.theta(z)
        found = jax.jvp(lambda t: self._in_theta(theta, self.weights(w, t)), (t,), (jnp.ones_like(t),))
        value, (residual, residual_dt) = found[0][0], self._pulled(jnp.stack([each[1] for each in found]))
        total = self._gram(jax.hessian, theta, w, t)
        if self.prior is not None:
            total = total.plus_products(partial(hessian_times, self.prior, theta))
        hessian = total.matrix()
        jacobian = hessian if self.frame is None else cast(BlockFrame, self.frame).whitened(hessian)
        return Linearisation(value, residual, residual_dt, jacobian)

    def row_blocks(self, theta: np.ndarray) -> np.ndarray:
        """The block that each row reads, or -1 if it reads only globals. `theta` gives only a shape."""
        beyond_globals = self.pattern.places[_own_positions(self, theta, self.row_values)] - len(self.pattern.shared)
        last = beyond_globals.max(axis=1)
        return np.where(last < 0, -1, last % self.pattern.members.shape[1])

    def score_moments(self, theta: Array) -> tuple[Array, Blocks]:
        """The sum of the rows' gradients in theta, and the sum of their outer products."""

        def outer_gradient(head: Callable[[Array, Any], Array]) -> Callable[[Array, Any], Array]:
            return lambda indices, row: jnp.outer(*2 * [jax.grad(head)(indices, row)])

        total = self.across_devices(jax.grad(self._sum)(theta, self.present))
        return total, self._gram(outer_gradient, theta, None, 1.0).matrix()

    def _in_theta(self, theta: Array, weights: Array) -> tuple[Array, Array]:
        """The objective and its gradient in theta, so that one product with the frame serves the rows and the prior."""
        return self._with_prior(theta, self.across_devices(jax.value_and_grad(self._sum)(theta, weights)))

    def _with_prior(self, theta: Array, total: tuple[Array, Array]) -> tuple[Array, Array]:
        return total if self.prior is None else jax.tree.map(jnp.add, total, jax.value_and_grad(self.prior)(theta))

    def _pulled(self, gradients: Array) -> Array:
        return gradients if self.frame is None else self.frame.precondition(gradients)

    def _gram(self, derivative: Callable[..., Any], theta: Array, w: Any, t: Any) -> HalfSum:
        """The weighted sum of A_i' h_i A_i, where h_i is the `derivative` of the row's loss in its indices."""
        cut = Cut(self.function, theta, one_row(self.rows))

        def of_row(row: Any) -> tuple[Array, list[Piece]]:
            return derivative(cut.head)(cut.indices(theta, row), row), cut.pieces(row)

        def add(lower: Array, rows: Any, unit: Array, change: Array) -> Array:
            matrices, pieces = jax.vmap(of_row)(rows)
            return _added(HalfSum(self.pattern, lower), pieces, (unit + t * change)[:, None, None] * matrices).lower

        # Each block of rows adds to the whole corner, so it may hold a fraction of as many values as that has.
        block, lanes = hardware().block_values, 1 if hardware().is_cpu else max(self.lanes, 1)
        width = -(-lanes * self.row_values * block // max(len(self.pattern.shared) ** 2 // 2, block))
        lower = self.fold_blocks(add, HalfSum.zero(self.pattern).lower, self.rows, w, width)
        return HalfSum(self.pattern, lower)


def with_indices(structure: Structure, start: np.ndarray) -> Indexed | None:
    """The same equation as an `Indexed` structure, if it has many parameters and that makes its Jacobians quicker."""
    if type(structure) is not Rows or not structure.minimises or structure.size <= SMALL_D:
        return None
    row = one_row(structure.rows)
    with precision():
        if structure.jacobian_seconds() < _LEAST_SECONDS:
            return None
        cut = Cut(structure.function, start, row)
        if _LEAST_GAIN * cut.size > structure.size:
            return None
        pieces = jax.eval_shape(cut.pieces, row)
        product_seconds = structure.profile().product_seconds / len(structure.present)
    seconds, values = _row_costs(pieces, cut.size)
    # A large model gains from the indices in its refits too, even if they do not make its Jacobian quicker.
    is_large = structure.size * product_seconds * len(structure.present) >= _LARGE_SECONDS
    gain = 1 / _LEAST_GAIN if is_large else _LEAST_GAIN
    if gain * seconds > structure.size * product_seconds:
        return None
    pattern = no_blocks(structure.size) if all(piece.shared for piece in pieces) else _pattern(structure, start, values)
    seconds += cut.size * product_seconds
    return Indexed(**vars(structure), pattern=pattern, index_count=cut.size, row_seconds=seconds, row_values=values)


def _row_costs(pieces: Sequence[Piece], count: int) -> tuple[float, int]:
    """The time that `_added` takes for one row with `count` indices, and how many values it holds for that row."""
    seconds, values = count**2 * ARITHMETIC_SECONDS, 1 + count**2 + sum(piece.positions.size for piece in pieces)
    for left, right, pairs in _pairs(pieces):
        products = pairs.shape[1] * left.positions.shape[1] * right.positions.shape[1]
        if left.shared and right.shared:
            seconds += products * MULTIPLY_ADD_SECONDS
        else:
            seconds, values = seconds + products * MOVE_SECONDS, values + products
    return seconds, values


def _pattern(structure: Rows, start: np.ndarray, width: int) -> Pattern:
    """The pattern of the Hessian. A row holds about `width` values.

    The penalty's part is found by passing NaN through its Hessian, which shows a coupling even where its size is zero.
    A kink could hide one at some points and not at others, so a penalty that may have one gets no blocks.
    """
    size, prior = structure.size, structure.prior
    theta = start + _PROBE_SHIFT * np.where(start == 0, 1, start) * np.random.default_rng(0).uniform(0.5, 1, size)

    def coupled(masks: np.ndarray) -> np.ndarray:
        return np.isnan(map_rows(hessian_times, (prior, theta), np.where(masks, np.nan, 0), width=4 * size))

    with precision():
        if (
            prior is not None
            and not profile_of(lambda theta, _: prior(theta), theta, theta, differentiated=True).smooth
        ):
            return no_blocks(size)
    first_row = jax.tree.map(lambda leaf: leaf[:1], structure.rows)
    (shared,) = map_rows(read_positions, (structure.function, theta), first_row, width=width, of_all_rows=True)
    return find_pattern(_own_positions(structure, theta, width), shared, size, None if prior is None else coupled)


def _own_positions(structure: Rows, theta: np.ndarray, width: int) -> np.ndarray:
    return map_rows(read_positions, (structure.function, theta), structure.rows, width=width, of_all_rows=False)


def read_positions(loss: Any, theta: Array, row: Any, *, of_all_rows: bool) -> Array:
    """A kernel: the entries of theta that a row reads, either of those that all rows read or of the others."""
    pieces = [piece for piece in Cut(loss, theta, row).pieces(row) if piece.shared == of_all_rows]
    return jnp.concatenate([jnp.zeros(0, jnp.int32), *(piece.positions.ravel() for piece in pieces)])


def hessian_times(penalty: Any, theta: Array, vector: Array) -> Array:
    return jax.jvp(jax.grad(penalty), (theta,), (vector,))[1]


def _added(total: HalfSum, pieces: Sequence[Piece], matrices: Array) -> HalfSum:
    """`total` plus the sum of A_i' matrices[i] A_i. The pieces and `matrices` have a first axis of rows."""
    for left, right, (a, b) in _pairs(pieces):
        factors = matrices[:, np.take(left.indices, a), np.take(right.indices, b)]
        if left is right:
            factors *= np.where(a == b, 0.5, 1.0)
        if left.shared and right.shared:
            total = _with_products(total, left, right, (a, b, factors.T))
        else:
            products = (factors[..., None] * left.coefficients[:, a])[..., None] * right.coefficients[:, b, None]
            total = total.plus(left.positions[:, a], right.positions[:, b], products)
    return total


def _with_products(total: HalfSum, left: Piece, right: Piece, pairs: tuple[Any, Any, Array]) -> HalfSum:
    """For two shared pieces: add a matrix product for each of the `pairs` of indices, with the rows' factors."""
    # So that each product has contiguous operands.
    columns, rows = left.coefficients.transpose(1, 2, 0), right.coefficients.transpose(1, 0, 2)

    def add(lower: Array, pair: tuple[Array, Array, Array]) -> tuple[Array, None]:
        a, b, factors = pair
        product = (columns[a] * factors) @ rows[b]
        return total._replace(lower=lower).plus(left.positions[0, a], right.positions[0, b], product).lower, None

    return total._replace(lower=jax.lax.scan(add, total.lower, pairs)[0])


def _pairs(pieces: Sequence[Piece]) -> Iterator[tuple[Piece, Piece, np.ndarray]]:
    """Every two pieces, with a `(2, pairs)` array that pairs their indices. No pair comes in both orders."""
    for left, right in itertools.combinations_with_replacement(pieces, 2):
        paired = np.ones((len(left.indices), len(right.indices)), bool)
        yield left, right, np.argwhere(np.triu(paired) if left is right else paired).T
