"""How a held-out loss changes with the problem, to first order, with no refitting.

Refit b has the weights w_b and the Jacobian J_b, and solves G(z, w_b) = 0 for its position z in whitened coordinates,
of dimension D. If the equation changes by dG there, the refit moves by -J_b^-1 dG. So with g_b the gradient of its
held-out rows' loss, and the adjoint a_b = J_b'^-1 g_b, that loss changes by -a_b . dG, and by whatever the scoring
itself does. One adjoint for each refit serves every problem that is asked about.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import jax
import numpy as np
from jax import Array

from hoij._errors import InputError
from hoij._inference.cross_validation import CrossValidation
from hoij._inference.held_out.scorer import Scorer, score_row
from hoij._inference.held_out.tally import Split
from hoij._inference.tuning.adjoints import Adjoints
from hoij._inputs.arrays import take_rows
from hoij._inputs.layout import Layout
from hoij._inputs.matrices import blocks
from hoij._linalg.embedded import IDENTITY
from hoij._problem.problem import Problem
from hoij._problem.recipe import Recipe, Scoring
from hoij._problem.runner import Runner, equation
from hoij._problem.structure import Structure
from hoij._problem.tracing import NO_DERIVATIVE
from hoij._refit.job import Job
from hoij._refit.shortcuts.groups import DroppedGroupSeries
from hoij._refit.shortcuts.rows import uses_tensors
from hoij._runtime.rows import map_rows
from hoij._solve.centre import Centre


class Unavailable(Exception):
    """There is no implicit derivative here, or differences of the held-out loss cost less."""


def implicit_changes(job: Job, split: Split, loss: Any, result: CrossValidation, nearby: list[Problem]) -> np.ndarray:
    """The change in `result.mean` from the job's problem to each of `nearby`. It may raise `Unavailable`."""
    centre = job.centre
    rows, refits = _HeldOutRows(Scorer(centre, loss), split, result), _Refits(job, result)
    others = [_structure_like(centre, problem._recipe) for problem in nearby]
    scorings = [problem._recipe.scoring(centre.layout, other) for problem, other in zip(nearby, others, strict=True)]
    if refits.passes_are_costly and not (refits.adjoints.by_tensor and all(map(refits.differs_in_prior, others))):
        raise Unavailable
    with np.errstate(all="ignore"):
        adjoints = refits.adjoints.solve(centre.frame.pull(rows.gradients()))
    pairs = zip(others, scorings, strict=True)
    changes = np.array([rows.change(scoring) - np.vdot(adjoints, refits.change(other)) for other, scoring in pairs])
    if not np.isfinite(changes).all():
        raise Unavailable
    return changes


def keeps_coordinates(centre: Centre) -> bool:
    """Whether the refits of nearby problems solve a smooth equation for the same unknowns.

    A support and the span of a ridge both change with the penalty, and absorbed effects are fitted outside theta. A
    sparse design is restated only when it is fitted, so a nearby problem's equation is not comparable.
    """
    return centre.embedding is IDENTITY and centre.recipe.panel is None and centre.scoring.design is None


class _HeldOutRows:
    """The scoring's part of the change: each held-out row's loss, at the refit that holds it out."""

    def __init__(self, scorer: Scorer, split: Split, result: CrossValidation) -> None:
        thetas = result.refits._solutions.coordinates()
        if scorer.on_host or scorer.by_difference or scorer.sees_weights or thetas is None or np.isnan(thetas).any():
            raise Unavailable
        if scorer.centre.recipe.frequency is not None:
            raise Unavailable
        rows, owner = split.held_out(np.arange(len(thetas)))
        counted = ~np.isnan(result.losses)
        self.scorer, self.thetas, self.rows, self.owner = scorer, thetas, rows[counted[rows]], owner[counted[rows]]
        # Each loss has this weight in the mean. A row that is held out several times is averaged.
        self.shares = 1 / (np.bincount(self.rows)[self.rows] * counted.sum())
        self.parts = list(blocks(len(self.rows), scorer.width))

    def gradients(self) -> np.ndarray:
        """The gradients of the mean loss in each refit's theta, of shape (refits, D)."""
        scorer, scoring, totals = self.scorer, self.scorer.scoring, np.zeros(self.thetas.shape)
        shared, shares = (scoring.predict, scoring.loss, scorer.traced), self._weighted_shares(scoring)
        for part in self.parts:
            data = take_rows((scoring.inputs, scoring.observed if scorer.traced else None), self.rows[part])
            try:
                slopes = map_rows(loss_gradient, shared, (self.thetas[self.owner[part]], *data), width=scorer.width)
            except NO_DERIVATIVE:
                raise Unavailable from None
            np.add.at(totals, self.owner[part], shares[part, None] * slopes)
        if not (totals.any() and np.isfinite(totals).all()):  # A count of errors has a derivative of zero.
            raise Unavailable
        return totals

    def change(self, scoring: Scoring) -> float:
        """The change in the mean loss if the same refits are scored by another problem's `scoring`."""
        if _are_equal(scoring, self.scorer.scoring):
            return 0.0
        return self._mean(Scorer(self.scorer.centre, self.scorer.loss, scoring)) - self._own_mean

    @cached_property
    def _own_mean(self) -> float:
        return self._mean(self.scorer)

    def _mean(self, scorer: Scorer) -> float:
        losses = [scorer.scores(self.thetas[self.owner[part]], self.rows[part])["loss"] for part in self.parts]
        return float(self._weighted_shares(scorer.scoring) @ np.concatenate(losses))

    def _weighted_shares(self, scoring: Scoring) -> np.ndarray:
        return self.shares if scoring.loss_weight is None else self.shares * scoring.loss_weight[self.rows]


