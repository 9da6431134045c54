"""The folds of a cross-validation: which of the n rows train in each, and which are held out."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np

from hoij._errors import InputError, check_count
from hoij._inputs.arrays import rows_by_code
from hoij._inputs.cases import rows_of_cases
from hoij._inputs.limits import fits_in_memory
from hoij._types import ColumnLike, Seed
from hoij._weights.cases import without_replacement
from hoij._weights.seeds import entropy, generator
from hoij._weights.sets import DroppedGroups, DroppedRows, Maker, Weights, compact, dropper

Codes: TypeAlias = np.ndarray | None  # If given, an integer for each row, which numbers its group or fold, or is -1.

_MAX_FOLDS = 10**6  # The most folds, unless there are more rows than this. Merely listing more takes minutes.
_MANY_FOLDS = 100  # So many folds are refitted as dropped groups. Fewer cost little as passes over all the rows.


@dataclass
class Folds(Weights):
    """One weight vector for each fold, which counts how often each row is among its training rows."""

    n: int
    tests: list[np.ndarray]  # The held-out rows of each fold.
    trains: list[np.ndarray | None]  # The training rows of each fold, or None if they are all that are not held out.
    noun = "folds"

    def __post_init__(self) -> None:
        self.count = len(self.tests)

    def batch(self, ids: np.ndarray) -> np.ndarray:
        weights = np.ones((len(ids), self.n), np.int32)
        for w, fold in zip(weights, ids, strict=True):
            train = self.trains[fold]
            if train is None:
                w[self.tests[fold]] = 0
            else:
                w[:] = np.bincount(train, minlength=self.n)
        return compact(weights)

    def maker(self) -> Maker | None:
        return None if (codes := self._codes()) is None else dropper(codes)

    def simplified(self) -> Weights:
        """The same vectors as dropped rows or groups, if they are such. The engine refits those in time linear in n."""
        if (codes := self._codes()) is None:
            return self
        if np.array_equal(codes, np.arange(self.n)):
            return DroppedRows(self.n)
        return _DroppedFolds(codes, np.arange(self.count)) if self.count >= _MANY_FOLDS else self

    def _codes(self) -> Codes:
        """The fold that holds out each row, or -1. None unless folds share no row, and train on all the others."""
        held_out = np.concatenate(self.tests)
        if any(train is not None for train in self.trains) or np.bincount(held_out).max() > 1:
            return None
        codes = np.full(self.n, -1)
        codes[held_out] = np.repeat(np.arange(self.count), [len(test) for test in self.tests])
        return codes


class _DroppedFolds(DroppedGroups):
    """Folds as dropped groups, which messages still call folds."""

    noun = Folds.noun


def make_folds(
    cv: Any, n: int, y: ColumnLike, groups: Codes, repeats: int = 1, rng: Seed = None, rows: Codes = None
) -> Folds:
    """The folds that `cv` defines. It is a count, a scikit-learn splitter or (train, test) pairs of rows.

    A splitter is given `y` and `groups`. A count divides the `groups`, or else the rows, which `rows` numbers; a row
    with a code of -1 is never held out. The division is made `repeats` times, and is shuffled if it is repeated or has
    an `rng`.
    """
    if isinstance(cv, Integral):
        units = next(codes for codes in (groups, rows, np.arange(n)) if codes is not None)
        count = check_count("cv", cv, 2, units.max() + 1)
        _check_size(count * repeats, repeats * n, n, "Lower `repeats`")
        sizes = [len(part) for part in np.array_split(np.arange(units.max() + 1), count)]
        fold_of, tests = np.repeat(np.arange(count), sizes), []
        shuffle = generator(entropy(rng)) if rng is not None or repeats > 1 else None
        for _ in range(repeats):
            tests += rows_by_code(np.append(fold_of if shuffle is None else shuffle.permutation(fold_of), -1)[units])
        return Folds(n, tests, [None] * len(tests))
    if is_splitter(cv):
        try:
            with suppress(AttributeError, TypeError):  # A splitter of the user's own need not count its folds so.
                _check_size(cv.get_n_splits(np.zeros((n, 1)), y, groups) or 0, 0, n, "Use a splitter that gives fewer")
            pairs = cv.split(np.zeros((n, 1)), y, groups)  # This is lazy, but warns of `groups` that it ignores.
            held_out = _held_out_by(cv, n, y, groups)
            return Folds(n, held_out, [None] * len(held_out)) if held_out else _from_pairs(pairs, n)
        except InputError:
            raise
        except (TypeError, ValueError) as error:
            raise InputError(
                f"The splitter failed: {str(error).rstrip('.')}. Pass `groups` if it needs them, or pass the pairs "
                "yourself as `cv=splitter.split(X, y, groups)`."
            ) from None
    if isinstance(cv, str) or not isinstance(cv, Iterable):
        raise InputError(f"`cv` is {cv!r}. Pass None, a number of folds, a splitter, or (train, test) index pairs.")
    return _from_pairs(cv, n)


def folds_of_cases(cv: Any, frequency: np.ndarray, y: ColumnLike, repeats: int, rng: Seed) -> tuple[np.ndarray, ...]:
    """How many of each row's cases train in each fold, and how many are held out. Both have shape (folds, n).

    `cv` is a count or a splitter, which divides the cases as `make_folds` would if each were a row.
    """
    n, total = len(frequency), int(frequency.sum())
    if not isinstance(cv, Integral):
        owners = rows_of_cases(frequency, "A splitter")
        folds = make_folds(cv, total, None if y is None else y[owners], None)
        _check_size(folds.count, 2 * folds.count * n, n, "Use a splitter that gives fewer")
        trains = [np.bincount(owners, folds.batch(np.array([fold]))[0], n) for fold in range(folds.count)]
        return np.array(trains), np.array([np.bincount(owners[test], minlength=n) for test in folds.tests])
    count = check_count("cv", cv, 2, total)
    _check_size(count * repeats, 2 * count * repeats * n, n, "Lower `cv` or `repeats`")
    sizes = total // count + (np.arange(count) < total % count)
    if rng is None and repeats == 1:
        before = np.clip(np.cumsum([0, *sizes])[:, None] - (np.cumsum(frequency) - frequency), 0, frequency)
        return frequency - np.diff(before, axis=0), np.diff(before, axis=0)
    shuffle, tests = generator(entropy(rng)), np.empty((repeats, count, n))
    for each in tests:
        left = frequency
        for fold, size in enumerate(sizes):
            each[fold] = without_replacement(shuffle, left, size, 1)[0]
            left = left - each[fold]
    return frequency - tests.reshape(-1, n), tests.reshape(-1, n)


def for_split_rows(pairs: Iterable[Any], n: int) -> list[Any]:
    """(train, test) pairs for a fit with n rows, two for each of the user's. `pairs` index the user's own rows."""
    folds = _from_pairs(pairs, n // 2)
    trains = (np.repeat(np.arange(n // 2), folds.batch(np.array([k]))[0].astype(int)) for k in range(folds.count))
    return [[np.append(2 * rows, 2 * rows + 1) for rows in pair] for pair in zip(trains, folds.tests, strict=True)]


def is_splitter(cv: Any) -> bool:
    return hasattr(cv, "get_n_splits") or (hasattr(cv, "split") and not isinstance(cv, str))


def _held_out_by(splitter: Any, n: int, y: ColumnLike, groups: Codes) -> list[np.ndarray] | None:
    """The test rows of a scikit-learn splitter that is known to train on all the others, and otherwise None.

    Its `split` lists the training rows too, which takes time n^2 if it leaves out one at a time. A subclass may split
    otherwise, so only the exact class counts. Arguments that the splitter would refuse are left to it.
    """
    name = type(splitter).__name__
    if type(splitter) is not getattr(sys.modules.get("sklearn.model_selection"), name, None):
        return None
    if name == "LeaveOneOut" or (name == "LeavePOut" and splitter.p == 1):
        return list(np.arange(n)[:, None]) if n > 1 else None
    if name == "LeaveOneGroupOut" or (name == "LeavePGroupsOut" and splitter.n_groups == 1):
        return None if groups is None else rows_by_code(np.unique(groups, return_inverse=True)[1])
    if name == "PredefinedSplit" and len(folds := splitter.unique_folds) > 1 and len(splitter.test_fold) == n:
        return rows_by_code(np.where(splitter.test_fold == -1, -1, np.searchsorted(folds, splitter.test_fold)))
    # These splitters choose each fold's rows by rules of their own, in the method that `BaseCrossValidator` documents.
    if name in ("KFold", "GroupKFold") and splitter.n_splits <= n and hasattr(splitter, "_iter_test_indices"):
        return [np.sort(rows) for rows in splitter._iter_test_indices(np.zeros((n, 1)), y, groups)]
    return None


def _from_pairs(pairs: Iterable[Any], n: int) -> Folds:
    tests: list[np.ndarray] = []
    trains: list[np.ndarray | None] = []
    positions = 0  # How many row indices are kept so far.
    for fold, pair in enumerate(pairs):
        if not isinstance(pair, tuple | list | np.ndarray) or len(pair) != 2:
            raise InputError(f"Entry {fold} of `cv` is not a (train, test) pair. For fold labels, use `groups=`.")
        train, test = (_indices(rows, fold, n) for rows in pair)
        tests.append(test)
        trains.append(None if np.all(np.bincount(np.concatenate([train, test]), minlength=n) == 1) else train)
        positions += len(test) + (0 if trains[-1] is None else len(train))
        _check_size(len(tests), positions, n, "Pass fewer")
    if not tests:
        raise InputError("`cv` gave no folds. A generator can be used once; pass a list or the splitter itself.")
    return Folds(n, tests, trains)


def _check_size(folds: int, positions: int, n: int, remedy: str) -> None:
    """Refuse too many `folds`, or folds that hold more row indices (`positions`) than fit in memory."""
    if folds > max(_MAX_FOLDS, n) or not fits_in_memory(positions):
        raise InputError(f"`cv` asks for {folds:,} or more folds of {n:,} rows, too many to list. {remedy}.")


def _indices(rows: Any, fold: int, n: int) -> np.ndarray:
    """One side of a user's pair, which is a mask or a list of positions, as checked positions."""
    rows = np.array(rows)
    if rows.dtype == bool and rows.shape == (n,):
        rows = np.flatnonzero(rows)
    if rows.ndim != 1 or not len(rows) or rows.dtype.kind not in "iu" or rows.min() < 0 or rows.max() >= n:
        raise InputError(f"Fold {fold} of `cv` is empty or has bad indices. Give positions from 0 to {n - 1}.")
    return rows.astype(np.intp)
