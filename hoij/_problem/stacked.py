"""Several estimating equations as one, so that each refit solves them all with the same weights.

The *members* are fitted problems. In `hoij.joint` they stand side by side. In a problem that is given earlier fits,
their parameters follow its own as auxiliary ones, and its equation reads them. The stack's rows are all that any member
has, and its flat theta holds every member's theta and auxiliary parameters.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._errors import InputError, listed, warn
from hoij._inputs.layout import Layout
from hoij._inputs.limits import check_parameters
from hoij._inputs.matrices import is_sparse
from hoij._inputs.pairing import united
from hoij._inputs.tables import Table
from hoij._jaxpr.profile import Profile
from hoij._problem.bounds import Mirrors
from hoij._problem.given import rebound
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.structure import Structure, static
from hoij._runtime.precision import precision


class Member(NamedTuple):
    """What a stack needs of a fit."""

    recipe: Recipe
    theta: np.ndarray  # Flat.
    auxiliary: np.ndarray
    structure: Callable[[DTypeLike], Structure]  # The equation in theta, with its functions traced in this type.


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Part:
    """One equation of a stack."""

    structure: Structure
    parameters: Any  # The positions of its parameters in the stack's theta.
    rows: Any  # The positions of its rows among the stack's, or None if it has them all in order.
    reads: tuple[Any, ...] = ()  # The positions of the theta of each fit that it is given.

    def evaluate(self, theta: Array, w: Array, lanes: int) -> tuple[Array, Array]:
        structure = replace(with_estimates(self.structure, theta, self.reads), lanes=lanes)
        return structure.evaluate(theta[self.parameters], w if self.rows is None else w[self.rows])


@jax.tree_util.register_dataclass
@dataclass(frozen=True, kw_only=True)
class Stacked(Structure):
    """The equations of the `Part`s in `function`, each in the places of its own parameters."""

    order: Any  # For each parameter, its position among those of all the parts, one part after another.
    smooth: bool = static(False)  # Every part is known to have no kink.

    def evaluate(self, z: Array, w: Any = None, t: Any = 1.0) -> tuple[Array, Array]:
        theta, weights = self.theta(z), self.weights(w, t)
        values, equations = zip(*(part.evaluate(theta, weights, self.lanes) for part in self.function), strict=True)
        value = jnp.sum(jnp.array(values)) if self.minimises else jnp.zeros((), z.dtype)
        equation = jnp.concatenate(equations)[self.order]
        return value, equation if self.frame is None else self.frame.precondition(equation)

    def profile(self) -> Profile:
        parts = [part.structure.profile() for part in self.function]
        added = ("footprint", "residual_seconds", "product_seconds", "operations")
        totals = {key: sum(getattr(part, key) for part in parts) for key in added}
        return Profile(width=min(part.width for part in parts), smooth=self.smooth, **totals)


def with_estimates(tree: Any, theta: Array | np.ndarray, reads: tuple[Any, ...]) -> Any:
    """A pytree of functions that are given fits, with those fits' values taken from the stack's `theta`."""
    if not reads:
        return tree
    return rebound(tree, lambda bound: replace(bound, estimates=tuple(theta[each] for each in reads)))


def side_by_side(members: dict[str, Member], **fields: Any) -> Recipe:
    """The recipe of independent equations. Flat theta has each member's theta in turn, and then their auxiliaries."""
    recipes = {f"fit {key!r}": member.recipe for key, member in members.items()}
    shared, rows = _shared_fields(recipes)
    thetas, auxiliaries = ([getattr(member, key) for member in members.values()] for key in ("theta", "auxiliary"))
    places = _places(thetas + auxiliaries, 0)
    _check_size(sum(map(len, places)))

    def build(_: Layout, dtype: DTypeLike) -> Stacked:
        each = zip(members.values(), places, places[len(members) :], rows, strict=False)
        parts = [_part(member, dtype, np.append(theta, auxiliary), own) for member, theta, auxiliary, own in each]
        return _stacked(parts, list(recipes.values()), shared["n"])

    def prepare(start: np.ndarray, _: Structure) -> np.ndarray:
        return np.concatenate([start, *auxiliaries])

    if any(member.recipe.mirrors for member in members.values()):
        leaders, scales = np.full(size := sum(map(len, places)), -1), np.zeros(size)
        for member, theta, auxiliary in zip(members.values(), places, places[len(members) :], strict=False):
            if (mirrors := member.recipe.mirrors) is not None:
                own = np.append(theta, auxiliary)
                leaders[own] = np.where(mirrors.leaders < 0, -1, own[mirrors.leaders])
                scales[own] = mirrors.scales
        fields["mirrors"] = Mirrors(leaders, scales)
    return Recipe(build=build, scoring=_by_position(shared["n"]), prepare=prepare, **shared, **fields)


