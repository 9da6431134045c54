"""A user's function of theta: its value, its derivatives, and its replicates, which are its values at refits.

Here n is the number of rows, D the number of coordinates in which the problem is solved, and `size` the number of
values that the statistic returns. A wide problem has fewer coordinates than the user's theta has entries, and an
`Embedding` maps the first to the second. Whitened coordinates are those in which the fit is at zero and its Jacobian is
the identity. Derivatives come from JAX if it can differentiate the function, and otherwise from finite differences.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._display import Result, rows_of
from hoij._errors import InputError, warn
from hoij._inference.spread import RunningMoments, Spread
from hoij._inference.user_functions import OnHost, prepared
from hoij._inputs.layout import Layout, flatten, ravel
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import BLOCK_VALUES, blocks
from hoij._linalg.embedded import IDENTITY, Embedding
from hoij._problem.tracing import NO_DERIVATIVE, Traced, call, check_callable
from hoij._refit.collect import collect
from hoij._refit.options import Options
from hoij._refit.patched import Patched, reads_little
from hoij._refit.refits import Refits
from hoij._refit.singular.probes import LEAK, RankDeficientRefits
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._types import PyTree
from hoij._weights.sets import Weights

StatisticFunction: TypeAlias = Callable[[PyTree], PyTree]

# Central differences of fourth order: where the function is evaluated, and the weights for its first two derivatives.
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_FIRST_DIFFERENCE, _SECOND_DIFFERENCE = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12
# The step of a second difference, as a share of a resample's typical shift. The difference is divided by its square,
# so it is longer than the step of a first difference.
_CURVE_STEP = 0.05
_LONG_THETA_VALUES = 2**24  # With more rows times parameters, a value for each pair of them is not held unasked.
_TIE_STEP = 0.1  # A trial move among equally good solutions, as a share of the norm of the coefficients that it moves.
_ROUNDING = 1e-14  # The relative rounding error that is allowed in a statistic's value.


class Statistic:
    """The user's `statistic(theta)`, or theta itself if there is none, as a flat vector of shape (size,)."""

    def __init__(self, fit: Fit, statistic: StatisticFunction | None) -> None:
        self.fit, self.centre = fit, centre_of(fit)
        self.layout, self.names = self.centre.layout, fit.names
        self._function: Traced | OnHost | None = None
        if statistic is not None:
            self._wrap(statistic)
        self.estimate = self.values(self.centre.frame.origin[None])[0]
        if not np.isfinite(self.estimate).all():
            raise InputError("`statistic` is not finite at the fit. Look for a `log`, `sqrt` or division out of range.")

    def _wrap(self, statistic: StatisticFunction) -> None:
        """Prepare the user's function to be called on a flat theta, and record the layout and names of its result."""
        check_callable(statistic, "statistic", "theta")
        unravel, origin = self.centre.layout.unravel, self.centre.estimate
        layouts: list[Layout] = []

        def flat(theta: Array) -> Array:
            layouts.append(Layout.of(value := statistic(unravel(theta))))
            return ravel(value) if layouts[-1].size else theta[:0]

        def flat_on_host(theta: np.ndarray) -> np.ndarray:
            value, layout = flatten(statistic(unravel(theta.copy())), "statistic", from_user=True)
            layouts[:] = [layout]
            return value

        self._function = prepared(flat, flat_on_host, "statistic", origin)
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
        """The numbers that one evaluation reads and writes, by which blocks of evaluations are sized."""
        return self.layout.size + len(self.centre.estimate)

    def values(self, thetas: np.ndarray, embedding: Embedding | None = None) -> np.ndarray:
        """The `(points, size)` values at `thetas`, in the coordinates of `embedding` or else of the fit's own."""
        if (embedding := embedding or self.centre.embedding) is IDENTITY:
            return self._values(thetas)
        return np.concatenate([self._values(embedding.full(thetas[part])) for part in blocks(len(thetas), self.width)])

    def _values(self, thetas: np.ndarray) -> np.ndarray:
        """The `(points, size)` values at some of the user's flat thetas."""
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
        """The `(points, size, D)` gradients in whitened coordinates, at `thetas` of shape (points, D)."""
        frame, size = self.centre.frame, self.layout.size
        if isinstance(self._function, Traced):
            with suppress(*NO_DERIVATIVE):
                return frame.pull(self._autodiff_gradients(thetas))
        check_memory(len(_STENCIL) * self.centre.raw.size, self.centre.raw.size, "Pass a `statistic` written in JAX")
        axes = frame.shift(np.eye(self.centre.raw.size))
        if self._function is None:
            return np.broadcast_to(self.centre.embedding.full(axes).T[:size], (len(thetas), size, len(axes)))
        steps = self.centre.axis_steps
        points = thetas[:, None, None] + _STENCIL[:, None, None] * (steps[:, None] * axes)
        values = self.values(points.reshape(-1, len(axes))).reshape(*points.shape[:3], size)
        return np.einsum("k,pkds->psd", _FIRST_DIFFERENCE, values - values[:, :1]) / steps

    def _autodiff_gradients(self, thetas: np.ndarray) -> np.ndarray:
        """The `(points, size, D)` gradients in theta, from JAX. A long theta is differentiated in reverse mode."""
        embedding, width = self.centre.embedding, self.layout.size * len(self.centre.estimate)
        if embedding is IDENTITY:
            by_reverse = thetas.shape[1] ** 2 > BLOCK_VALUES  # Forward mode starts from an identity matrix.
            return map_rows(_wide_gradient if by_reverse else _gradient, (self._function,), thetas, width=width)
        check_memory(self.layout.size, len(self.centre.estimate), "Return fewer values from `statistic`")
        parts = (embedding.full(thetas[part]) for part in blocks(len(thetas), width))
        gradients = (map_rows(_wide_gradient, (self._function,), part, width=width) for part in parts)
        pulled = np.concatenate([embedding.pulled(each) for each in gradients])
        # The statistic does not depend on any auxiliary parameters, which come last.
        return np.pad(pulled, ((0, 0), (0, 0), (0, thetas.shape[1] - pulled.shape[2])))

    @cached_property
    def influence(self) -> np.ndarray:
        """The `(n, size)` derivatives in the weights. The array may be shared with the fit, and must not be changed.

        If the fit is one of many equally good solutions, the entries that differ among them are NaN.
        """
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

    def influence_in_parts(self) -> Iterator[np.ndarray]:
        """`influence`, a few columns at a time if the statistic is a theta of many parameters."""
        if not self.is_long_theta:
            yield self.influence
            return
        for part in blocks(self.layout.size, self.fit.n):
            axes = 1.0 * (np.arange(self.layout.size)[part, None] == np.arange(self.centre.raw.size))
            yield self.centre.influence_on(self.centre.frame.pull(axes))

    @property
    def is_long_theta(self) -> bool:
        """Whether the statistic is theta itself, and a value for each row and parameter would be too many to hold."""
        plain = self._function is None and self.centre.embedding is IDENTITY
        return plain and self.centre.raw.reads_indices and self.fit.n * self.layout.size > _LONG_THETA_VALUES

    def _changed_by(self, move: np.ndarray) -> np.ndarray:
        """Whether each entry changes along this `move` of the user's theta by more than rounding could cause.

        A tiny random control probe shows how much the rounding of `move` itself can change an entry.
        """
        theta = self.centre.estimate
        move = move * _TIE_STEP * (np.linalg.norm(theta[move != 0]) or 1) / np.linalg.norm(move)
        control = LEAK * move * np.random.default_rng(0).standard_normal(len(move))
        by_move, by_control = np.abs(self._values(theta + np.array([move, control])) - self.estimate)
        return ~(by_move <= by_control + _ROUNDING * np.abs(self.estimate))

    def about(self, centre: Centre) -> "Statistic":
        """The same function, with its derivatives taken at another centre."""
        moved = copy.copy(self)
        moved.centre = centre
        vars(moved).pop("influence", None)
        return moved

    def second_derivatives(self, derivatives: np.ndarray) -> np.ndarray:
        """The statistic's `(curves, size)` second derivatives along some curves of theta through the fit.

        `derivatives`, of shape (curves, 2, D), holds the first two derivatives of each curve.
        """
        origin, first, second = self.centre.frame.origin, derivatives[:, 0], derivatives[:, 1]
        full = self.centre.embedding.full
        if self._function is None:
            return full(second)[:, : self.layout.size]
        if isinstance(self._function, Traced):
            with suppress(*NO_DERIVATIVE):
                return map_rows(_curvature, (self._function, full(origin)), full(derivatives), width=4 * self.width)
        sizes = np.max(np.abs(first) / self.centre.bootstrap_gauge.unit, axis=1, keepdims=True)
        moves = _CURVE_STEP * first / np.where(sizes > 0, sizes, 1)
        rises = np.array([self.values(origin + offset * moves) - self.estimate for offset in _STENCIL])
        linear_part = self.centre.frame.move(second) @ self.gradients(origin[None])[0].T
        return np.tensordot(_SECOND_DIFFERENCE, rises, 1) * (sizes / _CURVE_STEP) ** 2 + linear_part

    def selection(self, values: np.ndarray) -> dict[str, np.ndarray]:
        """The table column "selected": the share of the replicates `values` in which each coefficient is not zero.

        The result is empty unless the statistic is theta itself, and the problem has an L1 penalty.
        """
        if self._function is not None or not self.centre.recipe.selects:
            return {}
        known = np.count_nonzero(~np.isnan(values), axis=0)
        return {"selected": np.count_nonzero(np.abs(values) > 0, axis=0) / np.where(known, known, np.nan)}

    def warn_of_few_clusters(self, count: int, spread: Spread | None = None) -> None:
        """Warn if `count` clusters are too few for the covariance to have full rank.

        Given the replicates' `spread`, it ignores the entries that some refits do not identify, such as the clusters'
        own dummies. The user has been warned of those already.
        """
        size = self.layout.size if spread is None else np.count_nonzero(spread.counts == spread.counts.max())
        if self._function is None:
            size -= self.fit._zeros  # Coefficients that an L1 penalty holds at zero have no standard error.
        if count <= size:
            warn(
                f"With {count} clusters for {size} parameters the covariance is singular, and standard errors are "
                "unreliable, above all those of the clusters' own dummies. Use finer clusters, or `absorb` the dummies."
            )

    def replicate(
        self, weights: Weights, options: Options, fate: str = " and left out", *, into: RunningMoments | None = None
    ) -> tuple[Refits, Any]:
        """The refits for `weights`, and the `(refits, size)` values of the statistic at them.

        A value is NaN if its refit does not exist, or does not identify it. `fate` ends the warning that says so.
        The values may go `into` running sums, which are then returned in their place.
        """
        if into is None:
            check_memory(weights.count, self.layout.size, f"{FEWER_VALUES}, or use fewer refits")
        replicates = _Replicates(self, into or np.full((weights.count, self.layout.size), np.nan), fate)
        refits = collect(self.fit, weights, options, replicates)
        if replicates.not_finite:
            warn(
                f"`statistic` is not finite at {replicates.not_finite:,} of {weights.count:,} refits, and summaries "
                "leave them out. Look for a `log`, `sqrt` or division that goes out of range."
            )
        return refits, replicates.values


