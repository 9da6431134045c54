"""Exponential families and links, written to stay accurate in the tails and in derivatives of high order.

Each function is of one row: eta is its linear predictor, with any offset, and y is its response.
"""

from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from scipy import special

from hoij._jaxpr.gamma import gammaln
from hoij._problem.prediction import MEANS
from hoij.models._special import log_ndtr, softplus

FamilyName: TypeAlias = Literal["gaussian", "binomial", "poisson", "gamma"]
LinkName: TypeAlias = Literal["identity", "logit", "probit", "cloglog", "log"]


class Family(NamedTuple):
    """An exponential family with one of its links."""

    loss: Callable[[Array, Array], Array]  # loss(eta, y) is the negative log-likelihood, less the terms without eta.
    link_name: str
    link: Callable[[Any], Any]  # It maps a mean to eta, in NumPy.
    score: Callable[[Array, Array], Array]  # score(eta, y) is the loss that cross-validation reports.
    score_name: str
    self_concordance: float = np.inf  # A bound on |loss'''| / loss'' for every eta, or infinity if none is known.

    def mean(self, eta: Array) -> Array:
        return MEANS[self.link_name].traced(eta)


def _logit_loss(eta: Array, y: Array) -> Array:
    # Measured from the nearer outcome, the gradient of a well-fitted row is tiny rather than rounded to zero.
    margin = jnp.where(y > 0.5, -1, 1) * eta
    return softplus(margin) - jnp.minimum(y, 1 - y) * margin


def _probit_loss(eta: Array, y: Array) -> Array:
    return -y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta)


def _cloglog_loss(eta: Array, y: Array) -> Array:
    hazard = jnp.exp(eta)
    # log(1 - exp(-hazard)) is accurate by expm1 below about log 2, and by log1p above it. Each branch gets a harmless
    # argument where it is not used, so that its derivative is finite.
    low = hazard < 0.7
    small, large = jnp.where(low, hazard, 0.7), jnp.where(low, 0.7, hazard)
    return (1 - y) * hazard - y * jnp.where(low, jnp.log(-jnp.expm1(-small)), jnp.log1p(-jnp.exp(-large)))


def _gaussian_loss(eta: Array, y: Array) -> Array:
    return (y - eta) ** 2 / 2


def _poisson_loss(eta: Array, y: Array) -> Array:
    return jnp.exp(eta) - y * eta


def _gamma_loss(eta: Array, y: Array) -> Array:
    return y * jnp.exp(-eta) + eta


def _squared_error(eta: Array, y: Array) -> Array:
    return (y - eta) ** 2


def _poisson_deviance(eta: Array, y: Array) -> Array:
    return 2 * (_poisson_loss(eta, y) + xlogy(y, y) - y)


def _gamma_deviance(eta: Array, y: Array) -> Array:
    return 2 * (_gamma_loss(eta, y) - jnp.log(y) - 1)


# The links of each family. The first is its default.
FAMILIES: dict[str, dict[LinkName, Family]] = {
    "gaussian": {"identity": Family(_gaussian_loss, "identity", np.asarray, _squared_error, "squared error", 0)},
    "binomial": {
        "logit": Family(_logit_loss, "logit", special.logit, _logit_loss, "log loss", 1),
        "probit": Family(_probit_loss, "probit", special.ndtri, _probit_loss, "log loss"),
        "cloglog": Family(_cloglog_loss, "cloglog", lambda mean: np.log(-np.log1p(-mean)), _cloglog_loss, "log loss"),
    },
    "poisson": {"log": Family(_poisson_loss, "log", np.log, _poisson_deviance, "Poisson deviance", 1)},
    "gamma": {"log": Family(_gamma_loss, "log", np.log, _gamma_deviance, "gamma deviance", 1)},
}


def negative_log_likelihood(name: str, family: Family, eta: Array, y: Array, log_dispersion: Any) -> Array:
    """One row's negative log-likelihood with every constant, in the family called `name`.

    The dispersion is the variance for "gaussian", and one over the shape for "gamma". The other families ignore it.
    """
    loss = family.loss(eta, y)
    if name == "gaussian":
        return loss * jnp.exp(-log_dispersion) + (log_dispersion + np.log(2 * np.pi).item()) / 2
    if name == "gamma":
        shape = jnp.exp(-log_dispersion)
        return shape * (loss + log_dispersion) - (shape - 1) * jnp.log(y) + gammaln(shape)
    return loss + gammaln(y + 1) if name == "poisson" else loss
