"""Problems with an L1 penalty, more columns than rows, or a sparse X, each with an independent solver."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import signal, sparse
from scipy.special import expit

import hoij
from benchmarks import exact_sparse
from benchmarks.exact_batch import SparseOracle
from benchmarks.generated import Regression

FAMILIES = {"gaussian": "gaussian", "logistic": "binomial", "Poisson": "poisson"}


class Case(NamedTuple):
    problem: Callable[[], hoij.Problem]
    oracle: exact_sparse.Oracle
    init: np.ndarray | None = None


def features(n, p, rho=0.0, seed=0):
    """Standard normal, with a correlation of `rho ** k` between columns that are k apart."""
    noise = np.random.default_rng(seed).normal(size=(n, p))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return np.ascontiguousarray(signal.lfilter([1], [1, -rho], noise))


def word_features(n, p, entries, seed=0):
    """Sparse, with so many entries in each row. As with words, a few columns are common and most are rare or empty."""
    rng, frequency = np.random.default_rng(seed), np.cumsum(1 / (10 + np.arange(p)))
    drawn = np.searchsorted(frequency, frequency[-1] * rng.random((n, 4 * entries)))
    columns = np.concatenate([np.sort(rng.permutation(np.unique(row))[:entries]) for row in drawn])
    return sparse.csr_array((rng.uniform(0.5, 1.5, n * entries), columns, entries * np.arange(n + 1)), (n, p))


def predictor(X, relevant, seed=1):
    """Of unit variance. The relevant columns are spread evenly; in a sparse X they are the first, which are common."""
    chosen = np.arange(relevant) * (1 if sparse.issparse(X) else X.shape[1] // relevant)
    eta = X[:, chosen] @ (np.random.default_rng(seed).uniform(0.5, 1.5, relevant) * (-1) ** np.arange(relevant))
    return (eta - eta.mean()) / eta.std()


def response(X, family, relevant=8, seed=2):
    rng, eta = np.random.default_rng(seed), predictor(X, relevant)
    if family == "gaussian":
        return 1 + 2 * eta + rng.normal(size=len(eta))
    return 1.0 * (rng.random(len(eta)) < expit(3 * eta) if family == "binomial" else rng.poisson(np.exp(1 + eta / 2)))


def largest_penalty(X, y):
    """The least L1 penalty at which a GLM keeps only its intercept."""
    return np.abs((y - y.mean()) @ X).max()


def glm(X, y, family, **options):
    return Case(partial(hoij.models.glm, X, y, family, **options), exact_sparse.glm(X, y, family, **options))


def lasso(X, family, share, **options):
    """`share`, a number or one for each column, is of the largest penalty."""
    y = response(X, family)
    return glm(X, y, family, l1=share * largest_penalty(X, y), **options)


def simulated(n, p, family, share, rho=0.0, **options):
    return lasso(features(n, p, rho), family, share, **options)


def words(n, p, entries, family, share):
    return lasso(word_features(n, p, entries), family, share)


def vector_penalties(family):
    """Three columns have no penalty, three only a ridge, and half of the others both."""
    rng, column = np.random.default_rng(3), np.arange(200)
    share = np.where(column < 6, 0, rng.uniform(0.1, 0.4, 200))
    return simulated(120, 200, family, share, l2=np.where((column >= 3) & (column < 103), rng.uniform(1, 10, 200), 0))


def badly_scaled(family, *, scaled_penalty):
    """Columns of sizes from 0.001 to 1,000, whose means are three times that."""
    X, sizes = features(150, 100), np.random.default_rng(3).permutation(np.logspace(-3, 3, 100))
    y = response(X, family)
    return glm((X + 3) * sizes, y, family, l1=0.15 * largest_penalty(X, y) * (sizes if scaled_penalty else 1))


def near_duplicates(family):
    """Two relevant columns have twins that differ in one row. Without that row, the solution is not unique."""
    X = features(100, 40)
    y = response(X, family)
    X[:, [1, 6]] = X[:, [0, 5]]
    X[[0, 1], [1, 6]] += 2
    return glm(X, y, family, l1=0.1 * largest_penalty(X, y))


def rare_level(family):
    """A level of three rows with no penalty, which refits can lose or separate."""
    X = np.column_stack([features(120, 59), np.arange(120) < 3])
    y = np.r_[0, 1, 1, response(X, family)[3:]]
    return glm(X, y, family, l1=0.15 * largest_penalty(X, y) * (np.arange(60) < 59))


def indicators():
    """Zeros and ones, so that refits have exact ties."""
    X = sparse.csr_array(1.0 * (np.random.default_rng(0).random((100, 300)) < 0.05))
    return lasso(X, "gaussian", 0.15)


def cox():
    rng, X = np.random.default_rng(3), features(120, 150, 0.5)
    failure, censoring = rng.exponential(np.exp(-predictor(X, 8))), rng.exponential(2, 120)
    data = X, np.minimum(failure, censoring), 1.0 * (failure < censoring)
    return Case(partial(hoij.models.cox, *data, l1=10.0, l2=0.5), exact_sparse.cox(*data, l1=10.0, l2=0.5))


def written_index():
    X = features(120, 200, 0.5)
    y = response(X, "binomial")
    l1 = 0.2 * largest_penalty(X, y)
    problem = partial(hoij.Problem.from_index, lambda eta, y: jnp.logaddexp(0, eta) - y * eta, X, y, l1=l1)
    return Case(problem, exact_sparse.glm(X, y, "binomial", l1=l1, intercept=False))


def written_loss():
    def loss(theta, row):
        eta = theta[0] + row[0] @ theta[1:]
        return jnp.exp(eta) - row[1] * eta

    X = features(200, 30, 0.5)
    y = response(X, "poisson")
    l1 = 0.1 * largest_penalty(X, y)
    problem = partial(hoij.Problem.from_loss, loss, (X, y), l1=np.r_[0, np.full(30, l1)])
    return Case(problem, exact_sparse.glm(X, y, "poisson", l1=l1), np.zeros(31))


def kinked_loss():
    """With heavy tails, some rows have a leverage near one, and take nearly all of a direction across the kink."""
    regression = Regression("Huber", 100, 150, width=1e-3, tails=2, l1=0.15)
    return Case(partial(regression.problem, "from_index"), SparseOracle(regression))


def ridge(X, family, l2):
    return glm(X, response(X, family), family, l2=l2)


def multinomial(X, l2):
    noisy = predictor(X, 8) + np.random.default_rng(3).normal(size=X.shape[0]) / 2
    labels = np.digitize(noisy, np.quantile(noisy, [1 / 3, 2 / 3]))
    return Case(partial(hoij.models.multinomial, X, labels, l2=l2), exact_sparse.WideMultinomial(X, labels, l2))


def each_family(name, make):
    return {f"{label}, {name}": partial(make, family=family) for label, family in FAMILIES.items()}


LASSO = {
    **each_family("tall", partial(simulated, 1500, 50, share=0.03)),
    **each_family("wide", partial(simulated, 120, 800, share=0.25)),
    **each_family("rho 0.9", partial(simulated, 120, 300, share=0.1, rho=0.9)),
    **each_family("rho 0.99", partial(simulated, 200, 100, share=0.01, rho=0.99)),
    **each_family("nearly saturated", partial(simulated, 60, 300, share=0.01)),
}
VARIED = {
    "gaussian, elastic net": partial(simulated, 100, 400, "gaussian", 0.1, rho=0.9, l2=10.0),
    "logistic, elastic net": partial(simulated, 60, 400, "binomial", 0.05, l2=5.0),
    "gaussian, vector penalties": partial(vector_penalties, "gaussian"),
    "Poisson, vector penalties": partial(vector_penalties, "poisson"),
    "gaussian, badly scaled": partial(badly_scaled, "gaussian", scaled_penalty=False),
    "logistic, badly scaled": partial(badly_scaled, "binomial", scaled_penalty=True),
    "Poisson, sample weights": partial(simulated, 150, 100, "poisson", 0.15, sample_weight=np.arange(150) % 4 / 2),
    "gaussian, no intercept": partial(simulated, 100, 200, "gaussian", 0.2, intercept=False),
    "gaussian, nearly empty": partial(simulated, 100, 200, "gaussian", 0.98),
    "gaussian, near duplicates": partial(near_duplicates, "gaussian"),
    "logistic, rare level": partial(rare_level, "binomial"),
    "Cox": cox,
    "logistic, from_index": written_index,
    "Poisson, from_loss": written_loss,
    "Huber, from_index": kinked_loss,
}
SPARSE = {
    **each_family("sparse", partial(words, 200, 8000, 20, share=0.05)),
    "gaussian, sparse indicators": indicators,
    "logistic, sparse tall ridge": lambda: ridge(word_features(1500, 80, 5), "binomial", 1.0),
}
WIDE_RIDGE = {
    "gaussian, wide ridge": lambda: ridge(features(80, 6000, 0.9), "gaussian", 100.0),
    "logistic, wide ridge": lambda: ridge(features(80, 8000), "binomial", 1.0),
    "multinomial, wide ridge": lambda: multinomial(features(60, 6000, 0.9), 100.0),
    "gaussian, sparse wide ridge": lambda: ridge(word_features(150, 20_000, 30), "gaussian", 1.0),
    "logistic, sparse wide ridge": lambda: ridge(word_features(150, 20_000, 30), "binomial", 1.0),
}
