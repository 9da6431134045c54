"""Problems with local parameters, bounds or random effects, each with a solver that shares no code with hoij.

The solvers take their derivatives from JAX, of objectives that are written here in the plainest way.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from scipy import optimize
from sklearn.datasets import load_diabetes

import hoij
from benchmarks.exact import with_intercept
from benchmarks.problems import Case, simulate

NODES, MASSES = np.polynomial.hermite_e.hermegauss(8)


def in_float64(function):
    compiled = jax.jit(function)

    def called(*args):
        with jax.enable_x64(True):
            return jax.tree.map(np.array, compiled(*args))

    return called


def joint_newton(loss, data, start):
    """A solver for theta and every row's local parameters together, by Newton's method on their block Hessian."""

    @in_float64
    def step(theta, local, w):
        def joined(both, row):
            return loss(both[: len(theta)], both[len(theta) :], row)

        both, d = jnp.hstack([jnp.tile(theta, (len(w), 1)), local]), len(theta)
        g, H = (jax.vmap(derivative(joined))(both, data) for derivative in (jax.grad, jax.hessian))
        return g[:, :d], g[:, d:], H[:, :d, :d], H[:, :d, d:], H[:, d:, d:]

    def solve(w, theta, local=None):
        local = fitted_locals(tuple(theta)) if local is None else local
        for _ in range(200):
            g, own, A, B, C = step(theta, local, w)
            shares = B @ np.linalg.inv(C)
            move = np.linalg.solve(np.tensordot(w, A - shares @ B.mT, 1), w @ (g - (shares @ own[..., None])[..., 0]))
            moves = np.linalg.solve(C, (own - move @ B)[..., None])[..., 0]
            size = max(np.abs(move).max(), np.abs(moves).max())
            theta, local = theta - move / max(2 * size, 1), local - moves / max(2 * size, 1)
            if size < 1e-11:
                return theta
        return np.nan * theta

    known = {}

    def fitted_locals(theta):
        """Each row's minimum at the fit, by gradient descent and then Newton's method."""
        if theta not in known:
            n = len(jax.tree.leaves(data)[0])
            total = in_float64(
                jax.value_and_grad(lambda u: jax.vmap(partial(loss, np.array(theta)))(u.reshape(n, -1), data).sum())
            )
            known[theta] = optimize.minimize(total, np.tile(start, n), jac=True, method="L-BFGS-B").x.reshape(n, -1)
        return known[theta]

    return solve


def within_bounds(objective, low, high, first=lambda theta: theta):
    """A solver for `objective(theta, w)`: SciPy's L-BFGS-B from `first(fit)`, and then Newton's method on its face.

    It returns NaN unless the optimality conditions then hold.
    """
    slopes, hessian = in_float64(jax.value_and_grad(objective)), in_float64(jax.hessian(objective))

    def solve(w, start):
        scale = np.abs(np.diag(hessian(start, w))) ** -0.5
        lower, upper = np.broadcast_to(low, len(start)), np.broadcast_to(high, len(start))

        def scaled(u):
            value, gradient = slopes(u * scale, w)
            return value, gradient * scale

        limits, options = optimize.Bounds(lower / scale, upper / scale), {"ftol": 0, "gtol": 1e-7, "maxiter": 2000}
        u = optimize.minimize(
            scaled, first(start) / scale, jac=True, method="L-BFGS-B", bounds=limits, options=options
        ).x
        theta = np.select([u <= limits.lb, u >= limits.ub], [lower, upper], u * scale)
        for _ in range(60):
            gradient = slopes(theta, w)[1]
            free = ~np.where(gradient > 0, theta <= lower, theta >= upper)
            block = hessian(theta, w)[np.ix_(free, free)] * np.outer(scale[free], scale[free])
            if not np.all(np.linalg.eigvalsh(block) > 1e-10):
                break
            move = np.linalg.solve(block, (gradient * scale)[free])
            theta[free] = np.clip(theta[free] - scale[free] * move, lower[free], upper[free])
            if np.all(np.abs(move) < 1e-9):
                return theta
        return np.nan * theta

    return solve


def with_locals(loss, data, start, init, resamples=300):
    return Case(hoij.Problem.from_loss(loss, data, local=start), joint_newton(loss, data, start), init, resamples)


def evidence_bound(theta, local, row):
    """Mean-field variational Bayes for a logistic model with a random intercept. `local` is its mean and log spread."""
    eta = row[0] @ theta[:-1] + (local[0] + jnp.exp(local[1]) * NODES)[:, None]
    divergence = theta[-1] - local[1] + (local[0] ** 2 + jnp.exp(2 * local[1])) / (2 * jnp.exp(2 * theta[-1]))
    return MASSES / MASSES.sum() @ (jax.nn.softplus(eta) - row[1] * eta).sum(axis=1) + divergence


def binary_clusters(count, size=10):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(count, size, 3))
    return X, 1.0 * (rng.logistic(size=(count, size)) < X @ [1, -0.5, 0.2] + 1.2 * rng.normal(size=(count, 1)))


def variational(count):
    return with_locals(evidence_bound, binary_clusters(count), np.array([0.0, -0.5]), np.zeros(4))


def errors_in_variables(n):
    """A curve through points with noise in both coordinates. Each point's true abscissa is local."""
    rng = np.random.default_rng(1)
    x = rng.uniform(-1, 2, n)
    data = np.column_stack([x, np.exp(0.7 * x)]) + 0.15 * rng.standard_t(5, (n, 2))

    def loss(theta, true, row):
        return (row[0] - true[0]) ** 2 + (row[1] - theta[0] * jnp.exp(theta[1] * true[0])) ** 2

    return with_locals(loss, data, np.zeros(1), np.array([1.0, 0.5]), 1000)


