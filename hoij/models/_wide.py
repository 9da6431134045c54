"""Which structure a regression gets, given its penalties and the size and kind of its design.

With a ridge penalty alone, every refit lies in the span of the rows and the unpenalised columns. So a design with many
more columns than rows is solved in that span (`hoij._problem.span`). Otherwise an L1 penalty or a sparse design needs a
`Sparse` structure, and anything else is dense.

`l1` and `l2` hold a penalty for each column of the design, any intercept's included. `classes` is the number of
coefficient vectors: one, or for a multinomial model the classes beside the first.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from hoij._errors import InputError
from hoij._inputs.limits import MAX_PARAMETERS, check_parameters
from hoij._inputs.matrices import is_sparse
from hoij._inputs.tables import FEWER_COLUMNS
from hoij._problem.padded import suits_padding
from hoij._problem.problem import Problem, revised
from hoij._problem.recipe import Reduction
from hoij._problem.span import reduced
from hoij.models._design import Design

_LEAST_SAVING = 2  # Solving in the span is quicker once it divides the number of coordinates by this factor.
_FEW_COLUMNS = 256  # A design with at most this many columns is quick to solve as it is.

DenseProblem = Callable[[Design, np.ndarray], Problem]  # It makes a model's problem from a design and its `l2`.


def needs_sparse(design: Design, l1: np.ndarray, *, may_pad: bool = False) -> bool:
    """Whether a design that is not solved in its span needs a `Sparse` structure.

    It raises if there are too many columns and no L1 penalty to select among them. A model whose loss is a sum over
    rows `may_pad` them, which lifts that limit for some sparse designs (`hoij._problem.padded`).
    """
    if not l1.any() and not (may_pad and suits_padding(design.x)):
        check_parameters(len(design.names) - design.intercept, _described(design, classes=1), FEWER_COLUMNS)
    return is_sparse(design.x) or bool(l1.any())


def suits_span(design: Design, l1: np.ndarray, l2: np.ndarray, classes: int = 1) -> bool:
    """Whether to solve in the span of the rows. It raises if the problem is too large either way."""
    size, unpenalised = len(l2), int(np.sum(l2[design.intercept :] == 0))
    if l1.any() or not l2.any():
        return False
    if classes * (design.n + unpenalised) <= MAX_PARAMETERS:
        return classes * size > MAX_PARAMETERS or size > max(_LEAST_SAVING * (design.n + unpenalised), _FEW_COLUMNS)
    if classes * (size - design.intercept) > MAX_PARAMETERS and not (classes == 1 and suits_padding(design.x)):
        rows = f"{design.n:,} rows" + (f" and {unpenalised:,} columns with no penalty" if unpenalised else "")
        raise InputError(
            f"{_described(design, classes)}, and {rows}. With a ridge penalty alone, hoij factorizes a dense Jacobian "
            f"of the rows or of the columns, and one of them must be at most {MAX_PARAMETERS // classes:,}. Use fewer"
            f"{', or select among the columns with `l1=`' if classes == 1 else ''}."
        )
    return False


def in_span(design: Design, l2: np.ndarray, dense_problem: DenseProblem, classes: int = 1, **recipe: Any) -> Problem:
    """The ridge problem, solved in the span of the design's rows, with results in the user's coordinates.

    `recipe` holds more fields of its `Recipe`, and must include the `names` of the user's theta.
    """
    x, span_l2, kept, span = reduced(design.x, l2, classes)
    given = x
    if (present := design.present) is not None:  # Absent rows still get their own predictions.
        given = x.copy()
        given[~present] = (design.given[~present] @ span.vectors.T) @ span.mixing.T
    names = (*(design.names[j] for j in kept), *(f"component {k}" for k in range(len(span_l2) - len(kept))))
    inner = dense_problem(replace(design, x=x, given=given, names=names), span_l2)
    start, inner_names = inner._recipe.start, inner._recipe.names
    assert inner_names is not None
    has_plain = not is_sparse(design.x) and classes * len(l2) <= MAX_PARAMETERS  # It could be solved unreduced too.
    reduction = Reduction(span, start, inner_names, partial(dense_problem, design, l2) if has_plain else None)
    full_start = span.full(start.ravel()).reshape(*start.shape[:-1], -1)
    return revised(inner, start=full_start, reduction=reduction, columns=(), **recipe)


def _described(design: Design, classes: int) -> str:
    """The design's width in words, for an error message."""
    columns = f"`X` has {len(design.names) - design.intercept:,} columns"
    return columns if classes == 1 else f"{columns} for each of {classes:,} classes beside the first"
