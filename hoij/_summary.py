"""The table of estimates, intervals and p-values that a fit, a jackknife and a bootstrap each give."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import special

from hoij._display import Result
from hoij._errors import InputError, check_between, listed, warn


@dataclass(frozen=True, eq=False, repr=False)
class Summary(Result):
    """The result of `summary` on a `Fit`, a `Jackknife` or a `Bootstrap`. `to_frame` gives it as a data frame.

    Attributes
    ----------
    name : tuple of str
    estimate, standard_error, low, high, p_value : ndarray
        An entry for each name. The p-value is two-sided, for a true value of zero before any exponentiation.
    """

    name: tuple[str, ...]
    estimate: np.ndarray
    standard_error: np.ndarray
    low: np.ndarray
    high: np.ndarray
    p_value: np.ndarray
    _heading: str
    _remarks: tuple[str, ...] = ()

    def _exponentiated(self, wanted: bool) -> "Summary":
        """The table with the exponentials of its estimates and limits, if that is `wanted`."""
        if not isinstance(wanted, bool | np.bool_):
            raise InputError(f"`exponentiate` is {wanted!r}. Pass True or False.")
        if not wanted:
            return self
        with np.errstate(over="ignore"):
            estimate, low, high = np.exp([self.estimate, self.low, self.high])
        remark = "Estimates and limits are exponentiated. Standard errors are those of the logarithm."
        return replace(self, estimate=estimate, low=low, high=high, _remarks=(remark, *self._remarks))

    def _title(self) -> str:
        return self._heading

    def _columns(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ("name", "estimate", "standard_error", "low", "high", "p_value")}

    def _notes(self) -> Sequence[str]:
        return self._remarks


def wald_summary(
    table: dict[str, Any], confidence_level: float, source: str, remarks: Sequence[str], df: int | None = None
) -> Summary:
    """The summary of a `table` with "name", "estimate" and "standard_error", by the normal distribution or Student's t.

    `source` says what the standard errors are, for the heading. `df` is the degrees of freedom of the t.
    """
    level = check_between("confidence_level", confidence_level, 0, 1)
    estimate, se = np.array(table["estimate"]), np.array(table["standard_error"])
    with np.errstate(all="ignore"):
        ratio = -np.abs(estimate) / se
    if df is None:
        multiple, tail, kind = special.ndtri((1 + level) / 2), special.ndtr(ratio), "normal"
    else:
        multiple, tail, kind = special.stdtrit(df, (1 + level) / 2), special.stdtr(df, ratio), f"t({df:,})"
    heading = f"{100 * level:g}% {kind} intervals from {source} standard errors"
    low, high = estimate - multiple * se, estimate + multiple * se
    return Summary(tuple(table["name"]), estimate, se, low, high, 2 * tail, heading, tuple(remarks))


def warn_of_bounds(names: Sequence[str], where: str) -> None:
    """Warn that confidence intervals are unreliable, if any entries are at a bound. `where` says in which fits."""
    if names:
        warn(
            f"In {where}, {listed(names)} {'is' if len(names) == 1 else 'are'} at a bound. Resampling is not "
            "consistent at or very near a bound, so intervals for what depends on it do not have their stated "
            "coverage. A percentile interval keeps within the bounds, and the column `at_bound` of `bootstrap(fit)` "
            "counts the refits."
        )


def warn_of_zeros(zeros: int) -> None:
    """Warn that confidence intervals are unreliable, if an L1 penalty holds any coefficients at zero."""
    if zeros:
        warn(
            f"The L1 penalty holds {zeros:,} coefficients at zero. Resampling is not consistent there, and the penalty "
            "biases the others, so these intervals do not have their stated coverage. To judge a coefficient, read "
            "its selection frequency: the column `selected` of `bootstrap(fit).to_frame()`."
        )
