"""Small panels, each with the dummies that its absorbed effects stand for."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

import hoij
from benchmarks import exact
from benchmarks.panels import dummies, simulate_panel
from hoij.models import glm
from tests.helpers import standard_errors

N = 120
ROWS = np.arange(N)


class Case(NamedTuple):
    family: str
    frame: pd.DataFrame
    factors: list[str]
    x: np.ndarray  # The regressors, and then every dummy.

    def fit(self, **options):
        return hoij.fit(glm.from_formula("y ~ a + b", self.frame, self.family, absorb=self.factors), **options)

    def exact(self, weights, contrasts=None):
        contrasts = np.eye(self.x.shape[1])[:2] if contrasts is None else contrasts
        return np.array(
            [exact.identified_glm(self.x, self.frame.y.to_numpy(), self.family, w, contrasts) for w in weights]
        )

    def assert_contract(self, fit, refits, weights):
        distance = np.linalg.norm(weights - 1, axis=1)
        assert refits.ok.all()
        assert exact.error(refits.theta, self.exact(weights), standard_errors(fit), distance, fit.n).max() <= 1e-3


@cache
def case(family, factors="firm year", balanced=False, n=N, firms=24):
    frame, factors = simulate_panel(n, firms, 5, family, balanced=balanced), factors.split()
    return Case(family, frame, factors, np.column_stack([frame[["a", "b"]], dummies(frame, factors)]))


def without_each(groups):
    return 1.0 * (np.unique(groups)[:, None] != np.asarray(groups))
