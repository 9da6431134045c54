"""The calibration study for dropped groups.

    python -m benchmarks.calibration_groups [TEXT ...]

Only the problems whose names contain some TEXT are run. Exits 1 if the contract is broken.
"""

import sys
import warnings
from contextlib import contextmanager
from functools import cache
from unittest import mock

import numpy as np

import hoij
from benchmarks import calibration
from benchmarks.workers import studied
from hoij._refit import engine
from hoij._refit.thresholds import Thresholds, with_thresholds

FORCED = Thresholds(
    least_groups=0,
    groups_per_parameter=0,
    index_tensor_rows=0,
    tensor_seconds_per_operation=0,
    next_order_seconds=0,
    exact_rows_seconds=0,
)
TIERS = {"groups, as planned": Thresholds(), "groups, by sums": FORCED, "groups, by sums in float32": FORCED}


def unequal_groups(n, rng):
    """Unsorted. One holds a third of the rows, and the others one to five."""
    small = np.repeat(np.arange(1, n), rng.integers(1, 6, n - 1))
    return rng.permutation(np.r_[np.zeros(n // 3, int), small][:n])


def groupings(fit, rng):
    """Rows that pull the fit the same way make the strongest cluster effects that the data allow."""
    size = int(np.clip(fit.n // 20, 2, 10))
    alike = np.argsort(np.argsort(hoij.influence(fit)[:, 0])) // size
    return [rng.permutation(fit.n) // size, unequal_groups(fit.n, rng), alike]


@contextmanager
def left_to_passes():
    """Gives a list that is filled with the refits that go through passes over all the data."""
    left, direct = [], engine._by_phases

    def recorded(job, ids):
        left.extend(ids)
        return direct(job, ids)

    with mock.patch.object(engine, "_by_phases", recorded):
        yield left


def telling_groups(refits, fit, left, count):
    """Of those that sums accepted: the longest shifts, the largest errors, and an even sample. Also some others."""
    summed = np.setdiff1d(np.arange(len(refits.ok)), left)
    moves = (refits.theta - fit.theta).reshape(len(refits.ok), -1)
    shifts = np.linalg.norm(moves / np.sqrt(np.diag(hoij.covariance(fit))), axis=1)
    worst = [summed[np.argsort(-key[summed])[: count // 4]] for key in (shifts, refits.error)]
    even = [each[:: max(1, 4 * len(each) // count)] for each in (summed, np.array(left, int))]
    return np.unique(np.concatenate(worst + even))


def study_groups(case, tiers=tuple(TIERS), count=None):
    """The findings of each tier, for about `count` groups of each grouping. They also count those "by sums"."""
    findings = dict.fromkeys(tiers, calibration.Findings())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoij.AccuracyWarning)
        fit = hoij.fit(case.problem, case.init)
        fits = {tier: hoij.fit(case.problem, fit.theta, dtype="float32") if "32" in tier else fit for tier in tiers}
        fits = {tier: with_thresholds(tried, TIERS[tier]) for tier, tried in fits.items()}
        for groups in groupings(fit, np.random.default_rng(1)):
            solve = cache(lambda group, groups=groups: case.solve(1.0 * (groups != group), fit.theta))
            for tier, tried in fits.items():
                with left_to_passes() as left:
                    refits = hoij.jackknife(tried, groups=groups).refits
                chosen = telling_groups(refits, fit, left, count or case.resamples // 5)
                theta = np.array([solve(group) for group in chosen])
                truth = calibration.Truth(1.0 * (groups != chosen[:, None]), theta, None)
                found = calibration.compare(fit, refits, truth, chosen)
                found.counts["by sums"] = len(np.setdiff1d(chosen, left))
                findings[tier] += found
    return findings


def study_named(name):
    return study_groups(calibration.PROBLEMS[name]())


def main():
    print(calibration.HEADING)
    totals = dict.fromkeys(TIERS, calibration.Findings())
    for name, by_tier in studied(study_named, calibration.PROBLEMS):
        calibration.report(name, sum(by_tier.values(), calibration.Findings()))
        totals = {tier: total + by_tier[tier] for tier, total in totals.items()}
    print()
    for tier, findings in totals.items():
        calibration.report(tier, findings)
        print(f"  {findings.counts['by sums']:,} of these were accepted by sums")
    sys.exit(any(findings.broken for findings in totals.values()))


if __name__ == "__main__":
    main()
