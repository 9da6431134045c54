"""Models with many parameters, against warm-started loops over SciPy's optimisers.

Run as a module with a model's name and a file, it times hoij in a new process, and saves some refits in that file.
"""

import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import jax
import numpy as np
from scipy import optimize
from scipy.sparse.linalg import LinearOperator, cg

import hoij
from benchmarks import exact, large_models
from benchmarks.timing import Row, seconds

RESAMPLES = 200
SAMPLE = 3  # The turns of each loop that are timed, and the refits whose error is measured.
NEAR_ENOUGH = 1e-2  # A loop is stopped as soon as its true error is ten times hoij's tolerance.
MODELS = {
    "1,000 clinics": partial(large_models.clinics, 1000),
    "10,000 clinics": partial(large_models.clinics, 10_000),
    "disease map": partial(large_models.disease_map, 80),
    "tournament": partial(large_models.tournament, 1000, 8),
    "classifier": partial(large_models.classifier, 3000, 100, 10),
}
OPTIMISERS = {"L-BFGS-B": {"ftol": 0, "gtol": 0}, "Newton-CG": {"xtol": 0}}

once = partial(seconds, repeats=0)


def peak_memory():
    """This process's peak, in GB. `resource.getrusage` would give that of its parent, if that was higher."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(int(line.split()[1]) for line in lines if line.startswith("VmHWM")) * 1024 / 1e9


def time_hoij(model):
    """The times of the fit, leave-one-out and the bootstrap, with compilation; the peak memory; and some refits."""
    results, rows = [], np.linspace(0, model.n - 1, SAMPLE).astype(int)
    times = [once(lambda: results.append(hoij.fit(model.problem(), model.init)))]
    for job in (hoij.cross_validate, partial(hoij.bootstrap, n_resamples=RESAMPLES, rng=0)):
        times.append(once(lambda job=job: results.append(job(results[0]))))
    (fit, held_out, drawn), peak = results, peak_memory()
    assert held_out.refits.ok.all() and drawn.refits.ok.all()
    dropping = 1.0 * (np.arange(model.n) != rows[:, None])
    dropped = hoij.refit(fit, dropping).theta if held_out.refits.theta is None else held_out.refits.theta[rows]
    weights, refits = [dropping, drawn.weights()[:SAMPLE]], [dropped, drawn.distribution[:SAMPLE]]
    return {"times": times, "peak": peak, "fit": [fit.theta, fit._standard_error], "weights": weights, "refits": refits}


class Loops:
    """Refits of one model by gradients and products with the Hessian. Use it under `jax.enable_x64`."""

    def __init__(self, model):
        def objective(theta, w, data):
            return model._replace(data=data).objective(theta, w)

        def product(theta, vector, w, data):
            return jax.jvp(lambda theta: jax.grad(objective)(theta, w, data), (theta,), (vector,))[1]

        data, first, second = jax.device_put(model.data), jax.jit(jax.value_and_grad(objective)), jax.jit(product)
        self.first = lambda theta, w: [np.asarray(part) for part in first(theta, w, data)]
        self.second = lambda theta, vector, w: np.array(second(theta, vector, w, data))

    def polished(self, theta, w):
        """The minimum beside `theta`, by Newton's method."""
        for _ in range(3):
            hessian = LinearOperator((len(theta),) * 2, partial(self.second, theta, w=w), dtype=float)
            theta = theta - cg(hessian, self.first(theta, w)[1], rtol=1e-6)[0]
        return theta

    def seconds(self, start, w, minimum, unit):
        """The time that the quicker optimiser takes to come near enough to the `minimum`."""

        def is_near(theta):
            return np.all(np.abs(theta - minimum) <= NEAR_ENOUGH * unit)

        def stop(theta):
            if is_near(theta):
                raise StopIteration

        times, ends = [], []
        for method, options in OPTIMISERS.items():
            how = {"hessp": self.second} if method == "Newton-CG" else {}
            run = partial(optimize.minimize, self.first, start, (w,), method, True, callback=stop, options=options)
            times.append(once(lambda run=run, how=how: ends.append(run(**how).x)))
        return min(time for time, end in zip(times, ends, strict=True) if is_near(end))


def many_groups():
    """Leave-one-out with blocks should take time in proportion to the groups. Each time includes the fit."""
    times = []
    for count in (10_000, 100_000):
        model, results = large_models.clinics(count), []
        times.append(once(lambda m=model, r=results: r.append(hoij.cross_validate(hoij.fit(m.problem(), m.init)))))
        assert results[0].refits.ok.all()
    yield Row("Leave-one-out, 100,000 clinics", times[1], "10,000 clinics", times[0], 1 / 15, None, "")


def large():
    """hoij's time includes the fit and all compilation. A loop's includes neither."""
    for name, make in MODELS.items():
        with tempfile.TemporaryDirectory() as folder:
            subprocess.run([sys.executable, "-m", __name__, name, file := Path(folder) / "ours.npz"], check=True)
            ours, model = dict(np.load(file)), make()
        (theta, se), (fitting, *times) = ours["fit"], ours["times"]
        se = np.maximum(se, 1e-3 * np.median(se))  # A parameter that no row reads has none.
        jobs = {"leave-one-out": model.n, f"{RESAMPLES} resamples": RESAMPLES}
        with jax.enable_x64(True):
            loops = Loops(model)
            for job, time, weights, refits in zip(jobs, times, ours["weights"], ours["refits"], strict=True):
                distances, weights = np.linalg.norm(weights - 1, axis=1), list(jax.device_put(weights))
                minima = np.array(list(map(loops.polished, refits, weights)))
                units = np.outer(exact.reach(distances, model.n), se)
                turn = np.median(list(map(partial(loops.seconds, theta), weights, minima, units)))
                title, error = f"{name}, {model.n:,} x {len(theta):,}, {job}", np.max(np.abs(refits - minima) / units)
                note = f"fit {fitting:.1f} s, {ours['peak']:.1f} GB"
                yield Row(title, fitting + time, "warm-started loop", jobs[job] * turn, None, error, note)


if __name__ == "__main__":
    np.savez(sys.argv[2], **time_hoij(MODELS[sys.argv[1]]()))
