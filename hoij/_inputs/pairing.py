"""Matching the rows of two or more problems, by their pandas index or their place in the user's frame."""

import numpy as np

from hoij._errors import InputError
from hoij._inputs.source import Source


def matched_rows(first: Source, second: Source, lengths: tuple[int, int]) -> tuple[np.ndarray, np.ndarray] | None:
    """The positions, in each of two sources with these numbers of rows, of the rows that they share. None if unknown.

    Rows are matched by their position in the user's frame, unless their labels say otherwise.
    """
    sources = zip((first, second), lengths, strict=True)
    kept = [np.ones(n, bool) if source.kept is None else source.kept for source, n in sources]
    labelled = first.row_labels is not None and second.row_labels is not None
    if len(kept[0]) == len(kept[1]):
        ours, theirs = (np.flatnonzero((kept[0] & kept[1])[each]) for each in kept)
        if not labelled or first.pandas_index()[ours].equals(second.pandas_index()[theirs]):
            return ours, theirs
    if labelled and (own := first.pandas_index()).is_unique and (other := second.pandas_index()).is_unique:
        positions = other.get_indexer(own)
        if np.any(positions >= 0):
            return np.flatnonzero(positions >= 0), positions[positions >= 0]
    same_labels = not labelled or first.pandas_index().equals(second.pandas_index())
    if lengths[0] == lengths[1] and same_labels and (first.kept is None or second.kept is None or labelled):
        # One model was given only the rows that the other's formula kept.
        return np.arange(lengths[0]), np.arange(lengths[0])
    return None


def united(problems: dict[str, tuple[Source, int]]) -> tuple[Source, int, list[np.ndarray]]:
    """All the rows that any of some named problems has: their source and number, and each problem's positions in them.

    Each problem is given as its source and its number of rows. The rows keep the order of the largest problem if it has
    them all, and otherwise that of the frame where it is known.
    """
    largest, *others = sorted(problems, key=lambda name: -problems[name][1])
    source, n = problems[largest]
    positions = {largest: np.arange(n)}
    for name in others:
        other, length = problems[name]
        pairs = matched_rows(source, other, (n, length))
        if pairs is None and not all(
            each.row_labels is not None and each.pandas_index().is_unique for each in (source, other)
        ):
            raise InputError(
                f"The {length:,} rows of {name} cannot be matched to the {n:,} of {largest}. Take both from one pandas "
                "frame with a unique index, or give both all the rows, and no weight for those left out."
            )
        ours, theirs = pairs or np.empty((2, 0), int)
        positions[name], new = np.empty(length, int), np.setdiff1d(np.arange(length), theirs)
        positions[name][theirs], positions[name][new] = ours, n + np.arange(len(new))
        if len(new):
            source, order = _extended(source, other, ours, theirs, new)
            places, n = np.argsort(order), len(order)
            positions = {key: places[own] for key, own in positions.items()}
    return source, n, [positions[name] for name in problems]


def _extended(
    source: Source, other: Source, ours: np.ndarray, theirs: np.ndarray, new: np.ndarray
) -> tuple[Source, np.ndarray]:
    """`source` with the `new` rows of `other`, and the order that sorts its old rows and then those into it.

    The two share the rows at the positions `ours` and `theirs`.
    """
    labels, kept = None, None
    if source.row_labels is not None and other.row_labels is not None:
        labels = source.pandas_index().append(other.pandas_index()[new])
    if source.kept is not None and other.kept is not None and len(source.kept) == len(other.kept):
        here, there = np.flatnonzero(source.kept), np.flatnonzero(other.kept)
        if np.array_equal(here[ours], there[theirs]) and not source.kept[there[new]].any():
            kept, order = source.kept | other.kept, np.argsort(np.append(here, there[new]))
            return Source(None if labels is None else labels[order], kept), order
    assert labels is not None
    in_order = all(each.pandas_index().is_monotonic_increasing for each in (source, other))
    order = labels.argsort() if in_order and labels.inferred_type != "mixed-integer" else np.arange(len(labels))
    return Source(labels[order]), order
