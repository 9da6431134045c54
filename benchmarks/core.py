"""The bootstrap and leave-one-out, for L2 = 1 logistic regression on Gaussian features."""

import compileall
import importlib.util
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import statsmodels.api as sm

import hoij
from benchmarks import exact
from benchmarks.problems import cancer, simulate
from benchmarks.timing import (
    SOLVERS,
    Row,
    dropped_row_error,
    fastest,
    logistic_seconds,
    run_script,
    seconds,
    serial_seconds,
    worst_error,
)

RNG = np.random.default_rng(0)


def logistic(n, size, l2=1.0):
    """The data, hoij's fit and an exact solver."""
    X, y = simulate(n, size, "binomial")
    solve = partial(exact.glm, exact.with_intercept(X), y, "binomial", l2)
    return X, y, hoij.fit(hoij.models.glm(X, y, "binomial", l2=l2)), solve


def row_loss(theta, row):
    eta = row[0] @ theta
    return jnp.logaddexp(0, eta) - row[1] * eta


def newton_seconds(x, y, theta, weights):
    """Three Newton steps for one refit, with the Hessian written out, in the best of three batch sizes."""
    ridge = np.diag(1.0 * (np.arange(len(theta)) > 0))

    def steps(x, y, theta, w):
        for _ in range(3):
            p = jax.nn.sigmoid(x @ theta)
            theta -= jnp.linalg.solve((x.T * (w * p * (1 - p))) @ x + ridge, (w * (p - y)) @ x + ridge @ theta)
        return theta

    with jax.enable_x64(True):
        call = partial(jax.jit(jax.vmap(steps, (None, None, None, 0))), *map(jnp.asarray, (x, y, theta)))
        return min(seconds(lambda b=b: call(weights[:b]).block_until_ready(), 9) / b for b in (1, 8, 32))


def equation(theta, w, data):
    return (w * (jax.nn.sigmoid(data[0] @ theta) - data[1])) @ data[0]


def product_rate(dtype):
    """This machine's operations per second in a large matrix product."""
    square = RNG.normal(size=(1500, 1500)).astype(dtype)
    return 2 * 1500**3 / fastest([lambda: square @ square])


def bootstrap():
    X, y, fit, solve = logistic(10_000, 20)
    x, name = exact.with_intercept(X), "bootstrap, N = 10,000, D = 20, B = 2,000"
    problems = {
        "from_loss": hoij.Problem.from_loss(row_loss, (x, y), penalty=lambda theta: theta[1:] @ theta[1:] / 2),
        "from_equation": hoij.Problem.from_equation(
            lambda theta, w, data: equation(theta, w, data) + theta.at[0].set(0), len(y), data=(x, y)
        ),
    }
    fits = {name: fit} | {f"the same, by {way}": hoij.fit(problem, np.zeros(20)) for way, problem in problems.items()}
    results = {label: hoij.bootstrap(each, rng=0) for label, each in fits.items()}
    weights, resample = results[name].weights()[:100], partial(RNG.integers, 10_000, size=10_000)
    peers = {
        "scikit-learn loop": 2000 * logistic_seconds(X, y, resample),
        "three jitted Newton steps": 2000 * newton_seconds(x, y, fit.theta, weights),
        "warm-started scikit-learn loop": 2000 * logistic_seconds(X, y, resample, start=fit.theta),
    }
    for label, each in fits.items():
        ours = seconds(partial(hoij.bootstrap, each, rng=0), 9)
        error = worst_error(each, results[label].distribution[:100], weights, solve)
        for (peer, theirs), target in zip(peers.items(), (100, 20, None) if each is fit else (20, 5), strict=False):
            yield Row(label, ours, peer, theirs, target, error)


def device():
    """With weights drawn by compiled code: where a serial run's time goes, and how near its kernel is to the limit."""
    fits = {"N = 10,000, D = 20": logistic(10_000, 20)[2]}
    fits["breast cancer"] = hoij.fit(hoij.models.glm(*cancer(), "binomial", l2=1.0))
    for name, fit in fits.items():
        whole, kernels = serial_seconds(partial(hoij.bootstrap, fit, rng=0, draw_on="device"))
        host = whole - sum(kernels.values())
        note = f"{host / whole:.1%} is outside compiled code"
        yield Row(f"the host's part of a bootstrap, {name}", host, "the whole serial run", whole, 10, None, note)
        if "open_batch" in kernels:
            # Its start takes seven products with the data, and its one pass two.
            least = 2000 * 9 * 2 * fit.n * len(fit.names) / product_rate(np.float32)
            note = f"{least / kernels['open_batch']:.0%} of the float32 product rate"
            yield Row("its kernel", kernels["open_batch"], "its nine products at BLAS's peak", least, None, None, note)


def taylor():
    X, y, fit, solve = logistic(10_000, 20)
    x, weights = exact.with_intercept(X), 1.0 * RNG.multinomial(10_000, np.full(10_000, 1e-4), 2000)
    ours, values = seconds(lambda: hoij.taylor(fit, weights, 3)), hoij.taylor(fit, weights[:100], 3)
    error, name = worst_error(fit, values, weights[:100], solve), "taylor, order 3, the same shape"
    if importlib.util.find_spec("vittles"):
        yield Row(name, ours, "vittles", 2000 * vittles_seconds(x, y, fit, weights[0]), 60, error, "the bare series")
    rate = product_rate(np.float64)
    yield Row(name, ours, "its five products at BLAS's peak", 2000 * 5 * 2 * x.size / rate, None, error)


