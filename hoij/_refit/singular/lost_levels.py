"""Which refits are likely to lose a level of a factor, as judged from their weights alone.

A refit that gives no weight to any row of a level has a singular Jacobian. The engine would find that out only after
trying every phase on it. A wrong guess here costs time and nothing else. A level's *support* is the set of rows that
have it, out of all n.
"""

from typing import cast

import numpy as np
from scipy import sparse

from hoij._inputs.matrices import BLOCK_VALUES
from hoij._problem.absorbed import Absorbed
from hoij._problem.structure import SMALL_D
from hoij._refit.job import Job
from hoij._refit.singular.refactorize import penalty_curvature
from hoij._solve.centre import Centre
from hoij._solve.scores import scores
from hoij._solve.search.point import Evaluator

_SPARSE = 0.25  # A parameter that more than this share of the rows touch is seldom lost.


def level_supports(job: Job) -> sparse.csr_array | None:
    """The supports of the levels that may be lost, as a `(levels, n)` indicator matrix.

    The result is None if there are no such levels, if the weights do not weigh rows, or if Jacobians are so cheap that
    no guess is needed. It is also None if the guess alone would need the rows' scores, and they are many.
    """
    centre, structure = job.centre, job.centre.raw
    if structure.size <= SMALL_D or structure.has_blocks or not job.weights.weighs_rows:
        return None
    if structure.reads_indices and centre.recipe.n * structure.size > BLOCK_VALUES:
        return None
    supports = centre.remembered(_supports, lambda: _supports(centre))
    return supports if supports.shape[0] else None


def drops_a_level(supports: sparse.csr_array, weights: np.ndarray) -> np.ndarray:
    """Whether each of the `(batch, n)` weight vectors is zero on all the rows of some level."""
    return np.any(supports @ (weights != 0).T.astype(np.float32) == 0, axis=0)


def _supports(centre: Centre) -> sparse.csr_array:
    """The `(levels, n)` indicator matrix.

    With absorbed effects, the levels are those of the factors whose effects are parameters. Otherwise a level is an
    unpenalised parameter that few rows' terms touch, or the baseline of a run of such parameters.
    """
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
    """The small supports of baseline levels, which have no parameter, from the `(parameters, n)` supports of dummies.

    A factor's dummies are consecutive and share no row. Its baseline has the rows that they leave.
    """
    baselines = [np.ones(touches.shape[1], bool)]
    for rows in touches:
        if np.any(rows & ~baselines[-1]):
            baselines.append(np.ones(len(rows), bool))
        baselines[-1] &= ~rows
    return [rows for rows in baselines if 0 < rows.sum() <= _SPARSE * len(rows)]
