"""What the regression models share: a checked design matrix, a ridge penalty, and the `Recipe` around them.

A model reads its arguments through a `Design`, builds its structure, and returns `design.problem(...)`. The design has
n rows and p regressors, and one more column if there is an intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from scipy import sparse

from hoij._errors import InputError, listed
from hoij._inputs.arrays import check_finite, vector
from hoij._inputs.data import count_rows
from hoij._inputs.encoding import Encoding, plain_labels
from hoij._inputs.matrices import Matrix, by_rows, is_sparse
from hoij._inputs.new_rows import Reader
from hoij._inputs.panel import Panel
from hoij._inputs.penalties import for_columns, is_one_number
from hoij._inputs.source import Source
from hoij._inputs.tables import Table, dense_or_sparse, encoded_matrix
from hoij._problem.prediction import Prediction
from hoij._problem.problem import Problem
from hoij._problem.recipe import Call, Feature, Recipe, Scoring
from hoij._problem.sparse import Sparse
from hoij._problem.structure import Rows, Structure
from hoij._runtime.devices import aligned_empty
from hoij._types import ColumnLike, Numbers, PyTree, TableLike

Absorb: TypeAlias = Any  # The labels of one factor, as a column, or of several, as a tuple of columns or a table.
_MOST_CASES = 1e13  # With more, leaving out one case moves theta by too little for float64 to show.


@dataclass(frozen=True)
class Design:
    """A checked design matrix, with its sample weights and what is needed to encode new rows like it.

    A row of zero weight is *absent*. Its values may be unusable, so the equation sees those of the first present row in
    their place.
    """

    x: Matrix  # What the equation sees: a copy of the user's X, with the intercept's column first if there is one.
    given: Matrix  # `x` with the absent rows' own values. It is the same object as `x` if no row is absent.
    names: tuple[str, ...]  # A name for each column of `x`.
    intercept: bool
    weight: np.ndarray  # What multiplies each row's loss, of shape (n,): its sample weight times its frequency.
    source: Source  # Where the rows came from, so that labels given later can be lined up with them.
    encoding: Encoding  # It turns new rows into regressors.
    frequency: np.ndarray | None = None  # How many cases each row stands for.
    sample_weight: np.ndarray | None = None  # It is kept only beside a `frequency`.

    @classmethod
    def of(
        cls,
        X: TableLike,
        intercept: bool,
        sample_weight: ColumnLike,
        *,
        frequency: ColumnLike = None,
        name: str = "X",
        absorbs: bool = False,
        takes_sparse: bool = False,
        any_width: bool = False,
        **others: ColumnLike,
    ) -> "Design":
        """Check and encode `X`, which error messages call `name`.

        `others` are the model's other columns, whose pandas index must be that of X. If the model `absorbs` effects,
        those take the place of the intercept. `takes_sparse` allows a sparse X, and `any_width` lifts the limit on its
        columns, as a penalty allows. A model that passes either must then choose its structure through `_wide.py`.
        """
        source = Source.shared_by(**{name: X}, sample_weight=sample_weight, frequency=frequency, **others)
        weight = own = None if sample_weight is None else vector(sample_weight, "sample_weight", None)
        if (frequency := _checked_frequency(frequency, absorbs=absorbs)) is not None:
            own = np.ones(len(frequency)) if own is None else vector(own, "sample_weight", len(frequency))
            weight = own * frequency
        present = None if weight is None else _present_rows(weight)
        baseline = not (intercept or absorbs)
        read = dense_or_sparse if takes_sparse else encoded_matrix
        (features, names), encoding = read(X, name, regressors=not any_width, keep_a_baseline=baseline, present=present)
        n, intercept = features.shape[0], bool(intercept) and not absorbs
        if not names and absorbs:
            raise InputError(
                f"`{name}` has no columns, and the effects that `absorb` gives are not in theta. Pass a regressor."
            )
        if not (names or intercept):
            raise InputError(f"`{name}` has no columns and there is no intercept. Pass at least one of them.")
        if is_sparse(features):
            given = by_rows(sparse.hstack([sparse.csc_array(np.ones((n, int(intercept)))), features]))
        else:
            given = aligned_empty((n, intercept + len(names)), float)
            given[:, :intercept], given[:, intercept:] = 1, features
        given_by = "sample_weight" if frequency is None else "frequency"
        weight = np.ones(n) if weight is None else vector(weight, given_by, n)
        x = given if present is None else given[np.where(present, np.arange(n), np.argmax(present))]
        names = ("intercept", *names) if intercept else tuple(names)
        return cls(x, given, names, intercept, weight, source, encoding, frequency, None if frequency is None else own)

    @property
    def n(self) -> int:
        return len(self.weight)

    @property
    def present(self) -> np.ndarray | None:
        """A mask of the rows with a positive weight, or None if that is all of them."""
        return None if self.x is self.given else self.weight > 0

    @property
    def case_weight(self) -> np.ndarray:
        """The sample weights, which multiply the loss of each of a row's cases."""
        return self.weight if self.sample_weight is None else self.sample_weight

    @property
    def cases(self) -> int:
        """The number of independent observations that have weight."""
        return int(np.sum((self.weight > 0) * (1 if self.frequency is None else self.frequency)))

    @property
    def table(self) -> Table:
        """The regressors without the intercept: the `X` that gives this design again."""
        return Table(self.given[:, self.intercept :], self.names[self.intercept :])

    def column(
        self, value: ColumnLike, name: str, allowed: Callable[..., np.ndarray] = np.isfinite, rule: str = ""
    ) -> np.ndarray:
        """Read the argument `name` as a finite number for each row, of shape (n,).

        `allowed` tests the values, and `rule` says the same in words, for the error. An absent row's value is replaced
        if it is unusable.
        """
        values = vector(value, name, self.n, finite=False)
        if (present := self.present) is not None:
            values[~present & ~(np.isfinite(values) & allowed(values))] = values[np.argmax(present)]
        check_finite(values, name, among=present)
        check_range(name, values, allowed(values) | (self.weight == 0), rule)
        return values

    def offset(self, offset: ColumnLike) -> np.ndarray:
        return np.zeros(self.n) if offset is None else self.column(offset, "offset")

    def panel(self, absorb: Absorb, counts: np.ndarray | None = None) -> Panel:
        """The factors to absorb. `counts` is the response of a Poisson regression."""
        return Panel.of(absorb, self.source, self.weight > 0, counts)

    def call(self, model: str, **arguments: Any) -> Call:
        """The call of `hoij.models.<model>` that makes the problem again, given its arguments beside X and weights."""
        weights = {"sample_weight": self.case_weight} | (
            {} if self.frequency is None else {"frequency": self.frequency}
        )
        return Call(f"models.{model}", {"X": self.table, **weights, **arguments})

    def predicting(
        self, link: str, offset: np.ndarray | None = None, panel: Panel | None = None, **options: Any
    ) -> dict[str, Any]:
        """The fields of a `Recipe` that predict new rows.

        A model that takes an offset passes it, even if it is zero. `options` are more fields of the `Prediction`.
        """
        reader = Reader(self.encoding, levels=() if panel is None else tuple(map(plain_labels, panel.labels)))
        if offset is not None:
            reader = replace(reader, offset="required" if offset[self.weight > 0].any() else "optional")
        options.setdefault("intercept", self.intercept)
        return {"reader": reader, "prediction": Prediction(link, **options)}

    def strengths(self, strength: Numbers, name: str = "l2") -> np.ndarray:
        """The penalty argument `name` as a strength for each column of `x`. The intercept's is zero."""
        return for_columns(strength, name, self.names, intercept=self.intercept)

    def stored(self, strength: Numbers, name: str = "l2") -> float | np.ndarray:
        """The penalty argument `name` as `call` stores it: one number, or an array of shape (p,)."""
        each = self.strengths(strength, name)[self.intercept :]
        return float(strength) if is_one_number(strength) else each

    def columns(self, path: str = "['x']") -> tuple[Feature, ...]:
        """The regressors that the smoothed bootstrap may add noise to. `path` locates `x` in the structure's rows."""
        return tuple(Feature(name, path, j) for j, name in enumerate(self.names) if j >= self.intercept)

    def start(self, intercept: float) -> np.ndarray:
        """A starting theta with zero slopes, and with this intercept if the design has one."""
        return np.concatenate([[intercept] if self.intercept else [], np.zeros(len(self.names) - self.intercept)])

    def problem(self, structure: Structure | Sparse, scoring: Scoring, **recipe: Any) -> Problem:
        """The problem on this design's rows. `recipe` holds more fields of its `Recipe`, and overrides the defaults."""
        if isinstance(structure, Sparse):
            recipe["selects"] = bool(structure.l1.any())
            design = self.given[:, 1:] if structure.size < len(self.names) else self.given  # Cox has no intercept.
            # The scoring functions are given a row's linear indices in place of theta, so their x is 1.
            scoring = scoring._replace(inputs=scoring.inputs | {"x": np.ones((self.n, 1))}, design=design)
        elif self.present is not None and scoring.inputs is not None:  # Absent rows still get their own predictions.
            scoring = scoring._replace(inputs=scoring.inputs | {"x": self.given[:, -scoring.inputs["x"].shape[1] :]})
        scoring = scoring._replace(weight=self.weight, observes_response=True)
        return self.lazy_problem(lambda: structure, scoring, **recipe)

    def lazy_problem(self, build: Callable[[], Structure | Sparse], scoring: Scoring, **recipe: Any) -> Problem:
        """The problem whose structure `build` makes once it is fitted. Unlike `problem`, it takes `scoring` as is."""
        recipe = {"names": self.names, "analytic": True, "source": self.source, "present": self.present, **recipe}
        recipe["frequency"] = self.frequency
        recipe.setdefault("penalty", "a penalty (`l2=`)")
        return Problem(_recipe=Recipe(n=self.n, build=lambda *_: build(), scoring=lambda *_: scoring, **recipe))