def vittles_seconds(x, y, fit, w):
    import autograd.numpy as anp
    import scipy.linalg
    from vittles import ParametricSensitivityTaylorExpansion

    penalised = np.arange(x.shape[1]) > 0

    def equation(theta, w):
        return anp.dot(w * (1 / (1 + anp.exp(-anp.dot(x, theta))) - y), x) + penalised * theta

    p = 1 / (1 + np.exp(-x @ fit.theta))
    factor = scipy.linalg.cho_factor((x.T * (p * (1 - p))) @ x + np.diag(penalised))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        series = ParametricSensitivityTaylorExpansion(
            equation, np.array(fit.theta), np.ones(len(y)), 3, partial(scipy.linalg.cho_solve, factor)
        )
        np.testing.assert_allclose(series.evaluate_taylor_series(w), hoij.taylor(fit, w, 3), atol=1e-9)
    return fastest([lambda: series.evaluate_taylor_series(w)], 9)


def leave_one_out():
    small = logistic(10_000, 20)[2]
    X, y, fit, solve = logistic(100_000, 20)
    name, ours = "leave-one-out, N = 100,000, D = 20", seconds(lambda: hoij.cross_validate(fit), 9)
    error = dropped_row_error(fit, hoij.cross_validate(fit).refits.theta, solve)
    one_fit = logistic_seconds(X, y, lambda: slice(None), 5)
    fresh = iter([hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0), fit.theta) for _ in range(6)])
    yield Row(name, ours, "one scikit-learn fit", one_fit, None, error)
    first = seconds(lambda: hoij.cross_validate(next(fresh)))
    yield Row("the same, first on each fit", first, "one scikit-learn fit", one_fit, 1)
    yield Row(name, ours, "13 x hoij at N = 10,000", 13 * seconds(lambda: hoij.cross_validate(small), 9), 1, error)

    X, y, fit, solve = logistic(2000, 200)
    ours, error = (
        seconds(lambda: hoij.cross_validate(fit)),
        dropped_row_error(fit, hoij.jackknife(fit).refits.theta, solve),
    )
    loop = 2000 * logistic_seconds(X, y, lambda: np.arange(2000) != RNG.integers(2000))
    yield Row("leave-one-out, N = 2,000, D = 200", ours, "scikit-learn loop", loop, 35, error)


def one_step():
    X, y, fit, solve = logistic(2000, 20, l2=0.0)
    results = sm.GLM(y, exact.with_intercept(X), sm.families.Binomial()).fit(tol=1e-12)
    theirs = fastest([lambda: results.get_influence().params_one])
    note = f"statsmodels' error: {dropped_row_error(fit, results.get_influence().params_one, solve):.0e}"
    error = dropped_row_error(fit, hoij.jackknife(fit).refits.theta, solve)
    name = "jackknife, N = 2,000, D = 20, no penalty"
    yield Row(name, seconds(lambda: hoij.jackknife(fit)), "statsmodels' one step", theirs, None, error, note)


def linear_in_n():
    makers = {
        "from_equation": lambda x, y: hoij.Problem.from_equation(equation, len(y), data=(x, y)),
        "from_loss": lambda x, y: hoij.Problem.from_loss(row_loss, (x, y)),
    }
    for name, make in makers.items():
        times = []
        for n in (20_000, 200_000):
            X, y = simulate(n, 10, "binomial")
            fit = hoij.fit(make(exact.with_intercept(X), y), np.zeros(10))
            times.append(seconds(partial(hoij.jackknife, fit)))
        solve = partial(exact.glm, exact.with_intercept(X), y, "binomial", 0.0)
        error = dropped_row_error(fit, hoij.jackknife(fit).refits.theta, solve, 5)
        yield Row(
            f"jackknife, {name}, N = 200,000, D = 10", times[1], "13 x hoij at N = 20,000", 13 * times[0], 1, error
        )


COLD_START = """
import numpy as np
from sklearn.datasets import load_breast_cancer
X, y = load_breast_cancer(return_X_y=True)
X = (X - X.mean(axis=0)) / X.std(axis=0)
"""
COLD_HOIJ = """
import hoij
fit = hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0))
hoij.cross_validate(fit), hoij.bootstrap(fit, rng=0)
"""
COLD_SKLEARN = """
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits
threadpool_limits(1)
model, rng = LogisticRegression(solver="{}").fit(X, y), np.random.default_rng(0)
for i in range(569):
    model.fit(np.delete(X, i, axis=0), np.delete(y, i)).predict_proba(X[[i]])
for rows in rng.integers(569, size=(2000, 569)):
    model.fit(X[rows], y[rows])
"""


def cold():
    compileall.compile_dir(hoij.__path__[0], quiet=1)  # As pip has done for the peer.
    ours = np.median([run_script(COLD_START + COLD_HOIJ)[0] for _ in range(3)])
    theirs = min(run_script(COLD_START + COLD_SKLEARN.format(solver))[0] for solver in SOLVERS)
    X, y = cancer()
    fit = hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0))
    result, solve = hoij.bootstrap(fit, rng=0), partial(exact.glm, exact.with_intercept(X), y, "binomial", 1.0)
    error = worst_error(fit, result.distribution[:100], result.weights()[:100], solve)
    yield Row("cold process: breast cancer, fit, LOO, 2,000", ours, "scikit-learn script", theirs, 4, error)


def memory():
    time, peak = run_script("""
import numpy as np, hoij
rng = np.random.default_rng(0)
X = rng.normal(size=(1_000_000, 19))
y = rng.random(len(X)) < 1 / (1 + np.exp(-X @ rng.normal(size=19) / 20**0.5))
result = hoij.bootstrap(hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0)), n_resamples=500, rng=0)
assert result.refits.ok.all() and np.isfinite(result.confidence_interval()).all()
""")
    yield Row("memory, N = 1,000,000, D = 20, B = 500, BCa", peak, "limit", 2, 1, None, f"in {time:.0f} s", "GB")
