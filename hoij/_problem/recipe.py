"""The `Recipe` behind a `Problem`: how to build its structure, and what is known of it before any fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._errors import InputError
from hoij._inputs.cases import Cases
from hoij._inputs.columns import Labels
from hoij._inputs.layout import Layout
from hoij._inputs.matrices import Matrix
from hoij._inputs.new_rows import Reader
from hoij._inputs.panel import Panel
from hoij._inputs.source import Members, Source
from hoij._linalg.embedded import Span
from hoij._problem.bounds import Box, Mirrors
from hoij._problem.given import NOTHING_GIVEN, GivenValues
from hoij._problem.prediction import Prediction
from hoij._problem.sparse import Sparse
from hoij._problem.structure import Structure


class Scoring(NamedTuple):
    """How held-out rows are scored. The functions are callable pytrees of a flat theta."""

    inputs: Any = None  # The rows that `predict` and `loss` are given.
    observed: Any = None  # The rows that a user's loss gets as its second argument.
    predict: Any = None  # `predict(theta, input row)`. Without it, a user's loss is given theta.
    loss: Any = None  # The default loss, `loss(theta, input row)`.
    weight: np.ndarray | None = None  # The rows' sample weights.
    name: str = "loss"  # What the default loss is called.
    by_difference: bool = False  # The default loss is what the held-out rows add to the objective.
    observes_response: bool = False  # `observed` is the response alone.
    # If given, the functions read theta only through these rows. They get a row's indices as theta, and an x of 1.
    design: Matrix = None
    design_origin: np.ndarray | None = None  # It is subtracted from each row on use, so `design` can stay sparse.

    @property
    def loss_weight(self) -> np.ndarray | None:
        """What multiplies each row's held-out loss. A loss `by_difference` has the sample weights in it already."""
        return None if self.by_difference else self.weight


class Likelihood(NamedTuple):
    """The rows' negative log-likelihood, `function(theta, row)`, with every constant."""

    function: Any
    rows: Any
    problem: Any = None  # If there is a dispersion: the problem whose parameters are theta and then that dispersion.


class Feature(NamedTuple):
    """A column of a structure's rows that the smoothed bootstrap may add noise to."""

    name: str
    path: str  # The array that holds the column, as `jax.tree_util.keystr` names it.
    position: int  # The column's place in a flattened row of its array.
    continuous: bool = True


def data_columns(data: Any, prefix: str = "") -> tuple[Feature, ...]:
    """Every floating column of a user's data, named like `data[0]`, `age` or `x[2]`."""
    leaves = jax.tree.leaves_with_path(data)
    names = iter(Layout(jax.tree.structure(data), tuple(leaf.shape[1:] for _, leaf in leaves)).names("data"))
    every = [
        (Feature(next(names), prefix + jax.tree_util.keystr(path), j), leaf.dtype.kind == "f")
        for path, leaf in leaves
        for j in range(leaf[0].size)
    ]
    return tuple(column for column, floating in every if floating)


class Call(NamedTuple):
    """The public call that makes a problem, with the problem's own copies of the data as its arguments."""

    maker: str  # The function's public name, such as "Problem.from_loss".
    arguments: dict[str, Any]