def latent_factors(n, k=8):
    """Counts whose rates have k local factors, with a fixed pattern of loadings, and so a larger local block."""
    rng = np.random.default_rng(2)
    pattern = rng.normal(size=(k, 15)) / 3
    counts = 1.0 * rng.poisson(np.exp(1 + rng.normal(size=(n, k)) @ pattern))

    def loss(theta, u, y):
        eta = theta[0] + theta[1] * np.linspace(-1, 1, 15) + u @ pattern
        return jnp.sum(jnp.exp(eta) - y * eta) + u @ u / 2

    return with_locals(loss, counts, np.zeros(k), np.zeros(2))


def bounded(constructor, loss, X, y, low, high, init=None, resamples=600, l1=0.0):
    """The sum of `loss(x @ theta, y)` within bounds. With `l1`, no coefficient may be negative."""

    def objective(theta, w):
        return w @ loss(X @ theta, y)

    options = {"bounds": (low, high)}
    problem = {
        "index": lambda: hoij.Problem.from_index(loss, X, y, l1=l1, **options),
        "loss": lambda: hoij.Problem.from_loss(
            lambda theta, row: loss(row[0] @ theta, row[1]), (X, y), l1=l1, **options
        ),
        "objective": lambda: hoij.Problem.from_objective(objective, len(y), **options),
    }[constructor]()
    solve = within_bounds(lambda theta, w: objective(theta, w) + l1 * theta.sum(), low, high)
    return Case(problem, solve, np.zeros(X.shape[1]) if init is None else init, resamples)


def squared(eta, y):
    return (y - eta) ** 2 / 2


def logistic(eta, y):
    return jnp.logaddexp(0, eta) - y * eta


def diabetes(constructor, **options):
    X, y = load_diabetes(return_X_y=True)
    return bounded(constructor, squared, X, y - y.mean(), 0, np.inf, **options)


def boxed_logistic(constructor, n, reach):
    X, y = simulate(n, 8, "binomial")
    return bounded(constructor, logistic, with_intercept(X), y, -reach, reach)


def meta_analysis(variance, n=30):
    """Studies with known errors, whose true effects have a variance that may be estimated as zero."""
    rng = np.random.default_rng(3)
    errors = rng.uniform(0.5, 1.5, n)
    data = rng.normal(size=n) * np.sqrt(errors**2 + variance), errors

    def loss(theta, row):
        return jnp.log(row[1] ** 2 + theta[1]) + (row[0] - theta[0]) ** 2 / (row[1] ** 2 + theta[1])

    low = np.array([-np.inf, 0])
    solve = within_bounds(lambda theta, w: w @ loss(theta, data), low, np.inf)
    return Case(hoij.Problem.from_loss(loss, data, bounds=(low, np.inf)), solve, np.array([0, 0.5]), 1000)


def zero_inflated(n=300):
    """A Poisson regression with a small share of extra zeros, which lies between zero and one."""
    rng = np.random.default_rng(4)
    x = rng.normal(size=n)
    data = x, 1.0 * rng.poisson(np.exp(0.5 + 0.4 * x)) * (rng.random(n) > 0.03)

    def loss(theta, row):
        eta = theta[0] + theta[1] * row[0]
        return -jnp.log(
            theta[2] * (row[1] == 0) + (1 - theta[2]) * jnp.exp(row[1] * eta - jnp.exp(eta) - gammaln(row[1] + 1))
        )

    low, high = np.array([-np.inf, -np.inf, 0]), np.array([np.inf, np.inf, 0.9])
    solve = within_bounds(lambda theta, w: w @ loss(theta, data), low, high)
    return Case(hoij.Problem.from_loss(loss, data, bounds=(low, high)), solve, np.array([0, 0, 0.2]), 1000)


def grouped(count, family, spreads, seed=0, sizes=(2, 12)):
    """Regressors, a response, group labels, and the columns of a random intercept and any random slope."""
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(count), rng.integers(*sizes, count))
    X = rng.normal(size=(len(groups), 2))
    Z = with_intercept(X)[:, : len(spreads)]
    eta = 0.3 + X @ [0.5, -0.2] + np.sum(Z * (rng.normal(size=(count, len(spreads))) * spreads)[groups], axis=1)
    noise = {"gaussian": rng.normal, "binomial": rng.logistic}
    y = rng.poisson(np.exp(eta)) if family == "poisson" else eta + noise[family](size=len(eta))
    return X, 1.0 * (y > 0 if family == "binomial" else y), groups, Z


