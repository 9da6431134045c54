"""A `Sparse` objective at its minimum: the one factorization on its support, and the unit of error of every column.

The *support* is the coefficients that are nonzero or have no L1 penalty, and any other is a *zero*. H is the Hessian on
the support, in which an entry that is *held* at a bound is uncoupled from the rest, so that nothing moves it. There are
n rows. The *energy* of a step d is sqrt(d' H d). The structure may centre its columns,
and `Sparse.uncentred` maps its coefficients to the user's.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._errors import FitError
from hoij._inputs.cases import Cases
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import blocks, dense
from hoij._linalg.dense import DenseFrame
from hoij._linalg.embedded import Columns, Embedding
from hoij._linalg.equilibrated import EPS, factorize
from hoij._problem.bounds import holding
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import Sparse
from hoij._problem.sparse_runner import Place, SparseRunner
from hoij._problem.structure import Opaque, Structure
from hoij._solve.centre import Centre
from hoij._solve.unit import MAX_SIZE_RATIO, Metric, Unit, unit_and_noise

# If the support explains all but this share of a column's curvature, the column cannot be added to it.
_DEPENDENT = 1e-9


class Support:
    """A minimum, with the factorized Hessian of its support. Coefficients are in the structure's coordinates."""

    def __init__(self, runner: SparseRunner, theta: np.ndarray, cases: Cases, w: np.ndarray | None = None) -> None:
        """`cases` decide the standard errors. `w` is given if `theta` is a refit."""
        structure = runner.structure
        self.runner, self.structure, self.cases = runner, structure, cases
        self._unit_rows = cases.unit_rows
        self.place: Place = runner.at(theta, np.ones(structure.n) if w is None else w)
        self.columns = columns = np.flatnonzero((theta != 0) | structure.free)
        self.design = structure.columns if len(columns) == structure.size else structure.columns[columns]
        # For each column: `Unit.per_distance` and `Unit.least`, and the most that a step of unit energy moves it.
        # A zero, or an entry at a bound, gets them when it first needs them.
        self._units = np.full((3, structure.size), np.nan)
        hessian = runner.hessian(self.place, columns) if len(columns) else np.empty((0, 0))
        self.held = held = structure.box.holds(theta)[columns]  # A mask of the support's entries that are at a bound.
        self.couplings = np.abs(hessian[:, held])  # How much each entry changes the slope of each held one.
        stiffness = np.abs(np.diag(hessian)[held])
        hessian[held], hessian[:, held] = 0, 0
        hessian[held, held] = np.where(stiffness > 0, stiffness, 1)
        factor = factorize(hessian)
        if factor is None or not factor.is_positive():
            raise FitError(
                "The Hessian of the selected coefficients is singular to working precision, so they are not "
                "determined. Drop columns that nearly repeat others, or add a ridge penalty."
            )
        self.factor, self.curvatures = factor, np.diag(hessian).copy()
        self._scaled_rounding = float(np.finfo(float).tiny)  # The rounding in a coefficient whose curvature is one.
        if len(columns):
            self.metric = self._metric(hessian)
            self._units[:, columns] = self.metric.unit.per_distance, self.metric.unit.least, self.metric.reach
            self._units[:, columns[held]] = np.nan
        else:  # The engine needs a coordinate, so it gets one that cannot move.
            self.metric = Metric.of(DenseFrame.identity(1), np.ones(1), np.zeros(1), np.zeros(1), self._unit_rows)

    def _metric(self, hessian: np.ndarray) -> Metric:
        """The metric of the support's coefficients as the user sees them. It also sets `_scaled_rounding`."""
        structure, columns, factor = self.structure, self.columns, self.factor
        theta, uncentred = self.place.theta[columns], partial(structure.uncentred, columns)
        rounding = factor.rounding(hessian, theta)
        self._scaled_rounding += float(np.max(rounding / np.sqrt(factor.inverse_diagonal())))
        if structure.means is not None:
            rounding[np.searchsorted(columns, structure.intercept)] += np.abs(structure.means[columns]) @ rounding
        directions = uncentred(factor.solve(np.eye(len(columns)))).T
        errors = np.concatenate([self._errors(directions[part]) for part in blocks(len(columns), self.design.shape[1])])
        frame, apart = factor.frame(theta).transformed(uncentred), self.held & ~self.held.all()
        return Metric.of(frame, errors, rounding, uncentred(self.first_term(self.place)), self._unit_rows, apart=apart)

    def first_term(self, place: Place) -> np.ndarray:
        """The series' first term on the support. `place` is the objective at the fit's theta and a refit's weights."""
        columns = self.columns
        pull = place.penalties.l1[columns] * np.sign(place.theta[columns])
        return -self.factor.solve(np.where(self.held, 0, place.gradient[columns] + pull))

    def influence(self, directions: np.ndarray, moves: np.ndarray | None = None) -> np.ndarray:
        """The `(n, k)` influence values of k functions, whose gradients are H times the rows of `directions`.

        `moves` are the `(k, n)` changes in the rows' indices along those directions. By default only the support moves
        them.
        """
        directions = directions * ~self.held
        moves = directions @ self.design if moves is None else moves
        return -self.runner.scores(self.place, self.columns, directions, moves).T

    def sizes(self, columns: np.ndarray, shifts: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The size of each entry of `(refits, columns)` shifts of the user's coefficients, in the unit of error."""
        self._find_units(columns[np.isnan(self._units[0, columns]) & shifts.any(axis=0)])
        per_distance, least, _ = np.nan_to_num(self._units[:, columns], nan=1)
        return np.abs(shifts) / Unit.of(per_distance, least, self._unit_rows).at(distance)

    def size(self, columns: np.ndarray, steps: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The size of each of `(refits, columns)` steps in the structure's coordinates: the largest of its `sizes`."""
        return self.sizes(columns, self.structure.uncentred(columns, steps), distance).max(axis=1, initial=0)

    def size_per_energy(self, columns: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """The size that a dropped row's step of unit energy can have, if it changes only the `moved` columns.

        `moved` is a mask of shape (refits, columns). The result is capped as `Gauge.size_per_length` is.
        """
        self._find_units(columns[np.isnan(self._units[0, columns]) & moved.any(axis=0)])
        per_distance, least, reach = self._units[:, columns]
        ratios = np.nan_to_num(reach / np.maximum(per_distance, least))
        cap = MAX_SIZE_RATIO * np.median(ratios[ratios > 0]) if ratios.any() else 0
        return np.max(moved * np.minimum(ratios, cap), axis=1, initial=0)

    def leverages(self) -> np.ndarray:
        """The rows' `(n,)` hat values on the support; NaN if the loss is not a sum over rows with one index each."""
        curvatures, n = self.place.loss.curvatures, self.structure.n
        if curvatures is None:
            return np.full(n, np.nan)
        parts = (dense(self.design[:, part]).T * ~self.held for part in blocks(n, len(self.columns)))
        return np.abs(curvatures) * np.concatenate([np.sum(x * self.factor.solve(x), axis=1) for x in parts])

    def _errors(self, directions: np.ndarray, moves: np.ndarray | None = None) -> np.ndarray:
        """The standard errors of the functions that `influence` describes."""
        return self.cases.standard_errors(self.influence(directions, moves))

    def _find_units(self, zeros: np.ndarray) -> None:
        """Fill in `_units` for these zeros, from the standard error that each would have if it alone joined the
        support.

        A zero whose column depends on the support's would have none. It gets the one that it has in a model of its own.
        """
        for part in blocks(len(zeros), max(self.design.shape[1], len(self.columns))):
            curvatures, shared = self.runner.curvatures(self.place, zeros[part], self.columns)
            curvatures, explained = np.abs(curvatures), self.factor.solve(shared * ~self.held)
            left = curvatures - np.einsum("ij,ij->i", shared, explained)
            alone = left <= _DEPENDENT * curvatures
            explained[alone], left[alone] = 0, np.where(curvatures > 0, curvatures, 1)[alone]
            moves = dense(self.structure.columns[zeros[part]]) - explained @ self.design
            errors, reach = self._errors(-explained, moves) / left, 1 / np.sqrt(left)
            rounding = self._scaled_rounding * reach + EPS * errors
            unit = unit_and_noise(reach, errors, rounding, 0.0, self._unit_rows)[0]
            self._units[:, zeros[part]] = unit.per_distance, unit.least, reach


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseCentre(Centre):
    """The `Centre` of a `Sparse` objective. Its `raw` structure, and so the series, hold the support fixed."""

    support: Support

    @classmethod
    def of(cls, support: Support, tie: np.ndarray | None, **fields: Any) -> "SparseCentre":
        structure = support.structure
        return cls(
            raw=_on_support(structure, support),
            metric=support.metric,
            condition=support.factor.condition,
            embedding=Columns(support.columns if len(support.columns) else np.zeros(1, int), structure.size),
            support=support,
            tie=tie,
            **fields,
        )

    @property
    def sparse_cause(self) -> str:
        if self.recipe.bounds is not None:
            return "`bounds`"
        if self.support.structure.strengths.variances is not None and not self.recipe.selects:
            return "a StandardScaler that each refit fits again"
        return "an L1 penalty" if self.recipe.selects else "a sparse `X`"

    @property
    def homogeneous(self) -> bool:
        structure = self.support.structure
        grows_with_weights = structure.strengths.shares is not None or not (structure.l1.any() or structure.l2.any())
        return structure.linear_in_w and structure.prior is None and grows_with_weights

    @property
    def held(self) -> np.ndarray:
        return self.support.held

    @property
    def parameter_count(self) -> int:
        return int(np.sum(~self.support.held))

    def without_ties(self, shifts: np.ndarray) -> np.ndarray:
        if self.tie is None or not self.tie.any():
            return shifts
        return np.where((self.tie != 0) | self.support.structure.free, 0, shifts)  # The intercept may move with them.

    def added_objective(self, thetas: np.ndarray, embedding: Embedding, w: np.ndarray, more: np.ndarray) -> np.ndarray:
        loss = self.support.runner.loss
        eta = thetas @ embedding.pulled(loss.columns.T).T
        return loss.at(eta, more).value - loss.at(eta, w).value

    @cached_property
    def local_influence(self) -> np.ndarray:
        check_memory(self.recipe.n, self.raw.size, FEWER_VALUES)
        return self.influence_on(np.eye(self.raw.size))

    def at_refit(self, theta: np.ndarray, w: np.ndarray) -> "SparseCentre":
        """The centre at a refit, from the user's flat theta there and the refit's weights."""
        centred = self.support.structure.uncentred(np.arange(len(theta)), theta, -1)
        support = Support(self.support.runner, centred, self.recipe.cases, w)
        fields = {key: getattr(self, key) for key in ("recipe", "layout", "dtype", "mesh", "descends", "x64")}
        return self.of(support, None, **fields)

    def influence_on(self, gradients: np.ndarray) -> np.ndarray:
        support = self.support
        if not len(support.columns):
            return np.zeros((self.recipe.n, len(gradients)))
        directions = support.structure.uncentred(support.columns, self.frame.shift(gradients), -1)
        return np.hstack([support.influence(directions[part]) for part in blocks(len(gradients), self.recipe.n)])

    @property
    def standard_errors(self) -> np.ndarray:
        """The standard errors of the flat theta. They are NaN for a zero, at a bound, and if it is not unique."""
        errors = np.full(self.layout.size, np.nan)
        errors[self.support.columns] = self.metric.unit.per_distance * self.error_distance
        errors[self.support.columns[self.support.held]] = np.nan
        return errors if self.tie is None else np.where(self.tie != 0, np.nan, errors)

    def sizes(self, shifts: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return self.support.sizes(np.arange(self.layout.size), shifts, distance)

    @property
    def scoring(self) -> Scoring:
        return self.recipe.scoring(self.layout, self.support.structure)

    def rebuilt(self, dtype: DTypeLike) -> Structure:
        structure = cast(Sparse, self.recipe.build(self.layout, dtype))
        if (own := self.support.structure).prior is None:  # Any that the user gave has been taken as a ridge.
            structure = replace(structure, prior=None, l2=own.l2)
        return _on_support(structure, self.support)


def _on_support(structure: Sparse, support: Support) -> Structure:
    """The smooth problem on the support. An empty support gets one coordinate that cannot move."""
    if len(support.columns):
        theta = support.place.theta[support.columns]
        return holding(structure.on_support(support.columns, np.sign(theta)), support.held, theta, support.curvatures)
    return Opaque(function=Partial(_pinned), rows=None, present=np.ones(structure.n), size=1, minimises=True)


def _pinned(theta: Array, w: Array, rows: None) -> Array:
    """An objective whose minimum is zero for all weights."""
    return theta @ theta / 2 + 0 * jnp.sum(w)
