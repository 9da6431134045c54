"""Ordinal regression: a latent variable with the mean `x @ beta`, which K - 1 cut points divide into K classes."""

from itertools import pairwise
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import special

from hoij._errors import InputError, check_choice, listed
from hoij._inputs.columns import Column
from hoij._inputs.limits import check_parameters
from hoij._problem.problem import Problem, own_likelihood
from hoij._problem.recipe import Scoring
from hoij._types import ColumnLike, Numbers, PyTree, TableLike
from hoij.models._cells import review_cells
from hoij.models._design import Design, linear_prediction, ridge, summed
from hoij.models._formulas.regression import Regression
from hoij.models._special import log_ndtr, softplus

OrdinalLink: TypeAlias = Literal["logit", "probit"]


def _log_expit(x: Array) -> Array:
    return -softplus(-x)


# For each link: the logarithm of the latent distribution function, and its quantile function.
_LINKS = {"logit": (_log_expit, special.logit), "probit": (log_ndtr, special.ndtri)}


@Regression
def ordinal(
    X: TableLike,
    y: ColumnLike,
    *,
    link: OrdinalLink = "logit",
    l2: Numbers = 0.0,
    offset: ColumnLike = None,
    sample_weight: ColumnLike = None,
    frequency: ColumnLike = None,
) -> Problem:
    """Proportional-odds regression, or with `link="probit"` the ordered probit.

    `y` holds numbers, or categories in their declared order. The chance of class k or a lower one is the inverse link
    of `cut[k] - x @ beta`. theta is beta and then the cut points, as in R's `polr`, and there is no intercept.
    Predictions are the probabilities of all classes. A refit that loses a whole class has no estimate, so merge rare
    classes. The other arguments are those of `glm`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.models.ordinal([0, 0, 0, 1, 1, 1], [1, 2, 3] * 2, frequency=[2, 1, 1, 1, 1, 2]))
    >>> fit.names, fit.predict([0, 1]).round(2)
    (('x0', '1|2', '2|3'), array([[0.5 , 0.25, 0.25],
           [0.25, 0.25, 0.5 ]]))
    """
    check_choice("link", link, _LINKS)
    design = Design.of(X, True, sample_weight, frequency=frequency, y=y, offset=offset)  # The cuts act as intercepts.
    codes, classes = _classes(Column.of(y, "y", design.n), design)
    names = (*design.names[1:], *(f"{low}|{high}" for low, high in pairwise(classes)))
    check_parameters(len(names), f"`y` has {len(classes):,} classes", "Merge classes, or use `models.glm`")
    rows = {"x": design.x[:, 1:], "y": codes, "offset": design.offset(offset), "weight": design.weight}
    log_cdf, quantile = Partial(_LINKS[link][0]), _LINKS[link][1]
    cuts = quantile(np.cumsum(np.bincount(codes, design.weight))[:-1] / design.weight.sum())
    loss, penalty = Partial(_log_loss, log_cdf), ridge(design.strengths(l2)[1:])
    shape: dict[str, Any] = {"intercept": False, "numeric": False, "contrasts": len(cuts), "ordered": True}
    return design.problem(
        summed(Partial(_weighted_loss, loss), rows, len(names), prior=penalty, minimises=True, convex=True),
        Scoring(rows, codes, Partial(_probabilities, log_cdf), loss, name="log loss"),
        call=design.call("ordinal", y=codes, link=link, l2=design.stored(l2), offset=rows["offset"]),
        start=np.append(np.zeros(len(design.names) - 1), cuts + np.average(rows["offset"], weights=design.weight)),
        names=names,
        review=lambda fit: review_cells(design, "ordinal", design.case_weight, len(names), fit),
        # Without a class, its two cut points run away through each other, and take the other parameters with them.
        keeps_limits=False,
        penalty="",  # None reaches the cut points.
        dispersion="fixed",
        likelihood=own_likelihood,
        columns=tuple(column._replace(position=column.position - 1) for column in design.columns()),
        **design.predicting(link, rows["offset"], **shape),
    )


def _classes(column: Column, design: Design) -> tuple[np.ndarray, list[Any]]:
    """Each row's position among the classes, and their labels. An absent row may have none, and gets the first."""
    codes, classes = column.labels(design.present)
    labels = classes.tolist()
    if not column.ordered and all(isinstance(label, str) for label in labels) and labels == sorted(labels):
        raise InputError(
            f"`y` has the labels {listed(classes)}, whose order is not known. Pass numbers, or declare the order, as "
            "with `pd.Categorical(y, categories=[...], ordered=True)`."
        )
    if len(classes) < 2:
        raise InputError(f"`y` has the one class {classes[0]!r}. Pass rows from two or more.")
    return np.maximum(codes, 0), labels


def _log_loss(log_cdf: Any, theta: Array, row: PyTree) -> Array:
    """Minus the log of the chance between the class's two cuts. It is computed in the nearer tail."""
    cuts, y = theta[len(row["x"]) :], row["y"]
    eta, is_first, is_last = linear_prediction(theta, row) + row["offset"], y == 0, y == len(cuts)
    low, high = cuts[jnp.maximum(y - 1, 0)] - eta, cuts[jnp.minimum(y, len(cuts) - 1)] - eta
    mirrored = is_last | (~is_first & (low + high > 0))
    outer, inner = log_cdf(jnp.where(mirrored, -low, high)), log_cdf(jnp.where(mirrored, -high, low))
    is_open = is_first | is_last  # The class has only one cut.
    return -outer - jnp.where(is_open, 0, jnp.log(-jnp.expm1(jnp.where(is_open, -1, inner - outer))))


def _weighted_loss(loss: Any, theta: Array, row: PyTree) -> Array:
    return row["weight"] * loss(theta, row)


def _probabilities(log_cdf: Any, theta: Array, row: PyTree) -> Array:
    classes = jnp.arange(len(theta) - len(row["x"]) + 1)
    return jnp.exp(-jax.vmap(lambda y: _log_loss(log_cdf, theta, row | {"y": y}))(classes))
