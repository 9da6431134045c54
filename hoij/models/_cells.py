"""The warning for counts that are gathered in a few rows, such as the cells of a table.

Unless it has a `frequency`, a row is one observation. Standard errors then come from the rows' residuals, however many
cases each row counts, and a few rows have hardly any: with a parameter for each, they are all zero.
"""

from typing import Any

import numpy as np

from hoij._errors import warn
from hoij._inputs.matrices import dense
from hoij.models._design import Design

# The least mean count of a row for a warning. With fewer cases, rows are the cases themselves, or the sample is small
# anyway.
_LEAST_CASES = 4
_MOST_CELLS = 300  # The most rows for a warning. More rows are a data set, whose indicator columns are fixed effects.
# The residual degrees of freedom (rows less parameters) that need no warning, for rows that may be single subjects and
# for the cells of a table. With 10, a standard error is uncertain by over a fifth; with 20, by over a seventh.
_LEAST_DF, _LEAST_TABLE_DF = 10, 20
# With fewer cells for each parameter, the sandwich's standard errors are over an eighth too small on average.
_CELLS_PER_PARAMETER = 4


def review_cells(design: Design, family: str, counts: np.ndarray, parameters: int, _: Any) -> None:
    """Warn if many cases are counted in few rows. This is a recipe's `review`, whose last argument is the fit.

    `counts`, of shape (n,), holds each row's trials or its Poisson count. `parameters` is the number of parameters that
    have no penalty.
    """
    present = design.weight > 0
    rows, counts = design.cases, counts[present]
    if rows > _MOST_CELLS or counts.mean() < _LEAST_CASES or np.any(counts % 1):
        return
    # Poisson counts with a measured regressor may well be single subjects, so they are given the benefit of the doubt.
    is_table = family != "poisson" or _has_only_indicators(design)
    least_df = max(_LEAST_TABLE_DF, (_CELLS_PER_PARAMETER - 1) * parameters) if is_table else _LEAST_DF
    if rows - parameters >= least_df:
        return
    remedy = "Pass the counts as `frequency=`, and not as weights."
    if family == "binomial":
        remedy = "Pass the successes and the failures as two columns of `y`, with `frequency=True`."
    if family == "poisson":
        remedy = (
            "If the table classifies cases by an outcome, model that outcome, with the counts as `frequency=`. For "
            "rates, split each count at random among 100 rows, by `rng.multinomial(count, [0.01] * 100)`, and add "
            "`log(0.01)` to the offset."
        )
    total = counts.sum() if design.frequency is None else counts @ design.frequency[present]
    warn(
        f"These {total:,.0f} cases are counted in only {rows} rows, for {parameters} parameters. hoij resamples "
        "whole rows, so its standard errors and intervals rest on those few, and can be far too small or large. The "
        f"estimate is right. {remedy}"
    )


def _has_only_indicators(design: Design) -> bool:
    """Whether no column has more than two values."""
    x = dense(design.x)
    return bool(np.all((x == x.min(axis=0)) | (x == x.max(axis=0))))
