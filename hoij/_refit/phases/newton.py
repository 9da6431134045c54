"""A Newton step with a refit's own Jacobian J, and what J says of the refit."""

from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._linalg.interface import Factor, Operator
from hoij._problem.structure import Linearisation
from hoij._refit import rules
from hoij._refit.state import Contract
from hoij._series.starts import Start

PROBES = 3  # One random vector can be nearly orthogonal to a change in J; three seldom are.
FLOAT32_SINGULAR = 1e-3  # A float32 Jacobian is trusted only this far from singular.
_NEGATIVE = 1e-8  # Curvature below minus this is real, and not a zero that was rounded.
_NEGATIVE_SHARE = 1e-14  # So is curvature below minus this share of the largest, if that is further.
_LEAST_SHIFT = 1e-3  # Against negative curvature.
_SHIFT_GROWTH = 4.0
_MAX_SHIFTS = 40


class Newton(NamedTuple):
    value: Any
    residual: Any
    step: Any  # J^-1 residual, unless it had to be damped.
    tangent: Any  # dz/dt
    unsolved: Any  # The length by which `step` may be off.
    inverse_norm: Any  # About the norm of J^-1.
    rounding_growth: Any  # By which rounding in the residual grows. If all of J is small, so is that rounding.
    regular: Any  # J is not singular to working precision.
    positive: Any  # As at the fit, J has no negative curvature; or for an equation, a positive determinant.
    drift: Any  # The relative change in J since `preimages` were last found.
    preimages: Any  # J^-1 probes


class History(NamedTuple):
    """What a refit's last Jacobian leaves for the next."""

    z: Any  # Where it was evaluated.
    step: Any  # The size of its step.
    preimages: Any

    @classmethod
    def at_fit(cls, like: Array) -> "History":
        infinite = jnp.full((), jnp.inf, like.dtype)
        return cls(jnp.zeros_like(like), infinite, jnp.asarray(probes(len(like), PROBES), like.dtype))


class Progress(NamedTuple):
    step: Array  # The size of the Newton step.
    error: Array  # After that step.
    most_rounding: Array  # A bound on the part of that error that is rounding.
    settled: Array  # It needs no more steps,
    converged: Array  # or they would not help; and J is regular.
    history: History


def assess(contract: Contract, start: Start, z: Array, newton: Newton, history: History) -> Progress:
    """What the Newton step from `z` achieves, by a bound over the rows or else by the refit's own steps."""
    gauge = contract.gauge(start.distance)
    step, length = gauge.size(newton.step), jnp.linalg.norm(newton.step)
    steady = rules.is_steady(newton.drift, step, history.step)
    error = jnp.fmin(
        rules.error_by_rows(contract, gauge, start, step, length, newton.inverse_norm),
        rules.error_by_steps(contract, step, gauge.size(newton.residual), newton.inverse_norm, steady),
    )
    error += gauge.most_per_length * newton.unsolved
    # J^-1 multiplies the rounding in the equation. That is at least one eps, and at most about that at the fit, plus
    # more in proportion to the shift. In float32 it is near the tolerance, so the most is taken.
    inverse_norm, eps = jnp.fmax(newton.rounding_growth, 1), jnp.finfo(z.dtype).eps
    rounding = most = inverse_norm * (gauge.rounding + eps * gauge.likely_size(z))
    if z.dtype != jnp.float32:
        error = jnp.maximum(error, rules.rounding_seen(contract, most, step, history.step))
        rounding = gauge.rounding + inverse_norm * eps
    settled = rules.settles(contract, gauge, start, z - newton.step, error)
    stalled = rules.at_rounding_level(step, history.step, steady) & ~settled
    error = jnp.where(stalled, jnp.maximum(step, history.step), error) + rounding
    converged = newton.regular & (settled | stalled)
    return Progress(step, error, most, settled, converged, History(z, step, newton.preimages))


