"""Predictions and losses for held-out rows."""

from typing import Any

import jax
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.user_functions import OnHost, prepared
from hoij._inputs.arrays import take_rows
from hoij._inputs.layout import flatten
from hoij._inputs.matrices import blocks, is_sparse
from hoij._linalg.embedded import Columns, Embedding
from hoij._problem.problem import scalar
from hoij._problem.recipe import Scoring
from hoij._problem.tracing import Traced, check_callable, one_row
from hoij._runtime.precision import precision
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre


class Scorer:
    """`loss` is the user's, if any. A `scoring` is given for other rows than those of the fit."""

    def __init__(self, centre: Centre, loss: Any, scoring: Scoring | None = None) -> None:
        self.centre, self.loss = centre, loss
        self.scoring = scoring = scoring or centre.scoring
        self.by_difference = scoring.by_difference and loss is None
        if loss is None and scoring.loss is None and not self.by_difference:
            raise InputError("This problem has no loss for a held-out row. Pass one: `loss=lambda theta, row: ...`.")
        # The functions of a wide problem take the fit's own coordinates, unless each refit has its own columns.
        self.example = self._as_read(centre.frame.origin[None], [0], centre.embedding)[0]
        self.width = len(self.example) + sum(leaf[0].size for leaf in jax.tree.leaves(scoring.inputs))
        own = None if loss is None else self._prepared()
        self.traced: Traced | None = own if isinstance(own, Traced) else None
        self.on_host: OnHost | None = own if isinstance(own, OnHost) else None
        if self.on_host is not None:  # A mistake in it shows before any refit is made.
            first = np.arange(centre.recipe.n)[centre.recipe.counted][:1]
            given: dict[str, Any] = {} if centre.recipe.panel is None else {"prediction": np.ones(1)}
            self.scores(centre.frame.origin[None], first, may_fail=False, **given)

    def scores(
        self, thetas: np.ndarray, rows: Any, embedding: Embedding | None = None, *, may_fail: bool = True, **given: Any
    ) -> dict[str, np.ndarray]:
        """Of each row at its own theta. `given` replaces some of those rows' inputs."""
        scoring, scores = self.scoring, {}
        thetas = self._as_read(thetas, rows, embedding or self.centre.embedding)
        inputs, observed = take_rows((scoring.inputs, None if self.loss is None else scoring.observed), rows)
        inputs = inputs | given if given else inputs
        shared = (scoring.predict, scoring.loss if self.loss is None else None, self.traced)
        if any(function is not None for function in shared):
            scores = map_rows(score_row, shared, (thetas, inputs, observed if self.traced else None), width=self.width)
        if self.on_host is not None:
            each = enumerate(scores.get("prediction", thetas))
            losses = [self.on_host(value, take_rows(observed, i), may_fail=may_fail) for i, value in each]
            scores["loss"] = np.array([np.nan if loss is None else float(loss) for loss in losses])
        return scores

    def predictions(
        self, thetas: np.ndarray, owners: np.ndarray, rows: np.ndarray, embedding: Embedding | None = None
    ) -> np.ndarray:
        """Of each of `rows`, by its owner among `thetas`."""
        parts = blocks(len(rows), max(self.width, thetas.shape[1]))
        return np.concatenate(
            [self.scores(thetas[owners[part]], rows[part], embedding)["prediction"] for part in parts]
        )

    @property
    def prediction_shape(self) -> tuple[int, ...]:
        with precision():
            return _predict.eval_shape(self.scoring.predict, self.example, one_row(self.scoring.inputs)).shape

    def _as_read(self, thetas: np.ndarray, rows: Any, embedding: Embedding) -> np.ndarray:
        """What the scoring's functions take for theta."""
        if not isinstance(embedding, Columns):
            return thetas
        if (design := self.scoring.design) is None:
            return embedding.full(thetas)
        indices, columns = np.divmod(embedding.positions, design.shape[1])
        own = (
            design[rows][:, columns].toarray()
            if is_sparse(design)
            else design[np.ix_(np.arange(len(design))[rows], columns)]
        )
        if self.scoring.design_origin is not None:
            own = own - self.scoring.design_origin[columns]
        return (own * thetas) @ (indices[:, None] == np.arange(embedding.size // design.shape[1]))

    def _prepared(self) -> Traced | OnHost:
        centre, takes_theta = self.centre, self.scoring.predict is None
        check_callable(self.loss, "loss", "theta, row" if takes_theta else "prediction, y")

        def loss(value: Any, row: Any) -> Any:
            return self.loss(centre.layout.unravel(value) if takes_theta else value, row)

        def plain(value: np.ndarray, row: Any) -> float:
            flat = flatten(loss(*jax.tree.map(lambda leaf: leaf.copy(), (value, row))), "loss")[0]
            if len(flat) != 1:
                raise InputError(f"`loss` returns {len(flat)} values, not one number. Sum it, or select one entry.")
            return flat[0]

        first = self.example if takes_theta else np.zeros(self.prediction_shape)
        return prepared(lambda *args: scalar(loss(*args), "loss"), plain, "loss", first, one_row(self.scoring.observed))


def score_row(predict: Any, default: Any, own: Any, row: Any) -> dict[str, Array]:
    theta, inputs, observed = row
    scores = {} if predict is None else {"prediction": predict(theta, inputs)}
    if own is not None:
        scores["loss"] = own(scores.get("prediction", theta), observed)
    elif default is not None:
        scores["loss"] = default(theta, inputs)
    return scores


@jax.jit
def _predict(predict: Any, theta: Array, row: Any) -> Array:
    return predict(theta, row)
