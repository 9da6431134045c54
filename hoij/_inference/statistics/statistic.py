"""A user's function of theta, and perhaps of the refit's weights w: its value and its derivatives.

Here n is the number of rows, D the number of coordinates in which the problem is solved, and `size` the number of
values that the statistic returns. A wide problem has fewer coordinates than the user's theta has entries, and an
`Embedding` maps the first to the second. Whitened coordinates are those in which the fit is at zero and its Jacobian is
the identity. Derivatives come from JAX if it can differentiate the function, and otherwise from finite differences.

An argument `weights` has shape (points, n). None stands for unit weights, and serves a statistic that sees none.
"""

import copy
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from narwhals.dependencies import is_pandas_series

from hoij._errors import InputError, listed
from hoij._inference.statistics.names import sole_arguments
from hoij._inference.statistics.user_functions import OnHost, prepared, requires, review_default_weights
from hoij._inference.statistics.weight_slopes import OfWeights, by_autodiff, by_differences, review_smoothness
from hoij._inputs.arrays import slices, sum_by, take_rows
from hoij._inputs.layout import Layout, flatten, ravel
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import BLOCK_VALUES, blocks
from hoij._linalg.embedded import IDENTITY, Embedding
from hoij._problem.tracing import NO_DERIVATIVE, Traced, check_callable
from hoij._refit.singular.probes import LEAK
from hoij._runtime.devices import Devices, floor_power_of_two
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._types import PyTree
from hoij._weights.sets import Weights

StatisticFunction: TypeAlias = Callable[[PyTree], PyTree] | Callable[[PyTree, Any], PyTree]

# Central differences of fourth order: where the function is evaluated, and the weights for its first two derivatives.
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_FIRST_DIFFERENCE, _SECOND_DIFFERENCE = np.array([1, -8, 8, -1]) / 12, np.array([-1, 16, 16, -1]) / 12
# The step of a second difference, as a share of a resample's typical shift. The difference is divided by its square,
# so it is longer than the step of a first difference.
_CURVE_STEP = 0.05
_LONG_THETA_VALUES = 2**24  # With more rows times parameters, a value for each pair of them is not held unasked.
_TIE_STEP = 0.1  # A trial move among equally good solutions, as a share of the norm of the coefficients that it moves.
_ROUNDING = 1e-14  # The relative rounding error that is allowed in a statistic's value.

_OTHER_LABELS = (
    "`statistic` returns other keys or labels at a refit than at the fit. Return the same, with NaN if need be."
)


