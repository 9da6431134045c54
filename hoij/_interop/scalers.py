"""What a pipeline's StandardScalers add to the problem of its last estimator, as arguments of `linear_problem`."""

from typing import Any

import numpy as np

from hoij._errors import InputError
from hoij._inputs.limits import MAX_PARAMETERS
from hoij._inputs.matrices import Matrix
from hoij._interop.estimators import Settings
from hoij._interop.steps import HOLD_FIXED, Scaling
from hoij._problem.strengths import Variances

_CONSTANT = 1e-8  # A standardised column with less variance was constant, and the scaler left it as it was.
_STANDARD = 1e-4  # How far a standardised column's variance may be from one. It allows for float32.


def refitted_scalers(
    scaling: Scaling | None, settings: Settings, x: Matrix, weight: np.ndarray, theta: np.ndarray
) -> dict[str, Any]:
    """The `scales` and `weighted_scaler` with which each refit fits the scalers again, or nothing if it need not.

    An intercept with no penalty takes up any centring, and a model with no penalty takes up any scaling. `x` holds the
    scaled features. Whether the scalers were given the sample weights is inferred from the variances of its columns.
    """
    if scaling is None or weight.min() < 0 or not weight.any():  # It is for the model to refuse such weights.
        return {}
    if scaling.centred.any() and not (settings.intercept and settings.intercept_scaling is None):
        cause = "liblinear penalises the intercept" if settings.intercept else "the model has no intercept"
        remedy = "Use another solver" if settings.intercept else "Use `fit_intercept=True`"
        raise InputError(
            f"The pipeline's StandardScaler centres each refit's columns afresh, and {cause}, so hoij cannot follow "
            f"it. {remedy}, or `with_mean=False`. {HOLD_FIXED}."
        )
    if not ((settings.l1 or settings.l2) and scaling.scale.any()):
        return {}
    if theta.size > MAX_PARAMETERS and not settings.l1:
        raise InputError(
            f"The model has {theta.size:,} coefficients. Beyond {MAX_PARAMETERS:,}, hoij solves a ridge in the span of "
            f"its rows, and a StandardScaler would give each refit another span. {HOLD_FIXED}."
        )
    weightings = [np.ones(len(weight))] + ([] if np.all(weight == 1) else [weight])
    variances = [Variances.of(x, each, scaling.scale > 0, 1.0).variance for each in weightings]
    varies = (scaling.scale > 0) & (variances[0] > _CONSTANT * scaling.spread**2)
    gaps = [np.abs(each[varies] / scaling.spread[varies] ** 2 - 1) for each in variances]
    seen = variances[-1][varies] > _CONSTANT  # A column may vary only in rows that have no weight.
    plain, weighted = gaps[0].max(initial=0), gaps[-1][seen].max(initial=0)
    if min(plain, weighted) > _STANDARD:
        raise InputError(
            "The pipeline's StandardScaler does not give these rows a variance of one, so it was fitted on others. "
            f"Pass the `X` and `sample_weight` that went to `fit`. {HOLD_FIXED}."
        )
    if plain <= weighted and not weight.all():
        raise InputError(
            "Rows with a `sample_weight` of zero are absent from every refit, but the pipeline's StandardScaler was "
            "fitted on them. Drop those rows, or give the scaler the weights too."
        )
    return {"scales": np.where(varies, scaling.scale, 0), "weighted_scaler": bool(weighted < plain)}
