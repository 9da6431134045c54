"""The calibration study for local parameters, bounds and mixed models.

    python -m benchmarks.calibration_latent [TEXT ...]

Only the problems whose names contain some TEXT are run. Exits 1 if the contract is broken.
"""

import sys
import warnings
from collections import Counter
from dataclasses import replace

import numpy as np
from jax.flatten_util import ravel_pytree

import hoij
from benchmarks import calibration
from benchmarks.calibration import METHODS, TOL, Findings, dropped_rows, report, subsets
from benchmarks.latent_problems import BOUNDED, LOCAL, MIXED, in_float64
from benchmarks.workers import studied
from hoij._refit.thresholds import Thresholds, with_thresholds

GROUPS = {"with local parameters": LOCAL, "with bounds": BOUNDED, "mixed models": MIXED}
PROBLEMS = LOCAL | BOUNDED | MIXED
# A refit has a "wrong face" if it is at other bounds than the exact one.
COUNTS = ("refits", "exist", "over tol", "false ok", "given up", "at a bound", "wrong face")
# Every tier but the first two has the first engine try the fit's face, if there are bounds.
TIERS = {
    "as planned": Thresholds(),
    "Jacobians only": replace(calibration.TIERS["Jacobians only"], face_values=np.inf),
    **{name: replace(calibration.TIERS[name], face_values=0) for name in ("drawn", "tensors", "float32")},
}


def compare(fit, refits, weights, truth, chosen=slice(None)):
    """The findings for some refits, in hoij's own unit, since a parameter at a bound has no standard error."""
    theta, ok, exists = refits._flat[chosen], refits.ok[chosen], ~np.isnan(truth).any(axis=1)
    both, centre = ok & exists, fit._centre
    errors = centre.sizes((theta - truth)[both], np.linalg.norm(weights[both] - 1, axis=1)).max(axis=1)
    counts = Counter(refits.method[chosen].tolist())
    counts.update({"refits": len(ok), "exist": exists.sum(), "false ok": np.sum(ok & ~exists)})
    counts.update({"given up": np.sum(exists & ~ok), "over tol": np.sum(errors > TOL)})
    if (box := centre.recipe.box(centre.layout)) is not None:
        ours, theirs = box.holds(theta[both]), np.minimum(truth - box.low, box.high - truth)[both] < 1e-9
        counts.update({"at a bound": theirs.any(axis=1).sum(), "wrong face": np.any(ours != theirs, axis=1).sum()})
    return Findings(counts, errors.max(initial=0) / TOL)


def study(case, tiers=tuple(TIERS)):
    """The findings of each tier, for the same resamples, dropped rows and folds."""
    rng, findings = np.random.default_rng(1), {}
    with warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
        fit = hoij.fit(case.problem, case.init)
        start, dropped = in_float64(lambda theta: ravel_pytree(theta)[0])(fit.theta), dropped_rows(fit, rng, 100)
        drawing = {"n_resamples": case.resamples, "rng": 1}
        sets = [hoij.bootstrap(fit, **drawing).weights(), 1.0 * (np.arange(fit.n) != dropped[:, None])]
        sets.append(subsets(fit.n, rng, case.resamples // 4))
        drawn, rows, folds = ((w, np.array([case.solve(1.0 * each, start) for each in w])) for w in sets)
        for tier in tiers:
            tried = hoij.fit(case.problem, fit.theta, dtype="float32") if tier == "float32" else fit
            tried, findings[tier] = with_thresholds(tried, TIERS[tier]), Findings()
            if tier != "tensors":
                findings[tier] += compare(tried, hoij.bootstrap(tried, **drawing).refits, *drawn)
                findings[tier] += compare(tried, hoij.refit(tried, folds[0]), *folds)
            if tier in ("as planned", "tensors"):
                findings[tier] += compare(tried, hoij.jackknife(tried).refits, *rows, dropped)
            elif tier != "drawn":
                findings[tier] += compare(tried, hoij.refit(tried, rows[0]), *rows)
    return findings


def study_named(name):
    return study(PROBLEMS[name]())


def main():
    print(f"{'':<30}", *(f"{key:>9}" for key in (*COUNTS, "worst/tol", *METHODS)))
    results = {}
    for name, by_tier in studied(study_named, PROBLEMS):
        results[name] = by_tier
        for tier, findings in by_tier.items():
            if tier == "as planned" or findings.broken or findings.counts["given up"]:
                report(name if tier == "as planned" else f"  {tier}", findings, COUNTS)
    print()
    for group, members in GROUPS.items():
        if found := [results[name]["as planned"] for name in members if name in results]:
            report(f"{len(found)} {group}", sum(found, Findings()), COUNTS)
    totals = {tier: sum((by_tier[tier] for by_tier in results.values()), Findings()) for tier in TIERS}
    for tier, findings in totals.items():
        report(f"all, {tier}", findings, COUNTS)
    sys.exit(any(each.broken or each.counts["given up"] > 0.001 * each.counts["exist"] for each in totals.values()))


if __name__ == "__main__":
    main()
