"""Influence values at a refit, and the refit's own sandwich."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.statistic import Statistic
from hoij._problem.structure import Structure
from hoij._refit.refits import Refits
from hoij._weights.schemes import Scheme

# Makes J regular where directions are lost. The influence on a statistic that they do not touch changes by this share.
_LOST_CURVATURE = 1e-8


def influence_at(structure: Structure, w: Array, z: Array, gradient: Array, ridge: Array | float = 0.0) -> Array:
    """The `(size, n)` derivatives in the weights of a statistic that has this `gradient` at the refit `z` of `w`."""
    w = w.astype(z.dtype)
    directions = structure.linearise(z, w).jacobian.transposed().shifted(ridge).factorize().solve(gradient)
    pull = jax.vjp(lambda w: structure.equation(z, w), w)[1]
    return -jax.vmap(pull)(directions)[0]


def refit_variance(
    structure: Structure,
    groups: Array,
    strata: Array,
    w: Array,
    z: Array,
    gradient: Array,
    ridge: Array,
    *,
    layers: int,
) -> Array:
    """The sandwich variance that a resample would give if it were the data."""
    n = len(groups)  # The structure may have more rows, as padding.
    groups = jnp.where(groups < 0, len(strata), groups)  # Sums leave out a position beyond their end.
    units = jax.ops.segment_sum(influence_at(structure, w, z, gradient, ridge).T[:n], groups, len(strata))
    copies = jnp.zeros(len(strata)).at[groups].set(w[:n].astype(z.dtype))[:, None]
    means = jax.ops.segment_sum(copies * units, strata, layers) / jax.ops.segment_sum(copies, strata, layers)
    return jnp.sum(copies * (units - means[strata]) ** 2, axis=0)


def resample_errors(measure: Statistic, scheme: Scheme, refits: Refits, ids: np.ndarray) -> np.ndarray:
    """The statistic's standard error within each of the resamples `ids`."""
    if not scheme.studentizes:
        raise InputError(
            "A studentized interval needs a sandwich for each resample, which block, smoothed and Gaussian "
            "resamples do not have. Use method='bca'."
        )
    if measure.centre.sparse_cause:
        raise InputError(
            f"With {measure.centre.sparse_cause}, resamples get no sandwich to studentize by. Use method='percentile'."
        )
    if refits._solutions.coordinates() is None:
        raise InputError("A studentized interval needs every refit, and they did not fit in memory. Use method='bca'.")
    centre, n = measure.centre, measure.fit.n
    runner = centre.runner(None)
    shared = (np.arange(n) if scheme.groups is None else scheme.groups, scheme.strata)
    shape, layers = runner.pass_shape(len(ids), extra=measure.width * runner.footprint), len(scheme.stratum_sizes)
    variances = []
    for start in range(0, len(ids), shape.size):
        part = ids[start : start + shape.size]
        thetas, lost = refits._solutions.roots(part, centre.embedding)
        each = centre.frame.position(thetas), np.array(measure.gradients(thetas)), _LOST_CURVATURE * lost
        variances.append(
            runner.map(refit_variance, scheme.batch(part), *each, shape=shape, shared=shared, layers=layers)
        )
    return np.sqrt(np.concatenate(variances))
