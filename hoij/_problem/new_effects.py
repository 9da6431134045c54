"""Predictions for new rows where effects are absorbed. The effects are not in theta, so they are fitted again."""

import numpy as np

from hoij._errors import listed, warn
from hoij._inputs.new_rows import NewRows
from hoij._problem.absorbed import Absorbed, held_out_residuals
from hoij._problem.recipe import Recipe
from hoij._problem.runner import Runner


class NewEffects:
    """Predicts m new rows, by joining them to the fit's n rows with no weight and fitting the effects to all.

    Singletons take part, since they have effects too. A new row's response is set to zero, so that its held-out
    residual is its prediction.
    """

    def __init__(self, recipe: Recipe, rows: NewRows) -> None:
        assert recipe.call is not None and recipe.panel is not None
        data, self.rows, self.n = recipe.call.arguments, rows, recipe.n
        self.poisson, self.counts = data.get("family") == "poisson", data["y"] * data["sample_weight"]
        self.codes = np.maximum(np.transpose(recipe.panel.given), 0)

        def centred(own: np.ndarray, new: np.ndarray) -> np.ndarray:
            """Join the fit's rows and the new ones, less the fit's mean.

            The effects take up a constant, and without that constant nothing overflows or cancels.
            """
            joined = np.concatenate([own, new]) - own[recipe.counted].mean(axis=0)
            joined[np.flatnonzero(data["sample_weight"] == 0)] = 0
            return joined

        x, blank = centred(data["X"].values, rows.x), np.zeros(len(rows.x))
        sizes = self.codes.max(axis=0) + 1
        order = np.argsort(-sizes, kind="stable")  # The factor with the most levels comes first.
        codes, (levels, *others) = np.vstack([self.codes, rows.codes])[:, order], sizes[order].tolist()
        columns = {
            "x": x,
            "y": np.append(data["y"], blank),
            "offset": centred(data.get("offset", np.zeros(self.n)), rows.offset),
            "weight": np.append(data["sample_weight"], blank),
            "level": codes[:, 0].astype(np.int32),
            "others": (codes[:, 1:] + np.cumsum([0, *others])[:-1]).astype(np.int32),
        }
        identity = np.eye(x.shape[1])[None]
        structure = Absorbed(
            function=None,
            rows=columns,
            present=np.ones(len(x)),
            base=0 * identity[:, 0],
            reads=identity,
            writes=identity,
            size=x.shape[1],
            poisson=self.poisson,
            levels=levels,
            other_levels=sum(others) or 1,
            iterates=bool(others),
        )
        self.runner = Runner(structure)

    def predictions(self, thetas: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The `(refits, m)` predictions, from the `(refits, D)` coefficients and the `(refits, n)` weights.

        A prediction is NaN where its refit does not identify the sum of the new row's effects.
        """
        padded, shape = np.pad(weights, ((0, 0), (0, len(self.rows.x)))), self.runner.jacobian_shape()
        return np.array(self.runner.map(held_out_residuals, padded, thetas, shape=shape)[:, self.n : self.runner.n])

    def at_fit(self, theta: np.ndarray) -> np.ndarray:
        """The fit's own predictions, of shape (m,). It warns of any that are not identified."""
        (predictions,) = self.predictions(theta[None], np.ones((1, self.n)))
        for own, new in zip(self.codes.T, self.rows.codes.T, strict=True) if self.poisson else ():
            predictions[np.bincount(own, self.counts)[new] == 0] = 0  # That level's effect is minus infinity.
        if len(unknown := np.flatnonzero(np.isnan(predictions) & ~self.rows.missing)):
            warn(
                f"Rows {listed(unknown)} of `X` have no prediction, and are NaN: no chain of the fit's rows links "
                "their levels, so the sum of their effects is not identified. Absorb a coarser factor."
            )
        return predictions
