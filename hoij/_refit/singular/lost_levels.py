"""Which refits are likely to lose a level, as judged from their weights alone.

The engine would find that out only after trying every phase on them. A wrong guess here costs time and nothing else.
"""

from typing import cast

import numpy as np
from scipy import sparse

from hoij._problem.absorbed import Absorbed
from hoij._problem.structure import SMALL_D
from hoij._refit.job import Job
from hoij._refit.singular.refactorize import penalty_curvature
from hoij._solve.centre import Centre
from hoij._solve.scores import scores
from hoij._solve.search.point import Evaluator

_SPARSE = 0.25  # Of the rows. A parameter that more of them touch is seldom lost.


def level_supports(job: Job) -> sparse.csr_array | None:
    """For each level that may be lost, the rows that have it; or None. Small Jacobians need no guess."""
    centre = job.centre
    if centre.raw.size <= SMALL_D or not job.weights.weighs_rows:
        return None
    supports = centre.remembered(_supports, lambda: _supports(centre))
    return supports if supports.shape[0] else None


def drops_a_level(supports: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Whether each weight vector gives no weight to all the rows of some level."""
    return np.any(supports @ (weights != 0).T.astype(np.float32) == 0, axis=0)


def _supports(centre: Centre) -> sparse.csr_array:
    """For each level, the rows that have it."""
    panel, n = centre.recipe.panel, centre.recipe.n
    if panel is not None:
        factors, rows = () if cast(Absorbed, centre.raw).iterates else panel.codes[1:], np.flatnonzero(panel.used)
        levels = [sparse.csr_array((np.ones(len(rows)), (codes, rows)), (codes.max() + 1, n)) for codes in factors]
        return sparse.vstack([sparse.csr_array((0, n)), *levels], "csr", np.float32)
    evaluator = Evaluator(centre.raw, centre.mesh)
    touches = scores(evaluator.structure, evaluator.runner, centre.frame.origin).T != 0
    if (few := touches.sum(axis=1) <= _SPARSE * n).any():
        few &= penalty_curvature(centre) == 0
    return sparse.csr_array(np.vstack([touches[few], *_baselines(touches[few])]), dtype=np.float32)


def _baselines(touches: np.ndarray) -> list[np.ndarray]:
    """A factor's dummies are consecutive and share no row. Its baseline has the rows that they leave."""
    baselines = [np.ones(touches.shape[1], bool)]
    for rows in touches:
        if np.any(rows & ~baselines[-1]):
            baselines.append(np.ones(len(rows), bool))
        baselines[-1] &= ~rows
    return [rows for rows in baselines if 0 < rows.sum() <= _SPARSE * len(rows)]