def after(members: Sequence[Member], own: Recipe) -> Recipe:
    """The recipe `own`, of a problem that is given these fits, with their equations beside its own."""
    recipes = {"`data`": own} | {f"given fit {k}": member.recipe for k, member in enumerate(members, 1)}
    shared, rows = _shared_fields(recipes)
    origins = [np.append(member.theta, member.auxiliary) for member in members]

    def reads(layout: Layout) -> tuple[np.ndarray, ...]:
        places = _places(origins, layout.size)
        return tuple(place[: len(member.theta)] for place, member in zip(places, members, strict=True))

    def build(layout: Layout, dtype: DTypeLike) -> Stacked:
        _check_size(layout.size + sum(map(len, origins)))
        first = Part(own.build(layout, dtype), np.arange(layout.size), rows[0], reads(layout))  # type: ignore[arg-type]
        earlier = map(_part, members, [dtype] * len(members), _places(origins, layout.size), rows[1:])
        return _stacked([first, *earlier], list(recipes.values()), shared["n"])

    def scoring(layout: Layout, structure: Stacked) -> Scoring:
        if rows[0] is not None:
            return _by_position(shared["n"])(layout, structure)
        found = own.scoring(layout, structure.function[0].structure)
        positions = np.arange(layout.size), reads(layout)
        predict, loss = (each and Partial(_in_stack, each, *positions) for each in (found.predict, found.loss))
        return found._replace(predict=predict, loss=loss)

    def prepare(start: np.ndarray, _: Structure) -> np.ndarray:
        return np.concatenate([start, *origins])

    def local(structure: Structure, theta: np.ndarray) -> tuple[Structure, Any]:
        assert own.local is not None
        first, *earlier = structure.function
        settled, values = own.local(with_estimates(first.structure, theta, first.reads), theta[first.parameters])
        return replace(structure, function=(replace(first, structure=settled), *earlier)), values

    shared["local"] = own.local and local
    shared["keeps_limits"] = False  # As an earlier fit runs to infinity, this equation may lose its meaning.
    return replace(own, build=build, scoring=scoring, prepare=prepare, alone=own, likelihood=None, columns=(), **shared)


def _in_stack(function: Any, parameters: Array, reads: tuple[Array, ...], theta: Array, row: Any) -> Array:
    return with_estimates(function, theta, reads)(theta[parameters], row)


def _by_position(n: int) -> Callable[[Layout, Any], Scoring]:
    """The scoring of a problem with no data of its own, in which a user's loss gets a row's position."""
    return lambda *_: Scoring(np.arange(n), np.arange(n))


def _places(parts: list[np.ndarray], start: int) -> list[np.ndarray]:
    """The positions that some vectors have, if they are put one after another from `start` on."""
    ends = np.cumsum([len(part) for part in parts])
    return np.split(start + np.arange(ends[-1]), ends[:-1])


def _check_size(size: int) -> None:
    check_parameters(size, f"Together the fits have {size:,} parameters", "Bootstrap each with one seed instead")


def _part(member: Member, dtype: DTypeLike, parameters: np.ndarray, rows: np.ndarray | None) -> Part:
    return Part(rebound(member.structure(dtype), lambda bound: replace(bound, varies=False)), parameters, rows)


def _stacked(parts: list[Part], recipes: list[Recipe], n: int) -> Stacked:
    structures = [part.structure for part in parts]
    order = np.argsort(np.concatenate([part.parameters for part in parts]))
    with precision():
        smooth = all(recipe.analytic or own.profile().smooth for recipe, own in zip(recipes, structures, strict=True))
    separate = not any(part.reads for part in parts)  # An equation that reads another's theta is no part of a gradient.
    return Stacked(
        function=tuple(parts),
        rows=None,
        present=np.ones(n),
        size=len(order),
        order=order,
        smooth=smooth,
        linear_in_w=all(each.linear_in_w for each in structures),
        multilinear=all(each.multilinear for each in structures),
        minimises=separate and all(each.minimises for each in structures),
        convex=separate and all(each.convex for each in structures),
    )


