"""Evaluating a batch of refits of a large model in theta itself, with results on the host.

There are D parameters, and a row has k linear indices. H is the fit's Hessian, and J a refit's. Arrays have a first
axis over the batch. A *rough* pass is in float32. It is about twice as quick, and serves only to get near a minimum.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inputs.arrays import take_rows
from hoij._jaxpr.cut import Cut
from hoij._jaxpr.retyping import in_float32
from hoij._linalg.block_frame import BlockFrame
from hoij._linalg.interface import Frame
from hoij._linalg.krylov import Krylov
from hoij._linalg.low_rank import BlockDowndate
from hoij._linalg.secants import MEMORY
from hoij._problem.indexed import Indexed
from hoij._problem.runner import Shape
from hoij._refit.job import Job
from hoij._refit.phases.newton import probes
from hoij._runtime.devices import floor_power_of_two
from hoij._runtime.rows import map_rows
from hoij._solve.centre import IndexedCentre

_FLOAT32_CONDITION = 1e5  # Up to this condition number of H, float32 is as good a guide as float64.
_FLOAT32_NOISE = 1e-6  # What float32 adds to the eigenvalues of the whitened J, over that condition number.
_MAX_PRODUCTS = 150  # The most products with J in a probe. A classifier's resample takes fifty.
_MOST_REFITS = 128  # The most refits in a CPU's batch.
_HELD_VALUES = 2**23  # The most values in one array of a batch's past steps, or of its dropped rows' k directions.
_HELD_FOR_ACCELERATOR = 4  # The host holds so many times more, to keep an accelerator busy.
# A batch has so few refits that an array with a theta for each has so many values, and stays in cache. But products
# with H^-1 wait on memory unless there is a refit for about so many entries of each of H's rows.
_CACHED_VALUES, _ENTRIES_PER_REFIT = 2**19, 8
# On a CPU, a pass is quickest for so few refits side by side, unless a row has so many values that they gain from
# sharing each reading of it.
_FEW_LANES, _WIDE_ROW = 8, 64


class Passes:
    """The evaluations for `count` of a job's refits, which each take a row out of H if it `downdates`."""

    def __init__(self, job: Job, count: int, *, downdates: bool) -> None:
        self._centre = centre = cast(IndexedCentre, job.centre)
        self._raw, self._mesh = cast(Indexed, centre.raw), job.options.mesh
        self._runner = centre.raw_runner(self._mesh)
        dtype = np.float32 if centre.condition <= _FLOAT32_CONDITION else np.float64
        # H^-1 times a batch of vectors.
        self.solve: Callable[[np.ndarray], np.ndarray] = self._solve_on_device
        if self._runner.devices.is_cpu:
            self.solve = centre.remembered(BlockFrame.solver, lambda: cast(BlockFrame, centre.frame).solver(dtype))
        seconds = count * self._runner.profile.residual_seconds
        self.may_be_rough = (
            dtype == np.float32
            and seconds / self._runner.devices.hardware.speed >= job.thresholds.lbfgs_float32_seconds
        )
        self.shape = self._shape(job, count, self._raw.index_count if downdates else MEMORY)

    def _shape(self, job: Job, count: int, vectors: int) -> Shape:
        """The shape of a batch in which each refit holds so many `vectors` in one array."""
        raw = self._raw
        quickest = max(_CACHED_VALUES / raw.size, raw.pattern.colour_count / _ENTRIES_PER_REFIT, _FEW_LANES)
        held = _HELD_VALUES / (vectors * raw.size)
        most = min(quickest, _MOST_REFITS, held) if self._runner.devices.is_cpu else _HELD_FOR_ACCELERATOR * held
        shape = self._runner.pass_shape(count, job.options.batch or floor_power_of_two(most))
        if self._runner.devices.is_cpu and sum(leaf[0].size for leaf in jax.tree.leaves(raw.rows)) < _WIDE_ROW:
            return shape._replace(lanes=min(shape.lanes, _FEW_LANES))
        return shape

    def _solve_on_device(self, vectors: np.ndarray) -> np.ndarray:
        shape = self.shape._replace(lanes=self.shape.size)
        return (
            self._centre.runner(self._mesh).map(inverse_times, None, vectors, shape=shape) if len(vectors) else vectors
        )

    def at(self, theta: np.ndarray, weights: np.ndarray, rough: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The objective and its gradient. The objective is NaN for the refits whose pass is `rough`."""
        if not rough.any():
            return self._runner.map(objective_and_gradient, weights, theta, shape=self.shape)
        value = np.full(len(theta), np.nan)
        if rough.all():
            origin = self._centre.frame.origin
            return value, self._runner.map(rough_gradient, weights, theta, shape=self.shape, shared=(origin,))
        gradient = np.empty_like(theta)
        for part in (rough, ~rough):
            value[part], gradient[part] = self.at(theta[part], weights[part], rough[part])
        return value, gradient

    def without_rows(self, rows: np.ndarray) -> tuple[BlockDowndate, np.ndarray, np.ndarray, np.ndarray]:
        """At the fit, without each of these rows: the Hessian, the objective, its gradient, and H^-1 times that."""
        raw, shared = self._raw, (self._raw.function, self._centre.frame.origin)
        sizes: dict[str, Any] = {"width": raw.index_count * raw.size, "size": self.shape.size}
        directions, losses, slopes, hessians = map_rows(row_terms, shared, take_rows(raw.rows, rows), **sizes)
        solved = np.stack([self.solve(of_index) for of_index in directions.swapaxes(0, 1)], axis=1)
        gradient, chord = (np.einsum("ik,ikj->ij", -slopes, each) for each in (directions, solved))
        return BlockDowndate.of(directions, solved, hessians), self._objective_at_fit - losses, gradient, chord

    def slopes_along(self, moves: np.ndarray) -> np.ndarray:
        """Central differences of the gradient at the fit, over each of these moves in whitened coordinates."""
        thetas = self._centre.frame.theta(np.vstack([moves, -moves]))
        gradients = self.at(thetas, np.ones((len(thetas), self._runner.n), np.uint8), np.zeros(len(thetas), bool))[1]
        return (gradients[: len(moves)] - gradients[len(moves) :]) / 2

    @cached_property
    def _objective_at_fit(self) -> np.ndarray:
        unit_weights = np.ones((1, self._runner.n), np.uint8)
        return self.at(self._centre.frame.origin[None], unit_weights, np.zeros(1, bool))[0]

    def min_eigenvalues(self, theta: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """`Krylov.min_eigenvalue` of each whitened J. It is zero if rounding could have hidden a lost direction."""
        runner, rough = self._centre.runner(self._mesh), self.may_be_rough
        found = runner.map(min_eigenvalue, weights, theta, shape=self.shape, rough=rough)
        noise = _FLOAT32_NOISE * self._centre.condition * np.maximum(weights.mean(axis=1), 1) if rough else 0
        return np.where(found > noise, found, 0)


def inverse_times(structure: Indexed, vector: Array) -> Array:
    """A kernel for the structure in whitened coordinates: H^-1 times a vector in theta."""
    return cast(Frame, structure.frame).solve(vector)


def objective_and_gradient(structure: Indexed, w: Any, theta: Array) -> tuple[Array, Array]:
    return structure.evaluate_in_cache(theta, w)


def rough_gradient(structure: Indexed, origin: Array, w: Any, theta: Array) -> Array:
    """A kernel: the gradient, as its change since the fit `origin`. The rows' share of that is found in float32."""
    rows = in_float32(Indexed.rows_change, structure, origin, theta - origin, w)
    return rows + structure.prior_equation(theta) - structure.prior_equation(origin)


def min_eigenvalue(structure: Indexed, w: Any, theta: Array, *, rough: bool = False) -> Array:
    """A kernel for the structure in whitened coordinates, although the point is given in theta."""
    if rough:
        return in_float32(min_eigenvalue, structure, w, theta)
    frame, times = cast(Frame, structure.frame), replace(structure, frame=None).operator(theta, w)[1]
    solver = Krylov(lambda move: frame.pull(times(frame.shift(move))), _MAX_PRODUCTS)
    return solver.min_eigenvalue(jnp.asarray(probes(structure.size, 1)[0]), jnp.array(True))


def row_terms(loss: Any, theta: Array, row: Any) -> tuple[Array, Array, Array, Array]:
    """A kernel: the `(k, D)` gradients of a row's indices, its loss, and that loss's gradient and Hessian in them."""
    cut = Cut(loss, theta, row)
    indices = cut.indices(theta, row)
    value, slopes = jax.value_and_grad(cut.head)(indices, row)
    return jax.jacrev(cut.indices)(theta, row), value, slopes, jax.hessian(cut.head)(indices, row)
