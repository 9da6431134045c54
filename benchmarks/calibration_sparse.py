"""The calibration study for L1 penalties, for wide and sparse data, and for pipelines with a scaler.

    python -m benchmarks.calibration_sparse [TEXT ...]

Only the problems whose names contain some TEXT are run. Exits 1 if the contract is broken, a refit could not be
checked, or one in a thousand is given up.
"""

import sys
import warnings
from collections import Counter

import numpy as np

import hoij
from benchmarks.calibration import METHODS, TOL, Findings, report
from benchmarks.exact_sparse import NO_ROOT, NOT_UNIQUE, UNCERTIFIED, UNIQUE
from benchmarks.pipelines import SCALED
from benchmarks.sparse_problems import LASSO, SPARSE, VARIED, WIDE_RIDGE
from benchmarks.workers import studied

GROUPS = {"lasso": LASSO, "varied": VARIED, "sparse": SPARSE, "wide ridge": WIDE_RIDGE, "scaled": SCALED}
PROBLEMS = LASSO | VARIED | SPARSE | WIDE_RIDGE | SCALED
COUNTS = {
    "refits": "all that were tried",
    "unique": "the oracle certifies a unique solution",
    "changed": "of those, the support is not the fit's",
    "over tol": "ok, but further than tol from that solution",
    "false ok": "ok, but the solution is not unique, or does not exist",
    "given up": "not ok, although there is a unique solution",
    "zeros": "ok, but a coefficient that is clearly zero is not, or the reverse",
    "reason": 'not ok and not unique, but the reason is not "lost direction"',
    "unchecked": "the oracle certifies nothing",
}
FAULTS = ("over tol", "false ok", "zeros", "reason", "unchecked")
_CLEARLY = 10 * TOL


def wrong_zeros(oracle, thetas, truth, slack, weights):
    """For each refit. A slack is a share of the penalty, by about which a bootstrap draw moves a gradient."""
    size = np.linalg.norm(weights - 1, axis=1, keepdims=True) / np.sqrt(oracle.n)
    clearly_zero, clearly_not = slack > _CLEARLY * size, np.abs(truth) > _CLEARLY * oracle.unit(weights)
    return np.where(thetas == 0, clearly_not, clearly_zero).any(axis=1)


def compare(oracle, refits, weights, chosen=slice(None)):
    """`weights` are those of the chosen refits."""
    truth, status, slack = (np.array(part) for part in zip(*map(oracle.solve, weights), strict=True))
    thetas, ok, unique = refits.theta[chosen].reshape(truth.shape), refits.ok[chosen], status == UNIQUE
    both = ok & unique
    errors = oracle.error(thetas[both], truth[both], weights[both])
    changes = ((truth != 0) & (oracle.fit.slack > 0)) | ((slack > 0) & (oracle.fit.theta != 0))
    flags = {
        "unique": unique,
        "changed": unique & changes.any(axis=1),
        "over tol": ~(errors <= TOL),
        "false ok": ok & np.isin(status, [NOT_UNIQUE, NO_ROOT]),
        "given up": unique & ~ok,
        "zeros": both & wrong_zeros(oracle, thetas, truth, slack, weights),
        "reason": ~ok & (status == NOT_UNIQUE) & (refits.reason[chosen] != "lost direction"),
        "unchecked": status == UNCERTIFIED,
    }
    counts = Counter(refits.method[chosen].tolist())
    counts.update({key: int(flag.sum()) for key, flag in flags.items()}, refits=len(ok))
    return Findings(counts, errors.max(initial=0) / TOL)


def telling_rows(oracle, refits, rng, count):
    """In a large problem: the rows that move the fit most, any that are not `ok`, and a random sample of the rest."""
    shifts = np.abs(refits.theta.reshape(oracle.n, -1) - oracle.fit.theta) / oracle.unit(1 - np.eye(1, oracle.n))
    ranked = np.argsort(-np.where(refits.ok, shifts.max(axis=1), np.inf))
    return np.concatenate([ranked[: count // 2], rng.permutation(ranked[count // 2 :])[: count // 2]])


def jobs(fit, oracle, rows, resamples):
    """The arguments of `compare` for each kind of weights."""
    rng, index = np.random.default_rng(1), np.arange(fit.n)
    refits = hoij.cross_validate(fit).refits
    dropped = telling_rows(oracle, refits, rng, rows)
    yield refits, 1.0 * (index != dropped[:, None]), dropped

    folds = np.vstack([rng.permutation(fit.n) % k != np.arange(k)[:, None] for k in (2, 5, 10)])
    yield hoij.cross_validate(fit, cv=[(index[kept], index[~kept]) for kept in folds]).refits, 1.0 * folds
    subsets = np.array([1.0 * (rng.permutation(fit.n) >= 3) for _ in range(max(resamples // 5, 2))])
    yield hoij.refit(fit, subsets), subsets

    for scheme, count in (("multinomial", resamples), ("bayesian", max(resamples // 3, 2))):
        result = hoij.bootstrap(fit, n_resamples=count, scheme=scheme, rng=1)
        yield result.refits, np.asarray(result.weights(), float)


def study(case, rows=200, resamples=60):
    assert case.oracle.fit.status == UNIQUE, f"The exact fit is {case.oracle.fit.status}."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", hoij.AccuracyWarning)
        fit = hoij.fit(case.problem(), case.init)
        return sum((compare(case.oracle, *job) for job in jobs(fit, case.oracle, rows, resamples)), Findings())


def study_named(name):
    return study(PROBLEMS[name]())


def failed(findings):
    counts = findings.counts
    return any(counts[key] for key in FAULTS) or counts["given up"] > 0.001 * counts["unique"]


def main():
    print(*(f"{key:<11}{meaning}" for key, meaning in COUNTS.items()), "", sep="\n")
    print(f"{'':<30}", *(f"{key:>9}" for key in (*COUNTS, "worst/tol", *METHODS)))
    results = {}
    for name, findings in studied(study_named, PROBLEMS):
        results[name] = findings
        report(name, findings, COUNTS)
    print()
    for group, members in GROUPS.items():
        if found := [results[name] for name in members if name in results]:
            report(f"{len(found)} {group}", sum(found, Findings()), COUNTS)
    report("all", total := sum(results.values(), Findings()), COUNTS)
    sys.exit(failed(total))


if __name__ == "__main__":
    main()
