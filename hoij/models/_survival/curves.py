"""Survival curves for new rows, from the baseline hazard that a refit's theta and weights give."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inputs.matrices import Matrix
from hoij._problem.prediction import Prediction
from hoij._runtime.precision import precision
from hoij.models._survival.likelihood import log_risks, plain_risks
from hoij.models._survival.risk_sets import first_not_before

_LOG_HAZARD = Prediction("identity", intercept=False)


class Baseline(NamedTuple):
    """What a Cox problem keeps for its curves. Arrays over the n rows are sorted as in `likelihood.py`."""

    data: dict[str, Any]
    tie_correction: Any
    x: Matrix  # The regressors, less the centre of their stratum.
    centres: np.ndarray  # Of shape (strata, p).
    time: np.ndarray
    strata: np.ndarray  # Each row's code.
    levels: list[Any] | None  # The strata's labels, or None if the user gave none.

    @property
    def event_times(self) -> np.ndarray:
        return np.unique(self.time[self.data["event"] * self.data["weight"] > 0])

    def curves(self, x: Matrix, times: np.ndarray, labels: list[Any], theta: Any, w: Any) -> Any:
        """The `(rows, times)` chances of surviving, for new rows with these strata. In JAX if theta or w is."""
        if np.shape(theta) != self.centres.shape[1:] or np.shape(w) != self.time.shape:
            raise InputError(
                f"theta and w have shapes {np.shape(theta)} and {np.shape(w)}, and the fit's have "
                f"{self.centres.shape[1:]} and {self.time.shape}. At the fit, pass `fit.theta` and `np.ones(fit.n)`."
            )
        code_of = {label: code for code, label in enumerate(self.levels or [None])}
        strata = np.array([code_of[label] for label in labels])
        if isinstance(theta, jax.Array) or isinstance(w, jax.Array):
            return self._curves(x, times, strata, jnp.asarray(theta), jnp.asarray(w))
        with precision():
            return np.array(self._curves(x, times, strata, jnp.asarray(theta, float), jnp.asarray(w, float)))

    def _curves(self, x: Matrix, times: np.ndarray, strata: np.ndarray, theta: Array, w: Array) -> Array:
        copies, eta = w[self.data["order"]], _LOG_HAZARD(theta, self.x, np.zeros(1))
        _, hazard, at_risk = plain_risks(eta, copies * self.data["weight"], self.data)
        steps = jax.grad(log_risks, 4)(self.tie_correction, self.data, hazard, copies, at_risk)
        # Each step goes to the first of the wanted times that is not before it, in a table with a row for each stratum.
        grid, columns = np.unique(times, return_inverse=True)
        wanted, rows = np.unique(strata, return_inverse=True)
        place = np.where(np.isin(self.strata, wanted), np.searchsorted(wanted, self.strata), len(wanted))
        table = jnp.zeros((len(wanted), len(grid)), steps.dtype)
        table = table.at[place, first_not_before(grid, self.time)].add(steps, mode="drop")
        remains = jax.ops.segment_sum(jnp.abs(copies) * self.data["weight"], place, len(wanted)) > 0
        cumulative = jnp.cumsum(table, axis=1) * jnp.where(remains, 1, jnp.nan)[:, None]  # A lost stratum has no curve.
        relative = jnp.exp(_LOG_HAZARD(theta, x, np.zeros(1)) - self.centres[strata] @ theta)
        return jnp.exp(-relative[:, None] * cumulative[rows][:, columns])
