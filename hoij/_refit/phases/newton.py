"""A Newton step with a refit's own Jacobian J, and what J says of the refit.

Everything is in whitened coordinates z, with D parameters, where the fit is at zero and its Jacobian is the identity. A
*size* is a length in the unit of error. J is examined through a few fixed random vectors, the *probes*: J and J^-1
times them estimate the two norms, and the present J times the last J^-1 times them shows how much J has changed. An
argument `singular` is `Contract.singular`, the share of its curvature below which a direction counts as lost.
"""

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

PROBES = 3  # The number of probes. One random vector can be nearly orthogonal to a change in J; three seldom are.
FLOAT32_SINGULAR = 1e-3  # The value of `singular` for a float32 Jacobian, which is trusted only this far from singular.
_NEGATIVE = 1e-8  # Curvature must be below minus this to count as negative, and not as a zero that was rounded.
_NEGATIVE_SHARE = 1e-14  # It must also be below minus this share of J's largest diagonal entry.
# The rounding of a sum of scores, in eps. Steps cannot show it if the scores have saturated, as those of a nearly
# absolute loss do, because the same terms are then rounded in the same way at every step. Up to 45 has been seen.
_SUM_ROUNDINGS = 64
_LEAST_SHIFT = 1e-3  # The least that is added to J's diagonal against negative curvature.
_SHIFT_GROWTH = 4.0  # The factor on that shift after each factorization that fails.
_MAX_SHIFTS = 40  # The limit on such attempts in one step.


class Newton(NamedTuple):
    """A Newton step at one point, with what it showed of J. Vectors have shape (D,)."""

    value: Any  # The objective, or zero if there is none. It is NaN where the equation or J is not finite.
    residual: Any
    step: Any  # J^-1 times the residual, unless it had to be damped. It is subtracted from z.
    tangent: Any  # dz/dt along the weights 1 + t (w - 1).
    unsolved: Any  # The length by which `step` may be off. It is zero if J was factorized.
    inverse_norm: Any  # An estimate of the norm of J^-1.
    # The factor by which the solve enlarges rounding in the residual. If all of J is small, so is that rounding.
    rounding_growth: Any
    regular: Any  # J is not singular to working precision.
    positive: Any  # As at the fit, J has no negative curvature; or for an equation, a positive determinant.
    drift: Any  # The relative change in J since `preimages` were last found.
    preimages: Any  # J^-1 times each probe, of shape (PROBES, D).


class History(NamedTuple):
    """What a refit's last Jacobian leaves for the next."""

    z: Any  # Where that Jacobian was evaluated.
    step: Any  # The size of its Newton step, which is infinite before the first.
    preimages: Any  # Its `Newton.preimages`.

    @classmethod
    def at_fit(cls, like: Array) -> "History":
        """The history before any step, when the last Jacobian is the fit's. `like` has the shape and dtype of z."""
        infinite = jnp.full((), jnp.inf, like.dtype)
        return cls(jnp.zeros_like(like), infinite, jnp.asarray(probes(len(like), PROBES), like.dtype))


class Progress(NamedTuple):
    """The verdict of `assess` on one Newton step."""

    step: Array  # The size of the Newton step.
    error: Array  # The estimated size of the error after the step.
    most_rounding: Array  # A bound on the part of `error` that is rounding.
    settled: Array  # The refit needs no more steps.
    # J is regular, and either the refit has settled or its steps have stalled at the level of rounding.
    converged: Array
    history: History


def assess(contract: Contract, start: Start, z: Array, newton: Newton, history: History) -> Progress:
    """Estimate the error after the Newton step from `z`, by a bound over the rows or from the refit's own steps."""
    gauge = contract.gauge(start.distance)
    step, length = gauge.size(newton.step), jnp.linalg.norm(newton.step)
    # J^-1 multiplies the rounding in the equation. That is at least one eps, and at most about that at the fit, plus
    # more in proportion to the shift. In float32 it is near the tolerance, so the most is taken.
    growth, eps = jnp.fmax(newton.rounding_growth, 1), jnp.finfo(z.dtype).eps
    rounding = most = growth * (gauge.rounding + eps * gauge.likely_size(z))
    # A step that may be all rounding has a length by chance, so it is not compared with the last move.
    lengthening = jnp.where(step > most, length / jnp.linalg.norm(z - history.z), 1)
    steady = rules.is_steady(newton.drift, lengthening, step, history.step)
    error = jnp.fmin(
        rules.error_by_rows(contract, gauge, start, step, length, newton.inverse_norm),
        rules.error_by_steps(contract, step, gauge.size(newton.residual), newton.inverse_norm, steady),
    )
    error += gauge.most_per_length * newton.unsolved
    if z.dtype != jnp.float32:
        error = jnp.maximum(error, rules.rounding_seen(contract, most, step, history.step))
        rounding = gauge.rounding + _SUM_ROUNDINGS * growth * eps
    settled = rules.settles(contract, gauge, start, z - newton.step, error)
    stalled = rules.at_rounding_level(step, history.step, steady) & ~settled
    error = jnp.where(stalled, jnp.maximum(step, history.step), error) + rounding
    converged = newton.regular & (settled | stalled)
    return Progress(step, error, most, settled, converged, History(z, step, newton.preimages))


def newton_step(singular: Array, found: Linearisation, preimages: Array, *, minimises: bool) -> Newton:
    """The undamped step, by an LU factorization, so that J need not be definite."""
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
    """The state of the search in `damped_step` for a shift that makes J positive definite."""

    attempts: Array
    shift: Array
    factor: Factor  # The Cholesky factorization of J + shift * I.
    positive: Array  # J was definite with no shift, or with the tiny one.
    done: Array


def _rounded_zero(singular: Array, jacobian: Operator) -> Array:
    """How far below zero rounding can put a curvature of zero. That grows with the largest curvature."""
    return jnp.maximum(jnp.maximum(singular, _NEGATIVE), _NEGATIVE_SHARE * jacobian.diagonal().max())


def _newton(singular: Array, found: Linearisation, preimages: Array, factor: Factor, positive: Array) -> Newton:
    """The step, the tangent and the probes of J, from one solve with its `factor`."""
    vectors = probes(len(found.residual), PROBES).astype(found.residual.dtype)
    solution = factor.solve(jnp.concatenate([found.residual[None], -found.residual_dt[None], vectors]))
    images, round_trip = jnp.split(found.jacobian.times(jnp.concatenate([vectors, preimages])), 2)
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
        drift=jnp.sqrt(jnp.max(jnp.sum((round_trip - vectors) ** 2, axis=1))),
        preimages=solution[2:],
    )


@cache
def probes(size: int, count: int) -> np.ndarray:
    """Fixed random vectors, of shape (count, size), with no small entry, so that none misses a lost parameter."""
    rng = np.random.default_rng(size)
    return rng.uniform(0.5, 1.5, (count, size)) * rng.choice([-1.0, 1.0], (count, size))
