"""The problems of the calibration study, from easy to nearly singular, each with an independent solver."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit
from sklearn import datasets
from sklearn.preprocessing import scale
from statsmodels import datasets as tables

import hoij
from benchmarks import exact, own_models
from benchmarks.exact import with_intercept
from benchmarks.loops import Loop


class Case(NamedTuple):
    problem: hoij.Problem
    solve: Callable  # (weights, start) to flat theta
    init: object = None
    resamples: int = 3000  # Fewer, where an exact solve is slow.
    identify: Callable | None = None  # Where there is no refit: from weights to the entries that are identified.
    clusters: tuple = ()  # Labels of groups to leave out and to resample.
    factors: tuple = ()  # If any, survey weights are tried too, multiplied by each of these.


def simulate(n, size, family, seed=0, tails=None):
    """Gaussian features, or Student's with `tails` degrees of freedom, and `size` parameters with the intercept."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, size - 1)) if tails is None else rng.standard_t(tails, (n, size - 1))
    eta = np.clip(X @ rng.normal(size=size - 1) / np.sqrt(size), -6, 6)
    draw = {
        "gaussian": lambda: eta + rng.normal(size=n),
        "binomial": lambda: 1.0 * (rng.random(n) < expit(eta)),
        "poisson": lambda: 1.0 * rng.poisson(np.exp(eta / 2)),
        "gamma": lambda: rng.gamma(2, np.exp(eta / 2) / 2),
    }
    return X, draw[family]()


def skewed(seed, n=2000):
    """Log-normal features, whose largest values are thousands of times their median."""
    rng = np.random.default_rng(seed)
    X = rng.lognormal(0, 2.5, (n, 3))
    return X, 1.0 * (rng.random(n) < expit(np.log(X[:, 0]) / 4 - 0.3))


def survival(n, size, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, size))
    time, censoring = rng.exponential(np.exp(-X @ rng.normal(size=size) / np.sqrt(size))), rng.exponential(2, n)
    return X, np.minimum(time, censoring), 1.0 * (time < censoring)


def table(name):
    data = getattr(tables, name).load_pandas()
    return data.exog.to_numpy(float), data.endog.to_numpy(float)


def affordable(X):
    return int(np.clip(1e7 / X.size, 300, 5000))


def glm(X, y, family, l2=0.0):
    solve = partial(exact.glm, with_intercept(X), y, family, l2)
    identify = None if l2 else partial(exact.identified_glm, with_intercept(X), y, family)
    return Case(hoij.models.glm(X, y, family, l2=l2), solve, None, affordable(X), identify)


def simulated(n, size, family, l2=0.0, **options):
    return glm(*simulate(n, size, family, **options), family, l2)


def written_logistic(X, y, l2=0.0):
    """As a user would write it, so that hoij does not know that it is convex."""
    x = with_intercept(X)
    problem = hoij.Problem.from_loss(
        lambda theta, row: jnp.logaddexp(0, row[0] @ theta) - row[1] * (row[0] @ theta),
        (x, y),
        penalty=lambda theta: l2 / 2 * theta[1:] @ theta[1:],
    )
    identify = None if l2 else partial(exact.identified_glm, x, y, "binomial")
    return Case(problem, partial(exact.glm, x, y, "binomial", l2), np.zeros(x.shape[1]), affordable(X), identify)


def with_rare_levels(n, family, counts):
    X, y = simulate(n, 4, family, seed=1)
    levels = np.repeat(np.arange(len(counts) + 1), [*counts, n - sum(counts)])
    if family == "binomial":
        y[: sum(counts)] = np.arange(sum(counts)) % 2
    return np.column_stack([X, levels[:, None] == np.arange(len(counts))]), y


def cancer():
    X, y = datasets.load_breast_cancer(return_X_y=True)
    return scale(X), 1.0 * y


def polynomial():
    rng = np.random.default_rng(0)
    year = rng.uniform(1950, 2020, 80)
    return glm(
        np.column_stack([year, year**2, rng.normal(size=80) * 1e-8]), 1e4 + year + rng.normal(size=80), "gaussian"
    )


def huber(X, y):
    x = with_intercept(X)

    def loss(eta, y):
        size = jnp.abs(eta - y)
        return jnp.where(size <= 1, size**2 / 2, size - 0.5)

    return Case(hoij.Problem.from_index(loss, x, y), partial(exact.huber, x, y, 1.0))


