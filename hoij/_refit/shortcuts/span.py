"""Leaving out each row of a wide ridge regression.

Every row there has a leverage near one, so the fit's factorization is a poor guide until the row is taken out of it.
The passes that serve an L1 penalty do that, and have nothing else to do if there is none.
"""

from collections.abc import Iterator

import numpy as np

from hoij._linalg.embedded import Span
from hoij._problem.index import Index
from hoij._problem.sparse import RowSum, Sparse, is_quadratic
from hoij._problem.sparse_runner import SparseRunner
from hoij._refit.l1.passes import DroppedPasses, can_pass
from hoij._refit.options import Options
from hoij._refit.state import Outcome
from hoij._solve.centre import Centre
from hoij._solve.l1.support import Support
from hoij._weights.sets import Weights


def drops_rows_of_span(centre: Centre, weights: Weights, options: Options) -> bool:
    on_host = options.mesh is None and centre.dtype == np.float64
    return (
        on_host and weights.drops_single_rows and isinstance(centre.embedding, Span) and isinstance(centre.raw, Index)
    )


class DroppedSpan:
    def __init__(self, centre: Centre, options: Options) -> None:
        self.centre, self.options, self.accepted = centre, options, np.zeros(centre.recipe.n, bool)

    def outcomes(self) -> Iterator[Outcome]:
        centre, support = self.centre, self._support()
        if not can_pass(support):
            return
        passes = DroppedPasses(support, self.options.aim, self_concordance=centre.recipe.self_concordance)
        n, batch = centre.recipe.n, self.options.batch or passes.batch
        for rows in np.array_split(np.arange(n), -(-n // batch)):
            found = passes.correct(rows)
            self.accepted[rows] = np.isfinite(found.error)
            yield from found.outcomes(rows, centre.embedding)

    def _support(self) -> Support:
        raw, recipe = self.centre.raw, self.centre.recipe
        total, none = RowSum(raw.function, raw.rows["data"]), np.zeros(raw.size)
        affine = is_quadratic(lambda eta: total(eta, raw.present), np.zeros(recipe.n))
        structure = Sparse.of_design(raw.rows["x"], raw.prior, total=total, n=recipe.n, l1=none, l2=none, affine=affine)
        theta = structure.uncentred(np.arange(raw.size), self.centre.frame.origin, -1)
        return Support(SparseRunner(structure), theta, recipe.counted)
