"""`models.cox`: reading its arguments, and making its problem. The mathematics is in `_survival`."""

from typing import Any, Literal, TypeAlias, get_args

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import InputError, check_choice
from hoij._inputs.columns import Column
from hoij._inputs.encoding import plain_labels
from hoij._inputs.matrices import Matrix, centred_rows, dense, is_sparse, scaled
from hoij._inputs.penalties import is_penalised
from hoij._problem.problem import Problem
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import Sparse
from hoij._problem.structure import Structure
from hoij._types import ColumnLike, Numbers, TableLike
from hoij.models._design import Design, ridge
from hoij.models._formulas.regression import Regression
from hoij.models._survival import likelihood
from hoij.models._survival.curves import Baseline
from hoij.models._survival.dropped import PartialLikelihood
from hoij.models._survival.risk_sets import risk_sets
from hoij.models._wide import needs_sparse

Ties: TypeAlias = Literal["breslow", "efron"]

# A value is far out beyond this multiple of its column's median distance from the centre. The fifth derivative of a log
# risk overflows once the log hazard passes 140, so a nearer row is safe up to a hazard ratio of 100 for each median
# distance. `_mean_row` uses the same multiple of the interquartile range.
_FAR_OUT = 30


@Regression
def cox(
    X: TableLike,
    time: ColumnLike,
    event: ColumnLike,
    *,
    ties: Ties = "breslow",
    l1: Numbers = 0.0,
    l2: Numbers = 0.0,
    sample_weight: ColumnLike = None,
    entry: ColumnLike = None,
    strata: ColumnLike = None,
    frequency: ColumnLike = None,
) -> Problem:
    """Cox regression for right-censored times. theta holds the log hazard ratios, with no intercept.

    Cross-validation reports Verweij and van Houwelingen's partial likelihood, and predicts the hazard relative to that
    of the mean row. `Fit.survival` gives curves.

    Parameters
    ----------
    time : array of shape (n,)
        Times that agree to nine digits are tied.
    event : array of shape (n,)
        1 where the event was seen, and 0 where the time is censored.
    ties : {"breslow", "efron"}
        Under either, a whole-number weight acts exactly as that many copies of the row.
    entry : array of shape (n,), optional
        A row is at risk only after this time. Use it for late entry, or for a subject with a row for each period.
    strata : array of shape (n,), optional
        Labels of strata, each of which has its own baseline hazard.
    X, l1, l2, sample_weight, frequency
        As for `glm`. It takes `l1` to allow any number of columns.
    """
    check_choice("ties", ties, get_args(Ties))
    selects = is_penalised(l1=l1)
    columns = {"time": time, "event": event, "entry": entry, "strata": strata}
    # The baseline hazard acts as the intercept.
    design = Design.of(X, True, sample_weight, frequency=frequency, takes_sparse=True, any_width=selects, **columns)
    x, names = design.x[:, 1:], design.names[1:]
    rule = "it must be 1 for an event and 0 for a censored time"
    observed = {"time": design.column(time, "time")}
    observed["event"] = design.column(event, "event", lambda event: (event == 0) | (event == 1), rule)
    if not design.weight @ observed["event"] or not names:
        raise InputError("A Cox model needs at least one event and one column of `X`. Check how `event` is coded.")
    if entry is not None:
        observed["entry"] = design.column(entry, "entry")
    codes, levels = np.zeros(design.n, int), None
    if strata is not None:
        codes, levels = Column.of(strata, "strata", design.n).labels(design.present, as_declared=False)
        codes = np.maximum(codes, 0)  # An absent row may have no stratum.
    baseline = _baseline(design, observed, codes, None if levels is None else plain_labels(levels), ties)
    stored: dict[str, Any] = observed | ({} if levels is None else {"strata": levels[codes]})
    stored |= {"l1": design.stored(l1, "l1")} if selects else {}
    call = design.call("cox", ties=ties, l2=design.stored(l2), **stored)
    l1, l2 = design.strengths(l1, "l1")[1:], design.strengths(l2)[1:]
    structure = _structure(baseline, l1, l2, by_active_sets=(by_active_sets := needs_sparse(design, l1)))
    # Each refit has its own theta, so hazards relative to a far origin would differ mostly by their refits.
    origin = _mean_row(x if design.present is None else x[design.present])
    hazard = Partial(_hazard, np.zeros(1) if by_active_sets else origin)  # With `Sparse`, `design_origin` does this.
    observed |= {} if levels is None else {"stratum": codes}
    scoring = Scoring(
        {"x": x}, observed, hazard, name="partial likelihood loss", by_difference=True, design_origin=origin
    )
    recipe = design.predicting("log", intercept=False, numeric=False) | {"dispersion": "fixed", "baseline": baseline}
    if levels is not None:
        recipe["advice"] = "Each column must vary within some stratum, and must not sort its events first."
    return design.problem(structure, scoring, call=call, start=np.zeros(len(names)), names=names, **recipe)


