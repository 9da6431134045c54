"""The five ways to state a problem."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from hoij._errors import InputError, check_count
from hoij._inputs.data import copy_data, count_rows
from hoij._inputs.layout import Layout, ravel
from hoij._inputs.limits import check_memory
from hoij._inputs.source import Source
from hoij._inputs.tables import Table, matrix
from hoij._problem.dependence import weight_dependence
from hoij._problem.index import Index
from hoij._problem.recipe import Call, Feature, Likelihood, Recipe, Scoring, data_columns
from hoij._problem.structure import Opaque, Rows, Structure
from hoij._problem.tracing import Traced, check_callable, one_row, trace
from hoij._runtime.precision import precision
from hoij._stored import FORMAT, check_format, maker_named

Function = Callable[..., Any]


class Problem:
    """A weighted estimating equation G(theta, w) = 0, made by a `from_*` method or by `hoij.models`.

    `theta` is any pytree of real arrays. `data` is a pytree of arrays that share their first axis, and
    `row` is one slice of it; a data frame gives rows that are dictionaries. Data is copied.
    Functions must be written with `jax.numpy`. The more structure a constructor is told, the faster
    the refits: prefer `from_index`, then `from_loss` or `from_score`.
    """

    def __init__(self, *, _recipe: Recipe) -> None:
        self._recipe = _recipe

    @property
    def n(self) -> int:
        """The number of rows, and so of weights."""
        return self._recipe.n

    def __repr__(self) -> str:
        return f"Problem(n={self.n})"

    def __getstate__(self) -> dict[str, Any]:
        recipe = self._recipe
        assert recipe.call is not None
        maker, arguments = recipe.call
        tables = {key: value for key, value in arguments.items() if isinstance(value, Table)}
        return {
            "format": FORMAT,
            "maker": maker,
            "arguments": arguments | {key: table.values for key, table in tables.items()},
            "columns": {key: table.names for key, table in tables.items()},
            "names": recipe.names,
            "source": recipe.source.stored(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        tables = {key: Table(state["arguments"][key], names) for key, names in state["columns"].items()}
        problem = maker_named(state["maker"])(**state["arguments"] | tables)
        self._recipe = replace(problem._recipe, names=state["names"], source=Source(**state["source"]))

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return Problem(_recipe=self._recipe)  # A recipe never changes.

    @staticmethod
    def from_equation(G: Function, n: int, *, data: Any = None) -> "Problem":
        """The root of `G(theta, w)`, or of `G(theta, w, data)` if `data` is given.

        `G` returns as many values as `theta` has. It need not be a gradient, or linear in the `n` weights.

        Examples
        --------
        >>> x = np.array([1.0, 2.0, 6.0])
        >>> problem = hoij.Problem.from_equation(lambda mean, w: w @ (x - mean), 3)
        >>> float(hoij.fit(problem, 0.0).theta)
        3.0
        """
        return _opaque(G, "G", n, data, minimises=False)

    @staticmethod
    def from_objective(L: Function, n: int, *, data: Any = None) -> "Problem":
        """A local minimum of the scalar `L(theta, w)`, or of `L(theta, w, data)` if `data` is given."""
        return _opaque(L, "L", n, data, minimises=True)

    @staticmethod
    def from_score(score: Function, data: Any, *, prior: Function | None = None) -> "Problem":
        """The root of `prior(theta)` plus the weighted sum of `score(theta, row)`.

        `score` is the paper's g_n and `prior` its g_0. Both return as many values as `theta` has.
        """
        return _summed(score, "score", data, prior, "prior", minimises=False)

    @staticmethod
    def from_loss(loss: Function, data: Any, *, penalty: Function | None = None) -> "Problem":
        """A local minimum of `penalty(theta)` plus the weighted sum of `loss(theta, row)`."""
        return _summed(loss, "loss", data, penalty, "penalty", minimises=True)

    @staticmethod
    def from_index(loss: Function, X: Any, data: Any, *, penalty: Function | None = None) -> "Problem":
        """Like `from_loss`, for `loss(eta, row)` with `eta = X[i] @ theta`. The fastest form.

        `theta` is a vector with an entry for each column of `X`, and starts at zero by default. No
        intercept is added.
        """
        check_callable(loss, "loss", "eta, row")
        data, source = copy_data(data, X=X)
        design, names = matrix(X, "X", regressors=True)
        design = np.array(design, order="C")
        n, size = count_rows(data, len(design)), design.shape[1]

        def build(layout: Layout, dtype: Any) -> Structure:
            function = trace(
                lambda eta, row: scalar(loss(eta, row), "loss"),
                "loss",
                np.zeros(()),
                one_row(data),
                dtype=dtype,
            )
            prior = _prior(penalty, "penalty", layout, True, dtype)
            return index_structure(function, design, data, prior)

        def scoring(layout: Layout, structure: Structure) -> Scoring:
            return Scoring(structure.rows, data, Partial(_index), Partial(index_loss, structure.function))

        recipe = Recipe(
            n=n,
            build=build,
            scoring=scoring,
            call=Call(
                "Problem.from_index", {"loss": loss, "X": Table(design, names), "data": data, "penalty": penalty}
            ),
            start=np.zeros(size),
            names=tuple(names) if hasattr(X, "columns") else None,
            likelihood=lambda structure, _: Likelihood(Partial(index_loss, structure.function), structure.rows),
            columns=tuple(Feature(name, "['x']", j) for j, name in enumerate(names)) + data_columns(data, "['data']"),
            source=source,
            penalty="a `penalty=`",
        )
        return Problem(_recipe=recipe)


def revised(problem: Problem, **changes: Any) -> Problem:
    """The problem with some fields of its recipe replaced."""
    return Problem(_recipe=replace(problem._recipe, **changes))


def index_structure(loss: Any, design: np.ndarray, data: Any, penalty: Any, *, convex: bool = False) -> Index:
    n, size = design.shape
    rows = {"x": design, "base": np.zeros(n), "data": data}
    return Index(function=loss, rows=rows, present=np.ones(n), prior=penalty, size=size, minimises=True, convex=convex)


def own_likelihood(structure: Structure, theta: np.ndarray) -> Likelihood:
    """For a sum of rows whose loss is a negative log-likelihood."""
    return Likelihood(structure.function, structure.rows)


def scalar(value: Any, name: str) -> jax.Array:
    """`value` as one floating number, which is what `name` must return."""
    layout = Layout.of(value)
    if layout.size != 1:
        raise InputError(f"`{name}` returns {_described(layout)}, not one number. Sum it, or select one entry.")
    return ravel(value)[0]


def _index(theta: jax.Array, row: Any) -> jax.Array:
    return row["x"] @ theta


def index_loss(loss: Any, theta: jax.Array, row: Any) -> jax.Array:
    return loss(_index(theta, row), row["data"])


def _described(layout: Layout) -> str:
    return f"shape {', '.join(map(str, layout.shapes))}" if layout.shapes else "nothing"


def trace_flat(function: Function, name: str, layout: Layout, minimises: bool, *examples: Any, dtype: Any) -> Traced:
    """Trace `function` as one of a flat theta, with a checked and flat value."""

    def flat(theta: jax.Array, *args: Any) -> jax.Array:
        value = function(layout.unravel(theta), *args)
        if minimises:
            return scalar(value, name)
        if Layout.of(value).size != layout.size:
            raise InputError(
                f"`{name}` returns {_described(Layout.of(value))}, but theta has {layout.size} entries. Return one "
                "value for each parameter; for more equations than parameters use `hoij.models.gmm`."
            )
        return ravel(value)

    return trace(flat, name, np.zeros(layout.size), *examples, dtype=dtype)


def _prior(prior: Function | None, name: str, layout: Layout, minimises: bool, dtype: Any) -> Traced | None:
    if prior is None:
        return None
    check_callable(prior, name, "theta")
    return trace_flat(prior, name, layout, minimises, dtype=dtype)


def _summed(
    function: Function, name: str, data: Any, prior: Function | None, prior_name: str, *, minimises: bool
) -> Problem:
    check_callable(function, name, "theta, row")
    data, source = copy_data(data)
    n = count_rows(data)

    def build(layout: Layout, dtype: Any) -> Structure:
        return Rows(
            function=trace_flat(function, name, layout, minimises, one_row(data), dtype=dtype),
            prior=_prior(prior, prior_name, layout, minimises, dtype),
            rows=data,
            present=np.ones(n),
            size=layout.size,
            minimises=minimises,
        )

    def scoring(layout: Layout, structure: Structure) -> Scoring:
        return Scoring(data, data, loss=structure.function if minimises else None)

    recipe = Recipe(
        n=n,
        build=build,
        scoring=scoring,
        call=Call(f"Problem.from_{name}", {name: function, "data": data, prior_name: prior}),
        columns=data_columns(data),
        source=source,
        penalty=f"a `{prior_name}=`",
    )
    return Problem(_recipe=replace(recipe, likelihood=own_likelihood) if minimises else recipe)


def _opaque(function: Function, name: str, n: int, data: Any, *, minimises: bool) -> Problem:
    check_callable(function, name, "theta, w" if data is None else "theta, w, data")
    n = check_count("n", n, 1)
    check_memory(n, 1, "`n` is the number of rows")
    data, source = copy_data(data)

    def with_data(theta: Any, w: jax.Array, data: Any) -> Any:
        return function(theta, w) if data is None else function(theta, w, data)

    def build(layout: Layout, dtype: Any) -> Structure:
        traced = trace_flat(with_data, name, layout, minimises, np.ones(n), data, dtype=dtype)
        with precision(dtype):
            arguments = jax.tree.map(jnp.asarray, (traced, np.zeros(layout.size), data))
            weighted, linear = weight_dependence(
                lambda w: arguments[0](arguments[1], w, arguments[2]), np.ones(n, dtype)
            )
        if not weighted:
            raise InputError(
                f"`{name}` has no derivative in `w`, so no refit could differ from the fit. "
                "Multiply each row's contribution by its weight, as in `w @ contributions`."
            )
        return Opaque(
            function=traced,
            rows=data,
            present=np.ones(n),
            size=layout.size,
            minimises=minimises,
            linear=linear,
            multilinear=linear,
        )

    def scoring(layout: Layout, structure: Structure) -> Scoring:
        by_row = data is not None and all(leaf.shape[:1] == (n,) for leaf in jax.tree.leaves(data))
        rows = data if by_row else np.arange(n)
        return Scoring(rows, rows)

    call = Call(
        "Problem.from_objective" if minimises else "Problem.from_equation", {name: function, "n": n, "data": data}
    )
    recipe = Recipe(n=n, build=build, scoring=scoring, call=call, source=source, penalty=f"a penalty to `{name}`")
    return Problem(_recipe=recipe)
