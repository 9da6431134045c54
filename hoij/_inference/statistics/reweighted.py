"""Influence values at a refit, and the sandwich variance of a resample, which studentized intervals need.

A refit has the weights w, the position z in whitened coordinates, and the Jacobian J. There are n rows and D
parameters, and a statistic has `size` entries.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.statistics.statistic import Statistic
from hoij._inference.statistics.weight_slopes import check_work
from hoij._inputs.arrays import slices
from hoij._inputs.matrices import BLOCK_VALUES
from hoij._problem.runner import Shape
from hoij._problem.structure import Structure
from hoij._refit.refits import Refits
from hoij._weights.schemes import Scheme

# This multiple of the identity is added to a rank-deficient refit's J, to make it regular. The influence on a statistic
# that the refit still identifies changes by about this share.
_RANK_DEFICIENT_RIDGE = 1e-8


def influence_at(structure: Structure, w: Array, z: Array, gradient: Array, ridge: Array | float = 0.0) -> Array:
    """A statistic's `(size, n)` derivatives in the weights, from its `(size, D)` `gradient` in z at the refit."""
    w = w.astype(z.dtype)
    directions = structure.linearise(z, w).jacobian.transposed().shifted(ridge).factorize().solve(gradient)
    pull = jax.vjp(lambda w: structure.equation(z, w), w)[1]
    return -jax.vmap(pull)(directions)[0]


def refit_variance(
    structure: Structure, design: tuple[Array, ...], w: Array, z: Array, slopes: Any, ridge: Array, *, count: int
) -> Array:
    """The sandwich variance of each entry of a statistic, of shape (size,), if the resample `w` were the data.

    A unit is a row or group that is resampled whole. `design` holds each row's unit (or -1 if it has none), each
    unit's stratum, and each unit's number of cases. There are `count` strata. `slopes` holds the statistic's
    derivatives in z and in its own argument w.
    """
    groups, strata, cases = design
    n = len(groups)  # The structure may have more rows, as padding.
    groups = jnp.where(groups < 0, len(strata), groups)  # Segment sums ignore an index that is out of range.
    influence = influence_at(structure, w, z, slopes[0], ridge)[:, :n] + slopes[1]
    units = jax.ops.segment_sum(influence.T, groups, len(strata)) / cases[:, None]
    multiplicity = (cases * jnp.zeros(len(strata)).at[groups].set(w[:n].astype(z.dtype)))[:, None]
    means = jax.ops.segment_sum(multiplicity * units, strata, count) / jax.ops.segment_sum(multiplicity, strata, count)
    return jnp.sum(multiplicity * (units - means[strata]) ** 2, axis=0)


class Sandwich:
    """A statistic's standard errors at about `count` refits.

    `groups` holds each row's unit, or is None if the rows are the units. `strata` and `cases` hold each unit's stratum
    and its number of cases.
    """

    def __init__(
        self, stat: Statistic, groups: np.ndarray | None, strata: np.ndarray, count: int, cases: Any = 1.0
    ) -> None:
        self._stat, self._runner = stat, stat.centre.runner(None)
        self._groups, self._strata = np.arange(stat.fit.n) if groups is None else groups, strata
        self._cases = cases * np.ones(len(strata))
        width = stat.layout.size + len(stat.centre.estimate)
        held = stat.layout.size * stat.fit.n if stat.sees_weights else 0  # By each refit, for its slopes in w.
        most = max(BLOCK_VALUES // held, 1) if held else None
        self.shape: Shape = self._runner.pass_shape(count, most, extra=width * self._runner.footprint)

    def standard_errors(self, weights: np.ndarray, thetas: np.ndarray, ridge: np.ndarray) -> np.ndarray:
        """The `(refits, size)` standard errors. `ridge` is added to each refit's Jacobian."""
        stat, shared = self._stat, ((self._groups, self._strata, self._cases),)
        slopes = np.array(stat.gradients(thetas, weights)), stat.weight_slopes(thetas, weights, self._groups)
        each = stat.centre.frame.position(thetas), slopes, ridge
        count = int(self._strata.max()) + 1
        return np.sqrt(self._runner.map(refit_variance, weights, *each, shape=self.shape, shared=shared, count=count))


def resample_standard_errors(stat: Statistic, scheme: Scheme, refits: Refits, ids: np.ndarray) -> np.ndarray:
    """The statistic's standard errors within each of the resamples `ids`, of shape (len(ids), size)."""
    if not scheme.studentizes:
        raise InputError(
            "A studentized interval needs a sandwich for each resample, which block, smoothed, Gaussian and Rao-Wu "
            "resamples do not have. Use method='bca'."
        )
    if stat.centre.sparse_cause:
        raise InputError(
            f"With {stat.centre.sparse_cause}, resamples get no sandwich to studentize by. Use method='percentile'."
        )
    solutions = refits._solutions if refits._solutions.coordinates() is not None else refits._solutions.whole
    if solutions.coordinates() is None:
        raise InputError("A studentized interval needs every refit, and they did not fit in memory. Use method='bca'.")
    if stat.has_costly_slopes:
        check_work(len(ids) * scheme.units, stat.fit.n)
    sandwich, errors = Sandwich(stat, scheme.groups, scheme.strata, len(ids), scheme.cases), []
    for part in slices(len(ids), sandwich.shape.size):
        thetas, rank_deficient = solutions.roots(ids[part], stat.centre.embedding)
        errors.append(sandwich.standard_errors(scheme.batch(ids[part]), thetas, _RANK_DEFICIENT_RIDGE * rank_deficient))
    return np.concatenate(errors)
