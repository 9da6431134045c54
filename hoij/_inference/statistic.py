"""A user's function of theta: its value, its derivatives and its replicates."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from hoij._errors import InputError, warn
from hoij._inputs.layout import Layout, ravel
from hoij._problem.tracing import call, check_callable, trace
from hoij._refit.options import Options, check_memory
from hoij._refit.refits import Refits, collect
from hoij._runtime.factorizations import without_batched_lapack
from hoij._runtime.precision import precision
from hoij._runtime.rows import map_rows
from hoij._solve.fit import Fit, centre_of
from hoij._weights.sets import Weights

StatisticFunction = Callable[[Any], Any]


class Statistic:
    """`statistic(theta)`, or theta itself, as a flat vector."""

    def __init__(self, fit: Fit, statistic: StatisticFunction | None) -> None:
        self.fit, self.centre = fit, centre_of(fit)
        layout, origin = self.centre.layout, self.centre.frame.origin
        self.layout, self.names, self.is_theta = layout, fit.names, statistic is None
        self.function: Any = jax.tree_util.Partial(_leading, np.zeros(layout.size))
        if statistic is not None:
            check_callable(statistic, "statistic", "theta")

            def flat(theta: Array) -> Array:
                value = statistic(layout.unravel(theta))
                self.layout = Layout.of(value)
                if not self.layout.size:
                    raise InputError("`statistic` returns nothing. Return a number, an array or a pytree of them.")
                return ravel(value)

            self.function = trace(flat, "statistic", origin)
            self.names = self.layout.names("statistic")
        self.estimate = self.values(origin[None])[0]
        if not np.isfinite(self.estimate).all():
            raise InputError("`statistic` is not finite at the fit. Look for a `log`, `sqrt` or division out of range.")

    @property
    def width(self) -> int:
        return self.layout.size + self.centre.raw.size

    def values(self, thetas: np.ndarray) -> np.ndarray:
        if self.is_theta:
            return thetas[:, : self.layout.size].copy()
        return map_rows(call, (self.function,), (thetas,), width=self.width)

    @cached_property
    def influence(self) -> np.ndarray:
        """The `(n, size)` derivatives in the weights. Not to be changed."""
        if self.is_theta:
            return self.centre.influence[:, : self.layout.size]
        check_memory(self.fit.n, self.layout.size, "Return fewer values from `statistic`")
        with precision():
            gradient = np.asarray(_gradient(self.function, self.centre.frame.origin))
        if not np.isfinite(gradient).all():
            raise InputError(
                "`statistic` has no finite derivative at the fit. Use a smooth one, or a percentile interval."
            )
        return self.centre.influence @ gradient.T

    def second_derivatives(self, derivatives: np.ndarray) -> np.ndarray:
        """Along each curve of theta whose first two derivatives are given, with shape `(curves, 2, D)`."""
        return map_rows(_curvature, (self.function, self.centre.frame.origin), derivatives, width=4 * self.width)

    def review_clusters(self, count: int) -> None:
        if count <= self.layout.size:
            warn(
                f"With {count} clusters for {self.layout.size} parameters the covariance is singular, and standard "
                "errors are unreliable. Use finer clusters."
            )

    def replicate(self, weights: Weights, options: Options) -> tuple[Refits, np.ndarray, np.ndarray]:
        """The refits, the statistic at each (NaN where there is none), and which of these summaries can use."""
        remedy = "Pass a `statistic=` that returns only the values that you need, or use fewer refits"
        check_memory(weights.count, self.layout.size, remedy)
        values = np.full((weights.count, self.layout.size), np.nan)

        def use(ids: np.ndarray, thetas: np.ndarray) -> None:
            values[ids] = self.values(thetas)

        refits = collect(self.fit, weights, options, use)
        usable = np.isfinite(values).all(axis=1)
        if lost := np.count_nonzero(~usable & np.isfinite(refits.error)):
            warn(
                f"`statistic` is not finite at {lost:,} of {weights.count:,} refits, and summaries leave them out. "
                "Look for a `log`, `sqrt` or division that goes out of range."
            )
        return refits, values, usable


def centred(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the rows and their deviations from it; NaN if there are too few to summarise."""
    if len(values) < 2:
        values = np.full((2, values.shape[1]), np.nan)
    mean = values.mean(axis=0)
    return mean, values - mean


def _leading(like: Array, theta: Array) -> Array:
    return theta[: len(like)]


@jax.jit
def _gradient(function: Any, theta: Array) -> Array:
    return without_batched_lapack(lambda f, at: jax.jacfwd(f)(at), function, theta)


def _curvature(function: Any, theta: Array, derivatives: Array) -> Array:
    def along(t: Array) -> Array:
        return function(theta + t * derivatives[0] + t**2 / 2 * derivatives[1])

    return jax.jacfwd(jax.jacfwd(along))(0.0)