def _baseline(design: Design, observed: dict[str, np.ndarray], codes: np.ndarray, levels: Any, ties: str) -> Baseline:
    """The sorted data. The regressors are centred within each stratum, which changes no estimate."""
    x = design.x[:, 1:]
    data = risk_sets(observed["time"], observed.get("entry"), codes, design.weight > 0)
    order = data["order"]
    data |= {"event": observed["event"][order], "weight": design.weight[order]}
    if design.frequency is not None:
        data["frequency"] = design.frequency[order]
    if is_sparse(x):
        centred, means = centred_rows(x.T)
        x, centres = centred.T, np.broadcast_to(means, (codes.max() + 1, x.shape[1]))
    else:
        centres = np.median(x, axis=0)[None] if levels is None else _lower_medians(x, codes)
        x = x - centres[codes]
    tie_correction = Partial(likelihood.efron) if ties == "efron" else None
    return Baseline(data, tie_correction, x[order], centres, observed["time"][order], codes[order], levels)


def _lower_medians(x: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Each column's middle value in each stratum, of shape (strata, p)."""
    sizes = np.bincount(codes)
    middles = np.cumsum(sizes) - 1 - sizes // 2
    return np.column_stack([column[np.lexsort((column, codes))[middles]] for column in x.T])


def _structure(baseline: Baseline, l1: np.ndarray, l2: np.ndarray, *, by_active_sets: bool) -> Sparse | Structure:
    data, x, n = baseline.data, baseline.x, len(baseline.time)
    rescales = "ranges" not in data and _has_far_rows(x)
    risks = Partial(likelihood.rescaled_risks if rescales else likelihood.plain_risks)
    total = Partial(likelihood.total, risks, baseline.tie_correction)
    if by_active_sets:
        return Sparse.of_design(x, total=Partial(total, data), n=n, l1=l1, l2=l2, convex=True, linear_in_w=False)
    return PartialLikelihood(
        function=Partial(likelihood.objective, total, ridge(l2)),
        rows=data | {"x": x},
        present=np.ones(n),
        size=len(l2),
        minimises=True,
        convex=True,
        linear_in_w=False,
        multilinear=False,
        pad=likelihood.padded,
        efron=baseline.tie_correction is not None,
    )


def _has_far_rows(x: Matrix) -> bool:
    """Whether some column of the centred design has a value over `_FAR_OUT` times the median of those not zero."""
    sizes = abs(x)
    largest = dense(sizes.max(axis=0)).ravel()
    shares = scaled(sizes, 1 / np.where(largest > 0, largest, 1))
    return bool(np.any(2 * (shares > 1 / _FAR_OUT).sum(axis=0) < (shares > 0).sum(axis=0)))


def _mean_row(x: Matrix) -> np.ndarray:
    """Each column's mean. In a dense column it leaves out wild values, which would drag it away from the rest."""
    if is_sparse(x):
        return x.mean(axis=0)
    low, middle, high = np.quantile(x, [0.25, 0.5, 0.75], axis=0)
    return x.mean(axis=0, where=(np.abs(x - middle) <= _FAR_OUT * (high - low)) | (low == high))


def _hazard(origin: Array, theta: Array, row: Any) -> Array:
    """A row's hazard relative to that of the row `origin`."""
    return jnp.exp((row["x"] - origin) @ theta)
