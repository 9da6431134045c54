"""Validating a prediction model: what its metrics would be on new rows, from refits that are scored on all the rows.

The *apparent* value of a metric is that of the fit on its own rows. The bootstrap's corrections of it are Efron's
optimism, as Harrell uses it, and the out-of-bag and .632+ estimates of Efron and Tibshirani (1997).
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
from jax.sharding import Mesh
from jax.tree_util import Partial

from hoij._display import Result
from hoij._errors import InputError, check_choice, check_count, listed, warn
from hoij._inference.cross_validation import make_split
from hoij._inference.held_out.tally import Split
from hoij._inference.statistics.spread import Spread
from hoij._inference.validating.metrics import Metric, MetricsLike, Response, chosen_metrics
from hoij._inference.validating.predictions import Predictor
from hoij._inference.validating.scorecard import Curve, Samples, Scorecard, scores_of
from hoij._inputs.arrays import take_rows
from hoij._inputs.limits import check_memory
from hoij._linalg.interface import namespace
from hoij._refit.collect import collect
from hoij._refit.options import Options
from hoij._refit.refits import Refits
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._types import ColumnLike, FoldsLike, Seed
from hoij._weights.drawing import drawing_of, make_scheme
from hoij._weights.schemes import Scheme
from hoij._weights.seeds import entropy
from hoij._weights.sets import Weights

ValidationMethod: TypeAlias = Literal["optimism", "out-of-bag", ".632+", "folds"]

_IN_BAG = 0.632  # The share of the rows that a large resample draws, 1 - 1/e, as the method's name rounds it.
_SHUFFLES = 50  # So many shuffles of the response give a metric's value by chance, with a seventh of one's noise.
_DEFAULT_FOLDS = 10


@dataclass(frozen=True, eq=False, repr=False)
class Validation(Result):
    """The result of `hoij.validate`.

    Attributes
    ----------
    apparent, corrected : dict of float
        Each metric on the rows that were fitted, and its estimate for new rows.
    distribution : dict of ndarray
        Each refit's own estimate: the apparent value less its optimism, or else its value on the rows that it holds
        out. NaN where there is no refit, or the metric is undefined.
    refits : Refits
    """

    apparent: dict[str, float]
    corrected: dict[str, float]
    distribution: dict[str, np.ndarray]
    refits: Refits
    _method: str
    # For bins of the predictions: their mean as "predicted", and the mean response as "apparent" and "corrected".
    _curve: dict[str, np.ndarray] | None

    def _title(self) -> str:
        count = np.size(self.refits.ok)
        if self._method == "folds":
            return f"Validation within {count:,} folds"
        return f"Validation by the {self._method} bootstrap, with {count:,} resamples"

    def _columns(self) -> dict[str, Any]:
        apparent, corrected = (np.array(list(values.values())) for values in (self.apparent, self.corrected))
        columns = {"metric": list(self.apparent), "apparent": apparent, "optimism": apparent - corrected}
        used = Spread.of(np.column_stack(list(self.distribution.values()))).column(np.size(self.refits.ok))
        return columns | {"corrected": corrected} | used

    def _notes(self) -> Sequence[str]:
        return [self.refits._summary()]


def validate(
    fit: Fit,
    metrics: MetricsLike = None,
    *,
    method: ValidationMethod = "optimism",
    n_resamples: int = 200,
    cv: FoldsLike = None,
    repeats: int = 1,
    rng: Seed = None,
    groups: ColumnLike = None,
    strata: ColumnLike = None,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Validation:
    """Metrics of a prediction model, corrected for having been fitted to the same rows.

    Only the fit is repeated. A choice of variables or of a penalty that you made from these rows is not, and so its
    share of the overfitting is not corrected.

    Parameters
    ----------
    fit : Fit
    metrics : list of str, or dict of callables, optional
        Names among "auc", "brier", "slope", "r2", "concordance" and "loss"; by default, some that suit the model. Or
        a dictionary of such names, and of functions `metric(y, prediction, sample_weight=...)` like scikit-learn's.
        Sample weights count in every metric.
    method : {"optimism", "out-of-bag", ".632+", "folds"}
        "optimism" subtracts how much better each resample's refit scores on that resample than on the data.
        "out-of-bag" averages the scores on the rows that each resample left out, and ".632+" blends that with the
        apparent value. "folds" averages the scores within each fold.
    n_resamples, strata
        As for `bootstrap`.
    cv, repeats
        For "folds", as for `cross_validate`. The default is ten shuffled folds.
    rng : int, numpy.random.Generator or JAX key, optional
        A seed gives the same weights as it does in `bootstrap`, or the same folds as in `cross_validate`.
    groups : array of shape (n,), optional
        Labels of clusters, which are resampled or held out whole.
    order, tol, progress, batch, mesh
        As for `refit`.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> fit = hoij.fit(hoij.models.glm(rng.normal(size=(200, 20)), rng.normal(size=200), "gaussian"))
    >>> result = hoij.validate(fit, ["r2"], rng=0)
    >>> result.apparent["r2"] > 0 > result.corrected["r2"]  # The features are noise.
    True
    """
    centre = centre_of(fit)
    options = Options.checked(centre, order, tol, progress, batch, mesh)
    check_choice("method", method, get_args(ValidationMethod))
    predictor = Predictor(centre)
    response = Response.of(centre.recipe, predictor.scoring)
    chosen = chosen_metrics(metrics, response, predictor.scoring)
    if method == ".632+" and response.kind == "unknown":
        raise InputError("The .632+ method shuffles the response, which only a ready-made model knows. Use another.")
    predictor.with_loss = any(metric.needs_loss for metric in chosen.values())
    base = np.ones(fit.n) if predictor.scoring.weight is None else predictor.scoring.weight
    if method == "folds":
        weights, samples = _folds(centre, base, cv, repeats, rng, groups, strata)
    elif cv is not None or repeats != 1:
        raise InputError(
            f"`cv` and `repeats` have no meaning for method={method!r}. Pass method='folds', or omit them."
        )
    else:
        count, seed = check_count("n_resamples", n_resamples, 2), entropy(rng, options.mesh)
        drawing = drawing_of(centre.recipe, "multinomial", count, seed, None, groups=groups, strata=strata)
        weights = make_scheme(centre, **drawing)
        samples = _resamples(weights, base, out_of_bag=method != "optimism")
    check_memory(weights.count, 2 * len(chosen), "Use fewer resamples")

    at_fit = replace(predictor.at(centre.frame.origin[None], centre.embedding), is_fit=True)
    apparent = scores_of(list(chosen.values()), response, at_fit, base[None])[0]
    shape, curve = (2 if method == "optimism" else 1, weights.count), None
    if response.kind in ("binary", "number"):
        curve = Curve.of(at_fit.scores.prediction[0, base > 0], shape[0])
    card = Scorecard(predictor, response, list(chosen.values()), samples, shape, curve)
    refits = collect(fit, weights, options, card)
    values = apparent - (card.values[0] - card.values[1]) if method == "optimism" else card.values[0]
    _warn_of_undefined(dict(zip(chosen, values.T, strict=True)), refits, weights)
    counts = np.sum(~np.isnan(values), axis=0)
    corrected = np.nansum(values, axis=0) / np.where(counts > 0, counts, np.nan)
    if method == ".632+":
        corrected = _blended(apparent, corrected, _by_chance(list(chosen.values()), response, predictor, base))
    points = None if curve is None else curve.points(at_fit.scores.prediction, response.y, base[None])

    def by_name(each: Any) -> dict[str, Any]:
        return dict(zip(chosen, each, strict=True))

    return Validation(
        by_name(apparent.tolist()), by_name(corrected.tolist()), by_name(values.T), refits, method, points
    )


def _resamples(scheme: Scheme, base: np.ndarray, *, out_of_bag: bool) -> Samples:
    """The rows that a resample leaves out, or else the resample and then the data. `base` holds the sample weights."""
    frequency = None if scheme.frequency is None else scheme.centre.recipe.cases.divisors
    weigh = Partial(_out_of_bag, base, frequency) if out_of_bag else Partial(_resample_and_data, base)
    return Samples(scheme.batch, weigh, scheme.maker())


def _out_of_bag(base: Any, frequency: Any, w: Any) -> list[Any]:
    """With a `frequency`, a row counts by the expected share of its cases that the resample's draws miss."""
    return [base * ((w == 0) if frequency is None else (1 - 1 / frequency) ** (w * frequency))]


