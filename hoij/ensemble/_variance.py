"""The variance of an ensemble's mean, and whether there are enough base estimates to trust it.

There are B base estimates, each from a resample of the same n rows. `_estimators.py` has the estimators, and equation
numbers refer to Peng, Mentch and Stefanski (2021).
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from hoij._display import Result
from hoij._errors import InputError, check_choice, warn
from hoij._inference.intervals import Interval, normal_interval
from hoij._inputs.arrays import check_finite, floats
from hoij._types import Numbers
from hoij.ensemble._estimators import Estimator, Method, Resamples

_TOLERATED_NOISE = 0.5  # The most Monte Carlo error of a `reliable` result, as a share of the estimated variance.


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleVariance(Result):
    """The result of `variance` and `forest_variance`. Arrays are shaped like one base estimate.

    Attributes
    ----------
    estimate : ndarray
        The mean of the base estimates.
    variance : ndarray
        Its sampling variance with infinitely many resamples. Never negative.
    raw : ndarray
        The same before negative values, which bias corrections can give, are set to zero.
    reliable : bool
        Whether Monte Carlo error is typically under half of the variance.
    resamples_needed : int
        Roughly how many trees, or resamples, would make it so.
    method : str
    """

    estimate: np.ndarray
    variance: np.ndarray
    raw: np.ndarray
    reliable: np.bool_
    resamples_needed: int
    method: str
    _finite_ensemble: np.ndarray  # The variance that averaging only B base estimates adds (Eq. 21).
    _count: int  # B

    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """Normal `(low, high)` limits for the ensemble's expected value. They do not allow for its bias."""
        return normal_interval(self.estimate, np.sqrt(self.variance + self._finite_ensemble), confidence_level)

    def _title(self) -> str:
        return f"Variance of an ensemble of {self._count:,}, by {self.method}"

    def _columns(self) -> dict[str, Any]:
        entries = [", ".join(map(str, index)) for index in np.ndindex(np.shape(self.estimate))]
        return {"entry": entries} | {name: np.ravel(getattr(self, name)) for name in ("estimate", "variance", "raw")}

    def _notes(self) -> Sequence[str]:
        note = f"Not reliable: about {self.resamples_needed:,} trees or resamples are needed."
        return [] if self.reliable else [note]


def variance(estimates: Numbers, counts: Numbers, *, method: Method | None = None) -> EnsembleVariance:
    """The sampling variance of the mean of base estimates, each computed on a resample of the same n rows.

    Parameters
    ----------
    estimates : array of shape (B, ...)
    counts : array of shape (B, n)
        How often each row is in each resample.
    method : str, optional
        In the numbering of Peng, Mentch and Stefanski (2021): "ij", "jackknife" and "ols" (Eq. 23); "ij_mc" and
        "ij_whe", which remove the Monte Carlo bias (Eqs. 26 and 27). For subsamples without replacement: "ij_u"
        (Theorem 3); "pseudo_ij", with its finite-sample factor (Eqs. 51 to 53); "pseudo_ij_mc", also corrected by
        Eq. 26; and "pseudo_ij_2", the second-order term alone (Eq. 107). The default is "ij_mc", or "pseudo_ij_mc"
        for subsamples.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> x, counts = rng.normal(size=50), rng.multinomial(50, np.full(50, 1 / 50), size=5000)
    >>> result = hoij.ensemble.variance(counts @ x / 50, counts)
    >>> bool(np.isclose(result.variance, x.var() / 50, rtol=0.1))
    True
    """
    estimates, counts = floats(estimates, "estimates"), floats(counts, "counts")
    if counts.ndim != 2 or estimates.shape[:1] != counts.shape[:1] or not estimates.size:
        raise InputError(
            f"`estimates` has shape {estimates.shape} and `counts` has shape {counts.shape}. Pass (B, ...) and (B, n)."
        )
    check_finite(estimates, "estimates")
    check_finite(counts, "counts")
    if counts.min() < 0:
        raise InputError("`counts` has negative values. Pass how often each row is in each resample.")
    return summarise([estimates.reshape(len(counts), -1)], estimates.shape[1:], counts, method)


def summarise(
    batches: Iterable[np.ndarray], shape: tuple[int, ...], counts: np.ndarray, method: Method | None
) -> EnsembleVariance:
    """The result for base estimates that come in batches of shape (B, outputs), given `counts` of shape (B, n).

    The outputs of all the batches together fill `shape`, one axis of which may be -1.
    """
    if len(counts) < 3 or np.all(counts == counts[0]):
        raise InputError(
            "The variance comes from how base estimates differ between resamples, and there are fewer than three, or "
            "all hold the same rows. Use more, drawn with `bootstrap=True` or `max_samples` below one."
        )
    resamples, B = Resamples(counts), len(counts)
    if method is None:
        method = "pseudo_ij_mc" if resamples.subsampled else "ij_mc"
    check_choice("method", method, get_args(Method))
    estimator = resamples.estimator(method)
    parts = []
    for batch in batches:
        mean = batch.mean(axis=0)
        parts.append((mean, estimator.form(batch - mean), batch.var(axis=0, ddof=1)))
    mean, form, spread = map(np.concatenate, zip(*parts, strict=True))
    needed = _resamples_needed(estimator, form, spread, B)
    if needed > B:
        warn(
            f"With {B:,} trees or resamples, Monte Carlo error is comparable to the variance itself, so `reliable` is "
            f"false. Use about {needed:,}{'' if estimator.corrected else ', or a method that corrects the bias'}."
        )
    raw = estimator.factor * form
    mean, clipped, raw, finite = (a.reshape(shape)[()] for a in (mean, np.maximum(raw, 0), raw, spread / B))
    return EnsembleVariance(mean, clipped, raw, np.bool_(needed <= B), needed, method, finite, B)


def _resamples_needed(estimator: Estimator, form: np.ndarray, spread: np.ndarray, B: int) -> int:
    """About how many resamples bring the Monte Carlo error down to `_TOLERATED_NOISE` times the variance.

    `form` holds the estimator's quadratic form for each output, and `spread` the variance of the base estimates. Let T
    and T2 be `estimator.spreads`. Divided by `spread`, the form has a signal r, a bias T / B unless it is corrected,
    and noise of sqrt(2 T2) / B + 2 sqrt(r T2 / (T B)).
    """
    total, squares = estimator.spreads
    varies = spread > 0
    if not varies.any():
        return B
    signal = np.mean(form[varies] / spread[varies]) - (0 if estimator.corrected else total / B)
    linear, noise = squares / total, math.sqrt(2 * squares)  # A linear statistic has the most signal possible.
    least = min(noise / B / 4, 0.05 * linear)

    def enough(signal: float) -> float:
        """The B at which bias and noise are the tolerated share of this signal, by a quadratic in sqrt(B)."""
        signal = np.clip(signal, least, linear)
        first, second = (noise + (0 if estimator.corrected else total)) / signal, 2 * math.sqrt(linear / signal)
        return ((second + math.sqrt(second**2 + 4 * _TOLERATED_NOISE * first)) / (2 * _TOLERATED_NOISE)) ** 2

    if enough(signal) <= B:
        return math.ceil(enough(signal))
    needed = enough(signal - noise / B)  # The signal itself is uncertain, so err towards more.
    # Round up to two significant digits.
    step = 10 ** max(int(math.log10(needed)) - 1, 0)
    return step * math.ceil(needed / step)
