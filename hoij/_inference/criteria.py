"""Information criteria that do not assume the model is true: Konishi and Kitagawa's GIC, and EIC.

Both estimate the *optimism*: how much higher the log-likelihood is on the rows that were fitted than on new rows. GIC
does so from the influence function, and EIC from bootstrap refits.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import InputError, check_count
from hoij._linalg.embedded import Embedding
from hoij._problem.recipe import Likelihood
from hoij._refit.collect import collect
from hoij._refit.options import DEFAULT_TOL, Options
from hoij._refit.refits import Refits
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._solve.fit import fit as fit_problem
from hoij._types import Seed
from hoij._weights.drawing import make_scheme
from hoij._weights.seeds import entropy
from hoij._weights.sets import Weights


@dataclass(frozen=True, eq=False, repr=False)
class InformationCriteria(Result):
    """The result of `hoij.information_criteria`. Lower is better, on the scale of AIC.

    Attributes
    ----------
    gic, eic : float
        `-2 * log_likelihood` plus twice an estimate of its optimism.
    log_likelihood : float
    effective_parameters : float
        GIC's estimate of the optimism, which AIC takes to be the number of parameters.
    eic_standard_error : float
        The Monte Carlo error of `eic`.
    refits : Refits
    """

    gic: float
    eic: float
    log_likelihood: float
    effective_parameters: float
    eic_standard_error: float
    refits: Refits

    def _title(self) -> str:
        return f"Information criteria: log-likelihood {self.log_likelihood:.6g}"

    def _columns(self) -> dict[str, Any]:
        values = np.array([self.gic, self.eic])
        return {"criterion": ["GIC", "EIC"], "value": values, "effective_parameters": values / 2 + self.log_likelihood}

    def _notes(self) -> Sequence[str]:
        return [self.refits._summary()]


def information_criteria(
    fit: Fit,
    *,
    n_resamples: int = 1000,
    rng: Seed = 0,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> InformationCriteria:
    """GIC from the influence function, and EIC from the bootstrap.

    The problem needs a negative log-likelihood for each row: it is a ready-made likelihood model, or that is its
    `loss`. A penalty is not part of the likelihood. Gaussian and gamma models also estimate their dispersion,
    which counts as a parameter. The options are those of `bootstrap`.
    """
    likelihood = _likelihood(centre_of(fit))
    if likelihood.problem is not None:
        fit = fit_problem(likelihood.problem, dtype=fit._centre.dtype, mesh=fit._centre.mesh)
    centre, (function, rows, _) = fit._centre, likelihood
    options = Options.checked(centre, None, DEFAULT_TOL, progress, batch, mesh)
    scheme = make_scheme(centre, "multinomial", check_count("n_resamples", n_resamples, 2), entropy(rng, options.mesh))
    theta, cases = centre.frame.origin, centre.recipe.cases
    influence = cases.of_each_case(centre.influence)
    losses, slopes = map_rows(loss_and_slope, (function, theta), (rows, influence), width=4 * len(theta))
    optimism = _Optimism((function, rows, losses), scheme, [])
    refits = collect(fit, scheme, options, optimism)
    draws = np.concatenate(optimism.parts) if sum(map(len, optimism.parts)) > 1 else np.full(2, np.nan)
    total, parameters = float(losses.sum()), -float(slopes.sum())
    standard_error = float(2 * draws.std(ddof=1) / np.sqrt(len(draws)))
    gic, eic = 2 * (total + parameters), 2 * float(total + draws.mean())
    return InformationCriteria(gic, eic, -total, parameters, standard_error, refits)


@dataclass
class _Optimism:
    """A `Consumer` for `collect`, which computes each resample's optimism as its refit arrives."""

    shared: tuple[Any, ...]  # The first arguments of `resample_optimism`.
    scheme: Weights
    parts: list[np.ndarray]  # The optimisms so far, with an array for each batch of refits.
    fate: str = " and left out"

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        self.parts.append(self._at(thetas, self.scheme.batch(ids)))

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        weights = self.scheme.batch(ids)
        at_probes = np.column_stack([self._at(each, weights) for each in thetas.swapaxes(0, 1)])
        values = RankDeficientRefits.where_identified(at_probes)
        self.parts.append(values[~np.isnan(values)])

    def _at(self, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return map_rows(resample_optimism, self.shared, (thetas, weights), width=weights.shape[1])


def loss_and_slope(function: Any, theta: Array, each: Any) -> tuple[Array, Array]:
    """A row's loss, and how fast its own weight changes that loss."""
    row, influence = each
    return jax.jvp(lambda theta: function(theta, row), (theta,), (influence,))


def resample_optimism(function: Any, rows: Any, losses: Array, each: Any) -> Array:
    """One resample's optimism: how much lower its refit's loss is on the resample than on the data.

    The same difference for the fit, whose rows have these `losses`, is only noise, and is subtracted.
    """
    theta, w = each
    return (1 - w.astype(theta.dtype)) @ (jax.vmap(function, (None, 0))(theta, rows) - losses)


def _likelihood(centre: Centre) -> Likelihood:
    if centre.sparse_cause:
        raise InputError(
            f"There are no criteria with {centre.sparse_cause}. Compare these models with `cross_validate`."
        )
    if centre.recipe.likelihood is None:
        raise InputError(
            "This problem has no likelihood for each row. State a negative log-likelihood with `Problem.from_loss`, "
            "or compare models with `cross_validate`."
        )
    return centre.recipe.likelihood(centre.raw, centre.frame.origin)
