"""Timing, the peers' tuning, and the printed table."""

import subprocess
import sys
import time
import warnings
from collections import Counter
from functools import partial
from typing import NamedTuple
from unittest import mock

import jax
import numpy as np
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

import hoij
from benchmarks import exact
from hoij._refit import engine
from hoij._runtime.kernels import Compiled

SOLVERS = ("lbfgs", "newton-cholesky")


class Row(NamedTuple):
    workload: str
    ours: float
    peer: str
    theirs: float
    target: float | None = None  # The least `theirs / ours` that counts as success.
    error: float | None = None  # hoij's worst, against exact refits, in the contract's units.
    note: str = ""
    unit: str = "s"

    def __str__(self):
        ratio = self.theirs / self.ours
        verdict = "" if self.target is None else f"{self.target:.3g} {'met' if ratio >= self.target else 'MISSED'}"
        error = "" if self.error is None else f"{self.error:.0e}"
        times = (f"{value:.3g} {self.unit}" for value in (self.ours, self.theirs))
        return line(self.workload, next(times), self.peer, next(times), f"{ratio:.3g}", verdict, error, self.note)


def line(*cells):
    return "{:<52}{:>10}  {:<34}{:>10}{:>10}{:>12}{:>8}  {}".format(*cells).rstrip()


HEADING = line("workload", "hoij", "peer", "its cost", "ratio", "target", "error", "")


def seconds(function, repeats=5):
    """The median time of a call, after one call to warm up; with no repeats, the time of that one call."""
    times = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        function()
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:] or times))


def fastest(functions, repeats=5):
    """The time of the best of a peer's variants, with one BLAS thread or all."""
    times = []
    for threads in (1, None):
        with threadpool_limits(threads), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            times += [seconds(function, repeats) for function in functions]
    return min(times)


def logistic_seconds(X, y, choose_rows, repeats=15, solvers=SOLVERS, start=None):
    """One turn of a scikit-learn refit loop, from zero or from `start`, whose first entry is the intercept."""

    def refit(solver):
        rows, model = choose_rows(), LogisticRegression(solver=solver, warm_start=start is not None)
        if start is not None:
            model.intercept_, model.coef_ = start[:1].copy(), start[None, 1:].copy()
        model.fit(X[rows], y[rows])

    return fastest([partial(refit, solver) for solver in solvers], repeats)


def serial_seconds(function):
    """The time of a warm call in which nothing overlaps, and the time spent in each of its kernels."""
    kernels, call = Counter(), Compiled.__call__

    def waited_for(self, arguments):
        start = time.perf_counter()
        outputs = jax.block_until_ready(call(self, arguments))
        kernels[self.jitted.__name__] += time.perf_counter() - start
        return outputs

    function()
    with mock.patch.object(Compiled, "__call__", waited_for), mock.patch.object(engine, "workers", lambda _: 1):
        return seconds(function, 0), kernels


def worst_error(fit, thetas, weights, solve):
    truth = np.array([solve(w, fit.theta) for w in weights])
    se = np.sqrt(np.diag(hoij.covariance(fit)))
    return exact.error(thetas, truth, se, np.linalg.norm(weights - 1, axis=1), fit.n).max()


def dropped_row_error(fit, thetas, solve, count=10):
    """Over the most influential rows and as many others."""
    rows = np.union1d(np.argsort(-np.sum(hoij.influence(fit) ** 2, axis=1))[:count], np.arange(count))
    return worst_error(fit, thetas[rows], 1.0 * (np.arange(fit.n) != rows[:, None]), solve)


def run_script(source):
    """The time of a whole Python process, and its peak memory in GB."""
    report = "\nprint(next(line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line))"
    start = time.perf_counter()
    output = subprocess.run([sys.executable, "-c", source + report], check=True, capture_output=True, text=True)
    return time.perf_counter() - start, int(output.stdout.split()[-1]) * 1024 / 1e9
