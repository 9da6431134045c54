"""The data of an observational study, and the overlap that its propensities must have."""

import numpy as np

from hoij._errors import FitError, InputError, check_between, listed, warn
from hoij._inputs.arrays import check_finite, vector
from hoij._types import ColumnLike
from hoij.models._design import check_range

# A propensity within this distance of 0 or 1 is extreme. Overlap is poor if more than this share of the rows have one,
# or if any is within the square of this distance.
_EXTREME = 0.01


def check_treatment(treatment: ColumnLike, n: int) -> np.ndarray:
    """`treatment` as zeros and ones of shape (n,). Both values must occur."""
    values = vector(treatment, "treatment", n)
    check_range("treatment", values, (values == 0) | (values == 1), "it must be 0 or 1")
    if values.min() == values.max():
        raise InputError(f"`treatment` is {values[0]:g} in every row, so there is no overlap. Pass rows of both kinds.")
    return values


def observed_outcome(y: ColumnLike, seen: np.ndarray) -> np.ndarray:
    """`y`, with zeros outside the mask `seen`, where it may be missing."""
    values = np.where(seen, vector(y, "y", len(seen), finite=False), 0)
    check_finite(values, "y")
    return values


def check_clip(clip: float | None) -> float:
    """The least distance of a propensity from 0 and 1. It is zero if nothing is clipped."""
    return 0.0 if clip is None else check_between("clip", clip, 0, 0.5)


def no_overlap(error: FitError) -> FitError:
    """The error of a nuisance model's failed fit, with its likely cause in front."""
    return FitError(
        f"A nuisance model has no estimate, which usually means that the arms do not overlap: in some stratum nobody, "
        f"or everybody, is treated. Restrict the data to where both arms occur. {error}"
    )


def review_overlap(propensity: np.ndarray, clip: float, both_sides: bool = True) -> None:
    """Warn of the propensities that `clip` moves or, if it is zero, of extreme ones.

    Without `both_sides`, as for a mean with missing outcomes, a propensity near one is harmless.
    """
    margin = np.minimum(propensity, 1 - propensity) if both_sides else propensity
    if clip:
        if len(rows := np.flatnonzero(margin < clip)):
            warn(
                f"Overlap is poor: {len(rows):,} of {len(margin):,} propensities were clipped at {clip:g} (rows "
                f"{listed(rows)}). Clipping trades variance for bias; compare with a smaller `clip`."
            )
    elif np.mean(margin < _EXTREME) > _EXTREME or margin.min() < _EXTREME**2:
        rows = np.flatnonzero(margin < _EXTREME)
        warn(
            f"Overlap is poor: {len(rows):,} of {len(margin):,} propensities are within {_EXTREME:g} of certainty "
            f"(rows {listed(rows)}), so the estimate rests on extrapolation or on a few large weights. Restrict the "
            "data to where both arms occur, or pass `clip=`."
        )
