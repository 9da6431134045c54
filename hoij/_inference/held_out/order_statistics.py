"""The limits of jackknife+: for each new row, two order statistics over the fit's rows.

A refit moves a prediction by little beside the spread of the residuals. So bounds on those moves show that most rows
are below the wanted rank or above it, and only the others' refits have to predict. The result is still exact.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from hoij._inference.held_out.kept_refits import KeptRefits, Shifts
from hoij._inputs.arrays import take_rows
from hoij._inputs.matrices import Matrix, blocks, dense, is_sparse
from hoij._inputs.new_rows import NewRows
from hoij._problem.new_effects import NewEffects
from hoij._problem.prediction import MEANS
from hoij._refit.singular.probes import RankDeficientRefits

_ROWS_PER_BOUND = 256  # So many new rows share one set of bounds, which costs a pass over the residuals.
TABLE_VALUES = 2**24  # With absorbed effects, about so many predictions (refits times new rows) are held at once.


class Ranked(NamedTuple):
    """The fit's rows of nonzero weight, or some of them, and the rank among them that gives a limit."""

    residuals: np.ndarray  # Each row's absolute held-out residual.
    owners: np.ndarray  # The number of the refit that holds out each row.
    rank: int  # The upper limit has this rank, counted from one, among the predictions plus the residuals.

    def limits(self, predictions: np.ndarray) -> np.ndarray:
        """The `(2, new rows)` limits, from `predictions` of shape (new rows, rows) by each row's refit.

        A prediction of NaN counts as infinitely far off.
        """
        sides = np.stack([self.residuals - predictions, self.residuals + predictions])
        sides[np.isnan(sides)] = np.inf
        sides.partition(self.rank - 1, axis=2)
        return sides[:, :, self.rank - 1] * [[-1], [1]]

    def undecided(self, moves: np.ndarray) -> "Ranked":
        """The rows that may give a limit, if each refit's prediction is within `moves` of a common value."""
        moves = np.where(np.isinf(self.residuals), 0, moves[self.owners])
        least, most = self.residuals - moves, self.residuals + moves
        lower, upper = (np.partition(each, self.rank - 1)[self.rank - 1] for each in (least, most))
        rows = np.flatnonzero((most >= lower) & (least <= upper))
        return Ranked(self.residuals[rows], self.owners[rows], self.rank - int(np.count_nonzero(most < lower)))


def regression_limits(kept: KeptRefits, ranked: Ranked, rows: NewRows) -> np.ndarray:
    """The `(2, new rows)` limits, for a prediction that is a function of one linear index."""
    refits, limits = _RefitPredictor(kept), np.empty((2, len(rows.offset)))
    for block in blocks(len(rows.offset), refits.shifts.full_rank.shape[1]):
        with np.errstate(over="ignore", invalid="ignore"):
            limits[:, block] = refits.limits(ranked, rows.x[block], rows.offset[block])
    return limits


class _RefitPredictor:
    """Predicts new rows by those refits that can affect the limits.

    With the refits' shifts factorized as QR, refit i moves the index of a new row x by Q[i] @ (R x). The product of
    those two vectors' lengths bounds the move.
    """

    def __init__(self, kept: KeptRefits) -> None:
        self.shifts, self.prediction = kept.shifts(), kept.centre.recipe.predicting()[1]
        self.theta, self.mean = kept.centre.estimate, MEANS[self.prediction.link].on_host
        self.q, self.r = linalg.qr(self.shifts.full_rank, mode="economic", check_finite=False)
        self.lengths = np.linalg.norm(self.q, axis=1)
        self.lengths[self.shifts.deficient] = np.inf

    def limits(self, ranked: Ranked, x: Matrix, offset: np.ndarray) -> np.ndarray:
        """The `(2, new rows)` limits for the regressors `x`. New rows with similar slopes share their bounds."""
        index = self.prediction.indices(self.theta, x, offset)[:, 0]
        design = _in_coordinates(x, self.prediction.intercept, self.shifts)
        directions, limits = design @ self.r.T, np.empty((2, len(index)))
        lengths, is_exponential = np.linalg.norm(directions, axis=1), self.prediction.link == "log"
        # A slope bounds the prediction's move for each unit of |Q[i]|, to first order.
        slopes = lengths * np.exp(index) if is_exponential else lengths
        for alike in np.array_split(np.argsort(slopes), -(-len(index) // _ROWS_PER_BOUND)):
            moves = slopes[alike].max() * self.lengths
            if is_exponential:  # The exponential's slope grows along the move.
                moves *= np.exp(lengths[alike].max() * self.lengths)
            undecided = ranked.undecided(np.where(np.isnan(moves), np.inf, moves))
            ids, owners = np.unique(undecided.owners, return_inverse=True)
            for part in (alike[block] for block in blocks(len(alike), len(owners) * self.shifts.probes.shape[1])):
                changes = self._changes(ids, directions[part], design[part])
                limits[:, part] = undecided.limits(self.mean(index[part, None] + changes)[:, owners])
        return limits

    def _changes(self, ids: np.ndarray, directions: np.ndarray, design: np.ndarray) -> np.ndarray:
        """How far each of the refits `ids` moves each new row's index, of shape (new rows, refits).

        `design` holds the rows x, and `directions` their R x. A change is NaN if the refit does not identify that
        index.
        """
        changes = directions @ self.q[ids].T
        _, columns, deficient = np.intersect1d(ids, self.shifts.deficient, assume_unique=True, return_indices=True)
        if len(deficient):
            changes[:, columns] = RankDeficientRefits.where_identified(self.shifts.probes[deficient] @ design.T).T
        return changes


def _in_coordinates(x: Matrix, intercept: bool, shifts: Shifts) -> np.ndarray:
    """The derivatives of each row's index in the coordinates of the shifts."""
    ones = np.ones((x.shape[0], int(intercept)))
    design = sparse.hstack([sparse.csr_array(ones), x], format="csr") if is_sparse(x) else np.hstack([ones, x])
    design = dense(shifts.embedding.pulled(design))
    # The index does not depend on a scale or on auxiliary parameters, which come last.
    return np.pad(design, ((0, 0), (0, shifts.full_rank.shape[1] - design.shape[1])))


def limits_with_effects(kept: KeptRefits, ranked: Ranked, rows: NewRows) -> np.ndarray:
    """The `(2, new rows)` limits, for a model with absorbed effects.

    A refit's effects are not a linear function of theta, so no bound applies, and every refit predicts every new row.
    """
    centre, weights, shifts = kept.centre, kept.split.weights, kept.shifts()
    thetas, count = shifts.full_rank + centre.frame.origin, len(rows.offset)
    if len(shifts.deficient):
        thetas[shifts.deficient] = RankDeficientRefits.where_identified(shifts.probes + centre.frame.origin)
    thetas, ids, limits = thetas[:, : centre.layout.size], np.arange(weights.count), []
    for chunk in np.array_split(np.arange(count), min(-(-count * weights.count // TABLE_VALUES), count)):
        effects = NewEffects(centre.recipe, take_rows(rows, chunk))
        parts = blocks(weights.count, centre.recipe.n + len(chunk))
        table = np.concatenate([effects.predictions(thetas[part], weights.batch(ids[part])) for part in parts]).T
        limits += [ranked.limits(table[part][:, ranked.owners]) for part in blocks(len(chunk), len(ranked.owners))]
    return np.concatenate(limits, axis=1)
