"""Does `ok` mean what it says? Compare refits with independent exact solves.

    python -m benchmarks.calibration [TEXT ...]

Only the problems whose names contain some TEXT are run. Exits 1 if the contract is broken.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from unittest import mock

import numpy as np
from threadpoolctl import threadpool_limits

import hoij
from benchmarks import exact
from benchmarks.problems import EASY, HARD, OWN, SKEWED
from hoij._refit import plan

TOL = 1e-3
METHODS = ("series", "corrected", "solved", "failed")
COUNTS = ("refits", "exist", "over tol", "false ok", "given up")
GROUPS = {"easy": EASY, "hard": HARD, "skewed and rare": SKEWED, "own models": OWN}
PROBLEMS = EASY | HARD | SKEWED | OWN

# The engine picks its tiers by a job's size. Here each is also forced on every problem, by moving those thresholds.
_CHEAP = ("CORRECTION_SECONDS", "PRODUCTS_SECONDS", "INDEX_SECONDS", "ROWS_PER_PARAMETER")
_TENSORS = ("INDEX_TENSOR_ROWS", "TENSOR_SECONDS_PER_OPERATION")
TIERS = {
    "as planned": {},
    "Jacobians only": dict.fromkeys(_CHEAP + _TENSORS, np.inf),
    "passes": dict.fromkeys(_CHEAP, 0) | dict.fromkeys(_TENSORS, np.inf),
    "tensors": dict.fromkeys(_CHEAP + _TENSORS, 0),
    "float32": {},
}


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
    ranked = np.argsort(-np.sum((influence / influence.std(axis=0)) ** 2, axis=1))
    return np.concatenate([ranked[: count // 2], rng.permutation(ranked[count // 2 :])[: count // 2]])


def drawn_weights(n, rng, resamples):
    """Resamples, and a third as many other weights: folds, the Bayesian bootstrap's, and a few rows dropped."""
    folds = [rng.permutation(n) % k != np.arange(k)[:, None] for k in (2, 5, 10) * max(1, resamples // 150)]
    few = [rng.permutation(n) >= 3 for _ in range(resamples // 10)]
    counts = rng.multinomial(n, np.full(n, 1 / n), resamples)
    return np.vstack([counts, *folds, rng.exponential(size=(resamples // 10, n)), *few])


def compare(fit, refits, chosen, weights, truth):
    theta, ok, exists = refits.theta[chosen], refits.ok[chosen], ~np.isnan(truth).any(axis=1)
    counts = Counter(refits.method[chosen].tolist())
    counts.update({"refits": len(ok), "exist": exists.sum(), "false ok": np.sum(ok & ~exists)})
    counts["given up"] += np.sum(exists & ~ok)
    if not (both := ok & exists).any():
        return Findings(counts)
    se = np.sqrt(np.diag(hoij.covariance(fit)))
    errors = exact.error(theta[both], truth[both], se, np.linalg.norm(weights[both] - 1, axis=1), fit.n)
    counts["over tol"] += np.sum(errors > TOL)
    return Findings(counts, errors.max() / TOL)


def study(case, tiers=tuple(TIERS), rows=None):
    """The findings of each tier, for the same refits."""
    rng, findings = np.random.default_rng(1), {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoij.AccuracyWarning)
        fit = hoij.fit(case.problem, case.init)
        dropped = dropped_rows(fit, rng, rows or 2 * case.resamples)
        left_out, drawn = 1.0 * (np.arange(fit.n) != dropped[:, None]), drawn_weights(fit.n, rng, case.resamples)
        truths = [np.array([case.solve(w, fit.theta) for w in weights]) for weights in (left_out, drawn)]
        for tier in tiers:
            tried = hoij.fit(case.problem, fit.theta, dtype="float32") if tier == "float32" else fit
            with mock.patch.dict(vars(plan), TIERS[tier]):
                if tier == "Jacobians only":  # It takes no shortcut for dropped rows, so the rest need not be refitted.
                    findings[tier] = compare(fit, hoij.refit(tried, left_out), slice(None), left_out, truths[0])
                else:
                    findings[tier] = compare(fit, hoij.jackknife(tried).refits, dropped, left_out, truths[0])
                if tier != "tensors":  # They serve only to leave rows out.
                    findings[tier] += compare(fit, hoij.refit(tried, drawn), slice(None), drawn, truths[1])
    return findings


def study_named(name):
    with threadpool_limits(1):
        return study(PROBLEMS[name]())


def report(name, findings):
    counts = findings.counts
    totals = "".join(f"{counts[key]:>10,}" for key in COUNTS)
    shares = "".join(f"{counts[method] / counts['refits']:>10.1%}" for method in METHODS)
    print(f"{name:<30}{totals}{findings.worst:>10.2f}{shares}", flush=True)


def main():
    print(f"{'':<30}", *(f"{key:>9}" for key in (*COUNTS, "worst/tol", *METHODS)))
    names = [name for name in PROBLEMS if any(text in name for text in sys.argv[1:] or [""])]
    results = {}
    # Each compiled kernel holds memory maps, of which a process may have only so many.
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn"), max_tasks_per_child=16) as pool:
        for name, by_tier in zip(names, pool.map(study_named, names), strict=True):
            results[name] = by_tier
            report(name, by_tier["as planned"])
            for tier, findings in list(by_tier.items())[1:]:
                if findings.broken or findings.counts["given up"] > by_tier["as planned"].counts["given up"]:
                    report(f"  {tier}", findings)
    print()
    for group, members in GROUPS.items():
        if found := [results[name]["as planned"] for name in members if name in results]:
            report(f"{len(found)} {group}", sum(found, Findings()))
    totals = {tier: sum((by_tier[tier] for by_tier in results.values()), Findings()) for tier in TIERS}
    for tier, findings in totals.items():
        report(f"all, {tier}", findings)
    sys.exit(any(each.broken or each.counts["given up"] >= 0.001 * each.counts["exist"] for each in totals.values()))


if __name__ == "__main__":
    main()
