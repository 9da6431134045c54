"""Which rows and which response a result belongs to, so that two results can be paired row by row."""

from typing import Any

import jax
import numpy as np

from hoij._errors import InputError, listed
from hoij._inputs.pairing import matched_rows
from hoij._inputs.source import Source
from hoij._problem.recipe import Recipe, Scoring

_CHECKED_COLUMNS = 8  # At most so many columns of a user's data get checksums.
_REMEDY = "Fit both models to one frame, in one order"
_SAME_RESPONSE = 1e-6  # The relative difference at which two responses are equal. It allows for a copy in float32.


def describe_rows(recipe: Recipe, scoring: Scoring) -> dict[str, Any]:
    """What identifies a problem's rows, as plain values that are stored with a cross-validation.

    "source" says where the rows came from. "response" has shape (n, columns), or is None if the problem has no known
    response. "marks" then holds the checksums of some columns of the data.
    """
    leaves = jax.tree.leaves(scoring.observed)
    response, marks = None, []
    if scoring.observes_response:
        response = np.column_stack(leaves)
    else:
        columns = [column for leaf in leaves for column in leaf.reshape(len(leaf), -1).T[:2] if np.ptp(column)]
        marks = [_checksums(column) for column in columns[-_CHECKED_COLUMNS:]]
    return {"source": recipe.source.stored(), "response": response, "marks": marks}


def paired_rows(
    first: dict[str, Any] | None, second: dict[str, Any] | None, scored: tuple[np.ndarray, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The positions, in each of two results, of the rows that both have scored.

    `first` and `second` come from `describe_rows`, and are None for a result that the first release stored. `scored`
    holds each result's mask of the rows that have a loss.
    """
    sources = [Source() if rows is None else Source.opened(rows["source"]) for rows in (first, second)]
    if (matched := matched_rows(sources[0], sources[1], (len(scored[0]), len(scored[1])))) is None:
        raise InputError(f"`other` is not a cross-validation of the same rows, or they cannot be matched. {_REMEDY}.")
    ours, theirs = matched
    both = scored[0][ours] & scored[1][theirs]
    if first is not None and second is not None:
        if first["response"] is not None and second["response"] is not None:
            _check_response(first["response"][ours[both]], second["response"][theirs[both]], ours[both])
        elif np.array_equal(ours, theirs):
            _check_order(first["marks"], second["marks"])
    return ours[both], theirs[both]


def _check_response(ours: np.ndarray, theirs: np.ndarray, rows: np.ndarray) -> None:
    """Raise unless the two models' responses in the paired `rows` agree, up to a renumbering of classes."""
    if ours.shape != theirs.shape:
        raise InputError("The two models have different kinds of response, so their losses cannot be compared.")
    differs = ~np.isclose(ours, theirs, rtol=_SAME_RESPONSE, atol=0).all(axis=1)
    if not differs.any():
        return
    classes = np.unique(ours)  # The same classes may be numbered in another order.
    same_classes = np.array_equal(classes, np.unique(theirs))
    if same_classes and len(np.unique(np.hstack([ours, theirs]), axis=0)) == len(classes) < len(ours) / 2:
        return
    raise InputError(
        f"The two models' responses differ in rows {listed(rows[differs])}, so either the rows are in another order "
        f"or the losses are on different scales. {_REMEDY}, with one response."
    )


def _checksums(column: np.ndarray) -> tuple[int, int]:
    """Two checksums of a column's values. The first ignores their order, and the second depends on it."""
    bits = np.array(column, float).view(np.uint64)
    mixed = (bits ^ (bits >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    mixed ^= mixed >> np.uint64(32)
    return int(mixed.sum()), int(mixed @ np.arange(len(mixed), dtype=np.uint64))


def _check_order(first: list[tuple[int, int]], second: list[tuple[int, int]]) -> None:
    """Raise if two problems share some columns, by their `_checksums`, and have every one of them in another order.

    This check serves a user's own data, in which no column is known to be the response.
    """
    if dict(first).keys() & dict(second).keys() and not set(first) & set(second):
        raise InputError(f"The two problems have the same data, with its rows in another order. {_REMEDY}.")
