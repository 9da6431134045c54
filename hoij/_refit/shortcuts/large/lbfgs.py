"""Refits of a large model by passes over the rows alone: L-BFGS, with the fit's Hessian H as its first guess.

A dropped row's own curvature is first taken out of H. No refit forms its own Hessian J, so one of three other things
must vouch for it once its gradient is small:

    its steps   H less a dropped row is J at the fit, and the steps show how J changes (`rules.error_by_secants`).
    a ridge     With convex rows, the penalty alone bounds J below (`rules.error_by_ridge`).
    a probe     With convex rows, products with J bound its least eigenvalue (`rules.error_by_probe`).

Arrays have a first axis over a batch of refits. A *size* is a length in the unit of error.
"""

import itertools
import threading
from collections.abc import Iterator
from contextlib import closing
from typing import NamedTuple, cast

import numpy as np

from hoij._inputs.arrays import join, slices, take_rows
from hoij._jaxpr.profile import MULTIPLY_ADD_SECONDS
from hoij._linalg.batches import dot
from hoij._problem.indexed import Indexed
from hoij._problem.sparse import as_ridge
from hoij._refit import evidence, rules
from hoij._refit.job import Job
from hoij._refit.shortcuts.large.descent import Descent, Setting
from hoij._refit.shortcuts.large.passes import Passes
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.state import Outcome
from hoij._runtime.blas import serial_blas
from hoij._runtime.threads import ahead, workers
from hoij._solve.centre import Centre

_MAX_PASSES = 150  # The most for one refit. A resample of a classifier takes about thirty.
_EXPECTED_EIGENVALUE = 1 / 16  # A probe is first made once it would accept a refit by finding this much, as most do.
_BEND_PROBES = 8  # So many random moves look for a sharp bend. Hardly any entry of the gradient is then missed by all.
_TANGENT_SHARE = 1e-3  # A difference over this share of such a move stands for the tangent.


class _Pending(NamedTuple):
    """The refits of a batch that are not yet finished."""

    ids: np.ndarray
    descent: Descent
    first_length: np.ndarray  # The length of Newton's step from the fit, in the norm of the refit's Hessian there.
    first_value: np.ndarray  # The refit's objective at the fit.
    first_gradient: np.ndarray  # The refit's gradient at the fit.
    most_per_length: np.ndarray  # The largest size that a step of length one can have.
    size_per_length: np.ndarray  # That size with a cap, as `Gauge` explains.
    expected: np.ndarray  # What the next probe is expected to find. It is zero if none can accept the refit.


