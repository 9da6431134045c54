"""Cox regression: how leave-one-out grows with the rows, and an independent model with every risk set listed."""

from functools import partial

import numpy as np

import hoij
from benchmarks.timing import Row, seconds


def follow_up(n, p, *, strata=1, entry=False, grid=None, tails=None):
    """The arguments of `cox`. Times are multiples of 1 / `grid`, and `tails` are the regressors' degrees of freedom."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(n, p)) if tails is None else rng.standard_t(tails, (n, p))
    failure, censoring = rng.exponential(np.exp(-X @ np.resize([0.7, -0.4], p) / np.sqrt(p))), rng.exponential(1.5, n)
    time = np.minimum(failure, censoring) if grid is None else np.ceil(grid * np.minimum(failure, censoring)) / grid
    data = {"X": X, "time": time, "event": 1.0 * (failure < censoring)}
    if entry:
        start = time * rng.random(n) * (rng.random(n) < 0.5)
        data["entry"] = start if grid is None else np.floor(grid * start) / grid
    return data | ({"strata": rng.integers(strata, size=n)} if strata > 1 else {})


class ListedCox:
    """The partial likelihood of rows that are repeated as often as their whole-number weights say."""

    def __init__(self, X, time, event, entry=None, strata=None, ties="breslow"):
        self.X, self.time, self.event, self.efron = X, time, event, ties == "efron"
        self.entry = np.full(len(X), -np.inf) if entry is None else entry
        self.strata = np.zeros(len(X)) if strata is None else strata

    def hazards(self, theta, w):
        """For each event: its row, and what each row adds to the hazard of its risk set."""
        rows = np.repeat(np.arange(len(w)), (w * self.event).astype(int))
        time, same = self.time[rows, None], self.strata[rows, None] == self.strata
        tied = same & (self.time == time) & (self.event > 0)
        gone = np.tril(tied[:, rows], -1).sum(axis=1) / (tied @ w) * self.efron
        return rows, ((same & (self.entry < time) & (time <= self.time)) - gone[:, None] * tied) * w * np.exp(
            self.X @ theta
        )

    def solve(self, w, start=0.0, steps=12):
        theta = start + np.zeros(self.X.shape[1])
        for _ in range(steps):
            rows, hazards = self.hazards(theta, w)
            shares = hazards / hazards.sum(axis=1, keepdims=True)
            means = shares @ self.X
            information = self.X.T * shares.sum(axis=0) @ self.X - means.T @ means
            theta = theta + np.linalg.solve(information, np.sum(self.X[rows] - means, axis=0))
        return theta

    def survival(self, theta, w, x, stratum, time):
        rows, hazards = self.hazards(theta, w)
        counted = (self.strata[rows] == stratum) & (self.time[rows] <= time)
        return np.exp(-np.exp(x @ theta) * np.sum(counted / hazards.sum(axis=1)))


def cox_jackknife(p=5):
    def job(data, ties, size):
        groups = None if size == 1 else np.arange(len(data["time"])) // size
        return hoij.jackknife(hoij.fit(hoij.models.cox(**data, ties=ties)), groups=groups)

    hard = {"strata": 20, "entry": True, "grid": 200}
    for name, shape, ties, size in ("rows", {}, "breslow", 1), ("subjects, entry, strata, Efron", hard, "efron", 3):
        small, large = (seconds(partial(job, follow_up(n, p, **shape), ties, size)) for n in (10_000, 100_000))
        yield Row(f"Cox jackknife of {name}, N = 100,000", large, "15 times N = 10,000", 15 * small, 1)
