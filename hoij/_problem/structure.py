"""An estimating equation G(theta, w) = 0, together with what is known of its form.

A structure is a pytree, so its data and constants are arguments of compiled code. It has n rows and D parameters. Its
methods take a position `z` of shape (D,), one weight vector `w` of shape (n,) (None for unit weights) and a fraction
`t`, and they evaluate at the weights `1 + t (w - 1)`. The Jacobian is the equation's derivative in z.

Before a fit, z is flat theta itself. Afterwards `Structure.around` changes to whitened coordinates, in which the fit is
at z = 0 and its Jacobian is the identity. That is how the fit's one factorization is applied everywhere.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as Spec

from hoij._inputs.arrays import take_rows
from hoij._jaxpr.profile import MULTIPLY_ADD_SECONDS, Profile, profile_of
from hoij._linalg.dense import Dense, DenseFrame
from hoij._linalg.interface import Frame, Operator
from hoij._runtime.devices import pad_rows
from hoij._runtime.hardware import hardware

SMALL_D = 40  # With more parameters, a refit's Jacobian is never formed unless it must be.
_PASS_ELEMENTS = 2**22  # The most intermediate values that one group of derivative passes may hold, on a CPU.
_LEAST_WIDTH = 64  # The number of values that a row and its derivatives hold, however few refits there are.
_SECANT_STEP = 1e-6  # The secant's step in t. Its slope only predicts and compares, so six digits are plenty.


def static(default: Any) -> Any:
    """A dataclass field that is not a leaf of the pytree, so that kernels are compiled for each of its values."""
    return field(default=default, metadata={"static": True})


class Linearisation(NamedTuple):
    """The equation near one point."""

    value: Any  # The objective, or zero if there is none.
    residual: Any  # The equation's value, of shape (D,).
    residual_dt: Any  # The equation's derivative in t, of shape (D,).
    jacobian: Operator  # The equation's derivative in z.


class GroupTerms(NamedTuple):
    """What each of some groups of rows adds to an objective that sees theta through one linear index for each row."""

    function: Any  # A callable pytree, from the rows' indices to the objective less the objective without each group.
    indices: np.ndarray  # The indices at the fit, of shape (n,).
    columns: np.ndarray  # Their `(D, n)` derivatives in whitened coordinates.
    groups: int


@dataclass(frozen=True, kw_only=True)
class Structure:
    """What every structure can compute. A subclass overrides the methods that its form makes cheaper."""

    function: Any  # A callable pytree, whose arguments each subclass defines.
    rows: Any  # The data, as a pytree.
    present: Any  # Of shape (n,): one for each row of data, and zero for rows added as padding.
    prior: Any = None  # A callable pytree of theta, which is added once and has no weight.
    frame: Frame | None = None  # The whitened coordinates, or None if z is theta.
    size: int = static(0)  # The number of parameters, D.
    minimises: bool = static(False)  # `function` and `prior` are objectives, and G is their gradient.
    convex: bool = static(False)  # The objective is convex for all weights that are not negative.
    linear_in_w: bool = static(True)  # G is linear in w.
    multilinear: bool = static(True)  # G is linear in any one weight, the others held fixed.
    lanes: int = static(1)  # How many refits the kernel evaluates side by side.
    axis: str | None = static(None)  # The mesh axis over which rows are split.

    sums_rows = False  # The equation is a weighted sum over rows, each of which `row_model` can evaluate alone.
    needs_guard = False  # A row of zero weight that overflows can spoil the result, unless `guarded` replaces it.
    # Each row sees theta through one linear index. Passes, Jacobians and terms of the series are then matrix products
    # over blocks of rows that stay in cache, and their short kernels serve every dataset of one size.
    has_linear_index = False
    # Each row sees theta through a few indices that were read from its loss. Neither the fit nor a refit then needs the
    # `(n, D)` scores, and the Jacobian is of the blocks kind.
    reads_indices = False
    has_costly_passes = False  # Every pass fits effects of its own, so a Jacobian may cost little more.
    has_group_terms = False  # It is not linear in the weights, but has `group_terms`.
    has_straight_roots = False  # Where a refit has many roots, they form a line or a plane.
    hidden_are_effects = False  # The auxiliary parameters are fixed effects. A refit that loses only them is whole.
    # The most parameters with which `forms_jacobian` holds. In general a Jacobian costs one product for each parameter,
    # and it takes about this many products to solve with it and probe it without forming it.
    largest_formed_jacobian: ClassVar[float] = 12

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        """The objective (zero if there is none) and the equation."""
        raise NotImplementedError

    def equation(self, z: Array, w: Any = None, t: Any = 1.0) -> Array:
        return self.evaluate(z, w, t)[1]

    def equation_dt(self, z: Array, w: Any) -> Array:
        """The equation's derivative in t, at the weights `w`."""
        one = jnp.ones((), z.dtype)
        return jax.jvp(lambda t: self.equation(z, w, t), (one,), (one,))[1]

    def linearise(self, z: Array, w: Any = None, t: Any = 1.0) -> Linearisation:
        """The objective, the equation, and the equation's derivatives in t and in z."""
        if w is not None and self.linear_in_w:
            # With t as one more coordinate, a single derivative is traced and compiled.
            value, residual, matrix = self._derivative(lambda u: self.evaluate(u[:-1], w, u[-1]), jnp.append(z, t))
            return Linearisation(value, residual, matrix[:, -1], Dense(matrix[:, :-1]))
        value, residual, jacobian = self._derivative(lambda z: self.evaluate(z, w, t), z)
        # A secant is finite where a derivative may not be, as that of sqrt(w) at zero.
        earlier = residual if w is None else self.equation(z, w, t - _SECANT_STEP)
        return Linearisation(value, residual, (residual - earlier) / _SECANT_STEP, Dense(jacobian))

    def _derivative(self, evaluate: Callable[[Array], tuple[Array, Array]], point: Array) -> tuple[Array, Array, Array]:
        """The objective and the equation that `evaluate(point)` returns, and the equation's Jacobian in `point`."""

        def equation_and_value(point: Array) -> tuple[Array, Array]:
            return evaluate(point)[::-1]

        axes = jnp.eye(len(point))
        if len(axes) <= self._passes_at_once():  # One batched `jvp` is quicker to trace than `linearize`.
            along = jax.vmap(lambda axis: jax.jvp(equation_and_value, (point,), (axis,), True), 0, (None, 1, None))
            residual, matrix, value = along(axes)
            return value, residual, matrix
        residual, apply, value = jax.linearize(equation_and_value, point, has_aux=True)
        return value, residual, self.passes(apply, axes).T

    def float32_jacobian(self, z: Array, w: Any) -> tuple[Array, Operator]:
        """The equation, and a Jacobian that need only be good to float32."""
        found = self.linearise(z, w)
        return found.residual, found.jacobian

    def operator(self, z: Array, w: Any) -> tuple[Array, Callable[[Array], Array]]:
        """The equation, and a function that multiplies a vector by its Jacobian."""
        return jax.linearize(lambda z: self.equation(z, w), z)

    @property
    def forms_jacobian(self) -> bool:
        """Whether forming a refit's Jacobian costs less than probing it with products."""
        return self.size <= self.largest_formed_jacobian

    @property
    def has_blocks(self) -> bool:
        """Whether most parameters interact only within small blocks, so that no `(D, D)` matrix need be made."""
        return False

    @property
    def has_chain(self) -> bool:
        """Whether the parameters fall into blocks that each interact with the one before and the one after."""
        return False

    @property
    def has_separate_blocks(self) -> bool:
        """Whether there are blocks, and no two of them interact."""
        return self.has_blocks and not self.has_chain

    @property
    def jacobian_entries(self) -> int:
        """How many numbers a Jacobian holds."""
        return self.size**2

    @property
    def affine(self) -> bool:
        """Whether the Jacobian is known not to change with theta."""
        return False

    def equation_and_min_eigenvalue(self, z: Array, w: Any) -> tuple[Array, Array]:
        """The equation, and a lower bound on its Jacobian's singular values that comes for free."""
        return self.equation(z, w), jnp.zeros(())

    @property
    def bounds_min_eigenvalue(self) -> bool:
        """Whether `equation_and_min_eigenvalue` can return more than zero."""
        return False

    def weight_sizes(self, w: Any) -> tuple[Array, Array]:
        """The norm of `w - 1`, and whether no weight is negative."""
        if w.dtype == jnp.uint8:  # Padding has a count of one.
            squares = self.across_devices(jnp.sum((w.astype(jnp.float32) - 1) ** 2))
            return jnp.sqrt(squares.astype(self.present.dtype)), jnp.array(True)
        change = self.present * (w.astype(self.present.dtype) - 1)
        squares, negatives = self.across_devices((jnp.sum(change**2), jnp.sum(jnp.minimum(change + 1, 0))))
        return jnp.sqrt(squares), negatives == 0

    def profile(self) -> Profile:
        """The estimated cost of one pass over the rows, and whether the equation is proved to be smooth."""
        leaves, treedef = jax.tree.flatten(replace(self, lanes=1, axis=None, frame=None))
        return _profile(treedef, tuple((leaf.shape, leaf.dtype) for leaf in leaves))

    def jacobian_seconds(self) -> float:
        """The estimated time to form one refit's Jacobian and to solve with it."""
        profile = self.profile()
        return profile.residual_seconds + self.size * profile.product_seconds + solve_seconds(self.size)

    def traced_form(self, theta: Array, w: Array) -> Array:
        """The objective, or else the equation, as the user wrote it: in theta, and with no derivative taken."""
        raise NotImplementedError

    @property
    def can_pad(self) -> bool:
        return self.sums_rows

    def padded(self, n: int) -> Self:
        """The same equation with rows of no weight added, up to `n` rows. The structure must be one that `can_pad`."""
        return replace(self, rows=pad_rows(self.rows, n), present=np.pad(self.present, (0, n - len(self.present))))

    def partition(self) -> Any:
        """The partition specs that say how the structure's arrays are split over a mesh."""
        if self.axis is None:
            return Spec()
        return replace(jax.tree.map(lambda _: Spec(), self), rows=Spec(self.axis), present=Spec(self.axis))

    def around(self, frame: Frame) -> Self:
        """The same equation in the whitened coordinates of `frame`."""
        return replace(self, frame=frame)

    def in_identity_frame(self) -> Self:
        """The same equation in a frame in which z is theta. Unlike `around`, this leaves the data as they are."""
        return replace(self, frame=DenseFrame.identity(self.size))

    def plain(self) -> "Structure":
        """The same equation as its problem built it, without anything that was read from the traced function."""
        return self

    def row_model(self) -> "Rows":
        """The structure without its data, which is enough to evaluate one row. It must be one that `sums_rows`."""
        raise NotImplementedError

    def group_terms(self, codes: np.ndarray, count: int, accuracy: float) -> GroupTerms:
        """The terms of `count` groups, to this relative `accuracy`. A row with a code of -1 is in none."""
        raise NotImplementedError

    def of_rows(self, rows: np.ndarray) -> Self | None:
        """The same equation on some of its rows, or None unless it `sums_rows`."""
        if not self.sums_rows:
            return None
        return replace(self, rows=take_rows(self.rows, rows), present=np.ones(len(rows)))

    def longest_row(self) -> float:
        """The most that a step of length one changes any row's linear index. It is infinite if there is no index."""
        return np.inf

    def guarded(self, z: Array, w: Any, t: Any) -> Self:
        """The same equation at this point, with nothing infinite or NaN in the rows that have no weight."""
        if not self.needs_guard:
            return self
        return replace(self, rows=guarded_rows(self.function, self.theta(z), self.rows, self.weights(w, t)))

    def passes(self, function: Callable[[Any], Any], inputs: Any) -> Any:
        """Map a pass over the data across `inputs`, as many at a time as memory allows."""
        count = len(jax.tree.leaves(inputs)[0])
        most = self._passes_at_once()
        if most >= count:
            return jax.vmap(function)(inputs)
        groups = -(-count // most)
        size = -(-count // groups)
        order = np.minimum(np.arange(groups * size), count - 1).reshape(groups, size)
        outputs = jax.lax.map(jax.vmap(function), jax.tree.map(lambda leaf: leaf[order], inputs))
        return jax.tree.map(lambda leaf: leaf.reshape(-1, *leaf.shape[2:])[:count], outputs)

    def over_blocks(self, part: Callable[[Any, Array, Array], Any], rows: Any, w: Any, width: int = 0) -> Any:
        """Sum `part(block of rows, unit weights, change in weights)` over blocks of rows that suit the device.

        The unit weights are one, but zero for padding, and the change is w - 1 times them. `part` holds about `width`
        values for each row; by default, a couple for each refit.
        """
        count, block = self._blocks_of(rows, w, width)
        if count == 1:
            return self.across_devices(part(*block(0)))
        zero = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: part(*block(0))))
        return self.fold_blocks(lambda total, *each: jax.tree.map(jnp.add, total, part(*each)), zero, rows, w, width)

    def fold_blocks(self, add: Callable[..., Any], zero: Any, rows: Any, w: Any, width: int) -> Any:
        """As `over_blocks`, but `add(total, block of rows, unit weights, change)` adds each block's part in place."""
        count, block = self._blocks_of(rows, w, width)
        total = jax.lax.scan(lambda total, i: (add(total, *block(i)), None), zero, jnp.arange(count))[0]
        return self.across_devices(total)

    def _blocks_of(self, rows: Any, w: Any, width: int) -> tuple[int, Callable[[Any], tuple[Any, Array, Array]]]:
        """The number of blocks of rows, and a function from a block's number to its rows, unit weights and change."""
        n = len(self.present)
        count = -(-n // max(hardware().block_values // (width or max(_LEAST_WIDTH, 2 * self.lanes)), 16))
        size = -(-n // count)

        def block(i: Any) -> tuple[Any, Array, Array]:
            start = jnp.minimum(i * size, n - size)  # The last block overlaps; its repeated rows weigh nothing.

            def cut(leaf: Array) -> Array:
                return jax.lax.dynamic_slice_in_dim(leaf, start, size)

            unit = cut(self.present)
            if count * size > n:
                unit *= jnp.arange(size, dtype=jnp.int32) >= jnp.int32(i * size - start)
            change = jnp.zeros_like(unit) if w is None else unit * (cut(w).astype(unit.dtype) - 1)
            return jax.tree.map(cut, rows), unit, change

        return count, block

    def _passes_at_once(self) -> int:
        return max(1, int(hardware().room(_PASS_ELEMENTS, 1 / max(self.lanes, 1))) // self.profile().footprint)

    def weights(self, w: Any, t: Any) -> Array:
        """The weights `1 + t (w - 1)`, of shape (n,), with zeros for the rows added as padding."""
        return self.present if w is None else self.present * (1 + t * (w.astype(self.present.dtype) - 1))

    def theta(self, z: Array) -> Array:
        return z if self.frame is None else self.frame.theta(z)

    def in_frame(self, function: Callable[[Array], Array], z: Array) -> tuple[Array, Array]:
        """What `function(theta)` adds to the objective and to the equation, at z and in z's coordinates."""
        theta = self.theta(z)
        value, part = jax.value_and_grad(function)(theta) if self.minimises else (jnp.zeros(()), function(theta))
        return value, part if self.frame is None else self.frame.precondition(part)

    def evaluate_prior(self, z: Array) -> tuple[Array, Array]:
        return (jnp.zeros(()), jnp.zeros_like(z)) if self.prior is None else self.in_frame(self.prior, z)

    def prior_equation(self, z: Array) -> Array:
        """The prior's part of the equation, which is the paper's g_0."""
        return self.evaluate_prior(z)[1]

    def across_devices(self, value: Any, reduce: Callable[[Any, str], Any] = jax.lax.psum) -> Any:
        """Complete a sum over rows that are split between devices."""
        return value if self.axis is None else reduce(value, self.axis)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Opaque(Structure):
    """The equation or objective `function(theta, w, rows)`, with no form assumed."""

    pad: Callable[[Any, int], Any] | None = static(None)  # Extends `rows` to a length, with rows that add nothing.

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        return self.in_frame(lambda theta: self.traced_form(theta, self.weights(w, t)), z)

    def traced_form(self, theta: Array, w: Array) -> Array:
        return self.function(theta, w, self.rows)

    @property
    def can_pad(self) -> bool:
        return self.pad is not None

    def padded(self, n: int) -> Self:
        assert self.pad is not None
        return replace(self, rows=self.pad(self.rows, n), present=np.pad(self.present, (0, n - len(self.present))))


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Rows(Structure):
    """The equation or objective `prior(theta)` plus the weighted sum of `function(theta, row)`."""

    sums_rows = needs_guard = True

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        value, total = self.across_devices(self.in_frame(lambda theta: self._sum(theta, self.weights(w, t)), z))
        prior_value, prior = self.evaluate_prior(z)
        return value + prior_value, total + prior

    def traced_form(self, theta: Array, w: Array) -> Array:
        return self._sum(theta, w) + (0 if self.prior is None else self.prior(theta))

    def row_equation(self, z: Array, row: Any) -> Array:
        """One row's part of the equation at a weight of one, which is the paper's g_n."""
        return self.in_frame(lambda theta: self.function(theta, row), z)[1]

    def row_leverage(self, row: Any) -> Array:
        """A bound on the norm of one row's Jacobian at the fit."""
        return jnp.linalg.norm(jax.jacfwd(self.row_equation)(jnp.zeros(self.size), row))

    @property
    def row_function(self) -> Any:
        """The callable pytree that gives a row's term, from theta and that row of `rows`."""
        return self.function

    def row_model(self) -> Self:
        return replace(self, rows=None, present=None, axis=None)

    def _sum(self, theta: Array, weights: Array) -> Array:
        return weights @ jax.vmap(self.function, (None, 0))(theta, self.rows)


def guarded_rows(function: Any, theta: Array, rows: Any, weights: Array) -> Any:
    """`rows`, in which a row that has no weight is replaced by a finite one if `function(theta, row)` overflows.

    Zero times infinity is NaN, and masking the product would not keep that NaN out of its derivatives.
    """
    theta = jax.lax.stop_gradient(theta)
    found = jax.jvp(lambda theta: jax.vmap(function, (None, 0))(theta, rows), (theta,), (jnp.ones_like(theta),))
    largest = jnp.sqrt(jnp.finfo(theta.dtype).max)  # It leaves room for the higher derivatives.
    finite = jnp.all(jnp.abs(jnp.column_stack(found)) < largest, axis=1)
    chosen = jnp.where(finite | (weights != 0), jnp.arange(len(weights)), jnp.argmax(finite))
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[chosen], rows)


def solve_seconds(size: int) -> float:
    """The estimated time of a Cholesky and an LU factorization of a `(size, size)` matrix.

    The formula allows for small factorizations, which run at a fraction of a matrix product's rate.
    """
    return (size + 40) ** 3 / 2 * MULTIPLY_ADD_SECONDS


@lru_cache(maxsize=256)
def _profile(treedef: Any, leaves: tuple[Any, ...]) -> Profile:
    """The profile of any structure with this tree, whose `leaves` are given as pairs of a shape and a type."""
    structure = treedef.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves)
    theta = jax.ShapeDtypeStruct((structure.size,), structure.present.dtype)
    form = type(structure).traced_form
    return profile_of(form, structure, theta, structure.present, differentiated=structure.minimises)
