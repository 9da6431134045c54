"""The calibration study for Cox's dropped rows and subjects, against a model with every risk set listed.

    python -m benchmarks.calibration_survival

Each problem's longest shifts, largest estimated errors and an even sample are compared.
Exits 1 if the contract is broken.
"""

import sys
import warnings

import numpy as np

import hoij
from benchmarks.calibration_groups import left_to_passes, telling_groups, unequal_groups
from benchmarks.survival import ListedCox, follow_up
from hoij._refit.thresholds import Thresholds, with_thresholds

N, COMPARED, TOL = 1200, 24, 1e-3
FORCED = Thresholds(group_terms_seconds=0, least_groups=0, groups_per_parameter=0)


def changed(data, column):
    return data | {"X": np.column_stack([data["X"], column])}


def problems():
    rng, plain, late = np.random.default_rng(1), follow_up(N, 3), follow_up(N, 3, entry=True, strata=5)
    noise = rng.normal(size=N)
    yield "plain", plain, "breslow"
    yield "ten columns", follow_up(N, 10, grid=50), "efron"
    yield "four distinct times", follow_up(N, 2, grid=1) | {"time": rng.integers(1, 5, N)}, "efron"
    yield "heavy tails", follow_up(N, 3, tails=2, entry=True), "breslow"
    yield "matched sets", follow_up(N, 3, strata=300, grid=5), "efron"
    yield "a rare exposure", changed(late, rng.random(N) < 0.015), "breslow"
    yield "a strong effect", changed(plain, np.log(plain["time"]) + noise / 2), "breslow"
    yield "a wild censored row", changed(plain, np.where(np.arange(N) == np.argmin(plain["event"]), 60, noise)), "efron"
    yield "few events", late | {"event": late["event"] * (rng.random(N) < 0.1)}, "breslow"


def study(data, ties, groups):
    """The refits compared, how many of them the groups' terms accepted, and the worst true error over the tolerance."""
    fit, listed = with_thresholds(hoij.fit(hoij.models.cox(**data, ties=ties)), FORCED), ListedCox(**data, ties=ties)
    with left_to_passes() as left, warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
        refits = hoij.jackknife(fit, groups=groups).refits
    chosen = telling_groups(refits, fit, left, COMPARED)
    weights = 1.0 * (groups != (chosen := chosen[refits.ok[chosen]])[:, None])
    gaps = np.abs(refits.theta[chosen] - [listed.solve(w, fit.theta, 5) for w in weights])
    errors = (gaps / fit.standard_error).max(axis=1) / np.sqrt((1 - weights).mean(axis=1))
    return len(chosen), len(np.setdiff1d(chosen, left)), errors.max() / TOL


def main():
    totals = []
    for name, data, ties in problems():
        found = np.array(
            [study(data, ties, each) for each in (np.arange(N), unequal_groups(N, np.random.default_rng(2)))]
        )
        totals.append([*found[:, :2].sum(axis=0), found[:, 2].max()])
        print(f"{name:<24}" + "{:>6.0f} refits {:>6.0f} by terms   worst/tol {:.2f}".format(*totals[-1]), flush=True)
    compared, by_terms, worst = np.transpose(totals)
    print(f"{compared.sum():.0f} refits, {by_terms.sum():.0f} by terms, worst/tol {worst.max():.2f}")
    sys.exit(not worst.max() <= 1)


if __name__ == "__main__":
    main()
