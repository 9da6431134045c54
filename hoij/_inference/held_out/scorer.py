"""Predictions and losses for held-out rows, each at the theta of the refit that holds it out."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from hoij._errors import InputError
from hoij._inference.statistics.user_functions import OnHost, prepared, requires
from hoij._inputs.arrays import take_rows
from hoij._inputs.layout import flatten
from hoij._inputs.matrices import blocks, is_sparse
from hoij._linalg.embedded import Columns, Embedding
from hoij._problem.padded import padded_scoring
from hoij._problem.problem import scalar
from hoij._problem.recipe import Scoring
from hoij._problem.tracing import Traced, check_callable, one_row
from hoij._runtime.precision import precision
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre

# A user's loss for one held-out row. It takes a prediction or theta, then the row's response or data, and then, if
# it requires a third argument, the training weights of the fold.
Loss: TypeAlias = Callable[[Any, Any], Any] | Callable[[Any, Any, Any], Any]


class Scorer:
    """Scores rows by the user's `loss`, or by the problem's own if that is None.

    `scoring` replaces the fit's `Scoring`, so that other rows than the fit's can be scored.
    """

    def __init__(self, centre: Centre, loss: Any, scoring: Scoring | None = None) -> None:
        self.centre, self.loss = centre, loss
        self.scoring = scoring = ready_scoring(centre, scoring or centre.scoring)
        self.by_difference, self.sees_weights = scoring.by_difference and loss is None, requires(loss, 3)
        if loss is None and scoring.loss is None and not self.by_difference:
            raise InputError("This problem has no loss for a held-out row. Pass one: `loss=lambda theta, row: ...`.")
        # An example of the theta that the scoring's functions take. For a wide problem that is in the coordinates in
        # which it is solved, unless each refit has its own columns.
        self.example = self._scoring_thetas(centre.frame.origin[None], [0], centre.embedding)[0]
        self.width = len(self.example) + sum(leaf[0].size for leaf in jax.tree.leaves(scoring.inputs))
        user_loss = None if loss is None else self._prepared_loss()
        self.traced: Traced | None = user_loss if isinstance(user_loss, Traced) else None
        self.on_host: OnHost | None = user_loss if isinstance(user_loss, OnHost) else None
        if self.on_host is not None:  # Score one row now, so that a mistake in the loss shows before any refit.
            first = np.arange(centre.recipe.n)[centre.recipe.counted][:1]
            given: dict[str, Any] = {} if centre.recipe.panel is None else {"prediction": np.ones(1)}
            self.scores(centre.frame.origin[None], first, may_fail=False, **given)

    def scores(
        self,
        thetas: np.ndarray,
        rows: Any,
        embedding: Embedding | None = None,
        *,
        weights: np.ndarray | None = None,
        may_fail: bool = True,
        **given: Any,
    ) -> dict[str, np.ndarray]:
        """The "loss" and any "prediction" of each of `rows`, at the matching row of `thetas`.

        `rows` is an index array or a slice. `given` replaces some of those rows' inputs. With `may_fail`, a loss on the
        host that is out of its range gives NaN, and does not raise. A loss that `sees_weights` gets the matching row of
        `weights`, or else unit weights. Weights of shape (n,) say that all the rows have one refit.
        """
        scoring, scores = self.scoring, {}
        thetas = self._scoring_thetas(thetas, rows, embedding or self.centre.embedding)
        inputs, observed = take_rows((scoring.inputs, None if self.loss is None else scoring.observed), rows)
        inputs = inputs | given if given else inputs
        user_loss: Any = self.traced
        width, n = self.width, self.centre.recipe.n
        if self.sees_weights:
            weights = np.ones(n, np.uint8) if weights is None else weights
            if self.traced is not None and weights.ndim == 1:  # What depends on the refit alone is then computed once.
                user_loss = Partial(_in_one_fold, self.traced, thetas[0] if scoring.predict is None else None, weights)
            else:
                observed = observed, np.broadcast_to(weights, (len(thetas), n))
                user_loss = self.traced and Partial(_with_float_weights, self.traced)
            width += n
        shared = (scoring.predict, scoring.loss if self.loss is None else None, user_loss)
        if any(function is not None for function in shared):
            scores = map_rows(score_row, shared, (thetas, inputs, observed if self.traced else None), width=width)
        if self.on_host is not None:
            each = enumerate(scores.get("prediction", thetas))
            losses = [self.on_host(value, take_rows(observed, i), may_fail=may_fail) for i, value in each]
            scores["loss"] = np.array([np.nan if loss is None else float(loss) for loss in losses])
        return scores

    def row_functions(self) -> tuple[dict[str, Any], Any]:
        """Each of the `scores` as a callable pytree of `(theta, row)`, and all the rows. JAX must be able to score."""
        scoring = self.scoring
        functions = {"loss": Partial(_row_loss, scoring.predict, scoring.loss, self.traced)}
        if scoring.predict is not None:
            functions["prediction"] = Partial(_row_prediction, scoring.predict)
        return functions, (scoring.inputs, scoring.observed if self.traced else None)

    def predictions(
        self, thetas: np.ndarray, owners: np.ndarray, rows: np.ndarray, embedding: Embedding | None = None
    ) -> np.ndarray:
        """The prediction for each `rows[i]`, at `thetas[owners[i]]`."""
        parts = blocks(len(rows), max(self.width, thetas.shape[1]))
        scores = (self.scores(thetas[owners[part]], rows[part], embedding) for part in parts)
        return np.concatenate([each["prediction"] for each in scores])

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        with precision():
            return _predict.eval_shape(self.scoring.predict, self.example, one_row(self.scoring.inputs)).shape

    def _scoring_thetas(self, thetas: np.ndarray, rows: Any, embedding: Embedding) -> np.ndarray:
        """What the scoring's functions take as theta, for each of `rows`.

        That is `thetas` itself, unless the refits have their own columns. It is then the user's whole theta, or each
        row's linear indices if the scoring has a `design`.
        """
        if not isinstance(embedding, Columns):
            return thetas
        if (design := self.scoring.design) is None:
            return embedding.full(thetas)
        indices, columns = np.divmod(embedding.positions, design.shape[1])
        if is_sparse(design):
            x = design[rows][:, columns].toarray()
        else:
            x = design[np.ix_(np.arange(len(design))[rows], columns)]
        if self.scoring.design_origin is not None:
            x = x - self.scoring.design_origin[columns]
        return (x * thetas) @ (indices[:, None] == np.arange(embedding.size // design.shape[1]))

    def _prepared_loss(self) -> Traced | OnHost:
        """The user's loss, traced if JAX can trace it, and otherwise wrapped to run on the host.

        If it `sees_weights`, its second argument is the pair of the row and the weights.
        """
        centre, takes_theta = self.centre, self.scoring.predict is None
        check_callable(self.loss, "loss", "theta, row" if takes_theta else "prediction, y")

        def loss(value: Any, row: Any) -> Any:
            others = (row[0], 1.0 * row[1]) if self.sees_weights else (row,)
            return self.loss(centre.layout.unravel(value) if takes_theta else value, *others)

        def on_host(value: np.ndarray, row: Any) -> float:
            flat = flatten(loss(*jax.tree.map(lambda leaf: leaf.copy(), (value, row))), "loss")[0]
            if len(flat) != 1:
                raise InputError(f"`loss` returns {len(flat)} values, not one number. Sum it, or select one entry.")
            return flat[0]

        example = self.example if takes_theta else np.zeros(self.prediction_shape)
        row = one_row(self.scoring.observed)
        row = (row, np.ones(centre.recipe.n)) if self.sees_weights else row
        return prepared(lambda *args: scalar(loss(*args), "loss"), on_host, "loss", example, row)


def ready_scoring(centre: Centre, scoring: Scoring) -> Scoring:
    """`scoring`, restated for a sparse design whose fit was restated as a sum of losses."""
    return padded_scoring(scoring) if scoring.design is not None and not centre.sparse_cause else scoring


def score_row(predict: Any, default_loss: Any, user_loss: Any, row: Any) -> dict[str, Array]:
    """One row's "prediction" and "loss", as far as the functions for them are not None. `user_loss` has priority."""
    theta, inputs, observed = row
    scores = {} if predict is None else {"prediction": predict(theta, inputs)}
    if user_loss is not None:
        scores["loss"] = user_loss(scores.get("prediction", theta), observed)
    elif default_loss is not None:
        scores["loss"] = default_loss(theta, inputs)
    return scores


def _with_float_weights(loss: Any, value: Array, pair: tuple[Any, Array]) -> Array:
    return loss(value, (pair[0], pair[1].astype(value.dtype)))


def _in_one_fold(loss: Any, theta: Array | None, w: Array, value: Array, row: Any) -> Array:
    """A loss that sees the weights `w`. `theta` is given if the loss takes that, and then stands for `value`."""
    return _with_float_weights(loss, value if theta is None else theta, (row, w))


def _row_loss(predict: Any, default_loss: Any, user_loss: Any, theta: Array, row: Any) -> Array:
    return score_row(predict, default_loss, user_loss, (theta, *row))["loss"]


def _row_prediction(predict: Any, theta: Array, row: Any) -> Array:
    return predict(theta, row[0])


@jax.jit
def _predict(predict: Any, theta: Array, row: Any) -> Array:
    return predict(theta, row)