def cauchy_location():
    """Two clusters, so that the likelihood has two local maxima and resamples can destroy either."""
    rng = np.random.default_rng(3)
    x = np.concatenate([rng.normal(-1.5, 0.5, 13), rng.normal(1.5, 0.5, 11)])

    def parts(theta, w):
        r = theta - x
        return np.array([w @ (r / (1 + r**2))]), np.array([[w @ ((1 - r**2) / (1 + r**2) ** 2)]])

    problem = hoij.Problem.from_loss(lambda theta, x: jnp.log1p((theta[0] - x) ** 2), x)
    return Case(problem, partial(exact.follow, parts, 0.03), np.array([-1.5]))


def decay():
    rng = np.random.default_rng(0)
    t = rng.uniform(0, 3, 25)
    y = 2 * np.exp(-t) + 0.2 * rng.normal(size=25)

    def parts(theta, w):
        e = np.exp(-theta[1] * t)
        residual, slopes = theta[0] * e - y, np.stack([e, -theta[0] * t * e])
        second = np.array([[0 * t, -t * e], [-t * e, theta[0] * t**2 * e]])
        return slopes @ (w * residual), (slopes * w) @ slopes.T + second @ (w * residual)

    problem = hoij.Problem.from_loss(lambda p, row: (p[0] * jnp.exp(-p[1] * row[0]) - row[1]) ** 2 / 2, (t, y))
    return Case(problem, partial(exact.follow, parts, 0.03), np.ones(2))


def instrumented(strength, written):
    rng = np.random.default_rng(0)
    Z, shock = rng.normal(size=(120, 4)), rng.normal(size=120)
    X = np.column_stack([strength * Z[:, :3].sum(axis=1) + shock + rng.normal(size=120), Z[:, 3]])
    y, x, z = X.sum(axis=1) + shock, with_intercept(X), with_intercept(Z)

    def equation(theta, w):
        return ((z.T * w) @ x).T @ jnp.linalg.solve((z.T * w) @ z, (z.T * w) @ (y - x @ theta))

    problem = hoij.Problem.from_equation(equation, 120) if written else hoij.models.iv(X, y, Z)
    return Case(problem, lambda w, _: exact.two_stage(x, y, z, w), np.zeros(3))


def cox():
    data = survival(150, 5)
    return Case(hoij.models.cox(*data), partial(exact.cox, *data))


def wine():
    X, y = datasets.load_wine(return_X_y=True)
    return Case(
        hoij.models.multinomial(scale(X), y, l2=1.0), partial(exact.multinomial, with_intercept(scale(X)), y, 1.0)
    )


def fair():
    X, affairs = table("fair")
    return glm(X, 1.0 * (affairs > 0), "binomial")


def own(make, one_minimum, steps=200):
    """The exact solver takes only the objective's derivatives from JAX."""
    model = make()
    loop = Loop(model)

    def parts(theta, w):
        with jax.enable_x64(True):
            return loop.parts(theta, w)

    def solve(w, start):
        at_fit = parts(start, np.ones(model.n))[2]
        if not one_minimum:
            return exact.follow(lambda *x: parts(*x)[1:], np.sqrt(np.diag(np.linalg.inv(at_fit))) / 3, w, start)
        theta = exact.minimise(lambda theta: parts(theta, w), start, steps)
        return theta if exact.keeps_curvature(parts(theta, w)[2], at_fit) else np.nan * theta

    return Case(model.problem(), solve, model.init, 800)


def rare_among_many(family, written=False):
    X, y = with_rare_levels(20_000, family, [3, 8])
    return written_logistic(X, y) if written else glm(X, y, family)


def skewed_counts():
    rng = np.random.default_rng(0)
    X = rng.lognormal(0, 1.5, (3000, 3))
    return glm(X, 1.0 * rng.poisson(np.sqrt(X[:, 0])), "poisson")


def rare_events():
    X = simulate(4000, 3, "binomial")[0]
    return glm(X, 1.0 * (np.random.default_rng(1).random(4000) < expit(X[:, 0] / 2 - 2.6)), "binomial")


def student_regression():
    """Its rows are not convex."""
    X, y = simulate(2500, 3, "gaussian")
    x, y = with_intercept(X), y + np.random.default_rng(1).standard_cauchy(2500)

    def parts(theta, w):
        r = x @ theta - y
        return (w * r / (4 + r**2)) @ x, (x.T * (w * (4 - r**2) / (4 + r**2) ** 2)) @ x

    problem = hoij.Problem.from_loss(lambda theta, row: jnp.log1p((row[0] @ theta - row[1]) ** 2 / 4), (x, y))
    return Case(problem, partial(exact.follow, parts, 0.03), np.zeros(3), 1000)


def three_classes():
    X = simulate(3000, 4, "binomial")[0]
    y = np.argmax(X / 2 + np.random.default_rng(1).gumbel(size=X.shape), axis=1)
    return Case(hoij.models.multinomial(X, y), partial(exact.multinomial, with_intercept(X), y, 0.0), None, 1000)


