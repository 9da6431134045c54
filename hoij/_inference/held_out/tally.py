"""Adding up each row's held-out scores, as the refits arrive."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from hoij._inference.held_out.effects import residuals_with_effects
from hoij._inference.held_out.partial_likelihood import AddedByGroups
from hoij._inference.held_out.scorer import Scorer
from hoij._inputs.arrays import as_slice, take_rows
from hoij._inputs.matrices import blocks
from hoij._linalg.embedded import Embedding
from hoij._refit.patched import Patched, reads_little
from hoij._refit.singular.probes import RankDeficientRefits
from hoij._weights.sets import Weights

_LARGE_FOLD = 32  # With so many held-out rows, a fold repays a call of its own to a loss that sees its weights.


@dataclass
class Split:
    """The refits of a cross-validation, and the rows that each holds out."""

    weights: Weights  # The training weights of each refit.
    tests: list[np.ndarray] | None  # The rows that each refit holds out. None means that refit i holds out row i.
    clusters: np.ndarray | None  # Each row's cluster for the standard error, or None if the rows are independent.
    frequency: np.ndarray | None = None  # If given, the number of cases in each row.
    counts: np.ndarray | None = None  # If folds divide the rows' cases: the `(refits, n)` numbers held out.

    def held_out(self, ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that these refits hold out, and the position among `ids` of each one's refit."""
        if self.tests is None:
            return ids, np.arange(len(ids))
        tests = [self.tests[i] for i in ids]
        return np.concatenate(tests), np.repeat(np.arange(len(ids)), [len(test) for test in tests])

    def shares(self, refits: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The share of the cases of each `rows[i]` that `refits[i]` holds out."""
        if self.frequency is None or (self.tests is not None and self.counts is None):
            return np.ones(len(rows))
        return (1 if self.counts is None else self.counts[refits, rows]) / np.maximum(self.frequency[rows], 1)


class Tally:
    """A `Consumer` for `collect`, which sums each row's scores over the refits that hold it out.

    `totals` holds the sums of the "loss" and of any "prediction", and `times` how many terms each of the n rows has. A
    term counts by the share of the row's cases that its refit holds out.
    """

    fate = " and left out"

    def __init__(self, scorer: Scorer, split: Split) -> None:
        self.scorer, self.split, self.centre = scorer, split, scorer.centre
        n = self.centre.recipe.n
        self.times, self.totals = np.zeros(n), {"loss": np.zeros(n)}
        # These rows were held out by a refit that identifies theta, but not their absorbed effects.
        self.without_effects = np.zeros(n, bool)
        self._by_groups = None
        if scorer.by_difference and AddedByGroups.repays(self.centre, split.weights):
            self._by_groups = AddedByGroups(self.centre, split.weights)
        if scorer.scoring.predict is not None:
            self.totals["prediction"] = np.zeros((n, *scorer.prediction_shape))

    def use(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        rows, owner = self.split.held_out(ids)
        scores = self._scores(ids, thetas, embedding, rows, owner)
        if self.centre.recipe.panel is None:
            self._add(rows, scores, self.split.shares(ids[owner], rows))
        else:
            known = ~np.isnan(scores["prediction"])
            self._add(*take_rows((rows, scores), known))
            self.without_effects[rows[~known]] = True

    def takes_patched(self) -> bool:
        scorer = self.scorer
        if (
            not self.split.weights.drops_single_rows
            or scorer.on_host is not None
            or scorer.by_difference
            or scorer.sees_weights
        ):
            return False
        functions, rows = self.scorer.row_functions()
        return all(reads_little(function, self.centre.frame.origin, rows) for function in functions.values())

    def use_patched(self, ids: np.ndarray, thetas: Patched) -> None:
        functions, rows = self.scorer.row_functions()
        self._add(ids, {key: thetas.evaluate(function, take_rows(rows, ids)) for key, function in functions.items()})

    def use_rank_deficient(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> None:
        """Add the scores of the rows whose prediction and loss these rank-deficient refits identify."""
        rows, owner = self.split.held_out(ids)
        at_probes = [self._scores(ids, each, embedding, rows, owner) for each in thetas.swapaxes(0, 1)]
        stacked = {key: np.stack([each[key] for each in at_probes], 1) for key in self.totals}
        scores = {key: RankDeficientRefits.where_identified(values) for key, values in stacked.items()}
        known = ~np.isnan(np.column_stack(list(scores.values()))).any(axis=1)
        self._add(*take_rows((rows, scores, self.split.shares(ids[owner], rows)), known))
        has_theta = ~np.isnan(RankDeficientRefits.where_identified(thetas)[:, : self.centre.layout.size]).any(axis=1)
        self.without_effects[rows[~known & has_theta[owner]]] = True

    def _add(self, rows: np.ndarray, scores: dict[str, np.ndarray], shares: np.ndarray | float = 1.0) -> None:
        np.add.at(self.times, rows, shares)
        for key, values in scores.items():
            np.add.at(self.totals[key], rows, (shares * values.T).T)

    def _scores(
        self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding, rows: np.ndarray, owner: np.ndarray
    ) -> dict[str, np.ndarray]:
        """The scores of each `rows[i]` by the refit `ids[owner[i]]`, whose theta is `thetas[owner[i]]`."""
        scores = {key: np.empty((len(rows), *total.shape[1:])) for key, total in self.totals.items()}
        if self.scorer.by_difference:
            present, frequency = self.centre.recipe.present, self.centre.recipe.cases.frequency
            cases = None if present is None else present[rows]
            if frequency is not None:
                cases = frequency[rows] * self.split.shares(ids[owner], rows)
            fold_sizes = np.maximum(np.bincount(owner, cases), 1)
            scores["loss"] = (self._added_objective(ids, thetas, embedding) / fold_sizes)[owner]
        given = {}
        if self.centre.recipe.panel is not None:
            residuals = residuals_with_effects(self.centre, self.split.weights, ids, thetas, rows, owner)
            given["prediction"] = self.scorer.scoring.observed[rows] + residuals
        for part, weights in self._parts(ids, owner, max(self.scorer.width, thetas.shape[1])):
            where, whose = (as_slice(rows[part]), part) if self.split.tests is None else (rows[part], owner[part])
            found = self.scorer.scores(thetas[whose], where, embedding, weights=weights, **take_rows(given, part))
            for key, values in found.items():
                scores[key][part] = values
        return scores

    def _parts(self, ids: np.ndarray, owner: np.ndarray, width: int) -> Iterator[tuple[slice, np.ndarray | None]]:
        """Cut the held-out rows into parts, each with the `weights` that `Scorer.scores` needs for it."""
        weights, n = self.split.weights, self.centre.recipe.n
        if not self.scorer.sees_weights:
            yield from ((part, None) for part in blocks(len(owner), width))
        elif len(owner) < _LARGE_FOLD * len(ids):
            for part in blocks(len(owner), width + n):
                refits, places = np.unique(owner[part], return_inverse=True)
                yield part, weights.batch(ids[refits])[places]
        else:
            for k, (start, stop) in enumerate(pairwise(np.searchsorted(owner, np.arange(len(ids) + 1)))):
                w = weights.batch(ids[[k]])[0]
                yield from ((slice(start + part.start, start + part.stop), w) for part in blocks(stop - start, width))

    def _added_objective(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> np.ndarray:
        """What each refit's held-out rows add to the objective: for Cox, Verweij and van Houwelingen's loss."""
        added = np.full(len(ids), np.nan) if self._by_groups is None else self._by_groups(ids, thetas)
        left = np.flatnonzero(np.isnan(added))
        for part in blocks(len(left), self.centre.recipe.n):
            added[left[part]] = self._by_passes(ids[left[part]], thetas[left[part]], embedding)
        return added

    def _by_passes(self, ids: np.ndarray, thetas: np.ndarray, embedding: Embedding) -> np.ndarray:
        train, (rows, owner) = self.split.weights.batch(ids).astype(float), self.split.held_out(ids)
        both = train.copy()
        both[owner, rows] += self.split.shares(ids[owner], rows)
        return self.centre.added_objective(thetas, embedding, train, both)
