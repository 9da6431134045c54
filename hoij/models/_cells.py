"""The warning for counts that are gathered in a few rows, such as the cells of a table.

hoij's unit is the row. Its standard errors come from the rows' residuals, however many cases each row counts, and a
few rows have hardly any: with a parameter for each, they are all zero.
"""

from typing import Any

import numpy as np

from hoij._errors import warn
from hoij._inputs.matrices import dense
from hoij.models._design import Design

_LEAST_CASES = 4  # In the average row. With fewer, rows are the cases themselves, or the sample is small anyway.
_MOST_CELLS = 300  # More rows are a data set, whose indicator columns are fixed effects.
# Rows beyond the parameters. With 10, a standard error is uncertain by over a fifth; with 20, by over a seventh.
_LEAST_SPARE, _LEAST_SPARE_CELLS = 10, 20
_CELLS_PER_PARAMETER = 4  # With fewer, the sandwich's standard errors are over an eighth too small on average.


def review_cells(design: Design, family: str, counts: np.ndarray, parameters: int, _: Any) -> None:
    """A recipe's `review`. `counts` are each row's trials, or its Poisson count. `parameters` have no penalty."""
    present = design.weight > 0
    rows, counts = int(present.sum()), counts[present]
    if rows > _MOST_CELLS or counts.mean() < _LEAST_CASES or np.any(counts % 1):
        return
    # Poisson counts with a measured regressor may well be single subjects, so they are given the benefit of the doubt.
    is_table = family != "poisson" or _has_only_indicators(design)
    spare = max(_LEAST_SPARE_CELLS, (_CELLS_PER_PARAMETER - 1) * parameters) if is_table else _LEAST_SPARE
    if rows - parameters >= spare:
        return
    remedy = "Pass one row for each trial, as `np.repeat` makes them."
    if family == "poisson":
        remedy = (
            "Split each count at random among 100 rows, by `rng.multinomial(count, [0.01] * 100)`, and add "
            "`log(0.01)` to the offset."
        )
    warn(
        f"These {counts.sum():,.0f} cases are counted in only {rows} rows, for {parameters} parameters. hoij resamples "
        "whole rows, so its standard errors and intervals rest on those few, and can be far too small or large. The "
        f"estimate is right. {remedy}"
    )


def _has_only_indicators(design: Design) -> bool:
    """Whether no column has more than two values."""
    x = dense(design.x)
    return bool(np.all((x == x.min(axis=0)) | (x == x.max(axis=0))))
