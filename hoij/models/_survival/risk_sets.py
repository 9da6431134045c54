"""Who is at risk when. A row is at risk in its own stratum, after its entry and up to its own time."""

from typing import Any

import numpy as np

from hoij._errors import InputError, listed
from hoij.models._survival.ranges import Ranges

# Two times are tied if they differ by less than this share of both their size and the range of all times. So much is
# the rounding of a subtraction, such as of dates a million times as large. Distinct times are this close too seldom
# for a tie to move the estimate.
_SAME_TIME = 1e-9


def risk_sets(time: np.ndarray, entry: np.ndarray | None, strata: np.ndarray, counts: np.ndarray) -> dict[str, Any]:
    """The "order" and "ends" of `likelihood.py`, and its "ranges" if there are entry times or several strata.

    `strata` holds each row's code, and `counts` is a mask of the rows that have weight.
    """
    n = len(time)
    ranks = _ranks(time if entry is None else np.append(time, entry))
    keys = strata * (2 * n + 1) + ranks[:n]  # They rise from one stratum to the next, and as the time falls.
    order = np.argsort(keys, kind="stable")
    sets: dict[str, Any] = {"order": order, "ends": np.searchsorted(keys[order], keys[order], side="right") - 1}
    if entry is None and not strata.any():
        return sets
    entry_keys = strata * (2 * n + 1) + (2 * n if entry is None else ranks[n:])
    if len(rows := np.flatnonzero((entry_keys <= keys) & counts)):
        raise InputError(
            f"`entry` is not before `time` in rows {listed(rows)}, which are therefore never at risk. Drop them, or "
            "make their entry a little earlier."
        )
    first, stop = (np.searchsorted(keys[order], each[order]) for each in (keys, np.maximum(entry_keys, keys)))
    return sets | {"ranges": Ranges.of(first, stop)}


def _ranks(time: np.ndarray) -> np.ndarray:
    """Whole numbers that rise from zero as the time falls. Times that tie, up to rounding, share one."""
    falling, places = np.unique(-time, return_inverse=True)
    return np.cumsum(np.append(False, np.diff(falling) > _rounding(falling[1:], np.ptp(time))))[places]


def first_not_before(grid: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each time, the position of the first of a rising `grid` that is later, or ties with it."""
    return np.searchsorted(grid, time - _rounding(time, np.ptp(time)))


def _rounding(time: np.ndarray, span: float) -> np.ndarray:
    """How far from each time another may be, and tie with it."""
    return np.maximum(_SAME_TIME * np.minimum(np.abs(time), span), 4 * np.spacing(np.abs(time)))
