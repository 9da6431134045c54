"""Does a change to the engine keep its results? A few minutes' check, for use between runs of the calibration study.

    python -m benchmarks.baseline FILE [TEXT ...]

If FILE does not exist, the refits of some calibration problems are recorded in it. Otherwise they are made again and
compared with it. Only the problems whose names contain some TEXT are run. Exits 1 if a refit has moved by more than
`tol`, or has gained or lost its `ok`.
"""

import pickle
import sys
import warnings
from pathlib import Path
from typing import NamedTuple
from unittest import mock

import numpy as np

import hoij
from benchmarks import calibration, calibration_groups, calibration_sparse
from hoij._refit.thresholds import with_thresholds
from hoij._runtime.kernels import Compiled

RESAMPLES = 120
TIERS = calibration.TIERS | calibration_groups.TIERS
# Between them, these problems and tiers take every phase and every shortcut of the engine.
SMOOTH = {
    "logistic 1,200 x 5": ("as planned", "drawn", "groups, by sums", "float32"),
    "logistic 600 x 60": ("passes",),
    "logistic, rare levels": ("as planned",),
    "rare levels, tiny ridge": ("as planned",),
    "quadratic in the year": ("as planned",),
    "Huber 2,000 x 4": ("tensors",),
    "three classes": ("drawn",),
    "Cauchy location, two modes": ("as planned",),
    "two stages, from_equation": ("as planned", "tensors"),
    "Cox": ("as planned",),
    "absorbed, short counts": ("as planned",),
    "absorbed, iterated": ("as planned",),
}
SPARSE = ("gaussian, elastic net", "logistic, rare level", "logistic, wide ridge")


class Record(NamedTuple):
    """The refits of one job."""

    shifts: np.ndarray  # Of theta from the fit, in typical shifts.
    ok: np.ndarray
    error: np.ndarray
    method: np.ndarray
    kernels: frozenset  # The names of those that the job ran, which show its plan.


def recorded(fit, job, distance):
    """`job(fit)` gives a result with refits, whose weights are about `distance` from one."""
    kernels, call = set(), Compiled.__call__
    with mock.patch.object(Compiled, "__call__", lambda self, x: kernels.add(self.jitted.__name__) or call(self, x)):
        refits = job(fit).refits
    shifts = fit._centre.sizes((refits.identified - fit.theta).reshape(len(refits.ok), -1), np.array([distance]))
    return Record(shifts, refits.ok, refits.error, refits.method, frozenset(kernels))


def jobs(fit, groups):
    yield "rows", recorded(fit, hoij.jackknife, 1.0)
    yield "groups", recorded(fit, lambda fit: hoij.jackknife(fit, groups=groups), (fit.n / len(set(groups))) ** 0.5)
    clusters = groups if fit._centre.recipe.panel else None
    resample = lambda fit: hoij.bootstrap(fit, n_resamples=RESAMPLES, groups=clusters, rng=0)  # noqa: E731
    yield "resamples", recorded(fit, resample, fit.n**0.5)


def records(name):
    """Each of a problem's records, with its label."""
    if name in SPARSE:
        case = calibration_sparse.PROBLEMS[name]()
        fit = hoij.fit(case.problem(), case.init)
        yield from ((f"{name}; {job}", record) for job, record in jobs(fit, np.arange(fit.n) // 4))
        return
    case = calibration.PROBLEMS[name]()
    for tier in SMOOTH[name]:
        fit = hoij.fit(case.problem, case.init, dtype="float32" if tier == "float32" else None)
        found = jobs(with_thresholds(fit, TIERS[tier]), case.clusters[0] if case.clusters else np.arange(fit.n) // 4)
        yield from ((f"{name}; {tier}; {job}", record) for job, record in found)


def compare(label, old, new):
    """Print what has changed, and return whether the results hold."""
    moved = np.nanmax(np.abs(new.shifts - old.shifts), initial=0) / calibration.TOL
    lost = np.sum(new.ok != old.ok) + np.sum(np.isnan(new.shifts) != np.isnan(old.shifts))
    errors = np.max(np.abs(new.error - old.error), where=old.ok & new.ok, initial=0) / calibration.TOL
    kernels = [*(f"+{name}" for name in new.kernels - old.kernels), *(f"-{name}" for name in old.kernels - new.kernels)]
    print(
        f"{label:<60}{moved:>10.2g}{errors:>10.2g}{lost:>10}{np.sum(new.method != old.method):>10} ", *sorted(kernels)
    )
    return moved <= 1 and not lost


def main():
    path, texts = Path(sys.argv[1]), sys.argv[2:] or [""]
    names = [name for name in (*SMOOTH, *SPARSE) if any(text in name for text in texts)]
    found = (each for name in names for each in records(name))
    warnings.simplefilter("ignore")
    if not path.exists():
        path.write_bytes(pickle.dumps({label: tuple(record) for label, record in found}))
        return
    old = pickle.loads(path.read_bytes())
    print(f"{'':<60}{'theta/tol':>10}{'error/tol':>10}{'ok':>10}{'method':>10}  kernels")
    sys.exit(sum(not compare(label, Record(*old[label]), record) for label, record in found) > 0)


if __name__ == "__main__":
    main()
