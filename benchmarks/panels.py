"""Fixed effects, against pyfixest's fits and refit loops."""

import warnings
from functools import partial

import numpy as np
import pandas as pd

import hoij
from benchmarks import exact
from benchmarks.timing import Row, fastest, run_script, seconds

FORMULA = "y ~ a + b + c + d + e"


def simulate_panel(n, firms, years, family, *, balanced=False, seed=0):
    """Regressors that share in the firms' effects, and errors that are correlated within a firm."""
    rng, rows = np.random.default_rng(seed), np.arange(n)
    firm = rows * firms // n if balanced else rng.choice(firms, n, p=rng.dirichlet(np.full(firms, 3.0)))
    year = rows % years if balanced else rng.integers(years, size=n)
    effect = 0.5 * rng.normal(size=firms)[firm]
    x = rng.normal(size=(n, 5)) + effect[:, None]
    own_slope = 0.05 * rng.normal(size=firms)[firm] * x[:, 0]
    index = 0.5 + x @ [0.3, -0.2, 0.1, 0.0, 0.05] + own_slope + effect + 0.3 * rng.normal(size=years)[year]
    y = index + rng.normal(size=n) if family == "gaussian" else 1.0 * rng.poisson(np.exp(index))
    return pd.DataFrame(dict(zip("abcde", x.T, strict=True))).assign(
        y=y, firm=firm, year=year, shift=rng.integers(4, size=n)
    )


def dummies(frame, factors):
    return np.column_stack([frame[name].to_numpy()[:, None] == np.unique(frame[name]) for name in factors]).astype(
        float
    )


def _fit(frame, family, factors=("firm", "year")):
    return hoij.fit(hoij.models.glm.from_formula(FORMULA, frame, family, absorb=factors))


def _peer(frame, family, factors=("firm", "year"), **options):
    """With nothing that a loop would not need."""
    import pyfixest

    model = pyfixest.feols if family == "gaussian" else pyfixest.fepois
    lean = {"vcov": "iid", "copy_data": False, "store_data": False, "lean": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return model(f"{FORMULA} | {' + '.join(factors)}", frame, **lean, **options).coef().to_numpy()


def _error(fit, frame, family, thetas, weights, factors=("firm", "year")):
    """Against pyfixest's own refits, at tight tolerances."""
    tight = {"fixef_tol": 1e-12} | ({"iwls_tol": 1e-13} if family == "poisson" else {})
    truth = [
        _peer(frame.loc[frame.index.repeat(w.astype(int))].reset_index(drop=True), family, factors, **tight)
        for w in weights
    ]
    se = np.sqrt(np.diag(hoij.covariance(fit)))
    return exact.error(thetas, np.array(truth), se, np.linalg.norm(weights - 1, axis=1), fit.n).max()


def _jackknife_error(fit, frame, family, factors=("firm", "year")):
    """Over the five firms that move the estimate most."""
    thetas, firm = hoij.jackknife(fit, groups=frame.firm).refits.theta, frame.firm.to_numpy()
    chosen = np.argsort(-np.abs(thetas - fit.theta).sum(axis=1))[:5]
    return _error(fit, frame, family, thetas[chosen], 1.0 * (np.unique(firm)[chosen, None] != firm), factors)


def _jackknife(frame, family, factors=("firm", "year")):
    return hoij.jackknife(_fit(frame, family, factors), groups=frame.firm)


def _bootstrap(frame, family, factors=("firm", "year"), count=1000):
    return hoij.bootstrap(_fit(frame, family, factors), groups=frame.firm, n_resamples=count, rng=0)


def panels():
    """hoij's times include its fit. A turn of the peer's bootstrap weighs the firms drawn, and does not repeat them."""
    frame = simulate_panel(200_000, 20_000, 10, "gaussian", balanced=True)
    ours, theirs = seconds(partial(_jackknife, frame, "gaussian")), fastest([partial(_peer, frame, "gaussian")])
    error = _jackknife_error(_fit(frame, "gaussian"), frame, "gaussian")
    yield Row("fit, leave out each of 20,000 firms, 200,000 rows", ours, "10 pyfixest fits", 10 * theirs, 1, error)
    script = "from benchmarks.panels import *\nfrom benchmarks.panels import _jackknife\n"
    _, memory = run_script(
        script + "_jackknife(simulate_panel(200_000, 20_000, 10, 'gaussian', balanced=True), 'gaussian')"
    )
    yield Row("  its peak memory", memory, "limit", 2, 1, unit="GB")

    frame = simulate_panel(50_000, 500, 10, "poisson")
    fit, kept = _fit(frame, "poisson"), frame[frame.firm != 0]
    loop, error = 500 * fastest([partial(_peer, kept, "poisson")]), _jackknife_error(fit, frame, "poisson")
    yield Row(
        "Poisson fit, jackknife of 500 firms, 50,000 rows",
        seconds(partial(_jackknife, frame, "poisson")),
        "pyfixest loop",
        loop,
        50,
        error,
    )
    yield _resampled("Poisson fit, 1,000 resamples of those firms", frame, "poisson", ("firm", "year"), 1000, 50)

    frame = simulate_panel(100_000, 5000, 2000, "gaussian")
    yield _resampled("fit, 100 resamples, 5,000 x 2,000 levels", frame, "gaussian", ("firm", "year"), 100, None)


def _resampled(name, frame, family, factors, count, target):
    result = _bootstrap(frame, family, factors, count)
    weights = result._scheme.batch(np.arange(5)).astype(float)
    drawn = frame.assign(w=weights[0])[weights[0] > 0]
    loop = count * fastest([partial(_peer, drawn, family, factors, weights="w")])
    error = _error(result._fit, frame, family, result.distribution[:5], weights, factors)
    return Row(
        name, seconds(partial(_bootstrap, frame, family, factors, count), 3), "pyfixest loop", loop, target, error
    )
