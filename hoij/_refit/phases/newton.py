"""A Newton step with a refit's own Jacobian J, and what J says of the refit.

Everything is in whitened coordinates z, with D parameters, where the fit is at zero and its Jacobian is the identity. A
*size* is a length in the unit of error. J is examined through a few fixed random vectors, the *probes*: J and J^-1
times them estimate the two norms, and the present J times the last J^-1 times them shows how much J has changed. An
argument `singular` is `Contract.singular`, the share of its curvature below which a direction counts as lost.
"""

from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from hoij._linalg.batches import norm, until_done
from hoij._linalg.interface import Factor, Operator, namespace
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
    def at_fit(cls, like: Any) -> "History":
        """The history before any step, when the last Jacobian is the fit's. `like` has the shape and dtype of z."""
        xp = namespace(like)
        return cls(xp.zeros_like(like), xp.full(like.shape[:-1], np.inf, like.dtype), _probes_like(like))


class Progress(NamedTuple):
    """The verdict of `assess` on one Newton step."""

    step: Any  # The size of the Newton step.
    error: Any  # The estimated size of the error after the step.
    most_rounding: Any  # A bound on the part of `error` that is rounding.
    settled: Any  # The refit needs no more steps.
    # J is regular, and either the refit has settled or its steps have stalled at the level of rounding.
    converged: Any
    history: History


def assess(contract: Contract, start: Start, z: Any, newton: Newton, history: History) -> Progress:
    """Estimate the error after the Newton step from `z`, by a bound over the rows or from the refit's own steps."""
    xp = namespace(z)
    gauge = contract.gauge(start.distance)
    step, length = gauge.size(newton.step), norm(newton.step)
    # J^-1 multiplies the rounding in the equation. That is at least one eps, and at most about that at the fit, plus
    # more in proportion to the shift. In float32 it is near the tolerance, so the most is taken.
    growth, eps = xp.fmax(newton.rounding_growth, 1), np.finfo(z.dtype).eps
    rounding = most = growth * (gauge.rounding + eps * gauge.likely_size(z))
    # A step that may be all rounding has a length by chance, so it is not compared with the last move.
    lengthening = xp.where(step > most, length / norm(z - history.z), 1)
    steady = rules.is_steady(newton.drift, lengthening, step, history.step)
    error = xp.fmin(
        rules.error_by_rows(contract, gauge, start, step, length, newton.inverse_norm),
        rules.error_by_steps(contract, step, gauge.size(newton.residual), newton.inverse_norm, steady),
    )
    error += gauge.most_per_length * newton.unsolved
    if z.dtype != np.float32:
        error = xp.maximum(error, rules.rounding_seen(contract, most, step, history.step))
        rounding = gauge.rounding + _SUM_ROUNDINGS * growth * eps
    settled = rules.settles(contract, gauge, start, z - newton.step, error)
    stalled = rules.at_rounding_level(step, history.step, steady) & ~settled
    error = xp.where(stalled, xp.maximum(step, history.step), error) + rounding
    converged = newton.regular & (settled | stalled)
    return Progress(step, error, most, settled, converged, History(z, step, newton.preimages))


def newton_step(singular: Any, found: Linearisation, preimages: Any, *, minimises: bool) -> Newton:
    """The undamped step, by an LU factorization, so that J need not be definite."""
    factor = found.jacobian.factorize()
    if minimises:
        with_margin = found.jacobian.shifted(_rounded_zero(singular, found.jacobian))
        return _newton(singular, found, preimages, factor, with_margin.factorize(definite=True).is_positive())
    newton = _newton(singular, found, preimages, factor, factor.is_positive())
    return newton._replace(positive=newton.positive | ~newton.regular)


