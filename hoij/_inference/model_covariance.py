"""The covariance that holds if the model is true: the inverse of the objective's Hessian H, times any dispersion."""

import numpy as np

from hoij._errors import InputError
from hoij._inference.held_out.effects import residuals_with_effects
from hoij._inference.held_out.scorer import Scorer
from hoij._inference.statistics.statistic import Statistic
from hoij._solve.centre import Centre
from hoij._weights.sets import Given


def model_covariance(stat: Statistic) -> np.ndarray:
    """The statistic's covariance by the delta method. With an L1 penalty, it holds the support fixed."""
    centre, recipe = stat.centre, stat.centre.recipe
    if not centre.raw.minimises or (recipe.ready_made and recipe.dispersion is None):
        raise InputError(
            "kind='model' needs a fit that maximises one likelihood, and this one solves another equation. Use a "
            "sandwich, such as the default 'HC0'."
        )
    if stat.sees_weights:
        raise InputError(
            "kind='model' says how theta varies, and not how the rows of `statistic(theta, w)` do. Use a sandwich, "
            "such as the default 'HC0', or a statistic of theta alone."
        )
    stat.fit._warn_of_limits()
    if centre.tie is not None or not centre.parameter_count:
        raise InputError(
            "The L1 penalty or the bounds leave no free and unique coefficient, so there is no Hessian to invert."
        )
    (gradients,) = stat.gradients(centre.frame.origin[None])  # In whitened coordinates, H is the identity.
    if centre.held.any():  # Only the moves that leave these entries where they are count.
        axes = centre.frame.pull(np.eye(centre.raw.size)[centre.held])
        axes = axes / np.linalg.norm(axes, axis=1, keepdims=True)
        gradients = gradients - gradients @ axes.T @ np.linalg.solve(axes @ axes.T, axes)
    return _dispersion(centre) * gradients @ gradients.T


def _dispersion(centre: Centre) -> float:
    """Pearson's estimate, on the residual degrees of freedom. It is one if the likelihood has no dispersion."""
    recipe, scoring = centre.recipe, centre.scoring
    if recipe.dispersion in (None, "fixed"):
        return 1.0
    origin, used = centre.frame.origin[None], recipe.counted if recipe.panel is None else recipe.panel.used
    rows, y = np.arange(recipe.n)[used], scoring.observed[used]
    if recipe.panel is None:
        residuals = Scorer(centre, None).predictions(origin, 0 * rows, rows) - y
    else:
        unit_weights = Given(np.ones((1, recipe.n)), True)
        residuals = residuals_with_effects(centre, unit_weights, np.zeros(1, int), origin, rows, 0 * rows)
    count = centre.parameter_count + (0 if recipe.panel is None else recipe.panel.parameters([]))
    if (size := recipe.cases.total if recipe.panel is None else len(rows)) <= count:
        raise InputError(f"A dispersion needs more rows than parameters, and there are {size} for {count}. Use 'HC0'.")
    relative = residuals / (y + residuals) if recipe.dispersion == "gamma" else residuals
    assert scoring.weight is not None
    return float(scoring.weight[used] @ relative**2 / (size - count))
