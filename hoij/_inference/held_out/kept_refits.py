"""Keeping the refits of a cross-validation, so that they can predict new rows afterwards."""

from typing import NamedTuple

import numpy as np

from hoij._inference.held_out.scorer import Scorer
from hoij._inference.held_out.tally import Split, Tally
from hoij._inputs.limits import check_memory
from hoij._inputs.matrices import Matrix
from hoij._linalg.embedded import Embedding

_USE_FEWER_REFITS = "Use CV+, with a number of folds as `cv`"


class Shifts(NamedTuple):
    """Each refit's theta less the fit's, in the D coordinates of `embedding`."""

    full_rank: np.ndarray  # The shape is (refits, D). A row is zero if its refit is rank-deficient, or does not exist.
    deficient: np.ndarray  # The numbers of the rank-deficient refits.
    probes: np.ndarray  # The shifts of those refits' `RankDeficientRefits.points`, of shape (deficient, points, D).
    embedding: Embedding


class KeptRefits(Tally):
    """A `Tally` that also keeps every refit's theta, in the compressed form that its embedding gives."""

    fate = ", which widens the limits"

    def __init__(self, scorer: Scorer, split: Split) -> None:
        super().__init__(scorer, split)
        check_memory(split.weights.count, self.centre.raw.size, _USE_FEWER_REFITS)
        self._full_rank: list[tuple[np.ndarray, Matrix]] = []
        self._deficient: list[tuple[np.ndarray, Matrix]] = []

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        super().use(ids, thetas, embedding)
        self._full_rank.append((ids, embedding.compressed(thetas)))

    def takes_patched(self) -> bool:
        return False

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        super().use_rank_deficient(ids, thetas, embedding)
        self._deficient.append((ids, embedding.compressed(thetas.reshape(-1, thetas.shape[-1]))))

    def residuals(self) -> np.ndarray:
        """Each row's absolute held-out residual, of shape (n,). It is infinite for a row that has none."""
        sizes = np.abs(self.scorer.scoring.observed - self.totals["prediction"])
        return np.where((self.times > 0) & ~np.isnan(sizes), sizes, np.inf)

    def shifts(self) -> Shifts:
        """The shifts of all the refits, in one set of coordinates that covers every refit's columns."""
        own = self.centre.embedding
        embedding = own.covering(rows for _, rows in self._full_rank + self._deficient)
        origin = embedding.expanded(own.compressed(self.centre.frame.origin[None]))[0]
        check_memory(self.split.weights.count, len(origin), _USE_FEWER_REFITS)
        full_rank = np.zeros((self.split.weights.count, len(origin)))
        for ids, rows in self._full_rank:
            full_rank[ids] = embedding.expanded(rows) - origin
        if not self._deficient:
            return Shifts(full_rank, np.empty(0, int), np.empty((0, 1, len(origin))), embedding)
        deficient = np.concatenate([ids for ids, _ in self._deficient])
        probes = np.concatenate([embedding.expanded(rows) - origin for _, rows in self._deficient])
        return Shifts(full_rank, deficient, probes.reshape(len(deficient), -1, len(origin)), embedding)