class _Refits:
    """The equation's part of the change: its value at each refit, in whitened coordinates."""

    def __init__(self, job: Job, result: CrossValidation) -> None:
        assert result.refits._flat is not None
        self.job, self.centre, self.z = job, job.centre, job.centre.frame.position(result.refits._flat)
        self.adjoints = Adjoints(job, self.z)
        linear_time = uses_tensors(job, 2) or DroppedGroupSeries.applies(job)
        each = job.exact.profile.residual_seconds if self.adjoints.symmetric else job.exact.jacobian_seconds
        self.passes_are_costly = linear_time and len(self.z) * each > job.thresholds.adjoint_passes_seconds

    def differs_in_prior(self, other: Structure) -> bool:
        """Whether `other` differs from the fit's structure only in its prior, the term that no weight multiplies.

        The change in the equation then needs no pass over the rows.
        """
        return other.sums_rows and _are_equal(replace(other, prior=None), replace(self.centre.raw.plain(), prior=None))

    def change(self, other: Structure) -> np.ndarray:
        """The change dG in the equation at each refit, of shape (refits, D), if the structure becomes `other`."""
        if self.differs_in_prior(other):
            return self._priors(other) - self._own_priors
        return self._equations(Runner(other.around(self.centre.frame), self.job.options.mesh)) - self._own_equations

    @cached_property
    def _own_priors(self) -> np.ndarray:
        return self._priors(self.centre.raw.plain())

    @cached_property
    def _own_equations(self) -> np.ndarray:
        return self._equations(self.job.exact)

    def _priors(self, structure: Structure) -> np.ndarray:
        bare = replace(structure, rows=None, present=None, frame=self.centre.frame)
        return map_rows(prior_equation, (bare,), self.z, width=bare.size)

    def _equations(self, runner: Runner) -> np.ndarray:
        ids, shape = np.arange(len(self.z)), runner.pass_shape(len(self.z), self.job.options.batch)
        parts = blocks(len(ids), runner.n)
        values = [runner.map(equation, self.job.weights.batch(ids[part]), self.z[part], shape=shape) for part in parts]
        return np.concatenate(values)


def loss_gradient(predict: Any, default_loss: Any, user_loss: Any, row: Any) -> Array:
    """The gradient in theta of one row's held-out loss. The arguments are the same as for `score_row`."""
    return jax.grad(lambda theta: score_row(predict, default_loss, user_loss, (theta, *row[1:]))["loss"])(row[0])


def prior_equation(structure: Structure, z: Array) -> Array:
    return structure.prior_equation(z)


def _structure_like(centre: Centre, recipe: Recipe) -> Structure:
    """The structure of a nearby problem. It raises `Unavailable` unless that has the fit's rows and parameters."""
    own = centre.recipe
    same_theta = recipe.start is None or Layout.of(recipe.start) == centre.layout
    if recipe.n != own.n or not same_theta or recipe.wide or not _are_equal(recipe.present, own.present):
        raise Unavailable
    try:
        with jax.enable_x64(centre.x64):
            structure = recipe.build(centre.layout, np.float64)
    except InputError:
        raise Unavailable from None
    if not isinstance(structure, type(centre.raw.plain())) or structure.size != centre.raw.size:
        raise Unavailable
    return structure


def _are_equal(first: Any, second: Any) -> bool:
    """Whether two pytrees have the same structure and equal leaves."""
    ours, theirs = jax.tree.flatten(first), jax.tree.flatten(second)
    return ours[1:] == theirs[1:] and all(map(np.array_equal, ours[0], theirs[0]))
