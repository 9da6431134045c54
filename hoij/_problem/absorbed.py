"""The structure of a regression whose fixed effects are fitted within the equation, for any theta and weights.

The largest factor's effects have a closed form, which removes each level's weighted mean from every column. The other
factors' effects are auxiliary parameters that follow theta, each with a dummy column. If they are many, `effects.py`
fits them by iteration instead.

There are n rows, D parameters and K linear indices for each row. C counts the columns of "x" and then the dummies.
`structure.py` defines the position z, the weights w and the fraction t.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._jaxpr.profile import MOVE_SECONDS, MULTIPLY_ADD_SECONDS, Profile
from hoij._linalg.dense import Dense
from hoij._linalg.interface import Frame
from hoij._problem.effects import Factors, fitted_effects, poisson_effects, reciprocal
from hoij._problem.structure import Linearisation, Structure, solve_seconds, static

_LARGEST_INDEX = 50.0  # The cap on a dropped row's linear index, so that its exponential does not overflow.
# A row with a count of zero and a fitted mean below this share of the average is separated, and links no levels.
_VANISHING_MEAN = 1e-7
# A row's effects are not identified if a fit to random effects of variance one misses that row by more than this.
_UNEXPLAINED = 1e-5

# Estimates of cost. They decide only how a job is planned.
_TYPICAL_ITERATIONS, _TYPICAL_NEWTON_STEPS = 20, 4  # Krylov iterations for each solve, and solves for Poisson effects.
_OPERATIONS = 150  # About the number of operations in the traced program.
# Taking the effects out of this many columns, side by side, costs about as much as one more pass.
_COLUMNS_PER_PASS, _COLUMNS_PER_PASS_ITERATED = 4, 16


class Fitted(NamedTuple):
    """The rows at one position, once the effects are fitted."""

    residuals: Array  # Of shape (n, K): fitted less observed, for each index.
    curvature: Array  # Of shape (n,): each row's weight in the Jacobian.


class RowTerms(NamedTuple):
    """The rows' parts of the equation at unit weights, which is the sum of `writes[k] @ columns[i] * slopes[i, k]`."""

    columns: Any  # Of shape (n, C): the columns with the effects taken out. The dummies come last.
    slopes: Any  # Of shape (n, K): each residual times its row's sample weight.
    curvature: Any  # Of shape (n,): each row's weight in the Jacobian.
    residuals: Any  # Of shape (n,): the residuals of the first index.


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Absorbed(Structure):
    """A least-squares or Poisson regression with absorbed fixed effects.

    `rows` holds "x", "y", "offset", "weight", and the "level" and "others" of `Factors`. A row has one linear index, or
    two for an overidentified `iv`, of which only the first has a response. The last of the `levels`, and the last of
    the `other_levels`, stand for the rows and dummies that take no part.
    """

    base: Any  # Of shape (K, C): each index's coefficients at z = 0.
    reads: Any  # Of shape (K, C, D): the derivative of each index's coefficients in z.
    writes: Any  # Of shape (K, D, C): maps the columns' products with each index's residuals to the equation.
    poisson: bool = static(False)  # Otherwise the loss is squared error.
    levels: int = static(0)  # The number of levels of the largest factor.
    other_levels: int = static(0)  # The number of levels of all the other factors together.
    iterates: bool = static(False)  # The other factors' effects are fitted by iteration, and are not parameters.

    has_costly_passes = has_straight_roots = hidden_are_effects = True
    largest_formed_jacobian = np.inf

    @property
    def factors(self) -> Factors:
        return Factors(self.rows["level"], self.rows["others"], self.levels, self.other_levels)

    @property
    def affine(self) -> bool:
        return not self.poisson

    @property
    def can_pad(self) -> bool:
        return True

    def around(self, frame: Frame) -> Self:
        reads, writes = frame.pull(self.reads), frame.precondition(self.writes.mT).mT
        return replace(self, frame=frame, base=self.base + self.reads @ frame.origin, reads=reads, writes=writes)

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        weights = self.weights(w, t) * self.rows["weight"]
        fitted, (prior_value, prior) = self._fitted(z, weights), self.evaluate_prior(z)
        slopes = weights[:, None] * fitted.residuals
        return self._value(fitted.residuals, weights) + prior_value, self._equation_from(self.rows["x"], slopes) + prior

    def linearise(self, z: Array, w: Any = None, t: Any = 1.0) -> Linearisation:
        """By the envelope theorem, every derivative is that of a regression on the columns less their effects."""
        factors, unit = self.factors, self.present * self.rows["weight"]
        weights, change = self.weights(w, t) * self.rows["weight"], self.weights(w, 1.0) * self.rows["weight"] - unit
        # A dropped level keeps the effect that it has for t < 1, so that the path of roots ends with a tangent.
        sizes = factors.by_level(abs(weights))
        dropped = factors.of_level(sizes == 0) & (not self.iterates)
        fitted = self._fitted(z, jnp.where(dropped, unit, weights))
        x, means = self._less_effects(fitted.curvature)
        slopes, changes = weights[:, None] * fitted.residuals, change[:, None] * fitted.residuals
        value = self._value(fitted.residuals, weights)
        gram = self._gram(x, means, jnp.where(dropped, 0, fitted.curvature))
        jacobian = jnp.einsum("kdc,kce->de", self.writes @ gram, self.reads)
        if not self.poisson and not self.iterates:  # Weights of both signs can cancel, and leave a level no mean.
            cancelled = (factors.by_level(weights) == 0) & (sizes > 0)
            jacobian = jnp.where(cancelled.any(), jnp.nan, jacobian)
        if self.prior is not None:
            jacobian += jax.jacfwd(self.prior_equation)(z)
        prior_value, prior = self.evaluate_prior(z)
        value, residual = value + prior_value, self._equation_from(x, slopes) + prior
        return Linearisation(value, residual, self._equation_from(x, changes, means), Dense(jacobian))

    def row_terms(self, z: Array) -> RowTerms:
        weights = self.present * self.rows["weight"]
        fitted = self._fitted(z, weights)
        x, means = self._less_effects(fitted.curvature)
        if means is not None:
            dummies = self.factors.of_others(jnp.eye(self.other_levels)[:, :-1]) - self.factors.of_level(means)
            x = jnp.concatenate([x, dummies], axis=1)
        return RowTerms(x, weights[:, None] * fitted.residuals, fitted.curvature, fitted.residuals[:, 0])

    def held_out_residuals(self, z: Array, w: Any) -> Array:
        """Every row's fitted value less its response. It is NaN if the weights leave the row's effects undetermined."""
        factors, weights = self.factors, self.weights(w, 1.0) * self.rows["weight"]
        fitted = self._fitted(z, weights)
        if not self.iterates:
            return jnp.where(factors.of_level(factors.by_level(fitted.curvature)) == 0, jnp.nan, fitted.residuals[:, 0])
        if self.poisson:
            alive = (self.rows["y"] > 0) | (fitted.curvature > _VANISHING_MEAN * fitted.curvature.mean())
            weights = jnp.where(alive, weights, 0)
        # Fit the effects to two columns that are sums of random effects. Only identified rows are fitted exactly.
        draws = np.random.default_rng(0).normal(size=(self.levels + self.other_levels, 2))
        first, second = np.split(draws, [self.levels])
        effects = factors.of_level(jnp.asarray(first, z.dtype)) + factors.of_others(jnp.asarray(second, z.dtype))
        unexplained = effects - fitted_effects(factors, weights, weights[:, None] * effects)
        return jnp.where(jnp.abs(unexplained).max(axis=1) <= _UNEXPLAINED, fitted.residuals[:, 0], jnp.nan)

    def profile(self) -> Profile:
        n, width = self.rows["x"].shape
        moves = 2 * (1 + self.rows["others"].shape[1]) * len(self.base)
        if self.iterates:
            moves *= _TYPICAL_ITERATIONS * (_TYPICAL_NEWTON_STEPS if self.poisson else 1)
        seconds = n * (moves * MOVE_SECONDS + 2 * width * MULTIPLY_ADD_SECONDS)
        return Profile(n * (4 + width), seconds, seconds, _OPERATIONS, n, smooth=True)

    def jacobian_seconds(self) -> float:
        (n, width), dummies = self.rows["x"].shape, 0 if self.iterates else self.other_levels
        products = n * width**2 + self.levels * dummies**2 + 2 * self.size**3
        columns_per_pass = _COLUMNS_PER_PASS_ITERATED if self.iterates else _COLUMNS_PER_PASS
        passes = self.profile().residual_seconds * (1 + width / columns_per_pass)
        return passes + products * MULTIPLY_ADD_SECONDS + solve_seconds(self.size)

    @property
    def _has_dummies(self) -> bool:
        return not self.iterates and self.other_levels > 1

    def _fitted(self, z: Array, weights: Array) -> Fitted:
        """Fit the effects at position z, under these weights of shape (n,)."""
        factors, x, y = self.factors, self.rows["x"], self.rows["y"]
        coefficients = (self.base + self.reads @ z).T
        index = x @ coefficients[: x.shape[1]]
        if self._has_dummies:
            index += factors.of_others(jnp.pad(coefficients[x.shape[1] :], ((0, 1), (0, 0))))
        if self.poisson:
            return self._fitted_counts(index[:, 0] + self.rows["offset"], weights)
        residuals = self._demeaned(index + jnp.outer(self.rows["offset"] - y, jnp.eye(1, len(self.base))[0]), weights)
        return Fitted(residuals, weights)

    def _fitted_counts(self, index: Array, weights: Array) -> Fitted:
        """Fit a Poisson regression's effects, given each row's linear index without them."""
        factors, y = self.factors, self.rows["y"]
        if self.iterates:
            index += poisson_effects(factors, weights, y, index)
        means = jnp.exp(jnp.where(weights == 0, jnp.minimum(index, _LARGEST_INDEX), index))
        if not self.iterates:
            means *= factors.of_level(factors.by_level(weights * y) * reciprocal(factors.by_level(weights * means)))
        return Fitted((means - y)[:, None], weights * means)

    def _value(self, residuals: Array, weights: Array) -> Array:
        """The objective. Poisson's omits the sum of the fitted counts, which equals that of the observed ones."""
        y, residual = self.rows["y"], residuals[:, 0]
        if not self.poisson:
            return weights @ residual**2 / 2
        return -(weights * y) @ jnp.log(jnp.where(weights * y == 0, 1, jnp.abs(residual + y)))

    def _demeaned(self, columns: Array, weights: Array) -> Array:
        """The residuals of a weighted regression of some `(n, k)` columns on the effects that are not parameters."""
        factors, weighted = self.factors, weights[:, None] * columns
        if self.iterates:
            return columns - fitted_effects(factors, weights, weighted)
        return columns - factors.of_level(reciprocal(factors.by_level(weights))[:, None] * factors.by_level(weighted))

    def _less_effects(self, curvature: Array) -> tuple[Array, Array | None]:
        """The columns of "x" with the effects taken out, and each level's mean of the dummies.

        The means have shape (levels, dummies), and are None if there are no dummies.
        """
        factors, x = self.factors, self._demeaned(self.rows["x"], curvature)
        if not self._has_dummies:
            return x, None
        table = jnp.zeros((self.levels, self.other_levels), x.dtype)
        for codes in factors.others.T:
            table = table.at[factors.level, codes].add(curvature, mode="promise_in_bounds")
        return x, table[:, :-1] * reciprocal(factors.by_level(curvature))[:, None]

    def _equation_from(self, x: Array, slopes: Array, means: Array | None = None) -> Array:
        """The equation, of shape (D,), from the `(n, K)` weighted residuals `slopes`.

        If the slopes sum to zero within each level, the dummies' `means` play no part and may be left out.
        """
        sums = slopes.T @ x
        if self._has_dummies:
            between = 0 if means is None else self.factors.by_level(slopes).T @ means
            sums = jnp.concatenate([sums, self.factors.by_others(slopes)[:-1].T - between], axis=1)
        return jnp.einsum("kdc,kc->d", self.writes, sums)

    def _gram(self, x: Array, means: Array | None, curvature: Array) -> Array:
        """The `(C, C)` Gram matrix of what `_less_effects` returns, weighted by `curvature`. It forms no dummies."""
        factors, weighted = self.factors, curvature[:, None] * x
        if means is None:
            return weighted.T @ x
        pairs = jnp.zeros((self.other_levels, self.other_levels), x.dtype)
        for first in factors.others.T:
            for second in factors.others.T:
                pairs = pairs.at[first, second].add(curvature, mode="promise_in_bounds")
        mixed = factors.by_others(weighted)[:-1]
        within = pairs[:-1, :-1] - (means.T * factors.by_level(curvature)) @ means
        return jnp.block([[weighted.T @ x, mixed.T], [mixed, within]])


def held_out_residuals(structure: Absorbed, w: Array, z: Array) -> Array:
    """The kernel for `Absorbed.held_out_residuals`."""
    return structure.held_out_residuals(z, w)


def row_terms(structure: Absorbed, z: Array) -> RowTerms:
    """The kernel for `Absorbed.row_terms`."""
    return structure.row_terms(z)