class Reduction(NamedTuple):
    """How a wide problem is solved in the span of its rows. See `span.py`.

    The recipe's structure, scoring and likelihood are then in the span's coordinates, which are fewer than theta's.
    """

    span: Span  # Maps the span's coordinates to theta.
    start: np.ndarray  # The start, in the span's coordinates.
    names: tuple[str, ...]  # The names of the span's coordinates.
    plain: Callable[[], Any] | None  # Makes the same problem with no reduction, if that is within the limits.


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Everything that a problem knows about itself. It never changes, and holds nothing that a fit computes."""

    n: int  # The number of rows, and so of weights.
    build: Callable[[Layout, DTypeLike], Structure | Sparse]  # Takes theta's layout and a floating type.
    scoring: Callable[[Layout, Any], Scoring]  # Takes theta's layout and the structure that `build` returned.
    call: Call | None = None  # None for a problem that users never see.
    present: np.ndarray | None = None  # A mask of the rows that count, if some have a sample weight of zero.
    frequency: np.ndarray | None = None  # How many cases each row stands for, whatever its sample weight.
    start: Any = None  # The theta at which a fit starts by default.
    names: tuple[str, ...] | None = None  # The parameters' names.
    # Completes a start with the auxiliary parameters that follow theta, and that users do not see.
    prepare: Callable[[np.ndarray, Structure], np.ndarray] | None = None
    review: Callable[[Any], None] | None = None  # Inspects the fit, and warns or raises.
    advice: str = ""  # Added to the message when there is no finite root.
    penalty: str = ""  # How a warning tells the user to add a penalty, if this kind of problem takes one.
    analytic: bool = False  # The equation is known to have no kinks.
    # If finite, each row's loss is a function f of one linear index, with |f'''| <= self_concordance * f'' everywhere.
    self_concordance: float = np.inf
    unimodal: bool = False  # Any strict local minimum is the only one, although the objective may not be convex.
    # A level's parameters can run away as its weight vanishes, and so hide the root that exists once it is gone.
    jumps_when_lost: bool = False
    keeps_limits: bool = True  # If some parameters of a refit run to infinity, the limits of the others mean something.
    family: str | None = None  # A likelihood whose derivatives `error_bound` can bound.
    # If a ready-made objective is a negative log-likelihood: "fixed", or the family whose dispersion it leaves out.
    dispersion: Literal["fixed", "gaussian", "gamma"] | None = None
    likelihood: Callable[[Structure, np.ndarray], Likelihood] | None = None  # Takes the structure and flat theta.
    columns: tuple[Feature, ...] = ()  # The columns that the smoothed bootstrap may add noise to.
    # Builds a structure whose rows hold `columns`, if the rows of the usual structure do not.
    movable: Callable[[], Structure] | None = None
    panel: Panel | None = None  # The factors whose effects are absorbed.
    # Where the rows came from, so that columns given later can be matched to them.
    source: Source = Source()  # noqa: RUF009 (immutable)
    members: Members | None = None  # If each row is a group of the user's rows.
    notes: Callable[[Any], list[str]] | None = None  # From theta to more lines for the printed fit.
    given: GivenValues = NOTHING_GIVEN
    shared_weight: np.ndarray | None = None  # For several equations as one: the sample weights that they have.
    alone: "Recipe | None" = None  # If some of those are fits: the same problem with them held at their values.
    selects: bool = False  # The problem has an L1 penalty.
    bounds: tuple[Any, Any] | None = None  # The user's, as `checked_bounds` gives them.
    mirrors: Mirrors | None = None
    # If the rows have parameters of their own: takes the smooth structure and flat theta. It returns that structure
    # with their searches starting at their minima there, and `Fit.local`. It raises if some row has no minimum.
    local: Callable[[Structure, np.ndarray], tuple[Structure, Any]] | None = None
    reduction: Reduction | None = None
    reader: Reader | None = None  # For a regression: turns a user's new rows into regressors.
    prediction: Prediction | None = None  # For a regression: maps regressors and theta to a mean.
    baseline: Any = None  # For Cox: the `Baseline` that gives survival curves.

    @property
    def wide(self) -> bool:
        """Whether theta may have more entries than a Jacobian can."""
        return self.selects or self.reduction is not None

    def box(self, layout: Layout) -> Box | None:
        """The limits of the user's flat theta, from its `bounds` or its `mirrors`. None if it has none."""
        if self.mirrors is not None:
            return self.mirrors.box().part(np.arange(layout.size))
        return None if self.bounds is None else Box.of(self.bounds, layout)

    @property
    def ready_made(self) -> bool:
        """Whether hoij wrote the function and chose its start. `from_index` has a start too, but that is only zero."""
        return self.start is not None and not (self.call is not None and self.call.maker == "Problem.from_index")

    @property
    def sample_weight(self) -> np.ndarray | None:
        """The `sample_weight` that the user gave, or None if there was none. It is NaN where joined fits disagree."""
        given = None if self.call is None else self.call.arguments.get("sample_weight")
        given = self.shared_weight if given is None else given
        return None if given is None or np.all(given == 1) else given

    @property
    def count(self) -> int:
        """The number of rows that count."""
        return self.n if self.present is None else int(self.present.sum())

    @property
    def counted(self) -> slice | np.ndarray:
        """An index that selects the rows that count."""
        return slice(None) if self.present is None else self.present

    @property
    def cases(self) -> Cases:
        """The independent observations that count."""
        if self.frequency is None or self.present is None:
            return Cases(self.n, self.counted, self.frequency)
        return Cases(self.n, self.present, self.frequency * self.present)

    def predicting(self) -> tuple[Reader, Prediction]:
        """The reader and the prediction. It raises an error unless the problem is a regression that has both."""
        if self.reader is None or self.prediction is None:
            raise InputError(
                "This problem is not a regression that hoij knows how to predict with. Write the prediction as a "
                "function of theta, and call it with `fit.theta` or pass it as `statistic=`."
            )
        return self.reader, self.prediction

    def labels(self, labels: Any, name: str, *, as_declared: bool = True, with_absent: bool = False) -> Labels:
        """Read the user's argument `name` as a label for each row that counts, or `with_absent` for all."""
        column = self.source.column(labels, name, self.n) if self.members is None else self.members.column(labels, name)
        among = self.present
        if with_absent and among is not None:
            among = among | (~column.missing if self.frequency is None else ~column.missing & (self.frequency > 0))
        return column.labels(among, as_declared=as_declared)

    def groups(self, labels: Any, *, as_declared: bool = True) -> Labels:
        """Read the user's `groups`, which must put the rows in at least two groups.

        Random draws take the labels sorted and not `as_declared`, so that a seed's weights do not depend on their type.
        """
        found = self.labels(labels, "groups", as_declared=as_declared)
        if len(found.levels) < 2:
            rows = "every row" if self.present is None else "every row of positive weight"
            raise InputError(
                f"`groups` puts {rows} in one group, which leaves nothing to compare it with. "
                "Pass labels for two or more groups, or omit `groups`."
            )
        return found

    def check_single_cases(self, purpose: str, remedy: str) -> None:
        """Raise if the rows have a `frequency`, with which `purpose` does not work."""
        if self.frequency is not None:
            raise InputError(f"{purpose} needs a row for each case, and this fit has a `frequency`. {remedy}")

    def rows_as_groups(self) -> np.ndarray | None:
        """Codes that put each row that counts in a group of its own, with -1 for the rest. None if all rows count."""
        return None if self.present is None else np.where(self.present, np.cumsum(self.present) - 1, -1)
