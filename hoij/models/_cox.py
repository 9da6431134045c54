"""Cox's proportional hazards model, by cumulative sums over sorted times.

The n rows are sorted from the latest time to the earliest, so a row's risk set is every row up to the last one that
ties with it. These arrays, of shape (n,), are in that order:

    order    each row's position in the user's data
    ends     the position of the last row that ties with it
    eta      its log hazard, `x @ theta`
    copies   its weight w in the refit
    mass     that weight times its sample weight
"""

from typing import Any, Literal, TypeAlias, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import InputError, check_choice
from hoij._inputs.arrays import join
from hoij._inputs.matrices import Matrix, centred_rows, dense, is_sparse, scaled
from hoij._inputs.penalties import is_penalised
from hoij._problem.problem import Problem
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import Sparse
from hoij._problem.structure import Opaque
from hoij._types import ColumnLike, Numbers, TableLike
from hoij.models._design import Design, ridge
from hoij.models._formulas.regression import Regression
from hoij.models._special import mean_log_falling
from hoij.models._wide import needs_sparse

Ties: TypeAlias = Literal["breslow", "efron"]

# Two times are tied if they differ by less than this share of both their size and the range of all times. So much is
# the rounding of a subtraction, such as of dates a million times as large. Distinct times are this close too seldom
# for a tie to move the estimate.
_SAME_TIME = 1e-9
# A value is far out beyond this multiple of its column's median distance from the centre. The fifth derivative of a log
# risk overflows once the log hazard passes 140, so a nearer row is safe up to a hazard ratio of 100 for each median
# distance. `_mean_row` uses the same multiple of the interquartile range.
_FAR_OUT = 30
# The cap on how far a dropped row's log hazard exceeds the largest in its risk set. It keeps the hazard finite in
# float32.
_MOST_EXCESS = 30.0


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
) -> Problem:
    """Cox regression for right-censored times. theta holds the log hazard ratios, with no intercept.

    `event` is 1 where the event was seen and 0 where the time is censored. `ties` is "breslow" or "efron"; under
    either, a whole-number weight acts exactly as that many copies of the row. Times that agree to nine digits are tied.
    Cross-validation reports Verweij and van Houwelingen's partial likelihood, and predicts the hazard relative to that
    of the mean row. The other arguments are those of `glm`; it takes `l1` to allow any number of columns.
    """
    check_choice("ties", ties, get_args(Ties))
    selects = is_penalised(l1=l1)
    # The baseline hazard acts as the intercept.
    design = Design.of(X, True, sample_weight, takes_sparse=True, any_width=selects, time=time, event=event)
    x, names = design.x[:, 1:], design.names[1:]
    time = design.column(time, "time")
    rule = "it must be 1 for an event and 0 for a censored time"
    event = design.column(event, "event", lambda event: (event == 0) | (event == 1), rule)
    if not design.weight @ event or not names:
        raise InputError("A Cox model needs at least one event and one column of `X`. Check how `event` is coded.")
    order = np.argsort(-time, kind="stable")
    data = {"order": order, "ends": _ends_of_ties(time[order]), "event": event[order], "weight": design.weight[order]}
    sorted_x = (centred_rows(x.T)[0].T if is_sparse(x) else x - np.median(x, axis=0))[order]
    selecting = {"l1": design.stored(l1, "l1")} if selects else {}
    call = design.call("cox", time=time, event=event, ties=ties, l2=design.stored(l2), **selecting)
    l1, l2 = design.strengths(l1, "l1")[1:], design.strengths(l2)[1:]
    risks = _rescaled_risks if _has_far_rows(sorted_x) else _risks
    total = Partial(_total, Partial(risks), Partial(_efron) if ties == "efron" else None)
    structure: Sparse | Opaque
    if by_active_sets := needs_sparse(design, l1):
        total = Partial(total, data)
        structure = Sparse.of_design(sorted_x, total=total, n=design.n, l1=l1, l2=l2, convex=True, linear_in_w=False)
    else:
        structure = Opaque(
            function=Partial(_objective, total, ridge(l2)),
            rows=data | {"x": sorted_x},
            present=np.ones(design.n),
            size=len(names),
            minimises=True,
            convex=True,
            linear_in_w=False,
            multilinear=False,
            pad=_padded,
        )
    # Each refit has its own theta, so hazards relative to a far origin would differ mostly by their refits.
    origin = _mean_row(x if design.present is None else x[design.present])
    hazard = Partial(_hazard, np.zeros(1) if by_active_sets else origin)  # With `Sparse`, `design_origin` does this.
    times = {"time": time, "event": event}
    scoring = Scoring({"x": x}, times, hazard, name="partial likelihood loss", by_difference=True, design_origin=origin)
    predicting = design.predicting("log", intercept=False, numeric=False) | {"dispersion": "fixed"}
    return design.problem(structure, scoring, call=call, start=np.zeros(len(names)), names=names, **predicting)