def damped_step(singular: Any, found: Linearisation, preimages: Any, radius: Any) -> Newton:
    """A step downhill: Newton's if J is positive definite, and otherwise with a shift added to J's diagonal.

    The second attempt, with a tiny shift, only tells a singular J from an indefinite one. The shifts after it start
    at |gradient| / radius, which keeps the step in a flat direction within the radius.
    """
    xp = namespace(radius)

    def attempt(state: _Shifting, jacobian: Operator, tiny: Any, within_radius: Any) -> _Shifting:
        first = within_radius + xp.where(state.positive, tiny, _LEAST_SHIFT)
        shift = xp.select([state.attempts == k for k in range(3)], [0, tiny, first], _SHIFT_GROWTH * state.shift)
        factor = jacobian.shifted(shift).factorize(definite=True)
        definite = factor.is_positive(xp.where(state.attempts == 0, singular, 0))
        done = (definite & (state.attempts != 1)) | (state.attempts >= _MAX_SHIFTS) | ~xp.isfinite(first)
        return _Shifting(state.attempts + 1, shift, factor, state.positive | (definite & (state.attempts < 2)), done)

    no_factor = None
    if xp is not np:  # The state of a compiled loop cannot change its shape.
        no_factor = jax.tree.map(xp.zeros_like, jax.eval_shape(lambda: found.jacobian.factorize(definite=True)))
    false = xp.zeros_like(radius, bool)
    blank = _Shifting(xp.zeros_like(radius, np.int32), xp.zeros_like(radius), no_factor, false, false)
    tiny = _rounded_zero(singular, found.jacobian)
    last = until_done(attempt, blank, found.jacobian, tiny, norm(found.residual) / radius)
    newton = _newton(singular, found, preimages, last.factor, last.positive)
    return newton._replace(regular=newton.regular & (last.shift == 0))


class _Shifting(NamedTuple):
    """The state of the search in `damped_step` for a shift that makes J positive definite."""

    attempts: Any
    shift: Any
    factor: Any  # The Cholesky factorization of J + shift * I.
    positive: Any  # J was definite with no shift, or with the tiny one.
    done: Any


def _rounded_zero(singular: Any, jacobian: Operator) -> Any:
    """How far below zero rounding can put a curvature of zero. That grows with the largest curvature."""
    largest = jacobian.diagonal().max(axis=-1)
    xp = namespace(largest)
    return xp.maximum(xp.maximum(singular, _NEGATIVE), _NEGATIVE_SHARE * largest)


def _newton(singular: Any, found: Linearisation, preimages: Any, factor: Factor, positive: Any) -> Newton:
    """The step, the tangent and the probes of J, from one solve with its `factor`."""
    xp = namespace(preimages)
    vectors = _probes_like(found.residual)
    sides = xp.stack([found.residual, -found.residual_dt], axis=-2)
    solution = factor.solve(xp.concatenate([sides, vectors], axis=-2))
    images, round_trip = xp.split(found.jacobian.times(xp.concatenate([vectors, preimages], axis=-2)), 2, axis=-2)
    inverse_norm, largest = (abs(each).max(axis=(-2, -1)) for each in (solution[..., 2:, :], images))
    finite = xp.isfinite(images.sum(axis=(-2, -1)) + found.residual.sum(axis=-1))
    return Newton(
        value=xp.where(finite, found.value, np.nan),
        residual=found.residual,
        step=solution[..., 0, :],
        tangent=solution[..., 1, :],
        unsolved=xp.zeros_like(inverse_norm),
        inverse_norm=inverse_norm,
        rounding_growth=xp.minimum(largest, 1) * inverse_norm,
        regular=finite & (singular * xp.maximum(largest, 1) * inverse_norm < 1),
        positive=positive | ~finite,
        drift=norm(round_trip - vectors).max(axis=-1),
        preimages=solution[..., 2:, :],
    )


def _probes_like(z: Any) -> Any:
    """The probes for each of the positions `z`, of shape (..., PROBES, D) and in z's type."""
    xp, vectors = namespace(z), probes(z.shape[-1], PROBES).astype(z.dtype)
    return xp.broadcast_to(vectors, (*z.shape[:-1], *vectors.shape))


@cache
def probes(size: int, count: int) -> np.ndarray:
    """Fixed random vectors, of shape (count, size), with no small entry, so that none misses a lost parameter."""
    rng = np.random.default_rng(size)
    return rng.uniform(0.5, 1.5, (count, size)) * rng.choice([-1.0, 1.0], (count, size))
