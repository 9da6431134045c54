"""A search, by Hypothesis, for the largest error over `tol` in a refit that is marked `ok`.

    python -m benchmarks.search [TEXT ...]

Only the kinds of problem whose names contain some TEXT are run. Exits 1 if the contract is broken.
"""

import itertools
import sys
import warnings
import zlib
from collections import Counter
from contextlib import nullcontext
from typing import NamedTuple
from unittest import mock

import hypothesis
import numpy as np
from hypothesis import strategies as st

import hoij
from benchmarks import exact, exact_sparse
from benchmarks.calibration import TIERS, survey
from benchmarks.exact_batch import Oracle, SparseOracle
from benchmarks.generated import LOSSES, Regression, regressions
from benchmarks.workers import studied
from hoij._problem import indexed
from hoij._refit import engine
from hoij._refit.options import Options
from hoij._refit.shortcuts.large.lbfgs import LbfgsPasses
from hoij._refit.thresholds import with_thresholds
from hoij._weights.sets import DroppedRows, Given

PROBLEMS_OF_A_KIND = 36
REFITS = {40: 2000, 60: 420, 200: 800, 300: 150, 500: 100, 1500: 250}  # For each problem with so many rows.
_SPARSE_SHARE = 7  # With an L1 penalty, the exact solver takes one refit at a time, so there are this many times fewer.
_ROUNDING = 1e-11  # Of theta. A smaller error is the rounding of the fit, or of the exact solver.
COUNTS = ("problems", "no fit", "refits", "not ok", "compared", "over tol")


