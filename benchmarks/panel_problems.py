"""The calibration study's problems with factors: as dummies, whose refits lose directions, and absorbed."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
from statsmodels.datasets import grunfeld

import hoij
from benchmarks import exact, problems
from benchmarks.panels import dummies, simulate_panel
from benchmarks.problems import Case
from hoij.models import _absorb


def with_dummies(family, make=None):
    frame = simulate_panel(200, 14, 4, "gaussian" if family == "binomial" else family)
    y = 1.0 * (frame.y > 0.5).to_numpy() if family == "binomial" else frame.y.to_numpy()
    X = np.column_stack([frame[["a", "b"]], dummies(frame, ["firm"])[:, 1:], dummies(frame, ["year"])[:, 1:]])
    if family == "binomial":  # Each firm needs both outcomes for there to be a fit.
        y[frame.groupby("firm").head(1).index], y[frame.groupby("firm").tail(1).index] = 0, 1
    case = problems.glm(X, y, family)._replace(resamples=300, clusters=(frame.firm.to_numpy(), frame.year.to_numpy()))
    x = exact.with_intercept(X)
    return case if make is None else case._replace(problem=make(x, y), init=np.zeros(x.shape[1]))


def _poisson_loss(x, y):
    return hoij.Problem.from_loss(lambda theta, row: jnp.exp(row[0] @ theta) - row[1] * row[0] @ theta, (x, y))


def _logistic_equation(x, y):
    return hoij.Problem.from_equation(lambda theta, w: (w * (y - jax.nn.sigmoid(x @ theta))) @ x, len(y))


def absorbed(frame, family, factors=("firm", "year"), *, iterated=False, resamples=300):
    """The exact solver has a dummy for every level."""
    X, y = frame[["a", "b"]].to_numpy(), frame.y.to_numpy()
    x = np.column_stack([X, dummies(frame, factors)])
    with mock.patch.object(_absorb, "MAX_AUXILIARY", 0 if iterated else _absorb.MAX_AUXILIARY):
        problem = hoij.models.glm(X, y, family, absorb=frame[list(factors)])
    identify = partial(exact.identified_glm, x, y, family, contrasts=np.eye(x.shape[1])[:2])
    clusters = (frame.firm.to_numpy(), frame.year.to_numpy(), np.arange(len(y)) % (len(y) // 4))
    return Case(problem, lambda w, _: identify(w), None, resamples, identify, clusters)


def simulated(n, firms, family, **options):
    return absorbed(simulate_panel(n, firms, 6, family), family, **options)


def skewed_counts():
    """Heavy-tailed regressors, and counts of which most are zero."""
    frame, rng = simulate_panel(3000, 40, 6, "poisson"), np.random.default_rng(0)
    frame["b"] = rng.lognormal(0, 1.5, len(frame))
    return absorbed(frame.assign(y=1.0 * rng.binomial(frame.y.astype(int), 0.1)), "poisson", resamples=150)


def few_treated(family):
    """Two firms identify the second slope."""
    frame = simulate_panel(240, 12, 6, family, balanced=True)
    return absorbed(frame.assign(b=1.0 * ((frame.firm < 2) & (frame.year > 2))), family)


def investment():
    frame = grunfeld.load_pandas().data.rename(columns={"invest": "y", "value": "a", "capital": "b"})
    return absorbed(frame, "gaussian")


def instrumented():
    frame, rng = simulate_panel(200, 25, 5, "gaussian"), np.random.default_rng(0)
    X, y, effects = frame[["a", "b"]].to_numpy(), frame.y.to_numpy(), dummies(frame, ["firm", "year"])
    Z = np.column_stack([X[:, :1] + rng.normal(size=(200, 2)), X[:, 1]])
    solve = partial(exact.two_stage, np.hstack([X, effects]), y, np.hstack([Z, effects]))
    problem, clusters = hoij.models.iv(X, y, Z, absorb=frame[["firm", "year"]]), frame[["firm", "year"]].to_numpy().T
    return Case(problem, lambda w, _: solve(w)[:2], None, 300, None, tuple(clusters))


PANELS = {
    **{f"dummies, {family}": partial(with_dummies, family) for family in ("gaussian", "poisson", "binomial")},
    "dummies, from_loss": partial(with_dummies, "poisson", _poisson_loss),
    "dummies, from_equation": partial(with_dummies, "binomial", _logistic_equation),
    "absorbed, Grunfeld": investment,
    "absorbed, short panel": partial(simulated, 150, 40, "gaussian"),
    "absorbed, short counts": partial(simulated, 150, 40, "poisson"),
    "absorbed, counts 2,000 x 80": partial(simulated, 2000, 80, "poisson", resamples=150),
    "absorbed, skewed counts": skewed_counts,
    "absorbed, two treated": partial(few_treated, "gaussian"),
    "absorbed, two treated, counts": partial(few_treated, "poisson"),
    "absorbed, iterated": partial(simulated, 150, 40, "gaussian", iterated=True),
    "absorbed, iterated counts": partial(simulated, 150, 40, "poisson", iterated=True),
    "absorbed, two stages": instrumented,
}
