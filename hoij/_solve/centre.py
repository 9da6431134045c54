"""The private side of a fit: the point that the series expands about, and what is kept there.

The problem has n rows and D parameters. In *whitened coordinates* z, the fit is at zero and its Jacobian is the
identity. A *distance* is the norm of w - 1, and `hoij._solve.unit` defines the unit of error.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh
from numpy.typing import DTypeLike

from hoij._inputs.arrays import slices
from hoij._inputs.layout import Layout
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._linalg.embedded import IDENTITY, Embedding
from hoij._linalg.interface import Frame
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.runner import Runner, has_cheap_jacobian
from hoij._problem.structure import Structure
from hoij._problem.tracing import restore_closure
from hoij._runtime.devices import pad_rows
from hoij._runtime.precision import to_float32
from hoij._runtime.rows import map_rows
from hoij._solve.scores import loss_slopes, scores
from hoij._solve.unit import Gauge, Metric, Unit

Value = TypeVar("Value")

_DIFFERENCE = 0.01  # The step of a finite difference, in bootstrap shifts. It is 100 times theta's rounding, or more.
_SLOPES_AT_ONCE = 8  # The directions that share one pass over the rows.
_FACTORS = 2.0 ** np.array([-30, 0, 30])  # Powers of two scale exactly, so a homogeneous equation shows no rounding.
_PARALLEL = 1e-9  # The most that a homogeneous equation's direction may differ between the `_FACTORS`.


@dataclass(frozen=True, eq=False, kw_only=True)
class Centre:
    """What refits and inference need of a fit.

    A wide problem is solved in fewer coordinates than the user's theta has. Here *theta* means those D coordinates,
    with any auxiliary parameters, and `embedding` gives *the user's theta* from them.
    """

    recipe: Recipe
    layout: Layout  # The layout of the user's theta.
    raw: Structure  # The equation in theta.
    metric: Metric  # The whitened coordinates, and the unit of error in them.
    condition: float  # The condition number of the equilibrated Jacobian.
    dtype: np.dtype  # The precision of later passes over the data.
    mesh: Mesh | None
    descends: bool  # A refit is the minimum that descent reaches, rather than the one on the fit's branch.
    x64: bool  # The user's own code was in 64 bits at the fit.
    embedding: Embedding = IDENTITY
    embedded_unit: Unit | None = None  # The unit of the user's theta, if that is not `metric.unit`.
    strictness: float = 1.0  # An error in the user's theta is at most this many times that which `metric` measures.
    tie: np.ndarray | None = None  # If the fit is one solution of many: a move of the user's theta among them.
    own_parameters: Any = None  # `Fit.local`.
    _remembered: dict[Any, Any] = field(default_factory=dict)

    @property
    def frame(self) -> Frame:
        return self.metric.frame

    @cached_property
    def estimate(self) -> np.ndarray:
        """The user's flat theta, followed by any auxiliary parameters."""
        return self.embedding.full(self.frame.origin)

    @cached_property
    def local(self) -> Structure:
        """The equation in whitened coordinates."""
        return self.raw.around(self.frame)

    @cached_property
    def local_float32(self) -> Structure:
        """The equation in whitened coordinates, with float32 data and the user's functions traced in float32."""
        with jax.enable_x64(self.x64):
            structures = self.rebuilt(np.float32), self.rebuilt(np.float64), self.raw
        restore_closure(*((structure.function, structure.prior) for structure in structures))
        return to_float32(replace(self.local, function=structures[0].function, prior=structures[0].prior))

    def rebuilt(self, dtype: DTypeLike) -> Structure:
        """The equation in theta, as `raw` is, but with the user's functions traced again in `dtype`."""
        return cast(Structure, self.recipe.build(self.layout, dtype))

    def structure(self, dtype: DTypeLike) -> Structure:
        """The equation in whitened coordinates, in the precision `dtype`."""
        return self.local if np.dtype(dtype) == np.float64 else self.local_float32

    def runner(self, mesh: Mesh | None, dtype: DTypeLike = np.float64) -> Runner:
        """The runner that evaluates `structure(dtype)` on `mesh`. It is kept, so the data are placed only once."""
        return self.remembered((Runner, mesh, np.dtype(dtype)), lambda: Runner(self.structure(dtype), mesh, dtype))

    def remembered(self, key: Any, compute: Callable[[], Value]) -> Value:
        """The result of `compute`, which must depend only on the fit and `key`. It is computed once, and kept."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        return self._remembered[key]

    @cached_property
    def local_influence(self) -> np.ndarray:
        """The `(n, D)` derivatives of the whitened coordinates in the weights."""
        return np.negative(scores(self.local, self.runner(self.mesh), np.zeros(self.raw.size)), order="C")

    @cached_property
    def influence(self) -> np.ndarray:
        """The `(n, D)` derivatives of theta in the weights."""
        return self.frame.shift(self.local_influence)

    def influence_on(self, gradients: np.ndarray) -> np.ndarray:
        """The `(n, k)` derivatives in the weights of k functions, from their gradients in whitened coordinates."""
        return self.local_influence @ gradients.T

    def random_shifts(self, count: int) -> np.ndarray:
        """The first terms, in whitened coordinates, of `count` fixed random resamples: `(count, D)`."""
        return self.first_terms(np.random.default_rng(0).choice([-1.0, 1.0], (count, self.recipe.n)))

    def first_terms(self, changes: np.ndarray) -> np.ndarray:
        """The `(count, D)` first terms of the series, in whitened coordinates, for `(count, n)` values of w - 1."""
        return changes @ self.local_influence

    def row_slopes(self, runner: Runner, z: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The slope of each row's loss at `z` along `direction`, and the size of the terms that it is the sum of."""
        terms = scores(self.local, runner, z)
        return terms @ direction, np.abs(terms) @ np.abs(direction)

    def residuals(self, runner: Runner, points: np.ndarray, weights: Any = None) -> np.ndarray:
        """The equation at a few `(points, D)` positions, by whichever kernel costs less. `weights` default to ones."""
        if has_cheap_jacobian(self.raw):
            return runner.linearisations(points, weights).residual
        return runner.residuals(points, weights)

    @property
    def standard_errors(self) -> np.ndarray:
        """The sandwich standard errors of the user's theta. They are NaN for a mirrored entry that is at zero."""
        errors = (self.embedded_unit or self.metric.unit).per_distance * self.error_distance
        if self.recipe.mirrors is not None:
            errors[self.held] = np.nan
        return errors[: self.layout.size]

    @property
    def error_distance(self) -> np.float64:
        """The distance whose unit of error is one standard error. It is sqrt(n), unless the rows have a `frequency`."""
        return np.sqrt(self.recipe.cases.unit_rows)

    @property
    def held(self) -> np.ndarray:
        """A mask of theta's entries that are at a bound, or are mirrored and at zero."""
        mirrors = self.recipe.mirrors
        return np.zeros(self.raw.size, bool) if mirrors is None else mirrors.vanished(self.frame.origin)

    def canonical(self, thetas: Any) -> Any:
        """The `(..., D)` thetas as they are reported, if the problem has equally good ones with other signs."""
        return thetas if self.recipe.mirrors is None else self.recipe.mirrors.canonical(thetas, self.metric.reach)

    def sizes(self, shifts: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Each entry of `(B, size)` shifts of the user's theta, in the unit of error for weights at these distances."""
        return np.abs(shifts) / (self.embedded_unit or self.metric.unit).at(distance)[:, : shifts.shape[-1]]

    @cached_property
    def bootstrap_gauge(self) -> Gauge:
        """The gauge of a resample, whose typical shift is one standard error."""
        return self.metric.gauge(self.error_distance)

    @cached_property
    def axis_steps(self) -> np.ndarray:
        """The length of a finite difference's step along each whitened coordinate, of shape (D,)."""
        return _DIFFERENCE / self.bootstrap_gauge.measure(np.eye(self.raw.size))

    @property
    def smooth(self) -> bool:
        """Whether the equation is known to have no kink."""
        return self.recipe.analytic or self.runner(self.mesh).profile.smooth

    @cached_property
    def homogeneous(self) -> bool:
        """Whether a common factor in the weights only scales the equation. It is tested at one point beside the fit."""
        weights = np.outer(_FACTORS, np.random.default_rng(0).choice([0.5, 1.0, 1.5], self.recipe.n))
        points = self.random_shifts(1).repeat(len(weights), axis=0)
        residuals = self.runner(self.mesh).linearisations(points, weights).residual
        with np.errstate(all="ignore"):
            directions = residuals / np.linalg.norm(residuals, axis=1, keepdims=True)
        return bool(np.all(np.ptp(directions, axis=0) <= _PARALLEL))

    @property
    def sparse_cause(self) -> str:
        """What in the user's problem sends its refits to the L1 engine, for messages. It is empty if nothing does."""
        return ""

    @property
    def parameter_count(self) -> int:
        """How many entries of the user's theta are estimated, and are not held at zero."""
        return self.layout.size

    def without_ties(self, shifts: np.ndarray) -> np.ndarray:
        """A shift of the user's theta, with zeros in the entries that can differ between equally good solutions."""
        return shifts

    @property
    def scoring(self) -> Scoring:
        """How held-out rows are predicted and scored."""
        return self.recipe.scoring(self.layout, self.raw)

    def added_objective(self, thetas: np.ndarray, embedding: Embedding, w: np.ndarray, more: np.ndarray) -> np.ndarray:
        """At each of `thetas`: how much an objective that is no sum over rows rises from the weights `w` to `more`."""
        return map_rows(objective_gain, (self.raw,), (thetas, w, more), width=self.runner(self.mesh).footprint)


class IndexedCentre(Centre):
    """The centre of a structure that `reads_indices`. Passes over the rows stand in for their `(n, D)` influence."""

    @cached_property
    def local_influence(self) -> np.ndarray:
        check_memory(self.recipe.n, self.raw.size, FEWER_VALUES)
        return super().local_influence

    def influence_on(self, gradients: np.ndarray) -> np.ndarray:
        runner, shifts = self.raw_runner(None), -self.frame.shift(gradients)
        if len(shifts) == 1:
            return runner.whole(loss_slopes, self.frame.origin, shifts[0])[: self.recipe.n, None]
        parts = (pad_rows(shifts[part], _SLOPES_AT_ONCE) for part in slices(len(shifts), _SLOPES_AT_ONCE))
        slopes = np.vstack([runner.whole(loss_slopes, self.frame.origin, part) for part in parts])
        return slopes[: len(shifts), : self.recipe.n].T

    def first_terms(self, changes: np.ndarray) -> np.ndarray:
        return -self.residuals(self.runner(self.mesh), np.zeros((len(changes), self.raw.size)), 1 + changes)

    def residuals(self, runner: Runner, points: np.ndarray, weights: Any = None) -> np.ndarray:
        if weights is None and not has_cheap_jacobian(self.raw):  # `first_terms` has compiled the kernel for weights.
            weights = np.ones((len(points), self.recipe.n))
        return super().residuals(runner, points, weights)

    def row_slopes(self, runner: Runner, z: np.ndarray, direction: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        theta, shift = self.frame.theta(z), self.frame.shift(direction)
        slopes = self.raw_runner(None).whole(loss_slopes, theta, shift)[: self.recipe.n]
        return slopes, np.abs(slopes)

    def raw_runner(self, mesh: Mesh | None) -> Runner:
        """The runner that evaluates the equation in theta. Its kernels make no product with the frame."""
        return self.remembered((IndexedCentre.raw_runner, mesh), lambda: Runner(self.raw, mesh))


def objective_gain(structure: Structure, refit: tuple[Array, Array, Array]) -> Array:
    """A kernel: how much the objective at `theta` rises from the weights `w` to the weights `more`."""
    theta, w, more = refit
    return structure.function(theta, more, structure.rows) - structure.function(theta, w, structure.rows)
