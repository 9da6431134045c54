"""A `Sparse` objective at its minimum: the one factorization on its support, and the unit of error of every column."""

from dataclasses import dataclass, replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from numpy.typing import DTypeLike

from hoij._errors import FitError
from hoij._inputs.limits import FEWER_VALUES, check_memory
from hoij._inputs.matrices import blocks, dense
from hoij._linalg.embedded import Columns
from hoij._linalg.equilibrated import EPS, factorize
from hoij._problem.recipe import Scoring
from hoij._problem.sparse import Sparse
from hoij._problem.sparse_runner import Place, SparseRunner
from hoij._problem.structure import Frame, Opaque, Structure
from hoij._solve.centre import Centre
from hoij._solve.unit import MAX_SIZE_RATIO, Scale, most_distance, standard_errors, typical_shifts

_DEPENDENT = 1e-9  # Of a column's curvature. If the support explains all but this, the column cannot be added to it.


class Support:
    """The coefficients that are not zero at the fit, or have no L1 penalty. They are in the structure's coordinates."""

    def __init__(
        self, runner: SparseRunner, theta: np.ndarray, counted: slice | np.ndarray, w: np.ndarray | None = None
    ) -> None:
        """`counted` indexes the rows that count, and `w` is given for a refit."""
        structure = runner.structure
        self.runner, self.structure, self._counted = runner, structure, counted
        self.place: Place = runner.at(theta, np.ones(structure.n) if w is None else w)
        self.columns = columns = np.flatnonzero((theta != 0) | structure.free)
        self.design = structure.columns if len(columns) == structure.size else structure.columns[columns]
        # For each column: `Scale.per_distance` and `least`, and the most that a step of unit energy moves it. A zero
        # gets them when it first needs them.
        self._units = np.full((3, structure.size), np.nan)
        self.inverse = self.basis = np.empty((0, 0))
        self.curvatures = none = np.empty(0)  # The Hessian's diagonal.
        self.scale, self.condition = Scale(self.basis, none, none, none, most_distance(structure.n)), 1.0
        self._level = float(np.finfo(float).tiny)  # The rounding in a coefficient whose curvature is one.
        if len(columns):
            self._factorize(runner.hessian(self.place, columns))

    def _factorize(self, hessian: np.ndarray) -> None:
        structure, columns, factor = self.structure, self.columns, factorize(hessian)
        if factor is None or not factor.positive:
            raise FitError(
                "The Hessian of the selected coefficients is singular to working precision, so they are not "
                "determined. Drop columns that nearly repeat others, or add a ridge penalty."
            )
        assert factor.root is not None
        self.inverse, self.condition = factor.root @ factor.root.T, factor.condition
        self.curvatures = np.diag(hessian).copy()
        self.basis = structure.uncentred(columns, factor.root.T).T
        rounding = factor.rounding(hessian, self.place.theta[columns])
        self._level += float(np.max(rounding / np.sqrt(np.diag(self.inverse))))
        if structure.means is not None:
            rounding[np.searchsorted(columns, structure.intercept)] += np.abs(structure.means[columns]) @ rounding
        directions = structure.uncentred(columns, self.inverse).T
        errors = np.concatenate([self._errors(directions[part]) for part in blocks(len(columns), self.design.shape[1])])
        last = structure.uncentred(columns, self.first_term(self.place))
        self.scale = Scale.of(self.basis, errors, rounding, last, structure.n)
        self._units[:, columns] = self.scale.per_distance, self.scale.least, np.linalg.norm(self.basis, axis=1)

    def first_term(self, place: Place) -> np.ndarray:
        """Of the series on the support, from the objective at the fit's theta and a refit's weights."""
        columns = self.columns
        pull = place.penalties.l1[columns] * np.sign(place.theta[columns])
        return -self.inverse @ (place.gradient[columns] + pull)

    def influence(self, directions: np.ndarray, moves: np.ndarray | None = None) -> np.ndarray:
        """`(n, k)`: that of the functions whose gradients are the Hessian times these directions."""
        moves = directions @ self.design if moves is None else moves
        return -self.runner.scores(self.place, self.columns, directions, moves).T

    def sizes(self, columns: np.ndarray, shifts: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """Each entry of some shifts of the user's coefficients of these columns, in the contract's unit."""
        self._measure(columns[np.isnan(self._units[0, columns]) & shifts.any(axis=0)])
        per_distance, least, _ = np.nan_to_num(self._units[:, columns], nan=1)
        return np.abs(shifts) / typical_shifts(distance, per_distance, least, self.scale.most_distance)

    def size(self, columns: np.ndarray, steps: np.ndarray, distance: np.ndarray) -> np.ndarray:
        """The contract's measure of some steps in the structure's own coordinates."""
        return self.sizes(columns, self.structure.uncentred(columns, steps), distance).max(axis=1, initial=0)

    def size_per_energy(self, columns: np.ndarray, moved: np.ndarray) -> np.ndarray:
        """For dropped rows whose steps `moved` some of these columns: the size that a step with d' H d = 1 can have.

        It is capped as `Scale.size_per_length` is.
        """
        self._measure(columns[np.isnan(self._units[0, columns]) & moved.any(axis=0)])
        per_distance, least, natural = self._units[:, columns]
        ratios = np.nan_to_num(natural / np.maximum(per_distance, least))
        cap = MAX_SIZE_RATIO * np.median(ratios[ratios > 0]) if ratios.any() else 0
        return np.max(moved * np.minimum(ratios, cap), axis=1, initial=0)

    def _errors(self, directions: np.ndarray, moves: np.ndarray | None = None) -> np.ndarray:
        return standard_errors(self.influence(directions, moves)[self._counted])

    def _measure(self, zeros: np.ndarray) -> None:
        """A zero is measured in the standard error that it would have if it alone were added to the support.

        One that depends on the support would have none. It gets that which it has in a model of its own.
        """
        for part in blocks(len(zeros), max(self.design.shape[1], len(self.columns))):
            curvatures, shared = self.runner.curvatures(self.place, zeros[part], self.columns)
            explained = shared @ self.inverse
            left = curvatures - np.einsum("ij,ij->i", shared, explained)
            alone = left <= _DEPENDENT * curvatures
            explained[alone], left[alone] = 0, np.where(curvatures > 0, curvatures, 1)[alone]
            moves = dense(self.structure.columns[zeros[part]]) - explained @ self.design
            errors, natural = self._errors(-explained, moves) / left, 1 / np.sqrt(left)
            rounding = self._level * natural + EPS * errors
            scale = Scale.of(natural[:, None], errors, rounding, 0 * errors, self.structure.n)
            self._units[:, zeros[part]] = scale.per_distance, scale.least, natural


@dataclass(frozen=True, eq=False, kw_only=True)
class SparseCentre(Centre):
    """Its `raw` structure, and so the series, hold the support fixed."""

    support: Support
    tie: np.ndarray | None  # If the fit is one solution of many: a move of the user's theta among them, of any length.

    @classmethod
    def of(cls, support: Support, tie: np.ndarray | None, **fields: Any) -> "SparseCentre":
        structure, columns, scale = support.structure, support.columns, support.scale
        origin = structure.uncentred(columns, support.place.theta[columns])
        if not len(columns):  # The engine needs a coordinate, so it gets one that cannot move.
            columns, origin, one = np.zeros(1, int), np.zeros(1), np.ones(1)
            scale = Scale(np.eye(1), one, one, one, scale.most_distance)

        def find_influence() -> np.ndarray:
            check_memory(structure.n, len(columns), FEWER_VALUES)
            return centre.influence_on(scale.basis)

        centre = cls(
            raw=_on_support(structure, support),
            frame=Frame(origin, scale.basis, scale.basis.T),
            find_influence=find_influence,
            scale=scale,
            condition=support.condition,
            embedding=Columns(columns, structure.size),
            support=support,
            tie=tie,
            **fields,
        )
        return centre

    @property
    def cause(self) -> str:
        """What in the user's problem makes it one of these, for the messages of what it cannot do."""
        structure = self.support.structure
        if structure.strengths.variances is not None and not self.recipe.selects:
            return "a StandardScaler that each refit fits again"
        return "an L1 penalty" if self.recipe.selects else "a sparse `X`"

    @property
    def undetermined(self) -> np.ndarray:
        """The positions of the coefficients that are not unique."""
        return np.empty(0, int) if self.tie is None else np.flatnonzero(self.tie)

    def at_refit(self, theta: np.ndarray, w: np.ndarray) -> "SparseCentre":
        """The same about a refit, from the user's flat theta there."""
        structure = self.support.structure
        support = Support(
            self.support.runner, structure.uncentred(np.arange(len(theta)), theta, -1), self.recipe.counted, w
        )
        return self.of(
            support,
            None,
            **{key: getattr(self, key) for key in ("recipe", "layout", "dtype", "mesh", "descends", "x64")},
        )

    def influence_on(self, gradients: np.ndarray) -> np.ndarray:
        support = self.support
        if not len(support.columns):
            return np.zeros((self.recipe.n, len(gradients)))
        directions = support.structure.uncentred(support.columns, gradients @ support.basis.T, -1)
        return np.hstack([support.influence(directions[part]) for part in blocks(len(gradients), self.recipe.n)])

    @property
    def standard_errors(self) -> np.ndarray:
        """A zero has none, and nor has a coefficient that is not unique."""
        errors = np.full(self.layout.size, np.nan)
        errors[self.support.columns] = self.support.scale.per_distance * np.sqrt(self.recipe.n)
        errors[self.undetermined] = np.nan
        return errors

    def sizes(self, shifts: np.ndarray, distance: np.ndarray) -> np.ndarray:
        return self.support.sizes(np.arange(self.layout.size), shifts, distance)

    @property
    def scoring(self) -> Scoring:
        return self.recipe.scoring(self.layout, self.support.structure)

    def rebuilt(self, dtype: DTypeLike) -> Structure:
        structure = self.recipe.build(self.layout, dtype)
        assert isinstance(structure, Sparse)
        if (own := self.support.structure).penalty is None:  # Any that the user gave has been taken as a ridge.
            structure = replace(structure, penalty=None, l2=own.l2)
        return _on_support(structure, self.support)


def _on_support(structure: Sparse, support: Support) -> Structure:
    if len(support.columns):
        return structure.on_support(support.columns, np.sign(support.place.theta[support.columns]))
    return Opaque(function=Partial(_pinned), rows=None, present=np.ones(structure.n), size=1, minimises=True)


def _pinned(theta: Array, w: Array, rows: None) -> Array:
    return theta @ theta / 2 + 0 * jnp.sum(w)
