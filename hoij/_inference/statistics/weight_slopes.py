"""The derivative of `statistic(theta, w)` in its own argument w, with theta held fixed.

A row's influence is this derivative plus the one through theta. There are n rows, and the statistic has `size` entries.
JAX gives all n derivatives at once. A function that it cannot differentiate is called once for each row or group.
"""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError, warn
from hoij._inputs.matrices import blocks
from hoij._runtime.progress import progress_bar

OfWeights: TypeAlias = Callable[[np.ndarray], np.ndarray]  # From `(points, n)` weights to `(points, size)` values.

# The relative step of a forward difference. The derivative is off by about this times the row's leverage.
_STEP = 1e-4
# The work of a call is n, plus an overhead of so many rows. With the most work in all, the calls take some minutes.
_CALL_ROWS, _MOST_WORK = 2e4, 2e10
_PROBES = 8  # The number of resamples by which a derivative is tested.
# The most by which the derivative may miss a resample's effect, in standard errors. A smooth function's miss is of
# third order, and that of a step function about one.
_MOST_MISS = 0.3
_ROUNDING = 1e-9  # A miss below this share of the statistic may be the rounding of a difference.


def by_autodiff(function: Any, each: tuple[Array, Array]) -> Array:
    """A kernel: the `(size, n)` derivatives at one theta and w. They are zero for a row that has no weight."""
    theta, w = each
    value, pull = jax.vjp(lambda w: function(theta, w), w.astype(theta.dtype))
    return jnp.where(w == 0, 0, jax.lax.map(lambda axis: pull(axis)[0], jnp.eye(len(value))))


def check_work(calls: int, n: int) -> None:
    """Raise if so many calls of a function of n weights would take too long."""
    if calls * (n + _CALL_ROWS) > _MOST_WORK:
        raise InputError(
            f"JAX cannot differentiate `statistic` in `w`, and differences would take {calls:,} calls. Write it with "
            "`jax.numpy`, or use the standard error or the percentile interval of `bootstrap`."
        )


def by_differences(function: OfWeights, w: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """The `(size, n)` derivatives at the weights `w`, as far as their sums within each of the rows' `codes`.

    Each sum is shared equally among its rows, which must have one weight. A row with no weight or code gets zero.
    """
    value = function(w[None])[0]
    totals, sums = np.bincount(codes + 1, w)[1:], np.zeros((codes.max() + 2, len(value)))
    moved = np.flatnonzero(totals)
    check_work(len(moved), len(w))
    with progress_bar(len(moved), None, "call") as bar:
        for part in blocks(len(moved), len(w)):
            changes = function(w * (1 + _STEP * (codes == moved[part, None]))) - value
            sums[moved[part]] = changes / (_STEP * totals[moved[part], None])
            bar.update(len(changes))
    return sums[codes].T


def review_smoothness(function: OfWeights, slopes: np.ndarray, codes: np.ndarray, spread: np.ndarray) -> None:
    """Warn if the `(size, n)` `slopes` at unit weights do not predict what dropping and doubling rows does.

    Rows that share one of the `codes` move together. `spread` holds the statistic's standard errors, by its slopes.
    """
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, codes.max() + 2))[:, codes] * (codes >= 0)
    above, below = function(1 + signs), function(1 - signs)
    misses = np.nan_to_num((above - below) / 2 - signs @ slopes.T, posinf=0, neginf=0)
    allowed = _MOST_MISS * spread + _ROUNDING * np.abs(np.nan_to_num(above)).max(axis=0)
    if np.any(np.sqrt(np.mean(misses**2, axis=0)) > allowed):
        warn(
            "The derivative of `statistic` in `w` does not describe how it changes in a resample, as with a weighted "
            "median, `w > 0` or `w.astype(int)`. So its influence is wrong, and with it the sandwich and the BCa, ABC "
            "and studentized intervals. Multiply by `w`, or use the bootstrap's percentile interval."
        )
