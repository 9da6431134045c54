"""Draw docs/pictures/orders.png: the time and the error of bootstrap refits at orders 1 to 6, and by default.

python -m benchmarks.orders
"""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import hoij
from benchmarks import exact
from benchmarks.problems import cancer, simulate
from benchmarks.timing import seconds

COUNT = 512
REPEATS = 25  # The first few calls in a process are slow, and would decide the median of five.
CASES = {
    "simulated, 10,000 x 20": (simulate(10_000, 20, "binomial"), "#2a6fb0"),
    "breast cancer, 569 x 31": (cancer(), "#d1600f"),
}

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for name, ((X, y), colour) in CASES.items():
    n, fit = len(y), hoij.fit(hoij.models.glm(X, y, "binomial", l2=1.0))
    weights = 1.0 * np.random.default_rng(0).multinomial(n, np.full(n, 1 / n), COUNT)
    truth = np.array([exact.glm(exact.with_intercept(X), y, "binomial", 1.0, w, fit.theta) for w in weights[:200]])
    se, distances = np.sqrt(np.diag(hoij.covariance(fit))), np.linalg.norm(weights[:200] - 1, axis=1)
    calls = [partial(hoij.taylor, fit, weights, order) for order in range(1, 7)]
    calls.append(lambda fit=fit, weights=weights: hoij.refit(fit, weights).theta)
    errors = [exact.error(call()[:200], truth, se, distances, n).max() for call in calls]
    times = [1e6 * seconds(call, REPEATS) / COUNT for call in calls]
    for ax, values in ((left, errors), (right, times)):
        ax.semilogy(range(1, 7), values[:6], "o-", color=colour, label=name)
        ax.semilogy(7.3, values[6], "*", color=colour, markersize=13)

left.axhline(1e-3, color="#555555", linestyle="--", label="default tolerance")
left.set_ylabel("worst error of 200, in standard errors")
right.set_ylabel("microseconds per refit")
for ax in (left, right):
    ax.set_xticks([*range(1, 7), 7.3], [*map(str, range(1, 7)), "hoij's\ndefault"])
    ax.set_xlabel("order of the bare series")
    ax.spines[["top", "right"]].set_visible(False)
figure.legend(*left.get_legend_handles_labels(), frameon=False, ncols=3, loc="outside upper center")
figure.savefig(Path(__file__).parents[1] / "docs" / "pictures" / "orders.png", dpi=110)
