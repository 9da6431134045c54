"""The sparse structure: an objective with an L1 penalty, bounds or a sparse design.

Only a working set of its D coefficients is ever factorized, and that set differs from refit to refit. So its matrix
products are made on the host, and JAX only differentiates the loss. On a fixed support it is an ordinary `Structure`.
The linear indices are eta, and w holds the weights of the n rows.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike
from scipy import sparse

from hoij._inputs.arrays import take_rows
from hoij._inputs.matrices import Matrix, by_rows, centred_rows, dense, is_sparse
from hoij._jaxpr.dependence import weight_dependence
from hoij._jaxpr.profile import profile_of
from hoij._linalg.embedded import Entries
from hoij._problem.bounds import Box
from hoij._problem.index import Index
from hoij._problem.strengths import Penalties, Strengths
from hoij._problem.structure import Opaque, Structure
from hoij._runtime.devices import Devices
from hoij._runtime.kernels import Arguments
from hoij._runtime.precision import precision

_SAME_CURVATURE = 1e-12  # The relative tolerance of the test that a penalty is a ridge. It allows only for rounding.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowSum:
    """The weighted sum of `loss(eta, row)`, with one index eta for each row."""

    loss: Any
    data: Any
    reweigh: Any = None  # Gives the rows' weights from w, if they are not w itself.

    def __call__(self, eta: Array, w: Array) -> Array:
        weights = w if self.reweigh is None else self.reweigh(w)
        terms = weights * jax.vmap(self.loss)(eta, self.data)
        return jnp.sum(jnp.where(w == 0, 0, terms))  # A dropped row may overflow.


@dataclass(frozen=True, kw_only=True, eq=False)
class Sparse:
    """The objective `total(theta @ columns, w) + prior(theta) + sum(l1 |theta| + l2 theta^2 / 2)`.

    `strengths` multiplies `l1` and `l2` by factors that may depend on the weights.
    """

    columns: Matrix  # The transposed design, of shape (D, indices).
    total: Any  # The loss `total(eta, w)`, as a callable pytree.
    n: int
    l1: np.ndarray  # Of shape (D,).
    l2: np.ndarray  # Of shape (D,).
    prior: Any = None  # A user's smooth penalty, as a callable pytree.
    strengths: Strengths = Strengths()  # noqa: RUF009 (immutable)
    # If given: each column is the user's less this multiple of the constant column `intercept`, which keeps digits.
    means: np.ndarray | None = None
    intercept: int = 0  # The position of the constant column, if there are `means`.
    convex: bool = False  # The objective is known to be convex for all weights that are not negative.
    affine: bool = False  # `total` is a `RowSum` of quadratics.
    linear_in_w: bool = True  # `total` is linear in w.
    bounds: Box | None = None
    smooth: Structure | None = None  # For a user's function of theta: the same objective without `l1` and `bounds`.

    @classmethod
    def of_design(cls, x: Matrix, penalty: Any = None, dtype: DTypeLike = np.float64, **fields: Any) -> Self:
        """Build the structure from a design `x` of shape (indices, D). `penalty` and `dtype` go to `with_penalty`."""
        structure = cls(columns=by_rows(x.T) if is_sparse(x) else x.T, **fields).with_penalty(penalty, dtype)._centred()
        return replace(structure, columns=by_rows(structure.columns))

    def _centred(self) -> Self:
        """The same objective with centred columns, if an unpenalised constant column can take up the difference."""
        unpenalised = np.flatnonzero(self.free & (self.l2 == 0))
        if self.prior is not None or self.bounds is not None or not len(unpenalised):
            return self
        low, high = dense(self.columns[unpenalised].min(axis=1)), dense(self.columns[unpenalised].max(axis=1))
        if not len(constant := np.flatnonzero((low == high) & (low != 0))):
            return self
        columns, centres = centred_rows(self.columns)
        intercept, value = unpenalised[constant[0]], low[constant[0]]
        if is_sparse(columns):
            columns.data[columns.indptr[intercept] : columns.indptr[intercept + 1]] = value
        else:
            columns[intercept] = value
        centres[intercept] = 0
        return replace(self, columns=columns, means=centres / value, intercept=int(intercept))

    @property
    def size(self) -> int:
        return len(self.l1)

    @property
    def by_row(self) -> bool:
        """Whether the objective's Hessian is a sum of the rows' outer products and a ridge."""
        return isinstance(self.total, RowSum) and self.prior is None

    @property
    def is_parabola(self) -> bool:
        """Whether each row adds its weight times a fixed quadratic in its index."""
        return self.affine and self.linear_in_w

    @cached_property
    def box(self) -> Box:
        return self.bounds or Box.unlimited(self.size)

    @cached_property
    def free(self) -> np.ndarray:
        """A mask of the coefficients that have no L1 penalty, and so are always in the working set."""
        return self.l1 == 0

    def penalties(self, w: np.ndarray) -> Penalties:
        """The L1 and L2 strengths of every coefficient at the weights `w`."""
        factors = self.strengths.at(w)
        return Penalties(factors.l1 * self.l1, factors.l2 * self.l2)

    def uncentred(self, columns: np.ndarray, values: np.ndarray, sign: float = 1.0) -> np.ndarray:
        """Convert the coefficients `values` of these sorted, centred columns to those of the user's columns.

        A `sign` of -1 converts them back.
        """
        if self.means is None:
            return values
        shown = values.copy()
        shown[..., np.searchsorted(columns, self.intercept)] -= sign * (values @ self.means[columns])
        return shown

    def uncentred_columns(self, chosen: np.ndarray | slice) -> Matrix:
        """Some of the user's own columns, as the rows of a matrix."""
        if self.means is None:
            return self.columns[chosen]
        means = self.means[chosen, None]
        multiples = sparse.csr_array(means) if is_sparse(self.columns) else means
        return self.columns[chosen] + multiples @ self.columns[[self.intercept]]

    def with_penalty(self, penalty: Any, dtype: DTypeLike) -> Self:
        """Add a user's smooth penalty. One that proves to be a ridge is added to `l2`, which is quicker."""
        ridge = None if penalty is None or dtype != np.float64 else as_ridge(penalty, self.size)
        return replace(self, prior=penalty) if ridge is None else replace(self, l2=self.l2 + ridge)

    def of_rows(self, rows: np.ndarray) -> Self | None:
        """The same objective on some of its rows, or None unless `total` is a `RowSum`."""
        if not isinstance(self.total, RowSum):
            return None
        total = replace(self.total, data=take_rows(self.total.data, rows))
        return replace(self, columns=by_rows(self.columns[:, rows]), total=total, n=len(rows))

    def on_support(self, support: np.ndarray, signs: np.ndarray) -> Structure:
        """The smooth problem in which the coefficients in `support` keep their `signs`, and the rest stay at zero."""
        if self.smooth is not None and not self.l1.any():
            return self.smooth
        columns = self.uncentred_columns(support)
        face = Penalties(self.l1[support] * signs, self.l2[support])
        user_prior = None if self.prior is None else Partial(_scattered, self.prior, support, np.zeros(self.size))
        facts: dict[str, Any] = {"present": np.ones(self.n), "size": len(support), "minimises": True}
        if isinstance(self.total, RowSum) and self.linear_in_w and self.strengths.fixed and not is_sparse(columns):
            rows = {"x": by_rows(columns.T), "base": np.zeros(self.n), "data": self.total.data}
            prior = Partial(_both, Partial(_on_face, *face), user_prior)
            return Index(function=self.total.loss, rows=rows, prior=prior, **facts)
        design = Entries.of(columns) if is_sparse(columns) else columns
        data = {"design": design, "strengths": self.strengths.of_columns(support).traceable()}
        linear = self.linear_in_w and self.strengths.variances is None
        function = Partial(_objective, self.total, face, user_prior)
        return Opaque(function=function, rows=data, linear_in_w=linear, multilinear=linear, **facts)


