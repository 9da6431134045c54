"""Mixed models, local parameters and bounds, against the loops that their users write."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm
from scipy.optimize import minimize

import hoij
from benchmarks import latent_problems
from benchmarks.exact import with_intercept
from benchmarks.problems import simulate
from benchmarks.timing import Row, fastest, run_script, seconds

GROUPS, RESAMPLES = 500, 1000
RNG = np.random.default_rng(0)
JOBS = {"jackknife": hoij.jackknife, "bootstrap": partial(hoij.bootstrap, n_resamples=RESAMPLES, rng=0)}


def random_slopes(count=GROUPS):
    return latent_problems.grouped(count, "gaussian", [1, 0.5], sizes=(3, 18))


def fit_and_run(job, count=GROUPS, reml=False):
    X, y, groups, Z = random_slopes(count)
    assert JOBS[job](hoij.fit(hoij.models.mixed(X, y, "gaussian", groups, Z=Z, reml=reml))).refits.ok.all()


def first_run(call):
    """The seconds that this call takes in a new process, once its imports are done, and that process's peak memory."""
    imports = f"import {__name__} as study"
    (whole, peak), (start, _) = run_script(f"{imports}; study.{call}"), run_script(imports)
    return whole - start, peak


def mixed():
    X, y, groups, Z = random_slopes()
    X, members = with_intercept(X), [np.flatnonzero(groups == k) for k in range(GROUPS)]
    draws = {"jackknife": lambda: RNG.permutation(GROUPS)[1:], "bootstrap": lambda: RNG.integers(GROUPS, size=GROUPS)}
    for reml in (False, True):
        start = sm.MixedLM(y, X, groups, Z).fit(reml=reml).params_object

        def turn(job, method, reml=reml, start=start):
            chosen = [members[k] for k in draws[job]()]
            rows, labels = np.concatenate(chosen), np.repeat(np.arange(len(chosen)), list(map(len, chosen)))
            sm.MixedLM(y[rows], X[rows], labels, Z[rows]).fit(start.copy(), reml=reml, method=method)

        for job, count in (("jackknife", GROUPS), ("bootstrap", RESAMPLES)):
            theirs = count * fastest([partial(turn, job, method) for method in ("bfgs", "lbfgs")], 3)
            ours, name = first_run(f"fit_and_run({job!r}, reml={reml})")[0], f"first run, {'REML' if reml else 'ML'}"
            yield Row(f"{name}, {job} of {GROUPS} groups", ours, "warm-started statsmodels loop", theirs, 30)


def shrunk_slopes(theta, own, row):
    """A Poisson regression in which each group has an intercept and a slope of its own, with a normal prior."""
    eta = theta[0] + own[0] + (theta[1] + own[1]) * row[0]
    return jnp.sum(jnp.exp(eta) - row[1] * eta) + 2 * own @ own


def with_locals(count):
    rng = np.random.default_rng(0)
    x, own = rng.normal(size=(count, 10)), rng.normal(size=(2, count, 1)) / 2
    data = x, 1.0 * rng.poisson(np.exp(0.5 + own[0] + (0.3 + own[1]) * x))
    assert hoij.jackknife(
        hoij.fit(hoij.Problem.from_loss(shrunk_slopes, data, local=np.zeros(2)), np.zeros(2))
    ).refits.ok.all()


def many_locals():
    for name, call in (("`local=`", "with_locals(100_000)"), ("a mixed model", "fit_and_run('jackknife', 100_000)")):
        time, peak = first_run(call)
        yield Row(f"jackknife of 100,000 groups, {name}", peak, "limit", 2, 1, note=f"{time:.0f} s", unit="GB")


def variational():
    """The other tool is jitted block Newton steps from the fit: two without a group, and three for a resample."""
    loss, size = latent_problems.evidence_bound, 4

    @latent_problems.in_float64
    def step(theta, local, w, data):
        def joined(both, row):
            return loss(both[:size], both[size:], row)

        both = jnp.hstack([jnp.tile(theta, (len(w), 1)), local])
        g, H = (jax.vmap(derivative(joined))(both, data) for derivative in (jax.grad, jax.hessian))
        inverse = jax.vmap(latent_problems.small_inverse)(H[:, size:, size:])
        shares, own = H[:, :size, size:] @ inverse, g[:, size:, None]
        schur = jnp.tensordot(w, H[:, :size, :size] - shares @ H[:, size:, :size], 1)
        move = jnp.linalg.solve(schur, w @ (g[:, :size] - (shares @ own)[..., 0]))
        return theta - move, local - (inverse @ (own - (H[:, size:, :size] @ move)[..., None]))[..., 0]

    for count in (1000, 5000):
        case, data = latent_problems.variational(count), latent_problems.binary_clusters(count)
        fit = hoij.fit(case.problem, case.init)
        each = seconds(partial(step, fit.theta, fit.local, np.ones(count), data), 30)
        for job, steps in (("jackknife", 2 * count), ("bootstrap", 3 * RESAMPLES)):
            ours = seconds(partial(JOBS[job], fit), 1)
            yield Row(f"variational Bayes, {job} of {count:,} groups", ours, "block Newton loop", steps * each)


def bounds():
    X, y = simulate(10_000, 10, "binomial")
    X = with_intercept(X)
    for name, reach in (("no bound is reached", 5.0), ("the fit is at bounds", 0.3)):
        fit = hoij.fit(hoij.Problem.from_index(latent_problems.logistic, X, y, bounds=(-reach, reach)))

        def turn(job, reach=reach, start=fit.theta):
            w = 1.0 * (RNG.poisson(size=len(y)) if job == "bootstrap" else np.arange(len(y)) != RNG.integers(len(y)))

            def objective(theta):
                eta = X @ theta
                return w @ (np.logaddexp(0, eta) - y * eta), (w * (1 / (1 + np.exp(-eta)) - y)) @ X

            minimize(objective, start, jac=True, method="L-BFGS-B", bounds=[(-reach, reach)] * len(start), tol=1e-12)

        for job, count in (("jackknife", len(y)), ("bootstrap", RESAMPLES)):
            ours, theirs = seconds(partial(JOBS[job], fit), 3), count * fastest([partial(turn, job)], 15)
            yield Row(f"bounds, {job}, {name}", ours, "warm-started L-BFGS-B loop", theirs)