@dataclass
class _Replicates:
    """A `Consumer` for `collect`, which evaluates the statistic at the refits as they arrive."""

    stat: Statistic
    values: Any  # The `(refits, size)` replicates, or `RunningMoments`.
    fate: str
    not_finite: int = 0  # The number of refits at which some entry is not finite.

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        self._add(ids, self.stat.values(thetas, embedding))

    def takes_patched(self) -> bool:
        function, origin = self.stat._function, self.stat.centre.frame.origin
        return isinstance(function, Traced) and reads_little(Partial(_ignoring_row, function), origin)

    def use_patched(self, ids: np.ndarray, thetas: Patched) -> None:
        self._add(ids, thetas.evaluate(Partial(_ignoring_row, self.stat._function)))

    def _add(self, ids: np.ndarray, values: np.ndarray) -> None:
        self.values[ids] = values
        self.not_finite += int(np.sum(~np.isfinite(values).all(axis=1)))

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        for part in blocks(len(ids), thetas.shape[1] * self.stat.width):
            values = self.stat.values(thetas[part].reshape(-1, thetas.shape[-1]), embedding)
            values = values.reshape(-1, thetas.shape[1], values.shape[1])
            self.values[ids[part]] = RankDeficientRefits.where_identified(values)
            # An entry that is finite at some probe is merely not identified, which the refit's own warning says.
            self.not_finite += int(np.sum((~np.isfinite(values)).all(axis=1).any(axis=1)))


