"""Does `ok` mean what it says? Compare refits with independent exact solves.

    python -m benchmarks.calibration [TEXT ...]

Only the problems whose names contain some TEXT are run. Exits 1 if the contract is broken.
"""

import sys
import warnings
from collections import Counter
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

import hoij
from benchmarks import exact
from benchmarks.deceptive import DECEPTIVE
from benchmarks.large_problems import LARGE
from benchmarks.panel_problems import PANELS
from benchmarks.problems import BORDERLINE, EASY, HARD, OWN, SKEWED
from benchmarks.workers import studied
from hoij._refit.thresholds import Thresholds, with_thresholds
from hoij._weights.drawing import make_scheme
from hoij._weights.seeds import entropy

TOL = 1e-3
METHODS = ("series", "corrected", "solved", "failed")
COUNTS = ("refits", "exist", "over tol", "false ok", "given up", "entries", "missed")
GROUPS = {
    "easy": EASY,
    "hard": HARD,
    "skewed and rare": SKEWED,
    "borderline": BORDERLINE,
    "own models": OWN,
    "with factors": PANELS,
    "deceptive": DECEPTIVE,
    "with many parameters": LARGE,
}
PROBLEMS = EASY | HARD | SKEWED | BORDERLINE | OWN | PANELS | DECEPTIVE | LARGE

# The engine picks its tiers by a job's size. Here each is also forced on every problem, by moving those thresholds.
_CHEAP = ("correction_seconds", "products_seconds", "index_seconds", "rows_per_parameter", "passes_per_block_jacobian")
_DRAWN = ("sampled_rows_per_parameter", "sampled_refits", "float32_seconds_per_operation")
_TENSORS = ("index_tensor_rows", "tensor_seconds_per_operation", "next_order_seconds", "exact_rows_seconds")
_LBFGS = ("lbfgs_passes_per_jacobian", "lbfgs_seconds", "lbfgs_float32_seconds")
TIERS = {
    "as planned": Thresholds(),
    "Jacobians only": Thresholds(**dict.fromkeys(_CHEAP + _TENSORS + _LBFGS, np.inf), response_globals=0),
    "passes": Thresholds(**dict.fromkeys(_CHEAP, 0), **dict.fromkeys(_TENSORS + _LBFGS, np.inf), response_globals=0),
    "drawn": Thresholds(**dict.fromkeys(_CHEAP + _DRAWN, 0), **dict.fromkeys(_LBFGS, np.inf)),
    "tensors": Thresholds(**dict.fromkeys(_CHEAP + _TENSORS, 0)),
    "L-BFGS": Thresholds(**dict.fromkeys(_LBFGS, 0), **dict.fromkeys(_TENSORS, np.inf), response_globals=0),
    "float32": Thresholds(),
}
# Resamples are drawn by `bootstrap`, except in these tiers, where the same weights are given to `refit`.
_GIVEN = ("Jacobians only", "passes")
_SCHEMES = {"multinomial": 1, "bayesian": 10, "rademacher": 20}  # One resample for so many of a problem's.


@dataclass
class Findings:
    counts: Counter = field(default_factory=Counter)
    worst: float = 0.0  # The largest true error of an `ok` refit, over the tolerance.

    def __add__(self, other):
        return Findings(self.counts + other.counts, max(self.worst, other.worst))

    @property
    def broken(self):
        return self.counts["over tol"] or self.counts["false ok"]


