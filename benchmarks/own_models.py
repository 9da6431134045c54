"""Models as a researcher would write them, with a flat theta. The data ships with scikit-learn and statsmodels."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, logsumexp
from jax.scipy.stats import beta, norm
from sklearn import datasets
from sklearn.preprocessing import scale
from statsmodels import datasets as tables

import hoij
from benchmarks.exact import with_intercept


class Summed(NamedTuple):
    """A penalty plus a loss for each row."""

    loss: Callable
    data: object
    init: np.ndarray
    penalty: Callable | None = None

    @property
    def n(self):
        return len(jax.tree.leaves(self.data)[0])

    def problem(self):
        return hoij.Problem.from_loss(self.loss, self.data, penalty=self.penalty)

    def objective(self, theta, w):
        return w @ jax.vmap(self.loss, (None, 0))(theta, self.data) + (self.penalty(theta) if self.penalty else 0)


class Whole(NamedTuple):
    """An objective whose rows cannot be evaluated apart."""

    objective: Callable
    n: int
    init: np.ndarray

    def problem(self):
        return hoij.Problem.from_objective(self.objective, self.n)


def frame(name):
    return getattr(tables, name).load_pandas().data


def log_logistic_survival():
    def loss(theta, row):
        age, log_time, died = row
        u = (log_time - theta[0] - theta[1] * age) * jnp.exp(-theta[2])
        return (1 + died) * jax.nn.softplus(u) - died * (u - theta[2])

    heart = frame("heart")
    return Summed(
        loss, (heart.age.to_numpy(), np.log(heart.survival.to_numpy()), heart.censors.to_numpy()), np.zeros(3)
    )


def tobit():
    def loss(theta, row):
        x, y = row
        mean, spread = x @ theta[1:], jnp.exp(theta[0])
        return -jnp.where(y > 0, norm.logpdf(y, mean, spread), norm.logcdf(-mean / spread))

    fair = frame("fair").sample(1500, random_state=0)
    x = with_intercept(scale(fair.drop(columns="affairs")))
    return Summed(loss, (x, fair.affairs.to_numpy()), np.r_[1.0, np.zeros(9)])


def beta_regression():
    def loss(theta, row):
        x, share = row
        mean, precision = jax.nn.sigmoid(x @ theta[1:]), jnp.exp(theta[0])
        return -beta.logpdf(share, mean * precision, (1 - mean) * precision)

    schools = frame("star98")
    x = with_intercept(scale(schools[["LOWINC", "PERASIAN", "PERBLACK", "PERHISP", "AVYRSEXP", "PTRATIO"]]))
    return Summed(loss, (x, (schools.NABOVE / (schools.NABOVE + schools.NBELOW)).to_numpy()), np.r_[2.0, np.zeros(7)])


def hurdle_counts():
    def loss(theta, row):
        x, y = row
        odds, log_mean = theta.reshape(2, -1) @ x
        positive = y * log_mean - gammaln(y + 1) - jnp.log(jnp.expm1(jnp.exp(log_mean)))
        return jax.nn.softplus(odds) - (y > 0) * (odds + positive)

    visits = frame("randhie").sample(3000, random_state=1)
    x = with_intercept(scale(visits.drop(columns="mdvis")))
    return Summed(loss, (x, visits.mdvis.to_numpy(float)), np.zeros(20))


def multivariate_t():
    """With five degrees of freedom, through `cholesky` and a triangular solve."""
    upper = np.triu_indices(3)

    def loss(theta, x):
        half = jnp.zeros((3, 3)).at[upper].set(theta[3:])
        root = jnp.linalg.cholesky(half + half.T)
        u = jax.scipy.linalg.solve_triangular(root, x - theta[:3], lower=True)
        return jnp.log(jnp.diag(root)).sum() + 4 * jnp.log1p(u @ u / 5)

    return Summed(loss, scale(datasets.load_wine().data[:, [0, 5, 9]]), np.r_[np.zeros(3), np.eye(3)[upper] / 2])


def factor_analysis():
    """One factor, through `solve` and `slogdet`."""

    def loss(theta, x):
        covariance = jnp.outer(theta[:5], theta[:5]) + jnp.diag(jnp.exp(theta[5:]))
        return (x @ jnp.linalg.solve(covariance, x) + jnp.linalg.slogdet(covariance)[1]) / 2

    return Summed(loss, scale(datasets.load_diabetes().data[:, [0, 2, 3, 8, 9]]), np.r_[np.full(5, 0.5), np.zeros(5)])


def log_covariance():
    """A normal likelihood in the matrix logarithm of its covariance, through `eigh`."""
    upper = np.triu_indices(3)

    def loss(theta, x):
        half = jnp.zeros((3, 3)).at[upper].set(theta[3:])
        values, vectors = jnp.linalg.eigh(half + half.T)
        return jnp.sum(((x - theta[:3]) @ vectors) ** 2 * jnp.exp(-values) + values) / 2

    X = datasets.load_iris().data[:, :3]
    return Summed(loss, X, np.r_[X.mean(axis=0), np.diag([-0.5, -1.0, 0.5])[upper]])


def normal_mixture():
    def loss(theta, x):
        shares = jax.nn.log_sigmoid(jnp.array([theta[0], -theta[0]]))
        return -logsumexp(shares + norm.logpdf(x, theta[1:3], jnp.exp(theta[3:])))

    return Summed(loss, scale(datasets.load_wine().data[:, 11]), np.array([0, -1.2, 0.6, -1, -0.7]))


def smoothed_hinge():
    """Quadratic within the margin and linear beyond it, so it has two kinks."""

    def loss(theta, row):
        short = 1 - row[1] * (row[0] @ theta)
        return jnp.where(short > 1, short - 0.5, jnp.maximum(short, 0) ** 2 / 2)

    X, y = datasets.load_breast_cancer(return_X_y=True)
    return Summed(loss, (with_intercept(scale(X[:, :20])), 2.0 * y - 1), np.zeros(21), lambda theta: theta @ theta / 2)


def expectile():
    def loss(theta, row):
        residual = row[1] - row[0] @ theta
        return jnp.where(residual > 0, 0.9, 0.1) * residual**2

    X, y = datasets.load_diabetes(return_X_y=True)
    return Summed(loss, (with_intercept(scale(X)), y), np.zeros(11))


def arma():
    """An ARMA(1, 1) model of inflation, conditional on a first shock of zero."""
    inflation = frame("macrodata").infl.to_numpy()[1:]

    def objective(theta, w):
        def step(shock, pair):
            shock = pair[1] - theta[0] - theta[1] * pair[0] - jnp.tanh(theta[2]) * shock
            return shock, shock**2 * jnp.exp(-theta[3]) + theta[3]

        return w @ jax.lax.scan(step, 0.0, (inflation[:-1], inflation[1:]))[1] / 2

    return Whole(objective, len(inflation) - 1, np.array([0.5, 0.8, -0.5, 1.5]))


def regime_switching():
    """Hamilton's filter for growth, with two regimes that differ in their variance."""
    growth = 100 * np.diff(np.log(frame("macrodata").realgdp.to_numpy()))

    def objective(theta, w):
        stay = jax.nn.sigmoid(theta[3])

        def step(calm, x):
            joint = jnp.array([calm, 1 - calm]) * norm.pdf(x, theta[0], jnp.exp(theta[1:3]))
            calm = joint[0] / joint.sum()
            return stay * calm + (1 - stay) * (1 - calm), -jnp.log(joint.sum())

        return w @ jax.lax.scan(step, 0.5, growth)[1]

    return Whole(objective, len(growth), np.array([0.8, -0.9, 0.1, 3.0]))


def network():
    """Sixteen tanh units with weight decay: 193 parameters."""

    def loss(theta, row):
        hidden = jnp.tanh(row[0] @ theta[:160].reshape(10, 16) + theta[160:176])
        return (hidden @ theta[176:192] + theta[192] - row[1]) ** 2 / 2

    data = tuple(map(scale, datasets.load_diabetes(return_X_y=True)))
    return Summed(loss, data, 0.3 * np.random.default_rng(0).normal(size=193), lambda theta: theta @ theta / 2)


SEVERAL_MINIMA = [multivariate_t, factor_analysis, normal_mixture, arma, regime_switching]
MODELS = [
    *(log_logistic_survival, tobit, beta_regression, hurdle_counts, log_covariance, smoothed_hinge, expectile),
    *SEVERAL_MINIMA,
]
