"""Keeping the refits of a cross-validation, so that they can predict new rows afterwards."""

from typing import NamedTuple

import numpy as np

from hoij._inference.held_out.scorer import Scorer
from hoij._inference.held_out.tally import Split, Tally
from hoij._inputs.limits import check_memory
from hoij._inputs.matrices import Matrix
from hoij._linalg.embedded import Embedding

_FEWER = "Use CV+, with a number of folds as `cv`"


class Shifts(NamedTuple):
    """How far each refit is from the fit, in the coordinates of `embedding`."""

    whole: np.ndarray  # With a row for each refit. It is zero for one that is lost, or does not exist.
    lost: np.ndarray  # The refits that have lost directions,
    points: np.ndarray  # and the shifts of their `RankDeficientRefits.points`.
    embedding: Embedding


class KeptRefits(Tally):
    fate = ", which widens the limits"

    def __init__(self, scorer: Scorer, split: Split) -> None:
        super().__init__(scorer, split)
        check_memory(split.weights.count, self.centre.raw.size, _FEWER)
        self._whole: list[tuple[np.ndarray, Matrix]] = []
        self._lost: list[tuple[np.ndarray, Matrix]] = []

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        super().use(ids, thetas, embedding)
        self._whole.append((ids, embedding.compressed(thetas)))

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        super().use_rank_deficient(ids, thetas, embedding)
        self._lost.append((ids, embedding.compressed(thetas.reshape(-1, thetas.shape[-1]))))

    def residuals(self) -> np.ndarray:
        """The size of each row's held-out one. It is infinite where there is none."""
        sizes = np.abs(self.scorer.scoring.observed - self.totals["prediction"])
        return np.where((self.times > 0) & ~np.isnan(sizes), sizes, np.inf)

    def shifts(self) -> Shifts:
        own = self.centre.embedding
        embedding = own.covering(rows for _, rows in self._whole + self._lost)
        origin = embedding.expanded(own.compressed(self.centre.frame.origin[None]))[0]
        check_memory(self.split.weights.count, len(origin), _FEWER)
        whole = np.zeros((self.split.weights.count, len(origin)))
        for ids, rows in self._whole:
            whole[ids] = embedding.expanded(rows) - origin
        if not self._lost:
            return Shifts(whole, np.empty(0, int), np.empty((0, 1, len(origin))), embedding)
        lost = np.concatenate([ids for ids, _ in self._lost])
        points = np.concatenate([embedding.expanded(rows) - origin for _, rows in self._lost])
        return Shifts(whole, lost, points.reshape(len(lost), -1, len(origin)), embedding)