def dropped_rows(fit, rng, count):
    """In a large problem: the most influential rows, and a random sample of the rest."""
    influence = hoij.influence(fit)
    ranked = np.argsort(-np.sum((influence / np.fmax(influence.std(axis=0), 1e-300)) ** 2, axis=1))
    return np.concatenate([ranked[: count // 2], rng.permutation(ranked[count // 2 :])[: count // 2]])


def subsets(n, rng, resamples):
    """Folds, and weights that drop three rows."""
    folds = [rng.permutation(n) % k != np.arange(k)[:, None] for k in (2, 5, 10) * max(1, resamples // 150)]
    return 1.0 * np.vstack([*folds, *(rng.permutation(n) >= 3 for _ in range(resamples // 10))])


def survey(n, rng, count):
    """Replicate weights: unequal design weights, times a resample."""
    return rng.lognormal(size=n) * rng.poisson(size=(count, n))


class Truth(NamedTuple):
    """Exact refits for some weights."""

    weights: np.ndarray
    theta: np.ndarray
    identified: np.ndarray | None  # None if the case has no solver for that.

    @classmethod
    def of(cls, case, fit, weights):
        theta = np.array([case.solve(w, fit.theta) for w in weights])
        if case.identify is None:
            return cls(weights, theta, None)
        pairs = zip(weights, theta, strict=True)
        return cls(weights, theta, np.array([case.identify(w) if np.isnan(each).any() else each for w, each in pairs]))


def compare(fit, refits, truth, chosen=slice(None)):
    theta, ok, exists = refits.theta[chosen], refits.ok[chosen], ~np.isnan(truth.theta).any(axis=1)
    counts = Counter(refits.method[chosen].tolist())
    counts.update({"refits": len(ok), "exist": exists.sum(), "false ok": np.sum(ok & ~exists)})
    counts["given up"] += np.sum(exists & ~ok)
    se, distance, both = np.sqrt(np.diag(hoij.covariance(fit))), np.linalg.norm(truth.weights - 1, axis=1), ok & exists
    errors = exact.error(theta[both], truth.theta[both], se, distance[both], fit.n) if both.any() else np.zeros(1)
    counts["over tol"] += np.sum(errors > TOL)
    findings = Findings(counts, errors.max() / TOL)
    if truth.identified is None or ok.all():
        return findings
    found, expected = refits.identified[chosen][~ok], truth.identified[~ok]
    return findings + compare_entries(found, expected, np.outer(exact.reach(distance[~ok], fit.n), se))


def compare_entries(found, expected, unit):
    """For refits that are not `ok`. An entry that has a value is held to the same contract as an `ok` refit."""
    given, determined = ~np.isnan(found), ~np.isnan(expected)
    errors = (np.abs(found - expected) / np.maximum(unit, 1e-9 * np.nanmax(np.abs(expected), initial=0)))[
        given & determined
    ]
    counts = {
        "entries": determined.sum(),
        "missed": np.sum(determined & ~given),
        "false ok": np.sum(given & ~determined),
    }
    return Findings(Counter(counts | {"over tol": np.sum(errors > TOL)}), errors.max(initial=0) / TOL)


def study(case, tiers=tuple(TIERS), rows=None):
    """The findings of each tier, for the same refits."""
    rng, findings = np.random.default_rng(1), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoij.AccuracyWarning)
        fit = hoij.fit(case.problem, case.init)
        dropped = dropped_rows(fit, rng, rows or 2 * case.resamples)
        counts = {name: max(case.resamples // share, 2) for name, share in _SCHEMES.items()}
        sets = {name: make_scheme(fit._centre, name, count, entropy(1)).matrix() for name, count in counts.items()}
        sets |= {"rows": 1.0 * (np.arange(fit.n) != dropped[:, None]), "subsets": subsets(fit.n, rng, case.resamples)}
        sets |= {f"survey {factor:g}": factor * survey(fit.n, rng, case.resamples // 15) for factor in case.factors}
        sets = {name: Truth.of(case, fit, weights) for name, weights in sets.items()}
        clustered = [(job, Truth.of(case, fit, weights)) for job, weights in cluster_jobs(case, fit)]
        for tier in tiers:
            if tier == "L-BFGS" and not fit._centre.raw.reads_indices:  # It would repeat another tier.
                findings[tier] = Findings()
                continue
            tried = hoij.fit(case.problem, fit.theta, dtype="float32") if tier == "float32" else fit
            tried = with_thresholds(tried, TIERS[tier])
            findings[tier] = sum(tried_in(tier, tried, sets, dropped), Findings())
            findings[tier] += sum((compare(tried, job(tried).refits, truth) for job, truth in clustered), Findings())
    return findings


def cluster_jobs(case, fit):
    """For each way of clustering: the jackknife and a bootstrap as functions of a fit, each with its weights."""
    for groups in case.clusters:
        yield partial(hoij.jackknife, groups=groups), 1.0 * (np.unique(groups)[:, None] != groups)
        resample = partial(hoij.bootstrap, groups=groups, n_resamples=max(case.resamples // 3, 2), rng=1)
        yield resample, resample(fit).weights()


def tried_in(tier, fit, sets, dropped):
    """The findings for each set of weights that the tier serves."""
    for name in {"tensors": ["rows"], "drawn": _SCHEMES}.get(tier, sets):
        truth = sets[name]
        if name == "rows" and tier != "Jacobians only":  # That tier has no shortcut, so other rows can be spared.
            yield compare(fit, hoij.jackknife(fit).refits, truth, dropped)
        elif name in _SCHEMES and tier not in _GIVEN:
            yield compare(fit, hoij.bootstrap(fit, n_resamples=len(truth.weights), scheme=name, rng=1).refits, truth)
        else:
            yield compare(fit, hoij.refit(fit, truth.weights), truth)


def study_named(name):
    return study(PROBLEMS[name]())


HEADING = " ".join([" " * 30, *(f"{key:>9}" for key in (*COUNTS, "worst/tol", *METHODS))])


def report(name, findings, columns=COUNTS):
    counts = findings.counts
    totals = "".join(f"{counts[key]:>10,}" for key in columns)
    shares = "".join(f"{counts[method] / max(counts['refits'], 1):>10.1%}" for method in METHODS)
    print(f"{name:<30}{totals}{findings.worst:>10.2f}{shares}", flush=True)


def main():
    print(HEADING)
    results = {}
    for name, by_tier in studied(study_named, PROBLEMS):
        results[name] = by_tier
        report(name, by_tier["as planned"])
        for tier, findings in list(by_tier.items())[1:]:
            if findings.broken or any(
                findings.counts[key] > by_tier["as planned"].counts[key] for key in ("given up", "missed")
            ):
                report(f"  {tier}", findings)
    print()
    for group, members in GROUPS.items():
        if found := [results[name]["as planned"] for name in members if name in results]:
            report(f"{len(found)} {group}", sum(found, Findings()))
    totals = {tier: sum((by_tier[tier] for by_tier in results.values()), Findings()) for tier in TIERS}
    for tier, findings in totals.items():
        report(f"all, {tier}", findings)
    sys.exit(any(each.broken or each.counts["given up"] > 0.001 * each.counts["exist"] for each in totals.values()))


if __name__ == "__main__":
    main()
