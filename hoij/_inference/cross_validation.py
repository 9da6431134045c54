"""Cross-validation: choosing the folds, scoring each held-out row at its refit, and comparing two models."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from hoij._display import Result
from hoij._errors import InputError, check_count, listed, warn
from hoij._inference.held_out.pairing import describe_rows, paired_rows
from hoij._inference.held_out.scorer import Loss, Scorer
from hoij._inference.held_out.tally import Split, Tally
from hoij._inputs.arrays import rows_by_code, take_rows
from hoij._refit.collect import collect
from hoij._refit.options import Options
from hoij._refit.refits import Refits
from hoij._solve.centre import Centre
from hoij._solve.fit import Fit, centre_of
from hoij._types import ColumnLike, FoldsLike, Seed
from hoij._weights.cases import leave_one_out
from hoij._weights.folds import folds_of_cases, for_split_rows, is_splitter, make_folds
from hoij._weights.sets import DroppedGroups, Given


@dataclass(frozen=True, eq=False, repr=False)
class Difference(Result):
    """The paired difference in held-out loss between two models; negative if the first is better.

    Attributes
    ----------
    mean, standard_error : float
    """

    mean: float
    standard_error: float

    def _title(self) -> str:
        return "Paired difference in held-out loss"

    def _columns(self) -> dict[str, Any]:
        return {"mean": [self.mean], "standard_error": [self.standard_error]}


@dataclass(frozen=True, eq=False, repr=False)
class CrossValidation(Result):
    """The result of `hoij.cross_validate`.

    Attributes
    ----------
    mean, standard_error : float
        Over the held-out rows. The standard error treats rows, or groups if given, as independent. With sample
        weights, each loss has been multiplied by its weight. The printed table then divides by the mean weight, which
        gives the weighted mean on the scale of one row's loss.
    losses : ndarray of shape (n,)
        Each row's held-out loss: averaged if it was held out several times, and NaN if never, with zero weight,
        or where no refit identifies it. With a `frequency`, it is the mean loss of the row's cases.
    predictions : ndarray or None
        The held-out predictions, likewise. None if the problem makes none.
    refits : Refits
    """

    mean: float
    standard_error: float
    losses: np.ndarray
    predictions: np.ndarray | None
    refits: Refits
    _clusters: np.ndarray | None  # Each row's cluster for the standard error, or None if the rows are independent.
    _name: str  # The name of the loss. It is "loss" for one that the user gave.
    _rows: dict[str, Any] | None = None  # The result of `describe_rows`. The first release did not store it.
    _weighted: tuple[float, float] | None = None  # With sample weights: the weighted mean, and its standard error.
    _frequency: np.ndarray | None = None  # How many cases each row stands for.

    def compare(self, other: "CrossValidation") -> Difference:
        """This model's loss minus another's, on the rows that both held out. Use the same folds for both.

        Rows are matched by their pandas index, or by their place in the frame. The responses must be the same.
        """
        if not isinstance(other, CrossValidation):
            raise InputError(f"`other` is a {type(other).__name__}. Pass `cross_validate` of a rival fit.")
        if self._name != other._name and "loss" not in (self._name, other._name):
            raise InputError(
                f"One model is scored by {self._name} and one by {other._name}. Give both the same `loss`."
            )
        ours, theirs = paired_rows(self._rows, other._rows, (~np.isnan(self.losses), ~np.isnan(other.losses)))
        clusters = None if self._clusters is None else self._clusters[ours]
        frequency, others = take_rows(self._frequency, ours), take_rows(other._frequency, theirs)
        if not np.array_equal(frequency, others):
            raise InputError("The two models' rows stand for different numbers of cases. Give both one `frequency`.")
        return Difference(*_mean_and_error(self.losses[ours] - other.losses[theirs], clusters, frequency))

    def _title(self) -> str:
        if self._frequency is not None:
            return f"Cross-validation of {self._frequency @ ~np.isnan(self.losses):,.0f} cases"
        return f"Cross-validation of {np.count_nonzero(~np.isnan(self.losses)):,} rows"

    def _columns(self) -> dict[str, Any]:
        columns = {"row": np.arange(len(self.losses)), "loss": self.losses}
        if self.predictions is None or self.predictions.ndim == 1:
            return columns if self.predictions is None else columns | {"prediction": self.predictions}
        return columns | {f"prediction[{k}]": column for k, column in enumerate(self.predictions.T)}

    def _shown_columns(self) -> dict[str, Any]:
        mean, standard_error = self._weighted or (self.mean, self.standard_error)
        heading = "weighted mean" if self._weighted else "mean"
        return {"": [self._name], heading: [mean], "standard_error": [standard_error]}

    def _notes(self) -> Sequence[str]:
        scale = [f"`mean` is {self.mean:.5g}, since it divides by the number of rows and not by their total weight."]
        return [self.refits._summary(), *(scale if self._weighted else [])]


def cross_validate(
    fit: Fit,
    *,
    cv: FoldsLike = None,
    groups: ColumnLike = None,
    loss: Loss | None = None,
    repeats: int = 1,
    rng: Seed = None,
    order: int | None = None,
    tol: float = 1e-3,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> CrossValidation:
    """Held-out losses and predictions, from checked refits.

    Parameters
    ----------
    fit : Fit
    cv : int, scikit-learn splitter or iterable of (train, test) indices, optional
        By default each row, or each group, is left out in turn. A number gives that many consecutive folds.
    groups : array of shape (n,), optional
        Labels of rows that are held out together.
    loss : callable, optional
        A function that scores one held-out row: `loss(prediction, y)` for a ready-made regression,
        `loss(eta, row)` for `from_index`, and `loss(theta, row)` otherwise, where `row` is the row's position if the
        problem has no data. Required if the problem has no loss of its own. If it requires a third argument, that is
        the fold's training weights `w`, of shape (n,). It is quickest if JAX can trace it.
    repeats : int
        With a number of folds: how many random splits to average.
    rng : int, numpy.random.Generator or JAX key, optional
        With a number of folds: shuffle the rows first.
    order, tol, progress, batch, mesh
        As for `refit`.

    Examples
    --------
    >>> fit = hoij.fit(hoij.models.glm([0.0, 1.0, 2.0, 3.0, 4.0], [1.0, 3.5, 4.5, 7.0, 9.5], "gaussian"))
    >>> hoij.cross_validate(fit).predictions.round(1)
    array([1. , 2.9, 5.2, 7.2, 8.8])
    """
    centre = centre_of(fit)
    options = Options.checked(centre, order, tol, progress, batch, mesh)
    return held_out(fit, make_split(centre, cv, groups, repeats, rng), loss, options)


def make_split(centre: Centre, cv: FoldsLike, groups: ColumnLike, repeats: int = 1, rng: Seed = None) -> Split:
    """The training weights and held-out rows that these arguments of `cross_validate` ask for."""
    recipe, consecutive = centre.recipe, isinstance(cv, int | np.integer)
    if (check_count("repeats", repeats, 1) > 1 or rng is not None) and not consecutive:
        raise InputError("`repeats` and `rng` shuffle a number of folds. Pass `cv` as a number, or omit them.")
    frequency = recipe.cases.frequency
    if cv is None and groups is None:
        return Split(leave_one_out(recipe, None), None, None, frequency)
    codes = None
    if groups is not None:
        codes, levels = recipe.groups(groups, as_declared=cv is None or (consecutive and rng is None and repeats == 1))
        if cv is None:
            return Split(DroppedGroups(codes, levels), rows_by_code(codes), codes, frequency)
    observed = centre.scoring.observed
    y = observed if isinstance(observed, np.ndarray) else None
    if frequency is not None and groups is None and (consecutive or is_splitter(cv)):
        trains, tests = folds_of_cases(cv, frequency, y, repeats, rng)
        shares = Given(np.where(frequency > 0, trains / recipe.cases.divisors, 1), False)
        return Split(shares, list(map(np.flatnonzero, tests)), None, frequency, tests)
    if recipe.source.unsplit is not None and isinstance(cv, Iterable) and not (is_splitter(cv) or isinstance(cv, str)):
        cv = for_split_rows(cv, recipe.n)
    folds = make_folds(cv, recipe.n, y, codes, repeats, rng, recipe.rows_as_groups())
    weights = folds.simplified()
    return Split(weights, None if weights.drops_single_rows and frequency is None else folds.tests, codes, frequency)


def held_out(fit: Fit, split: Split, loss: Loss | None, options: Options) -> CrossValidation:
    """Run the refits of `split`, and average each row's held-out loss and prediction over those that hold it out."""
    centre, n = fit._centre, fit.n
    scorer = Scorer(centre, loss)
    scoring, weight = scorer.scoring, scorer.scoring.loss_weight
    if (frequency := centre.recipe.cases.frequency) is not None and weight is not None:
        weight = weight / centre.recipe.cases.divisors
    if scorer.by_difference and split.counts is not None:
        raise InputError(
            "A fold's partial likelihood is one number, which rows with cases in several folds cannot report. Leave "
            "out each case, or keep rows whole with `groups=np.arange(fit.n)`."
        )
    present = np.ones(n, bool) if centre.recipe.present is None else centre.recipe.present
    tally = Tally(scorer, split)
    refits = collect(fit, split.weights, options, tally)
    times, totals = tally.times, tally.totals
    means = {key: (total.T / np.where(times > 0, times, np.nan)).T for key, total in totals.items()}
    # A row of zero weight is held out of the fit itself, which therefore predicts it.
    if "prediction" in means and len(absent := np.flatnonzero(~present & (times == 0))):
        at_fit = np.tile(centre.frame.origin, (len(absent), 1))
        means["prediction"][absent] = scorer.scores(at_fit, absent)["prediction"]
    losses = np.where(present, means["loss"], np.nan) * (1 if weight is None else weight)
    if len(bad := np.flatnonzero(present & (times > 0) & ~np.isfinite(losses))):
        warn(f"The held-out loss is not finite in rows {listed(bad)}; NaN is left out. Check the range of the loss.")
    unknown = np.flatnonzero(present & tally.without_effects & (times == 0))
    if centre.recipe.panel is not None and len(unknown):
        warn(
            f"{len(unknown):,} of {centre.recipe.count:,} held-out rows (rows {listed(unknown)}) have no prediction, "
            "and are left out: without them, one of their absorbed effects has no rows left, or only zero counts. To "
            "score more rows, hold out parts of each level rather than whole levels."
        )
    clusters = split.clusters
    if scorer.by_difference and split.tests is not None and clusters is None:
        clusters = np.zeros(n, int)  # The rows of a fold share one value.
        for fold, test in enumerate(split.tests):
            clusters[test] = fold
    name = scoring.name if loss is None else "loss"
    rows = describe_rows(centre.recipe, scoring)
    mean, standard_error = _mean_and_error(losses, clusters, frequency)
    weighted = None if weight is None else _weighted_mean(losses, weight, clusters, frequency)
    predictions = means.get("prediction")
    return CrossValidation(mean, standard_error, losses, predictions, refits, clusters, name, rows, weighted, frequency)


