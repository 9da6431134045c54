"""Fitting the fixed effects of several large factors, by a Krylov method. No matrix over their levels is formed.

The largest factor is eliminated in closed form, and the iteration is over the other factors' levels. Lost and redundant
levels need no care, since only the sum of each row's effects is ever used. There are n rows, and F factors beside the
largest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from hoij._linalg.krylov import Krylov

_ROUNDINGS = 300.0  # The relative tolerance of an iteration, in machine epsilons. It leaves room for long sums.
# The most Krylov iterations. Where workers link firms in a long chain, a solve needs about one for each firm in it.
_MAX_ITERATIONS = 5000
_MAX_NEWTON_STEPS = 60  # The most Poisson steps. Each divides the mean of a row that the effects separate by only e.
_MAX_HALVINGS = 30  # The most times that the line search halves one Newton step.
# The linear index of a row in a level whose counts are all zero. Its exponential is negligible, and still a float32.
_NO_COUNTS = -70.0


class Factors(NamedTuple):
    """Each row's level in every factor.

    The `by_*` methods sum values of shape (n, ...) within each level. The `of_*` methods are their transposes: they
    take an effect for each level, and give each row the sum of its own.
    """

    level: Array  # Of shape (n,): the level in the largest factor.
    others: Array  # Of shape (n, F): positions in one list of all the other factors' levels.
    levels: int  # The number of levels of the largest factor.
    other_levels: int  # The length of the list of the other factors' levels.

    def by_level(self, values: Array) -> Array:
        return sum_by(self.level, values, self.levels)

    def by_others(self, values: Array) -> Array:
        blank = jnp.zeros((self.other_levels, *values.shape[1:]), values.dtype)
        return sum((sum_by(codes, values, self.other_levels) for codes in self.others.T), blank)

    def of_level(self, effects: Array) -> Array:
        return look_up(effects, self.level)

    def of_others(self, effects: Array) -> Any:
        return sum(look_up(effects, codes) for codes in self.others.T)


def sum_by(codes: Array, values: Array, count: int) -> Array:
    """The sum of the rows of `values` that have each code, of shape (count, ...). Codes must be in range."""
    return jax.ops.segment_sum(values, codes, count, mode="promise_in_bounds")


def look_up(values: Array, codes: Array) -> Array:
    return values.at[codes].get(mode="promise_in_bounds")


def reciprocal(totals: Array) -> Array:
    """`1 / totals`, but zero for a level that has no weight."""
    return jnp.where(totals == 0, 0, 1 / jnp.where(totals == 0, 1, totals))


def fitted_effects(factors: Factors, weights: Array, weighted: Array) -> Array:
    """The fitted values of a weighted regression of some `(n, k)` columns on the effects.

    `weighted` holds those columns times the weights. With A the dummies and W the weights, this function applies K = A
    (A'WA)^+ A' to it. Since dK = -K dW K, its derivatives are those of solving with W. The result is NaN unless the
    iteration converges.
    """

    def solve(_: Any, weighted: Array) -> Array:
        return _projection(factors, weights[:, None], weighted)

    return jax.lax.custom_linear_solve(lambda values: weights[:, None] * values, weighted, solve, symmetric=True)


def poisson_effects(factors: Factors, weights: Array, y: Array, index: Array) -> Array:
    """What the maximum-likelihood effects of a Poisson regression add to each row's linear `index`, of shape (n,)."""

    def scores(effects: Array) -> Array:
        return weights * (jnp.exp(index + effects) - y)

    def tangent_solve(linearised: Callable[[Array], Array], change: Array) -> Array:
        return fitted_effects(factors, linearised(jnp.ones_like(index)), change[:, None])[:, 0]

    def solve(*_: Any) -> Array:
        return _poisson_index(factors, weights, y, index) - index

    return jax.lax.custom_root(scores, jnp.zeros_like(index), solve, tangent_solve)


def _tolerance(like: Array) -> Array:
    """The relative tolerance for this type. The program computes it, since it may be retyped to float32 later."""
    one = jnp.ones((), like.dtype)
    return _ROUNDINGS * (jnp.nextafter(one, 2 * one) - one)


def _projection(factors: Factors, weights: Array, weighted: Array) -> Array:
    """The values of `fitted_effects`, with no rule for derivatives. Here `weights` has shape (n, 1)."""
    per_level = reciprocal(factors.by_level(weights))
    scale = jnp.sqrt(reciprocal(factors.by_others(jnp.abs(weights))))  # Jacobi's preconditioner, on both sides.

    def level_means(weighted: Array) -> Array:
        return factors.of_level(per_level * factors.by_level(weighted))

    def unexplained(weighted: Array) -> Array:
        return factors.by_others(weighted - weights * level_means(weighted))

    def scaled_product(effects: Array) -> Array:
        return scale * unexplained(weights * factors.of_others(scale * effects))

    # The goal is relative to what the sums would be if nothing cancelled, since they may be all rounding error.
    goal = _tolerance(weighted) * jnp.linalg.norm(scale * factors.by_others(jnp.abs(weighted)), axis=0)
    effects, error = Krylov(scaled_product, _MAX_ITERATIONS).solve(scale * unexplained(weighted), goal)
    others = factors.of_others(jnp.where(error <= goal, scale * effects, jnp.nan))
    return others + level_means(weighted - weights * others)


def _poisson_index(factors: Factors, weights: Array, y: Array, index: Array) -> Array:
    """Each row's linear index with the fitted effects added, by Newton's method. It is NaN unless that converges.

    Before each step, every factor in turn has its levels' fitted totals matched to the observed ones, which also copes
    with zeros.
    """
    sizes = [(codes, factors.other_levels) for codes in factors.others.T] + [(factors.level, factors.levels)]
    observed = [sum_by(codes, weights * y, count) for codes, count in sizes]

    def expected(index: Array) -> Array:
        return jnp.where(weights == 0, 0, weights * jnp.exp(index))

    def matched(index: Array) -> Array:
        for (codes, count), totals in zip(sizes, observed, strict=True):
            index += look_up(jnp.where(totals == 0, 0, jnp.log(totals / sum_by(codes, expected(index), count))), codes)
        return index

    def step(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        means = expected(index := matched(state[1]))
        scores = means - weights * y
        move = -_projection(factors, means[:, None], scores[:, None])[:, 0]

        def too_long(share: Array) -> Array:
            rise = jnp.sum(jnp.where(weights == 0, 0, means * (jnp.expm1(share * move) - share * move)))
            return (rise > -share * scores @ move) & (share > 0.5**_MAX_HALVINGS)

        share = jax.lax.while_loop(too_long, lambda share: share / 2, jnp.ones((), index.dtype))
        return state[0] + 1, index + share * move, jnp.abs(scores @ move) / jnp.abs(means).sum()

    in_empty_level = [look_up(totals == 0, codes) for (codes, _), totals in zip(sizes, observed, strict=True)]
    no_counts = jnp.any(jnp.stack(in_empty_level), 0)
    weights = jnp.where(no_counts, 0, weights)
    # The state holds the number of steps, the index, and the last step's squared length, which is about its error.
    first = jnp.int32(0), index, jnp.full((), jnp.inf, index.dtype)
    goal = _tolerance(index)
    _, index, error = jax.lax.while_loop(lambda state: (state[0] < _MAX_NEWTON_STEPS) & (state[2] > goal), step, first)
    return jnp.where(no_counts, _NO_COUNTS, jnp.where(error <= goal, index, jnp.nan))
