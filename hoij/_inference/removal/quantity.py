"""The number that removing rows is to move: a scalar statistic, or a limit of its interval.

A *unit* is a row, or a group of rows, that is removed whole. `kept` holds a one for each unit that stays and a zero for
each that is removed. A refit has the weights w, the position z in whitened coordinates, and the Jacobian J. There are
n rows. An `outcome` of None stands for the fit.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._inference.statistics.reweighted import Sandwich, influence_at
from hoij._inference.statistics.statistic import Statistic
from hoij._problem.runner import Shape
from hoij._problem.structure import Structure
from hoij._refit.state import Outcome
from hoij._solve.l1.support import SparseCentre
from hoij._weights.sets import Weights

_PROBES = 16  # With more parameters, so many random directions estimate the leverages, to about a third.


class Quantity:
    """The statistic plus a `multiple` of its sandwich standard error, which each refit computes from its own units.

    `groups` holds each row's group, or -1 for a row that does not count. Without it, each row is a unit.
    """

    def __init__(self, stat: Statistic, groups: np.ndarray | None, multiple: float = 0.0) -> None:
        self.stat, self.centre, self.groups, self._multiple = stat, stat.centre, groups, multiple
        recipe = self.centre.recipe
        self._codes = np.arange(recipe.n) if groups is None else groups
        self.units = int(self._codes.max()) + 1
        self.removable = np.unique(self._codes[recipe.counted])
        self.estimate = float(stat.estimate[0])
        if multiple:
            clusters = recipe.rows_as_groups() if groups is None else groups
            self._sandwich = Sandwich(stat, clusters, np.zeros(len(self.removable), int), 1)
            self.estimate += self._margins(np.ones((1, recipe.n), np.uint8), self.centre.frame.origin[None])[0]

    def row_weights(self, kept: np.ndarray) -> np.ndarray:
        """The `(refits, n)` weights for `(refits, units)` values of `kept`."""
        return kept if self.groups is None else np.pad(kept, ((0, 0), (0, 1)), constant_values=1)[:, self.groups]

    def values(self, outcome: Outcome, weights: Weights) -> np.ndarray:
        """The quantity at each refit of `outcome`, which is from the set `weights`. It is NaN if there is no refit."""
        (thetas, embedding), exists = outcome.thetas(self.centre), np.isfinite(outcome.error)
        values = np.full(len(exists), np.nan)
        for part in self.stat.parts(len(exists)):
            values[part] = self.stat.values(thetas[part], embedding, self.stat.seen(weights, outcome.ids[part]))[:, 0]
        if self._multiple and exists.any():
            values[exists] += self._margins(weights.batch(outcome.ids[exists]), thetas[exists])
        return np.where(exists, values, np.nan)

    def _margins(self, weights: np.ndarray, thetas: np.ndarray) -> np.ndarray:
        return self._multiple * self._sandwich.standard_errors(weights, thetas, np.zeros(len(thetas)))[:, 0]

    def influence(self, kept: np.ndarray, outcome: Outcome | None) -> np.ndarray:
        """Each unit's influence on the quantity, at one refit.

        Of its effect on the standard error, this counts only its own term in the variance. Both that and the rest are
        of second order, and they serve only to rank the units.
        """
        stat, centre, w = self.stat, self.centre, self.row_weights(kept[None])
        if outcome is None:
            by_row = stat.influence_within(self.groups)[:, 0]
        elif isinstance(centre, SparseCentre):
            by_row = stat.about(_centre_at(centre, w[0], outcome), w[0]).influence_within(self.groups)[:, 0]
        else:
            thetas = outcome.thetas(centre)[0]
            arguments = w, outcome.positions(centre), np.array(stat.gradients(thetas, w))
            by_row = centre.runner(None).map(influence_at, *arguments, shape=Shape(1, 1))[0, 0, : w.size]
            by_row = by_row + stat.weight_slopes(thetas, w, self._codes)[0, 0]
        influence = self._summed(by_row)
        if not self._multiple:
            return influence
        return influence + self._multiple * influence**2 / (2 * np.linalg.norm(kept * influence) or 1)

    def leverage(self, kept: np.ndarray, outcome: Outcome | None) -> np.ndarray:
        """The sum of each unit's leverages, at one refit. A row's is one where it is not known."""
        centre, w = self.centre, self.row_weights(kept[None])
        if isinstance(centre, SparseCentre):
            leverage = (centre if outcome is None else _centre_at(centre, w[0], outcome)).support.leverages()
        else:
            z = np.zeros((1, centre.raw.size)) if outcome is None else outcome.positions(centre)
            leverage = centre.runner(None).map(leverage_at, w, z, shape=Shape(1, 1))[0, : w.size]
        return self._summed(np.nan_to_num(leverage, nan=1)) * kept

    def _summed(self, by_row: np.ndarray) -> np.ndarray:
        return np.bincount(self._codes + 1, by_row)[1:]


def _centre_at(centre: SparseCentre, w: np.ndarray, outcome: Outcome) -> SparseCentre:
    """A sparse problem's centre, moved to the refit for `w`, so that derivatives use that refit's support."""
    thetas, embedding = outcome.thetas(centre)
    return centre.at_refit(embedding.full(thetas)[0], w.astype(float))


def leverage_at(structure: Structure, w: Array, z: Array) -> Array:
    """Each row's leverage at the refit `z` of `w`: the trace of J^-1 dJ/dw_i, for the Jacobian J.

    In least squares it is the hat value. The trace is taken along probes whose outer products sum to the identity,
    exactly or on average.
    """
    w, signs = w.astype(z.dtype), np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, len(z)))
    probes = jnp.asarray(np.eye(len(z)) if len(z) <= _PROBES else signs / np.sqrt(_PROBES), z.dtype)
    solved = structure.linearise(z, w).jacobian.transposed().factorize().solve(probes)

    def add(leverage: Array, pair: tuple[Array, Array]) -> tuple[Array, None]:
        left, probe = pair
        part = jax.grad(lambda w: left @ jax.jvp(lambda z: structure.equation(z, w), (z,), (probe,))[1])(w)
        return leverage + part, None

    return jnp.abs(jax.lax.scan(add, jnp.zeros_like(w), (solved, probes))[0])