def _weighted_mean(
    losses: np.ndarray, weight: np.ndarray, clusters: np.ndarray | None, frequency: np.ndarray | None
) -> tuple[float, float] | None:
    """The total of `losses` over the total `weight` of their cases, and the standard error of that ratio.

    It is None if those weights are all one.
    """
    kept = ~np.isnan(losses)
    if np.all(weight[kept] == 1):
        return None
    with np.errstate(all="ignore"):
        mean_weight = _mean_and_error(np.where(kept, weight, np.nan), None, frequency)[0]
        ratio = _mean_and_error(losses, None, frequency)[0] / mean_weight
        return ratio, _mean_and_error((losses - ratio * weight) / mean_weight, clusters, frequency)[1]


def _mean_and_error(
    losses: np.ndarray, clusters: np.ndarray | None, frequency: np.ndarray | None
) -> tuple[float, float]:
    """The mean of the losses that are not NaN, and its standard error, which is cluster-robust given `clusters`.

    Each loss counts as often as any `frequency` says.
    """
    kept = ~np.isnan(losses)
    if not kept.any():
        return np.nan, np.nan
    counts = np.ones(kept.sum()) if frequency is None else frequency[kept]
    with np.errstate(all="ignore"):
        mean = np.sum(counts * losses[kept]) / counts.sum()
        deviations = losses[kept] - mean
        squares, units = counts @ deviations**2, counts.sum()
        if clusters is not None:
            totals = np.bincount(np.unique(clusters[kept], return_inverse=True)[1], counts * deviations)
            squares, units = totals @ totals, len(totals)
        return float(mean), float(np.sqrt(squares * units / (units - 1)) / counts.sum())
