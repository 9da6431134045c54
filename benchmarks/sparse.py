"""L1 penalties and wide data, against warm-started loops. A loop's time is scaled from a sample of its turns."""

import compileall
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from scipy.sparse import save_npz
from scipy.special import expit

import hoij
from benchmarks import exact_sparse, sparse_peers
from benchmarks.sparse_problems import features, largest_penalty, response, word_features
from benchmarks.timing import Row, run_script, seconds

TIMED_TURNS = 12
CHECKED_ROWS = 100

FIRST_RUN = """
import numpy as np, hoij
data = np.load({folder!r} + "/data.npz")
hoij.cross_validate(hoij.fit(hoij.models.glm(data["X"], data["y"], {family!r}, **{options!r})))
"""
LARGE_RUN = """
import numpy as np, scipy.sparse, hoij
X, y = scipy.sparse.load_npz({folder!r} + "/X.npz"), np.load({folder!r} + "/y.npy")
result = hoij.cross_validate(hoij.fit(hoij.models.glm(X, y, "binomial", **{options!r})))
np.savez({folder!r} + "/result.npz", predictions=result.predictions, ok=result.refits.ok)
"""


def cross_validated_penalty(X, y, family, intercept=True):
    """By exact 10-fold refits, down a path that ends once the held-out loss has passed its minimum."""
    folds, losses = 1.0 * (np.arange(len(y)) % 10 != np.arange(10)[:, None]), {}
    thetas = np.zeros((10, X.shape[1] + intercept))
    for l1 in largest_penalty(X, y) * 0.85 ** np.arange(1, 50):
        oracle = exact_sparse.glm(X, y, family, l1=0.9 * l1, intercept=intercept)  # The same penalty on the mean loss.
        thetas = [oracle.solve(w, start).theta for w, start in zip(folds, thetas, strict=True)]
        losses[l1] = sum(oracle.loss.value(oracle.x @ theta, 1 - w) for w, theta in zip(folds, thetas, strict=True))
        if l1 < 0.65 * (best := min(losses, key=losses.get)):
            break
    return float(best)


def without(rows, n):
    return 1.0 * (np.arange(n) != rows[:, None])


def exact_refits(oracle, weights):
    solutions = [oracle.solve(w) for w in weights]
    assert all(solution.status == exact_sparse.UNIQUE for solution in solutions)
    return np.array([solution.theta for solution in solutions])


def loop_row(name, ours, loops, count, target, error=None):
    """Against the best of the tuned loops. One that was abandoned before it was accurate has only a lower bound."""
    best, *others = loops
    turns = [
        f"{loop.name} {'' if loop.error <= sparse_peers.ACCURACY else 'over '}{1e3 * loop.seconds:.3g} ms"
        for loop in others
    ]
    note = "; ".join([f"{1e3 * best.seconds:.3g} ms a turn at tol {best.tol:.0e}, error {best.error:.0e}", *turns])
    return Row(name, ours, f"{best.name} loop", count * best.seconds, target, error, note)


def not_ok(ok):
    return [] if ok.all() else [f"{np.sum(~ok)} refits NOT OK"]


def first_run_seconds(X, y, family, options):
    compileall.compile_dir(hoij.__path__[0], quiet=1)  # As pip does.
    with TemporaryDirectory() as folder:
        np.savez(Path(folder, "data.npz"), X=X, y=y)
        return run_script(FIRST_RUN.format(folder=folder, family=family, options=options))[0]