def identity(size: int) -> Matrix:
    """The `columns` of a function of theta itself, whose indices are the coefficients."""
    return sparse.eye_array(size, format="csr")


def is_quadratic(function: Any, point: Any) -> bool:
    """Whether the traced function proves to have a constant Hessian, and no kink at which its slope could jump."""
    with precision():
        smooth = profile_of(lambda point, _: function(point), point, np.zeros(()), differentiated=True).smooth
        return smooth and weight_dependence(jax.grad(function), point)[1]


def as_ridge(penalty: Any, size: int) -> np.ndarray | None:
    """The strengths l2, of shape (size,), if `penalty` is `sum(l2 theta^2) / 2` plus a constant. Otherwise None."""
    if not is_quadratic(penalty, np.zeros(size)):
        return None
    probe = np.random.default_rng(0).uniform(1, 2, size)
    points = np.array([np.zeros(size), np.ones(size), probe])
    at_zero, ridge, at_probe = np.asarray(Devices().run(_gradient, Arguments(shared=(penalty,), each=(points,))))
    diagonal = np.allclose(at_probe, ridge * probe, _SAME_CURVATURE, 0)
    return ridge if diagonal and not at_zero.any() and np.all(ridge >= 0) else None


def _gradient(function: Any, point: Array) -> Array:
    return jax.grad(function)(point)


def _on_face(slopes: Array, l2: Array, theta: Array) -> Array:
    """The elastic-net penalty where no sign changes, so that its L1 part is linear with these `slopes`."""
    return (slopes + l2 * theta / 2) @ theta


def _scattered(function: Any, support: Array, zeros: Array, theta: Array) -> Array:
    """`function` of the whole vector that equals `theta` on `support` and is zero elsewhere."""
    return function(jnp.asarray(zeros).at[support].set(theta))


def _both(first: Any, second: Any, theta: Array) -> Array:
    return first(theta) if second is None else first(theta) + second(theta)


def _objective(total: Any, face: Penalties, user_prior: Any, theta: Array, w: Array, data: Any) -> Array:
    """The objective of `Sparse.on_support` as an `Opaque` function. `face` holds the signed L1 strengths, and l2."""
    design, factors = data["design"], data["strengths"].at(w)
    eta = design.times(theta) if isinstance(design, Entries) else theta @ design
    penalty = _on_face(factors.l1 * face.l1, factors.l2 * face.l2, theta)
    return total(eta, w) + penalty + (0 if user_prior is None else user_prior(theta))
