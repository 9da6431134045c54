"""A user's function of theta: its value, its derivatives and its replicates."""

import copy
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from hoij._display import rows_of
from hoij._errors import InputError, warn
from hoij._inference.user_functions import OnHost, prepared
from hoij._inputs.layout import Layout, flatten, ravel
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import blocks
from hoij._linalg.embedded import IDENTITY, Embedding
from hoij._problem.tracing import NO_DERIVATIVE, Traced, call, check_callable
from hoij._refit.collect import collect
from hoij._refit.options import Options
from hoij._refit.refits import Refits
from hoij._refit.singular.probes import LEAK, RankDeficientRefits
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._weights.sets import Weights

StatisticFunction = Callable[[Any], Any]

# Central differences of fourth order: where the function is evaluated, and the weights for its first two derivatives.
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_SLOPE, _CURVATURE = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12
_CURVE_STEP = 0.05  # Of a bootstrap shift. A second difference squares it, so it is longer than a first's.
_TIE_STEP, _ROUNDING = 0.1, 1e-14  # Of the coefficients that tie, and of a statistic.


class Statistic:
    """`statistic(theta)`, or theta itself, as a flat vector."""

    def __init__(self, fit: Fit, statistic: StatisticFunction | None) -> None:
        self.fit, self.centre = fit, centre_of(fit)
        self.layout, self.names = self.centre.layout, fit.names
        self._function: Traced | OnHost | None = None
        if statistic is not None:
            self._examine(statistic)
        self.estimate = self.values(self.centre.frame.origin[None])[0]
        if not np.isfinite(self.estimate).all():
            raise InputError("`statistic` is not finite at the fit. Look for a `log`, `sqrt` or division out of range.")

    def _examine(self, statistic: StatisticFunction) -> None:
        check_callable(statistic, "statistic", "theta")
        unravel, origin = self.centre.layout.unravel, self.centre.estimate
        layouts: list[Layout] = []

        def flat(theta: Array) -> Array:
            layouts.append(Layout.of(value := statistic(unravel(theta))))
            return ravel(value) if layouts[-1].size else theta[:0]

        def plain(theta: np.ndarray) -> np.ndarray:
            value, layout = flatten(statistic(unravel(theta.copy())), "statistic", from_user=True)
            layouts[:] = [layout]
            return value

        self._function = prepared(flat, plain, "statistic", origin)
        if isinstance(self._function, OnHost):
            try:
                self._function(origin)
            except InputError as error:
                if not (isinstance(error.__context__, IndexError) and isinstance(self.fit.theta, np.ndarray)):
                    raise
                raise InputError(f"{error} theta is a plain array, in the order of `fit.names`.") from None
        self.layout = layouts[-1]
        if not self.layout.size:
            raise InputError("`statistic` returns no number. Return a number, an array or a pytree of them.")
        self.names = self.layout.names("statistic")

    @property
    def width(self) -> int:
        return self.layout.size + len(self.centre.estimate)

    def values(self, thetas: np.ndarray, embedding: Embedding | None = None) -> np.ndarray:
        """At some thetas in the fit's own coordinates, or in those of `embedding`."""
        if (embedding := embedding or self.centre.embedding) is IDENTITY:
            return self._values(thetas)
        return np.concatenate([self._values(embedding.full(thetas[part])) for part in blocks(len(thetas), self.width)])

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        if self._function is None:
            return thetas[:, : self.layout.size].copy()
        if isinstance(self._function, Traced):
            return map_rows(call, (self._function,), (thetas,), width=self.width)
        return np.array([self._on_host(self._function, theta) for theta in thetas])

    def _on_host(self, function: OnHost, theta: np.ndarray) -> np.ndarray:
        value = None if np.isnan(theta).any() else function(theta, may_fail=True)
        flat = np.full(self.layout.size, np.nan) if value is None else np.asarray(value, float)
        if len(flat) != self.layout.size:
            raise InputError(
                f"`statistic` returns {self.layout.size} values at the fit and {len(flat)} at a refit. Return as many."
            )
        return flat

    def gradients(self, thetas: np.ndarray) -> np.ndarray:
        """The `(points, size, D)` derivatives in the fit's coordinates."""
        frame, size = self.centre.frame, self.layout.size
        if isinstance(self._function, Traced):
            with suppress(*NO_DERIVATIVE):
                return frame.pull(self._pulled_gradients(thetas))
        axes = frame.shift(np.eye(self.centre.raw.size))
        if self._function is None:
            return np.broadcast_to(self.centre.embedding.full(axes).T[:size], (len(thetas), size, len(axes)))
        steps = self.centre.axis_steps
        points = thetas[:, None, None] + _STENCIL[:, None, None] * (steps[:, None] * axes)
        values = self.values(points.reshape(-1, len(axes))).reshape(*points.shape[:3], size)
        return np.einsum("k,pkds->psd", _SLOPE, values - values[:, :1]) / steps

    def _pulled_gradients(self, thetas: np.ndarray) -> np.ndarray:
        """In theta. The user's own may be wide, and then the derivatives are taken backwards."""
        embedding, width = self.centre.embedding, self.layout.size * len(self.centre.estimate)
        if embedding is IDENTITY:
            return map_rows(_gradient, (self._function,), thetas, width=width)
        check_memory(self.layout.size, len(self.centre.estimate), "Return fewer values from `statistic`")
        parts = (embedding.full(thetas[part]) for part in blocks(len(thetas), width))
        pulled = np.concatenate(
            [embedding.pulled(map_rows(_wide_gradient, (self._function,), part, width=width)) for part in parts]
        )
        return np.pad(pulled, ((0, 0), (0, 0), (0, thetas.shape[1] - pulled.shape[2])))  # Any auxiliary parameters.

    @cached_property
    def influence(self) -> np.ndarray:
        """The `(n, size)` derivatives in the weights. Not to be changed."""
        if self._function is None and self.centre.embedding is IDENTITY:
            return self.centre.influence[:, : self.layout.size]
        check_memory(self.fit.n, self.layout.size, FEWER_VALUES)
        if self._function is None:
            influence = self.centre.embedding.full(self.centre.influence)
        else:
            (gradient,) = self.gradients(self.centre.frame.origin[None])
            if not np.isfinite(gradient).all():
                raise InputError(
                    "`statistic` has no finite derivative at the fit. Use a smooth one, or a percentile interval."
                )
            influence = self.centre.influence_on(gradient)
        if self.centre.tie is not None:
            influence[:, self._changed_by(self.centre.tie)] = np.nan
        return influence

    def _changed_by(self, move: np.ndarray) -> np.ndarray:
        """Which entries change along this move of the user's theta by more than its rounding could cause."""
        theta = self.centre.estimate
        move = move * _TIE_STEP * (np.linalg.norm(theta[move != 0]) or 1) / np.linalg.norm(move)
        nudge = LEAK * move * np.random.default_rng(0).standard_normal(len(move))
        moved, nudged = np.abs(self._values(theta + np.array([move, nudge])) - self.estimate)
        return ~(moved <= nudged + _ROUNDING * np.abs(self.estimate))

    def about(self, centre: Centre) -> "Statistic":
        """The same function, with its derivatives taken at another centre."""
        moved = copy.copy(self)
        moved.centre = centre
        vars(moved).pop("influence", None)
        return moved

    def second_derivatives(self, derivatives: np.ndarray) -> np.ndarray:
        """Along each curve of theta whose first two derivatives are given, with shape `(curves, 2, D)`."""
        origin, first, second = self.centre.frame.origin, derivatives[:, 0], derivatives[:, 1]
        full = self.centre.embedding.full
        if self._function is None:
            return full(second)[:, : self.layout.size]
        if isinstance(self._function, Traced):
            with suppress(*NO_DERIVATIVE):
                return map_rows(_curvature, (self._function, full(origin)), full(derivatives), width=4 * self.width)
        sizes = np.max(np.abs(first) / self.centre.bootstrap_gauge.unit, axis=1, keepdims=True)
        moves = _CURVE_STEP * first / np.where(sizes > 0, sizes, 1)
        rises = np.array([self.values(origin + stop * moves) - self.estimate for stop in _STENCIL])
        turn = self.centre.frame.move(second) @ self.gradients(origin[None])[0].T
        return np.tensordot(_CURVATURE, rises, 1) * (sizes / _CURVE_STEP) ** 2 + turn

    def selection(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """For a table of coefficients with an L1 penalty: the share of the replicates in which each is not zero."""
        if self._function is not None or not self.centre.recipe.selects:
            return {}
        known = np.count_nonzero(~np.isnan(values), axis=0)
        return {"selected": np.count_nonzero(np.abs(values) > 0, axis=0) / np.where(known, known, np.nan)}

    def review_clusters(self, count: int, spread: "Spread | None" = None) -> None:
        """Entries that some refits lose, such as the clusters' own dummies, have been warned of already."""
        size = self.layout.size if spread is None else np.count_nonzero(spread.counts == spread.counts.max())
        if self._function is None:
            size -= self.fit._zeros  # They have no standard error.
        if count <= size:
            warn(
                f"With {count} clusters for {size} parameters the covariance is singular, and standard errors are "
                "unreliable, above all those of the clusters' own dummies. Use finer clusters, or `absorb` the dummies."
            )

    def replicate(self, weights: Weights, options: Options, fate: str = " and left out") -> tuple[Refits, np.ndarray]:
        """The refits, and the statistic at each. An entry is NaN where it is not identified, or not finite."""
        check_memory(weights.count, self.layout.size, f"{FEWER_VALUES}, or use fewer refits")
        replicates = _Replicates(self, np.full((weights.count, self.layout.size), np.nan), fate)
        refits = collect(self.fit, weights, options, replicates)
        if replicates.not_finite:
            warn(
                f"`statistic` is not finite at {replicates.not_finite:,} of {weights.count:,} refits, and summaries "
                "leave them out. Look for a `log`, `sqrt` or division that goes out of range."
            )
        return refits, replicates.values


@dataclass
class _Replicates:
    measure: Statistic
    values: np.ndarray
    fate: str
    not_finite: int = 0

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        self.values[ids] = values = self.measure.values(thetas, embedding)
        self.not_finite += int(np.sum(~np.isfinite(values).all(axis=1)))

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        for part in blocks(len(ids), thetas.shape[1] * self.measure.width):
            values = self.measure.values(thetas[part].reshape(-1, thetas.shape[-1]), embedding)
            values = values.reshape(-1, thetas.shape[1], values.shape[1])
            self.values[ids[part]] = RankDeficientRefits.where_identified(values)
            # One that is finite at some root is only not identified, and the refit's own warning says that.
            self.not_finite += int(np.sum((~np.isfinite(values)).all(axis=1).any(axis=1)))


class Spread(NamedTuple):
    """Replicates about their mean. Each entry uses the refits in which it is finite, if there are two or more."""

    counts: np.ndarray
    mean: np.ndarray
    deviations: np.ndarray  # Zero where there is no value.

    @classmethod
    def of(cls, values: np.ndarray) -> "Spread":
        known = np.isfinite(values)
        counts = known.sum(axis=0)
        if counts.min() == len(values) > 1:
            return cls(counts, mean := values.mean(axis=0), values - mean)
        mean = np.sum(values, axis=0, where=known) / np.where(counts > 1, counts, np.nan)
        return cls(counts, mean, np.where(known | (counts < 2), values - mean, 0))

    def column(self, total: int) -> dict[str, np.ndarray]:
        """For a table: how many refits each entry rests on, unless that is all of them."""
        return {} if self.counts.min() == total else {"refits": self.counts}


def table_notes(refits: Refits, table: dict[str, Any]) -> list[str]:
    partly = ["The standard error of an entry that some refits lose can be far too small."] * ("refits" in table)
    return [refits._summary(), *partly]


def most_selected_first(table: dict[str, Any]) -> dict[str, Any]:
    return rows_of(table, np.argsort(-table["selected"], kind="stable")) if "selected" in table else table


def warn_of_zeros(zeros: int) -> None:
    """For an interval."""
    if zeros:
        warn(
            f"The L1 penalty holds {zeros:,} coefficients at zero. Resampling is not consistent there, and the penalty "
            "biases the others, so these intervals do not have their stated coverage. To judge a coefficient, read "
            "its selection frequency: the column `selected` of `bootstrap(fit).to_frame()`."
        )


def _gradient(function: Any, theta: Array) -> Array:
    return jax.jacfwd(function)(theta)


def _wide_gradient(function: Any, theta: Array) -> Array:
    return jax.jacrev(function)(theta)


def _curvature(function: Any, theta: Array, derivatives: Array) -> Array:
    def along(t: Array) -> Array:
        return function(theta + t * derivatives[0] + t**2 / 2 * derivatives[1])

    return jax.jacfwd(jax.jacfwd(along))(0.0)