def _shared_fields(recipes: dict[str, Recipe]) -> tuple[dict[str, Any], list[np.ndarray | None]]:
    """The fields of a stack's recipe that follow from its members' recipes, and `Part.rows` for each of those."""
    source, n, rows = united({name: (recipe.source, recipe.n) for name, recipe in recipes.items()})
    _review_matching(recipes, rows)
    present = np.zeros(n, bool)
    for recipe, own in zip(recipes.values(), rows, strict=True):
        present[own[recipe.counted]] = True
    weights = np.zeros((len(rows), n))
    for each, recipe, own in zip(weights, recipes.values(), rows, strict=True):
        each[own] = 0 if recipe.sample_weight is None else recipe.sample_weight
    weight = np.where(np.all((weights == 0) | (weights == weights.max(axis=0)), axis=0), weights.max(axis=0), np.nan)
    shared_weight = np.where(present & (weight == 0), np.nan, weight) if weights.any() else None
    fields = {"n": n, "source": source, "shared_weight": shared_weight, "present": None if present.all() else present}
    fields["frequency"] = _shared_frequency(recipes, rows, n)
    fields["keeps_limits"] = all(recipe.keeps_limits for recipe in recipes.values())
    fields["jumps_when_lost"] = any(recipe.jumps_when_lost for recipe in recipes.values())
    return fields, [None if np.array_equal(own, np.arange(n)) else own for own in rows]


def _shared_frequency(recipes: dict[str, Recipe], rows: list[np.ndarray], n: int) -> np.ndarray | None:
    """The `frequency` of the stack's n rows, on which the members must agree."""
    if all(recipe.frequency is None for recipe in recipes.values()):
        return None
    frequency, own = np.zeros(n), [1 if each.frequency is None else each.frequency for each in recipes.values()]
    for counts, positions in zip(own, rows, strict=True):
        frequency[positions] = counts
    if any(np.any(frequency[positions] != counts) for counts, positions in zip(own, rows, strict=True)):
        raise InputError(
            f"The rows of {listed(recipes)} stand for different numbers of cases. Give each the same `frequency`, or "
            "repeat the rows."
        )
    return frequency


def _review_matching(recipes: dict[str, Recipe], rows: list[np.ndarray]) -> None:
    """Warn if two members' rows were paired wrongly, as after `reset_index`, by what their columns of one name show.

    A column may differ for another reason, so there is no warning if one with mostly distinct values agrees.
    """
    each = zip(recipes, map(_named_columns, recipes.values()), rows, strict=True)
    for (first, ours, our_rows), (second, theirs, their_rows) in combinations(each, 2):
        _, here, there = np.intersect1d(our_rows, their_rows, return_indices=True)
        shared = sorted(ours.keys() & theirs.keys())
        differing = [name for name in shared if not _in_same_order(ours[name][here], theirs[name][there])]
        agreeing = (ours[name][here] for name in shared if name not in differing)
        if differing and not any(2 * len(np.unique(column)) > len(column) for column in agreeing):
            warn(
                f"Rows of {first} and {second} were matched, but they differ in {listed(differing)}. If they are "
                "different rows, the results are wrong: fit both to parts of one pandas frame, and keep its index."
            )


def _in_same_order(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether one column could be a rescaling of the other."""
    return not np.any(np.diff(1.0 * second[np.lexsort((second, first))]) < 0)


def _named_columns(recipe: Recipe) -> dict[str, np.ndarray]:
    """The numeric columns of a problem that the user has named, by name."""
    X, data = (None if recipe.call is None else recipe.call.arguments.get(key) for key in ("X", "data"))
    columns = {}
    if isinstance(X, Table) and not is_sparse(X.values):
        columns = {name: X.values[:, j] for j, name in enumerate(X.names) if name != f"x{j}"}
    columns |= data if isinstance(data, dict) else {}
    return {name: column for name, column in columns.items() if np.shape(column) == (recipe.n,)}
