"""A job: one call's fit, weights and options, and what all of its batches share.

J is a refit's Jacobian in whitened coordinates, where the fit's Jacobian is the identity.
"""

import copy
import threading
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._errors import warn
from hoij._linalg.equilibrated import EPS
from hoij._linalg.interface import namespace
from hoij._problem.runner import Runner
from hoij._problem.structure import SMALL_D, Structure
from hoij._refit import evidence, float32, rules
from hoij._refit.options import Options
from hoij._refit.phases.newton import FLOAT32_SINGULAR
from hoij._refit.state import Contract, Method, Outcome, Reason
from hoij._refit.thresholds import Thresholds
from hoij._solve.centre import Centre
from hoij._weights.sets import Weights
from hoij._weights.supply import Supply

# `Contract.singular`, the least curvature that counts, as a share of that at the fit. It is a multiple of the rounding
# in a Jacobian, which grows with the fit's condition number, and is clipped to this range.
_SINGULAR_PER_CONDITION, _SINGULAR_RANGE = 10 * EPS, (1e-12, 1e-4)


@dataclass
class Job:
    """The refits of the fit `centre` for one set of `weights`. Making a float32 job warns if `tol` is out of reach."""

    centre: Centre
    weights: Weights
    options: Options
    stopped: threading.Event = field(default_factory=threading.Event)  # Set when the caller leaves, to end the workers.

    def __post_init__(self) -> None:
        self.supply = Supply(self.weights)
        if self.centre.dtype != np.float64:
            fate = "Refits that need more are solved in float64, which is slow."
            self._review_float32(fate, "fit with dtype='float64'")

    @property
    def thresholds(self) -> Thresholds:
        return self.options.thresholds

    @cached_property
    def exact(self) -> Runner:
        """The runner that evaluates the equation in float64. The devices get the data only once a refit needs them."""
        return self.weights.runner(self.centre, self.options.mesh, np.float64)

    @cached_property
    def fast(self) -> Runner:
        """The runner in the fit's working precision. If that is float64, it is `exact` itself."""
        dtype = self.centre.dtype
        return self.exact if dtype == np.float64 else self.weights.runner(self.centre, self.options.mesh, dtype)

    @cached_property
    def structure(self) -> Structure:
        """The equation that `fast` evaluates, on the host and without padding."""
        return self.weights.structure(self.centre, self.centre.dtype)

    def contract(self, runner: Runner, noise: np.ndarray | float = 0.0) -> Contract:
        """The contract for work on `runner`, which is `fast` or `exact`. `noise` is any further rounding in theta."""
        centre, thresholds = self.centre, self.thresholds
        singular = np.clip(_SINGULAR_PER_CONDITION * centre.condition, *_SINGULAR_RANGE)
        if runner.dtype == np.float32:
            singular, noise = FLOAT32_SINGULAR, noise + float32.noise_of_fit(centre, self.options.mesh)
        self_concordance = evidence.self_concordance(centre) if self.weights.weighs_rows else np.inf
        inverse_norm = self._sampled_inverse_norm() if np.isinf(self_concordance) else rules.UNKNOWN_INVERSE_NORM
        contract = Contract(
            metric=centre.metric._replace(noise=centre.metric.noise + noise).normalised(),
            aim=self.options.aim,
            tol=self.options.tol,
            smooth=centre.smooth,
            affine=self.structure.affine,
            self_concordance=self_concordance,
            sampled_inverse_norm=inverse_norm,
            singular=singular,
            max_jacobians=np.int32(np.clip(thresholds.work_seconds / runner.jacobian_seconds, *thresholds.work_range)),
        )
        return jax.tree.map(np.asarray, contract)

    def without_order(self) -> "Job":
        """The same job with no `order`, so that it gives checked refits rather than polynomials."""
        job = copy.copy(self)
        job.options = replace(self.options, order=None)
        return job

    def measured(self, checked: Outcome, polynomial: np.ndarray, distance: np.ndarray) -> Outcome:
        """The outcome that reports each `polynomial` in place of its `checked` refit, with their gap in its error.

        `polynomial` has shape (refits, D), in whitened coordinates, and `distance` is each refit's norm of w - 1.
        """
        miss = self.centre.metric.gauge(distance).measure(polynomial - checked.z)
        error, reason = polynomial_error(miss, checked.error, checked.reason, self.options.tol)
        return Outcome(checked.ids, polynomial, error, np.full(len(error), Method.SERIES), reason)

    def _sampled_inverse_norm(self) -> float:
        """The largest norm of J^-1 in a sample. A small job takes none, and each refit confirms its own last step."""
        centre = self.centre
        # The sample spares each refit one cheap check. If there may be a kink, it spares an outright solve instead.
        fewest = self.thresholds.inverse_norm_refits * (max(1, self.structure.size / SMALL_D) if centre.smooth else 1)
        if self.structure.affine or self.weights.count < fewest or not self.weights.keeps_equation:
            return rules.UNKNOWN_INVERSE_NORM
        return evidence.sample_jacobians(centre, centre.runner(self.options.mesh), None).inverse_norm

    def _review_float32(self, fate: str, remedy: str) -> None:
        """Warn if float32 rounding puts the tolerance out of reach.

        The message tells the `fate` of the refits that need more accuracy, and ends with the `remedy`.
        """
        centre, options = self.centre, self.options
        noise = float32.noise_of_fit(centre, options.mesh)
        reached = np.max(noise / centre.bootstrap_gauge.unit) / rules.allowed_rounding(1.0)
        if reached > options.aim:
            warn(
                f"In float32, rounding and this problem's conditioning put tol={options.tol:g} out of reach: about "
                f"{centre.strictness * reached:.0e} is attainable. {fate} Raise `tol`, centre and scale the data, or "
                f"{remedy}."
            )


@dataclass
class TracedJob(Job):
    """A job within the user's own JAX program. Even `exact` is in that program's precision, `dtype`."""

    dtype: DTypeLike = np.float64

    def __post_init__(self) -> None:
        self.exact = self.fast = self.centre.runner(None, self.dtype)
        self.structure = self.centre.structure(self.dtype)
        if self.dtype == np.float32:
            self._review_float32("Refits that need more are not `ok`.", "trace under `jax.enable_x64(True)`")


def polynomial_error(miss: Any, error: Any, reason: Any, tol: float) -> tuple[Any, Any]:
    """The error and reason of polynomials that are `miss` away from checked refits with this `error` and `reason`.

    A polynomial outside `tol` is blamed on its order, unless the checked refit is outside `tol` too and accounts for at
    least half of the total. The arrays may be NumPy's or JAX's.
    """
    xp, total = namespace(miss), miss + error
    truncated = (total > tol) & ((error <= tol) | (miss > error))
    return xp.where(xp.isnan(total), xp.inf, total), xp.where(truncated, Reason.SERIES_ORDER.value, reason)
