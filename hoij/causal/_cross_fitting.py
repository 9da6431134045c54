"""Cross-fitting: which rows a nuisance model must not have seen when it predicts a row."""

from typing import Any, NamedTuple

import numpy as np

from hoij._errors import InputError, listed
from hoij._inputs.columns import Labels
from hoij._inputs.source import Source
from hoij._types import ColumnLike, Seed
from hoij._weights.folds import Folds, make_folds
from hoij._weights.sets import DroppedGroups, DroppedRows, Given, Weights

_DEFAULT_FOLDS = 5  # For scikit-learn's estimators, which must be fitted anew for each part.


class CrossFitting(NamedTuple):
    """A partition of the n rows into *parts* that are held out together: folds, else clusters, else single rows."""

    parts: np.ndarray  # The part of each row, of shape (n,).
    folds: Folds | None  # None if each cluster, or each row, is left out in turn.
    clusters: Labels | None

    @classmethod
    def of(
        cls, cv: Any, clusters: Labels | None, rng: Seed, treatment: np.ndarray, needs_folds: bool
    ) -> "CrossFitting":
        """Check `dml`'s arguments. With `needs_folds`, no `cv` means a few folds rather than leave-one-out."""
        n, codes = len(treatment), None if clusters is None else clusters.codes
        if cv is None and needs_folds:
            cv = _DEFAULT_FOLDS if clusters is None else min(_DEFAULT_FOLDS, len(clusters.levels))
        if rng is not None and not isinstance(cv, int | np.integer):
            raise InputError(
                "`rng` shuffles a number of folds, and there is none. Pass `cv` as a number, or omit `rng`."
            )
        if cv is None:
            return cls(np.arange(n) if codes is None else codes, None, clusters)
        folds = make_folds(cv, n, treatment, codes, rng=0 if rng is None else rng)
        held_out, parts = np.concatenate(folds.tests), np.empty(n, int)
        if np.any(np.bincount(held_out, minlength=n) != 1):
            raise InputError("Cross-fitting must hold out every row exactly once. Pass folds that partition the rows.")
        parts[held_out] = np.repeat(np.arange(folds.count), [len(test) for test in folds.tests])
        if clusters is not None:
            _check_whole(clusters, folds, parts)
        return cls(parts, folds, clusters)

    def refits(self, kept: np.ndarray) -> tuple[np.ndarray, Weights]:
        """The parts that need a refit of a model fitted on the row numbers `kept`, and the weights of those refits.

        Without folds, a part that has none of those rows needs no refit, since the fit never saw it.
        """
        if self.folds is not None:
            every = np.arange(self.folds.count)
            return every, Given(self.folds.batch(every)[:, kept], False)
        if self.clusters is None:
            return kept, DroppedRows(len(kept))
        seen, codes = np.unique(self.parts[kept], return_inverse=True)
        return seen, DroppedGroups(codes, self.clusters.levels[seen])

    @property
    def description(self) -> str:
        if self.clusters is None:
            return "leave-one-out" if self.folds is None else f"{self.folds.count} folds"
        how = "leaving out each" if self.folds is None else f"{self.folds.count} folds"
        return f"{how} of {len(self.clusters.levels):,} groups, which also cluster the standard error"


def read_clusters(groups: ColumnLike, source: Source, n: int) -> Labels | None:
    """`groups` as labels. Their levels are sorted, so that a seed's folds do not depend on the labels' type."""
    if groups is None:
        return None
    clusters = source.column(groups, "groups", n).labels(None, as_declared=False)
    if len(clusters.levels) < 2:
        raise InputError(
            "`groups` puts every row in one group, which leaves nothing to fit without it. Pass labels for two or "
            "more groups, or omit `groups`."
        )
    return clusters


def _check_whole(clusters: Labels, folds: Folds, parts: np.ndarray) -> None:
    """Raise unless every cluster is held out by one fold, which trains on none of its rows."""
    codes, fold_of = clusters.codes, np.empty(len(clusters.levels), int)
    fold_of[codes] = parts
    leaks = [train[fold_of[codes[train]] == fold] for fold, train in enumerate(folds.trains) if train is not None]
    if len(split := np.unique(codes[np.concatenate([np.flatnonzero(fold_of[codes] != parts), *leaks])])):
        raise InputError(
            f"`cv` splits the groups {listed(clusters.levels[split].tolist())}, so their rows would be predicted from "
            "one another. Pass a number of folds, or a splitter that keeps groups whole, such as `GroupKFold`."
        )