def newton_step(singular: Array, found: Linearisation, preimages: Array, *, minimises: bool) -> Newton:
    """By an LU factorization, so that J need not be definite."""
    factor = found.jacobian.factorize()
    if minimises:
        with_margin = found.jacobian.shifted(_rounded_zero(singular, found.jacobian))
        return _newton(singular, found, preimages, factor, with_margin.factorize(definite=True).is_positive())
    newton = _newton(singular, found, preimages, factor, factor.is_positive())
    return newton._replace(positive=newton.positive | ~newton.regular)


def damped_step(singular: Array, found: Linearisation, preimages: Array, radius: Array) -> Newton:
    """A step downhill: Newton's if J is positive definite, and otherwise with a shift added to J's diagonal.

    The second attempt, with a tiny shift, only tells a singular J from an indefinite one. The shifts after it start
    at |gradient| / radius, which keeps the step in a flat direction within the radius.
    """
    tiny = _rounded_zero(singular, found.jacobian)

    def factorized(shift: Any) -> Factor:
        return found.jacobian.shifted(shift).factorize(definite=True)

    def attempt(state: _Shifting) -> _Shifting:
        first = jnp.linalg.norm(found.residual) / radius + jnp.where(state.positive, tiny, _LEAST_SHIFT)
        shift = jnp.select([state.attempts == k for k in range(3)], [0, tiny, first], _SHIFT_GROWTH * state.shift)
        factor = factorized(shift)
        definite = factor.is_positive(jnp.where(state.attempts == 0, singular, 0))
        done = (definite & (state.attempts != 1)) | (state.attempts >= _MAX_SHIFTS) | ~jnp.isfinite(first)
        return _Shifting(state.attempts + 1, shift, factor, state.positive | (definite & (state.attempts < 2)), done)

    no_factor = jax.tree.map(jnp.zeros_like, jax.eval_shape(factorized, tiny))
    blank = _Shifting(jnp.int32(0), jnp.zeros(()), no_factor, jnp.array(False), jnp.array(False))
    last = jax.lax.while_loop(lambda state: ~state.done, attempt, blank)
    newton = _newton(singular, found, preimages, last.factor, last.positive)
    return newton._replace(regular=newton.regular & (last.shift == 0))


class _Shifting(NamedTuple):
    attempts: Array
    shift: Array
    factor: Factor
    positive: Array
    done: Array


def _rounded_zero(singular: Array, jacobian: Operator) -> Array:
    """How far below zero rounding can put a curvature of zero. That grows with the largest curvature."""
    return jnp.maximum(jnp.maximum(singular, _NEGATIVE), _NEGATIVE_SHARE * jacobian.diagonal().max())


def _newton(singular: Array, found: Linearisation, preimages: Array, factor: Factor, positive: Array) -> Newton:
    """The step, the tangent and the probes of J, from one solve with its `factor`."""
    tests = probes(len(found.residual), PROBES).astype(found.residual.dtype)
    solution = factor.solve(jnp.concatenate([found.residual[None], -found.residual_dt[None], tests]))
    images, returns = jnp.split(found.jacobian.times(jnp.concatenate([tests, preimages])), 2)
    finite = jnp.isfinite(images.sum() + found.residual.sum())
    inverse_norm = jnp.abs(solution[2:]).max()
    norm = jnp.abs(images).max()
    return Newton(
        value=jnp.where(finite, found.value, jnp.nan),
        residual=found.residual,
        step=solution[0],
        tangent=solution[1],
        unsolved=jnp.zeros(()),
        inverse_norm=inverse_norm,
        rounding_growth=jnp.minimum(norm, 1) * inverse_norm,
        regular=finite & (singular * jnp.maximum(norm, 1) * inverse_norm < 1),
        positive=positive | ~finite,
        drift=jnp.sqrt(jnp.max(jnp.sum((returns - tests) ** 2, axis=1))),
        preimages=solution[2:],
    )


@cache
def probes(size: int, count: int) -> np.ndarray:
    """Fixed random vectors with no small entry, so that none misses a lost parameter."""
    rng = np.random.default_rng(size)
    return rng.uniform(0.5, 1.5, (count, size)) * rng.choice([-1.0, 1.0], (count, size))
