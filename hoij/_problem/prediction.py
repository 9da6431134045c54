"""A regression's prediction for a row: a mean function of one or more linear indices."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from scipy import special

from hoij._inputs.matrices import Matrix, is_sparse
from hoij._linalg.embedded import Entries


class Mean(NamedTuple):
    """The inverse of a link function, in NumPy and in JAX. Each but the exponential has a slope of at most one."""

    on_host: Callable[[Any], Any]
    traced: Callable[[Any], Any]


MEANS = {
    "identity": Mean(np.asarray, jnp.asarray),
    "log": Mean(np.exp, jnp.exp),
    "logit": Mean(special.expit, jax.nn.sigmoid),
    "probit": Mean(special.ndtr, ndtr),
    "cloglog": Mean(lambda eta: -np.expm1(-np.exp(eta)), lambda eta: -jnp.expm1(-jnp.exp(eta))),
}


@dataclass(frozen=True)
class Prediction:
    """Maps theta and a design to predictions.

    Flat theta must start with the coefficients of each linear index in turn, with any intercept first.
    """

    link: str  # A key of `MEANS`. A multinomial model uses the softmax instead.
    intercept: bool
    contrasts: int | None = None  # For a model of classes: their number less one. Each has an index,
    ordered: bool = False  # unless they are ordered. There is then one index, and a cut point for each follows it.
    numeric: bool = True  # The prediction estimates the response, which is a number and not a label.
    part: str | None = None  # If theta is a dictionary: the key of the coefficients.

    def __call__(self, theta: Any, x: Matrix, offset: np.ndarray) -> Any:
        """The means, of shape (rows,), or (rows, classes). They are in JAX if theta is, and else in NumPy."""
        traced = isinstance(eta := self.indices(theta, x, offset), jax.Array)
        if self.ordered:
            xp, mean = (jnp, MEANS[self.link].traced) if traced else (np, MEANS[self.link].on_host)
            return xp.diff(mean(xp.asarray(theta)[x.shape[1] :] - eta), prepend=0.0, append=1.0)
        if self.contrasts is not None:
            logits = (jnp if traced else np).pad(eta, ((0, 0), (1, 0)))
            return (jax.nn if traced else special).softmax(logits, axis=1)
        with np.errstate(over="ignore"):
            return (MEANS[self.link].traced if traced else MEANS[self.link].on_host)(eta[:, 0])

    def indices(self, theta: Any, x: Matrix, offset: np.ndarray) -> Any:
        """The linear indices, of shape (rows, indices), with the offset and any intercept."""
        traced = isinstance(theta := theta if self.part is None else theta[self.part], jax.Array)
        count, width = 1 if self.ordered else self.contrasts or 1, self.intercept + x.shape[1]
        coefficients = (theta if traced else np.asarray(theta)).ravel()[: count * width].reshape(count, width)
        slopes = coefficients[:, int(self.intercept) :]
        eta = jax.vmap(Entries.of(x.T).times)(jnp.asarray(slopes)).T if traced and is_sparse(x) else x @ slopes.T
        return eta + offset[:, None] + (coefficients[None, :, 0] if self.intercept else 0)