def _resample_and_data(base: Any, w: Any) -> list[Any]:
    return [base * w, namespace(w).broadcast_to(base, w.shape)]


def _as_drawn(w: Any) -> list[Any]:
    return [w]


def _folds(
    centre: Centre, base: np.ndarray, cv: FoldsLike, repeats: int, rng: Seed, groups: ColumnLike, strata: ColumnLike
) -> tuple[Weights, Samples]:
    """The folds' training weights, and the rows that each holds out. `base` holds the sample weights."""
    if strata is not None:
        raise InputError(
            "`strata` is for resamples. For stratified folds, pass scikit-learn's `StratifiedKFold` as `cv`."
        )
    if cv is None:
        units = centre.recipe.cases.total if groups is None else len(centre.recipe.groups(groups).levels)
        cv, rng = min(_DEFAULT_FOLDS, units), np.random.default_rng() if rng is None else rng
    split: Split = make_split(centre, cv, groups, repeats, rng)
    if split.tests is None:
        raise InputError("Each fold holds out one row, which has no metric of its own. Use fewer, or `cross_validate`.")

    def draw(ids: np.ndarray) -> np.ndarray:
        (rows, owner), held_out = split.held_out(ids), np.zeros((len(ids), len(base)))
        np.add.at(held_out, (owner, rows), base[rows] * split.shares(ids[owner], rows))
        return held_out

    return split.weights, Samples(draw, Partial(_as_drawn))