EASY = {
    "logistic 10,000 x 20": partial(simulated, 10_000, 20, "binomial", 1.0),
    "Poisson 10,000 x 20": partial(simulated, 10_000, 20, "poisson"),
    "gamma 10,000 x 20": partial(simulated, 10_000, 20, "gamma"),
    "gaussian 20,000 x 20": partial(simulated, 20_000, 20, "gaussian"),
}
HARD = {
    "fair, logistic": fair,
    "breast cancer, L2 = 1": lambda: glm(*cancer(), "binomial", 1.0),
    "breast cancer, L2 = 0.001": lambda: glm(*cancer(), "binomial", 1e-3),
    "breast cancer, from_loss": lambda: written_logistic(*cancer(), 1.0),
    "Spector, logistic": lambda: glm(*table("spector"), "binomial"),
    "Spector, from_loss": lambda: written_logistic(*table("spector")),
    "diabetes, unscaled": lambda: glm(*datasets.load_diabetes(return_X_y=True, scaled=False), "gaussian"),
    "Longley": lambda: glm(*table("longley"), "gaussian"),
    "wine, multinomial": wine,
    "stack loss, Huber": lambda: huber(*table("stackloss")),
    "Huber with rare levels": lambda: huber(*with_rare_levels(1500, "gaussian", [15, 60])),
    "quadratic in the year": polynomial,
    "Poisson, heavy tails": partial(simulated, 1200, 6, "poisson", tails=2),
    "gaussian, rare levels": lambda: glm(*with_rare_levels(60, "gaussian", [1, 2, 4]), "gaussian"),
    "rare levels, tiny ridge": lambda: glm(*with_rare_levels(60, "gaussian", [1, 2, 4]), "gaussian", 1e-6),
    "logistic, rare levels": lambda: glm(*with_rare_levels(1500, "binomial", [2, 3, 6]), "binomial"),
    "ridge 60 x 56": partial(simulated, 60, 56, "gaussian", 0.1),
    "logistic 80 x 100, L2 = 1": partial(simulated, 80, 100, "binomial", 1.0),
    "logistic 600 x 60": partial(simulated, 600, 60, "binomial"),
    "Cauchy location, two modes": cauchy_location,
    "exponential decay": decay,
    "two stages, from_equation": partial(instrumented, 0.5, True),
    "two stages, weak": partial(instrumented, 0.12, False),
    "Cox": cox,
}
SKEWED = {
    **{f"log-normal features, {seed}": lambda seed=seed: glm(*skewed(seed), "binomial") for seed in range(14)},
    **{f"log-normal, from_loss, {seed}": lambda seed=seed: written_logistic(*skewed(seed)) for seed in (2, 5)},
    "log-normal, Poisson": skewed_counts,
    "Cauchy features, logistic": partial(simulated, 3000, 5, "binomial", tails=1),
    "Cauchy features, gaussian": partial(simulated, 3000, 5, "gaussian", tails=1),
    "heavy tails, gamma": partial(simulated, 2000, 5, "gamma", tails=2),
    "heavy tails, 2,000 x 50": partial(simulated, 2000, 50, "binomial", tails=2),
    "heavy tails, from_loss": lambda: written_logistic(*simulate(2000, 16, "binomial", tails=2)),
    "3 of 20,000, logistic": partial(rare_among_many, "binomial"),
    "3 of 20,000, from_loss": partial(rare_among_many, "binomial", True),
    "3 of 20,000, Poisson": partial(rare_among_many, "poisson"),
}
# With just enough rows for each parameter, or for each level, that resamples may be accepted without a Jacobian.
BORDERLINE = {
    "logistic 1,200 x 5": partial(simulated, 1200, 5, "binomial"),
    "gamma 3,000 x 5": partial(simulated, 3000, 5, "gamma"),
    "Poisson, 6 degrees of freedom": partial(simulated, 4000, 4, "poisson", tails=6),
    "a level of 150, Poisson": lambda: glm(*with_rare_levels(3000, "poisson", [150]), "poisson"),
    "a level of 200, from_loss": lambda: written_logistic(*with_rare_levels(3000, "binomial", [200])),
    "rare events": rare_events,
    "Huber 2,000 x 4": lambda: huber(*simulate(2000, 4, "gaussian")),
    "Student's regression": student_regression,
    "three classes": three_classes,
}
OWN = {
    make.__name__.replace("_", " "): partial(own, make, make not in own_models.SEVERAL_MINIMA)
    for make in own_models.MODELS
}
