"""Influence values at a refit, and the sandwich variance of a resample, which studentized intervals need.

A refit has the weights w, the position z in whitened coordinates, and the Jacobian J. There are n rows and D
parameters, and a statistic has `size` entries.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.statistic import Statistic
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
    structure: Structure, groups: Array, strata: Array, w: Array, z: Array, gradient: Array, ridge: Array, *, count: int
) -> Array:
    """The sandwich variance of each entry of a statistic, of shape (size,), if the resample `w` were the data.

    A unit is a row or group that is resampled whole. `groups` gives each row's unit, or -1 if it has none. `strata`
    gives each unit's stratum, and there are `count` strata.
    """
    n = len(groups)  # The structure may have more rows, as padding.
    groups = jnp.where(groups < 0, len(strata), groups)  # Segment sums ignore an index that is out of range.
    units = jax.ops.segment_sum(influence_at(structure, w, z, gradient, ridge).T[:n], groups, len(strata))
    multiplicity = jnp.zeros(len(strata)).at[groups].set(w[:n].astype(z.dtype))[:, None]
    means = jax.ops.segment_sum(multiplicity * units, strata, count) / jax.ops.segment_sum(multiplicity, strata, count)
    return jnp.sum(multiplicity * (units - means[strata]) ** 2, axis=0)


def resample_standard_errors(stat: Statistic, scheme: Scheme, refits: Refits, ids: np.ndarray) -> np.ndarray:
    """The statistic's standard errors within each of the resamples `ids`, of shape (len(ids), size)."""
    if not scheme.studentizes:
        raise InputError(
            "A studentized interval needs a sandwich for each resample, which block, smoothed and Gaussian "
            "resamples do not have. Use method='bca'."
        )
    if stat.centre.sparse_cause:
        raise InputError(
            f"With {stat.centre.sparse_cause}, resamples get no sandwich to studentize by. Use method='percentile'."
        )
    solutions = refits._solutions if refits._solutions.coordinates() is not None else refits._solutions.whole
    if solutions.coordinates() is None:
        raise InputError("A studentized interval needs every refit, and they did not fit in memory. Use method='bca'.")
    centre, n = stat.centre, stat.fit.n
    runner = centre.runner(None)
    shared = (np.arange(n) if scheme.groups is None else scheme.groups, scheme.strata)
    shape = runner.pass_shape(len(ids), extra=stat.width * runner.footprint)
    count = len(scheme.stratum_sizes)
    variances = []
    for start in range(0, len(ids), shape.size):
        part = ids[start : start + shape.size]
        thetas, rank_deficient = solutions.roots(part, centre.embedding)
        each = centre.frame.position(thetas), np.array(stat.gradients(thetas)), _RANK_DEFICIENT_RIDGE * rank_deficient
        variances.append(runner.map(refit_variance, scheme.batch(part), *each, shape=shape, shared=shared, count=count))
    return np.sqrt(np.concatenate(variances))
