"""What each of a batch of refits predicts for every one of the n rows of the fit."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.held_out.scorer import ready_scoring
from hoij._inference.validating.ranks import Ranking
from hoij._inputs.matrices import dense
from hoij._linalg.embedded import Columns, Embedding
from hoij._linalg.interface import namespace
from hoij._runtime.devices import Devices, floor_power_of_two
from hoij._runtime.kernels import Kernel
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre

# The most predictions in a batch. The metrics hold several arrays of this size, which then stay in a CPU's cache.
_BATCH_VALUES = 2**17
_BATCH_SHARE = 1 / 16  # On an accelerator, each takes this share of its room.


class Scores(NamedTuple):
    """Arrays of shape (refits, n), or (n,) in a kernel. Each is None if it does not exist or was not asked for."""

    prediction: Any  # As in `CrossValidation.predictions`. That of a multinomial model has a last axis of classes.
    index: Any  # The linear predictor of a regression that has one, without any offset.
    loss: Any


@dataclass
class Predicted:
    """Some refits' scores, with the rankings that several metrics share."""

    scores: Scores
    offset: Any  # The rows' `(n,)` offsets, or zero.
    is_fit: bool = False  # An error in a user's metric is then a mistake, and is raised.
    _rankings: list[Ranking] | None = None  # Before Python 3.12, threads would take turns in a `cached_property`.

    @property
    def rankings(self) -> list[Ranking]:
        """The ranking of the rows by their prediction, or one for each class. An index ranks them without overflow."""
        self._rankings = self._rankings or self._ranked()
        return self._rankings

    def _ranked(self) -> list[Ranking]:
        prediction, index, _ = self.scores
        if prediction.ndim > (2 if namespace(prediction) is np else 1):
            return [Ranking(prediction[..., k].copy()) for k in range(prediction.shape[-1])]
        return [Ranking(prediction if index is None else index + self.offset)]


class Predictor:
    """Computes a fit's `Scores` at its refits. The rows' losses are among them only once `with_loss` is set."""

    def __init__(self, centre: Centre) -> None:
        recipe = centre.recipe
        if recipe.panel is not None:
            raise InputError(
                "With `absorb`, a refit cannot predict the rows of a level that it has lost. Put the factor in `X` as "
                "a categorical column with a penalty, or use `cross_validate`."
            )
        self.centre, self.scoring = centre, ready_scoring(centre, centre.scoring)
        self.with_loss = False
        self._inputs = Devices().keep(self.scoring.inputs) if self.scoring.design is None else self.scoring.inputs
        own = recipe.prediction
        self._has_index = own is not None and own.contrasts is None and self.scoring.observes_response
        self.offset = np.asarray(_leaf(self.scoring.inputs, "offset") if self._has_index else 0.0)
        self.batch = min(floor_power_of_two(Devices().hardware.room(_BATCH_VALUES, _BATCH_SHARE) / recipe.n), 256)

    def at(self, thetas: np.ndarray, embedding: Embedding, response: Any = None) -> Predicted:
        """The scores at `thetas`. A `response` replaces the fit's own, which changes the losses."""
        return Predicted(self.map(score_rows, thetas, embedding, response=response), self.offset)

    def map(
        self, kernel: Kernel, thetas: np.ndarray, embedding: Embedding, *each: Any, response: Any = None, **options: Any
    ) -> Any:
        """Run `kernel(rows, *shared, (theta, *each))` for each refit, where `rows` is what `score_rows` takes.

        `options` holds any `shared` arguments, and the kernel's keywords.
        """
        scoring, inputs = self.scoring, self._inputs if response is None else _with_response(self._inputs, response)
        if isinstance(embedding, Columns):  # Each row's own indices stand for theta, as in `Scorer`.
            thetas = embedding.full(thetas) if scoring.design is None else self._indices(thetas, embedding)
        rows = scoring.predict, scoring.loss if self.with_loss else None, inputs, self.centre.recipe.present
        shared, width = (rows, *options.pop("shared", ())), 4 * self.centre.recipe.n
        return map_rows(
            kernel, shared, (thetas, *each), has_index=self._has_index, size=self.batch, width=width, **options
        )

    def _indices(self, thetas: np.ndarray, embedding: Columns) -> np.ndarray:
        """The `(refits, n, indices)` linear indices, from coefficients of some of the design's columns."""
        design, origin = self.scoring.design, self.scoring.design_origin
        owners, columns = np.divmod(embedding.positions, design.shape[1])
        x, found = design[:, columns], []
        for k in range(embedding.size // design.shape[1]):
            own = thetas * (owners == k)
            found.append(dense(x @ own.T).T - (0 if origin is None else (own @ origin[columns])[:, None]))
        return np.stack(found, axis=2)


def score_rows(rows: Any, refit: tuple[Any, ...], *, has_index: bool) -> Scores:
    """A kernel: the scores of the refit whose theta is `refit[0]`. That is flat, or has each row's linear indices.

    `rows` holds the functions for a prediction and a loss, their inputs, and any mask of the rows that are present.
    """
    (predict, loss, inputs, present), theta = rows, refit[0]

    def of_row(theta: Array, row: Any, is_present: Any) -> Scores:
        functions = predict, _index if has_index else None, loss
        scores = Scores(*(None if function is None else function(theta, row) for function in functions))
        # An absent row's values may be unusable.
        return scores if present is None else jax.tree.map(lambda each: jnp.where(is_present, each, 0), scores)

    return jax.vmap(of_row, (None if theta.ndim == 1 else 0, 0, 0))(theta, inputs, present)


def _index(theta: Array, row: Any) -> Array:
    """A ready-made regression's linear predictor. A row of a large sparse design lists its entries (`padded.py`)."""
    return row["values"] @ theta[row["columns"]] if "columns" in row else row["x"] @ theta[: len(row["x"])]


def _leaf(inputs: dict[str, Any], key: str) -> Any:
    return inputs.get("data", inputs).get(key, 0.0)


def _with_response(inputs: dict[str, Any], response: Any) -> dict[str, Any]:
    if "data" in inputs:
        return inputs | {"data": _with_response(inputs["data"], response)}
    return inputs | {"y": response} if "y" in inputs else inputs