class ReplicateSummary(Result):
    """Base of the jackknife's and the bootstrap's results, whose table has a row for each entry of the statistic."""

    refits: Refits
    _table: dict[str, Any]

    def _columns(self) -> dict[str, Any]:
        return self._table

    def _shown_columns(self) -> dict[str, Any]:
        """With an L1 penalty, the coefficients that are selected most often come first."""
        table = self._table
        return rows_of(table, np.argsort(-table["selected"], kind="stable")) if "selected" in table else table

    def _notes(self) -> Sequence[str]:
        notes = [self.refits._summary()]
        if "refits" in self._table:
            notes.append("The standard error of an entry that some refits lose can be far too small.")
        return notes


def warn_of_zeros(zeros: int) -> None:
    """Warn that confidence intervals are unreliable, if an L1 penalty holds any coefficients at zero."""
    if zeros:
        warn(
            f"The L1 penalty holds {zeros:,} coefficients at zero. Resampling is not consistent there, and the penalty "
            "biases the others, so these intervals do not have their stated coverage. To judge a coefficient, read "
            "its selection frequency: the column `selected` of `bootstrap(fit).to_frame()`."
        )


def _ignoring_row(function: Any, theta: Array, row: None) -> Array:
    return function(theta)


def _gradient(function: Any, theta: Array) -> Array:
    return jax.jacfwd(function)(theta)


def _wide_gradient(function: Any, theta: Array) -> Array:
    return jax.jacrev(function)(theta)


def _curvature(function: Any, theta: Array, derivatives: Array) -> Array:
    """The second derivative of `function` along the curve through `theta` that has these `(2, D)` derivatives."""

    def along(t: Array) -> Array:
        return function(theta + t * derivatives[0] + t**2 / 2 * derivatives[1])

    return jax.jacfwd(jax.jacfwd(along))(0.0)