def marginal_losses(X, y, groups, Z, family):
    """A function from flat theta to each group's negative log-likelihood and information on the coefficients."""
    counts, q = np.bincount(groups), Z.shape[1]
    real = np.arange(counts.max()) < counts[:, None]
    rows = np.zeros(real.shape, int)
    rows[real] = np.argsort(groups, kind="stable")
    padded = with_intercept(X)[rows] * real[..., None], y[rows] * real, Z[rows] * real[..., None], 1.0 * real

    def of_group(theta, x, y, z, real):
        root = jnp.zeros((q, q)).at[np.tril_indices(q)].set(theta[: q * (q + 1) // 2])
        eta, loadings = x @ theta[q * (q + 1) // 2 :][: x.shape[1]], z @ root
        if family == "gaussian":  # By Woodbury's identity, with 2 x 2 inverses written out.
            variance = jnp.exp(2 * theta[-1])
            inner = jnp.eye(q) + loadings.T @ loadings / variance
            inverse = (jnp.diag(real) - loadings @ small_inverse(inner) @ loadings.T / variance) / variance
            log_determinant = real.sum() * jnp.log(2 * np.pi * variance) + jnp.log(small_determinant(inner))
            return (log_determinant + (y - eta) @ inverse @ (y - eta)) / 2, x.T @ inverse @ x

        def joint(u):
            own = eta + loadings @ u
            return (
                real @ (logistic(own, y) if family == "binomial" else jnp.exp(own) - y * own + gammaln(y + 1))
                + u @ u / 2
            )

        def newton(u, _):
            move = small_inverse(jax.hessian(joint)(u)) @ jax.grad(joint)(u)
            return u - move / jax.lax.stop_gradient(jnp.maximum(jnp.abs(move).max(), 1)), None

        u = jax.lax.scan(newton, jnp.zeros(q), length=14)[0]
        return joint(u) + jnp.log(small_determinant(jax.hessian(joint)(u))) / 2, 0.0

    return lambda theta: jax.vmap(partial(of_group, theta))(*padded)


def small_determinant(a):
    return a[0, 0] if len(a) == 1 else a[0, 0] * a[1, 1] - a[0, 1] * a[1, 0]


def small_inverse(a):
    return (
        jnp.ones((1, 1)) if len(a) == 1 else jnp.array([[a[1, 1], -a[0, 1]], [-a[1, 0], a[0, 0]]])
    ) / small_determinant(a)


def mixed(count, family, spreads, reml=False, resamples=300, **options):
    X, y, groups, Z = data = grouped(count, family, spreads, **options)
    losses, (rows, columns) = marginal_losses(*data, family), np.tril_indices(len(spreads))
    diagonal = np.flatnonzero(rows == columns)

    def objective(theta, w):
        each, information = losses(theta)
        return w @ each + (jnp.linalg.slogdet(jnp.tensordot(w, information, 1))[1] / 2 if reml else 0)

    def off_zero(theta):
        return np.where(np.isin(np.arange(len(theta)), diagonal), np.maximum(theta, 0.05), theta)

    unsigned = within_bounds(objective, -np.inf, np.inf, off_zero)

    def solve(w, start):
        theta = unsigned(w, start)
        theta[: len(rows)] *= np.where(theta[diagonal] < 0, -1, 1)[columns]
        return theta

    return Case(hoij.models.mixed(X, y, family, groups, Z=Z, reml=reml), solve, None, resamples)


LOCAL = {
    "variational, 60 groups": partial(variational, 60),
    "variational, 600 groups": partial(variational, 600),
    "errors in variables, 40": partial(errors_in_variables, 40),
    "errors in variables, 3,000": partial(errors_in_variables, 3000),
    "eight latent factors": partial(latent_factors, 150),
}
BOUNDED = {
    "positive, by index": partial(diabetes, "index"),
    "positive, by objective": partial(diabetes, "objective"),
    "positive lasso": partial(diabetes, "index", l1=40.0),
    "boxed logistic, 150": partial(boxed_logistic, "loss", 150, 0.35),
    "boxed logistic, 3,000": partial(boxed_logistic, "index", 3000, 0.3),
    "loosely boxed logistic": partial(boxed_logistic, "loss", 1000, 0.75),
    "variance near zero": partial(meta_analysis, 0.25),
    "variance at zero": partial(meta_analysis, -0.2),
    "zero inflation": zero_inflated,
}
MIXED = {
    "random slope, 800 groups": partial(mixed, 800, "gaussian", [1, 0.5]),
    "random slope, REML": partial(mixed, 25, "gaussian", [1, 0.3], reml=True),
    "no random slope": partial(mixed, 40, "gaussian", [1, 0], seed=1),
    "no random effects": partial(mixed, 30, "gaussian", [0, 0], seed=2),
    "binomial random intercept": partial(mixed, 60, "binomial", [0.6]),
    "poisson random slope": partial(mixed, 40, "poisson", [0.7, 0.2], resamples=150),
}
