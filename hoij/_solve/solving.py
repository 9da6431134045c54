"""From a recipe and a start to a `Centre`: choosing the search that suits the problem, and running it.

The searches are in `expansion.py`, or in `l1` for an L1 penalty or a sparse design.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.sharding import Mesh

from hoij._errors import FitError, InputError
from hoij._inputs.layout import Layout, flatten
from hoij._problem.padded import as_padded_rows, padded_recipe
from hoij._problem.recipe import Recipe
from hoij._problem.sparse import Sparse
from hoij._problem.structure import Structure
from hoij._solve.centre import Centre, IndexedCentre
from hoij._solve.expansion import expand
from hoij._solve.l1.minimum import find_support
from hoij._solve.l1.support import SparseCentre
from hoij._solve.wide import embedded_in_span

# The stored options of a fit: "dtype" by name, "follow", and "x64". The last says whether the user's own code ran in
# 64 bits, which decides its random draws.
Options: TypeAlias = dict[str, Any]


def centre_at(
    recipe: Recipe, start: np.ndarray, layout: Layout, mesh: Mesh | None, auxiliary: np.ndarray | None, options: Options
) -> Centre:
    """Solve the problem from `start`, which is the user's flat theta.

    `auxiliary` holds a stored fit's values of the parameters that follow theta. Without them, the recipe supplies a
    start.
    """
    dtype, x64 = np.dtype(options["dtype"]), options["x64"]
    with jax.enable_x64(x64):
        structure = recipe.build(layout, np.float64)
    names = recipe.names or layout.names("theta")
    # A branch ends where it meets a bound, and forks where a set of mirrored entries reaches zero.
    descends = options["follow"] == "descent" or recipe.bounds is not None
    descends |= recipe.mirrors is not None and not isinstance(structure, Sparse) and structure.minimises
    fields: dict[str, Any] = {"layout": layout, "dtype": dtype, "mesh": mesh, "descends": descends, "x64": x64}
    if isinstance(structure, Sparse) and (padded := as_padded_rows(structure)) is not None:
        recipe, structure = padded_recipe(recipe, recipe.scoring(layout, structure)), padded
    if isinstance(structure, Sparse):
        with np.errstate(all="ignore"), _blaming_locals(recipe, structure.smooth, structure.box.clipped(start)):
            support, tie = find_support(recipe, structure, start, names, descends)
            if recipe.local is not None and structure.smooth is not None:
                fields["own_parameters"] = recipe.local(structure.smooth, support.place.theta)[1]
            return SparseCentre.of(support, tie, recipe=recipe, **fields)
    if descends and recipe.alone is not None:
        raise InputError("A problem that is given a fit has no one objective to descend on. Omit `follow`.")
    if descends and not structure.minimises:
        raise InputError(
            "follow='descent' needs something to minimise, and this problem is an equation. State it with "
            "`Problem.from_loss` or `Problem.from_objective`, or omit `follow`."
        )
    if (reduction := recipe.reduction) is not None:  # A wide ridge is solved in the span of its rows.
        own, names = flatten(recipe.start, "start")[0], reduction.names
        start = reduction.start.ravel() if np.array_equal(start, own) else reduction.span.nearest(start)
        recipe = replace(recipe, start=reduction.start, names=names)
    if auxiliary is not None and len(start) + len(auxiliary) == structure.size:
        start = np.append(start, auxiliary)
    elif recipe.prepare is not None:
        if recipe.alone is not None:  # A search in the problem's own parameters alone can descend.
            start = centre_at(recipe.alone, start, layout, mesh, None, options).estimate
        start = recipe.prepare(start, structure)
    with np.errstate(all="ignore"):  # Trial points may overflow; what is kept is checked.
        with _blaming_locals(recipe, structure, start):
            structure, metric, condition = expand(recipe, structure, start, names, mesh)
        if recipe.local is not None:
            structure, fields["own_parameters"] = recipe.local(structure.plain(), metric.frame.origin)
        kind = IndexedCentre if structure.reads_indices else Centre
        centre = kind(recipe=recipe, raw=structure, metric=metric, condition=condition, **fields)
        return centre if reduction is None else embedded_in_span(centre, reduction.span)


@contextmanager
def _blaming_locals(recipe: Recipe, structure: Structure | None, start: np.ndarray) -> Iterator[None]:
    """Wrap a search, so that if it fails because some rows' local parameters have no minimum, the error names them."""
    try:
        yield
    except FitError:
        if recipe.local is not None and structure is not None:
            recipe.local(structure, start)
        raise