def _ends_of_ties(time: np.ndarray) -> np.ndarray:
    """For times in falling order: the position of the last time that ties with each, up to rounding."""
    size = np.abs(time[1:])
    rounding = np.maximum(_SAME_TIME * np.minimum(size, np.ptp(time)), 4 * np.spacing(size))
    last = np.flatnonzero(np.append(-np.diff(time) > rounding, True))
    return last[np.searchsorted(last, np.arange(len(time)))]


def _has_far_rows(x: Matrix) -> bool:
    """Whether some column of the centred design has a value over `_FAR_OUT` times the median of those not zero."""
    sizes = abs(x)
    largest = dense(sizes.max(axis=0)).ravel()
    shares = scaled(sizes, 1 / np.where(largest > 0, largest, 1))
    return bool(np.any(2 * (shares > 1 / _FAR_OUT).sum(axis=0) < (shares > 0).sum(axis=0)))


def _padded(data: dict[str, np.ndarray], n: int) -> dict[str, np.ndarray]:
    """`data`, padded to n rows with rows that are censored before every other, and so are in no risk set."""
    added = np.arange(len(data["order"]), n)
    zeros = {key: np.zeros((len(added), *data[key].shape[1:])) for key in ("x", "event", "weight")}
    return join([data, {"order": added, "ends": added, **zeros}])


def _mean_row(x: Matrix) -> np.ndarray:
    """Each column's mean. In a dense column it leaves out wild values, which would drag it away from the rest."""
    if is_sparse(x):
        return x.mean(axis=0)
    low, middle, high = np.quantile(x, [0.25, 0.5, 0.75], axis=0)
    return x.mean(axis=0, where=(np.abs(x - middle) <= _FAR_OUT * (high - low)) | (low == high))


def _hazard(origin: Array, theta: Array, row: Any) -> Array:
    """A row's hazard relative to that of the row `origin`."""
    return jnp.exp((row["x"] - origin) @ theta)


def _objective(total: Any, penalty: Any, theta: Array, w: Array, data: Any) -> Array:
    return total(data, theta @ data["x"].T, w) + penalty(theta)


def _total(risks: Any, tie_correction: Any, data: Any, eta: Array, w: Array) -> Array:
    """The negative log partial likelihood: Breslow's, plus any `tie_correction`.

    `risks` is `_risks` or `_rescaled_risks`. The log hazards `eta` are sorted as the data are, and the weights `w` are
    in the user's order.
    """
    copies = w[data["order"]]
    mass = copies * data["weight"]
    eta, hazard, at_risk = risks(eta, mass, data["ends"])
    failures = mass * data["event"]
    at_risk = jnp.where((at_risk == 0) & (failures == 0), 1, at_risk)  # Every row at risk has been dropped.
    total = failures @ (jnp.log(at_risk) - eta)
    return total if tie_correction is None else total + tie_correction(at_risk, hazard, mass, copies, data)


def _risks(eta: Array, mass: Array, ends: Array) -> tuple[Array, Array, Array]:
    """Each row's log hazard, its weighted hazard, and the sum of the weighted hazards in its risk set."""
    hazard = mass * jnp.exp(eta)
    return eta, hazard, jnp.cumsum(hazard)[ends]


def _rescaled_risks(eta: Array, mass: Array, ends: Array) -> tuple[Array, Array, Array]:
    """`_risks`, in units of the largest hazard in each row's risk set, so that no sum overflows or vanishes.

    The likelihood does not depend on those units, so they have no derivative. The sum takes one row at a time, which
    is slower than `_risks`.
    """
    fixed = jax.lax.stop_gradient(eta)
    log_unit = jax.lax.cummax(jnp.where(mass == 0, fixed.min(), fixed))[ends]
    eta = eta - log_unit
    hazard = mass * jnp.exp(jnp.where(eta > _MOST_EXCESS, _MOST_EXCESS, eta))

    def add(at_risk: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        change_of_unit, own = row
        at_risk = at_risk * change_of_unit + own
        return at_risk, at_risk

    changes = jnp.exp(-jnp.diff(log_unit, prepend=log_unit[:1]))
    return eta, hazard, jax.lax.scan(add, jnp.zeros_like(hazard[0]), (changes, hazard))[1][ends]


def _efron(at_risk: Array, hazard: Array, mass: Array, copies: Array, data: Any) -> Array:
    """What Efron's rule adds to Breslow's.

    Each of d tied events, whose hazards sum to D, gets the mean of log(1 - D k / (at_risk d)) over k < d.
    d counts whole copies. So near unit weights it is fixed, as in the usual weighted likelihood and its sandwich.
    """
    copies = jnp.where(mass == 0, 0, jnp.maximum(jnp.round(copies), 1))
    # Sums over each set of tied events, at the position of its last row.
    failing, mass, d = (
        jax.ops.segment_sum(data["event"] * values, data["ends"], len(values), indices_are_sorted=True)
        for values in (hazard, mass, copies)
    )
    d = jax.lax.stop_gradient(jnp.maximum(d, 1))
    return mass @ mean_log_falling(jnp.where(d > 1, failing / at_risk, 0) / d, d)