class Statistic:
    """The user's `statistic(theta)` or `statistic(theta, w)`, or else theta itself, as a vector of shape (size,)."""

    def __init__(self, fit: Fit, statistic: StatisticFunction | None) -> None:
        self.fit, self.centre = fit, centre_of(fit)
        self.layout = self.centre.layout
        self.function: Traced | OnHost | None = None  # It takes the user's flat theta, and then w or None.
        self.sees_weights = requires(statistic, 2)
        self._own_weights = np.ones(fit.n, np.uint8) if self.sees_weights else None  # Those of `centre`.
        self._index: tuple[str, ...] | None = None  # The labels of a pandas Series that the statistic returns.
        if statistic is not None:
            self._wrap(statistic)
        self.estimate = self.values(self.centre.frame.origin[None])[0]
        if not np.isfinite(self.estimate).all():
            raise InputError("`statistic` is not finite at the fit. Look for a `log`, `sqrt` or division out of range.")
        if self.sees_weights and (present := self.centre.recipe.present) is not None:
            self._check_absent_rows(present)

    def _check_absent_rows(self, present: np.ndarray) -> None:
        """Raise if the statistic reads the weights of rows that are not `present`, which no scheme varies."""
        others = np.where(present, 1.0, np.random.default_rng(0).uniform(1.5, 3, len(present)))
        values = self.values(self.centre.frame.origin[None].repeat(2, 0), None, np.array([others**0, others]))
        if not np.allclose(values[0], values[1], _ROUNDING, 0):
            raise InputError(
                f"`statistic` uses the `w` of rows {listed(np.flatnonzero(~present))}, which have a sample weight of "
                "zero and are never resampled. To leave them out, multiply `w` by the sample weights. To resample "
                "them, give them a tiny sample weight, such as 1e-12."
            )

    def _wrap(self, statistic: Callable[..., PyTree]) -> None:
        """Prepare the user's function to be called on a flat theta, and record the layout of its result."""
        check_callable(statistic, "statistic", "theta")
        review_default_weights(statistic)
        unravel, results = self.centre.layout.unravel, []
        at_fit: list[tuple[Layout, Any]] = []  # On the host: the layout of the first value, and any pandas index.

        def value_of(theta: Any, w: Any) -> PyTree:
            return statistic(unravel(theta)) if w is None else statistic(unravel(theta), w)

        def flat(theta: Array, w: Array | None) -> Array:
            results.append((layout := Layout.of(value := value_of(theta, w)), None))
            return ravel(value) if layout.size else theta[:0]

        def flat_on_host(theta: np.ndarray, w: np.ndarray | None) -> np.ndarray:
            value = value_of(theta.copy(), None if w is None else w.copy())
            if at_fit and is_pandas_series(value):
                value = _in_order_of(at_fit[0][1], value)
            entries, layout = flatten(value, "statistic", from_user=True)
            at_fit[:] = at_fit or [(layout, value.index if is_pandas_series(value) else None)]
            if layout.treedef != at_fit[0][0].treedef:
                raise InputError(_OTHER_LABELS)
            return entries

        examples = self.centre.estimate, np.ones(self.fit.n) if self.sees_weights else None
        self.function = prepared(flat, flat_on_host, "statistic", *examples)
        if isinstance(self.function, OnHost):
            try:
                self.function(*examples)
            except InputError as error:
                raise InputError(f"{error}{self._hint(error.__context__)}") from None
        elif self.sees_weights:  # It holds its own copy of the data, which would be sent again for each batch.
            self.function = Devices().keep(self.function)
        self.layout, index = (at_fit or results)[-1]
        self._index = None if index is None else tuple(map(str, index))
        if not self.layout.size:
            raise InputError("`statistic` returns no number. Return a number, an array or a pytree of them.")

    def _hint(self, cause: BaseException | None) -> str:
        """A sentence on the likely reason that the user's function raised `cause` at the fit. It may be empty."""
        kept = self.centre.recipe.source.kept
        if isinstance(cause, IndexError) and isinstance(self.fit.theta, np.ndarray):
            return " theta is a plain array, in the order of `fit.names`."
        if self.sees_weights and kept is not None and not kept.all():
            return f" `w` covers the {self.fit.n:,} rows with no missing value, of {len(kept):,}. Drop the others."
        return ""

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A label for each entry: that of a Series, or of the one parameter that the entry depends on, if any."""
        if self.function is None or self._index is not None:
            return self._index or self.fit.names
        size, is_array = self.centre.layout.size, jax.tree_util.treedef_is_leaf(self.layout.treedef)
        is_like_theta = self.layout.treedef == self.centre.layout.treedef and self.layout.size == size
        positions = None
        if self.layout.size <= size and (self.layout.size > 1 if is_array else is_like_theta):
            with suppress(InputError):  # A probe may be out of the function's range.
                positions = sole_arguments(self._values, self.centre.estimate, self.centre.standard_errors)
        if positions is not None and (is_array or np.array_equal(positions, np.arange(size))):
            return tuple(self.fit.names[j] for j in positions)
        return self.layout.names("statistic")

    @property
    def width(self) -> int:
        """The numbers that one evaluation holds, by which batches are sized. It has a value for each weight too."""
        return self.layout.size + len(self.centre.estimate) + (2 * self.fit.n if self.sees_weights else 0)

    def parts(self, count: int) -> Iterator[slice]:
        """Cut `count` refits into parts whose weights can be held, if the statistic needs those."""
        return slices(count, floor_power_of_two(BLOCK_VALUES / (self.fit.n if self.sees_weights else 1)))

    def seen(self, weights: Weights, ids: np.ndarray) -> np.ndarray | None:
        """The vectors `ids` of a set of weights, or None if the statistic has no use for them."""
        return weights.batch(ids) if self.sees_weights else None

    def _paired(self, thetas: np.ndarray, weights: np.ndarray | None) -> tuple[np.ndarray, np.ndarray | None]:
        """The function's two arguments for each point."""
        if self._own_weights is None:
            return thetas, None
        return thetas, np.broadcast_to(self._own_weights if weights is None else weights, (len(thetas), self.fit.n))

    def values(
        self, thetas: np.ndarray, embedding: Embedding | None = None, weights: np.ndarray | None = None
    ) -> np.ndarray:
        """The `(points, size)` values at `thetas`, in the coordinates of `embedding` or else of the fit's own."""
        if (embedding := embedding or self.centre.embedding) is IDENTITY:
            return self._values(thetas, weights)
        parts = (take_rows(self._paired(thetas, weights), part) for part in blocks(len(thetas), self.width))
        return np.concatenate([self._values(embedding.full(thetas), weights) for thetas, weights in parts])

    def _values(self, thetas: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The `(points, size)` values at some of the user's flat thetas."""
        if self.function is None:
            return thetas[:, : self.layout.size].copy()
        thetas, weights = self._paired(thetas, weights)
        if isinstance(self.function, Traced):
            return map_rows(_value, (self.function,), (thetas, weights), width=self.width)
        each = [None] * len(thetas) if weights is None else (w.astype(float) for w in weights)
        return np.array(list(map(partial(self._on_host, self.function), thetas, each)))

    def _on_host(self, function: OnHost, theta: np.ndarray, w: np.ndarray | None) -> np.ndarray:
        value = None if np.isnan(theta).any() else function(theta, w, may_fail=True)
        flat = np.full(self.layout.size, np.nan) if value is None else np.asarray(value, float)
        if len(flat) != self.layout.size:
            raise InputError(
                f"`statistic` returns {self.layout.size} values at the fit and {len(flat)} at a refit. Return as many."
            )
        return flat

    def gradients(self, thetas: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The `(points, size, D)` gradients in whitened coordinates, at `thetas` of shape (points, D)."""
        frame, size = self.centre.frame, self.layout.size
        thetas, weights = self._paired(thetas, weights)
        if isinstance(self.function, Traced):
            with suppress(*NO_DERIVATIVE):
                return frame.pull(self._autodiff_gradients(thetas, weights))
        check_memory(len(_STENCIL) * self.centre.raw.size, self.centre.raw.size, "Pass a `statistic` written in JAX")
        axes = frame.shift(np.eye(self.centre.raw.size))
        if self.function is None:
            return np.broadcast_to(self.centre.embedding.full(axes).T[:size], (len(thetas), size, len(axes)))
        steps = self.centre.axis_steps
        points = thetas[:, None] + (_STENCIL[:, None, None] * (steps[:, None] * axes)).reshape(-1, len(axes))
        if weights is None:
            values = self.values(points.reshape(-1, len(axes)))
        else:
            values = np.array([self.values(near, None, w) for near, w in zip(points, weights, strict=True)])
        values = values.reshape(len(thetas), len(_STENCIL), len(axes), size)
        return np.einsum("k,pkds->psd", _FIRST_DIFFERENCE, values - values[:, :1]) / steps

    def _autodiff_gradients(self, thetas: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The `(points, size, D)` gradients in theta, from JAX."""
        embedding, size, count = self.centre.embedding, self.layout.size, len(self.centre.estimate)
        # Forward mode starts from an identity matrix, and takes a pass over any weighted rows for each parameter.
        reverse = embedding is not IDENTITY or count**2 > BLOCK_VALUES or (weights is not None and size < count)
        width = size * count + (0 if weights is None else min(size, count) * self.fit.n)
        gradients_at = partial(map_rows, _gradient, (self.function,), width=width, reverse=reverse)
        if embedding is IDENTITY:
            return gradients_at((thetas, weights))
        check_memory(size, count, "Return fewer values from `statistic`")
        parts = (take_rows((thetas, weights), part) for part in blocks(len(thetas), width))
        pulled = np.concatenate([embedding.pulled(gradients_at((embedding.full(each), w))) for each, w in parts])
        # The statistic does not depend on any auxiliary parameters, which come last.
        return np.pad(pulled, ((0, 0), (0, 0), (0, thetas.shape[1] - pulled.shape[2])))

    @property
    def has_costly_slopes(self) -> bool:
        """Whether the derivative in the weights takes a call of the user's function for each row or group."""
        return self.sees_weights and isinstance(self.function, OnHost)

    def weight_slopes(self, thetas: np.ndarray, weights: np.ndarray | None, codes: np.ndarray) -> np.ndarray:
        """The `(points, size, n)` derivatives in the argument w, or zeros that broadcast to that shape.

        Only their sums within each of the rows' `codes` are sure to be right.
        """
        thetas, weights = self._paired(thetas, weights)
        if weights is None:
            return np.zeros((len(thetas), 1, 1))
        thetas = self.centre.embedding.full(thetas)
        if isinstance(self.function, Traced):
            with suppress(*NO_DERIVATIVE):
                width = self.layout.size * self.width
                return map_rows(by_autodiff, (self.function,), (thetas, weights), width=width)
        each = zip(thetas, weights, strict=True)
        return np.array([by_differences(self._of_weights(theta), w, codes) for theta, w in each])

    def _of_weights(self, theta: np.ndarray) -> OfWeights:
        """The statistic as a function of a batch of weights, at one flat theta of the user's."""
        return lambda weights: self._values(np.broadcast_to(theta, (len(weights), len(theta))), weights)

    @cached_property
    def influence(self) -> np.ndarray:
        """The `(n, size)` derivatives in the weights. The array may be shared with the fit, and must not be changed.

        If the fit is one of many equally good solutions, the entries that differ among them are NaN.
        """
        return self._influence(np.arange(self.fit.n))

    def influence_within(self, codes: np.ndarray | None) -> np.ndarray:
        """An array with the same sums as `influence` within each of the rows' `codes`, if that is quicker to find."""
        return self._influence(codes) if codes is not None and self.has_costly_slopes else self.influence

    def _influence(self, codes: np.ndarray) -> np.ndarray:
        centre, origin = self.centre, self.centre.frame.origin[None]
        if self.function is None and centre.embedding is IDENTITY:
            return centre.influence[:, : self.layout.size]
        check_memory(self.fit.n, self.layout.size, FEWER_VALUES)
        if self.function is None:
            influence = centre.embedding.full(centre.influence)
        else:
            (gradient,), (slopes,) = self.gradients(origin), self.weight_slopes(origin, None, codes)
            if not (np.isfinite(gradient).all() and np.isfinite(slopes).all()):
                raise InputError(
                    "`statistic` has no finite derivative at the fit. Use a smooth one, or a percentile interval."
                )
            influence = centre.influence_on(gradient) + slopes.T
            if self._own_weights is not None and self._own_weights.all():
                spread = np.linalg.norm(sum_by(codes, influence), axis=0)
                review_smoothness(self._of_weights(centre.estimate), slopes, codes, spread)
        if centre.tie is not None:
            influence[:, self._changed_by(centre.tie)] = np.nan
        return influence

    def influence_in_parts(self, codes: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """`influence_within(codes)`, a few columns at a time if the statistic is a theta of many parameters."""
        if not self.is_long_theta:
            yield self.influence_within(codes)
            return
        for part in blocks(self.layout.size, self.fit.n):
            axes = 1.0 * (np.arange(self.layout.size)[part, None] == np.arange(self.centre.raw.size))
            yield self.centre.influence_on(self.centre.frame.pull(axes))

    @property
    def is_long_theta(self) -> bool:
        """Whether the statistic is theta itself, and a value for each row and parameter would be too many to hold."""
        plain = self.function is None and self.centre.embedding is IDENTITY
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

    def about(self, centre: Centre, w: np.ndarray) -> "Statistic":
        """The same function, with its derivatives taken at another centre, which is the refit for the weights `w`."""
        moved = copy.copy(self)
        moved.centre, moved._own_weights = centre, w if self.sees_weights else None
        vars(moved).pop("influence", None)
        return moved

    def second_derivatives(self, derivatives: np.ndarray, weights: np.ndarray | None) -> np.ndarray:
        """The statistic's `(curves, size)` second derivatives in t, as the weights `1 + t (w - 1)` move the fit.

        `derivatives`, of shape (curves, 2, D), holds the first two derivatives of theta for each of `weights`.
        """
        origin, first, second = self.centre.frame.origin, derivatives[:, 0], derivatives[:, 1]
        full = self.centre.embedding.full
        if self.function is None:
            return full(second)[:, : self.layout.size]
        if isinstance(self.function, Traced):
            with suppress(*NO_DERIVATIVE):
                curves = full(derivatives), weights
                return map_rows(_curvature, (self.function, full(origin)), curves, width=4 * self.width)
        sizes = np.max(np.abs(first) / self.centre.bootstrap_gauge.unit, axis=1, keepdims=True)
        if weights is not None:  # No weight may come near to zero.
            sizes = np.maximum(sizes, np.abs(weights - 1.0).max(axis=1, keepdims=True))

        def rise(offset: float) -> np.ndarray:
            t = offset * _CURVE_STEP / np.where(sizes > 0, sizes, 1)
            moved = None if weights is None else 1 + t * (weights - 1.0)
            return self.values(origin + t * first, None, moved) - self.estimate

        curvature = np.tensordot(_SECOND_DIFFERENCE, list(map(rise, _STENCIL)), 1) * (sizes / _CURVE_STEP) ** 2
        return curvature + self.centre.frame.move(second) @ self.gradients(origin[None])[0].T


def _in_order_of(index: Any, series: Any) -> Any:
    """A pandas Series, with its entries in the order of `index`. It may have been sorted by its values."""
    if index is None or series.index.equals(index):
        return series
    if not (index.is_unique and len(index) == len(series) and index.isin(series.index).all()):
        raise InputError(_OTHER_LABELS)
    return series.reindex(index)


def _value(function: Any, each: tuple[Array, Array | None]) -> Array:
    return _of_theta(function, each[1])(each[0])


def _of_theta(function: Any, w: Array | None) -> Callable[[Array], Array]:
    """The traced statistic at the weights `w`, which may be counts. They are None if it does not see them."""
    return lambda theta: function(theta, None if w is None else w.astype(theta.dtype))


def _gradient(function: Any, each: tuple[Array, Array | None], *, reverse: bool) -> Array:
    return (jax.jacrev if reverse else jax.jacfwd)(_of_theta(function, each[1]))(each[0])


def _curvature(function: Any, theta: Array, each: tuple[Array, Array | None]) -> Array:
    """The second derivative of `function` along a curve through `theta` and unit weights.

    `each` holds the curve's `(2, D)` derivatives of theta, and any weights that it reaches at t = 1.
    """
    derivatives, w = each

    def along(t: Array) -> Array:
        on_curve = theta + t * derivatives[0] + t**2 / 2 * derivatives[1]
        return function(on_curve, None if w is None else 1 + t * (w.astype(theta.dtype) - 1))

    return jax.jacfwd(jax.jacfwd(along))(0.0)
