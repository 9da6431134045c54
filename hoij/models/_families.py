"""Exponential families and links, written to stay accurate in the tails and at high orders."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy
from scipy import special

from hoij._jaxpr.gamma import gammaln
from hoij._problem.prediction import MEANS
from hoij.models._special import log_ndtr, softplus


class Family(NamedTuple):
    loss: Callable[[Array, Array], Array]  # Of (eta, y): the negative log-likelihood, less what is free of eta.
    link_name: str
    link: Callable[[Any], Any]
    score: Callable[[Array, Array], Array]  # Of (eta, y): what cross-validation reports.
    score_name: str
    self_concordance: float = np.inf  # A bound on the loss's third derivative in eta over its second, if it has one.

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
    low = hazard < 0.7
    small, large = jnp.where(low, hazard, 0.7), jnp.where(low, 0.7, hazard)
    return (1 - y) * hazard - y * jnp.where(low, jnp.log(-jnp.expm1(-small)), jnp.log1p(-jnp.exp(-large)))


def _gaussian_loss(eta: Array, y: Array) -> Array:
    return (y - eta) ** 2 / 2


def _poisson_loss(eta: Array, y: Array) -> Array:
    return jnp.exp(eta) - y * eta


def _gamma_loss(eta: Array, y: Array) -> Array:
    return y * jnp.exp(-eta) + eta


FAMILIES = {
    "gaussian": {
        "identity": Family(_gaussian_loss, "identity", np.asarray, lambda eta, y: (y - eta) ** 2, "squared error", 0)
    },
    "binomial": {
        "logit": Family(_logit_loss, "logit", special.logit, _logit_loss, "log loss", 1),
        "probit": Family(_probit_loss, "probit", special.ndtri, _probit_loss, "log loss"),
        "cloglog": Family(
            _cloglog_loss,
            "cloglog",
            lambda mean: np.log(-np.log1p(-mean)),
            _cloglog_loss,
            "log loss",
        ),
    },
    "poisson": {
        "log": Family(
            _poisson_loss,
            "log",
            np.log,
            lambda eta, y: 2 * (_poisson_loss(eta, y) + xlogy(y, y) - y),
            "Poisson deviance",
            1,
        )
    },
    "gamma": {
        "log": Family(
            _gamma_loss,
            "log",
            np.log,
            lambda eta, y: 2 * (_gamma_loss(eta, y) - jnp.log(y) - 1),
            "gamma deviance",
            1,
        )
    },
}


def negative_log_likelihood(name: str, family: Family, eta: Array, y: Array, log_dispersion: Any) -> Array:
    """With every constant. The dispersion is the variance for "gaussian", and one over the shape for "gamma"."""
    loss = family.loss(eta, y)
    if name == "gaussian":
        return loss * jnp.exp(-log_dispersion) + (log_dispersion + np.log(2 * np.pi).item()) / 2
    if name == "gamma":
        shape = jnp.exp(-log_dispersion)
        return shape * (loss + log_dispersion) - (shape - 1) * jnp.log(y) + gammaln(shape)
    return loss + gammaln(y + 1) if name == "poisson" else loss
