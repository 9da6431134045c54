"""Everything that a problem knows about itself."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from hoij._errors import InputError
from hoij._inputs.arrays import label_array, label_codes, shared_index
from hoij._inputs.layout import Layout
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


class Likelihood(NamedTuple):
    """The rows' negative log-likelihood, `function(theta, row)`, with every constant."""

    function: Any
    rows: Any
    problem: Any = None  # If it has a dispersion: the problem that estimates it too, after theta.


class Column(NamedTuple):
    """A column of a structure's rows that the smoothed bootstrap may add noise to."""

    name: str
    path: str  # Its array, as `jax.tree_util.keystr` names it.
    position: int  # Within a flattened row of that array.
    continuous: bool = True


def data_columns(data: Any, prefix: str = "") -> tuple[Column, ...]:
    """Every floating column of a user's data, named like `data[0]`, `age` or `x[2]`."""
    leaves = jax.tree.leaves_with_path(data)
    names = iter(Layout(jax.tree.structure(data), tuple(leaf.shape[1:] for _, leaf in leaves)).names("data"))
    every = [
        (Column(next(names), prefix + jax.tree_util.keystr(path), j), leaf.dtype.kind == "f")
        for path, leaf in leaves
        for j in range(leaf[0].size)
    ]
    return tuple(column for column, floating in every if floating)


class Source(NamedTuple):
    """Where the rows came from, so that labels given later can be lined up with them."""

    like: Any = None  # An empty pandas object with the rows' index.
    kept: np.ndarray | None = None  # Which rows of the user's frame a formula kept.


@dataclass(frozen=True, kw_only=True)
class Recipe:
    n: int
    build: Callable[[Layout, Any], Structure]  # Given theta's layout and a floating type.
    scoring: Callable[[Layout, Structure], Scoring]
    start: Any = None
    names: tuple[str, ...] | None = None
    # Completes a start with the auxiliary parameters that follow theta, and that users do not see.
    prepare: Callable[[np.ndarray, Structure], np.ndarray] | None = None
    review: Callable[[Any], None] | None = None  # Given the fit; warns or raises.
    advice: str = ""  # Added to the message when there is no finite root.
    penalty: str = ""  # How a warning tells the user to add a penalty, if this kind of problem takes one.
    analytic: bool = False  # The equation is known to have no kinks.
    unimodal: bool = False  # Any strict local minimum is the only one, although the objective may not be convex.
    family: str | None = None  # A likelihood whose derivatives `error_bound` can bound.
    likelihood: Callable[[Structure, np.ndarray], Likelihood] | None = None  # Given flat theta.
    columns: tuple[Column, ...] = ()
    source: Source = Source()  # noqa: RUF009 (immutable)

    def aligned(self, labels: Any, name: str) -> Any:
        """`labels`, less any rows that a formula dropped."""
        kept = self.source.kept
        if kept is not None and label_array(labels).ndim and len(labels) == len(kept):
            labels = labels[kept] if hasattr(labels, "iloc") else label_array(labels)[kept]
        shared_index(X=self.source.like, **{name: labels})
        return labels

    def codes(self, labels: Any, name: str) -> tuple[np.ndarray, np.ndarray]:
        return label_codes(self.aligned(labels, name), name, self.n)

    def groups(self, labels: Any) -> tuple[np.ndarray, np.ndarray]:
        codes, levels = self.codes(labels, "groups")
        if len(levels) < 2:
            raise InputError(
                "`groups` puts every row in one group, which leaves nothing to compare it with. "
                "Pass labels for two or more groups, or omit `groups`."
            )
        return codes, levels