def leave_one_out(name, X, y, family, options, turns, target):
    """Errors are the worst over the rows that move the fit most, and as many others."""
    n, oracle = len(y), exact_sparse.glm(X, y, family, **options)

    def fitted():
        return hoij.fit(hoij.models.glm(X, y, family, **options))

    fit = fitted()
    ours, refits = seconds(partial(hoij.cross_validate, fit)), hoij.cross_validate(fit).refits
    thetas = refits.theta
    moved = np.argsort(-np.max(np.abs(thetas - fit.theta) / oracle.unit(1 - np.eye(1, n)), axis=1))
    rows = np.union1d(moved[: CHECKED_ROWS // 2], np.arange(min(CHECKED_ROWS // 2, n)))
    weights = without(rows, n)
    truth = exact_refits(oracle, weights)
    error = oracle.error(thetas[rows], truth, weights).max()

    loops = sparse_peers.tuned_loops(turns(oracle.fit.theta), oracle, without(np.arange(TIMED_TURNS), n))
    row, notes = loop_row(name, ours, loops, n, target, error), not_ok(refits.ok)
    yield row
    if "l1" in options:
        steps = np.array([oracle.fixed_support_step(w) for w in weights])
        changed = np.mean(np.any((thetas != 0) != (fit.theta != 0), axis=1))
        notes.append(f"the fixed-support step's error is {oracle.error(steps, truth, weights).max():.2g}")
        notes.append(f"{changed:.0%} of rows change the support of {np.count_nonzero(fit.theta)}")
    with_fit = seconds(lambda: hoij.cross_validate(fitted()), 3)
    yield Row("  with its fit", with_fit, row.peer, row.theirs, note="; ".join(notes))
    yield Row("  a whole fresh process", first_run_seconds(X, y, family, options), row.peer, row.theirs)


def simulate(n, p, family, intercept=True):
    X = features(n, p, 0.3)
    y = response(X, family, relevant=20)
    return X, y, cross_validated_penalty(X, y, family, intercept)


def lasso_wide(n=300, p=2000):
    X, y, l1 = simulate(n, p, "gaussian")
    turns = partial(sparse_peers.lasso_turns, X, y, l1)
    yield from leave_one_out(f"lasso LOO, {n:,} x {p:,}", X, y, "gaussian", {"l1": l1}, turns, 30)
    yield resampled("  200 resamples", X, y, l1)


def resampled(name, X, y, l1, resamples=200):
    """The bootstrap of a lasso."""
    fit, oracle = hoij.fit(hoij.models.glm(X, y, "gaussian", l1=l1)), exact_sparse.glm(X, y, "gaussian", l1=l1)
    resample = partial(hoij.bootstrap, fit, n_resamples=resamples, rng=0)
    result = resample()
    weights = np.asarray(result.weights()[:TIMED_TURNS], float)
    error = oracle.error(result.refits.theta[:TIMED_TURNS], exact_refits(oracle, weights), weights).max()
    loops = sparse_peers.tuned_loops(sparse_peers.lasso_turns(X, y, l1, oracle.fit.theta), oracle, weights)
    return loop_row(", ".join([name, *not_ok(result.refits.ok)]), seconds(resample, 3), loops, resamples, None, error)


def lasso_tall(n=5000, p=200):
    X, y, l1 = simulate(n, p, "gaussian")
    turns = partial(sparse_peers.lasso_turns, X, y, l1)
    rows = list(leave_one_out(f"lasso LOO, {n:,} x {p:,}", X, y, "gaussian", {"l1": l1}, turns, 30))
    yield from rows

    oracle = exact_sparse.glm(X, y, "gaussian", l1=l1)
    turns = sparse_peers.downdated_gram_turns(X, y, l1, oracle.fit.theta)
    loops = sparse_peers.tuned_loops(turns, oracle, without(np.arange(4 * TIMED_TURNS), n))
    yield loop_row("  given its fit, against a loop for squared loss", rows[0].ours, loops, n, None)
    yield resampled("  200 resamples", X, y, l1)
    yield resampled("lasso, 2,000 resamples, 2,000 x 30", *simulate(2000, 30, "gaussian"), 2000)


def lasso_logistic(n=500, p=2000):
    """With no intercept, so that every peer solves the same problem."""
    X, y, l1 = simulate(n, p, "binomial", intercept=False)
    turns, options = partial(sparse_peers.l1_logistic_turns, X, y, l1), {"l1": l1, "intercept": False}
    yield from leave_one_out(f"L1 logistic LOO, {n:,} x {p:,}", X, y, "binomial", options, turns, 15)


def ridge_wide(n=200, p=50_000):
    X = features(n, p, 0.3)
    y = response(X, "binomial", relevant=20)
    turns = partial(sparse_peers.ridge_logistic_turns, X, y, 100.0)
    yield from leave_one_out(f"ridge logistic LOO, {n:,} x {p:,}", X, y, "binomial", {"l2": 100.0}, turns, 20)


def sparse_memory(n=2000, p=500_000, entries=100):
    """The refits' coefficients would not fit in the limit, so some held-out probabilities are checked instead."""
    X, rows = word_features(n, p, entries), np.arange(3)
    y = response(X, "binomial", relevant=100)
    for name, options in {"ridge": {"l2": 1.0}, "L1": {"l1": float(0.05 * largest_penalty(X, y))}}.items():
        with TemporaryDirectory() as folder:
            save_npz(Path(folder, "X.npz"), X)
            np.save(Path(folder, "y.npy"), y)
            time, peak = run_script(LARGE_RUN.format(folder=folder, options=options))
            with np.load(Path(folder, "result.npz")) as result:
                predictions, ok = result["predictions"], result["ok"]
        oracle = exact_sparse.glm(X, y, "binomial", **options)
        exact_predictions = expit(np.diag(oracle.x[rows] @ exact_refits(oracle, without(rows, n)).T))
        notes = [
            f"in {time:.1f} s, with {np.count_nonzero(oracle.fit.theta):,} nonzero coefficients",
            f"held-out probabilities within {np.abs(predictions[rows] - exact_predictions).max():.0e}",
            *not_ok(ok),
        ]
        yield Row(f"{name} logistic fit, LOO, sparse {n:,} x {p:,}", peak, "limit", 2, 1, None, "; ".join(notes), "GB")
