"""Does `ok` mean what it says? Compare refits with independent exact solves.

    python -m benchmarks.calibration [TEXT ...]

Only the problems whose names contain some TEXT are run. Exits 1 if the contract is broken.
"""

import multiprocessing
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from threadpoolctl import threadpool_limits

import hoij
from benchmarks import exact
from benchmarks.problems import EASY, HARD

TOL = 1e-3
METHODS = ("series", "corrected", "solved", "failed")


def weight_sets(fit, rng, rows, resamples):
    """Pairs of hoij's refits (theta, ok, method) and their weights: leave-one-out, k-fold and bootstrap."""
    n = fit.n
    # In a large problem, compare the most influential rows and a random sample of the rest.
    ranked = np.argsort(-np.sum((hoij.influence(fit) / hoij.influence(fit).std(axis=0)) ** 2, axis=1))
    dropped = np.concatenate([ranked[: rows // 2], rng.permutation(ranked[rows // 2 :])[: rows // 2]])
    refits = hoij.jackknife(fit).refits
    yield refits.theta[dropped], refits.ok[dropped], refits.method[dropped], 1.0 * (np.arange(n) != dropped[:, None])
    folds = [rng.permutation(n) % k != np.arange(k)[:, None] for k in (2, 5, 10) * max(1, resamples // 100)]
    for weights in (1.0 * np.vstack(folds), rng.multinomial(n, np.full(n, 1 / n), resamples)):
        refits = hoij.refit(fit, weights)
        yield refits.theta, refits.ok, refits.method, weights


def study(case, rows=600, resamples=500, seed=0):
    """Counts of what happened, and the worst true error of an `ok` refit as a multiple of the tolerance."""
    counts, worst = Counter(), 0.0
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoij.AccuracyWarning)
        fit = hoij.fit(case.problem, case.init)
        se = np.sqrt(np.diag(hoij.covariance(fit)))
        for theta, ok, method, weights in weight_sets(fit, np.random.default_rng(seed), rows, resamples):
            truth = np.array([case.solve(w, fit.theta) for w in weights])
            exists = ~np.isnan(truth).any(axis=1)
            both = ok & exists
            if both.any():
                errors = exact.error(theta[both], truth[both], se, np.linalg.norm(weights[both] - 1, axis=1), fit.n)
                counts["over tol"] += np.sum(errors > TOL)
                worst = max(worst, errors.max() / TOL)
            counts.update(method.tolist())
            counts.update({"refits": len(ok), "exist": exists.sum(), "false ok": np.sum(ok & ~exists)})
            counts["given up"] += np.sum(exists & ~ok)
    return counts, worst


def study_named(name):
    with threadpool_limits(1):
        return study(EASY[name](), 200, 200) if name in EASY else study(HARD[name]())


def report(name, counts, worst):
    totals = "".join(f"{counts[key]:>10,}" for key in ("refits", "exist", "over tol", "false ok", "given up"))
    shares = "".join(f"{counts[method] / counts['refits']:>10.1%}" for method in METHODS)
    print(f"{name:<28}{totals}{worst:>10.2f}{shares}", flush=True)


def main():
    print(
        f"{'':<28}",
        *(f"{key:>9}" for key in ("refits", "exist", "over tol", "false ok", "given up", "worst/tol", *METHODS)),
    )
    names = [name for name in EASY | HARD if any(text in name for text in sys.argv[1:] or [""])]
    results = {}
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        for name, result in zip(names, pool.map(study_named, names), strict=True):
            report(name, *results.setdefault(name, result))
    print()
    for group, members in (("easy problems", EASY), ("other problems", HARD), ("all", results)):
        found = [results[name] for name in members if name in results]
        total = sum((counts for counts, _ in found), Counter())
        if found:
            report(group, total, max(worst for _, worst in found))
    sys.exit(bool(total["over tol"] or total["false ok"] or total["given up"] >= 0.001 * total["exist"]))


if __name__ == "__main__":
    main()
