"""`Problem`, and the five ways to state one.

A constructor checks and copies its arguments, and stores a `Recipe`. It traces nothing, since theta's layout and the
floating type are known only at the fit, which calls the recipe's `build`.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._errors import InputError, check_count
from hoij._inputs.data import copy_data, count_rows
from hoij._inputs.layout import Layout, flatten, ravel
from hoij._inputs.limits import check_memory, check_parameters
from hoij._inputs.matrices import by_rows, is_sparse, packed, unpacked
from hoij._inputs.new_rows import Reader
from hoij._inputs.penalties import for_columns, is_penalised, own_copy
from hoij._inputs.source import Source
from hoij._inputs.tables import FEWER_COLUMNS, Table, dense_or_sparse
from hoij._jaxpr.dependence import weight_dependence
from hoij._problem.active_sets import Tracing, index_fields, with_active_sets
from hoij._problem.bounds import checked_bounds
from hoij._problem.given import NOTHING_GIVEN, GivenValues
from hoij._problem.index import Index, index_loss, linear_index
from hoij._problem.local import profile_loss, with_fitted_locals
from hoij._problem.padded import suits_padding
from hoij._problem.prediction import Prediction
from hoij._problem.recipe import Call, Feature, Likelihood, Recipe, Scoring, data_columns
from hoij._problem.stacked import after
from hoij._problem.structure import Opaque, Rows, Structure
from hoij._problem.tracing import check_callable, one_row
from hoij._runtime.precision import precision
from hoij._stored import FORMAT, check_format, maker_named
from hoij._types import Data, Numbers, PyTree, TableLike

Function = Callable[..., Any]
Bounds = tuple[PyTree, PyTree] | None
_GIVEN_WITH_SPARSE = (
    "`given` does not combine with `l1`, `bounds` or a sparse `X`. Close over the values, or use `hoij.tune`."
)


class Problem:
    """A weighted estimating equation G(theta, w) = 0, made by a `from_*` method or by `hoij.models`.

    `theta` is any pytree of real arrays. `data` is a pytree of arrays that share their first axis, and
    `row` is one slice of it; a data frame gives rows that are dictionaries. Data is copied.
    Functions must be written with `jax.numpy`. The more structure a constructor is told, the faster
    the refits: prefer `from_index`, then `from_loss` or `from_score`.

    Every constructor takes `given`: a pytree of numbers, arrays and fits, which is passed as a last argument to your
    function, and to its `penalty` or `prior`. The numbers become floats, and `hoij.sensitivity` and `hoij.refit` can
    vary them. A fit arrives as its theta, and every refit solves it again with the same weights, as a two-step
    estimate needs. Its rows are matched as `hoij.joint` matches them.

    The constructors that minimise take `bounds=(low, high)`. Each side is a number, a flat array, or a pytree like
    theta with a number or an array for each part. An entry at its bound is exactly there, and a refit is the minimum
    that descent from the fit reaches.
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
        if "given" in arguments:
            arguments = arguments | {"given": recipe.given.value}
        own_rows = {} if recipe.alone is None else {"own_source": recipe.alone.source.stored()}
        return own_rows | {
            "format": FORMAT,
            "maker": maker,
            "arguments": arguments | {key: packed(table.values) for key, table in tables.items()},
            "columns": {key: table.names for key, table in tables.items()},
            "names": recipe.names,
            "source": recipe.source.stored(),
            "reader": recipe.reader and recipe.reader.stored(),
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        check_format(state)
        tables = {key: Table(unpacked(state["arguments"][key]), names) for key, names in state["columns"].items()}
        arguments = state["arguments"] | tables
        if "own_source" in state:  # The stored data have no index, and must be matched to the given fits' rows again.
            arguments["given"] = GivenValues.of(arguments["given"])._replace(source=Source.opened(state["own_source"]))
        problem = maker_named(state["maker"])(**arguments)
        reader = Reader.opened(state["reader"]) if state.get("reader") else problem._recipe.reader
        self._recipe = replace(
            problem._recipe, names=state["names"], source=Source.opened(state["source"]), reader=reader
        )

    def __copy__(self) -> "Problem":
        return Problem(_recipe=self._recipe)  # A recipe never changes.

    def __deepcopy__(self, memo: dict[int, Any]) -> "Problem":
        return self.__copy__()

    @staticmethod
    def from_equation(G: Function, n: int, *, data: PyTree = None, given: PyTree = None) -> "Problem":
        """The root of `G(theta, w)`, or of `G(theta, w, data)` if `data` is given.

        `G` returns as many values as `theta` has. It need not be a gradient, or linear in the `n` weights.

        Examples
        --------
        >>> x = np.array([1.0, 2.0, 6.0])
        >>> problem = hoij.Problem.from_equation(lambda mean, w: w @ (x - mean), 3)
        >>> float(hoij.fit(problem, 0.0).theta)
        3.0
        """
        return _opaque(G, "G", n, data, GivenValues.of(given), minimises=False)

    @staticmethod
    def from_objective(
        L: Function, n: int, *, data: PyTree = None, given: PyTree = None, bounds: Bounds = None
    ) -> "Problem":
        """A local minimum of the scalar `L(theta, w)`, or of `L(theta, w, data)` if `data` is given."""
        return _constrained(_opaque(L, "L", n, data, GivenValues.of(given), minimises=True), 0.0, bounds)

    @staticmethod
    def from_score(score: Function, data: Data, *, prior: Function | None = None, given: PyTree = None) -> "Problem":
        """The root of `prior(theta)` plus the weighted sum of `score(theta, row)`.

        `score` is one row's part of the equation, and `prior` is added once. Both return as many values as `theta` has.
        """
        return _summed(score, data, prior, GivenValues.of(given), None, minimises=False)

    @staticmethod
    def from_loss(
        loss: Function,
        data: Data,
        *,
        penalty: Function | None = None,
        l1: PyTree = 0.0,
        given: PyTree = None,
        local: PyTree = None,
        bounds: Bounds = None,
    ) -> "Problem":
        """A local minimum of `penalty(theta)` plus the weighted sum of `loss(theta, row)`.

        `l1` adds `sum(l1 * abs(theta))`, and then the loss must be convex. It is a number, a flat array, or a
        pytree like theta with a number or an array for each part.

        With `local`, each row has parameters of its own, and the loss is `loss(theta, local, row)`. They are shaped
        like this pytree, at which their search starts. They are minimised out, and are reported in `Fit.local`. Their
        prior belongs in the loss, so that a row's weight multiplies it too.

        Examples
        --------
        >>> pairs = np.array([[1.0, 3.0], [4.0, 8.0]])  # Each pair has a level of its own, and theta is the rise.
        >>> loss = lambda rise, level, pair: (pair[0] - level) ** 2 + (pair[1] - level - rise) ** 2
        >>> fit = hoij.fit(hoij.Problem.from_loss(loss, pairs, local=0.0), 0.0)
        >>> float(fit.theta.round(3)), fit.local.round(3)
        (3.0, array([0.5, 4.5]))
        """
        return _constrained(_summed(loss, data, penalty, GivenValues.of(given), local, minimises=True), l1, bounds)

    @staticmethod
    def from_index(
        loss: Function,
        X: TableLike,
        data: Data,
        *,
        penalty: Function | None = None,
        l1: Numbers = 0.0,
        given: PyTree = None,
        bounds: Bounds = None,
    ) -> "Problem":
        """Like `from_loss`, for `loss(eta, row)` with `eta = X[i] @ theta`. The fastest form.

        `theta` is a vector with an entry for each column of `X`, and starts at zero by default. No
        intercept is added. `X` may be sparse if the loss is convex.
        """
        check_callable(loss, "loss", "eta, row")
        data, source = copy_data(data, X=X)
        selects = is_penalised(l1=l1)
        (design, names), encoding = dense_or_sparse(X, "X", regressors=not selects)
        design = by_rows(design) if is_sparse(design) else np.array(design, order="C")
        n, size = count_rows(data, design.shape[0]), design.shape[1]
        bounds = None if bounds is None else checked_bounds(bounds)
        if (by_active_sets := selects or is_sparse(design) or bounds is not None) and given is not None:
            raise InputError(_GIVEN_WITH_SPARSE)
        values = GivenValues.of(given)
        strengths = for_columns(l1, "l1", names)
        if not selects and not suits_padding(design):
            check_parameters(size, f"`X` has {size:,} columns", FEWER_COLUMNS)

        def traced(layout: Layout, dtype: DTypeLike) -> tuple[Any, Any]:
            examples = np.zeros(()), one_row(data)
            function = values.trace(lambda *args: scalar(loss(*args), "loss"), "loss", *examples, dtype=dtype)
            return function, _prior(penalty, "penalty", layout, True, dtype, values)

        if by_active_sets:
            fields = index_fields(traced, design, data, strengths, bounds)
        else:
            fields = _dense_index(traced, design, data, names)
        arguments = {"loss": loss, "X": Table(design, names), "data": data, "penalty": penalty}
        arguments |= {} if bounds is None else {"bounds": bounds}
        recipe = Recipe(
            n=n,
            call=Call("Problem.from_index", arguments | ({"l1": strengths} if selects else {})),
            start=np.zeros(size),
            names=tuple(names) if hasattr(X, "columns") else None,
            source=source,
            penalty="a `penalty=`",
            selects=selects,
            reader=Reader(encoding),
            prediction=Prediction("identity", intercept=False, numeric=False),
            **fields,
        )
        return _with_given(recipe, values)


def _with_given(recipe: Recipe, given: GivenValues) -> Problem:
    """The problem whose functions have been traced with these values. Any fits among them join its equation."""
    assert recipe.call is not None
    call = recipe.call._replace(arguments=recipe.call.arguments | given.arguments)
    recipe = replace(recipe, call=call, given=given, source=given.source or recipe.source)
    return Problem(_recipe=after([fit._as_member("`given`") for fit in given.fits], recipe) if given.fits else recipe)


def _constrained(problem: Problem, l1: PyTree, bounds: Bounds) -> Problem:
    """A problem that minimises a user's function of theta, with any L1 penalty and bounds."""
    l1 = own_copy(l1, "l1") if is_penalised(l1=l1) else None
    if l1 is None and bounds is None:
        return problem
    if problem._recipe.given.layout is not None:
        raise InputError(_GIVEN_WITH_SPARSE)
    return Problem(_recipe=with_active_sets(problem._recipe, l1, None if bounds is None else checked_bounds(bounds)))


def revised(problem: Problem, **changes: Any) -> Problem:
    """The problem with some fields of its recipe replaced."""
    return Problem(_recipe=replace(problem._recipe, **changes))


def reading(problem: Problem, **changes: Any) -> Problem:
    """A regression problem with some fields of its `Reader` of new rows replaced."""
    return revised(problem, reader=replace(problem._recipe.predicting()[0], **changes))


def index_structure(loss: Any, design: np.ndarray, data: Any, penalty: Any, *, convex: bool = False) -> Index:
    """The structure that minimises `penalty(theta)` plus the weighted sum of `loss(design[i] @ theta, row i)`."""
    n, size = design.shape
    rows = {"x": design, "base": np.zeros(n), "data": data}
    return Index(function=loss, rows=rows, present=np.ones(n), prior=penalty, size=size, minimises=True, convex=convex)


def own_likelihood(structure: Structure, theta: np.ndarray) -> Likelihood:
    """The `Recipe.likelihood` of a sum over rows whose loss is itself a negative log-likelihood."""
    return Likelihood(structure.function, structure.rows)


def scalar(value: Any, name: str) -> jax.Array:
    """`value` as one floating number. An error blames the user's function `name`, which returned it."""
    layout = Layout.of(value)
    if layout.size != 1:
        raise InputError(f"`{name}` returns {_described(layout)}, not one number. Sum it, or select one entry.")
    return ravel(value)[0]


def _described(layout: Layout) -> str:
    return f"shape {', '.join(map(str, layout.shapes))}" if layout.shapes else "nothing"


def trace_flat(
    function: Function,
    name: str,
    layout: Layout,
    minimises: bool,
    *examples: Any,
    dtype: DTypeLike,
    given: GivenValues = NOTHING_GIVEN,
) -> Any:
    """Trace `function(theta, *examples)` as a function of flat theta. Anything `given` is its last argument.

    Its value is checked and flattened: to a scalar if it `minimises`, and otherwise to a vector as long as theta.
    """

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

    return given.trace(flat, name, np.zeros(layout.size), *examples, dtype=dtype)


def _prior(
    prior: Function | None, name: str, layout: Layout, minimises: bool, dtype: DTypeLike, given: GivenValues
) -> Any:
    """Trace the user's prior or penalty, if there is one."""
    if prior is None:
        return None
    check_callable(prior, name, "theta")
    return trace_flat(prior, name, layout, minimises, dtype=dtype, given=given)


def _dense_index(traced: Tracing, design: np.ndarray, data: Any, names: tuple[str, ...]) -> dict[str, Any]:
    """The recipe's fields that depend on the structure, for `from_index` with a dense design and no L1 penalty."""

    def build(layout: Layout, dtype: DTypeLike) -> Index:
        function, prior = traced(layout, dtype)
        return index_structure(function, design, data, prior)

    def scoring(layout: Layout, structure: Index) -> Scoring:
        return Scoring(structure.rows, data, Partial(linear_index), Partial(index_loss, structure.function))

    def likelihood(structure: Index, theta: np.ndarray) -> Likelihood:
        return Likelihood(Partial(index_loss, structure.function), structure.rows)

    columns = tuple(Feature(name, "['x']", j) for j, name in enumerate(names)) + data_columns(data, "['data']")
    return {"build": build, "scoring": scoring, "likelihood": likelihood, "columns": columns}


def _summed(
    function: Function, data: Data, prior: Function | None, given: GivenValues, local: PyTree, *, minimises: bool
) -> Problem:
    """The problem of `from_loss` if it `minimises`, and otherwise that of `from_score`."""
    name, prior_name = ("loss", "penalty") if minimises else ("score", "prior")
    check_callable(function, name, "theta, row" if local is None else "theta, local, row")
    data, source = copy_data(data)
    n, arguments = count_rows(data), {name: function, "data": data, prior_name: prior}
    if local is not None:
        start, local_layout = flatten(local, "local", from_user=True)
        if not start.size or not np.isfinite(start).all():
            raise InputError("`local` is empty or not finite. Pass a finite start for one row's own parameters.")
        check_parameters(start.size, f"`local` has {start.size:,} entries", "Pass the start of one row, not of all")
        arguments["local"] = local_layout.unravel(start)

    def of_flat_locals(theta: PyTree, flat: jax.Array, *others: Any) -> PyTree:
        return function(theta, local_layout.unravel(flat), *others)

    def build(layout: Layout, dtype: DTypeLike) -> Structure:
        traced = partial(trace_flat, dtype=dtype, given=given)
        if local is None:
            term, rows = traced(function, name, layout, minimises, one_row(data)), data
        else:
            term = Partial(profile_loss, traced(of_flat_locals, name, layout, minimises, start, one_row(data)))
            rows = {"data": data, "start": np.tile(start, (n, 1))}
        penalty = _prior(prior, prior_name, layout, minimises, dtype, given)
        return Rows(function=term, prior=penalty, rows=rows, present=np.ones(n), size=layout.size, minimises=minimises)

    def scoring(layout: Layout, structure: Structure) -> Scoring:
        inputs = data if local is None else structure.rows
        return Scoring(inputs, data, loss=structure.function if minimises else None)

    recipe = Recipe(
        n=n,
        build=build,
        scoring=scoring,
        call=Call(f"Problem.from_{name}", arguments),
        columns=data_columns(data, "" if local is None else "['data']"),
        source=source,
        penalty=f"a `{prior_name}=`",
        local=None if local is None else partial(with_fitted_locals, local_layout),
    )
    return _with_given(replace(recipe, likelihood=own_likelihood) if minimises else recipe, given)


def _opaque(function: Function, name: str, n: int, data: PyTree, given: GivenValues, *, minimises: bool) -> Problem:
    """The problem of `from_objective` if it `minimises`, and otherwise that of `from_equation`."""
    check_callable(function, name, "theta, w" if data is None else "theta, w, data")
    n = check_count("n", n, 1)
    check_memory(n, 1, "`n` is the number of rows")
    data, source = copy_data(data)

    def with_data(theta: PyTree, w: jax.Array, data: PyTree, *values: PyTree) -> PyTree:
        return function(theta, w, *values) if data is None else function(theta, w, data, *values)

    def build(layout: Layout, dtype: DTypeLike) -> Structure:
        traced = trace_flat(with_data, name, layout, minimises, np.ones(n), data, dtype=dtype, given=given)
        with precision(dtype):
            equation, theta, rows = jax.tree.map(jnp.asarray, (traced, np.zeros(layout.size), data))
            weighted, linear = weight_dependence(lambda w: equation(theta, w, rows), np.ones(n, dtype))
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
            linear_in_w=linear,
            multilinear=linear,
        )

    def scoring(layout: Layout, structure: Structure) -> Scoring:
        by_row = data is not None and all(leaf.shape[:1] == (n,) for leaf in jax.tree.leaves(data))
        rows = data if by_row else np.arange(n)
        return Scoring(rows, rows)

    maker = "Problem.from_objective" if minimises else "Problem.from_equation"
    call = Call(maker, {name: function, "n": n, "data": data})
    recipe = Recipe(n=n, build=build, scoring=scoring, call=call, source=source, penalty=f"a penalty to `{name}`")
    return _with_given(recipe, given)