def _warn_of_undefined(values: dict[str, np.ndarray], refits: Refits, weights: Weights) -> None:
    """Warn of the refits that exist, but on whose rows some metric has no value. The others have had their warning."""
    missing = {name: np.flatnonzero(np.isnan(each) & (refits.method != "failed")) for name, each in values.items()}
    counts = [
        f"{name!r} in {len(ids):,} of {weights.count:,} {weights.noun} ({listed(weights.label(ids))})"
        for name, ids in missing.items()
        if len(ids)
    ]
    if counts:
        warn(
            f"Some metrics are undefined, and are left out there: {'; '.join(counts)}. That happens if the rows have "
            "one class or no event, or if the predictions are constant or separate the classes. Stratify by the "
            "response, or use fewer folds."
        )


def _by_chance(metrics: list[Metric], response: Response, predictor: Predictor, base: np.ndarray) -> np.ndarray:
    """Each metric's *no-information* value: that of the fit's predictions, if the responses were in a random order."""
    unknown = [metric for metric in metrics if metric.chance is None]
    centre, present, rng, values = predictor.centre, np.flatnonzero(base), np.random.default_rng(0), []
    for _ in range(_SHUFFLES if unknown else 0):
        order = np.arange(len(base))
        order[present] = rng.permutation(present)
        shuffled = take_rows(response, order)
        predicted = predictor.at(centre.frame.origin[None], centre.embedding, shuffled.y)
        values.append(scores_of(unknown, shuffled, predicted, (base * base[order])[None])[0])
    means = iter(Spread.of(np.array(values)).mean if unknown else ())
    return np.array([next(means) if metric.chance is None else metric.chance for metric in metrics])


def _blended(apparent: np.ndarray, out_of_bag: np.ndarray, chance: np.ndarray) -> np.ndarray:
    """The .632+ estimate, whose rate of overfitting lies between zero and one, whichever way a metric improves."""
    gap = chance - apparent
    overfitting = np.clip(np.divide(out_of_bag - apparent, gap, out=np.zeros_like(gap), where=gap != 0), 0, 1)
    extra = _IN_BAG * (1 - _IN_BAG) * overfitting / (1 - (1 - _IN_BAG) * overfitting)
    return apparent + _IN_BAG * (out_of_bag - apparent) + extra * overfitting * gap