def summed(function: Callable[..., Array], rows: PyTree, size: int, **options: Any) -> Rows:
    """The structure of the weighted sum of `function(theta, row)` over `rows`, for a theta with `size` entries."""
    return Rows(function=function, rows=rows, present=np.ones(count_rows(rows)), size=size, **options)


def ridge(strengths: np.ndarray) -> Partial:
    """The penalty `sum(strengths * theta**2) / 2` on the first entries of theta, as a callable pytree."""
    return Partial(_ridge, strengths)


def linear_prediction(theta: Array, row: PyTree) -> Array:
    """`x @ theta` for one row. Any entries of theta after the coefficients are ignored."""
    return row["x"] @ theta[: len(row["x"])]


def squared_error(theta: Array, row: PyTree) -> Array:
    return (row["y"] - linear_prediction(theta, row)) ** 2


def linear_scoring(rows: PyTree) -> Scoring:
    return Scoring(rows, rows["y"], Partial(linear_prediction), Partial(squared_error), name="squared error")


def check_range(name: str, values: np.ndarray, allowed: np.ndarray, rule: str) -> None:
    """Raise unless the mask `allowed` is true in every row. `rule` says in words which values are allowed."""
    if not allowed.all():
        rows = np.flatnonzero(~allowed)
        shown = listed([f"{value:g}" for value in np.unique(values[rows])], 3)
        raise InputError(f"`{name}` is {shown} in rows {listed(rows)}, but {rule}. Recode or drop those rows.")


