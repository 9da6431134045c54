"""The data of an observational study, and the overlap that its propensities must have."""

from typing import Any

import numpy as np

from hoij._errors import FitError, InputError, check_between, listed, warn
from hoij._inputs.arrays import check_finite, vector
from hoij.models._design import check_range

_THIN = 0.01


def check_treatment(treatment: Any, n: int) -> np.ndarray:
    values = vector(treatment, "treatment", n)
    check_range("treatment", values, (values == 0) | (values == 1), "it must be 0 or 1")
    if values.min() == values.max():
        raise InputError(f"`treatment` is {values[0]:g} in every row, so there is no overlap. Pass rows of both kinds.")
    return values


def observed_outcome(y: Any, seen: np.ndarray) -> np.ndarray:
    """`y`, with zeros for the outcomes that are missing."""
    values = np.where(seen, vector(y, "y", len(seen), finite=False), 0)
    check_finite(values, "y")
    return values


def check_clip(clip: float | None) -> float:
    return 0.0 if clip is None else check_between("clip", clip, 0, 0.5)


def no_overlap(error: FitError) -> FitError:
    return FitError(
        f"A nuisance model has no estimate, which usually means that the arms do not overlap: in some stratum nobody, "
        f"or everybody, is treated. Restrict the data to where both arms occur. {error}"
    )


def review_overlap(propensity: np.ndarray, clip: float, both_sides: bool = True) -> None:
    """Count the clipped propensities, or warn of extreme ones."""
    margin = np.minimum(propensity, 1 - propensity) if both_sides else propensity
    if clip:
        if len(rows := np.flatnonzero(margin < clip)):
            warn(
                f"Overlap is poor: {len(rows):,} of {len(margin):,} propensities were clipped at {clip:g} (rows "
                f"{listed(rows)}). Clipping trades variance for bias; compare with a smaller `clip`."
            )
    elif np.mean(margin < _THIN) > _THIN or margin.min() < _THIN**2:
        rows = np.flatnonzero(margin < _THIN)
        warn(
            f"Overlap is poor: {len(rows):,} of {len(margin):,} propensities are within {_THIN:g} of certainty (rows "
            f"{listed(rows)}), so the estimate rests on extrapolation or on a few large weights. Restrict the data to "
            "where both arms occur, or pass `clip=`."
        )
