"""Regressions that are generated to be awkward, each written twice: in JAX for hoij, and in NumPy for the exact solver.

A row's loss is a function of its index `eta`, its response `y`, a `width` over which it bends, and the `share` of a
plain square that is mixed in. The last two are data, so that all sharpnesses share their compiled code.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import strategies as st
from scipy.special import expit

import hoij
from benchmarks import exact

QUANTILE = 0.8


class Loss(NamedTuple):
    traced: Callable  # Of (eta, y, width), in JAX.
    parts: Callable  # Of the same, in NumPy: the value and its first two derivatives in eta.
    family: str | None = None  # That of `models.glm`, if it has this loss. No square is mixed into these.


def _family(name, traced):
    return Loss(lambda eta, y, _: traced(eta, y), lambda eta, y, _: exact.LOSSES[name](eta, y), name)


def _of_residual(traced, parts):
    return Loss(lambda eta, y, width: traced(eta - y, width), lambda eta, y, width: parts(eta - y, width))


def _soft_check(r, width):
    rising, falling = expit(r / width), expit(-r / width)
    return width * np.logaddexp(0, r / width) - QUANTILE * r, rising - QUANTILE, rising * falling / width


def _pseudo_huber(r, width):
    root = np.hypot(r, width)
    return root, r / root, width**2 / root**3


def _soft_square(r, width):
    """A square on one side, and nearly flat on the other."""
    soft, rising = width * np.logaddexp(0, r / width), expit(r / width)
    return (
        soft**2 / 2 + r**2 / 100,
        soft * rising + r / 50,
        rising**2 + soft * rising * expit(-r / width) / width + 0.02,
    )


def _huber(r, width):
    limit = width**0.125
    slope = np.clip(r, -limit, limit)
    return slope * (r - slope / 2), slope, 1.0 * (np.abs(r) <= limit)


def _expectile(r, _):
    curvature = 1 + 0.96 * np.sign(r)
    return curvature * r**2 / 2, curvature * r, curvature


def _cauchy(r, _):
    return 2 * np.log1p(r**2 / 4), 4 * r / (4 + r**2), 4 * (4 - r**2) / (4 + r**2) ** 2


def _traced_huber(r, width):
    limit = width**0.125
    return jnp.where(jnp.abs(r) <= limit, r**2 / 2, limit * (jnp.abs(r) - limit / 2))


LOSSES = {
    "gaussian": _family("gaussian", lambda eta, y: (eta - y) ** 2 / 2),
    "logistic": _family("binomial", lambda eta, y: jax.nn.softplus((1 - 2 * y) * eta)),
    "Poisson": _family("poisson", lambda eta, y: jnp.exp(eta) - y * eta),
    "soft check": _of_residual(lambda r, width: width * jax.nn.softplus(r / width) - QUANTILE * r, _soft_check),
    "pseudo-Huber": _of_residual(lambda r, width: jnp.sqrt(r**2 + width**2), _pseudo_huber),
    "soft square": _of_residual(
        lambda r, width: (width * jax.nn.softplus(r / width)) ** 2 / 2 + r**2 / 100, _soft_square
    ),
    "Huber": _of_residual(_traced_huber, _huber),
    "expectile": _of_residual(lambda r, _: r**2 / 2 + 0.48 * r * jnp.sqrt(r**2), _expectile),
    "Cauchy": _of_residual(lambda r, _: 2 * jnp.log1p(r**2 / 4), _cauchy),  # It alone is not convex.
}
SPELLINGS = ("glm", "from_index", "from_loss", "from_score", "from_objective", "from_equation")


class Regression(NamedTuple):
    """The first column is the intercept's, and has no penalty unless `ridge_on_intercept`."""

    loss: str
    n: int
    size: int
    seed: int = 0
    width: float = 1.0
    share: float = 0.0
    tails: float = np.inf  # The degrees of freedom of the features and the noise.
    signal: float = 0.5  # The size of the last coefficient.
    outlier: float = 0.0  # The last feature of one row, which is on the side where a logistic loss is flat.
    rare: int = 0  # If not zero, the first feature is a level with so many rows.
    rounded: bool = False  # The data are whole numbers, so that many rows meet a kink together.
    scale: float = 1.0  # Of the last feature,
    origin: float = 0.0  # and of all of them.
    l2: float = 0.0
    l1: float = 0.0
    levels: int = 0  # So many columns after the intercept are the dummies of a factor, whose levels have unequal sizes.
    ridge_on_intercept: bool = False  # The ridge alone then bounds the Hessian below, which one rule relies on.

    def data(self):
        """The design, and each row's response, width and share."""
        rng, family = np.random.default_rng(self.seed), LOSSES[self.loss].family

        def draw(shape):
            values = rng.standard_t(min(self.tails, 1e9), shape)
            return values.round() if self.rounded else values

        X, effects = draw((self.n, self.size - self.levels - 1)), 0
        if self.levels:
            often = rng.dirichlet(np.full(self.levels + 1, 1 + self.seed % 9))
            level = np.append(rng.choice(self.levels + 1, self.n - self.levels - 1, p=often), range(self.levels + 1))
            effects = rng.normal(0, 0.5, self.levels + 1)[level]
        if self.rare:
            X[:, 0] = np.arange(self.n) >= self.n - self.rare
        coefficients = np.append(rng.normal(size=X.shape[1] - 1) / (X.shape[1] + 1) ** 0.5, self.signal)
        eta = np.clip(X @ coefficients + effects, -4, 4)
        if family == "binomial":
            y = 1.0 * (rng.random(self.n) < expit(eta))
        else:
            y = 1.0 * rng.poisson(np.exp(eta / 2)) if family == "poisson" else eta + draw(self.n)
        if self.outlier:
            X[0, -1], y[0] = (self.outlier, 1) if family == "binomial" else (-self.outlier, 0)
        X += self.origin
        X[:, -1] *= self.scale
        if self.levels:
            X = np.column_stack([level[:, None] == 1 + np.arange(self.levels), X])
        return exact.with_intercept(X), (y, np.full(self.n, self.width), np.full(self.n, 0 if family else self.share))

    def penalties(self):
        """l1 and l2 for each column, in that column's own units."""
        units = np.r_[self.ridge_on_intercept, np.ones(self.size - 2), self.scale]
        return self.l1 * self.n**0.5 * units, self.l2 * units**2

    def parts(self, eta, rows):
        y, width, share = rows
        value, slope, curvature = LOSSES[self.loss].parts(eta, y, width)
        return value + share * (eta - y) ** 2 / 2, slope + share * (eta - y), curvature + share

    def problem(self, spelling):
        (x, rows), (l1, l2), loss = self.data(), self.penalties(), LOSSES[self.loss]

        def of_index(eta, row):
            return loss.traced(eta, row[0], row[1]) + (0 if loss.family else row[2] * (eta - row[0]) ** 2 / 2)

        def of_row(theta, row):
            return of_index(row[0] @ theta, row[1])

        def ridge(theta):
            return l2 @ theta**2 / 2

        def objective(theta, w, data):
            return w @ jax.vmap(of_row, (None, 0))(theta, data) + ridge(theta)

        def by_level(theta, row):
            features, level, rest = row
            return of_index(theta[0] + jnp.append(0, theta[1:])[level] + features @ theta[1 + self.levels :], rest)

        by_levels = x[:, 1 + self.levels :], (x[:, : 1 + self.levels] @ np.arange(1 + self.levels)).astype(int), rows
        make = {
            "levels": lambda: hoij.Problem.from_loss(by_level, by_levels, penalty=ridge),
            "glm": lambda: hoij.models.glm(x[:, 1:], rows[0], loss.family, l1=l1[1:], l2=l2[1:]),
            "from_index": lambda: hoij.Problem.from_index(of_index, x, rows, penalty=ridge, l1=l1),
            "from_loss": lambda: hoij.Problem.from_loss(of_row, (x, rows), penalty=ridge, l1=l1),
            "from_score": lambda: hoij.Problem.from_score(jax.grad(of_row), (x, rows), prior=jax.grad(ridge)),
            "from_objective": lambda: hoij.Problem.from_objective(objective, self.n, data=(x, rows)),
            "from_equation": lambda: hoij.Problem.from_equation(jax.grad(objective), self.n, data=(x, rows)),
        }
        return make[spelling]()


def _powers(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def regressions(loss, n, size, *, l1=False, levels=0):
    """The Hypothesis strategy for one loss and shape."""
    return st.builds(
        Regression,
        st.just(loss),
        st.just(n),
        st.just(size),
        seed=st.integers(0, 2**16),
        width=_powers(-6, 0),
        share=st.just(0.0) | _powers(-2, 2),
        tails=st.sampled_from([np.inf, 3, 1.5]),
        signal=st.just(0.5) | st.floats(0, 8).map(lambda errors: errors / n**0.5),
        outlier=st.just(0.0) | _powers(1, 5),
        rare=st.just(0) | st.integers(2, 25),
        rounded=st.sampled_from([False, False, True]),
        scale=st.just(1.0) | _powers(-6, 6),
        # With l1, the unit of a zero depends on whether its column is centred.
        origin=st.just(0.0) if l1 else st.sampled_from([0.0, 0.0, 100.0]),
        l2=_powers(-3, 1) | st.just(0.0) if levels else st.just(0.0) | _powers(-4, 1),
        levels=st.just(levels),
        ridge_on_intercept=st.sampled_from([True, True, False]) if levels else st.just(False),
        l1=_powers(-1.5, 0) if l1 else st.just(0.0),
    )
