"""Debiased machine learning: an orthogonal moment, with each row's nuisance values fitted without that row."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from jax import Array
from jax.sharding import Mesh
from narwhals.dependencies import is_into_dataframe
from numpy.typing import DTypeLike

from hoij._display import Result
from hoij._errors import FitError, InputError, check_choice, import_extra, listed
from hoij._inference.held_out.scorer import Scorer
from hoij._inference.intervals import Interval, normal_interval
from hoij._inference.sandwich import covariance
from hoij._inputs.arrays import vector
from hoij._inputs.source import Source
from hoij._inputs.tables import matrix
from hoij._problem.problem import Problem, revised
from hoij._refit.engine import stream
from hoij._refit.options import DEFAULT_TOL, Options
from hoij._solve.centre import Centre
from hoij._solve.fit import fit
from hoij._types import ColumnLike, FoldsLike, PyTree, Seed, TableLike
from hoij.causal._cross_fitting import CrossFitting, read_clusters
from hoij.causal._study import check_clip, check_treatment, no_overlap, review_overlap
from hoij.models._families import FamilyName
from hoij.models._glm import glm

Learner: TypeAlias = Any  # A function `(X, y) -> Problem`, or a scikit-learn estimator.


@dataclass(frozen=True, eq=False, repr=False)
class Debiased(Result):
    """The result of `hoij.causal.dml`.

    Attributes
    ----------
    estimate, standard_error : float
    predictions : dict of ndarray
        The cross-fitted value of each nuisance function in each row.
    """

    estimate: float
    standard_error: float
    predictions: dict[str, np.ndarray]
    _how: str  # How it was cross-fitted, in words.

    def confidence_interval(self, confidence_level: float = 0.95) -> Interval:
        """The normal interval, as `(low, high)`."""
        return normal_interval(self.estimate, self.standard_error, confidence_level)

    def _title(self) -> str:
        return "Debiased estimate, with its 95% interval"

    def _columns(self) -> dict[str, Any]:
        low, high = self.confidence_interval()
        return {"estimate": [self.estimate], "standard_error": [self.standard_error], "low": [low], "high": [high]}

    def _notes(self) -> Sequence[str]:
        return [f"Cross-fitted by {self._how}."]


def dml(
    X: TableLike,
    y: ColumnLike,
    treatment: ColumnLike,
    *,
    model: Literal["average_effect", "partially_linear"] = "average_effect",
    outcome: Learner = None,
    propensity: Learner = None,
    moment: Callable[[Array, PyTree], Any] | None = None,
    nuisances: Mapping[str, tuple[Learner, ColumnLike]] | None = None,
    cv: FoldsLike = None,
    groups: ColumnLike = None,
    rng: Seed = None,
    clip: float | None = None,
    progress: bool | None = None,
    batch: int | None = None,
    mesh: Mesh | None = None,
) -> Debiased:
    """A cross-fitted, orthogonal estimate of a treatment effect, with its standard error.

    Parameters
    ----------
    X : array or data frame of shape (n, p)
    y, treatment : arrays of shape (n,)
    model : {"average_effect", "partially_linear"}
        The average effect of a 0/1 treatment, or the coefficient in `y = theta * treatment + g(X) + error`.
    outcome, propensity : optional
        Learners for `y` and for `treatment`: a function `(X, y) -> Problem` that makes predictions, or a scikit-learn
        estimator. The default is `models.glm`: gaussian, and binomial for a 0/1 treatment.
    moment : callable, optional
        Your own orthogonal `moment(theta, row)`, for a scalar theta. `row` holds "x", "y", "treatment", "propensity",
        and either "outcome_control" and "outcome_treated" or, if partially linear, "outcome".
    nuisances : mapping, optional
        More entries for `row`, as `name: (learner, target)`.
    cv : int, scikit-learn splitter or (train, test) pairs, optional
        By default, hoij problems are cross-fitted by leave-one-out from one fit, with no random split. If any
        learner is from scikit-learn, the default is five folds.
    groups : array of shape (n,), optional
        Cluster labels. Each cluster is held out whole: in turn by default, or in a number of folds. A splitter is
        given them, and must not split one. The standard error is clustered.
    rng : int, numpy.random.Generator or JAX key, optional
        Shuffles a number of folds; 0 by default.
    clip : float, optional
        For the average effect: keep propensities this far from 0 and 1. A warning counts those that are moved.
    progress, batch, mesh
        As for `refit`.
    """
    check_choice("model", model, _MOMENTS)
    source = Source.shared_by(X=X, y=y, treatment=treatment)
    x = matrix(X, "X").values
    n, average = len(x), model == "average_effect"
    margin = check_clip(clip)
    if margin and not average:
        raise InputError("The partially linear model does not divide by the propensity. Omit `clip`.")
    y = vector(y, "y", n)
    treatment = check_treatment(treatment, n) if average else vector(treatment, "treatment", n)
    everyone = np.ones(n, bool)
    arms = {"outcome_control": treatment == 0, "outcome_treated": treatment == 1} if average else {"outcome": everyone}
    family: FamilyName = "binomial" if np.isin(treatment, (0, 1)).all() else "gaussian"
    tasks = {name: _Task(_or_glm(outcome, "gaussian"), y, rows) for name, rows in arms.items()}
    tasks["propensity"] = _Task(_or_glm(propensity, family), treatment, everyone)
    for name, (learner, target) in (nuisances or {}).items():
        Source.shared_by(X=X, **{f"nuisances[{name!r}]": target})
        tasks[name] = _Task(_or_glm(learner, "gaussian"), vector(target, name, n), everyone)

    clusters = read_clusters(groups, source, n)
    estimators = [name for name, task in tasks.items() if hasattr(task.learner, "fit")]
    split = CrossFitting.of(cv, clusters, rng, treatment, needs_folds=bool(estimators))
    options_for = partial(Options.checked, order=None, tol=DEFAULT_TOL, progress=progress, batch=batch, mesh=mesh)
    predictions = {
        name: _by_estimator(task, X, split) if name in estimators else _by_refits(name, task, X, split, options_for)
        for name, task in tasks.items()
    }
    if average:
        review_overlap(predictions["propensity"], margin)
        predictions["propensity"] = np.clip(predictions["propensity"], margin, 1 - margin)
        if len(certain := np.flatnonzero(predictions["propensity"] % 1 == 0)):
            raise FitError(f"There is no overlap: the propensity is 0 or 1 in rows {listed(certain)}. Pass `clip=`.")
    data = {"x": x, "y": y, "treatment": treatment, **predictions}
    final = fit(Problem.from_score(_MOMENTS[model] if moment is None else moment, data), 0.0)
    variance = covariance(final, groups=None if clusters is None else clusters.codes)[0, 0]
    return Debiased(float(final.theta), float(np.sqrt(variance)), predictions, split.description)


def _average_effect(theta: Array, row: PyTree) -> Array:
    """The augmented inverse probability weighted moment of the average treatment effect."""
    treated, control = row["outcome_treated"], row["outcome_control"]
    treated += row["treatment"] * (row["y"] - treated) / row["propensity"]
    control += (1 - row["treatment"]) * (row["y"] - control) / (1 - row["propensity"])
    return treated - control - theta


def _partially_linear(theta: Array, row: PyTree) -> Array:
    """The partialling-out moment, which regresses the outcome's residual on the treatment's."""
    residual = row["treatment"] - row["propensity"]
    return (row["y"] - row["outcome"] - theta * residual) * residual


_MOMENTS = {"average_effect": _average_effect, "partially_linear": _partially_linear}


class _Task(NamedTuple):
    """A nuisance function to cross-fit."""

    learner: Learner
    target: np.ndarray  # What the learner predicts, of shape (n,).
    rows: np.ndarray  # A mask of the rows that it may learn from, such as one arm.


def _or_glm(learner: Learner, family: FamilyName) -> Learner:
    """Check a learner. The default is a `glm` of this family."""
    if learner is not None and not callable(learner) and not hasattr(learner, "fit"):
        raise InputError(f"A learner is a {type(learner).__name__}. Pass `lambda X, y: problem`, or an estimator.")
    return (lambda X, y: glm(X, y, family)) if learner is None else learner


def _by_estimator(task: _Task, X: TableLike, split: CrossFitting) -> np.ndarray:
    """Cross-fitted predictions of shape (n,), from fitting a clone of a scikit-learn estimator for each fold."""
    base = import_extra("sklearn.base", "sklearn")
    x: Any = matrix(X, "X").values
    if hasattr(task.learner, "steps") and is_into_dataframe(X):  # A pipeline may choose and encode columns by name.
        x = X
    predictions, folds = np.empty(len(x)), split.folds
    assert folds is not None
    for fold, test in enumerate(folds.tests):
        train = np.flatnonzero(folds.batch(np.array([fold]))[0] * task.rows)
        x_train, x_test = (getattr(x, "iloc", x)[part] for part in (train, test))
        model = base.clone(task.learner).fit(x_train, task.target[train])
        is_classifier = hasattr(model, "predict_proba")
        predictions[test] = model.predict_proba(x_test) @ model.classes_ if is_classifier else model.predict(x_test)
    return predictions


def _by_refits(
    name: str, task: _Task, X: TableLike, split: CrossFitting, options_for: Callable[[Centre], Options]
) -> np.ndarray:
    """Cross-fitted predictions of shape (n,), from one fit of the learner's problem and its refits.

    The problem is made on all rows, so that it can predict them all, and is fitted on the task's rows.
    """
    problem = task.learner(X, task.target)
    if not isinstance(problem, Problem):
        raise InputError(f"The learner for {name} returned a {type(problem).__name__}. Return a `hoij.Problem`.")
    recipe, kept = problem._recipe, np.flatnonzero(task.rows)
    remedy = f"The problem for {name} makes no single prediction for each row. Use a ready-made regression."

    def build(layout: Any, dtype: DTypeLike) -> Any:
        if (structure := recipe.build(layout, dtype).of_rows(kept)) is None:
            raise InputError(remedy)
        return structure

    try:
        fitted = fit(revised(problem, n=len(kept), build=build, present=None))
    except FitError as error:
        raise no_overlap(error) from None
    centre = fitted._centre
    whole = recipe.scoring(centre.layout, recipe.build(centre.layout, np.float64))
    if whole.predict is None or (scorer := Scorer(centre, None, whole)).prediction_shape:
        raise InputError(remedy)
    # The fit itself is right for the parts that were never in it.
    predictions = scorer.predictions(centre.frame.origin[None], np.zeros(recipe.n, int), np.arange(recipe.n))
    refitted, weights = split.refits(kept)
    for outcome in stream(centre, weights, options_for(centre)):
        owners = np.full(split.parts.max() + 1, -1)  # The refit of this batch that holds out each part, or -1.
        owners[refitted[outcome.ids]] = np.arange(len(outcome.ids))
        held_out = np.flatnonzero(owners[split.parts] >= 0)
        thetas, embedding = outcome.thetas(centre)
        predictions[held_out] = scorer.predictions(thetas, owners[split.parts[held_out]], held_out, embedding)
    if len(lost := np.flatnonzero(np.isnan(predictions))):
        raise FitError(
            f"The model for {name} cannot be fitted without rows {listed(lost)}. Either they are all that a column of "
            "`X` rests on, as with a dummy for a cluster, or without them the arms do not overlap: in some stratum "
            "nobody, or everybody, is treated. Drop that column or stratum, or give the learner a penalty (`l2=`)."
        )
    return predictions
