"""A researcher's own model, against the loop that they would write instead.

Run as a module with a model's name and "hoij" or "loop", it times that side in a new process.
"""

import json
import subprocess
import sys
import warnings
from functools import partial

import jax
import numpy as np
from threadpoolctl import threadpool_limits

import hoij
from benchmarks import exact, own_models
from benchmarks.loops import Loop
from benchmarks.timing import Row, seconds

RESAMPLES = 1000
SAMPLE = 100  # Turns of a loop that are timed.

once = partial(seconds, repeats=0)


def resamples(n, count):
    return 1.0 * np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), count)


def distance_from_minimum(loop, fit, thetas, weights):
    """The worst error, in the contract's units, against the minimum that is next to each refit."""
    se = np.sqrt(np.diag(hoij.covariance(fit)))
    with jax.enable_x64(True):
        minima = np.array([loop.newton(theta, w, se, 1e-6) for theta, w in zip(thetas, weights, strict=True)])
    return exact.error(thetas, minima, se, np.linalg.norm(weights - 1, axis=1), fit.n).max()


def time_hoij(model):
    fits, weights = [], resamples(model.n, 20)

    def refit_all():
        hoij.jackknife(fits[0]), hoij.bootstrap(fits[0], n_resamples=RESAMPLES, rng=0)

    first = once(lambda: fits.append(hoij.fit(model.problem(), model.init))) + once(refit_all)
    warm, refits = once(refit_all), hoij.refit(fits[0], weights)
    return first, warm, distance_from_minimum(Loop(model), fits[0], refits.theta[refits.ok], weights[refits.ok])


def time_loop(model):
    loop, fits = Loop(model), []
    with jax.enable_x64(True), threadpool_limits(1):
        fitting = once(lambda: fits.extend(loop.fit(model.init)))

        def each(weights):
            return once(lambda: [loop.newton(fits[0], w, fits[1]) for w in weights]) / len(weights)

        warm = model.n * each(1 - np.eye(model.n)[:SAMPLE]) + RESAMPLES * each(resamples(model.n, SAMPLE))
    return fitting + warm, warm


def own():
    """A fit, leave-one-out and 1,000 resamples: for the first time, compilation included, and then the refits again."""
    for make in own_models.MODELS:
        command, model = [sys.executable, "-m", __name__, make.__name__], make()
        ours, theirs = (json.loads(subprocess.check_output([*command, side])) for side in ("hoij", "loop"))
        name = f"{make.__name__.replace('_', ' ')}, {model.n:,} x {len(model.init)}"
        yield Row(f"{name}, first run", ours[0], "Newton loop", theirs[0], 1, ours[2])
        yield Row(f"{name}, warm", ours[1], "Newton loop", theirs[1], 3, ours[2])


def network():
    model = own_models.network()
    loop, weights = Loop(model), resamples(model.n, 16)
    descent = hoij.fit(model.problem(), model.init, follow="descent")
    with jax.enable_x64(True), threadpool_limits(1):
        for gtol in 10 ** np.arange(-2, -7, -0.5):  # The loosest that meets hoij's tolerance, on the first few.
            found = np.array([loop.lbfgs(descent.theta, w, gtol) for w in weights[:3]])
            if distance_from_minimum(loop, descent, found, weights[:3]) <= 1e-3:
                break
        theirs = once(lambda: [loop.lbfgs(descent.theta, w, gtol) for w in weights])
    name = "16 resamples, network of 193"
    for follow, target in (("descent", 1), ("branch", 1 / 20)):
        fit = hoij.fit(model.problem(), descent.theta, follow=follow)
        with warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
            hoij.refit(fit, weights[:1])
            results = []
            ours = once(lambda fit=fit, results=results: results.append(hoij.refit(fit, weights)))
        ok = results[0].ok
        error = distance_from_minimum(loop, fit, results[0].theta[ok], weights[ok]) if ok.any() else None
        yield Row(f"{name}, {follow}", ours, "warm-started L-BFGS loop", theirs, target, error, f"{ok.sum()} ok")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(json.dumps({"hoij": time_hoij, "loop": time_loop}[sys.argv[2]](getattr(own_models, sys.argv[1])())))
