"""The recipes of a user's problem that needs the active-set engine: one with an L1 penalty, bounds or a sparse `X`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias, cast

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._inputs.layout import Layout
from hoij._inputs.limits import check_parameters
from hoij._inputs.matrices import Matrix
from hoij._inputs.penalties import for_pytree
from hoij._problem.bounds import Box
from hoij._problem.index import index_loss, linear_index
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.sparse import RowSum, Sparse, identity, is_quadratic
from hoij._problem.structure import Structure, guarded_rows
from hoij._problem.tracing import one_row

Tracing: TypeAlias = Callable[[Layout, DTypeLike], tuple[Any, Any]]  # Traces the loss, and the penalty or gives None.


def index_fields(traced: Tracing, design: Matrix, data: Any, l1: np.ndarray, bounds: Any) -> dict[str, Any]:
    """The recipe's fields that depend on the structure, for `from_index`. `bounds` are checked, or are None."""
    n, size = design.shape

    def build(layout: Layout, dtype: DTypeLike) -> Sparse:
        function, prior = traced(layout, dtype)
        affine = dtype == np.float64 and is_quadratic(lambda eta: function(eta, one_row(data)), np.zeros(()))
        penalties = {"l1": l1, "l2": np.zeros(size), "bounds": _box(bounds, layout)}
        return Sparse.of_design(design, prior, dtype, n=n, affine=affine, total=RowSum(function, data), **penalties)

    def scoring(layout: Layout, structure: Sparse) -> Scoring:
        rows = {"x": np.ones((n, 1)), "data": data}
        return Scoring(rows, data, Partial(linear_index), Partial(index_loss, structure.total.loss), design=design)

    return {"build": build, "scoring": scoring, "bounds": bounds}


def with_active_sets(recipe: Recipe, l1: Any, bounds: Any) -> Recipe:
    """The recipe of `from_loss` or `from_objective`, with a checked L1 penalty and bounds. Either may be None."""

    def build(layout: Layout, dtype: DTypeLike) -> Sparse:
        smooth, size = cast(Structure, recipe.build(layout, dtype)), layout.size
        structure = Sparse(
            columns=identity(size),
            total=Partial(_sum_of_losses if smooth.sums_rows else _objective, smooth.function, smooth.rows),
            n=recipe.n,
            l1=np.zeros(size) if l1 is None else for_pytree(l1, "l1", layout),
            l2=np.zeros(size),
            bounds=_box(bounds, layout),
            linear_in_w=smooth.linear_in_w,
            smooth=smooth,
        )
        return structure.with_penalty(smooth.prior, dtype)

    def scoring(layout: Layout, structure: Sparse) -> Scoring:
        return recipe.scoring(layout, structure.smooth)

    assert recipe.call is not None
    stated = {key: value for key, value in (("l1", l1), ("bounds", bounds)) if value is not None}
    call = recipe.call._replace(arguments=recipe.call.arguments | stated)
    changes: dict[str, Any] = {"selects": l1 is not None, "bounds": bounds, "likelihood": None, "columns": ()}
    return replace(recipe, build=build, scoring=scoring, call=call, **changes)


def _box(bounds: Any, layout: Layout) -> Box | None:
    if bounds is None:
        return None
    remedy = "Use fewer, or build the bounds in with a transform such as `jnp.exp`"
    check_parameters(layout.size, f"With `bounds`, theta has {layout.size:,} entries", remedy)
    return Box.of(bounds, layout)


def _sum_of_losses(loss: Any, data: Any, theta: Array, w: Array) -> Array:
    return w @ jax.vmap(loss, (None, 0))(theta, guarded_rows(loss, theta, data, w))


def _objective(function: Any, data: Any, theta: Array, w: Array) -> Array:
    return function(theta, w, data)
