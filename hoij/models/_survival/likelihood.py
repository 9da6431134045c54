"""Cox's partial likelihood, by running sums over sorted times.

The n rows are sorted by stratum, and then from the latest time to the earliest. With one stratum and no entry times,
a row's risk set is every row up to the last one that ties with it. These arrays, of shape (n,), are in that order:

    order      each row's position in the user's data
    ends       the position of the last row that ties with it
    ranges     if there are strata or entry times: the positions of the rows in whose risk sets it is
    weight     its sample weight times any frequency
    frequency  if given, how many cases it stands for
    eta        its log hazard, `x @ theta`
    copies     its weight w in the refit
    mass       `copies` times `weight`
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij.models._special import mean_log_falling

# The cap on how far a dropped row's log hazard exceeds the largest in its risk set. It keeps the hazard finite in
# float32.
_MOST_EXCESS = 30.0


def objective(total: Any, penalty: Any, theta: Array, w: Array, data: Any) -> Array:
    return total(data, theta @ data["x"].T, w) + penalty(theta)


def padded(data: dict[str, Any], n: int) -> dict[str, Any]:
    """`data`, padded to n rows with rows that are censored before every other, and so are in no risk set."""
    added = np.arange(len(data["order"]), n)

    def with_zeros(column: np.ndarray) -> np.ndarray:
        return np.concatenate([column, np.zeros((len(added), *column.shape[1:]), column.dtype)])

    longer: dict[str, Any] = {key: np.append(data[key], added) for key in ("order", "ends")}
    if (ranges := data.get("ranges")) is not None:
        longer["ranges"] = ranges._replace(first=with_zeros(ranges.first), length=with_zeros(ranges.length))
    return longer | {key: with_zeros(data[key]) for key in data.keys() - longer.keys()}


def total(risks: Any, tie_correction: Any, data: Any, eta: Array, w: Array) -> Array:
    """The negative log partial likelihood: Breslow's, plus any `tie_correction`.

    `risks` is `plain_risks` or `rescaled_risks`. The log hazards `eta` are sorted as the data are, and the weights `w`
    are in the user's order.
    """
    copies = w[data["order"]]
    mass = copies * data["weight"]
    eta, hazard, at_risk = risks(eta, mass, data)
    return log_risks(tie_correction, data, hazard, copies, at_risk) - (mass * data["event"]) @ eta


def log_risks(tie_correction: Any, data: Any, hazard: Array, copies: Array, at_risk: Array) -> Array:
    """The part of `total` that depends on the risk sets. Its gradient in `at_risk` is the baseline hazard's steps."""
    mass = copies * data["weight"]
    failures = mass * data["event"]
    at_risk = jnp.where((at_risk == 0) & (failures == 0), 1, at_risk)  # Every row at risk has been dropped.
    breslow = failures @ jnp.log(at_risk)
    return breslow if tie_correction is None else breslow + tie_correction(at_risk, hazard, mass, copies, data)


def plain_risks(eta: Array, mass: Array, data: Any) -> tuple[Array, Array, Array]:
    """Each row's log hazard, its weighted hazard, and the sum of the weighted hazards in its risk set."""
    hazard = mass * jnp.exp(eta)
    if "ranges" in data:
        return eta, hazard, data["ranges"].spread(hazard, len(hazard))
    return eta, hazard, jnp.cumsum(hazard)[data["ends"]]


def rescaled_risks(eta: Array, mass: Array, data: Any) -> tuple[Array, Array, Array]:
    """`plain_risks`, in units of the largest hazard in each row's risk set, so that no sum overflows or vanishes.

    The likelihood does not depend on those units, so they have no derivative. The sum takes one row at a time, which
    is slower. It needs nested risk sets, and so data with no "ranges".
    """
    fixed, ends = jax.lax.stop_gradient(eta), data["ends"]
    log_unit = jax.lax.cummax(jnp.where(mass == 0, fixed.min(), fixed))[ends]
    eta = eta - log_unit
    hazard = mass * jnp.exp(jnp.where(eta > _MOST_EXCESS, _MOST_EXCESS, eta))

    def add(at_risk: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        change_of_unit, own = row
        at_risk = at_risk * change_of_unit + own
        return at_risk, at_risk

    changes = jnp.exp(-jnp.diff(log_unit, prepend=log_unit[:1]))
    return eta, hazard, jax.lax.scan(add, jnp.zeros_like(hazard[0]), (changes, hazard))[1][ends]


def efron(at_risk: Array, hazard: Array, mass: Array, copies: Array, data: Any) -> Array:
    """What Efron's rule adds to Breslow's.

    The number of tied events counts whole copies. So near unit weights it is fixed, as in the usual weighted likelihood
    and its sandwich.
    """
    copies = jnp.where(mass == 0, 0, jnp.maximum(jnp.round(copies * data.get("frequency", 1)), 1))
    # Sums over each set of tied events, at the position of its last row.
    failing, mass, count = (
        jax.ops.segment_sum(data["event"] * values, data["ends"], len(values), indices_are_sorted=True)
        for values in (hazard, mass, copies)
    )
    return mass @ efron_term(at_risk, failing, jax.lax.stop_gradient(jnp.maximum(count, 1)))


def efron_term(at_risk: Array, failing: Array, count: Array) -> Array:
    """The mean of log(1 - failing k / (at_risk count)) over k < count, for ties whose hazards sum to `failing`."""
    return mean_log_falling(jnp.where(count > 1, failing / at_risk, 0) / count, count)