class LbfgsPasses(Shortcut):
    """The shortcut for a structure that `reads_indices`."""

    @classmethod
    def applies(cls, job: Job) -> bool:
        centre, options, thresholds = job.centre, job.options, job.thresholds
        if not (centre.raw.reads_indices and job.weights.weighs_rows and options.order is None):
            return False
        if centre.dtype != np.float64:  # The device may be slow in float64, which the last pass needs.
            return False
        runner = centre.runner(options.mesh)
        if centre.smooth and _takes_rows_out(job):
            return job.weights.count * runner.jacobian_seconds >= thresholds.lbfgs_seconds
        if not runner.devices.is_cpu and runner.n >= thresholds.rows_per_parameter * runner.size:
            return False  # With so many rows the phases need few passes too, and they keep the weights on the device.
        if runner.jacobian_seconds < thresholds.lbfgs_passes_per_jacobian * runner.profile.residual_seconds:
            return False
        return (centre.smooth or _ridge(centre) is not None) and evidence.has_one_minimum(centre, runner)

    def __init__(self, job: Job, ids: np.ndarray | None = None) -> None:
        """`ids` are the refits to try, and by default all the job's."""
        super().__init__(job)
        self._ids = np.arange(job.weights.count) if ids is None else ids
        self._convex = evidence.has_one_minimum(job.centre, job.centre.runner(job.options.mesh))
        self._ridge = _ridge(job.centre) if self._convex else None
        self._downdates, self._abandoned = _takes_rows_out(job), threading.Event()
        self._passes = Passes(job, len(self._ids), downdates=self._downdates)
        may_trust = self._downdates and job.centre.smooth
        self._trusts_steps = may_trust and job.centre.remembered(rules.is_gently_curved, self._is_gently_curved)

    def _is_gently_curved(self) -> bool:
        """Whether no row, and no part of the penalty, sits in a sharp bend at the fit. See `rules.is_gently_curved`."""
        centre = self.job.centre
        moves = np.random.default_rng(0).normal(size=(_BEND_PROBES, centre.raw.size))
        moves *= rules.BEND_MOVE / centre.bootstrap_gauge.typical_size_per_length
        tangents = self._passes.slopes_along(_TANGENT_SHARE * moves) / _TANGENT_SHARE
        return rules.is_gently_curved(tangents, self._passes.slopes_along(moves))

    def outcomes(self) -> Iterator[Outcome]:
        if not (self._trusts_steps or self._convex):
            return
        batches = (self._ids[part] for part in slices(len(self._ids), self._passes.shape.size))
        threads = workers(self.job.exact.devices.mesh)
        outcomes = ahead(np.errstate(all="ignore")(self._accepted), batches, threads, self._abandoned.set)
        with closing(outcomes):  # If a whole batch of resamples fails, the others would too.
            found = outcomes if self._downdates else itertools.takewhile(lambda each: len(each.ids), outcomes)
            yield from (outcome for outcome in found if len(outcome.ids))

    def _accepted(self, ids: np.ndarray) -> Outcome:
        """Run L-BFGS on the refits `ids`, and return the ones that are found to be within the tolerance."""
        aim, found = self.job.options.aim, []
        with serial_blas(0):
            batch = self._at_fit(ids)
            setting = batch.descent.setting
            going = (setting.weights.min(axis=1) >= 0) & (setting.rounding <= rules.allowed_rounding(aim))
            for steps in range(_MAX_PASSES):
                descent, point = batch.descent, batch.descent.point
                if not self._convex:
                    going &= rules.near_first_step(descent.travelled, batch.first_length, batch.size_per_length)
                # At the fit, a dropped row's own equation has not been evaluated.
                judged = going & ~np.isnan(point.value) & (steps > 0 or not self._downdates)
                error, is_after_step = self._errors(batch, judged)
                done = rules.accepts(aim, error)
                theta = point.theta[done] - is_after_step[done, None] * point.chord[done]
                found.append((batch.ids[done], theta, error[done] + descent.setting.rounding[done]))
                if not (going := going & ~done & (batch.expected > 0)).any() or self._abandoned.is_set():
                    break
                batch = batch if going.all() else take_rows(batch, going)
                descent, going = batch.descent.stepped(self._passes, self._ridge)
                batch = batch._replace(descent=descent)
        ids, theta, error = take_rows(joined := join(found), np.argsort(joined[0]))
        return Outcome.accepted(ids, theta, error, False, self.job.centre.embedding)

    def _at_fit(self, ids: np.ndarray) -> _Pending:
        centre, weights = self.job.centre, self.job.weights.batch(ids)
        gauge = centre.metric.gauge(np.ones(1) if self._downdates else np.linalg.norm(weights - 1.0, axis=1))
        parts = gauge.unit, gauge.rounding, gauge.most_per_length, gauge.size_per_length
        unit, rounding, most, capped = (np.broadcast_to(part, (len(ids), *part.shape[1:])) for part in parts)
        dropped = ids if self._downdates else None
        descent = Descent.at_fit(self._passes, Setting(weights, unit, rounding, None), centre.frame.origin, dropped)
        first, expected = descent.point, np.full(len(ids), _EXPECTED_EIGENVALUE)
        return _Pending(ids, descent, first.length, first.value, first.gradient, most, capped, expected)

    def _errors(self, batch: _Pending, judged: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The error of each refit that is `judged`, and whether it is that which is left after the chord step."""
        centre, descent, point, setting = self.job.centre, batch.descent, batch.descent.point, batch.descent.setting
        error = np.full(len(judged), np.inf)
        if setting.downdate is not None and self._trusts_steps and judged.any():
            slope = dot(batch.first_gradient, point.theta - centre.frame.origin)
            dispersion = centre.bootstrap_gauge.typical_size_per_length**-2
            cubic = rules.is_cubic(batch.first_value, point.value, slope, batch.first_length, dispersion)
            step, kept = point.size + setting.rounding, setting.downdate.kept
            error[judged] = rules.error_by_secants(step, kept, descent.inverse_norm, cubic)[judged]
            judged = judged & rules.accepts(self.job.options.aim, step)  # The others are not yet at their minima.
        is_after_step = np.isfinite(error)
        if (rest := judged & ~is_after_step).any():
            if self._ridge is not None:
                by_ridge = rules.error_by_ridge(point.gradient, self._ridge, setting.unit, centre.metric.touched)
                error[rest] = by_ridge[rest]
            elif self._convex:
                error[rest] = self._probed_errors(batch, rest)[rest]
            else:
                batch.expected[rest] = 0
        return error, is_after_step

    def _probed_errors(self, batch: _Pending, chosen: np.ndarray) -> np.ndarray:
        """Probe the `chosen` refits that a probe is expected to accept, and update `batch.expected` in place."""
        point, setting, found = batch.descent.point, batch.descent.setting, np.zeros(len(chosen))
        residual = np.maximum(batch.most_per_length * point.length, point.size) + setting.rounding
        if (due := chosen & rules.accepts(self.job.options.aim, rules.error_by_probe(residual, batch.expected))).any():
            found[due] = self._passes.min_eigenvalues(point.theta[due], setting.weights[due])
            batch.expected[due] = found[due] / 2
        return rules.error_by_probe(residual, found)


def _takes_rows_out(job: Job) -> bool:
    """Whether each refit drops a row, and taking that row out of H costs less than the passes that it saves."""
    raw, profile = cast(Indexed, job.centre.raw), job.centre.runner(job.options.mesh).profile
    seconds = raw.index_count**2 * raw.size * MULTIPLY_ADD_SECONDS
    return job.weights.drops_single_rows and seconds <= job.thresholds.downdate_passes * profile.residual_seconds


def _ridge(centre: Centre) -> np.ndarray | None:
    """The strength of the ridge on each parameter, or None unless the penalty is a ridge on all of them."""
    prior = centre.raw.prior
    strengths = None if prior is None else centre.remembered(as_ridge, lambda: as_ridge(prior, centre.raw.size))
    return strengths if strengths is not None and strengths.min() > 0 else None