def _checked_frequency(frequency: ColumnLike, *, absorbs: bool) -> np.ndarray | None:
    if frequency is None or frequency is False:
        return None
    if frequency is True:
        raise InputError(
            "`frequency=True` is for a binomial `y` with two columns, of successes and failures. Pass each row's count."
        )
    if absorbs:
        raise InputError("`frequency` does not combine with `absorb`. Put the factor in `X` as a categorical column.")
    counts = vector(frequency, "frequency", None)
    whole = (counts >= 0) & (counts % 1 == 0)
    check_range("frequency", counts, whole, "it must count cases; other weights are a `sample_weight`")
    if not 2 <= counts.sum() <= _MOST_CASES:
        raise InputError(f"`frequency` adds up to {counts.sum():g}. Pass counts that total 2 to {_MOST_CASES:g}.")
    return counts


def _present_rows(weight: np.ndarray) -> np.ndarray | None:
    """Check the sample weights. Return a mask of the positive ones, or None if all are positive."""
    check_range("sample_weight", weight, weight >= 0, "weights cannot be negative")
    if not weight.any():
        raise InputError("`sample_weight` is zero in every row. Give some rows a positive weight.")
    return None if weight.all() else weight > 0


def _ridge(strengths: Array, theta: Array) -> Array:
    return jnp.sum(strengths * theta[: len(strengths)] ** 2) / 2