class Job(NamedTuple):
    """How a regression is refitted."""

    weights: str = "multinomial"
    tol: float = 1e-3
    tier: str = "as planned"
    factor: float = 1.0  # Multiplies the weights that are given to `refit`.

    def run(self, fit, count, seed):
        """Some refits' weights, theta and `ok`. Of a jackknife they are those that move furthest, and a sample."""
        rng, n = np.random.default_rng(seed), fit.n
        if self.weights in ("rows", "groups"):
            groups = np.arange(n) if self.weights == "rows" else rng.permutation(n) // 3
            refits = hoij.jackknife(fit, groups=None if self.weights == "rows" else groups, tol=self.tol).refits
            chosen = _furthest_and_others(refits.theta - fit.theta, count, rng)
            return 1.0 * (groups != chosen[:, None]), refits.theta[chosen], refits.ok[chosen]
        if self.weights in ("multinomial", "bayesian"):
            result = hoij.bootstrap(fit, n_resamples=count, scheme=self.weights, rng=seed, tol=self.tol)
            return 1.0 * result.weights(), result.refits.theta, result.refits.ok
        refits = hoij.refit(fit, weights := self._given(n, count, rng), tol=self.tol)
        return weights, refits.theta, refits.ok

    def by_shortcut(self, fit, count, seed):
        """As `run`, but only of the refits that a shortcut accepts. Half the kinds of weights become dropped rows."""
        rng, n, centre = np.random.default_rng(seed), fit.n, fit._centre
        drops = self.weights in ("rows", "groups", "multinomial")
        weights = DroppedRows(n) if drops else Given(self._given(n, count // 2, rng), False)
        job = engine.Job(centre, weights, Options.checked(centre, None, self.tol, False, None, None))
        with np.errstate(all="ignore"):
            kinds = (*engine.SHORTCUTS, LbfgsPasses)
            outcomes = next((kind(job).outcomes() for kind in kinds if kind.applies(job)), ())
            found = [(part.ids, part.thetas(centre)[0]) for each in outcomes for part in each.in_full()]
        if not found:
            return np.empty((0, n)), np.empty((0, len(fit.theta))), np.empty(0, bool)
        ids, theta = map(np.concatenate, zip(*found, strict=True))
        chosen = _furthest_and_others(theta - fit.theta, count, rng)
        return 1.0 * np.vstack([weights.batch(ids[[k]]) for k in chosen]), theta[chosen], np.ones(len(chosen), bool)

    def _given(self, n, count, rng):
        if self.weights == "subsets":
            return self.factor * (rng.random((count, n)) > rng.uniform(0, 0.75, (count, 1)) ** 3)
        return self.factor * survey(n, rng, count)


def _furthest_and_others(moves, count, rng):
    moves = np.abs(np.nan_to_num(moves))
    ranked = np.argsort(-np.sum(moves / (moves.mean(axis=0) + 1e-300), axis=1))
    return np.append(ranked[: count // 2], rng.permutation(ranked[count // 2 :])[: count // 2])


def jobs(tiers):
    return st.builds(
        Job,
        st.sampled_from(["multinomial", "rows", "subsets", "bayesian", "survey", "groups"]),
        st.sampled_from([1e-3, 1e-2, 1e-4, 1e-6]),
        st.sampled_from(tiers),
        st.just(1.0) | st.floats(-9, 9).map(lambda exponent: 10**exponent),
    )


class Found(NamedTuple):
    counts: Counter
    worst: float = 0.0  # The largest error of an `ok` refit, over the tolerance.
    where: tuple = ()

    def __add__(self, other):
        return Found(self.counts + other.counts, *max(self[1:], other[1:], key=lambda each: each[0]))


def tried(regression: Regression, spelling: str, job: Job, count: int) -> Found:
    """Compares a job's `ok` refits with exact ones. An `ok` refit that does not exist has an infinite error."""
    with warnings.catch_warnings(action="ignore", category=hoij.AccuracyWarning):
        warnings.filterwarnings("error", "The solution may not be unique")  # Such a fit has no standard errors.
        try:
            dtype = "float32" if job.tier == "float32" else None
            # With levels, the rows' indices are read although so small a problem would not repay that.
            with mock.patch.object(indexed, "_LEAST_SECONDS", 0) if regression.levels else nullcontext():
                fit = hoij.fit(regression.problem(spelling), np.eye(regression.size)[0] / 8, dtype=dtype)
        except (hoij.FitError, hoij.AccuracyWarning):
            return Found(Counter({"no fit": 1}))
        planned = with_thresholds(fit, TIERS[job.tier])
        run = job.by_shortcut if regression.levels else job.run
        weights, theta, ok = run(planned, count // _SPARSE_SHARE if regression.l1 else count, regression.seed)
    moved = ok & np.any(weights != 1, axis=1)  # At unit weights a refit is the fit, and has no typical shift.
    errors = _errors(regression, fit.theta, weights[moved], theta[moved], job.tol) if moved.any() else np.empty(0)
    counts = {"problems": 1, "refits": len(ok), "not ok": np.sum(~ok), "compared": len(errors)}
    return Found(Counter(counts | {"over tol": np.sum(errors > 1)}), errors.max(initial=0), (regression, spelling, job))


def _errors(regression, fitted, weights, theta, tol):
    """Over `tol`, for the refits that the exact solver can vouch for, or that it finds too far off on its way."""
    oracle = (SparseOracle if regression.l1 else Oracle)(regression, fitted)
    reach = exact.reach(np.linalg.norm(weights - 1, axis=1, keepdims=True), regression.n)
    allowed = np.maximum(tol * reach * oracle.se, _ROUNDING * np.maximum(np.abs(fitted), oracle.se) + 1e-300)
    if regression.l1:
        solutions = [oracle.solve(w, start) for w, start in zip(weights, theta, strict=True)]
        certain = np.array([each.status != exact_sparse.UNCERTIFIED for each in solutions])
        errors = np.max(np.abs([each.theta for each in solutions] - theta) / allowed, axis=1)
        return errors[certain]
    truth, certain = oracle.solve(weights, theta, allowed / 100)
    errors = np.nan_to_num(np.max(np.abs(truth - theta) / allowed, axis=1), nan=np.inf, posinf=np.inf)
    return errors[certain | (errors > 1)]


class Kind(NamedTuple):
    """Problems that share their compiled code."""

    loss: str
    spelling: str
    n: int
    size: int
    l1: bool = False
    tiers: tuple = ("as planned",)
    levels: int = 0

    def __str__(self):
        return f"{self.loss}, {self.spelling}{', l1' if self.l1 else ''}, {self.n} x {self.size}"

    def search(self, problems, count):
        """Hypothesis steers the later problems towards larger errors.

        The seed is fixed, but Hypothesis also tries numbers that it finds in the source, so new code gets new problems.
        """
        found, phases = [], (hypothesis.Phase.generate, hypothesis.Phase.target)

        @hypothesis.seed(zlib.crc32(str(self).encode()))
        @hypothesis.settings(
            max_examples=problems,
            phases=phases,
            database=None,
            deadline=None,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        @hypothesis.given(regressions(self.loss, self.n, self.size, l1=self.l1, levels=self.levels), jobs(self.tiers))
        def attempt(regression, job):
            try:
                found.append(tried(regression, self.spelling, job, count))
            except Exception as error:  # It breaks the contract too, and the search goes on.
                found.append(Found(Counter(), np.inf, (regression, self.spelling, job, error)))
            hypothesis.target(min(found[-1].worst, 1e6))

        attempt()
        return sum(found, Found(Counter()))


def _kinds():
    """Every loss meets every way of solving. The constructors and shapes take turns, since each is compiled."""
    cheap, others = ("passes", "drawn", "tensors"), itertools.cycle(["from_score", "from_objective", "from_equation"])
    for name, loss in LOSSES.items():
        yield Kind(name, "from_loss", 40, 3)
        yield Kind(name, "from_index", 200, 6, tiers=("as planned", "passes"))
        yield Kind(name, "from_index", 1500, 3, tiers=cheap)
        yield Kind(name, "from_loss", 1500, 3, tiers=cheap)
        yield Kind(name, next(others), 200, 3, tiers=("as planned", "float32"))
        yield Kind(name, "levels", 500, 53, tiers=("L-BFGS", "as planned"), levels=50)
        if name != "Cauchy":
            yield Kind(name, "glm" if loss.family else "from_index", 200, 6, l1=True)
            yield Kind(name, "glm" if loss.family else "from_index", 60, 40, l1=True)
        if loss.family:
            yield Kind(name, "glm", 40, 3)
            yield Kind(name, "glm", 1500, 3, tiers=("as planned", *cheap))
    for name, spelling in (("logistic", "glm"), ("soft square", "from_index"), ("Huber", "from_loss")):
        yield Kind(name, spelling, 300, 42, tiers=("passes",))


KINDS = {str(kind): kind for kind in _kinds()}


def search_named(name):
    return KINDS[name].search(PROBLEMS_OF_A_KIND, REFITS[KINDS[name].n])


def report(name, found):
    print(f"{name:<42}{''.join(f'{found.counts[key]:>11,}' for key in COUNTS)}{found.worst:>11.2f}", flush=True)
    if found.worst > 1:
        print(f"  {found.where}", flush=True)


def main():
    print(f"{'':<42}", *(f"{key:>10}" for key in (*COUNTS, "worst/tol")))
    total = Found(Counter())
    for name, found in studied(search_named, KINDS):
        report(name, found)
        total += found
    report("all", total)
    sys.exit(bool(total.worst > 1))


if __name__ == "__main__":
    main()
