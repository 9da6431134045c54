"""Everything that a problem knows about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from numpy.typing import DTypeLike

from hoij._errors import InputError
from hoij._inputs.columns import Labels
from hoij._inputs.layout import Layout
from hoij._inputs.matrices import Matrix
from hoij._inputs.new_rows import Reader
from hoij._inputs.panel import Panel
from hoij._inputs.source import Source
from hoij._linalg.embedded import Span
from hoij._problem.prediction import Prediction
from hoij._problem.sparse import Sparse
from hoij._problem.structure import Structure


class Scoring(NamedTuple):
    """How held-out rows are scored. The functions are callable pytrees of a flat theta."""

    inputs: Any = None  # Rows for `predict`.
    observed: Any = None  # Rows for the second argument of a user's loss.
    predict: Any = None  # predict(theta, input row); without it, a user's loss is given theta.
    loss: Any = None  # loss(theta, input row), the default.
    weight: np.ndarray | None = None
    name: str = "loss"
    by_difference: bool = False  # The default loss is what the held-out rows add to the objective.
    observes_response: bool = False  # `observed` is the response alone.
    # If given, the functions read theta only through these rows. They get a row's indices as theta, and an x of 1.
    design: Matrix = None
    design_origin: np.ndarray | None = None  # Subtracted from each row of `design`, which can so stay sparse.


class Likelihood(NamedTuple):
    """The rows' negative log-likelihood, `function(theta, row)`, with every constant."""

    function: Any
    rows: Any
    problem: Any = None  # If it has a dispersion: the problem that estimates it too, after theta.


class Feature(NamedTuple):
    """A column of a structure's rows that the smoothed bootstrap may add noise to."""

    name: str
    path: str  # Its array, as `jax.tree_util.keystr` names it.
    position: int  # Within a flattened row of that array.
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

    maker: str
    arguments: dict[str, Any]


class Reduction(NamedTuple):
    """How a wide problem's structure, scoring and likelihood, which have fewer coordinates, stand for it."""

    span: Span
    start: np.ndarray  # These two are in those coordinates.
    names: tuple[str, ...]
    plain: Callable[[], Any] | None  # Makes the same problem with no reduction, if that is within the limits.


@dataclass(frozen=True, kw_only=True)
class Recipe:
    n: int
    build: Callable[[Layout, DTypeLike], Structure | Sparse]  # Given theta's layout and a floating type.
    scoring: Callable[[Layout, Any], Scoring]  # Given what `build` gave.
    call: Call | None = None  # None for a problem that users never see.
    present: np.ndarray | None = None  # Which rows count, if some have a weight of zero.
    start: Any = None
    names: tuple[str, ...] | None = None
    # Completes a start with the auxiliary parameters that follow theta, and that users do not see.
    prepare: Callable[[np.ndarray, Structure], np.ndarray] | None = None
    review: Callable[[Any], None] | None = None  # Given the fit; warns or raises.
    advice: str = ""  # Added to the message when there is no finite root.
    penalty: str = ""  # How a warning tells the user to add a penalty, if this kind of problem takes one.
    analytic: bool = False  # The equation is known to have no kinks.
    # Each row's loss is a function f of one linear index, with |f'''| <= sharpness * f'' everywhere.
    self_concordance: float = np.inf
    unimodal: bool = False  # Any strict local minimum is the only one, although the objective may not be convex.
    # A level's parameters can run away as its weight vanishes, and so hide the root that exists once it is gone.
    jumps_when_lost: bool = False
    keeps_limits: bool = True  # If some parameters of a refit run to infinity, the limits of the others mean something.
    family: str | None = None  # A likelihood whose derivatives `error_bound` can bound.
    likelihood: Callable[[Structure, np.ndarray], Likelihood] | None = None  # Given flat theta.
    columns: tuple[Feature, ...] = ()
    # The structure whose rows hold `columns`, if the usual one's do not.
    movable: Callable[[], Structure] | None = None
    panel: Panel | None = None  # The factors whose effects are absorbed.
    source: Source = Source()  # noqa: RUF009 (immutable)
    selects: bool = False  # It has an L1 penalty.
    reduction: Reduction | None = None
    reader: Reader | None = None  # These two are a regression's, for new rows.
    prediction: Prediction | None = None

    @property
    def wide(self) -> bool:
        """Whether theta may have more entries than a Jacobian can."""
        return self.selects or self.reduction is not None

    @property
    def ready_made(self) -> bool:
        """Whether hoij wrote the function and chose its start. `from_index` has a start too, but that is only zero."""
        return self.start is not None and not (self.call is not None and self.call.maker == "Problem.from_index")

    @property
    def count(self) -> int:
        """The number of rows that count."""
        return self.n if self.present is None else int(self.present.sum())

    @property
    def counted(self) -> slice | np.ndarray:
        """Those rows, as an index."""
        return slice(None) if self.present is None else self.present

    def predicting(self) -> tuple[Reader, Prediction]:
        if self.reader is None or self.prediction is None:
            raise InputError(
                "This problem is not a regression that hoij knows how to predict with. Write the prediction as a "
                "function of theta, and call it with `fit.theta` or pass it as `statistic=`."
            )
        return self.reader, self.prediction

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Each row's values less their mean. They are zero in the rows that do not count."""
        deviations = values - values[self.counted].mean(axis=0)
        if self.present is not None:
            deviations[~self.present] = 0
        return deviations

    def labels(self, labels: Any, name: str, *, as_declared: bool = True) -> Labels:
        return self.source.column(labels, name, self.n).labels(self.present, as_declared=as_declared)

    def groups(self, labels: Any, *, as_declared: bool = True) -> Labels:
        """Random draws take them sorted and not `as_declared`, so that a seed's weights do not depend on their type."""
        found = self.labels(labels, "groups", as_declared=as_declared)
        if len(found.levels) < 2:
            raise InputError(
                f"`groups` puts every row{' of positive weight' * (self.present is not None)} in one group, which "
                "leaves nothing to compare it with. Pass labels for two or more groups, or omit `groups`."
            )
        return found

    def rows_as_groups(self) -> np.ndarray | None:
        """The codes that make each row that counts a group of its own. None if all count."""
        return None if self.present is None else np.where(self.present, np.cumsum(self.present) - 1, -1)
