"""Leaving out each row of a wide ridge regression, which is solved in the span of its rows.

Every row there has a leverage near one, so the fit's factorization is a poor guide until the row is taken out of it.
`DroppedPasses`, which is written for an L1 penalty, does that. Here it runs with a penalty of zero.
"""

from collections.abc import Iterator

import numpy as np

from hoij._problem.sparse import RowSum, Sparse, is_quadratic
from hoij._problem.sparse_runner import SparseRunner
from hoij._refit.job import Job
from hoij._refit.l1.passes import DroppedPasses, can_pass
from hoij._refit.shortcuts.shortcut import Shortcut
from hoij._refit.state import Outcome
from hoij._solve.l1.support import Support


class DroppedSpan(Shortcut):
    """The shortcut for dropped rows of a linear index that is solved in its span. It runs on the host, in float64."""

    @classmethod
    def applies(cls, job: Job) -> bool:
        centre = job.centre
        on_host = job.options.mesh is None and centre.dtype == np.float64
        in_span = centre.recipe.reduction is not None
        return on_host and in_span and job.weights.drops_single_rows and centre.raw.has_linear_index

    def outcomes(self) -> Iterator[Outcome]:
        centre, options, support = self.job.centre, self.job.options, self._support()
        if not can_pass(support):
            return
        passes = DroppedPasses(support, options.aim, self_concordance=centre.recipe.self_concordance)
        n, batch = centre.recipe.n, options.batch or passes.batch
        for rows in np.array_split(np.arange(n), -(-n // batch)):
            yield from passes.correct(rows).outcomes(rows, centre.embedding)

    def _support(self) -> Support:
        """The fit, restated as the minimum of a `Sparse` objective with no L1 penalty."""
        raw, recipe = self.job.centre.raw, self.job.centre.recipe
        total, none = RowSum(raw.function, raw.rows["data"]), np.zeros(raw.size)
        affine = is_quadratic(lambda eta: total(eta, raw.present), np.zeros(recipe.n))
        structure = Sparse.of_design(raw.rows["x"], raw.prior, total=total, n=recipe.n, l1=none, l2=none, affine=affine)
        theta = structure.uncentred(np.arange(raw.size), self.job.centre.frame.origin, -1)
        return Support(SparseRunner(structure), theta, recipe.cases)
