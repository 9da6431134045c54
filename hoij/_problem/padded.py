"""A regression on a large sparse design with no L1 penalty, restated as a sum of losses that read few entries.

Each row holds the columns and the values of its nonzero entries, padded with zeros to the length of the longest. The
loss then has the form that `indexed.py` reads, so dummies become blocks, and only memory limits the columns.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike
from scipy import sparse

from hoij._inputs.layout import Layout
from hoij._inputs.matrices import Matrix, is_sparse
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.sparse import RowSum, Sparse
from hoij._problem.structure import Rows

_LEAST_COLUMNS = 1000  # With fewer, the engine for L1 penalties serves a sparse design, and compiles less.
_MOST_ENTRIES = 64  # The most in any row. After padding, each row costs a Hessian the square of the longest's length.


def suits_padding(x: Matrix) -> bool:
    """Whether an `(n, D)` design is sparse and large, and has no long row."""
    return is_sparse(x) and x.shape[1] > _LEAST_COLUMNS and np.bincount(x.nonzero()[0]).max(initial=0) <= _MOST_ENTRIES


def as_padded_rows(structure: Sparse) -> Rows | None:
    """The same objective as a sum of losses, or None if it needs the engine for L1 penalties."""
    total, plain = structure.total, structure.linear_in_w and structure.strengths.fixed and not structure.l1.any()
    if structure.bounds is not None or not (
        plain and isinstance(total, RowSum) and total.reweigh is None and is_sparse(structure.columns)
    ):
        return None
    if structure.size <= _LEAST_COLUMNS or not suits_padding(x := structure.uncentred_columns(slice(None)).T):
        return None
    return Rows(
        function=Partial(_at_index, total.loss),
        rows=_padded(x, total.data),
        prior=Partial(_with_ridge, structure.l2, structure.prior),
        present=np.ones(structure.n),
        size=structure.size,
        minimises=True,
        convex=structure.convex,
    )


def padded_recipe(recipe: Recipe, scoring: Scoring) -> Recipe:
    """The recipe that builds `as_padded_rows` of what `recipe` builds. `scoring` is the one that it had before."""

    def build(layout: Layout, dtype: DTypeLike) -> Rows:
        return cast(Rows, as_padded_rows(cast(Sparse, recipe.build(layout, dtype))))

    return replace(recipe, build=build, scoring=lambda *_: scoring)


def padded_scoring(scoring: Scoring) -> Scoring:
    """A scoring whose functions take theta, from one whose functions take a row's index in its `design`."""

    def of_theta(function: Callable[..., Array] | None) -> Any:
        return function and Partial(_at_index, Partial(_as_vector, function))

    inputs = _padded(scoring.design, scoring.inputs)
    return scoring._replace(inputs=inputs, predict=of_theta(scoring.predict), loss=of_theta(scoring.loss), design=None)


def _padded(x: Matrix, data: Any) -> dict[str, Any]:
    """The rows of `x`, each beside its `data`. The padding repeats a row's first column, and so joins nothing to it."""
    x = sparse.csr_array(x, copy=True)
    x.eliminate_zeros()
    lengths, firsts = np.diff(x.indptr)[:, None], np.minimum(x.indptr[:-1, None], x.nnz - 1)
    slots = np.arange(lengths.max())
    entries = firsts + np.where(slots < lengths, slots, 0)
    return {"columns": x.indices[entries], "values": np.where(slots < lengths, x.data[entries], 0), "data": data}


def _at_index(function: Any, theta: Array, row: Any) -> Array:
    return function(row["values"] @ theta[row["columns"]], row["data"])


def _as_vector(function: Any, index: Array, data: Any) -> Array:
    return function(index[None], data)


def _with_ridge(strengths: Array, prior: Any, theta: Array) -> Array:
    return strengths @ theta**2 / 2 + (0 if prior is None else prior(theta))
