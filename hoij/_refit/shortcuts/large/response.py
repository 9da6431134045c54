"""How all the blocks respond to a small move of the global parameters, and what that polynomial misses.

There are D parameters, of which G are global (`hoij._linalg.blocks`). Positions z are in whitened coordinates, and g is
their global part. There a block stays at its own minimum to first order if only g changes. So the *response*, which is
the position at which every block is at its minimum, is g plus a quadratic in g. J is the Jacobian at unit weights.
"""

from typing import NamedTuple

import numpy as np

from hoij._inputs.arrays import take_rows
from hoij._inputs.matrices import blocks
from hoij._linalg.pattern import Pattern
from hoij._problem.runner import Runner
from hoij._refit.phases.newton import PROBES, probes
from hoij._solve.unit import Gauge

# A sphere that is sampled has at least this many times the radius of a refit that it vouches for. Some sampled point
# then goes further than the refit in any one direction, and a cubic remainder is overstated several times.
_BEYOND = 3.0
_GROWTH = 1.5  # The ratio of each sphere's radius to the next smaller one's.
_SMALLEST = 0.1  # The least radius, as a share of the step of the differences, which is a typical refit's move.
_LEAST_DIRECTIONS = 8  # The random directions on a sphere, beside the G axes. There are G of them if that is more.


class Missed(NamedTuple):
    """What the polynomial misses, on some sphere or for each refit."""

    size: np.ndarray  # The size of the residual that it leaves, as a step.
    entry: np.ndarray  # That residual's largest entry.
    deviation: np.ndarray  # About the norm of J - I.


class Response:
    """The response as a polynomial. Its derivatives are differences of J over `step` in each global coordinate."""

    def __init__(self, runner: Runner, pattern: Pattern, step: float) -> None:
        self._runner, self._shared, self._pairs = runner, pattern.shared, np.triu_indices(len(pattern.shared))
        axes = 1.0 * (pattern.shared[:, None] == np.arange(runner.size))
        jacobians = runner.linearisations(step * np.vstack([axes, -axes])).jacobian
        ahead, behind = np.split(np.array([take_rows(jacobians, i).times(axes) for i in range(2 * len(axes))]), 2)
        # The equation's terms in g, for any block that does not move. A product of two entries occurs twice.
        quadratic = ((ahead - behind) / (2 * step) * (1 - np.eye(len(axes)) / 2)[..., None])[self._pairs]
        # With `terms`, these give the response, of shape (D,), and the global part of the equation there.
        self.moves = np.vstack([axes, -quadratic * ~axes.any(axis=0)])
        self.residuals = np.vstack([axes, quadratic])[:, pattern.shared]
        # A sphere's radius is `step` times a power of `_GROWTH`. Those are the keys of `_sampled`.
        self._step, self._outermost = step, 0
        self._sampled: dict[int, Missed] = {}

    def terms(self, g: np.ndarray) -> np.ndarray:
        """Each of the `(count, G)` moves, followed by the products of its entries."""
        return np.hstack([g, g[:, self._pairs[0]] * g[:, self._pairs[1]]])

    def missed(self, radii: np.ndarray, gauge: Gauge, negligible: float) -> Missed:
        """Bounds for refits whose g have these norms. No smaller sphere is sampled once a size is `negligible`."""
        needed = np.ceil(np.log(np.maximum(_BEYOND * radii / self._step, _SMALLEST)) / np.log(_GROWTH)).astype(int)
        self._outermost = max(self._outermost, needed.max())
        spheres: list[Missed] = []
        for power in range(self._outermost, needed.min() - 1, -1):
            if power not in self._sampled:
                self._sampled[power] = self._on_sphere(self._step * _GROWTH**power, gauge)
            spheres.append(self._sampled[power])
            if spheres[-1].size <= negligible:
                break
        sphere = np.minimum(self._outermost - needed, len(spheres) - 1)
        # A bound holds for the whole ball, so it is at least that of any sphere within it.
        return Missed(*np.maximum.accumulate(np.array(spheres)[::-1])[::-1][sphere].T)

    def _on_sphere(self, radius: float, gauge: Gauge) -> Missed:
        count, size = len(self._shared), self._runner.size
        random = np.random.default_rng(0).normal(size=(max(count, _LEAST_DIRECTIONS), count))
        directions = np.vstack([np.eye(count), random / np.linalg.norm(random, axis=1, keepdims=True)])
        terms, vectors, found = self.terms(radius * np.vstack([directions, -directions])), probes(size, PROBES), []
        for part in blocks(len(terms), self._runner.placed.jacobian_entries):
            values, left, _, jacobians = self._runner.linearisations(terms[part] @ self.moves)
            left = np.where(np.isfinite(values)[:, None], left, np.nan)  # Beyond a pole, a gradient may be finite.
            left[:, self._shared] -= terms[part] @ self.residuals
            images = np.array([take_rows(jacobians, i).times(vectors) for i in range(len(left))])
            found.append([gauge.measure(left).max(), np.abs(left).max(), np.abs(images - vectors).max()])
        return Missed(*np.nan_to_num(np.max(found, axis=0), nan=np.inf, posinf=np.inf))
