"""What every batch of one call shares."""

import threading
from dataclasses import dataclass, field

import numpy as np
from jax import Array

from hoij._errors import warn
from hoij._problem.runner import Runner
from hoij._problem.structure import Structure
from hoij._refit import evidence, rules
from hoij._refit.options import Options
from hoij._refit.state import Contract
from hoij._solve.centre import Centre
from hoij._solve.factor import EPS
from hoij._weights.sets import Weights

# The least curvature that counts, as a share of that at the fit. It is a multiple of the rounding in a Jacobian.
_SINGULAR_PER_CONDITION, _SINGULAR_RANGE = 10 * EPS, (1e-12, 1e-4)
# One refit may have this much work in Jacobians, within a range. The least is what a root that runs away needs.
_WORK_SECONDS, _WORK_RANGE = 1.0, (100, 600)
_NOISE_SAFETY = 3.0  # Four points do not show the largest rounding error.


@dataclass
class Job:
    centre: Centre
    weights: Weights
    options: Options
    stopped: threading.Event = field(default_factory=threading.Event)

    def __post_init__(self) -> None:
        centre, mesh = self.centre, self.options.mesh
        self.exact = self.weights.runner(centre, mesh, np.float64)
        self.fast = self.exact if centre.dtype == np.float64 else self.weights.runner(centre, mesh, centre.dtype)
        self.structure = self.weights.structure(centre, centre.dtype)
        self._float32_noise = 0 if self.fast is self.exact else self._review_float32()

    def contract(self, runner: Runner) -> Contract:
        """For work on `fast`, which is in the fit's working precision, or on `exact`, which is in float64."""
        centre = self.centre
        return Contract.of(
            centre.scale,
            centre.scale.noise + (0 if runner is self.exact else self._float32_noise),
            aim=self.options.aim,
            smooth=centre.smooth,
            pace=evidence.jacobian_pace(centre, centre.runner(self.options.mesh)),
            singular=np.clip(_SINGULAR_PER_CONDITION * centre.condition, *_SINGULAR_RANGE),
            max_jacobians=np.int32(np.clip(_WORK_SECONDS / runner.jacobian_seconds, *_WORK_RANGE)),
        )

    def _review_float32(self) -> np.ndarray:
        """How far float32 arithmetic moves a step, with a warning if that is too far."""
        centre, options = self.centre, self.options
        noise = centre.remembered(_float32_noise, lambda: _float32_noise(centre, options))
        reached = np.max(noise / centre.scale.unit(np.sqrt([centre.recipe.n]))) / (1 - rules.MARGIN)
        if reached > options.aim:
            warn(
                f"In float32, rounding and this problem's conditioning put tol={options.tol:g} out of reach: about "
                f"{reached:.0e} is attainable. Refits that need more are solved in float64, which is slow. Raise "
                "`tol`, centre and scale the data, or fit with dtype='float64'."
            )
        return noise


def equation_at(structure: Structure, z: Array) -> Array:
    return structure.equation(z)


def _float32_noise(centre: Centre, options: Options) -> np.ndarray:
    """Measured against float64, at a few points as far from the fit as a resample is."""
    scale = centre.scale
    points = np.random.default_rng(0).normal(size=(4, centre.local.size))
    points /= scale.typical_size_per_length(np.sqrt([centre.recipe.n]))
    single, double = (centre.runner(options.mesh, dtype) for dtype in (np.float32, np.float64))
    gaps = np.array([single.whole(equation_at, z) - double.whole(equation_at, z) for z in points])
    return np.nan_to_num(_NOISE_SAFETY * np.abs(gaps @ scale.basis.T).max(axis=0), nan=np.inf)
